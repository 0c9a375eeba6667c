"""Fitting a population model through ``pn.posterior``, and collecting the draws of its parameters."""

import math
import warnings
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Literal, NamedTuple

import pyro
import torch
from torch import Tensor

from ... import infer
from ...data import require_count, warn_caller
from ...distributions import ProjectedNormal, ProjectedNormalB
from ...fitting import FitWarning, Processes
from .hierarchy import Hierarchy, is_plain
from .program import likelihood_of, sample_parameters
from .recording import is_counts
from .setting import Setting
from .sharing import Scorer
from .sphere import MOST_DRIVES
from .start import starting_values
from .storage import Ending

if TYPE_CHECKING:
    from .model import PopulationModel

_PARAMETERS = ("loc", "loc_weights", "cov_diag", "cov_factor", "B", "c", "log_gain", "total_dispersion")
_KEPT = {*_PARAMETERS, "spectrum", "log_tuning", "log_shift_scale", "log_gain_scale"}
# By default the draws hold this many numbers, which is about 100 MB, but there are 50 to 1000 of them.
_STORED_NUMBERS, _FEWEST_DRAWS, _MOST_DRAWS = 12_000_000, 50, 1000
# The fewest trials in a minibatch. On the sphere it is trials x neurons: a copy costs more than its score.
_BATCH, _BATCH_ON_SPHERE = 500, 10_000_000
# This many counts cost about as much as the rest of a step. An epoch must fit twice in a window of steps, so
# that the window's average cancels the noise of the minibatches.
_BATCH_OF_COUNTS, _MOST_BATCHES = 6000, 25


class FitOptions(NamedTuple):
    """The arguments of ``PopulationModel.fit`` that steer the inference."""

    method: Literal["svi", "map", "nuts"]
    seed: int
    num_samples: int | None
    max_steps: int | None
    batch_size: int | None

    def require_valid(self) -> None:
        """Refuse an option that cannot be used."""
        if self.method not in ("svi", "map", "nuts"):
            raise ValueError(f"method must be 'svi', 'map' or 'nuts', not {self.method!r}.")
        for name in ("num_samples", "max_steps", "batch_size"):
            value, least = getattr(self, name), 4 if (name, self.method) == ("num_samples", "nuts") else 1
            if value is not None:
                require_count(name, value, least)
        require_count("seed", self.seed, -(2**63))


def infer_draws(
    model: "PopulationModel",
    setting: Setting,
    options: FitOptions,
    progress: bool | None,
    processes: Processes,
) -> tuple[dict[str, Tensor], Ending]:
    """Draws of the parameters, draws first, and how the fit ended. ``model`` is a copy, and is changed."""
    recording, plain = setting.recording, is_plain(model)
    (trials, n), least = recording.responses.shape, _BATCH
    data = [recording.responses, recording.design(recording.labels)]
    if plain and is_counts(model.family) and options.method == "svi":
        # The noise of SVI dwarfs the rounding of float32, in which counts take two thirds of the time.
        data[0], least = data[0].float(), max(_BATCH_OF_COUNTS // n, trials // _MOST_BATCHES, 1)
    if plain and model.family in (ProjectedNormal, ProjectedNormalB) and recording.drives <= MOST_DRIVES:
        data, least = [*data, data[0].square()], max(_BATCH_ON_SPHERE // n, _BATCH)
    batch = options.batch_size or math.ceil(trials / max(trials // least, 1))
    batch_size = batch if options.method == "svi" and batch < trials else None
    scorer = Scorer(processes, likelihood_of(model, data[0]).log_prob, data)

    def own_program() -> None:
        parameters = sample_parameters(model, setting, data[0].dtype)
        pyro.deterministic("variance", parameters["cov_diag"] + parameters["cov_factor"].square().sum(-1))
        with pyro.plate("trials", trials, subsample_size=batch_size, dim=-1) as index:
            pyro.factor("responses", scorer(parameters, None if batch_size is None else index))

    def subclass_program() -> None:
        """A subclass may have other sites, or mean other things by these, so it is run as a user would."""
        stimuli = recording.basis and [recording.conditions[code] for code in recording.codes.tolist()]
        model(recording.responses, stimuli or recording.codes, batch_size)

    work = partial(_infer, own_program if plain else subclass_program, model, setting, options, progress)
    draws, ending = processes.lead(work, scorer, recording.responses.device)
    if not ending.converged:
        warn_caller(ending.message, FitWarning)
    return draws, ending


def _infer(
    program: Callable[[], object],
    model: Hierarchy,
    setting: Setting,
    options: FitOptions,
    progress: bool | None,
) -> tuple[dict[str, Tensor], Ending]:
    recording, spectrum, _ = setting
    n, plain = recording.responses.shape[1], is_plain(model)
    size = n * (recording.drives + model.rank + 1 + n * isinstance(model.B, str))
    # The offsets and their scale form a funnel, whose neck would trap MAP and NUTS. SVI keeps clear of it,
    # and its intervals come out too narrow if the offsets are standardised.
    model._standard_offsets = options.method != "svi" and "offset" not in model.priors
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)  # Every process gives it, once this one has returned.
        result = infer.posterior(
            program,
            method=options.method,
            seed=options.seed % 2**63,
            num_samples=options.num_samples or max(_FEWEST_DRAWS, min(_MOST_DRAWS, _STORED_NUMBERS // size)),
            num_chains=1,
            # For counts, the search for soft directions costs a tenth of the fit, and SVI ends no higher.
            rank=0 if plain and is_counts(model.family) else None,
            max_steps=options.max_steps,
            progress=None if progress is None else bool(progress),
            init=_within_priors(starting_values(model, recording, spectrum), model) if plain else None,
            # The factors can turn and change sign, so chains are judged by the variances that they give.
            monitor=["loc" if spectrum is None else "loc_weights", "variance" if plain else "cov_diag"],
            correct=False,
        )
    samples = {name: value.to(recording.responses) for name, value in result.samples.items() if name in _KEPT}
    draws = {name: samples[name] for name in _PARAMETERS if name in samples}
    if isinstance(model.B, Tensor):
        draws["B"] = model.B.to(recording.responses).unsqueeze(0)
    if spectrum is not None:
        draws |= _with_unseen(samples, recording.drives, options)
    return draws, Ending(options.method, result.converged, result.steps, result.message)


def _within_priors(start: dict[str, Tensor], model: Hierarchy) -> dict[str, Tensor]:
    """Move each value into the bulk of the prior that the user gave it, or leave it to that prior."""
    for name in start.keys() & model.priors.keys():
        given: torch.distributions.Distribution = model.priors[name]
        prior = given.base_dist if isinstance(given, torch.distributions.Independent) else given
        try:
            low, high = (prior.icdf(torch.tensor(level)).to(start[name]) for level in (0.001, 0.999))
            start[name] = start[name].clamp(low, high).expand_as(start[name])
        except RuntimeError:  # It has no quantiles, or its shape is wrong and will be refused.
            if name != "offset":
                del start[name]
    return start


def _with_unseen(samples: dict[str, Tensor], functions: int, options: FitOptions) -> dict[str, Tensor]:
    """The weights, with draws from the prior for the functions that vanish at every fitted stimulus."""
    weights, generator = samples["loc_weights"], torch.Generator().manual_seed((options.seed + 1) % 2**63)
    count, seen, n = weights.shape
    spectrum = samples["spectrum"][:, seen - 1 :, None]

    def noise(width: int, site: str) -> Tensor:
        scale = (
            samples[site].exp().reshape(count, 1, -1) if site in samples and options.method != "map" else 0
        )
        return torch.randn(count, functions - seen, width, generator=generator).to(weights) * spectrum * scale

    factor = samples["cov_factor"]
    unseen = noise(n, "log_tuning").add_(noise(factor.shape[-1], "log_shift_scale") @ factor.mT)
    result = {"loc_weights": torch.cat([weights, unseen], 1)}
    if "log_gain" in samples:
        result["log_gain"] = torch.cat([samples["log_gain"], noise(1, "log_gain_scale")[..., 0]], 1)
    return result
