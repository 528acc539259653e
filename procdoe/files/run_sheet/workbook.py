"""The run sheet as a workbook, laid out for typing and for printing."""

import io

from procdoe.files.run_sheet.content import RunSheet

_LINE_HEIGHT = 15  # Points.
_WIDEST_COLUMN = 44  # Characters.


def write_workbook(content: RunSheet) -> bytes:
    """Return the xlsx file. The cells that need a result are shaded, and a line parts the runs."""
    from openpyxl import Workbook
    from openpyxl.formatting.rule import FormulaRule
    from openpyxl.styles import Alignment, Border, Font, PatternFill, Side
    from openpyxl.utils import get_column_letter

    book = Workbook()
    sheet = book.active
    sheet.title = "runs"
    header = [*content.planned, *content.results, *content.records]
    centred = Alignment("center", "center", wrap_text=True)
    line = Side("thin", "999999")
    box = Border(line, line, line, line)
    first_of_run = Border(line, line, Side("medium"), line)
    previous = None
    widths = [max(8, *(len(word) + 2 for word in title.split())) for title in header]
    widths[-1] = _WIDEST_COLUMN // 2
    for number, row in enumerate([header, *content.rows], start=1):
        lines = 1
        for column in range(len(header)):
            cell = sheet.cell(number, column + 1)
            cell.alignment = centred
            cell.border = box if row[0] == previous or not content.action_column else first_of_run
            if column < len(row) and row[column] is not None:
                cell.value = row[column]
                if isinstance(cell.value, str):
                    cell.data_type = "s"  # Never a formula.
                length = len(str(cell.value)) + 2
                if number > 1:
                    widths[column] = max(widths[column], min(length, _WIDEST_COLUMN))
                lines = max(lines, length // widths[column] + 1)
        previous = row[0]
        sheet.row_dimensions[number].height = _LINE_HEIGHT * (lines + 0.6)
    for cell, width in zip(sheet[1], widths, strict=True):
        cell.font = Font(bold=True)
        sheet.column_dimensions[cell.column_letter].width = width

    for column, condition in enumerate(_list_conditions(content), len(content.planned) + 1):
        letter = get_column_letter(column)
        shading = FormulaRule([condition], fill=PatternFill("solid", bgColor="FFF2CC"))
        sheet.conditional_formatting.add(f"{letter}2:{letter}{sheet.max_row}", shading)
    sheet.freeze_panes = "B2"
    sheet.print_title_rows = "1:1"
    sheet.page_setup.orientation = "landscape"
    sheet.page_setup.fitToHeight = 0
    sheet.sheet_properties.pageSetUpPr.fitToPage = True
    sheet.oddFooter.center.text = "&F, page &P of &N"
    stream = io.BytesIO()
    book.save(stream)
    return stream.getvalue()


def _list_conditions(content: RunSheet) -> list[str]:
    """Return for each output the formula that says whether row 2 needs its result."""
    from openpyxl.utils import get_column_letter

    if not content.listed:
        is_sample = "TRUE" if content.action_column is None else '$C2="sample"'
        return [is_sample] * len(content.results)
    measure = get_column_letter(len(content.planned))
    quoted = (name.replace('"', '""') for name in content.listed)
    return [f'ISNUMBER(FIND(", {name},",", "&${measure}2&","))' for name in quoted]
