"""The posterior of any Pyro model in one call."""

from collections.abc import Callable, Collection, Mapping
from functools import partial
from typing import Any, Literal

import torch
from torch import Tensor
from tqdm.auto import tqdm

from ..data import require_count, warn_caller
from ..fitting import FitWarning
from .draws import Posterior, is_factor
from .init import Start, find_mode, gaussian_start, given_start, point_start, require_support
from .methods import Inference, fit_svi, judge, run_chain
from .model import RADIAL_SD, Program, Run, borrowed_store, collect, isolated, sites
from .reparam import reparam

# The most steps of SVI and of the search for a mode, and the warm-up of each chain, which starts whitened.
_STEPS = {"svi": 10_000, "map": 2000, "nuts": 200}
# Split R-hat needs two draws in each half of a chain.
_SHORTEST_CHAIN = 4
# Up to this mean square angle, a Gaussian about a latent direction is within a few percent of its spread.
# A broader one is fitted through the normal vector behind it, which suits a narrow one badly.
_FLAT = 0.04


def posterior(
    model: Callable,
    /,
    *args: Any,
    method: Literal["svi", "nuts", "map"] = "svi",
    kwargs: Mapping[str, Any] | None = None,
    seed: int = 0,
    num_samples: int = 1000,
    num_chains: int = 4,
    max_steps: int | None = None,
    progress: bool | None = None,
    init: Mapping[str, Tensor] | None = None,
    rank: int | None = None,
    monitor: Collection[str] | None = None,
    correct: bool = True,
) -> Posterior:
    """Infer the posterior of ``model(*args, **kwargs)``, from the warm start.

    It reparameterises latent directions, sums out discrete sites, chooses its own learning rate and stops by
    itself. A poor fit sets ``converged`` to False and gives a ``FitWarning``. The caller's parameter store
    and random state are left alone.

    Args:
        model: a Pyro model.
        method: ``"svi"`` for variational inference, ``"nuts"`` for sampling, or ``"map"`` for the mode.
        kwargs: the model's keyword arguments.
        seed: the same seed gives the same posterior.
        num_samples: how many draws to keep, over all chains.
        num_chains: for ``"nuts"``. Each searches for its own start, so that a second mode can show.
        max_steps: the most steps of ``"svi"`` (10,000) or ``"map"`` (2,000), or each chain's warm-up (200).
        progress: whether to show a bar. By default one shows in a terminal or a notebook.
        init: values of latent sites by name, to start from in place of the search.
        rank: the most that the starting covariance has beyond its diagonal, as in ``SVIGuide``.
        monitor: the sites whose chains decide ``converged``, if not the latent ones: deterministic sites,
            say, where the latents are not identified.
        correct: whether ``"svi"`` may correct its draws by short chains, which it does on a small model. Turn
            it off where a symmetry, such as a rotation of factors, lets them drift to no purpose.

    Example:
        >>> def model(y):
        ...     loc = pyro.sample("loc", dist.Normal(torch.zeros(2), 5).to_event(1))
        ...     with pyro.plate("rows", len(y)):
        ...         pyro.sample("y", pn.ProjectedNormal(loc), obs=y)
        >>> y = pn.ProjectedNormal(torch.tensor([3.0, 1.0])).sample((2000,))
        >>> pn.posterior(model, y).samples["loc"].mean(0).round()
        tensor([3., 1.])
    """
    if method not in _STEPS:
        raise ValueError(f"method must be 'svi', 'map' or 'nuts', not {method!r}.")
    if progress not in (None, True, False):
        raise ValueError(f"progress must be None, True or False, not {progress!r}.")
    if not callable(model):
        raise ValueError(f"model must be a Pyro model, which is a function, not {type(model).__name__}.")
    require_count("num_samples", num_samples, _SHORTEST_CHAIN if method == "nuts" else 1)
    require_count("num_chains", num_chains, 1)
    require_count("seed", seed, 0)
    steps = require_count("max_steps", _STEPS[method] if max_steps is None else max_steps, 1)
    require_count("rank", rank or 0, 0)
    chains = min(num_chains, num_samples // _SHORTEST_CHAIN) if method == "nuts" else 1
    bar = tqdm(
        desc=method.upper(),
        unit=" steps",
        total=chains * steps + num_samples if method == "nuts" else None,
        disable=None if progress is None else not progress,
    )

    with bar, isolated(seed), borrowed_store():
        read = partial(
            Program, args=args, kwargs=dict(kwargs or {}), original=True, moves_params=True, values=init
        )
        program = read(model)
        _require_fittable(program, method, init, monitor)
        with program.params_at({}):
            start = _start(program, method, rank, init is not None)
            if directions := _broad_directions(start):
                program = read(reparam(model))
                start = _start(program, method, rank, init is not None)
            require_support(start.program, start.state, start.program.batches)
            if method == "nuts":
                inference, samples = _sample(
                    start, program, init, rank, num_samples, chains, steps, bar, monitor
                )
            else:
                if method == "svi" and start.potential.latents:
                    inference = fit_svi(start, num_samples, steps, bar.update, directions, correct)
                else:
                    end = find_mode(start, steps, bar.update, watch_scales=init is None)
                    draws = end.x[: start.potential.latents].expand(1 if method == "map" else num_samples, -1)
                    inference = Inference(
                        draws, end.converged, end.message, end.iterations, {"log_density": -end.value}
                    )
                samples = _samples(start, program, inference.draws)
            raw = {name: x.detach().clone() for name, x in start.program.params.items()}
            params = start.program.param_values(), raw
        result = Posterior(model, method, inference, samples, params, _observed(program), chains)
    # The method has the last word on a start that fell short, but cannot see one that is in the wrong basin.
    if start.problems and result.converged:
        result.converged, result.message = False, start.problems[0]
    if not result.converged:
        warn_caller(result.message, FitWarning)
    return result


def _require_fittable(
    program: Program, method: str, init: Mapping[str, Tensor] | None, monitor: Collection[str] | None
) -> None:
    for name in program.held:
        raise ValueError(
            f"The discrete site {name!r} cannot be summed out, since {program.obstacle}. Give it a finite "
            "support, put it in a pyro.plate, and index with it, as in loc[k], in place of branching on it."
        )
    if not program.coordinates.keys() - program.missing and (method == "nuts" or not program.trainable):
        raise ValueError("The model has no continuous latent site to infer. Give a parameter a prior.")
    for argument, names, known in (
        ("init", init, program.coordinates),
        ("monitor", monitor, program.first.sites),
    ):
        if unknown := [name for name in names or () if name not in known]:
            raise ValueError(
                f"{argument} names {unknown}, but the model's sites to choose from are {[*known]}."
            )
    if method != "svi" and (program.batches[0].seed is not None or not program.is_repeatable()):
        raise ValueError(
            f"The model draws random numbers of its own, so it has no fixed density for method={method!r}. "
            "Use method='svi', or subsample with pyro.plate(..., subsample_size=...)."
        )


def _start(program: Program, method: str, rank: int | None, is_given: bool) -> Start:
    if is_given:
        return given_start(program, rank, spread=method != "map")
    return point_start(program) if method == "map" else gaussian_start(program, rank, auxiliary=True)


def _sample(
    first: Start,
    program: Program,
    init: Mapping[str, Tensor] | None,
    rank: int | None,
    count: int,
    chains: int,
    warmup: int,
    bar: tqdm,
    monitor: Collection[str] | None,
) -> tuple[Inference, dict[str, Tensor]]:
    """Run the chains. The params stay where the first start left them."""
    parts, divergences = [], 0
    for chain, rows in enumerate(torch.empty(count, 0).tensor_split(chains)):
        start = first
        if chain and init is None:
            own = Program(program.model, program.args, program.kwargs, original=True)
            start = gaussian_start(own, rank, auxiliary=True, dispersed=True)
        draws, diverged = run_chain(start, len(rows), warmup, bar.update)
        parts.append(_samples(start, program, draws))
        divergences += diverged
    watched = monitor or [name for name in program.coordinates if name not in program.missing]
    by_chain = {name: torch.stack([part[name][: count // chains] for part in parts]) for name in watched}
    converged, message, diagnostics = judge(by_chain, divergences)
    inference = Inference(torch.empty(count, 0), converged, message, chains * warmup + count, diagnostics)
    return inference, {name: torch.cat([part[name] for part in parts]) for name in parts[0]}


def _samples(start: Start, original: Program, draws: Tensor) -> dict[str, Tensor]:
    """The user's own latent sites, and the deterministic ones that no discrete latent steers."""
    program = start.program
    found = program.first.sites
    names = [
        k for k, site in found.items() if k in original.coordinates or site["infer"].get("_deterministic")
    ]
    if program.nesting is not None:
        plain = Run(start.state).call(program.model, program.args, program.kwargs).sites
        names = [name for name in names if plain[name]["value"].shape == found[name]["value"].shape]
    with torch.no_grad():
        return collect(
            program,
            lambda draw, batch: program.run(draw, batch, until=names),
            start.potential.unflatten(draws),
            len(draws),
            names,
        )


def _broad_directions(start: Start) -> int:
    """How many latent vectors lie on a surface, or 0 if they are known closely enough for it to seem flat."""
    if start.gaussian is None or not start.potential.latents:
        return 0
    placed, variances = (
        start.program.first.latents,
        start.potential.unflatten(start.gaussian.root.marginal() ** 2),
    )
    across = [
        x.sum(-1) - RADIAL_SD**2
        for name, x in variances.items()
        if sites.is_surface(placed[name].site["fn"].support)
    ]
    return sum(x.numel() for x in across) if any(x.mean() > _FLAT for x in across) else 0


def _observed(program: Program) -> dict[str, Tensor]:
    """The data, where one run sees all of them."""
    return {
        name: site["value"].detach().clone()
        for name, site in program.first.sites.items()
        if site["is_observed"] and len(program.batches) == 1
        if not (name in program.coordinates or site["infer"].get("_deterministic") or is_factor(site))
    }
