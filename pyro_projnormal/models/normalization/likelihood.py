"""The likelihood of the root mean responses: Gaussian, with the noise's covariance plus a learned misfit.

In a condition with T trials the covariance is V / T + misfit² I. Its eigenvectors are those of V whatever the
misfit is, so they are found once, and a gradient's cost does not depend on the number of trials.
"""

from typing import NamedTuple

import numpy as np
import pyro.distributions as dist
import torch
from torch import Tensor

from ...data import widest_dtype
from .experiment import Experiment
from .hierarchy import Cells, Hierarchy, Session, stack_padded
from .moments import ConditionMeans


class _Block(NamedTuple):
    """The conditions of a session in which the same neurons were recorded. See ``Observations``."""

    session: Session
    neurons: np.ndarray
    intensity: np.ndarray
    events: np.ndarray
    weight: np.ndarray
    rotation: np.ndarray
    variance: np.ndarray
    rotated: np.ndarray


class Observations(NamedTuple):
    """The data of all recordings in blocks, padded to one shape: blocks x conditions x neurons.

    A block is the conditions of one session in which the same neurons were recorded.

    Attributes:
        intensity: the stimuli, with components in place of neurons.
        events: the Poisson count that would be as precise as each mean, at the neuron's average response.
        weight: what makes a block's errors proportional in all its conditions. It is 1 unless there are gaps.
        rotation: for each block, the eigenvectors of the errors' covariance.
        variance: of the errors along those.
        rotated: the observed root means along those.
        is_real: False in the padding.
    """

    cells: Cells
    intensity: Tensor
    events: Tensor
    weight: Tensor
    rotation: Tensor
    variance: Tensor
    rotated: Tensor
    is_real: Tensor

    def distribution(self, mean: Tensor, misfit: Tensor) -> dist.TorchDistribution:
        """The law of ``rotated``, given each mean response in its neuron's unit. A condition is one event."""
        expected = (expected_root(mean, self.events) * self.weight) @ self.rotation
        scale = (self.variance + misfit.square()).sqrt()
        return dist.Normal(expected, scale, validate_args=False).mask(self.is_real).to_event(1)


def expected_root(mean: Tensor, events: Tensor) -> Tensor:
    """The expectation of sqrt((S + 3/8) / events), for a Poisson count S of expectation mean x events.

    It is exact at 0 and for large counts. Between them it is within 0.03 of the root's standard error.
    """
    return (mean + 1 / (8 * events) + (mean * -events).exp() / (4 * events)).sqrt()


def observations(experiment: Experiment, moments: list[ConditionMeans], hierarchy: Hierarchy) -> Observations:
    """Lay out the moments of all recordings on the hierarchy's device."""
    blocks = []
    for session in hierarchy.sessions:
        blocks += _blocks(experiment, moments[session.recording], session)

    def stacked(arrays: list[np.ndarray], fill: float = 0) -> Tensor:
        """One field of all the blocks, in float64 where the device has it."""
        return torch.from_numpy(stack_padded(arrays, fill)).to(
            hierarchy.device, widest_dtype(hierarchy.device)
        )

    return Observations(
        cells=hierarchy.cells([block.session for block in blocks], [block.neurons for block in blocks]),
        intensity=stacked([block.intensity for block in blocks]),
        events=stacked([block.events for block in blocks], fill=1),
        weight=stacked([block.weight for block in blocks]),
        rotation=stacked([block.rotation for block in blocks]),
        variance=stacked([block.variance for block in blocks], fill=1),
        rotated=stacked([block.rotated for block in blocks]),
        is_real=stacked([np.ones_like(block.rotated) for block in blocks]).bool(),
    )


def _blocks(experiment: Experiment, means: ConditionMeans, session: Session) -> list[_Block]:
    """Split a session's conditions by the neurons that were recorded in them, and rotate each part."""
    recording = experiment.recordings[session.recording]
    in_session = recording.level[means.first_trial] == session.level
    blocks = []
    for pattern in np.unique(means.is_informative[in_session], axis=0):
        if not pattern.any():
            continue
        neurons = np.flatnonzero(pattern)
        conditions = np.flatnonzero(in_session & (means.is_informative == pattern).all(1))
        table = np.ix_(conditions, neurons)

        exposure = means.exposure[table].max(1, keepdims=True)
        weight = np.sqrt(means.exposure[table] / exposure)
        error = np.sqrt(means.dispersion[neurons] / means.unit[neurons]) / 2
        covariance = means.correlation[np.ix_(neurons, neurons)] * np.outer(error, error)
        eigenvalues, rotation = np.linalg.eigh(covariance)
        block = _Block(
            session=session,
            neurons=neurons,
            intensity=experiment.by_component(recording.stimuli.take(means.first_trial[conditions])),
            events=means.events[table],
            weight=weight,
            rotation=rotation,
            variance=eigenvalues.clip(min=0) / exposure,
            rotated=(means.root[table] * weight) @ rotation,
        )
        blocks.append(block)
    return blocks
