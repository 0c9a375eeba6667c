"""The basis of functions that tuning curves are sums of.

Each stimulus column has features: a constant, and then waves or one indicator per label. Their products
over the columns are the main effects and the interactions, and have independent priors that fall with
frequency. The products are then rotated to be orthogonal over the fitted trials. So the weights are nearly
independent in the posterior too, and those that the trials say nothing of can stay out of the fit.

A ``Contrast`` column has no features: it multiplies the functions of the others. A blank trial shows none of
those, so it has no part in building the basis.
"""

import math
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np
import torch
from scipy.interpolate import PchipInterpolator
from torch import Tensor

from ...data import Labels, column_name, few, match_levels, warn_caller
from .extrapolation import warn_of_far_values, warn_of_other_contrast_unit
from .stimuli import Circular, Continuous, Contrast, Kind, Tuning, is_blank, split_columns

# Stimuli column by column: each entry holds one column's value in every stimulus.
StimulusColumns: TypeAlias = Sequence[Sequence[Hashable]]

# The products kept, in order of prior variance. This many keep a fit quick, however many stimuli there are.
_MOST_PRODUCTS = 240
# Each further combination of labels needs a curve of its own, and gets this many more.
_PRODUCTS_PER_LABEL = 16
# The rotation needs several square matrices of the basis's size, and at this size each takes 0.8 GB.
_LARGEST_BASIS = 10_000
# A function with less than this share of the variance over the fitted trials is unseen: it is rounding error.
_UNSEEN = 1e-9
# The quantiles that stretch a continuous axis. Few enough that the stretch is smooth.
_KNOTS = 9
# The step of a central difference, over the period or the closest knots. Its error is then about 1e-5.
_SLOPE_STEP = 1e-4
# In the rotation, a column's log standard deviation is this far below the constant's, so that a main effect
# comes before the interactions that hold it.
_COLUMN_DISCOUNT = 0.3
# Each column's is this far below that of the one before, or two columns of one kind would tie and be mixed.
_TIE_BREAK = 0.07


class TrialDesign(NamedTuple):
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
    def of(cls, stimulus: Tensor) -> "TrialDesign":
        """Trials of mean exposure, with no contrast and no covariates."""
        nothing = stimulus.new_zeros(len(stimulus), 0, dtype=torch.float64)
        return cls(stimulus, nothing, nothing, nothing, nothing.new_ones(len(stimulus)))

    def select(self, rows: Tensor | slice) -> "TrialDesign":
        """Some of the rows."""
        return TrialDesign(*(part[rows] for part in self))

    def to(self, like: Tensor) -> "TrialDesign":
        """On this tensor's device, and with its dtype for all but indices."""
        parts = []
        for part in self:
            if part.is_floating_point():
                parts.append(part.to(like))
            else:
                parts.append(part.to(like.device))
        return TrialDesign(*parts)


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

    def __call__(self, stimuli: Labels) -> TrialDesign:
        """The design of each distinct stimulus. One that is far from those fitted gets a warning."""
        columns = self._columns(stimuli)
        shown = _shown(stimuli, self.tuning)
        for j, (kind, axis) in enumerate(zip(self.tuning, self.axes, strict=True)):
            name = f"stimulus column {column_name(stimuli.columns, j)}"
            if isinstance(kind, Contrast):
                warn_of_other_contrast_unit(_numbers(columns[j]), _numbers(axis))
            if isinstance(kind, Continuous):
                warn_of_far_values(_numbers(columns[j])[shown], _numbers(axis), name)
        return self._at(columns)

    def neighbours(self, stimuli: Labels) -> Iterator[tuple[float, TrialDesign, TrialDesign]]:
        """For each smooth column: a small step, and the designs that far above and below each stimulus."""
        columns = self._columns(stimuli)
        for j, (kind, axis) in enumerate(zip(self.tuning, self.axes, strict=True)):
            if kind is None:
                continue
            if isinstance(kind, Circular):
                step = _SLOPE_STEP * kind.period
            else:
                step = _SLOPE_STEP * float(np.diff(_numbers(axis)).min())
            above = list(columns)
            above[j] = (_numbers(columns[j]) + step).tolist()
            below = list(columns)
            below[j] = (_numbers(columns[j]) - step).tolist()
            yield step, self._at(above), self._at(below)

    def _columns(self, stimuli: Labels) -> list[list[Hashable]]:
        """The stimuli column by column, with each label as it was fitted. A blank may have any label."""
        columns = split_columns(stimuli, self.tuning)
        for kind, axis, column in zip(self.tuning, self.axes, columns, strict=True):
            if kind is not None:
                continue
            for i, code in enumerate(match_levels(column, axis)):
                if code is None and not is_blank(stimuli.levels[i], self.tuning):
                    raise ValueError(
                        f"The label {column[i]!r} was not fitted, and only a Circular or Continuous stimulus "
                        f"can take new values. Use one of {few(axis)}."
                    )
                column[i] = axis[code or 0]
        return columns

    def _at(self, columns: StimulusColumns) -> TrialDesign:
        """The design of stimuli that have been checked."""
        products = _multiply(self.tuning, self.axes, self.products, columns)
        design = TrialDesign.of(products.to(self.projection) @ self.projection)
        contrasts = []
        ranks = []
        for kind, axis, values in zip(self.tuning, self.axes, columns, strict=True):
            if isinstance(kind, Contrast):
                contrast = _numbers(values)
                knots = _numbers(axis)
                rank_of = PchipInterpolator(knots, np.linspace(0, 1, len(knots)))
                contrasts.append(contrast / knots[-1])
                ranks.append(rank_of(contrast.clip(knots[0], knots[-1])))
        if not contrasts:
            return design
        return design._replace(
            contrast=torch.from_numpy(np.stack(contrasts, -1)),
            contrast_rank=torch.from_numpy(np.stack(ranks, -1)),
        )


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
        frequency = self.frequency.to(band_offset)
        # In one dimension that spectrum is (1 + length² frequency²)⁻³. Here it is 1 at frequency 1.
        squared_length = 0.25 * (2 * log_smoothness).exp()[..., self.column]
        log_sd = 1.5 * (squared_length.log1p() - (squared_length * frequency.square()).log1p())
        log_sd = log_sd - _assumed_log_sd(frequency)  # The functions already hold that much.
        by_band = 2 * (log_sd + log_column_scale[..., self.column]) + band_offset
        by_product = (by_band @ self.bands.to(band_offset)).exp()
        variance = by_product @ self.mixing.to(band_offset)
        total = variance[..., : len(self.share)] @ self.share.to(band_offset)
        return (variance / total.unsqueeze(-1)).sqrt()


def _assumed_log_sd(frequency: Tensor) -> Tensor:
    """The log standard deviation that the rotation assumes: that of a cubic spline, and 0 at frequency 1."""
    return math.log(2) - frequency.square().log1p()


# Building the basis. It is small, and is built on the CPU.


def build_basis(tuning: Tuning, stimuli: Labels) -> tuple[Basis, Spectrum]:
    """The basis for these trials, and the form of its prior."""
    columns = split_columns(stimuli, tuning)
    shown = _shown(stimuli, tuning)
    if not shown.any():
        raise ValueError("The contrast is always 0, so there is no tuning to fit. Leave out tuning.")
    shown_columns = [[column[i] for i in shown.nonzero()[0]] for column in columns]
    axes = []
    for j, kind in enumerate(tuning):
        if isinstance(kind, Contrast):
            axes.append(_axis(kind, columns[j], j))
        else:
            axes.append(_axis(kind, shown_columns[j], j))

    frequencies = [_frequencies(kind, axis) for kind, axis in zip(tuning, axes, strict=True)]
    products, log_sd = _leading_products(tuning, axes, frequencies)
    sd = log_sd[1:].exp()
    features = _multiply(tuning, axes, products, shown_columns)[:, 1:] * sd
    trials = stimuli.codes.cpu().bincount(minlength=len(shown))[torch.from_numpy(shown)]
    weights = trials.double() / trials.sum()

    # The principal components of the products over the trials, largest first.
    centre = weights @ features
    variances, rotation = torch.linalg.eigh(((features - centre).T * weights) @ (features - centre))
    variances = variances.flip(0)
    rotation = rotation.flip(1)
    total = variances.sum()
    if total < _UNSEEN:
        return _constant_basis(tuning, axes)

    scaled = torch.cat([-centre.unsqueeze(0), sd.diag()]) @ rotation / total.sqrt()
    projection = torch.cat([torch.eye(len(products), 1).to(scaled), scaled], 1)
    share = variances[variances > _UNSEEN * total] / total
    spectrum = Spectrum(*_bands(frequencies, products), rotation.square(), share)
    return Basis(tuning, axes, products, projection), spectrum


def _shown(stimuli: Labels, tuning: Tuning) -> np.ndarray:
    """A mask of the distinct stimuli that are not blanks."""
    return np.array([not is_blank(level, tuning) for level in stimuli.levels])


def _constant_basis(tuning: Tuning, axes: StimulusColumns) -> tuple[Basis, Spectrum]:
    """The basis where nothing varies but contrast: the constant alone, with an empty spectrum."""
    if not any(isinstance(kind, Contrast) for kind in tuning):
        raise ValueError(
            "Every trial has the same stimulus, so there is no tuning to fit. Drop the columns that do not "
            "vary, and their entries of tuning."
        )
    products = torch.zeros(1, len(tuning), dtype=torch.long, device="cpu")
    projection = products.new_ones(1, 1, dtype=torch.float64)
    empty = projection.new_zeros(0)
    return Basis(tuning, axes, products, projection), Spectrum(empty, empty, empty, empty, empty)


def _leading_products(
    tuning: Tuning, axes: StimulusColumns, frequencies: list[Tensor]
) -> tuple[Tensor, Tensor]:
    """The products of features with the largest prior variance, and the log standard deviation of each.

    A product is a row that gives its feature of each column, with 0 for the constant. The first is all zeros.
    """
    combinations = math.prod(len(axis) for kind, axis in zip(tuning, axes, strict=True) if kind is None)
    most = _MOST_PRODUCTS + _PRODUCTS_PER_LABEL * (combinations - 1)
    size = min(most, math.prod(len(frequency) + 1 for frequency in frequencies))
    if size > _LARGEST_BASIS:
        raise ValueError(
            f"The plain label columns of conditions have {combinations} combinations, which would need a "
            f"basis of {size} functions. If one is a trial number or the like, drop it. If it is a measured "
            "stimulus, make its entry of tuning pn.Continuous()."
        )
    products = torch.zeros(1, 0, dtype=torch.long, device="cpu")
    log_sd = products.new_zeros(1, dtype=torch.float64)
    for j, (kind, frequency) in enumerate(zip(tuning, frequencies, strict=True)):
        own = _assumed_log_sd(frequency)
        if kind is not None:  # The waves of a smooth column share a variance of 1.
            own = own - (2 * own).logsumexp(0) / 2
        own = own - _COLUMN_DISCOUNT - _TIE_BREAK * j
        # Every product so far, times the constant and then each feature of this column.
        log_sd = (log_sd.unsqueeze(-1) + torch.nn.functional.pad(own, (1, 0))).flatten()
        added = torch.arange(len(own) + 1, device="cpu").repeat(len(products)).unsqueeze(-1)
        products = torch.cat([products.repeat_interleave(len(own) + 1, 0), added], 1)
        least = log_sd.topk(min(most, len(log_sd))).values[-1]
        kept = log_sd >= least - 1e-9  # A sine and its cosine tie, and stay together.
        products = products[kept]
        log_sd = log_sd[kept]
    return products, log_sd


def _bands(frequencies: list[Tensor], products: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The ``column``, ``frequency`` and ``bands`` of a ``Spectrum``."""
    band_columns = []
    band_frequencies = []
    membership = []
    for j, frequency in enumerate(frequencies):
        distinct, band_of_feature = frequency.unique(return_inverse=True)
        band_of_feature = torch.nn.functional.pad(band_of_feature, (1, 0), value=-1)  # The constant has none.
        band_of_product = band_of_feature[products[1:, j]]
        band_columns += [j] * len(distinct)
        band_frequencies.append(distinct)
        membership.append(torch.arange(len(distinct), device="cpu").unsqueeze(-1) == band_of_product)
    _, counted_columns = products.new_tensor(band_columns).unique(return_inverse=True)
    return counted_columns, torch.cat(band_frequencies), torch.cat(membership).double()


def _axis(kind: Kind, values: list[Hashable], column: int) -> list[Hashable]:
    """A column's labels, or the quantiles of its values. A circular one needs neither."""
    if kind is None:
        return list(dict.fromkeys(values))
    distinct = np.unique(_numbers(values))
    if isinstance(kind, Circular):
        _warn_of_other_angle_unit(kind.period, distinct, column)
        return []
    if len(distinct) < 2:
        raise ValueError(
            f"Stimulus column {column} is always {distinct[0]:g}. Drop it, and its entry of tuning."
        )
    return np.quantile(distinct, np.linspace(0, 1, min(_KNOTS, len(distinct)))).tolist()


def _warn_of_other_angle_unit(period: float, values: np.ndarray, column: int) -> None:
    """Warn if the sorted angles look like radians and the period like degrees, or the other way round."""
    span = np.ptp(values)
    largest = np.abs(values).max()
    turn = 1.001 * math.tau  # 2π may have been rounded up.
    if period >= 90 and span > 1 and largest <= turn:
        unit = "radians"
    elif period <= turn and span >= 90 and largest <= 360:
        unit = "degrees"
    else:
        return
    warn_caller(
        f"Stimulus column {column} runs from {values[0]:.4g} to {values[-1]:.4g}, as if in {unit}, but its "
        f"period is {period:.4g}. Use one unit."
    )


def _frequencies(kind: Kind, axis: Sequence[Hashable]) -> Tensor:
    """The frequency of each feature after the constant. At 1 a wave has about one peak over the stimuli."""
    if isinstance(kind, Circular):
        frequencies = np.tile(np.arange(1.0, kind.harmonics + 1), 2)
    elif isinstance(kind, Continuous):
        frequencies = np.arange(1.0, kind.terms + 1) / 3
    elif isinstance(kind, Contrast):
        frequencies = np.ones(0)
    else:
        frequencies = np.ones(len(axis))
    return torch.from_numpy(frequencies)


# The features.


def _multiply(tuning: Tuning, axes: StimulusColumns, products: Tensor, columns: StimulusColumns) -> Tensor:
    """The products of the columns' features, as stimuli x products."""
    result = np.ones(())
    for kind, axis, taken, values in zip(tuning, axes, products.cpu().numpy().T, columns, strict=True):
        with_constant = np.column_stack([np.ones(len(values)), _features(kind, axis, values)])
        result = result * with_constant[:, taken]
    return torch.from_numpy(np.ascontiguousarray(result))


def _features(kind: Kind, axis: Sequence[Hashable], values: Sequence[Hashable]) -> np.ndarray:
    """The features after the constant, as values x features."""
    if kind is None:
        code_of = {label: code for code, label in enumerate(axis)}
        codes = np.array([code_of[value] for value in values])
        return (codes[:, None] == np.arange(len(axis))).astype(float)
    if isinstance(kind, Contrast):
        return np.zeros((len(values), 0))
    if isinstance(kind, Circular):
        phase = np.outer(_numbers(values) / kind.period % 1, math.tau * np.arange(1, kind.harmonics + 1))
        return math.sqrt(2) * np.hstack([np.cos(phase), np.sin(phase)])
    position = _stretched(_numbers(values), _numbers(axis))
    return math.sqrt(2) * np.cos(np.outer(position, math.pi * np.arange(1, kind.terms + 1)))


def _stretched(values: np.ndarray, knots: np.ndarray) -> np.ndarray:
    """Each value's position from 0 to 1, where the fitted values fill the middle half.

    Among those, the position is the mean of the value and its rank, each scaled. Beyond them it goes on in a
    straight line, and stops at 0 and at 1.
    """
    width = knots[-1] - knots[0]
    stretch = PchipInterpolator(knots, ((knots - knots[0]) / width + np.linspace(0, 1, len(knots))) / 2)
    inside = values.clip(knots[0], knots[-1])
    slope = np.maximum(stretch(inside, 1), 0.5 / width)
    return (stretch(inside) + slope * (values - inside) + 0.5).clip(0, 2) / 2


def _numbers(values: Sequence[Hashable]) -> np.ndarray:
    """The values of a smooth column as a float64 array."""
    return np.array(values, dtype=float)
