"""Paths through a population's stimuli, along which its tuning curves are drawn."""

from collections.abc import Hashable, Mapping, Sequence
from numbers import Integral, Real
from typing import NamedTuple

import numpy as np

from ..data import Data, few
from ..models.population import Circular, Continuous, Contrast, PopulationPosterior, as_row, is_blank

# Enough points for the sharpest default curve.
_CURVE_POINTS = 121
# More observed means on a curve than this make a tangle.
MOST_MEANS = 24
# Where a held stimulus hardly repeats, this share of the trials, the nearest, gives the observed means.
_NEAREST = 0.2


class Section(NamedTuple):
    """A path through the stimuli.

    Attributes:
        x, stimuli: the points of the curves. None stands for the fitted conditions.
        trial_x: where each fitted trial lies on the path, or NaN if it is off it.
        ticks: the labels, if the axis is not numeric.
        name, title: of the axis, and the values that the other columns are held at.
    """

    x: np.ndarray
    stimuli: list[tuple] | None
    trial_x: np.ndarray
    ticks: list[str] | None = None
    name: str = "condition"
    title: str = ""


def position(key: Hashable, names: list[Hashable], what: str) -> int:
    """The position of a neuron or a column, given its name or that position. ``what`` says which it is."""
    if key in names:
        return names.index(key)
    if isinstance(key, Integral) and 0 <= int(key) < len(names):
        return int(key)
    raise ValueError(f"The {what} {key!r} is unknown. Choose from {few(names)}.")


def place_labels(labels: Sequence[Hashable]) -> tuple[np.ndarray, list[str] | None]:
    """Where labels stand on an axis, and their ticks. Numbers stand at their own values, and need none."""
    rows = [as_row(label) for label in labels]
    if all(len(row) == 1 and isinstance(row[0], Real) and not isinstance(row[0], bool) for row in rows):
        return np.array(rows, dtype=float)[:, 0], None
    return np.arange(len(rows), dtype=float), [", ".join(map(str, row)) for row in rows]


def section_by_condition(posterior: PopulationPosterior) -> Section:
    """The fitted conditions, one after another."""
    x, ticks = place_labels(posterior.conditions)
    if len(x) == 1 and ticks is None:  # One number makes no scale.
        x = np.zeros(1)
        ticks = [str(as_row(posterior.conditions[0])[0])]
    name = ", ".join(map(str, getattr(posterior, "columns", None) or ["condition"]))
    trial_x = x[:0]
    if hasattr(posterior, "codes"):
        trial_x = x[posterior.codes.tolist()]
    return Section(x, None, trial_x, ticks, name)


def smooth_section(
    posterior: PopulationPosterior, along: Hashable, at: Mapping[Hashable, Hashable]
) -> Section:
    """A grid along one smooth stimulus column, with the others held by ``at`` or at well-tried values."""
    tuning = posterior.tuning or ()
    names = list(posterior.columns or range(len(tuning)))
    titles = [str(name) for name in posterior.columns or [f"stimulus[{j}]" for j in names]]
    held = {position(key, names, "stimulus column"): value for key, value in at.items()}
    smooth = [j for j, kind in enumerate(tuning) if kind is not None]
    smooth.sort(key=lambda j: isinstance(tuning[j], Contrast))
    axis = smooth[0]
    if along is not None:
        axis = position(along, names, "stimulus column")
    if axis not in smooth or axis in held:
        raise ValueError(
            f"along must be a smooth column that at does not hold: one of {[names[j] for j in smooth]}."
        )

    trials = [as_row(posterior.conditions[code]) for code in posterior.codes.tolist()]
    columns = list(zip(*trials, strict=True))
    blank = np.array([is_blank(trial, tuning) for trial in trials])
    # A blank has a value in the contrast columns alone. In the others it holds a placeholder.
    has_value = [~blank | isinstance(kind, Contrast) for kind in tuning]
    trial_x = np.where(has_value[axis], np.array(columns[axis], dtype=float), np.nan)
    grid, trial_x = _grid(tuning[axis], trial_x)

    notes = []
    for j, kind in enumerate(tuning):
        if j == axis:
            continue
        values = [value for value, has in zip(columns[j], has_value[j], strict=True) if has]
        held[j], near, sign = _hold(kind, values, held.get(j), trial_x[has_value[j]])
        trial_x[has_value[j].nonzero()[0][~near]] = np.nan
        if kind is None:
            notes.append(f"{titles[j]} {sign} {held[j]}")
        else:
            notes.append(f"{titles[j]} {sign} {held[j]:.4g}")

    stimuli = [tuple(held.get(j, value) for j in range(len(tuning))) for value in grid.tolist()]
    name = "stimulus"
    if posterior.columns or notes:
        name = titles[axis]
    return Section(grid, stimuli, trial_x, None, name, ", ".join(notes))


def _grid(
    kind: Circular | Continuous | Contrast | None, trial_x: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The points of a curve over the trials' range, or over one turn; and the trials within that turn."""
    if not isinstance(kind, Circular):
        return np.linspace(np.nanmin(trial_x), np.nanmax(trial_x), _CURVE_POINTS), trial_x
    start = 0.0
    if np.nanmin(trial_x) < 0:
        start = -kind.period / 2
    return np.linspace(start, start + kind.period, _CURVE_POINTS), (trial_x - start) % kind.period + start


def _hold(
    kind: Circular | Continuous | Contrast | None, values: list, value: Data, trial_x: np.ndarray
) -> tuple[Hashable, np.ndarray, str]:
    """A value to hold a column at, a mask of the trials that have it, and "=" or "≈" for how closely."""
    if kind is not None and len(set(values)) > MOST_MEANS:
        numbers = np.array(values, dtype=float)
        if value is None:
            value = float(np.median(numbers))
        gap = np.abs(numbers - value)
        if isinstance(kind, Circular):
            gap = np.minimum(gap % kind.period, -gap % kind.period)
        return value, gap <= np.quantile(gap, _NEAREST), "≈"

    if value is None:
        covered: dict[Data, set[float]] = {level: set() for level in values}
        for i in np.isfinite(trial_x).nonzero()[0]:
            covered[values[i]].add(trial_x[i])
        levels = list(covered)
        if kind is not None:  # Of the values that cover most of the axis, the last is usually the strongest.
            levels.sort(reverse=True)
        value = max(levels, key=lambda level: len(covered[level]))
    if kind is None:
        return value, np.array([level == value for level in values]), "="
    return value, np.isclose(np.array(values, dtype=float), value), "="
