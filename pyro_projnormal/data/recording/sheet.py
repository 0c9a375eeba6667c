"""From the bytes of a file to its text, from that to cells under a header, and from cells to numbers."""

import codecs
import csv
import difflib
import gzip
import io
import itertools
import os
import re
import unicodedata
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import IO

import numpy as np

from ..text import few, warn_caller

# UTF-32 comes first, because its little-endian mark starts with that of UTF-16.
_BYTE_ORDER_MARKS = {
    (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE): "utf-32",
    (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE): "utf-16",
}
_GZIP_MARK = b"\x1f\x8b"
# The first bytes of files that are no text.
_OTHER_FORMATS = {
    (b"PK\x03\x04", b"\xd0\xcf\x11\xe0"): "an Excel workbook or a zip archive",
    (b"\x89HDF", b"MATLAB ", b"\x93NUMPY", b"PAR1"): "a binary file",
}
# Those of Windows in Western and Central Europe, Russia, China, Japan and Korea.
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "gbk", "cp932", "cp949")
# What the "surrogateescape" handler makes of a byte that is not UTF-8.
_UNDECODED = re.compile("[\udc80-\udcff]")
_DELIMITERS = ",;\t| "
# Titles and export details above the header are never longer than this.
_HEADER_WITHIN = 200
_BLANKS = {"", "na", "n/a", "nan", "null", "none", "#n/a", "<na>", "-", "--", "–", "—", "."}
# For each decimal mark, a number with an optional sign or brackets, thousands separators and an exponent.
_NUMERALS = {
    point: re.compile(
        rf"(?P<before>[-+(]?)(?P<whole>[1-9]\d{{0,2}}(?:[{other} '’]\d{{3}})+|\d*)"
        rf"(?:[{point}](?P<fraction>\d*))?(?P<power>[eE][-+]?\d+)?(?P<after>[-)]?)"
    )
    for point, other in (".,", ",.")
}
# A number, and the unit or currency typed beside it.
_WITH_UNIT = re.compile(r"[$€£]?(.*?\d) ?([$€£%°]|[^\W\d][^\d\s]*)?")


# Bytes to text.


def read_text(path: str | os.PathLike | IO, name: str, encoding: str | None) -> str:
    """The text of a file, or of an open one, whatever the locale."""
    data: str | bytes
    if isinstance(path, str | os.PathLike):
        data = Path(path).expanduser().read_bytes()
    else:
        data = path.read()
    if isinstance(data, bytes):
        if data.startswith(_GZIP_MARK):
            data = gzip.decompress(data)
        data = _decode(data, name, encoding)
    # Marks left by joining files, the padding of fixed-width exports, and DOS's end of file.
    return re.sub("[\ufeff\0\x1a]", "", data)


def _decode(data: bytes, name: str, encoding: str | None) -> str:
    """Decode by the byte order mark, the given encoding, or UTF-8. Other file formats are refused."""
    for starts, kind in _OTHER_FORMATS.items():
        if data.startswith(starts):
            raise ValueError(
                f"{name} is {kind}, not a text table. Save it as CSV; or load it with its own library, and "
                "pass the table to fit."
            )
    encoding = next(
        (marked for marks, marked in _BYTE_ORDER_MARKS.items() if data.startswith(marks)), encoding
    )
    if encoding is None and 3 * data[:200].count(0) > len(data[:200]) and b"\0\0\0" not in data[:200]:
        if data[1:200:2].count(0) > data[:200:2].count(0):
            encoding = "utf-16-le"
        else:
            encoding = "utf-16-be"
    try:
        return data.decode(encoding or "utf-8")
    except (UnicodeError, LookupError) as error:
        if encoding is not None:
            raise ValueError(f"{name} cannot be read as {encoding}: {error}. Check `encoding`.") from None
    return _decode_legacy(data.decode("utf-8", "surrogateescape"), name)


def _decode_legacy(text: str, name: str) -> str:
    """Read text that is not UTF-8 as cp1252, with a warning, if it looks Western. Otherwise refuse it."""
    cells = [cell for cell in dict.fromkeys(re.split(r'[,;\t\r\n"]', text)) if _UNDECODED.search(cell)]
    joined = " ".join(cells)
    first = cells[0].encode("utf-8", "surrogateescape")
    line = len(text[: text.index(cells[0]) + 1].splitlines())
    # Other scripts are stray bytes throughout; a Western word has more plain characters than accents.
    mostly_plain = len(re.findall("[A-Za-z0-9]", joined)) >= 1.5 * len(_UNDECODED.findall(joined))
    if mostly_plain and not re.search(f"{_UNDECODED.pattern}{{3}}", joined):
        with suppress(UnicodeError):
            text = _as_western(text)
            warn_caller(
                f"{name} is not UTF-8, so its accents were read in the encoding cp1252: line {line} has "
                f"{_as_western(cells[0])!r}. Pass `encoding` to confirm or to correct that."
            )
            return text
    readings = []
    for code_page in _CODE_PAGES:
        with suppress(UnicodeError):
            readings.append(f"encoding={code_page!r} reads {first.decode(code_page)[:30]!r}")
    raise ValueError(
        f"Line {line} of {name} is not UTF-8, and the file does not say what its encoding is. Name it: "
        f"{'; '.join(readings) or 'pass `encoding`'}."
    )


def _as_western(text: str) -> str:
    """Decode as cp1252 the bytes that UTF-8 could not."""
    return _UNDECODED.sub(lambda byte: byte[0].encode("utf-8", "surrogateescape").decode("cp1252"), text)


# Text to cells.


@dataclass(frozen=True)
class Sheet:
    """Cells as text, in rows x columns, with the line of the file that each row ends on."""

    name: str
    delimiter: str
    header: list[str]
    cells: np.ndarray
    lines: np.ndarray

    def rows(self, kept: np.ndarray) -> "Sheet":
        """The sheet with only the rows of this mask."""
        return Sheet(self.name, self.delimiter, self.header, self.cells[kept], self.lines[kept])

    def where(self, row: int, column: int) -> str:
        """The start of a message about one cell."""
        cell = self.cells[row, column]
        return f"Line {self.lines[row]} of {self.name} has {cell!r} under {self.header[column]!r}"

    def find(self, title: str) -> int:
        """The column of this name. Case, spaces and punctuation count only if they tell two apart."""
        for spelling in tidy, str.casefold, name_key:
            found = [j for j, name in enumerate(self.header) if spelling(name) == spelling(title)]
            if len(found) == 1:
                return found[0]
            if found:
                raise ValueError(f"{self.name} has several columns named {title!r}. Give each its own name.")
        raise _no_column(self.name, title, self.header)


def tidy(text: str) -> str:
    """Remove colour codes and invisible characters, collapse spaces, and compose accents."""
    text = re.sub(r"\x1b\[[0-9;]*m|[\u200b\u00ad]", "", text)
    return " ".join(unicodedata.normalize("NFC", text).split())


def name_key(title: str) -> str:
    """A name without case, punctuation or unit, so that "Contrast Left" matches "contrast_left"."""
    # In an ASCII locale, the accents of a name from the command line arrive as escaped bytes.
    title = title.encode("utf-8", "surrogateescape").decode("utf-8", "replace")
    title = re.sub(r"(?<=\w) [(\[]\D+[)\]]\s*$", "", title)  # A unit, as in "heading (deg)".
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", tidy(title)).casefold()) or title.strip()


def read_sheet(text: str, name: str, titles: Sequence[str]) -> Sheet:
    """The table whose header is the widest line that holds all the ``titles``, under any delimiter."""
    if not text.strip():
        raise ValueError(f"{name} is empty. Export the recording again.")
    starts = [
        (delimiter, line, [tidy(cell) for cell in row])
        for delimiter in _DELIMITERS
        for line, row in itertools.islice(_split(text, delimiter, name, strict=False), _HEADER_WITHIN)
    ]
    wanted = set(map(name_key, titles))
    headers = [start for start in starts if wanted <= set(map(name_key, start[2]))]

    def likeness(start: tuple[str, int, list[str]]) -> tuple[bool, int]:
        """How much a line looks like the header. Prose may name the columns too, so spaces come last."""
        delimiter, _, cells = start
        is_delimited = delimiter != " " and len(cells) > 1
        if headers:
            return is_delimited, sum(map(bool, cells))
        return is_delimited, sum(map(_is_word, cells))

    # With no header, the message shows the line most like one.
    delimiter, first, header = max(headers or starts, key=likeness)
    if not headers:
        known = set(map(name_key, header))
        raise _no_column(name, next(title for title in titles if name_key(title) not in known), header)

    body = {
        line: row
        for line, row in _split(text, delimiter, name, strict=True)
        if line > first and not _is_comment(row) and not _is_header(row, header)
    }
    if not body:
        raise ValueError(f"{name} has no trials under its header, line {first}. It needs a row per trial.")
    numbers = [row[0] for row in body.values()]
    widths = set(map(len, body.values()))
    counted = any(numbers == [str(start + i) for i in range(len(numbers))] for start in (0, 1))
    if counted and widths == {len(header) + 1}:
        header = ["", *header]  # R's write.table and pandas' to_string give the row numbers no name.
    # NumPy's savetxt writes the header as a comment.
    marked = header[0] == "#" and widths == {len(header) - 1}
    if marked:
        header = header[1:]
    else:
        header = [header[0].removeprefix("# "), *header[1:]]
    width = len(header)
    for line, row in body.items():
        if len(row) == width and row[-1].count(delimiter) < width - 1:
            continue
        if any("\n" in cell and cell.count(delimiter) >= width - 1 for cell in row):
            raise ValueError(f"A quote in {name} is left open, and runs on to line {line}. Close it.")
        note = len(row) == 1 and not row[0].strip().isdigit()
        if "".join(row[width:]).strip() or (any(header[len(row) :]) and not note):
            raise ValueError(
                f"Line {line} of {name} has {len(row)} cells under {width} names. Mend or delete it."
            )
        body[line] = (row + [""] * width)[:width]
    return Sheet(name, delimiter, header, np.array(list(body.values()), dtype=object), np.array(list(body)))


def _split(text: str, delimiter: str, name: str, strict: bool) -> Iterator[tuple[int, list[str]]]:
    """Each row that is not blank, with its line. An unclosed quote ends them, or raises if ``strict``."""
    lines: Iterator[str] = io.StringIO(text, newline=None)
    if delimiter == " ":
        lines = (line.strip() + "\n" for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    try:
        yield from ((reader.line_num, row) for row in reader if any(map(str.strip, row)))
    except csv.Error as error:
        if strict:
            raise ValueError(f"A quote in {name} is left open before line {reader.line_num}.") from error


def _is_word(cell: str) -> bool:
    """Whether a cell has a letter in it."""
    return any(map(str.isalpha, cell))


def _is_comment(row: list[str]) -> bool:
    """Whether a row is a comment or a code fence. A cell such as #N/A or #1 is neither."""
    return row[0].startswith(("# ", "```")) and not any(cell.strip().isdigit() for cell in row[1:])


def _is_header(row: list[str], header: list[str]) -> bool:
    """Whether a row repeats the header, as it does in files that were joined end to end."""
    return all(tidy(cell) == title for cell, title in zip(row, header, strict=False))


def _no_column(name: str, title: str, header: list[str]) -> ValueError:
    """The error for a missing column, with the nearest name."""
    near = difflib.get_close_matches(title, header, n=1)
    if near:
        hint = f"Did you mean {near[0]!r}?"
    else:
        hint = "Check its spelling, and that the file has a header."
    return ValueError(f"{name} has no column {title!r}: its columns are {few(header)}. {hint}")


# Cells to numbers, as people and spreadsheets write them.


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
    units = set()
    bare = cells.copy()
    for i, cell in enumerate(cells):
        if not is_blank(cell):
            parts = _WITH_UNIT.fullmatch(cell.strip())
            if parts is None:
                continue
            units.add(parts[2])
            bare[i] = parts[1]
    if len(units) == 1:
        return bare
    return cells


def find_decimal(sheet: Sheet, columns: list[int]) -> str:
    """The decimal mark, from the first cell of these columns that can be read in only one way."""
    doubt = None
    for j in columns:
        joined = "".join(sheet.cells[:, j])
        if "," not in joined and "." not in joined:
            continue
        for i, cell in enumerate(sheet.cells[:, j]):
            if "," in cell or "." in cell:
                marks = [mark for mark in ".," if not np.isnan(parse_number(cell, mark))]
                if len(marks) == 1:
                    return marks[0]
                if marks and doubt is None:
                    doubt = (i, j)
    # Where the comma is a decimal mark, spreadsheets choose another delimiter.
    if doubt is None or sheet.delimiter == ",":
        return "."
    cell = sheet.cells[doubt]
    raise ValueError(
        f"{sheet.where(*doubt)}, which is {parse_number(cell, '.'):g} with a decimal point and "
        f"{parse_number(cell, ','):g} with a decimal comma. Pass decimal='.' or decimal=','."
    )
