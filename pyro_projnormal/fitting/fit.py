"""What a fit returns."""

import math
from collections.abc import Hashable

from torch import Tensor

from ..data import Data
from ..results import Picklable, State
from .evidence import Sample
from .results import Estimate, cautions_of, find_errors, storage, table_of, title_of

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
        self.cautions = cautions_of(estimate)
        self.iterations = descent.iterations
        self.num_parameters = count = gauge.model.as_asked().count(len(descent.point.loc))
        self.log_likelihood = score
        self.aic = None if score is None else 2 * count - 2 * score
        self.bic = None if score is None or sample is None else count * math.log(sample.total) - 2 * score
        ending = [f"{descent.message.capitalize()}."] if descent.converged else []
        scale = [f"The scale is set by {gauge}."] if gauge.zero_mean else []
        self.message = " ".join(ending + self.cautions + scale)

    def standard_errors(self) -> dict[str, Tensor]:
        """The standard error of each entry of ``params``, in the same gauge; 0 for an entry that was fixed.

        They come from the observed information for ``max_likelihood``, and from the sandwich formula for
        ``moment_match``. After a fit with a ``process_group``, every process must make the first call.

        Raises:
            ValueError: if they would mean nothing: without rows, without convergence, or at an edge.
        """
        sample, (gauge, descent, anchor, *_) = self._sample, self._estimate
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
            self._errors = sample.run(lambda: find_errors(gauge, descent.point, anchor, sample))
        return {name: value.clone() for name, value in self._errors.items()}

    def summary(self) -> str:
        """A table of the estimates and their standard errors, under a few lines on the fit."""
        sample, gauge = self._sample, self._estimate.gauge
        lines = [
            title_of(gauge.model),
            self.message,
            f"iterations {self.iterations}, parameters {self.num_parameters}",
        ]
        errors, notes = None, [f"Scaled to {gauge}."]
        if sample is not None:
            lines[-1] += f", rows {sample.total:.10g}"
            lines.append(f"log-likelihood {self.log_likelihood:.4f}, AIC {self.aic:.2f}, BIC {self.bic:.2f}")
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
        return "\n".join([*lines, "", *table_of(self.params, errors, self.groups, self.columns), "", *notes])

    def __repr__(self) -> str:
        score = "" if self.log_likelihood is None else f", log_likelihood={self.log_likelihood:.4f}"
        return f"Fit({title_of(self._estimate.gauge.model)}, converged={self.converged}{score})"

    def _to_state(self) -> State:
        attributes = {"attributes": _public(vars(self)), "errors": self._errors}
        return storage.to_state(self._estimate, self._sample) | attributes

    def _from_state(self, state: State, version: int) -> None:
        if version == 0:
            found, attributes, errors = storage.from_unversioned(state), _public(state), state["_errors"]
        else:
            found, attributes, errors = storage.from_state(state), state["attributes"], state["errors"]
        estimate, sample = found
        Fit.__init__(self, estimate, sample, None if sample is None else sample.columns)
        vars(self).update(attributes, _errors=errors)


def _public(attributes: State) -> State:
    """Those that a user reads, or has added. The distribution is rebuilt from ``params``."""
    return {name: value for name, value in attributes.items() if name[0] != "_" and name != "distribution"}
