"""The priors by name, and the sampling of a quantity that varies over neurons, levels and replicates."""

from collections.abc import Mapping
from typing import NamedTuple

import pyro
import pyro.distributions as dist
import torch
from pyro.distributions.torch_distribution import TorchDistributionMixin
from torch import Tensor
from torch.distributions import constraints

from ...data import few, widen, widest_dtype
from .hierarchy import Cells, Hierarchy

# The mean and the sd of the normal prior on the population's average of each quantity that varies.
# Responses are in units of each neuron's mean, and intensities in units of the highest.
_CONTRAST_AVERAGES = {
    "log_baseline": (-1.0, 1.0),
    "log_strength": (0.0, 2.5),  # At full contrast, suppression from 0.02 to 0.98.
    "logit_pooled": (0.0, 2.5),
}
_SIZE_AVERAGES = {
    "log_baseline": (-1.0, 1.0),
    "log_width": (-2.0, 1.5),
    "log_near": (-1.0, 1.0),
    "log_far": (0.0, 2.0),
}
_REPLICATES = ("subject", "subject_level", "recording", "recording_level")


def default_priors(
    is_size: bool, has_features: bool, device: torch.device
) -> dict[str, dist.TorchDistribution]:
    """Every prior that can be replaced, by the name of its site. The manual says what each site is."""
    one = torch.ones((), dtype=widest_dtype(device), device=device)
    priors: dict[str, dist.TorchDistribution] = {
        "exponent": dist.LogNormal((2 * one).log(), 0.4),
        # Jeffreys' prior. Both ends are classical models: Heeger's at 0, and Naka and Rushton's at 1.
        "added": dist.Beta(one / 2, one / 2),
        "height": dist.Normal(0.5 * one, 1.0),
        "height_sd": dist.HalfNormal(one),
        "log_gain": dist.Normal(0 * one, 1.0),
        "log_gain_sd": dist.HalfNormal(0.5 * one),
        "misfit": dist.HalfNormal(0.1 * one),
    }
    if is_size:
        averages = _SIZE_AVERAGES
    else:
        averages = _CONTRAST_AVERAGES
        priors["pool_shape"] = dist.Dirichlet(one.expand(3))
        # Fixed components, such as two gratings, are of one kind, and feed a pool alike to within twofold.
        priors["log_weight"] = dist.Normal(0 * one, 0.3)
        if has_features:  # Odours do not.
            priors["log_weight"] = dist.Normal(0 * one, 1.0)
    for name, (mean, sd) in averages.items():
        priors[name] = dist.Normal(mean * one, sd)
        priors[f"{name}_level"] = dist.Normal(0 * one, 1.0)
        for kind in ("neuron", *_REPLICATES):
            priors[f"{name}_{kind}_sd"] = dist.HalfNormal(one)
    return priors


def read_priors(priors: object, is_size: bool) -> dict[str, dist.TorchDistribution]:
    """The user's priors, checked against the names, the shapes and the supports of the defaults."""
    if priors is None:
        return {}
    if not isinstance(priors, Mapping):
        raise ValueError(f"priors must be a dict of Pyro distributions by name, not {priors!r}.")
    defaults = default_priors(is_size, False, torch.device("cpu"))
    for name, prior in priors.items():
        if name not in defaults:
            raise ValueError(f"priors has the key {name!r}. Use one of {few(defaults, len(defaults))}.")
        default = defaults[name]
        if not isinstance(prior, TorchDistributionMixin) or prior.shape() != default.shape():
            raise ValueError(
                f"priors[{name!r}] must be a Pyro distribution of shape {tuple(default.shape())}, such as "
                f"the default, {default}."
            )
        assert default.support is not None
        if not _is_within(prior.support, default.support):
            raise ValueError(
                f"priors[{name!r}] is over {prior.support}, but {name} must lie in {default.support}. "
                f"Use a distribution like the default, {default}."
            )
    return dict(priors)


def _is_within(inner: constraints.Constraint, outer: constraints.Constraint) -> bool:
    """Whether one support is continuous, and lies within another."""
    if inner.is_discrete or (outer is constraints.simplex) != (inner is constraints.simplex):
        return False
    is_above = getattr(inner, "lower_bound", -torch.inf) >= getattr(outer, "lower_bound", -torch.inf)
    is_below = getattr(inner, "upper_bound", torch.inf) <= getattr(outer, "upper_bound", torch.inf)
    return bool(is_above and is_below)


class MixedModel(NamedTuple):
    """A linear mixed model: each neuron's value, and the effects of the levels and the replicates on it."""

    neuron: Tensor
    level: Tensor | None
    replicates: dict[str, Tensor]

    def at(self, cells: Cells) -> Tensor:
        """The value in these cells."""
        value = self.neuron[cells.neuron]
        if self.level is not None:
            value = value + self.level[cells.level]
        for kind, effects in self.replicates.items():
            if kind in cells.replicates:
                value = value + effects[cells.replicates[kind]]
        return value


class HierarchicalPriors:
    """The priors of one fit, and the ``pyro.sample`` statements that use them."""

    def __init__(
        self, hierarchy: Hierarchy, is_size: bool, chosen: Mapping[str, dist.TorchDistribution]
    ) -> None:
        self.hierarchy = hierarchy
        self._priors = default_priors(is_size, hierarchy.has_features, hierarchy.device) | dict(chosen)

    def sample(self, name: str, *shape: int) -> Tensor:
        """A site of this shape, whose elements each have the prior of this name."""
        value = pyro.sample(name, self._priors[name].expand(shape).to_event(len(shape)))
        return widen(value)

    def effects(self, name: str, *shape: int, mean: Tensor | float = 0.0, sd: str | None = None) -> Tensor:
        """Normal random effects of this shape. Their sd is a site too, by default ``name`` with "_sd"."""
        scale = self.sample(sd or f"{name}_sd")
        normal = dist.Normal(mean, scale, validate_args=False)
        return pyro.sample(name, normal.expand(shape).to_event(len(shape)))

    def mixed(self, name: str, within_only: bool = False) -> MixedModel:
        """A quantity that varies over neurons, levels and replicates.

        With ``within_only``, only the replicates of a level's effect within recordings are kept. That suits a
        quantity that the data fix for each neuron, and whose average is not reported.
        """
        hierarchy = self.hierarchy
        neuron = self.sample(name) + self.effects(f"{name}_neuron", hierarchy.num_neurons)
        level = None
        if hierarchy.num_levels > 1:
            level = self.sample(f"{name}_level", hierarchy.num_levels)
        replicates = {}
        for kind in hierarchy.replicates:
            if within_only and not hierarchy.changes_within_recordings(kind):
                continue
            replicates[kind] = self.effects(f"{name}_{kind}", hierarchy.num_replicates(kind))
        return MixedModel(neuron, level, replicates)

    def gain(self, cells: Cells) -> Tensor | float:
        """The factor on each neuron's response at its level. It is 1 at its recording's first level."""
        levels = self.hierarchy.gain_levels
        if not len(levels):
            return 1.0
        average = self.sample("log_gain", self.hierarchy.num_levels)[levels]
        log_gain = self.effects("log_gain_neuron", len(levels), mean=average, sd="log_gain_sd")
        return torch.nn.functional.pad(log_gain, (1, 0)).exp()[cells.gain]
