"""The numbers in the pictures of a fitted population, read back from their artists."""

import copy

import numpy as np
import pytest
import torch
from matplotlib.figure import Figure

import pyro_projnormal as pn


def test_a_curve_runs_round_the_circle_with_binned_means(fitted_headings):
    _, counts, angles, posterior = fitted_headings
    ax = pn.plot.tuning_curves(posterior, 3, ax=Figure().subplots())
    x, y = ax.lines[0].get_xydata().T
    draws = posterior.mean_response(conditions=x)[..., 3]
    assert (x[0], x[-1]) == (0, 360) and y == pytest.approx(draws.mean(0))
    band = ax.collections[0].get_paths()[0].vertices
    assert sorted({*band[band[:, 0] == x[30], 1]}) == pytest.approx(np.quantile(draws[:, 30], [0.05, 0.95]))
    first = angles < 15
    assert ax.collections[1].get_offsets()[0].tolist() == pytest.approx(
        [float(angles[first].mean()), float(counts[first, 3].mean())]
    )


def test_the_other_columns_are_held(fitted_gratings):
    _, rates, stimuli, posterior = fitted_gratings
    assert (
        pn.plot.tuning_curves(posterior, "v1", ax=Figure().subplots()).get_title()
        == "contrast = 1, eye = right"
    )
    ax = pn.plot.tuning_curves(
        posterior, "v1", along="contrast", at={0: 45, "eye": "left"}, ax=Figure().subplots()
    )
    chosen = (stimuli.angle == 45) & (stimuli.eye == "left")
    means = (rates.v1 / np.linalg.norm(rates, axis=1))[chosen].groupby(stimuli.contrast).mean()
    np.testing.assert_allclose(ax.collections[1].get_offsets(), means.reset_index())
    assert ax.get_xlabel() == "contrast" and ax.lines[0].get_label() == "v1"
    assert ax.lines[0].get_ydata()[-1] == pytest.approx(
        posterior.mean_response(200, [(45, 1, "left")])[:, 0, 1].mean()
    )
    for options, message in ({"along": "eye"}, "smooth column"), ({"at": {"size": 1}}, "'size' is unknown"):
        with pytest.raises(ValueError, match=message):
            pn.plot.tuning_curves(posterior, **options)


def test_observed_means_skip_the_gaps(fitted_counts):
    _, frame, codes, posterior = fitted_counts
    ax = pn.plot.tuning_curves(posterior, "cell2", ax=Figure().subplots())
    assert ax.collections[1].get_offsets()[:, 1].tolist() == pytest.approx(
        [*frame.cell2.groupby(codes.numpy()).mean()]
    )


def inside(ax):
    return len(ax.collections[0].get_offsets()) / sum(len(points.get_offsets()) for points in dots(ax))


def dots(ax):
    return [points for points in ax.collections if "interval" in points.get_label()]


@pytest.mark.parametrize("fit", ["fitted_counts", "fitted_headings", "fitted"])
def test_the_noise_of_a_good_fit_is_inside_its_intervals(fit, request):
    posterior = request.getfixturevalue(fit)[-1]
    state = torch.get_rng_state()
    for ax in pn.plot.noise(posterior, ax=Figure().subplots(1, 2)):
        assert inside(ax) > 0.7
    assert torch.equal(state, torch.get_rng_state())


def test_the_noise_of_a_wrong_fit_is_not(fitted_counts):
    _, frame, codes, posterior = fitted_counts
    wrong = copy.copy(posterior)
    wrong.responses = 2 * posterior.responses
    fano, _ = pn.plot.noise(wrong, ax=Figure().subplots(1, 2))
    assert inside(fano) < 0.2
    groups = (2 * frame.iloc[:, :-1]).groupby(codes.numpy())
    wanted = (groups.var() * groups.count()).sum() / groups.sum().sum()
    found = np.concatenate([points.get_offsets()[:, 1] for points in dots(fano)])
    assert sorted(found) == pytest.approx(sorted(wanted))
