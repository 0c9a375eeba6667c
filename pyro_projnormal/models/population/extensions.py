"""Checks on what a user adds to a population: a noise part, or a subclass's hooks.

Whatever either returns takes effect, or is refused by name.
"""

from collections.abc import Callable, Collection, Mapping
from typing import Any

import pyro.distributions as dist
import torch
from pyro import poutine
from pyro.infer.autoguide.initialization import InitMessenger, init_to_median
from torch import Tensor

from ... import infer
from .circuit import Circuit
from .parts import COVARIANCE_AXES, Axes, Part, PopulationNoise, Values
from .recording import Recording

# The methods of ``PopulationModel`` that stand for a part's own.
HOOKS = ("noise", "drive", "curves", "denominator")
# Sites and plates of the model that belong to no part.
_RESERVED = ("responses", "totals", "trials", "variance", "spectrum", "conditions", "gains", "modulations")


def require_noise_part(noise: object, others: Collection[type[Part]]) -> None:
    """Refuse a ``noise`` that is not a part, or whose names clash with those of the model's other parts."""
    if not isinstance(noise, PopulationNoise):
        raise ValueError(f"noise must be an instance of a subclass of pn.PopulationNoise, not {noise!r}.")
    owner = type(noise).__name__
    taken = {*_RESERVED, *COVARIANCE_AXES}
    for part in others:
        taken |= {*part.priors, *part.saved}
    for name in (*noise.priors, *noise.saved):
        if name in taken:
            raise ValueError(f"{owner} uses the name {name!r}, which the model already has. Choose another.")
        taken.add(name)
    for name, prior in noise.priors.items():
        if not isinstance(prior, dist.Distribution):
            raise ValueError(f"{owner}.priors[{name!r}] must come from pyro.distributions, not be {prior!r}.")
    for name, axes in noise.saved.items():
        if not (isinstance(axes, tuple) and all(isinstance(axis, str) for axis in axes)):
            raise ValueError(
                f"{owner}.saved[{name!r}] must be a tuple that names each axis, such as ('neuron',), or () "
                f"for one number, not {axes!r}."
            )


def require_hooks_used(owner: str, overridden: Collection[str], has_tuning: bool) -> None:
    """Refuse an override of ``drive`` or ``curves`` alone, where the model calls only the other."""
    if has_tuning and "drive" in overridden and "curves" not in overridden:
        raise ValueError(f"{owner} overrides drive, but tuning uses curves. Override that.")
    if not has_tuning and "curves" in overridden and "drive" not in overridden:
        raise ValueError(f"{owner} overrides curves, but a model without tuning uses drive. Override that.")


def checked_hook(name: str, title: str, method: Callable, circuit: Circuit) -> Callable:
    """The method, with what it returns checked and put in the model's dtype. Errors call it ``title``."""

    def noise(responses: Tensor) -> Values:
        """D, W and the part's other saved parameters."""
        axes = {**COVARIANCE_AXES, **circuit.noise.saved}
        remedy = "To keep another parameter, name it in the saved of a pn.PopulationNoise."
        result = _require_parameters(title, method(responses), axes, responses, remedy)
        _require_usable_rank(title, result["cov_factor"].shape[-1], circuit.observation.max_rank)
        return result

    def denominator(responses: Tensor) -> Values:
        """Those of B and c that the pool takes."""
        axes = {key: circuit.pool.saved[key] for key in circuit.pool.denominator_names}
        result = _require_parameters(
            title, method(responses), axes, responses, circuit.pool.denominator_advice
        )
        known = circuit.pool.B
        if not circuit.observation.on_surface or not isinstance(known, Tensor):
            return result
        if not torch.allclose(result["B"], known.to(responses)):
            raise ValueError(f"{title} changes B, but the responses lie on the known one. Pass it as B=.")
        return result

    def drives(count: int, extent: int | Tensor, given: Mapping[str, Tensor]) -> Tensor:
        """So many rows of drives, or of their weights."""
        result = method(extent, given)
        shape = (count, given["cov_diag"].shape[-1])
        if not isinstance(result, Tensor) or result.shape[-2:] != shape:
            raise ValueError(f"{title} must return a tensor of shape {shape}, not {_describe(result)}.")
        return result.to(given["cov_diag"])

    hooks: dict[str, Callable] = {
        "noise": noise,
        "denominator": denominator,
        "drive": lambda count, given: drives(count, count, given),
        "curves": lambda spectrum, given: drives(1 + spectrum.shape[-1], spectrum, given),
    }
    return hooks[name]


def _require_parameters(title: str, result: Any, axes: Axes, responses: Tensor, remedy: str) -> Values:
    """The result in the responses' dtype. It must hold these parameters, with these axes, and no other."""
    if not isinstance(result, Mapping):
        raise ValueError(f"{title} must return a dict of tensors, not {_describe(result)}.")
    unused = [name for name in result if name not in axes]
    if unused:
        raise ValueError(f"{title} returns {unused}, which this model would not use. {remedy}")
    n = responses.shape[-1]
    checked = {}
    for name, own_axes in axes.items():
        if name not in result:
            raise ValueError(f"{title} must return {list(axes)}, but it leaves out {name!r}.")
        value = torch.as_tensor(result[name], dtype=responses.dtype, device=responses.device)
        sizes = zip(reversed(own_axes), reversed(value.shape), strict=False)
        if value.dim() < len(own_axes) or any(axis.endswith("neuron") and size != n for axis, size in sizes):
            raise ValueError(
                f"{title} returns {name!r} with the shape {tuple(value.shape)}, but its axes are {own_axes}, "
                f"for {n} neurons."
            )
        checked[name] = value
    return checked


def _require_usable_rank(title: str, rank: int, most: int | None) -> None:
    """Refuse a W with no column, or with more than the observation can integrate over."""
    if not rank:
        raise ValueError(
            f"{title} returns a cov_factor with no column. For no shared noise, give one of zeros."
        )
    if most is not None and rank > most:
        raise ValueError(f"{title} returns a cov_factor with {rank} columns, but counts take at most {most}.")


def run_at(circuit: Circuit, recording: Recording, values: Values) -> Values:
    """The value of every site, with the latent ones at these values or else in the middle of their priors.

    A noise that is no covariance there is refused.
    """

    def initial_value(site: Any) -> Tensor:
        """The given value, unless a hook has used its name for a site of another shape or support."""
        value = values.get(site["name"])
        if value is not None and value.shape == site["fn"].shape() and site["fn"].support.check(value).all():
            return value
        return init_to_median(site)

    program = InitMessenger(initial_value)(circuit.sample)
    with infer.isolated():
        trace = poutine.trace(program).get_trace(recording, recording.responses.dtype)
    nodes: Any = poutine.util.prune_subsample_sites(trace).nodes
    _require_valid_noise(nodes["_RETURN"]["value"], {**COVARIANCE_AXES, **circuit.noise.saved})
    return {name: site["value"] for name, site in nodes.items() if site["type"] == "sample"}


def _require_valid_noise(parameters: Values, axes: Axes) -> None:
    """Refuse one draw of the parameters whose noise has an axis too many, or is no covariance."""
    for name, own_axes in axes.items():
        value = parameters[name]
        if value.dim() != len(own_axes):
            raise ValueError(
                f"The noise gives {name!r} the shape {tuple(value.shape)}, but its axes are {own_axes}."
            )
        if not value.isfinite().all():
            raise ValueError(f"The noise gives a {name!r} that is not finite, where the fit starts.")
    if (parameters["cov_diag"] <= 0).any():
        raise ValueError("The noise gives a 'cov_diag' that is not positive. It holds variances: use exp.")


def _describe(value: object) -> str:
    """A tensor's shape, or the type of anything else."""
    if isinstance(value, Tensor):
        return f"one of shape {tuple(value.shape)}"
    return f"a {type(value).__name__}"
