import pandas as pd
import pytest
import torch

import pyro_projnormal as pn
from benchmarks.populations import population, trials

LABELS = [("left", 0.5), ("left", 1.0), ("right", 0.5)]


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
