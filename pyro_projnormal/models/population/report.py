"""A population posterior as text, and as ArviZ data."""

from collections.abc import Hashable, Sequence
from typing import Any

import torch
from torch import Tensor

from ...maths import diagonal
from ...results import Verdict, format_intervals, format_summary, format_table, interval_levels, to_arviz
from .draws import Draws
from .likelihood import AXES, drive_at
from .recording import Recording, has_pool_share, is_counts, is_poisson

_SUMMARY_DRAWS = 200
# Scoring this many counts takes some ten seconds. LOO gets no fewer draws than the second figure.
_MOST_SCORED, _FEWEST_SCORED_DRAWS = 30_000_000, 100
# A 90% interval for the pool's share that is wider than this gets an explanation.
_WIDE_SHARE = 0.25
# Stimuli that change the pool by less than this factor show too little of the response curve to place it.
_LEAST_RANGE = 2.0


def summary(model: Draws, recording: Recording, verdict: Verdict, prob: float, max_rows: int) -> str:
    """The text of ``PopulationPosterior.summary``."""
    interval_levels(prob)
    draws, counts, which = (
        model.draws,
        is_counts(model.family),
        model.evenly(min(model.count, _SUMMARY_DRAWS)),
    )
    shown, design = recording.representative_conditions, recording.representative_design
    means, listed = model.mean(design, which), torch.arange(len(shown))
    if recording.basis is not None and len(shown) > max_rows > 0:
        listed = listed[:max_rows] * len(shown) // max_rows

    def intervals(values: Tensor) -> list[str]:
        return format_intervals(values[:, :max_rows], prob)

    def labels(rows: Tensor) -> list[Hashable]:
        return [_short_label(recording.conditions[shown[row]], recording) for row in rows.tolist()]

    title = "condition" if recording.columns is None else ", ".join(map(str, recording.columns))
    by_condition = {title: labels(listed), "trials": recording.codes.bincount()[shown][listed].tolist()}
    if counts:
        by_condition["mean total count"] = intervals(means.sum(-1)[:, listed])
    else:
        loc = drive_at(model.parameters(which), design.select(listed[:max_rows]))
        by_condition["drive (rms of loc)"] = intervals(loc.square().mean(-1).sqrt())
    distance = (means - means.mean(1, keepdim=True)).norm(dim=-1)
    by_condition["distance from the mean response"] = intervals(distance[:, listed])
    notes = []
    if has_pool_share(model.family):
        share = model.in_blocks(model.pool_share, design, which, matrices=not counts)
        by_condition["pool's share"] = intervals(share[:, listed]) if share.any() else ["0"] * len(listed)
        notes = _pool_notes(model, recording, share)

    by_neuron: dict[str, Sequence[object]] = {
        "neuron": list(recording.neurons or range(model.n)),
        "prefers": labels(means.mean(0).argmax(0)),
        "mean count" if counts else "mean response": intervals(means.mean(1)),
        "range over conditions": intervals(means.amax(1) - means.amin(1)),
    }
    if counts:
        by_neuron["Fano factor"] = intervals(model.fano_factors(design, which).mean(1))
    else:
        by_neuron["noise sd"] = intervals((draws["cov_diag"] + draws["cov_factor"].square().sum(-1)).sqrt())
    if "B" in draws:
        by_neuron["pool weight (B)"] = intervals(diagonal(draws["B"]))

    sizes = f"{len(recording.codes)} trials, {len(recording.conditions)} conditions, {model.n} neurons"
    facts = _facts(model, recording, prob, len(listed))
    tables = format_table(by_condition, max_rows), notes, format_table(by_neuron, max_rows)
    return format_summary(f"{model.family.__name__}: {sizes}.", verdict, facts, *tables)


def _short_label(label: Hashable, recording: Recording) -> Hashable:
    """A measured stimulus has more digits than are worth reading."""
    if isinstance(label, tuple):
        parts = tuple(_short_label(part, recording) for part in label)
        return parts[0] if len(parts) == 1 else parts
    return float(f"{label:.5g}") if isinstance(label, float) and recording.basis is not None else label


def _facts(model: Draws, recording: Recording, prob: float, listed: int) -> list[str]:
    """The lines above the tables."""
    many = model.count > 1
    facts = [
        f"Medians and {prob:.0%} intervals of {model.count} draws."
        if many
        else "A point estimate: no intervals."
    ]
    if recording.basis is not None:
        kinds = ", ".join(str(kind or "label") for kind in recording.basis.tuning)
        facts.append(f"Tuning: {kinds}. {listed} of the {len(recording.conditions)} stimuli are listed.")
    if recording.exposure is not None:
        facts.append(
            f"Counts are for an exposure of 1. That of the trials averages {recording.exposure.mean():.3g}."
        )
    if recording.covariates is not None:
        facts.append("The covariates are held at their mean.")
    if "total_dispersion" in model.draws:
        spread = format_intervals(model.draws["total_dispersion"].sqrt().unsqueeze(-1), prob)[0].strip()
        facts.append(f"From trial to trial the total's gain has a coefficient of variation of {spread}.")
    return facts


def _pool_notes(model: Draws, recording: Recording, share: Tensor) -> list[str]:
    """What the share means, and why it is uncertain where it is."""
    if not share.any():
        return ["This is the null model, which has no pool."]
    notes = ["The pool's share of the denominator is 0 without normalisation, and 1 when it is complete."]
    if not is_poisson(model.family):
        return [*notes, "It is read from the shape of the noise, so measurement or spiking noise lowers it."]
    if len(share) == 1:
        return [
            *notes,
            "A point estimate cannot show whether the data tell a pool from a bend in each neuron's own "
            "drive.",
        ]
    low, high = share[:, share.mean(0).argmax()].quantile(share.new_tensor([0.05, 0.95])).tolist()
    ambiguity = "these data cannot tell a pool from a bend in each neuron's own drive"
    if not recording.contrast_axes:
        return [
            *notes,
            f"The drive is free at every stimulus, so by their means {ambiguity}.",
            "Only the noise speaks, and weakly: the interval may be too narrow. With contrasts, use "
            "pn.Contrast().",
        ]
    pools = share.median(0).values.logit().exp()  # The pool over the constant.
    if low > _WIDE_SHARE and pools.max() < _LEAST_RANGE * pools.min():
        return [
            *notes,
            f"These stimuli change the pool by only {pools.max() / pools.min() - 1:.0%}, so by their means "
            f"{ambiguity}.",
            "The share rests on the shape of the noise. Report it only if pn.compare prefers the pool, and "
            "check() passes.",
        ]
    if high - low <= _WIDE_SHARE:
        return notes
    return [
        *notes,
        f"Its interval is wide, because {ambiguity}.",
        "Either would saturate the responses. Plaids, or shared noise that falls with contrast, tell them "
        "apart.",
    ]


def arviz_data(model: Draws, recording: Recording) -> Any:
    """The result of ``PopulationPosterior.to_arviz``."""
    count, responses, counts = model.count, recording.responses, is_counts(model.family)
    if counts:
        count = min(count, max(_MOST_SCORED // responses.numel(), _FEWEST_SCORED_DRAWS))
    which, design = model.evenly(count), recording.representative_design
    draws = {name: value[which] for name, value in model.draws.items() if len(value) == model.count}
    draws["mean_response"] = model.mean(design, which).to(recording.dtype)
    if has_pool_share(model.family):
        draws["pool_share"] = model.in_blocks(model.pool_share, design, which, matrices=not counts)
    labels: list = [recording.conditions[code] for code in recording.codes.tolist()]
    constants: dict[str, Any] = {"trial_condition": labels}
    constants |= {
        f"trial_{name}": [label[j] for label in labels] for j, name in enumerate(recording.columns or ())
    }
    if recording.exposure is not None:
        constants["exposure"] = recording.exposure
    neurons = list(recording.neurons or range(model.n))
    return to_arviz(
        draws,
        log_likelihood={
            "responses": torch.stack([*model.log_likelihoods(responses, recording.trial_design, which)])
        },
        observed_data={"responses": responses},
        constant_data=constants,
        dims={
            **AXES,
            **dict.fromkeys(constants, ("trial",)),
            "log_gain": (
                "condition"
                if recording.basis is None
                else "gain_function"
                if recording.contrast_axes
                else "function",
            ),
            "mean_response": ("condition", "neuron"),
            "pool_share": ("condition",),
            "responses": ("trial", "neuron"),
        },
        coords={
            "condition": [recording.conditions[index] for index in recording.representative_conditions],
            **dict.fromkeys(("neuron", "other_neuron"), neurons),
            "private_shared": ["private", "shared"],
            "private_gain": ["private", "gain"],
        },
    )
