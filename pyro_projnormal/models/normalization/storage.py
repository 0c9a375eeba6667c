"""A fit as plain data, for files and pickles.

Format 1. The header has the columns' names, the levels, each recording's labels, how the fit ended, and the
widths of the read-outs' prior intervals. The arrays are each recording's trials, the draws of each site, and
the sampler's statistics. The moments are computed again from the trials, and the draws are in the units that
those give. So a change to either the moments or the model needs a new version, and a reader for the old.
"""

import os
from dataclasses import astuple
from typing import NamedTuple

import torch
from torch import Tensor

from ...results import State, Verdict, label_from_json, label_to_json, read_archive, write_archive
from .columns import Columns, Stimuli
from .experiment import Experiment, RecordedNeurons

VERSION = 1
_KIND = "NormalizationFit"


class Saved(NamedTuple):
    """All that a fit holds. Every tensor is on the CPU."""

    experiment: Experiment
    samples: dict[str, Tensor]
    sample_stats: dict[str, Tensor]
    num_chains: int
    verdict: Verdict
    diagnostics: dict[str, float]
    prior_widths: dict[str, float]


def to_state(saved: Saved) -> State:
    """The fit as plain data. Whatever a user named is under ``labels``, and the arrays under ``tensors``."""
    experiment = saved.experiment
    tensors = {f"samples.{name}": values for name, values in saved.samples.items()}
    tensors |= {f"sample_stats.{name}": values for name, values in saved.sample_stats.items()}
    recordings = []
    for index, recording in enumerate(experiment.recordings):
        recordings.append((recording.name, recording.subject, recording.neurons, recording.components))
        arrays = {
            "responses": recording.responses,
            "exposure": recording.exposure,
            "intensity": recording.stimuli.intensity,
            "component": recording.stimuli.component,
            "level": recording.level,
        }
        tensors |= {f"{index}.{name}": torch.from_numpy(array) for name, array in arrays.items()}
    return {
        "labels": (
            astuple(experiment.columns),
            experiment.levels,
            list(experiment.units.items()),
            recordings,
        ),
        "num_chains": saved.num_chains,
        "verdict": saved.verdict._asdict(),
        "diagnostics": saved.diagnostics,
        "prior_widths": saved.prior_widths,
        "tensors": tensors,
    }


def from_state(state: State) -> Saved:
    """The inverse of ``to_state``."""
    columns, levels, units, labels = state["labels"]

    def under(prefix: str) -> dict[str, Tensor]:
        """The tensors whose names start with this."""
        found = state["tensors"].items()
        return {name.removeprefix(prefix): values for name, values in found if name.startswith(prefix)}

    recordings = []
    for index, (name, subject, neurons, components) in enumerate(labels):
        arrays = {key: values.numpy() for key, values in under(f"{index}.").items()}
        recording = RecordedNeurons(
            name=name,
            subject=subject,
            neurons=list(neurons),
            components=list(components),
            responses=arrays["responses"],
            exposure=arrays["exposure"],
            stimuli=Stimuli(arrays["intensity"], arrays["component"]),
            level=arrays["level"],
        )
        recordings.append(recording)
    return Saved(
        experiment=Experiment(Columns(*columns), list(levels), recordings, dict(units)),
        samples=under("samples."),
        sample_stats=under("sample_stats."),
        num_chains=state["num_chains"],
        verdict=Verdict(**state["verdict"]),
        diagnostics=state["diagnostics"],
        prior_widths=state["prior_widths"],
    )


def save(saved: Saved, path: str | os.PathLike) -> None:
    """Write the archive."""
    header = to_state(saved)
    tensors = header.pop("tensors")
    header["labels"] = label_to_json(header["labels"])
    write_archive(path, _KIND, VERSION, header, tensors)


def load(path: str | os.PathLike) -> Saved:
    """Read the archive."""

    def build(header: State, tensors: dict[str, Tensor]) -> Saved:
        """The fit that a header and its arrays hold."""
        return from_state(header | {"labels": label_from_json(header["labels"]), "tensors": tensors})

    return read_archive(path, _KIND, VERSION, build)
