"""The posterior of any Pyro model in one call."""

import math
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import Any, Literal

import torch
from torch import Tensor
from tqdm.auto import tqdm

from ..data import require_count
from ..results import Verdict, by_chain
from .algorithms import mixing
from .chains import MINUTE, Sampled, as_columns, run_hmc, worst
from .draws import Inference, Posterior
from .init import Start, find_mode, gaussian_start, given_start, has_free_gauge, point_start, require_support
from .model import (
    RADIAL_SD,
    Program,
    borrowed_store,
    first_invalid,
    isolated,
    require_shapes,
    site_values,
    sites,
    validates,
)
from .nuts import run_nuts
from .reparam import reparam
from .variational import Approximation, gaussian_approximation, train_approximation

# Split R-hat needs two draws in each half of a chain.
_SHORTEST_CHAIN = 4
# Up to this mean square angle, a Gaussian about a latent direction is within a few percent of its spread.
# A broader one is fitted through the normal vector behind it, which suits a narrow one badly.
_FLAT = 0.04
_CONSTRAIN = "Give each latent a prior on the values that it may take, or transform it onto them."


@dataclass
class _Settings:
    """The checked arguments of one call, with its random generator and its progress bar."""

    method: str
    num_samples: int
    num_chains: int
    max_steps: int
    init: Mapping[str, Tensor] | None
    rank: int | None
    watched: Collection[str]
    correct: bool
    is_fixed: bool
    generator: torch.Generator
    bar: tqdm


def posterior(
    model: Callable,
    /,
    *args: Any,
    method: Literal["svi", "hmc", "nuts", "map"] = "svi",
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

    By default it fits variationally, and then runs many HMC chains from there until their diagnostics pass.
    Where that would take over a minute or so, it returns the variational fit and says that it is an
    approximation. It sums out discrete sites, non-centres hierarchies and tunes itself. A fit that cannot be
    trusted sets ``converged`` to False and gives a ``FitWarning``. The caller's parameter store and random
    state are left alone.

    Args:
        model: a Pyro model.
        method: ``"svi"`` is that default. ``"hmc"`` runs the same chains from dispersed starts, however long
            they take. ``"nuts"`` is Pyro's NUTS, and ``"map"`` finds the mode.
        kwargs: the model's keyword arguments.
        seed: the same seed gives the same posterior.
        num_samples: how many draws to keep, over all chains.
        num_chains: how many chains the draws are returned as. HMC runs more, and joins them in this many.
        max_steps: the most steps of the variational fit and of each HMC chain (10,000) or of ``"map"``
            (2,000), or the warm-up of each chain of ``"nuts"`` (200).
        progress: whether to show a bar. By default one shows in a terminal or a notebook.
        init: values of latent sites by name, to start from. Then no other mode is searched for.
        rank: the most that the starting covariance has beyond its diagonal, as in ``SVIGuide``.
        monitor: the sites whose chains decide ``converged``, if not the latent ones: deterministic sites,
            say, where the latents are not identified.
        correct: whether ``"svi"`` may go on to chains. If not, it returns the variational fit.

    Example:
        >>> def model(y):
        ...     loc = pyro.sample("loc", dist.Normal(torch.zeros(2), 5).to_event(1))
        ...     with pyro.plate("rows", len(y)):
        ...         pyro.sample("y", pn.ProjectedNormal(loc), obs=y)
        >>> y = pn.ProjectedNormal(torch.tensor([3.0, 1.0])).sample((2000,))
        >>> pn.posterior(model, y).samples["loc"].mean(0).round()
        tensor([3., 1.])
    """
    if method not in _METHODS:
        raise ValueError(f"method must be one of {[*_METHODS]}, not {method!r}.")
    if progress not in (None, True, False):
        raise ValueError(f"progress must be None, True or False, not {progress!r}.")
    if not callable(model):
        raise ValueError(f"model must be a Pyro model, which is a function, not {type(model).__name__}.")
    require_count("num_samples", num_samples, _SHORTEST_CHAIN if method in ("hmc", "nuts") else 1)
    require_count("num_chains", num_chains, 1)
    require_count("seed", seed, 0)
    require_count("rank", rank or 0, 0)
    infer, default_steps = _METHODS[method]
    max_steps = require_count("max_steps", default_steps if max_steps is None else max_steps, 1)
    num_chains = max(min(num_chains, num_samples // _SHORTEST_CHAIN), 1)
    monitor = [monitor] if isinstance(monitor, str) else monitor
    checked = validates()
    bar = tqdm(
        desc=method.upper(),
        unit=" steps",
        total=num_chains * max_steps + num_samples if method == "nuts" else None,
        disable=None if progress is None else not progress,
    )

    with bar, isolated(seed), borrowed_store():
        program = Program(model, args, dict(kwargs or {}), original=True, moves_params=True, values=init)
        is_fixed = program.batches[0].seed is None and program.is_repeatable()
        _require_fittable(program, method, init, monitor, is_fixed)
        if checked:
            require_shapes(program)
        watched = monitor or [name for name in program.coordinates if name not in program.missing]
        # A model may draw from the global generator, and processes that share one must stay in step.
        generator = torch.Generator().manual_seed(int(torch.initial_seed()))
        settings = _Settings(
            method,
            num_samples,
            num_chains,
            max_steps,
            init,
            rank,
            watched,
            correct,
            is_fixed,
            generator,
            bar,
        )

        with program.params_at({}):
            start = _warm_start(program, settings)
            if checked:
                _require_valid_start(start)
            inference = (infer if start.potential.latents else _maximise)(start, program, settings)
            result = Posterior(program, method, _vetoed(inference, start, checked))
    Verdict(method, result.converged, result.steps, result.message).warn_unless_converged()
    return result


def _require_valid_start(start: Start) -> None:
    if fault := first_invalid(start.program, {name: x[None] for name, x in start.state.items()}):
        raise ValueError(f"The model is invalid where the data lead it. {fault} {_CONSTRAIN}")


def _vetoed(inference: Inference, start: Start, checked: bool) -> Inference:
    """Fail a fit for what its method cannot see: invalid draws, or a start in the wrong basin."""
    if checked and (fault := first_invalid(inference.program, inference.draws)):
        message = f"The model is invalid at some draws. {fault} {_CONSTRAIN}"
        return inference._replace(converged=False, message=message)
    if start.problems and inference.converged:
        return inference._replace(converged=False, message=start.problems[0])
    return inference


def _require_fittable(
    program: Program,
    method: str,
    init: Mapping[str, Tensor] | None,
    monitor: Collection[str] | None,
    is_fixed: bool,
) -> None:
    for name in program.held:
        raise ValueError(
            f"The discrete site {name!r} cannot be summed out, since {program.obstacle}. Give it a finite "
            "support, put it in a pyro.plate, and index with it, as in loc[k], in place of branching on it."
        )
    if not program.coordinates.keys() - program.missing and (
        method in ("hmc", "nuts") or not program.trainable
    ):
        raise ValueError("The model has no continuous latent site to infer. Give a parameter a prior.")
    for argument, names, known in (
        ("init", init, program.coordinates),
        ("monitor", monitor, program.first.sites),
    ):
        if unknown := [name for name in names or () if name not in known]:
            raise ValueError(
                f"{argument} names {unknown}, but the model's sites to choose from are {[*known]}."
            )
    if method != "svi" and not is_fixed:
        raise ValueError(
            f"The model draws random numbers of its own, so it has no fixed density for method={method!r}. "
            "Use method='svi', or subsample with pyro.plate(..., subsample_size=...)."
        )


def _warm_start(program: Program, settings: _Settings) -> Start:
    is_point = settings.method == "map"
    if settings.init is not None:
        start = given_start(program, settings.rank, spread=not is_point)
    else:
        start = point_start(program) if is_point else gaussian_start(program, settings.rank, auxiliary=True)
    require_support(start.program, start.state, start.program.batches)
    return start


def _maximise(start: Start, program: Program, settings: _Settings) -> Inference:
    """The mode. For a model that has only params, that is also what the default comes to."""
    end = find_mode(start, settings.max_steps, settings.bar.update, watch_scales=settings.init is None)
    count = 1 if settings.method == "map" else settings.num_samples
    draws = start.potential.unflatten(end.x[: start.potential.latents].expand(count, -1))
    diagnostics = {"log_density": -end.value}
    return Inference(start.program, draws, count, 1, end.converged, end.message, end.iterations, diagnostics)


def _sample_by_hmc(start: Start, program: Program, settings: _Settings) -> Inference:
    """Chains from a variational fit, which also sets the params. The default falls back on the fit alone."""
    is_default = settings.method == "svi"
    if is_default and not (settings.correct and settings.is_fixed):
        return _approximate(start, program, settings)
    approximation = gaussian_approximation(start, settings.generator)
    if start.program.trainable:
        approximation = train_approximation(
            start, settings.max_steps, settings.generator, settings.bar.update
        )
    sampled = run_hmc(
        approximation,
        settings.watched,
        num_samples=settings.num_samples,
        num_groups=settings.num_chains,
        max_steps=settings.max_steps,
        max_work=MINUTE if is_default else math.inf,
        dispersion=1.0 if is_default else 2.0,
        explore=settings.init is None,
        generator=settings.generator,
        tick=settings.bar.update,
    )
    if sampled is None:
        return _approximate(start, program, settings)
    if approximation.problem:
        sampled = sampled._replace(converged=False, message=approximation.problem)
    inference = _diagnosed(sampled, settings)
    if is_default:
        inference.diagnostics.update(approximation.diagnostics(256), escaped=_escaped(sampled, approximation))
    return _with_gauge_note(inference, approximation)


def _sample_by_nuts(first: Start, program: Program, settings: _Settings) -> Inference:
    """Each chain searches for its own start, so that a second mode can show. The first sets the params."""
    starts = [first] * settings.num_chains
    for chain in range(1, settings.num_chains if settings.init is None else 0):
        own = Program(program.model, program.args, program.kwargs, original=True)
        starts[chain] = gaussian_start(own, settings.rank, auxiliary=True, dispersed=True)
    sampled = run_nuts(
        starts, settings.watched, settings.num_samples, settings.max_steps, settings.bar.update
    )
    return _diagnosed(sampled, settings)


def _diagnosed(sampled: Sampled, settings: _Settings) -> Inference:
    """The chains' result, with the diagnostics of the draws that are kept."""
    program, draws, converged, message, steps, divergences = sampled
    columns, _ = as_columns(site_values(program, draws, settings.num_samples, settings.watched))
    figures = worst(mixing(by_chain(columns, settings.num_chains)))
    figures = figures if len(columns) >= _SHORTEST_CHAIN else dict.fromkeys(figures, math.nan)
    figures["divergences"] = divergences
    return Inference(program, draws, len(columns), settings.num_chains, converged, message, steps, figures)


def _escaped(sampled: Sampled, approximation: Approximation) -> float:
    """The share of the chains' draws that lie outside the approximation's 90% intervals."""
    start, count = approximation.start, 200
    inside = site_values(
        start.program, start.potential.unflatten(approximation.sample(count)), count, sampled.draws
    )
    ordered = as_columns(inside)[0].sort(0).values
    found = as_columns(
        site_values(sampled.program, sampled.draws, min(map(len, sampled.draws.values())), inside)
    )[0]
    return float(((found < ordered[count // 20]) | (found > ordered[-1 - count // 20])).double().mean())


def _approximate(start: Start, program: Program, settings: _Settings) -> Inference:
    """The variational fit alone."""
    if directions := _broad_directions(start):
        arguments = reparam(program.model), program.args, program.kwargs
        start = _warm_start(
            Program(*arguments, original=True, moves_params=True, values=settings.init), settings
        )
    approximation = train_approximation(start, settings.max_steps, settings.generator, settings.bar.update)
    diagnostics = approximation.diagnostics(2000)
    draws = start.potential.unflatten(approximation.sample(settings.num_samples))
    converged, message = approximation.verdict(diagnostics, directions, settings.is_fixed)
    inference = Inference(
        start.program, draws, settings.num_samples, 1, converged, message, approximation.steps, diagnostics
    )
    return _with_gauge_note(inference, approximation) if settings.init is None else inference


def _with_gauge_note(inference: Inference, approximation: Approximation) -> Inference:
    if not has_free_gauge(approximation.start, approximation.sample(12)):
        return inference
    note = "Only the priors set the common scale of loc and Σ, so read directions and ratios."
    return inference._replace(message=f"{inference.message} {note}")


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


# By name, each method and the default of its max_steps.
_METHODS: dict[str, tuple[Callable[[Start, Program, _Settings], Inference], int]] = {
    "svi": (_sample_by_hmc, 10_000),
    "hmc": (_sample_by_hmc, 10_000),
    "nuts": (_sample_by_nuts, 200),
    "map": (_maximise, 2000),
}
