"""A population posterior as text, and as ArviZ data."""

from collections.abc import Hashable
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from ...data import as_coordinates, format_table, import_extra
from ...maths import diagonal
from .draws import CountDraws, Draws
from .recording import Recording, spread_over

if TYPE_CHECKING:
    from arviz import InferenceData

    from .posterior import PopulationPosterior

_SUMMARY_DRAWS = 200
# With tuning there can be a stimulus for every trial, so a report shows only so many, evenly spaced.
_MOST_STIMULI = 64
# Scoring this many counts takes some ten seconds. LOO gets no fewer draws than the second figure.
_MOST_SCORED, _FEWEST_SCORED_DRAWS = 30_000_000, 100


def _shown(recording: Recording, most: int = _MOST_STIMULI) -> list[int]:
    count = len(recording.conditions)
    shown = count if recording.basis is None else min(count, most)
    return [index * count // shown for index in range(shown)]


def population_summary(
    posterior: "PopulationPosterior", recording: Recording, model: Draws, prob: float, max_rows: int
) -> str:
    """The text of ``PopulationPosterior.summary``."""
    if not 0 < prob < 1:
        raise ValueError(f"prob must be between 0 and 1, such as 0.9, not {prob!r}.")
    draws, count, shown = posterior.draws, model.count, _shown(recording)
    conditions, counts = [posterior.conditions[index] for index in shown], isinstance(model, CountDraws)
    means = posterior.mean_response(min(count, _SUMMARY_DRAWS), conditions).double()
    listed = torch.arange(len(shown))
    if recording.basis is not None and len(shown) > max_rows > 0:
        listed = listed[:max_rows] * len(shown) // max_rows
    labels = [conditions[index] for index in listed.tolist()]

    def intervals(values: Tensor) -> list[str]:
        levels = values.new_tensor([0.5, (1 - prob) / 2, (1 + prob) / 2])
        template = "{:.3g} [{:.3g}, {:.3g}]" if len(values) > 1 else "{:.3g}"
        return [template.format(*row) for row in values[:, :max_rows].quantile(levels, dim=0).T.tolist()]

    def text(label: Hashable) -> Hashable:
        """A measured stimulus has more digits than are worth reading."""
        if isinstance(label, tuple):
            return text(label[0]) if len(label) == 1 else tuple(map(text, label))
        return float(f"{label:.5g}") if isinstance(label, float) and recording.basis is not None else label

    title = "condition" if recording.columns is None else ", ".join(map(str, recording.columns))
    by_condition: dict[str, list] = {
        title: [*map(text, labels)],
        "trials": recording.codes.bincount()[shown][listed].tolist(),
    }
    if counts:
        by_condition["mean total count"] = intervals(means.sum(-1)[:, listed])
    else:
        loc = spread_over(recording.design(recording.match_labels(labels[:max_rows])), model.drives)
        by_condition["drive (rms of loc)"] = intervals(loc.square().mean(-1).sqrt())
    distance = (means - means.mean(1, keepdim=True)).norm(dim=-1)
    by_condition["distance from the mean response"] = intervals(distance[:, listed])
    by_neuron: dict[str, list] = {
        "neuron": posterior.neurons,
        "prefers": [text(conditions[index]) for index in means.mean(0).argmax(0).tolist()],
        "mean count" if counts else "mean response": intervals(means.mean(1)),
        "range over conditions": intervals(means.amax(1) - means.amin(1)),
    }
    if counts:
        by_neuron["Fano factor"] = intervals(posterior.fano_factors(conditions, len(means)).double().mean(1))
    else:
        by_neuron["noise sd"] = intervals((draws["cov_diag"] + draws["cov_factor"].square().sum(-1)).sqrt())
    if "B" in draws:
        by_neuron["pool weight (B)"] = intervals(diagonal(draws["B"]))
    lines = [
        f"{posterior.family.__name__} by {posterior.method.upper()}: {len(recording.codes)} trials, "
        f"{len(posterior.conditions)} conditions, {len(posterior.neurons)} neurons. {posterior.message}",
        f"Medians and {prob:.0%} intervals of {count} draws."
        if count > 1
        else "A point estimate: no intervals.",
    ]
    if posterior.tuning is not None:
        kinds = ", ".join(str(kind or "label") for kind in posterior.tuning)
        lines.append(f"Tuning: {kinds}. {len(labels)} of the {len(posterior.conditions)} stimuli are listed.")
    if "c" in draws:
        lines.append(f"c = {intervals(draws['c'].unsqueeze(-1))[0]}")
    if counts:
        spread = intervals(draws["total_dispersion"].sqrt().unsqueeze(-1))[0]
        lines.append(f"From trial to trial the total's gain has a coefficient of variation of {spread}.")
    return "\n".join(
        [*lines, "", *format_table(by_condition, max_rows), "", *format_table(by_neuron, max_rows)]
    )


def population_data(posterior: "PopulationPosterior", recording: Recording, model: Draws) -> "InferenceData":
    """The result of ``PopulationPosterior.to_arviz``."""
    arviz = import_extra("arviz", "arviz", "to_arviz")
    count, responses = model.count, recording.responses
    if isinstance(model, CountDraws):
        count = min(count, max(_MOST_SCORED // responses.numel(), _FEWEST_SCORED_DRAWS))
    which, shown = model.evenly(count), _shown(recording)
    draws = {name: value[which] for name, value in posterior.draws.items() if len(value) == model.count}
    draws["mean_response"] = posterior.mean_response(count, [posterior.conditions[index] for index in shown])
    conditions, neurons = as_coordinates(posterior.conditions), as_coordinates(posterior.neurons)
    codes = recording.codes.tolist()
    constants = {"trial_condition": [conditions[code] for code in codes]}
    for j, name in enumerate(recording.columns or ()):
        column = as_coordinates([label[j] for label in posterior.conditions])  # type: ignore[index]
        constants[f"trial_{name}"] = [column[code] for code in codes]
    dims = {
        "loc": ["condition", "neuron"],
        "loc_weights": ["function", "neuron"],
        "log_gain": ["condition" if recording.basis is None else "function"],
        "mean_response": ["condition", "neuron"],
        "cov_diag": ["neuron"],
        "cov_factor": ["neuron", "factor"],
        "B": ["neuron", "other_neuron"],
        "responses": ["trial", "neuron"],
    }
    result = arviz.from_dict(
        posterior={name: value.cpu().numpy()[None] for name, value in draws.items()},
        observed_data={"responses": responses.cpu().numpy().copy()},
        constant_data=constants,
        coords={
            "condition": [conditions[index] for index in shown],
            "neuron": neurons,
            "other_neuron": neurons,
        },
        dims=dims | {name: ["trial"] for name in constants},
    )
    pointwise = torch.stack(list(model.log_likelihoods(responses, recording.design(recording.labels), which)))
    result.extend(
        arviz.from_dict(
            log_likelihood={"responses": pointwise.cpu().numpy()[None]}, dims={"responses": ["trial"]}
        )
    )
    return result
