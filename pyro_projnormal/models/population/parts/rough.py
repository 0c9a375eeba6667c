"""The rough fit behind a start: least squares for the drives, and factor analysis for the noise."""

from collections.abc import Callable

import torch
from torch import Tensor

from ....maths import identity
from ....optimise import minimise, objective_of
from ..laws import at_stimuli
from ..recording import Recording
from .part import Priors, Values

# The steps of EM in the factor analysis. A start needs no more.
_FACTOR_STEPS = 40
# The variance that counting adds to the square root of a Poisson count.
COUNTING_VARIANCE = 0.25


class LeastSquares:
    """Least squares on the conditions or the basis, with contrast entering through its rank.

    Attributes:
        information: for each weight, the sum of squares of its column.
    """

    def __init__(self, recording: Recording) -> None:
        design = recording.trial_design
        self._gram = None
        if recording.spectrum is None:
            self._columns = design.stimulus
            self.information = design.stimulus.bincount().to(recording.responses)
            return
        functions = design.stimulus[:, : 1 + len(recording.spectrum.share)]
        if recording.contrast_axes:
            columns = (functions.unsqueeze(-1) * design.contrast_rank.unsqueeze(-2)).flatten(1)
            self._columns = columns - columns.mean(0)
            # These columns are not orthogonal, and may be collinear.
            self._gram = self._columns.T @ self._columns
            self._gram += (1e-3 * self._gram.diagonal() + 1e-9).diag()
        else:
            self._columns = functions[:, 1:]
        self.information = self._columns.square().sum(0) + 1e-9

    def fit(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The mean of the rows, and the weights that give their departures from it."""
        mean = x.mean(0)
        if self._gram is not None:
            return mean, torch.linalg.solve(self._gram, self._columns.T @ x)
        if self._columns.is_floating_point():
            return mean, self._columns.T @ x / self.information.unsqueeze(-1)
        sums = x.new_zeros(len(self.information), x.shape[1]).index_add_(0, self._columns, x)
        return mean, sums / self.information.unsqueeze(-1) - mean

    def departures(self, weights: Tensor) -> Tensor:
        """Each trial's fitted departure from the mean."""
        return at_stimuli(self._columns, weights)

    def fitted(self, x: Tensor) -> Tensor:
        """Each trial's fitted value."""
        mean, weights = self.fit(x)
        return mean + self.departures(weights)


class RoughFit:
    """Estimates that the parts fill in one after another, in the order of ``Circuit.start``.

    Attributes:
        reference: the rows that the priors take their scales from.
        sites: the starting values found so far.
        x: a rough value of the drive on each trial, as trials x neurons.
        mean, weights, residuals: of the regression of x on the stimuli.
        cov_diag, cov_factor: D and W, from a factor analysis of the residuals.
        variance: of each neuron's residual, counting noise included.
        unit: for a family with a density, the size of the noise that the estimates have been divided by.
        typical_c: for Poisson counts, the constant's mean share of the denominator.
    """

    x: Tensor
    mean: Tensor
    weights: Tensor
    residuals: Tensor
    cov_diag: Tensor
    cov_factor: Tensor
    variance: Tensor
    unit: Tensor
    typical_c: Tensor

    def __init__(self, recording: Recording, reference: Tensor, priors: Priors) -> None:
        self.reference = reference
        self.recording = recording
        self.priors = priors
        self.least_squares = LeastSquares(recording)
        self.sites: Values = {}


def minimum(loss: Callable[[Tensor], Tensor], start: Tensor, tolerance: float) -> Tensor:
    """The point at which a loss is least, by L-BFGS."""
    return minimise(objective_of(loss), start, tolerance=tolerance, max_iterations=200).x.detach()


def centred(values: Tensor) -> Tensor:
    """The values less their mean."""
    return values - values.mean()


def factor_analysis(residuals: Tensor, fallback: Tensor, num_means: int, rank: int) -> tuple[Tensor, Tensor]:
    """D and W by EM, on the residuals from so many means, with one more trial of variance ``fallback``."""
    count, n = residuals.shape
    freedom = max(count - num_means, 0) + 1
    variance = (residuals.square().sum(0) + fallback + 1e-3 * fallback.mean()) / freedom
    covariance = residuals.T @ residuals / freedom
    noise = torch.randn(n, rank, generator=torch.Generator().manual_seed(0), device="cpu")
    factor = 0.3 * variance.sqrt().unsqueeze(-1) * noise.to(variance)
    diag = variance
    if not rank:
        return diag, factor
    for _ in range(_FACTOR_STEPS):
        scaled = factor / diag.unsqueeze(-1)
        posterior_covariance = torch.linalg.inv(identity(rank, diag) + factor.T @ scaled)
        projection = scaled @ posterior_covariance
        cross = covariance @ projection
        factor = torch.linalg.solve(posterior_covariance + projection.T @ cross, cross.T).T
        # A factor that is one neuron's own would take its variance to 0.
        diag = (variance - (factor * cross).sum(-1)).maximum(0.2 * variance)
    scaled = factor / diag.sqrt().unsqueeze(-1)
    return diag, factor @ torch.linalg.eigh(scaled.T @ scaled).eigenvectors.flip(1)
