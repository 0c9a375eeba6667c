"""The kinds of stimulus column, and the basis of functions that tuning curves are sums of.

Each stimulus column has features: a constant, and then waves or one indicator per label. Their products
over the columns are the main effects and the interactions, and have independent priors that fall with
frequency. The products are then rotated to be orthogonal over the fitted trials. So the weights are nearly
independent in the posterior too, and those that the trials say nothing of can stay out of the fit.
A ``Contrast`` column has no features: it multiplies the functions of the others.
"""

import math
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from decimal import Decimal
from numbers import Real
from typing import NamedTuple, TypeAlias

import numpy as np
import torch
from scipy.interpolate import PchipInterpolator
from torch import Tensor

from ...data import Labels, few, require_count, warn_caller

# The products kept, by prior variance: this many, and 16 more for each further combination of labels.
_MOST_PRODUCTS = 240
# A function with less than this share of the variance over the fitted trials is unseen.
_UNSEEN = 1e-9
# The quantiles that stretch a continuous axis. Few enough that the stretch is smooth.
_KNOTS = 9
# The step of a central difference, over the period or the closest knots. Its error is then about 1e-5.
_SLOPE_STEP = 1e-4
# A contrast this many times the largest that was fitted is taken for one in another unit.
_OTHER_UNIT = 10


@dataclass(frozen=True)
class Circular:
    """A stimulus that repeats, such as an orientation or a heading. Its tuning is a Fourier series.

    Args:
        period: a full turn in the stimulus's own unit: 180 for an orientation in degrees, 2π for radians.
        harmonics: how many there are. The default resolves a peak about a twentieth of the period wide.

    Example:
        >>> model = pn.PopulationModel(pn.ProjectedNormalPoisson, tuning=pn.Circular(360))
    """

    period: float
    harmonics: int = 16

    def __post_init__(self) -> None:
        if not (isinstance(self.period, Real) and 0 < float(self.period) < math.inf):
            raise ValueError(f"period must be a positive number, such as 360, not {self.period!r}.")
        # As plain numbers, which can be saved.
        object.__setattr__(self, "period", self.period if type(self.period) is int else float(self.period))
        object.__setattr__(self, "harmonics", require_count("harmonics", self.harmonics))


@dataclass(frozen=True)
class Continuous:
    """A stimulus on a line, such as a speed or a position. Its tuning is a cosine series.

    The axis is stretched where the fitted values crowd, so that values a constant ratio apart are resolved.
    Beyond those values the curves grow less certain, and level off half their range away.

    Args:
        terms: how many cosines there are. The default resolves a peak about a twelfth of the range wide.

    Example:
        >>> model = pn.PopulationModel(tuning=(pn.Circular(180), pn.Continuous(), None))
    """

    terms: int = 40

    def __post_init__(self) -> None:
        object.__setattr__(self, "terms", require_count("terms", self.terms))


@dataclass(frozen=True)
class Contrast:
    """A stimulus that scales the drive: loc = baseline + contrast x tuning(the other columns).

    Several such columns add their drives, as the gratings of a plaid do. The drive may bend away from that
    line, by a saturation that the neurons share and by a smooth amount of each one's own, whose sizes are
    learned. Contrast is at least 0, in any one unit: a fraction or a percentage.

    Example:
        >>> model = pn.PopulationModel(pn.ProjectedNormalPoisson, tuning=(pn.Circular(180), pn.Contrast()))
    """


Kind: TypeAlias = Circular | Continuous | Contrast | None
Tuning: TypeAlias = tuple[Kind, ...]


def read_tuning(tuning: object) -> Tuning | None:
    """One entry per stimulus column, or None where conditions are unrelated labels."""
    if tuning is None:
        return None
    entries = tuple(tuning) if isinstance(tuning, tuple | list) else (tuning,)
    if not entries or not all(isinstance(entry, Kind) for entry in entries):
        raise ValueError(
            "tuning must have an entry for each stimulus column, each pn.Circular(period), pn.Continuous(), "
            f"pn.Contrast() or None for a plain label, not {tuning!r}."
        )
    return entries


class Design(NamedTuple):
    """What is known of some trials, with a row for each. A part that the model lacks has no columns.

    Attributes:
        stimulus: the index of the condition or, with tuning, the functions of the basis.
        contrast: each ``Contrast`` column over its largest fitted value.
        contrast_rank: the same on a scale from 0 to 1 that spaces the fitted values evenly.
        covariates: centred, so that no columns stand for their mean.
        exposure: over the mean exposure of the fitted trials.
    """

    stimulus: Tensor
    contrast: Tensor
    contrast_rank: Tensor
    covariates: Tensor
    exposure: Tensor

    @classmethod
    def of(cls, stimulus: Tensor) -> "Design":
        """Trials of mean exposure, with no contrast and no covariates."""
        nothing = stimulus.new_zeros(len(stimulus), 0, dtype=torch.float64)
        return cls(stimulus, nothing, nothing, nothing, nothing.new_ones(len(stimulus)))

    def select(self, rows: Tensor | slice) -> "Design":
        """Some of the rows."""
        return Design(*(part[rows] for part in self))

    def to(self, like: Tensor) -> "Design":
        """On this tensor's device, and with its dtype for all but indices."""
        return Design(*(part.to(like if part.is_floating_point() else like.device) for part in self))


@dataclass(frozen=True)
class Basis:
    """Functions of the stimulus, of which the first is the constant 1.

    Attributes:
        tuning: the kind of each column.
        axes: for each column, its labels, or the knots of a continuous or a contrast axis.
        products: for each product of features, which feature of each column it takes.
        projection: from the products to the functions, with the constant in the first row and column.
    """

    tuning: Tuning
    axes: Sequence[Sequence[Hashable]]
    products: Tensor
    projection: Tensor

    @property
    def contrast_axes(self) -> list[Sequence[Hashable]]:
        """The knots of each ``Contrast`` column."""
        return [axis for kind, axis in zip(self.tuning, self.axes, strict=True) if isinstance(kind, Contrast)]

    def __call__(self, stimuli: Labels) -> Design:
        """The design of each distinct stimulus."""
        design = self._at(_split_columns(stimuli, self.tuning))
        if (design.contrast > _OTHER_UNIT).any():
            warn_caller(
                f"A contrast is {design.contrast.max():.3g} times the largest that was fitted. Keep to one "
                "unit: fractions or percentages."
            )
        return design

    def neighbours(self, stimuli: Labels) -> Iterator[tuple[float, Design, Design]]:
        """For each smooth column: a small step, and the designs that far above and below each stimulus."""
        columns = _split_columns(stimuli, self.tuning)
        for j, (kind, axis) in enumerate(zip(self.tuning, self.axes, strict=True)):
            if kind is not None:
                width = kind.period if isinstance(kind, Circular) else np.diff(np.array(axis)).min()
                step, values = _SLOPE_STEP * float(width), np.array(columns[j], dtype=float)
                above, below = (
                    self._at([*columns[:j], (values + s).tolist(), *columns[j + 1 :]]) for s in (step, -step)
                )
                yield step, above, below

    def _at(self, columns: Sequence[Sequence[Hashable]]) -> Design:
        products = _multiply(self.tuning, self.axes, self.products, columns)
        design, contrasts, ranks = Design.of(products.to(self.projection) @ self.projection), [], []
        for kind, axis, values in zip(self.tuning, self.axes, columns, strict=True):
            if isinstance(kind, Contrast):
                x, knots = np.array(values, dtype=float), np.array(axis, dtype=float)
                contrasts.append(x / knots[-1])
                ranks.append(PchipInterpolator(knots, np.linspace(0, 1, len(knots)))(x.clip(*knots[[0, -1]])))
        if not contrasts:
            return design
        contrast, rank = (torch.from_numpy(np.stack(parts, -1)) for parts in (contrasts, ranks))
        return design._replace(contrast=contrast, contrast_rank=rank)


class Spectrum(NamedTuple):
    """The prior standard deviations of the functions after the constant, as they depend on the smoothness.

    A band is one frequency of one column, or all of a column's labels.

    Attributes:
        column, frequency: of each band. ``Contrast`` columns have none, and are not counted.
        bands: which bands each product of features holds, as bands x products.
        mixing: the squared rotation, as products x functions.
        share: the mean square over the fitted trials of each function that they see. Those come first.
    """

    column: Tensor
    frequency: Tensor
    bands: Tensor
    mixing: Tensor
    share: Tensor

    def __call__(self, log_smoothness: Tensor, log_column_scale: Tensor, band_offset: Tensor) -> Tensor:
        """A Matérn 5/2 spectrum that each band may depart from, scaled to a variance of 1 over the trials."""
        frequency, bands, mixing, share = (tensor.to(band_offset) for tensor in self[1:])
        length = 0.25 * (2 * log_smoothness).exp()[..., self.column]
        log_sd = 1.5 * (length.log1p() - (length * frequency.square()).log1p()) - _assumed_log_sd(frequency)
        variance = ((2 * (log_sd + log_column_scale[..., self.column]) + band_offset) @ bands).exp() @ mixing
        return (variance / (variance[..., : len(share)] @ share).unsqueeze(-1)).sqrt()


def _assumed_log_sd(frequency: Tensor) -> Tensor:
    """The log standard deviation that the rotation assumes: that of a cubic spline, and 0 at frequency 1."""
    return math.log(2) - frequency.square().log1p()


def build_basis(tuning: Tuning, stimuli: Labels) -> tuple[Basis, Spectrum]:
    """The basis for these trials, and the form of its prior."""
    columns = _split_columns(stimuli, tuning)
    axes = [_axis(kind, values, j) for j, (kind, values) in enumerate(zip(tuning, columns, strict=True))]
    if all(isinstance(kind, Contrast) for kind in tuning):
        constant = Basis(
            tuning, axes, torch.zeros(1, len(tuning), dtype=torch.long), torch.ones(1, 1).double()
        )
        return constant, Spectrum(*[torch.zeros(0).double()] * len(Spectrum._fields))
    combinations = math.prod(len(axis) for kind, axis in zip(tuning, axes, strict=True) if kind is None)
    products, log_sd = torch.zeros(1, 0, dtype=torch.long), torch.zeros(1, dtype=torch.float64)
    frequencies = [_frequencies(kind, axis) for kind, axis in zip(tuning, axes, strict=True)]
    for j, (kind, frequency) in enumerate(zip(tuning, frequencies, strict=True)):
        own = _assumed_log_sd(frequency)
        # Each column is a little weaker than the last, or two of one kind would tie and be mixed.
        own = own - (0 if kind is None else (2 * own).logsumexp(0) / 2) - 0.3 - 0.07 * j
        log_sd = (log_sd.unsqueeze(-1) + torch.nn.functional.pad(own, (1, 0))).flatten()
        added = torch.arange(len(own) + 1).repeat(len(products)).unsqueeze(-1)
        products = torch.cat([products.repeat_interleave(len(own) + 1, 0), added], 1)
        most = min(_MOST_PRODUCTS + 16 * (combinations - 1), len(log_sd))
        kept = log_sd >= log_sd.topk(most).values[-1] - 1e-9
        products, log_sd = products[kept], log_sd[kept]

    features = _multiply(tuning, axes, products, columns)[:, 1:] * log_sd[1:].exp()
    weights = stimuli.codes.cpu().bincount(minlength=len(features)).double() / len(stimuli.codes)
    centre = weights @ features
    variances, rotation = torch.linalg.eigh(((features - centre).T * weights) @ (features - centre))
    variances, rotation, total = variances.flip(0), rotation.flip(1), variances.sum()
    if total < _UNSEEN:
        raise ValueError(
            "Every trial has the same stimulus, contrast aside, so there is no tuning to fit. Drop the "
            "columns that do not vary, and their entries of tuning."
        )
    scaled = torch.cat([-centre.unsqueeze(0), log_sd[1:].exp().diag()]) @ rotation / total.sqrt()
    projection = torch.cat([torch.eye(len(products), 1).to(scaled), scaled], 1)

    column, bands, band_frequencies = [], [], []
    for j, frequency in enumerate(frequencies):
        distinct, band = frequency.unique(return_inverse=True)
        column += [j] * len(distinct)
        band_frequencies.append(distinct)
        bands.append(
            torch.arange(len(distinct)).unsqueeze(-1)
            == torch.cat([torch.tensor([-1]), band])[products[1:, j]]
        )
    share = variances[variances > _UNSEEN * total] / total
    counted = torch.tensor(column).unique(return_inverse=True)[1]
    spectrum = Spectrum(
        counted, torch.cat(band_frequencies), torch.cat(bands).double(), rotation.square(), share
    )
    return Basis(tuning, axes, products, projection), spectrum


def _split_columns(stimuli: Labels, tuning: Tuning) -> list[list[Hashable]]:
    """The distinct stimuli column by column, checked against the kind of each."""
    rows = []
    for code, level in enumerate(stimuli.levels):
        whole = not isinstance(level, tuple) or (len(tuning) == 1 and tuning[0] is None and len(level) > 1)
        row = (level,) if whole or not isinstance(level, tuple) else level
        if len(row) != len(tuning):
            raise ValueError(
                f"tuning has {len(tuning)} entries, but trial {_first_trial(stimuli, code)} has the stimulus "
                f"{level!r}. Give one column of stimuli for each entry, and one row for each trial."
            )
        for j, (kind, value) in enumerate(zip(tuning, row, strict=True)):
            if kind is None:
                continue
            is_number = isinstance(value, Real | Decimal) and math.isfinite(value)
            if not is_number or (isinstance(kind, Contrast) and value < 0):
                name = j if stimuli.columns is None else repr(stimuli.columns[j])
                remedy = (
                    "a number of at least 0. Give each sign a Contrast column of its own, or use Continuous"
                    if is_number
                    else "a finite number. Convert that column, or make its entry of tuning None"
                )
                raise ValueError(
                    f"Trial {_first_trial(stimuli, code)} has {value!r} in stimulus column {name}, but "
                    f"{kind} "
                    f"needs {remedy}."
                )
        rows.append(row)
    return [list(column) for column in zip(*rows, strict=True)]


def _first_trial(stimuli: Labels, code: int) -> int:
    return int((stimuli.codes == code).nonzero()[0])


def _axis(kind: Kind, values: list[Hashable], column: int) -> list[Hashable]:
    """A column's labels, or the quantiles of its values. A circular one needs neither."""
    if kind is None:
        return list(dict.fromkeys(values))
    distinct = np.unique(np.array(values, dtype=float))
    if isinstance(kind, Circular):
        _check_unit(kind.period, distinct, column)
        return []
    if len(distinct) < 2:
        raise ValueError(
            f"Stimulus column {column} is always {distinct[0]:g}. Drop it, and its entry of tuning."
        )
    return np.quantile(distinct, np.linspace(0, 1, min(_KNOTS, len(distinct)))).tolist()


def _check_unit(period: float, values: np.ndarray, column: int) -> None:
    span, largest, turn = np.ptp(values), np.abs(values).max(), 1.001 * math.tau
    in_radians = period >= 90 and span > 1 and largest <= turn
    in_degrees = period <= turn and span >= 90 and largest <= 360
    if in_radians or in_degrees:
        warn_caller(
            f"Stimulus column {column} runs from {values[0]:.4g} to {values[-1]:.4g}, as if in "
            f"{'radians' if in_radians else 'degrees'}, but its period is {period:.4g}. Use one unit."
        )


def _frequencies(kind: Kind, axis: Sequence[Hashable]) -> Tensor:
    """The frequency of each feature after the constant. At 1 a wave has about one peak over the stimuli."""
    if isinstance(kind, Circular):
        return torch.arange(1, kind.harmonics + 1).double().repeat(2)
    if isinstance(kind, Continuous):
        return torch.arange(1, kind.terms + 1).double() / 3
    return torch.ones(0 if isinstance(kind, Contrast) else len(axis), dtype=torch.float64)


def _features(kind: Kind, axis: Sequence[Hashable], values: Sequence[Hashable]) -> Tensor:
    """The features after the constant, as values x features."""
    if kind is None:
        codes = {label: index for index, label in enumerate(axis)}
        if unknown := [value for value in values if value not in codes]:
            raise ValueError(
                f"The label {unknown[0]!r} was not fitted, and only a Circular or Continuous stimulus "
                f"can take new values. Use one of {few(axis)}."
            )
        return torch.nn.functional.one_hot(
            torch.tensor([codes[value] for value in values]), len(axis)
        ).double()
    if isinstance(kind, Contrast):
        return torch.zeros(len(values), 0, dtype=torch.float64)
    x = np.array(values, dtype=float)
    if isinstance(kind, Circular):
        phase = np.outer(x / kind.period % 1, math.tau * np.arange(1, kind.harmonics + 1))
        return torch.from_numpy(math.sqrt(2) * np.hstack([np.cos(phase), np.sin(phase)]))
    # Half of the position is linear in the value and half in its rank. The cosines span twice the range.
    knots = np.array(axis, dtype=float)
    linear = (knots - knots[0]) / (knots[-1] - knots[0])
    stretch = PchipInterpolator(knots, (linear + np.linspace(0, 1, len(knots))) / 2)
    inside = x.clip(knots[0], knots[-1])
    slope = np.maximum(stretch(inside, 1), 0.5 / (knots[-1] - knots[0]))
    position = (stretch(inside) + slope * (x - inside) + 0.5).clip(0, 2) / 2
    return torch.from_numpy(math.sqrt(2) * np.cos(np.outer(position, math.pi * np.arange(1, kind.terms + 1))))


def _multiply(
    tuning: Tuning,
    axes: Sequence[Sequence[Hashable]],
    products: Tensor,
    columns: Sequence[Sequence[Hashable]],
) -> Tensor:
    """The products of the columns' features, as stimuli x products."""
    result = torch.ones((), dtype=torch.float64)
    for kind, axis, taken, values in zip(tuning, axes, products.cpu().T, columns, strict=True):
        result = result * torch.nn.functional.pad(_features(kind, axis, values), (1, 0), value=1.0)[:, taken]
    return result
