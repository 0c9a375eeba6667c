"""The Pyro model of a regression."""

from collections import Counter
from collections.abc import Mapping
from typing import NamedTuple

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from ...formula import Design, orthonormal, term_name
from .groups import GroupEffects
from .noise import Noise
from .priors import ChosenPriors


class Parameters(NamedTuple):
    """Draws of everything, along the first dimension.

    Attributes:
        coefficients: of shape ``(draws, fixed columns, n)``.
        free: the numbers that ``Noise`` makes a covariance from.
        factors: for each group term, the F in the covariance FF' between its columns.
        effects: for each group term, of shape ``(draws, levels, n, its columns)``.
    """

    coefficients: Tensor
    free: Tensor
    factors: list[Tensor]
    effects: list[Tensor]

    def take(self, draws: int | slice) -> "Parameters":
        groups = ([part[draws] for part in parts] for parts in (self.factors, self.effects))
        return Parameters(self.coefficients[draws], self.free[draws], *groups)


class RegressionModel:
    """y ~ ProjectedNormal(Xβ + Σ Zu, Σ), as a Pyro model that holds its data.

    Its sites are on orthonormal columns, which is what makes the default priors free of the covariates'
    origins and units. ``coefficients`` turns their values into the coefficients of the user's columns.

    Attributes:
        scale: the standard deviation that each fixed term adds to each coordinate of loc, a priori.
        flat: whether the priors count for nothing, so that the mode is the maximum of the likelihood.
    """

    def __init__(self, design: Design, y: Tensor, noise: Noise, priors: ChosenPriors) -> None:
        self.y, self.noise, self.priors = y, noise, priors
        self.scale, self.flat = priors.scale or 1.0, False
        self.groups = [GroupEffects(grouping, design, y) for grouping in design.groupings]
        owners = design.fixed.owners
        # A term with a prior of the user's keeps its own coefficients, only rescaled.
        chosen = torch.tensor([term in priors.terms for term in owners])
        self._root = torch.where(chosen[:, None], design.root.diag().diag(), design.root)
        self._places = {"fixed": [j for j, term in enumerate(owners) if term not in priors.terms]}
        self._chosen = {}
        for term, prior in priors.terms.items():
            name = f"fixed: {term_name(term)}"
            self._places[name] = [j for j, owner in enumerate(owners) if owner == term]
            units = self._root.diag()[self._places[name], None]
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
        widths = Counter(owners)
        self._shares = self.y.new_tensor([widths[owners[j]] ** -0.5 for j in self._places["fixed"]])[:, None]
        self._places = {name: places for name, places in self._places.items() if places}
        self._order = torch.tensor([j for places in self._places.values() for j in places])
        self.columns = orthonormal(design.matrix, self._root)[:, self._order]

    def __call__(self, observed: bool = True) -> Tensor:
        """Run the model. With ``observed=False`` it draws the directions, as ``Predictive`` needs."""
        parts = []
        for name in self._places:
            prior = self._chosen.get(name) or dist.Normal(0.0, self.deviations, validate_args=False)
            parts.append(self._sample(name, prior.expand([len(self._places[name]), self.y.shape[1]])))
        loc = self.columns @ (parts[0] if len(parts) == 1 else torch.cat(parts, -2))
        for group in self.groups:
            default = dist.HalfNormal(self.y.new_tensor(self.scale / 2), validate_args=False)
            loc = loc + group.sample(self.priors.groups.get(group.name, default))
        free = self.y.new_zeros(0)
        if self.noise.size:
            free = self._sample(
                "covariance", dist.Normal(self.y.new_zeros(self.noise.size), self.noise.spread)
            )
        # Under a plate of particles, every site comes with a dimension of size 1 in the place of the rows.
        loc = loc.squeeze(-3) if loc.dim() > 2 else loc
        with pyro.plate("rows", len(self.y), dim=-1):
            return pyro.sample("y", self.noise.distribution(loc, free), obs=self.y if observed else None)

    def _sample(self, name: str, prior: dist.TorchDistribution) -> Tensor:
        return pyro.sample(name, prior.to_event().mask(False) if self.flat else prior.to_event())

    @property
    def deviations(self) -> Tensor:
        """The prior standard deviations of the first ``columns``: those that have the default prior."""
        return self.scale * self._shares

    def coefficients(self, values: Mapping[str, Tensor]) -> Tensor:
        """β for the columns of the formula, of shape ``(..., columns, n)``, from the values of the sites."""
        return self._in_user_columns(torch.cat([values[name] for name in self._places], -2))

    def _in_user_columns(self, fixed: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(self._root, fixed[..., self._order.argsort(), :], upper=True)

    def read(self, values: Mapping[str, Tensor]) -> Parameters:
        """The parameters on orthonormal columns, from the values of the sites."""
        fixed = torch.cat([values[name] for name in self._places], -2)
        free = values["covariance"] if self.noise.size else fixed.new_zeros(*fixed.shape[:-2], 0)
        groups = [group.read(values) for group in self.groups]
        return Parameters(fixed, free, [lower for lower, _ in groups], [effects for _, effects in groups])

    def write(self, point: Parameters) -> dict[str, Tensor]:
        """The values of the sites: the inverse of ``read``, without a dimension of draws."""
        sizes = [len(places) for places in self._places.values()]
        values = dict(zip(self._places, point.coefficients.split(sizes), strict=True))
        for group, lower, effects in zip(self.groups, point.factors, point.effects, strict=True):
            values |= group.write(lower, effects)
        return values | ({"covariance": point.free} if self.noise.size else {})

    def for_user(self, draws: Parameters) -> Parameters:
        """What ``read`` gives, on the columns of the formula."""
        inverses = [group.root.inverse() for group in self.groups]
        return Parameters(
            self._in_user_columns(draws.coefficients),
            draws.free,
            [inverse @ lower for inverse, lower in zip(inverses, draws.factors, strict=True)],
            [effects @ inverse.T for inverse, effects in zip(inverses, draws.effects, strict=True)],
        )
