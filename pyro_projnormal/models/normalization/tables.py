"""The DataFrames of a fit: suppression, its differences, and a recording's conditions."""

import itertools
from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from ...data import Data, import_extra
from ...results import interval_levels
from .columns import NOT_SHOWN
from .experiment import Experiment, RecordedNeurons
from .hierarchy import Session
from .readouts import ReadOuts, TuningDraws, joined, mean_over_neurons

if TYPE_CHECKING:
    from pandas import DataFrame

# The labels of a table's rows: for each row, its value in each level of the index.
Keys = Sequence[Mapping[Hashable, Hashable]]


def suppression_table(
    draws: TuningDraws, at: Mapping[Hashable, object], per: str, prob: float
) -> "DataFrame":
    """The suppression at one stimulus. See ``NormalizationFit.suppression``."""
    experiment = draws.experiment
    if per == "population":
        keys = [{experiment.columns.by or "level": level} for level in experiment.levels]
        return as_table(keys, intervals(draws.by_level(at), prob))

    groups: dict[tuple, list[ReadOuts]] = {}
    for session in draws.hierarchy.sessions:
        recording = experiment.recordings[session.recording]
        found = draws.by_neuron(session, at)
        key = session_key(experiment, session)
        if per == "neuron":
            for i, neuron in enumerate(recording.neurons):
                own = {name: values[:, i : i + 1] for name, values in found.items()}
                groups[*key.items(), ("neuron", neuron)] = [own]
        else:
            first: tuple = ("recording", recording.name)
            if per == "subject":
                first = (experiment.columns.subject, recording.subject)
            key.pop("recording", None)
            groups.setdefault((first, *key.items()), []).append(draws.of_responsive(session, found))
    means = joined([mean_over_neurons(parts) for parts in groups.values()])
    return as_table([dict(key) for key in groups], intervals(means, prob))


def level_differences(by_level: ReadOuts, levels: Sequence[Hashable]) -> tuple[list[tuple], ReadOuts]:
    """Each pair of levels, the later first, and the draws of the later less the earlier."""
    earlier, later = map(list, zip(*itertools.combinations(range(len(levels)), 2), strict=True))
    pairs = [(levels[j], levels[i]) for i, j in zip(earlier, later, strict=True)]
    return pairs, {name: values[:, later] - values[:, earlier] for name, values in by_level.items()}


def intervals(read_outs: ReadOuts, prob: float) -> dict[str, np.ndarray]:
    """The median of each column of draws, and the two ends of its central interval."""
    quantiles = [0.5, *interval_levels(prob)]
    columns: dict[str, np.ndarray] = {}
    for name, values in read_outs.items():
        middle, low, high = np.quantile(values.numpy(), quantiles, axis=0)
        columns |= {name: middle, f"{name}_low": low, f"{name}_high": high}
    return columns


def session_key(experiment: Experiment, session: Session) -> dict[Hashable, Hashable]:
    """The recording, if there are several, and the level, if there is a ``by``."""
    key: dict[Hashable, Hashable] = {}
    if len(experiment.recordings) > 1:
        key["recording"] = experiment.recordings[session.recording].name
    if experiment.columns.by is not None:
        key[experiment.columns.by] = experiment.levels[session.level]
    return key


def stimulus_key(experiment: Experiment, recording: RecordedNeurons, trial: int) -> dict[Hashable, Hashable]:
    """One trial's stimulus, by column. A feature is None where its contrast is 0."""
    columns = experiment.columns
    key = dict(zip(columns.intensity, recording.stimuli.intensity[trial].tolist(), strict=True))
    for name, code in zip(columns.feature, recording.stimuli.component[trial], strict=False):
        key[name] = None
        if code != NOT_SHOWN:
            key[name] = recording.components[code]
    return key


def condition_key(experiment: Experiment, index: int, trial: int) -> dict[Hashable, Hashable]:
    """The recording, the level and the stimulus of one trial of the recording with this index."""
    recording = experiment.recordings[index]
    session = Session(index, int(recording.level[trial]))
    return session_key(experiment, session) | stimulus_key(experiment, recording, trial)


def as_table(keys: Keys, columns: Mapping[str, Data]) -> "DataFrame":
    """A DataFrame of these columns, with the keys as its index."""
    pandas = import_extra("pandas", "pandas", "pn.Normalization")
    index = [pandas.Index([key[name] for key in keys], name=name, tupleize_cols=False) for name in keys[0]]
    return pandas.DataFrame(dict(columns)).set_index(index)
