"""What ``fit_mixture`` returns."""

import math
from collections.abc import Hashable
from typing import NamedTuple

import pyro.distributions as dist
from torch import Tensor

from ...data import AngleUnit, Data, full_turn, read_rows
from ...distributions import ProjectedNormal, constraints, parts_of
from ...fitting import FittedRows
from ...maths import exact_mean, to_surface
from ...results import (
    Picklable,
    State,
    Verdict,
    format_criteria,
    format_summary,
    format_table,
    information_criteria,
)
from .structured import log_joint

# A summary shows the mean directions of components in up to this many dimensions.
_WIDEST_SHOWN = 6


class Solution(NamedTuple):
    """The arguments of ``ProjectedNormal`` with a row for each component, and how the search ended."""

    params: dict[str, Tensor]
    proportions: Tensor
    log_likelihood: float
    num_parameters: int
    converged: bool
    cautions: list[str]
    set_aside: bool = False

    def distribution(self) -> dist.MixtureSameFamily:
        arguments: dict[str, Data] = self.params
        return dist.MixtureSameFamily(dist.Categorical(self.proportions), ProjectedNormal(**arguments))

    def criteria(self, total: float, size: float) -> tuple[float, float]:
        """AIC and BIC, where weights that sum to ``total`` stand for ``size`` observations."""
        return information_criteria(self.log_likelihood * (size / total), self.num_parameters, size)


class MixtureFit(Picklable):
    """The result of ``fit_mixture``. It keeps a copy of the rows. The largest component comes first.

        p(y) = Σ_k π_k ProjectedNormal(y; μ_k, Σ_k)

    Attributes:
        distribution: a ``MixtureSameFamily``, which works in ``pyro.sample``.
        components: how many there are.
        proportions: π.
        params: the components' arguments, each with a row per component, scaled to ‖loc‖ = 1.
        log_likelihood: summed over the rows with their weights. ``aic``, ``bic`` and ``num_parameters`` are
            as in ``Fit``.
        bics: the BIC of each number of components that was tried, or None where every start collapsed.
        converged: whether the search met its tolerance.
        message: how it ended.
        covariance: the structure that was asked for.
        columns: the names of the data's columns, or None.
        fitted: the rows and their weights.

    Example:
        >>> y = pn.angles.from_angle([340, 350, 355, 0, 5, 10, 20, 165, 170, 180, 185, 190], unit="deg")
        >>> pn.fit_mixture(y, 2).predict([[1.0, 0.0], [-1.0, 0.0]])
        tensor([0, 1])
    """

    _format_version = 2

    def __init__(
        self,
        solution: Solution,
        covariance: str | int,
        fitted: FittedRows,
        bics: dict[int, float | None],
        size: float,
    ) -> None:
        self._solution, self.covariance, self.fitted, self.bics = solution, covariance, fitted, bics
        self.params, self.proportions, self.log_likelihood, self.num_parameters, self.converged, *_ = solution
        self.distribution, self._size = solution.distribution(), size
        self.components = len(self.proportions)
        self.columns: list[Hashable] | None = fitted.columns
        self.aic, self.bic = solution.criteria(float(fitted.weights.sum()), size)
        note = ["Starts in which a component collapsed onto a few rows were set aside."] * solution.set_aside
        self.message = " ".join(["Converged."] * self.converged + solution.cautions + note)

    def predict_proba(self, data: Data) -> Tensor:
        """The probability that each row came from each component, of shape ``(rows, components)``."""
        return self._joint(data).softmax(-1).to(self.proportions.dtype)

    def predict(self, data: Data) -> Tensor:
        """The index of each row's most probable component."""
        return self._joint(data).argmax(-1)

    def log_prob(self, data: Data) -> Tensor:
        """The log density of each row. Unlike ``distribution.log_prob``, it matches columns by name."""
        return self._joint(data).logsumexp(-1).to(self.proportions.dtype)

    def _joint(self, data: Data) -> Tensor:
        rows = read_rows(data, columns=self.columns, width=self.params["loc"].shape[-1]).values
        constraints.sphere.require(rows, "data")
        arguments: list[dict[str, Data]] = [
            {name: value[k].to(rows) for name, value in self.params.items()} for k in range(self.components)
        ]
        each = [ProjectedNormal(**one, validate_args=False) for one in arguments]
        return log_joint(each, self.proportions.to(rows).log(), rows).T

    def summary(self, unit: AngleUnit = "deg") -> str:
        """Each component's share, mean direction and concentration, under a few lines on the fit.

        Args:
            unit: of the directions on the circle: ``"deg"``, ``"rad"``, or the length of a turn, such as 24.
        """
        total, turn = float(self.fitted.weights.sum()), full_turn(unit)
        loc, form, _, _ = parts_of(self.distribution.component_distribution).widened()
        means = exact_mean(loc, form.dense())
        table: dict[str, list[str]] = {
            "component": [str(k) for k in range(self.components)],
            "proportion": [f"{share:.3f}" for share in self.proportions],
            "rows": [f"{share * total:.1f}" for share in self.proportions],
        }
        if loc.shape[-1] == 2:
            decimals, sign = max(3 - math.floor(math.log10(turn)), 0), "°" if unit == "deg" else ""
            angles = (round(math.atan2(y, x) / math.tau % 1 * turn, decimals) % turn for x, y in means)
            table["direction"] = [f"{angle:.{decimals}f}{sign}" for angle in angles]
        elif loc.shape[-1] <= _WIDEST_SHOWN:
            for j, values in enumerate(to_surface(means, None).T):
                table[f"mean[{self.columns[j] if self.columns else j}]"] = [
                    f"{value:.3f}" for value in values
                ]
        table["resultant length"] = [f"{length:.4f}" for length in means.norm(dim=-1)]
        tables = [format_table(table, right=list(table))]
        if len(self.bics) > 1:
            scores = ["collapsed" if bic is None else f"{bic:.2f}" for bic in self.bics.values()]
            marks = ["chosen" * (count == self.components) for count in self.bics]
            choice = {"components": list(map(str, self.bics)), "BIC": scores, "": marks}
            tables.append(format_table(choice, right=["components", "BIC"]))
        return format_summary(
            f"A mixture of {self.components}, covariance={self.covariance!r}",
            Verdict("mle", self.converged, 0, self.message),
            [
                f"parameters {self.num_parameters}, rows {total:.10g}",
                format_criteria(self.log_likelihood, self.aic, self.bic),
            ],
            *tables,
        )

    def __repr__(self) -> str:
        return (
            f"MixtureFit(components={self.components}, covariance={self.covariance!r}, "
            f"converged={self.converged}, log_likelihood={self.log_likelihood:.4f})"
        )

    def _to_state(self) -> State:
        parts = {"solution": tuple(self._solution), "fitted": tuple(self.fitted)}
        return parts | {"covariance": self.covariance, "bics": self.bics, "size": self._size}

    def _from_state(self, state: State, version: int) -> None:
        solution, fitted = Solution(*state["solution"]), FittedRows(*state["fitted"])
        size = state["size"] if version > 1 else float(fitted.weights.sum())
        MixtureFit.__init__(self, solution, state["covariance"], fitted, state["bics"], size)
