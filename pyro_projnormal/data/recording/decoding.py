"""From the bytes of a file to its text."""

import codecs
import gzip
import os
import re
from contextlib import suppress
from pathlib import Path
from typing import IO

from ..text import warn_caller

# UTF-32 comes first, because its little-endian mark starts with that of UTF-16.
_MARKS = {
    (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE): "utf-32",
    (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE): "utf-16",
}
_OTHER_FORMATS = {
    (b"PK\x03\x04", b"\xd0\xcf\x11\xe0"): "an Excel workbook or a zip archive",
    (b"\x89HDF", b"MATLAB ", b"\x93NUMPY", b"PAR1"): "a binary file",
}
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "gbk", "cp932", "cp949")
# What the "surrogateescape" handler makes of a byte that is not UTF-8.
_STRAY = re.compile("[\udc80-\udcff]")


def read_text(path: str | os.PathLike | IO, name: str, encoding: str | None) -> str:
    """The text of a file, or of an open one, whatever the locale."""
    data = Path(path).expanduser().read_bytes() if isinstance(path, str | os.PathLike) else path.read()
    if isinstance(data, bytes):
        data = _decode(gzip.decompress(data) if data.startswith(b"\x1f\x8b") else data, name, encoding)
    # Marks left by joining files, the padding of fixed-width exports, and DOS's end of file.
    return re.sub("[\ufeff\0\x1a]", "", data)


def _decode(data: bytes, name: str, encoding: str | None) -> str:
    for starts, kind in _OTHER_FORMATS.items():
        if data.startswith(starts):
            raise ValueError(
                f"{name} is {kind}, not a text table. Save it as CSV; or load it with its own library, and "
                "pass the table to fit."
            )
    encoding = next((marked for marks, marked in _MARKS.items() if data.startswith(marks)), encoding)
    if encoding is None and 3 * data[:200].count(0) > len(data[:200]) and b"\0\0\0" not in data[:200]:
        encoding = "utf-16-le" if data[1:200:2].count(0) > data[:200:2].count(0) else "utf-16-be"
    try:
        return data.decode(encoding or "utf-8")
    except (UnicodeError, LookupError) as error:
        if encoding is not None:
            raise ValueError(f"{name} cannot be read as {encoding}: {error}. Check `encoding`.") from None
    return _decode_legacy(data.decode("utf-8", "surrogateescape"), name)


def _decode_legacy(text: str, name: str) -> str:
    """A code page is marked nowhere. Accents among Latin letters are read as Western, with a warning."""
    cells = [cell for cell in dict.fromkeys(re.split(r'[,;\t\r\n"]', text)) if _STRAY.search(cell)]
    joined, first = " ".join(cells), cells[0].encode("utf-8", "surrogateescape")
    line = len(text[: text.index(cells[0]) + 1].splitlines())
    # Other scripts are stray bytes throughout; a Western word has more plain characters than accents.
    mostly_plain = len(re.findall("[A-Za-z0-9]", joined)) >= 1.5 * len(_STRAY.findall(joined))
    if mostly_plain and not re.search(f"{_STRAY.pattern}{{3}}", joined):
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
    return _STRAY.sub(lambda stray: stray[0].encode("utf-8", "surrogateescape").decode("cp1252"), text)
