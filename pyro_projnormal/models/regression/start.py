"""A pilot fit. It sets the scale of the priors and the coordinates of the groups, and is the start."""

from collections.abc import Mapping

import torch
from pyro import poutine
from torch import Tensor
from torch.distributions import biject_to

from ...data import Data
from ...optimise import minimise, objective_of
from .model import Parameters, RegressionModel

# The prior's scale is this many times the size of a coordinate of loc. Its pull on the length of loc is then
# worth less than a quarter of a row.
_WEAKNESS = 3.0
# For nearly uniform rows it is this, at which one term alone can narrow a circle's spread to 15°.
_LEAST_SCALE = 3.0
# A scale that is too small grows threefold or more each round, so these span any real concentration.
_ROUNDS = 6
# In nats, and in steps of L-BFGS. The pilot need only come within the posterior's own width.
_TOLERANCE = 1e-3
_STEPS = 300


class Landscape:
    """The negative log density of a model, over one flat vector of its unconstrained sites."""

    def __init__(self, model: RegressionModel, values: Mapping[str, Tensor]) -> None:
        self._model = model
        sites = self._sites(values)
        self._maps = {name: biject_to(sites[name]["fn"].support) for name in values}
        self._free = {name: self._maps[name].inv(value) for name, value in values.items()}
        self.start = torch.cat([value.flatten() for value in self._free.values()])

    def _sites(self, values: Mapping[str, Tensor]) -> Mapping[str, Data]:
        return poutine.trace(poutine.condition(self._model, dict(values))).get_trace().nodes

    def _split(self, x: Tensor) -> dict[str, Tensor]:
        parts = zip(self._free.items(), x.split([v.numel() for v in self._free.values()], -1), strict=True)
        return {name: part.unflatten(-1, like.shape) for (name, like), part in parts}

    def values(self, x: Tensor) -> dict[str, Tensor]:
        return {name: self._maps[name](part) for name, part in self._split(x).items()}

    def energy(self, x: Tensor) -> Tensor:
        free, values = self._split(x), self.values(x)
        sites = (site for site in self._sites(values).values() if site["name"] in (*values, "y"))
        total = sum(site["fn"].log_prob(site["value"]).sum() for site in sites)
        jacobians = (self._maps[name].log_abs_det_jacobian(free[name], values[name]).sum() for name in values)
        return -sum(jacobians, torch.as_tensor(total))

    def objective(self, x: Tensor) -> tuple[float, Tensor]:
        # A trial step can overflow a prior of the user's, which checks its values.
        return objective_of(self.energy, ValueError)(x)

    def descend(self, tolerance: float) -> Tensor:
        """The mode. Each coordinate is measured in about its posterior standard deviation."""
        counts = dict.fromkeys(self._free, len(self._model.y))
        for group in self._model.groups:
            counts |= dict(zip(group.sites, [group.shape[0] * group.shape[1]] * 2 + [1], strict=True))
        units = torch.cat(
            [torch.full_like(v, counts[name] ** -0.5).flatten() for name, v in self._free.items()]
        )
        return minimise(
            self.objective, self.start, tolerance=tolerance, max_iterations=_STEPS, stretch=units
        ).x


def pilot(model: RegressionModel, informative: Tensor) -> tuple[Parameters, bool]:
    """Tune ``model`` to its data. Return the mode, and whether the length of loc came to rest.

    Only the ``informative`` rows set the scale: a row that has a coefficient to itself has no best length.
    """
    point, settled = _least_squares(model), False
    for number in range(_ROUNDS):
        loc = _row_locs(model, point)
        lengths = loc[informative].norm(dim=-1).sort().values
        # A few rows with tied angles must not carry the scale off with them.
        size = min(lengths.square().mean().sqrt(), lengths[int(0.95 * (len(lengths) - 1))])
        scale = model.priors.scale or max(_LEAST_SCALE, _WEAKNESS * float(size) / loc.shape[1] ** 0.5)
        settled = number > bool(model.groups) and scale < 1.5 * model.scale
        model.scale = scale
        for group in model.groups:
            group.align(loc)
        if settled:
            break
        landscape = Landscape(model, model.write(point))
        point = model.read(landscape.values(landscape.descend(_TOLERANCE)))
    return point, settled


def _least_squares(model: RegressionModel) -> Parameters:
    """Regress y on the columns, then each group term on what is left, and scale the noise to 1."""
    rest, n = model.y, model.y.shape[1]
    fixed = torch.linalg.lstsq(model.columns, rest).solution
    rest, effects = rest - model.columns @ fixed, []
    for group in model.groups:
        ridge = group.gram + torch.eye(group.shape[2], dtype=rest.dtype)
        effects.append(torch.linalg.solve(ridge, group.total(group.columns[..., None] * rest[:, None])).mT)
        rest = rest - (effects[-1][group.codes] * group.columns[:, None]).sum(-1)
    gain = ((n - 1) / rest.square().sum(-1).mean().clamp(min=1e-16)).sqrt()
    factors = [(gain * part.square().mean((0, 1)).sqrt()).clamp(min=0.1).diag() for part in effects]
    return Parameters(gain * fixed, model.noise.start(), factors, [gain * part for part in effects])


def _row_locs(model: RegressionModel, point: Parameters) -> Tensor:
    parts = zip(model.groups, point.effects, strict=True)
    return sum(
        ((u[g.codes] * g.columns[:, None]).sum(-1) for g, u in parts), model.columns @ point.coefficients
    )
