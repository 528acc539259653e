"""Reading a column's cells as numbers in the model's unit, without guessing where they are ambiguous."""

import datetime
import math
import numbers
import re
from collections.abc import Iterable
from typing import Any, NamedTuple

from procdoe.core.errors import InputError, make_unknown_name_error
from procdoe.core.measurements import BEYOND_FRACTIONS
from procdoe.core.units import Conversion, clean, find_conversion, is_percent, is_unit
from procdoe.core.variables import Input, Variable, get_level_names
from procdoe.files.formats.cells import Quantity, UncomputedFormula, unwrap
from procdoe.files.tables.table import Column, Table, format_text

CLOCK = "hh:mm:ss"  # Stands for the unit of a time that was read as seconds.

_MISSING = {"", "-", "--", "–", "—", "na", "n/a", "n.a.", "nan", "null", "none", "#n/a", "missing"}
_UNDETECTED = re.compile(r"(?i)[<≤]=? *(lod|loq|dl)|n\.? ?d\.?|not detected|bdl")
_STEADY = re.compile(r"(?i)inf(inity)?|∞|steady[ -]state")  # The time of a reading at steady state.
_NUMBER = r"[+-]?(?:\d(?:[\d.,'’]| (?=\d{3}))*|[.,]\d+)(?:[eE][+-]?\d+)?"
_UNIT = r"(?:[%‰°A-Za-zμΔ]|1/)[^±]{0,15}?"
_ENTRY = re.compile(
    rf"(?:(?P<below>[<≤⩽≦])|(?P<above>[>≥⩾≧]))?=? *(?P<value>{_NUMBER}) ?(?P<unit>{_UNIT})?"
    rf"(?: ?(?:±|\+/?-) ?(?P<sigma>{_NUMBER}) ?(?P<sigma_unit>{_UNIT})?)?",
    re.ASCII,
)
# With one separator and three digits after it, 1,234 and 1.234 could each be either thing.
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3}")
_UNGROUPED = re.compile(r"[+-]?(?=[.,]?\d)\d*([.,]?)\d*(?:[eE][+-]?\d+)?", re.ASCII)
PLAIN = re.compile(r"-?\d{1,30}(\.\d+)?(e-\d+)?", re.ASCII)
_SURE_POINT = re.compile(r"\.(\d\d?|\d{4,})$|^0\.")  # It cannot part thousands.
_GROUPED = re.compile(r"([+-]?[1-9]\d{0,2}([., '’])\d{3}(?:\2\d{3})*)(?:(?!\2)([.,])(\d*))?")
_TIME = re.compile(r"(\d{1,6}):([0-5]?\d)(?::([0-5]?\d))?([.,]\d+)?", re.ASCII)


class Entry(NamedTuple):
    """A cell in the model's unit. The fields after the first are those of `make_annotations`."""

    value: float
    sigma: float = math.nan
    is_percent: bool = False
    censoring: int = 0
    text: str = ""


Entries = dict[int, Entry]  # By row.


def is_number(cell: Any) -> bool:
    """Return whether a cell holds a number, perhaps with a unit, as a limit or as a time."""
    cell = unwrap(cell)
    if not isinstance(cell, str):
        return isinstance(
            cell, float | numbers.Real | Quantity | datetime.time | datetime.timedelta
        )
    if _UNGROUPED.fullmatch(cell) or isinstance(cell, UncomputedFormula):
        return True
    text = _tidy(cell[:60])
    return bool(
        _ENTRY.fullmatch(text)
        or _TIME.fullmatch(text)
        or _UNDETECTED.fullmatch(text)
        or _STEADY.fullmatch(text)
    )


def find_level(variable: Variable, cell: Any) -> float | None:
    """Return the number of the level that a cell names. Its exact case wins over another."""
    text = format_text(cell)
    known = {clean(name): value for value, name in get_level_names(variable).items()}
    similar = [value for name, value in known.items() if name.casefold() == text.casefold()]
    return known.get(text, similar[0] if len(similar) == 1 else None)


class ColumnReader:
    """Reads one column. Notes on its conversions go to the table.

    Attributes
    ----------
    entries
        The cells that hold a value.
    conversions
        For each unit that the column shows, how it was converted. "" stands for none.
    """

    def __init__(
        self,
        table: Table,
        column: Column,
        variable: Variable,
        default_unit: str = "",
        is_difference: bool = False,
    ) -> None:
        self._table = table
        self.column = column
        self.variable = variable
        self.unit = column.meaning.unit or default_unit
        self._is_difference = is_difference
        self._is_reading = variable.name in table.schema.outputs and not is_difference
        self._is_time = table.schema.clock is not None and variable is table.schema.clock.time
        self._has_levels = bool(get_level_names(variable))
        self._is_decimal: dict[str, bool] = {}
        self._percentages: set[str] = set()
        self.conversions: dict[str, Conversion] = {}
        self.entries: Entries = {}
        if self._read_plain_column():
            return
        for row, cell in column.cells.items():
            try:
                entry = self._read(cell, self.unit)
            except InputError as error:
                raise InputError(f"{table.place(row, column.title)}: {error}") from None
            if entry:
                self.entries[row] = entry
        self._check_bare_cells()

    def _check_bare_cells(self) -> None:
        """Refuse cells without a unit beside others that were converted, since theirs may be meant."""
        others = [unit for unit, own in self.conversions.items() if own != Conversion()]
        if "" in self.conversions and others and others != [CLOCK]:
            for row, entry in self.entries.items():
                if entry.value and _UNGROUPED.fullmatch(entry.text):
                    raise InputError(
                        f"{self._table.place(row, self.column.title)}: {entry.text} has no unit, but "
                        f"other cells are in {others[0]}. Give all cells a unit, or the header."
                    )

    def _read_plain_column(self) -> bool:
        """Read all cells at once if they are plain numbers with a decimal point, which is faster."""
        cells = self.column.cells
        texts = cells.values()
        if self._has_levels or set(map(type, texts)) != {str}:
            return False
        if not all(map(PLAIN.fullmatch, texts)) or not any(map(_SURE_POINT.search, texts)):
            return False
        try:
            values = list(map(self._get_conversion(self.unit), map(float, texts)))
        except InputError:  # Reading cell by cell will say where.
            return False
        is_percent = self.unit in self._percentages
        suffix = f" {self.unit}".rstrip()
        for row, value, text in zip(cells, values, texts, strict=True):
            self.entries[row] = Entry(value, math.nan, is_percent, 0, text + suffix)
        return True

    def _read(self, cell: Any, unit: str) -> Entry | None:
        """Read a cell whose unit is `unit`, unless it shows another. None stands for no value."""
        if isinstance(cell, Entry):  # It was computed from other columns.
            return cell
        if isinstance(cell, Quantity):
            return self._read(cell.value, cell.unit)
        if self._has_levels and (level := find_level(self.variable, cell)) is not None:
            return Entry(level, text=format_text(cell))
        if self.column.key[1] == "actual" and str(cell).startswith("+"):
            raise InputError(f"{cell!r} may be a deviation. Enter the actual value itself.")
        if isinstance(cell, str) and _UNGROUPED.fullmatch(cell):
            return self._convert(self._read_number(cell), unit, f"{cell} {unit}")
        if isinstance(cell, float | int | numbers.Real) and not isinstance(cell, bool):
            value = float(str(cell))  # Unlike float(cell), this cannot overflow.
            return self._convert(value, unit, f"{value:.15g} {unit}")
        if isinstance(cell, datetime.timedelta):
            return self._convert(cell.total_seconds(), CLOCK, str(cell))
        if isinstance(cell, UncomputedFormula):
            raise InputError(
                f"{cell!r} is a formula without a result. Open the file, calculate it, and save it."
            )
        return self._read_text(_tidy(str(cell)), unit)

    def _read_text(self, text: str, unit: str) -> Entry | None:
        if text.casefold() in _MISSING:
            return None
        if self._is_time and _STEADY.fullmatch(text):
            return Entry(math.inf, text=text)
        if parts := _TIME.fullmatch(text):
            return self._convert(self._read_seconds(parts), CLOCK, text)
        if self._is_reading and _UNDETECTED.fullmatch(text):
            if (limit := getattr(self.variable, "detection_limit", None)) is None:
                raise InputError(
                    f"{text!r} needs a limit. Give the output a `detection_limit`, or type the limit, "
                    "as in <0.003. Leave the cell empty only if nothing was measured."
                )
            return Entry(limit, censoring=-1, text=text)
        parts = _ENTRY.fullmatch(text[:100])
        own = parts and (parts["unit"] or parts["sigma_unit"])
        is_known = not own or own == "%" or is_unit(own)
        if not parts or not (is_known or find_conversion(own, self.variable.unit or "s")):
            if self._has_levels:
                raise make_unknown_name_error(
                    "level", text[:60], get_level_names(self.variable).values()
                )
            advice = "Leave the cell empty if there is no result."
            if re.search(r"\d[-./:]\d+[-./:]\d|\d:\d\d", text):
                advice = (
                    "A date or a time of day needs a column `start`, with the start of its run."
                )
            raise InputError(f"{text[:60]!r} is not a number. {advice}")
        censoring = bool(parts["above"]) - bool(parts["below"])
        if censoring and not self._is_reading:
            raise InputError(f"{text!r} is not a number. Only an output's reading may be a limit.")
        entry = self._convert(
            self._read_number(parts["value"]), own or unit, text if own else f"{text} {unit}"
        )
        if parts["sigma"]:
            sigma_unit = parts["sigma_unit"] or own or unit
            check_sigma_unit(sigma_unit, parts["unit"] or unit or self.variable.unit)
            sigma = self._read_number(parts["sigma"]) * self._get_conversion(sigma_unit).factor
            entry = entry._replace(sigma=sigma)
        return entry._replace(censoring=censoring)

    def _read_number(self, text: str) -> float:
        if either := _EITHER.fullmatch(text):
            mark = either[1]
            if mark not in self._is_decimal:
                self._is_decimal[mark] = self._decide_mark(mark, text)
            return float(text.replace(mark, "." if self._is_decimal[mark] else ""))
        if _UNGROUPED.fullmatch(text):
            return float(text.replace(",", "."))
        if grouped := _GROUPED.fullmatch(text):
            return float(f"{grouped[1].replace(grouped[2], '')}.{grouped[4] or ''}")
        raise InputError(f"{text!r} is not a number.")

    def _decide_mark(self, mark: str, text: str) -> bool:
        """Return whether the mark in a number such as 1,234 is the decimal one, as other cells show."""
        decimal, grouping = _find_marks(self.column.cells.values())
        if mark in grouping - decimal:
            return False
        if not decimal:
            columns = self._table.number_columns
            decimal, _ = _find_marks(cell for own in columns for cell in own.cells.values())
        if decimal == {mark} or (mark == "." and not decimal):
            return True
        raise InputError(
            f"{text!r} could be {text.replace(mark, '')} or {text.replace(',', '.')}. Write it without "
            f"a thousands separator, or with another number of decimals, such as {text}0."
        )

    def _read_seconds(self, parts: re.Match[str]) -> float:
        fraction = float((parts[4] or "0").replace(",", "."))
        if parts[3]:
            return 3600 * int(parts[1]) + 60 * int(parts[2]) + int(parts[3]) + fraction
        if not (form := re.fullmatch(r"(?i)(h+):m+(in)?|m+(in)?:s+", self.unit)):
            raise InputError(
                f"{parts[0]!r} could be hours or minutes. Write it as hh:mm:ss, or put [hh:mm] or "
                "[mm:ss] in the header. A time of day needs a column `start`."
            )
        return (60 if form[1] else 1) * (60 * int(parts[1]) + int(parts[2]) + fraction)

    def _convert(self, value: float, unit: str, text: str) -> Entry:
        if not (math.isfinite(value) or (self._is_time and value > 0)):
            raise InputError(
                f"{text[:60]!r} is infinite. Leave the cell empty if there is no result."
            )
        value = self._get_conversion(unit)(value)
        return Entry(value, math.nan, unit in self._percentages, 0, text.rstrip())

    def _get_conversion(self, unit: str) -> Conversion:
        if unit not in self.conversions:
            conversion, remark = self._choose_conversion(unit)
            self.conversions[unit] = conversion
            if remark:
                self._table.notes.append(
                    f"{self._table.name}, column {self.column.title!r}: {remark}."
                )
        return self.conversions[unit]

    def _choose_conversion(self, unit: str) -> tuple[Conversion, str]:
        """Return the conversion from `unit` to the model's, and what to say about it."""
        variable = self.variable
        expected = variable.unit
        if ":" in unit and unit is not CLOCK:
            raise InputError(f"the header says {unit}, but the cell holds a plain number.")
        if unit is CLOCK and not expected:
            expected = self.unit
            if not find_conversion("s", expected):
                raise InputError(
                    "this is a time, but the model does not say in which unit it counts. Give the "
                    "input a `unit`, or the dynamic model a `time_unit`."
                )
        if not unit or (unit in ("-", "–", "1") and not expected):
            return Conversion(), ""
        if not expected:
            return self._adopt_unit(unit)
        if (conversion := find_conversion("s" if unit is CLOCK else unit, expected)) is None:
            raise InputError(
                f"the unit {unit!r} does not convert to the model's {expected!r}. Convert the values, "
                f"and write {expected!r}."
            )
        if self._is_difference:
            conversion = Conversion(conversion.factor)
        remark = f"converted from {unit} to {expected}"
        if conversion.offset:
            remark += f". If these are differences of temperatures, write Δ{unit}"
        return conversion, "" if conversion == Conversion() else remark

    def _adopt_unit(self, unit: str) -> tuple[Conversion, str]:
        """Take `unit` as that of a variable which states none. Only percentages are converted."""
        variable = self.variable
        if is_percent(unit):
            if not isinstance(variable, Input):  # The model's predictions will tell.
                self._percentages.add(unit)
                return Conversion(0.01), ""
            if max(abs(variable.lower), abs(variable.upper)) > BEYOND_FRACTIONS:
                return (
                    Conversion(),
                    "the model states no unit, but its bounds are those of a number in %",
                )
            return Conversion(
                0.01
            ), "converted from % to a fraction, since the model states no unit"
        if re.search(r"(?i)10|\d ?e-?\d|\b(log|ln|ppm|ppb)\b|‰", unit) and not self._is_difference:
            raise InputError(
                f"{unit!r} scales the numbers, but the model states no unit to convert them to. Give "
                f"{variable.name!r} a `unit`, or convert the values."
            )
        adopt_unit(self._table.adopted_units, variable.name, unit, self._table.name)
        return Conversion(), f"the model states no unit, so {unit} is taken as its own"


def adopt_unit(adopted: dict[str, tuple[str, str]], name: str, unit: str, source: str) -> None:
    """Record the unit that `source` shows for a variable without one. A second unit is an error."""
    first, first_source = adopted.setdefault(name, (unit, source))
    if find_conversion(unit, first) != Conversion():
        raise InputError(
            f"{name!r} is in {first} in {first_source}, but in {unit} in {source}. Give it a `unit` in "
            "the model, so that both can be converted."
        )


def check_sigma_unit(unit: str, unit_of_values: str) -> None:
    """Refuse a sigma in %, unless its values are in % too."""
    if is_percent(unit) and not is_percent(unit_of_values):
        raise InputError(
            "a sigma in % could be relative or absolute. Give it in the unit of its values, or give "
            "the output a `relative_sigma`."
        )


def _find_marks(cells: Iterable[Any]) -> tuple[set[str], set[str]]:
    """Return the marks that surely stand for decimals in these cells, and those for thousands."""
    texts = (getattr(cell, "value", cell) for cell in cells)
    joined = "|".join(text for text in texts if isinstance(text, str))
    decimal: set[str] = set()
    grouping = set()
    for number in set(re.findall(_NUMBER, joined)):
        if _EITHER.fullmatch(number):
            continue
        if plain := _UNGROUPED.fullmatch(number):
            decimal.update(plain[1])
        elif grouped := _GROUPED.fullmatch(number):
            decimal.update(grouped[3] or "")
            grouping.add(grouped[2])
    return decimal, grouping


def _tidy(cell: str) -> str:
    """Return a cell's text with ordinary digits, spaces and minus signs."""
    if re.search(r"\d[²³¹⁰-⁹⁻¼-¾]", cell):
        return cell  # Normalising would turn 10² into 102.
    return re.sub(r"^–(?=[\d.,])|−", "-", clean(cell).removeprefix("'"))
