"""A population posterior as text."""

from collections.abc import Hashable, Sequence

import torch
from torch import Tensor

from ...maths import diagonal
from ...results import format_intervals, format_summary, format_table, interval_levels
from .circuit import Circuit
from .parts import Pool
from .recording import Recording
from .storage import Contents

# So many draws place the ends of a 90% interval to within about a sixth of a standard deviation.
_SUMMARY_DRAWS = 200


def summary(contents: Contents, prob: float, max_rows: int) -> str:
    """The text of ``PopulationPosterior.summary``."""
    interval_levels(prob)
    recording = contents.recording
    circuit = Circuit.of_draws(contents.family, contents.draws)
    observation = circuit.observation
    predictive = observation.predictive(contents.draws)
    which = predictive.evenly(min(predictive.count, _SUMMARY_DRAWS))
    shown = recording.representative_conditions
    design = recording.representative_design
    means = predictive.mean(design, which)
    listed = torch.arange(len(shown), device=means.device)
    if recording.basis is not None and len(shown) > max_rows > 0:
        listed = listed[:max_rows] * len(shown) // max_rows

    def intervals(values: Tensor) -> list[str]:
        """The median and interval of each column of draws, as far as the table reaches."""
        return format_intervals(values[:, :max_rows], prob)

    def labels(rows: Tensor) -> list[Hashable]:
        """The conditions at these positions among those shown."""
        return [_short_label(recording.conditions[shown[row]], recording) for row in rows.tolist()]

    first = listed[:max_rows]
    size_title, size = observation.condition_column(predictive, design.select(first), which, means[:, first])
    distance = (means - means.mean(1, keepdim=True)).norm(dim=-1)
    by_condition: dict[str, Sequence[object]] = {
        ", ".join(map(str, recording.columns or ["condition"])): labels(listed),
        "trials": recording.codes.bincount()[shown][listed].tolist(),
        size_title: intervals(size),
        "distance from the mean response": intervals(distance[:, listed]),
    }
    notes = []
    if circuit.pool.has_share:
        share = predictive.pool_share(design, which)
        if share.any():
            by_condition["pool's share"] = intervals(share[:, listed])
            notes = _pool_notes(circuit.pool, recording, share)
        else:
            by_condition["pool's share"] = ["0"] * len(listed)
            notes = ["This is the null model, which has no pool."]

    noise_title, noise = observation.noise_column(predictive, design, which)
    by_neuron: dict[str, Sequence[object]] = {
        "neuron": list(recording.neurons or range(predictive.n)),
        "prefers": labels(means.mean(0).argmax(0)),
        f"mean {observation.response_name}": intervals(means.mean(1)),
        "range over conditions": intervals(means.amax(1) - means.amin(1)),
        noise_title: intervals(noise),
    }
    if "B" in contents.draws:
        by_neuron["pool weight (B)"] = intervals(diagonal(contents.draws["B"]))

    sizes = f"{len(recording.codes)} trials, {len(recording.conditions)} conditions, {predictive.n} neurons"
    facts = _facts(recording, predictive.count, prob, len(listed)) + observation.facts(contents.draws, prob)
    tables = [format_table(by_condition, max_rows), notes, format_table(by_neuron, max_rows)]
    return format_summary(f"{contents.family.__name__}: {sizes}.", contents.verdict, facts, *tables)


def _short_label(label: Hashable, recording: Recording) -> Hashable:
    """A measured stimulus has more digits than are worth reading."""
    if isinstance(label, tuple):
        parts = tuple(_short_label(part, recording) for part in label)
        if len(parts) == 1:
            return parts[0]
        return parts
    if isinstance(label, float) and recording.basis is not None:
        return float(f"{label:.5g}")
    return label


def _facts(recording: Recording, draws: int, prob: float, listed: int) -> list[str]:
    """The lines above the tables."""
    facts = ["A point estimate: no intervals."]
    if draws > 1:
        facts = [f"Medians and {prob:.0%} intervals of {draws} draws."]
    if recording.basis is not None:
        kinds = ", ".join(str(kind or "label") for kind in recording.basis.tuning)
        facts.append(f"Tuning: {kinds}. {listed} of the {len(recording.conditions)} stimuli are listed.")
    if recording.exposure is not None:
        facts.append(
            f"Counts are for an exposure of 1. That of the trials averages {recording.exposure.mean():.3g}."
        )
    if recording.covariates is not None:
        facts.append("The covariates are held at their mean.")
    return facts


def _pool_notes(pool: Pool, recording: Recording, share: Tensor) -> list[str]:
    """What the share means, what it assumes, and why it is uncertain where it is."""
    notes = [
        "The pool's share of the denominator is 0 without normalisation, and 1 when it is complete.",
        "It assumes that the recorded neurons are the whole pool. pn.Normalization does not.",
        label_caution(recording),
        *pool.share_notes(share, recording),
    ]
    return [note for note in notes if note]


def label_caution(recording: Recording) -> str:
    """Why the pool's share cannot be compared between labels, or "" if no label varies."""
    if recording.basis is None:
        if len(recording.conditions) < 2:
            return ""
        subject = "the conditions"
    else:
        basis = recording.basis
        names = recording.columns or range(len(basis.tuning))
        columns = zip(names, basis.tuning, basis.axes, strict=True)
        varying = [repr(name) for name, kind, levels in columns if kind is None and len(levels) > 1]
        if not varying:
            return ""
        subject = f"the labels in column {' and '.join(varying)}"
    return (
        f"All {subject} share one pool in this model, so the share follows only the size of their responses. "
        "If they are states or groups, its difference between them can have the wrong sign. To compare "
        "those, use pn.Normalization(by=...)."
    )
