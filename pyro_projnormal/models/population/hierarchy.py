"""The priors of a population model: its noise, its drives, its denominator and its totals."""

from collections.abc import Mapping

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from ...distributions import ProjectedNormalBase, enclose
from .basis import Spectrum
from .recording import Family, is_counts

SITES = (
    *("log_noise", "log_factor_scale", "loadings", "log_noise_scale", "noise_exponent"),
    *("baseline", "log_tuning_scale", "log_tuning", "log_shift_scale", "offset", "shift", "tuning_exponent"),
    *("log_smoothness", "log_column_scale", "band_offset"),
    *("log_pool", "log_pool_weights", "pool_direction", "pool_correlation", "log_c"),
    *("log_baseline_scale", "log_gain_scale", "gain", "log_total_dispersion"),
)
# How far the log of each neuron's tuning departs from the population's.
TUNING_SPREAD = 0.5


class Hierarchy:
    """The part of ``PopulationModel`` that samples its parameters."""

    family: Family
    rank: int
    B: Tensor | str | None
    priors: dict[str, dist.TorchDistribution]
    noise_floor: float
    _standard_offsets = False  # Whether the site holds the offsets over their scale.

    def noise(self, responses: Tensor) -> dict[str, Tensor]:
        """Sample the covariance of x: ``cov_diag``, which is D, and ``cov_factor``, which is W.

        For counts, ``responses`` is one row that holds each neuron's mean count.
        """
        n, zero = responses.shape[-1], responses.new_zeros(())
        trend, log_size = zero, zero
        if is_counts(self.family):
            log_rate = responses[0].log()
            exponent = self._sample("noise_exponent", dist.Normal(zero + 0.5, 0.3))
            trend, log_size = exponent.unsqueeze(-1) * (log_rate - log_rate.mean()), log_rate.mean() / 4 - 1
        share = self._sample("log_noise", dist.Normal(trend, 1.0), n).softmax(-1)
        variance = self.noise_floor + (1 - self.noise_floor) * n * share
        if is_counts(self.family):
            # Counting noise hides much of D, so W takes its scale from the rates.
            variance = variance * (
                2 * self._sample("log_noise_scale", dist.Normal(log_size, 1.0))
            ).exp().unsqueeze(-1)
            unit = (log_size + trend / 2).exp()
        else:
            unit = variance.sqrt()
        if not self.rank:
            return {"cov_diag": variance, "cov_factor": responses.new_zeros(n, 1)}
        size = self._sample("log_factor_scale", dist.Normal(zero - 1, 1.0), self.rank).exp()
        loadings = self._sample("loadings", dist.Normal(zero, 1.0), n, self.rank)
        return {"cov_diag": variance, "cov_factor": unit.unsqueeze(-1) * loadings * size.unsqueeze(-2)}

    def drive(self, count: int, noise: Mapping[str, Tensor]) -> Tensor:
        """Sample ``loc``, as conditions x neurons. For counts, ``noise`` also holds each neuron's ``rate``.

        A condition departs from the baseline neuron by neuron, and along the noise factors.
        """
        baseline, departure = self._departures(count, noise, None)
        # Centring leaves the baseline as the only thing that moves all the conditions together.
        return baseline + (departure - departure.mean(-2, keepdim=True))

    def curves(self, spectrum: Tensor, noise: Mapping[str, Tensor]) -> Tensor:
        """With tuning, sample the weights of the basis in ``loc``, as functions x neurons.

        The first function is the constant. ``spectrum`` has the prior scale of each of the others.
        """
        baseline, departure = self._departures(spectrum.shape[-1], noise, spectrum)
        return torch.cat([baseline.expand(*departure.shape[:-2], 1, -1), departure], -2)

    def _departures(
        self, count: int, noise: Mapping[str, Tensor], spectrum: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        factor = noise["cov_factor"]
        n, zero = factor.shape[-2], factor.new_zeros(())
        if "rate" in noise:
            root = noise["rate"].sqrt()
            # With a fixed scale, the volume of so many baselines would pull every expected count upward.
            size = self._sample("log_baseline_scale", dist.Normal(zero - 0.5, 1.0)).exp().unsqueeze(-1) * root
            baseline = self._sample("baseline", dist.Normal(size, size), n)
            exponent = self._sample("tuning_exponent", dist.Normal(zero + 0.8, 0.4))
            level = root.log().mean()
            trend = level - 1 + exponent.unsqueeze(-1) * (root.log() - level)
        else:
            baseline = self._sample("baseline", dist.Cauchy(zero, 3.0), n)
            trend = noise["cov_diag"].log() / 2
        log_scale = self._sample("log_tuning_scale", dist.Normal(zero, 1.5))
        tuning = self._sample(
            "log_tuning", dist.Normal(log_scale.unsqueeze(-1) + trend, TUNING_SPREAD), n
        ).exp()
        shift_scale = self._sample("log_shift_scale", dist.Normal(zero, 1.0)).exp()
        scale = tuning if spectrum is None else tuning * spectrum.unsqueeze(-1)
        with pyro.plate("conditions", count, dim=-1):
            if self._standard_offsets:
                offset = scale * self._sample("offset", dist.Normal(zero, 1.0), n)
            else:
                offset = self._sample("offset", dist.Normal(zero, scale), n)
            shift = self._sample("shift", dist.Normal(zero, 1.0), factor.shape[-1])
        weight = shift_scale if spectrum is None else shift_scale * spectrum
        return baseline, offset + (weight.unsqueeze(-1) * shift) @ (
            factor if factor.dim() == 2 else factor.squeeze(-3)
        ).mT

    def _spectrum(self, form: Spectrum, like: Tensor) -> Tensor:
        """Sample the smoothness, which all neurons share. The result has the prior scale of each function."""
        standard, columns = dist.Normal(like.new_zeros(()), 1.0), int(form.column[-1]) + 1
        result = form(
            self._sample("log_smoothness", standard, columns),
            self._sample("log_column_scale", standard, columns),
            self._sample("band_offset", standard, len(form.column)),
        )
        pyro.deterministic("spectrum", result, event_dim=1)
        return result if result.dim() == 1 else result.squeeze(-2)

    def _totals(self, count: int, spectrum: Tensor | None, like: Tensor) -> tuple[Tensor, Tensor]:
        """Sample the log of E[total] / E‖x‖² by condition or function, and the dispersion of the total."""
        zero = like.new_zeros(())
        scale = self._sample("log_gain_scale", dist.Normal(zero - 2.5, 1.0)).exp()
        with pyro.plate("gains", count, dim=-1):
            gain = self._sample("gain", dist.Normal(zero, 1.0))
        gain = (
            scale * (gain - gain.mean(-1, keepdim=True))
            if spectrum is None
            else torch.nn.functional.pad(scale * spectrum * gain, (1, 0))
        )
        return gain, self._sample("log_total_dispersion", dist.Normal(zero - 3, 2.0)).exp()

    def denominator(self, responses: Tensor) -> dict[str, Tensor]:
        """Sample ``B`` and ``c``, where the family has them, in units set by the mean squared response."""
        result = {"B": self.B.to(responses)} if isinstance(self.B, Tensor) else {}
        if not (issubclass(self.family, ProjectedNormalBase) and self.family.has_c):
            return result
        n, zero = responses.shape[-1], responses.new_zeros(())
        power = torch.linalg.vector_norm(responses).square() / responses.numel()
        result["c"] = self._sample("log_c", dist.Normal(zero, 3.0)).exp() / power
        if isinstance(self.B, str):
            pool = torch.eye(n).to(responses)
            if self.B == "rank1":
                direction = self._sample("pool_direction", dist.Normal(zero, 1.0), n)
                pool = pool + direction.unsqueeze(-1) * direction.unsqueeze(-2)
            if self.B == "full":
                lower = self._sample("pool_correlation", dist.LKJCholesky(n, zero + 2))
                pool = lower @ lower.mT
            if self.B in ("diagonal", "full"):
                root = (self._sample("log_pool_weights", dist.Normal(zero, 1.0), n) / 2).exp()
                pool = pool * root.unsqueeze(-1) * root.unsqueeze(-2)
            strength = self._sample("log_pool", dist.Normal(zero, 3.0)).exp() / (n * power)
            result["B"] = enclose(strength[..., None, None] * pool, responses)
        return result

    def _sample(
        self, name: str, default: dist.Normal | dist.Cauchy | dist.LKJCholesky, *shape: int
    ) -> Tensor:
        """Sample a site of this event shape, from the user's prior if there is one."""
        prior = self.priors.get(name, default)
        missing = shape[: len(shape) - (prior.event_dim - default.event_dim)]
        try:
            if missing:  # NumPy's rule, since torch's takes a second to import.
                prior = prior.expand(np.broadcast_shapes(prior.batch_shape, missing)).to_event(len(missing))
        except ValueError:
            raise ValueError(
                f"priors[{name!r}] has shape {tuple(prior.shape())}, which does not broadcast to {shape}."
            ) from None
        return pyro.sample(name, prior).to(default.concentration if default.event_dim else default.loc)


def is_plain(model: Hierarchy) -> bool:
    """Whether every part of the model is this package's own, and none has been overridden."""
    hooks = ("noise", "drive", "curves", "denominator", "__call__")
    return all(
        getattr(getattr(model, hook), "__module__", "").startswith(f"{__package__}.") for hook in hooks
    )
