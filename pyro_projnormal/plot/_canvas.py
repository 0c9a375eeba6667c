"""What the pictures share: axes, checked data to plot, ticks for angles, and labels that hold users' text."""

import math
from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from fractions import Fraction
from typing import TYPE_CHECKING, Any

import torch
from torch.distributions import Distribution

from ..data import (
    AngleUnit,
    Data,
    Rows,
    column_names,
    divides_turn,
    full_turn,
    import_extra,
    in_column_order,
    read_numbers,
    refuse_rows,
    vectors_last,
)
from ..fitting import Fit
from ..maths import seeded_torch
from ..models.mixture import MixtureFit

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis

MODEL_COLOUR = "C0"
DATA_COLOUR = "C1"
GUIDE_COLOUR = "0.55"  # Grey, for grids, reference lines and other marks in the background.


def axes(ax: "Axes | None", projection: str = "rectilinear") -> "Axes":
    """The caller's axes, or those of a new figure."""
    if ax is None:
        plt = import_extra("matplotlib.pyplot", "plot", "pn.plot")
        return plt.subplots(layout="constrained", subplot_kw={"projection": projection})[1]
    if getattr(ax, "name", None) != projection:
        if projection == "polar":
            wanted = "polar axes, as plt.subplot(polar=True)"
        else:
            wanted = "ordinary axes, as plt.subplots()"
        raise ValueError(f"ax must be one {wanted} makes, not {type(ax).__name__}.")
    return ax


def drawn_model(model: Fit | MixtureFit | Distribution) -> tuple[Distribution, list[Hashable] | None]:
    """The one distribution to draw, and the names of its coordinates if it comes from a fit that has them."""
    if isinstance(model, Fit | MixtureFit):
        require_single(model.distribution)
        return model.distribution, model.columns
    require_single(model)
    return model, None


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
            "Build it from one row of the parameters. For groups on the sphere, pass hemisphere='lower'."
        )


def drawn_rows(data: Data, n: int, columns: Sequence[Hashable] | None = None) -> Rows:
    """The data to plot, as rows of length n in float64 on the CPU. A row that is not finite is an error.

    Named columns are put in the order of ``columns``.
    """
    data = in_column_order(vectors_last(data, columns), columns, "data")
    values, dtype = read_numbers(data, "data")
    if values.shape[-1:] != (n,) or values.numel() == 0:
        raise ValueError(
            f"data must have shape (rows, {n}), not {tuple(values.shape)}. pn.angles makes such vectors."
        )
    refuse_rows(~values.isfinite().all(-1), "data", "holds NaN or infinity. Drop that row.")
    return Rows(values.cpu().reshape(-1, n), dtype, list(columns or column_names(data) or ()) or None)


def literal(text: object) -> str:
    """A user's text for a label, title or tick. matplotlib would read what is between two $ as a formula."""
    return str(text).replace("$", r"\$")


def side_legend(ax: "Axes", labels: Mapping[Any, object], title: object = None) -> None:
    """A legend beside the axes, which shows these labels as they are written, after any that were there.

    ``labels`` maps each artist to its label.
    Left to itself, matplotlib leaves out a label that starts with an underscore.
    """
    earlier = {a: text for a, text in zip(*ax.get_legend_handles_labels(), strict=True) if a not in labels}
    entries = earlier | dict(labels)
    style: dict[str, Any] = {"fontsize": "small", "loc": "upper left", "bbox_to_anchor": (1, 1)}
    if title is not None:
        title = literal(title)
    legend = ax.legend(list(entries), ["label"] * len(entries), title=title, frameon=False, **style)
    for text, (artist, label) in zip(legend.get_texts(), entries.items(), strict=True):
        text.set(text=str(label), parse_math=artist in earlier)


def mark_angles(axis: "Axis", unit: AngleUnit, signed: bool) -> None:
    """Label an axis that may run past a whole turn with the angles that it stands for.

    The labels wrap to (−180°, 180°] if ``signed``, and else to [0°, 360°), or the like in ``unit``.
    """
    from matplotlib.ticker import FixedLocator, MaxNLocator, MultipleLocator

    turn = full_turn(unit)
    low, high = axis.get_view_interval()
    if signed:
        start = -turn / 2
    else:
        start = 0.0
    parts = next((k for k in even_parts(unit, (24, 12, 8, 4, 2)) if 3 < (high - low) * k / turn < 9), None)
    if parts is not None:
        axis.set_major_locator(MultipleLocator(turn / parts))
    else:  # Round numbers within each turn, since a turn such as 365.25 has no round parts.
        rounded = MaxNLocator(9, steps=[1, 2, 5, 10]).tick_values(low, high)
        step = rounded[1] - rounded[0]
        ticks = []
        for k in range(math.floor((low - start) / turn), math.floor((high - start) / turn) + 1):
            first = max(low - k * turn, start)
            last = min(high - k * turn, start + turn - step / 2)
            ticks += [
                k * turn + j * step for j in range(math.ceil(first / step), math.floor(last / step) + 1)
            ]
        axis.set_major_locator(FixedLocator(ticks))
    nudge = 1e-12 * turn  # So that the cut is called 0°, or for signed angles 180°.
    if signed:
        nudge = -nudge
    axis.set_major_formatter(
        lambda value, _: angle_label((value - start + nudge) % turn + start - nudge, unit)
    )


def even_parts(unit: AngleUnit, counts: Sequence[int]) -> list[int]:
    """Those of the counts that divide a turn into round numbers: halves of the unit, or fractions of π."""
    turn = full_turn(unit)
    return [k for k in counts if divides_turn(turn, "rad") or (2 * turn / k).is_integer()]


def angle_label(angle: float, unit: AngleUnit) -> str:
    """45°, π/4, or a plain number. A turn of 180 is taken to mean axial data (orientations) in degrees."""
    turn = full_turn(unit)
    fraction = Fraction(angle / math.pi).limit_denominator(360)
    if not divides_turn(turn, "rad") or abs(angle - fraction * math.pi) > 1e-9:
        return f"{round(angle, 8) + 0.0:.8g}{'°' * (turn in (180, 360))}".replace("-", "−")
    top, bottom = fraction.as_integer_ratio()
    multiple = {0: "0", 1: "π", -1: "−π"}.get(top, f"{top}π".replace("-", "−"))
    if bottom == 1:
        return multiple
    return f"{multiple}/{bottom}"


@contextmanager
def repeatable() -> Iterator[None]:
    """Draw the same random numbers every time, and leave the caller's random state as it was."""
    with seeded_torch(0), torch.no_grad():
        yield
