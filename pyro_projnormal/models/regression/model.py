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
from ...formula import Design, Matrices, Term, orthonormal, pack_design, term_name, unpack_design
from ...maths import default_device, dot
from ...results import Picklable, State
from .groups import GroupEffects
from .noise import Noise
from .priors import ChosenPriors
from .response import FORMS, Response
from .rounding import Duplicates, SectorLikelihood, as_recorded, find_duplicates


class RegressionParameters(NamedTuple):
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
        """All the tensors, in one list."""
        return [self.coefficients, self.free, *self.factors, *self.effects]

    def map(self, function: Callable[[Tensor], Tensor]) -> "RegressionParameters":
        """Apply a function to each tensor."""
        factors = [function(factor) for factor in self.factors]
        effects = [function(effect) for effect in self.effects]
        return RegressionParameters(function(self.coefficients), function(self.free), factors, effects)

    def take(self, draws: int | slice | Tensor) -> "RegressionParameters":
        """The draws with these indices."""
        return self.map(lambda values: values[draws])

    def distribution(self, rows: Matrices, noise: Noise, integrate: bool = True) -> ProjectedNormal:
        """The law of each row at each draw. A new level's effect is integrated out, or else is 0.

        That effect is Gaussian and the same in every direction, so the integral only widens x.
        """
        loc = rows.fixed @ self.coefficients
        variances = []
        for (columns, codes), factor, effects in zip(rows.groups, self.factors, self.effects, strict=True):
            is_new = codes < 0
            if not is_new.all():
                known_columns = columns * ~is_new[:, None]
                loc = loc + (effects[..., codes, :, :] * known_columns[:, None]).sum(-1)
            if integrate and is_new.any():
                variances.append((columns @ factor).square().sum(-1) * is_new)
        extra_variance = None
        if variances:
            extra_variance = torch.stack(variances).sum(0)
        return noise.distribution(loc, self.free[..., None, :], extra_variance)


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
        self.y = response.y
        self.weights = response.weights
        self.sector = response.sector
        self._is_weighted = design.weights is not None
        self.noise = Noise(covariance, self.y, self.weights)
        self.scale = priors.scale or 1.0
        self.flat = False
        self.groups = [GroupEffects(grouping, design, self.y, self.weights) for grouping in design.groupings]
        self._group_priors = priors.groups

        # R of the columns' QR decomposition, which maps coefficients to the sites. A term with a prior of the
        # user's keeps its own coefficients, only rescaled.
        owners = design.fixed.owners  # The term of each column.
        has_user_prior = torch.tensor([term in priors.terms for term in owners])
        self._root = torch.where(has_user_prior[:, None], design.root.diag().diag(), design.root)

        # One site holds all the columns with the default prior, and each of the user's priors has its own.
        self._indices: dict[str, list[int]] = {}  # The columns of each site.
        self._chosen: dict[str, dist.TorchDistribution] = {}  # The user's priors, by site.
        default_columns = [j for j, term in enumerate(owners) if term not in priors.terms]
        if default_columns:
            self._indices["fixed"] = default_columns
        for term, prior in priors.terms.items():
            name = f"fixed: {term_name(term)}"
            self._indices[name] = [j for j, owner in enumerate(owners) if owner == term]
            scales = self._root.diag()[self._indices[name]]
            self._chosen[name] = _rescaled_prior(term, prior, scales, response.n)
        widths = Counter(owners)  # A term's prior variance is divided among its columns.
        self._shares = self.y.new_tensor([widths[owners[j]] ** -0.5 for j in default_columns])[:, None]
        self._order = torch.tensor([j for indices in self._indices.values() for j in indices])
        self.columns = orthonormal(design.matrix, self._root)[:, self._order]

        self._duplicates = None
        self._leverages = None
        if self.sector is not None:
            self._duplicates = find_duplicates(design, self.y)
            if priors.scale is None and not priors.terms:
                self._leverages = response.shares * self.columns.square().sum(-1)

    @default_device("cpu")
    def __call__(self, table: Data = None, observed: bool = True) -> Tensor:
        """Run the model on the fitted rows, or draw a unit vector for each row of another ``table``.

        With ``observed=False`` it draws those of the fitted rows, as ``Predictive`` needs.
        """
        if isinstance(table, bool):  # model(False) means observed=False.
            observed = table
            table = None
        point = self._sample_parameters(self.flat and observed and table is None)
        # Under a plate of particles, every site comes with a dimension of size 1 in the place of the rows.
        batch_dims = point.coefficients.dim() - 2
        if batch_dims:
            point = point.map(lambda values: values.squeeze(batch_dims - 1))
        if table is not None:
            law = self.in_user_columns(point).distribution(self._matrices(table), self.noise)
            with pyro.plate("rows", law.batch_shape[-1], dim=-1):
                return pyro.sample("y", law)

        likelihood = self.likelihood(point)
        if isinstance(likelihood, SectorLikelihood) and self._leverages is not None and not self.flat:
            log_prior = _log_spread_prior(likelihood, self._leverages)
            if batch_dims:
                log_prior = log_prior[..., None]
            pyro.factor("spread prior", log_prior)
        frequencies: Tensor | float = 1.0
        if self._is_weighted:
            frequencies = self.weights
        with pyro.plate("rows", len(self.y), dim=-1), poutine.scale(scale=frequencies):
            if observed:
                return pyro.sample("y", likelihood, obs=self.y)
            return pyro.sample("y", likelihood)

    def _sample_parameters(self, flat: bool) -> RegressionParameters:
        """Run the latent sample statements. With ``flat``, their priors add nothing to the density."""
        parts = []
        for name, indices in self._indices.items():
            prior = self._chosen.get(name) or dist.Normal(0.0, self.deviations, validate_args=False)
            parts.append(_sample(name, prior.expand([len(indices), self.y.shape[1]]), flat))
        fixed = parts[0]
        if len(parts) > 1:
            fixed = torch.cat(parts, -2)

        default_prior = dist.HalfNormal(self.y.new_tensor(self.scale / 2), validate_args=False)
        factors = []
        effects = []
        for group in self.groups:
            factor, effect = group.sample(self._group_priors.get(group.name, default_prior))
            factors.append(factor)
            effects.append(effect)

        free = self.y.new_zeros(*fixed.shape[:-2], 0)
        if self.noise.size:
            prior = dist.Normal(self.y.new_zeros(self.noise.size), self.noise.prior_sd, validate_args=False)
            free = _sample("covariance", prior, flat)
        return RegressionParameters(fixed, free, factors, effects)

    def _matrices(self, table: Data) -> Matrices:
        """The design at the rows of a new table, which must all be complete."""
        if self._design is None:
            raise ValueError(
                "This model was pickled by a release that kept no formula in it. Use fit.sample."
            )
        return self._design.matrices(self._design.read(table, whole=True)[0])

    def loc(self, point: RegressionParameters) -> Tensor:
        """The loc of each fitted row, at parameters on orthonormal columns."""
        loc = self.columns @ point.coefficients
        for group, effects in zip(self.groups, point.effects, strict=True):
            loc = loc + group.at_rows(effects)
        return loc

    def likelihood(self, point: RegressionParameters) -> dist.TorchDistribution:
        """The distribution of the fitted rows, at parameters on orthonormal columns."""
        if point.free.dim() == 1:
            free = point.free
        else:
            free = point.free[..., None, :]
        return as_recorded(self.noise.distribution(self.loc(point), free), self.sector, self._duplicates)

    @property
    def deviations(self) -> Tensor:
        """The prior standard deviations of the first ``columns``: those that have the default prior."""
        return self.scale * self._shares

    def coefficients(self, values: Mapping[str, Tensor]) -> Tensor:
        """β for the columns of the formula, of shape ``(..., columns, n)``, from the values of the sites."""
        return self._user_coefficients(torch.cat([values[name] for name in self._indices], -2))

    def _user_coefficients(self, fixed: Tensor) -> Tensor:
        """β for the formula's columns, from the coefficients of the orthonormal ones."""
        # All draws go side by side, or torch would copy the matrix for each.
        columns = fixed[..., self._order.argsort(), :].movedim(-2, 0)
        solved = torch.linalg.solve_triangular(self._root, columns.flatten(1), upper=True)
        return solved.reshape(columns.shape).movedim(0, -2).contiguous()

    def from_sites(self, values: Mapping[str, Tensor]) -> RegressionParameters:
        """The parameters on orthonormal columns, from the values of the sites."""
        fixed = torch.cat([values[name] for name in self._indices], -2)
        if self.noise.size:
            free = values["covariance"]
        else:
            free = fixed.new_zeros(*fixed.shape[:-2], 0)
        factors = []
        effects = []
        for group in self.groups:
            factor, effect = group.from_sites(values)
            factors.append(factor)
            effects.append(effect)
        return RegressionParameters(fixed, free, factors, effects)

    def to_sites(self, point: RegressionParameters) -> dict[str, Tensor]:
        """The values of the sites: the inverse of ``from_sites``, without a dimension of draws."""
        sizes = [len(indices) for indices in self._indices.values()]
        values = dict(zip(self._indices, point.coefficients.split(sizes), strict=True))
        for group, lower, effects in zip(self.groups, point.factors, point.effects, strict=True):
            values |= group.to_sites(lower, effects)
        if self.noise.size:
            values["covariance"] = point.free
        return values

    def in_user_columns(self, draws: RegressionParameters) -> RegressionParameters:
        """What ``from_sites`` gives, on the columns of the formula."""
        inverses = [group.root.inverse() for group in self.groups]
        return RegressionParameters(
            self._user_coefficients(draws.coefficients),
            draws.free,
            [inverse @ lower for inverse, lower in zip(inverses, draws.factors, strict=True)],
            [effects @ inverse.T for inverse, effects in zip(inverses, draws.effects, strict=True)],
        )

    def _to_state(self) -> State:
        """The attributes, with the design, the noise and the groups as plain data."""
        design = self._design and pack_design(self._design, lambda label: label)
        groups = [dict(vars(group)) for group in self.groups]
        state = vars(self) | {"_design": design, "noise": self.noise.option, "groups": groups}
        if self._duplicates is not None:
            state["_duplicates"] = tuple(self._duplicates)
        return state

    @default_device("cpu")
    def _from_state(self, state: State, version: int) -> None:
        """Set up the model from its state. Version 0 held objects, and had no weights or rounding."""
        if version == 0:
            state["noise"] = state["noise"].option
            state["groups"] = [vars(group) for group in state["groups"]]
            state["_indices"] = state.pop("_places")
            state["_group_priors"] = state.pop("priors").groups
            state["weights"] = torch.ones_like(state["y"][:, 0])
            state["_is_weighted"] = False
            state |= dict.fromkeys(["_design", "sector", "_duplicates", "_leverages"])
        vars(self).update(state)
        if state["_design"] is not None:
            header, tensors = state["_design"]
            self._design = unpack_design(header, tensors, lambda label: label, FORMS)
        if state["_duplicates"] is not None:
            self._duplicates = Duplicates(*state["_duplicates"])
        self.noise = Noise(state["noise"], self.y, self.weights)
        self.groups = [GroupEffects.restore(group) for group in state["groups"]]


def _rescaled_prior(
    term: Term, prior: dist.TorchDistribution, scales: Tensor, n: int
) -> dist.TorchDistribution:
    """The prior of a term's site, from the user's prior of its coefficients and its columns' ``scales``."""
    try:
        prior = prior.expand([len(scales), n])
    except (RuntimeError, ValueError):
        raise ValueError(
            f"The prior of {term_name(term)} has shape {tuple(prior.batch_shape)}, which does not "
            f"broadcast to its {len(scales)} column(s) by {n} coordinates."
        ) from None
    return dist.TransformedDistribution(prior, [dist.transforms.AffineTransform(0.0, scales[:, None])])


def _sample(name: str, prior: dist.TorchDistribution, flat: bool) -> Tensor:
    """One site, whose prior is masked out if ``flat``."""
    prior = prior.to_event()
    if flat:
        prior = prior.mask(False)
    return pyro.sample(name, prior)


def _log_spread_prior(likelihood: SectorLikelihood, leverages: Tensor) -> Tensor:
    """A factor that makes the default prior uniform in 1/‖loc‖, where that is below the rounding step.

    Angles that fill one or two sectors fit every long loc equally well, and a normal prior alone would put
    the interval far out on that ridge. The factor 1/(1 + (‖loc‖ w/2)²), for sectors of width w, turns the
    density of ‖loc‖ there into one that is flat in the spread 1/‖loc‖. As in Firth's (1993) penalty, each row
    counts by its leverage, so the rows of a level count once in all.
    """
    loc = likelihood.base.loc
    return -(dot(loc, loc) * (likelihood.width / 2) ** 2).log1p() @ leverages
