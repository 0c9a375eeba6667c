"""Fitting a population model through ``pn.posterior``, and collecting the draws of its parameters."""

import math
from typing import Literal, NamedTuple

import pyro
import torch
from pyro import poutine
from torch import Tensor

from ...distributions import ProjectedNormal, ProjectedNormalB
from ...fitting import Processes
from ...infer import posterior, rehearsal
from .hierarchy import Hierarchy, has_own_priors
from .program import likelihood_of, sample_parameters
from .setting import Setting
from .sharing import divided_log_prob
from .sphere import MOST_DRIVES
from .start import starting_values
from .storage import Ending

_PARAMETERS = ("loc", "loc_weights", "cov_diag", "cov_factor", "B", "c", "log_gain", "total_dispersion")
# By default the draws hold this many numbers, which is about 100 MB, but there are 50 to 1000 of them.
_STORED_NUMBERS, _FEWEST_DRAWS, _MOST_DRAWS = 12_000_000, 50, 1000
# The fewest trials in a minibatch. On the sphere it is trials x neurons: a copy costs more than its score.
_BATCH, _BATCH_ON_SPHERE = 500, 10_000_000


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
            if value is not None and not (hasattr(value, "__index__") and value >= least):
                raise ValueError(f"{name} must be an integer of at least {least}, not {value!r}.")


def infer_draws(
    model: Hierarchy, setting: Setting, options: FitOptions, progress: bool | None, processes: Processes
) -> tuple[dict[str, Tensor], Ending]:
    """Draws of the parameters, draws first, and how the fit ended. ``model`` is a copy, and is changed."""
    recording, spectrum, _ = setting
    trials, n = recording.responses.shape
    drives = len(recording.conditions if recording.basis is None else recording.basis.products)
    size = n * (drives + model.rank + 1 + n * isinstance(model.B, str))
    count = options.num_samples or max(_FEWEST_DRAWS, min(_MOST_DRAWS, _STORED_NUMBERS // size))

    # A subclass may have other sites, or mean other things by these. It gets the general search for a start,
    # which has to see the family itself.
    own, likelihood = has_own_priors(model), likelihood_of(model, recording.responses)
    data, batch = [recording.responses, recording.design(recording.labels)], _BATCH
    if own and model.family in (ProjectedNormal, ProjectedNormalB) and drives <= MOST_DRIVES:
        data, batch = [*data, recording.responses.square()], max(_BATCH_ON_SPHERE // n, _BATCH)
    batch = options.batch_size or math.ceil(trials / max(trials // batch, 1))

    def program(batch_size: int | None) -> None:
        parameters = sample_parameters(model, setting, torch.float64)
        pyro.deterministic("variance", parameters["cov_diag"] + parameters["cov_factor"].square().sum(-1))
        with pyro.plate("trials", trials, subsample_size=batch_size, dim=-1):
            rows = [pyro.subsample(tensor, event_dim=tensor.dim() - 1) for tensor in data]
            if own:
                pyro.factor("responses", divided_log_prob(processes, likelihood.log_prob, parameters, rows))
            else:
                likelihood.observe(parameters, *rows)

    init = (
        processes.gather(_within_priors(starting_values(model, recording, spectrum), model))[0]
        if own
        else None
    )
    if options.method != "svi" and "offset" not in model.priors:
        # The offsets and their scale form a funnel, whose neck would trap MAP and NUTS. SVI keeps clear
        # of it, and its intervals come out too narrow if the offsets are standardised.
        if init is not None:
            with rehearsal(), poutine.block():
                sites = poutine.trace(poutine.condition(sample_parameters, init)).get_trace(
                    model, setting, torch.float64
                )
            init["offset"] = init["offset"] / sites.nodes["offset"]["fn"].stddev  # type: ignore[attr-defined]
        model._standard_offsets = True

    result = posterior(
        program,
        batch if options.method == "svi" and batch < trials else None,
        method=options.method,
        seed=options.seed % 2**63,
        num_samples=count,
        num_chains=1,
        max_steps=options.max_steps,
        progress=False if processes.rank else None if progress is None else bool(progress),
        init=init,
        # The factors can turn and change sign, so chains are judged by the variances that they give.
        monitor=["loc" if spectrum is None else "loc_weights", "variance"],
    )
    draws = {name: result.samples[name] for name in _PARAMETERS if name in result.samples}
    if isinstance(model.B, Tensor):
        draws["B"] = model.B.to(recording.responses).unsqueeze(0)
    if spectrum is not None:
        draws |= _with_unseen(result.samples, drives, options)
    return draws, Ending(options.method, result.converged, result.steps, result.message)


def _within_priors(start: dict[str, Tensor], model: Hierarchy) -> dict[str, Tensor]:
    """Move each value into the bulk of the prior that the user gave it, or leave it to that prior."""
    for name in start.keys() & model.priors.keys():
        prior = model.priors[name]
        prior = (
            getattr(prior, "base_dist", prior)
            if isinstance(prior, torch.distributions.Independent)
            else prior
        )
        try:
            low, high = (prior.icdf(torch.tensor(level)).to(start[name]) for level in (0.001, 0.999))
            start[name] = start[name].clamp(low, high).expand_as(start[name])
        except (
            NotImplementedError,
            RuntimeError,
        ):  # It has no quantiles, or its shape is wrong and will be refused.
            if name != "offset":
                del start[name]
    return start


def _with_unseen(samples: dict[str, Tensor], functions: int, options: FitOptions) -> dict[str, Tensor]:
    """The weights, with draws from the prior for the functions that vanish at every fitted stimulus."""
    weights, generator = samples["loc_weights"], torch.Generator().manual_seed(options.seed + 1)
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
