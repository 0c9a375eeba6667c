"""How it is fitted: the two losses, their starts, and the descent that they share."""

from . import starts
from .descent import Descent, Loss, Tick, settle
from .initial import admit, read_init
from .likelihood import LikelihoodLoss, Maximiser, mean_log_density
from .matching import MomentLoss, match

__all__ = [
    "Descent",
    "LikelihoodLoss",
    "Loss",
    "Maximiser",
    "MomentLoss",
    "Tick",
    "admit",
    "match",
    "mean_log_density",
    "read_init",
    "settle",
    "starts",
]
