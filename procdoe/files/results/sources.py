"""Which tables `data` stands for: one, several, or all in a folder."""

import contextlib
import os
import re
from collections import Counter
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from procdoe.core.aliases import Data, Table
from procdoe.core.errors import InputError, join_names
from procdoe.files.formats.opening import TABLE_SUFFIXES, split_sheet_title

SUPERSEDED = "superseded"  # The subfolder for run sheets that a later plan has replaced.
_MOST_TABLES = 500
_OTHER_TABLES = (".xlsb", ".numbers", ".fods", ".gsheet", ".dat", ".tab", ".parquet")
# Looking at the neighbours is a courtesy, which must stay quick in any folder.
_MOST_NEIGHBOURS = 24
_LARGEST_NEIGHBOUR = 300_000


class Source(NamedTuple):
    table: Table
    name: str
    path: Path | None
    is_named: bool = True  # By the user, and not just found in a folder.


def parse_round(path: Path) -> int:
    """Return 1 for runs.xlsx, 2 for runs-2.csv or still.runs-2.csv, and 0 for what is no run sheet."""
    parts = re.fullmatch(r"(?:[\w -]+\.)?runs(?:-([1-9]\d{0,5}))?", path.stem)
    return int(parts[1] or 1) if parts and path.suffix.lower() in TABLE_SUFFIXES else 0


def is_superseded(path: Path) -> bool:
    return path.parent.name == SUPERSEDED


def list_sources(data: Data, notes: list[str]) -> list[Source]:
    """Return each table of `data` once, with a name for messages."""
    entries: list[Any] = list(data) if isinstance(data, list | tuple) else [data]
    if not entries:
        raise InputError("The list of data is empty. Give at least one table or folder.")
    found: dict[object, Source] = {}
    for number, entry in enumerate(entries, start=1):
        if not isinstance(entry, str | os.PathLike):
            found[number] = Source(
                entry, "The table" if len(entries) == 1 else f"Table {number}", None
            )
        elif os.path.isdir(entry):
            for path in list_tables(Path(entry)):
                found.setdefault(path.resolve(), Source(path, path.name, path.resolve(), False))
            _note_passed_over(Path(entry), entries, notes)
        elif not Path(entry).suffix and not os.path.lexists(entry):
            raise InputError(
                f"The file or folder {os.fspath(entry)!r} does not exist. Before a campaign's first round, "
                "create the folder, or leave the data out."
            )
        else:
            path = Path(entry).resolve()
            found[path] = Source(entry, split_sheet_title(Path(entry))[0].name, path)
    files = {key: split_sheet_title(key)[0] for key in found if isinstance(key, Path)}
    for key, file in files.items():
        if key != file and file in found and not found[file].is_named:
            del found[file]  # The named sheet stands for its workbook.
    if len(found) > _MOST_TABLES:
        raise InputError(
            f"The data are {len(found):,} tables, but the limit is {_MOST_TABLES}. Join some."
        )
    counts = Counter(file.name for file in set(files.values()))
    return [
        source._replace(name=str(split_sheet_title(Path(str(source.table)))[0]))
        if counts[source.name] > 1
        else source
        for source in found.values()
    ]


def list_tables(folder: Path) -> list[Path]:
    """Return a folder's tables, the superseded ones too, in the order runs, runs-2, … runs-10."""

    def order(path: Path) -> tuple[str, int]:
        padded = re.sub(r"\d+", lambda digits: digits[0].zfill(12), path.stem.casefold())
        return padded, TABLE_SUFFIXES.index(path.suffix.lower())

    try:
        paths = [
            path
            for path in (*folder.iterdir(), *folder.glob(f"{SUPERSEDED}/*"))
            # Spreadsheets' lock files are no tables.
            if path.suffix.lower() in TABLE_SUFFIXES and not path.name.startswith((".", "~$"))
        ]
    except OSError as error:
        raise InputError(f"Cannot read the folder {str(folder)!r}: {error.strerror}.") from error
    return sorted(filter(Path.is_file, paths), key=order)


def list_neighbours(sources: Sequence[Source], elsewhere: Collection[Path]) -> list[Path]:
    """Return the tables beside the given files that are not read `elsewhere`, similar names first."""
    taken = [split_sheet_title(source.path)[0] for source in sources if source.path]
    paths: dict[Path, int] = {}
    for folder in dict.fromkeys(path.parent for path in taken):
        with contextlib.suppress(InputError, OSError):
            paths |= {path: path.stat().st_size for path in list_tables(folder)}
    taken += [split_sheet_title(path)[0] for path in elsewhere]
    small = [
        path for path, size in paths.items() if size < _LARGEST_NEIGHBOUR and path not in taken
    ]
    starts = {"runs", *(path.name[:4] for path in taken)}
    return sorted(small, key=lambda path: path.name[:4] not in starts)[:_MOST_NEIGHBOURS]


def _note_passed_over(folder: Path, entries: Sequence[Any], notes: list[str]) -> None:
    """Add a note on subfolders that are not among the `entries`, and on tables that cannot be read."""
    given = [Path(entry) for entry in entries if isinstance(entry, str | os.PathLike)]
    found = []
    for path in sorted(folder.glob("[!.]*")):
        if path.suffix.lower() in _OTHER_TABLES:
            found.append(path.name)
        elif path.is_dir() and path.name != SUPERSEDED and path not in given:
            with contextlib.suppress(InputError):
                found += [f"{path.name}/"] if list_tables(path) else []
    if found:
        notes.append(
            f"NOT read: {join_names(found)}. Give each subfolder too, and save other kinds of table as "
            "xlsx or CSV."
        )
