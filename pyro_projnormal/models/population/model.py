"""The hierarchical Pyro model of a population's responses."""

from collections.abc import Mapping
from typing import Any, Literal

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from ...data import as_float, read_labels, read_rows
from ...distributions import ProjectedNormal, ProjectedNormalBase, enclose, require_valid
from ...fitting import require_family
from .inference import infer
from .posterior import PopulationPosterior
from .recording import read_recording

_B_STRUCTURES = ("isotropic", "diagonal", "rank1", "full")
_SITES = (
    *("log_noise", "log_factor_scale", "loadings"),
    *("baseline", "log_tuning_scale", "log_tuning", "log_shift_scale", "offset", "shift"),
    *("log_pool", "log_pool_weights", "pool_direction", "pool_correlation", "log_c"),
)


class PopulationModel:
    """A Pyro model of ``(responses, conditions)``: trials x neurons, and a label per trial.

        y = x / sqrt(x'Bx + c),  x ~ N(loc[condition], D + WW')

    The drives ``loc`` are partially pooled, and the conditions share the rest. The gauge is fixed by
    measuring x in units of the noise, so that the mean of D is 1. To extend the model, override ``noise``,
    ``drive`` or ``denominator``.

    Args:
        family: one of the four families. ``ProjectedNormalBc`` takes raw rates; the others take rows that
            ``pn.normalize`` has put in their support.
        rank: the number of columns of W.
        B: a known matrix, which ``ProjectedNormalB`` requires. For ``ProjectedNormalBc`` it may instead be
            ``"isotropic"`` (the default), ``"diagonal"``, ``"rank1"`` or ``"full"``.
        priors: distributions by site name, which replace the default priors. Each is broadcast to its site.
        noise_floor: the least that an entry of D can be. Without it, the likelihood of a silent or a
            duplicated neuron would be unbounded.

    Example:
        >>> responses = pn.ProjectedNormal(8 * torch.eye(4)[:2]).sample((10,)).reshape(20, 4)
        >>> posterior = pn.PopulationModel(rank=0).fit(responses, ["left", "right"] * 10, method="map")
        >>> posterior.predict([[1.0, 0.0, 0.0, 0.0]])
        ['left']
    """

    def __init__(
        self,
        family: type[ProjectedNormalBase] = ProjectedNormal,
        *,
        rank: int = 2,
        B: Any = None,
        priors: Mapping[str, Any] | None = None,
        noise_floor: float = 0.005,
    ) -> None:
        require_family(family)
        if isinstance(rank, bool) or not hasattr(rank, "__index__") or rank < 0:
            raise ValueError(f"rank must be an integer of at least 0, not {rank!r}.")
        if not 0 < noise_floor < 1:
            raise ValueError(f"noise_floor must be between 0 and 1, not {noise_floor!r}.")
        self.family, self.rank, self.B = family, int(rank), _read_B(family, B)
        self.priors, self.noise_floor = dict(priors or {}), noise_floor
        for name, prior in self.priors.items():
            if name not in _SITES:
                raise ValueError(f"priors names the site {name!r}, but the sites are {', '.join(_SITES)}.")
            if not isinstance(prior, dist.Distribution):
                raise ValueError(f"priors[{name!r}] must come from pyro.distributions, not be {prior!r}.")

    def __call__(self, responses: Any, conditions: Any, batch_size: int | None = None) -> Tensor:
        """The model. With ``batch_size``, each run scores that many trials, drawn at random."""
        if responses is None:
            raise ValueError(
                "responses is required. To simulate, use poutine.uncondition or posterior.sample."
            )
        if not (isinstance(responses, Tensor) and responses.is_floating_point()):
            responses = read_rows(responses, "responses", row="trial", column="neuron").values
        if isinstance(conditions, Tensor) and conditions.shape == responses.shape[:1]:
            labels, codes = conditions.unique(return_inverse=True)
        else:
            labels, codes = read_labels(conditions, len(responses), "conditions")

        noise = self.noise(responses)
        loc = self.drive(len(labels), noise)
        shared = noise | self.denominator(responses)
        with pyro.plate("drives", len(labels), dim=-1):
            pyro.deterministic("loc", loc, event_dim=1)
        for name, value in shared.items():
            pyro.deterministic(name, value, event_dim=self.family.arg_constraints[name].event_dim)
        with pyro.plate("trials", len(responses), subsample_size=batch_size, dim=-1):
            codes = pyro.subsample(codes.to(loc.device), event_dim=0)
            rows = pyro.subsample(responses, event_dim=1)
            arguments: dict[str, Any] = {"loc": loc.index_select(-2, codes), **shared}
            return pyro.sample("responses", self.family(**arguments), obs=rows)

    def noise(self, responses: Tensor) -> dict[str, Tensor]:
        """Sample the covariance of x: ``cov_diag``, which is D, and ``cov_factor``, which is W."""
        n, zero = responses.shape[-1], responses.new_zeros(())
        share = self._sample("log_noise", dist.Normal(zero, 1.0), n).softmax(-1)
        variance = self.noise_floor + (1 - self.noise_floor) * n * share
        if not self.rank:
            return {"cov_diag": variance, "cov_factor": responses.new_zeros(n, 1)}
        size = self._sample("log_factor_scale", dist.Normal(zero - 1, 1.0), self.rank).exp()
        loadings = self._sample("loadings", dist.Normal(zero, 1.0), n, self.rank)
        return {
            "cov_diag": variance,
            "cov_factor": variance.sqrt().unsqueeze(-1) * loadings * size.unsqueeze(-2),
        }

    def drive(self, count: int, noise: Mapping[str, Tensor]) -> Tensor:
        """Sample ``loc``, as conditions x neurons.

        A condition departs from the baseline neuron by neuron, and along the noise factors.
        """
        log_sd, factor = noise["cov_diag"].log() / 2, noise["cov_factor"]
        n, zero = log_sd.shape[-1], log_sd.new_zeros(())
        baseline = self._sample("baseline", dist.Cauchy(zero, 3.0), n)
        log_scale = self._sample("log_tuning_scale", dist.Normal(zero, 1.5))
        tuning = self._sample("log_tuning", dist.Normal(log_scale.unsqueeze(-1) + log_sd, 0.5), n).exp()
        shift_scale = self._sample("log_shift_scale", dist.Normal(zero, 1.0)).exp()
        with pyro.plate("conditions", count, dim=-1):
            offset = self._sample("offset", dist.Normal(zero, tuning), n)
            shift = self._sample("shift", dist.Normal(zero, 1.0), factor.shape[-1])
        departure = offset + shift_scale.unsqueeze(-1) * (factor * shift.unsqueeze(-2)).sum(-1)
        # Centring leaves the baseline as the only thing that moves all the conditions together.
        return baseline + departure - departure.mean(-2, keepdim=True)

    def denominator(self, responses: Tensor) -> dict[str, Tensor]:
        """Sample ``B`` and ``c``, where the family has them, in units set by the mean squared response."""
        result = {"B": self.B.to(responses)} if isinstance(self.B, Tensor) else {}
        if not self.family.has_c:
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

    def _sample(self, name: str, default: Any, *shape: int) -> Tensor:
        """Sample a site of this event shape, from the user's prior if there is one."""
        prior = self.priors.get(name, default)
        missing = shape[: len(shape) - (prior.event_dim - default.event_dim)]
        try:
            prior = prior.expand(torch.broadcast_shapes(prior.batch_shape, missing)).to_event(len(missing))
        except RuntimeError:
            raise ValueError(
                f"priors[{name!r}] has shape {tuple(prior.shape())}, which does not broadcast to {shape}."
            ) from None
        return pyro.sample(name, prior).to(default.concentration if default.event_dim else default.loc)

    def fit(
        self,
        responses: Any,
        conditions: Any,
        *,
        method: Literal["svi", "map", "nuts"] = "svi",
        seed: int = 0,
        progress: bool | None = None,
        num_samples: int | None = None,
        max_steps: int | None = None,
        batch_size: int | None = None,
    ) -> PopulationPosterior:
        """Infer the posterior from the moment match, in float64. A fit that does not converge warns.

        The caller's data, random state and parameter store are left alone.

        Args:
            responses: trials x neurons, as a tensor, an array, a DataFrame or nested lists.
            conditions: a label per trial: strings, numbers, tuples, a categorical, or several label columns.
            method: ``"svi"`` runs ``SVIGuide``, ``"map"`` runs ``MLEGuide(use_prior=True)``, and ``"nuts"``
                runs one chain from ``init_to_moment_match``.
            seed: the same seed gives the same posterior.
            progress: whether to show a bar. By default one shows when someone is watching.
            num_samples: how many draws to keep. The default is 1000, or what fits in about 100 MB.
            max_steps: the most steps of SVI (5000), or the warm-up steps of NUTS (300).
            batch_size: trials in each step of SVI. The default is all of up to 1000, and 500 beyond.
        """
        recording = read_recording(responses, conditions, self.family, self.B)
        options = {"num_samples": num_samples, "max_steps": max_steps, "batch_size": batch_size}
        draws, outcome = infer(self, recording, method, seed, progress, **options)
        return PopulationPosterior(self.family, recording, draws, outcome)


def _read_B(family: type[ProjectedNormalBase], B: Any) -> Tensor | str | None:
    if not family.has_B:
        if B is not None:
            raise ValueError(f"{family.__name__} has no B. Leave it out, or use ProjectedNormalBc.")
        return None
    if B is None or isinstance(B, str):
        if not family.has_c:
            raise ValueError(
                "ProjectedNormalB needs B as a known matrix, since its rows lie exactly on y'By = 1. "
                "pn.max_likelihood can estimate it from them; to infer B here, use ProjectedNormalBc."
            )
        if B not in (None, *_B_STRUCTURES):
            raise ValueError(f"B must be a matrix or one of {_B_STRUCTURES}, not {B!r}.")
        return B or "isotropic"
    B = as_float(B, "B").detach().to(torch.float64, copy=True)
    if B.dim() != 2 or len(B) != B.shape[1]:
        raise ValueError(f"B must be a neurons x neurons matrix, not of shape {tuple(B.shape)}.")
    require_valid("B", B)
    return B
