"""The probability and moments of counts with rates x² / (b‖x‖² + c), for x ~ N(μ, D + WW')."""

from .probability import Batching, batch_first, counts_log_prob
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
