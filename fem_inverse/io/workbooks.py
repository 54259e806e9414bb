"""The sheets of an Excel workbook, as lines of text with tabs between the cells."""

from __future__ import annotations

import io
import re
import warnings
from collections.abc import Iterator
from datetime import date, datetime, time, timedelta
from pathlib import Path
from typing import Any

from fem_inverse.core.errors import InputError
from fem_inverse.io.extras import optional
from fem_inverse.io.numbers import decimal_mark, is_number
from fem_inverse.io.qualifiers import qualified
from fem_inverse.io.table import SIZE_LIMIT
from fem_inverse.io.text import OLD_OFFICE, ZIP, explained, unzipping

# As many as a text table within the size limit could have.
_MOST_CELLS = SIZE_LIMIT // 4
# Laboratories keep a non-detect as its limit, and show the sign by the cell's format.
_SIGNED_FORMAT = re.compile(r'["\\]?\s*([<>≤≥])')
# A sheet's name, whether it is shown, and its rows.
Sheet = tuple[str, bool, Iterator[list[Any]]]


def is_workbook(data: bytes) -> bool:
    return data.startswith((ZIP, OLD_OFFICE))


def sheet_lines(data: bytes, path: Path, wanted: str | int | None, mark: str | None) -> dict[str, list[str]]:
    """The `wanted` sheet, or all that are not hidden. `mark` is the decimal mark of numbers stored as text."""
    with explained(path, "workbook"), warnings.catch_warnings(action="ignore"):  # of styles that it leaves out
        sheets = list(_new_sheets(data, path) if data.startswith(ZIP) else _old_sheets(data, path))
        if wanted is None:
            return {name: _lines(rows, path, mark) for name, is_shown, rows in sheets if is_shown}
        text = str(wanted).strip().casefold()
        found = [each for each in sheets if each[0].strip().casefold() == text]
        for name, _, rows in found or [each for number, each in enumerate(sheets, 1) if str(number) == text]:
            return {name: _lines(rows, path, mark)}
    raise InputError(f"no sheet {wanted!r}; the sheets are {', '.join(each[0] for each in sheets)}", path)


def _new_sheets(data: bytes, path: Path) -> Iterator[Sheet]:
    with unzipping(data, path, SIZE_LIMIT) as archive:
        if "xl/workbook.xml" not in archive.namelist():
            raise InputError("this archive is no Excel workbook; unpack it, or save it as .xlsx or .csv", path)
    book = optional("openpyxl", "excel", path).load_workbook(io.BytesIO(data), read_only=True, data_only=True)
    for sheet in book.worksheets:
        sheet.reset_dimensions()  # some programs state them wrongly
        rows = ([_signed(cell.value, cell.number_format) for cell in row] for row in sheet.iter_rows())
        yield sheet.title, sheet.sheet_state == "visible", rows


def _old_sheets(data: bytes, path: Path) -> Iterator[Sheet]:
    xlrd = optional("xlrd", "excel", path)
    book = xlrd.open_workbook(file_contents=data, logfile=io.StringIO(), ragged_rows=True, formatting_info=True)

    def value(cell: Any) -> Any:
        if cell.ctype == xlrd.XL_CELL_DATE:
            return timedelta(cell.value) if cell.value < 61 else xlrd.xldate_as_datetime(cell.value, book.datemode)
        if cell.ctype == xlrd.XL_CELL_NUMBER:
            return _signed(cell.value, book.format_map[book.xf_list[cell.xf_index].format_key].format_str)
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code[cell.value]
        return bool(cell.value) if cell.ctype == xlrd.XL_CELL_BOOLEAN else cell.value

    for sheet in book.sheets():
        yield sheet.name, not sheet.visibility, ([value(cell) for cell in row] for row in sheet.get_rows())


def _signed(value: Any, style: str | None) -> Any:
    """A number with a sign from its format becomes a pair."""
    sign = _SIGNED_FORMAT.match(style or "") if isinstance(value, int | float) else None
    return value if sign is None else (sign[1], value)


def _lines(sheet: Iterator[list[Any]], path: Path, mark: str | None) -> list[str]:
    rows: list[list[Any]] = []
    count = 0
    for row in sheet:
        if (count := count + len(row) + 1) > _MOST_CELLS or len(rows) >= 2**20:
            raise InputError(f"a sheet has over {_MOST_CELLS:,} cells, or more rows than Excel's; cut it down", path)
        while row and row[-1] in (None, ""):
            row.pop()
        rows.append(row)
    width = max(map(len, rows), default=0)
    if width * sum(map(bool, rows)) > _MOST_CELLS:
        raise InputError(f"a sheet spans over {_MOST_CELLS:,} cells; clear those far from its table", path)
    mark = mark or _mark_of_text(rows, path)
    return ["\t".join(_text(cell, mark) for cell in row) + "\t" * (width - len(row)) * bool(row) for row in rows]


def _mark_of_text(rows: list[list[Any]], path: Path) -> str:
    """The numbers that are stored as such must take the decimal mark of those that are text, such as "<0,5"."""
    cells = ((line, cell.strip()) for line, row in enumerate(rows, 1) for cell in row if isinstance(cell, str))
    numbers = [(line, (qualified(cell) or (0, cell))[1]) for line, cell in cells if "," in cell]
    numbers = [(line, text) for line, text in numbers if "," in text and is_number(text)]
    mark = decimal_mark(text for _, text in numbers)
    if numbers and mark is None:
        cause = (
            f"the comma in {numbers[0][1]!r} could mark decimals or thousands; give --decimal comma or --decimal point"
        )
        raise InputError(cause, path, numbers[0][0])
    return mark or "."


def _text(cell: Any, mark: str) -> str:
    if isinstance(cell, tuple):
        return cell[0] + _text(cell[1], mark)
    if isinstance(cell, float):
        # A fourth decimal tells 1,234 from a thousand.
        return re.sub(r"(?<=\.\d{3})$", "0", repr(cell).removesuffix(".0")).replace(".", mark)
    if isinstance(cell, datetime):
        return (cell + timedelta(microseconds=500)).isoformat(" ", "milliseconds").removesuffix(".000")
    if isinstance(cell, time):
        cell = datetime.combine(date.min, cell) - datetime.min
    if isinstance(cell, timedelta):
        minutes, seconds = divmod(round(cell.total_seconds(), 3), 60)
        return f"{minutes // 60:02.0f}:{minutes % 60:02.0f}:{seconds:06.3f}".removesuffix(".000")
    return "" if cell is None else " ".join(str(cell).replace('"', "″").split())
