"""Writing tables in each kind of file, with what spreadsheets add to them."""

import csv
import datetime
from dataclasses import dataclass

import openpyxl
import xlwt
from odf import opendocument, style, table, text

from procdoe.files.results.campaign import CampaignReader
from procdoe.files.results.sources import list_sources

KINDS = ("csv", "xlsx", "xls", "ods")


@dataclass
class Shown:
    """A fraction that is formatted as a percentage."""

    fraction: float


@dataclass
class Struck:
    value: float


def write_table(path, rows, hidden=(), merged=()):
    """Rows and columns count from 0. A merge is (top, left, bottom, right), the last ones included."""
    {"csv": _csv, "xlsx": _xlsx, "xls": _xls, "ods": _ods}[path.suffix[1:]](
        path, rows, hidden, merged
    )
    return path


def _cells(rows):
    return (
        (r, c, cell) for r, row in enumerate(rows) for c, cell in enumerate(row) if cell is not None
    )


def _csv(path, rows, hidden, merged):
    def plain(cell):
        if isinstance(cell, datetime.timedelta):
            seconds = round(cell.total_seconds())
            return f"{seconds // 3600}:{seconds // 60 % 60:02}:{seconds % 60:02}"
        return f"{100 * cell.fraction:.12g}%" if isinstance(cell, Shown) else cell

    with path.open("w", encoding="utf-8", newline="") as file:
        csv.writer(file).writerows([map(plain, row) for row in rows])


def _xlsx(path, rows, hidden, merged):
    sheet = (book := openpyxl.Workbook()).active
    for r, c, value in _cells(rows):
        cell = sheet.cell(r + 1, c + 1)
        if isinstance(value, Shown):
            value, cell.number_format = value.fraction, "0.0%"
        elif isinstance(value, Struck):
            value, cell.font = value.value, openpyxl.styles.Font(strike=True)
        cell.value = value
    for r in hidden:
        sheet.row_dimensions[r + 1].hidden = True
    for ends in merged:
        sheet.merge_cells(None, *(index + 1 for index in ends))
    book.save(path)


def _xls(path, rows, hidden, merged):
    sheet = (book := xlwt.Workbook()).add_sheet("runs")
    percent, clock = (xlwt.easyxf(num_format_str=code) for code in ("0.0%", "[h]:mm:ss"))
    for r, c, value in _cells(rows):
        if isinstance(value, Shown):
            sheet.write(r, c, value.fraction, percent)
        elif isinstance(value, Struck):
            sheet.write(r, c, value.value, xlwt.easyxf("font: struck_out on"))
        elif isinstance(value, datetime.timedelta):
            sheet.write(r, c, value / datetime.timedelta(1), clock)
        else:
            sheet.write(r, c, value)
    for r in hidden:
        sheet.row(r).hidden = True
    for top, left, bottom, right in merged:
        sheet.merged_ranges.append((top, bottom, left, right))
    book.save(path)


def _ods(path, rows, hidden, merged):
    book, sheet = opendocument.OpenDocumentSpreadsheet(), table.Table(name="runs")
    book.automaticstyles.addElement(struck := style.Style(name="ce1", family="table-cell"))
    struck.addElement(style.TextProperties(textlinethroughstyle="solid"))
    spans = {
        (top, left): {
            "numberrowsspanned": bottom - top + 1,
            "numbercolumnsspanned": right - left + 1,
        }
        for top, left, bottom, right in merged
    }
    for r, values in enumerate(rows):
        sheet.addElement(row := table.TableRow(visibility="collapse" if r in hidden else "visible"))
        for c, value in enumerate(values):
            if isinstance(value, Shown):
                kind = {"valuetype": "percentage", "value": value.fraction}
            elif isinstance(value, Struck):
                kind = {"valuetype": "float", "value": value.value, "stylename": struck}
            elif isinstance(value, datetime.timedelta):
                hours, rest = divmod(round(value.total_seconds()), 3600)
                kind = {
                    "valuetype": "time",
                    "timevalue": f"PT{hours:02}H{rest // 60:02}M{rest % 60:02}S",
                }
            elif isinstance(value, int | float):
                kind = {"valuetype": "float", "value": value}
            else:
                kind = {} if value is None else {"valuetype": "string"}
            row.addElement(cell := table.TableCell(**kind, **spans.get((r, c), {})))
            if isinstance(value, str):
                cell.addElement(text.P(text=value))
    sheet.addElement(rest := table.TableRow(numberrowsrepeated=1_048_000))
    rest.addElement(table.TableCell(numbercolumnsrepeated=1024))
    book.spreadsheet.addElement(sheet)
    book.save(path)


def read_measurements(data, layouts, groupings=(), columns=None):
    notes = []
    return CampaignReader(layouts, groupings, columns).read_all(list_sources(data, notes), notes)
