"""How often ``posterior.check()`` fails right models and wrong means: ``python -m benchmarks.noise_check``.

With known parameters nothing is fitted, which is the worst case for false alarms: a fit follows its own
recording.
"""

import argparse
import warnings
from collections.abc import Hashable, Sequence

import torch
from torch import Tensor

import pyro_projnormal as pn
from pyro_projnormal.models.population.check import NoiseCheck, check_noise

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
        self.observation = pn.PopulationModel(type(law)).observation
        self.responses = responses
        self.tuning = tuning
        self.neurons = list(range(responses.shape[1]))
        self.conditions = sorted(set(stimuli))
        self.codes = torch.tensor([self.conditions.index(stimulus) for stimulus in stimuli])

    def fitted_values(self) -> Tensor:
        """The mean of each trial."""
        return self.law.mean

    def replicate(self, num_samples: int) -> Tensor:
        """Simulated recordings."""
        return self.law.sample((num_samples,))


def random_circuit(seed: int) -> tuple[pn.ProjectedNormalPoisson, list[float]]:
    """6 to 15 neurons at 2 to 5 contrasts, 10 to 60 trials of each, with any pool and gain."""
    torch.manual_seed(seed)
    n = int(torch.randint(6, 16, ()))
    levels = int(torch.randint(2, 6, ()))
    repeats = int(torch.randint(10, 61, ()))
    contrast = torch.linspace(0.1, 1, levels).repeat(repeats)
    pool, gain, shared = torch.rand(3)
    law = pn.ProjectedNormalPoisson(
        1 + torch.rand(n) + 5 * contrast[:, None] * torch.rand(n),
        cov_factor=0.4 * shared * (1 + torch.randn(n, 1)),
        cov_diag=0.05 + 0.2 * torch.rand(n),
        pool=0.2 * pool / n,
        gain_variance=0.1 * gain**2,
    )
    return law, contrast.tolist()


def known_parameters(seed: int) -> NoiseCheck:
    """The check of a recording against the law that it came from."""
    law, contrast = random_circuit(seed)
    return check_noise(Known(law, law.sample(), contrast))


def one_wrong_mean(seed: int) -> NoiseCheck:
    """The same, but at the highest contrast one neuron fires more, by a standard deviation of one trial."""
    law, contrast = random_circuit(seed)
    counts = law.sample()
    highest = torch.tensor(contrast) == max(contrast)
    counts[highest, 0] += torch.poisson(law.variance[highest, 0].sqrt())
    return check_noise(Known(law, counts, contrast))


def fitted_counts(seed: int) -> NoiseCheck:
    """The check of a right model of counts, after a fit."""
    law, contrast = random_circuit(seed)
    model = pn.PopulationModel(pn.ProjectedNormalPoisson, tuning=pn.Contrast())
    return model.fit(law.sample(), contrast, seed=seed, progress=False, num_samples=200).check()


def fitted_directions(seed: int) -> NoiseCheck:
    """The check of a right model on the sphere, after a fit."""
    law, contrast = random_circuit(seed)
    responses = pn.ProjectedNormal(law.loc, cov_factor=law.cov_factor, cov_diag=law.cov_diag).sample()
    return pn.PopulationModel().fit(responses, contrast, seed=seed, progress=False, num_samples=200).check()


def main() -> None:
    """Print how many recordings of each kind fail on their means, and on their noise."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--known", type=int, default=400)
    parser.add_argument("--fits", type=int, default=100)
    arguments = parser.parse_args()
    torch.set_default_dtype(torch.float64)
    warnings.simplefilter("ignore", pn.FitWarning)
    rows = []
    for check_one, count in (
        (known_parameters, arguments.known),
        (one_wrong_mean, arguments.known),
        (fitted_counts, arguments.fits),
        (fitted_directions, arguments.fits),
    ):
        checks = [check_one(seed) for seed in range(count)]
        on_means = sum("mean" in check.misses for check in checks)
        on_noise = sum(not check.passed for check in checks) - on_means
        rows.append([check_one.__name__.replace("_", " "), count, on_means, on_noise])
    print_table(
        "Recordings that fail the check.", ["kind", "recordings", "on the means", "on the noise"], rows
    )


if __name__ == "__main__":
    main()
