"""The mean direction or the principal axis of one group of unit vectors, and its sampling error.

The errors are found from the rows by the delta method (Watson 1983), and assume no family of distributions.
All angles here are in radians.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special


@dataclass(frozen=True)
class Weights:
    """The weights of one group's rows.

    Attributes:
        shares: each row's part of the total.
        leverages: the part that one observation has. It is less than the share if a row was seen many times.
    """

    shares: np.ndarray
    leverages: np.ndarray

    @staticmethod
    def of(weights: np.ndarray, are_counts: bool) -> "Weights":
        """From how often each row was seen, or else from the relative weight of its one observation."""
        shares = weights / weights.sum()
        if are_counts:
            return Weights(shares, np.full_like(shares, 1 / weights.sum()))
        return Weights(shares, shares)

    @property
    def count(self) -> float:
        """The number of observations, which for relative weights is Kish's effective number."""
        return 1 / float(self.shares @ self.leverages)


class Error(NamedTuple):
    """The estimated covariance V of an estimate's error, and the distribution of ‖error‖² / tr(V).

    Attributes:
        factor: F in V = F'F. It has no more rows than columns, so no n x n matrix is made for few rows.
        variance: the trace of V.
        degrees_of_freedom: those of V.
        dimensions: the number of dimensions that the error can lie in.
        effective_dimensions: ν, where ‖error‖² / tr(V) is about F with ν and ν ``degrees_of_freedom``.
    """

    factor: np.ndarray
    variance: float
    degrees_of_freedom: float
    dimensions: int
    effective_dimensions: float

    @staticmethod
    def of_mean(residuals: np.ndarray, weights: Weights, dimensions: int, fitted: int = 1) -> "Error":
        """The sandwich estimate for a weighted mean. Each column of residuals cost ``fitted`` parameters."""
        degrees_of_freedom = max(weights.count - fitted, 1.0)
        # A residual is shrunk by its own pull on the mean. This undoes that, as N / (N − 1) does.
        shrinkage = np.maximum(1 - fitted * weights.leverages, weights.leverages)
        scaled = residuals * np.sqrt(weights.shares * weights.leverages / shrinkage)[:, None]
        factor = np.asarray(np.linalg.qr(scaled, mode="r"))
        squares = np.square(scaled).sum(1)
        variance = max(float(squares.sum()), 1e-100)

        # Box and Andersen (1955) choose ν to match the statistic's variance over random signs of the
        # residuals. It is ``dimensions`` for a round Gaussian cluster, and 1 for one along a line.
        all_pairs = np.square(factor @ factor.T / variance).sum()
        own_pairs = np.square(squares / variance) @ (weights.leverages / weights.shares)
        over_signs = max(2 * (all_pairs - own_pairs), 1e-12)
        matched = 2 * (degrees_of_freedom / over_signs - 1) / (degrees_of_freedom + 1)
        return Error(factor, variance, degrees_of_freedom, dimensions, max(matched, 1.0))

    def radius(self, prob: float) -> float:
        """The length that the error stays within."""
        dimensions = self.effective_dimensions
        quantile = special.fdtri(dimensions, dimensions * self.degrees_of_freedom, prob)
        return math.sqrt(self.variance * quantile)

    def margins(self, variances: np.ndarray, prob: float) -> np.ndarray:
        """The half-widths of Student's intervals, for components of the error with these variances."""
        return special.stdtrit(self.degrees_of_freedom, (1 + prob) / 2) * np.sqrt(variances)


def _zero_mean_pvalue(vectors: np.ndarray, weights: Weights) -> float:
    """The p-value of the hypothesis that these vectors have a mean of 0."""
    mean = weights.shares @ vectors
    error = Error.of_mean(vectors - mean, weights, len(mean))
    dimensions = min(error.effective_dimensions, error.dimensions)
    return float(
        special.fdtrc(dimensions, dimensions * error.degrees_of_freedom, mean @ mean / error.variance)
    )


@dataclass(frozen=True)
class MeanDirection:
    """A mean direction or a principal axis.

    Attributes:
        vector: the estimate, as a unit vector.
        error: its error, in the plane that touches the sphere there.
        folds: how many times it repeats in a turn: 1 for a direction, and 2 for an axis.
        undefined_pvalue: the p-value of the hypothesis that the population has no such direction or axis.
        dispersion: the mean of 1 − cos θ about a direction, or of sin² θ about an axis.
        dispersion_degrees_of_freedom: those of the χ² distribution that approximates the dispersion's.
        count: the number of observations.
    """

    vector: np.ndarray
    error: Error
    folds: int
    undefined_pvalue: float
    dispersion: float
    dispersion_degrees_of_freedom: float
    count: float

    @property
    def largest_angle(self) -> float:
        """The furthest that another can lie from it: half a turn for a direction, a quarter for an axis."""
        return math.pi / self.folds

    def angle_of(self, length: float, prob: float) -> float:
        """The angle that an error of this length stands for, which is the largest if any would do.

        The error is sin(angle) for a direction, and sin(2 angle) / 2 for an axis.
        """
        if self.undefined_pvalue > 1 - prob or self.folds * length >= 1:
            return self.largest_angle
        return math.asin(self.folds * length) / self.folds

    def cone(self, prob: float) -> float:
        """The half-angle of the circular confidence cone."""
        return self.angle_of(self.error.radius(prob), prob)

    def margin(self, tangent: np.ndarray, prob: float) -> float:
        """The half-width of the interval for the angle along a unit vector that touches the sphere."""
        variance = np.square(self.error.factor @ tangent).sum()
        return self.angle_of(float(self.error.margins(variance, prob)), prob)

    def dispersion_interval(self, prob: float) -> tuple[float, float]:
        """The χ² interval for the dispersion."""
        if self.count < 2:
            return 0.0, 1.0
        degrees = self.dispersion_degrees_of_freedom
        unbiased = self.dispersion * self.count / (self.count - 1)
        low = unbiased * degrees / special.chdtri(degrees, (1 - prob) / 2)
        high = unbiased * degrees / special.chdtri(degrees, (1 + prob) / 2)
        return min(low, self.dispersion), high


def mean_direction(rows: np.ndarray, weights: Weights) -> MeanDirection:
    """The direction of the mean of unit vectors."""
    n = rows.shape[1]
    mean = weights.shares @ rows
    length = float(np.linalg.norm(mean))
    if (
        length < np.finfo(float).eps
    ):  # The rows cancel exactly. Any vector will do, as its cone is the sphere.
        length = np.finfo(float).eps
        vector = np.eye(1, n)[0]
    else:
        vector = mean / length
    across = rows - np.outer(rows @ vector, vector)
    error = Error.of_mean(across / length, weights, n - 1)
    undefined_pvalue = _zero_mean_pvalue(rows, weights)
    deviations = np.square(rows - vector).sum(1) / 2  # This is 1 − cos θ, with no digits lost.
    return _with_dispersion(vector, error, 1, undefined_pvalue, deviations, weights)


def principal_axis(rows: np.ndarray, weights: Weights, girdle: bool = False) -> MeanDirection:
    """The eigenvector of the largest eigenvalue of the mean of yy', or for a girdle that of the smallest.

    Its error is from the first-order perturbation of an eigenvector (Prentice 1984).
    """
    n = rows.shape[1]
    scaled = rows * np.sqrt(weights.shares)[:, None]
    _, singular_values, basis = np.linalg.svd(scaled, full_matrices=len(rows) < n and girdle)
    eigenvalues = np.zeros(len(basis))
    eigenvalues[: len(singular_values)] = np.square(singular_values)
    fitted = 1
    if girdle:  # The plane is fitted to the rows as a regression on n − 1 coordinates would be.
        eigenvalues = eigenvalues[::-1]
        basis = basis[::-1]
        fitted = n - 1
    vector = upper_end(basis[0])
    along = rows @ vector
    across = rows @ basis[1:].T
    gaps = np.maximum(abs(eigenvalues[0] - eigenvalues[1:]), np.finfo(float).eps)
    error = Error.of_mean(along[:, None] * across / gaps, weights, n - 1, fitted)
    error = error._replace(factor=error.factor @ basis[1:])

    # In the plane of this eigenvector and the next, the doubled angles have a mean of 0 if the two tie.
    doubled = np.stack([along**2 - across[:, 0] ** 2, 2 * along * across[:, 0]], axis=1)
    undefined_pvalue = _zero_mean_pvalue(doubled, weights)
    return _with_dispersion(vector, error, 2, undefined_pvalue, np.square(across).sum(1), weights)


def upper_end(axis: np.ndarray) -> np.ndarray:
    """The end of an axis whose last coordinate is positive, or its last that is more than rounding error."""
    last = np.flatnonzero(abs(axis) > 1e-12)[-1]
    return axis * np.sign(axis[last])


def _with_dispersion(
    vector: np.ndarray,
    error: Error,
    folds: int,
    undefined_pvalue: float,
    deviations: np.ndarray,
    weights: Weights,
) -> MeanDirection:
    """Complete an estimate by the mean of the rows' deviations from it.

    For a round, Gaussian cluster that mean has (n − 1)(N − 1) degrees of freedom (Fisher 1953). Where the
    deviations vary more than that allows, Satterthwaite's smaller number is taken.
    """
    dispersion = float(weights.shares @ deviations)
    variance = Error.of_mean(deviations[:, None] - dispersion, weights, 1).variance
    degrees = min(error.dimensions * error.degrees_of_freedom, max(2 * dispersion**2 / variance, 1.0))
    if weights.count < 2:  # One observation shows no spread, and so bounds no error.
        undefined_pvalue = 1.0
    return MeanDirection(vector, error, folds, undefined_pvalue, dispersion, degrees, weights.count)


def opposite_mode_pvalue(rows: np.ndarray, weights: Weights, vector: np.ndarray) -> float:
    """A sign test that the density does not rise again opposite the mean direction.

    The far hemisphere is cut into a cap and a belt of equal area. With one mode, the cap holds no more rows.
    """
    cosines = rows @ vector
    half = (rows.shape[1] - 1) / 2
    boundary = 2 * special.betaincinv(half, half, 0.25) - 1
    in_cap = weights.count * weights.shares[cosines < boundary].sum()
    in_belt = weights.count * weights.shares[(cosines >= boundary) & (cosines < 0)].sum()
    if not in_cap:
        return 1.0
    return float(special.betainc(in_cap, in_belt + 1, 0.5))
