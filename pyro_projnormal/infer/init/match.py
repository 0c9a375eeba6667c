"""The moment match of a model's observed sites, as losses that bring its latents to that match."""

from collections import defaultdict
from collections.abc import Iterator

import torch
from torch import Tensor

from ...distributions import Parts
from ...maths import quadratic, slack
from ..model import Coordinates, Program, Run, parameters_of, sites
from .observed import ObservedSite, projected_normal_in
from .partitions import partitions, to_nearest_components

# The match is a first step, and each minibatch that it reads costs a run of the model.
_BATCHES = 8
# Nats charged for each factor of e in the condition number of Σ, or in a row's nearness to the edge.
_BARRIER = 0.5
# A loc misfits if it follows its rows worse than a fixed direction by this part of them, and by this many.
_MISFIT_SHARE, _MISFIT_ROWS = 0.15, 5
# How firmly y'By is held: to about 0.01 at each row.
_STIFFNESS = 1e4


class Match:
    """The observed projected normal sites of a program.

    Attributes:
        batches: the minibatches that its losses can be asked about.
        free_B: for each site whose B is not known, what sets it.
        shaped: whether anything sets a Σ.
    """

    def __init__(self, program: Program) -> None:
        self._program, self.first = program, _observed_sites(program, program.first)
        self._probes: dict[int, Tensor] = {}
        self.free_B, self._locs, self.shaped = {}, {}, False
        for site in self.first:
            parts, fn = site.parts(program.first), site.distribution(program.first)
            self._locs[site.name] = program.parents([parts.loc])
            others = [x for x in parameters_of(fn) if all(x is not y for y in (parts.loc, parts.B, parts.c))]
            self.shaped |= bool(program.parents(others)) and not site.is_rough
            if parts.B is not None and (parents := program.parents([parts.B])):
                self.free_B[site.name] = parents
            if (n := site.rows.shape[-1]) not in self._probes:
                self._probes[n] = torch.linalg.qr(torch.randn(n, min(n, 4))).Q.T.to(site.rows)
        self.batches = (
            program.batches if self.free_B else program.batches[:_BATCHES]
        )  # B must hold every row.
        self._sites = {id(self.batches[0]): self.first}
        for batch in self.batches[1:]:
            self._sites[id(batch)] = _observed_sites(program, program.run(program.coordinates, batch))
        self.is_mixture = any(site.components.numel() > 1 for site in self.first)
        self.is_regression = any(site.is_regression(site.parts(program.first)) for site in self.first)
        self._reach: dict[ObservedSite, Tensor] = {}
        self._partitions: dict[tuple, Iterator[Tensor]] = {}

    def _each(self, state: Coordinates) -> Iterator[tuple[ObservedSite, Run]]:
        for batch in self.batches if self.first else ():
            with torch.no_grad():
                run = self._program.run(state, batch)
            yield from ((site, run) for site in self._sites[id(batch)])

    # The lift.

    def lift(self, state: Coordinates) -> None:
        """Lift every site's rows. Each call gives the components of a mixture other clusters."""
        mixtures = defaultdict(list)
        for site, run in self._each(state):
            if site.components.numel() == 1:
                site.lift(site.parts(run), self.shaped)
            else:  # The steps of a chain are sites of their own, and share their components.
                key = (site.components.numel(), site.rows.shape[-1], frozenset(self._locs.get(site.name, ())))
                mixtures[key].append((site, run))
        for key, members in mixtures.items():
            labels = self._next_labels(key, members)
            sizes = [int(site.counted.sum()) for site, _ in members]
            for (site, run), part in zip(members, labels.split(sizes), strict=True):
                site.lift(site.parts(run), self.shaped, part)

    def _next_labels(self, key: tuple, members: list[tuple[ObservedSite, Run]]) -> Tensor:
        count = key[0]
        if key in self._partitions:
            labels = next(self._partitions[key])
            return torch.where(labels < 0, labels, torch.randperm(count).to(labels)[labels])
        points, weights, log_densities = [], [], []
        for site, run in members:
            lifted = site.points(site.parts(run))
            points.append(lifted[tuple(slice(size) for size in site.weights.shape)][site.counted])
            weights.append(site.weights[site.counted])
            terms = site.distribution(run).log_prob(site.rows) + site.log_weights(run)
            numbers = torch.arange(count, device=terms.device).view(site.components)
            terms, numbers, counted = torch.broadcast_tensors(terms, numbers, site.counted)
            log_densities.append(torch.stack([terms[counted & (numbers == k)] for k in range(count)]))
        self._partitions[key] = partitions(torch.cat(points), torch.cat(weights), count, self.is_regression)
        return to_nearest_components(next(self._partitions[key]), torch.cat(log_densities, 1))

    def relift(self, state: Coordinates) -> None:
        """Lift the rows of any regression again, about the locs that the model has found."""
        for site, run in self._each(state) if self.is_regression else ():
            site.relift(site.parts(run))

    def misfit(self, state: Coordinates) -> set[str]:
        """What sets the locs that point away from their rows, apart from what sets a B."""
        shortfalls: dict[frozenset[str], list[tuple[float, float]]] = defaultdict(list)
        for site, run in self._each(state):
            if site.components.numel() > 1:  # A component may be meant to follow no rows, as for outliers.
                continue
            names = frozenset(self._locs.get(site.name, ()))
            shortfalls[names].append((site.shortfall(site.parts(run)), site.total))
        lost: set[str] = set()
        for names, pairs in shortfalls.items():
            short, total = map(sum, zip(*pairs, strict=True))
            if short > max(_MISFIT_SHARE * total, _MISFIT_ROWS):
                lost |= names
        return lost.difference(*self.free_B.values())

    def interpolates(self, state: Coordinates) -> bool:
        """Whether the locs have the freedom to point exactly at every row, and are well on the way."""
        freedom, needed, sharpness = set[str](), 0, []
        for site, run in self._each(state):
            parts = site.parts(run)
            freedom |= self._locs.get(site.name, set())
            needed += len(site.rows[site.counted].unique(dim=0)) * (site.rows.shape[-1] - 1)
            sharpness.append(parts.covariance.whiten(parts.loc)[0][0].norm(dim=-1).median())
        tensors = self._program.params | self._program.coordinates
        # A loc of 100 standard deviations holds its row to half a degree.
        return 0 < needed <= sum(tensors[name].numel() for name in freedom) and max(sharpness) > 100

    # A B that is not known.

    def aim_inside(self, state: Coordinates, attempt: int) -> bool:
        """Set the y'By that ``reach_loss`` aims for, further inside at each attempt. True if it is there."""
        free = [(site, site.parts(run)) for site, run in self._each(state) if site.name in self.free_B]
        if not attempt:
            self._reach = {site: site.reach(parts) for site, parts in free}
            return False
        reaches = {site: quadratic(site.rows, parts.B) for site, parts in free if parts.c is not None}
        outside = {site: reach.max() for site, reach in reaches.items() if not reach.max() < 1 - 1e-6}
        for site, excess in outside.items():
            self._reach[site] = self._reach[site] / (excess * (1 + 0.005 * 2**attempt))
        if not outside:
            self._reach |= reaches
        return not outside

    def reach_loss(self, run: Run) -> Tensor:
        """How far the rows are from that y'By."""
        terms = []
        for site in self._sites[id(run.batch)]:
            if site in self._reach:
                reach = quadratic(site.rows, site.parts(run).B)
                error = (reach + 1e-12).log() - (self._reach[site] + 1e-12).log()
                terms.append(sites.wide_sum(site.weights * error.square()))
        return torch.stack(terms).sum()

    # The losses.

    def gaussian_loss(self, run: Run, isotropic: bool) -> tuple[Tensor, list[str]]:
        """The loss of the lifted rows, and the sites whose densities it stands for."""
        found, terms = self._sites[id(run.batch)], []
        for site in found:
            parts = site.parts(run)
            terms.append(site.gaussian_loss(parts, isotropic))
            if site in self._reach:
                terms.append(self._held(site, parts, self._reach[site]))
        return sum(terms, self.barriers(run)), [site.name for site in found]

    def barriers(self, run: Run) -> Tensor:
        """What keeps Σ well inside its cone, and the rows inside an ellipsoid, at a point."""
        result = torch.zeros(())
        for site in self._sites.get(id(run.batch), self.first) if self.shaped or self.free_B else ():
            if site.name not in run.sites:
                continue
            parts = site.parts(run)
            if self.shaped:
                result = result + _BARRIER * self._log_condition(parts) / len(self.first)
            if site.name in self.free_B and parts.c is not None:
                result = result - _BARRIER * slack(site.rows, parts.B).min().log()
        return result

    def on_surface(self, run: Run) -> Tensor | float:
        """What holds a free ellipsoid to its rows. The density alone would score their projections."""
        free = [site for site in self.first if site.name in self.free_B and site.name in run.sites]
        return sum(self._held(site, site.parts(run), 1.0) for site in free if site.parts(run).c is None)

    def _held(self, site: ObservedSite, parts: Parts, reach: Tensor | float) -> Tensor:
        return _STIFFNESS * sites.wide_sum(site.weights * (quadratic(site.rows, parts.B) - reach).square())

    def _log_condition(self, parts: Parts) -> Tensor:
        """log(tr Σ⁻¹ tr Σ), from a few fixed directions. It is blind to the scale of Σ."""
        n, form = parts.loc.shape[-1], parts.covariance
        probes = self._probes[n].reshape(-1, *[1] * (form.scales().dim() - 1), n)
        traces = form.whiten(probes)[0][0].square().sum((0, -1)) * form.colour(probes).square().sum((0, -1))
        return sites.wide_sum(traces.log()) / traces.numel()


def _observed_sites(program: Program, run: Run) -> list[ObservedSite]:
    """Of several sites that one discrete latent steers, the first stands for it."""
    found, claimed = [], set[int]()
    for site in run.sites.values():
        if site["is_observed"] and projected_normal_in(site["fn"]) is not None:
            observed = ObservedSite(site, program.scale)
            if observed.total > 0 and not (observed.variables and claimed >= {*observed.variables.values()}):
                found.append(observed)
                claimed.update(observed.variables.values())
    return found
