"""The pilot fit that comes before ``pn.posterior``.

The pilot is a rough search for the posterior mode. It sets the scale of the default priors, and the
coordinates in which group effects are sampled. Its mode goes to ``pn.posterior`` as ``init``.

The pilot calls L-BFGS directly. ``pn.posterior(method="map")`` would do, but it searches to full precision
and lets a group's deviation reach 0, which is a poor start. ``benchmarks/regression.py`` compares the two.
"""

from collections.abc import Mapping

import torch
from torch import Tensor

from ...infer import FlatLoss, Program, isolated
from ...optimise import minimise
from .model import RegressionModel, RegressionParameters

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
# In nats. The likelihood levels off on the way to a singular covariance, and a looser search stops short.
_MLE_TOLERANCE = 1e-9
# The most steps of L-BFGS in one round. ``pn.posterior`` goes on from wherever the last round ends.
_STEPS = 300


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
            point = model.from_sites(_find_mode(model, model.to_sites(point), _PILOT_TOLERANCE))
        return model.to_sites(point), converged


def drop_priors(model: RegressionModel, values: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """Make the model's priors flat, and go on from the pilot's mode to the maximum of the likelihood."""
    model.flat = True
    with isolated(), torch.no_grad():
        return _find_mode(model, values, _MLE_TOLERANCE)


def _prior_scale(loc: Tensor, weights: Tensor) -> float:
    """The default priors' scale, from the lesser of ‖loc‖'s root mean square and its 95th percentile."""
    lengths, order = loc.norm(dim=-1).sort()
    shares = weights[order] / weights.sum()
    size = min((shares @ lengths.square()).sqrt(), lengths[(shares.cumsum(0) < 0.95).sum()])
    return max(_LEAST_SCALE, _PRIOR_RATIO * float(size) / loc.shape[1] ** 0.5)


def _least_squares(model: RegressionModel) -> RegressionParameters:
    """Regress y on the columns, then each group term on what is left, and scale the noise to 1."""
    n = model.y.shape[1]
    shares = model.weights / model.weights.sum()
    root_shares = shares.sqrt()[:, None]
    fixed = torch.linalg.pinv(root_shares * model.columns) @ (root_shares * model.y)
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
    return RegressionParameters(gain * fixed, model.noise.start(), factors, [gain * part for part in effects])


def potential_at(model: RegressionModel, values: Mapping[str, Tensor]) -> FlatLoss:
    """The negative log density over one unconstrained vector, whose ``flatten()`` is at these values."""
    program = Program(model, (), {}, values=values)
    if model.flat:
        loss = program.negative_log_joint
    else:
        loss = program.potential
    return FlatLoss(program, dict(program.coordinates), list(program.coordinates), loss)


def _find_mode(model: RegressionModel, values: Mapping[str, Tensor], tolerance: float) -> dict[str, Tensor]:
    """The sites' values at the mode, by L-BFGS. Each is scaled by a guess at its posterior deviation."""
    potential = potential_at(model, values)
    # How many observations inform each site. Its deviation is about one over the root of that.
    counts = dict.fromkeys(potential.names, float(model.weights.sum()))
    for group in model.groups:
        levels, n, _ = group.shape
        sd, correlation, whitened = group.sites
        counts |= {sd: levels * n, correlation: levels * n, whitened: 1}
    start = potential.flatten()
    widths = start.new_tensor([counts[name] ** -0.5 for name in potential.names])
    widths = widths.repeat_interleave(torch.tensor(potential.sizes))
    mode = minimise(potential, start, tolerance=tolerance, max_iterations=_STEPS, preconditioner=widths).x
    latents = potential.program.first.latents
    return {name: latents[name].transform(x) for name, x in potential.unflatten(mode).items()}
