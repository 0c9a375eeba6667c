"""The rivals of the population model. Each is fitted to some trials, and scores others under every condition.

All take training counts, their condition codes and test counts, and return test trials x conditions.
"""

import math

import pyro
import pyro.distributions as dist
import torch
from pyro.infer import SVI, Trace_ELBO
from pyro.infer.autoguide import AutoNormal, init_to_value
from scipy.optimize import brentq
from scipy.special import ive
from torch import Tensor
from torch.nn.functional import normalize

RANK = 2
# Steps of SVI, with a latent for each trial and without.
STEPS = 500
STEPS_WITHOUT = 250


def von_mises_fisher(train: Tensor, codes: Tensor, test: Tensor) -> Tensor:
    """One for each condition, by maximum likelihood, on counts scaled to length 1."""
    order = train.shape[1] / 2 - 1
    columns = []
    for code in codes.unique():
        mean = normalize(train[codes == code]).mean(0)
        length = float(mean.norm())
        kappa = brentq(lambda k, length=length: ive(order + 1, k) / ive(order, k) - length, 1, 1e6)
        constant = order * math.log(kappa) - (order + 1) * math.log(math.tau) - math.log(ive(order, kappa))
        columns.append(constant + kappa * (normalize(test) @ mean / length - 1))
    return torch.stack(columns, -1)


def shrinkage_lda(train: Tensor, codes: Tensor, test: Tensor) -> Tensor:
    """Scores that only decode. The covariance is Ledoit and Wolf's, and the conditions are equally likely."""
    from sklearn.discriminant_analysis import LinearDiscriminantAnalysis

    lda = LinearDiscriminantAnalysis("lsqr", "auto").fit(train.numpy(), codes.numpy())
    return torch.tensor(lda.decision_function(test.numpy())) - torch.tensor(lda.priors_).log()


def independent_poisson(train: Tensor, codes: Tensor, test: Tensor) -> Tensor:
    """Log rates that are partially pooled over the conditions."""
    return _hierarchical(train, codes, test, 0)


def independent_negative_binomial(train: Tensor, codes: Tensor, test: Tensor) -> Tensor:
    """The same, with a partially pooled dispersion for each neuron."""
    return _hierarchical(train, codes, test, 0, dispersed=True)


def poisson_log_normal(train: Tensor, codes: Tensor, test: Tensor) -> Tensor:
    """Poisson counts with Gaussian noise in the log rates with a covariance of D + WW'."""
    return _hierarchical(train, codes, test, RANK)


def _hierarchical(train: Tensor, codes: Tensor, test: Tensor, rank: int, dispersed: bool = False) -> Tensor:
    """By SVI, with each trial's noise as a latent. The doubt in each mean joins D, as in our model."""
    (count, n) = train.shape
    conditions = int(codes.max()) + 1
    train = train.float()
    log_rate = (train.mean(0) + 0.5 / count).log()

    def normal(name: str, loc: Tensor | float, scale: Tensor | float, *shape: int) -> Tensor:
        return pyro.sample(name, dist.Normal(loc, scale).expand(shape).to_event())

    def parameters() -> tuple[Tensor, Tensor, Tensor]:
        trend = normal("trend", 0.0, 0.5) * (log_rate - log_rate.mean())
        spread = normal("log_spread", normal("log_typical_spread", -1.0, 1.5) + trend, 0.5, n).exp()
        offset = normal("offset", 0.0, spread, conditions, n) + normal("gain", 0.0, 0.2, conditions, 1)
        mean = normal("baseline", log_rate, 2.0, n) + offset
        if not (rank or dispersed):
            return mean, torch.zeros(n), torch.zeros(n, 0)
        private = normal("log_private", normal("log_typical_private", -1.0, 1.0), 0.7, n).exp()
        if not rank:
            return mean, private, torch.zeros(n, 0)
        factor = normal("factor", 0.0, normal("log_factor", -1.5, 1.0, rank).exp(), n, rank)
        return mean + normal("shift", 0.0, 0.6, conditions, rank) @ factor.T, private, factor

    def model() -> None:
        mean, private, factor = parameters()
        rates = mean[codes]
        if rank:
            rates = rates + normal("z", 0.0, 1.0, count, rank) @ factor.T
            rates = rates + private * normal("epsilon", 0.0, 1.0, count, n)
        if dispersed:
            terms = _negative_binomial(rates, private).log_prob(train)
        else:
            terms = train * rates - rates.exp()
        pyro.factor("counts", terms.sum())

    start = init_to_value(
        values={"baseline": log_rate, "log_spread": torch.full((n,), -1.0)}, fallback=_near_mean
    )
    with pyro.get_param_store().scope(), pyro.validation_enabled(False):
        pyro.set_rng_seed(0)
        if rank:
            steps = STEPS
        else:
            steps = STEPS_WITHOUT
        guide = AutoNormal(model, init_loc_fn=start)
        optimiser = pyro.optim.ClippedAdam({"lr": 0.1, "lrd": 0.05 ** (1 / steps), "clip_norm": 1e3})
        svi = SVI(model, guide, optimiser, Trace_ELBO())
        for _ in range(steps):
            svi.step()
        with torch.no_grad():
            draws = [pyro.condition(parameters, guide())() for _ in range(200)]
    mean, private, factor = map(torch.stack, zip(*draws, strict=True))
    if dispersed:  # Each neuron's probability is averaged over the draws by itself.
        laws = [_negative_binomial(own.unsqueeze(1), private.unsqueeze(1)) for own in mean.unbind(1)]
        averages = [law.log_prob(test.float()).logsumexp(0) - math.log(len(mean)) for law in laws]
        return torch.stack(averages, -1).sum(1).double()
    if rank:
        variance = mean.var(0) + private.square().mean(0) + factor.var(0).sum(-1)
    else:
        variance = mean.var(0)
    return _mixed_poisson(test, mean.mean(0), variance.sqrt(), factor.mean(0))


def _negative_binomial(log_mean: Tensor, variation: Tensor) -> dist.NegativeBinomial:
    """Poisson under a gamma gain with this coefficient of variation."""
    return dist.NegativeBinomial(variation**-2, logits=log_mean + 2 * variation.log(), validate_args=False)


def _near_mean(site: dict) -> Tensor:
    return site["fn"].mean + 0.03 * torch.randn(site["fn"].shape())


def _mixed_poisson(test: Tensor, means: Tensor, sds: Tensor, factor: Tensor) -> Tensor:
    """log E Poisson(k; exp(mean + Wz + sd ε)), by the trapezoid rule in z and in each ε.

    The integral over ε is tabulated against Wz, once for each count that each neuron gave.
    """
    axis = torch.linspace(-5, 5, 51)
    shifts = torch.linspace(-1, 1, 201)
    log_weight = (-axis.square() / 2).log_softmax(0)
    rank = factor.shape[1]
    neurons = torch.arange(test.shape[1]).expand_as(test)
    if rank:
        z = torch.cartesian_prod(*[axis] * rank).view(-1, rank)
    else:
        z = torch.zeros(1, 0)
    pairs, which = torch.stack([neurons, test.long()], -1).flatten(0, 1).unique(dim=0, return_inverse=True)
    neuron = pairs[:, 0]
    k = pairs[:, 1, None, None].float()
    used = torch.zeros(len(test), len(pairs)).scatter_(1, which.view(test.shape), 1.0)
    moved = factor.float()[neuron] @ z.T
    reach = moved.abs().amax(-1, keepdim=True) + 1e-6
    position = ((moved / reach + 1) * 100).clamp(max=199.999)
    columns = []
    for mean, sd in zip(means.float(), sds.float(), strict=True):
        rates = (mean[neuron, None] + reach * shifts).unsqueeze(-1) + sd[neuron, None, None] * axis
        table = (k * rates - rates.clamp(max=30).exp() - (k + 1).lgamma() + log_weight).logsumexp(-1)
        values = table.gather(1, position.long()).lerp(table.gather(1, position.long() + 1), position.frac())
        columns.append((used @ values + (-z.square().sum(-1) / 2).log_softmax(0)).logsumexp(-1))
    return torch.stack(columns, -1).double()
