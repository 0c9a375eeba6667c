"""How often ``posterior.check()`` fails a right model: ``python -m benchmarks.noise_check [--fits N]``.

With known parameters nothing is fitted, which is the worst case: a fit follows its own recording.
"""

import argparse
import warnings
from collections.abc import Hashable, Sequence

import torch
from torch import Tensor

import pyro_projnormal as pn
from pyro_projnormal.models.population.check import check_noise

from .timing import print_table


class Known:
    """A stand-in for a posterior that is sure of one law for each trial."""

    is_counts = True
    columns = None

    def __init__(
        self,
        law: pn.ProjectedNormalPoisson,
        responses: Tensor,
        stimuli: Sequence[Hashable],
        tuning: tuple | None = None,
    ) -> None:
        self.law = law
        self.family = type(law)
        self.responses = responses
        self.tuning = tuning
        self.neurons = list(range(responses.shape[1]))
        self.conditions = sorted(set(stimuli))
        self.codes = torch.tensor([self.conditions.index(stimulus) for stimulus in stimuli])

    def fitted_values(self) -> Tensor:
        return self.law.mean

    def replicate(self, num_samples: int) -> Tensor:
        return self.law.sample((num_samples,))


def random_circuit(seed: int) -> tuple[pn.ProjectedNormalPoisson, list[float]]:
    """6 to 15 neurons at 2 to 5 contrasts, 10 to 60 trials of each, with any pool and gain."""
    torch.manual_seed(seed)
    n, levels, repeats = (int(torch.randint(*limits, ())) for limits in ((6, 16), (2, 6), (10, 61)))
    contrast = torch.linspace(0.1, 1, levels).repeat(repeats)
    (pool, gain, shared) = torch.rand(3)
    law = pn.ProjectedNormalPoisson(
        1 + torch.rand(n) + 5 * contrast[:, None] * torch.rand(n),
        cov_factor=0.4 * shared * (1 + torch.randn(n, 1)),
        cov_diag=0.05 + 0.2 * torch.rand(n),
        pool=0.2 * pool / n,
        gain_variance=0.1 * gain**2,
    )
    return law, contrast.tolist()


def passes(kind: str, seed: int) -> bool:
    law, contrast = random_circuit(seed)
    if kind == "known parameters":
        return check_noise(Known(law, law.sample(), contrast)).passed
    if kind == "Poisson counts":
        model = pn.PopulationModel(pn.ProjectedNormalPoisson, tuning=pn.Contrast())
        responses = law.sample()
    else:
        sphere = pn.ProjectedNormal(law.loc, cov_factor=law.cov_factor, cov_diag=law.cov_diag)
        model = pn.PopulationModel()
        responses = sphere.sample()
    return model.fit(responses, contrast, seed=seed, progress=False, num_samples=200).check().passed


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--known", type=int, default=400)
    parser.add_argument("--fits", type=int, default=100)
    arguments = parser.parse_args()
    torch.set_default_dtype(torch.float64)
    warnings.simplefilter("ignore", pn.FitWarning)
    sizes = {
        "known parameters": arguments.known,
        "Poisson counts": arguments.fits,
        "directions": arguments.fits,
    }
    rows = ([kind, size, sum(not passes(kind, seed) for seed in range(size))] for kind, size in sizes.items())
    print_table("Right models that fail the check.", ["model", "recordings", "failed"], rows)
