"""What is read off the draws: mean responses, suppression, and the parameters that a paper quotes.

A level is a value of the ``by`` column, such as a genotype, and a session is one recording at one level.
A component is one part of a mixed stimulus, such as one grating of a plaid.
"""

from collections.abc import Callable, Hashable, Mapping
from typing import Any

import numpy as np
import torch
from pyro import poutine
from torch import Tensor

from ...data import as_data_frame, few, is_a, warn_caller
from ...maths import default_device
from .columns import NOT_SHOWN, Stimuli, read_stimuli
from .experiment import Experiment, RecordedNeurons
from .hierarchy import Hierarchy, Session
from .model import ContrastTuning, SizeTuning, power, tuning_for
from .priors import HierarchicalPriors

# Read-outs by name, draws first and neurons last.
ReadOuts = dict[str, Tensor]

# The best size is looked for on a logarithmic grid of so many, which finds the peak's height to 0.1%.
_SIZES = 64
# So many draws are evaluated at a time, which bounds the memory.
_CHUNK = 250


class TuningDraws:
    """Draws of the model's sites, and the tuning curves that they give. All is on the CPU."""

    def __init__(self, experiment: Experiment, samples: Mapping[str, Tensor]) -> None:
        self.experiment = experiment
        self.samples = dict(samples)
        self.hierarchy = Hierarchy(experiment, torch.device("cpu"))

    def evaluate(
        self, function: Callable[[Any], ReadOuts], session: Session, typical: bool = False
    ) -> ReadOuts:
        """A function of one session's tuning, at each draw, without its axis of sessions.

        With ``typical``, the random effects of the subject and the recording are left out.
        """
        is_size = self.experiment.columns.is_size
        with default_device("cpu"), poutine.block():
            priors = HierarchicalPriors(self.hierarchy, is_size, {})
            cells = self.hierarchy.cells([session], typical=typical)

            def at(draw: dict[str, Tensor]) -> ReadOuts:
                """Run the model at one draw."""
                return function(poutine.condition(tuning_for(is_size), draw)(priors, cells))

            found = torch.vmap(at, chunk_size=_CHUNK)(self.samples)
        return {name: values[:, 0] for name, values in found.items()}

    def mean(self, session: Session, stimuli: Stimuli) -> Tensor:
        """The expected responses, as multiples of each neuron's average: draws x stimuli x neurons."""
        intensity = torch.from_numpy(self.experiment.by_component(stimuli))[None]
        return self.evaluate(lambda tuning: {"mean": tuning.mean(intensity)}, session)["mean"]

    def suppression(self, session: Session, stimuli: Stimuli, typical: bool = False) -> ReadOuts:
        """``shared`` and ``total``, or the ``index`` of size tuning: draws x stimuli x neurons."""
        intensity = self.experiment.by_component(stimuli)
        if not self.experiment.columns.is_size:
            contrast = torch.from_numpy(intensity)[None]
            return self.evaluate(lambda tuning: _suppression(tuning, contrast), session, typical)
        sizes = intensity[:, 0].clip(min=self._smallest_size())
        grid = np.union1d(self._size_grid(sizes.max()), sizes)
        places = torch.from_numpy(np.searchsorted(grid, sizes))

        def index(tuning: SizeTuning) -> ReadOuts:
            """1 − the response at each size, over the best response to any size up to it."""
            mean = tuning.mean(torch.from_numpy(grid)[None, :, None])
            return {"index": (1 - mean / mean.cummax(1).values)[:, places]}

        return self.evaluate(index, session, typical)

    def by_neuron(self, session: Session, at: Mapping[Hashable, object], typical: bool = False) -> ReadOuts:
        """Each neuron's suppression at the stimulus that ``at`` gives: draws x neurons."""
        stimuli = reference_stimuli(self.experiment, self.experiment.recordings[session.recording], at)
        return {name: x.mean(1) for name, x in self.suppression(session, stimuli, typical).items()}

    def of_responsive(self, session: Session, read_outs: ReadOuts) -> ReadOuts:
        """A session's read-outs without the neurons that never responded, of which nothing is known."""
        kept = torch.from_numpy(self.experiment.recordings[session.recording].is_responsive)
        return {name: values[..., kept] for name, values in read_outs.items()}

    def by_level(self, at: Mapping[Hashable, object]) -> ReadOuts:
        """The mean suppression of responsive neurons, without subject or recording effects: draws x levels.

        Every neuron counts at every level, whether or not it was recorded there.
        """
        levels = []
        for level in range(self.hierarchy.num_levels):
            sessions = [Session(index, level) for index in range(self.hierarchy.num_recordings)]
            levels.append(
                mean_over_neurons(
                    [self.of_responsive(each, self.by_neuron(each, at, typical=True)) for each in sessions]
                )
            )
        return joined(levels)

    def parameters(self) -> ReadOuts:
        """The draws of the quantities that a summary lists, by their titles.

        The preferred size and the semi-saturation contrast are medians over the responsive neurons of all
        sessions. The subtractive part is the negative drives' share of the sum of all absolute drives.
        """
        highest = self.experiment.highest.max()
        found = {"exponent": self.samples["exponent"]}
        if self.experiment.columns.is_size:
            grid = torch.from_numpy(self._size_grid(1.0))
            by_neuron = self._in_all_sessions(lambda tuning: _size_parameters(tuning, grid))
            found["preferred size"] = highest * by_neuron["preferred"].quantile(0.5, 1)
        else:
            by_neuron = self._in_all_sessions(_contrast_parameters)
            found["semi-saturation contrast"] = highest * by_neuron["semisaturation"].quantile(0.5, 1)
        found["subtractive part"] = by_neuron["negative"].sum(1) / by_neuron["absolute"].sum(1)
        found["misfit"] = self.samples["misfit"]
        return found

    def _in_all_sessions(self, function: Callable[[Any], ReadOuts]) -> ReadOuts:
        """A function with a value for each responsive neuron, in every session that was recorded."""
        return joined(
            [self.of_responsive(each, self.evaluate(function, each)) for each in self.hierarchy.sessions]
        )

    def _smallest_size(self) -> float:
        """The smallest size that was shown, as a fraction of the largest."""
        sizes = np.concatenate([recording.stimuli.intensity for recording in self.experiment.recordings])
        return sizes[sizes > 0].min() / sizes.max()

    def _size_grid(self, largest: float) -> np.ndarray:
        """Sizes from the smallest that was shown up to this one."""
        return np.geomspace(self._smallest_size(), largest, _SIZES)


def _suppression(tuning: ContrastTuning, contrast: Tensor) -> ReadOuts:
    """The fraction of each neuron's undivided response that the division removes.

    ``total`` is for the whole denominator, 1 + pool + own. ``shared`` is for 1 + pool, as if the neuron had
    no saturation of its own.
    """
    inputs = power(contrast, tuning.exponent / 2)
    pool = tuning.pool(inputs)
    return {"shared": pool / (1 + pool), "total": 1 - 1 / (1 + pool + tuning.own(inputs))}


def _contrast_parameters(tuning: ContrastTuning) -> ReadOuts:
    """The contrast at which a neuron's denominator is 2, and the sums of ``_signed_drives``.

    The stimulus is one component, which has weight 1 in the pool and is all that excites the neuron. The
    contrast is a fraction of the highest.
    """
    strength = (tuning.coupling + tuning.saturation)[:, 0]
    linear = strength * tuning.pool_shape[0]
    # The positive root u of linear · u + (strength − linear) · u² = 1.
    root = 2 / (linear + (linear.square() + 4 * (strength - linear)).sqrt())
    return {
        "semisaturation": root ** (2 / tuning.exponent),
        **_signed_drives(tuning.drives * tuning.is_shown),
    }


def _size_parameters(tuning: SizeTuning, grid: Tensor) -> ReadOuts:
    """The size on the grid that each neuron responds to most, and the sums of ``_signed_drives``."""
    best = tuning.mean(grid[None, :, None]).argmax(1)
    return {"preferred": grid[best], **_signed_drives(tuning.drive)}


def _signed_drives(drives: Tensor) -> ReadOuts:
    """Each neuron's negative drives and all its drives, summed without their signs."""
    return {"negative": (-drives).relu().sum(1), "absolute": drives.abs().sum(1)}


def joined(parts: list[ReadOuts]) -> ReadOuts:
    """The columns of several parts, side by side."""
    return {name: torch.cat([part[name] for part in parts], -1) for name in parts[0]}


def mean_over_neurons(parts: list[ReadOuts]) -> ReadOuts:
    """The mean over the neurons of all the parts, as one column."""
    return {name: values.mean(-1, keepdim=True) for name, values in joined(parts).items()}


def read_at(experiment: Experiment, at: object) -> dict[Hashable, object]:
    """The checked ``at`` of a read-out, with any intensity that it leaves out at its highest."""
    columns = experiment.columns
    if at is None:
        at = {}
    if is_a(at, "pandas", "Series"):
        at = at.to_dict()  # type: ignore[attr-defined]
    if not isinstance(at, Mapping) or any(np.ndim(value) for value in at.values()):
        raise ValueError(f"at must be a dict with one value for any of {few(columns.stimulus)}, not {at!r}.")
    for name in at:
        if name not in columns.stimulus:
            raise ValueError(f"at has the key {name!r}. Use the stimulus's columns, {few(columns.stimulus)}.")
    row = as_data_frame({name: [value] for name, value in at.items()} or {0: [0]}, "at", experiment.units)
    given = {name: row[name].iloc[0] for name in at}
    return dict(zip(columns.intensity, experiment.highest, strict=True)) | given


def reference_stimuli(
    experiment: Experiment, recording: RecordedNeurons, at: Mapping[Hashable, object]
) -> Stimuli:
    """The stimuli that a recording's read-out is averaged over. Without features there is just one.

    A feature that ``at`` leaves out takes in turn each combination that was shown with the most components.
    """
    columns = experiment.columns
    num_shown = (recording.stimuli.component != NOT_SHOWN).sum(1)
    combinations = np.unique(recording.stimuli.component[num_shown == num_shown.max()], axis=0)
    table: dict[Hashable, list] = {name: [value] * len(combinations) for name, value in at.items()}
    for j, name in enumerate(columns.feature):
        if name not in at:
            codes = combinations[:, j]
            table[name] = [recording.components[code] for code in codes]
            table[columns.contrast[j]] = np.where(codes == NOT_SHOWN, 0, table[columns.contrast[j]]).tolist()
    where = f"at, for recording {recording.name!r}"
    return read_stimuli(as_data_frame(table, "at"), columns, where, recording.components)[0]


def warn_of_extrapolation(experiment: Experiment, stimuli: Stimuli, argument: str) -> None:
    """Warn of a contrast or a size above any that was shown."""
    asked = stimuli.intensity.max(0, initial=0)
    for name, value, highest in zip(experiment.columns.intensity, asked, experiment.highest, strict=True):
        if value > highest and not np.isclose(value, highest):
            warn_caller(
                f"{argument} has {name!r} at {value:g}, and the highest that was fitted is {highest:g}. That "
                "is an extrapolation: check that the two are in one unit."
            )
