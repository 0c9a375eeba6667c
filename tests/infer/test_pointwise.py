"""What ArviZ is given of each observation."""

import math

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine

import pyro_projnormal as pn

pytest.importorskip("arviz")
pytestmark = [pytest.mark.usefixtures("float64"), pytest.mark.filterwarnings("error:The log-likelihood")]


def exported(model):
    """The mode of the site "mean", and the export of that fit."""
    posterior = pn.posterior(model, method="map")
    return posterior.samples["mean"][0], posterior.to_arviz()


def mean_site():
    return pyro.sample("mean", dist.Normal(0.0, 5.0))


@pytest.mark.parametrize("size", [None, 4])
@pytest.mark.parametrize("how", ["handler", "method", "NaN", "obs_mask", "factor"])
def test_weighted_rows_keep_their_numbers_among_masked_ones(how, size):
    seen = torch.arange(10) % 3 > 0
    y = torch.randn(10).where(seen, 0.0)
    weights = 1.0 + torch.arange(10.0)

    def model():
        law = dist.Normal(mean_site(), 1.0)
        with pyro.plate("rows", 10, subsample_size=size) as rows, poutine.scale(scale=weights[rows]):
            if how == "method":
                pyro.sample("y", law.mask(seen[rows]), obs=y[rows])
            elif how == "NaN":
                pyro.sample("y", dist.NanMaskedNormal(law.loc, 1.0), obs=y.where(seen, math.nan)[rows])
            elif how == "obs_mask":
                pyro.sample("y", law, obs=y[rows], obs_mask=seen[rows])
            with poutine.mask(mask=seen[rows]):
                if how == "handler":
                    pyro.sample("y", law, obs=y[rows])
                elif how == "factor":
                    pyro.factor("y", law.log_prob(y[rows]))

    mean, data = exported(model)
    (terms,) = data.log_likelihood.data_vars.values()
    assert terms[terms.dims[2]].values.tolist() == [1, 2, 4, 5, 7, 8]
    np.testing.assert_allclose(terms[0, 0], (weights * dist.Normal(mean, 1.0).log_prob(y))[seen])
    if how != "factor":
        np.testing.assert_array_equal(data.observed_data[terms.name].sel({terms.dims[2]: 7}), y[7])


def test_scattered_gaps_in_a_table_keep_their_rows_and_columns(tmp_path):
    y = torch.randn(3, 2)
    seen = torch.tensor([[True, False], [True, True], [False, True]])

    def model():
        law = dist.Normal(mean_site(), 1.0).mask(seen)
        with pyro.plate("columns", 2), pyro.plate("rows", 3):
            pyro.sample("y", law, obs=y)

    mean, data = exported(model)
    data.to_netcdf(str(tmp_path / "posterior.nc"))
    terms = data.log_likelihood["y"][0, 0]
    assert terms["y_dim_0"].values.tolist() == [0, 1, 1, 2] and terms["y_dim_1"].values.tolist() == [
        0,
        0,
        1,
        1,
    ]
    np.testing.assert_allclose(terms, dist.Normal(mean, 1.0).log_prob(y[seen]))


def test_a_weight_reaches_rows_that_are_one_event():
    y = torch.randn(4, 2)

    def model():
        law = dist.Normal(mean_site(), 1.0).expand([4, 2]).mask(torch.arange(4)[:, None] > 0)
        with poutine.scale(scale=0.5):
            pyro.sample("y", law.to_event(2), obs=y)

    mean, data = exported(model)
    terms = data.log_likelihood["y"][0, 0]
    assert terms["y_dim_0"].values.tolist() == [1, 2, 3]
    np.testing.assert_allclose(terms, dist.Normal(mean, 1.0).log_prob(y[1:]).sum(1) / 2)


def test_a_row_whose_log_density_is_zero_still_counts():
    def model():
        mean = mean_site()
        with pyro.plate("rows", 2):
            pyro.factor("y", -mean.square() * torch.arange(2))

    assert exported(model)[1].log_likelihood["y"].shape == (1, 1, 2)


def test_a_factor_outside_a_plate_is_named_and_the_remedy_works():
    y = torch.randn(6)

    def model(in_plate):
        law = dist.Normal(mean_site(), 1.0)
        pyro.sample("y", law.expand([3]).to_event(1), obs=y[:3])
        if in_plate:
            with pyro.plate("rows", 3):
                pyro.factor("censored", law.cdf(y[3:]).log())
        else:
            pyro.factor("censored", law.cdf(y[3:]).log().sum())

    with pytest.warns(UserWarning, match=r"factors \['censored'\].*pyro.plate"):
        assert set(exported(lambda: model(False))[1].log_likelihood) == {"y"}
    mean, data = exported(lambda: model(True))
    np.testing.assert_allclose(data.log_likelihood["censored"][0, 0], dist.Normal(mean, 1.0).cdf(y[3:]).log())
