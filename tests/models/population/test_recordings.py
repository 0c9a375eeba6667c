"""Recordings as a lab holds them: blanks, units, trial numbers and trials with nothing recorded."""

import astropy.units as u
import numpy as np
import pandas as pd
import polars as pl
import pytest
import quantities as pq
import torch
from matplotlib.figure import Figure

import pyro_projnormal as pn

from ...pickles import pickled_copy
from .conftest import SPIKES, unconverged

pytestmark = unconverged

SIDE = ["left", "right"] * 15
COUNTS = np.random.default_rng(0).poisson(np.tile([[2.0, 9, 4], [9, 2, 4]], (15, 1)))
SECONDS = np.linspace(0.4, 0.6, 30)
SPEED = np.arange(30.0) % 7


def point(counts, stimuli, tuning=None, max_steps=2, **options):
    """A few steps towards the mode, which is enough to show what was read."""
    model = pn.PopulationModel(SPIKES, rank=0, tuning=tuning)
    return model.fit(counts, stimuli, method="map", max_steps=max_steps, **options)


# Blanks.

CONTRAST = np.repeat([0, 0.5, 1], 10)
BLANK_TUNING = (pn.Continuous(4), pn.Contrast(), None)


def stimuli_with(speed, eye):
    rows = [
        (float(s), c, e) if c else (speed, c, eye)
        for s, c, e in zip(SPEED, CONTRAST.tolist(), SIDE, strict=True)
    ]
    return pd.DataFrame(rows, columns=["speed", "contrast", "eye"], index=[f"t{i}" for i in range(30)])


@pytest.fixture(scope="module")
def with_blanks():
    return point(COUNTS, stimuli_with(999.0, "none"), BLANK_TUNING)


@pytest.mark.parametrize(
    "stimuli", [stimuli_with(np.nan, None), stimuli_with("blank", -1).to_numpy().tolist()]
)
def test_a_blanks_placeholder_does_not_change_the_fit(with_blanks, stimuli):
    other = point(COUNTS, stimuli, BLANK_TUNING)
    at = [(1.5, 1.0, "left"), (4.0, 0.5, "right"), (np.nan, 0, "neither")]
    torch.testing.assert_close(other.mean_response(1, at), with_blanks.mean_response(1, at))


@pytest.mark.filterwarnings("error")
def test_a_new_blank_may_have_any_placeholder(with_blanks):
    reordered = stimuli_with(np.nan, "both").iloc[::-1, ::-1]
    counts = pd.DataFrame(COUNTS, index=reordered.index[::-1])
    torch.testing.assert_close(
        with_blanks.log_prob(counts, reordered), with_blanks.log_prob(counts, stimuli_with(-1e6, "left"))
    )
    with pytest.raises(ValueError, match="'none' was not fitted"):
        with_blanks.sample([(1.0, 0.5, "none")])
    with pytest.raises(ValueError, match="missing label"):
        with_blanks.sample([(np.nan, 0.5, "left")])


def test_a_picture_leaves_a_placeholder_off_its_axis(with_blanks):
    along_speed = pn.plot.tuning_curves(with_blanks, 0, ax=Figure().subplots())
    assert along_speed.lines[0].get_xdata()[[0, -1]].tolist() == [0, 6]
    along_contrast = pn.plot.tuning_curves(with_blanks, 0, along="contrast", ax=Figure().subplots())
    np.testing.assert_allclose(along_contrast.collections[1].get_offsets()[0], [0, COUNTS[:10, 0].mean()])


def test_a_label_that_only_marks_the_blanks_leaves_contrast_alone():
    marked = [(c, "grating" if c else "blank") for c in CONTRAST.tolist()]
    both = point(COUNTS, marked, (pn.Contrast(), None))
    torch.testing.assert_close(both.mean_response(1), point(COUNTS, CONTRAST, pn.Contrast()).mean_response(1))


@pytest.mark.parametrize(
    ("stimulus", "words"),
    [
        ((60.0, 1.0, "left"), "fitted range, 0 to 6"),
        ((1.0, 50, "left"), "percentages"),
        ((1.0, 0.01, "left"), "percentages"),
    ],
)
def test_a_stimulus_in_another_unit_warns(with_blanks, stimulus, words):
    with pytest.warns(UserWarning, match=words):
        with_blanks.mean_response(1, [stimulus])


# Units.


@pytest.fixture(scope="module")
def with_units():
    day = pd.Series(np.repeat([1, 2, 3], 10), dtype="category")
    return point(COUNTS, SIDE, exposure=SECONDS * u.s, covariates={"speed": SPEED * pq.cm / pq.s, "day": day})


def score(posterior, exposure=SECONDS, speed=SPEED, day=1):
    return posterior.log_prob(COUNTS, SIDE, exposure=exposure, covariates={"day": [day] * 30, "speed": speed})


@pytest.mark.filterwarnings("error")
def test_later_quantities_are_converted_to_the_fitted_unit(with_units, tmp_path):
    with_units.save(tmp_path / "fit.npz")
    loaded = pn.PopulationPosterior.load(tmp_path / "fit.npz")
    wanted = score(with_units)
    for posterior in with_units, loaded, pickled_copy(with_units):
        torch.testing.assert_close(score(posterior, 1000 * SECONDS * pq.ms, SPEED / 100 * u.m / u.s), wanted)
    torch.testing.assert_close(score(with_units, pd.to_timedelta(SECONDS, "s")), wanted)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        (
            {"exposure": 1000 * SECONDS},
            "trial 0 of exposure is 400, far outside the fitted range, 0.4 to 0.6",
        ),
        ({"exposure": SECONDS / 60}, "exposure .* far outside"),
        ({"speed": 10 * SPEED}, "20 in column 'speed' of covariates is far outside"),
    ],
)
def test_plain_numbers_far_from_those_fitted_warn(with_units, changes, words):
    with pytest.warns(UserWarning, match=words):
        score(with_units, **changes)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"exposure": SECONDS * u.Hz}, "exposure is in Hz, which cannot be converted to s"),
        ({"speed": SPEED * pq.cm}, "column 'speed' of covariates is in cm, which cannot"),
        ({"day": 7}, r"holds 7 in column 'day'. Give one of \[1, 2, 3\]"),
    ],
)
def test_circumstances_of_another_kind_are_refused(with_units, changes, words):
    with pytest.raises(ValueError, match=words):
        score(with_units, **changes)


@pytest.mark.parametrize(
    "day",
    [
        pd.Categorical([1, 2] * 15),
        {"day": pd.Categorical([1, 2] * 15)},
        pl.DataFrame({"day": ["1", "2"] * 15}, {"day": pl.Categorical}),
    ],
)
def test_a_categorical_holds_labels_in_any_container(day):
    model = pn.PopulationModel(SPIKES).prepare(COUNTS, SIDE, covariates=day)
    assert len(model._recording.covariates.levels[0]) == 2


# Trial numbers.


@pytest.mark.parametrize(
    ("tuning", "stimuli", "words"),
    [
        (
            (pn.Circular(360), None),
            [(45.0 * (i % 8), f"trial {i}") for i in range(30)],
            "Column 1 .* 30 labels",
        ),
        (None, pd.DataFrame({"side": SIDE, "trial": range(30)}), "Column 'trial' .* as a trial number"),
        ((pn.Circular(360), None), [(45.0 * (i % 8), i // 2) for i in range(4000)], "2000 combinations"),
    ],
)
def test_a_trial_number_is_refused_as_a_label(tuning, stimuli, words):
    with pytest.raises(ValueError, match=words):
        pn.PopulationModel(SPIKES, tuning=tuning).prepare(torch.ones(len(stimuli), 3), stimuli)


@pytest.mark.filterwarnings("error")
def test_stimuli_that_are_shown_once_each_are_still_taken():
    pn.PopulationModel(SPIKES).prepare(COUNTS, [f"odour {i}" for i in range(30)])
    pn.PopulationModel(SPIKES, tuning=pn.Continuous()).prepare(COUNTS, range(30))
    with pytest.warns(UserWarning, match="as a trial number"):
        pn.PopulationModel(SPIKES).prepare(COUNTS, range(30))


# Decoding and scoring.


def test_a_trial_with_no_recorded_neuron_is_not_decoded():
    with pytest.warns(UserWarning, match="No neuron was recorded on trial 1"):
        assert point(COUNTS, SIDE).predict([[9, 2, np.nan], [np.nan] * 3]) == ["right", None]


def test_two_contrasts_score_as_two_labels_do_on_sparse_counts():
    """A point estimate must not shrink the spread of the noise to nothing, which swallows the mean."""
    generator = np.random.default_rng(0)
    contrast = np.arange(300) % 2
    rates = generator.lognormal(-1.2, 1, 16) * generator.lognormal(0.3, 0.4, 16) ** contrast[:, None]
    counts = generator.poisson(rates * generator.gamma(15, 1 / 15, (300, 1)))
    scores = []
    for tuning in None, pn.Contrast():
        posterior = point(counts[:100], contrast[:100], tuning, max_steps=None)
        assert posterior.converged
        scores.append(posterior.log_prob(counts[100:], contrast[100:]).mean())
    assert scores[1] > scores[0] - 0.05
