"""The kinds of stimulus column, and checking a table of stimuli against them."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from decimal import Decimal
from numbers import Real
from typing import TypeAlias

from ...data import (
    Data,
    Labels,
    aligned_columns,
    column_items,
    column_name,
    column_names,
    few,
    is_a,
    is_missing,
    is_quantity,
    plain_label,
    require_count,
    warn_caller,
)

# A design with fewer trials than this may well show each of its labels only once.
_FEWEST_NUMBERED = 20
# A column is taken for the trial number if it has this many labels a trial. A few trials may have been rerun.
_NUMBERED_SHARE = 0.9


@dataclass(frozen=True)
class Circular:
    """A stimulus that repeats, such as an orientation or a heading. Its tuning is a Fourier series.

    Args:
        period: a full turn in the stimulus's own unit: 180 for an orientation in degrees, 2π for radians.
        harmonics: how many there are. The default resolves a peak about a twentieth of the period wide.

    Example:
        >>> model = pn.PopulationModel(pn.ProjectedNormalPoisson, tuning=pn.Circular(360))
    """

    period: float
    harmonics: int = 16

    def __post_init__(self) -> None:
        if not (isinstance(self.period, Real) and 0 < float(self.period) < math.inf):
            raise ValueError(f"period must be a positive number, such as 360, not {self.period!r}.")
        # As plain numbers, which can be saved.
        if type(self.period) is not int:
            object.__setattr__(self, "period", float(self.period))
        object.__setattr__(self, "harmonics", require_count("harmonics", self.harmonics))


@dataclass(frozen=True)
class Continuous:
    """A stimulus on a line, such as a speed or a position. Its tuning is a cosine series.

    The axis is stretched where the fitted values crowd, so that values a constant ratio apart are resolved.
    Beyond those values the curves grow less certain, and level off half their range away.

    Args:
        terms: how many cosines there are. The default resolves a peak about a twelfth of the range wide.

    Example:
        >>> model = pn.PopulationModel(tuning=(pn.Circular(180), pn.Continuous(), None))
    """

    terms: int = 40

    def __post_init__(self) -> None:
        object.__setattr__(self, "terms", require_count("terms", self.terms))


@dataclass(frozen=True)
class Contrast:
    """A stimulus that scales the drive: loc = baseline + contrast x tuning(the other columns).

    Several such columns add their drives, as the gratings of a plaid do. The drive may bend away from that
    line, by a saturation that the neurons share and by a smooth amount of each one's own, whose sizes are
    learned. Contrast is at least 0, in any one unit: a fraction or a percentage. On a blank trial, whose
    contrasts are all 0, the other columns have no effect and may hold any placeholder, NaN too.

    Example:
        >>> model = pn.PopulationModel(pn.ProjectedNormalPoisson, tuning=(pn.Circular(180), pn.Contrast()))
    """


Kind: TypeAlias = Circular | Continuous | Contrast | None
Tuning: TypeAlias = tuple[Kind, ...]


def read_tuning(tuning: object) -> Tuning | None:
    """One entry per stimulus column, or None where conditions are unrelated labels."""
    if tuning is None:
        return None
    if isinstance(tuning, tuple | list):
        entries = tuple(tuning)
    else:
        entries = (tuning,)
    if not entries or not all(isinstance(entry, Kind) for entry in entries):
        raise ValueError(
            "tuning must have an entry for each stimulus column, each pn.Circular(period), pn.Continuous(), "
            f"pn.Contrast() or None for a plain label, not {tuning!r}."
        )
    return entries


def is_number(value: Data) -> bool:
    """Whether this is a finite real number."""
    return isinstance(value, Real | Decimal) and math.isfinite(value)


def as_row(label: Hashable) -> tuple:
    """A label as a tuple with an entry for each column."""
    if isinstance(label, tuple):
        return label
    return (label,)


def split_columns(stimuli: Labels, tuning: Tuning) -> list[list[Hashable]]:
    """The distinct stimuli column by column, checked against the kind of each."""
    rows = []
    for code, level in enumerate(stimuli.levels):
        row = as_row(level)
        if tuning == (None,) and len(row) > 1:  # The whole tuple is the one label.
            row = (level,)
        if len(row) != len(tuning):
            raise ValueError(
                f"tuning has {len(tuning)} entries, but trial {_first_trial(stimuli, code)} has the stimulus "
                f"{level!r}. Give one column of stimuli for each entry, and one row for each trial."
            )
        for j, (kind, value) in enumerate(zip(tuning, row, strict=True)):
            need = _unmet_need(kind, value)
            if need is not None:
                raise ValueError(
                    f"Trial {_first_trial(stimuli, code)} has {value!r} in stimulus column "
                    f"{column_name(stimuli.columns, j)}, but {kind} needs {need}."
                )
        rows.append(row)
    return [list(column) for column in zip(*rows, strict=True)]


def _unmet_need(kind: Kind, value: Data) -> str | None:
    """What a column of this kind needs in place of the value, with the remedy. None if the value will do."""
    if kind is None:
        return None
    if not is_number(value):
        return "a finite number. Convert that column, or make its entry of tuning None"
    if isinstance(kind, Contrast) and value < 0:
        return "a number of at least 0. Give each sign a Contrast column of its own, or use Continuous"
    return None


def _first_trial(stimuli: Labels, code: int) -> int:
    """The first trial that has the stimulus of this code."""
    return int((stimuli.codes == code).nonzero()[0])


# Blank trials.


def is_blank(stimulus: Hashable, tuning: Tuning | None) -> bool:
    """Whether the stimulus has ``Contrast`` columns, and all of them are 0."""
    contrasts = []
    for kind, value in zip(tuning or (), as_row(stimulus), strict=False):
        if isinstance(kind, Contrast):
            contrasts.append(value)
    return bool(contrasts) and all(is_number(contrast) and contrast == 0 for contrast in contrasts)


def fill_blanks(stimuli: Data, tuning: Tuning | None, columns: Sequence[Hashable] | None = None) -> Data:
    """The stimuli with a readable placeholder wherever a blank trial has NaN, or text among numbers.

    The placeholder is a value that the column has elsewhere. Stimuli that need none are returned as they are,
    as are any that do not match ``tuning``. ``columns`` has the fitted names of a table's columns.
    """
    if tuning is None or len(tuning) < 2 or not any(isinstance(kind, Contrast) for kind in tuning):
        return stimuli
    if is_a(stimuli, "xarray", "DataArray") and stimuli.ndim == 2 and column_names(stimuli) is not None:
        stimuli = stimuli.to_pandas()
    table = aligned_columns(stimuli, "conditions")
    if table is None:
        if not hasattr(stimuli, "__len__") or is_quantity(stimuli) or getattr(stimuli, "ndim", 1) == 0:
            return stimuli
        rows = [as_row(plain_label(row)) for row in column_items(stimuli)]
        filled = _filled_rows(rows, tuning)
        if filled is rows:
            return stimuli
        return _like(stimuli, filled)

    by_name = dict(table)
    names = list(columns or by_name)
    if not set(names) <= set(by_name) or any(is_quantity(by_name[name]) for name in names):
        return stimuli
    rows = list(zip(*(column_items(by_name[name]) for name in names), strict=True))
    filled = _filled_rows(rows, tuning)
    if filled is rows:
        return stimuli
    for j, name in enumerate(names):
        if any(new[j] is not old[j] for new, old in zip(filled, rows, strict=True)):
            by_name[name] = _like(by_name[name], [row[j] for row in filled])
    return by_name


def _filled_rows(rows: list[tuple], tuning: Tuning) -> list[tuple]:
    """The rows with a blank's unreadable entries replaced. Where there are none, the very same list."""
    if any(len(row) != len(tuning) for row in rows):
        return rows
    blanks = [i for i, row in enumerate(rows) if is_blank(row, tuning)]
    shown = next((row for row in rows if not is_blank(row, tuning)), None)
    if shown is None:
        shown = (0,) * len(tuning)
    replaced: dict[int, list] = {}
    for i in blanks:
        for j, kind in enumerate(tuning):
            if not _is_readable(rows[i][j], kind, shown[j]):
                replaced.setdefault(i, list(rows[i]))[j] = shown[j]
    if not replaced:
        return rows
    return [tuple(replaced.get(i, row)) for i, row in enumerate(rows)]


def _is_readable(placeholder: Data, kind: Kind, example: Data) -> bool:
    """Whether a placeholder can stand in a column of this kind, and be sorted with its ``example``."""
    if kind is not None:
        return is_number(placeholder)
    return not is_missing(placeholder) and isinstance(placeholder, str) == isinstance(example, str)


def _like(column: Data, items: list) -> Data:
    """The items, under the index of the column if it has one."""
    if is_a(column, "pandas", "Series"):
        return type(column)(items, index=column.index, name=column.name)
    return items


# Trial numbers.


def check_labels_repeat(stimuli: Labels, tuning: Tuning | None) -> None:
    """Refuse a plain label column that gives each trial a label of its own, as a trial number does.

    Without tuning, a lone column of that sort only gets a warning, and only if it holds consecutive integers:
    a panel of odours or images may be recorded once each.
    """
    trials = len(stimuli.codes)
    if trials < _FEWEST_NUMBERED or len(stimuli.levels) < _NUMBERED_SHARE * trials:
        return
    rows = [as_row(level) for level in stimuli.levels]
    if tuning is not None:
        columns = split_columns(stimuli, tuning)
    elif len({len(row) for row in rows}) == 1:
        columns = [list(column) for column in zip(*rows, strict=True)]
    else:
        return
    for j, column in enumerate(columns):
        labels = list(dict.fromkeys(column))
        if len(labels) < _NUMBERED_SHARE * trials:
            continue
        fault = (
            f"Column {column_name(stimuli.columns, j)} of conditions has {len(labels)} labels in {trials} "
            f"trials, {few(labels, 3)}, as a trial number has."
        )
        if tuning is not None and tuning[j] is None:
            raise ValueError(
                f"{fault} Drop it and its entry of tuning. To follow a drift, pass it among the covariates; "
                "if it is a measured stimulus, make its entry pn.Continuous()."
            )
        if tuning is None and _count_up(labels):
            if len(columns) > 1:
                raise ValueError(f"{fault} Drop it. If its numbers name stimuli, pass them as text.")
            warn_caller(
                f"{fault} With no repeats, a fit cannot tell the stimuli's effects from noise. Pass the "
                "stimulus of each trial."
            )


def _count_up(labels: list) -> bool:
    """Whether these are whole numbers that fill at least half of their range: trials may be dropped."""
    if not all(is_number(label) and label == int(label) for label in labels):
        return False
    return max(labels) - min(labels) < 2 * len(labels)
