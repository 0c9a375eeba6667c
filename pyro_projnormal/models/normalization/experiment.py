"""Reading recordings: their responses, their trials, and the levels and subjects that they belong to."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch

from ...data import (
    Data,
    Labels,
    Rows,
    as_data_frame,
    few,
    in_row_order,
    is_a,
    is_column,
    merge_levels,
    read_durations,
    read_labels,
    read_rows,
    warn_caller,
)
from .columns import Columns, Stimuli, read_stimuli, require_columns

if TYPE_CHECKING:
    from pandas import DataFrame

# A size-tuning curve needs a size on either side of its peak.
_FEWEST_SIZES = 3
# Percentages are 100 times their fractions. A fifth of that leaves room for a design that stops at 20%.
_MIXED_UNITS = 20


@dataclass(frozen=True)
class RecordedNeurons:
    """Neurons that were recorded together.

    Attributes:
        responses: trials x neurons, with NaN where a neuron was not recorded.
        exposure: the time for which each trial's responses were counted.
        stimuli: that of each trial.
        level: each trial's index into the experiment's levels.
        components: the labels of the features, or the names of the contrast columns.
    """

    name: Hashable
    subject: Hashable
    neurons: list[Hashable]
    components: list[Hashable]
    responses: np.ndarray
    exposure: np.ndarray
    stimuli: Stimuli
    level: np.ndarray

    @property
    def levels(self) -> list[int]:
        """The indices of the levels that it has trials of."""
        return np.unique(self.level).tolist()

    @property
    def is_responsive(self) -> np.ndarray:
        """Whether each neuron responded on any trial."""
        return _is_responsive(self.responses)


def _is_responsive(responses: np.ndarray) -> np.ndarray:
    """Whether each column of trials x neurons holds a response above 0."""
    return np.asarray((responses > 0).any(0))


@dataclass(frozen=True)
class Experiment:
    """All that a fit is given.

    Attributes:
        levels: the labels of ``by``, in order, or ``["all"]`` without it.
        units: the unit of each column that carried one.
    """

    columns: Columns
    levels: list[Hashable]
    recordings: list[RecordedNeurons]
    units: dict[Hashable, str]

    @cached_property
    def highest(self) -> np.ndarray:
        """The highest value in each contrast column, or the largest size, over all recordings."""
        return np.max([recording.stimuli.intensity.max(0) for recording in self.recordings], 0)

    @cached_property
    def num_components(self) -> int:
        """The most components that any recording has."""
        return max(len(recording.components) for recording in self.recordings)

    @cached_property
    def subjects(self) -> list[Hashable]:
        """The subjects, in the order of their first recordings. Without that column, there is one: None."""
        return list(dict.fromkeys(recording.subject for recording in self.recordings))

    def by_component(self, stimuli: Stimuli) -> np.ndarray:
        """Stimuli as the model takes them: each component's intensity, as a fraction of the highest."""
        return stimuli.by_component(self.num_components, self.highest.max())

    def find(self, name: Hashable) -> int:
        """The index of the recording with this name. It may be left out if there is only one."""
        names = [recording.name for recording in self.recordings]
        if name is None and len(names) == 1:
            return 0
        if name not in names:
            raise ValueError(f"recording must be one of {few(names)}, not {name!r}.")
        return names.index(name)


class _Tables(NamedTuple):
    """One recording's arguments, with their rows in one order. ``of`` names it at the end of a phrase."""

    name: Hashable
    of: str
    responses: Rows
    trials: "DataFrame"


def read_experiment(
    columns: Columns, responses: Data, trials: Data, exposure: Data
) -> tuple[Experiment, torch.device]:
    """The checked arguments of ``Normalization.fit``, and the device that the responses are on."""
    units: dict[Hashable, str] = {}
    tables = []
    for name, of, own_responses, own_trials in _by_recording(responses, trials):
        tables.append(_read_tables(columns, name, of, own_responses, own_trials, units))
    levels, codes = _read_levels(columns, tables)
    exposures = _read_exposures(exposure, tables)
    recordings = []
    for table, level, durations in zip(tables, codes, exposures, strict=True):
        recordings.append(_read_recording(columns, table, levels, level, durations))
    experiment = Experiment(columns, levels, recordings, units)
    _require_every_column_shown(experiment)
    _warn_of_mixed_units(experiment)
    return experiment, tables[0].responses.values.device


def _by_recording(responses: Data, trials: Data) -> list[tuple[Hashable, str, Data, Data]]:
    """For each recording: its name, the words that name it in a message, its responses and its trials."""
    if _holds_tables(trials):
        if not isinstance(responses, Mapping):
            raise ValueError("trials is a dict of recordings, so responses must be one with the same keys.")
        _require_same_keys(trials, responses, "trials")
        return [(name, f" of recording {name!r}", responses[name], trials[name]) for name in responses]
    if _holds_tables(responses):
        raise ValueError("responses is a dict of recordings, so trials must be one with the same keys.")
    return [(0, "", responses, trials)]


def _holds_tables(value: Data) -> bool:
    """Whether this is a dict of tables, as against one table that is a dict of columns."""
    if not isinstance(value, Mapping) or not value:
        return False
    first = next(iter(value.values()))
    if isinstance(first, list | tuple) and first:
        return is_column(first[0]) or isinstance(first[0], Mapping)
    if is_column(first):  # A structured array has one axis, and is a table all the same.
        return getattr(getattr(first, "dtype", None), "names", None) is not None
    return hasattr(first, "__len__") and not isinstance(first, str)


def _require_same_keys(found: Mapping, wanted: Mapping, argument: str) -> None:
    """Refuse a dict by recording that does not have the recordings of the responses."""
    for name in wanted:
        if name not in found:
            raise ValueError(f"{argument} lacks the recording {name!r}. Give it the keys of responses.")
    for name in found:
        if name not in wanted:
            raise ValueError(f"responses lacks the recording {name!r}. Give it the keys of {argument}.")


def _read_tables(
    columns: Columns, name: Hashable, of: str, responses: Data, trials: Data, units: dict[Hashable, str]
) -> _Tables:
    """Read one recording's two tables. The units that its columns carry are added to ``units``."""
    rows = read_rows(
        responses,
        f"responses{of}",
        row="trial",
        column="neuron",
        missing=True,
        distinct=True,
        allow_one_column=True,
    )
    table = as_data_frame(in_row_order(trials, rows.index, f"trials{of}"), f"trials{of}", units)
    units |= table.attrs["units"]
    require_columns(table, columns.all, f"trials{of}")
    if len(table) != len(rows.values):
        raise ValueError(
            f"responses{of} has {len(rows.values)} rows and trials has {len(table)}. Give both a row for "
            "each trial. If responses is neurons x trials, transpose it."
        )
    _refuse_trial_columns(columns, rows.columns or [], table, of)
    return _Tables(name, of, rows, table)


def _refuse_trial_columns(columns: Columns, neurons: list[Hashable], trials: "DataFrame", of: str) -> None:
    """Refuse a column of the responses that describes the trials. Those may hold all the neurons too."""
    suspects = [name for name in neurons if isinstance(name, str) and name in trials.columns]
    if len(suspects) == len(neurons):
        suspects = [name for name in suspects if name in columns.all]
    if suspects:
        raise ValueError(f"responses{of} has the column {suspects[0]!r}, which is no neuron. Drop it there.")


def _read_levels(columns: Columns, tables: list[_Tables]) -> tuple[list[Hashable], list[np.ndarray]]:
    """The levels of ``by``, and for each recording the level of each trial."""
    if columns.by is None:
        return ["all"], [np.zeros(len(table.trials), dtype=np.int64) for table in tables]
    parts = [_read_column(table, columns.by) for table in tables]
    levels = merge_levels(parts, f"column {columns.by!r}")
    codes = [part.among(levels).cpu().numpy() for part in parts]
    for table, code in zip(tables, codes, strict=True):
        column = table.trials[columns.by]
        empty = []
        if is_a(column.dtype, "pandas", "CategoricalDtype"):
            empty += [category for category in column.dtype.categories if category not in levels]
        is_recorded = ~table.responses.values.isnan().all(1).cpu().numpy()
        empty += [levels[index] for index in np.setdiff1d(code, code[is_recorded])]
        if empty:
            raise ValueError(
                f"The level {empty[0]!r} of column {columns.by!r} of trials{table.of} has no trials with "
                "responses. Drop its rows, and its category by .cat.remove_unused_categories()."
            )
    return levels, codes


def _read_column(table: _Tables, name: Hashable) -> Labels:
    """A column of labels."""
    return read_labels(table.trials[name], name=f"column {name!r} of trials{table.of}")


def _read_exposures(exposure: Data, tables: list[_Tables]) -> list[np.ndarray]:
    """For each recording, the exposure of each trial. Those that carry a unit take that of the first."""
    names = dict.fromkeys(table.name for table in tables)
    if isinstance(exposure, Mapping):
        _require_same_keys(exposure, names, "exposure")
    else:
        exposure = dict.fromkeys(names, exposure)
    unit = None
    found = []
    for table in tables:
        argument = f"exposure{table.of}"
        given = exposure[table.name]
        if given is None:
            given = 1.0
        elif isinstance(given, str):
            require_columns(table.trials, [given], f"trials{table.of}")
            given = table.trials[given]
        values, carried = read_durations(in_row_order(given, table.responses.index, argument), argument, unit)
        unit = unit or carried
        found.append(_one_for_each_trial(values.cpu().numpy(), len(table.trials), argument))
    return found


def _one_for_each_trial(exposure: np.ndarray, count: int, argument: str) -> np.ndarray:
    """A positive exposure for each of so many trials."""
    if exposure.shape not in ((), (count,)):
        raise ValueError(
            f"{argument} has shape {exposure.shape} for {count} trials. Give one number, one for each trial, "
            "or the name of a column; or a dict of those by recording."
        )
    exposure = np.broadcast_to(exposure, count).copy()
    invalid = np.flatnonzero(~np.isfinite(exposure) | (exposure <= 0))
    if len(invalid):
        raise ValueError(
            f"Row {invalid[0]} of {argument} is {exposure[invalid[0]]:g}. Make it positive, or drop it."
        )
    return exposure


def _read_recording(
    columns: Columns, table: _Tables, levels: list[Hashable], level: np.ndarray, exposure: np.ndarray
) -> RecordedNeurons:
    """One recording, with its responses and its stimuli checked."""
    responses = table.responses.values.cpu().numpy()
    neurons = table.responses.columns or list(range(responses.shape[1]))
    _require_responses(responses, neurons, table.of)
    stimuli, components = read_stimuli(table.trials, columns, f"trials{table.of}")
    for code in np.unique(level):
        where = table.of
        if len(np.unique(level)) > 1:
            where += f", where {columns.by!r} is {levels[code]!r},"
        _require_variety(columns, stimuli.take(level == code), where)
    subject = _read_subject(columns, table)
    return RecordedNeurons(table.name, subject, neurons, components, responses, exposure, stimuli, level)


def _require_responses(responses: np.ndarray, neurons: list[Hashable], of: str) -> None:
    """Refuse negative responses and neurons that were never recorded, and warn of silent ones."""
    for row, column in np.argwhere(responses < 0)[:1]:
        raise ValueError(
            f"Row {row} of column {neurons[column]!r} of responses{of} is {responses[row, column]:g}. Pass "
            "counts, rates or event amplitudes, with no baseline subtracted: the model fits the baseline."
        )
    for column in np.flatnonzero(np.isnan(responses).all(0))[:1]:
        raise ValueError(f"Column {neurons[column]!r} of responses{of} is NaN on every trial. Drop it.")
    silent = [neurons[column] for column in np.flatnonzero(~_is_responsive(responses))]
    if len(silent) == len(neurons):
        raise ValueError(f"responses{of} is 0 on every trial, so there is nothing to fit. Check the file.")
    if silent:
        warn_caller(
            f"The neurons {few(silent)}{of} never responded. They are left out of every average, and their "
            "own read-outs are only those of an unknown neuron."
        )


def _require_variety(columns: Columns, stimuli: Stimuli, of: str) -> None:
    """Refuse stimuli that are too few to draw a curve through."""
    shown = stimuli.intensity[stimuli.intensity.any(1)]
    distinct = np.unique(shown, axis=0)
    if not len(shown):
        raise ValueError(
            f"The columns {list(columns.intensity)} of trials{of} are 0 on every row. If blanks have a "
            "level of their own, share them out among the other levels."
        )
    if columns.is_size and len(distinct) < _FEWEST_SIZES:
        raise ValueError(
            f"Column {columns.size!r} of trials{of} holds only the sizes {distinct[:, 0].tolist()}, beside "
            f"any blank. Size tuning needs at least {_FEWEST_SIZES}: check that this is the right column."
        )
    if len(np.unique(stimuli.intensity, axis=0)) < 2:
        raise ValueError(
            f"The columns {list(columns.contrast)} of trials{of} hold the same contrasts on every row. "
            "Normalisation shows only in how responses change with contrast: check the columns' names."
        )


def _read_subject(columns: Columns, table: _Tables) -> Hashable:
    """The one subject of a recording, or None if subjects are not given."""
    if columns.subject is None:
        return None
    labels = _read_column(table, columns.subject)
    codes = labels.codes.cpu().numpy()
    for row in np.flatnonzero(codes != codes[0])[:1]:
        raise ValueError(
            f"Row {row} of column {columns.subject!r} of trials{table.of} is {labels.levels[codes[row]]!r}, "
            f"and row 0 is {labels.levels[codes[0]]!r}. A recording is from one subject: split the tables "
            "into a dict of recordings."
        )
    return labels.levels[0]


def _require_every_column_shown(experiment: Experiment) -> None:
    """Refuse a contrast column that is 0 throughout."""
    for name, highest in zip(experiment.columns.intensity, experiment.highest, strict=True):
        if highest == 0:
            raise ValueError(f"Column {name!r} of trials is 0 on every row. Leave it out of contrast.")


def _warn_of_mixed_units(experiment: Experiment) -> None:
    """Warn if one column or recording seems to be in fractions, and another in percent."""
    overall = experiment.highest.max()
    for recording in experiment.recordings:
        for name, own in zip(experiment.columns.intensity, recording.stimuli.intensity.max(0), strict=True):
            if own > 0 and overall >= _MIXED_UNITS * own:
                warn_caller(
                    f"Column {name!r} of recording {recording.name!r} goes up to {own:g}, and others to "
                    f"{overall:g}. They are taken to be in one unit: convert them if they are not."
                )
                return
