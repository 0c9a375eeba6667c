"""What a result says of itself: its verdict, and the tables of its ``summary()``."""

import itertools
import math
from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence
from typing import NamedTuple

from torch import Tensor

from ..data import warn_caller

_METHODS = {
    "svi": "SVI",
    "hmc": "HMC",
    "nuts": "NUTS",
    "map": "the posterior mode",
    "mle": "maximum likelihood",
}


class FitWarning(UserWarning):
    """A fit is usable but not to be taken at face value: it did not converge, or it ended at an edge.

    Example:
        >>> import warnings
        >>> with warnings.catch_warnings():
        ...     warnings.simplefilter("error", pn.FitWarning)  # such a fit would now raise
    """


class Verdict(NamedTuple):
    """How a fit was made and whether to trust it.

    Attributes:
        method: the method that was asked for.
        steps: how many iterations the fit took, or 0 where they are not recorded.
        message: why it did or did not converge and, if need be, a remedy.
        ran: what made the result, if that may differ from ``method``, as "hmc" does after "svi".
    """

    method: str
    converged: bool
    steps: int
    message: str
    ran: str = ""

    @property
    def exact(self) -> bool:
        """Whether Markov chains made the result, and passed their diagnostics."""
        return self.converged and (self.ran or self.method) in ("hmc", "nuts")

    def __str__(self) -> str:
        name = self.ran or self.method
        heading = f"Fitted by {_METHODS.get(name, name)}"
        if not self.converged:
            heading += ", and NOT CONVERGED"
        return f"{heading}. {self.message}".strip()

    def warn_unless_converged(self) -> None:
        """Give the message as a ``FitWarning``, at the user's line."""
        if not self.converged:
            warn_caller(self.message, FitWarning)


def format_summary(title: str, verdict: Verdict, facts: Iterable[str], *blocks: Sequence[str]) -> str:
    """The text of a ``summary()``: a heading, then each table or list of notes after a blank line.

    The heading is the title, the verdict, and a line for each of ``facts`` that is not empty.
    """
    heading = [title, str(verdict), *filter(None, facts)]
    return "\n\n".join("\n".join(lines) for lines in (heading, *blocks) if lines)


def format_table(
    columns: Mapping[str, Sequence[object]], max_rows: int | None = None, right: Collection[str] = ()
) -> list[str]:
    """The lines of a table, from its columns by title. Those named in ``right`` are set flush right.

    The first column's length is the number of rows. The others need only reach ``max_rows``.
    """
    padded = []
    for title, values in columns.items():
        cells = [title, *map(str, values[:max_rows])]
        width = max(map(len, cells))
        if title in right:
            padded.append([cell.rjust(width) for cell in cells])
        else:
            padded.append([cell.ljust(width) for cell in cells])
    lines = ["  ".join(row).rstrip() for row in zip(*padded, strict=True)]
    more = len(next(iter(columns.values()))) - (len(lines) - 1)
    if more:
        return [*lines, f"... and {more} more"]
    return lines


def information_criteria(log_likelihood: float, num_parameters: int, rows: float) -> tuple[float, float]:
    """AIC = 2k − 2 log L, and BIC = k log N − 2 log L."""
    return 2 * num_parameters - 2 * log_likelihood, num_parameters * math.log(rows) - 2 * log_likelihood


def format_criteria(log_likelihood: float | None, aic: float | None, bic: float | None) -> str:
    """A line for a heading, which is empty for a fit that has no likelihood."""
    if log_likelihood is None:
        return ""
    return f"log-likelihood {log_likelihood:.4f}, AIC {aic:.2f}, BIC {bic:.2f}"


def interval_levels(prob: float) -> tuple[float, float]:
    """The quantiles that bound a central interval of mass ``prob``."""
    if not hasattr(prob, "__float__") or not 0 < prob < 1:
        raise ValueError(f"prob must be between 0 and 1, such as 0.9, not {prob!r}.")
    return (1 - prob) / 2, (1 + prob) / 2


def format_interval(value: float, low: float, high: float) -> str:
    """'1.23 (1.05, 1.41)', with as many digits as show the width of the interval to two figures."""
    if 0 < high - low < math.inf:
        places = 1 - math.floor(math.log10(high - low))
    else:
        places = 3
    if places < 7 or abs(value) > 1e-3:
        style = f".{max(places, 0)}f"
    else:
        style = ".2e"
    return f"{value: {style}} ({low:{style}}, {high:{style}})"


def format_intervals(draws: Tensor, prob: float) -> list[str]:
    """The median and central interval of each column of ``(draws, columns)``. One draw has no interval."""
    levels = draws.new_tensor([0.5, *interval_levels(prob)])
    if len(draws) == 1 or not draws.numel():
        return [f"{value: .3g}" for value in draws[0].tolist()]
    return [format_interval(*column.quantile(levels).tolist()) for column in draws.T]


def describe_draws(draws: Tensor, prob: float) -> dict[str, Tensor]:
    """The mean, sd and central interval of each column of ``(draws, columns)``, by title."""
    levels = interval_levels(prob)
    draws = draws.double()
    columns = {"mean": draws.mean(0)}
    if len(draws) > 1 and draws.numel():
        ends = draws.quantile(draws.new_tensor(levels), 0)
        columns |= {"sd": draws.std(0), f"{levels[0]:.1%}": ends[0], f"{levels[1]:.1%}": ends[1]}
    return columns


def parameter_table(
    title: str,
    shapes: Mapping[str, Sequence[int]],
    statistics: Mapping[str, Mapping[str, Tensor]],
    max_rows: int,
    labels: Mapping[str, Sequence[Sequence[Hashable] | None]] | None = None,
    symmetric: Collection[str] = (),
) -> list[str]:
    """The lines of a table with a row for each element of each parameter, such as ``loc[left, x]``.

    Args:
        title: of the first column.
        shapes: the shape of each parameter.
        statistics: for each parameter, its columns by title. Each holds the elements in row-major order,
            and need only reach the last that is listed. NaN is left blank.
        max_rows: the most elements to list for a parameter.
        labels: for any parameter, the labels along each of its axes. None stands for 0, 1, 2, ...
        symmetric: the matrices of which only the upper triangle is listed.
    """
    titles = list(dict.fromkeys(column for columns in statistics.values() for column in columns))
    table: dict[str, list[str]] = {column: [] for column in (title, *titles)}
    notes = []
    for name, shape in shapes.items():
        axes = (labels or {}).get(name) or [None] * len(shape)
        elements = enumerate(itertools.product(*map(range, shape)))
        distinct = (
            (flat, index) for flat, index in elements if name not in symmetric or index[0] <= index[1]
        )
        columns = {column: values.flatten() for column, values in statistics[name].items()}
        for flat, index in itertools.islice(distinct, max_rows):
            table[title].append(_element_name(name, index, axes))
            for column in titles:
                cell = ""
                if column in columns and not math.isnan(columns[column][flat]):
                    cell = f"{float(columns[column][flat]):.5g}"
                table[column].append(cell)
        if name in symmetric:
            size = shape[0] * (shape[0] + 1) // 2
        else:
            size = math.prod(shape)
        if size > max_rows:
            notes.append(f"{name} has {size - max_rows} more elements.")
    if shapes:
        return [*format_table(table, right=titles), *notes]
    return []


def _element_name(name: str, index: Sequence[int], axes: Sequence[Sequence[Hashable] | None]) -> str:
    """A parameter's name with the labels of one element, such as ``loc[left, x]``."""
    parts = []
    for position, axis in zip(index, axes, strict=True):
        if axis is None:
            parts.append(str(position))
        else:
            parts.append(str(axis[position]))
    if parts:
        return f"{name}[{', '.join(parts)}]"
    return str(name)
