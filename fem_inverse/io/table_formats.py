"""Choosing the reader for a table, and the table where a file has several."""

from __future__ import annotations

from dataclasses import replace
from itertools import groupby
from pathlib import Path

import numpy as np

from fem_inverse.core.errors import InputError
from fem_inverse.io.coordinates import names_coordinates, only_places
from fem_inverse.io.delimited import parse_table
from fem_inverse.io.dialects import as_plain_table
from fem_inverse.io.grids import binary_grid, text_grid
from fem_inverse.io.table import SIZE_LIMIT, Table, plain
from fem_inverse.io.text import decode, read_bytes, split_lines
from fem_inverse.io.workbooks import is_workbook, sheet_lines


def read_table(path: Path, decimal: str | None = None, sheet: str | int | None = None, strict: bool = True) -> Table:
    """The table of readings. `decimal` is "point" or "comma", for a file whose numbers do not show which."""
    return table_of_readings(read_tables(path, decimal, sheet, strict))


def read_tables(
    path: Path, decimal: str | None = None, sheet: str | int | None = None, strict: bool = True
) -> list[Table]:
    """All that the file has, on its sheets or side by side. `strict` is as for `parse_table`."""
    if decimal not in (None, "point", "comma"):
        raise InputError(f"the decimal mark is 'point' or 'comma', not {decimal!r}")
    data, mark = read_bytes(path, SIZE_LIMIT), {"point": ".", "comma": ",", None: None}[decimal]
    if is_workbook(data):
        tables = _sheets(sheet_lines(data, path, sheet, mark), path)
    elif sheet is not None:
        raise InputError("only a workbook has sheets; leave out the flag that names one", path)
    elif grid := binary_grid(data, path):
        tables = [grid]
    else:
        lines = split_lines(decode(data, path))
        tables = [text_grid(lines, path) or parse_table(as_plain_table(lines), path, strict=strict)]
    for table in tables:
        table.decimal = mark or table.decimal
    return [part for table in tables for part in _side_by_side(table)]


def table_of_readings(tables: list[Table]) -> Table:
    return _only([table for table in tables if not only_places(table)] or tables, "the readings", "--sheet")


def table_of_places(tables: list[Table], flag: str) -> Table:
    """`flag` is the one that names its sheet."""
    named = [table for table in tables if names_coordinates(table)]
    return _only([table for table in named if only_places(table)] or named or tables, "the positions", flag)


def _only(tables: list[Table], what: str, flag: str) -> Table:
    if len(tables) > 1:
        remedy = f"choose a sheet with {flag}, or keep one table on it" if "sheet" in tables[0].part else "keep one"
        raise InputError(f"{what} could be in {' or '.join(table.part for table in tables)}; {remedy}", tables[0].path)
    return tables[0]


def _sheets(sheets: dict[str, list[str]], path: Path) -> list[Table]:
    """Those with a table. A sheet of notes has no number in two rows, and is no fault."""
    tables, faults = [], []
    for name, lines in sheets.items():
        try:
            tables.append(replace(parse_table(lines, path), part=f"sheet {name}"))
        except InputError as error:
            faults.append(InputError(f"on sheet {name}, {error.cause}", path, error.line))
    # A fault with a line is in a table, which may be the one that was meant.
    if spoilt := [fault for fault in faults if fault.line is not None or not tables]:
        raise spoilt[0]
    if not tables:
        raise InputError("all its sheets are hidden; name one with --sheet", path)
    return [table for table in tables if len(table.lines) > 1 and table.numeric()] or tables


def _side_by_side(table: Table) -> list[Table]:
    """An empty column parts two tables, if they have a heading in common. Otherwise it is only a gap."""
    runs = groupby(range(len(table.names)), lambda j: bool(table.names[j]) or any(table.columns[j]))
    blocks = [block for block in (list(run) for _, run in runs) if any(any(table.columns[j]) for j in block)]
    names = [name for block in blocks for name in {plain(table.names[j]) for j in block} - {""}]
    if len(names) == len(set(names)):
        return [table]
    parts = []
    for block in blocks:
        span = slice(block[0], block[-1] + 1)
        part = replace(
            table,
            names=table.names[span],
            units=table.units[span],
            columns=table.columns[span],
            warnings=list(table.warnings),
            skipped=dict(table.skipped),
            part=f"{table.part}, columns {span.start + 1} to {span.stop}".lstrip(", "),
        )
        parts.append(part.select(np.array([any(row) for row in zip(*part.columns, strict=True)])))
    placed = [part for part in parts if only_places(part)]
    # Loggers repeat the heading of the time beside each channel, and that is still one table.
    return [part for part in parts if part.numeric()] if 0 < len(placed) < len(parts) else [table]
