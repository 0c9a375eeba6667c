"""What a fit returns, and fitting its model to other rows."""

import math
from collections.abc import Callable, Hashable
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..data import Data, Labels, Rows
from ..distributions import ProjectedNormalBase
from ..results import (
    Picklable,
    State,
    Verdict,
    format_criteria,
    format_summary,
    information_criteria,
    parameter_table,
)
from .coordinates import Coordinates
from .estimate import Estimate, estimate_from_rows, standard_errors
from .model import Model
from .pickles import from_state, from_unversioned, to_state
from .processes import Processes
from .sample import Sample, make_sample
from .structures import Full, IdentityPlusRankOne

# Standard errors cost two gradients a parameter, so above this many a summary does not wait for them.
_LARGEST_SUMMARISED = 300
# How many entries of each parameter a summary lists, so that it fits on a screen or two.
_ENTRIES_SHOWN = 24


class Fit(Picklable):
    """The result of ``moment_match`` or ``max_likelihood``. It keeps a copy of the rows.

        AIC = 2k − 2 log L,  BIC = k log N − 2 log L

    Attributes:
        distribution: the fitted distribution, with one batch entry per group.
        params: a dict of tensors, such that ``family(**params)`` is that distribution.
        groups: the labels, in the order of ``loc``; or None.
        columns: the names of the data's columns, in the order of the parameters; or None.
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
        gauge, descent, score = estimate.gauge, estimate.descent, estimate.log_likelihood
        self._estimate, self._sample = estimate, sample
        self._errors: dict[str, Tensor] | None = None
        self.params = estimate.params
        arguments: dict[str, Data] = self.params
        self.distribution = gauge.model.family(**arguments)
        self.groups = None if sample is None else sample.labels
        self.columns = columns
        self.converged = descent.converged
        self.edges = descent.edges
        self.cautions = _cautions(estimate)
        self.iterations = descent.iterations
        self.num_parameters = count = gauge.model.as_asked().count(len(descent.point.loc))
        self.log_likelihood = score
        self.aic: float | None = None
        self.bic: float | None = None
        if score is not None and sample is not None:
            self.aic, self.bic = information_criteria(score, count, sample.total)
        ending = [f"{descent.message.capitalize()}."] if descent.converged else []
        scale = [f"The scale is set by {gauge}."] if gauge.zero_mean else []
        self.message = " ".join(ending + self.cautions + scale + _note_on_weights(sample))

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
            self._errors = sample.run(lambda: standard_errors(self._estimate, sample))
        return {name: value.clone() for name, value in self._errors.items()}

    def summary(self) -> str:
        """A table of the estimates and their standard errors, under a few lines on the fit."""
        sample, gauge = self._sample, self._estimate.gauge
        counts = f"iterations {self.iterations}, parameters {self.num_parameters}"
        errors, notes = None, [f"Scaled to {gauge}."]
        if sample is not None:
            counts += f", rows {sample.total:.10g}"
            if self.edges or not self.converged:
                notes.append("No standard errors are given, for the reason above.")
            elif self._errors is None and sample.processes.size > 1:  # One process alone may print it.
                notes.append("Standard errors wait for a call to standard_errors() on every process.")
            elif self._errors is None and self.num_parameters > _LARGEST_SUMMARISED:
                notes.append(
                    "With this many parameters, standard errors wait for a call to standard_errors()."
                )
            else:
                try:
                    errors = self.standard_errors()
                except ValueError as error:
                    notes.append(str(error))
        verdict = Verdict(_estimator_name(gauge.model), self.converged, self.iterations, self.message)
        facts = counts, format_criteria(self.log_likelihood, self.aic, self.bic)
        return format_summary(_title(gauge.model), verdict, facts, self._table(errors), notes)

    def _table(self, errors: dict[str, Tensor] | None) -> list[str]:
        """The lines of a table with a row for each distinct entry of each parameter."""
        shapes = {name: value.shape for name, value in self.params.items()}
        statistics = {
            name: {"estimate": value} | ({"std. error": errors[name]} if errors else {})
            for name, value in self.params.items()
        }
        labels = {name: [self.columns] * len(shape) for name, shape in shapes.items()}
        labels |= {
            "loc": [self.groups, self.columns][-len(shapes["loc"]) :],
            "cov_factor": [self.columns, None],
        }
        return parameter_table("", shapes, statistics, _ENTRIES_SHOWN, labels, ("covariance_matrix", "B"))

    def __repr__(self) -> str:
        score = "" if self.log_likelihood is None else f", log_likelihood={self.log_likelihood:.4f}"
        model = self._estimate.gauge.model
        title = _title(model).replace(",", f" by {_estimator_name(model)},", 1)
        return f"Fit({title}, converged={self.converged}{score})"

    def _to_state(self) -> State:
        attributes = {"attributes": _public(vars(self)), "errors": self._errors}
        return to_state(self._estimate, self._sample) | attributes

    def _from_state(self, state: State, version: int) -> None:
        if version == 0:
            found, attributes, errors = from_unversioned(state), _public(state), state["_errors"]
        else:
            found, attributes, errors = from_state(state), state["attributes"], state["errors"]
        estimate, sample = found
        Fit.__init__(self, estimate, sample, None if sample is None else sample.columns)
        vars(self).update(attributes, _errors=errors)


def _public(attributes: State) -> State:
    """The attributes that a user reads, or has added. The distribution is rebuilt from ``params``."""
    return {name: value for name, value in attributes.items() if name[0] != "_" and name != "distribution"}


def _estimator_name(model: Model) -> str:
    return "maximum likelihood" if model.method is None else f"{model.method} moment matching"


def _title(model: Model) -> str:
    """The family and the structures."""
    title = f"{model.family.__name__}, covariance={model.asked_structure.option!r}"
    if model.asked_B_structure is not None:
        title += f", B={model.asked_B_structure.option!r}"
    return title + (f", shrinkage={model.shrinkage:g}" if model.shrinkage else "")


def _cautions(estimate: Estimate) -> list[str]:
    """Each reason not to take the estimate at face value, with its remedy."""
    model, descent, cautions = estimate.gauge.model, estimate.descent, []
    if not descent.converged:
        cautions.append(
            f"The fit did not converge in {descent.iterations} iterations: {descent.message}. "
            "Raise max_iterations, or use a simpler structure or shrinkage."
        )
    floor = f"so it was stopped at a matrix that still works in {str(model.dtype).removeprefix('torch.')}"
    if "covariance" in descent.edges:
        structure = model.structure
        cautions.append(
            f"The best fit has a singular {'cov_diag' if structure.rank else 'covariance'}, {floor}. "
            f"For a fit clear of the edge, use covariance={structure.remedy!r}, a lower rank, or shrinkage "
            "(such as 0.05)."
        )
    if "B" in descent.edges and model.B_structure == IdentityPlusRankOne():
        cautions.append("The best fit has B = I, at the edge of B='rank1'. Use a family without B.")
    elif "B" in descent.edges:
        simpler = "B='rank1', 'diagonal' or 'isotropic'" if model.B_structure == Full() else "a simpler B"
        cautions.append(f"The best fit has a singular B, {floor}. Use more rows, {simpler}, or a known B.")
    if estimate.log_likelihood == -math.inf:
        cautions.append(
            "The matched B leaves some rows outside the support, so the log-likelihood is -inf. "
            "max_likelihood keeps them all inside."
        )
    return cautions


def _note_on_weights(sample: Sample | None) -> list[str]:
    """A sentence for the message, if the weights look like shares rather than frequencies."""
    if sample is None or sample.total > sample.count * (1 - 1e-6):
        return []
    return [
        f"The weights of the {sample.count} rows sum to {sample.total:.4g}, and AIC, BIC and standard errors "
        "take that as the number of observations."
    ]


class FittedRows(NamedTuple):
    """A fit's rows of positive weight, in float64, with their frequencies and the index of their group."""

    rows: Tensor
    weights: Tensor
    codes: Tensor
    columns: list[Hashable] | None


def rows_of(fit: Fit) -> FittedRows | None:
    """The rows that were fitted. It is None for ``Moments``, and for rows that several processes held."""
    sample = fit._sample
    if sample is None or len(sample.shard.rows) < sample.count:
        return None
    return FittedRows(sample.shard.rows, sample.shard.weights * sample.total, sample.shard.codes, fit.columns)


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
    gauge, start = fit._estimate.gauge, fit._estimate.descent.point
    model, labels = gauge.model.as_asked(), None
    if gauge.grouped:
        if codes is None:
            raise ValueError("This fit has groups, so each row needs the code of its group.")
        labels = Labels(fit.groups or list(range(len(start.loc))), codes)
    limited = model if max_iterations is None else replace(model, max_iterations=max_iterations)
    if not model.family.has_c and model.B_structure is not None:  # The rows themselves give B.
        start = start._replace(B=None)
    with torch.inference_mode(False), torch.no_grad():
        table = Rows(rows.detach().to(start.loc, copy=True), model.dtype, fit.columns)
        sample = make_sample(table, labels, weights, Processes())
        estimate = estimate_from_rows(limited, sample, lambda: None, start, only_init=True)
    model = replace(estimate.gauge.model, max_iterations=model.max_iterations)
    return Fit(estimate._replace(gauge=replace(estimate.gauge, model=model)), sample, fit.columns)


def coordinates_about(fit: Fit) -> tuple[Tensor, Callable[[Tensor], ProjectedNormalBase]]:
    """The origin, and a differentiable map from a flat vector to a float64 distribution like the fit's.

    The origin gives the fit itself, with x on another scale. A row carries about one unit of information on
    each coordinate.
    """
    (gauge, descent, anchor, *_), sample = fit._estimate, fit._sample
    model, loc = gauge.model, descent.point.loc
    shares = torch.full_like(loc[:, 0], 1 / len(loc)) if sample is None else sample.shares
    chart = Coordinates(model, descent.point, anchor, shares)

    def at(x: Tensor) -> ProjectedNormalBase:
        point = chart.at(x)
        (factor, root), floor = point.covariance, model.floor(point)
        arguments: dict[str, Data] = {"loc": point.loc if gauge.grouped else point.loc[0]}
        if model.structure.rank:  # ``arguments`` would rotate W, which has no gradient at a tie.
            arguments |= {"cov_factor": factor, "cov_diag": root.square() + floor}
        else:
            arguments |= model.structure.arguments(factor, root.square() + floor)
        arguments |= {"B": model.B(point.B)} if model.family.has_B else {}
        arguments |= {"c": loc.new_ones(())} if model.family.has_c else {}
        return model.family(**arguments, validate_args=False)

    return chart.origin, at
