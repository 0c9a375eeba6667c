"""Mixtures, against published optima and against SciPy on the distribution's own density."""

import math
import pickle

import numpy as np
import pandas as pd
import pyro
import pytest
import scipy.optimize
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from pycircstat2 import load_data

import pyro_projnormal as pn
from pyro_projnormal.models.mixture import em

pytestmark = pytest.mark.usefixtures("float64")
TURTLES = pn.angles.from_angle(load_data("B3", source="fisher")["θ"].astype(float), unit="deg")


def clustered(loc, sizes, **covariance):
    labels = torch.repeat_interleave(torch.tensor(sizes))
    return pn.ProjectedNormal(loc[labels], **covariance).sample(), labels


@pytest.mark.parametrize("seed", range(4))
def test_the_turtles_have_their_known_optimum_at_every_seed(seed):
    mixture = pn.fit_mixture(TURTLES, 2, seed=seed)
    assert mixture.converged and mixture.log_likelihood == pytest.approx(-105.2120, abs=1e-4)
    assert mixture.proportions.tolist() == pytest.approx([0.848, 0.152], abs=1e-3)
    assert mixture.distribution.log_prob(TURTLES).sum() == pytest.approx(mixture.log_likelihood, abs=1e-9)
    assert mixture.bic == pytest.approx(5 * math.log(76) + 2 * 105.2120, abs=1e-3)


def test_bic_chooses_two_and_no_component_sits_on_the_tied_turtles():
    state = torch.get_rng_state()
    mixture = pn.fit_mixture(TURTLES, range(1, 4))
    assert torch.equal(state, torch.get_rng_state())
    assert mixture.components == 2 and "232.08  chosen" in mixture.summary()
    assert mixture.bics[1] == pytest.approx(2 * math.log(76) + 2 * 117.2655, abs=1e-3)
    # A third component on one of the ties would gain without limit. A sound one gains under a nat.
    assert mixture.bics[3] > mixture.bics[2] + 3 * math.log(76) - 2


def test_a_cluster_of_tied_rows_is_reported():
    y = torch.cat(
        [pn.ProjectedNormal(torch.tensor([20.0, 0.0])).sample((30,)), torch.tensor([[-1.0, 0.0]] * 30)]
    )
    with pytest.warns(pn.FitWarning, match="50% of the rows are identical"):
        mixture = pn.fit_mixture(y, 2)
    assert mixture.params["scale"].min() > 0.01 and "set aside" in mixture.message
    with pytest.raises(ValueError, match=r"every start collapsed.*fewer components"):
        pn.fit_mixture(y[30:], 1)
    assert pn.fit_mixture(y, [1, 13]).bics[13] is None


@settings(max_examples=15)
@given(st.sampled_from([2, 3, 40]), st.floats(-2, 4))
def test_the_fast_density_is_the_distribution_s(n, log_length):
    torch.manual_seed(0)
    loc = pn.normalize(torch.randn(3, n)) * 10**log_length
    y = torch.cat([pn.ProjectedNormal(loc).sample(), -pn.normalize(loc)])
    joint = em.IsotropicMixtures(loc[None], torch.zeros(1, 3)).log_joint(y)[0].T
    torch.testing.assert_close(
        joint + math.log(3), pn.ProjectedNormal(loc).log_prob(y[:, None]), atol=1e-7, rtol=1e-12
    )
    covariance = torch.eye(n) + torch.rand(3, 1, 1)
    joint = em.EllipticalMixtures(loc[None], torch.zeros(1, 3), covariance[None]).log_joint(y)[0].T
    torch.testing.assert_close(
        joint + math.log(3), pn.ProjectedNormal(loc, covariance).log_prob(y[:, None]), atol=1e-5, rtol=1e-10
    )


@pytest.mark.parametrize(("covariance", "count"), [("isotropic", 7), ("diagonal", 11)])
def test_scipy_cannot_improve_on_overlapping_components(covariance, count):
    y, _ = clustered(torch.tensor([[2.0, 0, 0], [1, 2, 1]]), [200, 120], scale=torch.tensor([1.0, 0.6, 1.3]))
    mixture = pn.fit_mixture(y, 2, covariance=covariance)
    parts = [mixture.params["loc"], mixture.params["scale"].log(), mixture.proportions.log()]

    def loss(x):
        x = torch.tensor(x, requires_grad=True)
        loc, scale, logits = (
            v.view_as(p) for v, p in zip(x.split([p.numel() for p in parts]), parts, strict=True)
        )
        joint = pn.ProjectedNormal(loc, scale=scale.exp()).log_prob(y[:, None]) + logits.log_softmax(0)
        value = -joint.logsumexp(-1).sum()
        return value.item(), torch.autograd.grad(value, x)[0].numpy()

    best = scipy.optimize.minimize(loss, torch.cat([p.flatten() for p in parts]).numpy(), jac=True)
    assert mixture.log_likelihood == pytest.approx(-best.fun, abs=1e-3) and mixture.num_parameters == count


@pytest.mark.parametrize("covariance", ["full", "esag", 1])
def test_one_component_is_max_likelihood(covariance):
    y = pn.ProjectedNormal(torch.tensor([1.0, 0.5, 0, 0.2]), torch.eye(4) + 0.6).sample((300,))
    mixture, fit = pn.fit_mixture(y, 1, covariance=covariance), pn.max_likelihood(y, covariance=covariance)
    assert mixture.bic == pytest.approx(fit.bic, abs=1e-3)
    torch.testing.assert_close(
        mixture.distribution.log_prob(y), fit.distribution.log_prob(y), atol=2e-3, rtol=0
    )


def test_a_cluster_too_rare_for_the_subsample_is_found():
    y, labels = clustered(12 * torch.eye(6)[:4], [6000, 3000, 1500, 7])
    assert torch.equal(pn.fit_mixture(y, 4).predict(y), labels)


def test_weights_are_frequencies_and_a_weight_of_0_hides_a_bad_row():
    rows, counts = TURTLES.unique(dim=0, return_counts=True)
    mixture = pn.fit_mixture(torch.cat([rows, torch.zeros(1, 2)]), 2, weights=[*counts.tolist(), 0])
    assert mixture.bic == pytest.approx(232.078, abs=1e-3)
    shares = pn.fit_mixture(rows, 2, weights=counts / 76)
    assert shares.log_likelihood == pytest.approx(mixture.log_likelihood / 76)
    torch.testing.assert_close(shares.proportions, mixture.proportions, atol=1e-3, rtol=0)


@pytest.mark.parametrize("total", [1, 1e-200])
def test_equal_shares_give_the_criteria_of_no_weights(total):
    with pytest.warns(pn.FitWarning, match="worth 76 observations"):
        mixture = pn.fit_mixture(TURTLES, range(1, 3), weights=[total / 76] * 76)
    assert pickle.loads(pickle.dumps(mixture)).bic == mixture.bics[2] == pytest.approx(232.078, abs=1e-3)


def test_bands_that_k_means_cuts_across_are_found():
    band = torch.arange(2).repeat_interleave(40)
    y = pn.angles.from_lat_lon(6 * band + 0.6 * torch.randn(80), 20 * torch.randn(80), unit="deg")
    assert (pn.fit_mixture(y, 2, covariance="esag").predict(y) == band).sum() in (0, 80)


def test_a_choice_whose_rival_collapsed_onto_the_compass_gets_a_warning():
    """Winds from two quarters, one so steady that most of it is at one of 8 points."""
    y, hours = pn.angles.from_angle(range(8), unit=8), [224, 70, 117, 136, 21, 0, 1, 31]
    with pytest.warns(pn.FitWarning, match="37% of the rows are identical"):
        assert pn.fit_mixture(y, range(1, 3), weights=hours).bics[2] is None


@pytest.mark.filterwarnings("error")
def test_ties_that_rounding_explains_pass_and_their_collapses_are_cut_short(monkeypatch):
    y = pn.angles.from_angle(range(-4, 5), unit=36)
    passes, e_step = [], em.e_step
    monkeypatch.setattr(em, "e_step", lambda *arguments: passes.append(1) or e_step(*arguments))
    mixture = pn.fit_mixture(y, range(1, 3), weights=[4, 4, 22, 68, 97, 74, 26, 4, 1])
    assert mixture.components == 1 and mixture.bics[2] is None
    assert len(passes) < 6000  # Following each collapse up to the largest concentration takes over 12,000.


def test_a_direction_just_short_of_a_turn_is_printed_as_0():
    y = pn.angles.from_angle(np.array([-3.3, -1, 0, 1, 3.3]) - 0.01, unit="deg")
    assert " 0.0°" in pn.fit_mixture(y, 1).summary()


def test_coarse_rounding_gets_a_warning_and_no_spike():
    y, _ = clustered(torch.tensor([[2.0, 1], [-2, -1.5]]), [500, 500])
    y = pn.angles.from_angle((pn.angles.to_angle(y, unit=8)).round(), unit=8)
    with pytest.warns(pn.FitWarning, match="rounded to 1/8 of a turn"):
        mixture = pn.fit_mixture(y, 2)
    assert f"{pn.angles.to_angle(mixture.params['loc'][0], unit=24):.2f}" in mixture.summary(unit=24)
    # A spike on two opposite points of the compass would have a log-likelihood in the thousands.
    with pytest.raises(ValueError, match="every start collapsed"):
        pn.fit_mixture(y, 3, covariance="full")


def test_names_and_dtype_are_kept_through_a_pickle():
    y, labels = clustered(9 * torch.eye(3)[:2], [40, 20])
    table = pd.DataFrame(y.float().numpy(), columns=list("xyz"))
    mixture = pickle.loads(pickle.dumps(pn.fit_mixture(table, np.int64(2))))
    assert torch.equal(mixture.predict(table[list("zyx")]), labels) and "mean[z]" in mixture.summary()
    assert mixture.predict_proba(table).dtype == mixture.distribution.sample().dtype == torch.float32


def test_the_distribution_works_in_a_sample_statement():
    mixture = pn.fit_mixture(TURTLES, 2)

    def model(y=None):
        with pyro.plate("turtles", 76):
            return pyro.sample("y", mixture.distribution, obs=y)

    assert pyro.poutine.trace(model).get_trace(TURTLES).log_prob_sum() == pytest.approx(-105.2120, abs=1e-4)
    assert model().shape == (76, 2)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"components": 0}, "positive integer"),
        ({"components": 2.5}, "positive integer"),
        ({"components": []}, "positive integer"),
        ({"components": range(1, 10**12)}, "at most 1000"),
        ({"components": 40}, "fewer than 5 of the 76"),
        ({"covariance": "spherical"}, "covariance must be"),
        ({"data": 2 * TURTLES}, r"row 0 of data.*pn\.normalize"),
        ({"data": [10.0, 20.0, 30.0]}, r"pn\.angles"),
        ({"weights": [0] * 76}, "all 0"),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises(ValueError, match=message):
        pn.fit_mixture(**{"data": TURTLES, "components": 2} | arguments)
