"""From lines of text to a table, past titles, notes and totals."""

from __future__ import annotations

import csv
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from fem_inverse.core.errors import InputError
from fem_inverse.io.layout import BLANKS, find_layout, is_comment, is_value, split
from fem_inverse.io.numbers import is_missing
from fem_inverse.io.table import Table, listed_lines

_LONG_GAP = re.compile(r"[^\S\t]{101,}")
_STATISTIC = re.compile(r"((grand |sub)?totals?|sum|summe|mean|average|median|min(imum)?|max(imum)?):?", re.IGNORECASE)


def parse_table(lines: list[str], path: Path) -> Table:
    try:
        # Patterns that look past blanks would take hours on thousands of them.
        lines = [_LONG_GAP.sub(" " * 100, line) if len(line) > 200 else line for line in lines]
        return _parse(_joined_quotes(lines), path)
    except csv.Error as error:
        raise InputError(f"this is not a table: {error}", path) from error


def _joined_quotes(lines: list[str]) -> list[str]:
    """Rejoin a quoted cell that runs over a few lines, leaving empty lines so that the numbering holds."""
    for index, line in enumerate(lines):
        if line.count('"') % 2 and re.search(r'(^|[,;\t|])[^\S\t]*"[^"]*$', line):
            end = next((k for k in range(index + 1, min(index + 10, len(lines))) if '"' in lines[k]), None)
            if end is not None and re.match(r'[^"]*"\s*($|[,;\t|])', lines[end]):
                lines[index : end + 1] = [" ".join(lines[index : end + 1])] + [""] * (end - index)
    return lines


def _parse(lines: list[str], path: Path) -> Table:
    layout = find_layout(lines, path)
    rows, numbers, skipped = [], [], []
    for number, line in enumerate(lines[layout.start :], layout.start + 1):
        row = split(line, layout.separator)
        if not any(row) or is_comment(line) or row == layout.names:
            continue
        if _STATISTIC.fullmatch(row[0]) or not any(is_value(row[j]) for j in layout.valued if j < len(row)):
            skipped.append(number)
            continue
        if any(row[layout.width :]) or (layout.separator == BLANKS and len(row) < layout.width):
            event = any(cell[:1].isalpha() and not is_missing(cell) for j, cell in enumerate(row) if j in layout.valued)
            if event:
                skipped.append(number)
                continue
            raise InputError(
                f"this row has {len(row)} fields where the others have {layout.width}; "
                "look for a stray separator, and write NA for a missing value",
                path,
                number,
            )
        rows.append((row + [""] * layout.width)[: layout.width])
        numbers.append(number)
    if not rows:
        raise InputError("found no rows of numbers", path)
    warnings = [f"{path.name}: skipped text or totals on {listed_lines(skipped)}."] if skipped else []
    columns: list[Sequence[str]] = list(zip(*rows, strict=True))
    return Table(path, layout.names, layout.units, columns, np.array(numbers), warnings=warnings)
