"""A start depends on what a model means, and not on how it is written."""

import math

import pyro
import pyro.distributions as dist
import pytest
import torch
from torch.distributions import constraints

import pyro_projnormal as pn
from benchmarks import kinds
from pyro_projnormal.infer.init import Roles
from pyro_projnormal.infer.model import Program, isolated

pytestmark = [
    pytest.mark.usefixtures("float64"),
    pytest.mark.filterwarnings("ignore:The moment match says nothing"),
]


class Exponential(torch.autograd.Function):
    @staticmethod
    def forward(context, x):
        context.save_for_backward(x)
        return x.exp()

    @staticmethod
    def backward(context, gradient):
        return gradient * context.saved_tensors[0].exp()


def free():
    return pyro.sample("free", dist.Normal(0.0, 2.0))


SCALES = {
    "exp2": lambda: torch.exp2(free() / math.log(2)),
    "logaddexp": lambda: torch.logaddexp(free(), torch.zeros(())),
    "precision": lambda: 1 / (-free()).exp2(),
    "product": lambda: (x := free()) * x,
    "hypot": lambda: torch.hypot(free(), torch.tensor(1e-3)),
    "sigmoid": lambda: 10 * free().sigmoid(),
    "function": lambda: Exponential.apply(free()),
    "packed": lambda: pyro.sample("free", dist.Normal(torch.zeros(2), 2.0).to_event(1))[1].exp2(),
}
EFFECTS = {
    "centred": lambda scale: pyro.sample("effects", dist.Normal(torch.zeros(160), scale).to_event(1)),
    "non-centred": lambda scale: scale * kinds.free("effects", 160),
}


def hierarchy(scale, effects):
    """The model, and the scale that maximises its marginal likelihood: y ~ N(centre, scale² + 1)."""
    y = 2 + (1.5**2 + 1) ** 0.5 * torch.randn(160)

    def model():
        loc = kinds.free("centre", sd=5) + effects(pyro.deterministic("scale", scale()))
        pyro.sample("y", dist.Normal(loc, 1.0).to_event(1), obs=y)

    return model, float(y.var() - 1) ** 0.5


def started_scale(model):
    values = pn.SVIGuide(model).median()
    return pyro.poutine.trace(pyro.condition(model, values)).get_trace().nodes["scale"]["value"].item()


@pytest.mark.parametrize("effects", EFFECTS)
@pytest.mark.parametrize("scale", SCALES)
def test_a_scale_starts_near_its_marginal_mode_however_it_is_written(scale, effects):
    model, wanted = hierarchy(SCALES[scale], EFFECTS[effects])
    assert started_scale(model) == pytest.approx(wanted, rel=0.08)  # One posterior standard deviation.


def test_a_scale_may_be_a_param_or_have_no_sign():
    def param():
        return pyro.param("spread", torch.tensor(0.3), constraints.positive)

    for scale, effects in (param, "centred"), (free, "non-centred"):
        pyro.clear_param_store()
        model, wanted = hierarchy(scale, EFFECTS[effects])
        assert abs(started_scale(model)) == pytest.approx(wanted, rel=0.08)


@pytest.mark.parametrize(("scale", "given"), [("exp2", True), ("logaddexp", False), ("product", False)])
def test_a_mode_at_a_collapsed_scale_is_not_called_converged(scale, given):
    y = 1.1 * torch.randn(160)

    def model():
        pyro.sample("y", dist.Normal(EFFECTS["centred"](SCALES[scale]()), 1.0).to_event(1), obs=y)

    with pytest.warns(pn.FitWarning, match="degenerate.*free"):
        assert not pn.posterior(
            model, method="map", init={"free": torch.ones(())} if given else None
        ).converged


def roles_of(model, *args):
    with isolated():
        return Roles(Program(model, args, {}))


@pytest.mark.parametrize(
    ("make", "scales", "lengthscales", "multimodal"),
    [
        (kinds.rough_field, {"length", "height"}, ["length"], []),
        (kinds.horseshoe, {"overall", "local"}, [], []),
        (kinds.latent_factors, set(), [], []),
        (kinds.seasons_of_unknown_length, set(), [], ["period"]),
        (kinds.years_and_a_free_covariance, set(), [], []),
    ],
)
def test_the_roles_in_usual_models(make, scales, lengthscales, multimodal):
    case = make()
    roles = roles_of(case.model, *case.args)
    assert (roles.scales, roles.lengthscales, roles.multimodal) == (scales, lengthscales, multimodal)


@pytest.mark.parametrize(
    "law",
    [
        lambda x: dist.Bernoulli(logits=x),
        lambda x: dist.Bernoulli(x.sigmoid()),
        lambda x: dist.Poisson(x.exp()),
    ],
)
def test_the_coefficients_of_a_generalised_linear_model_are_plain(law):
    def model():
        predictor = kinds.free("intercept") + kinds.free("effects", 50)
        pyro.sample("y", law(predictor).to_event(1), obs=torch.ones(50))

    roles = roles_of(model)
    assert not (roles.scales or roles.hyperparameters or roles.multimodal)
