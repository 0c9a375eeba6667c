"""The posterior of any Pyro model in one call: target, start, approximation, chains and verdict."""

from collections.abc import Callable, Collection, Mapping
from typing import Any, Literal

import torch
from torch import Tensor
from tqdm.auto import tqdm

from ..data import warn_caller
from .chains import run_hmc
from .cost import InferencePlan, make_plan, open_budget
from .draws import Posterior
from .inference import Inference
from .init import Start
from .model import borrowed_store, isolated, validates
from .nuts import run_nuts
from .settings import Settings, read_settings
from .target import find_start, read_target
from .variational import Approximation, approximate, importance_check
from .verdict import judge

# The most draws by which a variational result is checked.
_CHECKED = 2000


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
    compile: bool = False,
    max_seconds: float | None = None,
) -> Posterior:
    """Infer the posterior of ``model(*args, **kwargs)``, from the warm start.

    By default it fits variationally, and then runs many HMC chains from there until their diagnostics pass.
    Where that would take over a minute or so, it returns the variational fit, and ``exact`` is False.
    It sums out discrete sites, non-centres hierarchies and tunes itself. A fit that cannot be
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
        compile: whether to fuse the HMC chains' gradient with ``torch.compile``, which pays on long runs.
            Without a C++ compiler it warns and goes on.
        max_seconds: a limit by the clock for ``"svi"`` and ``"hmc"``, in place of the default's count of
            operations. The draws then depend on the machine's speed. The warm start is never cut short.

    Example:
        >>> def model(y):
        ...     loc = pyro.sample("loc", dist.Normal(torch.zeros(2), 5).to_event(1))
        ...     with pyro.plate("rows", len(y)):
        ...         pyro.sample("y", pn.ProjectedNormal(loc), obs=y)
        >>> y = pn.ProjectedNormal(torch.tensor([3.0, 1.0])).sample((2000,))
        >>> pn.posterior(model, y).samples["loc"].mean(0).round()
        tensor([3., 1.])
    """
    if not callable(model):
        raise ValueError(f"model must be a Pyro model, which is a function, not {type(model).__name__}.")
    settings = read_settings(
        method=method,
        seed=seed,
        num_samples=num_samples,
        num_chains=num_chains,
        max_steps=max_steps,
        init=init,
        rank=rank,
        monitor=monitor,
        correct=correct,
        compile=compile,
        max_seconds=max_seconds,
    )
    is_validated = validates()

    with _progress_bar(settings, progress) as bar, isolated(settings.seed), borrowed_store():
        budget = open_budget(method, max_seconds)
        # A model may draw from the global generator, and processes that share one must stay in step.
        generator = torch.Generator("cpu").manual_seed(settings.seed % 2**32)

        # 1. The target: the model as a density, and what the budget allows for it.
        target = read_target(model, args, dict(kwargs or {}), settings, is_validated)
        with target.program.params_at({}):
            plan = make_plan(target, settings, budget)

            # 2. The start.
            start, directions = find_start(target, settings, plan.is_variational)

            # 3. The approximation: the mode, the start's own Gaussian, or a variational fit.
            approximation = approximate(target, start, plan, settings, generator, bar.update)

            # 4. The chains. Without them, the approximation gives the draws.
            inference = None
            if plan.sampler == "hmc":
                inference = run_hmc(target, start, approximation, plan, settings, generator, bar.update)
            elif plan.sampler == "nuts":
                inference = run_nuts(target, start, plan.cost, settings, bar.update)
            if inference is None:
                inference = _draws_from(approximation, start, plan, settings)

            # 5. The verdict.
            verdict = judge(target, start, approximation, inference, settings, directions)
            result = Posterior(target.program, inference, verdict)

    for caution in target.cautions:
        warn_caller(caution)
    verdict.warn_unless_converged()
    return result


def _progress_bar(settings: Settings, progress: bool | None) -> tqdm:
    """A bar that counts steps. Only NUTS knows beforehand how many it will take."""
    if progress not in (None, True, False):
        raise ValueError(f"progress must be None, True or False, not {progress!r}.")
    total = None
    if settings.method == "nuts":
        total = settings.num_chains * settings.max_steps + settings.num_samples
    disable = None
    if progress is not None:
        disable = not progress
    return tqdm(desc="Posterior", unit=" steps", total=total, disable=disable)


def _draws_from(
    approximation: Approximation, start: Start, plan: InferencePlan, settings: Settings
) -> Inference:
    """The approximation's own draws, with what can be checked of it."""
    if approximation.kind == "map":
        diagnostics = {"log_density": float(approximation.draw(1)[1])}
    else:
        diagnostics = importance_check(approximation, start.potential, plan.cost, _CHECKED)
    count = settings.num_samples
    if settings.method == "map":
        count = 1
    return Inference(
        ran=approximation.kind,
        program=start.program,
        draws=start.potential.unflatten(approximation.sample(count)),
        num_samples=count,
        num_chains=1,
        steps=approximation.steps,
        diagnostics=diagnostics,
        sample_stats={},
    )
