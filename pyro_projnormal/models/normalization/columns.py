"""What each column of a table of trials holds, and reading the stimuli from one."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ...data import Data, Labels, few, merge_levels, plain_label, read_labels, read_numbers

if TYPE_CHECKING:
    from pandas import DataFrame

# The component of a contrast column that is 0, whose feature is then a placeholder.
NOT_SHOWN = -1
# The tables give these names to levels of their own indices.
_RESERVED = ("recording", "neuron", "less")


@dataclass(frozen=True)
class Columns:
    """The names of the columns, by what they hold. See ``Normalization``."""

    contrast: tuple[Hashable, ...]
    feature: tuple[Hashable, ...]
    size: Hashable
    by: Hashable
    subject: Hashable

    @property
    def is_size(self) -> bool:
        """Whether the stimulus varies in size, and not in contrast."""
        return self.size is not None

    @property
    def intensity(self) -> tuple[Hashable, ...]:
        """The columns that hold numbers: the contrasts, or the size."""
        if self.is_size:
            return (self.size,)
        return self.contrast

    @property
    def stimulus(self) -> tuple[Hashable, ...]:
        """The columns that describe a stimulus."""
        return (*self.intensity, *self.feature)

    @property
    def all(self) -> list[Hashable]:
        """Every column that is used."""
        return [name for name in (*self.stimulus, self.by, self.subject) if name is not None]


class Stimuli(NamedTuple):
    """Stimuli, one to a row, with an entry for each contrast column or for the size.

    Attributes:
        intensity: the contrasts or the size, in the user's unit.
        component: which of a recording's components has that intensity. Without features, each column is one.
    """

    intensity: np.ndarray
    component: np.ndarray

    def take(self, rows: np.ndarray) -> "Stimuli":
        """Some of the stimuli."""
        return Stimuli(self.intensity[rows], self.component[rows])

    def by_component(self, num_components: int, highest: float) -> np.ndarray:
        """The intensity of each component, as a fraction of ``highest``: stimuli x components.

        Two columns with one feature add up. The result is rounded to float32's precision, so that it depends
        neither on the user's unit nor on the dtype that the column was stored in.
        """
        total = np.zeros((len(self.intensity), num_components))
        rows, columns = np.nonzero(self.component != NOT_SHOWN)
        np.add.at(total, (rows, self.component[rows, columns]), self.intensity[rows, columns] / highest)
        return total.astype(np.float32).astype(float)


def read_columns(contrast: Data, feature: Data, size: Hashable, by: Hashable, subject: Hashable) -> Columns:
    """The checked arguments of ``Normalization``."""
    for argument, name in {"size": size, "by": by, "subject": subject}.items():
        if not isinstance(name, str | int | None):
            raise ValueError(
                f"{argument} must be the name of one column, not a {type(name).__name__}. "
                "To use several, join them in a new column."
            )
    columns = Columns(_names(contrast, "contrast"), _names(feature, "feature"), size, by, subject)
    if columns.is_size and (columns.contrast or columns.feature):
        raise ValueError(
            "Give contrast or size, not both. For size tuning at several contrasts, pass that column as by."
        )
    if not columns.intensity:
        raise ValueError("Name the stimulus's columns, as in contrast=['test', 'mask'] or size='diameter'.")
    if columns.feature and len(columns.feature) != len(columns.contrast):
        raise ValueError(
            f"feature names {len(columns.feature)} columns and contrast {len(columns.contrast)}. Give each "
            "contrast column a feature column, even if that holds one label throughout."
        )
    if by is not None and by == subject:
        raise ValueError(
            f"by and subject are both {by!r}. For a row for each subject, leave by out, and call "
            "suppression(per='subject')."
        )
    for name in columns.all:
        if name in _RESERVED:
            raise ValueError(
                f"The tables of a fit use the name {name!r}, so rename that column. For recordings with "
                "different neurons, pass fit a dict of tables."
            )
        if columns.all.count(name) > 1:
            raise ValueError(f"The column {name!r} is named twice. Give each column one part.")
    return columns


def _names(names: Data, argument: str) -> tuple[Hashable, ...]:
    """One name or several, as a tuple."""
    if names is None:
        return ()
    if isinstance(names, str | int):
        return (names,)
    found = tuple(plain_label(name) for name in names)
    if not all(isinstance(name, str | int) for name in found):
        raise ValueError(f"{argument} must hold the names of columns, not their values. fit takes the table.")
    return found


def require_columns(table: "DataFrame", names: Sequence[Hashable], where: str) -> None:
    """Refuse a table that lacks one of these columns."""
    for name in names:
        if name not in table.columns:
            raise ValueError(
                f"{where} has no column {name!r}. Add it, or name one of {few(table.columns.tolist())}."
            )


def read_stimuli(
    table: "DataFrame", columns: Columns, where: str, components: Sequence[Hashable] | None = None
) -> tuple[Stimuli, list[Hashable]]:
    """The stimulus on each row of a table, and the labels of the components.

    Args:
        where: what messages call the table.
        components: those of a recording that was fitted. Any other feature is then refused.
    """
    require_columns(table, columns.stimulus, where)
    intensity = np.stack([_read_intensity(table, name, where) for name in columns.intensity], 1)
    if not columns.feature:
        component = np.tile(np.arange(intensity.shape[1]), (len(table), 1))
        return Stimuli(intensity, component), list(columns.intensity)

    is_shown = intensity > 0
    features = {}
    for j, name in enumerate(columns.feature):
        if is_shown[:, j].any():
            features[j] = _read_feature(table, name, is_shown[:, j], where)
    if components is None:
        components = merge_levels(list(features.values()), f"the features of {where}")
    component = np.full(intensity.shape, NOT_SHOWN)
    for j, labels in features.items():
        codes = labels.among(components, label=f"{columns.feature[j]!r} (in {where})")
        component[:, j] = np.where(is_shown[:, j], codes.cpu().numpy(), NOT_SHOWN)
    return Stimuli(intensity, component), list(components)


def _read_intensity(table: "DataFrame", name: Hashable, where: str) -> np.ndarray:
    """A column of contrasts or sizes, which must be finite and at least 0."""
    values = read_numbers(table[name], f"column {name!r} of {where}")[0].numpy()
    invalid = np.flatnonzero(~np.isfinite(values) | (values < 0))
    if len(invalid):
        raise ValueError(
            f"Row {invalid[0]} of column {name!r} of {where} is {values[invalid[0]]:g}. A contrast or a "
            "size must not be negative or missing, and is 0 for a blank. Correct it, or drop the row."
        )
    return values


def _read_feature(table: "DataFrame", name: Hashable, is_shown: np.ndarray, where: str) -> Labels:
    """A column of features. Where its contrast is 0 it holds a placeholder, and another row stands in."""
    rows = np.where(is_shown, np.arange(len(table)), is_shown.argmax())
    return read_labels(table[name].iloc[rows], name=f"column {name!r} of {where}")
