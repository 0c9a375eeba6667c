"""Which columns of a sheet are neurons."""

import re
from collections import Counter

import numpy as np

from ..text import warn_caller
from .numerals import is_blank, parse_column, without_unit
from .sheet import Sheet, name_key

_BOOKKEEPING = re.compile(
    r"(trials?|time|timestamp|session|block|run|repeat|repetition|bin|frame|index|row|subject|animal|date"
    r"|total|sum|mean|average)?(id|no|nr|num|number|index|idx|s|ms)?|unnamed\d+"
)
# With fewer rows than this, a neuron might count them by chance.
_FEWEST_COUNTED = 12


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
    texts_only = [j for j in sure if sure[j] == "holds text" and _is_numbered(sheet.header[j])]
    alike = {_stem(sheet.header[j]) for j in numbered}
    guessed |= {j: sure.pop(j) for j in texts_only if _stem(sheet.header[j]) in alike}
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


def _stem(title: str) -> str:
    return re.sub(r"\d+", "0", title.casefold())


def _numbered_alike(titles: dict[int, str]) -> list[int]:
    """The columns with a number in their name, less a lone "stim2" among n1, n2, n3, ..."""
    stems = {j: _stem(title) for j, title in titles.items() if _is_numbered(title)}
    counts = Counter(stems.values())
    shared = [stem for stem, count in counts.items() if count > 1]
    endings = {stem[-2:] for stem in shared}
    if len(shared) > 1 and len(endings) == 1 and not shared[0][-2:-1].isalnum():  # V1_01, ..., LM_01, ...
        return [j for j, stem in stems.items() if stem[-2:] in endings]
    if len(shared) != 1 or counts[shared[0]] < 2 * (len(counts) - 1):
        return list(stems)  # Several areas, or names such as 2a and 33b.
    return [j for j, stem in stems.items() if stem[:2] == shared[0][:2] or stem[0] == shared[0][0] == "0"]


def _counts_rows(numbers: np.ndarray) -> bool:
    """Even steps, in any order. The largest may be a total."""
    steps = np.diff(np.sort(numbers)[:-1])
    return bool(steps[0] > 0 and np.allclose(steps, steps[0]))
