"""The kinds of stimulus that tuning can be smooth over."""

import math
from dataclasses import dataclass
from numbers import Real
from typing import TypeAlias

from ...data import require_count


@dataclass(frozen=True)
class Circular:
    """A stimulus that repeats, such as an orientation or a heading. Its tuning is a Fourier series.

    Args:
        period: a full turn in the stimulus's own unit: 180 for an orientation in degrees, 2π for radians.
        harmonics: how many there are. The default resolves a peak about a twentieth of the period wide.

    Example:
        >>> model = pn.PopulationModel(pn.ProjectedNormalMultinomial, tuning=pn.Circular(360))
    """

    period: float
    harmonics: int = 16

    def __post_init__(self) -> None:
        if not (isinstance(self.period, Real) and 0 < float(self.period) < math.inf):
            raise ValueError(f"period must be a positive number, such as 360, not {self.period!r}.")
        # As plain numbers, which can be saved.
        object.__setattr__(self, "period", self.period if type(self.period) is int else float(self.period))
        object.__setattr__(self, "harmonics", require_count("harmonics", self.harmonics))


@dataclass(frozen=True)
class Continuous:
    """A stimulus on a line, such as a contrast or a position. Its tuning is a cosine series.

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


Tuning: TypeAlias = tuple[Circular | Continuous | None, ...]


def read_tuning(tuning: object) -> Tuning | None:
    """One entry per stimulus column, or None where conditions are unrelated labels."""
    if tuning is None:
        return None
    entries = tuple(tuning) if isinstance(tuning, tuple | list) else (tuning,)
    if not entries or not all(entry is None or isinstance(entry, Circular | Continuous) for entry in entries):
        raise ValueError(
            "tuning must have an entry for each stimulus column, each pn.Circular(period), pn.Continuous() "
            f"or None for a plain label, not {tuning!r}."
        )
    return entries
