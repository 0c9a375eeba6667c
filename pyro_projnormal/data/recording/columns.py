"""Which columns of a sheet are neurons, and which are bookkeeping or other facts about the trials."""

import re
from collections import Counter

import numpy as np

from ..text import few, warn_caller
from .sheet import Sheet, is_blank, name_key, parse_column, without_unit

# Names that number the trials or sum the neurons, as ``name_key`` spells them.
_BOOKKEEPING = re.compile(
    r"(trials?|time|timestamp|session|block|run|repeat|repetition|bin|frame|index|row|subject|animal|date"
    r"|total|sum|mean|average)?(id|no|nr|num|number|index|idx|s|ms)?|unnamed\d+"
)
# With fewer rows than this, a neuron's counts might rise in equal steps by chance.
_FEWEST_COUNTED = 12
# What labs record of a trial beside the spikes: its stimulus, its timing, and what the animal did.
_TRIAL_WORDS = {
    *("stim", "stimulus", "condition", "contrast", "orientation", "ori", "direction", "angle", "phase"),
    *(
        "size",
        "diameter",
        "frequency",
        "freq",
        "sf",
        "tf",
        "coherence",
        "luminance",
        "intensity",
        "amplitude",
    ),
    *("concentration", "dose", "target", "cue", "laser", "opto", "drug", "depth", "temperature"),
    *("duration", "dur", "exposure", "window", "onset", "offset", "start", "stop", "delay", "latency"),
    *("time", "rt", "iti", "isi", "day", "age", "mouse"),
    *("speed", "velocity", "running", "position", "pupil", "licks", "choice", "correct", "outcome", "reward"),
}
# A name with one of these is a neuron's, as "speed_cell_2" is.
_NEURON_WORDS = {"neuron", "cell", "unit", "cluster", "roi", "channel"}
# A column is unlike the others in its values if at most this share of the columns are like it.
_FEW = 1 / 4


def find_neurons(sheet: Sheet, candidates: list[int]) -> tuple[list[int], dict[str, str]]:
    """The columns that hold responses, and why each other one was left out. A guess comes with a warning."""
    values = {j: _numbers_of(sheet, j) for j in candidates}
    certain = {}
    for j in candidates:
        reason = _why_no_neuron(sheet, j, values[j])
        if reason is not None:
            certain[j] = reason
    rest = {j: values[j] for j in candidates if j not in certain}
    numbered = _numbered_alike({j: sheet.header[j] for j in rest})
    unlike, guessed = _unlike_the_rest(sheet, rest, numbered)
    certain |= unlike

    # Text under a name like the neurons' may be a spoilt neuron, and so may numbers under no name.
    patterns = {_name_pattern(sheet.header[j]) for j in numbered}
    for j in list(certain):
        if (certain[j] == "holds text" and _name_pattern(sheet.header[j]) in patterns) or (
            j > 0 and not sheet.header[j] and np.isfinite(values[j]).any()
        ):
            guessed[j] = certain.pop(j)
    if guessed:
        listed = "; ".join(f"{sheet.header[j] or j + 1!r}, which {why}" for j, why in guessed.items())
        warn_caller(
            f"Left out these columns of {sheet.name}: {listed}. To choose, pass `neurons` or `ignore`."
        )
    neurons = [j for j in rest if j not in guessed and j not in certain]
    _warn_of_mixed_names(sheet, neurons)
    left_out = {sheet.header[j]: why for j, why in (certain | guessed).items() if sheet.header[j]}
    return neurons, left_out


def _numbers_of(sheet: Sheet, j: int) -> np.ndarray:
    """The numbers in a column under either decimal mark, and without a unit that is typed beside each."""
    values = parse_column(sheet.cells[:, j], ".,")
    if np.isnan(values).all():
        return parse_column(without_unit(sheet.cells[:, j]), ".,")
    return values


def _why_no_neuron(sheet: Sheet, j: int, values: np.ndarray) -> str | None:
    """Why a column is no neuron, whatever the others are. None if it may be one."""
    title = sheet.header[j]
    numbers = values[~np.isnan(values)]
    texts = sum(not is_blank(cell) for cell in sheet.cells[np.isnan(values), j])
    if not title:
        return "has no name"
    if len(title) > 1 and _BOOKKEEPING.fullmatch(name_key(title)):  # A neuron may be called "s".
        return "is bookkeeping"
    if texts and not len(numbers):
        return "holds text"
    if _is_numbered(title):
        return None
    if texts > len(numbers):
        return "holds text"
    if len(numbers) >= _FEWEST_COUNTED and _is_row_number(numbers):
        return "counts the rows"
    return None


def _unlike_the_rest(
    sheet: Sheet, values: dict[int, np.ndarray], numbered: list[int]
) -> tuple[dict[int, str], dict[int, str]]:
    """Why some of these columns are no neurons, as most are: the certain reasons, and the guesses."""
    described = [j for j in values if _describes_the_trial(sheet.header[j])]
    if len(values) - len(described) < 2:  # Then these must be the responses.
        described = []
    others = [j for j in values if j not in described]
    unnumbered = [j for j in others if j not in numbered]
    goes_by_name = len(others) - len(unnumbered) >= max(2, 2 * len(unnumbered))
    negative = [j for j in values if (values[j] < 0).any()]
    fractional = [j for j in values if (values[j] % 1 > 0).any()]

    certain = {}
    guessed = {}
    for j in values:
        has_odd_name = goes_by_name and j not in numbered
        has_odd_sign = j in negative and len(negative) <= _FEW * len(values)
        has_odd_fractions = j in fractional and len(fractional) <= _FEW * len(values)
        is_empty = np.isnan(values[j]).all()
        if is_empty and has_odd_name:
            certain[j] = "is empty"
        elif is_empty:
            guessed[j] = "is empty"
        elif has_odd_name and has_odd_sign:
            certain[j] = "is not numbered as the neurons are"
        elif has_odd_name:
            guessed[j] = "is not numbered as the neurons are"
        elif j in described:
            guessed[j] = "is named like a fact about the trial"
        elif has_odd_sign and not goes_by_name:
            guessed[j] = "is negative, unlike the neurons"
        elif has_odd_fractions and j not in numbered:
            guessed[j] = "holds fractions, unlike the neurons"
    return certain, guessed


def _describes_the_trial(title: str) -> bool:
    """Whether a name has a word such as "contrast" or "duration" in it, and none such as "cell"."""
    words = {word.casefold() for word in re.findall("[A-Z]?[a-z]+|[A-Z]+(?![a-z])", title)}
    return bool(words & _TRIAL_WORDS) and not words & _NEURON_WORDS


def _warn_of_mixed_names(sheet: Sheet, neurons: list[int]) -> None:
    """Warn if some neurons are a numbered series and others, too many to leave out, have no number."""
    titles = [sheet.header[j] for j in neurons]
    patterns = Counter(_name_pattern(title) for title in titles if _is_numbered(title))
    unnumbered = [title for title in titles if not _is_numbered(title)]
    if unnumbered and max(patterns.values(), default=0) > 1:
        warn_caller(
            f"Read {few(unnumbered)} of {sheet.name} as neurons, though they are not numbered as the others "
            "are. To choose, pass `neurons` or `ignore`."
        )


def _is_numbered(title: str) -> bool:
    """Whether a name has a digit in it."""
    return any(map(str.isdigit, title))


def _name_pattern(title: str) -> str:
    """A name with each number replaced by 0, so that "n1" and "n27" are alike."""
    return re.sub(r"\d+", "0", title.casefold())


def _numbered_alike(titles: dict[int, str]) -> list[int]:
    """The columns with a number in their name, less a lone "stim2" among n1, n2, n3, ..."""
    patterns = {j: _name_pattern(title) for j, title in titles.items() if _is_numbered(title)}
    counts = Counter(patterns.values())
    shared = [pattern for pattern, count in counts.items() if count > 1]
    endings = {pattern[-2:] for pattern in shared}
    if len(shared) > 1 and len(endings) == 1 and not shared[0][-2:-1].isalnum():  # V1_01, ..., LM_01, ...
        return [j for j, pattern in patterns.items() if pattern[-2:] in endings]
    if len(shared) != 1 or counts[shared[0]] < 2 * (len(counts) - 1):
        return list(patterns)  # Several areas, or names such as 2a and 33b.
    # One pattern is the rule. Others count if they start as it does: with its two characters, or a number.
    if shared[0].startswith("0"):
        start = "0"
    else:
        start = shared[0][:2]
    return [j for j, pattern in patterns.items() if pattern.startswith(start)]


def _is_row_number(numbers: np.ndarray) -> bool:
    """Whether the sorted numbers rise in equal steps. The largest is left out, as it may be a total."""
    steps = np.diff(np.sort(numbers)[:-1])
    return bool(steps[0] > 0 and np.allclose(steps, steps[0]))
