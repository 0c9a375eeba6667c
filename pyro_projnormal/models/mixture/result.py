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
        """The mixture as a Pyro distribution."""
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
        self._solution = solution
        self.covariance = covariance
        self.fitted = fitted
        self.bics = bics
        self.params = solution.params
        self.proportions = solution.proportions
        self.log_likelihood = solution.log_likelihood
        self.num_parameters = solution.num_parameters
        self.converged = solution.converged
        self.distribution = solution.distribution()
        self._size = size
        self.components = len(self.proportions)
        self.columns: list[Hashable] | None = fitted.columns
        self.aic, self.bic = solution.criteria(float(fitted.weights.sum()), size)
        sentences = []
        if solution.converged:
            sentences.append("Converged.")
        sentences += solution.cautions
        if solution.set_aside:
            sentences.append("Starts in which a component collapsed onto a few rows were set aside.")
        self.message = " ".join(sentences)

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
        """log p(y, component) for a user's rows, of shape ``(rows, components)``."""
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
        total = float(self.fitted.weights.sum())
        turn = full_turn(unit)
        loc, form, _, _ = parts_of(self.distribution.component_distribution).widened()
        means = exact_mean(loc, form.dense())
        table: dict[str, list[str]] = {
            "component": [str(k) for k in range(self.components)],
            "proportion": [f"{share:.3f}" for share in self.proportions],
            "rows": [f"{share * total:.1f}" for share in self.proportions],
        }
        if loc.shape[-1] == 2:
            decimals = max(3 - math.floor(math.log10(turn)), 0)
            if unit == "deg":
                sign = "°"
            else:
                sign = ""
            angles = (round(math.atan2(y, x) / math.tau % 1 * turn, decimals) % turn for x, y in means)
            table["direction"] = [f"{angle:.{decimals}f}{sign}" for angle in angles]
        elif loc.shape[-1] <= _WIDEST_SHOWN:
            names = self.columns or range(loc.shape[-1])
            for name, values in zip(names, to_surface(means, None).T, strict=True):
                table[f"mean[{name}]"] = [f"{value:.3f}" for value in values]
        table["resultant length"] = [f"{length:.4f}" for length in means.norm(dim=-1)]
        tables = [format_table(table, right=list(table))]
        if len(self.bics) > 1:
            tables.append(format_table(self._bic_columns(), right=["components", "BIC"]))
        return format_summary(
            f"A mixture of {self.components}, covariance={self.covariance!r}",
            Verdict("mle", self.converged, 0, self.message),
            [
                f"parameters {self.num_parameters}, rows {total:.10g}",
                format_criteria(self.log_likelihood, self.aic, self.bic),
            ],
            *tables,
        )

    def _bic_columns(self) -> dict[str, list[str]]:
        """The BIC of each number of components as the columns of a table, with a mark at the chosen one."""
        columns: dict[str, list[str]] = {"components": [], "BIC": [], "": []}
        for count, bic in self.bics.items():
            columns["components"].append(str(count))
            if bic is None:
                columns["BIC"].append("collapsed")
            else:
                columns["BIC"].append(f"{bic:.2f}")
            if count == self.components:
                columns[""].append("chosen")
            else:
                columns[""].append("")
        return columns

    def __repr__(self) -> str:
        return (
            f"MixtureFit(components={self.components}, covariance={self.covariance!r}, "
            f"converged={self.converged}, log_likelihood={self.log_likelihood:.4f})"
        )

    def _to_state(self) -> State:
        """The arguments of the constructor, with named tuples as plain ones."""
        parts = {"solution": tuple(self._solution), "fitted": tuple(self.fitted)}
        return parts | {"covariance": self.covariance, "bics": self.bics, "size": self._size}

    def _from_state(self, state: State, version: int) -> None:
        """Rebuild the fit. Version 1 had no ``size``, and took the sum of the weights for it."""
        solution = Solution(*state["solution"])
        fitted = FittedRows(*state["fitted"])
        if version > 1:
            size = state["size"]
        else:
            size = float(fitted.weights.sum())
        MixtureFit.__init__(self, solution, state["covariance"], fitted, state["bics"], size)
