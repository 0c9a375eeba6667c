"""A trial's circumstances, which are what is known of it besides its stimulus: exposure and covariates."""

from collections.abc import Collection, Hashable, Mapping
from dataclasses import replace
from typing import NamedTuple, TypeAlias

import torch
from torch import Tensor

from ...data import (
    Data,
    Labels,
    Rows,
    aligned_columns,
    column_name,
    few,
    first_index,
    in_row_order,
    in_unit,
    is_a,
    match_levels,
    read_durations,
    read_labels,
    unit_within,
)
from ...fitting import Processes, read_own_labels
from .extrapolation import warn_of_far_values
from .stimuli import as_row, is_number

# The unit of each column of covariates that has one, by name. Covariates that are no table go under None.
Units: TypeAlias = Mapping[Hashable, str | None]


class CovariateTable(NamedTuple):
    """Covariates as they were given, with plain numbers in place of quantities.

    Attributes:
        rows: the distinct rows, and which of them each trial has.
        categorical: the positions of the columns whose type says that they hold labels, even if numbers.
        units: the unit that each column carried, or None.
    """

    rows: Labels
    categorical: Collection[int]
    units: list[str | None]


class Covariates(NamedTuple):
    """Covariates as numbers. A numeric column is standardised, and any other gives centred indicators.

    Attributes:
        columns: the names of the user's columns, where they had any.
        levels: the labels of each column, or None for a numeric one.
        centre, scale: of each column of ``values``.
        values: those of the fitted trials.
        units: the unit that each column carried, or None. Older fits have no such list.
    """

    columns: list[Hashable] | None
    levels: list[list[Hashable] | None]
    centre: Tensor
    scale: Tensor
    values: Tensor
    units: list[str | None] | None = None

    @classmethod
    def of(cls, table: CovariateTable) -> "Covariates":
        """Code the covariates of a fit."""
        rows, categorical, units = table
        levels: list[list[Hashable] | None] = []
        is_numeric = []
        for j, column in enumerate(_columns_of(rows)):
            distinct = list(dict.fromkeys(column))
            name = column_name(rows.columns, j)
            if len(distinct) < 2:
                raise ValueError(f"Column {name} of covariates is always {distinct[0]!r}. Drop it.")
            if j not in categorical and all(map(_is_real, distinct)):
                levels.append(None)
                is_numeric.append(True)
                continue
            if len(distinct) > max(len(rows.codes) // 2, 2):
                raise ValueError(
                    f"Column {name} of covariates has {len(distinct)} labels in {len(rows.codes)} trials, "
                    f"such as {distinct[0]!r}. Convert it to numbers, or drop it."
                )
            levels.append(distinct)
            is_numeric += [False] * len(distinct)
        values = _encode(rows, rows.columns, levels)
        centre = values.mean(0)
        scale = values.std(0, correction=0).where(values.new_tensor(is_numeric, dtype=torch.bool), 1.0)
        return cls(rows.columns, levels, centre, scale, (values - centre) / scale, units)

    @property
    def source(self) -> list[int]:
        """For each column of ``values``, the user's column that it comes from."""
        source = []
        for j, labels in enumerate(self.levels):
            source += [j] * _width(labels)
        return source

    def by_column(self) -> list[list]:
        """The covariates of the fitted trials as they were given, with a list for each column."""
        unscaled = self.values * self.scale + self.centre
        parts = unscaled.split([_width(labels) for labels in self.levels], 1)
        columns = []
        for part, labels in zip(parts, self.levels, strict=True):
            if labels is None:
                columns.append(part[:, 0].tolist())
            else:
                columns.append([labels[code] for code in part.argmax(1).tolist()])
        return columns

    def decoded(self) -> list[tuple]:
        """The same with a tuple for each trial."""
        return list(zip(*self.by_column(), strict=True))

    def match(self, covariates: Data, rows: Rows | int) -> Tensor:
        """The covariates of new trials, in the fitted units and coded as the fitted ones were."""
        plain = _in_units(covariates, self._units_for(covariates))
        table = read_labels(plain, rows, "covariates", row="trial", columns=self.columns)
        values = _encode(table, self.columns, self.levels).to(self.values)
        fitted = self.values * self.scale + self.centre
        for k, j in enumerate(self.source):
            if self.levels[j] is None:
                name = f"column {column_name(self.columns, j)} of covariates"
                warn_of_far_values(values[:, k].cpu().numpy(), fitted[:, k].cpu().numpy(), name)
        return (values - self.centre) / self.scale

    def _units_for(self, covariates: Data) -> Units:
        """The fitted unit of each column of these new covariates."""
        if self.units is None or not any(self.units):
            return {}
        names = list(_named_columns(covariates))
        if names != [None]:
            return dict(zip(self.columns or names, self.units, strict=False))
        if unit_within(covariates) is not None and len(set(self.units)) > 1:
            raise ValueError(
                f"covariates has one unit, but its columns were fitted in {self.units}. Pass a table."
            )
        return {None: self.units[0]}


class Circumstances(NamedTuple):
    """The circumstances of the fitted trials. Each is None where it was not given.

    Attributes:
        exposure: each trial's duration.
        exposure_unit: the unit that the durations carried, and that later ones are converted to.
    """

    exposure: Tensor | None = None
    covariates: Covariates | None = None
    exposure_unit: str | None = None


def gather_circumstances(processes: Processes, rows: Rows, exposure: Data, covariates: Data) -> Circumstances:
    """The exposure and the covariates of every process's trials, given those of this one's own ``rows``."""
    durations, unit = _gather_exposure(processes, rows, exposure)
    table = gather_covariate_table(processes, rows, covariates)
    if table is None:
        return Circumstances(durations, None, unit)
    return Circumstances(durations, Covariates.of(table), unit)


# Exposure.


def read_exposure(exposure: Data, rows: Rows | int, unit: str | None = None) -> tuple[Tensor, str | None]:
    """A positive duration for each of the ``rows``, and in their order, from so many or from one for all.

    Durations that carry a unit are converted to ``unit``, if that is given. Also returns the unit that they
    are then in, which is None for plain numbers.
    """
    if isinstance(rows, int):
        count = rows
    else:
        count = len(rows.values)
        exposure = in_row_order(exposure, rows.index, "exposure")
    values, unit = read_durations(exposure, "exposure", unit)
    if values.shape not in ((), (count,), (count, 1)):
        raise ValueError(
            f"exposure has shape {tuple(values.shape)} for {count} trials. Give one duration per trial, or "
            "one for all."
        )
    values = values.flatten().expand(count).clone()
    bad = ~((values > 0) & values.isfinite())
    if bad.any():
        i = first_index(bad)[0]
        raise ValueError(
            f"trial {i} of exposure is {values[i]:.6g}. Give a positive duration, or drop that trial."
        )
    return values, unit


def _gather_exposure(processes: Processes, rows: Rows, exposure: Data) -> tuple[Tensor | None, str | None]:
    """The durations of every process's trials, in the unit of the first process that gives one."""
    durations = None
    own_unit = None
    with processes.raise_on_all():
        if exposure is not None:
            durations, own_unit = read_exposure(exposure, rows)
    unit = next(filter(None, processes.gather(own_unit)), None)
    with processes.raise_on_all():
        if own_unit not in (None, unit):
            durations, _ = read_exposure(exposure, rows, unit)
    parts = [part for count, part in processes.gather((len(rows.values), durations)) if count]
    given = [part for part in parts if part is not None]
    if not given:
        return None, None
    if len(given) < len(parts):
        raise ValueError("exposure is None on some processes but not on all. Give it on every one.")
    return torch.cat(given), unit


# Covariates.


def gather_covariate_table(processes: Processes, rows: Rows, covariates: Data) -> CovariateTable | None:
    """The covariates of every process's trials, in the units of the first process that gives any."""
    own_units = {}
    own_categorical = set()
    with processes.raise_on_all():
        for name, column in _named_columns(covariates).items():
            if unit_within(column) is not None:
                own_units[name] = unit_within(column)
            if _is_categorical(column):
                own_categorical.add(name)
    units: dict[Hashable, str | None] = {}
    categorical: set[Hashable] = set()
    for other_units, other_categorical in processes.gather((own_units, own_categorical)):
        units = other_units | units
        categorical |= other_categorical
    with processes.raise_on_all():
        plain = _in_units(covariates, units)
    table = read_own_labels(processes, plain, rows, "covariates", row="trial")
    if table is None:
        return None
    table = replace(table, codes=torch.cat(processes.gather(table.codes)))
    names = table.columns or [None] * len(_columns_of(table))
    positions = {j for j, name in enumerate(names) if name in categorical}
    return CovariateTable(table, positions, [units.get(name) for name in names])


def _named_columns(covariates: Data) -> dict[Hashable, Data]:
    """The columns of a table by name. Anything else is returned whole, under None."""
    columns = aligned_columns(covariates, "covariates")
    if columns is None:
        return {None: covariates}
    return dict(columns)


def _is_categorical(column: Data) -> bool:
    """Whether the column has the categorical type of pandas, polars or Arrow."""
    dtype = getattr(column, "dtype", getattr(column, "type", None))
    return (
        is_a(dtype, "pandas", "CategoricalDtype")
        or is_a(dtype, "polars", "Categorical", "Enum")
        or is_a(dtype, "pyarrow", "DictionaryType")
    )


def _in_units(covariates: Data, units: Units) -> Data:
    """The covariates with plain numbers for each column that carries a unit: in ``units``, or in its own."""
    columns = _named_columns(covariates)
    converted = {}
    for name, column in columns.items():
        carried = unit_within(column)
        if carried is None:
            continue
        if name is None:
            return in_unit(column, units.get(None) or carried, "covariates")
        converted[name] = in_unit(column, units.get(name) or carried, f"column {name!r} of covariates")
    if not converted:
        return covariates
    return columns | converted


def _columns_of(table: Labels) -> list[tuple]:
    """The distinct rows of the table, column by column."""
    rows = [as_row(level) for level in table.levels]
    if len({len(row) for row in rows}) > 1:
        raise ValueError("The rows of covariates differ in length. Give every trial the same columns.")
    return list(zip(*rows, strict=True))


def _encode(table: Labels, names: list[Hashable] | None, levels: list[list[Hashable] | None]) -> Tensor:
    """Trials x coded columns: a numeric column as it is, and any other as an indicator for each label."""
    columns = _columns_of(table)
    if len(columns) != len(levels):
        raise ValueError(
            f"covariates has {len(columns)} columns, but {len(levels)} were fitted. Give the same."
        )
    parts = []
    for j, (column, labels) in enumerate(zip(columns, levels, strict=True)):
        if labels is None:
            _require_valid(table, names, j, [is_number(value) for value in column], "a finite number")
            coded = [[float(value)] for value in column]
        else:
            codes = match_levels(column, labels)
            _require_valid(table, names, j, [code is not None for code in codes], f"one of {few(labels)}")
            coded = [[float(code == k) for k in range(len(labels))] for code in codes]
        parts.append(table.codes.new_tensor(coded, dtype=torch.float64))
    return torch.cat(parts, 1)[table.codes]


def _require_valid(table: Labels, names: list[Hashable] | None, j: int, valid: list[bool], need: str) -> None:
    """Refuse the first distinct row that is not ``valid`` in column ``j``, and say what is needed there."""
    if all(valid):
        return
    code = valid.index(False)
    raise ValueError(
        f"trial {first_index(table.codes == code)[0]} of covariates holds {as_row(table.levels[code])[j]!r} "
        f"in column {column_name(names, j)}. Give {need}."
    )


def _is_real(value: object) -> bool:
    """Whether this is a number, finite or not."""
    return is_number(value) or isinstance(value, float)


def _width(labels: list[Hashable] | None) -> int:
    """How many coded columns a covariate has: one for each label, or one if it is numeric."""
    if labels is None:
        return 1
    return len(labels)
