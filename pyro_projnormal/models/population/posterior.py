"""The posterior of a population model, held as draws of its parameters."""

import os
from collections.abc import Hashable
from typing import Any

import torch
from torch import Tensor

from ...data import Data, Labels, Rows, require_count, warn_caller
from ...maths import diagonal, quadratic
from ...results import Picklable, State, Verdict
from . import report, storage
from .check import NoiseCheck, check_noise, warn_of_misfit
from .draws import Draws, draws_of
from .recording import Family, Recording, has_pool_share, is_counts, require_poisson
from .tuning import Design, Tuning

# By default a read-out has as many draws as fit in this many numbers, and no fewer than the next.
_MOST_NUMBERS, _FEWEST_DRAWS = 12_000_000, 20
# The mean of this many draws is within a fifth of a posterior standard deviation of the posterior mean.
_DRAWS_FOR_MEAN = 25


class PopulationPosterior(Picklable):
    """What ``PopulationModel.fit`` returns, and ``load`` reads back.

    Every prediction comes from the same stored draws, so it is repeatable. New responses and label columns
    are matched to the fitted ones by name if both have names, and by position otherwise. With tuning, any
    ``conditions`` may be stimuli that were never seen. Read-outs are for an exposure of 1, with the
    covariates at their mean.

    Attributes:
        family, is_counts: the distribution class, and whether it is one of counts.
        tuning: the kind of each stimulus column, or None.
        conditions: the distinct labels in order, which is that of every conditions axis by default.
        neurons: the names of the fitted columns of responses, or else 0, 1, 2, ...
        columns: the names of the label columns, or None.
        responses, codes, exposure: the fitted trials, with NaN for an outlier that was left out; the index of
            each in ``conditions``; and their durations, or None.
        draws: float64 draws of the parameters by name, such as ``loc`` (draws x conditions x neurons) or,
            with tuning, ``loc_weights``, and ``cov_diag`` and ``cov_factor``. A MAP fit has one, as has a
            known B.
        method, converged, steps, message: how the fit was made, and how it ended.
    """

    _format_version = storage.VERSION

    def __init__(
        self, family: Family, recording: Recording, draws: dict[str, Tensor], outcome: Verdict
    ) -> None:
        self.family, self.is_counts, self.draws = family, is_counts(family), draws
        self.tuning: Tuning | None = None if recording.basis is None else recording.basis.tuning
        self.conditions: list[Hashable] = list(recording.conditions)
        self.neurons: list[Hashable] = list(recording.neurons or range(recording.responses.shape[1]))
        self.columns, self.responses, self.codes = recording.columns, recording.responses, recording.codes
        self.method = outcome.method
        self.converged = outcome.converged
        self.steps = outcome.steps
        self.message = outcome.message
        self.exposure, self._recording, self._verdict = recording.exposure, recording, outcome
        self._check: NoiseCheck | None = None

    def __repr__(self) -> str:
        sizes = f"{len(self.conditions)} conditions, {len(self.neurons)} neurons, {self._model.count} draws"
        return f"PopulationPosterior({self.family.__name__}, {sizes}, converged={self.converged})"

    @property
    def _model(self) -> Draws:
        return draws_of(self.family, self.draws)

    def _read(self, responses: Data, beside: Data = None) -> Rows:
        known = self.draws["B"][0] if "B" in self.draws and "c" not in self.draws else None
        return self._recording.match_responses(responses, self.family, known, beside)

    def _labels(self, conditions: Data, name: str = "conditions") -> Labels:
        if conditions is None:
            return Labels(self.conditions, torch.arange(len(self.conditions)), self.columns)
        return self._recording.match_labels(conditions, name=name)

    def _circumstances(self, rows: Rows | int, exposure: Data, covariates: Data) -> dict[str, Tensor]:
        """The exposure and covariates of new trials. Observed ``rows`` should have those that were fitted."""
        given = {"exposure": exposure, "covariates": covariates}
        require_poisson(self.family, **given)
        for name, assumed in ("exposure", "1"), ("covariates", "their mean"):
            if isinstance(rows, Rows) and given[name] is None and getattr(self._recording, name) is not None:
                warn_caller(
                    f"The fit had {name}, but these trials have none, so {assumed} is assumed. Pass {name}=."
                )
        return self._recording.match_circumstances(rows, exposure, covariates)

    # Scoring, decoding and simulating.

    def log_prob(
        self, responses: Data, conditions: Data, *, exposure: Data = None, covariates: Data = None
    ) -> Tensor:
        """The posterior predictive log density of each trial, against the family's reference measure.

        For counts it is the log probability of those recorded, their total included. A trial outside the
        ellipsoid of every draw scores −inf, with a warning. ``exposure`` and ``covariates`` are as in
        ``fit``.
        """
        rows = self._read(responses, conditions)
        design = self._recording.design(self._recording.match_labels(conditions, rows))
        design = design._replace(**self._circumstances(rows, exposure, covariates))
        result = self._model.log_prob(rows.values, design)
        if outside := result.isneginf().nonzero().flatten().tolist():
            warn_caller(
                f"{len(outside)} trials, first trial {outside[0]}, lie outside the fitted ellipsoid and "
                "score -inf. Fit a simpler B, or compare models by the median."
            )
        return result.to(rows.dtype)

    def predict_proba(
        self, responses: Data, candidates: Data = None, *, exposure: Data = None, covariates: Data = None
    ) -> Tensor:
        """The probability of each candidate under equal priors, as trials x candidates.

        The candidates are by default the fitted conditions. A trial outside the ellipsoid of every draw is
        decoded by its direction: it is scaled back to the edge of the fitted trials.
        """
        rows, design = self._read(responses), self._recording.design(self._labels(candidates, "candidates"))
        circumstances = self._circumstances(rows, exposure, covariates)
        scores = self._model.scores(rows.values, design, circumstances)
        if "B" in self.draws and (outside := scores.isneginf().all(-1)).any():
            B = self.draws["B"].mean(0)
            values = rows.values[outside] / rows.values[outside].abs().amax(-1, keepdim=True)
            shrink = (quadratic(self.responses, B).max() / quadratic(values, B)).sqrt()
            scores[outside] = self._model.scores(values * shrink.unsqueeze(-1), design, circumstances)
        return scores.softmax(-1).to(rows.dtype)

    def predict(
        self, responses: Data, candidates: Data = None, *, exposure: Data = None, covariates: Data = None
    ) -> list[Hashable]:
        """The most probable candidate for each trial."""
        labels = self._labels(candidates, "candidates")
        best = (
            self.predict_proba(responses, candidates, exposure=exposure, covariates=covariates)
            .argmax(-1)
            .cpu()
        )
        return [labels.levels[code] for code in labels.codes[best].tolist()]

    def sample(
        self, conditions: Data, *, draw: int | None = None, exposure: Data = None, covariates: Data = None
    ) -> Tensor:
        """Simulate one trial for each label, from the posterior predictive. It uses torch's random state.

        Each trial has a draw of the parameters to itself. To replicate a whole recording, give all of them
        one ``draw``: an index into the stored ones. By default the exposure is 1, and the covariates their
        mean.
        """
        design, count = self._recording.design(self._recording.match_labels(conditions)), self._model.count
        trials, device = len(design.stimulus), design.stimulus.device
        design = design._replace(**self._circumstances(trials, exposure, covariates))
        if draw is None:
            chosen = torch.randint(count, (trials,), device=device)
        elif hasattr(draw, "__index__") and 0 <= draw < count:
            chosen = torch.full((trials,), int(draw), device=device)
        else:
            raise ValueError(f"draw must be an integer from 0 to {count - 1}, not {draw!r}.")
        return self._model.sample(design, chosen).to(self._recording.dtype)

    def replicate(self, num_samples: int = 1) -> Tensor:
        """Simulate the fitted recording anew, as samples x trials x neurons. It uses torch's random state.

        Each comes from one draw, with the stimuli, exposure, covariates and gaps of the real one.
        """
        model, design = self._model, self._recording.trial_design
        which = model.evenly(require_count("num_samples", num_samples))
        trials = torch.stack([model.law(design, draw).sample().to(self.responses) for draw in which.tolist()])
        return trials.masked_fill(self.responses.isnan(), torch.nan)

    def fitted_values(self) -> Tensor:
        """The posterior mean response of each fitted trial, at its own exposure and covariates."""
        model, recording = self._model, self._recording
        which = model.evenly(min(model.count, _DRAWS_FOR_MEAN))
        if recording.covariates is not None:
            return model.mean(recording.trial_design, which).mean(0)
        design = recording.design(self._labels(None))
        scale = recording.trial_design.exposure / design.exposure[0]
        return model.mean(design, which).mean(0)[self.codes] * scale.unsqueeze(-1)

    # Read-outs, as draws.

    def _select(self, conditions: Data, num_samples: int | None, size: int) -> tuple[Design, Tensor]:
        """The design and the draws of a read-out that has ``size`` numbers for each draw and condition."""
        design, model = self._recording.design(self._labels(conditions)), self._model
        if num_samples is None:
            affordable = _MOST_NUMBERS // max(size * len(design.stimulus), 1)
            num_samples = min(model.count, max(affordable, _FEWEST_DRAWS))
        return design, model.evenly(require_count("num_samples", num_samples))

    def mean_response(self, num_samples: int | None = None, conditions: Data = None) -> Tensor:
        """Draws of E[y], or of the expected counts, as samples x conditions x neurons.

        As in every read-out, the default is one for each stored draw, or what fits in about 100 MB, and more
        samples than stored draws repeat them. E[y] is exact up to 256 neurons, and Taylor's above.
        """
        as_large_as_draws = conditions is None and self.tuning is None
        design, which = self._select(conditions, num_samples, 0 if as_large_as_draws else len(self.neurons))
        return self._model.mean(design, which).to(self._recording.dtype)

    def pool_share(self, conditions: Data = None, num_samples: int | None = None) -> Tensor:
        """Draws of E[y'By], the pool's share of the denominator, as samples x conditions.

        It is 0 without normalisation, and 1 when that is complete. Where the data cannot tell a pool from a
        bend in each neuron's own drive the draws spread widely, and ``summary()`` says so.
        """
        if not has_pool_share(self.family):
            raise ValueError(
                f"{self.family.__name__} has no constant c, so its pool is the whole denominator by "
                "assumption. "
                "Fit pn.ProjectedNormalPoisson to counts, or pn.ProjectedNormalBc to rates."
            )
        model, (design, which) = self._model, self._select(conditions, num_samples, len(self.neurons))
        return model.in_blocks(model.pool_share, design, which, not self.is_counts).to(self._recording.dtype)

    def fano_factors(self, conditions: Data = None, num_samples: int | None = None) -> Tensor:
        """Draws of each response's variance over its mean, as samples x conditions x neurons.

        For counts, 1 is Poisson. For the other families it has the unit of the responses. It warns if
        ``check()`` finds that the fit misses them.
        """
        design, which = self._select(conditions, num_samples, len(self.neurons))
        warn_of_misfit(self.check(), "fano")
        return self._model.fano_factors(design, which).to(self._recording.dtype)

    def noise_correlations(self, conditions: Data = None, num_samples: int | None = None) -> Tensor:
        """Draws of the correlation matrix of the responses, as samples x conditions x neurons x neurons.

        It warns if ``check()`` finds that the fit misses them.
        """
        model, size = self._model, len(self.neurons) ** 2
        if conditions is None and len(self.conditions) * size > _MOST_NUMBERS:
            raise ValueError(
                f"The matrices at all {len(self.conditions)} fitted conditions would take "
                f"{len(self.conditions) * size / 125e6:.2g} GB a draw. Pass the conditions that you want."
            )

        def correlation(design: Design, which: Tensor) -> Tensor:
            covariance = model.moments(design, which, 2)[1]
            inverse = diagonal(covariance).rsqrt()
            result = covariance * inverse.unsqueeze(-1) * inverse.unsqueeze(-2)
            return result.clamp(-1, 1).to(self._recording.dtype)

        design, which = self._select(conditions, num_samples, size)
        warn_of_misfit(self.check(), "correlation")
        return model.in_blocks(correlation, design, which, matrices=True)

    def fisher_information(self, conditions: Data = None, num_samples: int | None = None) -> Tensor:
        """Draws of the linear Fisher information of one trial, per squared unit of the stimulus.

            J = f'(s)ᵀ Σ(s)⁻¹ f'(s),  for the mean f and the covariance Σ of the responses

        The result is samples x conditions. With k > 1 smooth columns, each entry is a k x k matrix.
        """
        basis = self._recording.basis
        if basis is None or not any(basis.tuning):
            raise ValueError(
                "Fisher information needs a stimulus that can change smoothly. Fit with "
                "tuning=pn.Circular(period), pn.Continuous() or pn.Contrast()."
            )
        labels, model = self._labels(conditions), self._model
        (design, which), slopes = self._select(conditions, num_samples, model.n**2), []
        distinct, repeats = which.unique(return_inverse=True)
        for step, *sides in basis.neighbours(labels):
            above, below = (
                model.mean(
                    side.select(labels.codes)._replace(exposure=design.exposure).to(self.responses), distinct
                )
                for side in sides
            )
            slopes.append((above - below) / (2 * step))
        gradient = torch.stack(slopes, -1)
        result = gradient.new_empty(*gradient.shape[:2], len(slopes), len(slopes))
        for draws, rows in model.blocks(len(distinct), len(labels.codes), matrices=True):
            covariance, slope = (
                model.moments(design.select(rows), distinct[draws], 2)[1],
                gradient[draws, rows],
            )
            result[draws, rows] = slope.mT @ torch.linalg.solve(covariance, slope)
        return (result[..., 0, 0] if len(slopes) == 1 else result)[repeats].to(self._recording.dtype)

    # Reports and files.

    def check(self) -> NoiseCheck:
        """Set the recording's Fano factors and noise correlations against those of its replicates.

        They are compared in each condition, at each value of each stimulus column, and over all the trials.
        The result has ``passed``, a ``message`` and a ``table``, and is the same at every call.
        """
        if self._check is None:
            self._check = check_noise(self)
        return self._check

    def summary(self, prob: float = 0.9, max_rows: int = 20) -> str:
        """A table of medians and central intervals, for up to ``max_rows`` conditions and neurons."""
        return report.summary(self._model, self._recording, self._verdict, prob, max_rows)

    def to_arviz(self) -> Any:
        """Labelled draws for ArviZ, with the pointwise log-likelihood that LOO needs.

        Counts are costly to score, so for a large recording of them it holds only some of the draws.
        """
        return report.arviz_data(self._model, self._recording)

    def save(self, path: str | os.PathLike) -> None:
        """Write the draws and the fitted trials to one file. If that fails, an older file stays as it was."""
        storage.save(path, storage.Contents(self.family, self._recording, self.draws, self._verdict))

    @classmethod
    def load(cls, path: str | os.PathLike) -> "PopulationPosterior":
        """Read a saved posterior, running no pickled code. A damaged or newer file raises ``ValueError``."""
        return cls(*storage.load(path))

    def _to_state(self) -> State:
        return storage.to_state(storage.Contents(self.family, self._recording, self.draws, self._verdict))

    def _from_state(self, state: State, version: int) -> None:
        unversioned = (state[name] for name in ("family", "_recording", "draws", "_outcome"))
        PopulationPosterior.__init__(self, *(storage.from_state(state) if version else unversioned))
