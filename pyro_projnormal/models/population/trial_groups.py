"""Ways to divide a fitted recording's trials into groups, by their stimuli and their circumstances."""

import itertools
from collections.abc import Hashable, Mapping, Sequence
from numbers import Integral
from typing import NamedTuple, Protocol

import numpy as np
from torch import Tensor

from ...data import few
from .parts import Observation
from .stimuli import Contrast, Kind, Tuning, as_row, is_blank, is_number

# The label of the blank trials' group, where the trials go by a column that a blank does not show.
BLANK = "blank"
# A variance from fewer trials than this says next to nothing, so smaller groups are not tested.
FEWEST_TRIALS = 5
# Measured values seldom repeat. A column with more values than this is cut into bins.
_MOST_LEVELS = 24
# A variance needs more trials than a mean, so the noise gets few bins.
_NOISE_BINS = 6
# Means get as many bins as a column may have values, with at least this many trials in each.
_TRIALS_PER_BIN = 10
# Low, middle and high: the bins of each of two columns that are crossed.
_CROSSED_BINS = 3


class Fitted(Protocol):
    """What the check reads of a ``PopulationPosterior``."""

    tuning: Tuning | None
    conditions: list[Hashable]
    columns: list[Hashable] | None
    neurons: list[Hashable]
    responses: Tensor
    codes: Tensor

    @property
    def is_counts(self) -> bool:
        """Whether the responses are spike counts."""

    @property
    def observation(self) -> Observation:
        """The part of the model that gives the likelihood."""

    def fitted_values(self) -> Tensor:
        """The posterior mean response of each fitted trial."""

    def replicate(self, num_samples: int) -> Tensor:
        """Simulated recordings, as samples x trials x neurons."""


class Groups(NamedTuple):
    """A division of the trials: what it goes by, a label for each group, and each trial's group."""

    name: str
    labels: list[Hashable]
    codes: Tensor

    def total(self, values: Tensor) -> Tensor:
        """Sum recordings x trials x ... over the trials of each group."""
        sums = values.new_zeros(len(values), len(self.labels), *values.shape[2:])
        return sums.index_add_(1, self.codes, values)

    def place(self, group: int) -> str:
        """Words for a message that say which trials a group has."""
        if not self.name:
            return "over all trials"
        return f"at {self.name} {_short(self.labels[group])}"


def _short(label: Hashable) -> str:
    """A label for a message, without the digits that float32 adds to a number."""
    if isinstance(label, tuple):
        return f"({', '.join(map(_short, label))})"
    if isinstance(label, float):
        return f"{label:.6g}"
    return repr(label)


def group_trials(posterior: Fitted, by: Hashable) -> Groups:
    """The trials by ``"condition"``, by the name or position of a stimulus column, or by ``"contrast"``."""
    names = list(posterior.columns or ())
    width = len(_stimulus_columns(posterior))
    contrasts = [j for j, kind in enumerate(posterior.tuning or ()) if isinstance(kind, Contrast)]
    if by in names:
        return _by_columns(posterior, [names.index(by)])
    if isinstance(by, Integral) and 0 <= int(by) < width:
        return _by_columns(posterior, [int(by)])
    if by == "condition":
        return noise_divisions(posterior)[0]
    if by == "contrast" and contrasts:
        return _by_columns(posterior, contrasts)
    if isinstance(by, str) and width == 1 and not names:  # A lone column loses its name on the way in.
        return _by_columns(posterior, [0])._replace(name=by)
    raise ValueError(
        f"by must be 'condition' or a stimulus column, {few(names or range(width))}, not {by!r}."
    )


def noise_divisions(posterior: Fitted) -> list[Groups]:
    """By condition if they repeat, then by each stimulus column, and last all the trials together."""
    width = len(_stimulus_columns(posterior))
    divisions = []
    if _conditions_repeat(posterior):
        divisions.append(Groups("condition", list(posterior.conditions), posterior.codes))
    if width > 1 or not divisions:
        divisions += [_by_columns(posterior, [j]) for j in range(width)]
    return [*divisions, Groups("", ["all trials"], posterior.codes.new_zeros(len(posterior.codes)))]


def mean_divisions(posterior: Fitted, circumstances: Mapping[str, list]) -> list[Groups]:
    """The divisions in which mean responses are tested: those for the noise first, and then finer ones.

    Where conditions do not repeat, each column is also cut finely, which shows a peak that is too sharp for
    the basis, and each pair of columns is crossed, which shows an interaction. Each of the ``circumstances``,
    a value for each trial by name, gives one more.
    """
    divisions = noise_divisions(posterior)
    if not _conditions_repeat(posterior):
        columns = range(len(_stimulus_columns(posterior)))
        bins = min(len(posterior.codes) // _TRIALS_PER_BIN, _MOST_LEVELS)
        if bins > _NOISE_BINS:
            divisions += [_by_columns(posterior, [j], bins) for j in columns]
        for pair in itertools.combinations(columns, 2):
            divisions.append(_by_columns(posterior, pair, _CROSSED_BINS, most_levels=_CROSSED_BINS))
    for name, values in circumstances.items():
        if all(map(is_number, values)) and len(set(values)) > _NOISE_BINS:
            values = _bin_medians(values, _NOISE_BINS)
        divisions.append(_groups_of(name, values, posterior.codes))
    return divisions


def _conditions_repeat(posterior: Fitted) -> bool:
    """Whether to group the trials by condition: always for plain labels, and else if they repeat enough."""
    if not any(posterior.tuning or ()):
        return True
    return len(posterior.codes) >= FEWEST_TRIALS * len(posterior.conditions)


def _stimulus_columns(posterior: Fitted) -> list[tuple]:
    """Each stimulus column's value in each condition."""
    rows = [as_row(level) for level in posterior.conditions]
    if len({len(row) for row in rows}) > 1 or posterior.tuning == (None,):
        return [tuple(posterior.conditions)]
    return list(zip(*rows, strict=True))


def _by_columns(
    posterior: Fitted, chosen: Sequence[int], bins: int = _NOISE_BINS, most_levels: int = _MOST_LEVELS
) -> Groups:
    """The trials by the stimulus columns at these positions. A smooth one with many values is binned."""
    columns = _stimulus_columns(posterior)
    kinds = posterior.tuning or (None,) * len(columns)
    codes = posterior.codes.tolist()
    blank = [is_blank(condition, posterior.tuning) for condition in posterior.conditions]
    by_trial = []
    for j in chosen:
        shown = [i for i, code in enumerate(codes) if isinstance(kinds[j], Contrast) or not blank[code]]
        values = [columns[j][codes[i]] for i in shown]
        if kinds[j] is not None and len(set(values)) > most_levels:
            values = _bin_medians(values, bins)
        value_of = dict(zip(shown, values, strict=True))
        by_trial.append([value_of.get(i, BLANK) for i in range(len(codes))])

    name = ", ".join(_title(posterior, j, kinds) for j in chosen)
    keys: list = list(zip(*by_trial, strict=True))
    if len(chosen) == 1:
        keys = by_trial[0]
    # Labels stand in the order of the conditions, and numbers in their own.
    in_order = [keys[i] for i in np.argsort(codes, kind="stable")]
    labels = list(dict.fromkeys(in_order))
    if all(kinds[j] is not None for j in chosen):
        labels.sort(key=_blanks_first)
    return _groups_of(name, keys, posterior.codes, labels)


def _title(posterior: Fitted, position: int, kinds: Sequence[Kind]) -> str:
    """The name of a stimulus column, or a word for one that has none."""
    if posterior.columns:
        return str(posterior.columns[position])
    if isinstance(kinds[position], Contrast):
        word = "contrast"
    else:
        word = "stimulus"
    if len(kinds) == 1:
        return word
    return f"{word}[{position}]"


def _blanks_first(label: Hashable) -> list[tuple]:
    """A key that sorts numbers, or tuples of them, with ``BLANK`` before any number."""
    return [(value != BLANK, value) for value in as_row(label)]


def _groups_of(name: str, keys: list, like: Tensor, labels: list | None = None) -> Groups:
    """The groups of trials that have equal ``keys``, in the order of ``labels`` or as they first occur."""
    if labels is None:
        labels = list(dict.fromkeys(keys))
    position = {label: index for index, label in enumerate(labels)}
    return Groups(name, labels, like.new_tensor([position[key] for key in keys]))


def _bin_medians(values: list, bins: int) -> list[float]:
    """For each value, the median of its bin. The bins hold equal numbers of values, but for ties."""
    numbers = np.array(values, dtype=float)
    quantiles = np.quantile(numbers, np.linspace(0, 1, 2 * bins + 1))
    medians = [float(f"{median:.6g}") for median in quantiles[1::2]]
    inner_edges = quantiles[2:-1:2]
    return [medians[index] for index in np.searchsorted(inner_edges, numbers)]
