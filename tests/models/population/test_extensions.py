"""A noise part of one's own, and the hooks of a subclass: each takes effect, or is refused by name."""

import pickle
from typing import ClassVar

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine

import pyro_projnormal as pn

from .conftest import COUNTS, QUICK, SPIKES, unconverged

LABELS = [0, 1] * 15
COUNTED = torch.tensor(np.random.default_rng(0).poisson([[2.0, 9, 4], [9, 2, 4]] * 15)).double()
PATTERNS = pn.normalize(COUNTED + 1)


class TwoGroups(pn.PopulationNoise):
    """Each half of the neurons shares a factor. It writes in place, as users do, which vmap cannot run."""

    priors: ClassVar = {"log_private": dist.Normal(-2.0, 1.0), "log_shared": dist.Normal(-1.0, 1.0)}
    saved: ClassVar = {"shared_sd": ("group",)}

    def sample(self, priors, responses):
        n = responses.shape[-1]
        shared = priors.sample("log_shared", 2).exp()
        factor = torch.zeros(n, 2)
        factor[: n // 2, 0] = shared[0]
        factor[n // 2 :, 1] = shared[1]
        return {"cov_diag": priors.sample("log_private", n).exp(), "cov_factor": factor, "shared_sd": shared}


class Given(pn.PopulationNoise):
    """Returns what it is given."""

    def __init__(self, **parameters):
        self.parameters = {"cov_diag": torch.ones(3), "cov_factor": torch.ones(3, 1)} | parameters

    def sample(self, priors, responses):
        return self.parameters


@unconverged
def test_a_noise_part_recovers_its_own_parameter_and_its_file_opens_without_it(tmp_path):
    truth = torch.tensor([0.8, 0.3])
    x = 4 + torch.randn(160, 2).mul(truth).repeat_interleave(3, 1) + 0.2 * torch.randn(160, 6)
    counts, labels = torch.poisson(x.square()), [0, 1] * 80
    model = pn.PopulationModel(SPIKES, noise=TwoGroups(), pool=False)
    mode = model.fit(counts, labels, method="map")
    assert mode.converged and (mode.draws["shared_sd"][0] - truth).abs().max() < 0.2
    posterior = model.fit(counts, labels, num_samples=5, max_steps=3)
    shared = posterior.draws["shared_sd"]
    assert not posterior.draws["cov_factor"][:, :3, 1].any()

    posterior.save(tmp_path / "fit")
    pickled = pickle.dumps(posterior)
    assert b"TwoGroups" not in pickled
    for loaded in pn.PopulationPosterior.load(tmp_path / "fit"), pickle.loads(pickled):
        assert torch.equal(loaded.draws["shared_sd"], shared)
        assert torch.equal(
            loaded.log_prob(counts[:3], labels[:3]), posterior.log_prob(counts[:3], labels[:3])
        )
    assert loaded.to_arviz().posterior["shared_sd"].dims == ("chain", "draw", "group")


@unconverged
@pytest.mark.parametrize(("family", "responses"), [(pn.ProjectedNormal, PATTERNS), (COUNTS, COUNTED)])
def test_a_noise_part_serves_any_family_and_its_priors_are_replaced_by_name(family, responses):
    model = pn.PopulationModel(family, noise=TwoGroups(), priors={"log_shared": dist.Normal(-3.0, 1e-3)})
    posterior = pickle.loads(pickle.dumps(model)).fit(responses, LABELS, method="map", max_steps=20)
    assert posterior.draws["shared_sd"].log().flatten().tolist() == pytest.approx([-3, -3], abs=0.01)
    with pytest.raises(ValueError, match="'loadings', but the sites are"):
        pn.PopulationModel(family, noise=TwoGroups(), priors={"loadings": dist.Normal(0.0, 1.0)})


class FreeLoadings(pn.PopulationNoise):
    priors: ClassVar = {"free": dist.Normal(0.0, 1.0)}

    def sample(self, priors, responses):
        return {"cov_diag": torch.ones(4), "cov_factor": priors.sample("free", 4, 1)}


def test_loadings_without_a_start_do_not_stay_at_the_saddle():
    truth = torch.tensor([1.5, -1.5, 1.5, -1.5])
    responses = pn.normalize(3 + torch.randn(200, 4) + torch.randn(200, 1) * truth)
    mode = pn.PopulationModel(noise=FreeLoadings()).fit(responses, [0, 1] * 100, method="map")
    assert (mode.draws["cov_factor"].abs() - 1.5).abs().max() < 0.5


def part(**attributes):
    return type("Mine", (Given,), attributes)()


@pytest.mark.parametrize(
    ("noise", "message"),
    [
        (TwoGroups, "an instance of a subclass"),
        (part(priors={"baseline": dist.Normal(0, 1)}), "Mine uses the name 'baseline'"),
        (part(priors={"size": 3.0}), "must come from pyro.distributions"),
        (part(saved={"size": "neuron"}), "must be a tuple"),
        (part(saved={"size": ()}), "Mine.sample .* leaves out 'size'"),
        (part(sample=lambda self, priors, responses: priors.sample("size")), "'size' has no prior"),
        (Given(size=torch.ones(())), r"Given.sample returns \['size'\].*saved"),
        (Given(cov_diag=torch.ones(4)), r"'cov_diag' with the shape \(4,\).*3 neurons"),
        (Given(cov_factor=torch.ones(3)), r"'cov_factor' with the shape \(3,\)"),
        (Given(cov_factor=torch.ones(3, 6)), "6 columns.*at most 5"),
        (Given(cov_diag=-torch.ones(3)), "not positive"),
    ],
)
def test_a_bad_noise_part_is_refused(noise, message):
    with pytest.raises(ValueError, match=message):
        pn.PopulationModel(COUNTS, noise=noise).fit(COUNTED, LABELS)


def subclass(**methods):
    return type("Mine", (pn.PopulationModel,), methods)


@pytest.mark.parametrize(
    ("hook", "result", "options", "responses", "message"),
    [
        ("denominator", {"pool": 0.9}, {"family": SPIKES}, COUNTED, r"Mine.denominator returns \['pool'\]"),
        ("denominator", {"c": 1.0}, {"family": COUNTS}, COUNTED, r"Mine.denominator returns \['c'\]"),
        ("denominator", {"B": torch.eye(3)}, {}, PATTERNS, r"Mine.denominator returns \['B'\]"),
        ("denominator", {"c": 1.0}, {"family": pn.ProjectedNormalBc}, COUNTED, "leaves out 'B'"),
        (
            "denominator",
            {"B": 2 * torch.eye(3)},
            {"family": pn.ProjectedNormalB, "B": torch.eye(3)},
            PATTERNS,
            "Mine.denominator changes B",
        ),
        ("drive", torch.ones(3), {}, PATTERNS, r"Mine.drive must return a tensor of shape \(2, 3\)"),
        ("drive", None, {"tuning": pn.Continuous()}, PATTERNS, "overrides drive, but tuning uses curves"),
        ("curves", None, {}, PATTERNS, "overrides curves, but a model without tuning uses drive"),
    ],
)
def test_a_hook_that_would_not_take_effect_is_refused(hook, result, options, responses, message):
    with pytest.raises(ValueError, match=message):
        subclass(**{hook: lambda *_: result})(**options)(responses, LABELS)


@unconverged
def test_a_denominator_takes_the_place_of_a_known_B():
    known, own = 1e-4 * torch.eye(3), 1e-3 * torch.eye(3)
    kind = subclass(denominator=lambda self, y: pn.PopulationModel.denominator(self, y) | {"B": own})
    posterior = kind(pn.ProjectedNormalBc, rank=0, B=known).fit(COUNTED, LABELS, method="map")
    assert torch.equal(posterior.draws["B"][0], own.double())
    assert "general warm start, as the model overrides denominator" in posterior.message


@unconverged
def test_a_hook_that_changes_nothing_gives_the_same_fit():
    kind = subclass(noise=lambda self, responses: pn.PopulationModel.noise(self, responses))
    own, plain = (each(rank=1).fit(PATTERNS, LABELS, **QUICK) for each in (kind, pn.PopulationModel))
    torch.testing.assert_close(own.draws, plain.draws, rtol=0, atol=0)
    assert own.message == plain.message


@unconverged
def test_a_hook_may_use_a_site_name_for_something_else():
    def drive(self, count, noise):
        return pyro.sample("baseline", dist.LogNormal(0.0, 1.0).expand([count, 3]).to_event(2))

    assert subclass(drive=drive)(rank=0).fit(PATTERNS, LABELS, method="map").predict(PATTERNS) == LABELS


def test_the_start_takes_its_prior_means_from_the_priors():
    def start(**priors):
        model = pn.PopulationModel(SPIKES, rank=0, priors=priors).prepare(COUNTED, LABELS)
        sites = model._parts().start(model._recording, 0, model.noise_floor)
        assert sites.keys() <= poutine.trace(model).get_trace(COUNTED, LABELS).nodes.keys()
        return sites

    for name in "log_gain_variance", "log_tuning_scale", "log_shift_scale":
        assert start(**{name: dist.Normal(-7.0, 1e-3)})[name] == pytest.approx(-7, abs=0.01)
