"""The first two steps of ``posterior``: reading the user's model as a target, and finding where to start."""

from collections.abc import Callable, Collection
from typing import NamedTuple

from .init import Start, gaussian_start, given_start, point_start, require_support
from .model import (
    RADIAL_SD,
    Coordinates,
    Program,
    cautions_about,
    first_invalid,
    gradient_caution,
    misread_at,
    require_shapes,
    sites,
)
from .reparam import reparam
from .settings import Settings

# Up to this mean square angle, a Gaussian about a latent direction is within a few percent of its spread.
# A broader one is fitted through the normal vector behind it, which suits a narrow one badly.
_FLAT = 0.04
_CONSTRAIN = "Give each latent a prior on the values that it may take, or transform it onto them."


class Target(NamedTuple):
    """The density to infer, and what is known of it before any fit.

    Attributes:
        is_fixed: whether the model has one fixed density, and draws no random numbers of its own.
        is_validated: whether the caller has left Pyro's validation on.
        watched: the sites whose chains must mix.
        cautions: what the user should be told, though it fails no fit.
        wall: why gradients miss part of the density, or None if they do not.
    """

    program: Program
    is_fixed: bool
    is_validated: bool
    watched: Collection[str]
    cautions: list[str]
    wall: str | None


def read_target(model: Callable, args: tuple, kwargs: dict, settings: Settings, is_validated: bool) -> Target:
    """Trace the model, and raise a ``ValueError`` if it cannot be fitted as the settings ask."""
    program = Program(model, args, kwargs, original=True, moves_params=True, values=settings.init)
    is_fixed = program.batches[0].seed is None and program.is_repeatable()
    _require_fittable(program, settings, is_fixed)
    if is_validated:
        require_shapes(program)
    watched = settings.monitor or [name for name in program.coordinates if name not in program.missing]
    return Target(
        program, is_fixed, is_validated, watched, cautions_about(program), gradient_caution(program)
    )


def _require_fittable(program: Program, settings: Settings, is_fixed: bool) -> None:
    """Refuse a model that the method cannot fit, and names of sites that it does not have."""
    method = settings.method
    for name in program.held:
        raise ValueError(
            f"The discrete site {name!r} cannot be summed out, since {program.obstacle}. Give it a finite "
            "support, put it in a pyro.plate, and index with it, as in loc[k], in place of branching on it."
        )
    has_latents = bool(program.coordinates.keys() - program.missing)
    if not has_latents and (method in ("hmc", "nuts") or not program.trainable):
        raise ValueError("The model has no continuous latent site to infer. Give a parameter a prior.")
    _require_sites("init", settings.init or (), program.coordinates)
    _require_sites("monitor", settings.monitor or (), program.first.sites)
    if method != "svi" and not is_fixed:
        raise ValueError(
            f"The model draws random numbers of its own, so it has no fixed density for method={method!r}. "
            "Use method='svi', or subsample with pyro.plate(..., subsample_size=...)."
        )


def _require_sites(argument: str, names: Collection[str], known: Collection[str]) -> None:
    """Refuse an argument that names sites other than the known ones."""
    unknown = [name for name in names if name not in known]
    if unknown:
        raise ValueError(f"{argument} names {unknown}, but the model's sites to choose from are {[*known]}.")


def find_start(target: Target, settings: Settings, is_variational: bool) -> tuple[Start, int]:
    """The warm start, and how many latent directions it holds as the normal vectors behind them.

    Args:
        is_variational: whether a variational fit may be the result. Only that needs the normal vectors.
    """
    program = target.program
    start = _warm_start(program, settings)
    if target.is_validated:
        fault = first_invalid(start.program, {name: x[None] for name, x in start.state.items()})
        if fault:
            raise ValueError(f"The model is invalid where the data lead it. {fault} {_CONSTRAIN}")
    if not is_variational:
        return start, 0
    directions = _broad_directions(start)
    if directions:
        model = reparam(program.model)
        program = Program(
            model, program.args, program.kwargs, original=True, moves_params=True, values=settings.init
        )
        start = _warm_start(program, settings)
    return start, directions


def _warm_start(program: Program, settings: Settings) -> Start:
    """The start that the user gave or the one that a search finds. That of a mode has no spread."""
    if settings.init is not None:
        start = given_start(program, settings.rank, spread=settings.method != "map")
    elif settings.method == "map":
        start = point_start(program)
    else:
        start = gaussian_start(program, settings.rank, auxiliary=True)
    require_support(start.program, start.state, start.program.batches)
    return start


def _broad_directions(start: Start) -> int:
    """How many latent vectors lie on a surface, or 0 if they are known closely enough for it to seem flat."""
    if start.gaussian is None or not start.potential.latents:
        return 0
    count = 0
    is_broad = False
    for name, variances in start.potential.unflatten(start.gaussian.root.marginal() ** 2).items():
        if sites.is_surface(start.program.first.latents[name].site["fn"].support):
            square_angles = variances.sum(-1) - RADIAL_SD**2
            count += square_angles.numel()
            is_broad |= bool(square_angles.mean() > _FLAT)
    if is_broad:
        return count
    return 0


def fault_at(target: Target, program: Program, draws: Coordinates) -> str | None:
    """Why the model cannot be trusted at these draws of a program's coordinates, or None if it can."""
    if target.is_validated:
        fault = first_invalid(program, draws)
        if fault:
            return f"The model is invalid at some draws. {fault} {_CONSTRAIN}"
    return misread_at(program, draws)
