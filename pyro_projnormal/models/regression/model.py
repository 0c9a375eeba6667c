"""The Pyro model of a regression."""

from collections import Counter
from collections.abc import Callable, Mapping
from typing import NamedTuple

import pyro
import pyro.distributions as dist
import torch
from pyro import poutine
from torch import Tensor

from ...data import Data
from ...distributions import ProjectedNormal
from ...formula import Design, Matrices, orthonormal, pack_design, term_name, unpack_design
from ...maths import dot
from ...results import Picklable, State
from .groups import GroupEffects
from .noise import Noise
from .priors import ChosenPriors
from .response import FORMS, Response
from .rounding import Duplicates, SectorLikelihood, as_recorded, find_duplicates


class Parameters(NamedTuple):
    """Draws of everything, along the first dimension.

    Attributes:
        coefficients: of shape ``(draws, fixed columns, n)``.
        free: the parameters that ``Noise`` makes a covariance from.
        factors: for each group term, the F in the covariance FF' between its columns.
        effects: for each group term, of shape ``(draws, levels, n, its columns)``.
    """

    coefficients: Tensor
    free: Tensor
    factors: list[Tensor]
    effects: list[Tensor]

    @property
    def tensors(self) -> list[Tensor]:
        return [self.coefficients, self.free, *self.factors, *self.effects]

    def map(self, function: Callable[[Tensor], Tensor]) -> "Parameters":
        groups = ([*map(function, parts)] for parts in (self.factors, self.effects))
        return Parameters(function(self.coefficients), function(self.free), *groups)

    def take(self, draws: int | slice | Tensor) -> "Parameters":
        return self.map(lambda values: values[draws])

    def distribution(self, rows: Matrices, noise: Noise, integrate: bool = True) -> ProjectedNormal:
        """The law of each row at each draw. A new level's effect is integrated out, or else is 0.

        That effect is Gaussian and the same in every direction, so the integral only widens x.
        """
        loc, extra = rows.fixed @ self.coefficients, None
        for (columns, codes), factor, effects in zip(rows.groups, self.factors, self.effects, strict=True):
            new = codes < 0
            if not new.all():
                loc = loc + (effects[..., codes, :, :] * (columns * ~new[:, None])[:, None]).sum(-1)
            if integrate and new.any():
                variance = (columns @ factor).square().sum(-1) * new
                extra = variance if extra is None else extra + variance
        return noise.distribution(loc, self.free[..., None, :], extra)


class RegressionModel(Picklable):
    """y ~ ProjectedNormal(Xβ + Z₁u₁ + Z₂u₂ + …, Σ), as a Pyro model that holds its data.

    ``Regression.model`` makes it. Its sites are on orthonormal columns, which is what makes the default
    priors free of the covariates' origins and units. ``coefficients`` turns their values into the
    coefficients of the user's columns.

    Attributes:
        scale: the standard deviation that each fixed term adds to each coordinate of loc, a priori. Unless
            the user gave it, a pilot fit sets it from the data, at 3 or more.
        y, weights, sector: the rows' unit vectors, their frequencies, and ``resolution`` in radians or None.
        flat: whether the priors count for nothing, so that the mode is the maximum of the likelihood.

    Example:
        >>> table = {"heading": [350, 20, 10, 45], "wind": [1, 2, 3, 4]}
        >>> model = pn.Regression("heading ~ wind").model(table)
        >>> model({"wind": [0, 2, 5]}).shape
        torch.Size([3, 2])
    """

    def __init__(
        self, design: Design, response: Response, covariance: str | int, priors: ChosenPriors
    ) -> None:
        self._design: Design | None = design
        self.y = y = response.y
        self.weights, self.sector = response.weights, response.sector
        self._is_weighted = design.weights is not None
        self.noise = Noise(covariance, y, self.weights)
        self.scale, self.flat = priors.scale or 1.0, False
        self.groups = [GroupEffects(grouping, design, y, self.weights) for grouping in design.groupings]
        self._group_priors = priors.groups
        owners = design.fixed.owners  # The term of each column.
        # A term with a prior of the user's keeps its own coefficients, only rescaled.
        has_user_prior = torch.tensor([term in priors.terms for term in owners])
        # R of the columns' QR decomposition, which maps coefficients to the sites.
        self._root = torch.where(has_user_prior[:, None], design.root.diag().diag(), design.root)
        self._indices = {"fixed": [j for j, term in enumerate(owners) if term not in priors.terms]}
        self._chosen = {}  # The user's priors, by site.
        for term, prior in priors.terms.items():
            name = f"fixed: {term_name(term)}"
            self._indices[name] = [j for j, owner in enumerate(owners) if owner == term]
            units = self._root.diag()[self._indices[name], None]
            try:
                prior = prior.expand([len(units), y.shape[1]])
            except (RuntimeError, ValueError):
                raise ValueError(
                    f"The prior of {term_name(term)} has shape {tuple(prior.batch_shape)}, which does not "
                    f"broadcast to its {len(units)} column(s) by {y.shape[1]} coordinates."
                ) from None
            self._chosen[name] = dist.TransformedDistribution(
                prior, [dist.transforms.AffineTransform(0.0, units)]
            )
        widths = Counter(owners)  # A term's prior variance is divided among its columns.
        self._shares = self.y.new_tensor([widths[owners[j]] ** -0.5 for j in self._indices["fixed"]])[:, None]
        self._indices = {name: indices for name, indices in self._indices.items() if indices}
        self._order = torch.tensor([j for indices in self._indices.values() for j in indices])
        self.columns = orthonormal(design.matrix, self._root)[:, self._order]
        self._duplicates = None if self.sector is None else find_duplicates(design, y)
        self._leverages = None
        if self.sector is not None and priors.scale is None and not priors.terms:
            self._leverages = response.shares * self.columns.square().sum(-1)

    def __call__(self, table: Data = None, observed: bool = True) -> Tensor:
        """Run the model on the fitted rows, or draw a unit vector for each row of another ``table``.

        With ``observed=False`` it draws those of the fitted rows, as ``Predictive`` needs.
        """
        if isinstance(table, bool):
            table, observed = None, table
        point = self._sample_parameters(self.flat and observed and table is None)
        # Under a plate of particles, every site comes with a dimension of size 1 in the place of the rows.
        if (batch := point.coefficients.dim() - 2) > 0:
            point = point.map(lambda values: values.squeeze(batch - 1))
        if table is not None:
            law = self.in_user_columns(point).distribution(self._matrices(table), self.noise)
            with pyro.plate("rows", law.batch_shape[-1], dim=-1):
                return pyro.sample("y", law)
        likelihood, scale = self.likelihood(point), self.weights if self._is_weighted else 1.0
        if isinstance(likelihood, SectorLikelihood) and self._leverages is not None and not self.flat:
            log_prior = _log_spread_prior(likelihood, self._leverages)
            pyro.factor("spread prior", log_prior[..., None] if batch else log_prior)
        with pyro.plate("rows", len(self.y), dim=-1), poutine.scale(scale=scale):
            return pyro.sample("y", likelihood, obs=self.y if observed else None)

    def _sample_parameters(self, flat: bool) -> Parameters:
        """Run the latent sample statements. With ``flat``, their priors add nothing to the density."""
        parts = []
        for name, indices in self._indices.items():
            prior = self._chosen.get(name) or dist.Normal(0.0, self.deviations, validate_args=False)
            parts.append(_sample(name, prior.expand([len(indices), self.y.shape[1]]), flat))
        fixed = parts[0] if len(parts) == 1 else torch.cat(parts, -2)
        default = dist.HalfNormal(self.y.new_tensor(self.scale / 2), validate_args=False)
        groups = [group.sample(self._group_priors.get(group.name, default)) for group in self.groups]
        free = self.y.new_zeros(*fixed.shape[:-2], 0)
        if self.noise.size:
            prior = dist.Normal(self.y.new_zeros(self.noise.size), self.noise.prior_sd, validate_args=False)
            free = _sample("covariance", prior, flat)
        return Parameters(fixed, free, [lower for lower, _ in groups], [effects for _, effects in groups])

    def _matrices(self, table: Data) -> Matrices:
        if self._design is None:
            raise ValueError(
                "This model was pickled by a release that kept no formula in it. Use fit.sample."
            )
        return self._design.matrices(self._design.read(table, whole=True)[0])

    def loc(self, point: Parameters) -> Tensor:
        """The loc of each fitted row, at parameters on orthonormal columns."""
        parts = (group.at_rows(effects) for group, effects in zip(self.groups, point.effects, strict=True))
        return sum(parts, self.columns @ point.coefficients)

    def likelihood(self, point: Parameters) -> dist.TorchDistribution:
        """The distribution of the fitted rows, at parameters on orthonormal columns."""
        free = point.free if point.free.dim() == 1 else point.free[..., None, :]
        return as_recorded(self.noise.distribution(self.loc(point), free), self.sector, self._duplicates)

    @property
    def deviations(self) -> Tensor:
        """The prior standard deviations of the first ``columns``: those that have the default prior."""
        return self.scale * self._shares

    def coefficients(self, values: Mapping[str, Tensor]) -> Tensor:
        """β for the columns of the formula, of shape ``(..., columns, n)``, from the values of the sites."""
        return self._user_coefficients(torch.cat([values[name] for name in self._indices], -2))

    def _user_coefficients(self, fixed: Tensor) -> Tensor:
        # All draws go side by side, or torch would copy the matrix for each.
        columns = fixed[..., self._order.argsort(), :].movedim(-2, 0)
        solved = torch.linalg.solve_triangular(self._root, columns.flatten(1), upper=True)
        return solved.reshape(columns.shape).movedim(0, -2).contiguous()

    def from_sites(self, values: Mapping[str, Tensor]) -> Parameters:
        """The parameters on orthonormal columns, from the values of the sites."""
        fixed = torch.cat([values[name] for name in self._indices], -2)
        free = values["covariance"] if self.noise.size else fixed.new_zeros(*fixed.shape[:-2], 0)
        groups = [group.from_sites(values) for group in self.groups]
        return Parameters(fixed, free, [lower for lower, _ in groups], [effects for _, effects in groups])

    def to_sites(self, point: Parameters) -> dict[str, Tensor]:
        """The values of the sites: the inverse of ``from_sites``, without a dimension of draws."""
        sizes = [len(indices) for indices in self._indices.values()]
        values = dict(zip(self._indices, point.coefficients.split(sizes), strict=True))
        for group, lower, effects in zip(self.groups, point.factors, point.effects, strict=True):
            values |= group.to_sites(lower, effects)
        return values | ({"covariance": point.free} if self.noise.size else {})

    def in_user_columns(self, draws: Parameters) -> Parameters:
        """What ``from_sites`` gives, on the columns of the formula."""
        inverses = [group.root.inverse() for group in self.groups]
        return Parameters(
            self._user_coefficients(draws.coefficients),
            draws.free,
            [inverse @ lower for inverse, lower in zip(inverses, draws.factors, strict=True)],
            [effects @ inverse.T for inverse, effects in zip(inverses, draws.effects, strict=True)],
        )

    def _to_state(self) -> State:
        design = self._design and pack_design(self._design, lambda label: label)
        groups = [dict(vars(group)) for group in self.groups]
        state = vars(self) | {"_design": design, "noise": self.noise.option, "groups": groups}
        if self._duplicates is not None:
            state["_duplicates"] = tuple(self._duplicates)
        return state

    def _from_state(self, state: State, version: int) -> None:
        if version == 0:
            state |= {"noise": state["noise"].option, "groups": [*map(vars, state["groups"])]}
            state |= {"_indices": state.pop("_places"), "_group_priors": state.pop("priors").groups}
            state |= {"weights": torch.ones_like(state["y"][:, 0]), "_is_weighted": False}
            state |= {"_design": None, "sector": None, "_duplicates": None, "_leverages": None}
        vars(self).update(state)
        if state["_design"] is not None:
            header, tensors = state["_design"]
            self._design = unpack_design(header, tensors, lambda label: label, FORMS)
        if state["_duplicates"] is not None:
            self._duplicates = Duplicates(*state["_duplicates"])
        self.noise = Noise(state["noise"], self.y, self.weights)
        self.groups = [GroupEffects.restore(group) for group in state["groups"]]


def _sample(name: str, prior: dist.TorchDistribution, flat: bool) -> Tensor:
    """One site, whose prior is masked out if ``flat``."""
    prior = prior.to_event()
    return pyro.sample(name, prior.mask(False) if flat else prior)


def _log_spread_prior(likelihood: SectorLikelihood, leverages: Tensor) -> Tensor:
    """A factor that makes the default prior uniform in 1/‖loc‖, where that is below the rounding step.

    Angles that fill one or two sectors fit every long loc equally well, and a normal prior alone would put
    the interval far out on that ridge. The factor 1/(1 + (‖loc‖ w/2)²), for sectors of width w, turns the
    density of ‖loc‖ there into one that is flat in the spread 1/‖loc‖. As in Firth's (1993) penalty, each row
    counts by its leverage, so the rows of a level count once in all.
    """
    loc = likelihood.base.loc
    return -(dot(loc, loc) * (likelihood.width / 2) ** 2).log1p() @ leverages
