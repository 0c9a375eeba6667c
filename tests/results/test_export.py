"""The export to ArviZ. These hold under ArviZ 0.x and 1.x alike."""

import datetime as dt

import numpy as np
import pytest
import torch
from scipy import stats

from pyro_projnormal.results import to_arviz

arviz = pytest.importorskip("arviz")


def reopened(data, folder):
    data.to_netcdf(str(folder / "posterior.nc"))
    return arviz.from_netcdf(str(folder / "posterior.nc"))


def test_loo_matches_the_exact_leave_one_out_density_of_a_normal_mean():
    generator = torch.Generator().manual_seed(0)
    y = torch.randn(30, dtype=torch.float64, generator=generator)
    mean = y.mean() + torch.randn(4000, dtype=torch.float64, generator=generator) / 30**0.5
    pointwise = torch.distributions.Normal(mean[:, None], 1.0).log_prob(y)
    data = to_arviz({"mean": mean}, num_chains=4, log_likelihood={"y": pointwise}, observed_data={"y": y})
    loo = arviz.loo(data, pointwise=True)
    exact = stats.norm((y.sum() - y) / 29, (1 + 1 / 29) ** 0.5).logpdf(y).sum()
    assert loo.pareto_k.size == 30
    assert (loo.elpd_loo if hasattr(loo, "elpd_loo") else loo.elpd) == pytest.approx(exact, abs=0.1)
    assert float(arviz.rhat(data)["mean"]) < 1.01 and len(arviz.summary(data)) == 1


def test_no_site_is_lost_to_its_name(tmp_path):
    names = ["draw", "draw_", "chain", "wind/speed", "wind_speed", "x", "x_dim_0", "", ".", 3, "(1 | g): sd"]
    draws = {name: torch.full((6, 2), float(i)) for i, name in enumerate(names)}
    data = reopened(to_arviz(draws, num_chains=2, log_likelihood=draws, observed_data=draws), tmp_path)
    for group in data.posterior, data.log_likelihood, data.observed_data:
        found = {v.attrs.get("site", name): float(v.mean()) for name, v in group.data_vars.items()}
        assert found == {str(name): i for i, name in enumerate(names)}
        assert [float(group[name].mean()) for name in ("draw_", "wind_speed", "x")] == [1, 4, 5]
    assert data.posterior["x"].shape == (2, 3, 2)


@pytest.mark.parametrize(
    ("labels", "wanted"),
    [
        ([3, 1], [3, 1]),
        ([0.5, 2.0], [0.5, 2.0]),
        ([True, False], [True, False]),
        (["a", 1], ["a", "1"]),
        ([("a", 1), ("b", 2)], ["('a', 1)", "('b', 2)"]),
        ([2**70, 1], [str(2**70), "1"]),
        ([2**63 + 1, -1], [str(2**63 + 1), "-1"]),
        ([dt.date(2020, 1, 2), None], ["2020-01-02", "None"]),
    ],
)
def test_labels_survive_a_file(labels, wanted, tmp_path):
    data = to_arviz(
        {"loc": torch.zeros(4, 2, 3, dtype=torch.bfloat16), "above": torch.ones(4, dtype=torch.bool)},
        log_likelihood={"y": torch.zeros(4, 2)},
        observed_data={"y": torch.zeros(2, 3), "one": torch.tensor(1.0)},
        constant_data={"label": labels},
        dims={"loc": ["a/b"], "y": ["a/b", "axis"], "label": ["a/b"]},
        coords={"a/b": labels},
    )
    data = reopened(data, tmp_path)
    assert data.posterior["a_b"].values.tolist() == data.constant_data["label"].values.tolist() == wanted
    assert data.posterior["loc"].dims == ("chain", "draw", "a_b", "loc_dim_1")
    assert data.log_likelihood["y"].dims == ("chain", "draw", "a_b")


def test_uneven_chains_are_cut_and_the_draws_are_copied():
    draws, y = torch.arange(7.0), torch.zeros(2)
    data = to_arviz({"x": draws}, num_chains=2, observed_data={"y": y})
    np.testing.assert_array_equal(data.posterior["x"], [[0, 1, 2], [4, 5, 6]])
    data.observed_data["y"].values[:] = 1
    assert not y.any()


def test_sample_stats_are_laid_out_as_the_draws_are():
    draws = torch.arange(6.0)
    data = to_arviz({"energy": -draws}, num_chains=2, sample_stats={"energy": draws, "diverging": draws > 4})
    np.testing.assert_array_equal(data.sample_stats["energy"], [[0, 1, 2], [3, 4, 5]])
    assert data.sample_stats["diverging"].dtype == bool and float(data.posterior["energy"].min()) == -5
