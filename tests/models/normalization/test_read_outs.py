"""The tables, the check, the cautions, the picture and the files, at draws that are set by hand."""

import math
import pickle
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy.special import erf

import pyro_projnormal as pn
from benchmarks.cortices import CONTRASTS, PLAIDS, SIZES, two_groups

from .helpers import fit_at

# A pool of 3 (test² + mask²), and a saturation of 1. The first neuron prefers the test, the second the mask.
CIRCUIT = {
    "log_strength_neuron": math.log(4),
    "logit_pooled_neuron": math.log(3),
    "log_baseline_neuron": math.log(0.5),
    "height_neuron": [[2.0, -0.5], [-0.5, 2.0]],
    "log_weight": 0.0,
    "pool_shape": [0.0, 1.0, 0.0],
    "added": 0.36,
    "exponent": 2.0,
}


def circuit_rates(contrasts):
    drive = 0.4 + math.sqrt(5) * contrasts @ np.array(CIRCUIT["height_neuron"])
    return 0.09 + drive.clip(min=0) ** 2 / (1 + 3 * (contrasts**2).sum(1, keepdims=True) + contrasts**2)


def circuit_fit(change=1.0, repeats=400):
    """The circuit, with counts from it. ``change`` is a factor on the rates, by stimulus and neuron."""
    contrasts = np.tile(PLAIDS, (repeats, 1))
    rates = circuit_rates(PLAIDS)
    counts = np.random.default_rng(0).poisson(np.tile(20 * rates * change, (repeats, 1)))
    unit = rates.mean()
    scaled = {
        "height_neuron": np.array(CIRCUIT["height_neuron"]) / math.sqrt(unit),
        "log_baseline_neuron": math.log(0.5 / math.sqrt(unit)),
    }
    table = pd.DataFrame(counts, columns=["first", "second"])
    return fit_at(
        pn.Normalization(CONTRASTS), table, pd.DataFrame(contrasts, columns=CONTRASTS), **CIRCUIT | scaled
    )


@pytest.fixture(scope="module")
def circuit():
    return circuit_fit()


@pytest.fixture(scope="module")
def animals():
    counts, trials = two_groups(0, 0.0, animals=2, neurons=2)
    for name, table in trials.items():
        table["mouse"] = name
    sites = CIRCUIT | {"height_neuron": 1.0, "logit_pooled_level": 0.0, "logit_pooled_subject": 0.0}
    sites |= {
        "log_strength_level": [0.0, math.log(0.25)],
        "log_strength_subject": [0.0, math.log(2), 0.0, 0.0],
    }
    return fit_at(pn.Normalization(CONTRASTS, by="genotype", subject="mouse"), counts, trials, **sites)


def test_the_read_outs_are_those_of_the_equations(circuit):
    assert circuit.suppression().iloc[0][["shared", "total"]].tolist() == pytest.approx(
        [6 / 7, 7 / 8], abs=1e-3
    )
    table = circuit.suppression({"mask": 0}, per="neuron")
    assert table["total"].to_dict() == pytest.approx({"first": 0.8, "second": 0.75}, abs=1e-3)
    assert np.allclose(circuit.mean_response(PLAIDS)[0], 20 * circuit_rates(PLAIDS), rtol=0.01)
    text = circuit.summary()
    assert "semi-saturation contrast   0.500" in text and "subtractive part           0.200" in text


def test_the_size_index_is_that_of_the_ratio_of_gaussians():
    sites = {"log_width_neuron": -3.0, "log_near_neuron": 0.0, "log_far_neuron": math.log(2), "exponent": 2.0}
    sites |= {"height_neuron": 1.0, "log_baseline_neuron": -1.0, "added": 0.0}
    fit = fit_at(pn.Normalization(size="d"), np.arange(18.0), {"d": np.tile(SIZES, 2)}, **sites)
    sizes = np.geomspace(SIZES[1], 8, 5000) / 8 / (math.exp(-3) * math.sqrt(2))
    ratio = next(x for x in np.linspace(0, 1, 100_001) if erf(x) ** 2 > 1 / 5)  # The coupling is 1 + 2 · 2.
    rates = (math.exp(-1) + math.sqrt(2) * erf(sizes)) ** 2 / (1 + 5 * erf(ratio * sizes) ** 2)
    assert fit.suppression()["index"].item() == pytest.approx(1 - rates[-1] / rates.max(), abs=1e-3)
    assert fit.suppression({"d": 0.2})["index"].item() == 0
    assert "preferred size" in fit.summary() and len(fit.noise()) == len(SIZES)
    assert pn.plot.normalization(fit)[0].get_xscale() == "symlog"
    plt.close("all")


def test_the_population_is_a_typical_animal_and_a_recording_is_its_own(animals):
    assert animals.suppression()["shared"].to_dict() == pytest.approx({"control": 6 / 7, "mutant": 0.6})
    assert animals.differences()["shared"].to_dict() == pytest.approx({("mutant", "control"): 0.6 - 6 / 7})
    for per, name in {"recording": "recording", "subject": "mouse"}.items():
        table = animals.suppression(per=per)
        assert table.index.names == [name, "genotype"]
        assert table["shared"].tolist() == pytest.approx([6 / 7, 12 / 13, 0.6, 0.6])
    assert animals.suppression(per="neuron").index.names == ["recording", "genotype", "neuron"]
    assert "count subjects" in animals.summary() and "at most 2 subjects each" in animals.summary()


def test_the_check_names_the_neuron_and_the_stimulus_that_miss(circuit):
    assert circuit.check().passed
    change = np.ones((16, 2))
    change[7, 1] = 0.55
    check = pickle.loads(pickle.dumps(circuit_fit(change).check()))
    assert (
        not check.passed and check.neurons == [(0, "second")] and check.stimuli[0] == {"test": 0.1, "mask": 1}
    )
    assert check.table["z"].idxmin() == (0.1, 1, "second") and "'second'" in check.message


def test_the_check_sees_a_misfit_that_is_spread_over_all_the_means():
    fit = circuit_fit()
    fit.samples["misfit"] += 0.08
    assert "off by at least 16%" in fit.check().message and fit.check(tolerance=0.2).passed


def test_the_summary_says_what_is_mostly_prior_and_what_would_decide_it():
    text = fit_at(pn.Normalization("c"), np.arange(8.0), {"c": [0.5, 1] * 4}).summary()
    assert "`shared` is mostly its prior" in text and "`total` is mostly its prior" in text
    assert all(advice in text for advice in ("plaids or mixtures", "contrasts in between", "a blank"))
    apart = {"test": [1, 0] * 4, "mask": [0, 1] * 4}
    assert "was not shown" in fit_at(pn.Normalization(CONTRASTS), np.arange(8.0), apart).summary()


def test_the_observed_noise_is_numpys_and_its_intervals_cover():
    """Of 80 intervals of 90%, at most 75% or all of them cover 3 times in 10,000."""
    random = np.random.default_rng(0)
    counts = random.poisson(8 * random.gamma(16, 1 / 16, (2400, 1)), (2400, 5))
    table = fit_at(pn.Normalization("c"), counts, {"c": np.repeat(np.arange(80.0), 30)}).noise()
    first = counts[:30]
    assert table["observed_fano"].iloc[0] == pytest.approx(np.mean(first.var(0, ddof=1) / first.mean(0)))
    assert table["observed_correlation"].iloc[0] == pytest.approx((np.corrcoef(first.T).sum() - 5) / 20)
    for name, truth in {"observed_fano": 1.5, "observed_correlation": 1 / 3}.items():
        assert 0.75 < np.mean((table[f"{name}_low"] < truth) & (truth < table[f"{name}_high"])) < 1


def test_features_are_averaged_over_or_chosen():
    angles = [(a, b) for a in (0, 45, 90, 135) for b in (0, 45, 90, 135) if a != b]
    rows = [(c1, a, c2, b) for a, b in angles for c1 in (0, 1) for c2 in (0, 0.5)] * 2
    trials = pd.DataFrame(rows, columns=["c1", "a", "c2", "b"])
    sites = CIRCUIT | {"height_neuron": 1.0, "log_weight": np.log([2, 0.5, 1, 1])}
    fit = fit_at(
        pn.Normalization(["c1", "c2"], feature=["a", "b"]), 5 + trials["c1"] + trials["c2"], trials, **sites
    )
    weights = {0: 2, 45: 0.5, 90: 1, 135: 1}
    pools = np.array([3 * (weights[a] + weights[b] / 4) for a, b in angles])
    assert fit.suppression()["shared"].item() == pytest.approx(np.mean(pools / (1 + pools)))
    assert fit.suppression({"a": 0, "b": 45})["shared"].item() == pytest.approx(pools[0] / (1 + pools[0]))
    with pytest.raises(ValueError, match=r"'a'.* 30, which was not fitted"):
        fit.suppression({"a": 30})
    assert "fitted response" in pn.plot.normalization(fit)[0].get_xlabel()
    plt.close("all")


def test_a_recording_is_not_changed_by_anothers_components_or_by_a_silent_neuron():
    few = pd.DataFrame({"c": [0, 1, 1] * 2, "odour": ["x", "x", "y"] * 2})
    many = pd.DataFrame({"c": [0, 1, 1, 1, 1] * 2, "odour": [*"aabcd"] * 2})
    sites = CIRCUIT | {"height_neuron": [1.0, 1.0, -5.0, 9.0], "log_weight": [0.0, 0.0, 3.0, 3.0]}
    sites |= {"log_strength_recording": 0.0, "logit_pooled_recording": 0.0}
    sites |= {"log_strength_neuron": [math.log(4), 9.0, math.log(4)]}
    counts = {"few": np.arange(6.0)[:, None] * [1, 0], "many": np.arange(10.0)}
    with pytest.warns(UserWarning, match="never responded"):
        fit = fit_at(pn.Normalization("c", feature="odour"), counts, {"few": few, "many": many}, **sites)
    row = fit.suppression(per="recording").loc["few"]
    assert [row["shared"], row["total"]] == pytest.approx([3 / 4, 1 - 1 / (1 + 3 + 1 / 2)])


def test_the_picture_has_each_mean_on_its_curve(circuit, animals):
    (panel,) = pn.plot.normalization(circuit, ["second"], along="mask")
    assert panel.get_title() == "neuron second" and len(panel.containers) == 4
    for curve, points in zip(panel.lines[::2], panel.containers, strict=False):
        x, y = points.lines[0].get_data()
        assert np.allclose(
            np.interp(x.astype(float), *curve.get_data()), y.astype(float), rtol=0.05, atol=0.2
        )
    assert len(pn.plot.normalization(animals, recording="mutant 1")) == 2
    plt.close("all")


def test_a_fit_is_saved_and_pickled_whole(animals, tmp_path):
    animals.save(tmp_path / "fit.npz")
    for copy in (pn.Normalization.load(tmp_path / "fit.npz"), pickle.loads(pickle.dumps(animals))):
        assert copy.summary() == animals.summary()
        pd.testing.assert_frame_equal(copy.check().table, animals.check().table)
    assert b"normalization.experiment" not in pickle.dumps(animals)


def test_a_file_of_format_1_gives_what_it_gave():
    fit = pn.Normalization.load(Path(__file__).with_name("fit_v1.npz"))
    assert fit.differences()["shared"].item() == pytest.approx(-0.0026057855)
    assert fit.check().table["fitted"].sum() == pytest.approx(1912.5367)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.suppression(per="animal"), "per must be"),
        (lambda fit: fit.suppression(prob=90), "prob must be"),
        (lambda fit: fit.suppression({"tset": 1}), "at has the key 'tset'"),
        (lambda fit: fit.suppression({"test": [0, 1]}), "one value"),
        (lambda fit: fit.suppression({"test": -1}), "'test' of at.* -1"),
        (lambda fit: fit.mean_response(PLAIDS), "recording must be one of"),
        (lambda fit: fit.mean_response({"test": [1]}, "control 0"), "no column 'mask'"),
        (
            lambda fit: fit.mean_response({"test": [1], "mask": [1], "genotype": ["mutant"]}, "control 0"),
            "mutant",
        ),
        (lambda fit: fit.check(tolerance=-1), "tolerance"),
    ],
)
def test_a_bad_request_is_refused(animals, call, message):
    with pytest.raises(ValueError, match=message):
        call(animals)


def test_percent_after_fractions_is_an_extrapolation(circuit):
    with pytest.warns(UserWarning, match="one unit"):
        circuit.suppression({"test": 100})
    with pytest.raises(ValueError, match="only one level"):
        circuit.differences()
