"""Working out how a text table is laid out: its separator, its header and its first row of data."""

from __future__ import annotations

import csv
import re
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

from fem_inverse.core.errors import InputError
from fem_inverse.io.numbers import is_missing, is_number
from fem_inverse.io.qualifiers import is_reading

BLANKS = " "
_SEPARATORS = ("\t", ";", "|", ",", BLANKS)
_COMMENT = re.compile(r"\s*(#(?!N/A|NV|[A-Z]+(/0)?[!?][,;\t])|%|//)+\s*")
_STAMP = re.compile(
    r"\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}|\d{1,2}:\d\d"
    r"|\d{1,2}[- ][^\W\d]{3,9}\.?[- ]\d\d|[^\W\d]{3,9}\.? \d{1,2},? \d{4}|\d{8}T\d"
)
_UNIT = re.compile(
    r"[\[(].*[\])]|[°º]\s?\w?|deg\s?\w*|[kcmµμ]?m|[mµμ]?s|sec|min|h|hr|K|C|F|%|pp[mbt]|mgal|m?V|k?Pa|\S+/\S+"
    r"|TS|RN|Smp|Avg|Min|Max|Tot|Std|-|",
    re.IGNORECASE,
)
_FAMILIAR = re.compile(
    r"\W*([xyz]|lat|lon|long|latitude|longitude|easting|northing|time|timestamp|date|value)(\b|_)",
    re.IGNORECASE,
)
_SAMPLE = 300


@dataclass(frozen=True)
class Layout:
    """`start` indexes the first line of data. `valued` lists the columns that hold numbers or time stamps."""

    separator: str
    names: list[str]
    units: list[str]
    start: int
    width: int
    valued: list[int]


def is_comment(line: str) -> bool:
    return _COMMENT.match(line) is not None


def is_value(text: str) -> bool:
    return is_reading(text) or _STAMP.match(text) is not None


def split(line: str, separator: str) -> list[str]:
    if '"' not in line:
        return line.split() if separator == BLANKS else [field.strip() for field in line.split(separator)]
    line = line.replace("\t", " ").strip() if separator == BLANKS else line
    return [field.strip() for field in next(csv.reader([line], delimiter=separator, skipinitialspace=True))]


def _filled(fields: list[str]) -> int:
    """The number of fields up to the last that holds anything."""
    return max((index + 1 for index, field in enumerate(fields) if field), default=0)


def find_layout(lines: list[str], path: Path) -> Layout:
    body = [line for line in lines if line.strip() and not is_comment(line)]
    sample = body[:: max(1, len(body) // _SAMPLE)]
    # The right separator is the one that leaves the most digits inside fields that are values.
    separator = max(_SEPARATORS, key=lambda mark: sum(_digits_in_values(split(line, mark)) for line in sample))
    rows = [row for line in sample if _digits_in_values(row := split(line, separator))]
    if not rows:
        raise InputError("found no rows of numbers in at least two columns", path)
    # On a tie the later width wins, since titles come first.
    width = Counter(len(row) for row in reversed(rows)).most_common(1)[0][0]
    rows = [row for row in rows if len(row) == width]
    valued = [j for j in range(width) if _mostly_values([row[j] for row in rows])]
    if not valued:
        raise InputError("found no column of numbers", path)

    def is_data(line: str) -> bool:
        row = split(line, separator)
        cells = [row[j] for j in valued if j < len(row)]
        values, words = sum(map(is_value, cells)), sum(not (is_value(c) or is_missing(c)) for c in cells)
        return not is_comment(line) and values > words and (values > 1 or (len(row) == width and is_value(cells[0])))

    start = next((index for index, line in enumerate(lines) if is_data(line)), None)
    if start is None:
        raise InputError("found no rows of numbers", path)
    # A first row with a faulty cell is still a row, and must not pass for a title.
    for index in range(start - 1, -1, -1):
        row = split(lines[index], separator)
        if any(row) and not is_comment(lines[index]):
            if len(row) != width or _FAMILIAR.match(row[0]) or not any(is_value(row[j]) for j in valued):
                break
            start = index
    first = split(lines[start], separator)
    header = _header(lines[:start], separator, width, max(map(_filled, rows)), path)
    if header is None and _FAMILIAR.match(first[0]) and 0 in valued:
        header, start = (first, []), start + 1  # columns named by numbers, such as depths
    names, units = header or ([], [])
    width = max(width, _filled(names))
    return Layout(separator, (names + [""] * width)[:width], (units + [""] * width)[:width], start, width, valued)


def _digits_in_values(fields: list[str]) -> int:
    if len(fields) < 2:
        return 0
    whole = [field for field in fields if is_number(field) or (is_value(field) and not re.search(r"[;|\t]|,\S", field))]
    return sum(character.isdigit() for field in whole for character in field)


def _mostly_values(cells: list[str]) -> bool:
    present = [cell for cell in cells if not is_missing(cell)]
    return 2 * sum(map(is_value, present)) >= max(len(present), 1)


def _header(
    above: list[str], separator: str, width: int, filled: int, path: Path
) -> tuple[list[str], list[str]] | None:
    """The names and the units among the lines above the data, which may also hold titles."""
    candidates, misfit = [], None
    for number, line in enumerate(above[-200:], max(len(above) - 200, 0) + 1):
        text = (
            _COMMENT.sub("", line, count=1)
            if is_comment(line) and line.strip()[1:2] not in (separator.strip(), "")
            else line
        )
        if not text.strip() or text.lstrip('"').startswith("TOA5"):
            continue
        # A comment may use another separator than the rows; names with blanks are set apart by wider gaps.
        options = [split(text, separator), *(split(text, mark) for mark in _SEPARATORS[:-1])]
        if separator == BLANKS:
            options += [re.split(r"\s{2,}", text.strip()), re.split(r"\s+(?![\[(])", text.strip())]
        row = next((row for row in options if len(row) >= filled and _filled(row) <= width), None)
        if row is None and sum(bool(_FAMILIAR.match(name)) for name in options[0]) >= 2:
            if len(options[0]) == width - 1 and text.startswith('"'):
                row = ["row", *options[0]]  # R leaves its column of row names without a heading
            elif len(options[0]) > width and separator != BLANKS:
                row = options[0]  # the last columns are empty in most rows
            elif not is_comment(line):
                misfit = (number, len(options[0]))
        if row is not None and _filled(row) > 0:
            candidates.append(row)
    units = [row for row in candidates if all(_UNIT.fullmatch(cell) for cell in row)]
    named = [row for row in candidates if row not in units and sum(map(bool, row)) >= max(2, filled / 2)]
    if not named:
        if misfit is not None:
            raise InputError(
                f"the header names {misfit[1]} columns but the rows have {width}; if commas are both "
                "separators and decimal marks, save the table with semicolons",
                path,
                misfit[0],
            )
        return None
    names = max(reversed(named), key=lambda row: any(_FAMILIAR.match(cell) for cell in row))
    return names, units[0] if units else []
