"""The parametric bootstrap."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import torch
from torch import Tensor
from torch.distributions import Distribution

from ...data import Data, require_count, warn_caller
from ...fitting import Fit, progress_bar
from ...maths import seeded_torch
from ...results import FitWarning, Picklable
from ..mixture import MixtureFit
from .discrepancy import Discrepancy, against_cdf, against_draws, kept_ranks
from .law import Law
from .simulation import Study, read_study
from .uniformity import against_uniform, is_nearly_uniform

# Simulation stops once this many replicates fit as badly as the data (Besag and Clifford's rule). The
# p-value stays valid, a sound fit costs a third of the replicates, and no p-value below 0.1 is changed.
_EXCEEDANCES = 20
# Rows that were drawn after torch.manual_seed(0) must not come back as the first replicate at seed=0.
_STREAM = 0x5EED1E55
# A statistic whose log varies by less than this is constant but for rounding, and says nothing.
_NO_SPREAD = 1e-10


@dataclass(frozen=True)
class GoodnessOfFit(Picklable):
    """The result of ``goodness_of_fit``, which ``pn.plot.quantiles`` draws.

    Attributes:
        statistic: the largest of several, such as Watson's U² on the circle. Each is measured in standard
            deviations of its log over the replicates.
        pvalue: how often rows from the model itself fit as badly. A small value rejects the model.
        replicates: how many data sets were simulated.
        feature: the quantity whose distribution departs most from the model's.
        message: what was allowed for.
        levels: probabilities from 0 to 1.
        observed: the model's cdf of that feature, at the data's quantiles of those levels.
        simulated: the same for each replicate.

    Example:
        >>> y = pn.angles.from_angle(torch.arange(30.0), unit="deg")
        >>> pn.goodness_of_fit(pn.ProjectedNormal(torch.zeros(2)), y).pvalue
        0.005
    """

    statistic: float
    pvalue: float
    replicates: int
    feature: str
    message: str
    levels: Tensor = field(repr=False, compare=False)
    observed: Tensor = field(repr=False, compare=False)
    simulated: Tensor = field(repr=False, compare=False)


def goodness_of_fit(
    fit: Fit | MixtureFit | Distribution,
    data: Data,
    *,
    seed: int = 0,
    groups: Data = None,
    weights: Data = None,
    axial: bool = False,
    replicates: int = 199,
    progress: bool | None = None,
) -> GoodnessOfFit:
    """Test whether the rows could have come from a model, in any dimension, by parametric bootstrap.

        p = (1 + the replicates that fit as badly) / (1 + the replicates)

    Each replicate is drawn from the fit and fitted in the same way, so the fitted parameters are allowed for.
    A distribution is taken as known: one that was fitted to these rows would pass too easily. If the
    angles on a circle are rounded, to 10° say, so are those of the replicates.

    With ``pn.SphericalUniform(n)`` it is a test of uniformity. That has nearly the power of Rayleigh's test
    against one cluster, and also finds opposite clusters and girdles.

    Args:
        fit: a ``Fit``, a mixture, or a distribution. That may be a mixture, or have a batch entry per row.
        data: the fitted rows, whose groups and weights the fit remembers; or else held-out rows.
        seed: for the simulation. The caller's random state is left alone.
        groups: a label for each held-out row, for a fit with groups.
        weights: how often each row was seen, in whole numbers. They are simulated as repeated rows, so
            they may sum to at most 10⁷ / n.
        axial: whether the rows are axes, so that the end that was recorded must not count. It is implied by
            an axial fit, and needs a distribution whose loc is 0.
        replicates: the most data sets to simulate. It stops early once the p-value is clearly large.
        progress: whether to show a bar. By default, only on long work in a terminal or a notebook.

    Example:
        >>> y = pn.angles.from_angle([0, 5, 10, 15, 170, 175, 180] * 5, unit="deg")
        >>> pn.goodness_of_fit(pn.max_likelihood(y, covariance="isotropic"), y, replicates=19).pvalue
        0.05
    """
    # Fewer than 19 replicates cannot give a p-value of 0.05.
    replicates = require_count("replicates", replicates, 19)
    seed = require_count("seed", seed, 0)
    with seeded_torch(seed ^ _STREAM), progress_bar("goodness_of_fit", progress) as tick:
        study = read_study(fit, data, groups, weights, axial)
        is_uniform = study.is_known and is_nearly_uniform(study.law, len(study.rows))
        results = [_measure(study, study.law, study.rows, is_uniform)]
        failures = 0
        worse = 0
        while len(results) <= replicates and worse < _EXCEEDANCES:
            tick()
            try:
                law, rows = study.simulate()
            except ValueError as error:
                # The observed rows could be fitted, so they are compared with replicates that can be.
                failures += 1
                if failures > replicates:
                    raise ValueError(
                        f"Most draws from this fit cannot be fitted again ({error}). Check a simpler model."
                    ) from error
                continue
            results.append(_measure(study, law, rows, is_uniform))
            scores = _standardise(results)
            worse = int((scores[1:].amax(1) >= scores[0].max()).sum())
    if not scores.isfinite().any():
        raise ValueError("The statistic is the same for every simulated data set, so it gives no p-value.")
    if not getattr(fit, "converged", True):
        warn_caller(
            "This fit did not converge, so a small p-value may be the fault of the search.", FitWarning
        )

    count = len(results) - 1
    pvalue = (worse + 1) / (count + 1)
    if worse >= _EXCEEDANCES:
        pvalue = worse / count
    message = study.description
    if is_uniform:
        message += " The law is uniform or nearly so, and the statistic is that of a test of uniformity."
    if failures:
        message += f" {failures} more could not be fitted, and were left out."
    worst = results[0].worst
    if worst is None:
        worst = int(scores[0, : len(results[0].features)].argmax())
    quantiles = torch.stack([result.quantiles[worst] for result in results])
    return GoodnessOfFit(
        statistic=float(scores[0].max()),
        pvalue=pvalue,
        replicates=count,
        feature=results[0].features[worst],
        message=message,
        levels=(kept_ranks(len(study.rows)).double() + 0.5) / len(study.rows),
        observed=quantiles[0],
        simulated=quantiles[1:],
    )


def _measure(study: Study, law: Law, rows: Tensor, is_uniform: bool) -> Discrepancy:
    """How badly the observed rows, or those of a replicate, fit their law."""
    if study.rounding is not None:
        rows = study.rounding.break_ties(rows)
    if is_uniform:
        found = against_uniform(law, rows, study.axial)
    elif law.on_a_curve:
        found = against_cdf(law, rows, study.axial)
    else:
        found = against_draws(law, rows)
    if not found.statistics.isfinite().all():
        raise ValueError(
            "The statistic is not finite, as when a distribution's parameters are not. Check them."
        )
    return found


def _standardise(results: Sequence[Discrepancy]) -> Tensor:
    """The log of each statistic, in standard deviations from its mean. One that never varies gets −inf.

    The data are standardised together with the replicates, so that all are treated alike.
    """
    logs = torch.stack([result.statistics for result in results]).clamp(min=1e-300).log()
    spreads = logs.std(0)
    return torch.where(spreads > _NO_SPREAD, (logs - logs.mean(0)) / spreads, -torch.inf)
