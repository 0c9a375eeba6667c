"""The two estimators."""

import warnings
from collections.abc import Mapping
from typing import Any, Literal

from ..data import read_rows
from ..distributions import ProjectedNormal, ProjectedNormalBase
from ..maths import Diagonal, LowRank, Moments, slack
from . import limits, starts
from .ellipsoid import prepare, require_bounded
from .fit import Fit, FitWarning
from .likelihood import Maximiser
from .matching import match
from .model import Model, Point, read_model, read_number
from .observed import Observed, read_moments, require_possible
from .sample import Sample, read_sample
from .search import Loss, Outcome, fitting, settle
from .structures import Factored


def moment_match(
    data: Any,
    family: type[ProjectedNormalBase] = ProjectedNormal,
    *,
    method: Literal["exact", "taylor"] = "exact",
    covariance: str | int = "full",
    B: Any = None,
    c: float | None = None,
    groups: Any = None,
    weights: Any = None,
    shrinkage: float = 0.0,
    covariance_weight: float | None = None,
    tolerance: float = 1e-10,
    max_iterations: int = 3000,
    progress: bool | None = None,
) -> Fit:
    """Find the parameters whose mean γ and covariance Ψ of y are closest to the observed ones.

        minimise ‖W Δγ‖² + ½‖W ΔΨ W'‖²,  where W whitens a first estimate of Ψ

    Args:
        data: rows of shape ``(N, n)``, or ``Moments``. Batched ``Moments`` are groups.
        family: one of the four classes.
        method: ``"exact"`` moments, or the paper's ``"taylor"`` approximation.
        covariance: the structure of Σ: ``"full"``, ``"diagonal"``, ``"isotropic"``, ``"esag"``, or an int k
            for diagonal plus rank k.
        B: for the families with one: a known matrix, or ``"full"``, ``"diagonal"``, ``"isotropic"`` or
            ``"rank1"`` (I + bvv').
        c: a number fixes c, and with it the scale of x. By default the scale is set by ‖μ‖ = 1.
        groups: a label per row. Each group gets its own μ, in sorted order, and they share the rest.
        weights: a frequency per row, or per group of batched ``Moments``.
        shrinkage: from 0 to 1, how far Σ is pulled toward isotropy.
        covariance_weight: λ between 0 and 1, to minimise the paper's (1 − λ)‖Δγ‖² + λ‖ΔΨ‖² instead.
        tolerance: stop when a step gains less than this fraction of the loss.
        max_iterations: the most steps from any one start.
        progress: whether to show a bar. By default, only on long work in a terminal or a notebook.

    Example:
        >>> moments = pn.ProjectedNormal(torch.tensor([0.6, 0.8]), scale=0.5).moments("exact")
        >>> pn.moment_match(moments, covariance="isotropic").params
        {'loc': tensor([0.6000, 0.8000]), 'scale': tensor(0.5000)}
    """
    if method not in ("exact", "taylor"):
        raise ValueError(f"method must be 'exact' or 'taylor', not {method!r}.")
    if covariance_weight is not None and not 0 < read_number(covariance_weight, "covariance_weight") < 1:
        raise ValueError(
            f"covariance_weight must be between 0 and 1, such as 0.9, not {covariance_weight!r}."
        )
    options = {"covariance": covariance, "B": B, "c": c, "shrinkage": shrinkage}
    options |= {"tolerance": tolerance, "max_iterations": max_iterations}
    with fitting("moment_match", progress) as tick:
        if isinstance(data, Moments):
            sample = None
            observed, dtype, grouped = read_moments(data, groups, weights)
            asked = model = read_model(family, observed.moments.mean, dtype, **options)
            limits.require_room(model, observed.shares.device, len(observed.shares))
            observed = require_possible(model, observed, method)
        else:
            asked, sample = _read(data, family, groups, weights, options)
            limits.require_room(asked, sample.rows.device, sample.groups)
            model, sample = prepare(asked, sample)
            observed, grouped = Observed(sample.moments(), sample.shares), groups is not None
        limits.require_moments(model, len(observed.shares))
        loss, outcome = match(model, observed, method, covariance_weight, tick)
        fit = _finish(f"{method} moment matching", asked, loss, outcome, sample, grouped)
    return _warned(fit)


def max_likelihood(
    data: Any,
    family: type[ProjectedNormalBase] = ProjectedNormal,
    *,
    init: Fit | ProjectedNormalBase | Mapping[str, Any] | None = None,
    covariance: str | int = "full",
    B: Any = None,
    c: float | None = None,
    groups: Any = None,
    weights: Any = None,
    shrinkage: float = 0.0,
    tolerance: float = 1e-10,
    max_iterations: int = 3000,
    progress: bool | None = None,
) -> Fit:
    """Find the parameters under which the rows are most likely, in closed form where there is one.

        maximise Σ_i w_i log p(y_i)

    The search starts at the moment match. It also tries the structures nested in the one asked for, and
    goes on from any that does better.

    Args:
        data: rows, of shape ``(N, n)``.
        init: where to start instead: a ``Fit``, a distribution, or a dict like ``Fit.params``.
        tolerance: stop when a step gains less than this in log-likelihood per row.

    The other arguments are those of ``moment_match``.

    Example:
        >>> y = pn.ProjectedNormal(torch.tensor([0.6, 0.8]), scale=0.5).sample((20_000,))
        >>> pn.max_likelihood(y, covariance="isotropic").params["scale"].round(decimals=1)
        tensor(0.5000)
    """
    if isinstance(data, Moments):
        raise ValueError("max_likelihood needs rows, but data is Moments. Use moment_match.")
    options = {"covariance": covariance, "B": B, "c": c, "shrinkage": shrinkage}
    options |= {"tolerance": tolerance, "max_iterations": max_iterations}
    with fitting("max_likelihood", progress) as tick:
        asked, sample = _read(data, family, groups, weights, options)
        limits.require_room(asked, sample.rows.device)
        limits.require_rows_for_B(asked, sample)
        model, sample = prepare(asked, sample)
        start = None if init is None else _read_init(init, model, sample)
        loss, outcome = Maximiser(sample, tick).fit(model, start)
        if outcome.point.B is not None:
            require_bounded(model, sample, outcome.point)
        fit = _finish("maximum likelihood", asked, loss, outcome, sample, groups is not None)
    return _warned(fit)


def _read(data: Any, family: Any, groups: Any, weights: Any, options: dict[str, Any]) -> tuple[Model, Sample]:
    table = read_rows(data)
    return read_model(family, table.values, table.dtype, **options), read_sample(table, groups, weights)


def _finish(
    how: str, asked: Model, loss: Loss, outcome: Outcome, sample: Sample | None, grouped: bool
) -> Fit:
    title = f"{asked.family.__name__} by {how}, covariance={asked.reported_structure.option!r}"
    if asked.B_structure is not None:
        title += f", B={asked.B_structure.option!r}"
    if asked.shrinkage:
        title += f", shrinkage={asked.shrinkage:g}"
    return Fit(title, loss, settle(loss, outcome), sample, grouped, asked.count(len(loss.shares)))


def _warned(fit: Fit) -> Fit:
    if fit._cautions:
        warnings.warn(" ".join(fit._cautions), FitWarning, stacklevel=3)
    return fit


def _read_init(init: Any, model: Model, sample: Sample) -> Point:
    """The caller's start, in the model's structures and in the gauge of the search."""
    given = init.distribution if isinstance(init, Fit) else init
    if isinstance(init, Mapping):
        fixed: dict[str, Any] = {"B": model.known_B, "c": model.c}
        try:
            given = model.family(
                **{name: value for name, value in fixed.items() if value is not None} | {**init}
            )
        except (TypeError, ValueError) as error:
            raise ValueError(f"init does not make a {model.family.__name__}: {error}") from None
    if type(given) is not model.family:
        raise ValueError(
            f"init must be a Fit, a distribution or a dict of parameters of {model.family.__name__}, "
            f"not {type(given).__name__}."
        )
    loc, form, B, c = given._widened()
    shared = form.half_log_det().numel() == 1 and all(t is None or t.dim() == d for t, d in ((B, 2), (c, 0)))
    if not shared or loc.shape not in ((model.n,), (1, model.n), (sample.groups, model.n)):
        raise ValueError(
            f"init has batch shape {tuple(given.batch_shape)} in {loc.shape[-1]} dimensions, but the fit has "
            f"{sample.groups} loc in {model.n}. Give one loc, or one per group, and one of everything else."
        )
    form = form.map(lambda tensor: tensor.detach().to(sample.rows))
    if isinstance(form, Diagonal):
        matrix = Factored.of_root(form.scale.reshape(-1))
    elif isinstance(form, LowRank):
        matrix = Factored(form.factor.reshape(model.n, -1), form.diag.reshape(-1).sqrt())
    else:
        matrix = Factored.of_matrix(form.dense().reshape(model.n, model.n))
    gain = 1.0 if c is None else float(c) ** -0.5
    loc = loc.detach().to(sample.rows).expand(sample.groups, -1) * gain
    point = starts.project(model, Point(loc, Factored(matrix.factor * gain, matrix.root * gain)))
    if model.B_structure is None or B is None:
        return point
    guess = model.B_structure.project(Factored.of_matrix(B.detach().to(sample.rows)), loc[0])
    room = slack(sample.rows, model.B(guess))
    if not room.min() > 0:
        raise ValueError(
            f"The B of init leaves row {sample.row_number(int(room.argmin()))} of data outside the support. "
            "Scale it down, or leave init out."
        )
    return point._replace(B=guess)
