"""The pool of a population: the denominator x'Bx + c that every neuron's drive is divided by."""

from collections.abc import Mapping
from typing import ClassVar

import pyro.distributions as dist
import torch
from pyro import poutine
from torch import Tensor
from torch.distributions import CorrCholeskyTransform

from ....data import Data, as_float, column_names, in_column_order
from ....distributions import enclose, require_valid
from ....maths import dot, from_interior, identity, slack
from ..laws import at_stimuli, constant_for, drive_weights
from ..recording import Recording
from .contrast import SATURATION_PRIOR
from .noise import noise_power
from .part import Axes, Part, Priors, PriorTable, Values, normal
from .rough import RoughFit, minimum

_STRUCTURES = ("isotropic", "diagonal", "rank1", "full")
# The LKJ prior on a full B's correlations. Above 1 it keeps B away from singular.
_LKJ_CONCENTRATION = 2.0
# A 90% interval for the pool's share that is wider than this gets an explanation.
_WIDE_SHARE = 0.25
# Stimuli that change the pool by less than this factor show too little of the response curve to place it.
_LEAST_RANGE = 2.0
_POOL_OR_BEND = "a pool from a bend in each neuron's own drive"


class Pool(Part):
    """The sphere's pool, B = I and c = 0, which has nothing to infer. The other pools extend it.

    Args:
        B: what ``read_B`` returned.
        present: False for the null model, which has no normalisation.

    Attributes:
        has_share: whether there is a constant, which the pool shares the denominator with.
        can_be_absent: whether there is a null model.
        denominator_names: the parameters that ``sample_denominator`` gives.
        denominator_advice: what to do instead, for a subclass whose ``denominator`` gives others.
    """

    has_share = False
    can_be_absent = False
    denominator_names: tuple[str, ...] = ()
    denominator_advice = "Only ProjectedNormalBc takes both B and c, and nothing else."

    def __init__(self, B: Tensor | str | None, present: bool) -> None:
        self.B = B
        self.present = present

    @staticmethod
    def read_B(B: Data, family_name: str) -> Tensor | str | None:
        """Check the constructor's ``B``."""
        if B is not None:
            raise ValueError(f"{family_name} has no B. Leave it out, or use ProjectedNormalBc.")
        return None

    def sample_denominator(self, priors: Priors, responses: Tensor) -> Values:
        """Sample those of ``B`` and ``c`` that do not depend on the drives."""
        return {}

    def sample_given_drives(
        self, priors: Priors, recording: Recording, parameters: Mapping[str, Tensor]
    ) -> Values:
        """Sample a pool whose prior depends on the drives. With contrast, ``Drive.sample_contrast`` does."""
        return {}

    def sample_fraction(self, priors: Priors) -> Tensor | None:
        """Sample the logit of the pool's part in the saturation with contrast, if it has one."""
        return None

    @property
    def saturation_sites(self) -> tuple[str, ...]:
        """The sites that ``sample_fraction`` samples."""
        return ()

    @property
    def variational_cautions(self) -> list[str]:
        """What the message of a variational fit should say about the pool."""
        return []

    def share_notes(self, share: Tensor, recording: Recording) -> list[str]:
        """For a summary, what draws x conditions of the pool's share rest on."""
        return ["It is read from the shape of the noise, so measurement or spiking noise lowers it."]

    def invert(self, rough: RoughFit) -> None:
        """Take the rough fit's x back through the denominator, if that can be done."""

    def start(self, rough: RoughFit) -> Values:
        """Values of the sites that ``invert`` and the drive's regression have not started."""
        return {}


class EllipsoidPool(Pool):
    """A known B and no constant, so that responses lie on the ellipsoid y'By = 1."""

    saved: ClassVar[Axes] = {"B": ("neuron", "other_neuron")}
    denominator_names = ("B",)

    @staticmethod
    def read_B(B: Data, family_name: str) -> Tensor:
        """Check the constructor's ``B``, which must be a matrix."""
        if B is None or isinstance(B, str):
            raise ValueError(
                "ProjectedNormalB needs B as a known matrix, since its rows lie exactly on y'By = 1. "
                "pn.max_likelihood can estimate it from them; to infer B here, use ProjectedNormalBc."
            )
        return _read_matrix(B)

    def sample_denominator(self, priors: Priors, responses: Tensor) -> Values:
        """The known B."""
        assert isinstance(self.B, Tensor)
        return {"B": self.B.to(responses)}


class ConstantPool(Pool):
    """B = I and an unknown constant, whose prior is in units of the mean squared response."""

    priors: ClassVar[PriorTable] = {"log_c": normal(0, 3)}
    saved: ClassVar[Axes] = {"c": ()}
    has_share = True
    denominator_names: tuple[str, ...] = ("c",)

    def sample_denominator(self, priors: Priors, responses: Tensor) -> Values:
        """Sample c."""
        return {"c": priors.sample("log_c").exp() / _mean_square(responses)}

    def invert(self, rough: RoughFit) -> None:
        """Take the responses back to x at log_c = 0."""
        denominator = self._denominator_at(rough, rough.sites)
        rough.x = from_interior(rough.x, denominator.get("B"), denominator["c"])

    def start(self, rough: RoughFit) -> Values:
        """The c that goes with x in units of the noise."""
        return {"log_c": -2 * rough.unit.log()}

    def _denominator_at(self, rough: RoughFit, sites: Values) -> Values:
        """B and c at these values of the sites of B, and at log_c = 0."""
        with poutine.block(), poutine.condition(data=sites | {"log_c": rough.priors.zero}):
            return self.sample_denominator(rough.priors, rough.recording.responses)


class WeightedPool(ConstantPool):
    """An unknown constant, and a B that is known or has one of four structures."""

    priors: ClassVar[PriorTable] = {
        **ConstantPool.priors,
        "log_pool": normal(0, 3),
        "log_pool_weights": normal(0, 1),
        "pool_direction": normal(0, 1),
        "pool_correlation": None,
    }
    saved: ClassVar[Axes] = {**EllipsoidPool.saved, **ConstantPool.saved}
    denominator_names = ("B", "c")

    @staticmethod
    def read_B(B: Data, family_name: str) -> Tensor | str:
        """Check the constructor's ``B``, which is a matrix or the name of a structure."""
        if B is None:
            return "isotropic"
        if not isinstance(B, str):
            return _read_matrix(B)
        if B not in _STRUCTURES:
            raise ValueError(f"B must be a matrix or one of {_STRUCTURES}, not {B!r}.")
        return B

    def sample_denominator(self, priors: Priors, responses: Tensor) -> Values:
        """Sample c, and a B whose ellipsoid encloses the responses."""
        constant = super().sample_denominator(priors, responses)
        if isinstance(self.B, Tensor):
            return constant | {"B": self.B.to(responses)}
        n = responses.shape[-1]
        shape = identity(n, responses)
        if self.B == "rank1":
            direction = priors.sample("pool_direction", n)
            shape = shape + direction.unsqueeze(-1) * direction.unsqueeze(-2)
        if self.B == "full":
            default = dist.LKJCholesky(n, priors.zero + _LKJ_CONCENTRATION)
            lower = priors.sample_correlation("pool_correlation", default)
            shape = lower @ lower.mT
        if self.B in ("diagonal", "full"):
            root = (priors.sample("log_pool_weights", n) / 2).exp()
            shape = shape * root.unsqueeze(-1) * root.unsqueeze(-2)
        strength = priors.sample("log_pool").exp() / (n * _mean_square(responses))
        return constant | {"B": enclose(strength[..., None, None] * shape, responses)}

    def invert(self, rough: RoughFit) -> None:
        """Start an unknown B, and take the responses back to x under it."""
        if isinstance(self.B, str):
            rough.sites |= self._likeliest_B(rough)
        super().invert(rough)

    def _likeliest_B(self, rough: RoughFit) -> Values:
        """The sites of the B under which the trials, taken back to x, are likeliest as a linear model."""
        y = rough.recording.responses
        trials, n = y.shape
        num_means = min(len(rough.least_squares.information), trials)
        sizes = {"log_pool": 1}
        if self.B in ("diagonal", "full"):
            sizes["log_pool_weights"] = n
        if self.B == "rank1":
            sizes["pool_direction"] = n
        moments = {name: rough.priors.mean_and_sd(name) for name in sizes}
        if self.B == "full":
            sizes["pool_correlation"] = n * (n - 1) // 2

        def sites_at(z: Tensor) -> Values:
            """The sites, from coordinates that are about standard normal under their priors."""
            sites = dict(zip(sizes, z.split(list(sizes.values())), strict=True))
            for name, (mean, sd) in moments.items():
                sites[name] = mean + sd * sites[name]
            sites["log_pool"] = sites["log_pool"][0]
            if self.B == "rank1":
                # A direction of 0 has no gradient, and the commonest pool weighs the sum of the responses.
                sites["pool_direction"] = sites["pool_direction"] + 0.5 / n**0.5
            if self.B == "full":
                sites["pool_correlation"] = CorrCholeskyTransform()(sites["pool_correlation"] / n**0.5)
            return sites

        def loss(z: Tensor) -> Tensor:
            """The negative log posterior for each trial, with the drives and the noise profiled out."""
            room = slack(y, self._denominator_at(rough, sites_at(z))["B"])
            x = y * room.rsqrt().unsqueeze(-1)
            residuals = x - rough.least_squares.fitted(x)
            total = x.var(0, correction=0)
            total = total + 1e-3 * total.mean()
            within = residuals.T @ residuals / trials
            within = within + (within.diagonal() * n / trials + 1e-6 * total).diag()
            # The variance of the means counts too, or the lone trial of a condition could go to the edge of
            # the ellipsoid at no cost.
            spread = (trials - num_means) * within.logdet() + num_means * total.log().sum()
            return (spread + (n + 2) * room.log().sum() + z.square().sum()) / 2 / trials

        return sites_at(minimum(loss, y.new_zeros(sum(sizes.values())), 0.01 / trials))


class SpikePool(Pool):
    """B = pool · I and a constant, for Poisson counts. The prior is on the pool's share."""

    priors: ClassVar[PriorTable] = {
        "saturation": SATURATION_PRIOR,
        "pool_fraction": normal(0, 4),  # Wide, so that no pool and nothing but a pool are both plausible.
    }
    saved: ClassVar[Axes] = {
        "pool": (),
        "typical_c": (),  # The mean c over the stimuli, on the scale where the mean denominator is 1.
    }
    conditioning = ("saturation", "pool_fraction")
    shrinking = ("pool_fraction",)
    has_share = True
    can_be_absent = True
    denominator_advice = "Set the pool of counts by the priors of 'saturation' and 'pool_fraction'."

    def sample_given_drives(
        self, priors: Priors, recording: Recording, parameters: Mapping[str, Tensor]
    ) -> Values:
        """Sample the pool, through the logit of its share at the strongest stimulus."""
        if not self.present:
            return {"pool": priors.zero, "typical_c": priors.zero + 1}
        if recording.contrast_axes:
            return {}
        drives = at_stimuli(recording.representative_design.stimulus, drive_weights(parameters))
        power = noise_power(parameters)
        is_batched = drives.dim() > 2
        largest = (dot(drives, drives) + power).amax(-1, keepdim=is_batched)
        pool = priors.sample("saturation").sigmoid() / largest
        return {"pool": pool, "typical_c": constant_for(drives, pool, power).mean(-1, keepdim=is_batched)}

    def sample_fraction(self, priors: Priors) -> Tensor | None:
        """Sample the logit of the pool's part in the saturation with contrast. The null model has none."""
        if not self.present:
            return None
        return priors.sample("pool_fraction")

    @property
    def saturation_sites(self) -> tuple[str, ...]:
        """The sites that ``sample_fraction`` samples."""
        if not self.present:
            return ()
        return ("pool_fraction",)

    @property
    def variational_cautions(self) -> list[str]:
        """The pool trades against the noise along a curved ridge, which the fit cannot follow far."""
        if not self.present:
            return []
        return ["The interval of the pool's share is too narrow: it can be half as wide as it should be."]

    def share_notes(self, share: Tensor, recording: Recording) -> list[str]:
        """Why the share is uncertain, where it is."""
        ambiguity = f"these data cannot tell {_POOL_OR_BEND}"
        if not recording.contrast_axes:
            return [
                f"The drive is free at every stimulus, so by their means {ambiguity}.",
                "Only the noise speaks, and weakly, so do not report this share. With contrasts, use "
                "pn.Contrast().",
            ]
        if len(share) == 1:
            return [f"A point estimate cannot show whether the data tell {_POOL_OR_BEND}."]
        low, high = share[:, share.mean(0).argmax()].quantile(share.new_tensor([0.05, 0.95])).tolist()
        pools = share.median(0).values.logit().exp()  # The pool over the constant.
        change = pools.max() / pools.min()
        if low > _WIDE_SHARE and change < _LEAST_RANGE:
            return [
                f"These stimuli change the pool by only {change - 1:.0%}, so by their means {ambiguity}.",
                "The share rests on the shape of the noise. Report it only if pn.compare prefers the pool, "
                "and check() passes.",
            ]
        if high - low > _WIDE_SHARE:
            return [
                f"Its interval is wide, because {ambiguity}.",
                "Either would saturate the responses. Plaids, or shared noise that falls with contrast, tell "
                "them apart.",
            ]
        return []


def _mean_square(responses: Tensor) -> Tensor:
    """The mean of the squared responses, with no temporary of their size."""
    return torch.linalg.vector_norm(responses).square() / responses.numel()


def _read_matrix(B: Data) -> Tensor:
    """A known B as a float64 copy. It must be positive definite."""
    ordered = in_column_order(B, column_names(B), "B", axes=2)
    matrix = as_float(ordered, "B").detach().to(torch.float64, copy=True)
    if matrix.dim() != 2 or len(matrix) != matrix.shape[1]:
        raise ValueError(f"B must be a neurons x neurons matrix, not of shape {tuple(matrix.shape)}.")
    require_valid("B", matrix)
    return matrix
