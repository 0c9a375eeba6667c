"""Means, Fano factors, correlations and Fisher information, against trials simulated from the fit."""

import pytest
import torch

from .conftest import LABELS, one_draw

BLOCKS, EACH = 20, 1000


def agrees(value, statistic, *trials):
    """Within 6 standard errors, from 20 blocks of the trials: a false alarm in 1e-5 of the entries."""
    blocks = torch.stack(
        [statistic(*parts) for parts in zip(*(t.chunk(BLOCKS) for t in trials), strict=True)]
    )
    return ((statistic(*trials) - value).abs() <= 6 * blocks.std(0) / BLOCKS**0.5).all()


def simulate(posterior, stimulus):
    return posterior.sample([stimulus] * (BLOCKS * EACH)).double()


@pytest.mark.parametrize(
    ("fit", "stimulus"),
    [("fitted_counts", 2), ("fitted_headings", 33.3), ("fitted", LABELS[1]), ("fitted_rates", 0)],
)
def test_the_noise_is_that_of_simulated_trials(fit, stimulus, request):
    posterior = one_draw(request.getfixturevalue(fit)[-1])
    mean = posterior.mean_response(conditions=[stimulus])[0, 0]
    active = mean.abs() > 0.02  # The others may be silent for a whole block.
    trials, pairs = simulate(posterior, stimulus)[:, active], torch.ones(len(mean), len(mean)).triu(1).bool()
    assert agrees(mean[active], lambda y: y.mean(0), trials)
    assert agrees(posterior.fano_factors([stimulus])[0, 0, active], lambda y: y.var(0) / y.mean(0), trials)
    correlations, pairs = (
        m[active][:, active] for m in (posterior.noise_correlations([stimulus])[0, 0], pairs)
    )
    assert agrees(correlations[pairs], lambda y: y.T.corrcoef()[pairs], trials)
    torch.testing.assert_close(correlations.diagonal(), torch.ones_like(mean[active]))


@pytest.mark.parametrize(
    ("fit", "below", "at", "above"),
    [
        ("fitted_headings", 98.0, 100.0, 102.0),
        ("fitted_gratings", (38, 0.6, "left"), (40, 0.6, "left"), (42, 0.6, "left")),
    ],
)
def test_fisher_information_is_that_of_the_best_linear_decoder(fit, below, at, above, request):
    posterior = one_draw(request.getfixturevalue(fit)[-1])

    def information(first, second):
        """With the bias of the squared difference of two noisy means taken off."""
        gap, covariance = second.mean(0) - first.mean(0), (first.T.cov() + second.T.cov()) / 2
        ridge = 1e-9 * torch.eye(len(gap))
        return (gap @ torch.linalg.solve(covariance + ridge, gap) - 2 * len(gap) / len(first)) / 4**2

    value = posterior.fisher_information([at]).flatten()[0]
    trials = simulate(posterior, below), simulate(posterior, above)
    assert agrees(value, information, *trials) and information(*trials) == pytest.approx(value, rel=0.25)


def test_shapes_and_refusals(fitted_gratings, fitted_counts, fitted_headings):
    posterior, stimuli = fitted_gratings[-1], fitted_gratings[2][:3]
    matrices = posterior.fisher_information(stimuli, 4)
    assert matrices.shape == (4, 3, 2, 2) and (torch.linalg.eigvalsh(matrices) > 0).all()
    assert posterior.noise_correlations(stimuli, 4).shape == (4, 3, 8, 8)
    assert fitted_counts[-1].fano_factors().shape == (200, 4, 16)
    assert fitted_headings[-1].fisher_information([0, 90]).shape == (200, 2)
    with pytest.raises(ValueError, match=r"tuning=pn\.Circular"):
        fitted_counts[-1].fisher_information([0])
    with pytest.raises(ValueError, match="draw must be an integer from 0 to 199"):
        fitted_counts[-1].sample([0], draw=200)


def test_a_replicate_comes_from_the_draw_that_is_named(fitted_headings):
    posterior, trials = fitted_headings[-1], []
    for source, draw in (posterior, 0), (one_draw(posterior), 0), (posterior, 1):
        torch.manual_seed(0)
        trials.append(source.sample([10.0] * 50, draw=draw))
    assert torch.equal(trials[0], trials[1]) and not torch.equal(trials[0], trials[2])
