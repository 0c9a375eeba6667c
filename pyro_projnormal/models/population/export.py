"""A population posterior as ArviZ data."""

from typing import Any

import torch
from torch import Tensor

from ...results import by_chain, to_arviz
from .circuit import Circuit
from .recording import Recording
from .storage import Contents

# Scoring this many counts takes some ten seconds. LOO gets at least 100 draws, whatever they cost.
_MOST_SCORED = 30_000_000
_FEWEST_SCORED_DRAWS = 100


def arviz_data(contents: Contents) -> Any:
    """The result of ``PopulationPosterior.to_arviz``."""
    recording = contents.recording
    circuit = Circuit.of_draws(contents.family, contents.draws)
    predictive = circuit.observation.predictive(contents.draws)
    count = predictive.count
    if circuit.observation.is_counts:
        count = min(count, max(_MOST_SCORED // recording.responses.numel(), _FEWEST_SCORED_DRAWS))
    num_chains = contents.chains.number
    which = _thinned(predictive.evenly(predictive.count), num_chains, count)

    design = recording.representative_design
    draws = {name: value[which] for name, value in contents.draws.items() if len(value) == predictive.count}
    draws["mean_response"] = predictive.mean(design, which).to(recording.dtype)
    if circuit.pool.has_share:
        draws["pool_share"] = predictive.pool_share(design, which)
    scores = predictive.log_likelihoods(recording.responses, recording.trial_design, which)
    constants = _constants(recording)
    dims = {
        **circuit.saved(recording),
        **contents.extra_axes,
        **dict.fromkeys(constants, ("trial",)),
        "log_gain": (_gain_axis(recording),),
        "mean_response": ("condition", "neuron"),
        "pool_share": ("condition",),
        "responses": ("trial", "neuron"),
    }
    neurons = list(recording.neurons or range(predictive.n))
    return to_arviz(
        draws,
        num_chains=num_chains,
        log_likelihood={"responses": torch.stack(list(scores))},
        sample_stats={
            name: values.to(which.device)[which] for name, values in contents.chains.sample_stats.items()
        },
        observed_data={"responses": recording.responses},
        constant_data=constants,
        dims=dims,
        coords={
            "condition": [recording.conditions[index] for index in recording.representative_conditions],
            "neuron": neurons,
            "other_neuron": neurons,
            "private_shared": ["private", "shared"],
            "private_gain": ["private", "gain"],
        },
    )


def _thinned(indices: Tensor, num_chains: int, count: int) -> Tensor:
    """At most ``count`` of the indices of the draws, evenly spaced, and equally many from each chain."""
    chains = by_chain(indices, num_chains)
    each = count // num_chains
    return chains[:, torch.arange(each, device=indices.device) * chains.shape[1] // each].flatten()


def _constants(recording: Recording) -> dict[str, Any]:
    """Each trial's condition, its value in each named column, and its exposure."""
    labels: list = [recording.conditions[code] for code in recording.codes.tolist()]
    constants: dict[str, Any] = {"trial_condition": labels}
    for position, name in enumerate(recording.columns or ()):
        constants[f"trial_{name}"] = [label[position] for label in labels]
    if recording.exposure is not None:
        constants["exposure"] = recording.exposure
    return constants


def _gain_axis(recording: Recording) -> str:
    """The axis of the multinomial's log gain. Without contrast it is that of the drives."""
    if recording.basis is None:
        return "condition"
    if recording.contrast_axes:
        return "gain_function"
    return "function"
