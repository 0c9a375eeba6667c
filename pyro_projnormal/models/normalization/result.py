"""``NormalizationFit``: the posterior of a normalisation model, and all that is read off it."""

import os
from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import torch
from torch import Tensor

from ...data import Data, as_data_frame, few, read_labels
from ...results import Picklable, State, interval_levels, to_arviz
from . import report, storage
from .check import NormalizationCheck, check_means
from .columns import read_stimuli, require_columns
from .hierarchy import Session
from .moments import condition_means
from .noise import noise_table
from .readouts import TuningDraws, read_at, reference_stimuli, warn_of_extrapolation
from .tables import as_table, intervals, level_differences, suppression_table

if TYPE_CHECKING:
    from pandas import DataFrame


class NormalizationFit(Picklable):
    """How strongly some recorded neurons are normalised. ``Normalization.fit`` makes it.

    A neuron's denominator is D = 1 + pool + own, which is 1 for a blank. ``shared`` is pool / (1 + pool):
    what a stimulus takes away whether or not it drives that neuron. ``total`` is 1 − 1 / D. For size tuning
    the read-out is ``index``: 1 − the response at the largest size over that at the best. Each table gives
    the posterior median, and the ends of a central interval in columns that end in ``_low`` and ``_high``.

    Attributes:
        converged: whether the fit passed the checks of its method. ``check`` says whether the model fits.
        exact: whether Markov chains made the draws, and passed.
        message: why, and if not, the remedy.
        diagnostics: as in ``Posterior``.
        samples: the draws of each site, draws first, on the CPU.
        levels: those of ``by``, in order.
        neurons: by recording, the names of its neurons. A lone recording is called 0.
        contrast, feature, size, by, subject: the names of the columns.
    """

    _format_version = storage.VERSION

    def __init__(self, saved: storage.Saved) -> None:
        experiment = saved.experiment
        self._saved = saved
        self._experiment = experiment
        self._draws = TuningDraws(experiment, saved.samples)
        self._moments = [condition_means(experiment, recording) for recording in experiment.recordings]
        self.converged = saved.verdict.converged
        self.exact = saved.verdict.exact
        self.message = saved.verdict.message
        self.diagnostics = saved.diagnostics
        self.samples = saved.samples
        self.levels = list(experiment.levels)
        self.neurons = {recording.name: list(recording.neurons) for recording in experiment.recordings}
        self.contrast = experiment.columns.contrast
        self.feature = experiment.columns.feature
        self.size = experiment.columns.size
        self.by = experiment.columns.by
        self.subject = experiment.columns.subject

    def __repr__(self) -> str:
        return f"NormalizationFit({self._draws.hierarchy.num_neurons} neurons. {self._saved.verdict})"

    def suppression(
        self,
        at: Mapping[Hashable, object] | None = None,
        per: Literal["population", "subject", "recording", "neuron"] = "population",
        prob: float = 0.9,
    ) -> "DataFrame":
        """A table of the suppression at one stimulus, with a row for each level of ``by``.

        Args:
            at: the stimulus, by column. A contrast or a size that is left out is at its highest in any
                recording. A feature that is left out is averaged over the combinations that were shown.
            per: ``"population"`` is the mean over all neurons, were each in a typical subject and recording
                at that level. The others give a row for each subject, recording or neuron, as recorded.
            prob: the mass of the intervals.
        """
        interval_levels(prob)
        if per not in ("population", "subject", "recording", "neuron"):
            raise ValueError(f"per must be 'population', 'subject', 'recording' or 'neuron', not {per!r}.")
        if per == "subject" and self.subject is None:
            raise ValueError("per='subject' needs that column: pass subject= to pn.Normalization.")
        return suppression_table(self._draws, self._read_at(at), per, prob)

    def differences(self, at: Mapping[Hashable, object] | None = None, prob: float = 0.9) -> "DataFrame":
        """A table of the population's suppression at each level, less that at each earlier level.

        The same neurons are put under either level. The intervals count subjects as the replicates if they
        are given, and otherwise recordings. Those of a single recording are for its neurons alone.

        Args:
            at, prob: as in ``suppression``.
        """
        interval_levels(prob)
        if len(self.levels) < 2:
            raise ValueError("There is only one level. Pass by= to pn.Normalization: a column of several.")
        pairs, differences = level_differences(self._draws.by_level(self._read_at(at)), self.levels)
        keys = [{self.by: later, "less": earlier} for later, earlier in pairs]
        return as_table(keys, intervals(differences, prob))

    def _read_at(self, at: object) -> dict[Hashable, object]:
        """The checked stimulus of a read-out."""
        found = read_at(self._experiment, at)
        stimuli = reference_stimuli(self._experiment, self._experiment.recordings[0], found)
        warn_of_extrapolation(self._experiment, stimuli, "at")
        return found

    def mean_response(self, stimuli: Data, recording: Hashable = None) -> Tensor:
        """The mean responses per unit of exposure: draws x stimuli x neurons.

        Args:
            stimuli: a table with the stimulus's columns, and that of ``by`` if it changes in the recording.
                An array is taken to hold the contrasts, or the sizes.
            recording: the name of one, if several were fitted.
        """
        index = self._experiment.find(recording)
        own = self._experiment.recordings[index]
        table = self._as_table(stimuli)
        found, _ = read_stimuli(table, self._experiment.columns, "stimuli", own.components)
        warn_of_extrapolation(self._experiment, found, "stimuli")

        level = np.full(len(table), own.levels[0])
        if len(own.levels) > 1:
            require_columns(table, [self.by], "stimuli")
        if self.by is not None and self.by in table.columns:
            labels = read_labels(table[self.by], name=f"column {self.by!r} of stimuli")
            codes = labels.among([self.levels[code] for code in own.levels], label=f"{self.by!r}")
            level = np.array(own.levels)[codes.cpu().numpy()]

        mean = np.empty((len(self.samples["misfit"]), len(table), len(own.neurons)))
        for code in np.unique(level).tolist():
            rows = level == code
            mean[:, rows] = self._draws.mean(Session(index, code), found.take(rows)).numpy()
        return torch.from_numpy(mean * self._moments[index].unit)

    def _as_table(self, stimuli: Data) -> "DataFrame":
        """Stimuli as a DataFrame. An array's columns are named after the contrasts, or the size."""
        names = self._experiment.columns.intensity
        if isinstance(stimuli, Tensor):
            stimuli = stimuli.detach().cpu().numpy()
        is_records = isinstance(stimuli, list | tuple) and any(isinstance(row, Mapping) for row in stimuli)
        is_plain_array = type(stimuli) is np.ndarray and stimuli.dtype.names is None
        if is_plain_array or (isinstance(stimuli, list | tuple) and not is_records):
            array = np.asarray(stimuli)
            if array.ndim == 1 and len(names) == 1:
                array = array[:, None]
            if array.shape[1:] != (len(names),):
                raise ValueError(
                    f"stimuli has shape {array.shape}. Give a table of the columns {few(names)}."
                )
            stimuli = dict(zip(names, array.T, strict=True))
        return as_data_frame(stimuli, "stimuli", self._experiment.units)

    def noise(self, prob: float = 0.9) -> "DataFrame":
        """A table of the noise that was observed in each condition, beside the fitted suppression there.

        ``observed_fano`` is the mean over neurons of the variance over the mean, and has the unit of the
        responses unless they are counts. ``observed_correlation`` is the mean over pairs. Neither comes from
        the model. Their intervals are the jackknife's, over trials. They are NaN for a condition with fewer
        than four trials, or in which too few neurons fired.

        Args:
            prob: the mass of the intervals.
        """
        interval_levels(prob)
        return noise_table(self._draws, self._moments, prob)

    def check(self, tolerance: float = 0.1, level: float = 0.05) -> NormalizationCheck:
        """Set the observed mean responses against the fitted ones, and name what misses.

        Args:
            tolerance: the miss that is allowed beyond sampling error, as a fraction of a neuron's average
                response. It is applied to the root, so it grows as the root of the response.
            level: the most often that a model within the tolerance may fail.
        """
        return check_means(self._draws, self._moments, tolerance, level)

    def summary(self, prob: float = 0.9) -> str:
        """The suppression, its differences and the shared parameters, with the check and any cautions.

        The semi-saturation contrast and the preferred size are medians over neurons. The subtractive part is
        the share of all drive that is negative. The misfit is the sd, beyond sampling error, of a root mean
        response over the root of its neuron's average.

        Args:
            prob: the mass of the intervals.
        """
        interval_levels(prob)
        saved = self._saved
        return report.summary(self._draws, saved.verdict, saved.prior_widths, self.check().message, prob)

    def to_arviz(self) -> Any:
        """The draws of the sites and of the population's read-outs, and the sampler's statistics, for ArviZ.

        It needs the ``arviz`` extra. There is no log-likelihood: the model is fitted to means, which are too
        few and too influential for ``arviz.loo``.
        """
        by_level = self._draws.by_level(self._read_at(None))
        dims = {name: ["level"] for name in by_level}
        return to_arviz(
            self.samples | by_level,
            num_chains=self._saved.num_chains,
            sample_stats=self._saved.sample_stats,
            dims=dims,
            coords={"level": self.levels},
        )

    def save(self, path: str | os.PathLike) -> None:
        """Write the fit and its trials to one ``.npz`` file, which ``Normalization.load`` reads."""
        storage.save(self._saved, path)

    def _to_state(self) -> State:
        """What a file holds."""
        return storage.to_state(self._saved)

    def _from_state(self, state: State, version: int) -> None:
        """Rebuild the fit from what a file holds."""
        NormalizationFit.__init__(self, storage.from_state(state))
