"""Which rows of a sheet are trials, and not units, notes or totals."""

import re
from collections import Counter

import numpy as np

from ..text import few, warn_caller
from .numerals import parse_column
from .sheet import Sheet, tidy

_SUMMARY = re.compile(
    r"\b(sub)?totals?\b|^\W*(sum|mean|average|avg|median|sd|std|stdev|sem|min|max|count)\W*$", re.I
)
# A trial might add up fewer rows than this by chance, so it then takes a word such as "Total".
_FEWEST_ADDED = 5


def find_trials(sheet: Sheet, values: np.ndarray, labels: list[int], neurons: list[int]) -> np.ndarray:
    """A mask of the rows. ``values`` holds the numbers in the columns ``neurons``."""
    conditions = [tuple(map(tidy, row)) for row in sheet.cells[:, labels]]
    numeric = np.isfinite(values).any(1)
    seen = Counter(condition for condition, has in zip(conditions, numeric, strict=True) if has)
    inside = np.maximum.accumulate(numeric) & np.maximum.accumulate(numeric[::-1])[::-1]
    # A trial on which nothing was recorded is still a trial.
    labelled = np.array([all(c) for c in conditions]) & ((sheet.cells != "").sum(1) > 1)
    trials = numeric | np.array([all(c) and c in seen for c in conditions]) | (inside & labelled)
    if notes := [int(line) for line in sheet.lines[~trials & np.maximum.accumulate(numeric)]]:
        warn_caller(f"Left out the lines {few(notes)} of {sheet.name}, which hold no responses.")

    words = {i: j for i, j in _summary_words(sheet).items() if numeric[i]}
    gaps, rare = _marks(sheet, sorted({*range(len(sheet.header))} - {*neurons}), labels)
    ends = numeric & ((numeric.cumsum() == 1) | (numeric[::-1].cumsum()[::-1] == 1))
    sums, means = _add_up(values, words, numeric & (gaps | rare | ends))
    added = Counter(conditions[i] for i in np.flatnonzero(sums | means))
    numbered = {
        j: 2 * np.isfinite(parse_column(sheet.cells[:, j], ".,")).sum() > len(trials)
        for j in {*words.values()}
    }
    plain = trials & [i not in words for i in range(len(trials))]
    for i, j in words.items():
        count = seen[conditions[i]]
        # A condition may be called "max". Then few of its trials add up, and only by chance.
        summary = j not in labels or 2 * added[conditions[i]] > count
        if (summary and (sums[i] or means[i])) or (numbered[j] and count == 1) or not all(conditions[i]):
            trials[i] = False
        elif j in labels and (summary or (count == 1 and (i == 0 or not plain[i:].any()))):
            raise ValueError(
                f"{sheet.where(i, j)}, which looks like a summary but is not the sum or the mean of the "
                "trials. Delete that line, or give its condition another name."
            )
    # Without a word, a grand total is plain enough. Any other summary must also look unlike the trials.
    trials &= ~(plain & sums & ends)
    alone = rare & [seen[c] == added[c] for c in conditions]
    guessed = trials & plain & (sums | means) & (gaps | alone)
    if guessed.any():
        warn_caller(
            f"Left out the lines {few(sheet.lines[guessed].tolist())} of {sheet.name}, which hold the sum or "
            "the mean of other lines."
        )
    return trials & ~guessed


def _summary_words(sheet: Sheet) -> dict[int, int]:
    """For each row with a word such as "Total", the column that it is in."""
    found: dict[int, int] = {}
    for j, column in enumerate(sheet.cells.T):
        if re.search("[a-df-zA-DF-Z]", "".join(column)):
            found = {i: j for i, cell in enumerate(column) if _SUMMARY.search(cell)} | found
    return dict(sorted(found.items()))


def _marks(sheet: Sheet, columns: list[int], labels: list[int]) -> tuple[np.ndarray, np.ndarray]:
    """The rows with a gap in a column of numbers, and those whose label is as rare as a subtotal's."""
    gaps, rare = np.zeros((2, len(sheet.cells)), dtype=bool)
    for j in columns:
        unread = np.isnan(parse_column(sheet.cells[:, j], ".,"))
        if 2 * unread.sum() < len(unread):
            gaps |= unread
        elif j in labels:
            counts = Counter(sheet.cells[:, j])
            rare |= [counts[cell] < len(counts) for cell in sheet.cells[:, j]]
    return gaps, rare


def _add_up(values: np.ndarray, words: dict[int, int], odd: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Which rows with a word or a mark hold the sums, and which the means, of other rows.

    Those are the rows since the last summary, or all those above, or all the others that have no word.
    """
    sums, means = np.zeros((2, len(values)), dtype=bool)
    plain = _tally(np.delete(values, list(words), 0))
    block = above = _tally(values[:0])
    for i, row in enumerate(values):
        own = _tally(row[None])
        if i in words or odd[i]:
            for tally in block, above, plain if i in words else plain - own:
                is_sum, is_mean = _summarises(row, tally, i in words)
                sums[i], means[i] = sums[i] or is_sum, means[i] or is_mean
        if not (sums[i] or means[i]):
            block, above = own if sums[i - 1] or means[i - 1] else block + own, above + own
    return sums, means


def _tally(rows: np.ndarray) -> np.ndarray:
    """For each column: its sum, how many numbers it has, and how many of those are not 0."""
    return np.stack([np.nansum(rows, 0), np.isfinite(rows).sum(0), (np.abs(rows) > 0).sum(0)])


def _summarises(row: np.ndarray, tally: np.ndarray, worded: bool) -> tuple[bool, bool]:
    """Whether ``row`` holds a tally's sums, and whether its means, as far as a spreadsheet shows them."""
    given = np.isfinite(row)
    row, (sums, counts, nonzero) = row[given], tally[:, given]
    if counts.max() < (2 if worded else _FEWEST_ADDED) or nonzero.max() < 2:
        return False, False
    # Means are rounded, but whole numbers that are near them are too common to say anything.
    places = 1 + sum(row != row.round(places) for places in range(1, 6)) if (row % 1).any() else 3
    allowed = 0.51 * 10.0**-places + 0.01 * worded * np.abs(row)
    is_mean = (np.abs(row - sums / np.maximum(counts, 1)) <= allowed).all()
    return np.allclose(row, sums, rtol=0.01, atol=0), bool(is_mean)
