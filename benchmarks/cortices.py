"""Simulated cortices whose suppression is known. None has the form of ``pn.Normalization``'s model.

Each draws its cells from a seed, and gives counts, a table of trials, and each cell's true read-out.
"""

import itertools

import numpy as np
import pandas as pd

CONTRASTS = ["test", "mask"]
PLAIDS = np.array(list(itertools.product([0, 0.1, 0.3, 1.0], repeat=2)))
SIZES = np.array([0, 0.15, 0.3, 0.5, 0.8, 1.3, 2.2, 4.0, 8.0])
POOLED = ("feedforward", "recurrent", "column", "sparse")
UNPOOLED = ("linear", "saturating input", "subtractive")
SURROUNDS = ("difference", "log-logistic")

_POOL_CELLS = 200
# The trial-to-trial gain that all cells share has this coefficient of variation.
_GAIN_NOISE = 0.15


def _counts(rates: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Poisson counts under a shared gamma gain."""
    shape = _GAIN_NOISE**-2
    return random.poisson(rates * random.gamma(shape, 1 / shape, (len(rates), 1)))


class PlaidCortex:
    """Cells with Gaussian orientation tuning, under two gratings. The first few are recorded.

    Args:
        kind: "feedforward" is the equation of Carandini and Heeger (2012), with an exponent of 1.5 to 2.5.
            "column" records cells that all prefer the test, and "sparse" gives a third of a spike a trial. In
            "recurrent" the cells' outputs feed the pool. The kinds in ``UNPOOLED`` have no pool: in
            "saturating input" each grating's contrast saturates by itself, and in "subtractive" the pool's
            mean is taken from each cell's drive.
        strength: a factor on the pool.
    """

    def __init__(self, kind: str, seed: int, neurons: int = 20, strength: float = 1.0) -> None:
        random = np.random.default_rng(seed)
        self.random = random
        self.kind = kind
        self.neurons = neurons
        self.strength = strength
        self.preferred = random.uniform(0, 180, _POOL_CELLS)
        if kind == "column":
            self.preferred[:neurons] = random.normal(0, 12, neurons)
        self.width = random.uniform(20, 40, _POOL_CELLS)
        self.exponent = random.uniform(1.5, 2.5)
        self.semisaturation = random.uniform(0.2, 0.45)
        self.rest = random.uniform(0.1, 0.25, _POOL_CELLS)
        self.scale = random.lognormal(0, 0.5, neurons)
        self.spikes = 8.0
        if kind == "sparse":
            self.spikes = 1 / 3

    def _circuit(self, contrasts: np.ndarray, orientations: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The recorded cells' responses to each stimulus, up to a factor, and the denominator."""
        distance = (self.preferred - orientations[..., None] + 90) % 180 - 90
        tuning = np.exp(-0.5 * (distance / self.width) ** 2)
        if self.kind == "saturating input":
            contrasts = 1.5 * contrasts / (0.5 + contrasts)
        evoked = (contrasts[..., None] * tuning).sum(-2)
        if self.kind == "subtractive":
            evoked = evoked - 0.6 * evoked.mean(1, keepdims=True)
        energy = np.maximum(self.rest + evoked, 0) ** self.exponent
        pool = self.strength * energy.mean(1, keepdims=True) / self.semisaturation**self.exponent
        if self.kind in UNPOOLED:
            denominator = np.ones_like(pool)
        elif self.kind == "recurrent":
            denominator = (1 + np.sqrt(1 + 16 * pool)) / 2  # The steady state of D = 1 + 4 pool / D.
        else:
            denominator = 1 + pool
        return self.scale * energy[:, : self.neurons] / denominator, denominator

    def rates(self, contrasts: np.ndarray, orientations: np.ndarray | None = None) -> np.ndarray:
        """The mean counts: stimuli x neurons. By default the gratings are at 0° and 90°."""
        standard = np.array([0.0, 90.0])
        if orientations is None:
            orientations = standard
        return (
            self.spikes
            * self._circuit(contrasts, orientations)[0]
            / self._circuit(PLAIDS, standard)[0].mean()
        )

    def record(self, repeats: int, **labels: object) -> tuple[np.ndarray, pd.DataFrame]:
        """Counts for so many repeats of the 16 plaids, and the trials, with these labels as more columns."""
        contrasts = np.tile(PLAIDS, (repeats, 1))
        trials = pd.DataFrame(contrasts, columns=CONTRASTS).assign(**labels)
        return _counts(self.rates(contrasts), self.random), trials

    def suppression(self) -> float:
        """1 − the denominator at the blank over that at the full plaid. It is the same for all cells."""
        blank, plaid = self._circuit(PLAIDS[[0, -1]], np.array([0.0, 90.0]))[1][:, 0]
        return 1 - blank / plaid


class SizeCortex:
    """Cells with a suppressive surround, under discs of nine sizes.

    Args:
        kind: "difference" subtracts one Gaussian's mass in the disc from another's (Sceniak et al. 1999).
            "log-logistic" multiplies a rise and a fall, each a logistic function of the log of the size.
    """

    def __init__(self, kind: str, seed: int, neurons: int = 20) -> None:
        random = np.random.default_rng(seed)
        self.random = random
        self.kind = kind
        self.centre = random.lognormal(np.log(0.35), 0.3, neurons)
        self.surround = self.centre * random.uniform(2.5, 5, neurons)
        self.depth = np.clip(random.uniform(0.3, 0.7) + random.normal(0, 0.15, neurons), 0, 0.9)
        self.peak = random.lognormal(np.log(15), 0.6, neurons)
        self.baseline = self.peak * random.uniform(0.02, 0.2, neurons)

    def rates(self, sizes: np.ndarray) -> np.ndarray:
        """The mean counts: sizes x neurons."""
        centre = (sizes[:, None] / self.centre) ** 2
        surround = (sizes[:, None] / self.surround) ** 2
        if self.kind == "difference":
            evoked = -np.expm1(-centre) + self.depth * np.expm1(-surround)
        else:
            evoked = centre / (1 + centre) * (1 - self.depth * surround / (1 + surround))
        return self.baseline + self.peak * evoked

    def record(self, repeats: int, **labels: object) -> tuple[np.ndarray, pd.DataFrame]:
        """Counts for so many repeats of each size, and the trials, with these labels as more columns."""
        sizes = np.tile(SIZES, repeats)
        return _counts(self.rates(sizes), self.random), pd.DataFrame({"diameter": sizes}).assign(**labels)

    def index(self) -> np.ndarray:
        """Each cell's 1 − the response at the largest size over that at the best."""
        rates = self.rates(np.geomspace(SIZES[1], SIZES[-1], 500))
        return 1 - rates[-1] / rates.max(0)


def two_groups(seed: int, effect: float, animals: int = 3, neurons: int = 6) -> tuple[dict, dict]:
    """A recording from each animal of two genotypes, as dicts of counts and of trials.

    The log of the pool's strength has an sd of 0.5 between animals, and is ``effect`` higher in the mutants.
    """
    random = np.random.default_rng(seed)
    counts = {}
    trials = {}
    for genotype, shift in {"control": 0.0, "mutant": effect}.items():
        for number in range(animals):
            strength = np.exp(shift + 0.5 * random.normal())
            cortex = PlaidCortex("feedforward", int(random.integers(2**31)), neurons, strength)
            cortex.exponent = 2.0
            cortex.semisaturation = 0.3
            name = f"{genotype} {number}"
            counts[name], trials[name] = cortex.record(15, genotype=genotype)
    return counts, trials
