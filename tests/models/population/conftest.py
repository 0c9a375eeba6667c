import copy

import pandas as pd
import pytest
import torch

import pyro_projnormal as pn
from benchmarks.population_truths import (
    contrast_circuit,
    head_direction,
    normalised,
    population,
    trials,
    visual_cortex,
)

COUNTS, SPIKES = pn.ProjectedNormalMultinomial, pn.ProjectedNormalPoisson
CONTRASTS = [0, 0.125, 0.375, 1]
QUICK = {"max_steps": 20, "num_samples": 10}
unconverged = pytest.mark.filterwarnings("ignore:The fit had not converged")
LABELS = [("left", 0.5), ("left", 1.0), ("right", 0.5)]


def one_draw(posterior):
    """The posterior with its first draw alone, whose read-outs are those of one set of parameters."""
    result = copy.copy(posterior)
    result.draws = {name: value[:1] for name, value in posterior.draws.items()}
    return result


@pytest.fixture(scope="session")
def fitted():
    """A truth, a DataFrame of its trials, their tuple labels, and the default fit."""
    torch.manual_seed(0)
    truth = population(6, 3, tuning=2.0)
    responses, codes = trials(truth, 20)
    frame = pd.DataFrame(responses.double().numpy(), columns=list("abcdef"))
    labels = [LABELS[code] for code in codes]
    return truth, frame, labels, pn.PopulationModel().fit(frame, labels, num_samples=400)


@pytest.fixture(scope="session")
def fitted_rates():
    """Raw rates that saturate, their labels, and a fit that infers B and c."""
    torch.manual_seed(0)
    pool = torch.tensor([1.0, 3.0, 0.5]).diag() / 2500
    truth = pn.ProjectedNormalBc(
        torch.tensor([[4.0, 1.0, 1.0], [1.0, 4.0, 1.0], [1.0, 1.0, 4.0]]), B=pool, c=0.004
    )
    responses, codes = trials(truth, 150)
    model = pn.PopulationModel(pn.ProjectedNormalBc, rank=0, B="diagonal")
    return truth, responses, codes, model.fit(responses, codes, num_samples=200)


@pytest.fixture(scope="session")
def fitted_counts():
    """Sparse counts with gaps, silent trials and a silent neuron. The truth leaves that one out."""
    torch.manual_seed(0)
    truth, codes = normalised(15, 0.8, conditions=4), torch.arange(4).repeat(40)
    counts = torch.nn.functional.pad(truth.record(codes), (0, 1)).double()
    counts[torch.rand(counts.shape) < 0.1] = torch.nan
    counts[:40, :5], counts[50], counts[51] = torch.nan, 0, torch.nan
    frame = pd.DataFrame(counts.numpy()).add_prefix("cell")
    return truth, frame, codes, pn.PopulationModel(COUNTS, rank=1).fit(frame, codes, num_samples=200)


@pytest.fixture(scope="session")
def fitted_headings():
    """Counts from outside the model, with a new angle on every trial."""
    torch.manual_seed(0)
    truth, angles = head_direction(12), 360 * torch.rand(500).double()
    counts, model = truth.record(angles), pn.PopulationModel(COUNTS, rank=0, tuning=pn.Circular(360))
    return truth, counts, angles, model.fit(counts, angles, num_samples=200)


@pytest.fixture(scope="session")
def fitted_gratings():
    """Raw rates on the sphere, over two smooth columns and a label. The left eye has the neurons reversed."""
    torch.manual_seed(0)
    truth, contrasts = visual_cortex(8, peak=60), torch.tensor([0.125, 0.25, 0.5, 1])
    grid = torch.cartesian_prod(22.5 * torch.arange(8), contrasts).repeat(3, 1).double()
    rates = pd.DataFrame(torch.cat([truth.record(grid), truth.record(grid).flip(1)]).numpy()).add_prefix("v")
    stimuli = pd.DataFrame(grid.repeat(2, 1).numpy(), columns=["angle", "contrast"])
    stimuli["eye"] = ["right"] * len(grid) + ["left"] * len(grid)
    model = pn.PopulationModel(rank=1, normalize=True, tuning=(pn.Circular(180, 4), pn.Continuous(6), None))
    return truth, rates, stimuli, model.fit(rates, stimuli, num_samples=100)


@pytest.fixture(scope="session")
def fitted_circuit():
    """A pool whose rates are per half second. Trials are shorter, and rest can halve the rates."""
    torch.manual_seed(0)
    truth, contrast = contrast_circuit(8, 0.9), torch.tensor(CONTRASTS).repeat(60)
    seconds, speed = 0.2 + 0.3 * torch.rand(240), torch.rand(240)
    kept = (2 * seconds * (1 + speed) / 2).unsqueeze(-1).expand(-1, 8)
    counts = torch.binomial(truth.record(contrast), kept).double()
    table = pd.DataFrame({"speed": speed.numpy(), "day": pd.Categorical([1] * 120 + [2] * 120)})
    known, model = (
        {"exposure": seconds, "covariates": table},
        pn.PopulationModel(SPIKES, rank=1, tuning=pn.Contrast()),
    )
    return truth, counts, contrast, known, model.fit(counts, contrast, num_samples=200, **known)
