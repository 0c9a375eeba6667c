"""Which columns of a sheet are neurons, and which rows are trials."""

import re
from collections import Counter

import numpy as np

from ..text import few, warn_caller
from .numerals import is_blank, parse_column, without_unit
from .sheet import Sheet, name_key, tidy

_BOOKKEEPING = re.compile(
    r"(trials?|time|timestamp|session|block|run|repeat|repetition|bin|frame|index|row|subject|animal|date"
    r"|total|sum|mean|average)?(id|no|nr|num|number|index|idx|s|ms)?|unnamed\d+"
)
_SUMMARY = re.compile(
    r"\b(sub)?totals?\b|^\W*(sum|mean|average|avg|median|sd|std|stdev|sem|min|max|count)\W*$", re.I
)
# With fewer rows than these, a neuron might count them, or a trial add them up, by chance.
_FEWEST_COUNTED, _FEWEST_ADDED = 12, 5


def find_neurons(sheet: Sheet, candidates: list[int]) -> tuple[list[int], dict[str, str]]:
    """The columns that hold responses, and why each other one was left out. A guess comes with a warning."""
    values = {j: parse_column(sheet.cells[:, j], ".,") for j in candidates}
    for j in candidates:
        if np.isnan(values[j]).all():
            values[j] = parse_column(without_unit(sheet.cells[:, j]), ".,")
    sure: dict[int, str] = {}
    for j in candidates:
        numbers = values[j][~np.isnan(values[j])]
        texts = sum(not is_blank(cell) for cell in sheet.cells[np.isnan(values[j]), j])
        if _BOOKKEEPING.fullmatch(name_key(sheet.header[j])) and len(sheet.header[j]) != 1:
            sure[j] = "is bookkeeping" if sheet.header[j] else "has no name"
        elif texts and (not len(numbers) or (texts > len(numbers) and not _is_numbered(sheet.header[j]))):
            sure[j] = "holds text"
        elif len(numbers) >= _FEWEST_COUNTED and not _is_numbered(sheet.header[j]) and _counts_rows(numbers):
            sure[j] = "counts the rows"
    rest = [j for j in candidates if j not in sure]
    numbered = _numbered_alike({j: sheet.header[j] for j in rest})
    signed = [j for j in rest if (values[j] < 0).any()]
    # Most columns are neurons, so one that is unlike most is something else.
    by_name = len(numbered) >= max(2, 2 * (len(rest) - len(numbered)))
    guessed: dict[int, str] = {}
    for j in rest:
        odd_name, odd_sign = by_name and j not in numbered, j in signed and 4 * len(signed) <= len(rest)
        if np.isnan(values[j]).all():
            (sure if odd_name else guessed)[j] = "is empty"
        elif odd_name:
            (sure if odd_sign else guessed)[j] = "is not numbered as the neurons are"
        elif odd_sign and not by_name:
            guessed[j] = "is negative, unlike the neurons"
    unnamed = [j for j in sure if not sheet.header[j] and np.isfinite(values[j]).any()]
    guessed |= {j: sure.pop(j) for j in unnamed if j > 0}
    if guessed:
        listed = "; ".join(f"{sheet.header[j] or j + 1!r}, which {why}" for j, why in guessed.items())
        warn_caller(
            f"Left out these columns of {sheet.name}: {listed}. To choose, pass `neurons` or `ignore`."
        )
    left_out = {sheet.header[j]: why for j, why in (sure | guessed).items() if sheet.header[j]}
    return [j for j in rest if j not in guessed and j not in sure], left_out


def _is_numbered(title: str) -> bool:
    return any(map(str.isdigit, title))


def _numbered_alike(titles: dict[int, str]) -> list[int]:
    """The columns with a number in their name, less a lone "stim2" among n1, n2, n3, ..."""
    stems = {j: re.sub(r"\d+", "0", title.casefold()) for j, title in titles.items() if _is_numbered(title)}
    counts = Counter(stems.values())
    shared = [stem for stem, count in counts.items() if count > 1]
    if len(shared) != 1 or counts[shared[0]] < 2 * (len(counts) - 1):
        return list(stems)  # Several areas, or names such as 2a and 33b.
    return [j for j, stem in stems.items() if stem[:2] == shared[0][:2] or stem[0] == shared[0][0] == "0"]


def _counts_rows(numbers: np.ndarray) -> bool:
    """Even steps, in any order. The largest may be a total."""
    steps = np.diff(np.sort(numbers)[:-1])
    return bool(steps[0] > 0 and np.allclose(steps, steps[0]))


def find_trials(sheet: Sheet, values: np.ndarray, labels: list[int]) -> np.ndarray:
    """Which rows are trials, and not units, notes or totals. ``values`` holds the neurons' numbers."""
    conditions = [tuple(map(tidy, row)) for row in sheet.cells[:, labels]]
    numeric = np.isfinite(values).any(1)
    seen = Counter(condition for condition, has in zip(conditions, numeric, strict=True) if has)
    inside = np.maximum.accumulate(numeric) & np.maximum.accumulate(numeric[::-1])[::-1]
    # A trial on which nothing was recorded is still a trial.
    labelled = np.array([all(c) for c in conditions]) & ((sheet.cells != "").sum(1) > 1)
    trials = numeric | np.array([all(c) and c in seen for c in conditions]) | (inside & labelled)
    if notes := [int(line) for line in sheet.lines[~trials & np.maximum.accumulate(numeric)]]:
        warn_caller(f"Left out the lines {few(notes)} of {sheet.name}, which hold no responses.")

    words = _summary_words(sheet, values)
    plain = trials & [i not in words for i in range(len(trials))]
    start = 0
    for i, j in words.items():
        block, start = values[start:i][plain[start:i]], i + 1
        adds_up = any(_summarises(values[i], rows, mean=True) for rows in (block, values[plain]))
        among_numbers = 2 * np.isfinite(parse_column(sheet.cells[:, j], ".,")).sum() > len(trials)
        once = seen[conditions[i]] == 1
        if adds_up or (among_numbers and once) or not all(conditions[i]):
            trials[i] = False
        elif j in labels and once and (i == 0 or not plain[i:].any()):
            raise ValueError(
                f"{sheet.where(i, j)}, which looks like a summary but is not the sum or the mean of the "
                "trials. Delete that line, or give its condition another name."
            )
    kept = np.flatnonzero(trials)
    for end in kept[-1:], kept[:1]:  # A total needs no word, or may have it in another language.
        others = values[np.setdiff1d(np.flatnonzero(trials), end)]
        if len(others) >= _FEWEST_ADDED and _summarises(values[end[0]], others, mean=False):
            trials[end] = False
    return trials


def _summary_words(sheet: Sheet, values: np.ndarray) -> dict[int, int]:
    """For each row with a word such as "Total", the column that it is in."""
    found: dict[int, int] = {}
    for j, column in enumerate(sheet.cells.T):
        if re.search("[a-df-zA-DF-Z]", "".join(column)):
            found = {i: j for i, cell in enumerate(column) if _SUMMARY.search(cell)} | found
    return {i: found[i] for i in sorted(found) if np.isfinite(values[i]).any()}


def _summarises(row: np.ndarray, rows: np.ndarray, mean: bool) -> bool:
    """Whether ``row`` holds the sums of ``rows``, or their means, as far as a spreadsheet shows them."""
    given = np.isfinite(row)
    sums, counts = np.nansum(rows, 0)[given], np.isfinite(rows).sum(0)[given]
    if len(rows) < 2 or not ((rows[:, given] != 0).sum(0) > 1).any():
        return False
    targets = [sums, sums / np.maximum(counts, 1)] if mean else [sums]
    return any(np.allclose(row[given], target, rtol=1e-2, atol=0.006 * mean) for target in targets)
