"""The log density of one run of a model, with its enumerated sites summed out."""

import math
from collections import OrderedDict
from collections.abc import Collection, Mapping
from typing import NamedTuple

import torch
from pyro.ops import packed
from pyro.ops.contract import contract_tensor_tree
from pyro.ops.rings import LogRing
from torch import Tensor
from torch.distributions.transforms import IndependentTransform, identity_transform

from ...data import is_enumerated, packed_dims, with_packed_dims
from . import sites
from .run import LatentSite, Run
from .scoring import site_log_prob
from .sites import Site

# A site on a sphere or an ellipsoid depends only on the direction of its unconstrained vector. The vector's
# length gets a normal density with mean 1 and this sd, so that the posterior is proper.
RADIAL_SD = 0.2
# Up to this many dimensions (a plate or two, and a transition), broadcasting beats an optimised contraction.
_FEW_DIMS = 4


class ScoredSite(NamedTuple):
    """A site, and its log density at each value of the enumerated latents that it depends on."""

    site: Site
    term: Tensor


def log_density(run: Run, skip: Collection[str] = (), as_elbo: bool = False) -> Tensor:
    """The log joint density of the sites not in ``skip``, with their scales and masks.

    Args:
        as_elbo: apply a discrete site's scale outside the sum over its values, as ``TraceEnum_ELBO`` does.
    """
    result = torch.zeros((), device="cpu")  # A scalar on the CPU can be added to one on any device.
    factors = []
    for name, site in run.sites.items():
        if name in skip or sites.site_mask(site) is False:
            continue
        term = site_log_prob(site)
        if sites.enumerated_dims(site, term.shape):
            factors.append(ScoredSite(site, term))
        else:
            result = result + weighted_sum(run, site, term, site["scale"])
    for group in connected(factors):
        result = result + _sum_out(run, group, as_elbo)
    return result


def connected(factors: list[ScoredSite]) -> list[list[ScoredSite]]:
    """The factors, in groups that share no enumerated latent. Each keeps the model's order."""
    groups: list[tuple[set[int], list[int]]] = []
    for index, (site, term) in enumerate(factors):
        variables = set(sites.enumerated_dims(site, term.shape).values())
        members = [index]
        for group in [group for group in groups if group[0] & variables]:
            groups.remove(group)
            variables |= group[0]
            members += group[1]
        groups.append((variables, members))
    return [[factors[index] for index in sorted(members)] for _, members in groups]


def log_volume(
    run: Run, skip: Collection[str] = (), flat: Mapping[str, Tensor] | None = None
) -> Tensor | float:
    """The log Jacobian: added to ``log_density``, it gives the density of the unconstrained coordinates.

    A masked element that affects nothing (padding) gets a standard normal log density instead.

    Args:
        skip: the sites whose map onto their support is left out. A non-centred site's scaling still counts.
        flat: by site, the masked elements that have a flat prior. Any other masked element is padding.
    """
    terms = []
    for name, latent in run.latents.items():
        if name not in skip and not (is_unconstrained(latent) and latent.masked is None):
            terms.append((latent.site, latent.total(_volumes(latent), (flat or {}).get(name), run.indices)))
        if latent.log_width is not None:
            terms.append((latent.site, latent.log_width))
    return sum(weighted_sum(run, site, term, sites.plate_scale(site)) for site, term in terms)


def is_unconstrained(latent: LatentSite) -> bool:
    """Whether a site's coordinates are its value."""
    transform = latent.transform
    while isinstance(transform, IndependentTransform):
        transform = transform.base_transform
    return transform is identity_transform


def _volumes(latent: LatentSite) -> Tensor:
    """The log Jacobians, or on a sphere or an ellipsoid the log density given to each vector's length."""
    if latent.log_jacobians is not None:
        return latent.log_jacobians
    error = (torch.linalg.vector_norm(latent.coordinate, dim=-1) - 1) / RADIAL_SD
    terms = -0.5 * error.square()
    B = getattr(sites.base_support(latent.site["fn"].support), "B", None)
    if B is None:
        return terms
    y = latent.value  # The area of the ellipsoid for a unit of solid angle is added.
    return terms + y.shape[-1] * y.norm(dim=-1).log() + (B @ y.unsqueeze(-1)).norm(dim=(-2, -1)).log()


def weighted_sum(run: Run, site: Site, term: Tensor, scale: Tensor | float) -> Tensor:
    """The sum of a term over a site's batch, times ``scale`` and the weights of ``_row_shares``."""
    for share in _row_shares(run, site):
        term = term * share
    if isinstance(scale, Tensor):
        return sites.wide_sum(term * scale)
    if scale == 1:
        return sites.wide_sum(term)
    return sites.wide_sum(term) * scale


def _row_shares(run: Run, site: Site) -> list[Tensor]:
    """The weights of the minibatch's rows in each plate around a site, shaped to multiply its log density.

    A row that only pads the minibatch has weight 0. The real rows have one weight that makes up for it.
    """
    found = []
    for frame in site["cond_indep_stack"]:
        shares = run.batch.shares.get(frame.name)
        if shares is None:
            continue
        if frame.vectorized:
            found.append(shares.reshape(-1, *[1] * (-1 - frame.dim)))
        else:
            found.append(shares[frame.counter - 1])
    return found


class _PlainLogRing(LogRing):
    """Pyro's ring, with small products in operations that ``vmap`` can batch."""

    def sumproduct(self, terms: list[Tensor], dims: Collection[str]) -> Tensor:
        """Add the terms, and take the log-sum-exp over these dimensions."""
        if len(set().union(*map(packed_dims, terms))) > _FEW_DIMS:
            return super().sumproduct(terms, dims)
        first, *rest = packed.broadcast_all(*terms)
        result = sum(rest, first)
        names = packed_dims(first)
        summed = [position for position, name in enumerate(names) if name in dims]
        if summed:
            result = result.logsumexp(summed)
        else:
            result = result.view_as(result)
        return with_packed_dims(result, "".join(name for name in names if name not in dims))


def _symbol(number: int) -> str:
    """The letter that stands for a dimension in a contraction, from beyond ASCII, where none is special."""
    return chr(256 + number)


def _sum_out(run: Run, factors: list[ScoredSite], as_elbo: bool) -> Tensor:
    """Variable elimination. Masks and scales apply inside the sum, and the scale of subsampling outside."""
    first = factors[0].site
    outer_scale = sites.plate_scale(first)
    if as_elbo:
        outer_scale *= sites.shared_scale([first]) or 1.0
    tree: OrderedDict[frozenset[str], list[Tensor]] = OrderedDict()
    plates: dict[str, str] = {}
    variables: set[str] = set()
    for site, term in factors:
        if sites.plate_scale(site) != sites.plate_scale(first):
            raise ValueError(f"{site['name']!r} is subsampled inside a sum over a latent outside its plate")
        if isinstance(site["scale"], Tensor) or site["scale"] != outer_scale:
            term = term * (site["scale"] / outer_scale)
        for share in _row_shares(run, site):
            term = term.where(share > 0, _filler_term(site))
        frames = [frame for frame in site["cond_indep_stack"] if frame.vectorized]
        in_plates = {f.dim: plates.setdefault(f.name, _symbol(2 * len(plates))) for f in frames}
        ids = {dim: _symbol(2 * id_ + 1) for dim, id_ in sites.enumerated_dims(site, term.shape).items()}
        undeclared = [dim for dim in range(-term.dim(), 0) if dim not in in_plates and dim not in ids]
        if undeclared:
            term = term.sum(undeclared, keepdim=True)
        tree.setdefault(frozenset(in_plates.values()), []).append(packed.pack(term, in_plates | ids))
        variables.update(ids.values())
    left = contract_tensor_tree(tree, variables, ring=_PlainLogRing())
    total = torch.stack([sites.wide_sum(term) for terms in left.values() for term in terms]).sum()
    for share in _row_shares(run, first):  # The largest is the weight that all the real rows have.
        total = total * share.max()
    return outer_scale * total


def _filler_term(site: Site) -> float:
    """The log density of a row that only fills up a minibatch. Summed over its discrete latents, it is 0."""
    if not is_enumerated(site):
        return 0.0
    return -math.log(site["value"].shape[0])
