"""Checking that the observed values can be scored, since the search runs with validation off."""

import torch
from torch import Tensor

from ...data import refuse_rows
from ...distributions import ProjectedNormalBase, constraints
from ..model import Coordinates, Minibatch, Program, Run, Site, sites
from .observed import ObservedSite


@torch.no_grad()
def require_support(program: Program, state: Coordinates, batches: list[Minibatch]) -> None:
    """Raise a ``ValueError`` that names the first counted row outside its site's support."""
    for batch in batches:
        run = program.run(state, batch)
        for name, site in run.sites.items():
            if site["is_observed"] and sites.site_mask(site) is not False:
                is_ours = isinstance(sites.emission(site["fn"])[0], ProjectedNormalBase)
                (_require_rows if is_ours else _require_values)(site, run, f"the observed site {name!r}")


@torch.no_grad()
def require_finite(program: Program, state: Coordinates) -> None:
    """Raise a ``ValueError`` that names the first counted row whose log density is not finite."""
    fault = "has no finite log density at the middle of the priors. Check its covariates for NaN."
    for batch in program.batches:
        run = program.run(state, batch)
        for name, site in run.sites.items():
            base, extra, _ = sites.unwrap(site["fn"])
            if not sites.enumerated_dims(site):
                bad = ~base.log_prob(site["value"]).isfinite() & (sites.element_weights(site) > 0)
                refuse_rows(
                    _in_whole_plates(bad, site, run, extra, bad.new_zeros(())), f"the site {name!r}", fault
                )


def _require_rows(site: Site, run: Run, what: str) -> None:
    observed = ObservedSite(site, 1.0)
    support, parts = observed.distribution(run).support, observed.parts(run)
    assert isinstance(support, constraints.ellipsoid | constraints.open_ellipsoid)
    if (support.check(observed.rows) | ~observed.counted).all():
        return
    # Masked rows are replaced by a point of the support, so that the message names a counted one.
    inside = parts.from_noise(torch.ones_like(parts.loc))
    shares_B = parts.B is None or parts.B.dim() == 2
    inside = inside.reshape(-1, inside.shape[-1])[0] if shares_B else inside
    rows = observed.rows.where(observed.counted.unsqueeze(-1), inside)
    if shares_B:
        rows = _in_whole_plates(rows, site, run, rows.dim() - len(site["fn"].batch_shape), inside)
        rows = rows.squeeze([dim for dim, size in enumerate(observed.components) if size > 1])
    support.require(rows, what)


def _require_values(site: Site, run: Run, what: str) -> None:
    base, extra, _ = sites.unwrap(site["fn"])
    try:
        good = base.support.check(site["value"])
    except (NotImplementedError, ValueError):  # A distribution need not state its support.
        return
    if base.support.event_dim == len(base.event_shape):
        bad = ~good & (sites.element_weights(site) > 0)
        if bad.any():
            bad = _in_whole_plates(bad, site, run, extra, bad.new_zeros(()))
            fault = f"is NaN or outside the support of {type(base).__name__}. Correct it, or mask it."
            refuse_rows(bad, what, fault)


def _in_whole_plates(tensor: Tensor, site: Site, run: Run, event_dim: int, filler: Tensor) -> Tensor:
    """Put a minibatch back where it came from, so that a message counts rows as the user does."""
    for frame, dim in sites.subsampled_dims(site, event_dim):
        if tensor.dim() >= -dim and tensor.shape[dim] == frame.size:
            shape = [*tensor.shape]
            shape[dim] = frame.full_size
            tensor = filler.expand(shape).index_copy(dim, run.indices[frame.name], tensor)
    return tensor
