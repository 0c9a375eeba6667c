"""Checking that the observed values can be scored, since the search runs with validation off."""

import pyro
import torch
from torch import Tensor

from ...data import refuse_rows
from ...distributions import ProjectedNormalBase, constraints
from ..model import (
    Coordinates,
    Minibatch,
    Program,
    Run,
    Site,
    distances_to_bounds,
    filled_value,
    scored_elements,
    site_log_prob,
    sites,
)
from .observed import ObservedSite

_IF_MISSING = "If it is missing, put any valid value in its place, and mask it with poutine.mask."


@torch.no_grad()
def require_support(program: Program, state: Coordinates, batches: list[Minibatch]) -> None:
    """Raise a ``ValueError`` that names the first counted row outside its site's support."""
    for batch in batches:
        run = program.run(state, batch)
        for name, site in run.sites.items():
            if not site["is_observed"] or sites.site_mask(site) is False:
                continue
            what = f"the observed site {name!r}"
            if isinstance(sites.emission(site["fn"])[0], ProjectedNormalBase):
                _require_rows(site, run, what)
            elif name in program.bounded:
                _require_bounds(site, run, what, program.bounded[name])
            else:
                _require_values(site, run, what, program)


def require_finite(program: Program, state: Coordinates) -> None:
    """Raise a ``ValueError`` that names the first counted row whose log density or gradient is not finite."""
    point = {name: x.detach().requires_grad_() for name, x in state.items()}
    leaves = [*point.values(), *(program.params[name] for name in program.trainable)]
    for batch in program.batches:
        with torch.enable_grad():
            run = program.run(point, batch)
            terms = {name: site_log_prob(site) for name, site in run.sites.items()}
            totals = {name: term.sum() for name, term in terms.items()}
        for name, site in run.sites.items():
            if not sites.enumerated_dims(site):
                _require_finite_rows(site, run)
            if totals[name].requires_grad and totals[name].isfinite():
                gradients = torch.autograd.grad(
                    totals[name], leaves, retain_graph=True, materialize_grads=True
                )
                if not all(gradient.isfinite().all() for gradient in gradients):
                    raise ValueError(
                        f"The site {name!r} has a finite log density, but its gradient is not finite. A NaN "
                        "that a mask or torch.where discards still spoils the gradient. Replace it before "
                        "it is used, as with x.nan_to_num() for a covariate."
                    )


def _require_finite_rows(site: Site, run: Run) -> None:
    """Refuse the first row of a site that has no finite log density."""
    base, extra, _ = sites.unwrap(site["fn"])
    with torch.no_grad():
        terms = site_log_prob(site | {"fn": base, "mask": sites.element_weights(site) > 0})
    fault = "has no finite log density at any start that was tried. Check its covariates for NaN."
    if isinstance(base, pyro.distributions.Delta) and not site["is_observed"]:
        fault = "is a Delta, which has no density to infer. Record the value with pyro.deterministic."
    _refuse(~terms.isfinite(), site, run, extra, f"the site {site['name']!r}", fault)


def _require_rows(site: Site, run: Run, what: str) -> None:
    """Refuse the first counted row of a projected normal site that is off its support."""
    observed = ObservedSite(site, 1.0)
    support = observed.distribution(run).support
    parts = observed.parts(run)
    assert isinstance(support, constraints.ellipsoid | constraints.open_ellipsoid)
    if (support.check(observed.rows) | ~observed.counted).all():
        return
    # Masked rows are replaced by a point of the support, so that the message names a counted one.
    inside = parts.from_noise(torch.ones_like(parts.loc))
    shares_B = parts.B is None or parts.B.dim() == 2
    if shares_B:
        inside = inside.reshape(-1, inside.shape[-1])[0]
    rows = observed.rows.where(observed.counted.unsqueeze(-1), inside)
    if shares_B:
        rows = _in_whole_plates(rows, site, run, rows.dim() - len(site["fn"].batch_shape), inside)
        rows = rows.squeeze([dim for dim, size in enumerate(observed.components) if size > 1])
    support.require(rows, what)


def _require_bounds(site: Site, run: Run, what: str, parents: set[str]) -> None:
    """Refuse the first counted row that is NaN, or that is still outside the bounds that latents set."""
    value = filled_value(site)
    extra = site["fn"].event_dim
    _refuse(value.isnan(), site, run, extra, what, f"is NaN. {_IF_MISSING}")
    if sites.enumerated_dims(site):
        return
    fault = (
        f"is outside the support at the start, where the sites {sorted(parents)} set its bounds. Check the "
        "row, and that their priors, and any values given for them, can hold it."
    )
    for distance in distances_to_bounds(site, value):
        _refuse(distance < 0, site, run, extra, what, fault)


def _require_values(site: Site, run: Run, what: str, program: Program) -> None:
    """Refuse the first counted row outside a fixed support, unless Pyro scores the site all the same."""
    base, extra, _ = sites.unwrap(site["fn"])
    value = filled_value(site)
    scored = scored_elements(site)
    if isinstance(scored, Tensor):
        value = value.where(scored | value.isfinite(), 0)
    try:
        good = base.support.check(value)
    except (NotImplementedError, ValueError, AttributeError):  # A distribution need not state its support.
        return
    if base.support.event_dim > len(base.event_shape):
        return
    # A hidden chain states the support of each step.
    steps = len(base.event_shape) - base.support.event_dim
    bad = ~good & sites.pad(sites.element_weights(site) > 0, steps)
    if bad.any() and not _pyro_accepts(program, run, site["name"]):
        fault = f"is NaN or outside the support of {type(base).__name__}. Correct it. {_IF_MISSING}"
        _refuse(bad, site, run, extra + steps, what, fault)


def _pyro_accepts(program: Program, run: Run, name: str) -> bool:
    """Whether a site has a finite score with validation on, as it may with ``validate_args=False``."""
    with pyro.settings.context(validate_distributions_torch=True, validate_distributions_pyro=True):
        try:
            site = program.run(dict(run.coordinates), run.batch, until=[name]).sites[name]
            return bool(site_log_prob(site).isfinite().all())
        except (ValueError, IndexError, RuntimeError):
            return False


def _refuse(bad: Tensor, site: Site, run: Run, event_dim: int, what: str, fault: str) -> None:
    """Raise a ``ValueError`` that names the first bad row of a minibatch, as the user numbers it."""
    if bad.any():
        refuse_rows(_in_whole_plates(bad, site, run, event_dim, bad.new_zeros(())), what, fault)


def _in_whole_plates(tensor: Tensor, site: Site, run: Run, event_dim: int, filler: Tensor) -> Tensor:
    """Put a minibatch back where it came from, so that a message counts rows as the user does."""
    for frame, dim in sites.subsampled_dims(site, event_dim):
        if tensor.dim() >= -dim and tensor.shape[dim] == frame.size:
            shape = [*tensor.shape]
            shape[dim] = frame.full_size
            tensor = filler.expand(shape).index_copy(dim, run.indices[frame.name], tensor)
    return tensor
