"""How it is fitted: the two losses, their starts, and the descent that they share."""

from . import starts
from .descent import Loss, SearchEnd, Tick, settle
from .initial import admit, read_init
from .likelihood import LikelihoodLoss, Maximiser, mean_log_density
from .matching import MomentLoss, match

__all__ = [
    "LikelihoodLoss",
    "Loss",
    "Maximiser",
    "MomentLoss",
    "SearchEnd",
    "Tick",
    "admit",
    "match",
    "mean_log_density",
    "read_init",
    "settle",
    "starts",
]
