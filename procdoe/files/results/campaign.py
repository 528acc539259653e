"""All tables of a campaign as one set of measurements, with an account of every number."""

import re
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path

from procdoe.core.errors import InputError, join_names
from procdoe.core.measurements import Measurements
from procdoe.files.results.joining import join_tables
from procdoe.files.results.readings import Results, align_with_plan, make_schema, read_results
from procdoe.files.results.repeats import (
    are_twins,
    both_start_at_one,
    check_actual_settings,
    drop_repeats,
)
from procdoe.files.results.sources import (
    Source,
    is_superseded,
    list_neighbours,
    parse_round,
)
from procdoe.files.tables.numbers import adopt_unit
from procdoe.files.tables.reader import OtherTable, make_sheets_error, read_tables
from procdoe.files.tables.schema import Label, Meaning
from procdoe.files.tables.table import Column
from procdoe.models.spec import DataLayout

_RUN_TITLE = re.compile(r"(?i)(?:run|exp(?:eriment)?|batch|r)[ _.#-]*(\d+)")  # Of a sheet.


class NoReadings(InputError):
    """The tables are of the right kind, but have not been filled in."""


class EmptyFolder(NoReadings):
    """No file was named, and the folders hold no results: a campaign before its first round."""


class CampaignReader:
    """Reads the tables of one model, which may have any of its `layouts`.

    The `groupings` name columns of labels, or inputs, by which the rows are grouped besides their run.
    `columns` is the user's word on titles. Columns with the `foreign` names belong to rival models.
    """

    def __init__(
        self,
        layouts: Sequence[DataLayout],
        groupings: Sequence[str] = (),
        columns: Mapping[str, str | None] | None = None,
        foreign: Sequence[str] = (),
    ) -> None:
        self._layouts = layouts
        self._layout = layouts[0]
        self._groupings = [name for name in dict.fromkeys(groupings) if name != "run"]
        self._schema = make_schema(self._layout, self._groupings, columns, foreign)

    def read_all(
        self, sources: Sequence[Source], notes: list[str], elsewhere: Collection[Path] = ()
    ) -> tuple[Measurements, DataLayout]:
        """Read a campaign's tables, and say which layout the result has. Other rigs read `elsewhere`."""
        tables = []
        for source in sources:
            try:
                tables += self.read(source)
            except OtherTable as error:
                if source.is_named or (source.path and parse_round(source.path)):
                    raise
                notes.append(f"{source.name} was not read as results. {error}")
        notes += [note for own in tables for note in dict.fromkeys(own.table.notes)]
        filled = [own for own in tables if own.readings]
        if not filled and any(source.is_named for source in sources):
            raise NoReadings(
                f"Expected numbers under {join_names(self._schema.outputs, 6)}, but all those cells are "
                f"empty in {join_names(own.name for own in tables)}. Fill them in. "
                + " ".join([*notes, *self._describe_neighbours(sources, elsewhere, [])])
            )
        if not filled:
            raise EmptyFolder(
                " ".join(
                    ["No results were read from the folder.", *notes, *_describe_undone(tables)]
                )
            )
        check_actual_settings(tables)
        adopted: dict[str, tuple[str, str]] = {}
        for own in filled:
            for name, unit_and_source in own.table.adopted_units.items():
                adopt_unit(adopted, name, *unit_and_source)
        notes += [*_describe_undone(tables), *self._describe_neighbours(sources, elsewhere, filled)]
        kept = [own for own in drop_repeats(filled, self._layout, notes) if own.readings]
        if len(tables) > 1 or tables[0].path:
            shares = (f"{len(own.readings):,} from {own.name}" for own in kept)
            notes.append(f"Readings used: {', '.join(shares)}.")
        labels = set().union(*(own.list_labels() for own in filled))
        return join_tables(kept, self._layouts, self._groupings, labels, notes)

    def read(self, source: Source) -> list[Results]:
        """Read one file. Several sheets must label their runs, or else each hold other settings."""
        tables = read_tables(source.table, self._schema, source.name)
        for table in tables if len(tables) > 1 else ():
            if title := _RUN_TITLE.fullmatch(table.sheet_title):
                meaning = Meaning(Label("run"), "run", "label")
                table.add([Column(-1, "run", meaning, dict.fromkeys(table.rows, title[1]))])
        found = [
            read_results(table, self._layout, self._groupings, source.path) for table in tables
        ]
        settings = [
            {item.sample.point for item in own.readings if not item.sample.label} for own in found
        ]
        settings = list(filter(None, settings))
        if len(found) > 1 and (
            len(set().union(*settings)) != len(settings) or any(len(own) > 1 for own in settings)
        ):
            raise make_sheets_error(
                tables, " To have all read, give each a column `run`, or a title such as 'Run 1'."
            )
        clock = self._layout.clock
        if clock and clock.is_correlated:
            return [align_with_plan(own, clock) if own.readings else own for own in found]
        return found

    def _describe_neighbours(
        self, sources: Sequence[Source], elsewhere: Collection[Path], tables: list[Results]
    ) -> list[str]:
        """Return a note if tables beside the given ones hold other results."""
        found = []
        for path in list_neighbours(sources, elsewhere):
            others = None
            try:
                others = self.read(Source(path, path.name, path))
                together = drop_repeats([*tables, *others], self._layout, [])
                has_more = any(own.readings for own in together[len(tables) :])
            except InputError:
                has_more = bool(others or parse_round(path))
            if has_more:
                found.append(path.name)
        advice = "To use them all, give the folder, or each file."
        note = f"NOT read, though there are other results in it: {join_names(found)}. {advice}"
        return [note] if found else []


def _describe_undone(tables: Sequence[Results]) -> list[str]:
    """Return a note for each table with runs that have no results, there or under their label elsewhere."""
    notes = []
    told = set()
    done = {own: {item.sample.label for item in own.readings} for own in tables}
    for table in tables:
        rows = {item.row for item in table.readings}
        known = set().union(
            *(
                done[own]
                for own in tables
                if are_twins(table, own) or not both_start_at_one(table, own)
            )
        )
        runs = dict.fromkeys(
            sample.label or f"in row {row}"
            for row, sample in table.samples.items()
            if row not in rows and not (sample.label and sample.label in known)
        )
        key = table.path and table.path.with_suffix(""), *runs
        if runs and key not in told and not (table.path and is_superseded(table.path)):
            told.add(key)
            some, verb = ("run", "is") if len(runs) == 1 else ("runs", "are")
            notes.append(
                f"{table.name}: {some} {join_names(runs)} {verb} planned, but without results. "
                "Neither the fit nor a new plan counts on that."
            )
    return notes
