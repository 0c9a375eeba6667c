"""What every picture starts from: an axes, and rows to draw."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from ..data import as_float, refuse_rows

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MODEL_COLOUR = "C0"
DATA_COLOUR = "C1"
GUIDE_COLOUR = "0.55"


def axes(ax: "Axes | None") -> "Axes":
    """The caller's axes, or those of a new figure."""
    if ax is None:
        try:
            import matplotlib.pyplot as plt
        except ImportError as error:
            raise ImportError(
                'pn.plot needs matplotlib, from the "plot" extra: run pip install ".[plot]" in a clone.'
            ) from error
        return plt.subplots(layout="constrained")[1]
    if getattr(ax, "name", None) != "rectilinear":
        raise ValueError(f"ax must be one ordinary axes, as plt.subplots() makes, not {type(ax).__name__}.")
    return ax


def require_single(distribution: Any) -> None:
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


def read_rows(data: Any, n: int) -> Tensor:
    """Finite rows of length n, as float64 on the CPU."""
    rows = as_float(data, "data").detach().cpu().double()
    if rows.shape[-1:] != (n,) or rows.numel() == 0:
        raise ValueError(
            f"data must have shape (rows, {n}), not {tuple(rows.shape)}. pn.angles makes vectors from angles."
        )
    refuse_rows(~rows.isfinite().all(-1), "data", "holds NaN or infinity. Drop that row.")
    return rows.reshape(-1, n)


@contextmanager
def repeatable() -> Iterator[None]:
    """Draw the same random numbers every time, and leave the caller's random state as it was."""
    with torch.random.fork_rng(), torch.no_grad():
        torch.manual_seed(0)
        yield
