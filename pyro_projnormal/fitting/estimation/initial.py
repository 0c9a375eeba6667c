"""The start that a caller gives."""

from collections.abc import Hashable, Mapping

import torch

from ...data import Data, column_order, in_column_order
from ...distributions import ProjectedNormalBase, parts_of
from ...maths import Diagonal, LowRank, slack
from ..evidence import Sample, Shard
from ..parameters import Factored, Model, Point
from . import starts

# How many of an argument's last axes run over the columns.
_AXES = {"loc": 1, "scale": 1, "cov_diag": 1, "covariance_matrix": 2, "precision_matrix": 2, "B": 2}


def read_init(
    init: ProjectedNormalBase | Mapping[str, Data],
    model: Model,
    sample: Sample,
    columns: list[Hashable] | None = None,
    groups: list[Hashable] | None = None,
) -> Point:
    """A start in the gauge of the search. Its ``columns`` and ``groups`` are matched to the sample's."""
    if isinstance(init, Mapping):
        fixed: dict[str, Data] = {"B": model.known_B, "c": model.c}
        arguments = {name: value for name, value in fixed.items() if value is not None}
        for name, value in init.items():
            arguments[name] = (
                in_column_order(value, sample.columns, f"init[{name!r}]", _AXES[name])
                if name in _AXES
                else value
            )
        try:
            init = model.family(**arguments)
        except (TypeError, ValueError) as error:
            raise ValueError(f"init does not make a {model.family.__name__}: {error}") from None
    if type(init) is not model.family:
        raise ValueError(
            f"init must be a Fit, a distribution or a dict of parameters of {model.family.__name__}, "
            f"not {type(init).__name__}."
        )
    loc, form, B, c = parts_of(init).map(lambda tensor: tensor.detach().to(sample.shares))
    shared = form.half_log_det().numel() == 1 and all(t is None or t.dim() == d for t, d in ((B, 2), (c, 0)))
    if not shared or loc.shape not in ((model.n,), (1, model.n), (sample.groups, model.n)):
        raise ValueError(
            f"init has batch shape {tuple(init.batch_shape)} in {loc.shape[-1]} dimensions, but the fit has "
            f"{sample.groups} loc in {model.n}. Give one loc, or one per group, and one of everything else."
        )
    if isinstance(form, Diagonal):
        factor, root = Factored.of_root(form.scale.reshape(-1))
    elif isinstance(form, LowRank):
        factor, root = form.factor.reshape(model.n, -1), form.diag.reshape(-1).sqrt()
    else:
        factor, root = Factored.of_matrix(form.dense().reshape(model.n, model.n))
    loc, gain = loc.expand(sample.groups, -1), 1.0 if c is None else float(c) ** -0.5
    if groups is not None and sample.labels is not None and set(groups) == set(sample.labels):
        loc = loc[[groups.index(label) for label in sample.labels]]
    order = column_order(columns, sample.columns, "init") or slice(None)
    guess = None if B is None else Factored.of_matrix(B[order][:, order])
    return Point(loc[:, order] * gain, Factored(factor[order] * gain, root[order] * gain), guess)


def admit(init: Point, model: Model, sample: Sample) -> Point:
    """That start in the model's structures, unless its B leaves out a row."""
    point = starts.project(model, init.loc, init.covariance)
    if model.B_structure is None or init.B is None:
        return point
    guess = model.B_structure.project(init.B, init.loc[0])
    sample.each(_require_enclosed, model.B(guess))
    return point._replace(B=guess)


def _require_enclosed(shard: Shard, B: torch.Tensor) -> None:
    room = slack(shard.rows, B)
    if not room.min() > 0:
        raise ValueError(
            f"The B of init leaves row {shard.row_number(int(room.argmin()))} of data outside the support. "
            "Scale it down, or leave init out."
        )
