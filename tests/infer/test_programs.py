"""The density that is sampled is the one that poutine.trace scores. docs/programs.md lists what is read."""

import itertools
import math

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.nn import PyroModule, PyroSample, pyro_method

import pyro_projnormal as pn
from pyro_projnormal.infer.model import (
    FlatLoss,
    Program,
    cautions_about,
    gradient_caution,
    isolated,
    misread_at,
    stepwise_sites,
)

pytestmark = pytest.mark.usefixtures("float64")


def normal(name, *shape, sd=2.0):
    return pyro.sample(name, dist.Normal(0.0, sd).expand(shape).to_event())


def read(model, *args):
    with isolated():
        return Program(model, args, {}, original=True, moves_params=True)


def cautions(model, *args):
    with isolated():
        return " ".join(cautions_about(read(model, *args)))


def traced(model, values, *args):
    with pyro.validation_enabled(False):
        return poutine.trace(poutine.condition(model, values)).get_trace(*args).log_prob_sum()


def assert_scores_as(model, reference=None):
    """The density of a model of real latents equals Pyro's, with a finite gradient, and under vmap."""
    with isolated():
        program = read(model)
        loss = FlatLoss(
            program, program.initial_state(), list(program.coordinates), program.negative_log_joint
        )
        points = torch.randn(3, loss.latents)
        values, gradients, _ = loss.around(0 * loss.flatten(), points)
    for point, value in zip(points, values, strict=True):
        if reference is None:
            wanted = traced(model, loss.unflatten(point))
        else:
            wanted = reference(loss.unflatten(point))
        assert float(-value) == pytest.approx(float(wanted), rel=1e-9)
    assert gradients.isfinite().all() and program.vectorises


# Scales.


@pytest.mark.parametrize("prior", [1.0, 0.25, 4.0])
@pytest.mark.parametrize("weight", [1.0, 1.001, 0.25, "rows"])
@pytest.mark.parametrize("size", [None, 4])
def test_scales_count_as_they_are_written(prior, weight, size):
    y = torch.randn(10)
    weights = 1.0 + torch.arange(10.0)

    def model(size=size):
        with poutine.scale(scale=prior):
            mean = normal("mean")
        with pyro.plate("rows", 10, subsample_size=size) as rows:
            scale = weight
            if weight == "rows":
                scale = weights[rows]
            with poutine.scale(scale=scale):
                pyro.sample("y", dist.Normal(mean, 1), obs=y[rows])

    assert_scores_as(model, lambda values: traced(model, values, None))
    assert ("Every site" in cautions(model)) == (prior == weight != 1)


@pytest.mark.parametrize("size", [None, 3])
@pytest.mark.parametrize("label_weight", [1.0, 0.5])
def test_scales_apply_inside_the_sum_over_discrete_latents(label_weight, size):
    y = torch.randn(4)
    weights = torch.tensor([0.5, 1.0, 2.0, 3.0])

    def model(size=size):
        locs = normal("locs", 2)
        odds = normal("odds")
        with pyro.plate("rows", 4, subsample_size=size) as rows, poutine.scale(scale=label_weight):
            k = pyro.sample("k", dist.Bernoulli(logits=odds))
            with poutine.scale(scale=weights[rows]):
                pyro.sample("y", dist.Normal(locs[k.long()], 1), obs=y[rows])

    def summed(values):
        labels = torch.tensor([*itertools.product([0.0, 1.0], repeat=4)])
        return torch.stack([traced(model, values | {"k": k}, None) for k in labels]).logsumexp(0)

    assert_scores_as(model, summed)
    assert ("MixtureSameFamily" in cautions(model)) == (label_weight != 1)


def test_the_rows_of_a_mixture_are_weighted_as_the_caution_says():
    y = torch.randn(4)

    def model(y, weight):
        mixture = dist.MixtureSameFamily(dist.Categorical(torch.ones(2)), dist.Normal(normal("locs", 2), 1))
        with pyro.plate("rows", len(y)), poutine.scale(scale=weight):
            pyro.sample("y", mixture, obs=y)

    assert_scores_as(lambda: model(y, 2.0), lambda values: traced(model, values, y.repeat(2), 1.0))
    assert not cautions(model, y, 2.0)


# Gaps.


def gappy(*shape):
    y = torch.rand(shape) + 0.5
    y.view(-1)[1::5] = math.nan
    return y


GAPS = {
    "mask": lambda x, seen: dist.Normal(x, 1).mask(seen).to_event(1),
    "row mask": lambda x, seen: dist.LogNormal(x, 1).to_event(1).mask(seen.all(-1)),
    "two masks": lambda x, seen: dist.Gamma(x.exp(), 1).mask(seen).to_event(1).mask(torch.arange(6) > 0),
    "NanMaskedNormal": lambda x, seen: dist.NanMaskedNormal(x, x.exp()).to_event(1),
    "NanMaskedMultivariateNormal": lambda x, seen: dist.NanMaskedMultivariateNormal(
        x, x.exp().diag() + x[0].square()
    ),
    "mixture": lambda x, seen: dist.MixtureSameFamily(
        dist.Categorical(torch.ones(6, 2)),
        dist.Normal(torch.stack([x, -x]), 1).mask(seen[:, None]).to_event(1),
    ),
    "mixture in each entry": lambda x, seen: dist.MixtureSameFamily(
        dist.Categorical(torch.ones(6, 3, 3)), dist.Exponential(x.exp()).mask(seen[..., None])
    ).to_event(1),
    "NanMaskedNormal in a chain": lambda x, seen: dist.DiscreteHMM(
        torch.zeros(3), torch.eye(3), dist.NanMaskedNormal(x, 1)
    ),
    "chain": lambda x, seen: dist.DiscreteHMM(
        torch.zeros(3), torch.eye(3), dist.Normal(x, 1).mask(seen[..., None])
    ),
}


@pytest.mark.parametrize("law", GAPS)
def test_a_gap_may_be_masked_anywhere(law):
    y = gappy(6, 3)

    def model():
        fn = GAPS[law](normal("x", 3), ~y.isnan())
        with pyro.plate("rows", 6):
            pyro.sample("y", fn, obs=y)

    assert_scores_as(model)
    assert pn.posterior(model, method="map").converged


@pytest.mark.parametrize(
    ("law", "y", "placeholder"),
    [
        (lambda x: dist.Normal(x[0], 1), [0.5, 1.0, 2.0], math.nan),
        (lambda x: dist.Beta(x[0].exp(), x[1].exp()), [0.5, 0.2, 0.3], 999.0),
        (lambda x: dist.Poisson(x[0].exp()), [1.0, 0.0, 2.0], math.nan),
        (lambda x: dist.Categorical(logits=x), [1, 0, 2], -99),
        (lambda x: dist.Dirichlet(x.exp()), [[0.2, 0.3, 0.5]] * 3, math.nan),
        (lambda x: pn.ProjectedNormal(x), [[0.6, 0.0, 0.8]] * 3, math.nan),
    ],
)
def test_the_remedy_for_a_bad_row_works(law, y, placeholder):
    y = torch.tensor(y)
    marked = y.clone()
    marked[1] = placeholder
    seen = torch.arange(3) != 1

    def model(y, mask):
        fn = law(normal("x", 3))
        with pyro.plate("rows", 3), poutine.mask(mask=mask):
            pyro.sample("y", fn, obs=y)

    if marked.is_floating_point():
        with pytest.raises(ValueError, match="row 1 of the observed site 'y'"):
            pn.posterior(model, marked, True, method="map")
    for data in y, marked:
        assert_scores_as(lambda data=data: model(data, seen), lambda values: traced(model, values, y, seen))


@pytest.mark.parametrize("kind", ["mixture", "chain"])
def test_directions_may_be_masked_inside_a_mixture_or_a_chain(kind):
    y = pn.ProjectedNormal(torch.tensor([[5.0, 0.0], [0.0, 5.0]])).sample((15,)).flatten(0, 1)
    seen = torch.arange(30) % 7 > 0
    y[~seen] = math.nan

    def model():
        components = pn.ProjectedNormal(normal("locs", 2, 2, sd=5.0)).mask(seen[:, None])
        if kind == "mixture":
            law = dist.MixtureSameFamily(dist.Categorical(torch.ones(30, 2)), components).to_event(1)
        else:
            law = dist.DiscreteHMM(torch.zeros(2), torch.zeros(2, 2), components)
        pyro.sample("y", law, obs=y)

    assert_scores_as(model)
    assert (pn.normalize(pn.posterior(model, method="map").samples["locs"][0]).amax(0) > 0.98).all()


def test_a_mixture_with_imputed_rows_is_put_in_one_order():
    y = 6.0 * (torch.arange(20) % 2) + torch.randn(20) - 3

    def model():
        locs = normal("locs", 2, sd=5.0)
        with pyro.plate("rows", 20):
            k = pyro.sample("k", dist.Categorical(torch.ones(2)))
            pyro.sample("y", dist.Normal(locs[k], 1), obs=y, obs_mask=torch.arange(20) > 1)

    locs = pn.posterior(model).samples["locs"]
    assert locs.mean(0).abs().tolist() == pytest.approx([3, 3], abs=1) and (locs.std(0) < 0.4).all()


def test_a_covariate_that_is_missing_under_a_mask_is_refused_with_a_remedy():
    x = gappy(10)
    seen = ~x.isnan()

    def model(x):
        with_slope = dist.Normal(normal("slope", sd=100.0) * x, 1).mask(seen)
        pyro.sample("y", with_slope.to_event(1), obs=3 * x)

    with pytest.raises(ValueError, match=r"'y'.*gradient.*nan_to_num"):
        pn.posterior(model, x, method="map")
    assert pn.posterior(model, x.nan_to_num(), method="map").samples["slope"] == pytest.approx(3, abs=0.01)


def test_data_that_pyro_is_told_not_to_check_are_scored():
    y = torch.tensor([0.5, 2.5])

    def model(validate):
        law = dist.Poisson(normal("x", sd=100.0).exp(), validate_args=validate)
        pyro.sample("y", law.expand([2]).to_event(1), obs=y)

    with pytest.raises(ValueError, match="row 0"):
        pn.posterior(model, None, method="map")
    assert pn.posterior(model, False, method="map").samples["x"].exp() == pytest.approx(1.5, abs=0.02)


# Latents that are masked, and latents that act through a step.

TIME = torch.arange(20.0) / 4 - 2.5
STEPS = {
    "comparison": lambda x: (x < TIME).double(),
    "where": lambda x: torch.where(x < TIME, 1.0, 0.0),
    "floor": lambda x: x.floor(),
    "sign": lambda x: (x - TIME).sign(),
    "floor division": lambda x: torch.div(x, 0.5, rounding_mode="floor"),
    "index": lambda x: TIME[x.clamp(-5, 5).long()],
    "search": lambda x: TIME[torch.searchsorted(TIME[1:], x[None])],
    "argmax": lambda x: torch.stack([x, -x]).argmax().double(),
    "length": lambda x: torch.tensor(float(len(TIME[x < TIME]))),
    "branch": lambda x: [TIME, -TIME][bool(x > 0)],
    "numpy": lambda x: torch.as_tensor(np.tanh(x.detach().numpy())),
    "list": lambda x: torch.tensor([x.detach()] * 20),
    "in place": lambda x: torch.zeros(20).masked_fill_(x < TIME, 1.0),
    "detach": lambda x: x.detach(),
    "slope and step": lambda x: x + (x > 0.3),
}


@pytest.mark.parametrize("step", STEPS)
def test_a_latent_with_a_flat_prior_may_act_through_any_step(step):
    def model():
        x = pyro.sample("x", dist.Uniform(-2.0, 2.0).mask(False))
        pyro.sample("y", dist.Normal(STEPS[step](x) + normal("shift"), 1).expand([20]).to_event(1), obs=TIME)

    with isolated():
        program = read(model)
        assert not program.missing and stepwise_sites(program) == {"x"}


@pytest.mark.parametrize(
    "smooth",
    [
        lambda x: torch.where(x > 0, x, 0.0),
        lambda x: torch.where(x > 0, x, x.expm1()),
        lambda x: ((x - TIME) * 30).sigmoid(),
        lambda x: x.abs().maximum(TIME),
        lambda x: (x % (2 * math.pi)).cos(),
        lambda x: pn.normalize(torch.stack([x, x.new_ones(())]))[0],
    ],
)
def test_a_kink_or_a_steep_slope_is_no_step(smooth):
    def model():
        pyro.sample("y", dist.Normal(smooth(normal("x")), 1).expand([20]).to_event(1), obs=TIME)

    with isolated():
        assert gradient_caution(read(model)) is None


def change_point(y, link=lambda gap: (gap > 0).double()):
    change = pyro.sample("change", dist.Uniform(0.0, 60.0).mask(False))
    levels = normal("levels", 2, sd=5.0)
    with pyro.plate("rows", 60):
        pyro.sample("y", dist.Normal(levels[0].lerp(levels[1], link(torch.arange(60.0) - change)), 1), obs=y)


@pytest.mark.filterwarnings("ignore:The moment match says nothing")
def test_a_guide_starts_at_a_step_and_says_that_it_cannot_follow_it(recwarn):
    y = 5.0 * (torch.arange(60) >= 45) + torch.randn(60)
    with pytest.warns(pn.WarmStartWarning, match=r"\['change'\] act through a step.*sigmoid"):
        low, high = pn.SVIGuide(change_point).quantiles([0.1, 0.9], y)["change"]
    assert 43.9 < low < high < 45.1
    pyro.clear_param_store()
    assert pn.SVIGuide(change_point).median(y, torch.sigmoid)["change"] == pytest.approx(44.5, abs=1)
    assert not any("step" in str(warning.message) for warning in recwarn)


def imputed(use, weight=1.0):
    scale = normal("scale").exp()
    with pyro.plate("rows", 4), poutine.scale(scale=weight):
        x = pyro.sample("x", dist.Normal(0.0, scale), obs=torch.ones(4), obs_mask=torch.arange(4) < 2)
        pyro.sample("y", dist.Normal(use(x), 1), obs=torch.ones(4))


@pytest.mark.parametrize(
    ("use", "weight", "is_left_out"),
    [
        (torch.ones_like, 1.0, True),
        (torch.ones_like, 2.0, False),
        (lambda x: x, 1.0, False),
        (lambda x: (x > 0).double(), 1.0, False),
    ],
)
def test_an_imputed_site_is_left_out_only_if_it_integrates_to_one(use, weight, is_left_out):
    program = read(imputed, use, weight)
    assert bool(program.missing) == is_left_out
    assert not any(flat.any() for flat in program.flat.values())


@pytest.mark.parametrize("use", [lambda x: x, lambda x: x.round()])
@pytest.mark.parametrize("in_event", [False, True])
def test_a_masked_element_is_flat_if_it_is_used_and_is_padding_if_not(use, in_event):
    """The first element has a prior, the second has a flat one, and the third is never read."""

    def model():
        law = dist.Exponential(torch.ones(3)).mask(torch.tensor([True, False, False]))
        if in_event:
            x = pyro.sample("x", law.to_event(1))
        else:
            with pyro.plate("entries", 3):
                x = pyro.sample("x", law)
        pyro.sample("y", dist.Normal(use(x[:2]), 1).to_event(1), obs=torch.tensor([1.0, 30.0]))

    program = read(model)
    z = torch.tensor([0.3, 3.0, -0.7])
    wanted = traced(model, {"x": z.exp()}) + z[0] + z[1] - z[2] ** 2 / 2
    assert float(-program.potential(program.run({"x": z}))) == pytest.approx(float(wanted))


def test_padding_that_turns_out_to_matter_is_reported():
    def model(mask):
        switch = normal("switch")
        x = pyro.sample("x", dist.Normal(0.0, 1.0).mask(mask))
        pyro.sample("y", dist.Normal(x * (switch > 9), 1), obs=torch.ones(()))

    draws = {"switch": torch.tensor([0.0, 10.0]), "x": torch.zeros(2)}
    assert "'x'" in misread_at(read(model, torch.tensor(False)), draws)
    assert misread_at(read(model, False), draws) is None


def test_a_masked_site_that_affects_nothing_is_named():
    def model(mask):
        pyro.sample("new", dist.Normal(normal("mean"), 1).mask(mask))

    assert "['new'] are masked" in cautions(model, False) and not cautions(model, True)


def test_a_latent_that_a_discrete_one_masks_is_named():
    def model(is_masked):
        included = pyro.sample("included", dist.Bernoulli(0.5))
        with poutine.mask(mask=included.bool() | (not is_masked)):
            slope = pyro.sample("slope", dist.LogNormal(0.0, 1.0))
        pyro.sample("y", dist.Normal(included * slope, 1), obs=torch.ones(()))

    assert "masks the sites ['slope']" in cautions(model, True) and not cautions(model, False)
    program = read(model, True)
    run = program.run({"slope": torch.tensor(0.4)})
    assert float(program.negative_log_joint(run) - program.potential(run)) == pytest.approx(0.4)


def test_a_param_that_acts_through_a_step_is_named():
    def model(link):
        edge = pyro.param("edge", torch.zeros(()))
        pyro.sample("y", dist.Normal(normal("size") * link(TIME - edge), 1).to_event(1), obs=TIME)

    assert "params ['edge']" in cautions(model, torch.sign) and not cautions(model, torch.sigmoid)


# Bounds.


def shifted(base, shift):
    return dist.TransformedDistribution(base, dist.transforms.AffineTransform(shift, 1.0))


BOUNDS = {
    "upper": (lambda x: dist.Uniform(0.0, x), 300.0),
    "lower": (lambda x: dist.Pareto(x, 3.0), 0.02),
    "shifted": (lambda x: shifted(dist.Exponential(20.0), x), 0.05),
}


@pytest.mark.parametrize("bound", BOUNDS)
def test_a_start_is_found_inside_a_bound_that_a_latent_sets(bound):
    law, truth = BOUNDS[bound]
    truth = truth * torch.tensor([1.0, 2.0, 0.5])
    y = law(truth).sample((50,))

    def model():
        x = pyro.sample("x", dist.LogNormal(torch.zeros(3), 2.0).to_event(1))
        with pyro.plate("rows", 50):
            pyro.sample("y", law(x).to_event(1), obs=y)

    with pytest.warns(pn.WarmStartWarning, match=r"says nothing|bound the sites \['x'\]"):
        found = pn.SVIGuide(model).median()["x"]
    assert law(found).log_prob(y).isfinite().all() and (found / truth).log().abs().max() < 0.3
    with isolated():  # At the middle of the priors, some rows are outside.
        program = read(model)
        assert program.negative_log_joint(program.run(program.coordinates)) == math.inf


def test_a_bound_in_the_prior_gives_the_exact_posterior():
    y = dist.Pareto(2.0, 3.0).sample((20,))

    def model():
        least = pyro.sample("least", dist.Uniform(0.0, y.min()))
        pyro.sample("y", dist.Pareto(least, 3.0).expand([20]).to_event(1), obs=y)

    posterior = pn.posterior(model)
    # The posterior of least / y.min() is Beta(61, 1). Its mean's error is 5% of its distance from 1 at most.
    assert posterior.converged
    assert 1 - posterior.samples["least"].mean() / y.min() == pytest.approx(1 / 62, rel=0.2)


def test_a_row_that_no_bound_can_hold_is_named():
    def model():
        law = dist.Uniform(0.0, pyro.sample("top", dist.LogNormal(0.0, 1.0)))
        pyro.sample("y", law.expand([3]), obs=torch.tensor([4.0, 1.0, -2.0]))

    with pytest.raises(ValueError, match=r"row 2 of the observed site 'y' is outside.*\['top'\]"):
        pn.posterior(model)


def test_a_count_bounds_a_latent_total():
    def model():
        law = dist.Binomial(pyro.sample("total", dist.LogNormal(0.0, 3.0)), 0.5, validate_args=False)
        pyro.sample("y", law.expand([3]).to_event(1), obs=torch.tensor([20.0, 24.0, 19.0]))

    with pytest.warns(pn.FitWarning, match=r"bound the sites \['total'\]"):
        assert pn.posterior(model, method="map").samples["total"] >= 24


def test_a_start_is_found_beyond_a_wall_that_a_factor_makes():
    def model():
        pyro.factor("beyond", torch.where(normal("x") > 1.5, 0.0, -math.inf))

    with pytest.warns(pn.FitWarning, match="act through a step"):
        assert 1.5 < pn.posterior(model, method="map").samples["x"] < 1.7


def test_a_support_that_a_discrete_latent_sets_is_refused():
    def model():
        pyro.sample("x", dist.Uniform(0.0, 1 + pyro.sample("k", dist.Bernoulli(0.5))))

    with pytest.raises(ValueError, match="support of the site 'x' depends on it"):
        pn.posterior(model)


def test_a_support_that_moves_through_a_step_is_seen():
    def model():
        pyro.sample("x", dist.Uniform(0.0, 1.0 + (normal("switch") > 0).double()))

    assert "x_free" in poutine.trace(pn.reparam(model)).get_trace()


# Discrete latents, sites that come and go, and minibatches.


def test_a_model_that_mixes_the_rows_of_a_discrete_latent_is_refused():
    def model():
        slope = normal("slope")
        with pyro.plate("rows", 30):
            k = pyro.sample("k", dist.Bernoulli(0.9))
            pyro.sample("y", dist.Normal(slope * (k - k.mean()), 1), obs=torch.ones(30))

    with pytest.raises(ValueError, match=r"'k' cannot be summed out.*another density"):
        pn.posterior(model)


def test_a_latent_that_some_runs_lack_is_refused_and_the_remedy_works():
    def branching():
        if normal("x") < 0.01:
            normal("extra")

    def steady():
        loc = torch.where(normal("x") < 0.01, normal("extra"), 0.0)
        pyro.sample("y", dist.Normal(loc, 1), obs=torch.ones(()))

    with pytest.raises(NotImplementedError, match=r"'extra'.*torch.where"):
        pn.posterior(branching)
    assert_scores_as(steady)


def test_a_delta_latent_is_refused_by_name():
    def model():
        pyro.sample("twice", dist.Delta(2 * normal("x") + 1))

    with pytest.raises(ValueError, match=r"'twice'.*pyro.deterministic"):
        pn.posterior(model)


def test_a_minibatch_that_the_caller_cut_is_weighted_evenly():
    y = torch.randn(4)

    def model():
        mean = normal("mean")
        with pyro.plate("rows", 10, subsample_size=4):
            pyro.sample("y", dist.Normal(mean, 1), obs=y)

    assert_scores_as(model)


def test_minibatches_that_do_not_add_up_are_named():
    x = torch.randn(12)

    def model(size):
        slope = normal("slope")
        with pyro.plate("rows", 12, subsample_size=size) as rows:
            pyro.sample("y", dist.Normal(slope * (x[rows] - x[rows].mean()), 1), obs=x[rows])

    assert "plate 'rows'" in cautions(model, 4) and not cautions(model, None)


def test_nested_minibatches_that_are_too_many_are_named():
    y = torch.randn(70, 70)

    def model(size):
        law = dist.Normal(normal("mean"), 1)
        with (
            pyro.plate("columns", 70, subsample_size=1) as j,
            pyro.plate("rows", 70, subsample_size=size) as i,
        ):
            pyro.sample("y", law, obs=y[i[:, None], j])

    assert "too many minibatches" in cautions(model, 1) and not cautions(model, 2)


def test_latents_that_a_given_subsample_leaves_out_are_named():
    def model(rows):
        with pyro.plate("rows", 4, subsample=rows):
            normal("z")

    assert "['z']" in cautions(model, torch.arange(2)) and not cautions(model, torch.arange(4))


# Modules.


class Counting(PyroModule):
    def __init__(self):
        super().__init__()
        self.norm = torch.nn.BatchNorm1d(1, affine=False)
        self.register_buffer("calls", torch.zeros(()))
        self.register_buffer("last", torch.zeros(()))
        self.slope = PyroSample(dist.Normal(0.0, 1.0))

    @pyro_method
    def model(self, x):
        self.calls += 1
        self.last = x.sum()
        pyro.sample("y", dist.Normal(self.slope * self.norm(x), 1).to_event(2), obs=x)


@pytest.mark.filterwarnings("ignore:The moment match says nothing")
@pytest.mark.parametrize(
    "fit",
    [
        lambda model, x: pn.posterior(model, x, method="map").predict(x),
        lambda model, x: pn.SVIGuide(lambda: model(x)).median(),
        pn.init_to_moment_match,
    ],
    ids=["posterior", "closure", "strategy"],
)
def test_a_module_keeps_its_buffers(fit):
    module = Counting()
    before = {name: value.clone() for name, value in module.state_dict().items()}
    fit(module.model, 5 + torch.randn(10, 1))
    torch.testing.assert_close(dict(module.state_dict()), before, rtol=0, atol=0)
