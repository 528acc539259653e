"""The settings of each row of results, and which rows belong to one run.

A run's further rows may leave out what its first one says. A column such as `actual T` wins over
the planned value. A Control may have one column, which holds its new value at each time of change.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Hashable, Mapping, Sequence, Set
from typing import NamedTuple, TypeVar

import numpy as np

from procdoe.core.errors import InputError
from procdoe.core.variables import Input, get_names
from procdoe.files.results.ranges import check_range
from procdoe.files.tables.numbers import Entries, Entry
from procdoe.files.tables.reader import add_sigmas, merge_columns, select_columns, take_values
from procdoe.files.tables.table import Table, format_label, format_rows
from procdoe.models.spec import ControlProfile, DataLayout

Value = TypeVar("Value")
_UNSET = Entry(math.nan)
_SAME_TIME = 0.02  # Of a control's shortest piece. A spreadsheet may save times with few digits.


class Sample(NamedTuple):
    """What a row says besides its readings."""

    label: str  # The name of its run, or "".
    run: Hashable  # The same for all rows of one run in this table.
    point: tuple[float, ...]  # The model's inputs. NaN for those that the row does not give.
    planned: tuple[float, ...]  # Its settings before any actual values.
    sigmas: tuple[float, ...]  # Of the inputs.
    groups: tuple[str, ...]  # Its lot and other labels.

    @property
    def is_corrected(self) -> bool:
        """Whether an actual setting differs from the planned one."""
        return self.point[: len(self.planned)] != self.planned


class SampleReader:
    """Takes a table's columns of settings and labels.

    Parameters
    ----------
    layout
        The model's layout with a row for each run.
    times
        The time of each row, if the table has a row for each sample. It is then not the planned one.
    names
        In a long table, what each row is a reading of.

    Attributes
    ----------
    absent
        The inputs that the table has no column for.
    """

    def __init__(
        self, table: Table, layout: DataLayout, times: Entries | None, names: Mapping[int, str]
    ) -> None:
        self._table = table
        self._inputs = inputs = layout.inputs
        self._setting_count = layout.setting_count
        self._times = times
        self._names = names
        self._clock = table.schema.clock
        self._planned = {item.name: self._read(item, "value") for item in inputs}
        self._actual = {item.name: self._read(item, "actual") for item in inputs}
        labels = {row: format_label(cell) for row, cell in table.take_cells("run").items()}
        self._blocks = self._find_blocks(labels)
        self.labels = fill_within(labels, self._blocks)
        self._taken: set[int] = set()
        for profile in self._clock.controls if self._clock and times is not None else ():
            self._spread_control(profile, "value", self._planned)
            self._spread_control(profile, "actual", self._actual)
        self.absent = [
            item for item in inputs if self._planned[item.name] is self._actual[item.name] is None
        ]

    def read(
        self, groupings: Sequence[str], filled: Set[int], optional: Set[str]
    ) -> dict[int, Sample]:
        """Return each row's sample. Rows `filled` with results need all inputs but the `optional`."""
        table = self._table
        rows = table.rows
        planned = [self._fill_planned(item, filled) for item in self._inputs]
        achieved = list(map(self._apply_actual, self._inputs, planned))
        for item, entries in zip(self._inputs, achieved, strict=True):
            if item.name not in optional:
                self._require_cells(item.name, entries, filled, "every run needs all its inputs")
        if self._taken:
            table.notes.append(
                f"{table.name}, {format_rows(sorted(self._taken))}: the empty inputs are taken from "
                "the row above."
            )
        points = _transpose(achieved, rows, "value")
        settings = _transpose(planned[: self._setting_count], rows, "value")
        groups = [self._read_group(name, points, filled) for name in groupings]
        groups_by_row = list(zip(*groups, strict=True)) or [()] * len(rows)
        labels = [self.labels.get(row, "") for row in rows]
        runs = self._identify_runs(labels, settings, groups_by_row)
        sigmas = _transpose(achieved, rows, "sigma")
        return dict(
            zip(
                rows,
                map(Sample, labels, runs, points, settings, sigmas, groups_by_row),
                strict=True,
            )
        )

    def _read(self, item: Input, role: str) -> Entries | None:
        """Take and read an input's planned or actual values. None if it has no such column."""
        table = self._table
        is_planned = role == "value"
        columns = take_values(table, item) if is_planned else table.take(item.name, role)
        if not columns:
            return None
        reader = merge_columns(table, select_columns(table, columns), item)
        if not (self._clock and item.name in self._clock.times):
            add_sigmas(table, reader, table.take(item.name, "sigma"))
        check_range(table, item, reader)
        return reader.entries

    def _find_blocks(self, labels: dict[int, str]) -> dict[int, Hashable]:
        """Return for each row its run's label, or else the row whose settings it continues."""
        rows = self._table.rows
        columns = [entries for entries in self._planned.values() if entries is not None]
        if self._times is None and all(len(entries) == len(rows) for entries in columns):
            return {row: labels.get(row, row) for row in rows}
        settings = _transpose(columns, rows, "value")
        is_bare = [
            row not in labels and all(map(math.isnan, own))
            for row, own in zip(rows, settings, strict=True)
        ]
        # One row without settings may be a slip. Further samples, or such rows in several runs, are not.
        is_habit = sum(map(bool.__gt__, is_bare[1:], is_bare)) > 1
        blocks: dict[int, Hashable] = {}
        block: Hashable = rows[0]
        own_settings = settings[0]
        time = -math.inf
        for row, own, lacks_all in zip(rows, settings, is_bare, strict=True):
            earlier = time
            if self._times is None:
                goes_on = lacks_all and (is_habit or bool(self._names))
            else:
                time = self._times[row].value if row in self._times else earlier
                goes_on = time >= earlier and (lacks_all or own == own_settings)
            if row in labels or not goes_on:
                block = labels.get(row, row)
                own_settings = own
            blocks[row] = block
        return blocks

    def _spread_control(
        self, profile: ControlProfile, role: str, target: dict[str, Entries | None]
    ) -> None:
        """Read a Control's one column, and give each of its values to the input of that piece."""
        control = profile.control
        if len(profile.columns) == 1 or (entries := self._read(control, role)) is None:
            return
        edges = profile.edges[: len(profile.columns)]
        margin = _SAME_TIME * np.diff(profile.edges).min()
        values: dict[tuple[Hashable, int], Entry] = {}
        for row, entry in entries.items():
            time = (self._times or {}).get(row, _UNSET).value
            piece = int(np.searchsorted(edges, time + margin)) - 1
            key = self._blocks[row], piece
            if abs(time - edges[piece]) <= margin:
                values.setdefault(key, entry)
            elif not profile.stepped or key not in values:
                key = None, -1
            if values.get(key, _UNSET).value != entry.value:
                raise InputError(
                    f"{self._table.place(row, control.name)}: the model takes one value of this control "
                    f"at each of the times {', '.join(f'{edge:g}' for edge in edges)}, and no others. "
                    "Enter each in the row of its time."
                )
        for piece, column in enumerate(profile.columns):
            own = {row: values.get((block, piece)) for row, block in self._blocks.items()}
            given = target[self._inputs[column].name] or {}
            target[self._inputs[column].name] = {r: e for r, e in own.items() if e} | given

    def _fill_planned(self, item: Input, filled: Set[int]) -> Entries:
        """Return an input's planned values, with those of its run or its default in empty cells."""
        entries = self._planned[item.name]
        if entries is None:
            is_recorded = item.lower == item.upper and item in self.absent
            return dict.fromkeys(self._table.rows, Entry(item.lower)) if is_recorded else {}
        whole = fill_within(entries, self._blocks)
        if not self._names:
            self._taken.update((whole.keys() - entries.keys()).intersection(filled))
        return whole

    def _apply_actual(self, item: Input, planned: Entries) -> Entries:
        """Replace the planned values by the actual ones, which hold for the same setting in one run."""
        if not (actual := self._actual[item.name]):
            return planned
        keys = {row: (block, planned.get(row, _UNSET).value) for row, block in self._blocks.items()}
        return planned | {
            row: entry._replace(sigma=np.fmax(entry.sigma, planned.get(row, _UNSET).sigma))
            for row, entry in fill_within(actual, keys).items()
        }

    def _read_group(
        self, name: str, points: Sequence[tuple[float, ...]], filled: Set[int]
    ) -> list[str]:
        """Return each row's label of a grouping, which names a column of labels or an input."""
        table = self._table
        meaning = table.schema.interpret(name)
        if meaning and meaning.variable in self._inputs:
            column = get_names(self._inputs).index(meaning.variable.name)
            return [f"{point[column] + 0:.8g}" for point in points]
        if filled and not table.columns[name, "label"]:
            raise InputError(
                f"{table.name} has no column {name!r}, which a parameter's `between` names. "
                f"Add that column, with the {name} of each run."
            )
        cells = {row: format_label(cell).upper() for row, cell in table.take_cells(name).items()}
        labels = fill_within(cells, self._blocks)
        self._require_cells(name, labels, filled, f"a parameter varies from {name} to {name}")
        return [labels.get(row, "") for row in table.rows]

    def _require_cells(
        self, name: str, cells: Mapping[int, object], filled: Set[int], reason: str
    ) -> None:
        if lacking := filled - cells.keys():
            raise InputError(
                f"{self._table.place(min(lacking), name)}: the cell is empty, but {reason}. Fill it "
                "in, or remove the row."
            )

    def _identify_runs(
        self,
        labels: Sequence[str],
        settings: Sequence[tuple[float, ...]],
        groups: Sequence[tuple[str, ...]],
    ) -> list[Hashable]:
        """Return a key for each row's run.

        Without a label, the samples with the same settings are one run until the time goes back.
        So a table may be sorted by run, by time or by analyte. Without times, a long table starts a
        new run when a name comes again, and any other table in each row.
        """
        runs: list[Hashable] = []
        latest: dict[Hashable, float] = {}
        restarts = Counter[Hashable]()
        for row, label, own, group in zip(self._table.rows, labels, settings, groups, strict=True):
            if label:
                runs.append(label if self._times is None else (label, own))
            elif self._times is None and not self._names:
                runs.append(row)
            else:
                series = own, group, self._names.get(row)
                time = -row if self._times is None else self._times.get(row, _UNSET).value
                restarts[series] += time < latest.get(series, -math.inf)
                latest[series] = time
                runs.append((own, group, restarts[series]))
        return runs


def fill_within(cells: dict[int, Value], keys: Mapping[int, Hashable]) -> dict[int, Value]:
    """Give each row without a cell the nearest one above it that has the same key.

    If all cells of a key are equal, they hold for the rows above them too.
    """
    if len(cells) in (0, len(keys)):
        return cells
    distinct = defaultdict(set)
    for row, cell in cells.items():
        distinct[keys[row]].add(cell)
    latest = {key: own.pop() for key, own in distinct.items() if len(own) == 1}
    filled = {}
    for row, key in keys.items():
        if row in cells:
            latest[key] = cells[row]
        if key in latest:
            filled[row] = latest[key]
    return filled


def _transpose(
    columns: Sequence[Entries], rows: Sequence[int], field: str
) -> list[tuple[float, ...]]:
    """Return for each row one field of its entries in all `columns`, with NaN for a missing one."""
    index = Entry._fields.index(field)
    lists = [[entries.get(row, _UNSET)[index] for row in rows] for entries in columns]
    return list(zip(*lists, strict=True)) or [()] * len(rows)
