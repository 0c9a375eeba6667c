"""Cross-validation by pn.compare and by scikit-learn, and the picture of the pool's share."""

import pickle
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import scipy.stats
import torch
from matplotlib.figure import Figure
from sklearn.base import clone, is_classifier
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV, cross_val_score

import pyro_projnormal as pn

POISSON = pn.ProjectedNormalPoisson


class Independent(pn.PopulationModel):
    """Poisson neurons at their mean rates, times ``rank``. It records the trials that each fit is given."""

    def fit(self, responses, conditions, *, exposure=None, covariates=None, **_):
        self.calls = [*getattr(self, "calls", []), (responses, conditions, exposure, covariates)]
        rates = self.rank * responses.groupby(np.array(conditions)).mean()

        def log_prob(responses, conditions, **_):
            return torch.tensor(scipy.stats.poisson.logpmf(responses, rates.loc[conditions]).sum(1))

        def predict(responses, candidates, **_):
            scores = torch.stack([log_prob(responses, [label] * len(responses)) for label in rates.index])
            return rates.index[scores.argmax(0).numpy()].tolist()

        return SimpleNamespace(log_prob=log_prob, predict=predict)


@pytest.fixture
def recording():
    labels = np.array(["a", "b", "c"] * 10)
    rates = 6 + 4 * np.eye(3)[np.arange(30) % 3]
    return pd.DataFrame(np.random.default_rng(0).poisson(rates), columns=["x", "y", "z"]), labels


def test_the_table_is_that_of_a_loop_over_the_folds(recording):
    counts, labels = recording
    folds = np.arange(30) // 6
    table = pn.compare({k: Independent(POISSON, rank=k) for k in (2, 1)}, counts, labels, folds=folds)
    means = np.stack(
        [counts[(folds != f) & (labels == s)].mean() for f, s in zip(folds, labels, strict=True)]
    )
    best, worse = (scipy.stats.poisson.logpmf(counts, k * means).sum(1) for k in (1, 2))
    assert table.index.tolist() == [1, 2] and 0.5 < table.decoding[1] < 1
    wanted = [[best.mean(), 0, 0], [worse.mean(), (worse - best).mean(), scipy.stats.sem(worse - best)]]
    np.testing.assert_allclose(table[["log_prob", "difference", "difference_se"]], wanted)


def test_folds_are_balanced_and_keep_each_trial_with_its_circumstances(recording):
    counts, labels = recording
    counts.index = [f"t{i}" for i in range(30)]
    model, seconds = Independent(POISSON, rank=1), 1 + counts.x
    known = pd.DataFrame({"speed": counts.y, "day": pd.Categorical(counts.z % 2)})
    pn.compare({"only": model}, counts, labels, exposure=seconds[::-1], covariates=known[::-1])
    assert len(model.calls) == 5
    for responses, conditions, exposure, covariates in model.calls:
        assert np.unique(conditions, return_counts=True)[1].tolist() == [8, 8, 8]
        assert (
            exposure.tolist() == (1 + responses.x).tolist()
            and covariates.speed.tolist() == responses.y.tolist()
        )
        assert covariates.day.tolist() == [str(int(z) % 2) for z in responses.z]


def test_a_condition_with_one_trial_is_fitted_and_not_scored(recording):
    counts, labels = recording
    labels[4], model = "d", Independent(POISSON, rank=1)
    with pytest.warns(UserWarning, match="'d'.* never scored"):
        assert np.isfinite(pn.compare({"only": model}, counts, labels).to_numpy()).all()
    assert all("d" in call[1] for call in model.calls)


def test_a_trial_with_no_recorded_neuron_is_not_scored(recording):
    counts, labels = recording
    folds = np.arange(30) // 6
    counts = counts.astype(float)
    counts.iloc[4] = np.nan
    models = {"only": Independent(POISSON, rank=1)}
    with pytest.warns(UserWarning, match=r"No neuron was recorded on the trials \[4\]"):
        table = pn.compare(models, counts, labels, folds=folds)
    kept = np.arange(30) != 4
    pd.testing.assert_frame_equal(table, pn.compare(models, counts[kept], labels[kept], folds=folds[kept]))


def test_a_fault_in_one_fold_names_it(recording):
    counts, labels = recording
    blocks = np.repeat(["early", "late"], 15)
    models = {"m": pn.PopulationModel(POISSON, rank=0)}
    with pytest.raises(
        ValueError, match="model 'm', with fold 'early' held out: Column 0 of covariates is always"
    ):
        pn.compare(models, counts, labels, folds=blocks, covariates=np.arange(30) < 5)
    with pytest.raises(ValueError, match="Neuron 'x' of responses was recorded in fold 'late' only"):
        pn.compare(models, counts.assign(x=counts.x.where(blocks == "late")), labels, folds=blocks)
    with pytest.warns(pn.FitWarning) as caught:
        pn.compare(models, counts, labels, folds=blocks, method="map", max_steps=1)
    assert "fold 'late' held out" in str(caught[-1].message)
    assert caught[-1].filename == __file__


@pytest.mark.parametrize(
    ("models", "options", "message"),
    [
        (
            {"a": pn.PopulationModel(POISSON), "b": pn.PopulationModel(normalize=True)},
            {},
            "counts, and the second a density on the sphere",
        ),
        (
            {"a": pn.PopulationModel(pn.ProjectedNormalBc), "b": pn.PopulationModel(normalize=True)},
            {},
            "cannot be compared",
        ),
        (
            {k: pn.PopulationModel(pn.ProjectedNormalB, B=k * torch.eye(3)) for k in (2, 3)},
            {},
            "another ellipsoid",
        ),
        ([pn.PopulationModel(POISSON)], {}, "must be a dict"),
        ({"a": POISSON}, {}, "must be a PopulationModel"),
        ({"a": pn.PopulationModel(POISSON)}, {"folds": 1}, "from 2 to 30"),
        ({"a": pn.PopulationModel(POISSON)}, {"folds": ["a", "b", "c"] * 10}, "cannot be held out"),
        ({"a": pn.PopulationModel()}, {}, "trial 0 of responses"),
    ],
)
def test_bad_comparisons_are_refused(models, options, message, recording):
    with pytest.raises(ValueError, match=message):
        pn.compare(models, *recording, **options)


def test_the_decoder_is_a_classifier_that_clones_and_pickles(fitted):
    _, frame, labels, _ = fitted
    y = np.array([f"{side} {contrast}" for side, contrast in labels])
    decoder = pn.PopulationDecoder(pn.PopulationModel(rank=0), method="map")
    assert is_classifier(decoder) and cross_val_score(decoder, frame, y, cv=2).mean() > 0.9
    decoder = pickle.loads(pickle.dumps(decoder.fit(frame[10:], y[10:])))
    assert decoder.feature_names_in_.tolist() == list(frame) and decoder.classes_.tolist() == sorted(set(y))
    assert decoder.predict(frame.iloc[:, ::-1]).tolist() == decoder.posterior_.predict(frame)
    with pytest.raises(NotFittedError):
        clone(decoder).predict(frame)
    weighted = clone(decoder).set_params(class_prior="empirical").fit(frame[10:], y[10:])
    gain = weighted.predict_log_proba(frame[:1]) - decoder.predict_log_proba(frame[:1])
    np.testing.assert_allclose(np.exp(gain - gain[0, 0]), [np.array([16, 17, 17]) / 16])


def test_the_decoder_tunes_its_model_and_scores_in_logs(recording):
    counts, labels = recording
    model = pn.PopulationModel(POISSON, rank=0)
    decoder = pn.PopulationDecoder(model, method="map")
    search = GridSearchCV(
        decoder, {"model__pool": [False]}, scoring="neg_log_loss", cv=2, error_score="raise"
    )
    best = search.fit(counts, labels).best_estimator_
    assert search.best_score_ > np.log(1 / 3)
    assert best.get_params()["model__pool"] is False
    assert decoder.set_params(model__rank=1).model.rank == 1
    assert model.pool and model.rank == 0
    assert pn.PopulationDecoder().set_params(model__rank=1).model.family is POISSON
    with pytest.raises(ValueError, match="Invalid parameter 'rnak'"):
        decoder.set_params(model__rnak=1)

    far = best.predict_log_proba([[9000, 1, 4]])
    assert np.isfinite(far).all()
    np.testing.assert_allclose(np.exp(far).sum(), 1, rtol=1e-6)
    trials = [[20, 3, 3], [np.nan] * 3]
    with pytest.raises(ValueError, match="row 1 of X has no recorded neuron"):
        best.predict(trials)
    with pytest.warns(UserWarning, match="No neuron was recorded on trial 1"):
        assert best.score(trials, ["a", "b"]) == 1


def test_the_picture_of_contrast_holds_other_contrasts_at_their_lowest():
    stimuli = pd.DataFrame([[0, 0], [0.3, 0], [1, 0], [0, 1], [1, 1]] * 6, columns=["left", "right"])
    counts = POISSON(2 + 4 * torch.tensor(stimuli.to_numpy()) @ torch.rand(2, 3).double(), pool=0.02).sample()
    model = pn.PopulationModel(POISSON, rank=0, tuning=(pn.Contrast(), pn.Contrast()))
    posterior = model.fit(counts, stimuli, method="map")
    curves, share = pn.plot.contrast_response(posterior, ax=Figure().subplots(1, 2))
    assert curves.get_title() == "right = 0" and share.get_xlabel() == "left"
    ends = posterior.pool_share([(0, 0), (1, 0)])[0]
    assert share.lines[0].get_ydata()[[0, -1]] == pytest.approx(ends.numpy())
