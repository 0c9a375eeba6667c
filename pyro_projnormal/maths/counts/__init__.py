"""The probability of counts whose rates are the normalised squares of a Gaussian, and their moments.

The probability is an integral over the shared noise factors z, and over one more variable t that a Laplace
transform of the denominator brings in. Given both, the neurons are independent. In the order to read them:

    integrand.py     the log of what is integrated, and its derivatives
    totals.py        the weight on t, which is all that differs between multinomial and Poisson counts
    nodes.py         the integrand's peaks, and Gauss-Hermite nodes around them
    quadrature.py    the sum over those nodes, refined until two rules agree
    probability.py   the same as a differentiable function of the user's parameters

``shares.py`` stands apart. It has the exact moments of the rates.
"""

from .probability import Batching, batch_first, counts_log_prob
from .shares import share_covariance, share_mean, share_moments

__all__ = ["Batching", "batch_first", "counts_log_prob", "share_covariance", "share_mean", "share_moments"]
