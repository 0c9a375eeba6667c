"""The options and the kinds of input that both fitters share, and data that are hard to fit."""

import numpy as np
import pandas as pd
import pyro
import pytest
import torch

import pyro_projnormal as pn

from .cases import LOC, SIGMA, assert_same, both_fitters, edges_allowed, every_family, known, rows, truth


@both_fitters
@every_family
def test_weights_count_as_repeats(fitter, family):
    y, weights = rows(family=family), torch.randint(0, 4, (300,))
    weighted = fitter(y, family, weights=weights, **known(family))
    repeated = fitter(y.repeat_interleave(weights, 0), family, **known(family))
    assert_same(weighted, repeated)
    assert weighted.bic == pytest.approx(repeated.bic)
    torch.testing.assert_close(weighted.standard_errors(), repeated.standard_errors(), rtol=1e-3, atol=1e-9)


@both_fitters
@every_family
def test_groups_have_their_own_loc_in_sorted_order(fitter, family):
    loc = torch.stack([1.2 * LOC, -(0.56**0.5) * LOC.flip(0)])
    y = truth(family, loc).sample((1000,)).flatten(0, 1)
    fit = fitter(y, family, groups=["b", "a"] * 1000, **known(family))
    assert fit.groups == ["a", "b"] and fit.params["loc"].square().sum() == pytest.approx(2)
    # A false alarm once in 10,000 seeds.
    assert ((fit.params["loc"] - loc.flip(0)).abs() < 4.5 * fit.standard_errors()["loc"]).all()


@edges_allowed
@pytest.mark.filterwarnings("ignore:.*The matched B leaves")
@both_fitters
@pytest.mark.parametrize("covariance", ["full", "esag", "diagonal", "isotropic", 1])
@pytest.mark.parametrize("B", ["full", "diagonal", "isotropic", "rank1"])
def test_every_pair_of_structures_finds_a_truth_that_they_all_hold(fitter, covariance, B):
    true = pn.ProjectedNormalBc(
        torch.tensor([[2.0, 0], [0, 2], [-1, 0], [1, -2]]).double(), B=torch.eye(2).double(), c=1.0
    )
    y = true.sample((400,)).flatten(0, 1)
    fit = fitter(y, type(true), covariance=covariance, B=B, c=1.0, groups=[0, 1, 2, 3] * 400, tolerance=1e-5)
    assert fit.converged and (fit.params["B"] - torch.eye(2)).abs().max() < 0.15
    torch.testing.assert_close(fit.distribution.moments("exact"), true.moments("exact"), rtol=0, atol=0.07)


@both_fitters
@every_family
def test_shrinkage_runs_from_none_to_isotropy(fitter, family):
    y = rows(family=family)
    fits = [fitter(y, family, shrinkage=amount, **known(family)) for amount in (0, 0.2, 0.7, 1)]
    conditions = torch.stack([torch.linalg.cond(fit.params["covariance_matrix"]) for fit in fits])
    assert (conditions.diff() < 0).all() and conditions[-1] == pytest.approx(1)


@both_fitters
def test_shrinkage_fits_three_rows_in_ten_dimensions(fitter):
    y = pn.normalize(torch.randn(3, 10) + 2)
    assert (fitter(y, shrinkage=0.5).params["loc"] @ pn.normalize(y.mean(0))) > 0.95


def two_modes(dtype):
    return pn.ProjectedNormal(3 * LOC.to(dtype), scale=0.5).sample((400,)) * torch.randn(400, 1).sign()


HARD = {
    "uniform": lambda dtype: pn.normalize(torch.randn(400, 3, dtype=dtype)),
    "two modes": two_modes,
    "mean 0": lambda dtype: torch.cat([y := two_modes(dtype), -y]),
    "concentrated": lambda dtype: pn.normalize(LOC + 3e-5 * torch.randn(400, 3)).to(dtype),
}


@edges_allowed
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("kind", HARD)
def test_hard_data(dtype, kind):
    y = HARD[kind](dtype)
    match, best = pn.moment_match(y), pn.max_likelihood(y)
    assert all(fit.converged and fit.distribution.log_prob(y).isfinite().all() for fit in (match, best))
    assert best.log_likelihood > match.log_likelihood - 1e-6
    fitted = pn.ProjectedNormal(*(value.double() for value in match.params.values())).moments("exact")
    observed = y.double().T.cov(correction=0)
    assert (fitted.covariance - observed).norm() < 0.1 * observed.norm()


def read_only(array):
    array.flags.writeable = False
    return array


@both_fitters
@pytest.mark.parametrize(
    "convert",
    [
        lambda y: read_only(y.copy()),
        lambda y: y[::-1, ::-1].copy()[::-1, ::-1],
        np.asfortranarray,
        pd.DataFrame,
    ],
)
def test_arrays_and_frames_fit_like_tensors(fitter, convert):
    y = rows()
    assert_same(fitter(convert(y.numpy())), fitter(y), 0)


@both_fitters
def test_integers_and_lists_fit_like_floats(fitter):
    counts = np.random.poisson(9, (100, 3))
    options = {"family": pn.ProjectedNormalBc, "B": np.eye(3) / 2000}
    for data in (counts, counts.astype(np.uint8), counts.tolist(), torch.tensor(counts)):
        assert_same(fitter(data, **options), fitter(torch.tensor(counts).float(), **options), 0)


@both_fitters
def test_labels_of_any_kind(fitter):
    y, names = rows(), ["b", "a", "c"] * 100
    expected = fitter(y, groups=torch.tensor([1, 0, 2] * 100))
    for labels in (names, np.array(names), pd.Series(names), pd.Categorical(names, ["z", "c", "b", "a"])):
        assert_same(fitter(y, groups=labels), expected, 0)


@both_fitters
@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode, torch.enable_grad])
def test_a_fit_touches_nothing_in_any_mode(fitter, mode, capsys):
    y = truth(covariance=2 * SIGMA).sample((300,)).requires_grad_()
    expected, before, state = fitter(y), y.detach().clone(), torch.get_rng_state()
    with mode():
        fit = fitter(y)
        assert fit.standard_errors().keys() == fit.params.keys()
    assert_same(fit, expected, 0)
    assert torch.equal(y, before) and y.grad is None and torch.equal(torch.get_rng_state(), state)
    assert not list(pyro.get_param_store()) and not capsys.readouterr().err


@both_fitters
def test_progress_can_be_forced(fitter, capsys):
    fitter(rows(), progress=True)
    assert fitter.__name__ in capsys.readouterr().err
