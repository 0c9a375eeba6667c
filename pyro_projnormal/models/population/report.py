"""A population posterior as text, and as ArviZ data."""

from collections.abc import Iterable, Iterator
from typing import Any

import torch
from torch import Tensor

from ...maths import diagonal
from .recording import Recording

_SUMMARY_DRAWS = 200
_DIMS = {
    "loc": ["condition", "neuron"],
    "mean_response": ["condition", "neuron"],
    "cov_diag": ["neuron"],
    "cov_factor": ["neuron", "factor"],
    "B": ["neuron", "other_neuron"],
    "responses": ["trial", "neuron"],
    "trial_condition": ["trial"],
}


def summary(posterior: Any, recording: Recording, prob: float, max_rows: int) -> str:
    """The text of ``PopulationPosterior.summary``."""
    if not 0 < prob < 1:
        raise ValueError(f"prob must be between 0 and 1, such as 0.9, not {prob!r}.")
    draws = posterior.draws
    count = len(draws["loc"])
    means = posterior.mean_response(min(count, _SUMMARY_DRAWS)).double()

    def intervals(values: Tensor) -> list[str]:
        levels = values.new_tensor([0.5, (1 - prob) / 2, (1 + prob) / 2])
        template = "{:.3g} [{:.3g}, {:.3g}]" if len(values) > 1 else "{:.3g}"
        return [template.format(*row) for row in values[:, :max_rows].quantile(levels, dim=0).T.tolist()]

    by_condition = {
        "condition": posterior.conditions,
        "trials": recording.codes.bincount().tolist(),
        "drive (rms of loc)": intervals(draws["loc"].square().mean(-1).sqrt()),
        "distance from the mean response": intervals((means - means.mean(1, keepdim=True)).norm(dim=-1)),
    }
    by_neuron = {
        "neuron": posterior.neurons,
        "prefers": [posterior.conditions[index] for index in means.mean(0).argmax(0).tolist()],
        "mean response": intervals(means.mean(1)),
        "range over conditions": intervals(means.amax(1) - means.amin(1)),
        "noise sd": intervals((draws["cov_diag"] + draws["cov_factor"].square().sum(-1)).sqrt()),
    }
    if "B" in draws:
        by_neuron["pool weight (B)"] = intervals(diagonal(draws["B"]))
    lines = [
        f"{posterior.family.__name__} by {posterior.method.upper()}: {len(recording.codes)} trials, "
        f"{len(posterior.conditions)} conditions, {len(posterior.neurons)} neurons. {posterior.message}",
        f"Medians and {prob:.0%} intervals of {count} draws."
        if count > 1
        else "A point estimate: no intervals.",
    ]
    if "c" in draws:
        lines.append(f"c = {intervals(draws['c'].unsqueeze(-1))[0]}")
    return "\n".join([*lines, "", *_table(by_condition, max_rows), "", *_table(by_neuron, max_rows)])


def _table(columns: dict[str, list], max_rows: int) -> Iterator[str]:
    cells = [[title, *map(str, values[:max_rows])] for title, values in columns.items()]
    widths = [max(map(len, column)) for column in cells]
    for row in zip(*cells, strict=True):
        yield "  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip()
    if (more := len(next(iter(columns.values()))) - max_rows) > 0:
        yield f"... and {more} more"


def to_arviz(posterior: Any, recording: Recording, log_likelihoods: Iterable[Tensor]) -> Any:
    """The result of ``PopulationPosterior.to_arviz``."""
    try:
        import arviz
    except ImportError as error:
        raise ImportError(
            'to_arviz needs the "arviz" extra. In a clone, run: pip install ".[arviz]"'
        ) from error

    count = len(posterior.draws["loc"])
    draws = {name: value for name, value in posterior.draws.items() if len(value) == count}
    draws["mean_response"] = posterior.mean_response()
    conditions, neurons = _axis(posterior.conditions), _axis(posterior.neurons)
    result = arviz.from_dict(
        posterior={name: value.cpu().numpy()[None].copy() for name, value in draws.items()},
        observed_data={"responses": recording.responses.cpu().numpy().copy()},
        constant_data={"trial_condition": [conditions[code] for code in recording.codes.tolist()]},
        coords={"condition": conditions, "neuron": neurons, "other_neuron": neurons},
        dims=_DIMS,
    )
    pointwise = torch.stack(list(log_likelihoods)).cpu().numpy()[None]
    result.extend(arviz.from_dict(log_likelihood={"responses": pointwise}, dims={"responses": ["trial"]}))
    return result


def _axis(labels: list) -> list:
    """Labels as coordinates: as they are if they are all of one simple type, and as text otherwise."""
    kinds = {type(label) for label in labels}
    return (
        labels if len(kinds) == 1 and kinds <= {str, int, float, bool} else [str(label) for label in labels]
    )
