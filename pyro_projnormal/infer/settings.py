"""The arguments of ``posterior`` that steer the inference, and their checks."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from numbers import Real

from torch import Tensor

from ..data import require_count

# By method, the default of max_steps.
_DEFAULT_STEPS = {"svi": 10_000, "hmc": 10_000, "nuts": 200, "map": 2000}
# Split R-hat needs two draws in each half of a chain.
SHORTEST_CHAIN = 4


@dataclass(frozen=True)
class Settings:
    """The arguments of one call of ``posterior``, checked and with their defaults filled in."""

    method: str
    seed: int
    num_samples: int
    num_chains: int
    max_steps: int
    init: Mapping[str, Tensor] | None
    rank: int | None
    monitor: Collection[str] | None
    correct: bool
    compile: bool
    max_seconds: float | None


def read_settings(
    *,
    method: str,
    seed: int,
    num_samples: int,
    num_chains: int,
    max_steps: int | None,
    init: Mapping[str, Tensor] | None,
    rank: int | None,
    monitor: Collection[str] | None,
    correct: bool,
    compile: bool,
    max_seconds: float | None,
) -> Settings:
    """Check the arguments, and raise a ``ValueError`` that names any that cannot be used."""
    if method not in _DEFAULT_STEPS:
        raise ValueError(f"method must be one of {[*_DEFAULT_STEPS]}, not {method!r}.")
    if compile not in (True, False):
        raise ValueError(f"compile must be True or False, not {compile!r}.")
    require_seconds(max_seconds)
    if max_seconds is not None and method in ("nuts", "map"):
        raise ValueError(f"max_seconds cannot limit method={method!r}. Limit it with max_steps.")

    fewest_samples = 1
    if method in ("hmc", "nuts"):
        fewest_samples = SHORTEST_CHAIN
    num_samples = require_count("num_samples", num_samples, fewest_samples)
    num_chains = require_count("num_chains", num_chains, 1)
    if max_steps is None:
        max_steps = _DEFAULT_STEPS[method]
    if rank is not None:
        rank = require_count("rank", rank or 0, 0)
    if isinstance(monitor, str):
        monitor = [monitor]
    return Settings(
        method=method,
        seed=require_count("seed", seed, 0),
        num_samples=num_samples,
        num_chains=max(min(num_chains, num_samples // SHORTEST_CHAIN), 1),
        max_steps=require_count("max_steps", max_steps, 1),
        init=init,
        rank=rank,
        monitor=monitor,
        correct=correct,
        compile=compile,
        max_seconds=max_seconds,
    )


def require_seconds(max_seconds: object) -> None:
    """Raise a ``ValueError`` unless ``max_seconds`` is None or a positive number."""
    if max_seconds is None:
        return
    is_number = isinstance(max_seconds, Real) and not isinstance(max_seconds, bool)
    if not (is_number and 0 < float(max_seconds) <= math.inf):  # type: ignore[arg-type]
        raise ValueError(f"max_seconds must be a positive number of seconds, or None, not {max_seconds!r}.")
