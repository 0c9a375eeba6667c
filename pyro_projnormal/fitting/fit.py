"""What a fit returns."""

import itertools
import math
from typing import Any

import torch
from torch import Tensor

from .likelihood import log_likelihood
from .report import Report, standard_errors
from .sample import Sample
from .search import Loss, Outcome
from .structures import DiagonalPlusRank, Esag, Full, IdentityPlusRankOne

_SUMMARY_ENTRIES = 24
_LARGEST_SUMMARISED = 300


class FitWarning(UserWarning):
    """A fit is usable but not to be taken at face value: it did not converge, or it ended at an edge.

    Example:
        >>> import warnings
        >>> with warnings.catch_warnings():
        ...     warnings.simplefilter("error", pn.FitWarning)  # such a fit would now raise
    """


class Fit:
    """The result of ``moment_match`` or ``max_likelihood``. It keeps a copy of the rows.

        AIC = 2k − 2 log L,  BIC = k log N − 2 log L

    Attributes:
        distribution: the fitted distribution, with one batch entry per group.
        params: a dict of tensors, such that ``family(**params)`` is that distribution.
        groups: the labels, in the order of ``loc``; or None.
        converged: whether the search met its tolerance.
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

    def __init__(
        self, title: str, loss: Loss, outcome: Outcome, sample: Sample | None, grouped: bool, count: int
    ) -> None:
        model = loss.model
        self._title, self._loss, self._outcome, self._sample = title, loss, outcome, sample
        self._report = Report.about(model, outcome.point, grouped)
        self._errors: dict[str, Tensor] | None = None
        self.params = self._report.rounded(outcome.point, None if sample is None else sample.rows)
        arguments: dict[str, Any] = self.params
        self.distribution = model.family(**arguments)
        self.groups = None if sample is None else sample.labels
        self.converged = outcome.converged
        self.iterations = outcome.iterations
        self.num_parameters = count
        self.log_likelihood: float | None = None
        self.aic: float | None = None
        self.bic: float | None = None
        if sample is not None:
            self.log_likelihood = sample.total * float(sum(log_likelihood(model, sample, outcome.point)))
            self.aic = 2 * count - 2 * self.log_likelihood
            self.bic = count * math.log(sample.total) - 2 * self.log_likelihood
        self._cautions = self._find_cautions()
        ending = [f"{outcome.message.capitalize()}."] if outcome.converged else []
        gauge = [f"The scale is set by {self._report.gauge}."] if self._report.zero_mean else []
        self.message = " ".join(ending + self._cautions + gauge)

    def _find_cautions(self) -> list[str]:
        model, outcome, cautions = self._loss.model, self._outcome, []
        if not outcome.converged:
            cautions.append(
                f"The fit did not converge in {outcome.iterations} iterations: {outcome.message}. "
                "Raise max_iterations, or use a simpler structure or shrinkage."
            )
        floor = f"so it was stopped at a matrix that still works in {str(model.dtype).removeprefix('torch.')}"
        if "covariance" in outcome.edges:
            low_rank = isinstance(model.structure, DiagonalPlusRank) and model.structure.rank
            simpler = "isotropic" if model.structure == Esag() else "esag"
            cautions.append(
                f"The best fit has a singular {'cov_diag' if low_rank else 'covariance'}, {floor}. For a fit "
                f"clear of the edge, use covariance={simpler!r}, a lower rank, or shrinkage (such as 0.05)."
            )
        if "B" in outcome.edges and model.B_structure == IdentityPlusRankOne():
            cautions.append("The best fit has B = I, at the edge of B='rank1'. Use a family without B.")
        elif "B" in outcome.edges:
            simpler = "B='rank1', 'diagonal' or 'isotropic'" if model.B_structure == Full() else "a simpler B"
            cautions.append(
                f"The best fit has a singular B, {floor}. Use more rows, {simpler}, or a known B."
            )
        if self.log_likelihood == -math.inf:
            cautions.append(
                "The matched B leaves some rows outside the support, so the log-likelihood is -inf. "
                "max_likelihood keeps them all inside."
            )
        return cautions

    def standard_errors(self) -> dict[str, Tensor]:
        """The standard error of each entry of ``params``, in the same gauge; 0 for an entry that was fixed.

        They come from the observed information for ``max_likelihood``, and from the sandwich formula for
        ``moment_match``.

        Raises:
            ValueError: if they would mean nothing: without rows, without convergence, or at an edge.
        """
        if self._sample is None:
            raise ValueError("Standard errors need rows, and this fit was to Moments. Fit the rows instead.")
        if self._outcome.edges or not self.converged:
            raise ValueError(f"This fit has no meaningful standard errors. {' '.join(self._cautions)}")
        if self._errors is None:
            with torch.inference_mode(False), torch.no_grad():
                self._errors = standard_errors(self._loss, self._outcome.point, self._sample, self._report)
        return {name: value.clone() for name, value in self._errors.items()}

    def summary(self) -> str:
        """A table of the estimates and their standard errors, under a few lines on the fit."""
        lines = [self._title, self.message, f"iterations {self.iterations}, parameters {self.num_parameters}"]
        errors, notes = None, [f"Scaled to {self._report.gauge}."]
        if self._sample is not None:
            lines[-1] += f", rows {self._sample.total:.10g}"
            lines.append(f"log-likelihood {self.log_likelihood:.4f}, AIC {self.aic:.2f}, BIC {self.bic:.2f}")
            if self._outcome.edges or not self.converged:
                notes.append("No standard errors are given, for the reason above.")
            elif self.num_parameters > _LARGEST_SUMMARISED and self._errors is None:
                notes.append(
                    "With this many parameters, standard errors wait for a call to standard_errors()."
                )
            else:
                try:
                    errors = self.standard_errors()
                except ValueError as error:
                    notes.append(str(error))
        table = [("", "estimate", "std. error" if errors else "")]
        for name, value in self.params.items():
            indices = itertools.product(*map(range, value.shape))
            if name in ("covariance_matrix", "B"):
                indices = (index for index in indices if index[0] <= index[1])  # type: ignore[assignment]
            shown = list(itertools.islice(indices, _SUMMARY_ENTRIES + 1))
            for index in shown[:_SUMMARY_ENTRIES]:
                spread = "" if not errors else f"{errors[name][index]:.3g}"
                table.append((self._label(name, index), f"{value[index]:.5g}", spread))
            if len(shown) > _SUMMARY_ENTRIES:
                table.append((f"(the rest is in params[{name!r}])", "", ""))
        width = max(len(row[0]) for row in table)
        body = [f"{label:<{width}}  {value:>12}  {spread:>10}".rstrip() for label, value, spread in table]
        return "\n".join([*lines, "", *body, "", *notes])

    def _label(self, name: str, index: tuple[int, ...]) -> str:
        columns = None if self._sample is None else self._sample.columns
        names = [columns] * len(index)
        if name == "loc" and len(index) == 2:
            names[0] = self.groups
        elif name == "cov_factor":
            names[1] = None
        parts = [str(i if labels is None else labels[i]) for i, labels in zip(index, names, strict=True)]
        return f"{name}[{', '.join(parts)}]" if parts else name

    def __repr__(self) -> str:
        score = "" if self.log_likelihood is None else f", log_likelihood={self.log_likelihood:.4f}"
        return f"Fit({self._title}, converged={self.converged}{score})"
