"""The log density of one run of a model, with its enumerated sites summed out."""

from collections import OrderedDict
from collections.abc import Collection

import torch
from pyro.distributions import DiscreteHMM
from pyro.distributions.util import scale_and_mask, sum_rightmost
from pyro.ops import packed
from pyro.ops.contract import contract_tensor_tree
from pyro.ops.rings import LogRing
from torch import Tensor
from torch.distributions import Distribution
from torch.distributions.transforms import IndependentTransform, identity_transform

from ...data import is_enumerated, packed_dims, with_packed_dims
from . import sites
from .run import LatentSite, Run
from .sites import Site

# A surface site does not depend on the length of its coordinates, which is held near 1 with this spread.
RADIAL_SD = 0.2
# Up to this many dimensions (a plate or two, and a transition), broadcasting beats an optimised contraction.
_FEW_DIMS = 4
# The same for the states of a chain, against products of matrices.
_FEW_STATES = 8
# Stands for the log of 0, whose sums have no gradient.
_IMPOSSIBLE = -1e20


def log_density(run: Run, skip: Collection[str] = ()) -> Tensor | float:
    """The sum over the sites, other than those to skip, with their scales and masks."""
    result: Tensor | float = 0.0
    factors = []
    for name, site in run.sites.items():
        if name in skip or sites.site_mask(site) is False:
            continue
        term = scale_and_mask(_log_prob(site["fn"], site["value"]), mask=site["mask"])
        if sites.enumerated_dims(site, term.shape):
            factors.append((site, term))
        else:
            result = result + weighted_sum(run, site, term, site["scale"])
    return sum((_sum_out(run, group) for group in _connected(factors)), result)


def _connected(factors: list[tuple[Site, Tensor]]) -> list[list[tuple[Site, Tensor]]]:
    """The sites' terms, in groups that share no enumerated latent. Each keeps the model's order."""
    groups: list[tuple[set[int], list[int]]] = []
    for index, (site, term) in enumerate(factors):
        ids, members = {*sites.enumerated_dims(site, term.shape).values()}, [index]
        for group in [group for group in groups if group[0] & ids]:
            groups.remove(group)
            ids, members = ids | group[0], group[1] + members
        groups.append((ids, members))
    return [[factors[index] for index in sorted(members)] for _, members in groups]


def log_likelihoods(run: Run, name: str) -> Tensor | None:
    """The log density of each observation at a site, or None if a discrete latent ties the rows together.

    A row's own discrete latents are summed out. Without a plate, the first dimension of the event counts the
    observations. A masked one has 0.
    """
    site = run.sites[name]
    if not site["fn"].batch_shape:
        terms = _log_prob(sites.unwrap(site["fn"])[0], site["value"])
        terms = terms.where(sites.element_weights(site) > 0, 0.0)
        return sum_rightmost(terms, max(terms.dim() - 1, 0))
    term = scale_and_mask(_log_prob(site["fn"], site["value"]), mask=site["mask"])
    if not sites.enumerated_dims(site, term.shape):
        return term
    factors = [
        (s, scale_and_mask(_log_prob(s["fn"], s["value"]), mask=s["mask"])) for s in run.sites.values()
    ]
    (group,) = (group for group in _connected(factors) if any(other is site for other, _ in group))
    latents = {pair for other, x in group for pair in sites.enumerated_dims(other, x.shape).items()}
    dims = [*{dim for dim, _ in latents}]
    if len(dims) < len(latents) or any(s["cond_indep_stack"] != site["cond_indep_stack"] for s, _ in group):
        return None
    rest = sum((x for other, x in group if other is not site), torch.zeros_like(term))
    return (rest + term).logsumexp(dims) - rest.logsumexp(dims)


def _log_prob(fn: Distribution, value: Tensor) -> Tensor:
    """``fn.log_prob``. That of Pyro's ``DiscreteHMM`` cannot run under ``vmap``, so it is done here."""
    if type(fn) is not DiscreteHMM or fn.initial_logits.shape[-1] > _FEW_STATES:
        return fn.log_prob(value)
    emission = fn.observation_dist
    steps = fn.transition_logits + emission.log_prob(value.unsqueeze(-1 - emission.event_dim)).unsqueeze(-2)
    steps = steps.clamp(min=_IMPOSSIBLE)
    while (count := steps.shape[-3]) > 1:  # Multiply neighbours, and so halve the chain.
        first, second = steps[..., 0 : count - 1 : 2, :, :], steps[..., 1::2, :, :]
        products = (first.unsqueeze(-1) + second.unsqueeze(-3)).logsumexp(-2)
        steps = torch.cat([products, steps[..., -1:, :, :]], -3) if count % 2 else products
    return (fn.initial_logits + steps.squeeze(-3).logsumexp(-1)).logsumexp(-1)


def log_volume(run: Run, skip: Collection[str] = ()) -> Tensor | float:
    """What turns the density of the latent sites on their supports into one on their coordinates."""
    terms = []
    for name, latent in run.latents.items():
        if name not in skip and not (is_unconstrained(latent) and sites.site_mask(latent.site) is None):
            terms.append((latent.site, latent.where_counted(_volume(latent))))
        if latent.log_width is not None:
            terms.append((latent.site, latent.log_width))
    return sum(weighted_sum(run, site, term, sites.plate_scale(site)) for site, term in terms)


def is_unconstrained(latent: LatentSite) -> bool:
    """Whether a site's coordinates are its value."""
    transform = latent.transform
    while isinstance(transform, IndependentTransform):
        transform = transform.base_transform
    return transform is identity_transform


def _volume(latent: LatentSite) -> Tensor:
    """The log Jacobian, or on a surface the log density that is given to the length of the coordinates."""
    if latent.log_jacobian is not None:
        return latent.log_jacobian
    error = (torch.linalg.vector_norm(latent.coordinate, dim=-1) - 1) / RADIAL_SD
    term, y = -0.5 * error.square(), latent.value
    B = getattr(sites.base_support(latent.site["fn"].support), "B", None)
    if B is not None:  # The area of the ellipsoid for a unit of solid angle.
        term = term + y.shape[-1] * y.norm(dim=-1).log() + (B @ y.unsqueeze(-1)).norm(dim=(-2, -1)).log()
    return sum_rightmost(term, latent.event_dim - 1)


def weighted_sum(run: Run, site: Site, term: Tensor, scale: Tensor | float) -> Tensor:
    """The sum of a term over a site's batch, with each row counted for its share of the minibatch."""
    for share in _row_shares(run, site):
        term = term * share
    if isinstance(scale, Tensor):
        return sites.wide_sum(term * scale)
    return sites.wide_sum(term) if scale == 1 else sites.wide_sum(term) * scale


def _row_shares(run: Run, site: Site) -> list[Tensor]:
    frames = (frame for frame in site["cond_indep_stack"] if frame.name in run.batch.shares)
    shares = run.batch.shares
    return [
        shares[frame.name].reshape(-1, *[1] * (-1 - frame.dim))
        if frame.vectorized
        else shares[frame.name][frame.counter - 1]
        for frame in frames
    ]


class _PlainLogRing(LogRing):
    """Pyro's ring, with small products in operations that ``vmap`` can batch."""

    def sumproduct(self, terms: list[Tensor], dims: Collection[str]) -> Tensor:
        if len(set().union(*map(packed_dims, terms))) > _FEW_DIMS:
            return super().sumproduct(terms, dims)
        first, *rest = packed.broadcast_all(*terms)
        result, names = sum(rest, first), packed_dims(first)
        summed = [position for position, name in enumerate(names) if name in dims]
        result = result.logsumexp(summed) if summed else result.view_as(result)
        return with_packed_dims(result, "".join(name for name in names if name not in dims))


def _symbol(number: int) -> str:
    """The letter that stands for a dimension in a contraction, from beyond ASCII, where none is special."""
    return chr(256 + number)


def _sum_out(run: Run, factors: list[tuple[Site, Tensor]]) -> Tensor:
    """Variable elimination. As in ``TraceEnum_ELBO``, masks apply inside the sum and the scale outside."""
    tree: OrderedDict[frozenset[str], list[Tensor]] = OrderedDict()
    plates: dict[str, str] = {}
    variables: set[str] = set()
    scale: Tensor | float = 1.0
    for site, term in factors:
        scale = site["scale"]
        if torch.as_tensor(scale).numel() > 1 or sites.plate_scale(site) != sites.plate_scale(factors[0][0]):
            raise ValueError(f"{site['name']!r} is subsampled or weighted by row, inside a sum over a latent")
        for share in _row_shares(run, site):
            # A filler row's discrete latents keep their priors, which sum to 1.
            if not is_enumerated(site):
                term = term * (share > 0)
            scale = scale * share.max()
        frames = [frame for frame in site["cond_indep_stack"] if frame.vectorized]
        in_plates = {f.dim: plates.setdefault(f.name, _symbol(2 * len(plates))) for f in frames}
        ids = {dim: _symbol(2 * id_ + 1) for dim, id_ in sites.enumerated_dims(site, term.shape).items()}
        undeclared = [dim for dim in range(-term.dim(), 0) if dim not in in_plates and dim not in ids]
        term = term.sum(undeclared, keepdim=True) if undeclared else term
        tree.setdefault(frozenset(in_plates.values()), []).append(packed.pack(term, in_plates | ids))
        variables.update(ids.values())
    left = contract_tensor_tree(tree, variables, ring=_PlainLogRing())
    return scale * torch.stack([sites.wide_sum(term) for terms in left.values() for term in terms]).sum()
