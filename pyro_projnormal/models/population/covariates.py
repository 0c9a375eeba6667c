"""What is known of a trial besides its stimulus: how long it lasted, and its covariates."""

import math
from collections.abc import Collection, Hashable
from decimal import Decimal
from numbers import Real
from typing import NamedTuple

import torch
from torch import Tensor

from ...data import Data, Labels, Rows, few, first_index, in_row_order, read_labels, read_numbers


def read_exposure(exposure: Data, rows: Rows | int) -> Tensor | None:
    """A positive duration for each of the ``rows``, and in their order, from so many or from one for all."""
    if exposure is None:
        return None
    count, index = (rows, None) if isinstance(rows, int) else (len(rows.values), rows.index)
    values = read_numbers(in_row_order(exposure, index, "exposure"), "exposure", "trial")[0]
    if values.shape not in ((), (count,), (count, 1)):
        raise ValueError(
            f"exposure has shape {tuple(values.shape)} for {count} trials. Give one duration per trial, or "
            "one for all."
        )
    values = values.flatten().expand(count).clone()
    if (bad := ~((values > 0) & values.isfinite())).any():
        i = first_index(bad)[0]
        raise ValueError(
            f"trial {i} of exposure is {values[i]:.6g}. Give a positive duration, or drop that trial."
        )
    return values


class Covariates(NamedTuple):
    """Covariates as numbers. A numeric column is standardised, and any other gives centred indicators.

    Attributes:
        columns: the names of the user's columns, where they had any.
        levels: the labels of each column, or None for a numeric one.
        centre, scale: of each column of ``values``.
        values: those of the fitted trials.
    """

    columns: list[Hashable] | None
    levels: list[list[Hashable] | None]
    centre: Tensor
    scale: Tensor
    values: Tensor

    @classmethod
    def of(cls, table: Labels, categorical: Collection[int]) -> "Covariates":
        """Code the covariates of a fit. The columns at the ``categorical`` positions hold labels."""
        levels: list[list[Hashable] | None] = []
        for j, column in enumerate(_columns_of(table)):
            distinct, name = list(dict.fromkeys(column)), _name(table.columns, j)
            is_numeric = j not in categorical and all(map(_is_number, distinct))
            if len(distinct) < 2:
                raise ValueError(f"Column {name} of covariates is always {distinct[0]!r}. Drop it.")
            if not is_numeric and len(distinct) > max(len(table.codes) // 2, 2):
                raise ValueError(
                    f"Column {name} of covariates has {len(distinct)} labels in {len(table.codes)} trials, "
                    f"such as {distinct[0]!r}. Convert it to numbers, or drop it."
                )
            levels.append(None if is_numeric else distinct)
        values = _encode(table, table.columns, levels)
        numeric = torch.tensor([labels is None for labels in levels for _ in labels or [0]])
        centre, scale = values.mean(0), values.std(0, correction=0).where(numeric, 1.0)
        return cls(table.columns, levels, centre, scale, (values - centre) / scale)

    @property
    def source(self) -> list[int]:
        """For each column of ``values``, the user's column that it comes from."""
        return [j for j, labels in enumerate(self.levels) for _ in labels or [0]]

    def decoded(self) -> list[tuple]:
        """The covariates of the fitted trials as they were given, with a tuple for each trial."""
        parts = (self.values * self.scale + self.centre).split(
            [len(labels or [0]) for labels in self.levels], 1
        )
        columns = [
            [labels[code] for code in part.argmax(1).tolist()] if labels else part[:, 0].tolist()
            for part, labels in zip(parts, self.levels, strict=True)
        ]
        return list(zip(*columns, strict=True))

    def match(self, covariates: Data, rows: Rows | int) -> Tensor:
        """The covariates of new trials, coded as the fitted ones were."""
        table = read_labels(covariates, rows, "covariates", row="trial", columns=self.columns)
        return (_encode(table, self.columns, self.levels) - self.centre) / self.scale


def categorical_columns(covariates: Data) -> set[int]:
    """The positions of pandas' categorical columns, which hold labels even if those are numbers."""
    dtypes = [covariates.dtype] if hasattr(covariates, "dtype") else getattr(covariates, "dtypes", ())
    return {j for j, dtype in enumerate(dtypes) if str(dtype) == "category"}


def _columns_of(table: Labels) -> list[tuple]:
    """The distinct rows of the table, column by column."""
    rows = [level if isinstance(level, tuple) else (level,) for level in table.levels]
    if len({len(row) for row in rows}) > 1:
        raise ValueError("The rows of covariates differ in length. Give every trial the same columns.")
    return list(zip(*rows, strict=True))


def _encode(table: Labels, names: list[Hashable] | None, levels: list[list[Hashable] | None]) -> Tensor:
    columns, parts = _columns_of(table), []
    if len(columns) != len(levels):
        raise ValueError(
            f"covariates has {len(columns)} columns, but {len(levels)} were fitted. Give the same."
        )
    for j, (column, labels) in enumerate(zip(columns, levels, strict=True)):
        for code, value in enumerate(column):
            if not (value in labels if labels else _is_number(value) and math.isfinite(value)):
                raise ValueError(
                    f"trial {first_index(table.codes == code)[0]} of covariates holds {value!r} in column "
                    f"{_name(names, j)}. Give {f'one of {few(labels)}' if labels else 'a finite number'}."
                )
        coded = [[value == label for label in labels] if labels else [float(value)] for value in column]
        parts.append(torch.tensor(coded, dtype=torch.float64))
    return torch.cat(parts, 1)[table.codes]


def _is_number(value: object) -> bool:
    return isinstance(value, Real | Decimal)


def _name(names: list[Hashable] | None, j: int) -> str:
    return repr(j if names is None else names[j])
