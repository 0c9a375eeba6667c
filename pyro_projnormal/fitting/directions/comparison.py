"""The angle between two groups' directions, and the test that it is 0, whatever their spreads and counts.

In the plane that touches the sphere this is the Behrens-Fisher problem, so on the circle the test is Welch's.
All angles here are in radians.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from .means import Error, MeanDirection

# Hotelling's statistic inverts a covariance. It holds its size once each group has this many degrees of
# freedom for each dimension (Krishnamoorthy and Yu 2004).
_DEGREES_PER_DIMENSION = 4
# Below this ratio of its least eigenvalue to its largest, a covariance is taken as singular.
_SINGULAR = 1e-12


class Comparison(NamedTuple):
    """The angle between two directions, its interval, and the p-value of one common direction."""

    angle: float
    low: float
    high: float
    pvalue: float


class _FTest(NamedTuple):
    """A test in which Σ_j difference_j² / variances_j has an F distribution.

    Attributes:
        direction: the unit vector along the observed difference, in the coordinates of ``variances``.
        variances: the squared semi-axes of the ellipsoid on which the statistic is 1.
        numerator, denominator: the degrees of freedom.
    """

    direction: np.ndarray
    variances: np.ndarray
    numerator: float
    denominator: float


def compare(first: MeanDirection, second: MeanDirection, prob: float) -> Comparison:
    """Compare two independent estimates. The interval reaches 0 just when the p-value is above 1 − prob."""
    other = second.vector
    if first.folds == 2 and first.vector @ other < 0:
        other = -other
    angle = 2 * math.atan2(np.linalg.norm(other - first.vector), np.linalg.norm(other + first.vector))
    heading = _heading(first.vector, other)
    # Parallel transport carries the second error along the great circle, into the plane of the first.
    arrival = math.cos(angle) * heading - math.sin(angle) * first.vector
    factor = second.error.factor
    moved = second.error._replace(factor=factor + np.outer(factor @ arrival, heading - arrival))
    test = _hotelling_test(first.error, moved, heading) or _box_test(first.error, moved)
    standard_error = 1 / math.sqrt(np.square(test.direction) @ (1 / test.variances))

    # The error that has a known distribution is a sine (see ``MeanDirection.angle_of``). If the groups
    # share the angle as their variances do, their sines add up to sin(k angle) / k, to third order.
    share = first.error.variance / (first.error.variance + moved.variance)
    k = first.folds * math.sqrt(share**3 + (1 - share) ** 3)
    distance = math.sin(min(k * angle, math.pi / 2)) / k
    pvalue = float(special.fdtrc(test.numerator, test.denominator, (distance / standard_error) ** 2))
    # A group that may have no direction cannot be shown to have another.
    undefined_pvalue = max(first.undefined_pvalue, second.undefined_pvalue)
    pvalue = max(pvalue, undefined_pvalue)

    reach = standard_error * math.sqrt(special.fdtri(test.numerator, test.denominator, prob))
    if undefined_pvalue > 1 - prob or k * reach >= 1:
        return Comparison(angle, 0.0, first.largest_angle, pvalue)
    semi_axes = np.sqrt(test.variances) / standard_error * math.asin(k * reach) / k
    low = _distance_to_ellipsoid(angle * test.direction, semi_axes)
    high = min(angle + float(semi_axes.max()), first.largest_angle)
    return Comparison(angle, low, high, pvalue)


def _heading(start: np.ndarray, end: np.ndarray) -> np.ndarray:
    """The unit vector at ``start`` along the great circle to ``end``. If all lead there, any is taken."""
    heading = end - (end @ start) * start
    if np.linalg.norm(heading) < 1e-14:
        heading = np.eye(1, len(start), int(abs(start).argmin()))[0]
    heading = heading - (heading @ start) * start
    return heading / np.linalg.norm(heading)


def _hotelling_test(first: Error, second: Error, heading: np.ndarray) -> _FTest | None:
    """Hotelling's T² for unequal covariances, with Krishnamoorthy and Yu's degrees of freedom.

    It sees a small difference across two long clusters. It is None if the rows are too few for it.
    """
    dimensions = first.dimensions
    if min(first.degrees_of_freedom, second.degrees_of_freedom) < _DEGREES_PER_DIMENSION * dimensions:
        return None
    variances, basis = np.linalg.eigh(first.factor.T @ first.factor + second.factor.T @ second.factor)
    # The least eigenvalue is 0, along the direction itself.
    variances = variances[1:]
    basis = basis[:, 1:]
    if variances[0] <= _SINGULAR * variances[-1]:
        return None
    instability = 0.0
    for error in (first, second):
        whitened = error.factor @ basis / np.sqrt(variances)
        part = whitened.T @ whitened
        instability += (np.square(part).sum() + part.trace() ** 2) / error.degrees_of_freedom
    degrees = (dimensions + dimensions**2) / instability
    denominator = degrees - dimensions + 1
    return _FTest(heading @ basis, variances * degrees * dimensions / denominator, dimensions, denominator)


def _box_test(first: Error, second: Error) -> _FTest:
    """The squared difference over the total variance, with Box's degrees of freedom. It inverts nothing."""
    variance = first.variance + second.variance
    trace_of_square = 2 * float(np.square(first.factor @ second.factor.T / variance).sum())
    instability = 0.0
    for error in (first, second):
        dimensions = min(error.effective_dimensions, error.dimensions)
        own_trace_of_square = (error.variance / variance) ** 2 / dimensions
        trace_of_square += own_trace_of_square
        instability += own_trace_of_square / error.degrees_of_freedom
    numerator = min(1 / trace_of_square, first.dimensions)
    return _FTest(np.ones(1), np.array([variance]), numerator, 1 / instability)


def _distance_to_ellipsoid(point: np.ndarray, semi_axes: np.ndarray) -> float:
    """How far a point lies from the solid ellipsoid about 0, by the root of its Lagrange multiplier."""
    if np.square(point / semi_axes).sum() <= 1:
        return 0.0
    squares = np.square(semi_axes)

    def excess(multiplier: float) -> float:
        """How far outside the ellipsoid is the candidate for the nearest point."""
        return np.square(semi_axes * point / (squares + multiplier)).sum() - 1

    multiplier = optimize.brentq(excess, 0, np.linalg.norm(semi_axes * point), xtol=1e-12 * squares.min())
    return float(np.linalg.norm(multiplier * point / (squares + multiplier)))
