"""Checking a table's settings against their inputs' ranges, which shows a wrong or missing unit."""

import numpy as np

from procdoe.core.aliases import Array
from procdoe.core.errors import InputError
from procdoe.core.units import Conversion, find_conversion
from procdoe.core.variables import Input, get_level_names
from procdoe.files.results.context import check_stated_units, check_stated_values
from procdoe.files.tables.numbers import ColumnReader
from procdoe.files.tables.table import Table, format_rows

_MARGIN = 0.01  # Of a range. A setting that is achieved may pass a bound by a little.
_FAR = 3  # A column is far outside its range if its median is off by this factor.
_USUAL_UNITS = (
    "% °C K °F s min h day bar kPa Pa MPa mbar mmHg psi mol/l mmol/l umol/l g/l mg/l g mg kg l ml "
    "l/h ml/min ml/h l/min m3/h kg/h mol mmol m cm mm um rpm ppm"
)


def check_range(table: Table, item: Input, reader: ColumnReader, is_time: bool = False) -> None:
    """Refuse a column that lies far outside its range and shows no unit. Note other values outside."""
    values = np.array([entry.value for entry in reader.entries.values()])
    values = values[np.isfinite(values)]
    if not len(values):
        return
    where = f"{table.name}, column {reader.column.title!r}"
    is_recorded = item.lower == item.upper
    lower, upper = (
        sorted((item.lower / 1.5, item.upper * 1.5)) if is_recorded else (item.lower, item.upper)
    )
    margin = _MARGIN * (upper - lower)

    def find_outside(own: Array) -> Array:
        return (own < lower - margin) | (own > upper + margin)

    outside = find_outside(values)
    check_stated_units(table, reader)
    if reader.column.index < 0:  # It is stated above the data, where a caption may state it anew.
        check_stated_values(table, item, set(values.tolist()))
    has_offset = any(conversion.offset for conversion in reader.conversions.values())
    if outside.mean() > 0.5 and (has_offset or set(reader.conversions) == {""}):
        median = np.median(values)
        least = lower / _FAR if lower > 0 else lower - (_FAR - 1) * (upper - lower)
        most = upper / _FAR if upper < 0 else max(upper * _FAR, upper + (upper - lower))
        is_far = not least <= median <= most and bool(item.unit or not (is_time or is_recorded))
        fitting = {
            unit: conversion
            for unit, conversion in _list_alternatives(item, reader).items()
            if not find_outside(conversion.factor * values + conversion.offset).any()
        }
        if (is_far and (fitting or not (has_offset or is_recorded))) or any(
            c.offset for c in fitting.values()
        ):
            advice = f"If they are in {' or '.join(list(fitting)[:2])}, " if fitting else ""
            unit = next(iter(fitting), item.unit or "-")
            raise InputError(
                f"{where}: values such as {median:g} lie far outside the bounds [{item.lower:g}, "
                f"{item.upper:g}] {item.unit}. {advice or 'If they are right, '}write their unit in the "
                f"header, as in '{item.name} [{unit}]'."
                + ("" if item.unit else " To be converted, the input needs a `unit` too.")
            )
    complaint = f"lies outside the input's bounds [{item.lower:g}, {item.upper:g}]"
    if known := get_level_names(item):
        outside = ~np.isin(values, list(known))
        complaint = "is none of the input's levels"
    if outside.any() and not (is_recorded or is_time):
        rows = format_rows(np.array(list(reader.entries))[outside].tolist())
        table.notes.append(
            f"{table.name}, {rows}, column {item.name!r}: {values[outside][0]:g} {complaint}. It is "
            "used as it is; check its unit."
        )


def _list_alternatives(item: Input, reader: ColumnReader) -> dict[str, Conversion]:
    """Return the units that a column may really be in, each with the correction of its values."""
    for unit, conversion in reader.conversions.items():
        if conversion.offset:
            return {f"Δ{unit}": Conversion(1, -conversion.offset)}
    found = {unit: find_conversion(unit, item.unit or "-") for unit in _USUAL_UNITS.split()}
    return {unit: conversion for unit, conversion in found.items() if conversion}
