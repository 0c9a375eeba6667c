"""What a regression does around ``pn.posterior``: a pilot fit before it, and the draws after it.

The pilot is a rough search for the posterior mode. It sets the scale of the default priors, and the
coordinates in which group effects are sampled. Its mode goes to ``pn.posterior`` as ``init``.

The pilot calls L-BFGS directly. ``pn.posterior(method="map")`` would do, but it searches to full precision
and lets a group's deviation reach 0, which is a poor start. ``benchmarks/regression.py`` compares the two.
"""

from collections.abc import Mapping
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ...infer import FlatLoss, Posterior, Program, isolated
from ...optimise import jacobian, minimise
from .model import Parameters, RegressionModel

# The prior's scale is this many times the size of a coordinate of loc. Its pull on the length of loc is then
# worth less than a quarter of a row.
_PRIOR_RATIO = 3.0
# For nearly uniform rows it is this, at which one term alone can narrow a circle's spread to 15°.
_LEAST_SCALE = 3.0
# A scale that is too small grows threefold or more each round, so these span any real concentration.
_ROUNDS = 6
# So one that grows by less than this factor was large enough already.
_SETTLED = 1.5
# In nats. The pilot need only come within the posterior's own width.
_PILOT_TOLERANCE = 1e-3
# The most steps of L-BFGS in one round. ``pn.posterior`` goes on from wherever the last round ends.
_STEPS = 300
# A Hessian costs two passes over the rows for each parameter, and its square in memory.
_LARGEST_HESSIAN = 3000
# One Hessian resolves curvatures down to this part of its largest. What three cannot resolve is flat.
_RESOLVED = 1e-5
_HESSIAN_ROUNDS = 3
# How many gradients are taken at once.
_HESSIAN_BATCH = 32
# In nats. A density with no maximum leaves a Newton step half a nat or more to gain, wherever one stops.
_SHORTFALL = 0.01


def run_pilot(
    model: RegressionModel, informative: Tensor, *, tune_scale: bool
) -> tuple[dict[str, Tensor], bool]:
    """Tune ``model`` to its data. Return its sites' values at the mode, and whether the scale converged.

    Args:
        informative: the rows that set the scale. The others have no best concentration.
        tune_scale: whether the scale of the priors is to be found, or was given.
    """
    # Group effects need a second search, in the coordinates that the first one gave them.
    least_rounds = 1
    if model.groups:
        least_rounds = 2
    with isolated(), torch.no_grad():
        point = _least_squares(model)
        converged = False
        for number in range(_ROUNDS):
            loc = model.loc(point)
            if tune_scale:
                scale = _prior_scale(loc[informative], model.weights[informative])
            else:
                scale = model.scale
            converged = number >= least_rounds and scale < _SETTLED * model.scale
            model.scale = scale
            for group in model.groups:
                group.align(loc)
            if converged:
                break
            point = model.from_sites(_find_mode(model, model.to_sites(point)))
        return model.to_sites(point), converged


def _prior_scale(loc: Tensor, weights: Tensor) -> float:
    """The default priors' scale, from the lesser of ‖loc‖'s root mean square and its 95th percentile."""
    lengths, order = loc.norm(dim=-1).sort()
    shares = weights[order] / weights.sum()
    size = min((shares @ lengths.square()).sqrt(), lengths[(shares.cumsum(0) < 0.95).sum()])
    return max(_LEAST_SCALE, _PRIOR_RATIO * float(size) / loc.shape[1] ** 0.5)


def _least_squares(model: RegressionModel) -> Parameters:
    """Regress y on the columns, then each group term on what is left, and scale the noise to 1."""
    n = model.y.shape[1]
    shares = model.weights / model.weights.sum()
    root_shares = shares.sqrt()[:, None]
    fixed = torch.linalg.lstsq(root_shares * model.columns, root_shares * model.y).solution
    residuals = model.y - model.columns @ fixed
    effects = []
    for group in model.groups:
        ridge = group.gram + torch.eye(group.shape[2], dtype=residuals.dtype)
        products = group.total(group.columns[..., None] * residuals[:, None])
        effects.append(torch.linalg.solve(ridge, products).mT)
        residuals = residuals - group.at_rows(effects[-1])
    # The residuals of unit vectors lie in the n − 1 directions across the mean.
    gain = ((n - 1) / (shares @ residuals.square().sum(-1)).clamp(min=1e-16)).sqrt()
    factors = []
    for part in effects:
        deviations = gain * part.square().mean((0, 1)).sqrt()
        factors.append(deviations.clamp(min=0.1).diag())  # A start at 0 has no logarithm.
    return Parameters(gain * fixed, model.noise.start(), factors, [gain * part for part in effects])


def _potential(model: RegressionModel, values: Mapping[str, Tensor]) -> FlatLoss:
    """The negative log density over one unconstrained vector, whose ``flatten()`` is at these values."""
    program = Program(model, (), {}, values=values)
    if model.flat:
        loss = program.negative_log_joint
    else:
        loss = program.potential
    return FlatLoss(program, dict(program.coordinates), list(program.coordinates), loss)


def _find_mode(model: RegressionModel, values: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """The sites' values at the mode, by L-BFGS. Each is scaled by a guess at its posterior deviation."""
    potential = _potential(model, values)
    counts = dict.fromkeys(potential.names, float(model.weights.sum()))
    for group in model.groups:
        counts |= dict(zip(group.sites, [group.shape[0] * group.shape[1]] * 2 + [1], strict=True))
    start = potential.flatten()
    widths = start.new_tensor([counts[name] ** -0.5 for name in potential.names])
    widths = widths.repeat_interleave(torch.tensor(potential.sizes))
    mode = minimise(
        potential, start, tolerance=_PILOT_TOLERANCE, max_iterations=_STEPS, preconditioner=widths
    ).x
    latents = potential.program.first.latents
    return {name: latents[name].transform(x) for name, x in potential.unflatten(mode).items()}


class PointAndDraws(NamedTuple):
    """The point estimate and any draws, on the columns of the formula.

    A mode has no draws if the density has no maximum (not ``bounded``), or if Σ is ``singular`` there.
    """

    point: Parameters
    draws: Parameters | None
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
        about = _normal_approximation(_potential(model, mode), float(model.weights.sum()), count, generator)
    if about is None or (model.flat and model.sector and _is_separated(model, draws.take(0))):
        return PointAndDraws(point, None, bounded=False)
    return PointAndDraws(point, model.in_user_columns(model.from_sites(about)))


def _is_separated(model: RegressionModel, point: Parameters) -> bool:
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


def _redraw_shared(model: RegressionModel, draws: Parameters, generator: torch.Generator) -> Parameters:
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
        precision = torch.cholesky_inverse(draws.factors[j])
        weighted = gained / model.deviations.square()
        products = torch.einsum("gak,gbl->abkl", lost, lost)
        lower = torch.linalg.cholesky(
            weighted.T @ gained + torch.einsum("sab,abkl->skl", precision, products)
        )
        sums = torch.einsum("gak,sgnb->sabkn", lost, effects[j])
        pull = torch.einsum("sab,sabkn->skn", precision, sums) - weighted.T @ fixed[:, :count]
        noise = torch.randn(pull.shape, dtype=pull.dtype, generator=generator)
        shift = torch.cholesky_solve(pull + lower @ noise, lower)
        fixed[:, :count] += gained @ shift
        effects[j] = effects[j] - torch.einsum("gak,skn->sgna", lost, shift)
    return draws._replace(coefficients=fixed, effects=effects)


def _posterior_mean(draws: Parameters) -> Parameters:
    """The mean of the draws, shaped as one draw. A group's factor is that of its mean covariance."""
    mean = draws.map(lambda values: values.mean(0, keepdim=True))
    return mean._replace(factors=[_cholesky((f @ f.mT).mean(0, keepdim=True)) for f in draws.factors])


def _cholesky(covariance: Tensor) -> Tensor:
    """The Cholesky factor, by way of the correlations, since the columns may be in any units."""
    scales = covariance.diagonal(dim1=-2, dim2=-1).sqrt()[..., None]
    return scales * torch.linalg.cholesky(covariance / scales / scales.mT)
