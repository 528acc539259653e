"""CSV and its relatives, however they were saved."""

import codecs
import csv
import io
import re
from collections.abc import Iterator

from procdoe.core.errors import InputError
from procdoe.files.cells import HEADER_ROWS, MOST_ROWS, Reading, Row, too_many_rows

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp1253", "cp850", "mac_roman", "cp932", "gbk")


def text_readings(name: str, content: bytes) -> list[Reading]:
    if max(content.count(b"\n"), content.count(b"\r")) > MOST_ROWS + HEADER_ROWS:
        raise too_many_rows(name)
    return [
        _delimited(name, content, encoding, delimiter)
        for encoding in _encodings(content)
        for delimiter in ",;\t| "
    ]


def _encodings(content: bytes) -> list[str]:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return [encoding]
    start = content[:4000]
    if start.count(0) > len(start) / 4:
        return ["utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"]
    try:
        content.decode("utf-8")
    except UnicodeDecodeError:
        from charset_normalizer import from_bytes

        # Digits are the same in every code page, so the header alone decides among them.
        guesses = [match.encoding for match in from_bytes(content[:100_000])][:2]
        return list(dict.fromkeys([*_CODE_PAGES, *guesses, "utf-8"]))
    return ["utf-8"]


def _delimited(name: str, content: bytes, encoding: str, delimiter: str) -> Reading:
    def rows() -> Iterator[Row]:
        text = io.TextIOWrapper(io.BytesIO(content), encoding, errors="replace", newline="")
        # Old programs end a file with Ctrl-Z or with padding. Joined files have a mark before each.
        lines = (line.replace("\0", "").replace("\x1a", "").lstrip("\ufeff") for line in text)
        if delimiter == " ":
            lines = (line.strip().removeprefix("# ") for line in lines)
        reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
        start = 1
        try:
            for cells in reader:
                if reader.line_num > start and _swallows_rows(cells, delimiter):
                    raise csv.Error("a quotation mark is not closed")
                yield start, cells
                start = reader.line_num + 1
        except csv.Error as error:
            raise InputError(
                f"{name}, row {start}: {error}. Check the quotation marks there."
            ) from error

    return Reading(name, rows, delimiter)


def _swallows_rows(cells: list[str], delimiter: str) -> bool:
    """Whether a cell of several lines holds what looks like further rows of numbers."""
    row_of_numbers = re.compile(rf"[\r\n][^\r\n]*\d\s*{re.escape(delimiter)}\s*[-+.\d]")
    return any(row_of_numbers.search(cell) for cell in cells)
