"""Comparing population models by cross-validation."""

import copy
import math
from collections.abc import Hashable, Mapping
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor
from tqdm.auto import tqdm

from ...data import (
    Data,
    Labels,
    Rows,
    few,
    import_extra,
    read_labels,
    require_count,
    warn_caller,
)
from .covariates import categorical_columns, read_exposure
from .model import PopulationModel
from .recording import is_counts, mask_outliers, read_trials

if TYPE_CHECKING:
    from pandas import DataFrame


def compare(
    models: Mapping[Hashable, PopulationModel],
    responses: Data,
    conditions: Data,
    *,
    folds: int | Data = 5,
    seed: int = 0,
    progress: bool | None = None,
    exposure: Data = None,
    covariates: Data = None,
    **options: Any,
) -> "DataFrame":
    """Fit each model to all folds but one, score the trials left out, and rank the models.

    A difference of less than about two standard errors is no evidence for either model. The models must
    score the same thing: all counts, all directions on one surface, or all rates. It needs pandas.

    Args:
        models: a ``PopulationModel`` for each name.
        responses, conditions, exposure, covariates: as for ``PopulationModel.fit``.
        folds: the number of folds, among which each condition's trials are dealt at random. Or a label for
            each trial, such as its block or its day, which holds out those trials together.
        seed: for the folds and the fits.
        progress: whether to show a bar. By default one shows when someone is watching.
        options: passed on to every ``fit``, such as ``method``.

    Returns:
        A DataFrame by name, best first. ``log_prob`` is the mean held-out score, in nats a trial.
        ``difference`` is that less the best model's, and ``difference_se`` its standard error, from the
        differences trial by trial. ``decoding`` is the fraction of trials whose condition is decoded, or NaN
        where most stimuli occur only once.

    Example:
        >>> responses = pn.ProjectedNormal(8 * torch.eye(4)[:2]).sample((10,)).reshape(20, 4)
        >>> models = {"rank 0": pn.PopulationModel(rank=0), "rank 1": pn.PopulationModel(rank=1)}
        >>> pn.compare(models, responses, ["left", "right"] * 10, folds=2, method="map").columns.tolist()
        ['log_prob', 'difference', 'difference_se', 'decoding']
    """
    pandas = import_extra("pandas", "pandas", "pn.compare")
    _require_comparable(models)
    if progress not in (None, True, False):
        raise ValueError(f"progress must be None, True or False, not {progress!r}.")
    family = next(iter(models.values())).family
    rows = read_trials(responses, family, conditions)
    labels = read_labels(conditions, rows, "conditions", row="trial")
    for model in models.values():  # A bad trial is named here by its own number, and not by that in a fold.
        copy.copy(model).prepare(responses, conditions, exposure=exposure, covariates=covariates)
    durations, values = read_exposure(exposure, rows), rows.values
    if is_counts(family) and not options.get("keep_outliers"):
        values = mask_outliers(values, labels.codes, rows.columns, durations)
        options["keep_outliers"] = True
    table = pandas.DataFrame(values.cpu().numpy(), columns=rows.columns)
    known = {"exposure": durations, "covariates": _by_position(covariates, rows, pandas)}

    def trials(chosen: Tensor) -> tuple[Data, list[Hashable], dict[str, Data]]:
        index = chosen.nonzero()[:, 0].numpy()
        stimuli = [labels.levels[code] for code in labels.codes[chosen].tolist()]
        extras = {name: _take(value, index) for name, value in known.items() if value is not None}
        return _take(table, index), stimuli, extras

    fold = _assign_folds(folds, rows, labels, require_count("seed", seed, 0))
    fold[_unpredictable(models, labels, fold)] = -1
    held_out = [fold == index for index in fold[fold >= 0].unique()]
    decodes = 2 * len(labels.levels) <= len(fold)
    scores, correct = (np.full((len(models), len(fold)), math.nan) for _ in range(2))
    jobs = [(i, model, test) for test in held_out for i, model in enumerate(models.values())]
    for i, model, test in tqdm(
        jobs, "compare", unit=" fits", disable=None if progress is None else not progress
    ):
        data, stimuli, extras = trials(~test)
        posterior = model.fit(data, stimuli, seed=seed, progress=False, **extras, **options)
        data, stimuli, extras = trials(test)
        scores[i, test.numpy()] = posterior.log_prob(data, stimuli, **extras).cpu().numpy()
        if decodes:
            candidates = labels.levels if any(model.tuning or ()) else None
            decoded = posterior.predict(data, candidates, **extras)
            correct[i, test.numpy()] = [a == b for a, b in zip(decoded, stimuli, strict=True)]

    scores, correct = scores[:, fold.numpy() >= 0], correct[:, fold.numpy() >= 0]
    with np.errstate(invalid="ignore"):  # A trial outside a fitted ellipsoid scores -inf, and has warned.
        differences = scores - scores[scores.mean(1).argmax()]
        columns = {
            "log_prob": scores.mean(1),
            "difference": differences.mean(1),
            "difference_se": differences.std(1, ddof=1) / math.sqrt(scores.shape[1]),
            "decoding": correct.mean(1),
        }
    result = pandas.DataFrame(columns, pandas.Index(list(models), name="model", tupleize_cols=False))
    return result.sort_values("log_prob", ascending=False, kind="stable")


def _require_comparable(models: Mapping[Hashable, PopulationModel]) -> None:
    """Refuse models whose scores are against different reference measures."""
    if not isinstance(models, Mapping) or not models:
        raise ValueError("models must be a dict with a name for each model: {'pool': model, 'none': null}.")
    for name, model in models.items():
        if not isinstance(model, PopulationModel):
            raise ValueError(
                f"models[{name!r}] must be a PopulationModel, not {type(model).__name__}. "
                "Pass the model itself, which is fitted anew for each fold."
            )
    (first_name, first), *others = models.items()
    for name, model in others:
        measures = _reference_measure(first), _reference_measure(model)
        if measures[0] == measures[1] == "a density on an ellipsoid" and not np.array_equal(
            np.asarray(first.B), np.asarray(model.B)
        ):
            measures = measures[0], "a density on another ellipsoid"
        if measures[0] != measures[1]:
            raise ValueError(
                f"The scores of {first_name!r} and {name!r} cannot be compared: the first gives "
                f"{measures[0]}, and the second {measures[1]}. Compare models of one kind."
            )


def _reference_measure(model: PopulationModel) -> str:
    if is_counts(model.family):
        return "a probability of counts"
    if getattr(model.family, "has_c", False):
        return "a density of rates"
    is_sphere = not isinstance(model.B, Tensor) or torch.equal(model.B, torch.eye(len(model.B)).to(model.B))
    return "a density on the sphere" if is_sphere else "a density on an ellipsoid"


def _assign_folds(folds: int | Data, rows: Rows, labels: Labels, seed: int) -> Tensor:
    """Each trial's fold."""
    count = len(labels.codes)
    if hasattr(folds, "__len__"):
        given = read_labels(folds, rows, "folds", row="trial")
        if len(given.levels) < 2:
            raise ValueError("folds puts every trial in one fold. Give at least two labels.")
        return given.codes.clone()
    if not isinstance(folds, Integral) or not 2 <= int(folds) <= count:
        raise ValueError(
            f"folds must be an integer from 2 to {count}, or a label for each trial, not {folds!r}."
        )
    shuffled = torch.from_numpy(np.random.default_rng(seed).permutation(count))
    order = shuffled[labels.codes[shuffled].argsort(stable=True)]
    return order.argsort() % int(folds)


def _unpredictable(models: Mapping[Hashable, PopulationModel], labels: Labels, fold: Tensor) -> Tensor:
    """The trials with a plain label that no other fold has. They can be fitted, but not held out."""
    columns = [level if isinstance(level, tuple) else (level,) for level in labels.levels]
    keys: list[list[Hashable]] = []
    for model in models.values():
        plain = [j for j, kind in enumerate(model.tuning or ()) if kind is None]
        keys += [labels.levels] if model.tuning is None else [[row[j] for row in columns] for j in plain]
    lone, pairs = (
        torch.zeros_like(fold, dtype=torch.bool),
        list(zip(labels.codes.tolist(), fold.tolist(), strict=True)),
    )
    for key in keys:
        folds_of: dict[Hashable, set[int]] = {}
        for code, index in pairs:
            folds_of.setdefault(key[code], set()).add(index)
        lone |= torch.tensor([len(folds_of[key[code]]) == 1 for code, _ in pairs])
    if lone.any():
        which = few([labels.levels[code] for code in labels.codes[lone].unique().tolist()])
        if 2 * lone.sum() > len(lone):
            raise ValueError(
                f"Most trials have a condition that occurs in one fold only ({which}), so they cannot be "
                "held out. Give every model tuning=, or choose folds that split each condition."
            )
        warn_caller(
            f"The conditions {which} occur in one fold only, so their {int(lone.sum())} trials are always "
            "fitted and never scored."
        )
    return lone


def _by_position(covariates: Data, rows: Rows, pandas: Data) -> Data:
    """The covariates as a DataFrame in the order of the responses, with text for the categorical columns."""
    if covariates is None:
        return None
    labels = read_labels(covariates, rows, "covariates", row="trial")
    table = pandas.DataFrame([labels.levels[code] for code in labels.codes.tolist()], columns=labels.columns)
    return table.astype({table.columns[j]: str for j in categorical_columns(covariates)})


def _take(values: Data, index: np.ndarray) -> Data:
    """Some rows of a tensor or a DataFrame."""
    return values[index] if isinstance(values, Tensor) else values.iloc[index].reset_index(drop=True)
