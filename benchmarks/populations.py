"""The population model against its rivals, against known answers, and against another checkout.

python -m benchmarks.populations patterns monkey_reach.csv mouse_contrast.csv
python -m benchmarks.populations counts monkey_reach.csv mouse_contrast.csv
python -m benchmarks.populations shuffle mouse_contrast.csv
python -m benchmarks.populations circuits --seeds 3
python -m benchmarks.populations start
python -m benchmarks.populations unseen mouse_contrast.csv
python -m benchmarks.populations coverage
python -m benchmarks.populations speed monkey_reach.csv --release CHECKOUT
python -m benchmarks.populations large --release CHECKOUT
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Poisson

import pyro_projnormal as pn

from . import population_baselines as rivals
from . import population_truths as truths
from .timing import print_setting, print_table

FOLDS = 5
COUNTS = pn.ProjectedNormalPoisson
Contender = Callable[[Tensor, Tensor, Tensor], Tensor]


class Session(NamedTuple):
    """A recording. The i-th trial of each condition is held out in fold i mod 5."""

    name: str
    counts: Tensor
    codes: Tensor
    folds: Tensor
    stimuli: list[tuple]

    @classmethod
    def read(cls, path: Path) -> "Session":
        contrasts = "contrast_left" in path.read_text(encoding="utf-8")
        if contrasts:
            keys = ["contrast_left", "contrast_right"]
            neurons = "VIS*"
        else:
            keys = ["condition"]
            neurons = "n*"
        counts, labels = pn.read_recording(path, keys, neurons=neurons)
        groups = counts.join(labels).groupby(keys)
        codes, places = (torch.tensor(v.to_numpy()) for v in (groups.ngroup(), groups.cumcount()))
        return cls(
            path.stem,
            torch.tensor(counts.to_numpy()).double(),
            codes,
            places % FOLDS,
            [pair for pair, _ in groups],
        )

    def thinned(self) -> "Session":
        counts = np.random.default_rng(0).binomial(self.counts.long().numpy(), 0.1)
        return self._replace(name=f"{self.name}, thinned", counts=torch.tensor(counts).double())

    def shuffled(self) -> "Session":
        """Each neuron's trials in their own order within each condition, which leaves no correlation."""
        counts = self.counts.numpy().copy()
        random = np.random.default_rng(0)
        for code in range(len(self.stimuli)):
            rows = self.codes.numpy() == code
            counts[rows] = random.permuted(counts[rows], axis=0)
        return self._replace(name=f"{self.name}, shuffled", counts=torch.tensor(counts))

    def held_out(self, contender: Contender) -> tuple[Tensor, Tensor]:
        """Each trial's score under its own condition, and whether that condition scored best."""
        scores = self.counts.new_empty(len(self.counts), len(self.stimuli))
        for fold in range(FOLDS):
            held = self.folds == fold
            scores[held] = contender(self.counts[~held], self.codes[~held], self.counts[held])
        return scores.gather(1, self.codes[:, None])[:, 0], (scores.argmax(-1) == self.codes).double()


def ours(model: pn.PopulationModel) -> Contender:
    """The default fit, as a contender. ``predict_proba`` gives each condition's score against the best's."""

    def contender(train: Tensor, codes: Tensor, test: Tensor) -> Tensor:
        posterior = model.fit(train, codes, progress=False)
        log_proba = posterior.predict_proba(test).log()
        return (
            posterior.log_prob(test, log_proba.argmax(-1))[:, None]
            + log_proba
            - log_proba.amax(-1, keepdim=True)
        )

    return contender


def compare(sessions: list[Session], own: Contender, others: dict[str, Contender]) -> Iterator[list[object]]:
    """Each rival's gap comes with the standard error of the paired differences."""

    def gap(differences: Tensor, digits: int) -> str:
        return f"{differences.mean():+.{digits}f} ± {differences.std() / len(differences) ** 0.5:.{digits}f}"

    for session in sessions:
        score, right = session.held_out(own)
        yield [session.name, "ours", f"{score.mean():.2f}", "", f"{right.mean():.3f}", ""]
        for name, rival in others.items():
            theirs, correct = session.held_out(rival)
            if rival is rivals.shrinkage_lda:
                density = ["", ""]
            else:
                density = [f"{theirs.mean():.2f}", gap(score - theirs, 2)]
            yield ["", name, *density, f"{correct.mean():.3f}", gap(right - correct, 3)]


def unseen(session: Session, family: type) -> Iterator[list[object]]:
    """Two predictions of a pair's mean counts, by squared error and by a Poisson score of its trials."""
    model = pn.PopulationModel(family, tuning=(pn.Continuous(), pn.Continuous()))
    rows = []
    for code, pair in enumerate(session.stimuli):
        held = session.codes == code
        stimuli = torch.tensor(session.stimuli)[session.codes]
        train = session.counts[~held]
        test = session.counts[held]
        posterior = model.fit(train, stimuli[~held], progress=False, num_samples=200)
        tuned = posterior.mean_response(conditions=[pair]).mean(0)[0]
        pooled = train.mean(0) + 0.5 / len(train)
        errors = [float((mean - test.mean(0)).square().mean()) for mean in (tuned, pooled)]
        scores = [float(Poisson(mean).log_prob(test).sum(-1).mean()) for mean in (tuned, pooled)]
        rows.append(errors + scores)
        yield [pair, len(test), *(f"{value:.2f}" for value in rows[-1])]
    yield ["mean of the pairs", "", *(f"{value:.2f}" for value in np.mean(rows, 0))]


def pairs(matrices: Tensor) -> Tensor:
    return matrices[(..., *torch.triu_indices(*matrices.shape[-2:], 1))]


def shuffle_control(sessions: list[Session]) -> Iterator[list[object]]:
    """The fitted correlations, averaged over the conditions."""
    for session in sessions:
        posterior = pn.PopulationModel(COUNTS).fit(session.counts, session.codes, progress=False)
        draws = pairs(posterior.noise_correlations(None, 60)).mean(1)
        low, high = draws.quantile(draws.new_tensor([0.05, 0.95]), dim=0)
        mean = draws.mean(0)
        excluded = ((low > 0) | (high < 0)).double().mean()
        yield [
            session.name,
            f"{mean.square().mean().sqrt():.4f}",
            f"{mean.abs().max():.3f}",
            f"{excluded:.1%}",
        ]


# By name, the pool's share at full contrast, and the contrast at which the drives themselves half saturate.
CIRCUITS = {
    "no pool": (0, None),
    "no pool, drives that saturate": (0, 0.4),
    "a weak pool": (0.5, None),
    "a strong pool": (0.9, None),
    "a pool, drives that saturate": (0.7, 0.8),
}


def interval(draws: Tensor) -> Tensor:
    """The two ends of the central 90% interval."""
    return draws.quantile(draws.new_tensor([0.05, 0.95]), dim=0)


def one_circuit(name: str, seed: int) -> list[float]:
    """The columns of ``circuits`` for one simulation: twelve neurons, and 80 trials at each contrast."""
    torch.manual_seed(1000 * list(CIRCUITS).index(name) + 50 + seed)
    top_share, half_saturation = CIRCUITS[name]
    circuit = truths.contrast_circuit(12, top_share, half_saturation)
    contrasts = torch.tensor([0, 0.1, 0.25, 0.5, 1])
    stimuli = contrasts.repeat(80)
    model = pn.PopulationModel(COUNTS, tuning=pn.Contrast())
    posterior = model.fit(circuit.record(stimuli), stimuli, progress=False, num_samples=200)

    true_r = torch.stack([pairs(circuit.record(c.repeat(40_000)).T.corrcoef()).mean() for c in contrasts])
    r_low, r_high = interval(pairs(posterior.noise_correlations(None, 100)).mean(-1))
    r_covered = (r_low <= true_r) & (true_r <= r_high)
    truth = circuit.share(contrasts)
    low, high = interval(posterior.pool_share())
    # No draw of the share is exactly 0, so an interval covers 0 if it reaches 0.02.
    covered = (low <= truth.clamp(min=0.02 * (top_share == 0))) & (truth <= high)
    row = [covered.double().mean(), r_covered.double().mean(), posterior.check().passed]
    return [float(value) for value in (*row, truth[-1], low[-1], high[-1])]


def circuits(seeds: int) -> Iterator[list[object]]:
    """How often 90% intervals hold the true share and mean correlation, for each kind of circuit."""
    totals = []
    for name in CIRCUITS:
        means = np.mean([one_circuit(name, seed) for seed in range(seeds)], 0)
        totals.append(means)
        yield [name, *(f"{x:.0%}" for x in means[:3]), f"{means[3]:.2f}", f"{means[4]:.2f} to {means[5]:.2f}"]
    yield ["all", *(f"{x:.0%}" for x in np.mean(totals, 0)[:3]), "", ""]


class GeneralStart(pn.PopulationModel):
    """The same model. As it overrides ``__call__``, it is fitted from the general warm start."""

    def __call__(self, *args: object, **kwargs: object) -> Tensor:
        return super().__call__(*args, **kwargs)


STARTS = {"its own": pn.PopulationModel, "general": GeneralStart}


def start_cases() -> list[tuple[str, dict, Tensor, Tensor]]:
    """The name, the model's options, the responses and the stimuli of each case that the starts meet."""
    torch.manual_seed(0)
    patterns, labels = truths.trials(truths.population(30, 8), 30)
    contrasts = torch.tensor([0.1, 0.3, 1]).repeat(80)
    counts = truths.contrast_circuit(8, 0.9).record(contrasts)
    return [
        ("sphere, 30 neurons", {}, patterns, labels),
        ("counts, 8 neurons", {"family": COUNTS, "rank": 1, "tuning": pn.Contrast()}, counts, contrasts),
    ]


def starts() -> Iterator[list[object]]:
    """The time of a fit of 120 trials from each start, and its score on the others."""
    for name, options, responses, stimuli in start_cases():
        for start, kind in STARTS.items():
            clock = time.process_time()
            posterior = kind(**options).fit(responses[:120], stimuli[:120], progress=False, num_samples=200)
            seconds = time.process_time() - clock
            score = posterior.log_prob(responses[120:], stimuli[120:]).mean()
            yield [name, start, f"{seconds:.1f}", f"{score:.2f}", posterior.converged]


def coverage(seeds: int, family: type) -> Iterator[list[object]]:
    def on_sphere(neurons: int, conditions: int, each: int, tuning: float) -> tuple[Tensor, Tensor]:
        truth = truths.population(neurons, conditions, tuning)
        posterior = pn.PopulationModel().fit(*truths.trials(truth, each), progress=False, num_samples=400)
        return posterior.mean_response(), truth.moments("exact").mean

    def of_counts(circuit: truths.Circuit, stimuli: Tensor, tuning: object = None) -> tuple[Tensor, Tensor]:
        model = pn.PopulationModel(family, tuning=tuning)
        posterior = model.fit(circuit.record(stimuli), stimuli, progress=False, num_samples=400)
        if len(stimuli.unique(dim=0)) < 50:
            checked = stimuli.unique(dim=0)
        else:
            checked = torch.arange(0.0, 360, 10)
        return posterior.mean_response(conditions=checked), circuit.mean(checked)

    labels = torch.arange(8).repeat(20)
    turn = pn.Circular(360)
    gratings = torch.cartesian_prod(22.5 * torch.arange(8), torch.tensor([0, 0.06, 0.12, 0.25, 0.5, 1]))
    cases = {
        "sphere: 30 neurons, 8 conditions x 5 trials": lambda: on_sphere(30, 8, 5, 0.7),
        "sphere: 30 neurons, 8 x 30": lambda: on_sphere(30, 8, 30, 0.7),
        "sphere: 80 neurons, 12 x 10": lambda: on_sphere(80, 12, 10, 0.5),
        "counts: 40 neurons, 8 x 20, 3 spikes each": lambda: of_counts(truths.normalised(40, 3, 8), labels),
        "counts: 40 neurons, 8 x 20, 0.3 spikes each": lambda: of_counts(
            truths.normalised(40, 0.3, 8), labels
        ),
        "counts: 40 neurons, 400 angles": lambda: of_counts(
            truths.normalised(40, 3), 360 * torch.rand(400), turn
        ),
        "another model: 30 head-direction cells, 1,000 angles": lambda: of_counts(
            truths.head_direction(30), 360 * torch.rand(1000), turn
        ),
        "another model: 30 visual cells, 8 orientations x 6 contrasts x 10": lambda: of_counts(
            truths.visual_cortex(30), gratings.repeat(10, 1), (pn.Circular(180), pn.Continuous())
        ),
    }
    for name, case in cases.items():
        shares = []
        for seed in range(seeds):
            torch.manual_seed(seed)
            means, truth = case()
            low, high = means.quantile(means.new_tensor([0.05, 0.95]), dim=0)
            shares.append(float(((low < truth) & (truth < high)).double().mean()))
        yield [name, f"{np.mean(shares):.1%}", f"{min(shares):.1%} to {max(shares):.1%}"]


def timed(
    name: str, counts: Tensor, codes: Tensor, held: Tensor, fits: list[tuple[str, Path]]
) -> Iterator[list]:
    """Each fit is a family and a checkout. Its time is also given over the first's."""
    first = None
    for family, checkout in fits:
        if family == "ProjectedNormal":
            rows = pn.normalize(counts)
        else:
            rows = counts
        with tempfile.TemporaryDirectory() as folder:
            job = Path(folder, "job")
            result = Path(folder, "result")
            torch.save((family, rows[~held], codes[~held], rows[held], codes[held]), job)
            command = [sys.executable, Path(__file__).with_name("population_speed.py"), job, result]
            subprocess.run(command, env=os.environ | {"PYTHONPATH": str(checkout)}, check=True)
            seconds, gigabytes, score, converged = torch.load(result)
        first = first or seconds
        figures = [f"{seconds:.1f}", f"{seconds / first:.2f}", f"{gigabytes:.2f}", f"{score:.2f}", converged]
        yield [name, family, checkout.name, *figures]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument(
        "part",
        choices=[
            "patterns",
            "counts",
            "shuffle",
            "circuits",
            "start",
            "unseen",
            "coverage",
            "speed",
            "large",
        ],
    )
    parser.add_argument("paths", nargs="*", type=Path, help="the CSV files")
    parser.add_argument("--release", type=Path, help="a checkout of another release, to time beside this one")
    parser.add_argument(
        "--seeds", type=int, default=3, help="the simulations in a row of `coverage` or `circuits`"
    )
    parser.add_argument("--thin", action="store_true", help="in `counts`, also keep a tenth of the spikes")
    parser.add_argument("--multinomial", action="store_true", help="in `counts`, `unseen` and `coverage`")
    options = parser.parse_args()
    if options.multinomial:
        family = pn.ProjectedNormalMultinomial
    else:
        family = COUNTS
    if not options.paths and options.part not in ("circuits", "start", "coverage", "large"):
        parser.error(f"{options.part} needs the paths of the CSV files")
    torch.set_num_threads(1)
    print_setting()
    sessions = [Session.read(path) for path in options.paths]
    here = Path(__file__).resolve().parents[1]
    checkouts = [root.resolve() for root in (here, options.release) if root]
    fits = [("ProjectedNormal", root) for root in checkouts]
    scores = ["Recording", "Model", "Score", "Ours is ahead by", "Decoding", "Ours is ahead by"]
    times = [
        "Data",
        "Family",
        "Checkout",
        "Seconds",
        "Over the first",
        "Peak GB",
        "Held-out score",
        "Converged",
    ]

    if options.part == "patterns":
        others = {"von Mises-Fisher": rivals.von_mises_fisher, "shrinkage LDA": rivals.shrinkage_lda}
        rows = compare(sessions, ours(pn.PopulationModel(normalize=True)), others)
        print_table("Held-out log density of the counts scaled to length 1:", scores, rows)
    elif options.part == "counts":
        others = {
            "Poisson log-normal": rivals.poisson_log_normal,
            "independent negative binomials": rivals.independent_negative_binomial,
            "independent Poisson": rivals.independent_poisson,
            "shrinkage LDA": rivals.shrinkage_lda,
        }
        both = sessions + [session.thinned() for session in sessions if options.thin]
        rows = compare(both, ours(pn.PopulationModel(family)), others)
        print_table("Held-out log probability of the counts:", scores, rows)
    elif options.part == "shuffle":
        header = ["Recording", "Root mean square", "Largest", "90% intervals that exclude 0"]
        print_table("Fitted noise correlations:", header, shuffle_control([s.shuffled() for s in sessions]))
    elif options.part == "circuits":
        header = [
            "Circuit",
            "Share covered",
            "Mean correlation covered",
            "Check passed",
            "Top share",
            "Its interval",
        ]
        print_table("90% intervals, at each contrast:", header, circuits(options.seeds))
    elif options.part == "start":
        print_table("The start:", ["Data", "Start", "CPU seconds", "Held-out score", "Converged"], starts())
    elif options.part == "unseen":
        header = ["Left out", "Trials", "Squared error, tuned", "Pooled", "Poisson score, tuned", "Pooled"]
        print_table(
            "Predicting a pair of contrasts that was never seen:", header, unseen(sessions[0], family)
        )
    elif options.part == "coverage":
        print_table(
            "90% intervals for the mean response:",
            ["Truth", "Cover", "Range"],
            coverage(options.seeds, family),
        )
    elif options.part == "speed":
        fits += [
            (name, root) for name in ("ProjectedNormalMultinomial", COUNTS.__name__) for root in checkouts
        ]
        rows = (row for s in sessions for row in timed(s.name, s.counts, s.codes, s.folds == 0, fits))
        print_table("The default fit of four folds, scored on the fifth:", times, rows)
    else:
        torch.manual_seed(0)
        responses, codes = truths.trials(truths.population(126, 8), 20)
        rows = timed("126 x 8 x 144", responses, codes, torch.arange(len(codes)) >= 144, fits)
        print_table("Neurons x conditions x trials:", times, rows)
        torch.manual_seed(0)
        responses, codes = truths.trials(truths.population(500, 50), 204)
        rows = timed("500 x 50 x 10,000", responses, codes, torch.arange(len(codes)) >= 10_000, fits)
        print_table("Neurons x conditions x trials:", times, rows)


if __name__ == "__main__":
    main()
