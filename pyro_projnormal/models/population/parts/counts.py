"""Spike counts as the observation: multinomial given their total, or Poisson behind a pool."""

from abc import abstractmethod
from collections.abc import Mapping
from typing import ClassVar

import pyro
import torch
from torch import Tensor
from torch.nn.functional import pad

from ....data import Rows, first_index
from ....distributions import ProjectedNormalMultinomial
from ....results import format_intervals
from ..laws import CountLaw, MultinomialLaw, Parameters, PoissonLaw, at_stimuli, drive_at, visible_functions
from ..predictive import CountPredictive, Predictive
from ..recording import Recording
from ..tuning import TrialDesign
from .contrast import fit_contrast
from .drive import GAIN_PRIORS, sample_gains
from .modulation import MODULATION_PRIORS, sample_modulation, start_modulation
from .noise import factor_before_pool, noise_power
from .observation import Column, Observation, Scoring
from .part import Axes, Priors, PriorTable, Values, normal
from .rough import COUNTING_VARIANCE, RoughFit, factor_analysis
from .unseen import Unseen

# This many counts cost about as much as the rest of a step.
_LEAST_BATCH_OF_COUNTS = 6000
# An epoch must fit twice in a window of steps, so that the window's average cancels the minibatches' noise.
MOST_BATCHES = 25
# A trial's gain starts as its total over the expected one, with so many spikes added to each for safety.
_PRIOR_SPIKES = 5


class CountObservation(Observation):
    """Counts whose means follow y², so that x is in units of √count."""

    is_counts = True
    max_rank = ProjectedNormalMultinomial.max_rank
    response_name = "count"

    def in_support(self, rows: Rows, B: Tensor | None, scale: bool) -> Tensor:
        """The values, which must be counts or NaN."""
        _refuse_counts(
            rows,
            rows.values < 0,
            "Pass raw counts, with no baseline subtracted, and NaN for a neuron that was not recorded.",
        )
        _refuse_counts(
            rows,
            rows.values.frac() > 0,
            "Pass raw counts: multiply rates by the length of the window, or use pn.ProjectedNormalBc.",
        )
        return rows.values

    def reference_measure(self, B: Tensor | str | None) -> str:
        """A probability."""
        return "a probability of counts"

    def reference(self, recording: Recording) -> Tensor:
        """One row, of each neuron's mean count."""
        return recording.rate.unsqueeze(0)

    def known_to_drive(self, reference: Tensor) -> Values:
        """Each neuron's mean count, as ``rate``."""
        return {"rate": reference[0]}

    @abstractmethod
    def law(self, parameters: Parameters, design: TrialDesign) -> CountLaw:
        """The law of the counts at each row of the design."""

    def _factor(self, parameters: Parameters) -> Tensor:
        """W, without the zeros that stand for it at rank 0, which would slow the quadrature."""
        if self.has_factors:
            return parameters["cov_factor"]
        return parameters["cov_factor"][..., :0]

    def estimate_x(self, rough: RoughFit) -> None:
        """Fit the root of the rate by two steps of reweighted least squares. x is the working response."""
        rough.x = self._working_response(rough, self._fitted_roots(rough))

    def _fitted_roots(self, rough: RoughFit) -> Tensor:
        """The root of each trial's rate, after the first of those steps."""
        recording = rough.recording
        linear = rough.least_squares
        rates = recording.responses / recording.trial_design.exposure.unsqueeze(-1)
        # Plain square roots run low for small counts, but they are a safe place to begin.
        _, weights = linear.fit(torch.where(rates.isnan(), recording.rate, rates).sqrt())
        departures = linear.departures(weights)
        mean = (recording.rate - departures.square().mean(0)).maximum(recording.rate / 10).sqrt()
        x = self._working_response(rough, mean + departures)
        if (
            recording.contrast_axes
        ):  # A line misses the response to contrast, and the miss would read as noise.
            return fit_contrast(rough, x, ["saturation"]).fitted[recording.codes]
        return linear.fitted(x)

    def _working_response(self, rough: RoughFit, fitted: Tensor) -> Tensor:
        """The square root of each count, linearised about its fitted value. A gap gets that value."""
        counts = rough.recording.responses
        root = _away_from_zero(fitted, rough.recording)
        working = (root + counts / self._trial_scale(rough.recording, root) / root) / 2
        return torch.where(counts.isnan(), fitted, working)

    @abstractmethod
    def _trial_scale(self, recording: Recording, root: Tensor) -> Tensor:
        """What each trial's counts are divided by before they are compared with ``root`` squared."""

    def estimate_noise(self, rough: RoughFit, rank: int, floor: float) -> None:
        """Factor analysis of the residuals, less the noise of counting."""
        recording = rough.recording
        rate = recording.rate
        recorded = (~recording.responses.isnan()).to(rate).mean(0)
        counting = COUNTING_VARIANCE * float(recording.trial_design.exposure.reciprocal().mean())
        fallback = rough.x.var(0) + counting
        diag, factor = factor_analysis(rough.residuals / recorded.sqrt(), fallback, len(rough.weights), rank)
        rough.variance = (diag + factor.square().sum(-1)).clamp(min=counting) / recorded
        # The mean count is loc² + D + WW'. Each noise may start at a third of it, and loc has the rest.
        least = 0.1 * rate.clamp(max=COUNTING_VARIANCE)
        rough.cov_diag = (diag - counting).maximum(least).minimum(rate / 3)
        rough.cov_factor = factor * (rate / 3 / factor.square().sum(-1)).clamp(max=1).sqrt().unsqueeze(-1)
        rough.mean = rough.mean * (1 - (rough.cov_diag + rough.cov_factor.square().sum(-1)) / rate).sqrt()

    def scoring(self, recording: Recording, is_variational: bool) -> Scoring:
        """The fast quadrature.

        A variational fit's own noise dwarfs the rounding of float32, which takes two thirds of the time.
        """
        counts = recording.responses
        if is_variational:
            counts = counts.float()
        trials, n = counts.shape
        has_gaps = bool(counts.isnan().any())

        def log_prob(parameters: Parameters, rows: Tensor, *design: Tensor) -> Tensor:
            """The log probability of each row's recorded counts."""
            return self.law(parameters, TrialDesign(*design)).log_prob(rows, "fast", has_gaps)

        least_batch = max(_LEAST_BATCH_OF_COUNTS // n, trials // MOST_BATCHES, 1)
        return Scoring(log_prob, [counts, *recording.trial_design.to(counts)], least_batch)

    def start_rank(self, recording: Recording, is_variational: bool) -> int | None:
        """Every gradient holds a quadrature, so correlations are dear."""
        return 0

    def predictive(self, draws: Values) -> Predictive:
        """One averaged law for each stimulus."""
        return CountPredictive(self.law, draws)

    def condition_column(
        self, predictive: Predictive, design: TrialDesign, which: Tensor, means: Tensor
    ) -> Column:
        """The mean total count."""
        return "mean total count", means.sum(-1)

    def noise_column(self, predictive: Predictive, design: TrialDesign, which: Tensor) -> Column:
        """Each neuron's Fano factor, averaged over the rows."""
        return "Fano factor", predictive.fano_factors(design, which).mean(1)


class MultinomialObservation(CountObservation):
    """A negative binomial total with the mean exp(log_gain) E‖x‖², shared out among the neurons by y²."""

    priors: ClassVar[PriorTable] = {**GAIN_PRIORS, "log_total_dispersion": normal(-3, 2)}
    saved: ClassVar[Axes] = {"log_gain": ("gain_function",), "total_dispersion": ()}

    def sample(
        self, priors: Priors, recording: Recording, parameters: Mapping[str, Tensor], spectrum: Tensor | None
    ) -> Values:
        """Sample the log gain of each condition or function, and the dispersion of the total."""
        if spectrum is None:
            log_gain = sample_gains(priors, len(recording.conditions), None)
        elif spectrum.shape[-1]:
            log_gain = pad(sample_gains(priors, spectrum.shape[-1], spectrum), (1, 0))
        else:
            log_gain = priors.zero.new_zeros(1)
        return {"log_gain": log_gain, "total_dispersion": priors.sample("log_total_dispersion").exp()}

    def sample_unseen(self, unseen: Unseen, draws: Mapping[str, Tensor]) -> Values:
        """Extend the log gain."""
        return {"log_gain": torch.cat([draws["log_gain"], unseen.sample("log_gain_scale", 1)[..., 0]], 1)}

    def law(self, parameters: Parameters, design: TrialDesign) -> MultinomialLaw:
        """The law of the counts at each row of the design."""
        log_gain = at_stimuli(visible_functions(design), parameters["log_gain"].unsqueeze(-1))[..., 0]
        loc = drive_at(parameters, design)
        factor = self._factor(parameters)
        return MultinomialLaw.of(
            loc, parameters["cov_diag"], factor, log_gain, parameters["total_dispersion"]
        )

    def observe(self, parameters: Parameters, rows: Tensor, design: TrialDesign, has_gaps: bool) -> Tensor:
        """The sites ``totals`` and ``responses``."""
        law = self.law(parameters, design)
        total = pyro.sample("totals", law.totals_of(rows, has_gaps), obs=rows.nansum(-1))
        return pyro.sample("responses", law.pattern(total, "fast"), obs=rows)

    def estimate_x(self, rough: RoughFit) -> None:
        """Also start the dispersion, from how far the totals vary beyond Poisson's."""
        fitted = self._fitted_roots(rough)
        rough.x = self._working_response(rough, fitted)
        total, expected = _totals(rough.recording, _away_from_zero(fitted, rough.recording))
        excess = ((total - expected).square() - expected).sum() / expected.square().sum()
        rough.sites["log_total_dispersion"] = excess.clamp(min=0.1 / (1 + expected.mean())).log()

    def _trial_scale(self, recording: Recording, root: Tensor) -> Tensor:
        """Each trial's gain, since its total says nothing of x."""
        total, expected = _totals(recording, root)
        return ((total + _PRIOR_SPIKES) / (expected + _PRIOR_SPIKES)).unsqueeze(-1)

    def facts(self, draws: Values, prob: float) -> list[str]:
        """How much the total varies beyond Poisson's."""
        spread = format_intervals(draws["total_dispersion"].sqrt().unsqueeze(-1), prob)[0].strip()
        return [f"From trial to trial the total's gain has a coefficient of variation of {spread}."]


class PoissonObservation(CountObservation):
    """Poisson counts of mean exposure · gain · y². The gain and the size of the noise follow the stimulus."""

    priors: ClassVar[PriorTable] = MODULATION_PRIORS
    saved: ClassVar[Axes] = {
        "typical_rate": ("neuron",),  # Each neuron's mean count, at which its noise has the size D.
        "noise_power": (),  # The trace of the covariance of x, where the mean denominator is 1.
        "drive_exponents": ("private_shared",),
        "gain_variance": (),  # At a typical stimulus.
        "noise_weights": ("noise_function", "private_gain"),
    }
    conditioning = ("log_gain_variance",)
    shrinking = ("log_gain_variance", "log_modulation_scale")
    takes_exposure = True
    noise_follows_stimulus = True
    starts_from_diagonal = True

    def sample(
        self, priors: Priors, recording: Recording, parameters: Mapping[str, Tensor], spectrum: Tensor | None
    ) -> Values:
        """Sample how the noise follows the stimulus. Also move W from after the pool to before it."""
        rate = recording.rate.to(priors.zero)
        return sample_modulation(priors, recording, spectrum) | {
            "typical_rate": rate,
            "noise_power": noise_power(parameters),
            "cov_factor": factor_before_pool(parameters["cov_factor"], rate, parameters["typical_c"]),
        }

    def law(self, parameters: Parameters, design: TrialDesign) -> PoissonLaw:
        """The law of the counts at each row of the design."""
        return PoissonLaw.of(parameters, design, self._factor(parameters))

    def observe(self, parameters: Parameters, rows: Tensor, design: TrialDesign, has_gaps: bool) -> Tensor:
        """The site ``responses``."""
        return pyro.sample("responses", self.law(parameters, design).distribution(), obs=rows)

    def _trial_scale(self, recording: Recording, root: Tensor) -> Tensor:
        """Each trial's exposure."""
        return recording.trial_design.exposure.unsqueeze(-1)

    def estimate_noise(self, rough: RoughFit, rank: int, floor: float) -> None:
        """Take the gain out of the residuals before their factor analysis."""
        start_modulation(rough)
        super().estimate_noise(rough, rank, floor)


def _away_from_zero(root: Tensor, recording: Recording) -> Tensor:
    """Fitted roots, kept above a fraction of the neuron's typical one so that they can be divided by."""
    return root.maximum(0.3 * recording.rate.sqrt())


def _totals(recording: Recording, root: Tensor) -> tuple[Tensor, Tensor]:
    """Each trial's total over its recorded neurons, and the total that these roots predict."""
    counts = recording.responses
    return counts.nansum(-1), (root.square() * ~counts.isnan()).sum(-1)


def _refuse_counts(rows: Rows, bad: Tensor, remedy: str) -> None:
    """Raise for the first entry that is marked as no count."""
    if not bad.any():
        return
    trial, column = first_index(bad)
    neuron = (rows.columns or range(bad.shape[1]))[column]
    raise ValueError(
        f"trial {trial} of responses (row {trial}) holds {rows.values[trial, column]:.10g} for neuron "
        f"{neuron!r}, which is not a count ({int(bad.any(-1).sum())} of {len(bad)} trials are like it). "
        f"{remedy}"
    )
