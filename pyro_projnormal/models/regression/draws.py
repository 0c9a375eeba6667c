"""From what ``pn.posterior`` returned to a point estimate and draws, on the columns of the formula.

At a mode, the draws come from the normal approximation there (Laplace's method).
"""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ...infer import FlatLoss, Posterior, isolated
from ...optimise import jacobian
from .model import RegressionModel, RegressionParameters
from .pilot import potential_at

# A Hessian costs two passes over the rows for each parameter, and its square in memory.
_LARGEST_HESSIAN = 3000
# One Hessian resolves curvatures down to this part of its largest. What three cannot resolve is flat.
_RESOLVED = 1e-5
_HESSIAN_ROUNDS = 3
# How many gradients are taken at once.
_HESSIAN_BATCH = 32
# In nats. A density with no maximum leaves a Newton step half a nat or more to gain, wherever one stops.
_SHORTFALL = 0.01


class PointAndDraws(NamedTuple):
    """The point estimate and any draws, on the columns of the formula.

    A mode has no draws if the density has no maximum (not ``bounded``), or if Σ is ``singular`` there.
    """

    point: RegressionParameters
    draws: RegressionParameters | None
    bounded: bool = True
    singular: bool = False


def collect_draws(model: RegressionModel, found: Posterior, count: int, seed: int) -> PointAndDraws:
    """The posterior's own draws, or those of the normal approximation at a mode."""
    generator = torch.Generator().manual_seed(seed)
    draws = model.from_sites(found.samples)
    if found.method != "map":
        if found.ran == "svi":
            draws = _redraw_shared(model, draws, generator)
        draws = model.in_user_columns(draws)
        return PointAndDraws(_posterior_mean(draws), draws)
    point = model.in_user_columns(draws)
    mode = {name: value[0] for name, value in found.samples.items()}
    if model.noise.size and model.noise.is_singular(model.y[0], point.free[0]):
        return PointAndDraws(point, None, singular=True)
    if model.groups or sum(value.numel() for value in mode.values()) > _LARGEST_HESSIAN:
        return PointAndDraws(point, None)
    with isolated():
        sites = _normal_approximation(potential_at(model, mode), float(model.weights.sum()), count, generator)
    if sites is None or (model.flat and model.sector and _is_separated(model, draws.take(0))):
        return PointAndDraws(point, None, bounded=False)
    return PointAndDraws(point, model.in_user_columns(model.from_sites(sites)))


def _is_separated(model: RegressionModel, point: RegressionParameters) -> bool:
    """Whether doubling loc loses no likelihood, as when the terms put every row inside its own sector."""
    doubled = point._replace(coefficients=2 * point.coefficients)
    here = model.weights @ model.likelihood(point).log_prob(model.y)
    there = model.weights @ model.likelihood(doubled).log_prob(model.y)
    return bool(there > here - _SHORTFALL and model.loc(point).norm(dim=-1).max() > 1)


def _normal_approximation(
    potential: FlatLoss, rows: float, count: int, generator: torch.Generator
) -> dict[str, Tensor] | None:
    """Antithetic draws from the Gaussian with the curvature at the start; None if that is not a mode.

    Concentrated rows curve the density ‖loc‖² times less along loc than across it, which differences of one
    size cannot resolve. So the Hessian is measured again, in the coordinates that the last one whitens.
    """
    x = potential.flatten()
    root = torch.eye(len(x), dtype=x.dtype) / rows**0.5
    for _ in range(_HESSIAN_ROUNDS):
        gradients = partial(_whitened_gradients, potential, x, root)
        matrix = jacobian(gradients, torch.zeros_like(x), _HESSIAN_BATCH, step=0.01, central=True)
        values, basis = torch.linalg.eigh((matrix + matrix.T).nan_to_num() / 2)
        root = root @ basis * values.clamp(min=_RESOLVED * values[-1]).rsqrt()
        if values[0] > _RESOLVED * values[-1] or not root.isfinite().all():
            break
    shortfall = (potential(x)[1] @ root).square().sum() / 2
    if not (values[0] > _RESOLVED * values[-1] and shortfall < _SHORTFALL):
        return None
    noise = torch.randn((count + 1) // 2, len(x), dtype=x.dtype, generator=generator)
    return potential.unflatten(x + torch.cat([noise, -noise])[:count] @ root.T)


def _whitened_gradients(potential: FlatLoss, x: Tensor, root: Tensor, z: Tensor) -> Tensor:
    """The gradients in z of the potential at x + root z, for each row of z."""
    return potential.around(x, z @ root.T)[1] @ root


def _redraw_shared(
    model: RegressionModel, draws: RegressionParameters, generator: torch.Generator
) -> RegressionParameters:
    """A Gibbs step along the directions in which fixed and group effects trade off exactly.

    Adding to the intercept what is taken from every level changes no loc, and the same holds for a covariate
    of the levels, or one with a random slope. Only the priors hold those directions, so given the rest they
    are Gaussian. Drawing them from that law leaves the posterior as it is, and mends what a Gaussian guide
    gets most wrong: the width of the fixed effects, and their heavy tails when there are few levels.
    """
    fixed = draws.coefficients.clone()
    effects = list(draws.effects)
    count = len(model.deviations)
    if not count:
        return draws
    for j, group in enumerate(model.groups):
        # A shift adds ``gained`` @ shift to the fixed effects, and takes ``lost`` @ shift from the levels'.
        gained, lost = group.shared_directions(model.columns[:, :count], generator)
        # In the subscripts, s is a draw, g a level, a and b its columns, k and l directions, and n an axis.
        precision = torch.cholesky_inverse(draws.factors[j])
        weighted = gained / model.deviations.square()
        products = torch.einsum("gak,gbl->abkl", lost, lost)
        lower = torch.linalg.cholesky(
            weighted.T @ gained + torch.einsum("sab,abkl->skl", precision, products)
        )
        # The shift has the precision ``lower @ lower.mT``, and ``pull`` is that times its mean.
        sums = torch.einsum("gak,sgnb->sabkn", lost, effects[j])
        pull = torch.einsum("sab,sabkn->skn", precision, sums) - weighted.T @ fixed[:, :count]
        noise = torch.randn(pull.shape, dtype=pull.dtype, generator=generator)
        shift = torch.cholesky_solve(pull + lower @ noise, lower)
        fixed[:, :count] += gained @ shift
        effects[j] = effects[j] - torch.einsum("gak,skn->sgna", lost, shift)
    return draws._replace(coefficients=fixed, effects=effects)


def _posterior_mean(draws: RegressionParameters) -> RegressionParameters:
    """The mean of the draws, shaped as one draw. A group's factor is that of its mean covariance."""
    mean = draws.map(lambda values: values.mean(0, keepdim=True))
    return mean._replace(factors=[_cholesky((f @ f.mT).mean(0, keepdim=True)) for f in draws.factors])


def _cholesky(covariance: Tensor) -> Tensor:
    """The Cholesky factor, by way of the correlations, since the columns may be in any units."""
    scales = covariance.diagonal(dim1=-2, dim2=-1).sqrt()[..., None]
    return scales * torch.linalg.cholesky(covariance / scales / scales.mT)
