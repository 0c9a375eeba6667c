"""Counts k ~ Multinomial(N, y²), with y = x / ‖x‖ and x ~ N(μ, D + WW'): their probability and moments."""

from .probability import counts_log_prob
from .shares import Shares, share_covariance, share_mean, share_moments

__all__ = ["Shares", "counts_log_prob", "share_covariance", "share_mean", "share_moments"]
