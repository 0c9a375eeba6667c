"""What every picture starts from: an axes, and rows to draw."""

import math
from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager
from fractions import Fraction
from typing import TYPE_CHECKING

import torch
from torch.distributions import Distribution

from ..data import (
    AngleUnit,
    Data,
    Rows,
    column_names,
    full_turn,
    import_extra,
    in_column_order,
    read_numbers,
    refuse_rows,
    vectors_last,
)
from ..fitting import Fit
from ..models.mixture import MixtureFit

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis

MODEL_COLOUR = "C0"
DATA_COLOUR = "C1"
GUIDE_COLOUR = "0.55"


def axes(ax: "Axes | None", projection: str = "rectilinear") -> "Axes":
    """The caller's axes, or those of a new figure."""
    if ax is None:
        plt = import_extra("matplotlib.pyplot", "plot", "pn.plot")
        return plt.subplots(layout="constrained", subplot_kw={"projection": projection})[1]
    if getattr(ax, "name", None) != projection:
        wanted = (
            "polar axes, as plt.subplot(polar=True)"
            if projection == "polar"
            else "ordinary axes, as plt.subplots()"
        )
        raise ValueError(f"ax must be one {wanted} makes, not {type(ax).__name__}.")
    return ax


def drawn_model(model: Fit | MixtureFit | Distribution) -> tuple[Distribution, list[Hashable] | None]:
    """The one distribution to draw, and the names of its coordinates if it comes from a fit that has them."""
    distribution = model.distribution if isinstance(model, Fit | MixtureFit) else model
    require_single(distribution)
    return distribution, model.columns if isinstance(model, Fit | MixtureFit) else None


def require_single(distribution: object) -> None:
    """Refuse anything but one distribution over vectors."""
    if not isinstance(distribution, Distribution) or len(distribution.event_shape) != 1:
        raise ValueError(
            f"distribution must be a projected normal, not {type(distribution).__name__}. "
            "For a fit, pass fit.distribution."
        )
    if distribution.batch_shape:
        raise ValueError(
            f"distribution has batch_shape {tuple(distribution.batch_shape)}, but a picture shows one. "
            "Build it from one row of the parameters."
        )


def drawn_rows(data: Data, n: int, columns: Sequence[Hashable] | None = None) -> Rows:
    """Finite rows of length n, as float64 on the CPU. Named columns are put in the order of ``columns``."""
    data = in_column_order(vectors_last(data, columns), columns, "data")
    values, dtype = read_numbers(data, "data")
    if values.shape[-1:] != (n,) or values.numel() == 0:
        raise ValueError(
            f"data must have shape (rows, {n}), not {tuple(values.shape)}. pn.angles makes such vectors."
        )
    refuse_rows(~values.isfinite().all(-1), "data", "holds NaN or infinity. Drop that row.")
    return Rows(values.cpu().reshape(-1, n), dtype, list(columns or column_names(data) or ()) or None)


def mark_angles(axis: "Axis", unit: AngleUnit, signed: bool) -> None:
    """Label an axis that may run past a whole turn with the angles that it stands for."""
    from matplotlib.ticker import MaxNLocator, MultipleLocator

    turn, (low, high) = full_turn(unit), axis.get_view_interval()
    if high - low > turn / 6:
        parts = next((k for k in (24, 12, 8, 4, 2) if (high - low) * k / turn < 9), 1)
        axis.set_major_locator(MultipleLocator(turn / parts))
    else:
        axis.set_major_locator(MaxNLocator(7, steps=[1, 2, 5, 10]))
    start = -turn / 2 if signed else 0.0
    nudge = turn * (-1e-12 if signed else 1e-12)  # So that the cut is called 180°, or 0°.
    axis.set_major_formatter(
        lambda value, _: angle_label((value - start + nudge) % turn + start - nudge, unit)
    )


def angle_label(angle: float, unit: AngleUnit) -> str:
    """45°, or π/4."""
    degrees = math.degrees(angle)
    if unit == "deg" or abs(degrees - round(degrees)) > 1e-8:
        return f"{round(angle, 8) + 0.0:.8g}{'°' * (unit == 'deg')}".replace("-", "−")
    top, bottom = Fraction(round(degrees), 180).as_integer_ratio()
    multiple = {0: "0", 1: "π", -1: "−π"}.get(top, f"{top}π".replace("-", "−"))
    return multiple if bottom == 1 else f"{multiple}/{bottom}"


@contextmanager
def repeatable() -> Iterator[None]:
    """Draw the same random numbers every time, and leave the caller's random state as it was."""
    with torch.random.fork_rng(), torch.no_grad():
        torch.manual_seed(0)
        yield
