"""Finding the rig that each table of a campaign belongs to, and reading all rigs' results.

The user may say it by a dict. Otherwise a column, a sheet's title, a file's name or its folder says it. A
table that nothing names goes to the only rig whose columns it has.
"""

import os
import re
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from procdoe.core import checks
from procdoe.core.aliases import Data
from procdoe.core.errors import InputError, join_names
from procdoe.core.measurements import Measurements
from procdoe.core.variables import RIG
from procdoe.files.formats.cells import Grid, Row, unwrap
from procdoe.files.formats.opening import open_grids, split_sheet_title
from procdoe.files.results.campaign import CampaignReader, EmptyFolder, NoReadings
from procdoe.files.results.sources import Source, list_sources, parse_round
from procdoe.files.tables.reader import OtherTable
from procdoe.models.spec import DataLayout


def read_rig_measurements(
    data: Data, readers: Mapping[str, CampaignReader], notes: list[str]
) -> dict[str, tuple[Measurements, DataLayout]]:
    """Return what `read_measurements` gives for each rig that has results, by the rig's name.

    Notes that belong to no rig are added to `notes`.
    """
    by_rig = defaultdict(list)
    for name, source in _assign_tables(data, readers, notes):
        by_rig[name].append(source)
    paths = [source.path for sources in by_rig.values() for source in sources if source.path]
    found = {}
    errors = []
    for name in filter(by_rig.__contains__, readers):
        try:
            found[name] = readers[name].read_all(by_rig[name], [], paths)
        except NoReadings as error:
            errors.append(error)
            notes.append(f"{name}: {error}")
    if not found:
        is_first_round = all(isinstance(error, EmptyFolder) for error in errors)
        raise (EmptyFolder if is_first_round else NoReadings)(
            " ".join(["No results were read for any rig.", *notes])
        )
    return found


def is_by_rig(given: object, names: Collection[str]) -> bool:
    """Return whether `given` is a dict by the rigs' `names`, and not a table of columns."""
    if not isinstance(given, Mapping):
        return False
    tables = (isinstance(entry, str | os.PathLike | Mapping) for entry in given.values())
    return any(key in names for key in given) or any(tables)


def _assign_tables(
    data: Any, readers: Mapping[str, CampaignReader], notes: list[str]
) -> Iterator[tuple[str, Source]]:
    """Yield each table of `data` with the name of its rig."""
    if is_by_rig(data, readers):
        for name, own in data.items():
            checks.require_choice(name, "rig", readers)
            for source in list_sources(own, notes):
                # A folder may hold the other rigs' files too, and a workbook their sheets.
                parts = _split_by_labels(source, readers)
                for label, part in parts:
                    is_given = source.is_named and len(parts) == 1
                    if is_given or (label or _find_named_rig(part, readers)) in (None, name):
                        title = part.name if part.path else f"{part.name} of {name}"
                        yield name, part._replace(name=title)
        return
    entries = list(data) if isinstance(data, list | tuple) else [data]
    folders = [Path(entry) for entry in entries if isinstance(entry, str | os.PathLike)]
    entries += [folder / name for folder in folders for name in readers if (folder / name).is_dir()]
    for source in list_sources(entries, notes):
        for label, part in _split_by_labels(source, readers):
            if name := label or _find_named_rig(part, readers):
                yield name, part
            else:
                yield from _assign_by_columns(part, readers, notes)


def _split_by_labels(source: Source, names: Collection[str]) -> list[tuple[str | None, Source]]:
    """Return a table with the rig that it names within, if any, or else each sheet with its own."""
    try:
        grids = open_grids(source.table, source.name)
    except InputError:  # The reader will say why.
        return [(None, source)]
    sheets = [grid for grid in grids if grid.sheet_title and not grid.is_hidden] or grids[:1]
    labels = [
        _read_rig_column(grid, names) or _match_start(grid.sheet_title, names) for grid in sheets
    ]
    if len(set(labels)) == 1:
        return [(labels[0], source)]
    paths = [Path(f"{source.path}:{grid.sheet_title}") for grid in sheets]
    return [
        (label, Source(path, source.name, path, source.is_named and label is not None))
        for label, path in zip(labels, paths, strict=True)
    ]


def _read_rig_column(grid: Grid, names: Collection[str]) -> str | None:
    """Return the rig that a column called "rig" names. Raises InputError if it names several."""

    def list_texts(row: Row) -> list[str]:
        return [str(unwrap(cell)).strip().casefold() for cell in row[1]]

    header = next((cells for cells in map(list_texts, grid.read_head()) if RIG in cells), None)
    if header is None:
        return None
    column = header.index(RIG)
    labels = {cells[column] for cells in map(list_texts, grid.rows()) if len(cells) > column}
    found = [name for name in names if name.casefold() in labels]
    if len(found) > 1:
        raise InputError(
            f"{grid.name} holds runs of several rigs: {join_names(found)}. Give each rig a file or a "
            "sheet of its own, whose name starts with that of the rig."
        )
    return next(iter(found), None)


def _find_named_rig(source: Source, names: Collection[str]) -> str | None:
    """Return the rig whose name starts the table's sheet title or file name, or is that of its folder."""
    if source.path is None:
        return None
    file, title = split_sheet_title(source.path)
    by_folder = (name for name in names if name.casefold() == file.parent.name.casefold())
    return _match_start(title, names) or _match_start(file.stem, names) or next(by_folder, None)


def _match_start(text: str, names: Collection[str]) -> str | None:
    """Return the longest of `names` with which `text` starts, unless it goes on to name another."""

    def find(name: str, within: str) -> re.Match[str] | None:
        return re.search(rf"(?i)(?<![^\W_]){re.escape(name)}(?![^\W_])", within)

    starts = [name for name in names if (found := find(name, text)) and not found.start()]
    first = max(starts, key=len, default="")
    rest = "" if parse_round(Path(f"{text}.csv")) else text[len(first) :]
    return None if any(find(name, rest) for name in names if name != first) else first or None


def _assign_by_columns(
    source: Source, readers: Mapping[str, CampaignReader], notes: list[str]
) -> Iterator[tuple[str, Source]]:
    """Yield the rig that a table fits, or those that the sheets of a workbook fit."""
    rigs_by_sheet = defaultdict(list)
    errors = {}
    for name, reader in readers.items():
        try:
            for results in reader.read(source):
                title = results.table.sheet_title
                if _match_start(title, readers) in (None, name):
                    rigs_by_sheet[title].append(name)
        except InputError as error:
            errors[name] = error
    if not rigs_by_sheet:
        causes = "".join(f"\nAs a table of {name}: {error}" for name, error in errors.items())
        if source.is_named or not all(isinstance(error, OtherTable) for error in errors.values()):
            raise InputError(f"{source.name} fits no rig.{causes}")
        notes.append(f"{source.name} was not read as results, since it fits no rig.")
    for names in rigs_by_sheet.values():
        if len(names) > 1:
            raise _make_ambiguity_error(source, names)
    if len({names[0] for names in rigs_by_sheet.values()}) == 1 and len(errors) == len(readers) - 1:
        yield next(iter(rigs_by_sheet.values()))[0], source
        return
    for title, (name,) in rigs_by_sheet.items():
        sheet = Path(f"{source.path}:{title}")
        yield name, source._replace(table=sheet, path=sheet)


def _make_ambiguity_error(source: Source, names: Sequence[str]) -> InputError:
    return InputError(
        f"{source.name} fits several rigs: {join_names(names)}. Start the name of its file or of its "
        f"sheet with that of its rig, or give the data as a dict, as in {{{names[0]!r}: table}}."
    )
