"""From text to cells under a header."""

import csv
import difflib
import io
import itertools
import re
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ..text import few

_DELIMITERS = ",;\t| "
# Titles and export details above the header are never longer than this.
_HEADER_WITHIN = 200


@dataclass(frozen=True)
class Sheet:
    """Cells as text, in rows x columns, with the line of the file that each row ends on."""

    name: str
    delimiter: str
    header: list[str]
    cells: np.ndarray
    lines: np.ndarray

    def rows(self, kept: np.ndarray) -> "Sheet":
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
    """Text without what cannot be seen: colour codes, odd or outer spaces, and accents stored apart."""
    text = re.sub(r"\x1b\[[0-9;]*m|[\u200b\u00ad]", "", text)
    return " ".join(unicodedata.normalize("NFC", text).split())


def name_key(title: str) -> str:
    """What "Contrast Left" and "contrast_left" have in common."""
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
    named = bool if headers else _is_word  # With no header, the message shows the line most like one.
    # A title in prose may name the columns too, so spaces are the delimiter of last resort.
    delimiter, first, header = max(
        headers or starts,
        key=lambda start: (start[0] != " " and len(start[2]) > 1, sum(map(named, start[2]))),
    )
    if not headers:
        known = set(map(name_key, header))
        raise _no_column(name, next(title for title in titles if name_key(title) not in known), header)

    body = {
        line: row
        for line, row in _split(text, delimiter, name, strict=True)
        if line > first and not _is_remark(row) and not _repeats(row, header)
    }
    if not body:
        raise ValueError(f"{name} has no trials under its header, line {first}. It needs a row per trial.")
    numbers, widths = [row[0] for row in body.values()], set(map(len, body.values()))
    counted = any(numbers == [str(start + i) for i in range(len(numbers))] for start in (0, 1))
    if counted and widths == {len(header) + 1}:
        header = ["", *header]  # R's write.table and pandas' to_string give the row numbers no name.
    # NumPy's savetxt writes the header as a comment.
    marked = header[0] == "#" and widths == {len(header) - 1}
    header = header[1:] if marked else [header[0].removeprefix("# "), *header[1:]]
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
    """The rows that are not blank. Unless ``strict``, they just end where the text cannot be split."""
    lines = io.StringIO(text, newline=None)
    trimmed = (line.strip() + "\n" for line in lines) if delimiter == " " else lines
    reader = csv.reader(trimmed, delimiter=delimiter, skipinitialspace=True)
    try:
        yield from ((reader.line_num, row) for row in reader if any(map(str.strip, row)))
    except csv.Error as error:
        if strict:
            raise ValueError(f"A quote in {name} is left open before line {reader.line_num}.") from error


def _is_word(cell: str) -> bool:
    return any(map(str.isalpha, cell))


def _is_remark(row: list[str]) -> bool:
    """A comment or a code fence. A cell such as #N/A, or a label such as #1, is neither."""
    return row[0].startswith(("# ", "```")) and not any(cell.strip().isdigit() for cell in row[1:])


def _repeats(row: list[str], header: list[str]) -> bool:
    """Files that were joined end to end repeat their header."""
    return all(tidy(cell) == title for cell, title in zip(row, header, strict=False))


def _no_column(name: str, title: str, header: list[str]) -> ValueError:
    near = difflib.get_close_matches(title, header, n=1)
    hint = f"Did you mean {near[0]!r}?" if near else "Check its spelling, and that the file has a header."
    return ValueError(f"{name} has no column {title!r}: its columns are {few(header)}. {hint}")
