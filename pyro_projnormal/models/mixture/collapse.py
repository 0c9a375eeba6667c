"""Telling a component that describes rows from one that has closed in on a few.

The likelihood of a mixture has no upper bound: a component can shrink onto tied rows. It also has spurious
maxima, where one sits on a few rows that happen to lie close together.
"""

from torch import Tensor

from .isotropic import LONGEST

# A small component is spurious if it is also this many times narrower than that of the median row.
_NARROWER = 10.0


def fewest_rows(covariance: str | int, n: int) -> int:
    """At least five, and three more than a component of this structure can fit exactly."""
    if isinstance(covariance, str):
        return 5 if covariance in ("isotropic", "diagonal") else n + 3
    return int(covariance) + 5


def collapsed(counts: Tensor, sharpness: Tensor, fewest: int) -> Tensor:
    """Which components have collapsed, from their rows and the inverse of their narrowest angular spread."""
    sharpness = sharpness.nan_to_num(LONGEST)
    ordered, order = sharpness.sort(-1)
    below = counts.gather(-1, order).cumsum(-1) < counts.sum(-1, keepdim=True) / 2
    typical = ordered.gather(-1, below.sum(-1, keepdim=True)).clamp(min=1)
    spurious = (counts < 2 * fewest) & (sharpness > _NARROWER * typical)
    few = ~(counts > fewest - 0.1) & (counts.shape[-1] > 1)
    return few | spurious | (sharpness > LONGEST / 10)
