"""The fits, against published values, SciPy and quadrature. benchmarks/regression.py measures coverage."""

import numpy as np
import pandas as pd
import pyro.distributions as dist
import pytest
import scipy.special
import scipy.stats
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from pycircstat2 import load_data
from pyro import poutine

import pyro_projnormal as pn

from ...pickles import pickled_copy
from .cases import BIRDS, circle_log_density, degrees, mle, scipy_fit

pytestmark = pytest.mark.filterwarnings("error")
PERIWINKLES = load_data("B20", source="fisher")


def test_the_periwinkles_have_their_known_likelihood():
    fit = mle("θ ~ x", PERIWINKLES)
    assert fit.converged and fit.log_likelihood == pytest.approx(-20.5998, abs=1e-4)
    assert fit.log_prob(PERIWINKLES).sum() == pytest.approx(fit.log_likelihood)
    assert "log-likelihood -20.5998, AIC 49.20" in fit.summary()
    beta = scipy_fit([np.ones(31), PERIWINKLES.x], PERIWINKLES["θ"])[0]
    np.testing.assert_allclose(fit.predict({"x": [0, 100]}), degrees([[1, 0], [1, 100]] @ beta), atol=1e-2)


@pytest.mark.parametrize(("covariance", "known"), [("identity", -117.2655), ("full", -109.4747)])
def test_the_turtles_have_their_known_likelihoods(covariance, known):
    fit = mle("θ ~ 1", load_data("B3", source="fisher"), covariance=covariance)
    assert fit.log_likelihood == pytest.approx(known, abs=1e-4)


@pytest.mark.parametrize("covariance", ["diagonal", "full", "esag", 1])
def test_an_intercept_alone_is_max_likelihood(covariance):
    y = pn.ProjectedNormal(torch.tensor([1.0, 0.5, 0, 0.2]).double(), torch.eye(4).double() + 0.6).sample(
        (300,)
    )
    fit = mle("direction(a, b, c, d) ~ 1", dict(zip("abcd", 3 * y.T, strict=True)), covariance=covariance)
    other = pn.max_likelihood(y, covariance=covariance)
    assert fit.bic == pytest.approx(other.bic, abs=1e-3)
    mean = pn.normalize(other.distribution.moments("exact").mean)
    torch.testing.assert_close(fit.predict({"a": [0]})[0], mean, atol=1e-3, rtol=0)


def test_latitude_and_longitude_are_the_same_vectors():
    vectors, angles = mle("direction(x, y, z) ~ species"), mle("lat_lon(lat, heading) ~ species")
    torch.testing.assert_close(vectors.predict(BIRDS), angles.predict(BIRDS))
    table = angles.effects("species")
    for name, rows in BIRDS.groupby("species"):
        alone = pn.max_likelihood(pn.normalize(rows[["x", "y", "z"]]), covariance="isotropic")
        lat, lon = pn.angles.to_lat_lon(alone.params["loc"], unit="deg")
        assert table.loc[name, ["lat", "lon"]].tolist() == pytest.approx(
            [lat.item(), lon.item() % 360], abs=1e-2
        )
    lows = angles.differences("species")["angle_low"]
    assert lows["robin", "tit"] == 0 and lows["robin", "wren"] > 0


def test_opposite_directions_are_known_as_well_as_equal_ones():
    twins = pd.concat([BIRDS.assign(sex="F"), BIRDS.assign(sex="M")], ignore_index=True)
    flipped = twins.assign(**{axis: twins[axis].where(twins.sex == "F", -twins[axis]) for axis in "xyz"})
    same, opposite = (mle("direction(x, y, z) ~ sex", t).differences("sex").iloc[0] for t in (twins, flipped))
    assert same.angle_low == 0 and opposite.angle_high == 180
    assert 180 - opposite.angle_low == pytest.approx(same.angle_high, rel=0.15)


@settings(max_examples=4)
@given(st.floats(-6, 6), st.floats(-1e4, 1e4), st.floats(0, 360))
def test_no_unit_or_origin_changes_the_mode(log_unit, origin, north):
    regression = pn.Regression("heading ~ wind * sex")
    moved = BIRDS.assign(wind=(BIRDS.wind + origin) * 10**log_unit, heading=BIRDS.heading + north)
    first, second = (regression.fit(t, "map", num_samples=2).log_prob(t) for t in (BIRDS, moved))
    torch.testing.assert_close(first, second, atol=1e-3, rtol=0)


def test_pascals_give_the_posterior_of_the_standardised_covariate():
    """The two fits take the same steps, so a few are enough to compare."""
    tables = BIRDS, BIRDS.assign(wind=101_325 + 300 * BIRDS.wind)
    regression = pn.Regression("heading ~ wind + (wind | bird)")
    with pytest.warns(pn.FitWarning, match="max_steps"):
        fits = [regression.fit(table, num_samples=50, correct=False, max_steps=10) for table in tables]
    first, second = (fit.effects("wind").to_numpy() for fit in fits)
    np.testing.assert_allclose(first, second, atol=1e-4)


ANGLES = np.array([300, 340, 352, 5, 11, 18, 40, 75, 331, 2, 200, 20])


@pytest.fixture(scope="module", params=["svi", "hmc"])
def sampled(request):
    return pn.Regression("angle ~ 1", priors=3.0).fit({"angle": ANGLES}, request.param, num_samples=400)


def test_a_fit_by_chains_says_so_and_keeps_their_record(sampled, tmp_path):
    sampled.save(tmp_path / "fit")
    for fit in sampled, pn.Regression.load(tmp_path / "fit"), pickled_copy(sampled):
        assert fit.exact and fit.method == sampled.posterior.method and "Fitted by HMC" in fit.summary()
        energy = fit.to_arviz().sample_stats["energy"].values.ravel()
        np.testing.assert_array_equal(energy, sampled.posterior.sample_stats["energy"])


def test_an_approximation_and_a_mode_are_not_exact(crossed):
    assert not crossed[0].exact and not mle("heading ~ 1").exact
    assert "Fitted by SVI" in crossed[0].summary()


def test_the_clock_and_the_compiler_are_passed_on(monkeypatch):
    def stop(model, **options):
        raise RuntimeError(options["compile"], options["max_seconds"])

    monkeypatch.setattr("pyro_projnormal.models.regression.regression.posterior", stop)
    with pytest.raises(RuntimeError, match="True, 7"):
        pn.Regression("angle ~ 1").fit({"angle": ANGLES}, compile=True, max_seconds=7)
    with pytest.raises(ValueError, match="not 'mle'"):
        pn.Regression("angle ~ 1").fit({"angle": ANGLES}, "mle", max_seconds=7)


def test_the_posterior_of_a_direction_is_that_of_quadrature(sampled):
    fit, angles = sampled, ANGLES
    grid = np.stack(np.meshgrid(*[np.linspace(-4, 4, 200)] * 2), -1).reshape(-1, 2)
    logs = circle_log_density(grid[:, None], angles).sum(1) - (grid**2).sum(1) / 18
    turns = (degrees(grid) + 180) % 360 - 180
    order = turns.argsort()
    ends = np.interp([0.05, 0.95], scipy.special.softmax(logs)[order].cumsum(), turns[order])
    found = (fit.effects()[["direction_low", "direction_high"]].to_numpy()[0] + 180) % 360 - 180
    # The 5% quantile of 200 effective draws has a standard error of 0.045 widths. This allows 3.3 of those.
    np.testing.assert_allclose(found, ends, atol=0.15 * (ends[1] - ends[0]))


def test_intervals_cross_zero_and_follow_the_unit():
    fit, opposite = (mle("heading ~ sex", BIRDS.assign(heading=(BIRDS.heading + k) % 360)) for k in (-4, 176))
    here, there = (
        f.effects()[["direction_low", "direction", "direction_high"]].iloc[0] for f in (fit, opposite)
    )
    assert here.is_monotonic_increasing and here.iloc[0] % 360 > 340 and here.iloc[2] % 360 < 20
    np.testing.assert_allclose((here - there) % 360, 180, atol=1)
    radians = mle("heading ~ sex", BIRDS.assign(heading=np.radians(BIRDS.heading)), unit="rad")
    for name in ("turn", "turn_low", "turn_high"):
        turn = fit.differences("sex")[name].item()
        assert abs(turn) < 25 and np.degrees(radians.differences("sex")[name].item()) == pytest.approx(turn)
    signed = mle("heading ~ species", BIRDS.assign(heading=(BIRDS.heading + 180) % 360 - 180))
    assert -30 < signed.predict({"species": ["robin"]}) < 0


def test_effects_hold_what_they_are_given_and_average_the_rest():
    fit = mle("heading ~ wind * species")
    table = fit.effects("species", at={"wind": 4.0})
    rows = {"species": table.index, "wind": [4.0] * 3}
    np.testing.assert_allclose(table["direction"], fit.predict(rows))
    means = fit.distribution(rows).moments("exact").mean
    np.testing.assert_allclose(table["resultant_length"], means.norm(dim=-1))
    average = fit.distribution(BIRDS.assign(species="wren")).loc.mean(0).numpy()
    wren = fit.effects("species").loc["wren"]
    assert [wren.direction, wren.concentration] == pytest.approx([degrees(average), np.hypot(*average)])


def test_a_prior_is_in_the_units_of_the_table():
    prior = dist.Normal(torch.tensor([0.3, -0.2]), 1e-4)
    fit = pn.Regression("heading ~ wind + sex", priors={"wind": prior}).fit(BIRDS, "map")
    slope = fit.coefficients().loc["wind"]
    np.testing.assert_allclose(slope["estimate"], [0.3, -0.2], atol=1e-3)
    np.testing.assert_allclose(slope["sd"], 1e-4, rtol=0.1)


def test_a_level_with_tied_angles_is_reported():
    table = BIRDS.assign(heading=BIRDS.heading.where(BIRDS.sex == "F", 30.0))
    with pytest.warns(pn.FitWarning):
        fit = mle("heading ~ sex", table)
    assert not fit.converged and "NOT CONVERGED" in fit.summary()


def test_the_group_sites_are_the_textbook_prior_in_other_coordinates():
    """The density of the whitened site is that of independent normal effects, times the map's Jacobian."""
    model = pn.Regression("heading ~ wind + (wind | bird)").model(BIRDS)
    trace = poutine.trace(model).get_trace()
    (group,), values = model.groups, {name: site.get("value") for name, site in trace.nodes.items()}
    site = trace.nodes[group.sites[2]]
    lower, effects = group.from_sites(values)
    jacobian = torch.autograd.functional.jacobian(
        lambda z: group.from_sites(values | {group.sites[2]: z})[1], site["value"]
    )
    plain = scipy.stats.multivariate_normal(cov=(lower @ lower.T).numpy()).logpdf(effects.numpy()).sum()
    expected = plain + jacobian.view(40, 40).slogdet().logabsdet
    torch.testing.assert_close(site["fn"].log_prob(site["value"]), expected)


@pytest.fixture(scope="module")
def crossed():
    rng = np.random.default_rng(1)
    subject, item = np.divmod(np.arange(40 * 30), 30)
    x = rng.normal(size=len(item))
    slopes, items = rng.normal(0, 0.4, (40, 2)), rng.normal(0, 0.3, (30, 2))
    loc = [2, 0] + np.outer(x, [0, 0.5]) + rng.normal(0, 0.6, (40, 2))[subject] + items[item]
    angle = degrees(loc + slopes[subject] * x[:, None] + rng.normal(size=loc.shape))
    table = pd.DataFrame({"angle": angle, "x": x, "subject": subject, "item": item})
    return pn.Regression("angle ~ x + (x | subject) + (1 | item)").fit(
        table, num_samples=400, correct=False
    ), items


def test_crossed_effects_and_slopes_are_recovered(crossed):
    fit, items = crossed
    truths = {
        "coefficients": [[2, 0], [0, 0.5]],
        "sd of 1 + x | subject": [0.6, 0.4],
        "sd of 1 | item": [0.3],
    }
    for name, truth in truths.items():  # 3.5 deviations in each of 7: a false alarm once in 300.
        assert (
            (fit.samples[name].mean(0) - torch.tensor(truth)).abs() < 3.5 * fit.samples[name].std(0)
        ).all()
    assert np.corrcoef(fit.samples["effects of 1 | item"].mean(0).ravel(), items.ravel())[0, 1] > 0.7
    # The mean of 40 subjects and 30 items cannot be known better than their spread allows.
    assert fit.samples["coefficients"][:, 0, 1].std() == pytest.approx(
        (0.36 / 40 + 0.09 / 30) ** 0.5, rel=0.3
    )


def test_a_new_group_is_averaged_over(crossed):
    fit, _ = crossed
    angles = np.arange(0, 360, 10.0)
    rows = pd.DataFrame({"angle": angles, "x": fit.table.x.mean(), "subject": -1, "item": 3})
    draws = {name: value.numpy().repeat(200, 0) for name, value in fit.samples.items()}
    loc = [1, rows.x[0]] @ draws["coefficients"] + draws["effects of 1 | item"][:, 3, 0]
    loc += draws["sd of 1 + x | subject"][:, :1] * np.random.default_rng(0).normal(size=loc.shape)
    expected = np.exp(circle_log_density(loc[:, None], angles)).mean(0)
    np.testing.assert_allclose(fit.log_prob(rows).exp(), expected, rtol=0.02)
    torch.testing.assert_close(fit.log_prob(rows.drop(columns="subject")), fit.log_prob(rows))
    with pytest.warns(UserWarning, match="'3', which is taken as new"):
        fit.predict(rows.assign(item="3"))


def test_no_tensor_has_rows_by_groups():
    sizes = set()

    class Watch(torch.overrides.TorchFunctionMode):
        def __torch_function__(self, function, types, args=(), kwargs=None):
            result = function(*args, **kwargs or {})
            sizes.add(result.numel() if isinstance(result, torch.Tensor) else 0)
            return result

    rows, groups = 6000, 2000
    table = {
        "angle": degrees(np.random.default_rng(0).normal(1, 1, (rows, 2))),
        "g": np.arange(rows) % groups,
    }
    with Watch():
        pn.Regression("angle ~ (1 | g)").fit(table, "map").log_prob(table)
    assert rows < max(sizes) < rows * groups / 4


@pytest.mark.parametrize("length", [30, 3e5])
def test_the_curvature_is_measured_at_any_concentration(length):
    """For long loc, N rows give it a deviation of 1/√N across, and of ‖loc‖/√(2N) along."""
    fit = mle("angle ~ 1", {"angle": 40 + np.degrees(np.random.default_rng(0).normal(size=200) / length)})
    draws, axis = fit.samples["coefficients"][:, 0], pn.angles.from_angle([40.0, 130.0], unit="deg").double()
    # 100 antithetic pairs give a deviation to 7%.
    np.testing.assert_allclose((draws @ axis.T).std(0), [length / 20, 200**-0.5], rtol=0.25)
