"""The law of a trial's spike counts: a negative binomial total, shared out by a projected normal."""

from typing import NamedTuple

import pyro.distributions as dist
import torch
from torch import Tensor

from ...data import widen
from ...distributions import ProjectedNormalMultinomial
from ...maths import dot, matvec, share_covariance, share_mean, share_moments


class CountLaw(NamedTuple):
    """The parameters of the counts, which broadcast against each other.

    Attributes:
        loc, diag, factor: μ, the diagonal of D, and W.
        total: the mean of the total over all the neurons.
        dispersion: its variance is total + dispersion · total².
    """

    loc: Tensor
    diag: Tensor
    factor: Tensor
    total: Tensor
    dispersion: Tensor

    @classmethod
    def of(
        cls, loc: Tensor, diag: Tensor, factor: Tensor, log_gain: Tensor, dispersion: Tensor
    ) -> "CountLaw":
        """The law whose mean total is exp(log_gain) E‖x‖²."""
        return cls(loc, diag, factor, log_gain.exp() * _mean_square(loc, diag, factor), dispersion)

    def pattern(self, total: Tensor, fast: bool) -> ProjectedNormalMultinomial:
        """The law of the recorded counts, given their total."""
        return ProjectedNormalMultinomial(
            self.loc,
            total_count=total,
            cov_factor=self.factor,
            cov_diag=self.diag,
            validate_args=False,
            quadrature="fast" if fast else "adaptive",
        )

    def totals(self, recorded: Tensor | None = None) -> dist.NegativeBinomial:
        """The law of the total over the neurons that were ``recorded``, or over all.

        The recorded neurons take a share f of the whole, which varies with x. A negative binomial thinned by
        a fixed f is another, and the variance of f, to first order, adds to its dispersion.
        """
        mean, dispersion = self.total, self.dispersion
        if recorded is not None:
            share, variance = self._share(recorded.to(mean.dtype))
            mean, dispersion = mean * share, dispersion + (1 + dispersion) * variance / share.square()
        mean, dispersion = widen(mean), widen(dispersion)  # Its log gammas cancel.
        return dist.NegativeBinomial(1 / dispersion, logits=(mean * dispersion).log(), validate_args=False)

    def _share(self, recorded: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and variance of x'Rx / x'x, for R = diag(recorded), expanded about their means."""
        loc, diag, factor = self[:3]
        power = loc.square() + diag + factor.square().sum(-1)
        whole = power.sum(-1)
        share = dot(recorded, power) / whole
        excess = (recorded - share.unsqueeze(-1)) / whole.unsqueeze(-1)
        private = diag * (4 * power - 2 * diag)
        along, across = matvec(factor.mT, excess * loc), (factor.mT * excess.unsqueeze(-2)) @ factor
        variance = dot(excess.square(), private) + 4 * dot(along, along) + 2 * across.square().sum((-2, -1))
        covariance = (
            dot(excess, private)
            + 4 * dot(along, matvec(factor.mT, loc))
            + 2 * (across * (factor.mT @ factor)).sum((-2, -1))
        )
        # The second-order term, applied to the odds so that the share stays within (0, 1].
        odds = (-covariance / whole / (share * (1 - share)).clamp(min=1e-12)).clamp(-1, 1).exp()
        return (share * odds / (1 - share + share * odds)).clamp(min=1e-12), variance

    def log_prob(self, counts: Tensor, recorded: Tensor | None, fast: bool) -> Tensor:
        """The log probability of each trial's recorded counts."""
        total = counts.nansum(-1)
        return self.totals(recorded).log_prob(widen(total)) + self.pattern(total, fast).log_prob(counts)

    def sample(self) -> Tensor:
        """One trial for each row of the parameters."""
        return self.pattern(self.totals().sample(), fast=True).sample()

    def mean(self) -> Tensor:
        """Of each neuron's count."""
        return self.total.unsqueeze(-1) * share_mean(*self[:3])

    def mean_and_variance(self) -> tuple[Tensor, Tensor]:
        """Of each neuron's count."""
        share, variance = share_moments(*self[:3])
        total, dispersion = self.total.unsqueeze(-1), self.dispersion.unsqueeze(-1)
        return total * share, total * share + total.square() * (
            (1 + dispersion) * variance + dispersion * share.square()
        )

    def mean_and_covariance(self) -> tuple[Tensor, Tensor]:
        """Of the counts."""
        share, covariance = share_covariance(*self[:3])
        mean, dispersion = self.total.unsqueeze(-1) * share, self.dispersion[..., None, None]
        shared = self.total.square()[..., None, None] * (1 + dispersion) * covariance
        return mean, shared + dispersion * mean.unsqueeze(-1) * mean.unsqueeze(-2) + mean.diag_embed()

    def pooled(self) -> "CountLaw":
        """One law for each condition, from draws x conditions of them that share D and W by draw.

        x is Gaussian and so nearly is the posterior of μ, so the variance of μ joins D. Averaging the
        probabilities of the draws would need thousands of them, with so many neurons.
        """
        weight = 1 / _mean_square(*self[:3])  # A draw's own scale of x means nothing.
        loc = self.loc * weight.sqrt().unsqueeze(-1)
        draws, n, rank = len(loc), *self.factor.shape[-2:]
        columns = self.factor[:, 0].mT.reshape(-1, n) / draws**0.5
        _, lengths, directions = torch.linalg.svd(columns, full_matrices=False)
        factor = directions[:rank].T * lengths[:rank]
        rest = (columns.square().sum(0) - factor.square().sum(-1)).clamp(min=0)
        scale, total = weight.mean(0).unsqueeze(-1), self.total.mean(0)
        diag = weight.T @ self.diag[:, 0] / draws + scale * rest + loc.var(0, correction=0)
        dispersion = ((1 + self.dispersion) * self.total.square()).mean(0) / total.square() - 1
        return CountLaw(loc.mean(0), diag, scale.sqrt().unsqueeze(-1) * factor, total, dispersion)


def _mean_square(loc: Tensor, diag: Tensor, factor: Tensor) -> Tensor:
    return dot(loc, loc) + (diag.sum(-1) + factor.square().sum((-2, -1)))
