"""The text of a fit's summary, with its cautions."""

from collections import defaultdict
from collections.abc import Hashable, Mapping

import numpy as np

from ...data import few
from ...results import Verdict, format_intervals, format_summary, format_table
from .experiment import Experiment
from .hierarchy import Hierarchy
from .readouts import ReadOuts, TuningDraws, read_at, reference_stimuli
from .tables import level_differences, session_key

# Intervals are compared at this mass, whatever the summary prints.
_MASS = 0.9
# A contrast-response curve has a baseline, a height, an exponent and a semi-saturation contrast.
_ENOUGH_CONTRASTS = 4
# A size-tuning curve has a baseline, a height, two widths and a coupling.
_ENOUGH_SIZES = 6
# An interval that reaches below this suppression does not rule out that there is none.
_NEGLIGIBLE = 0.05
# Two replicates are the fewest that show any spread, and they show it very roughly.
_FEW_REPLICATES = 2


def interval_widths(by_level: ReadOuts) -> dict[str, float]:
    """For each read-out, the width of its widest central interval over the levels."""
    widths = {}
    for name, values in by_level.items():
        low, high = np.quantile(values.numpy(), [(1 - _MASS) / 2, (1 + _MASS) / 2], axis=0)
        widths[name] = float((high - low).max())
    return widths


def summary(
    draws: TuningDraws, verdict: Verdict, prior_widths: Mapping[str, float], check: str, prob: float
) -> str:
    """The verdict, the read-outs, their differences, the shared parameters, the check and the cautions."""
    experiment = draws.experiment
    at = read_at(experiment, None)
    by_level = draws.by_level(at)
    tables = [_table(str(experiment.columns.by or ""), experiment.levels, by_level, prob)]
    if len(experiment.levels) > 1:
        pairs, differences = level_differences(by_level, experiment.levels)
        tables.append(_table("difference", [f"{a} − {b}" for a, b in pairs], differences, prob))
    parameters = draws.parameters()
    values = [format_intervals(x[:, None], prob)[0] for x in parameters.values()]
    tables.append(format_table({"parameter": list(parameters), "estimate": values}))

    stimulus = ", ".join(f"{name} = {value:g}" for name, value in at.items())
    facts = [_extent(experiment), f"Medians and {100 * prob:g}% intervals. Suppression is at {stimulus}."]
    notes = [
        check,
        *_prior_notes(experiment, by_level, prior_widths),
        *_replicate_notes(experiment, draws.hierarchy),
        *_extrapolation_notes(experiment, draws.hierarchy, at),
    ]
    return format_summary("Normalization", verdict, facts, *tables, notes)


def _table(title: str, labels: list, read_outs: ReadOuts, prob: float) -> list[str]:
    """A row for each label, with each read-out's median and interval."""
    return format_table({title: labels} | {name: format_intervals(x, prob) for name, x in read_outs.items()})


def _extent(experiment: Experiment) -> str:
    """How many neurons, trials, recordings and subjects there are."""
    recordings = experiment.recordings
    parts = [
        f"{sum(len(recording.neurons) for recording in recordings)} neurons",
        f"{sum(len(recording.responses) for recording in recordings)} trials",
    ]
    if len(recordings) > 1:
        parts.append(f"{len(recordings)} recordings")
    if len(experiment.subjects) > 1:
        parts.append(f"{len(experiment.subjects)} subjects")
    return ", ".join(parts) + "."


def _prior_notes(experiment: Experiment, by_level: ReadOuts, prior_widths: Mapping[str, float]) -> list[str]:
    """Name the read-outs whose intervals the data have not halved, and those that may be nothing."""
    notes = []
    for name, width in interval_widths(by_level).items():
        lowest = np.quantile(by_level[name].numpy(), (1 - _MASS) / 2, axis=0)
        is_confounded = name == "shared" and not _has_mixtures(experiment)
        advice = _deciding_stimuli(experiment, name)
        if width > prior_widths[name] / 2:
            notes.append(
                f"Caution: `{name}` is mostly its prior. Its {_MASS:.0%} interval is {width:.2f} wide, and "
                f"the prior's is {prior_widths[name]:.2f}. To decide it, {advice}."
            )
        elif is_confounded:
            notes.append(
                "Caution: how much of `total` is `shared` is mostly its prior, since no stimulus mixes two "
                f"components. To decide it, {advice}."
            )
        elif (lowest < _NEGLIGIBLE).any():
            notes.append(
                f"Caution: the data allow `{name}` to be about 0, and its median then rests on the prior. "
                f"Report the interval's upper end. To narrow it, {advice}."
            )
    if not experiment.columns.is_size:
        notes.append(
            "The pool is taken to be feedforward. A recurrent one grows more slowly with contrast, and can "
            "read far too low even if the check passes."
        )
    return notes


def _has_mixtures(experiment: Experiment) -> bool:
    """Whether any stimulus holds two components."""
    amounts = (experiment.by_component(recording.stimuli) for recording in experiment.recordings)
    return any(((each > 0).sum(1) > 1).any() for each in amounts)


def _deciding_stimuli(experiment: Experiment, name: str) -> str:
    """What the design lacks for this read-out, as advice."""
    shown = np.concatenate([recording.stimuli.intensity for recording in experiment.recordings])
    num_values = len(np.unique(shown))
    lacking = []
    if experiment.columns.is_size:
        if num_values < _ENOUGH_SIZES:
            lacking.append("more sizes about the peak, and one several times as large")
        most_telling = "the largest size and the sizes about the peak"
    else:
        if name == "shared" and not _has_mixtures(experiment):
            lacking.append("plaids or mixtures, of a component that drives a neuron and one that does not")
        if num_values < _ENOUGH_CONTRASTS:
            lacking.append("contrasts in between, such as a tenth and a third of the highest")
        most_telling = "each component alone at a middling and the highest contrast, and of their plaids"
    if shown.any(1).all():
        lacking.append("a blank")
    if lacking:
        return f"add {'; and '.join(lacking)}"
    advice = f"record more trials of {most_telling}, from neurons that respond to them"
    if len(experiment.recordings) > 1:
        advice += ", and more subjects"
    return advice


def _replicate_notes(experiment: Experiment, hierarchy: Hierarchy) -> list[str]:
    """Say what the intervals count as replicates, and caution if a level has hardly any."""
    if len(experiment.recordings) == 1:
        return ["The intervals are for this recording's neurons. They say nothing of other recordings."]
    has_subjects = len(experiment.subjects) > 1
    kind = "recordings"
    if has_subjects:
        kind = "subjects"
    replicates = defaultdict(set)
    for session in hierarchy.sessions:
        replicate: Hashable = session.recording
        if has_subjects:
            replicate = experiment.recordings[session.recording].subject
        replicates[experiment.levels[session.level]].add(replicate)
    notes = [f"The intervals count {kind} as the replicates."]
    scarce = [level for level, found in replicates.items() if len(found) <= _FEW_REPLICATES]
    if scarce:
        notes.append(
            f"Caution: the levels {few(scarce)} have at most {_FEW_REPLICATES} {kind} each. How much {kind} "
            f"differ, and so the width of the intervals, is then mostly the prior's. Add {kind}."
        )
    return notes


def _extrapolation_notes(
    experiment: Experiment, hierarchy: Hierarchy, at: Mapping[Hashable, object]
) -> list[str]:
    """Name the recordings and levels in which the stimulus of the read-outs was never shown."""
    names = []
    for session in hierarchy.sessions:
        recording = experiment.recordings[session.recording]
        shown = experiment.by_component(recording.stimuli.take(recording.level == session.level))
        wanted = experiment.by_component(reference_stimuli(experiment, recording, at))
        if not {tuple(row) for row in wanted} & {tuple(row) for row in shown}:
            names.append(session_key(experiment, session) or recording.name)
    if not names:
        return []
    return [
        f"Caution: that stimulus was not shown in the recordings {few(names)}, so their read-outs are "
        "extrapolated. Pass `at` to suppression() and differences() for one that was."
    ]
