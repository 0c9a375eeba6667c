"""The parametric bootstrap."""

from dataclasses import dataclass, field

import torch
from torch import Tensor
from torch.distributions import Distribution

from ...data import Data, require_count, warn_caller
from ...fitting import Fit, progress_bar
from ...results import FitWarning, Picklable
from ..mixture import MixtureFit
from .discrepancy import FEATURES, Discrepancy, against_cdf, against_draws, kept_ranks
from .law import Law
from .simulation import read_study

# Simulation stops once this many replicates fit as badly as the data (Besag and Clifford's rule). The
# p-value stays valid, a sound fit costs a third of the replicates, and no p-value below 0.1 is changed.
_EXCEEDANCES = 20
# Rows that were drawn after torch.manual_seed(0) must not come back as the first replicate at seed=0.
_STREAM = 0x5EED1E55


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
    replicates: int = 199,
    progress: bool | None = None,
) -> GoodnessOfFit:
    """Test whether the rows could have come from a model, in any dimension, by parametric bootstrap.

        p = (1 + the replicates that fit as badly) / (1 + the replicates)

    Each replicate is drawn from the fit and fitted in the same way, so the fitted parameters are allowed for.
    A distribution is taken as known: one that was fitted to these rows would pass too easily. If the
    angles on a circle are rounded, to 10° say, so are those of the replicates.

    Args:
        fit: a ``Fit``, a mixture, or a distribution. That may be a mixture, or have a batch entry per row.
        data: the fitted rows, whose groups and weights the fit remembers; or else held-out rows.
        seed: for the simulation. The caller's random state is left alone.
        groups: a label for each held-out row, for a fit with groups.
        weights: how often each row was seen, in whole numbers. They are simulated as repeated rows, so
            they may sum to at most 10⁷ / n.
        replicates: the most data sets to simulate. It stops early once the p-value is clearly large.
        progress: whether to show a bar. By default, only on long work in a terminal or a notebook.

    Example:
        >>> y = pn.angles.from_angle([0, 5, 10, 15, 170, 175, 180] * 5, unit="deg")
        >>> pn.goodness_of_fit(pn.max_likelihood(y, covariance="isotropic"), y, replicates=19).pvalue
        0.05
    """
    # Fewer than 19 replicates cannot give a p-value of 0.05.
    replicates, seed = require_count("replicates", replicates, 19), require_count("seed", seed, 0)
    with torch.random.fork_rng(), progress_bar("goodness_of_fit", progress) as tick:
        torch.manual_seed(seed ^ _STREAM)
        study = read_study(fit, data, groups, weights)
        circle = study.law.on_a_curve

        def measure(law: Law, rows: Tensor) -> Discrepancy:
            rows = rows if study.rounding is None else study.rounding.break_ties(rows)
            return against_cdf(law, rows) if circle else against_draws(law, rows)

        results, failures, worse = [measure(study.law, study.rows)], 0, 0
        while len(results) <= replicates and worse < _EXCEEDANCES:
            tick()
            try:
                results.append(measure(*study.simulate()))
            except ValueError as error:
                # The observed rows could be fitted, so they are compared with replicates that can be.
                if (failures := failures + 1) > replicates:
                    raise ValueError(
                        f"Most draws from this fit cannot be fitted again ({error}). Check a simpler model."
                    ) from error
                continue
            # The data are standardised together with the replicates, so that all are treated alike.
            scores = torch.stack([result.statistics for result in results]).clamp(min=1e-300).log()
            scores = (scores - scores.mean(0)) / scores.std(0).clamp(min=1e-300)
            worse = int((scores[1:].amax(1) >= scores[0].max()).sum())
    if not scores.isfinite().all():
        raise ValueError(
            "The statistic is not finite, as when a distribution's parameters are not. Check them."
        )
    count, worst = len(results) - 1, int(scores[0, : len(results[0].quantiles)].argmax())
    message = study.description
    if failures:
        message += f" {failures} more could not be fitted, and were left out."
    if not getattr(fit, "converged", True):
        warn_caller(
            "This fit did not converge, so a small p-value may be the fault of the search.", FitWarning
        )
    quantiles = torch.stack([result.quantiles[worst] for result in results])
    return GoodnessOfFit(
        statistic=float(scores[0].max()),
        pvalue=worse / count if worse >= _EXCEEDANCES else (worse + 1) / (count + 1),
        replicates=count,
        feature="the angle" if circle else FEATURES[worst],
        message=message,
        levels=(kept_ranks(len(study.rows)).double() + 0.5) / len(study.rows),
        observed=quantiles[0],
        simulated=quantiles[1:],
    )
