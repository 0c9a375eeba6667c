"""What a fit returns, and fitting its model to other rows."""

from collections.abc import Callable, Hashable
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from ..data import AngleUnit, Data, Labels, Rows, warn_caller
from ..distributions import ProjectedNormalBase
from ..results import (
    FitWarning,
    Picklable,
    State,
    Verdict,
    format_criteria,
    format_summary,
    information_criteria,
)
from .axial import axial_standard_errors, estimate_from_axes
from .coordinates import PointCoordinates
from .description import ENTRIES_SHOWN, cautions_of, estimator_name, message_of, parameter_lines, title_of
from .directions import DirectionTables, MeanDirection, as_frame, estimate_names, format_columns
from .estimate import Estimate, estimate_from_rows, standard_errors
from .pickles import from_state, from_unversioned, to_state
from .processes import Processes
from .sample import Sample, make_sample

if TYPE_CHECKING:
    from pandas import DataFrame

# The confidence of a summary's cones, which is the one that papers print.
_SUMMARY_PROB = 0.95
# Standard errors cost two gradients a parameter, so above this many a summary does not wait for them.
_LARGEST_SUMMARISED = 300


class Fit(Picklable):
    """The result of ``moment_match`` or ``max_likelihood``. It keeps a copy of the rows.

        AIC = 2k − 2 log L,  BIC = k log N − 2 log L

    Attributes:
        distribution: the fitted distribution, with one batch entry per group.
        params: a dict of tensors, such that ``family(**params)`` is that distribution.
        groups: the labels, in the order of ``loc``; or None.
        columns: the names of the data's columns, in the order of the parameters; or None.
        axial: whether y and −y were taken as one axis.
        converged: whether the search met its tolerance.
        edges: which of ``"covariance"`` and ``"B"`` ended singular.
        cautions: the sentences of its ``FitWarning``, as a list that is empty if it gave none.
        message: how it ended, and any edge that it ended at.
        iterations: the steps that it took, which is 0 for a closed form.
        num_parameters: k, the number of free parameters.
        log_likelihood: log L, summed over the N rows with their weights. It is None for a fit to ``Moments``,
            as are ``aic`` and ``bic``.
        aic: Akaike's criterion. Lower is better.
        bic: Schwarz's criterion, where N is the sum of the weights.

    Example:
        >>> fit = pn.max_likelihood(pn.normalize([[3, 1], [2, 2], [4, -1], [1, 0]]), covariance="isotropic")
        >>> fit.converged, fit.num_parameters, sorted(fit.params)
        (True, 2, ['loc', 'scale'])
    """

    def __init__(self, estimate: Estimate, sample: Sample | None, columns: list[Hashable] | None) -> None:
        gauge = estimate.gauge
        descent = estimate.descent
        score = estimate.log_likelihood
        self._estimate = estimate
        self._sample = sample
        self._errors: dict[str, Tensor] | None = None
        self.params = estimate.params
        arguments: dict[str, Data] = self.params
        self.distribution = gauge.model.family(**arguments)
        self.groups: list[Hashable] | None = None
        if sample is not None:
            self.groups = sample.labels
        self.columns = columns
        self.axial = gauge.model.axial
        self.converged = descent.converged
        self.edges = descent.edges
        self.cautions = cautions_of(estimate)
        self.iterations = descent.iterations
        count = gauge.model.as_asked().count(len(descent.point.loc))
        self.num_parameters = count
        self.log_likelihood = score
        self.aic: float | None = None
        self.bic: float | None = None
        if score is not None and sample is not None:
            self.aic, self.bic = information_criteria(score, count, sample.total)
        self.message = message_of(estimate, sample)

    def standard_errors(self) -> dict[str, Tensor]:
        """The standard error of each entry of ``params``, in the same gauge; 0 for an entry that was fixed.

        They come from the observed information for ``max_likelihood``, and from the sandwich formula for
        ``moment_match``. After a fit with a ``process_group``, every process must make the first call.

        Raises:
            ValueError: if they would mean nothing: without rows, without convergence, or at an edge.
        """
        sample = self._sample
        if sample is None:
            raise ValueError("Standard errors need rows, and this fit was to Moments. Fit the rows instead.")
        if self.edges or not self.converged:
            raise ValueError(f"This fit has no meaningful standard errors. {' '.join(self.cautions)}")
        if self._errors is None:
            if sample.processes.size == 1 and len(sample.shard.rows) < sample.count:
                raise ValueError(
                    "Standard errors need the rows of every process, and this copy has those of one. "
                    "Call standard_errors() on all of them before it is saved."
                )
            if self.axial:
                self._errors = axial_standard_errors(self._estimate, sample)
            else:
                self._errors = sample.run(lambda: standard_errors(self._estimate, sample))
        return {name: value.clone() for name, value in self._errors.items()}

    def direction(self, unit: AngleUnit = "deg", prob: float = 0.95, *, girdle: bool = False) -> "DataFrame":
        """The mean direction of each group, or its principal axis, with a confidence cone.

        It is the direction of the mean of the group's rows. For an axial fit it is the leading eigenvector of
        the mean of yy', given by the end whose last coordinate is positive. The cone comes from the same
        rows, so it holds whichever covariance was fitted. It warns if the rows determine no direction, or
        have a second mode opposite it. A fit without its rows gives its distribution's direction alone.

        Args:
            unit: ``"deg"``, ``"rad"``, or the length of one turn, such as 24 for hours.
            prob: the confidence of the cone and of each interval.
            girdle: for axes that lie along a great circle, whether to give the pole of that circle instead.

        Returns:
            A DataFrame with a row for each group, and the columns of ``RegressionFit.effects``: ``direction``
            on the circle, ``lat`` and ``lon`` on the sphere, or else each coordinate; beyond the circle the
            half-angle ``cone``; ``concentration``; and ``resultant_length``. All but the cone have a ``_low``
            and a ``_high``.

        Example:
            >>> y = pn.angles.from_lat_lon([50, 55, 47, 52, 58, 49], [10, 2, 14, 21, 12, 5], unit="deg")
            >>> pn.max_likelihood(y, covariance="isotropic").direction()[["lat", "lon", "cone"]].round(1)
                lat   lon  cone
            0  52.0  10.7   4.6
        """
        if girdle and not self.axial:
            raise ValueError("girdle=True is for axes. Fit the rows with axial=True.")
        tables = self._direction_tables(unit, prob)
        if girdle or self._holds_all_rows():
            sample = self._require_rows("The pole of a girdle")
            table = tables.directions(tables.estimates(sample, girdle), girdle)
        else:
            table = tables.fitted_directions(self.distribution)
        if tables.cautions:
            warn_caller(" ".join(tables.cautions), FitWarning)
        return as_frame(table, self._group_index())

    def differences(
        self, unit: AngleUnit = "deg", prob: float = 0.95, *, antipodal: bool = False
    ) -> "DataFrame":
        """The angle between each two groups' directions or axes, and a test that they are the same.

        The groups are taken as independent, and may differ in spread, shape and count. The p-values are not
        adjusted for the number of pairs. ``unit`` and ``prob`` are as in ``direction``.

        Args:
            antipodal: whether to turn the second group of each pair about first, as a reversal test does.

        Returns:
            A DataFrame with a row for each pair: ``angle``, ``angle_low``, ``angle_high``, and the ``pvalue``
            of one common direction. The interval reaches 0 just when that is above 1 − ``prob``. On the
            circle, ``turn`` is the angle with a sign, positive toward larger angles.

        Example:
            >>> y = pn.angles.from_angle([10, 25, 5, 20, 15, 200, 190, 205, 185, 210], unit="deg")
            >>> fit = pn.max_likelihood(y, covariance="isotropic", groups=["out"] * 5 + ["home"] * 5)
            >>> fit.differences(antipodal=True).iloc[0][["angle", "pvalue"]].round(2).tolist()
            [3.01, 0.62]
        """
        tables = self._direction_tables(unit, prob)
        table, index = tables.differences(self._require_rows("A comparison of groups"), antipodal)
        if tables.cautions:
            warn_caller(" ".join(tables.cautions), FitWarning)
        return as_frame(table, index)

    def summary(self, unit: AngleUnit = "deg") -> str:
        """The direction of each group, then the parameters and their standard errors, under a few lines.

        Args:
            unit: of the directions, as in ``direction``.
        """
        gauge = self._estimate.gauge
        counts = f"iterations {self.iterations}, parameters {self.num_parameters}"
        if self._sample is not None:
            counts += f", rows {self._sample.total:.10g}"
        errors, notes = self._errors_for_summary()
        verdict = Verdict(estimator_name(gauge.model), self.converged, self.iterations, self.message)
        return format_summary(
            title_of(gauge.model),
            verdict,
            [counts, format_criteria(self.log_likelihood, self.aic, self.bic)],
            self._direction_lines(unit),
            parameter_lines(self.params, errors, self.columns, self.groups, self.axial),
            [f"Scaled to {gauge}.", *notes],
        )

    def _holds_all_rows(self) -> bool:
        """Whether the fit was to rows, and this one process held them all."""
        return self._sample is not None and len(self._sample.shard.rows) == self._sample.count

    def _require_rows(self, purpose: str) -> Sample:
        """The fitted rows, or an error that says what needed them."""
        if self._sample is None or not self._holds_all_rows():
            raise ValueError(
                f"{purpose} needs the rows, and this fit was to Moments or was shared between processes. "
                "Fit the rows in one process."
            )
        return self._sample

    def _direction_tables(self, unit: AngleUnit, prob: float) -> DirectionTables:
        """The maker of this fit's tables of directions."""
        return DirectionTables(self._estimate.gauge.model.n, self.axial, self.columns, unit, prob)

    def _group_index(self) -> dict[str, list[Hashable]]:
        """The labels of the rows of a table of directions. Batched ``Moments`` are numbered."""
        if not self._estimate.gauge.grouped:
            return {}
        return {"group": self.groups or list(range(len(self.params["loc"])))}

    def _direction_lines(self, unit: AngleUnit) -> list[str]:
        """The lines of a summary that give the direction of each group."""
        tables = self._direction_tables(unit, _SUMMARY_PROB)
        n = self._estimate.gauge.model.n
        kind = "mean direction"
        if self.axial:
            kind = "principal axis"
        if n > ENTRIES_SHOWN:
            return [f"direction() gives the {kind}, in its {n} coordinates."]
        index = self._group_index()
        if self._sample is not None and self._holds_all_rows():
            table = tables.directions(tables.estimates(self._sample, most=ENTRIES_SHOWN))
            title = f"The {kind}, with {_SUMMARY_PROB:.0%} confidence"
        else:
            table = tables.fitted_directions(self.distribution)
            title = f"The {kind} of the fitted distribution"
        if n > 3:  # With their intervals, the coordinates would not fit on a line.
            table = {name: table[name] for name in estimate_names(table)}
        return [f"{title} (unit={unit!r}):", *format_columns(table, index, ENTRIES_SHOWN), *tables.cautions]

    def _errors_for_summary(self) -> tuple[dict[str, Tensor] | None, list[str]]:
        """The standard errors, or else a note on why a summary has none."""
        if self._sample is None:
            return None, []
        if self.edges or not self.converged:
            return None, ["No standard errors are given, for the reason above."]
        if self._errors is None and self._sample.processes.size > 1:  # One process alone may print it.
            return None, ["Standard errors wait for a call to standard_errors() on every process."]
        if self._errors is None and self.num_parameters > _LARGEST_SUMMARISED:
            return None, ["With this many parameters, standard errors wait for a call to standard_errors()."]
        try:
            return self.standard_errors(), []
        except ValueError as error:
            return None, [str(error)]

    def __repr__(self) -> str:
        if self.log_likelihood is None:
            score = ""
        else:
            score = f", log_likelihood={self.log_likelihood:.4f}"
        model = self._estimate.gauge.model
        title = title_of(model).replace(",", f" by {estimator_name(model)},", 1)
        return f"Fit({title}, converged={self.converged}{score})"

    def _to_state(self) -> State:
        """The estimate, the rows, the public attributes and any standard errors."""
        attributes = {"attributes": _public(vars(self)), "errors": self._errors}
        return to_state(self._estimate, self._sample) | attributes

    def _from_state(self, state: State, version: int) -> None:
        """Rebuild the fit from a pickle of any release."""
        if version == 0:
            found = from_unversioned(state)
            attributes = _public(state)
            errors = state["_errors"]
        else:
            found = from_state(state)
            attributes = state["attributes"]
            errors = state["errors"]
        estimate, sample = found
        columns = None
        if sample is not None:
            columns = sample.columns
        Fit.__init__(self, estimate, sample, columns)
        vars(self).update(attributes, _errors=errors)


def _public(attributes: State) -> State:
    """The attributes that a user reads, or has added. The distribution is rebuilt from ``params``."""
    return {name: value for name, value in attributes.items() if name[0] != "_" and name != "distribution"}


class FittedRows(NamedTuple):
    """A fit's rows of positive weight, in float64, with their frequencies and the index of their group."""

    rows: Tensor
    weights: Tensor
    codes: Tensor
    columns: list[Hashable] | None


def rows_of(fit: Fit) -> FittedRows | None:
    """The rows that were fitted. It is None for ``Moments``, and for rows that several processes held."""
    sample = fit._sample
    if sample is None or not fit._holds_all_rows():
        return None
    return FittedRows(sample.shard.rows, sample.shard.weights * sample.total, sample.shard.codes, fit.columns)


def mean_directions_of(fit: Fit) -> list[MeanDirection]:
    """The direction or the axis of each group, with its error. There are none without the fitted rows."""
    if fit._sample is None or not fit._holds_all_rows():
        return []
    return fit._direction_tables("rad", _SUMMARY_PROB).estimates(fit._sample)


def refit(
    fit: Fit,
    rows: Tensor,
    codes: Tensor | None = None,
    weights: Tensor | None = None,
    max_iterations: int | None = None,
) -> Fit:
    """Fit the same model to other finite rows, with ``fit`` as the only start, and give no warning.

    ``codes`` index the groups of ``fit``, if it has any.
    """
    gauge = fit._estimate.gauge
    start = fit._estimate.descent.point
    model = gauge.model.as_asked()
    labels = None
    if gauge.grouped:
        if codes is None:
            raise ValueError("This fit has groups, so each row needs the code of its group.")
        labels = Labels(fit.groups or list(range(len(start.loc))), codes)
    if max_iterations is None:
        limited = model
    else:
        limited = replace(model, max_iterations=max_iterations)
    if not model.family.has_c and model.B_structure is not None:  # The rows themselves give B.
        start = start._replace(B=None)
    with torch.inference_mode(False), torch.no_grad():
        table = Rows(rows.detach().to(start.loc, copy=True), model.dtype, fit.columns)
        sample = make_sample(table, labels, weights, Processes())
        if model.axial:
            estimate = estimate_from_axes(limited, sample, lambda: None, start, only_init=True)
        else:
            estimate = estimate_from_rows(limited, sample, lambda: None, start, only_init=True)
    model = replace(estimate.gauge.model, max_iterations=model.max_iterations)
    return Fit(estimate._replace(gauge=replace(estimate.gauge, model=model)), sample, fit.columns)


def coordinates_about(fit: Fit) -> tuple[Tensor, Callable[[Tensor], ProjectedNormalBase]]:
    """The origin, and a differentiable map from a flat vector to a float64 distribution like the fit's.

    The origin gives the fit itself, with x on another scale. A row carries about one unit of information on
    each coordinate.
    """
    gauge, descent, anchor, _, _ = fit._estimate
    sample = fit._sample
    model = gauge.model
    loc = descent.point.loc
    if sample is None:
        shares = torch.full_like(loc[:, 0], 1 / len(loc))
    else:
        shares = sample.shares
    chart = PointCoordinates(model, descent.point, anchor, shares)

    def at(x: Tensor) -> ProjectedNormalBase:
        """The distribution at these coordinates."""
        point = chart.at(x)
        factor, root = point.covariance
        floor = model.floor(point)
        arguments: dict[str, Data] = {"loc": gauge.loc(point)}
        if model.structure.rank:  # ``arguments`` would rotate W, which has no gradient at a tie.
            arguments |= {"cov_factor": factor, "cov_diag": root.square() + floor}
        else:
            arguments |= model.structure.arguments(factor, root.square() + floor)
        if model.family.has_B:
            arguments["B"] = model.B(point.B)
        if model.family.has_c:
            arguments["c"] = loc.new_ones(())
        return model.family(**arguments, validate_args=False)

    return chart.origin, at
