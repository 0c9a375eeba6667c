"""What is checked, and how to make another data set like the observed one."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.distributions import Distribution

from ...data import Data, read_labels, read_rows, read_weights, refuse_rows
from ...fitting import Fit, refit, rows_of
from ..mixture import MixtureFit, mixture_refitter
from .discrepancy import family_of, on_a_curve
from .rounding import Rounding, find_rounding


class Subject(NamedTuple):
    """The law of the rows, and a function that simulates the study: new rows, and their law as fitted."""

    distribution: Distribution
    rows: Tensor
    simulate: Callable[[], tuple[Distribution, Tensor]]
    description: str
    rounding: Rounding | None


def read_subject(fit: Fit | MixtureFit | Distribution, data: Data, groups: Data, weights: Data) -> Subject:
    law = fit.distribution if isinstance(fit, Fit | MixtureFit) else fit
    family = family_of(law)
    fitted = fit.fitted if isinstance(fit, MixtureFit) else rows_of(fit) if isinstance(fit, Fit) else None
    if isinstance(fit, Fit) and fitted is None:
        raise ValueError(
            "This fit does not hold its rows, so its fitting cannot be repeated. Fit rows, in one process, "
            "or pass fit.distribution to take its parameters as known."
        )
    table = read_rows(data, columns=fitted and fitted.columns, width=law.event_shape[0], beside=groups)
    rows, labels = table.values, fit.groups if isinstance(fit, Fit) else None
    if groups is not None and labels is None:
        raise ValueError("groups is only for a Fit that was made with groups. Leave it out.")
    if fitted is None and law.batch_shape not in ((), (len(rows),)):
        raise ValueError(
            f"The distribution has batch_shape {tuple(law.batch_shape)} for {len(rows)} rows. Give one "
            "distribution, or one for each row."
        )
    frequencies = torch.ones_like(rows[:, 0]) if weights is None else read_weights(weights, table).to(rows)
    codes = None if labels is None or groups is None else read_labels(groups, table).among(labels)
    same = fitted is not None and _same_rows(rows[frequencies > 0], fitted.rows)
    if same and fitted is not None:
        rows, frequencies, codes = fitted.rows, fitted.weights, fitted.codes
    elif labels is not None and codes is None:
        raise ValueError(
            "The fit has groups, and these are not its rows. Pass groups, with a label for each."
        )
    if fitted is None and law.batch_shape and weights is not None:
        raise ValueError("weights cannot go with a distribution for each row. Repeat the rows instead.")
    index = _repeated_index(frequencies)
    rows, codes = rows[index], None if codes is None or labels is None else codes[index]
    if len(rows) < 3:
        raise ValueError(f"data has {len(rows)} rows, and a check needs at least 3.")
    on_circle = on_a_curve(family) and not family.has_B
    rounding = find_rounding(rows) if on_circle else None
    note = (
        ""
        if rounding is None
        else f" Its angles are rounded to {math.degrees(rounding.step):g}°, like the data."
    )
    if fitted is None:
        _require_support(law, rows)
        known = "The parameters are taken as known in each simulated data set."
        return Subject(
            law, rows, lambda: (law, _simulated_rows(law, len(rows), rounding)), known + note, rounding
        )

    training = fitted.codes[_repeated_index(fitted.weights)]
    if isinstance(fit, MixtureFit):
        source, refit_mixture = law, mixture_refitter(fit)
    elif isinstance(fit, Fit):
        source, law = _by_row(fit, None if labels is None else training), _by_row(fit, codes)
    _require_support(law, rows)

    def simulate() -> tuple[Distribution, Tensor]:
        sample = _simulated_rows(source, len(training), rounding if same else None)
        again = (
            _by_row(refit(fit, sample, training), codes) if isinstance(fit, Fit) else refit_mixture(sample)
        )
        return again, sample if same else _simulated_rows(law, len(rows), rounding)

    held_out = "These are not the fitted rows, so they are taken as independent of them. "
    return Subject(
        law,
        rows,
        simulate,
        held_out * (not same) + "Each simulated data set is fitted again." + note,
        rounding,
    )


def _same_rows(rows: Tensor, fitted: Tensor) -> bool:
    """In any order, and up to the projection onto the support that a fit makes."""
    if rows.shape != fitted.shape:
        return False
    first, second = (torch.nn.functional.normalize(y, dim=-1).sort(0).values for y in (rows, fitted))
    return torch.allclose(first, second, rtol=0, atol=1e-6)


def _repeated_index(frequencies: Tensor) -> Tensor:
    """Each row's index, as often as it was seen."""
    whole = frequencies.round()
    refuse_rows(
        (frequencies - whole).abs() > 1e-6, "weights", "is not a whole number, so it cannot be simulated."
    )
    return torch.repeat_interleave(whole.long())


def _by_row(fit: Fit, codes: Tensor | None) -> Distribution:
    if codes is None:
        return fit.distribution
    arguments: dict[str, Data] = fit.params | {"loc": fit.params["loc"][codes]}
    return type(fit.distribution)(**arguments)


def _simulated_rows(law: Distribution, count: int, rounding: Rounding | None) -> Tensor:
    rows = law.sample(() if law.batch_shape else (count,)).double()
    return rows if rounding is None else rounding(rows)


def _require_support(law: Distribution, rows: Tensor) -> None:
    support: Data = family_of(law).support
    if support.B is None or support.B.dim() == 2:
        support.require(rows, "data")
    else:
        law.log_prob(rows)
