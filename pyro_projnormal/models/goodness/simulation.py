"""Reading what is to be checked, and simulating another data set like the observed one."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.distributions import Distribution

from ...angles import from_angle
from ...data import Data, grid_step, read_labels, read_rows, read_weights, refuse_rows
from ...fitting import Fit, FittedRows, refit, require_memory, rows_of
from ...maths import dot
from ..mixture import MixtureFit, concentration_of, mixture_refitter
from .law import Law

# Weights are simulated as repeated rows, which may hold this many numbers.
_MOST_NUMBERS = 10**7
# A fit's standard deviation is at least 32 rounding errors of its μ. One within this many is at that floor.
_LEAST_SPREAD = 48


class Rounding(NamedTuple):
    """Angles that were recorded as ``origin`` + k ``step``, in radians from 0 to 2π.

    Replicates that were not rounded alike would reject a right model.
    """

    origin: float
    step: float

    @staticmethod
    def find(rows: Tensor) -> "Rounding | None":
        """The grid that holds these unit vectors, if some of them are tied."""
        angles = _angles(rows)
        distinct = angles.unique()
        if len(distinct) < len(rows):
            step = grid_step(angles, math.tau)
        else:
            step = None
        if step is None or step > 1.01 * math.pi / 2:  # Fewer points than four are no compass.
            return None
        if abs(math.tau / step - round(math.tau / step)) < 0.05:
            step = math.tau / round(math.tau / step)
        phases = distinct * (math.tau / step)
        cos = float(phases.cos().mean())
        sin = float(phases.sin().mean())
        # Angles that only lie very close together look tied to ``grid_step``, and share no phase.
        if math.hypot(cos, sin) > 0.95:
            return Rounding(math.atan2(sin, cos) * step / math.tau, step)
        return None

    def round(self, rows: Tensor) -> Tensor:
        """The rows, each moved to the nearest point of the grid."""
        return self._rows(self._steps(rows))

    def break_ties(self, rows: Tensor) -> Tensor:
        """Tied rows, spaced evenly over their bin. The steps of their cdf would swamp any real misfit.

        Their order in the bin is random. Where rows have laws of their own, that of a sorted table would
        put some laws low in the bin and others high, as no replicate does.
        """
        shuffle = torch.randperm(len(rows), device=rows.device)
        steps, order = self._steps(rows)[shuffle].sort(stable=True)
        first, end = (torch.searchsorted(steps, steps, side=side) for side in ("left", "right"))
        within = (torch.arange(len(steps)).to(steps) - first + 0.5) / (end - first) - 0.5
        return self._rows((steps + within)[shuffle[order].argsort()])

    def _steps(self, rows: Tensor) -> Tensor:
        """Each row's number of steps from the origin. A grid need not divide the circle evenly."""
        return ((_angles(rows) - self.origin + self.step / 2).remainder(math.tau) / self.step).floor()

    def _rows(self, steps: Tensor) -> Tensor:
        """The unit vectors at these numbers of steps from the origin."""
        return from_angle(self.origin + self.step * steps, unit="rad")


def _angles(rows: Tensor) -> Tensor:
    """The angle of each row, in radians from 0 to 2π."""
    return torch.atan2(rows[:, 1], rows[:, 0]).remainder(math.tau)


class Study(NamedTuple):
    """The observed rows and their law, and a function that simulates new rows and their law as fitted."""

    law: Law
    rows: Tensor
    simulate: Callable[[], tuple[Law, Tensor]]
    description: str
    rounding: Rounding | None
    is_known: bool  # Whether the replicates keep the law as it is, with no new fit.
    axial: bool


def _with_random_ends(rows: Tensor) -> Tensor:
    """Each axis by an end that is drawn at random, and does not depend on the end that was given."""
    reference = torch.randn_like(rows)
    return torch.where(dot(rows, reference)[:, None] < 0, -rows, rows)


def read_study(
    fit: Fit | MixtureFit | Distribution, data: Data, groups: Data, weights: Data, axial: bool
) -> Study:
    """Check the arguments of ``goodness_of_fit``, and decide how its replicates are made."""
    if isinstance(fit, Fit | MixtureFit):
        distribution = fit.distribution
    else:
        distribution = fit
    whole = Law.of(distribution)
    fitted = _fitted_rows(fit)
    n = whole.parts.loc.shape[-1]
    # The draws number ten for each dimension, and the statistics hold about eight copies of them.
    require_memory(80 * n**2, whole.logits.device, f"A check in {n} dimensions", "Check fewer columns.")
    _require_resolved(fit, whole)
    axial = axial or (isinstance(fit, Fit) and fit.axial)
    if axial and whole.parts.loc.any():
        raise ValueError(
            "axial=True needs a distribution that treats y and −y alike, so its loc must be 0. Fit the rows "
            "with pn.max_likelihood(data, axial=True)."
        )
    rows, codes, is_fitted = _read_observed(fit, fitted, distribution, data, groups, weights, axial)
    law = whole.take(codes)
    rows = law.project(rows)
    if axial:
        rows = _with_random_ends(rows)
    rounding = None
    if law.on_a_curve and law.parts.B is None:
        rounding = Rounding.find(rows)
    note = ""
    if rounding is not None:
        note = f" Its angles are rounded to {math.degrees(rounding.step):.4g}°, like the data."

    def draw(law: Law, count: int, rounding: Rounding | None) -> Tensor:
        """Rows from the law, rounded if there is a grid."""
        drawn = law.sample(count).reshape(count, n)
        if rounding is None:
            return drawn
        return rounding.round(drawn)

    if fitted is None:
        description = "The parameters are taken as known in each simulated data set."

        def simulate_known() -> tuple[Law, Tensor]:
            """The law itself, and new rows from it."""
            return law, draw(law, len(rows), rounding)

        return Study(law, rows, simulate_known, description + note, rounding, is_known=True, axial=axial)

    training = fitted.codes[_repeated_index(fitted.weights, n)]
    source = whole.take(training)
    fit_rows = _refitter(fit, training)

    def simulate() -> tuple[Law, Tensor]:
        """The law as it is fitted to new rows; and those rows, or others if the data were held out."""
        if is_fitted:
            sample = draw(source, len(training), rounding)
            return Law.of(fit_rows(sample)).take(codes), sample
        sample = draw(source, len(training), None)
        return Law.of(fit_rows(sample)).take(codes), draw(law, len(rows), rounding)

    description = "Each simulated data set is fitted again."
    if not is_fitted:
        description = (
            f"These are not the fitted rows, so they are taken as independent of them. {description}"
        )
    return Study(law, rows, simulate, description + note, rounding, is_known=False, axial=axial)


def _fitted_rows(fit: Fit | MixtureFit | Distribution) -> FittedRows | None:
    """The rows that were fitted, or None for a distribution that is taken as known."""
    if not isinstance(fit, Fit):
        if isinstance(fit, MixtureFit):
            return fit.fitted
        return None
    fitted = rows_of(fit)
    if fitted is None:
        raise ValueError(
            "This fit does not hold its rows, so its fitting cannot be repeated. Fit rows, in one process, "
            "or pass fit.distribution to take its parameters as known."
        )
    return fitted


def _refitter(fit: Fit | MixtureFit | Distribution, codes: Tensor) -> Callable[[Tensor], Distribution]:
    """A function that fits the same model to other rows of these groups."""
    if isinstance(fit, MixtureFit):
        return mixture_refitter(fit)
    assert isinstance(fit, Fit)
    return lambda rows: refit(fit, rows, codes).distribution


def _require_resolved(fit: Fit | MixtureFit | Distribution, law: Law) -> None:
    """Refuse a fit that is wider than its rows only because its dtype allows no narrower."""
    if isinstance(fit, Fit) and "covariance" in fit.edges:
        dtype = fit.params["loc"].dtype
        loc, covariance, _, _ = law.parts
        if concentration_of(loc, covariance.dense()).max() * _LEAST_SPREAD * torch.finfo(dtype).eps > 1:
            raise ValueError(
                f"The rows are too concentrated for a fit in {str(dtype).removeprefix('torch.')}, which "
                "stopped at its least spread. Fit them in float64, and check that."
            )


def _read_observed(
    fit: Fit | MixtureFit | Distribution,
    fitted: FittedRows | None,
    distribution: Distribution,
    data: Data,
    groups: Data,
    weights: Data,
    axial: bool,
) -> tuple[Tensor, Tensor, bool]:
    """The rows, each as often as it was seen; their index into the batch; and whether they were fitted."""
    n = distribution.event_shape[0]
    if isinstance(fit, Fit):
        labels = fit.groups
    else:
        labels = None
    table = read_rows(data, columns=fitted and fitted.columns, width=n, beside=groups)
    rows = table.values
    codes = torch.arange(len(table.values), device=table.values.device)
    if groups is not None and labels is None:
        raise ValueError("groups is only for a Fit that was made with groups. Leave it out.")
    if fitted is None and distribution.batch_shape not in ((), (len(rows),)):
        raise ValueError(
            f"The distribution has batch_shape {tuple(distribution.batch_shape)} for {len(rows)} rows. Give "
            "one distribution, or one for each row."
        )
    if weights is None:
        frequencies = torch.ones_like(rows[:, 0])
    else:
        frequencies = read_weights(weights, table).to(rows)
    if labels is not None and groups is not None:
        codes = read_labels(groups, table).among(labels).to(codes)
    is_fitted = fitted is not None and _same_rows(rows[frequencies > 0], fitted.rows, axial)
    if is_fitted and fitted is not None:
        rows, frequencies, codes, _ = fitted
    elif labels is not None and groups is None:
        raise ValueError(
            "The fit has groups, and these are not its rows. Pass groups, with a label for each."
        )
    index = _repeated_index(frequencies, n)
    if len(index) < 3:
        raise ValueError(f"data has {len(index)} rows, and a check needs at least 3.")
    # A row of weight 0 may hold anything. Another stands in for it, so that a message has the right number.
    _require_support(distribution, torch.where(frequencies[:, None] > 0, rows, rows[index[0]]))
    return rows[index], codes[index], is_fitted


def _same_rows(rows: Tensor, fitted: Tensor, axial: bool) -> bool:
    """Whether these are the fitted rows, in any order, and up to their projection onto the support."""
    if rows.shape != fitted.shape:
        return False
    both = torch.nn.functional.normalize(torch.stack([rows, fitted]), dim=-1)
    if axial:  # The products of neighbouring coordinates are the same at either end.
        both = torch.cat([both.abs(), both * both.roll(1, -1)], -1)
    first, second = both.sort(1).values
    return torch.allclose(first, second, rtol=0, atol=1e-6)


def _repeated_index(frequencies: Tensor, n: int) -> Tensor:
    """Each row's index, as often as it was seen."""
    total = float(frequencies.sum())
    limit = max(_MOST_NUMBERS // n, len(frequencies))
    if total > limit + 0.5:
        raise ValueError(
            f"The weights sum to {total:.4g}. The check simulates a row for each observation, and in {n} "
            f"dimensions takes at most {limit:,}. Fit and check a random subsample of the observations."
        )
    whole = frequencies.round()
    fault = "is not a whole number, so it cannot be simulated."
    refuse_rows((frequencies - whole).abs() > 1e-6, "weights", fault)
    return torch.repeat_interleave(whole.long())


def _require_support(distribution: Distribution, rows: Tensor) -> None:
    """Refuse a row that is outside the distribution's support."""
    family: Data = getattr(distribution, "component_distribution", distribution)
    support = family.support
    if support.B is None or support.B.dim() == 2:
        support.require(rows, "data")
    else:
        distribution.log_prob(rows)
