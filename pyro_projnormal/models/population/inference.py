"""Choosing how to fit a population model, and collecting the draws of its parameters."""

import math
import warnings
from collections.abc import Callable
from functools import partial
from typing import Literal, NamedTuple, TypeAlias, get_args

import pyro
import torch
from pyro import poutine
from torch import Tensor
from tqdm.auto import tqdm

from ... import infer
from ...data import require_count
from ...distributions import ProjectedNormal, ProjectedNormalB
from ...fitting import Processes
from ...results import FitWarning, Verdict
from .distributed import DistributedLikelihood
from .likelihood import AXES, TrialLikelihood, sphere_log_prob
from .priors import Priors, pool_exponent
from .recording import Recording, is_counts, is_poisson
from .start import starting_values
from .variational import FlatPrior, fit_from_start

Method: TypeAlias = Literal["svi", "map", "hmc", "nuts"]

# The scales of the tuning. At their joint mode with the drives, nothing is pooled or smoothed. So MAP holds
# them where the start leaves them, which is at the maximum of their marginal likelihood.
_TUNING_SCALES = (
    "log_tuning_scale",
    "log_tuning",
    "log_smoothness",
    "log_column_scale",
    "band_offset",
    "log_shift_scale",
    "log_gain_scale",
)
# With more drives than this, the sphere's products with all of them cost more than the general density.
_MOST_DRIVES_ON_SPHERE = 300
# Beyond this many drives x neurons, the start's dense Hessian takes longer than the training.
_MOST_CORRELATED_DRIVES = 800
# By default the draws hold this many numbers, which is about 100 MB, but there are 50 to 1000 of them.
_STORED_NUMBERS, _FEWEST_DRAWS, _MOST_DRAWS = 12_000_000, 50, 1000
# The fewest trials in a minibatch. On the sphere it is trials x neurons: a copy costs more than its score.
_BATCH, _BATCH_ON_SPHERE = 500, 10_000_000
# This many counts cost about as much as the rest of a step. An epoch must fit twice in a window of steps, so
# that the window's average cancels the noise of the minibatches.
_BATCH_OF_COUNTS, _MOST_BATCHES = 6000, 25

# A step of a Poisson fit scores this many counts over all its draws, which costs about as much as the rest
# of the step. A trial costs as much as the second figure of counts, besides its own.
_STEP_WORK, _ROW_OVERHEAD = 30_000, 20


class FitOptions(NamedTuple):
    """The arguments of ``PopulationModel.fit`` that steer the inference."""

    method: Method
    seed: int
    num_samples: int | None
    max_steps: int | None
    batch_size: int | None

    def require_valid(self) -> None:
        """Refuse an option that cannot be used."""
        if self.method not in get_args(Method):
            raise ValueError(f"method must be 'svi', 'map', 'hmc' or 'nuts', not {self.method!r}.")
        for name in ("num_samples", "max_steps", "batch_size"):
            value, least = (
                getattr(self, name),
                4 if name == "num_samples" and self.method in ("hmc", "nuts") else 1,
            )
            if value is not None:
                require_count(name, value, least)
        require_count("seed", self.seed, -(2**63))


def infer_draws(
    model: Priors,
    recording: Recording,
    likelihood: TrialLikelihood,
    options: FitOptions,
    progress: bool | None,
    processes: Processes,
    extended_model: Callable[[int | None], None] | None,
) -> tuple[dict[str, Tensor], Verdict]:
    """Draws of the parameters, draws first, and how the fit ended. ``model`` is a copy, and is changed.

    Args:
        extended_model: a Pyro model of the batch size, to fit in place of the built-in one. It gets the
            general warm start, and none of the short cuts.
    """
    responses, design, built_in = recording.responses, recording.trial_design, extended_model is None
    (trials, n), least = responses.shape, _BATCH
    if built_in and is_counts(model.family) and options.method == "svi":
        # The noise of SVI dwarfs the rounding of float32, in which counts take two thirds of the time.
        responses, least = responses.float(), max(_BATCH_OF_COUNTS // n, trials // _MOST_BATCHES, 1)
    log_likelihood = DistributedLikelihood(processes, likelihood.log_prob, [responses, *design.to(responses)])
    is_linear = recording.num_drives <= _MOST_DRIVES_ON_SPHERE and not recording.contrast_axes
    if built_in and model.family in (ProjectedNormal, ProjectedNormalB) and is_linear:
        log_likelihood = DistributedLikelihood(
            processes, sphere_log_prob, [responses, responses.square(), design.stimulus]
        )
        least = max(_BATCH_ON_SPHERE // n, _BATCH)
    batch = options.batch_size or math.ceil(trials / max(trials // least, 1))
    batch_size = batch if options.method == "svi" and batch < trials else None
    # The offsets and their scale form a funnel, whose neck would trap MAP and the chains. SVI keeps clear of
    # it, and its intervals come out too narrow if the offsets are standardised.
    model._standard_offsets = options.method != "svi" and "offset" not in model.priors

    def built_in_model() -> None:
        parameters = model._sample_parameters(recording, responses.dtype)
        pyro.deterministic("variance", parameters["cov_diag"] + parameters["cov_factor"].square().sum(-1))
        with pyro.plate("trials", trials, subsample_size=batch_size, dim=-1) as index:
            pyro.factor("responses", log_likelihood(parameters, None if batch_size is None else index))

    size = n * (recording.num_drives + model.rank + 1 + n * isinstance(model.B, str))
    count = options.num_samples or max(_FEWEST_DRAWS, min(_MOST_DRAWS, _STORED_NUMBERS // size))
    options = options._replace(num_samples=count, seed=options.seed % 2**63)

    def fit() -> tuple[dict[str, Tensor], Verdict]:
        start = _within_priors(starting_values(model, recording), model) if built_in else None
        if start is None:
            assert extended_model is not None
            sites, verdict = _posterior(
                partial(extended_model, batch_size), None, model, recording, options, progress
            )
        elif is_poisson(model.family) and options.method == "svi":
            prior = partial(model._sample_parameters, recording, responses.dtype)
            sites, verdict = _variational(prior, start, log_likelihood, responses, options, progress)
        else:
            held = {
                name: start.pop(name) for name in _TUNING_SCALES if name in start and options.method == "map"
            }
            program = poutine.condition(built_in_model, held) if held else built_in_model
            sites, verdict = _posterior(program, start, model, recording, options, progress)
        draws = {name: value.to(recording.responses) for name, value in sites.items() if name in AXES}
        if isinstance(model.B, Tensor):
            draws["B"] = model.B.to(recording.responses).unsqueeze(0)
        if recording.basis is not None:
            draws |= _with_unseen(draws, sites, recording, options)
        return draws, verdict

    return processes.lead(fit, log_likelihood, responses.device)


def _variational(
    prior: Callable[[], dict[str, Tensor]],
    start: dict[str, Tensor],
    log_likelihood: DistributedLikelihood,
    responses: Tensor,
    options: FitOptions,
    progress: bool | None,
) -> tuple[dict[str, Tensor], Verdict]:
    """Draws of every site, by the variational fit that takes the start as it is."""
    (trials, n), start = responses.shape, {name: value.to(responses) for name, value in start.items()}
    rows = max(_STEP_WORK // (n + _ROW_OVERHEAD), 4)
    batch_size = min(options.batch_size or max(rows // 2, trials // _MOST_BATCHES), trials)
    bar = tqdm(desc="SVI", unit=" steps", disable=None if progress is None else not progress)
    assert options.num_samples is not None
    with bar, infer.isolated(options.seed):
        return fit_from_start(
            FlatPrior(prior, start),
            log_likelihood,
            trials=trials,
            batch_size=batch_size,
            particles=2 * min(max(rows // (2 * batch_size), 1), 4),
            max_steps=options.max_steps or 10_000,
            num_samples=options.num_samples,
            generator=torch.Generator().manual_seed(options.seed),
            tick=bar.update,
        )


def _posterior(
    program: Callable[[], object],
    start: dict[str, Tensor] | None,
    model: Priors,
    recording: Recording,
    options: FitOptions,
    progress: bool | None,
) -> tuple[dict[str, Tensor], Verdict]:
    """Draws of every site, by ``pn.posterior``."""
    assert options.num_samples is not None
    # For counts and for many drives, a start with correlations is dear, and SVI ends no higher for it. Those
    # of a latent pool are needed at any size.
    is_large = options.method == "svi" and not getattr(model.family, "has_c", False)
    is_large = is_large and recording.responses.shape[1] * recording.num_drives > _MOST_CORRELATED_DRIVES
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)  # Every process gives it, once this one has returned.
        result = infer.posterior(
            program,
            method=options.method,
            seed=options.seed,
            num_samples=options.num_samples,
            num_chains=1 if options.method == "nuts" else 4,
            rank=0 if start and (is_counts(model.family) or is_large) else None,
            max_steps=options.max_steps,
            progress=None if progress is None else bool(progress),
            init=start,
            # The factors can turn and change sign, so chains are judged by the variances that they give.
            monitor=[
                "loc" if recording.basis is None else "loc_weights",
                "variance" if start else "cov_diag",
            ],
            correct=False,
        )
    return result.samples, Verdict(options.method, result.converged, result.steps, result.message)


def _within_priors(start: dict[str, Tensor], model: Priors) -> dict[str, Tensor]:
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


def _with_unseen(
    draws: dict[str, Tensor], sites: dict[str, Tensor], recording: Recording, options: FitOptions
) -> dict[str, Tensor]:
    """The weights, with draws from the prior for the functions that vanish at every fitted stimulus."""
    assert recording.spectrum is not None
    if "spectrum" not in sites:
        return {}
    weights, generator = draws["loc_weights"], torch.Generator().manual_seed((options.seed + 1) % 2**63)
    spectrum = sites["spectrum"][:, len(recording.spectrum.share) :, None].to(weights)
    by_drive = spectrum.repeat_interleave(max(len(recording.contrast_axes), 1), 1)

    def noise(spectrum: Tensor, width: int, site: str) -> Tensor:
        is_drawn = site in sites and options.method != "map"
        scale = sites[site].to(weights).exp().reshape(len(weights), 1, -1) if is_drawn else 0
        return torch.randn(*spectrum.shape[:2], width, generator=generator).to(weights) * spectrum * scale

    factor = draws["cov_factor"]
    unseen = noise(by_drive, weights.shape[-1], "log_tuning")
    unseen += noise(by_drive, factor.shape[-1], "log_shift_scale") @ factor.mT
    if "pool_fraction" in sites:  # The prior is on the drive after the pool, and these weights are before it.
        unseen *= (
            (pool_exponent(sites["saturation"], sites["pool_fraction"]) / 2).exp().to(weights).view(-1, 1, 1)
        )
    result = {"loc_weights": torch.cat([weights, unseen], 1)}
    if "log_gain" in draws:
        result["log_gain"] = torch.cat([draws["log_gain"], noise(spectrum, 1, "log_gain_scale")[..., 0]], 1)
    return result
