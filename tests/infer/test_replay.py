"""A replay equals the function that it recorded, and the fits that should be replayed are."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from torch.nn.functional import pad
from torch.testing import assert_close

import pyro_projnormal as pn
from pyro_projnormal.data import call_opaquely
from pyro_projnormal.infer import space
from pyro_projnormal.infer.model import compiled, guarded, replay, replayed, replayed_with_gradient

from .helpers import vector

pytestmark = pytest.mark.usefixtures("float64")

ROWS = torch.tensor([2, -1, 0, 2, -4])

# Each rule of ``kernels.py``, and beside it what looks alike but must be left to torch.
FUNCTIONS = {
    "arithmetic": lambda x: -(x + x * x - x / (1 + x)).abs().sqrt().log().exp(),
    "a number on the left": lambda x: 2 - x + 3 / x,
    "a scaled term": lambda x: torch.add(x, x.square(), alpha=3) + torch.rsub(x, 1, alpha=2),
    "rounded division": lambda x: x * torch.div(7 * x, 2, rounding_mode="floor"),
    "powers": lambda x: x**1 + x**2 + x**3 + 2**x + x**x,
    "signs": lambda x: x.copysign(x - 1),
    "in place": lambda x: x.clone().mul_(x).sub_(1).exp_(),
    "transposed": lambda x: x.T.exp() * x.T + x.T.contiguous(),
    "with gaps": lambda x: x[:, ::2] * x[:, :2] + x[:, 1].exp()[:, None],
    "broadcast": lambda x: x * x[0] + x[1, 1] * x + x[:1].expand(4, 3) * x,
    "integers and truths": lambda x: x * (x > 1) + x * ROWS[:3],
    "another dtype": lambda x: x.float() * x.double(),
    "sums of one": lambda x: x[:, :1].sum(1, keepdim=True) + x[:1].sum(0),
    "sums of two": lambda x: x[:2].sum(0).exp() + x[:, ::2].sum(-1, keepdim=True),
    "short and long rows": lambda x: x.sum(-1).exp() + x.repeat(1, 4).sum(1) + x.sum((0, 1)),
    "a sum of truths": lambda x: x * (x > 1).sum(1, keepdim=True),
    "slices": lambda x: x[1:3].exp() * x[0] + x.diagonal(),
    "fixed indices": lambda x: x[ROWS].exp()[:, ROWS[:3]],
    "two indices": lambda x: x[ROWS[:3], ROWS[:3]].exp(),
    "indices that vary": lambda x: x[x[:, 0].argsort()].cumsum(0),
    "a write to rows": lambda x: x.index_put((ROWS[:2],), x[:2].exp()),
    "repeats": lambda x: x[:, :1].expand(2, 4, 3).log() * x[0].expand(4, 3) ** 3 + x[0, 0].expand(3) ** x[1],
    "padding": lambda x: pad(x, (1, 2, 3, 0), value=2.0).exp()[2:6, :3] + pad(x, (-1, 1)),
    "a mask": lambda x: x.masked_fill(x > 1, 2.0) * x[:1].masked_fill(x < 1, x[0, 0]),
    "a shared matrix": lambda x: x[:2].expand(4, 2, 3).bmm(torch.stack([x, x.exp(), x.sin()], -1)),
    "added to zeros": lambda x: x.new_zeros(4, 3).add_(x).exp(),
}


@pytest.fixture
def replays(monkeypatch):
    """What each attempt of a variational fit or of a sampler to record its step gave, None for a failure."""
    found = []

    def spy(*arguments, **options):
        found.append(replayed(*arguments, **options))
        return found[-1]

    monkeypatch.setattr(replay, "replayed", spy)
    monkeypatch.setattr(space, "replayed", spy)
    return found


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("name", FUNCTIONS)
def test_values_and_gradients_are_replayed_at_new_inputs(name, dtype):
    def with_gradient(x):
        x = x.detach().requires_grad_()
        value = FUNCTIONS[name](x)
        return value.detach(), *torch.autograd.grad(value.square().sum(), x)

    example, other, *inputs = 0.5 + torch.rand(4, 4, 3, dtype=dtype)
    fast = replayed(with_gradient, example, other)
    results = [fast(x) for x in inputs]
    assert_close(results, [with_gradient(x) for x in inputs], rtol=100 * torch.finfo(dtype).eps, atol=1e-5)


@pytest.mark.filterwarnings("error")
def test_an_input_outside_the_domain_gives_nan_as_in_torch_and_no_warning():
    fast = replayed(lambda x: (x.log() / x,), *torch.rand(2, 1, 2))
    assert_close(fast(torch.tensor([[-1.0, 0.0]]))[0], torch.tensor([[np.nan, -np.inf]]), equal_nan=True)


def test_a_replay_has_the_gradient_of_its_function_without_calling_it():
    calls = []

    def function(x):
        calls.append(len(x))
        return torch.cat([x.cumsum(1).sin(), x.logsumexp(1, keepdim=True)], 1)

    fast = replayed_with_gradient(function, *torch.randn(2, 4, 3))
    x = torch.randn(4, 3, requires_grad=True)
    wanted = torch.autograd.grad(function(x).exp().sum(), x)
    calls.clear()
    assert_close(torch.autograd.grad(fast(x).exp().sum(), x), wanted)
    assert not calls
    assert fast(x[:2]).shape == (2, 4)


@pytest.mark.parametrize("speed_up", [replayed, compiled])
def test_a_replay_follows_views_writes_in_place_and_failed_factors(speed_up, monkeypatch):
    monkeypatch.setattr(torch, "compile", lambda graph, **options: graph)  # The graph is ours to test.

    def function(x):
        matrices = torch.eye(2).repeat(len(x), 1, 1)
        matrices.diagonal(0, 1, 2).add_(x[:, 1:].flip(1) * 2)
        return (torch.linalg.cholesky(matrices).sum(1) + x[:, :1].exp(),)

    fast = speed_up(function, torch.rand(4, 3), torch.rand(4, 3))
    x = torch.rand(4, 3)
    for _ in range(2):
        assert_close(fast(x), function(x))
    assert fast(x.index_fill(0, torch.tensor(2), -5.0))[0].isnan().any(1).tolist() == [0, 0, 1, 0]


@pytest.mark.parametrize(
    "function", [lambda x: (x if x.sum() > 0 else -x,), lambda x: (x + torch.tensor(np.sin(x.numpy())),)]
)
def test_what_leaves_torch_is_not_replayed(function):
    assert replayed(function, torch.rand(4, 3), torch.rand(4, 3)) is None


def test_an_opaque_call_branches_afresh_at_each_replay():
    def halved_below_one(x):
        while x.max() >= 1:
            x = x / 2
        return x.clone()

    def function(x):
        return (call_opaquely(halved_below_one, x.exp()) + x,)

    example, other = torch.rand(2, 4, 3)
    assert replayed(function, example, other) is None
    assert_close(replayed(function, example, other, allows_opaque=True)(5 * other), function(5 * other))


def test_an_input_that_a_replay_refuses_goes_to_the_function():
    def refuses(x):
        raise IndexError

    assert guarded(refuses, lambda x: (-x,))(torch.tensor(1.0)) == (-1,)


def directions(y):
    loc = vector("loc", 2, sd=3)
    with pyro.plate("rows", len(y)):
        pyro.sample("y", pn.ProjectedNormal(loc), obs=y)


def variational_draws(y, counts):
    return pn.posterior(directions, y, correct=False, max_steps=15, num_samples=8).samples


def nuts_draws(y, counts):
    return pn.posterior(directions, y, method="nuts", max_steps=3, num_samples=8, num_chains=1).samples


def population_draws(y, counts):
    model = pn.PopulationModel(pn.ProjectedNormalPoisson, rank=1)
    return model.fit(counts, [0, 1] * 6, max_steps=15, num_samples=8).draws


@pytest.mark.filterwarnings("ignore::pyro_projnormal.FitWarning")
@pytest.mark.parametrize(
    ("fit", "rounding"), [(variational_draws, 1e-7), (nuts_draws, 1e-7), (population_draws, 1e-4)]
)
def test_a_fit_is_replayed_and_ends_where_it_would_have(fit, rounding, replays, monkeypatch):
    """A record that fails raises nothing, and only makes the fit slower. Counts are fitted in float32."""
    y = pn.ProjectedNormal(torch.tensor([2.0, 1.0])).sample((20,))
    counts = torch.poisson(torch.full((12, 3), 6.0))
    found = fit(y, counts)
    assert replays
    assert None not in replays
    monkeypatch.setattr(replay, "replayed", lambda *arguments, **options: None)
    assert_close(found, fit(y, counts), rtol=rounding, atol=rounding)


@pytest.mark.parametrize("form", ["scalar", "scale", "covariance_matrix", "scale_tril", "low rank"])
@pytest.mark.parametrize(
    "family", [pn.ProjectedNormal, pn.ProjectedNormalC, pn.ProjectedNormalB, pn.ProjectedNormalBc]
)
def test_every_family_and_form_of_noise_is_sampled_by_replay(family, form, replays):
    """A fault under vmap raises nothing, and only makes the chains some 30 times slower."""

    def model(y=None):
        loc, sd = pyro.sample("loc", dist.Normal(torch.ones(2), 1).to_event(1)), torch.tensor([1.0, 2.0])
        size = pyro.sample("size", dist.LogNormal(-1.0, 0.3))
        arguments = {
            "scalar": {"scale": size},
            "scale": {"scale": size * sd},
            "covariance_matrix": {"covariance_matrix": size * sd.diag()},
            "scale_tril": {"scale_tril": size * sd.diag()},
            "low rank": {"cov_factor": size * sd[:, None], "cov_diag": size * sd},
        }[form]
        arguments |= {"B": sd.diag()} if family.has_B else {}
        arguments |= {"c": pyro.sample("c", dist.LogNormal(0.0, 0.3))} if family.has_c else {}
        with pyro.plate("rows", 10):
            return pyro.sample("y", family(loc, **arguments), obs=y)

    with pytest.warns(pn.FitWarning):
        pn.posterior(model, model(), method="hmc", max_steps=4, num_samples=16)
    assert replays and replays[0] is not None
