"""Who belongs to what: the indices that place each neuron in its recording, its subject and its level."""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...data import widest_dtype
from .experiment import Experiment, RecordedNeurons


class Session(NamedTuple):
    """One recording at one level, by their indices."""

    recording: int
    level: int


class Cells(NamedTuple):
    """Some neurons of some sessions. Each index is sessions x 1 x neurons, or broadcasts to that.

    The axis in the middle is left for stimuli.

    Attributes:
        neuron: among the neurons of all recordings.
        gain: among the neurons at levels other than their recording's first, from 1. It is 0 at that first.
        replicates: by kind of replicate, such as "subject", which one the session belongs to.
        at_first_level: the same neurons at their recording's first level, or None if that is where they are.
    """

    neuron: Tensor
    recording: Tensor
    level: Tensor
    gain: Tensor
    replicates: dict[str, Tensor]
    at_first_level: "Cells | None"


class Hierarchy:
    """The numbers of neurons, sessions and replicates in an experiment, and a way to index them.

    Attributes:
        sessions: those that were recorded.
        replicates: by kind, the replicate of each session. A kind that would add nothing is left out.
        is_shown: recordings x components, whether the recording had that component.
        prominence: recordings x components, each one's share of what drives the recording's neurons.
        gain_levels: the level of each gain. A neuron has one at every level but its recording's first.
    """

    def __init__(self, experiment: Experiment, device: torch.device) -> None:
        self.device = device
        self.has_features = bool(experiment.columns.feature)
        self.num_recordings = len(experiment.recordings)
        self.num_levels = len(experiment.levels)
        self.num_components = experiment.num_components
        self._sizes = [len(recording.neurons) for recording in experiment.recordings]
        self._first_neuron = np.cumsum([0, *self._sizes])
        self._first_levels = [recording.levels[0] for recording in experiment.recordings]
        self.num_neurons = sum(self._sizes)

        self.sessions = []
        self._first_gain = {}
        gain_levels: list[int] = []
        for index, recording in enumerate(experiment.recordings):
            self.sessions += [Session(index, level) for level in recording.levels]
            for level in recording.levels[1:]:
                self._first_gain[Session(index, level)] = 1 + len(gain_levels)
                gain_levels += [level] * self._sizes[index]
        self.gain_levels = self._indices(gain_levels)
        shown = [experiment.by_component(recording.stimuli).any(0) for recording in experiment.recordings]
        self.is_shown = self._indices(np.array(shown)).bool()
        shares = np.array([_prominence(experiment, recording) for recording in experiment.recordings])
        self.prominence = torch.from_numpy(shares).to(device, widest_dtype(device))
        self.replicates = _replicates(experiment, self.sessions)

    def cells(
        self, sessions: Sequence[Session], neurons: Sequence[np.ndarray] | None = None, typical: bool = False
    ) -> Cells:
        """The indices of these sessions. Those with fewer neurons are padded with their recording's first.

        Args:
            neurons: for each session, which of its recording's. The default is all.
            typical: whether to put the neurons in a typical subject and recording, in place of their own.
                A recording may then be at any level.
        """
        if neurons is None:
            neurons = [np.arange(self._sizes[session.recording]) for session in sessions]
        own = stack_padded(neurons)
        first_neuron = np.array([self._first_neuron[session.recording] for session in sessions])[:, None]
        first_gain = np.array([self._first_gain.get(session, 0) for session in sessions])[:, None]
        gain = np.where(first_gain > 0, first_gain + own, 0)
        replicates = {}
        if not typical:
            for kind, replicate in self.replicates.items():
                replicates[kind] = self._indices([[[replicate[session]]] for session in sessions])
        firsts = [Session(session.recording, self._first_levels[session.recording]) for session in sessions]
        at_first_level = None
        if firsts != list(sessions):
            at_first_level = self.cells(firsts, neurons, typical)
        return Cells(
            neuron=self._indices((first_neuron + own)[:, None]),
            recording=self._indices([[[session.recording]] for session in sessions]),
            level=self._indices([[[session.level]] for session in sessions]),
            gain=self._indices(gain[:, None]),
            replicates=replicates,
            at_first_level=at_first_level,
        )

    def changes_within_recordings(self, kind: str) -> bool:
        """Whether any recording has sessions in two replicates of this kind."""
        pairs = {(session.recording, replicate) for session, replicate in self.replicates[kind].items()}
        return len(pairs) > self.num_recordings

    def num_replicates(self, kind: str) -> int:
        """How many there are of one kind."""
        return len(set(self.replicates[kind].values()))

    def _indices(self, values: Sequence | np.ndarray) -> Tensor:
        """Integers as a tensor on the model's device."""
        return torch.as_tensor(values, dtype=torch.long, device=self.device)


def _replicates(experiment: Experiment, sessions: list[Session]) -> dict[str, dict[Session, int]]:
    """The grouping factors of the maximal random-effects structure (Barr et al. 2013).

    Subjects differ, and so do a subject's recordings. Where the level changes within either, so does its
    effect. A factor is dropped if it has one group, or if an earlier one makes the same groups.
    """
    subjects = [experiment.recordings[session.recording].subject for session in sessions]
    recordings = [session.recording for session in sessions]
    levels = [session.level for session in sessions]
    factors: dict[str, Sequence[Hashable]] = {}
    if len(set(subjects)) > 1:
        factors["subject"] = subjects
        factors["subject_level"] = list(zip(subjects, levels, strict=True))
    if len(set(recordings)) > 1:
        factors["recording"] = recordings
        factors["recording_level"] = sessions

    found: dict[str, dict[Session, int]] = {}
    for kind, labels in factors.items():
        numbers = {label: number for number, label in enumerate(dict.fromkeys(labels))}
        groups = {session: numbers[label] for session, label in zip(sessions, labels, strict=True)}
        if groups not in found.values():
            found[kind] = groups
    return found


def _prominence(experiment: Experiment, recording: RecordedNeurons) -> np.ndarray:
    """Each component's share of the rise in the neurons' mean response, by least squares.

    The components that were shown share equally if none raises it.
    """
    amounts = experiment.by_component(recording.stimuli)
    rates = recording.responses / recording.exposure[:, None]
    rates = rates[:, recording.is_responsive]
    population = np.nan_to_num(rates / np.nanmean(rates, 0), nan=1.0).mean(1)
    slopes = np.linalg.lstsq(amounts - amounts.mean(0), population, rcond=None)[0]
    rises = slopes.clip(min=0) * amounts.any(0)
    if not rises.any():
        rises = amounts.any(0)
    return rises / rises.sum()


def stack_padded(arrays: Sequence[np.ndarray], fill: float = 0) -> np.ndarray:
    """Arrays of unequal shapes as one, with the smaller padded at the end of each axis."""
    shape = np.max([array.shape for array in arrays], 0)
    stacked = np.full((len(arrays), *shape), fill, dtype=arrays[0].dtype)
    for target, array in zip(stacked, arrays, strict=True):
        target[tuple(slice(size) for size in array.shape)] = array
    return stacked
