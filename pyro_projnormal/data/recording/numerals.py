"""Numbers as people and spreadsheets write them."""

import re
import unicodedata
from contextlib import suppress
from functools import lru_cache

import numpy as np

from .sheet import Sheet

_BLANKS = {"", "na", "n/a", "nan", "null", "none", "#n/a", "<na>", "-", "--", "–", "—", "."}
_NUMERALS = {
    point: re.compile(
        rf"(?P<before>[-+(]?)(?P<whole>[1-9]\d{{0,2}}(?:[{other} '’]\d{{3}})+|\d*)"
        rf"(?:[{point}](?P<fraction>\d*))?(?P<power>[eE][-+]?\d+)?(?P<after>[-)]?)"
    )
    for point, other in (".,", ",.")
}
_WITH_UNIT = re.compile(r"[$€£]?(.*?\d) ?([$€£%°]|[^\W\d][^\d\s]*)?")


def is_blank(cell: str) -> bool:
    """Whether a cell says that there is no value."""
    return cell.strip().casefold() in _BLANKS


@lru_cache(maxsize=2**14)  # Counts repeat.
def parse_number(cell: str, decimal: str) -> float:
    """The value of a cell under this decimal mark, or NaN."""
    parts = _NUMERALS[decimal].fullmatch(unicodedata.normalize("NFKC", cell).strip().replace("−", "-"))
    if parts is None or not (parts["whole"] or parts["fraction"]):
        return np.nan
    sign = {"": 1, "+": 1, "-": -1, "()": -1}.get(parts["before"] + parts["after"], np.nan)
    whole = re.sub(r"\D", "", parts["whole"])
    return sign * float(f"{whole or 0}.{parts['fraction'] or 0}{parts['power'] or ''}")


def parse_column(cells: np.ndarray, decimals: str) -> np.ndarray:
    """The finite values of a column, each under the first of the ``decimals`` that reads it; else NaN."""
    values = np.full(len(cells), np.nan)
    if decimals[0] == "." and "_" not in "".join(cells):  # Python would read 1_2 as twelve.
        with suppress(ValueError):
            values = cells.astype(float)
    for decimal in decimals:
        unread = np.isnan(values)
        values[unread] = [parse_number(cell, decimal) for cell in cells[unread]]
    return np.where(np.isfinite(values), values, np.nan)


def without_unit(cells: np.ndarray) -> np.ndarray:
    """The cells without their unit, if the same one is typed beside every number."""
    units, bare = set(), cells.copy()
    for i, cell in enumerate(cells):
        if not is_blank(cell):
            if (parts := _WITH_UNIT.fullmatch(cell.strip())) is None:
                continue
            units.add(parts[2])
            bare[i] = parts[1]
    return bare if len(units) == 1 else cells


def find_decimal(sheet: Sheet, columns: list[int]) -> str:
    """The decimal mark, from the first cell of these columns that can be read in only one way."""
    doubt = None
    for j in columns:
        joined = "".join(sheet.cells[:, j])
        for i, cell in enumerate(sheet.cells[:, j] if "," in joined or "." in joined else ()):
            if "," in cell or "." in cell:
                marks = [mark for mark in ".," if not np.isnan(parse_number(cell, mark))]
                if len(marks) == 1:
                    return marks[0]
                doubt = doubt or ((i, j) if marks else None)
    # Where the comma is a decimal mark, spreadsheets choose another delimiter.
    if doubt is None or sheet.delimiter == ",":
        return "."
    cell = sheet.cells[doubt]
    raise ValueError(
        f"{sheet.where(*doubt)}, which is {parse_number(cell, '.'):g} with a decimal point and "
        f"{parse_number(cell, ','):g} with a decimal comma. Pass decimal='.' or decimal=','."
    )
