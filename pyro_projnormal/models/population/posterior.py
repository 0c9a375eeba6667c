"""The posterior of a population predictive, held as draws of its parameters."""

import os
from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ...data import Data, Labels, Rows, require_count, warn_caller
from ...maths import diagonal, quadratic
from ...results import Picklable, State, Verdict
from . import export, report, storage
from .check import NoiseCheck, check_noise, warn_of_misfit
from .circuit import Circuit
from .parts import Axes, Family, Observation
from .predictive import Predictive
from .recording import Recording, undecodable
from .stimuli import Tuning
from .tuning import TrialDesign

# By default a read-out has as many draws as fit in this many numbers, which is about 100 MB, and at least 20.
_MOST_NUMBERS = 12_000_000
_FEWEST_DRAWS = 20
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
        method, converged, steps, message: the method that was asked for, and how the fit ended.
        exact: whether the draws are from chains that passed their diagnostics. A variational fit's are not.
    """

    _format_version = storage.VERSION

    def __init__(
        self,
        family: Family,
        recording: Recording,
        draws: dict[str, Tensor],
        outcome: Verdict,
        chains: storage.ChainRecord | None = None,
        extra_axes: Axes | None = None,
    ) -> None:
        self.family = family
        self.draws = draws
        self.is_counts = self.observation.is_counts
        self.tuning: Tuning | None = None
        if recording.basis is not None:
            self.tuning = recording.basis.tuning
        self.conditions: list[Hashable] = list(recording.conditions)
        self.neurons: list[Hashable] = list(recording.neurons or range(recording.responses.shape[1]))
        self.columns = recording.columns
        self.responses = recording.responses
        self.codes = recording.codes
        self.exposure = recording.exposure
        self.method = outcome.method
        self.converged = outcome.converged
        self.exact = outcome.exact
        self.steps = outcome.steps
        self.message = outcome.message
        self._recording = recording
        self._verdict = outcome
        self._chains = chains or storage.ChainRecord()
        self._extra_axes = dict(extra_axes or {})
        self._check: NoiseCheck | None = None

    def __repr__(self) -> str:
        sizes = (
            f"{len(self.conditions)} conditions, {len(self.neurons)} neurons, {self._predictive.count} draws"
        )
        return f"PopulationPosterior({self.family.__name__}, {sizes}, converged={self.converged})"

    @property
    def _circuit(self) -> Circuit:
        """The family's parts."""
        return Circuit.of_draws(self.family, self.draws)

    @property
    def observation(self) -> Observation:
        """The part that reads and scores the responses."""
        return self._circuit.observation

    @property
    def _predictive(self) -> Predictive:
        """What the draws say about responses."""
        return self.observation.predictive(self.draws)

    @property
    def _contents(self) -> storage.Contents:
        """All that a file holds."""
        return storage.Contents(
            self.family, self._recording, self.draws, self._verdict, self._chains, self._extra_axes
        )

    def _read(self, responses: Data, beside: Data = None) -> Rows:
        """New trials, checked, with their neurons in the fitted order."""
        observation = self.observation
        surface = None
        if observation.on_surface and "B" in self.draws:
            surface = self.draws["B"][0]
        rows = observation.read(responses, beside, self._recording)
        values = observation.in_support(rows, surface, self._recording.normalize)
        return replace(rows, values=values.to(self.responses.device))

    def _labels(self, conditions: Data, name: str = "conditions") -> Labels:
        """These conditions, or by default the fitted ones."""
        if conditions is None:
            return Labels(
                self.conditions, torch.arange(len(self.conditions), device=self.codes.device), self.columns
            )
        return self._recording.match_labels(conditions, name=name)

    def _circumstances(self, rows: Rows | int, exposure: Data, covariates: Data) -> dict[str, Tensor]:
        """The exposure and covariates of new trials. Observed ``rows`` should have those that were fitted."""
        given = {"exposure": exposure, "covariates": covariates}
        self.observation.require_takes(**given)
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
        result = self._predictive.log_prob(rows.values, design)
        outside = result.isneginf().nonzero().flatten().tolist()
        if outside:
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
        rows = self._read(responses)
        return self._scores(rows, candidates, exposure, covariates).softmax(-1).to(rows.dtype)

    def predict_log_proba(
        self, responses: Data, candidates: Data = None, *, exposure: Data = None, covariates: Data = None
    ) -> Tensor:
        """The log of ``predict_proba``. It stays finite where that rounds to 0."""
        rows = self._read(responses)
        return self._scores(rows, candidates, exposure, covariates).log_softmax(-1).to(rows.dtype)

    def _scores(self, rows: Rows, candidates: Data, exposure: Data, covariates: Data) -> Tensor:
        """The log predictive density of each trial at each candidate."""
        predictive = self._predictive
        design = self._recording.design(self._labels(candidates, "candidates"))
        circumstances = self._circumstances(rows, exposure, covariates)
        scores = predictive.scores(rows.values, design, circumstances)
        outside = scores.isneginf().all(-1)
        if "B" in self.draws and outside.any():
            B = self.draws["B"].mean(0)
            values = rows.values[outside] / rows.values[outside].abs().amax(-1, keepdim=True)
            shrink = (quadratic(self.responses, B).max() / quadratic(values, B)).sqrt()
            scores[outside] = predictive.scores(values * shrink.unsqueeze(-1), design, circumstances)
        return scores

    def predict(
        self, responses: Data, candidates: Data = None, *, exposure: Data = None, covariates: Data = None
    ) -> list[Hashable]:
        """The most probable candidate for each trial, or None for a trial with no recorded neuron."""
        labels = self._labels(candidates, "candidates")
        rows = self._read(responses)
        best = self._scores(rows, candidates, exposure, covariates).argmax(-1).cpu()
        decoded = [labels.levels[code] for code in labels.codes.cpu()[best].tolist()]
        for trial in undecodable(rows.values).nonzero().flatten().tolist():
            decoded[trial] = None
        return decoded

    def sample(
        self, conditions: Data, *, draw: int | None = None, exposure: Data = None, covariates: Data = None
    ) -> Tensor:
        """Simulate one trial for each label, from the posterior predictive. It uses torch's random state.

        Each trial has a draw of the parameters to itself. To replicate a whole recording, give all of them
        one ``draw``: an index into the stored ones. By default the exposure is 1, and the covariates their
        mean.
        """
        design = self._recording.design(self._recording.match_labels(conditions))
        count = self._predictive.count
        trials = len(design.stimulus)
        device = design.stimulus.device
        design = design._replace(**self._circumstances(trials, exposure, covariates))
        if draw is None:
            chosen = torch.randint(count, (trials,), device=device)
        elif hasattr(draw, "__index__") and 0 <= draw < count:
            chosen = torch.full((trials,), int(draw), device=device)
        else:
            raise ValueError(f"draw must be an integer from 0 to {count - 1}, not {draw!r}.")
        return self._predictive.sample(design, chosen).to(self._recording.dtype)

    def replicate(self, num_samples: int = 1) -> Tensor:
        """Simulate the fitted recording anew, as samples x trials x neurons. It uses torch's random state.

        Each comes from one draw, with the stimuli, exposure, covariates and gaps of the real one.
        """
        predictive = self._predictive
        design = self._recording.trial_design
        which = predictive.evenly(require_count("num_samples", num_samples))
        trials = torch.stack(
            [predictive.law(design, draw).sample().to(self.responses) for draw in which.tolist()]
        )
        return trials.masked_fill(self.responses.isnan(), torch.nan)

    def fitted_values(self) -> Tensor:
        """The posterior mean response of each fitted trial, at its own exposure and covariates."""
        predictive = self._predictive
        recording = self._recording
        which = predictive.evenly(min(predictive.count, _DRAWS_FOR_MEAN))
        if recording.covariates is not None:
            return predictive.mean(recording.trial_design, which).mean(0)
        design = recording.design(self._labels(None))
        scale = recording.trial_design.exposure / design.exposure[0]
        return predictive.mean(design, which).mean(0)[self.codes] * scale.unsqueeze(-1)

    # Read-outs, as draws.

    def _select(self, conditions: Data, num_samples: int | None, size: int) -> tuple[TrialDesign, Tensor]:
        """The design and the draws of a read-out that has ``size`` numbers for each draw and condition."""
        design = self._recording.design(self._labels(conditions))
        predictive = self._predictive
        if num_samples is None:
            affordable = _MOST_NUMBERS // max(size * len(design.stimulus), 1)
            num_samples = min(predictive.count, max(affordable, _FEWEST_DRAWS))
        return design, predictive.evenly(require_count("num_samples", num_samples))

    def mean_response(self, num_samples: int | None = None, conditions: Data = None) -> Tensor:
        """Draws of E[y], or of the expected counts, as samples x conditions x neurons.

        As in every read-out, the default is one for each stored draw, or what fits in about 100 MB, and more
        samples than stored draws repeat them. E[y] is exact up to 256 neurons, and Taylor's above.
        """
        size = len(self.neurons)
        if conditions is None and self.tuning is None:
            size = 0  # The result is no larger than the stored draws, so it may have them all.
        design, which = self._select(conditions, num_samples, size)
        return self._predictive.mean(design, which).to(self._recording.dtype)

    def pool_share(self, conditions: Data = None, num_samples: int | None = None) -> Tensor:
        """Draws of E[y'By], the pool's share of the denominator, as samples x conditions.

        It is 0 without normalisation, and 1 when that is complete. It assumes that the recorded neurons are
        the whole pool, equally weighted, and that every condition has the same pool. So it cannot compare
        states or groups, and it warns where labels could stand for those. For Poisson counts, the interval
        of a variational fit is too narrow. ``pn.Normalization`` has none of these limits.
        """
        if not self._circuit.pool.has_share:
            raise ValueError(
                f"{self.family.__name__} has no constant c, so its pool is the whole denominator by "
                "assumption. Fit pn.ProjectedNormalPoisson to counts, or pn.ProjectedNormalBc to rates."
            )
        design, which = self._select(conditions, num_samples, len(self.neurons))
        share = self._predictive.pool_share(design, which)
        caution = report.label_caution(self._recording)
        if caution and share.any():
            warn_caller(caution)
        return share.to(self._recording.dtype)

    def fano_factors(self, conditions: Data = None, num_samples: int | None = None) -> Tensor:
        """Draws of each response's variance over its mean, as samples x conditions x neurons.

        For counts, 1 is Poisson. For the other families it has the unit of the responses. It warns if
        ``check()`` finds that the fit misses them.
        """
        design, which = self._select(conditions, num_samples, len(self.neurons))
        warn_of_misfit(self.check(), "fano")
        return self._predictive.fano_factors(design, which).to(self._recording.dtype)

    def noise_correlations(self, conditions: Data = None, num_samples: int | None = None) -> Tensor:
        """Draws of the correlation matrix of the responses, as samples x conditions x neurons x neurons.

        It warns if ``check()`` finds that the fit misses them.
        """
        predictive = self._predictive
        size = len(self.neurons) ** 2
        if conditions is None and len(self.conditions) * size > _MOST_NUMBERS:
            raise ValueError(
                f"The matrices at all {len(self.conditions)} fitted conditions would take "
                f"{len(self.conditions) * size / 125e6:.2g} GB a draw. Pass the conditions that you want."
            )

        def correlation(design: TrialDesign, which: Tensor) -> Tensor:
            """The correlation matrices of one block."""
            covariance = predictive.moments(design, which, 2)[1]
            inverse = diagonal(covariance).rsqrt()
            result = covariance * inverse.unsqueeze(-1) * inverse.unsqueeze(-2)
            return result.clamp(-1, 1).to(self._recording.dtype)

        design, which = self._select(conditions, num_samples, size)
        warn_of_misfit(self.check(), "correlation")
        return predictive.in_blocks(correlation, design, which, matrices=True)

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
        labels = self._labels(conditions)
        predictive = self._predictive
        design, which = self._select(conditions, num_samples, predictive.n**2)
        distinct, repeats = which.unique(return_inverse=True)

        def mean_at(stimuli: TrialDesign) -> Tensor:
            """The mean responses to each label's stimulus, for one unit of exposure."""
            rows = stimuli.select(labels.codes.cpu())._replace(exposure=design.exposure)
            return predictive.mean(rows.to(self.responses), distinct)

        slopes = [
            (mean_at(above) - mean_at(below)) / (2 * step) for step, above, below in basis.neighbours(labels)
        ]
        gradient = torch.stack(slopes, -1)
        result = gradient.new_empty(*gradient.shape[:2], len(slopes), len(slopes))
        for draws, rows in predictive.blocks(len(distinct), len(labels.codes), matrices=True):
            _, covariance = predictive.moments(design.select(rows), distinct[draws], 2)
            slope = gradient[draws, rows]
            result[draws, rows] = slope.mT @ torch.linalg.solve(covariance, slope)
        if len(slopes) == 1:
            result = result[..., 0, 0]
        return result[repeats].to(self._recording.dtype)

    # Reports and files.

    def check(self) -> NoiseCheck:
        """Set the recording against its replicates: first the mean responses, and then the noise.

        Fano factors and noise correlations are compared in each condition, at each value of each stimulus
        column, and over all the trials.
        The result has ``passed``, a ``message`` and a ``table``, and is the same at every call.
        """
        if self._check is None:
            self._check = check_noise(self, self._recording.circumstances)
        return self._check

    def summary(self, prob: float = 0.9, max_rows: int = 20) -> str:
        """A table of medians and central intervals, for up to ``max_rows`` conditions and neurons."""
        return report.summary(self._contents, prob, max_rows)

    def to_arviz(self) -> Any:
        """Labelled draws for ArviZ, with each trial's log-likelihood and, after chains, ``sample_stats``.

        Counts are costly to score, so for a large recording of them it holds only some of the draws.
        """
        return export.arviz_data(self._contents)

    def save(self, path: str | os.PathLike) -> None:
        """Write the draws and the fitted trials to one file. If that fails, an older file stays as it was."""
        storage.save(path, self._contents)

    @classmethod
    def load(cls, path: str | os.PathLike) -> "PopulationPosterior":
        """Read a saved posterior, running no pickled code. A damaged or newer file raises ``ValueError``."""
        return cls(*storage.load(path))

    def _to_state(self) -> State:
        """What a file holds, as plain data."""
        return storage.to_state(self._contents)

    def _from_state(self, state: State, version: int) -> None:
        """Set up from ``_to_state``, or from the attributes that a pickle without a version holds."""
        if version:
            PopulationPosterior.__init__(self, *storage.from_state(state))
        else:
            PopulationPosterior.__init__(
                self, state["family"], state["_recording"], state["draws"], state["_outcome"]
            )
