"""From lines of text to a table, past titles, notes and totals."""

from __future__ import annotations

import csv
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from fem_inverse.core.errors import InputError
from fem_inverse.io.labview import is_labview, labview_table
from fem_inverse.io.layout import BLANKS, Layout, filled, find_layout, is_comment, is_familiar, is_value, is_word, split
from fem_inverse.io.numbers import is_missing, is_number
from fem_inverse.io.table import NOTES, Table, listed_lines, notes_warnings
from fem_inverse.io.uneven import misplaced_rows

_LONG_GAP = re.compile(r"[^\S\t]{101,}")
_STATISTIC = re.compile(r"((grand |sub)?totals?|sum|summe|mean|average|median|min(imum)?|max(imum)?):?", re.IGNORECASE)


@dataclass
class TextTable(Table):
    """`preamble` has the lines above the rows, and `faults` what is wrong with the row on a line."""

    preamble: list[str] = field(default_factory=list)
    faults: dict[int, str] = field(default_factory=dict)


def parse_table(lines: list[str], path: Path, *, strict: bool = True) -> Table:
    """Unless `strict`, an uneven row is listed among the faults, for a caller that may not need that row."""
    if is_labview(lines):
        return labview_table(lines, path)
    try:
        # Patterns that look past blanks would take hours on thousands of them.
        lines = [_LONG_GAP.sub(" " * 100, line) if len(line) > 200 else line for line in lines]
        table = _parse(_joined_quotes(lines), path)
    except csv.Error as error:
        raise InputError(f"this is not a table: {error}", path) from error
    if strict and table.faults:
        raise InputError(table.faults[min(table.faults)], path, min(table.faults))
    return table


def _joined_quotes(lines: list[str]) -> list[str]:
    """Rejoin a quoted cell that runs over a few lines, leaving empty lines so that the numbering holds."""
    for index, line in enumerate(lines):
        if line.count('"') % 2 and re.search(r'(^|[,;\t|])[^\S\t]*"[^"]*$', line):
            end = next((k for k in range(index + 1, min(index + 10, len(lines))) if '"' in lines[k]), None)
            if end is not None and re.match(r'[^"]*"\s*($|[,;\t|])', lines[end]):
                lines[index : end + 1] = [" ".join(lines[index : end + 1])] + [""] * (end - index)
    return lines


def _parse(lines: list[str], path: Path) -> TextTable:
    layout = find_layout(lines, path)
    shape, width, preamble = layout.shape, layout.width, lines[: layout.start]
    heading = {line.strip() for line in preamble}
    rows: list[list[str]] = []
    faults: dict[int, str] = {}
    numbers, notes, uneven, order = [], [], [], None
    for number, line in enumerate(lines[layout.start :], layout.start + 1):
        row = split(line, layout.separator)
        if not any(row) or is_comment(line):
            continue
        if line.strip() in heading or row == layout.names:  # files that were joined end to end
            order = None if any(cell in layout.names for cell in row if cell) else order
            continue
        has_value = shape.has_value(row)
        if not has_value and _starts_a_footer(row, lines, number, len(rows), layout):
            notes += [k for k in range(number, len(lines) + 1) if any(split(lines[k - 1], layout.separator))]
            break
        if not has_value and (moved := _other_header(row, lines, number, layout)):
            order = moved
            notes.append(number)
            continue
        if order is not None:
            if filled(row) > order[-1] and has_value:
                faults[number] = _unevenness(len(row), order[-1])
            row = [row[j] if j < len(row) else "" for j in order[:-1]]
            has_value = shape.has_value(row)
        if _is_note(row, has_value, layout):
            notes.append(number)
            continue
        if len(row) != shape.fields and order is None and _is_uneven(row, layout):
            uneven.append(len(rows))
        rows.append(row)
        numbers.append(number)
    if len(rows) > 10 and numbers[-1] == len(lines) and len(rows[-1]) < min(shape.filled, *map(len, rows[:-1])):
        # The logger was still writing, so the last cell may have lost digits too.
        uneven, notes, rows, numbers = (
            [k for k in uneven if k < len(rows) - 1],
            [*notes, numbers[-1]],
            rows[:-1],
            numbers[:-1],
        )
    if not rows:
        raise InputError("found no rows of numbers", path)
    faults |= {numbers[k]: _unevenness(len(rows[k]), shape.fields) for k in misplaced_rows(rows, uneven, layout)}
    warnings = notes_warnings(path, notes)
    if beside := [numbers[k] for k in uneven if numbers[k] not in faults and any(map(is_number, rows[k][width:][:1]))]:
        warnings.append(f"{path.name}: ignored numbers beyond the last column on {listed_lines(beside)}.")
    even = (row if len(row) == width else (row + [""] * width)[:width] for row in rows)
    columns: list[Sequence[str]] = list(zip(*even, strict=True))
    skipped = {NOTES: len(notes)} if notes else {}
    table = TextTable(path, layout.names, layout.units, columns, np.array(numbers), warnings=warnings, skipped=skipped)
    table.preamble, table.faults = preamble, faults
    return table


def _unevenness(fields: int, usual: int) -> str:
    return (
        f"this row has {fields} fields where the others have {usual}; "
        "look for a stray separator or a decimal comma, and write NA for a missing value"
    )


def _is_uneven(row: list[str], layout: Layout) -> bool:
    """Empty fields at the end may come and go, unless blanks are the separator."""
    return filled(row) > layout.shape.filled if len(row) > layout.shape.fields else layout.separator == BLANKS


def _is_note(row: list[str], has_value: bool, layout: Layout) -> bool:
    shape = layout.shape
    if _STATISTIC.fullmatch(row[0]):
        return True
    if not has_value:
        cells = [row[j] for j in shape.valued if j < len(row)]
        whole = len(row) == shape.fields and all(cells) and all(row[j] for j in shape.labels)
        # With one column of readings, a word there leaves a row with no number, such as "Well 3,dry".
        remark = whole and len(cells) == 1 and bool(shape.labels) and not row[0].endswith(":")
        absent = whole and all(is_missing(cell) and cell[0].isalpha() for cell in cells)
        return not (remark or absent or shape.is_labelled(row))
    if len(row) == shape.fields and row[-1]:
        return False
    words = [j for j in shape.valued if j < len(row) and row[j][:1].isalpha() and is_word(row[j])]
    if not words:
        return False
    if filled(row) < shape.filled and words[0] == 0:  # a detail, such as "Serial number,1234"
        return True
    # A message in place of the readings, unless it is the rest of a name with a separator in it.
    unfit = any(row[layout.width :]) or (layout.separator == BLANKS and len(row) < shape.fields)
    return unfit and words[0] - 1 not in shape.labels


def _starts_a_footer(row: list[str], lines: list[str], number: int, rows: int, layout: Layout) -> bool:
    """Whether it heads a small table of its own, such as of statistics, after a gap below all the rows."""
    valued = layout.shape.valued[:2]
    if len(valued) < 2 or len(lines) - number > rows / 4 or any(split(lines[number - 2], layout.separator)):
        return False
    return all(j < len(row) and is_word(row[j]) for j in valued) and sum(name in layout.names for name in row) < 2


def _other_header(row: list[str], lines: list[str], number: int, layout: Layout) -> list[int] | None:
    """If the row is a new header: where each column of the first one now is, and then the number of its own."""
    shared = {name for name in row if name and name in layout.names}
    after_gap = not any(split(lines[number - 2], layout.separator))
    if sum(map(bool, row)) < 2 or not (len(shared) > 1 or any(map(is_familiar, shared)) or (shared and after_gap)):
        return None
    below = [split(line, layout.separator) for line in lines[number : number + 3]]
    if len(shared) == 1 and not any(len(each) == len(row) and any(map(is_value, each)) for each in below):
        return None
    # Names may repeat, so one that has kept its place stays there.
    places = [
        j if row[j : j + 1] == [name] else row.index(name) if name in shared else len(row)
        for j, name in enumerate(layout.names)
    ]
    return [*places, len(row)]
