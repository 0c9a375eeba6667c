"""Going on from a fit: refitting it, moving about it, and pickling it."""

import pickle
import pickletools

import pytest
import torch

import pyro_projnormal as pn
from pyro_projnormal.fitting import coordinates_about, refit, rows_of

from .cases import B, assert_same, both_fitters, rows

CASES = [
    (pn.ProjectedNormal, {"covariance": "esag", "shrinkage": 0.1}),
    (pn.ProjectedNormalB, {"covariance": "isotropic", "B": "full"}),
    (pn.ProjectedNormalBc, {"covariance": 1, "shrinkage": 0.1, "B": B, "c": 2.0}),
]


@both_fitters
@pytest.mark.parametrize(("family", "options"), CASES)
def test_a_refit_of_a_pickled_fit_equals_a_fresh_fit(fitter, family, options):
    fit = pickle.loads(pickle.dumps(fitter(rows(100, family), family, groups=["b", "a"] * 50, **options)))
    y, codes, weights = rows(200, family), torch.arange(200) % 2, torch.arange(200) % 3
    again = refit(refit(fit, y, codes, weights, max_iterations=1), y, codes, weights)
    assert_same(again, fitter(y, family, groups=codes, weights=weights, **options))
    assert (again.groups, again.num_parameters, again.converged) == (["a", "b"], fit.num_parameters, True)
    torch.testing.assert_close(rows_of(again).weights, weights[weights > 0].double())


def test_a_refit_widens_a_B_that_leaves_out_the_new_rows():
    y, family = rows(100, pn.ProjectedNormalBc), pn.ProjectedNormalBc
    fit = pn.max_likelihood(y, family, covariance="isotropic", B="isotropic")
    torch.testing.assert_close(refit(fit, 2 * y).params["B"], fit.params["B"] / 4, rtol=1e-4, atol=0)


@pytest.mark.parametrize(("family", "options"), CASES)
def test_the_origin_of_its_coordinates_is_the_fit(family, options):
    y = rows(100, family)
    fit = pn.max_likelihood(y, family, **options)
    origin, at = coordinates_about(fit)
    torch.testing.assert_close(at(origin).log_prob(y), fit.distribution.log_prob(y))
    assert torch.autograd.gradcheck(lambda x: at(x).log_prob(y[:2]), origin.requires_grad_(), fast_mode=True)


def test_a_pickle_is_plain_data_with_a_version():
    y = rows()
    fit, accumulator = pn.max_likelihood(y, covariance="esag"), pn.MomentAccumulator().update(y)
    fit.note = "kept"
    copy = pickle.loads(pickle.dumps(fit))
    assert (copy.summary(), copy.note) == (fit.summary(), "kept")
    for thing in fit, accumulator:
        words = [word for _, word, _ in pickletools.genops(pickle.dumps(thing, 2)) if isinstance(word, str)]
        assert [word.split()[1] for word in words if "pyro_projnormal" in word] == [type(thing).__name__]
        with pytest.raises(ValueError, match=r"format version 2.*Upgrade"):
            thing.__setstate__(thing.__getstate__() | {"version": 2})
