"""Getting the raw cells out of CSV, TSV and xlsx files, however they were saved."""

import codecs
import contextlib
import csv
import io
import itertools
import re
import warnings
import zipfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from procdoe.core.errors import InputError, unknown_name

LARGEST_FILE = 100_000_000  # Bytes; a workbook may unpack to four times as much.
MOST_ROWS = 1_000_000
HEADER_ROWS = 200  # The header must come within this many rows.

Row = tuple[int, list[Any]]  # The number that the user sees, and the cells.

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp1253", "cp850", "mac_roman", "cp932", "gbk")


class UncomputedFormula(str):
    """A workbook's formula that no spreadsheet program has evaluated yet."""


@dataclass(frozen=True)
class Reading:
    """One way to read a file: an encoding with a delimiter, or a sheet of a workbook."""

    name: str
    rows: Callable[[], Iterator[Row]]
    delimiter: str | None = None

    def head(self) -> list[Row]:
        head: list[Row] = []
        with contextlib.suppress(InputError):  # Reading the data will report it, if it matters.
            head.extend(itertools.islice(self.rows(), HEADER_ROWS))
        return head


def readings(path: Path) -> list[Reading]:
    """Every plausible reading, the most usual first. `book.xlsx:Sheet` names one sheet."""
    book, _, sheet = path.name.partition(".xlsx:")
    path = path.with_name(f"{book}.xlsx") if sheet else path
    try:
        if not path.is_file():
            raise InputError(f"The file {str(path)!r} does not exist, or is a folder.")
        if path.stat().st_size > LARGEST_FILE:
            raise InputError(
                f"{path.name} is larger than the limit of {LARGEST_FILE // 10**6} MB. "
                "Keep only the rows and columns that are needed."
            )
        content = path.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {str(path)!r}: {error.strerror}.") from error
    if content.startswith(b"PK\x03\x04"):
        return _sheets(path.name, content, sheet)
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path.name} is an old or protected Excel file. Save it as xlsx or CSV.")
    if max(content.count(b"\n"), content.count(b"\r")) > MOST_ROWS + HEADER_ROWS:
        raise too_many_rows(path.name)
    return [
        _delimited(path.name, content, encoding, delimiter)
        for encoding in _encodings(content)
        for delimiter in ",;\t| "
    ]


def too_many_rows(name: str) -> InputError:
    return InputError(
        f"{name} has more than the limit of {MOST_ROWS:,} rows. Average or split the data."
    )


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
        # Old programs end a file with Ctrl-Z or with padding.
        lines = (line.replace("\0", "").replace("\x1a", "") for line in text)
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


def _sheets(name: str, content: bytes, wanted: str) -> list[Reading]:
    import openpyxl

    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            if sum(item.file_size for item in archive.infolist()) > 4 * LARGEST_FILE:
                raise InputError(
                    f"{name} unpacks to more than the limit of {4 * LARGEST_FILE // 10**6} MB. "
                    "Keep only the sheet that is needed."
                )
            parts = [item for item in archive.namelist() if item.startswith("xl/worksheets/")]
            has_formulas = False
            for markup in map(archive.read, parts):
                if markup.count(b"</row>") > MOST_ROWS + HEADER_ROWS:
                    raise too_many_rows(name)
                has_formulas |= bool(re.search(rb"<(\w+:)?f[ >]", markup))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # About styles and extensions, which do not matter.
            books = [
                openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=computed)
                for computed in (True, False)[: 1 + has_formulas]
            ]
    except InputError:
        raise
    except Exception as error:
        raise _damaged(name, error) from error
    titles = [sheet.title for sheet in books[0].worksheets]
    if wanted and wanted not in titles:
        raise unknown_name(f"sheet of {name}:", wanted, titles)
    return [
        _sheet(name if len(titles) == 1 else f"{name}:{title}", [book[title] for book in books])
        for title in ([wanted] if wanted else titles)
    ]


def _sheet(name: str, views: list[Any]) -> Reading:
    """`views` are the sheet's values and, if it has any formulas, the sheet with those."""

    def rows() -> Iterator[Row]:
        for view in views:
            view.reset_dimensions()  # Some programs state a wrong size.
        try:
            for number, (row, *formulas) in enumerate(
                zip(*(v.iter_rows() for v in views), strict=True), start=1
            ):
                cells = [cell.value for cell in row]
                for index, typed in enumerate(formulas[0] if formulas else ()):
                    # A formula whose result is empty text has the type "str".
                    if (
                        typed.data_type == "f"
                        and cells[index] is None
                        and row[index].data_type == "n"
                    ):
                        cells[index] = UncomputedFormula(typed.value)
                yield number, cells
        except Exception as error:
            raise _damaged(name, error) from error

    return Reading(name, rows)


def _damaged(name: str, error: Exception) -> InputError:
    return InputError(
        f"{name} is no readable xlsx workbook ({error}). Save it again as xlsx or CSV."
    )
