"""Our own side of each timed benchmark, without the peers, for ``release.py`` to run in two checkouts.

A section yields names and workloads. A workload takes a seed, and returns seconds.
"""

import time
from collections.abc import Callable, Iterator
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np
import pyro
import torch

import pyro_projnormal as pn

from . import (
    calibration,
    counts,
    growth,
    mixtures,
    networks,
    population_truths,
    populations,
    posteriors,
    regression,
    scaling,
    speed_densities,
    speed_fits,
    speed_moments,
    twin_models,
    warm_start,
)
from .draws import draw_pn
from .kinds import Case
from .timing import race

Workload = Callable[[int], float]
Section = Iterator[tuple[str, Workload]]


def fastest(call: Callable[[], object]) -> Workload:
    """A call that is the same at every seed, timed by its fastest burst."""
    return lambda seed: race({"call": call}, 0.15)["call"]


def seeded(call: Callable[..., object]) -> Workload:
    """A call that takes ``seed``, timed once."""

    def workload(seed: int) -> float:
        """The CPU seconds of one call."""
        pyro.clear_param_store()
        pyro.set_rng_seed(seed)
        began = time.process_time()
        call(seed=seed)
        return time.process_time() - began

    return workload


def in_each_dtype() -> Iterator[str]:
    """Make each dtype the default in turn, ending with float64, and yield its name."""
    for name in "float32", "float64":
        torch.set_default_dtype(getattr(torch, name))
        yield name


def densities() -> Section:
    """``log_prob`` and ``rsample`` of each family, with their gradients."""
    for dtype in in_each_dtype():
        for n, rows in speed_densities.GRID:
            parameters = speed_densities.gaussian_parameters(n)
            weights = torch.randn(rows, n)
            families = speed_densities.families_in(n)
            del families["Gaussian"]
            for name, (family, arguments) in families.items():
                make = partial(family, **arguments)
                y = make(*parameters).sample((rows,))
                cell = f"{name}, {rows:,} x {n}, {dtype}"
                yield f"log_prob, {cell}", fastest(partial(speed_densities.score, make, parameters, y))
                yield f"rsample, {cell}", fastest(partial(speed_densities.draw, make, parameters, weights))


def special_forms() -> Section:
    """Σ = I, a low rank, an autoencoder's step, and the sizes at which growth is measured."""
    for dtype in in_each_dtype():
        for n, length, rows in speed_densities.IDENTITY_GRID:
            loc = (length * pn.normalize(torch.randn(n))).requires_grad_()
            y = pn.ProjectedNormal(loc).sample((rows,))
            call = partial(speed_densities.score, pn.ProjectedNormal, (loc,), y)
            yield f"Σ = I, ‖μ‖ = {length}, {rows:,} x {n}, {dtype}", fastest(call)
        for rows in speed_densities.LOW_RANK_ROWS:
            parameters = speed_densities.low_rank_parameters(rows)
            y = speed_densities.low_rank_law(*parameters).sample()
            call = partial(speed_densities.score, speed_densities.low_rank_law, parameters, y)
            yield f"rank 2, {rows:,} rows, {dtype}", fastest(call)
        for n in networks.DIMENSIONS:
            encoded = (0.3 * torch.randn(100, n + 1)).requires_grad_()
            call = partial(networks.latent_step, networks.projected_normal, encoded, torch.randn(100, n))
            yield f"autoencoder, n = {n}, {dtype}", fastest(call)
    for form, n, rows in [*growth.IN_THE_ROWS, *growth.IN_N]:
        call = partial(growth.draw_and_score, growth.parameters(form, n), rows)
        yield f"growth, {form}, {rows:,} x {n:,}", fastest(call)


def moments() -> Section:
    """Taylor and exact moments, with their gradients."""
    for dtype in in_each_dtype():
        for method, n in [*product(["taylor"], (3, 12, 48, 128, 256)), *product(["exact"], (3, 12, 48))]:
            parameters = speed_densities.gaussian_parameters(n)
            weights = speed_densities.gaussian_parameters(n)
            function = partial(speed_moments.our_moments, method)
            call = partial(speed_moments.with_gradients, function, parameters, weights)
            yield f"{method}, n = {n}, {dtype}", fastest(call)


def count_laws() -> Section:
    """The fast rule for counts, with its gradient."""
    for trials, n in counts.SIZES:
        for name, call in counts.fast_gradients(trials, n).items():
            yield f"{name}, {trials} x {n}", fastest(call)


def estimators() -> Section:
    """Both estimators, over the paper's draws and on many rows."""

    def each(estimator: Callable, samples: list, seed: int) -> None:
        """Fit every sample. The estimators draw no random numbers."""
        for sample in samples:
            estimator(sample, progress=False)

    for n in speed_fits.DRAWS:
        _, rows, their_moments = zip(*speed_fits.cases(n), strict=True)
        yield f"max_likelihood, n = {n}", seeded(partial(each, pn.max_likelihood, rows))
        yield f"moment_match, n = {n}", seeded(partial(each, pn.moment_match, their_moments))
    for estimator, n, count in scaling.CASES:
        y = pn.ProjectedNormal(**draw_pn(n, 0.5, torch.Generator().manual_seed(0))).sample((count,))
        yield f"{estimator.__name__}, {count:,} x {n}", seeded(partial(each, estimator, [y]))


def mixture_fits() -> Section:
    """Many round clusters, and a few long ones."""
    for length, dtype in product((12, 3), (torch.float64, torch.float32)):
        _, y = mixtures.round_clusters(length, dtype)
        yield f"‖loc‖ = {length}, {dtype}", seeded(partial(pn.fit_mixture, y, mixtures.COMPONENTS))
    for name, covariance, clusters in mixtures.long_clusters():
        yield name, seeded(partial(pn.fit_mixture, torch.cat(clusters), len(clusters), covariance=covariance))


def warm_starts() -> Section:
    """The time for ``SVIGuide`` to arrive, and that of its start alone with many latents."""

    def arrival(course: warm_start.Course, goal: float, seed: int) -> float:
        """The seconds until the guide's loss is down to the goal."""
        pyro.clear_param_store()
        pyro.set_rng_seed(seed)
        model = course.case.model
        return course.first_to_arrive(model, partial(pn.SVIGuide, model), (warm_start.WARM_RATE,), goal)[0]

    def start(case: Case, seed: int) -> None:
        """Start a guide. The global seed has been set."""
        pn.SVIGuide(case.model).median(*case.args)

    for name, make in warm_start.default_cases().items():
        course = warm_start.Course(Case(*make()))
        yield name, partial(arrival, course, course.reference() + warm_start.TARGET)
    for latents in calibration.LATENTS:
        yield f"{latents:,} latents", seeded(partial(start, calibration.many_effects(latents)))


def posterior_fits() -> Section:
    """The default of ``pn.posterior`` on the models that NumPyro also runs."""
    for make in twin_models.MODELS:
        model = posteriors.recording(make(np.random.default_rng(0)), twin_models.pyro_back_end())
        yield make.__name__, seeded(partial(pn.posterior, model, progress=False))


def regressions() -> Section:
    """The variational fit at the sizes of ``regression start`` and ``growth``, and the default's chains."""
    for study in *regression.START_STUDIES, *regression.GROWTH_STUDIES[:2]:
        table = study.simulate(0)
        fit = partial(pn.Regression(study.formula, unit="deg").fit, table, progress=False)
        yield f"variational, {len(table):,} rows", seeded(partial(fit, correct=False))
        if len(table) < 1000:
            yield f"default, {len(table):,} rows", seeded(fit)


def population_fits(recordings: list[Path]) -> Section:
    """The default fit of each family to each recording, of both starts, and of the smaller ``large`` case."""
    for path in recordings:
        session = populations.Session.read(path)
        kept = session.folds != 0
        for family in pn.ProjectedNormal, pn.ProjectedNormalMultinomial, pn.ProjectedNormalPoisson:
            model = pn.PopulationModel(family, normalize=family is pn.ProjectedNormal)
            fit = partial(model.fit, session.counts[kept], session.codes[kept], progress=False)
            yield f"{session.name}, {family.__name__}", seeded(fit)
    for name, options, responses, stimuli in populations.start_cases():
        for start, kind in populations.STARTS.items():
            fit = partial(kind(**options).fit, responses[:120], stimuli[:120], progress=False)
            yield f"{name}, {start} start", seeded(partial(fit, num_samples=200))
    responses, codes = population_truths.trials(population_truths.population(126, 8), 18)
    yield "sphere, 126 neurons", seeded(partial(pn.PopulationModel().fit, responses, codes, progress=False))


SECTIONS: dict[str, Callable[..., Section]] = {
    "densities": densities,
    "forms": special_forms,
    "moments": moments,
    "counts": count_laws,
    "estimators": estimators,
    "mixtures": mixture_fits,
    "warm_start": warm_starts,
    "posteriors": posterior_fits,
    "regression": regressions,
    "populations": population_fits,
}


def workloads_of(section: str, recordings: list[Path]) -> Section:
    """The workloads of one section, in the default dtype of the benchmark that they come from."""
    if section == "populations":
        torch.set_default_dtype(torch.float32)
        return population_fits(recordings)
    torch.set_default_dtype(torch.float64)
    return SECTIONS[section]()
