"""The posterior of a population model, held as draws of its parameters."""

import os
import warnings
from collections.abc import Callable, Hashable
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from ...data import Data, Labels, Rows, require_count
from ...distributions import ProjectedNormalBase
from ...maths import diagonal, quadratic
from . import report, storage
from .draws import CountDraws, DensityDraws, Draws
from .recording import Family, Recording
from .stimuli import Tuning
from .storage import Ending

if TYPE_CHECKING:
    from arviz import InferenceData

# By default a read-out has as many draws as fit in this many numbers, and no fewer than the next.
_MOST_NUMBERS, _FEWEST_DRAWS = 12_000_000, 20


class PopulationPosterior:
    """What ``PopulationModel.fit`` returns, and ``load`` reads back.

    Every prediction comes from the same stored draws, so it is repeatable. New responses and label columns
    are matched to the fitted ones by name if both have names, and by position otherwise. With tuning, any
    ``conditions`` may be stimuli that were never seen.

    Attributes:
        family: the distribution class.
        tuning: the kind of each stimulus column, or None.
        conditions: the distinct labels in order, which is that of every conditions axis by default.
        neurons: the names of the fitted columns of responses, or else 0, 1, 2, ...
        columns: the names of the label columns, or None.
        responses, codes: the fitted trials, and the index of each in ``conditions``.
        draws: float64 draws of ``loc`` (draws x conditions x neurons) or, with tuning, ``loc_weights``; of
            ``cov_diag`` and ``cov_factor``; and in their families of ``B``, ``c``, ``log_gain`` and
            ``total_dispersion``. A MAP fit has one draw, as has a known B.
        method, converged, steps, message: how the fit was made, and how it ended.
    """

    def __init__(
        self, family: Family, recording: Recording, draws: dict[str, Tensor], outcome: Ending
    ) -> None:
        self.family, self.draws = family, draws
        self.tuning: Tuning | None = None if recording.basis is None else recording.basis.tuning
        self.conditions: list[Hashable] = list(recording.conditions)
        self.neurons: list[Hashable] = list(recording.neurons or range(recording.responses.shape[1]))
        self.columns, self.responses, self.codes = recording.columns, recording.responses, recording.codes
        self.method, self.converged, self.steps, self.message = outcome
        self._recording, self._ending = recording, outcome

    def __repr__(self) -> str:
        sizes = f"{len(self.conditions)} conditions, {len(self.neurons)} neurons, {self._model.count} draws"
        return f"PopulationPosterior({self.family.__name__}, {sizes}, converged={self.converged})"

    @property
    def _model(self) -> Draws:
        if issubclass(self.family, ProjectedNormalBase):
            return DensityDraws(self.draws, self.family)
        return CountDraws(self.draws)

    def _read(self, responses: Data, beside: Data = None) -> Rows:
        known = self.draws["B"][0] if "B" in self.draws and "c" not in self.draws else None
        return self._recording.match_responses(responses, self.family, known, beside)

    def _labels(self, conditions: Data, name: str = "conditions") -> Labels:
        if conditions is None:
            return Labels(self.conditions, torch.arange(len(self.conditions)), self.columns)
        return self._recording.match_labels(conditions, name=name)

    # Scoring, decoding and simulating.

    def log_prob(self, responses: Data, conditions: Data) -> Tensor:
        """The posterior predictive log density of each trial, against the family's reference measure.

        For counts it is the log probability of those recorded, their total included. A trial outside the
        ellipsoid of every draw scores −inf, with a warning.
        """
        rows = self._read(responses, conditions)
        design = self._recording.design(self._recording.match_labels(conditions, rows))
        result = self._model.log_prob(rows.values, design)
        if outside := result.isneginf().nonzero().flatten().tolist():
            warnings.warn(
                f"{len(outside)} trials, first trial {outside[0]}, lie outside the fitted ellipsoid and "
                "score -inf. Fit a simpler B, or compare models by the median.",
                stacklevel=2,
            )
        return result.to(rows.dtype)

    def predict_proba(self, responses: Data, candidates: Data = None) -> Tensor:
        """The probability of each candidate under equal priors, as trials x candidates.

        The candidates are by default the fitted conditions. A trial outside the ellipsoid of every draw is
        decoded by its direction: it is scaled back to the edge of the fitted trials.
        """
        rows, design = self._read(responses), self._recording.design(self._labels(candidates, "candidates"))
        scores = self._model.scores(rows.values, design)
        if (outside := scores.isneginf().all(-1)).any():
            B = self.draws["B"].mean(0)
            values = rows.values[outside] / rows.values[outside].abs().amax(-1, keepdim=True)
            shrink = (quadratic(self.responses, B).max() / quadratic(values, B)).sqrt()
            scores[outside] = self._model.scores(values * shrink.unsqueeze(-1), design)
        return scores.softmax(-1).to(rows.dtype)

    def predict(self, responses: Data, candidates: Data = None) -> list[Hashable]:
        """The most probable candidate for each trial."""
        labels = self._labels(candidates, "candidates")
        best = self.predict_proba(responses, candidates).argmax(-1).cpu()
        return [labels.levels[code] for code in labels.codes[best].tolist()]

    def sample(self, conditions: Data, *, draw: int | None = None) -> Tensor:
        """Simulate one trial for each label, from the posterior predictive. It uses torch's random state.

        Each trial has a draw of the parameters to itself. To replicate a whole recording, give all of them
        one ``draw``: an index into the stored ones.
        """
        design, count = self._recording.design(self._recording.match_labels(conditions)), self._model.count
        if draw is None:
            chosen = torch.randint(count, (len(design),), device=design.device)
        elif hasattr(draw, "__index__") and 0 <= draw < count:
            chosen = torch.full((len(design),), int(draw), device=design.device)
        else:
            raise ValueError(f"draw must be an integer from 0 to {count - 1}, not {draw!r}.")
        return self._model.sample(design, chosen).to(self._recording.dtype)

    # Read-outs, as draws.

    def _choose(self, num_samples: int | None, size: int) -> Tensor:
        """The indices of the draws for a read-out that has ``size`` numbers in each."""
        if num_samples is None:
            num_samples = min(self._model.count, max(_MOST_NUMBERS // size, _FEWEST_DRAWS))
        return self._model.evenly(require_count("num_samples", num_samples))

    def _read_out(
        self, conditions: Data, num_samples: int | None, order: int, function: Callable[..., Tensor]
    ) -> Tensor:
        design, n = self._recording.design(self._labels(conditions)), len(self.neurons)
        shape = (len(design), *[n] * max(order, 1))
        if conditions is None and order == 2 and len(design) * n * n > _MOST_NUMBERS:
            raise ValueError(
                f"The matrices at all {len(design)} fitted conditions would take "
                f"{len(design) * n * n / 125e6:.2g} GB a draw. Pass the conditions that you want."
            )
        stored = not order and conditions is None and self.tuning is None
        which, repeats = self._choose(num_samples, 1 if stored else torch.Size(shape).numel()).unique(
            return_inverse=True
        )
        result = self.responses.new_empty(len(which), *shape, dtype=self._recording.dtype)
        for draws, rows, moments in self._model.moments(design, which, order):
            result[draws, rows] = function(*moments)
        return result if len(which) == len(repeats) else result[repeats]

    def mean_response(self, num_samples: int | None = None, conditions: Data = None) -> Tensor:
        """Draws of E[y], or of the expected counts, as samples x conditions x neurons.

        As in every read-out, the default is one for each stored draw, or what fits in about 100 MB, and more
        samples than stored draws repeat them. E[y] is exact up to 256 neurons, and Taylor's above.
        """
        return self._read_out(conditions, num_samples, 0, lambda mean: mean)

    def fano_factors(self, conditions: Data = None, num_samples: int | None = None) -> Tensor:
        """Draws of each response's variance over its mean, as samples x conditions x neurons.

        For counts, 1 is Poisson. For the other families it has the unit of the responses.
        """
        return self._read_out(conditions, num_samples, 1, lambda mean, variance: variance / mean)

    def noise_correlations(self, conditions: Data = None, num_samples: int | None = None) -> Tensor:
        """Draws of the correlation matrix of the responses, as samples x conditions x neurons x neurons."""

        def correlation(_: Tensor, covariance: Tensor) -> Tensor:
            inverse = diagonal(covariance).rsqrt()
            return (covariance * inverse.unsqueeze(-1) * inverse.unsqueeze(-2)).clamp(-1, 1)

        return self._read_out(conditions, num_samples, 2, correlation)

    def fisher_information(self, conditions: Data = None, num_samples: int | None = None) -> Tensor:
        """Draws of the linear Fisher information of one trial, per squared unit of the stimulus.

            J = f'(s)ᵀ Σ(s)⁻¹ f'(s),  for the mean f and the covariance Σ of the responses

        The result is samples x conditions. With k > 1 smooth columns, each entry is a k x k matrix.
        """
        basis = self._recording.basis
        if basis is None or not any(basis.tuning):
            raise ValueError(
                "Fisher information needs a stimulus that can change smoothly. Fit with "
                "tuning=pn.Circular(period) or pn.Continuous()."
            )
        labels, model = self._labels(conditions), self._model
        design = self._recording.design(labels)
        which, slopes = self._choose(num_samples, len(design) * model.n**2), []
        for step, *sides in basis.neighbours(labels):
            slope = self.responses.new_zeros(len(which), len(design), model.n)
            for sign, side in zip((1, -1), sides, strict=True):
                for draws, rows, (mean,) in model.moments(side[labels.codes].to(design), which, 0):
                    slope[draws, rows] += sign * mean / (2 * step)
            slopes.append(slope)
        gradient = torch.stack(slopes, -1)
        result = gradient.new_empty(len(which), len(design), len(slopes), len(slopes))
        for draws, rows, (_, covariance) in model.moments(design, which, 2):
            result[draws, rows] = gradient[draws, rows].mT @ torch.linalg.solve(
                covariance, gradient[draws, rows]
            )
        return (result[..., 0, 0] if len(slopes) == 1 else result).to(self._recording.dtype)

    # Reports and files.

    def summary(self, prob: float = 0.9, max_rows: int = 20) -> str:
        """A table of medians and central intervals, for up to ``max_rows`` conditions and neurons."""
        return report.population_summary(self, self._recording, self._model, prob, max_rows)

    def to_arviz(self) -> "InferenceData":
        """An ``arviz.InferenceData`` with labelled draws, and the pointwise log-likelihood that LOO needs.

        Counts are costly to score, so for a large recording of them it holds only some of the draws.
        """
        return report.population_data(self, self._recording, self._model)

    def save(self, path: str | os.PathLike) -> None:
        """Write the draws and the fitted trials to one file. If that fails, an older file stays as it was."""
        storage.save_posterior(path, storage.Contents(self.family, self._recording, self.draws, self._ending))

    @classmethod
    def load(cls, path: str | os.PathLike) -> "PopulationPosterior":
        """Read a saved posterior, running no pickled code. A damaged or newer file raises ``ValueError``."""
        return cls(*storage.load_posterior(path))

    def __getstate__(self) -> dict[str, Any]:
        return storage.to_plain(storage.Contents(self.family, self._recording, self.draws, self._ending))

    def __setstate__(self, state: dict[str, Any]) -> None:
        PopulationPosterior.__init__(self, *storage.from_pickle(state))
