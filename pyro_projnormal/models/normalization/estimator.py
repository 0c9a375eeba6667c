"""``Normalization``: it reads the recordings, and hands the model to ``posterior``."""

import os
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import asdict
from typing import Any

import torch
from pyro import poutine
from pyro.distributions import Distribution
from torch import Tensor

from ...data import Data
from ...infer import posterior
from ...maths import default_device, seeded_torch
from ...results import Picklable, State
from . import storage
from .columns import read_columns
from .experiment import read_experiment
from .hierarchy import Cells, Hierarchy
from .likelihood import observations
from .model import model, tuning_for
from .moments import condition_means
from .priors import HierarchicalPriors, read_priors
from .readouts import TuningDraws, read_at
from .report import interval_widths
from .result import NormalizationFit

# Enough draws from the prior to give the width of an interval to about a tenth of itself.
_PRIOR_DRAWS = 100


class Normalization(Picklable):
    """How strongly neurons are normalised by a pool that was not recorded, and whether that differs.

    The model matches each neuron's mean responses, and the noise sets only their errors. The pool is a
    function of the stimulus. Each neuron has its own baseline, drives, coupling to the pool and saturation.
    A drive may be negative, so subtraction is not read as division. It needs the ``pandas`` extra.

    Args:
        contrast: the column, or a column for each component of the stimulus. Any unit will do.
        feature: for each contrast column, one that holds its orientation, odour or the like, if that varies.
            Each label is one component, with its own drive of each neuron.
        size: the column of sizes, in place of ``contrast``, for surround suppression.
        by: a column of levels to compare. It may change within a recording, or only between recordings.
        subject: the column that names each recording's animal.
        priors: Pyro distributions by name, in place of the defaults. The manual lists the names.

    Example:
        >>> pn.Normalization(contrast=["test", "mask"], by="genotype", subject="mouse")
        Normalization(contrast=('test', 'mask'), by='genotype', subject='mouse')
    """

    def __init__(
        self,
        contrast: Hashable | Sequence[Hashable] = None,
        *,
        feature: Hashable | Sequence[Hashable] = None,
        size: Hashable = None,
        by: Hashable = None,
        subject: Hashable = None,
        priors: Mapping[str, Distribution] | None = None,
    ) -> None:
        self._columns = read_columns(contrast, feature, size, by, subject)
        self._priors = read_priors(priors, self._columns.is_size)

    def __repr__(self) -> str:
        arguments = (
            f"{name}={value!r}" for name, value in self._to_state().items() if value not in (None, (), {})
        )
        return f"Normalization({', '.join(arguments)})"

    def fit(
        self,
        responses: Data,
        trials: Data,
        exposure: Data = None,
        seed: int = 0,
        progress: bool | None = None,
        **options: Any,
    ) -> NormalizationFit:
        """Sample the posterior by HMC.

        Args:
            responses: trials x neurons, of counts, rates or event amplitudes, with NaN for gaps. For several
                recordings, a dict of such tables by name. Each has its own neurons and stimuli.
            trials: a table with a row for each trial, or a dict of them with the same keys. Most stimuli
                must be repeated.
            exposure: the time that the responses were counted in: a number, one for each trial, or the name
                of a column of ``trials``; or a dict of those by recording. Leave it out for rates.
            seed: the same seed gives the same fit.
            progress: whether to show a bar. By default one shows in a terminal or a notebook.
            options: for ``pn.posterior``, such as ``compile``, ``max_seconds`` and ``num_samples``.
        """
        options = {"method": "hmc"} | options
        if options["method"] == "map":
            raise ValueError("A hierarchy has no useful mode, so method cannot be 'map'. Leave it out.")
        is_size = self._columns.is_size
        with default_device("cpu"):
            experiment, device = read_experiment(self._columns, responses, trials, exposure)
        moments = [condition_means(experiment, recording) for recording in experiment.recordings]

        with default_device(device):
            hierarchy = Hierarchy(experiment, device)
            priors = HierarchicalPriors(hierarchy, is_size, self._priors)
            data = observations(experiment, moments, hierarchy)
            found = posterior(
                model, tuning_for(is_size), priors, data, seed=seed, progress=progress, **options
            )
            prior = TuningDraws(experiment, _prior_draws(priors, data.cells, is_size, seed))

        saved = storage.Saved(
            experiment=experiment,
            samples=_on_cpu(found.samples),
            sample_stats=_on_cpu(found.sample_stats),
            num_chains=found.num_chains,
            verdict=found.verdict,
            diagnostics=found.diagnostics,
            prior_widths=interval_widths(prior.by_level(read_at(experiment, None))),
        )
        return NormalizationFit(saved)

    @staticmethod
    def load(path: str | os.PathLike) -> NormalizationFit:
        """Read a file that ``NormalizationFit.save`` wrote. It runs no code from the file."""
        return NormalizationFit(storage.load(path))

    def _to_state(self) -> State:
        """The constructor's arguments."""
        return asdict(self._columns) | {"priors": self._priors}

    def _from_state(self, state: State, version: int) -> None:
        """Construct the model again."""
        Normalization.__init__(self, **state)


def _prior_draws(priors: HierarchicalPriors, cells: Cells, is_size: bool, seed: int) -> dict[str, Tensor]:
    """Draws of the tuning's sites from their priors, on the CPU."""
    traced = poutine.trace(tuning_for(is_size))
    with seeded_torch(seed), poutine.block():
        traces: list[Any] = [traced.get_trace(priors, cells) for _ in range(_PRIOR_DRAWS)]
    names = traces[0].stochastic_nodes
    return _on_cpu({name: torch.stack([trace.nodes[name]["value"] for trace in traces]) for name in names})


def _on_cpu(tensors: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """Each tensor on the CPU, and in float64 if it is a floating one."""
    found = {}
    for name, values in tensors.items():
        found[name] = values.detach().cpu()
        if values.is_floating_point():
            found[name] = found[name].double()
    return found
