"""The posterior of a population model, held as draws of its parameters."""

import math
import os
import warnings
from collections.abc import Hashable, Iterator
from typing import Any

import torch
from torch import Tensor

from ...distributions import ProjectedNormalBase
from ...maths import dot, exact_mean, from_interior, quadratic, radial
from . import report, storage
from .inference import Outcome
from .recording import Recording, require_support

# The exact mean needs an eigendecomposition per draw. Above this many neurons, Taylor's is used.
_LARGEST_EXACT = 256


class PopulationPosterior:
    """What ``PopulationModel.fit`` returns, and ``load`` reads back.

    Every prediction averages over the same stored draws, so it is repeatable. New responses are matched to
    the fitted neurons by name if both came as DataFrames, and by position otherwise.

    Attributes:
        family: the distribution class.
        conditions: the sorted labels, in the order of every conditions axis.
        neurons: the column names of the fitted DataFrame, or else 0, 1, 2, ...
        draws: float64 draws of ``loc`` (draws x conditions x neurons), ``cov_diag``, ``cov_factor``, and in
            their families ``B`` and ``c``. A MAP fit has one draw, as has a known B.
        method, converged, steps, message: how the fit was made, and how it ended.
    """

    def __init__(
        self,
        family: type[ProjectedNormalBase],
        recording: Recording,
        draws: dict[str, Tensor],
        outcome: Outcome,
    ) -> None:
        self.family, self.draws = family, draws
        self.conditions: list[Hashable] = list(recording.conditions)
        self.neurons: list[Hashable] = list(recording.neurons or range(recording.responses.shape[1]))
        self.method, self.converged, self.steps, self.message = outcome
        self._recording, self._outcome = recording, outcome
        self._count = len(draws["loc"])

    def __repr__(self) -> str:
        sizes = f"{len(self.conditions)} conditions, {len(self.neurons)} neurons, {self._count} draws"
        return f"PopulationPosterior({self.family.__name__}, {sizes}, converged={self.converged})"

    def _distribution(self, draw: int, loc: Tensor) -> Any:
        shared = {name: value[draw % len(value)] for name, value in self.draws.items() if name != "loc"}
        return self.family(loc, **shared, validate_args=False)  # type: ignore[arg-type]

    def _read(self, responses: Any) -> tuple[Tensor, torch.dtype]:
        values, dtype = self._recording.match_responses(responses)
        if not (self.family.has_B and self.family.has_c):
            require_support(values, self.family, self.draws["B"][0] if self.family.has_B else None)
        return values, dtype

    def _log_likelihoods(self, values: Tensor, codes: Tensor) -> Iterator[Tensor]:
        for draw, loc in enumerate(self.draws["loc"]):
            yield self._distribution(draw, loc[codes]).log_prob(values)

    def _average(self, log_densities: Iterator[Tensor]) -> Tensor:
        result = next(log_densities)
        for log_density in log_densities:
            result = torch.logaddexp(result, log_density)
        return result - math.log(self._count)

    def log_prob(self, responses: Any, conditions: Any) -> Tensor:
        """The posterior predictive log density of each trial, against the family's reference measure.

        A trial outside the ellipsoid of every draw scores −inf, with a warning.
        """
        values, dtype = self._read(responses)
        codes = self._recording.match_conditions(conditions, len(values))
        result = self._average(self._log_likelihoods(values, codes))
        if outside := result.isneginf().nonzero().flatten().tolist():
            warnings.warn(
                f"{len(outside)} trials, first trial {outside[0]}, lie outside the fitted ellipsoid and "
                "score -inf. Fit a simpler B, or compare models by the median.",
                stacklevel=2,
            )
        return result.to(dtype)

    def predict_proba(self, responses: Any) -> Tensor:
        """The probability of each condition under equal priors, as trials x conditions.

        A trial outside the ellipsoid of every draw is decoded by its direction: it is scaled back to the
        edge of the fitted trials.
        """
        values, dtype = self._read(responses)
        scores = self._average(self._all_conditions(values))
        outside = scores.isneginf().all(-1)
        if outside.any():
            B = self.draws["B"].mean(0)
            rows = values[outside] / values[outside].abs().amax(-1, keepdim=True)
            shrink = (quadratic(self._recording.responses, B).max() / quadratic(rows, B)).sqrt()
            scores[outside] = self._average(self._all_conditions(rows * shrink.unsqueeze(-1)))
        return scores.softmax(-1).to(dtype)

    def _all_conditions(self, values: Tensor) -> Iterator[Tensor]:
        """For each draw, the log density of every trial under every condition.

        It is the density at loc = 0 times a ratio that depends on loc through one inner product, so a
        matrix product serves in place of a trials x conditions x neurons array.
        """
        n = values.shape[1]
        for draw, loc in enumerate(self.draws["loc"]):
            centred = self._distribution(draw, loc.new_zeros(n))
            base = centred.log_prob(values).unsqueeze(-1)
            x = from_interior(values, centred._B, centred._c) if centred.has_c else values
            (u, w), _ = centred._covariance.whiten(x, loc)
            ratio = u @ w.T
            if not centred.has_c:
                alpha = ratio / u.norm(dim=-1, keepdim=True)
                ratio = (
                    radial(alpha, n).log_integral - radial(loc.new_zeros(1), n).log_integral + alpha**2 / 2
                )
            yield torch.where(base.isneginf(), base, base + ratio - dot(w, w) / 2)

    def predict(self, responses: Any) -> list[Hashable]:
        """The most probable label of each trial."""
        return [self.conditions[index] for index in self.predict_proba(responses).argmax(-1).tolist()]

    def mean_response(self, num_samples: int | None = None) -> Tensor:
        """Draws of E[y], as samples x conditions x neurons. By default, one for each stored draw.

        More samples than stored draws repeat them. The mean is exact up to 256 neurons, and Taylor's above.
        """
        num_samples = self._count if num_samples is None else num_samples
        if not hasattr(num_samples, "__index__") or num_samples < 1:
            raise ValueError(f"num_samples must be an integer of at least 1, not {num_samples!r}.")
        wanted, repeats = (torch.arange(num_samples) * self._count // num_samples).unique(return_inverse=True)
        means = []
        for draw in wanted.tolist():
            d = self._distribution(draw, self.draws["loc"][draw])
            small = len(self.neurons) <= _LARGEST_EXACT
            means.append(exact_mean(d._loc, d._covariance.dense(), d._B, d._c) if small else d.mean)
        return torch.stack(means).to(self._recording.dtype)[repeats]

    def sample(self, conditions: Any) -> Tensor:
        """Simulate one trial for each label, from the posterior predictive. It uses torch's random state."""
        single = isinstance(conditions, str) or (
            isinstance(conditions, tuple) and conditions in self.conditions
        )
        if single or not hasattr(conditions, "__len__"):
            raise ValueError(f"conditions must hold a label per trial. For one trial, pass [{conditions!r}].")
        codes = self._recording.match_conditions(conditions, len(conditions))
        chosen = torch.randint(self._count, codes.shape, device=codes.device)
        trials = self.draws["loc"][chosen, codes]
        for draw in chosen.unique().tolist():
            trials[chosen == draw] = self._distribution(draw, trials[chosen == draw]).sample()
        return trials.to(self._recording.dtype)

    def summary(self, prob: float = 0.9, max_rows: int = 20) -> str:
        """A table of medians and central intervals, for up to ``max_rows`` conditions and neurons."""
        return report.summary(self, self._recording, prob, max_rows)

    def to_arviz(self) -> Any:
        """An ``arviz.InferenceData`` with labelled draws, and the pointwise log-likelihood that LOO needs."""
        recording = self._recording
        return report.to_arviz(self, recording, self._log_likelihoods(recording.responses, recording.codes))

    def save(self, path: str | os.PathLike) -> None:
        """Write the draws and the fitted trials to one file. If that fails, an older file stays as it was."""
        storage.write(path, self.family, self._recording, self.draws, self._outcome)

    @classmethod
    def load(cls, path: str | os.PathLike) -> "PopulationPosterior":
        """Read a saved posterior, running no pickled code. A damaged or newer file raises ``ValueError``."""
        return cls(*storage.read(path))
