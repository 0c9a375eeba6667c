"""From ``pn.posterior`` to a fit's draws: by the curvature at a mode, or with an exact step after SVI."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...infer import Posterior, isolated
from .estimate import posterior_mean
from .groups import GroupEffects
from .model import Parameters, RegressionModel
from .start import Landscape

# A Hessian costs a pass over the rows for each parameter, and its square in memory.
_LARGEST_HESSIAN = 3000
# A direction with less than this part of the largest curvature is flat to rounding error.
_FLAT = 1e-13
# In nats. A likelihood with no maximum leaves a Newton step half a nat or more to gain, wherever one stops.
_SHORTFALL = 0.01


class Gathered(NamedTuple):
    """The estimate and the draws about it, on the columns of the formula; and what is wrong with a mode."""

    point: Parameters
    draws: Parameters | None
    bounded: bool = True
    singular: bool = False


def gather_draws(model: RegressionModel, found: Posterior, count: int, seed: int) -> Gathered:
    generator, draws = torch.Generator().manual_seed(seed), model.read(found.samples)
    if found.method != "map":
        draws = model.for_user(redraw_shared(model, draws, generator) if found.method == "svi" else draws)
        return Gathered(posterior_mean(draws), draws)
    point, mode = model.for_user(draws), {name: value[0] for name, value in found.samples.items()}
    if model.noise.size and model.noise.is_singular(model.y[0], point.free[0]):
        return Gathered(point, None, singular=True)
    if model.groups or sum(value.numel() for value in mode.values()) > _LARGEST_HESSIAN:
        return Gathered(point, None)
    with isolated():
        about = _normal_approximation(Landscape(model, mode), count, generator)
    return (
        Gathered(point, None, False) if about is None else Gathered(point, model.for_user(model.read(about)))
    )


def _normal_approximation(
    landscape: Landscape, count: int, generator: torch.Generator
) -> dict[str, Tensor] | None:
    """Draws from the Gaussian with the curvature at the start; None if that is not a mode."""
    x = landscape.start
    values, basis = torch.linalg.eigh(torch.autograd.functional.hessian(landscape.energy, x).nan_to_num())
    root = basis * values.rsqrt()
    if not (
        values[0] > _FLAT * values[-1] and (landscape.objective(x)[1] @ root).square().sum() < 2 * _SHORTFALL
    ):
        return None
    noise = torch.randn((count + 1) // 2, len(x), dtype=x.dtype, generator=generator)
    return landscape.values(x + torch.cat([noise, -noise])[:count] @ root.T)


def redraw_shared(model: RegressionModel, draws: Parameters, generator: torch.Generator) -> Parameters:
    """A Gibbs step along the directions in which fixed and group effects trade off exactly.

    Adding to the intercept what is taken from every level changes no loc, and the same holds for a covariate
    of the levels, or one with a random slope. Only the priors hold those directions, so given the rest they
    are Gaussian. Drawing them from that law leaves the posterior as it is, and mends what a Gaussian guide
    gets most wrong: the width of the fixed effects, and their heavy tails when there are few levels.
    """
    fixed, effects, count = draws.coefficients.clone(), list(draws.effects), len(model.deviations)
    for j, group in enumerate(model.groups if count else []):
        gained, lost = _trades(model.columns[:, :count], group, generator)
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


def _trades(columns: Tensor, group: GroupEffects, generator: torch.Generator) -> tuple[Tensor, Tensor]:
    """Matrices A and V, with a column for each way to make the same vector as XA and as ZV."""
    root = torch.linalg.inv(torch.linalg.cholesky(columns.T @ columns)).T
    cross = torch.stack([group.total(z[:, None] * columns) for z in group.columns.T], 1) @ root
    fitted = torch.linalg.pinv(group.gram, rtol=1e-10, hermitian=True) @ cross
    explained, basis = torch.linalg.eigh(torch.einsum("gak,gal->kl", cross, fitted))
    basis = basis[:, explained > 1 - 1e-10]
    # Rounding picks the eigenvectors within their span. A basis that the seed picks gives repeatable draws.
    basis = basis @ (basis.T @ torch.randn(basis.shape, dtype=basis.dtype, generator=generator))
    return root @ basis, fitted @ basis
