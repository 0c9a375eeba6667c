"""From a point of the search to a family's arguments."""

from dataclasses import dataclass, replace

from torch import Tensor

from ...maths import dot, edge_margin, slack
from ..estimation import starts
from ..evidence import Sample
from ..parameters import Model, Point

# A μ this much shorter than the spread of x is 0 as far as a fit can tell.
_ZERO = 1e-7


@dataclass(frozen=True)
class Gauge:
    """The map from a point to a family's arguments, in the reported gauge."""

    model: Model
    grouped: bool
    zero_mean: bool

    @staticmethod
    def about(model: Model, point: Point, grouped: bool) -> "Gauge":
        zero = dot(point.loc, point.loc).mean() < _ZERO**2 * point.covariance.diagonal().sum()
        return Gauge(model, grouped, bool(zero) and model.c is None)

    def __str__(self) -> str:
        if self.model.c is not None:
            return f"c = {self.model.c:g}"
        if self.zero_mean:
            return "mean variance 1, since loc is 0"
        return "root mean square ‖loc‖ = 1" if self.grouped else "‖loc‖ = 1"

    def params(self, point: Point) -> dict[str, Tensor]:
        model, structure = self.model, self.model.asked_structure
        if structure != model.structure:
            point = starts.project(replace(model, structure=structure), *point)
        (factor, root), floor = point.covariance, model.floor(point)
        if model.c is not None:
            square = root.new_tensor(model.c)
        elif self.zero_mean:
            square = (point.covariance.diagonal() + floor).mean().reciprocal()
        else:
            square = dot(point.loc, point.loc).mean().reciprocal()
        params = {"loc": (point.loc if self.grouped else point.loc[0]) * square.sqrt()}
        params |= structure.arguments(factor * square.sqrt(), (root.square() + floor) * square)
        if (B := model.B(point.B)) is not None:
            params["B"] = (B + B.T) / 2
        return params | ({"c": square} if model.family.has_c else {})

    def rounded(self, point: Point, sample: Sample | None) -> dict[str, Tensor]:
        """The arguments in the returned dtype. A fitted B that holds the rows still does after rounding."""
        params = {name: value.to(self.model.dtype) for name, value in self.params(point).items()}
        if point.B is not None and sample is not None and sample.least(slack, self.model.B(point.B)) > 0:
            B = params["B"]
            if not sample.least(slack, B) > 0:
                params["B"] = B / (1 + B.new_tensor(sample.largest(_rounding_margin, B)))
        return params


def _rounding_margin(rows: Tensor, B: Tensor) -> Tensor:
    return edge_margin(rows.to(B), B)
