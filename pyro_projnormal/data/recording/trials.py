"""Which rows of a sheet are trials, and not units, notes or totals."""

import re
from collections import Counter

import numpy as np

from ..text import few, warn_caller
from .sheet import Sheet, parse_column, tidy

# The words that a spreadsheet puts on a row of totals or means.
_SUMMARY = re.compile(
    r"\b(sub)?totals?\b|^\W*(sum|mean|average|avg|median|sd|std|stdev|sem|min|max|count)\W*$", re.I
)
# A trial might equal the sum of fewer rows than this by chance, so a keyword such as "Total" is then needed.
_FEWEST_ADDED = 5


def find_trials(sheet: Sheet, values: np.ndarray, labels: list[int], neurons: list[int]) -> np.ndarray:
    """A mask of the rows that are trials. ``values`` holds the numbers in the columns ``neurons``."""
    conditions = [tuple(map(tidy, row)) for row in sheet.cells[:, labels]]
    numeric = np.isfinite(values).any(1)
    seen = Counter(condition for condition, has in zip(conditions, numeric, strict=True) if has)
    inside = np.maximum.accumulate(numeric) & np.maximum.accumulate(numeric[::-1])[::-1]
    # A trial on which nothing was recorded is still a trial.
    labelled = np.array([all(c) for c in conditions]) & ((sheet.cells != "").sum(1) > 1)
    trials = numeric | np.array([all(c) and c in seen for c in conditions]) | (inside & labelled)
    notes = sheet.lines[~trials & np.maximum.accumulate(numeric)].tolist()
    if notes:
        warn_caller(f"Left out the lines {few(notes)} of {sheet.name}, which hold no responses.")

    keywords = {i: j for i, j in _summary_keywords(sheet).items() if numeric[i]}
    gaps, rare = _unusual_rows(sheet, sorted({*range(len(sheet.header))} - {*neurons}), labels)
    ends = numeric & ((numeric.cumsum() == 1) | (numeric[::-1].cumsum()[::-1] == 1))
    sums, means = _find_summaries(values, keywords, numeric & (gaps | rare | ends))
    added = Counter(conditions[i] for i in np.flatnonzero(sums | means))
    numbered = {
        j: 2 * np.isfinite(parse_column(sheet.cells[:, j], ".,")).sum() > len(trials)
        for j in {*keywords.values()}
    }
    plain = trials & [i not in keywords for i in range(len(trials))]
    for i, j in keywords.items():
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
    # With no keyword, a sum in the first or last row is dropped. Others must also look unlike the trials.
    trials &= ~(plain & sums & ends)
    alone = rare & [seen[c] == added[c] for c in conditions]
    guessed = trials & plain & (sums | means) & (gaps | alone)
    if guessed.any():
        warn_caller(
            f"Left out the lines {few(sheet.lines[guessed].tolist())} of {sheet.name}, which hold the sum or "
            "the mean of other lines."
        )
    return trials & ~guessed


def _summary_keywords(sheet: Sheet) -> dict[int, int]:
    """For each row with a word such as "Total", the column that it is in."""
    found: dict[int, int] = {}
    for j, column in enumerate(sheet.cells.T):
        if re.search("[a-df-zA-DF-Z]", "".join(column)):
            found = {i: j for i, cell in enumerate(column) if _SUMMARY.search(cell)} | found
    return dict(sorted(found.items()))


def _unusual_rows(sheet: Sheet, columns: list[int], labels: list[int]) -> tuple[np.ndarray, np.ndarray]:
    """Two masks: rows with a gap in a numeric column, and rows whose label is as rare as a subtotal's."""
    gaps, rare = np.zeros((2, len(sheet.cells)), dtype=bool)
    for j in columns:
        unread = np.isnan(parse_column(sheet.cells[:, j], ".,"))
        if 2 * unread.sum() < len(unread):
            gaps |= unread
        elif j in labels:
            counts = Counter(sheet.cells[:, j])
            rare |= [counts[cell] < len(counts) for cell in sheet.cells[:, j]]
    return gaps, rare


def _find_summaries(
    values: np.ndarray, keywords: dict[int, int], unusual: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Masks of the rows that hold the sums, and the means, of other rows.

    Only rows that have a keyword or are ``unusual`` are tried. Each is compared with the rows since the last
    summary, with all those above it, and with all the others that have no keyword.
    """
    sums, means = np.zeros((2, len(values)), dtype=bool)
    plain = _column_totals(np.delete(values, list(keywords), 0))
    block = _column_totals(values[:0])
    above = block
    for i, row in enumerate(values):
        own = _column_totals(row[None])
        if i in keywords or unusual[i]:
            others = plain
            if i not in keywords:
                others = plain - own
            for totals in block, above, others:
                is_sum, is_mean = _summarises(row, totals, i in keywords)
                sums[i] = sums[i] or is_sum
                means[i] = means[i] or is_mean
        if not (sums[i] or means[i]):
            if sums[i - 1] or means[i - 1]:
                block = own
            else:
                block = block + own
            above = above + own
    return sums, means


def _column_totals(rows: np.ndarray) -> np.ndarray:
    """For each column: its sum, how many numbers it has, and how many of those are not 0."""
    return np.stack([np.nansum(rows, 0), np.isfinite(rows).sum(0), (np.abs(rows) > 0).sum(0)])


def _summarises(row: np.ndarray, totals: np.ndarray, has_keyword: bool) -> tuple[bool, bool]:
    """Whether ``row`` holds the sums in ``totals``, and whether their means, up to rounding."""
    given = np.isfinite(row)
    row = row[given]
    sums, counts, nonzero = totals[:, given]
    fewest = _FEWEST_ADDED
    if has_keyword:
        fewest = 2
    if counts.max() < fewest or nonzero.max() < 2:
        return False, False
    # Means are rounded, but whole numbers that are near them are too common to say anything.
    if (row % 1).any():
        places = 1 + sum(row != row.round(places) for places in range(1, 6))
    else:
        places = 3
    allowed = 0.51 * 10.0**-places + 0.01 * has_keyword * np.abs(row)
    is_mean = (np.abs(row - sums / np.maximum(counts, 1)) <= allowed).all()
    return np.allclose(row, sums, rtol=0.01, atol=0), bool(is_mean)
