"""The moment match of a model's observed sites, as losses that bring its latents to that match."""

from collections import defaultdict
from collections.abc import Iterator

import torch
from scipy.optimize import linear_sum_assignment
from torch import Tensor

from ...distributions import Parts
from ...fitting import clusters, ranked_partitions
from ...maths import quadratic, slack
from ..model import Coordinates, Program, Run, sites
from .observed import ObservedSite, projected_normal_in

# The match is a first step, and each minibatch that it reads costs a run of the model.
_BATCHES = 8
# Nats charged for each factor of e in the condition number of Σ, or in a row's nearness to the edge.
_BARRIER = 0.5
# A loc misfits if its ``shortfall`` is above this part of its rows, and above this many rows.
_MISFIT_SHARE = 0.15
_MISFIT_ROWS = 5
# How firmly y'By is held: to about 0.01 at each row.
_PENALTY = 1e4


class Match:
    """The observed projected normal sites of a program.

    Attributes:
        first: those sites, on the first minibatch.
        batches: the minibatches that its losses can be asked about.
        free_B: for each site whose B is not known, the sites and params that it depends on.
        fits_covariance: whether any Σ depends on a latent site or a param.
    """

    def __init__(self, program: Program) -> None:
        self._program = program
        self.first = _observed_sites(program, program.first)
        self._probes: dict[int, Tensor] = {}
        self.free_B: dict[str, set[str]] = {}
        self._loc_parents: dict[str, set[str]] = {}
        self.fits_covariance = False
        for site in self.first:
            parts = site.parts(program.first)
            fn = site.distribution(program.first)
            self._loc_parents[site.name] = program.parents([parts.loc])
            others = [
                x for x in sites.parameters_of(fn) if all(x is not y for y in (parts.loc, parts.B, parts.c))
            ]
            self.fits_covariance |= bool(program.parents(others)) and not site.is_counts
            if parts.B is not None and program.parents([parts.B]):
                self.free_B[site.name] = program.parents([parts.B])
            n = site.rows.shape[-1]
            if n not in self._probes:
                self._probes[n] = torch.linalg.qr(torch.randn(n, min(n, 4))).Q.T.to(site.rows)
        # A free B must hold every row.
        if self.free_B:
            self.batches = program.batches
        else:
            self.batches = program.batches[:_BATCHES]
        self._sites = {id(self.batches[0]): self.first}
        for batch in self.batches[1:]:
            self._sites[id(batch)] = _observed_sites(program, program.run(program.coordinates, batch))
        self.is_mixture = any(site.components.numel() > 1 for site in self.first)
        self.is_regression = any(site.is_regression(site.parts(program.first)) for site in self.first)
        self._targets: dict[ObservedSite, Tensor] = {}
        self._partitions: dict[tuple, Iterator[Tensor]] = {}

    def _sites_at(self, state: Coordinates) -> Iterator[tuple[ObservedSite, Run]]:
        """Each observed site of each minibatch, with a run of that minibatch at this state."""
        if not self.first:
            return
        for batch in self.batches:
            with torch.no_grad():
                run = self._program.run(state, batch)
            yield from ((site, run) for site in self._sites[id(batch)])

    # The lift.

    def lift(self, state: Coordinates) -> None:
        """Lift every site's rows. Each call gives the components of a mixture other clusters."""
        mixtures = defaultdict(list)
        for site, run in self._sites_at(state):
            if site.components.numel() == 1:
                site.lift(site.parts(run), self.fits_covariance)
            else:  # The steps of a chain are sites of their own, and share their components.
                key = (
                    site.components.numel(),
                    site.rows.shape[-1],
                    frozenset(self._loc_parents.get(site.name, ())),
                )
                mixtures[key].append((site, run))
        for key, members in mixtures.items():
            labels = self._next_labels(key, members)
            sizes = [int(site.counted.sum()) for site, _ in members]
            for (site, run), part in zip(members, labels.split(sizes), strict=True):
                site.lift(site.parts(run), self.fits_covariance, part)

    def _next_labels(self, key: tuple, members: list[tuple[ObservedSite, Run]]) -> Tensor:
        """The next partition of the rows of sites that share their components."""
        count = key[0]
        if key in self._partitions:
            labels = next(self._partitions[key])
            return torch.randperm(count).to(labels)[labels]
        points = []
        weights = []
        log_densities = []
        for site, run in members:
            lifted = site.points(site.parts(run))
            points.append(lifted[tuple(slice(size) for size in site.weights.shape)][site.counted])
            weights.append(site.weights[site.counted])
            terms = site.distribution(run).log_prob(site.rows) + site.log_weights(run)
            numbers = torch.arange(count, device=terms.device).view(site.components)
            terms, numbers, counted = torch.broadcast_tensors(terms, numbers, site.counted)
            log_densities.append(torch.stack([terms[counted & (numbers == k)] for k in range(count)]))
        self._partitions[key] = _partitions(torch.cat(points), torch.cat(weights), count)
        return _to_nearest_components(next(self._partitions[key]), torch.cat(log_densities, 1))

    def misfit(self, state: Coordinates) -> set[str]:
        """The sites and params that set a loc which fits its rows badly. Those that set a B are left out."""
        shortfalls: dict[frozenset[str], list[tuple[float, float]]] = defaultdict(list)
        for site, run in self._sites_at(state):
            if site.components.numel() > 1:  # A component may be meant to follow no rows, as for outliers.
                continue
            names = frozenset(self._loc_parents.get(site.name, ()))
            shortfalls[names].append((site.shortfall(site.parts(run)), site.total))
        lost: set[str] = set()
        for names, pairs in shortfalls.items():
            short, total = map(sum, zip(*pairs, strict=True))
            if short > max(_MISFIT_SHARE * total, _MISFIT_ROWS):
                lost |= names
        return lost.difference(*self.free_B.values())

    def interpolates(self, state: Coordinates) -> bool:
        """Whether the locs have enough parameters to point at every row, and have grown very long."""
        freedom = set[str]()
        needed = 0
        lengths = []
        for site, run in self._sites_at(state):
            parts = site.parts(run)
            freedom |= self._loc_parents.get(site.name, set())
            needed += len(site.rows[site.counted].unique(dim=0)) * (site.rows.shape[-1] - 1)
            lengths.append(parts.covariance.whiten(parts.loc)[0][0].norm(dim=-1).median())
        tensors = self._program.params | self._program.coordinates
        # A loc of 100 standard deviations holds its row to half a degree.
        return 0 < needed <= sum(tensors[name].numel() for name in freedom) and max(lengths) > 100

    # A B that is not known.

    def set_targets(self, state: Coordinates, attempt: int) -> bool:
        """Set the y'By that ``target_loss`` aims for, and return whether B now holds every row.

        Each attempt after the first lowers the targets of any site that still has a row outside.
        """
        free = [(site, site.parts(run)) for site, run in self._sites_at(state) if site.name in self.free_B]
        if not attempt:
            self._targets = {site: site.target_quadratic(parts) for site, parts in free}
            return False
        quadratics = {site: quadratic(site.rows, parts.B) for site, parts in free if parts.c is not None}
        outside = {site: q.max() for site, q in quadratics.items() if not q.max() < 1 - 1e-6}
        for site, excess in outside.items():
            self._targets[site] = self._targets[site] / (excess * (1 + 0.005 * 2**attempt))
        if not outside:
            self._targets |= quadratics
        return not outside

    def target_loss(self, run: Run) -> Tensor:
        """The squared distance of each row's log y'By from its target."""
        terms = []
        for site in self._sites[id(run.batch)]:
            if site in self._targets:
                form = quadratic(site.rows, site.parts(run).B)
                error = (form + 1e-12).log() - (self._targets[site] + 1e-12).log()
                terms.append(sites.wide_sum(site.weights * error.square()))
        return torch.stack(terms).sum()

    # The losses.

    def gaussian_loss(self, run: Run, isotropic: bool) -> tuple[Tensor, list[str]]:
        """The Gaussian loss of the lifted rows, and the observed sites whose densities it replaces."""
        found = self._sites[id(run.batch)]
        terms = []
        for site in found:
            parts = site.parts(run)
            terms.append(site.gaussian_loss(parts, isotropic))
            if site in self._targets:
                terms.append(self._penalty(site, parts, self._targets[site]))
        return torch.stack(terms).sum() + self.barriers(run), [site.name for site in found]

    def barriers(self, run: Run) -> Tensor | float:
        """Log barriers that keep Σ away from singular, and the rows inside a free ellipsoid."""
        result: Tensor | float = 0.0
        if not self.fits_covariance and not self.free_B:
            return result
        for site in self._sites.get(id(run.batch), self.first):
            if site.name not in run.sites:
                continue
            parts = site.parts(run)
            if self.fits_covariance:
                result = result + _BARRIER * self._log_condition(parts) / len(self.first)
            if site.name in self.free_B and parts.c is not None:
                result = result - _BARRIER * slack(site.rows, parts.B).min().log()
        return result

    def surface_penalty(self, run: Run) -> Tensor | float:
        """A penalty on rows off a fitted surface, which the density would score at their projections."""
        free = [site for site in self.first if site.name in self.free_B and site.name in run.sites]
        return sum(self._penalty(site, site.parts(run), 1.0) for site in free if site.parts(run).c is None)

    def _penalty(self, site: ObservedSite, parts: Parts, target: Tensor | float) -> Tensor:
        """A quadratic penalty on the distance of each row's y'By from a target."""
        return _PENALTY * sites.wide_sum(site.weights * (quadratic(site.rows, parts.B) - target).square())

    def _log_condition(self, parts: Parts) -> Tensor:
        """log(tr Σ⁻¹ tr Σ), a smooth condition number, with the traces taken over a few fixed directions."""
        n = parts.loc.shape[-1]
        form = parts.covariance
        probes = self._probes[n].reshape(-1, *[1] * (form.scales().dim() - 1), n)
        traces = form.whiten(probes)[0][0].square().sum((0, -1)) * form.colour(probes).square().sum((0, -1))
        return sites.wide_sum(traces.log()) / traces.numel()


def _observed_sites(program: Program, run: Run) -> list[ObservedSite]:
    """The observed projected normal sites of a run, and only the first for each discrete latent."""
    found = []
    claimed = set[int]()
    for site in run.sites.values():
        if site["is_observed"] and projected_normal_in(site["fn"]) is not None:
            observed = ObservedSite(site, program.scale)
            if observed.total > 0 and not (observed.variables and claimed >= {*observed.variables.values()}):
                found.append(observed)
                claimed.update(observed.variables.values())
    return found


def _partitions(points: Tensor, weights: Tensor, count: int) -> Iterator[Tensor]:
    """Assignments of the rows to a mixture's components, most promising first and without end."""
    while len(points) <= count:
        yield torch.randperm(count, device=points.device)[: len(points)]
    yield from ranked_partitions(points, weights, count)
    while True:
        yield clusters(points, count, weights=weights)


def _to_nearest_components(labels: Tensor, log_densities: Tensor) -> Tensor:
    """Renumber clusters so that each goes to the component that already suits it, if the priors differ.

    Args:
        log_densities: components x rows.
    """
    members = torch.nn.functional.one_hot(labels, len(log_densities)).to(log_densities)
    scores = (log_densities.nan_to_num(neginf=-1e6) @ members).T
    return torch.as_tensor(linear_sum_assignment(scores.cpu().numpy(), maximize=True)[1]).to(labels)[labels]
