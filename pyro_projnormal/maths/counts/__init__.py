"""Counts k ~ Multinomial(N, y²), with y = x / ‖x‖ and x ~ N(μ, D + WW'): their probability and moments."""

from .batching import Batching, batch_first
from .probability import counts_log_prob
from .shares import Shares, share_covariance, share_mean, share_moments

__all__ = [
    "Batching",
    "Shares",
    "batch_first",
    "counts_log_prob",
    "share_covariance",
    "share_mean",
    "share_moments",
]
