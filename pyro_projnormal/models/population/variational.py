"""The variational fit of a population from its own start.

``pn.posterior`` measures a Hessian before it trains, and with a quadrature in every gradient that takes
several times as long as the training (``benchmarks.populations start``). Here the same family and optimiser
start from the diagonal of the Fisher information, which one evaluation gives.
"""

import math
from collections.abc import Callable, Iterator, Mapping

import torch
from pyro import poutine
from pyro.infer.autoguide.initialization import InitMessenger, init_to_mean, init_to_value
from torch import Tensor
from torch.distributions import Independent, Normal, biject_to

from ...infer import ConditionalGaussian, fit_variational
from ...results import Verdict

# The other sites may follow these along a ridge: the pool trades against the drives, the gain and the
# factors.
_CONDITIONING = ("log_factor_scale", "log_gain_variance", "pool_fraction", "saturation")
# Random sums of the scores. They give each standard deviation to within about a fifth.
_SKETCHES = 16
# The steps that are averaged, between checks of the progress.
_WINDOW = 25
# How many numbers the coordinates of a batch of draws may hold.
_BLOCK = 500_000


class FlatPrior:
    """A Pyro program of priors, as a function of one unconstrained vector.

    Args:
        program: samples the latent sites, and returns the parameters.
        start: values of sites by name. The others start at their prior mean.
    """

    def __init__(self, program: Callable[[], dict[str, Tensor]], start: Mapping[str, Tensor]) -> None:
        initialise = InitMessenger(init_to_value(values=start, fallback=init_to_mean))
        trace = poutine.util.prune_subsample_sites(poutine.trace(initialise(program)).get_trace())
        sites = dict(trace.iter_stochastic_nodes())
        # The family trains the correlations of its last coordinates, so the small sites go there.
        names = sorted(sites, key=lambda name: (name in _CONDITIONING, -sites[name]["value"].numel()))
        self._program, self._transforms = (
            program,
            {name: biject_to(sites[name]["fn"].support) for name in names},
        )
        coordinates = {name: self._transforms[name].inv(sites[name]["value"]) for name in names}
        self._shapes = [x.shape for x in coordinates.values()]
        self.sizes = [x.numel() for x in coordinates.values()]
        self.conditioning = sum(x.numel() for name, x in coordinates.items() if name in _CONDITIONING)
        self.start = torch.cat([x.flatten() for x in coordinates.values()])
        self.precision = torch.cat(
            [_precision(sites[name]["fn"], x).flatten() for name, x in coordinates.items()]
        )

    def __call__(self, x: Tensor) -> tuple[dict[str, Tensor], Tensor, dict[str, Tensor]]:
        """The parameters, the terms of the log prior, and the value of every site."""
        values, terms = {}, []
        for (name, transform), shape, part in zip(
            self._transforms.items(), self._shapes, x.split(self.sizes), strict=True
        ):
            values[name] = transform(coordinate := part.view(shape))
            if values[name] is not coordinate:
                terms.append(transform.log_abs_det_jacobian(coordinate, values[name]))
        trace = poutine.trace(poutine.condition(self._program, values)).get_trace()
        terms += [_elementwise(trace.nodes[name]["fn"]).log_prob(value) for name, value in values.items()]
        sites = {name: trace.nodes[name]["value"] for name in trace.observation_nodes}
        return trace.nodes["_RETURN"]["value"], torch.cat([term.flatten() for term in terms]), sites


def _elementwise(prior: torch.distributions.Distribution) -> torch.distributions.Distribution:
    return _elementwise(prior.base_dist) if isinstance(prior, Independent) else prior


def _precision(prior: torch.distributions.Distribution, coordinate: Tensor) -> Tensor:
    """The curvature that a site's own prior gives its coordinates. Any but a normal counts as 1."""
    base = _elementwise(prior)
    return (
        base.scale.pow(-2).expand_as(coordinate) if isinstance(base, Normal) else torch.ones_like(coordinate)
    )


def fit_from_start(
    prior: FlatPrior,
    score: Callable[[dict[str, Tensor], Tensor | None], Tensor],
    *,
    trials: int,
    batch_size: int,
    particles: int,
    max_steps: int,
    num_samples: int,
    generator: torch.Generator,
    tick: Callable[[], object],
) -> tuple[dict[str, Tensor], Verdict]:
    """Draws of every site, and how the fit ended.

    Args:
        score: the log probability of some trials, or with None of all, given the parameters.
        tick: called at every step.
    """
    start, count = prior.start.double(), math.ceil(trials / batch_size)
    unit = _standard_deviations(prior, score, generator).double()

    def minibatches() -> Iterator[Tensor | None]:
        while True:
            order = torch.randperm(trials, generator=generator).to(start.device)
            yield from order.tensor_split(count) if count > 1 else [None]

    def potential(z: Tensor, index: Tensor | None) -> Tensor:
        def one(x: Tensor) -> Tensor:
            parameters, terms, _ = prior(x)
            return -terms.double().sum() - trials * score(parameters, index).double().mean()

        return torch.func.vmap(one)((start + unit * z).to(prior.start))

    def estimate(z: Tensor, _: Tensor) -> Tensor:
        tick()
        return potential(z, next(batches))

    family, batches = (
        ConditionalGaussian(prior.sizes, prior.conditioning, start.new_zeros(0, len(start))),
        minibatches(),
    )
    end = fit_variational(
        lambda z, _: torch.cat([potential(rows, None) for rows in z.split(max(4 * particles // count, 1))]),
        family,
        start[:0],
        generator=generator,
        estimate=estimate,
        particles=particles,
        window=count * math.ceil(_WINDOW / count),
        max_steps=max_steps,
    )
    fitted, parts = family.unpack(end.x), []
    for rows in torch.arange(num_samples).split(max(_BLOCK // len(start), 1)):
        noise = torch.randn(len(rows), len(start), generator=generator).to(start)
        x = start + unit * family.transform(fitted, noise)
        parts.append(torch.func.vmap(lambda x: prior(x)[2])(x.to(prior.start)))
    message = f"Converged in {end.iterations} steps, to a variational approximation."
    if end.message == "reached max_iterations":
        message = f"The fit had not converged in {end.iterations} steps. Raise max_steps."
    elif not end.converged:
        message = f"The fit {end.message}. Check the priors, or lower the rank."
    samples = {name: torch.cat([part[name] for part in parts]) for name in parts[0]}
    return samples, Verdict("svi", end.converged, end.iterations, message)


def _standard_deviations(
    prior: FlatPrior, score: Callable[[dict[str, Tensor], Tensor | None], Tensor], generator: torch.Generator
) -> Tensor:
    """Roughly, those of each coordinate given the others: the squared scores estimate its information."""
    x = prior.start.clone().requires_grad_()
    parameters, terms, _ = prior(x)
    terms = torch.cat([terms, score(parameters, None).to(terms)])
    signs = 2 * torch.randint(2, (_SKETCHES, len(terms)), generator=generator).to(terms) - 1
    sums = torch.stack([torch.autograd.grad(terms, x, row, retain_graph=True)[0] for row in signs])
    return (prior.precision + sums.square().mean(0)).rsqrt()
