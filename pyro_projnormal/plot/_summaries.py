"""Pictures for any dimension: moments, and tuning curves."""

from collections.abc import Iterable
from numbers import Integral, Real
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import torch

from ..distributions import ProjectedNormalBase
from ._canvas import GUIDE_COLOUR, axes, read_rows, repeatable, require_single

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_DRAWS = 200
_DEFAULT_NEURONS = 6


def moments(
    distribution: ProjectedNormalBase,
    data: Any,
    *,
    method: Literal["taylor", "exact"] = "exact",
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw the observed means, variances and covariances against the distribution's.

    A good fit lies on the diagonal. The means are divided by one scale and the second moments by another,
    which the legend gives, so that both fill the picture.

    Args:
        distribution: one member of any family, in any dimension.
        data: at least two rows, of shape ``(..., n)``.
        method: as in ``distribution.moments``.
        ax: the axes to draw on. The default is a new figure.

    Example:
        >>> d = pn.ProjectedNormal(torch.linspace(-2, 2, 8))
        >>> ax = pn.plot.moments(d, d.sample((500,)))
    """
    require_single(distribution)
    if not isinstance(distribution, ProjectedNormalBase):
        raise ValueError(f"distribution must be a projected normal, not {type(distribution).__name__}.")
    n = distribution.event_shape[0]
    rows = read_rows(data, n).numpy()
    if len(rows) < 2:
        raise ValueError("data has one row, and a covariance needs at least two.")
    with torch.no_grad():
        mean, covariance = (moment.cpu().double().numpy() for moment in distribution.moments(method))
    means, seconds = np.stack([mean, rows.mean(0)]), np.stack([covariance, np.cov(rows.T)])
    # Means near 0 are measured against the spread, or their sampling noise would fill the picture.
    second_scale = _round_scale(np.abs(seconds).max())
    mean_scale = _round_scale(max(np.abs(means).max(), second_scale**0.5))
    upper, lower = np.triu_indices(n, 1)
    ax = axes(ax)
    ax.axline((0, 0), slope=1, color=GUIDE_COLOUR, linewidth=1, zorder=0)
    for name, pairs, scale, colour, marker in (
        ("covariance", seconds[:, upper, lower], second_scale, "C2", "."),
        ("variance", seconds.diagonal(axis1=1, axis2=2), second_scale, "C1", "s"),
        ("mean", means, mean_scale, "C0", "o"),
    ):
        many = pairs.shape[1] > 1000
        label = f"{name} / {scale:g}"
        style = {"s": 6 if many else 24, "alpha": 0.7, "linewidths": 0, "rasterized": many}
        ax.scatter(*(pairs / scale), color=colour, marker=marker, label=label, **style)
    limits = min(ax.get_xlim()[0], ax.get_ylim()[0]), max(ax.get_xlim()[1], ax.get_ylim()[1])
    ax.set(xlabel="fitted", ylabel="observed", xlim=limits, ylim=limits, aspect="equal")
    ax.legend(frameon=False, fontsize="small", loc="upper left")
    return ax


def _round_scale(size: float) -> float:
    return float(f"{size:.0e}") or 1.0


def tuning_curves(
    posterior: Any, neurons: Any = None, *, prob: float = 0.9, ax: "Axes | None" = None
) -> "Axes":
    """Draw each neuron's posterior mean response across conditions, with a central credible interval.

    Numeric conditions lie on a numeric axis, joined by a line in a band. Others get a tick each, with a
    point and a bar.

    Args:
        posterior: a ``PopulationPosterior``.
        neurons: a name from ``posterior.neurons`` or a list of them; an integer that is not a name is a
            column. The default is the six whose mean response varies most.
        prob: the probability that an interval holds.
        ax: the axes to draw on. The default is a new figure.

    Example:
        >>> responses = pn.normalize(1 + torch.rand(12, 3))
        >>> posterior = pn.PopulationModel(rank=0).fit(responses, [0, 45, 90] * 4, num_samples=100)
        >>> ax = pn.plot.tuning_curves(posterior)
    """
    if not hasattr(posterior, "mean_response"):
        raise ValueError(
            f"posterior must be what PopulationModel.fit returns, not {type(posterior).__name__}."
        )
    if not 0 < prob < 1:
        raise ValueError(f"prob must lie between 0 and 1, as 0.9 does, not {prob!r}.")
    names, conditions = list(posterior.neurons), list(posterior.conditions)
    columns = None if neurons is None else _columns(neurons, names)
    ax = axes(ax)
    with repeatable():
        draws = posterior.mean_response(_DRAWS).detach().cpu().numpy()
    centre = draws.mean(0)
    if columns is None:
        columns = sorted(np.argsort(-centre.std(0), kind="stable")[:_DEFAULT_NEURONS].tolist())
    low, high = np.quantile(draws[..., columns], [(1 - prob) / 2, (1 + prob) / 2], axis=0)

    numeric = len(conditions) > 1 and all(isinstance(v, Real) and not isinstance(v, bool) for v in conditions)
    x = np.array(conditions if numeric else range(len(conditions)), dtype=float)
    order = x.argsort()
    for i, column in enumerate(columns):
        at = x[order] if numeric else x + 0.6 * ((i + 0.5) / len(columns) - 0.5)
        style = "o-" if numeric else "o"
        (line,) = ax.plot(at, centre[order, column], style, markersize=4, label=str(names[column]))
        if numeric:
            ax.fill_between(at, low[order, i], high[order, i], color=line.get_color(), alpha=0.2, linewidth=0)
        else:
            ax.vlines(at, low[:, i], high[:, i], color=line.get_color())
    if not numeric:
        labels = [", ".join(map(str, v)) if isinstance(v, tuple) else str(v) for v in conditions]
        slanted = sum(map(len, labels)) > 40
        ax.set_xticks(
            x, labels, rotation=45 * slanted, ha="right" if slanted else "center", rotation_mode="anchor"
        )
    ax.set(xlabel="condition", ylabel=f"mean response, with {100 * prob:g}% interval")
    ax.legend(title="neuron", frameon=False, fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))
    return ax


def _columns(neurons: Any, names: list[Any]) -> list[int]:
    single = isinstance(neurons, str) or not isinstance(neurons, Iterable)
    single = single or (isinstance(neurons, tuple) and neurons in names)
    wanted = [neurons] if single else neurons.tolist() if hasattr(neurons, "tolist") else list(neurons)
    if not wanted:
        raise ValueError("neurons is empty. Name at least one, or leave it out.")
    for neuron in wanted:
        if neuron not in names and not (isinstance(neuron, Integral) and 0 <= int(neuron) < len(names)):
            raise ValueError(f"Neuron {neuron!r} is unknown. Choose from posterior.neurons: {names[:5]}, ...")
    return [names.index(neuron) if neuron in names else int(neuron) for neuron in wanted]
