"""Comparing population models by cross-validation."""

import copy
import math
import warnings
from collections.abc import Hashable, Iterator, Mapping
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from tqdm.auto import tqdm

from ...data import Data, Labels, Rows, import_extra, read_labels, require_count, warn_caller
from ...fitting import Processes
from .covariates import gather_covariate_table, read_exposure
from .folds import assign_folds
from .model import PopulationModel
from .outliers import mask_outliers
from .recording import read_responses
from .stimuli import as_row, fill_blanks, is_blank

if TYPE_CHECKING:
    from pandas import DataFrame


class _Trials(NamedTuple):
    """Some trials, in containers that pair them by position.

    Attributes:
        circumstances: ``exposure`` and ``covariates`` by name, where they were given.
    """

    responses: "DataFrame"
    stimuli: list[Hashable]
    circumstances: dict[str, Data]

    def select(self, chosen: np.ndarray) -> "_Trials":
        """The trials in this mask."""
        index = chosen.nonzero()[0]
        circumstances = {name: _take(values, index) for name, values in self.circumstances.items()}
        return _Trials(_take(self.responses, index), [self.stimuli[i] for i in index], circumstances)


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
    has_counts = next(iter(models.values())).observation.is_counts
    tunings = [model.tuning for model in models.values()]
    for tuning in tunings:
        conditions = fill_blanks(conditions, tuning)
    rows = read_responses(responses, missing=has_counts, beside=conditions)
    labels = read_labels(conditions, rows, "conditions", row="trial")
    for model in models.values():  # A bad trial is named here by its own number, and not by that in a fold.
        copy.copy(model).prepare(responses, conditions, exposure=exposure, covariates=covariates)

    circumstances = _plain_circumstances(rows, exposure, covariates, pandas)
    values = rows.values
    if has_counts and not options.get("keep_outliers"):
        values = mask_outliers(values, labels.codes, rows.columns, circumstances.get("exposure"))
        options["keep_outliers"] = True
    table = pandas.DataFrame(values.cpu().numpy(), columns=rows.columns)
    trials = _Trials(table, [labels.levels[code] for code in labels.codes.tolist()], circumstances)
    held_out = assign_folds(folds, rows, labels, tunings, require_count("seed", seed, 0))

    # Blanks differ only in their placeholders, so one that is decoded as another is right.
    blanks = {level for level in labels.levels if any(is_blank(level, tuning) for tuning in tunings)}
    decodes = 2 * len(labels.levels) <= len(table)
    scores = np.full((len(models), len(table)), math.nan)
    correct = np.full((len(models), len(table)), math.nan)
    jobs = [(fold, i, name) for fold in held_out for i, name in enumerate(models)]
    disable = None
    if progress is not None:
        disable = not progress
    for fold, i, name in tqdm(jobs, "compare", unit=" fits", disable=disable):
        model = models[name]
        train = trials.select(~held_out[fold])
        test = trials.select(held_out[fold])
        with _naming_the_fold(name, fold):
            posterior = model.fit(
                train.responses, train.stimuli, seed=seed, progress=False, **train.circumstances, **options
            )
            log_prob = posterior.log_prob(test.responses, test.stimuli, **test.circumstances)
            scores[i, held_out[fold]] = log_prob.cpu().numpy()
            if decodes:
                decoded = posterior.predict(test.responses, _candidates(model, labels), **test.circumstances)
                pairs = zip(decoded, test.stimuli, strict=True)
                correct[i, held_out[fold]] = [a == b or {a, b} <= blanks for a, b in pairs]

    scored = np.any(list(held_out.values()), axis=0)
    index = pandas.Index(list(models), name="model", tupleize_cols=False)
    result = pandas.DataFrame(_ranking(scores[:, scored], correct[:, scored]), index)
    return result.sort_values("log_prob", ascending=False, kind="stable")


def _candidates(model: PopulationModel, labels: Labels) -> list[Hashable] | None:
    """The stimuli to decode among: with smooth tuning all of them, and otherwise those that were fitted."""
    if any(model.tuning or ()):
        return labels.levels
    return None


def _ranking(scores: np.ndarray, correct: np.ndarray) -> dict[str, np.ndarray]:
    """The columns of the result, from models x trials of scores and of decodings that were right."""
    with np.errstate(invalid="ignore"):  # A trial outside a fitted ellipsoid scores -inf, and has warned.
        differences = scores - scores[scores.mean(1).argmax()]
        return {
            "log_prob": scores.mean(1),
            "difference": differences.mean(1),
            "difference_se": differences.std(1, ddof=1) / math.sqrt(scores.shape[1]),
            "decoding": correct.mean(1),
        }


@contextmanager
def _naming_the_fold(model: Hashable, fold: Hashable) -> Iterator[None]:
    """Add the model and the fold to any error or warning from within."""
    place = f"model {model!r}, with fold {fold!r} held out"
    caught: list[warnings.WarningMessage] = []
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            yield
    except ValueError as error:
        raise ValueError(
            f"For {place}: {error} (This is of the trials that the fold leaves to fit or to score, which are "
            "numbered anew. Other folds may avoid it.)"
        ) from error
    except Exception as error:
        error.add_note(f"It was raised for {place}.")
        raise
    for message, category in dict.fromkeys((str(warning.message), warning.category) for warning in caught):
        warn_caller(f"{message} (For {place}.)", category)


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
        first_measure = first.observation.reference_measure(first.B)
        measure = model.observation.reference_measure(model.B)
        on_ellipsoids = first_measure == measure == "a density on an ellipsoid"
        if on_ellipsoids and not _is_same_matrix(first.B, model.B):
            measure = "a density on another ellipsoid"
        if first_measure != measure:
            raise ValueError(
                f"The scores of {first_name!r} and {name!r} cannot be compared: the first gives "
                f"{first_measure}, and the second {measure}. Compare models of one kind."
            )


def _is_same_matrix(first: Data, second: Data) -> bool:
    """Whether two tensors are equal, wherever they lie."""
    return torch.equal(first, second.to(first))


def _plain_circumstances(rows: Rows, exposure: Data, covariates: Data, pandas: Data) -> dict[str, Data]:
    """Those that are given, in the order of the responses and without units. Categories become text."""
    circumstances: dict[str, Data] = {}
    if exposure is not None:
        circumstances["exposure"], _ = read_exposure(exposure, rows)
    table = gather_covariate_table(Processes(), rows, covariates)
    if table is not None:
        by_trial = [as_row(table.rows.levels[code]) for code in table.rows.codes.tolist()]
        frame = pandas.DataFrame(by_trial, columns=table.rows.columns)
        circumstances["covariates"] = frame.astype({frame.columns[j]: str for j in table.categorical})
    return circumstances


def _take(values: Data, index: np.ndarray) -> Data:
    """Some rows of a tensor or a DataFrame."""
    if isinstance(values, Tensor):
        return values[index]
    return values.iloc[index].reset_index(drop=True)
