"""``read_recording``: responses and their conditions."""

import fnmatch
import os
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import IO, TYPE_CHECKING, Literal

import numpy as np

from ..containers import import_extra
from ..names import require_distinct
from ..text import few, warn_caller
from .columns import find_neurons
from .sheet import Sheet, find_decimal, is_blank, parse_column, read_sheet, read_text, tidy, without_unit
from .trials import find_trials

if TYPE_CHECKING:
    from pandas import DataFrame, Series

# "none" and "-" are blanks among numbers, but as labels they are the usual names of a control.
_NO_LABEL = {"", "na", "n/a", "nan", "null", "#n/a", "<na>"}
# Where most conditions have this many trials, one with a single trial is probably a slip or a summary.
_REPEATED = 5


def read_recording(
    path: str | os.PathLike | IO,
    conditions: str | Sequence[str],
    *,
    neurons: str | Sequence[str] | None = None,
    ignore: str | Sequence[str] = (),
    encoding: str | None = None,
    decimal: Literal[".", ","] | None = None,
    spellings: Literal["refuse", "merge", "keep"] = "refuse",
) -> "tuple[DataFrame, Series | DataFrame]":
    """Read a text table with a row per trial and a column per neuron. It needs pandas.

    The delimiter, the header's line and the decimal mark are found from the file, and rows of units or
    totals are left out. A blank or NA among the responses becomes NaN: not recorded. Where a file could
    mean two things, the error names the line and the argument that settles it.

    Args:
        path: a CSV or similar file, which may be gzipped, or an open file.
        conditions: the name of the label column, or several names. Case and punctuation need not match.
        neurons: the names of the neurons' columns, or patterns such as ``"VIS*"``. By default, the other
            numeric columns, less trial numbers, contrasts and the like. A doubtful one comes with a
            warning, and ``responses.attrs["left_out"]`` gives the reasons.
        ignore: names or patterns of columns that are not neurons.
        encoding: needed only for a legacy code page, such as ``"cp1251"``.
        decimal: needed only if nothing in the file tells 1,234 from 1.234.
        spellings: what to do with labels such as "left" and "Left". ``"merge"`` gives all the commonest
            spelling. ``"keep"`` takes every label as it is written, "NA" too.

    Returns:
        A DataFrame of trials x neurons, and the labels: a Series, or a DataFrame for several columns.

    Example:
        >>> import io
        >>> file = io.StringIO("Trial;Side;n1;n2\\n1;left;3;0,5\\n2;right;1;4\\nTotal;;4;4,5")
        >>> responses, sides = pn.read_recording(file, "side")
        >>> responses.to_dict("list"), sides.tolist()
        ({'n1': [3.0, 1.0], 'n2': [0.5, 4.0]}, ['left', 'right'])
    """
    pandas = import_extra("pandas", "pandas", "read_recording")
    titles = _names(conditions)
    if not titles:
        raise ValueError("conditions is empty. Give the name of the column that holds the labels.")
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal must be '.' or ',', not {decimal!r}.")
    if spellings not in ("refuse", "merge", "keep"):
        raise ValueError(f"spellings must be 'refuse', 'merge' or 'keep', not {spellings!r}.")
    if not isinstance(path, str | os.PathLike) and not hasattr(path, "read"):
        raise ValueError(
            f"path must name a file, not be a {type(path).__name__}. A table goes straight to fit."
        )
    if isinstance(path, str | os.PathLike):
        name = os.fspath(path)
    else:
        name = str(getattr(path, "name", "the file"))
    sheet = read_sheet(read_text(path, name, encoding), name, titles)

    labels = [sheet.find(title) for title in titles]
    require_distinct([sheet.header[j] for j in labels], "conditions")
    taken = {*labels, *_select(sheet, ignore)}
    left_out: dict[str, str] = {}
    if neurons is None:
        columns, left_out = find_neurons(sheet, [j for j in range(len(sheet.header)) if j not in taken])
        if not columns:
            raise ValueError(
                f"No column of {name} looks like a neuron: {few(left_out.items())}. Pass `neurons`."
            )
        names = [sheet.header[j] for j in columns]
    else:
        chosen = {j: title for j, title in _select(sheet, neurons).items() if j not in taken}
        if not chosen:
            raise ValueError("neurons names no column beyond the labels and `ignore`. Name the responses.")
        columns = list(chosen)
        names = list(chosen.values())
    require_distinct(names, name)

    for j in columns:
        if np.isnan(parse_column(sheet.cells[-2:, j], ".,")).all():
            sheet.cells[:, j] = without_unit(sheet.cells[:, j])
    # Between commas, a label such as "1,2" is more likely a pair than a number.
    if sheet.delimiter == ",":
        mark = decimal or find_decimal(sheet, columns)
    else:
        mark = decimal or find_decimal(sheet, columns + labels)
    values = np.stack([parse_column(sheet.cells[:, j], mark) for j in columns], axis=1)
    trials = find_trials(sheet, values, labels, columns)
    if not trials.any():
        raise ValueError(f"{name} has no trials under its header. Check `neurons` and `decimal`.")
    sheet = sheet.rows(trials)
    values = values[trials]
    for i, j in np.argwhere(np.isnan(values)):
        if not is_blank(sheet.cells[i, columns[j]]):
            raise ValueError(
                f"{sheet.where(i, columns[j])}, which is not a finite number with the decimal mark {mark!r}. "
                "Mend it, or leave it blank if it was not recorded. If that column is no neuron, `ignore` it."
            )
    responses = pandas.DataFrame(_as_integers_if_whole(values), columns=names)
    responses.attrs["left_out"] = left_out
    table = pandas.DataFrame(
        {
            title: _read_label_column(sheet, j, mark, spellings)
            for title, j in zip(titles, labels, strict=True)
        }
    )
    if len(titles) == 1:
        return responses, table[titles[0]]
    return responses, table


def _names(names: str | Iterable[str]) -> list[str]:
    """One name or several, as a list of strings."""
    if isinstance(names, str) or not isinstance(names, Iterable):
        return [str(names)]
    return [str(name) for name in names]


def _select(sheet: Sheet, patterns: str | Sequence[str]) -> dict[int, str]:
    """The columns that these names or patterns pick, each under the name by which it was asked for."""
    chosen: dict[int, str] = {}
    for pattern in _names(patterns):
        found = {}
        if set(pattern) & set("*?[") and pattern not in sheet.header:
            for j, title in enumerate(sheet.header):
                if title and fnmatch.fnmatchcase(title.lower(), pattern.lower()):
                    found[j] = title
        if "*" in pattern and not found:
            raise ValueError(f"No column of {sheet.name} matches {pattern!r}: they are {few(sheet.header)}.")
        chosen |= found or {sheet.find(pattern): pattern}
    return chosen


def _as_integers_if_whole(values: np.ndarray) -> np.ndarray:
    """The values as int64 if all are whole numbers, and otherwise unchanged."""
    whole = (values == np.round(values)).all() and np.abs(values).max() < 2**53
    if whole:
        return values.astype(np.int64)
    return values


def _read_label_column(sheet: Sheet, j: int, decimal: str, spellings: str) -> np.ndarray | list[str]:
    """The labels in column ``j``: numbers if they all are, and otherwise text checked for slips."""
    texts = [tidy(cell) for cell in sheet.cells[:, j]]
    counts = Counter(texts)
    for text in counts:
        if not text or (text.casefold() in _NO_LABEL and spellings != "keep"):
            if text:
                remedy = " If that is a label, pass spellings='keep'."
            else:
                remedy = ""
            raise ValueError(f"{sheet.where(texts.index(text), j)}. Label that trial, or delete it.{remedy}")
    numbers = parse_column(np.array(texts, dtype=object), decimal)
    unread = np.flatnonzero(np.isnan(numbers)).tolist()
    if not unread and np.abs(numbers).max() < 2**53:  # Longer identifiers would be rounded together.
        return _as_integers_if_whole(numbers)
    if spellings == "keep":
        return texts
    suspects = [i for i in unread if counts[texts[i]] == 1 or texts[i].startswith("#")]
    if suspects and 2 * len(unread) < len(texts):
        raise ValueError(
            f"{sheet.where(suspects[0], j)}, where the other labels are numbers. Mend it; or, if it is a "
            "condition of its own, pass spellings='keep'."
        )
    usual: dict[str, str] = {}
    for text, _ in counts.most_common():
        first = usual.setdefault(_label_key(text), text)
        if first != text and spellings == "refuse":
            raise ValueError(
                f"{sheet.where(texts.index(text), j)}, and {counts[first]} other trials have {first!r}, "
                "which differs only in letter case or spelling. Pass spellings='merge' if they are one "
                "condition, or spellings='keep' if they are two."
            )
    labels = [usual[_label_key(text)] for text in texts]
    counts = Counter(labels)
    lone = [label for label, count in counts.items() if count == 1]
    if lone and np.median(list(counts.values())) >= _REPEATED:
        warn_caller(
            f"{sheet.where(labels.index(lone[0]), j)}, and no other trial has that label. If the line is no "
            "trial, delete it; if it is a condition of its own, pass spellings='keep'."
        )
    return labels


def _label_key(text: str) -> str:
    """A label without case or spaces. Unlike in a column's name, signs matter: "CS+" is not "CS-"."""
    return unicodedata.normalize("NFKC", text).casefold().rstrip(".").replace(" ", "").replace("_", "")
