"""The variational fit of a population from its own start.

``pn.posterior`` measures a Hessian before it trains, and with a quadrature in every gradient that takes
several times as long as the training (``benchmarks.populations start``). Here the same family and optimiser
start from the diagonal of the Fisher information, which one evaluation gives.
"""

import math
from collections.abc import Callable, Collection, Iterator, Mapping
from typing import Any

import torch
from pyro import poutine
from pyro.infer.autoguide.initialization import InitMessenger, init_to_mean, init_to_value
from torch import Tensor
from torch.distributions import Independent, Normal, biject_to

from ...infer import ConditionalGaussian, fit_variational, replayed_with_gradient
from ...results import Verdict

# The other sites may follow these along a ridge: the pool trades against the drives and the shared noise.
_CONDITIONING = ("log_factor_scale", "log_common_input", "log_gain_variance", "pool_fraction", "saturation")
# These say whether a source of noise or a bend is there at all. Their spread given the other sites is far
# below their marginal one, so they learn up to so many times faster. Otherwise the fit ends before they fall.
_SHRINKING = (*_CONDITIONING[:-1], "log_bend_scale", "log_modulation_scale", "log_noise_spread")
_FASTEST_PACE = 4.0
# The pool trades against the gain, the common input and the noise's growth along a curved ridge. The family
# cannot follow that far, and comes out about half as wide as the profile of the ELBO. So the draws are
# stretched along the ridge by this factor, which ``benchmarks.populations circuits`` checks for coverage.
_RIDGE, _STRETCH = "pool_fraction", 2.0
# Random sums of the scores. They give each standard deviation to within about a fifth.
_SKETCHES = 16
# The steps that are averaged, between checks of the progress.
_WINDOW = 50
# How many numbers the coordinates of a batch of draws may hold.
_BLOCK = 500_000


class FlatPrior:
    """A Pyro program of priors, as a function of one unconstrained vector.

    Args:
        program: samples the latent sites, and returns the parameters.
        start: values of sites by name. The others start at their prior mean.
    """

    def __init__(self, program: Callable[[], dict[str, Tensor]], start: Mapping[str, Tensor]) -> None:
        initialise = InitMessenger(init_to_value(values=dict(start), fallback=init_to_mean))
        trace = poutine.util.prune_subsample_sites(poutine.trace(initialise(program)).get_trace())
        sites: dict[str, Any] = dict(trace.iter_stochastic_nodes())
        # The family trains the correlations of its last coordinates, so the small sites go there. All the
        # others may follow the very last.
        names = sorted(sites, key=lambda k: (k in _CONDITIONING, k == _RIDGE, -sites[k]["value"].numel()))
        self._program, self._transforms = (
            program,
            {name: biject_to(sites[name]["fn"].support) for name in names},
        )
        coordinates = {name: self._transforms[name].inv(sites[name]["value"]) for name in names}
        self._shapes = [x.shape for x in coordinates.values()]
        self.sizes = [x.numel() for x in coordinates.values()]
        self.start = torch.cat([x.flatten() for x in coordinates.values()])
        self.precision = torch.cat(
            [_precision(sites[name]["fn"], x).flatten() for name, x in coordinates.items()]
        )

    def marks(self, names: Collection[str]) -> Tensor:
        """Which entries of the vector belong to these sites."""
        marked = torch.tensor([name in names for name in self._transforms])
        return marked.repeat_interleave(torch.tensor(self.sizes)).to(self.start.device)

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
        nodes: Mapping[str, Any] = trace.nodes
        terms += [_elementwise(nodes[name]["fn"]).log_prob(value) for name, value in values.items()]
        sites = {name: nodes[name]["value"] for name in trace.observation_nodes}
        return nodes["_RETURN"]["value"], torch.cat([term.flatten() for term in terms]), sites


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
    pace = (prior.precision.rsqrt() / (2 * unit)).clamp(1, _FASTEST_PACE).where(prior.marks(_SHRINKING), 1.0)
    shapes = {name: x.shape for name, x in prior(prior.start)[0].items()}

    def log_prior_and_parameters(z: Tensor) -> Tensor:
        parameters, terms, _ = prior((start + unit * z).to(prior.start))
        return torch.cat([terms.double().sum()[None], *(x.double().flatten() for x in parameters.values())])

    def log_joint(row: Tensor, index: Tensor | None) -> Tensor:
        parts = row[1:].to(prior.start).split([shape.numel() for shape in shapes.values()])
        parameters = {
            name: part.view(shape) for (name, shape), part in zip(shapes.items(), parts, strict=True)
        }
        return row[0] + trials * score(parameters, index).double().mean()

    # The priors are many small operations, and the quadrature cannot be recorded.
    examples = torch.randn(2, particles, len(start), generator=generator).to(start)
    evaluate_prior = replayed_with_gradient(torch.func.vmap(log_prior_and_parameters), *examples)

    def minibatches() -> Iterator[Tensor | None]:
        while True:
            order = torch.randperm(trials, generator=generator).to(start.device)
            yield from order.tensor_split(count) if count > 1 else [None]

    def potential(z: Tensor, index: Tensor | None) -> Tensor:
        return -torch.func.vmap(lambda row: log_joint(row, index))(evaluate_prior(z))

    def estimate(z: Tensor, _: Tensor) -> Tensor:
        tick()
        return potential(z, next(batches))

    family = ConditionalGaussian(
        prior.sizes, int(prior.marks(_CONDITIONING).sum()), start.new_zeros(0, len(start)), pace
    )
    batches = minibatches()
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
    ridge = prior.marks([_RIDGE]).to(start)
    ahead, behind = family.transform(fitted, torch.stack([ridge, -ridge]))
    slope = unit * (ahead - behind) / 2
    stretch = (prior.precision[-1].rsqrt() / slope[-1]).clamp(1, _STRETCH)  # Never beyond the prior's width.
    for rows in torch.arange(num_samples).split(max(_BLOCK // len(start), 1)):
        noise = torch.randn(len(rows), len(start), generator=generator).to(start)
        x = start + unit * family.transform(fitted, noise) + (stretch - 1) * noise[:, -1:] * slope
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
