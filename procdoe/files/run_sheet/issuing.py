"""Issuing a plan's run sheet in a campaign's folder, which only grows.

A sheet's name and its run numbers are never used for another plan. result.json records the last
number and the digests of the latest sheets' files, one sheet for each rig. If a sheet is still as it was
written, a new plan supersedes that sheet, which moves to a subfolder.
"""

import contextlib
import hashlib
import re
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple

import msgspec

from procdoe.core.errors import InputError
from procdoe.core.variables import qualify
from procdoe.files.formats.opening import open_grids
from procdoe.files.results.sources import SUPERSEDED, list_tables, parse_round
from procdoe.files.run_sheet.content import build_run_sheets, write_csv
from procdoe.files.run_sheet.workbook import write_workbook
from procdoe.files.tables.schema import Schema
from procdoe.files.tables.table import format_label, format_text
from procdoe.planning.result import Result


@dataclass(frozen=True)
class Issued:
    """What a folder has issued so far. It is stored in result.json."""

    round: int = 0  # Of the latest sheet.
    first_run: int = 1
    last_run: int = 0
    digests: dict[str, str] = field(
        default_factory=dict
    )  # Of its files by name, unless it is superseded.


class _Record(msgspec.Struct):
    issued: Issued = Issued()


class SheetChanges(NamedTuple):
    moves: dict[Path, Path]
    contents: dict[Path, bytes]
    issued: Issued


def issue_run_sheet(result: Result, folder: Path) -> SheetChanges:
    """Return what must change in the folder for a result. The caller holds the folder's lock."""
    issued = Issued()
    with contextlib.suppress(OSError, msgspec.MsgspecError):
        issued = msgspec.json.decode((folder / "result.json").read_bytes(), type=_Record).issued
    tables = list_tables(folder)
    latest = [path for path in tables if path.parent == folder and path.name in issued.digests]
    # A sheet has two files, and is in use once either has changed.
    in_use = {path.stem for path in latest if not _is_untouched(path, issued.digests[path.name])}
    moves = {path: folder / SUPERSEDED / path.name for path in latest if path.stem not in in_use}
    if result.design.runs is None or not result.design.runs.any():
        return SheetChanges(moves, {}, replace(issued, digests={}))
    if len(moves) == len(issued.digests) and result.evidence.last_run < issued.first_run:
        again = map(write_csv, build_run_sheets(result, issued.first_run).values())
        digests = {digest for name, digest in issued.digests.items() if name.endswith(".csv")}
        if set(map(_digest, again)) == digests:  # The same plan keeps its sheets.
            return SheetChanges({}, {}, issued)
    # On Windows and macOS, Runs.xlsx and runs.xlsx are one file.
    rounds = {path: parse_round(Path(path.name.casefold())) for path in tables}
    number = 1 + max([issued.round, *rounds.values()])
    taken = [_find_last_run(path) for path, own in rounds.items() if own]
    first = 1 + max(issued.last_run, result.evidence.last_run, *taken)
    contents = {}
    for rig, sheet in build_run_sheets(result, first).items():
        stem = qualify(rig, "runs" if number == 1 else f"runs-{number}")
        contents[folder / f"{stem}.csv"] = write_csv(sheet)
        contents[folder / f"{stem}.xlsx"] = write_workbook(sheet)
    last = first + int(result.design.runs.sum()) - 1
    written = {path.name: _digest(content) for path, content in contents.items()}
    return SheetChanges(moves, contents, Issued(number, first, last, written))


def _is_untouched(path: Path, digest: str) -> bool:
    """Return whether a file is as it was written, no spreadsheet has it open, and it can move."""
    others = (f"~${path.name}", f".~lock.{path.name}#", f"{SUPERSEDED}/{path.name}")
    with contextlib.suppress(OSError):
        is_free = not any((path.parent / name).exists() for name in others)
        return is_free and _digest(path.read_bytes()) == digest
    return False


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def _find_last_run(path: Path) -> int:
    """Return the highest run number in a sheet, whatever else it has come to hold. Hidden rows count."""
    numbers = [0]
    schema = Schema([])
    with contextlib.suppress(InputError):
        for grid in open_grids(path):
            column = None
            for _, cells in grid.rows():
                if column is None:
                    meanings = [schema.interpret(format_text(cell)) for cell in cells]
                    names = [meaning and meaning.variable.name for meaning in meanings]
                    column = names.index("run") if "run" in names else None
                elif column < len(cells) and re.fullmatch(
                    r"\d{1,9}", label := format_label(cells[column])
                ):
                    numbers.append(int(label))
    return max(numbers)
