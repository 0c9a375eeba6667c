"""Replacing latent sites that no fixed bijection reaches with ones on all of Rⁿ."""

from collections.abc import Callable
from typing import Any

import pyro
import pyro.distributions as dist
import torch
from pyro import poutine
from pyro.infer import reparam as pyro_reparam
from torch import Tensor
from torch.distributions import constraints

from ..distributions import ProjectedNormalBase, parts_of
from .model import Program, Site, isolated, sites


class ProjectedNormalReparam(pyro_reparam.reparam.Reparam):
    """Reparameterise a latent site of any of the four families through standard normal noise.

        y = x / sqrt(x'Bx + c),  x = μ + Σ^(1/2) ε

    The new latent site ε is named ``f"{name}_normal"``, and the old one becomes deterministic. An initial
    value for the old site is kept, and an observed site is left as it is.

    Example:
        >>> model = lambda: pyro.sample("z", pn.ProjectedNormal(torch.ones(5)))
        >>> model = pyro.poutine.reparam(model, {"z": pn.ProjectedNormalReparam()})
        >>> pyro.poutine.trace(model).get_trace().stochastic_nodes
        ['z_normal']
    """

    def apply(self, msg: Site) -> Site:
        """Sample the noise, and give the site the value that follows from it."""
        fn = msg["fn"]
        value = msg["value"]
        if msg["is_observed"]:
            return {"fn": fn, "value": value, "is_observed": True}
        base, extra, mask = sites.unwrap(fn)
        if not isinstance(base, ProjectedNormalBase):
            raise ValueError(
                f"The site {msg['name']!r} is a {type(base).__module__}.{type(base).__name__}, but "
                "pn.ProjectedNormalReparam takes only the four families of pyro_projnormal. "
                "Use pn.reparam(model), which picks the sites itself."
            )
        noise_fn = dist.Normal(base.loc.new_zeros(()), 1.0).expand(base.loc.shape).to_event(1)
        if mask is not None:
            noise_fn = noise_fn.mask(mask)
        if value is None:
            start = None
        else:
            start = parts_of(base).to_noise(value)
        noise = _auxiliary(f"{msg['name']}_normal", noise_fn.to_event(extra), start)
        if value is None:
            value = parts_of(base).from_noise(noise)
        return _determined(fn, value)


class _FreeReparam(pyro_reparam.reparam.Reparam):
    """Reparameterise a site through the bijection onto its support of the moment, as ``f"{name}_free"``."""

    def apply(self, msg: Site) -> Site:
        """Sample the unconstrained coordinates, and give the site the value that follows from them."""
        fn = msg["fn"]
        value = msg["value"]
        transform = sites.transform_onto(fn.support)
        if value is None:
            start = None
        else:
            start = transform.inv(value)
        free = _auxiliary(f"{msg['name']}_free", dist.TransformedDistribution(fn, [transform.inv]), start)
        if value is None:
            value = transform(free)
        return _determined(fn, value)


def _auxiliary(name: str, fn: dist.TorchDistribution, start: Tensor | None) -> Tensor:
    """A latent site. Pyro's way to give it an initial value is to observe that, and deny having done so."""
    return pyro.sample(name, fn, obs=start, infer={"is_observed": False})


def _determined(fn: dist.TorchDistribution, value: Tensor) -> Site:
    """The message that tells Pyro that a site now has this value."""
    return {"fn": _Determined(fn, value), "value": value, "is_observed": True}


class _Determined(dist.TorchDistribution):
    """What is left at a reparameterised site: a value whose density its auxiliary site has counted.

    A ``poutine.condition`` outside the reparameteriser swaps that value for data. Those are scored by the
    original distribution, where Pyro's masked Delta would silently drop the likelihood.
    """

    arg_constraints: dict[str, Any] = {}  # noqa: RUF012
    has_rsample = True
    # Its value must reach `log_prob` as the same object, so it is never treated as data.
    is_determined = True

    def __init__(self, original: dist.TorchDistribution, value: Tensor) -> None:
        self._original = original
        self._value = value
        super().__init__(original.batch_shape, original.event_shape, validate_args=False)

    @constraints.dependent_property
    def support(self) -> constraints.Constraint | None:
        """That of the original distribution."""
        return self._original.support

    def expand(self, batch_shape: Any, _instance: Any = None) -> Any:
        """The same, with a larger batch."""
        return _Determined(self._original.expand(batch_shape), self._value)

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        """The value."""
        return self._value.expand(self._extended_shape(sample_shape))

    def log_prob(self, value: Tensor) -> Tensor:
        """0 at the site's own value, and the original log density at any other."""
        if value is not self._value:
            return self._original.log_prob(value)
        return value.new_zeros(
            torch.broadcast_shapes(self.batch_shape, value.shape[: value.dim() - self.event_dim])
        )


def reparam(model: Callable) -> Callable:
    """Wrap a model so that NUTS and Pyro's autoguides can take all of its latent sites.

    It reparameterises the latent sites on a sphere or an ellipsoid, and any whose support depends on another
    latent, since NUTS fixes its transforms once. The samples then hold ``f"{name}_normal"`` for a projected
    normal site and ``f"{name}_free"`` for any other; ``Predictive`` turns them back into ``name``.
    ``MLEGuide`` and ``SVIGuide`` do not need this.

    Example:
        >>> model = pn.reparam(lambda: pyro.sample("z", pn.ProjectedNormal(torch.ones(5))))
        >>> pyro.infer.autoguide.AutoNormal(model)()["z_normal"].shape
        torch.Size([5])
    """
    return _Reparameterised(model)


class _Reparameterised:
    """A model whose latent sites are reparameterised where they need it. It can be pickled."""

    def __init__(self, model: Callable) -> None:
        self._model = model
        self._moving: set[str] | None = None

    def __reduce__(self) -> tuple[Callable, tuple[Callable]]:
        return reparam, (self._model,)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        if self._moving is None:
            self._moving = _moving_supports(self._model, args, kwargs)
        return poutine.reparam(self._model, config=self._config)(*args, **kwargs)

    def _config(self, site: Site) -> pyro_reparam.reparam.Reparam | None:
        """The reparameteriser for a site, or None if it needs none."""
        if site["is_observed"]:
            return None
        base = sites.unwrap(site["fn"])[0]
        moving = site["name"] in (self._moving or ())
        if isinstance(base, ProjectedNormalBase):
            if moving or not base.has_c:
                return ProjectedNormalReparam()
            return None
        if isinstance(base, dist.ProjectedNormal):
            return pyro_reparam.ProjectedNormalReparam()
        if moving:
            return _FreeReparam()
        return None


def _moving_supports(model: Callable, args: tuple, kwargs: dict) -> set[str]:
    """The continuous sites whose supports depend on a latent, observed ones included."""
    with isolated():
        return set(Program(model, args, kwargs).moving_supports)
