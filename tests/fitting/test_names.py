"""Names on rows, columns and labels are honoured."""

import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import pyro_projnormal as pn

from .cases import B, assert_same, both_fitters, rows, truth

NAMES, C, Bc = ["x", "y", "z"], pn.ProjectedNormalC, pn.ProjectedNormalBc
MATRIX = pd.DataFrame(B.numpy(), NAMES, NAMES)


def table(family, count=60):
    return pd.DataFrame(rows(count, family).numpy(), [f"trial {i}" for i in range(count)], NAMES)


@both_fitters
@settings(max_examples=3)
@given(seed=st.integers(0, 100), order=st.permutations(NAMES))
def test_shuffling_an_input_with_its_names_changes_nothing(fitter, seed, order):
    torch.manual_seed(0)
    y = table(Bc)
    groups, weights = pd.Series([*"ab"] * 30, y.index), pd.Series(range(60), y.index)
    expected = fitter(y, Bc, B=B, groups=groups.tolist(), weights=weights.tolist())
    groups, weights = groups.sample(frac=1, random_state=seed), weights.sample(frac=1, random_state=seed + 1)
    assert_same(fitter(y, Bc, B=MATRIX.loc[order[::-1], order], groups=groups, weights=weights), expected, 0)


def test_ordered_categories_keep_their_order():
    y, names = rows(60, C), ["low", "high"] * 30
    fit = pn.max_likelihood(y, C, groups=pd.Categorical(names, ["low", "mid", "high"], ordered=True))
    assert fit.groups == ["low", "high"]
    torch.testing.assert_close(fit.params["loc"].flip(0), pn.max_likelihood(y, C, groups=names).params["loc"])


@pytest.mark.filterwarnings("ignore:The fit did not converge")
def test_a_start_is_matched_by_column_and_by_group():
    y, names = table(pn.ProjectedNormal, 200), ["low", "high"] * 100
    best = pn.max_likelihood(y, covariance="diagonal", groups=names)
    options = {"covariance": "diagonal", "max_iterations": 0}
    options["groups"] = pd.Categorical(names, ["low", "high"], ordered=True)
    loc, scale = best.params.values()
    params = {
        "loc": pd.DataFrame(loc.flip(0).numpy(), columns=NAMES),
        "scale": pd.Series(scale.numpy(), NAMES),
    }
    for init in best, params:
        start = pn.max_likelihood(y[["z", "x", "y"]], init=init, **options)
        assert start.log_likelihood == pytest.approx(best.log_likelihood, abs=1e-6)
    with pytest.raises(ValueError, match=r"init lacks the columns \['w'\]"):
        pn.max_likelihood(y.rename(columns={"z": "w"}), init=best, **options)


def test_named_moments_are_aligned_and_reach_the_summary():
    mean, covariance = moments = truth().moments("exact")
    matrix = pd.DataFrame(covariance.numpy(), NAMES, NAMES).loc[["y", "z", "x"], ["z", "x", "y"]]
    fit = pn.moment_match(pn.Moments(pd.Series(mean.numpy(), NAMES), matrix))
    assert_same(fit, pn.moment_match(moments), 0)
    assert fit.columns == NAMES and "covariance_matrix[x, z]" in fit.summary()


def test_an_accumulator_matches_chunks_by_name():
    y, weights = table(C), pd.Series(range(60), [f"trial {i}" for i in range(60)])
    total = pn.MomentAccumulator().update(y[:20], weights[:20])
    total.update(y[20:40][["z", "x", "y"]], weights[20:40][::-1])
    total.merge(pn.MomentAccumulator().update(y[40:][["y", "z", "x"]], weights[40:]))
    torch.testing.assert_close(total.moments(), pn.MomentAccumulator().update(y, weights).moments())
    assert total.columns == NAMES
