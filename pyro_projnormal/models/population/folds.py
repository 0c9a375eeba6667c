"""The folds of a cross-validation over trials."""

from collections.abc import Hashable, Sequence
from numbers import Integral

import numpy as np

from ...data import Data, Labels, Rows, column_name, few, read_labels, warn_caller
from .stimuli import Tuning, as_row, is_blank


def assign_folds(
    folds: int | Data, rows: Rows, labels: Labels, tunings: Sequence[Tuning | None], seed: int
) -> dict[Hashable, np.ndarray]:
    """For each fold, by its label or its number, a mask of the trials that it holds out.

    A trial that some model could not score is in no fold, with a warning. ``tunings`` has each model's.
    """
    names, fold = _deal(folds, rows, labels, seed)
    recorded = ~rows.values.isnan().cpu().numpy()
    scorable = ~_with_a_label_of_one_fold(labels, fold, tunings) & ~_unrecorded(recorded)
    held_out = {}
    for index, name in enumerate(names):
        mask = (fold == index) & scorable
        if mask.any():
            _require_every_neuron(recorded[~mask], recorded[mask], rows.columns, name)
            held_out[name] = mask
    return held_out


def _deal(folds: int | Data, rows: Rows, labels: Labels, seed: int) -> tuple[list[Hashable], np.ndarray]:
    """The names of the folds, and each trial's index into them."""
    count = len(labels.codes)
    if hasattr(folds, "__len__"):
        given = read_labels(folds, rows, "folds", row="trial")
        if len(given.levels) < 2:
            raise ValueError("folds puts every trial in one fold. Give at least two labels.")
        return given.levels, given.codes.cpu().numpy()
    if not isinstance(folds, Integral) or not 2 <= int(folds) <= count:
        raise ValueError(
            f"folds must be an integer from 2 to {count}, or a label for each trial, not {folds!r}."
        )
    # Shuffle the trials, sort them by condition, and deal them round.
    shuffled = np.random.default_rng(seed).permutation(count)
    order = shuffled[labels.codes.cpu().numpy()[shuffled].argsort(kind="stable")]
    return list(range(int(folds))), order.argsort() % int(folds)


def _with_a_label_of_one_fold(
    labels: Labels, fold: np.ndarray, tunings: Sequence[Tuning | None]
) -> np.ndarray:
    """A mask of the trials with a plain label that no other fold has. They can be fitted, but not scored."""
    stimuli = [labels.levels[code] for code in labels.codes.tolist()]
    lone = np.zeros(len(stimuli), dtype=bool)
    for tuning in tunings:
        shown = np.array([not is_blank(stimulus, tuning) for stimulus in stimuli])
        for column in _label_columns([stimuli[i] for i in shown.nonzero()[0]], tuning):
            folds_of: dict[Hashable, set[int]] = {}
            for label, index in zip(column, fold[shown], strict=True):
                folds_of.setdefault(label, set()).add(index)
            lone[shown] |= np.array([len(folds_of[label]) == 1 for label in column])
    if not lone.any():
        return lone

    which = few([labels.levels[code] for code in np.unique(labels.codes.cpu().numpy()[lone])])
    if 2 * lone.sum() > len(lone):
        raise ValueError(
            f"Most trials have a condition that occurs in one fold only ({which}), so they cannot be "
            "held out. Give every model tuning=, or choose folds that split each condition."
        )
    warn_caller(
        f"The conditions {which} occur in one fold only, so their {lone.sum()} trials are always "
        "fitted and never scored."
    )
    return lone


def _label_columns(stimuli: list[Hashable], tuning: Tuning | None) -> list[list[Hashable]]:
    """The columns of the stimuli that a model with this tuning takes as plain labels."""
    if tuning in (None, (None,)):
        return [stimuli]
    positions = [j for j, kind in enumerate(tuning or ()) if kind is None]
    return [[as_row(stimulus)[j] for stimulus in stimuli] for j in positions]


def _unrecorded(recorded: np.ndarray) -> np.ndarray:
    """A mask of the trials on which no neuron was recorded, with a warning if there are any."""
    empty = recorded.sum(1) == 0
    if empty.any():
        warn_caller(
            f"No neuron was recorded on the trials {few(empty.nonzero()[0].tolist())} of responses, so they "
            "are neither scored nor decoded."
        )
    return empty


def _require_every_neuron(
    fitted: np.ndarray, held_out: np.ndarray, neurons: list[Hashable] | None, fold: Hashable
) -> None:
    """Refuse a fold that leaves a neuron with no trial to fit. The masks say which counts were recorded."""
    for j in np.flatnonzero(fitted.sum(0) == 0).tolist():
        if not held_out[:, j].any():
            raise ValueError(
                f"Neuron {column_name(neurons, j)} of responses is NaN on every trial. Drop that column."
            )
        raise ValueError(
            f"Neuron {column_name(neurons, j)} of responses was recorded in fold {fold!r} only, so it cannot "
            "be fitted while that fold is held out. Choose folds that split its trials, or drop that column."
        )
