"""The log-likelihood of each observation at each draw, as leave-one-out cross-validation needs it."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import pyro.distributions as dist
import torch
from pyro.distributions.util import sum_rightmost
from torch import Tensor

from ...data import is_deterministic
from . import sites
from .collect import collect
from .density import ScoredSite, connected
from .program import Program
from .run import Minibatch, Run
from .scoring import scored_elements, site_log_prob
from .sites import Site

_LEFT_OUT = "The log-likelihood is left out"


class Pointwise(NamedTuple):
    """The log-likelihoods of a model's observations.

    Attributes:
        log_likelihood: by site, draws first and over whole plates, with any weights applied.
        counted: by site, which of its observations count. The others are masked or missing.
        cautions: what was left out, and why.
    """

    log_likelihood: dict[str, Tensor]
    counted: dict[str, Tensor]
    cautions: list[str]


def observed_data(program: Program) -> dict[str, Tensor]:
    """A copy of the data by site, over whole plates. A model that draws its own rows has none to give."""
    if program.batches[0].seed is not None:
        return {}
    first = program.first
    found: dict[str, Tensor] = {}
    in_minibatches = []
    for name in _data_sites(program):
        site = first.sites[name]
        if sites.subsampled_value_dims(site):
            in_minibatches.append(name)
        elif len(program.batches) == 1 or sites.plate_scale(site) == 1:
            found[name] = site["value"].detach().clone()
    if not in_minibatches:
        return found
    for batch in program.batches:
        with torch.no_grad():
            run = program.run(program.coordinates, batch)
        for name in run.sites.keys() & in_minibatches:
            found[name] = sites.put_subsample(found.get(name), run.sites[name], run.indices, in_place=True)
    return found


def pointwise_log_likelihood(program: Program, samples: Mapping[str, Tensor], count: int) -> Pointwise:
    """The log-likelihoods at ``count`` draws of the latent sites' values."""
    if program.batches[0].seed is not None:
        return Pointwise({}, {}, [f"{_LEFT_OUT}: the model draws random numbers of its own."])
    first = program.first
    data = [name for name in _data_sites(program) if sites.site_mask(first.sites[name]) is not False]
    factors = [site["name"] for site in program.counted_sites if sites.is_factor(site)]
    wanted = data + [name for name in factors if _holds_rows(first.sites[name], bool(data))]
    names = [name for name in wanted if not sites.in_subsampled_loop(first.sites[name])]
    names = [name for name in names if _log_likelihoods(first, name) is not None]
    latents = {name: x for name, x in samples.items() if name in program.coordinates}

    def gathered(measure: Callable[[Run, str], Tensor | None], draws: int) -> dict[str, Tensor]:
        """A measure of each observation, at so many of the draws."""

        def run_at(draw: dict[str, Tensor], batch: Minibatch) -> Run:
            """A run whose sites have that measure for their value."""
            run = program.run_given(draw, batch)
            values = {name: measure(run, name) for name in names}
            run.sites = {k: run.sites[k] | {"fn": dist.Delta(x), "value": x} for k, x in values.items()}
            return run

        return collect(program, run_at, {name: x[:draws] for name, x in latents.items()}, draws, names)

    with torch.no_grad():
        found = gathered(_log_likelihoods, count)
        at_first = gathered(_is_counted, 1)
    # A mask may depend on a latent, and so differ from that of the first draw.
    counted = {name: at_first[name][0] | (x != 0).any(0) for name, x in found.items()}

    cautions = []
    tied = [name for name in wanted if name not in found]
    if tied:
        cautions.append(f"{_LEFT_OUT} for {tied}, whose rows share a discrete latent or a subsampled loop.")
    loose = [name for name in factors if name not in wanted]
    if loose:
        cautions.append(
            f"{_LEFT_OUT} for the factors {loose}, which are in no plate and so may be priors. If they score "
            "data, give pyro.factor a term for each row, inside a pyro.plate."
        )
    return Pointwise({name: x for name, x in found.items() if counted[name].any()}, counted, cautions)


def _data_sites(program: Program) -> list[str]:
    """The sites that hold data."""
    names = []
    for name, site in program.first.sites.items():
        is_observed = site["is_observed"] and name not in program.coordinates
        if is_observed and not is_deterministic(site) and not sites.is_factor(site):
            names.append(name)
    return names


def _holds_rows(factor: Site, has_data: bool) -> bool:
    """Whether a ``pyro.factor`` is exported: it is in a plate, or has many terms and no data beside it."""
    return bool(factor["cond_indep_stack"]) or (not has_data and factor["fn"].batch_shape.numel() > 1)


def _log_likelihoods(run: Run, name: str) -> Tensor | None:
    """The weighted log density of each observation, or None if a discrete latent ties the rows together.

    A row's own discrete latents are summed out. Without a plate, the first dimension of the event counts the
    observations. A masked one has 0.
    """
    site = run.sites[name]
    if not site["fn"].batch_shape:
        base, extra, mask = sites.unwrap(site["fn"])
        rows = site | {"fn": base, "mask": sites.both(mask, sites.pad(site["mask"], extra))}
        terms = site_log_prob(rows) * sites.pad(_weight(run, site), extra)
        return sum_rightmost(terms, max(terms.dim() - 1, 0))
    term = site_log_prob(site) * _weight(run, site)
    if not sites.enumerated_dims(site, term.shape):
        return term
    factors = [ScoredSite(other, site_log_prob(other) * _weight(run, other)) for other in run.sites.values()]
    (group,) = (group for group in connected(factors) if any(other.site is site for other in group))
    latents = {
        pair for other in group for pair in sites.enumerated_dims(other.site, other.term.shape).items()
    }
    dims = [*{dim for dim, _ in latents}]
    if len(dims) < len(latents) or any(
        other.site["cond_indep_stack"] != site["cond_indep_stack"] for other in group
    ):
        return None
    rest = sum((other.term for other in group if other.site is not site), torch.zeros_like(term))
    return (rest + term).logsumexp(dims) - rest.logsumexp(dims)


def _weight(run: Run, site: Site) -> Tensor | float:
    """A site's scale, without what only makes up for the rows that other minibatches hold."""
    scale = site["scale"]
    for frame in site["cond_indep_stack"]:
        if frame.name in run.batch.indices:
            scale = scale * frame.size / (frame.full_size or frame.size)
    return scale


def _is_counted(run: Run, name: str) -> Tensor:
    """For each entry of ``_log_likelihoods``, whether any of its observation is scored."""
    site = run.sites[name]
    terms = _log_likelihoods(run, name)
    assert terms is not None
    scored = scored_elements(site)
    if not isinstance(scored, Tensor):
        return torch.ones_like(terms, dtype=torch.bool)
    if not site["fn"].batch_shape:
        scored = scored.expand(torch.broadcast_shapes(scored.shape, site["value"].shape))
        return sum_rightmost(scored, scored.dim() - terms.dim()) > 0
    scored = sum_rightmost(scored, site["fn"].event_dim)
    while scored.dim() > terms.dim():  # The dimensions of discrete latents.
        scored = scored.sum(0)
    return (scored > 0).expand(terms.shape)
