"""Working out how a text table is laid out: its separator, its header and its first row of data."""

from __future__ import annotations

import csv
import re
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import pairwise
from pathlib import Path

from fem_inverse.core.errors import InputError
from fem_inverse.io.numbers import is_missing, is_number
from fem_inverse.io.qualifiers import is_reading
from fem_inverse.io.units import usual

BLANKS = " "
_SEPARATORS = ("\t", ";", "|", ",", BLANKS)
_COMMENT = re.compile(r"\s*(#(?!N/A|NV|[A-Z]+(/0)?[!?][,;\t])|%|//)+\s*")
_STAMP = re.compile(
    r"\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}|-?(\d{1,4}( ?d(ays?)?,? ?|[. ]))?\d{1,4}:\d[\d:]|\d{8}[T_ ]\d"
    r"|\d{1,2}\.?[-/ ][^\W\d]{3,9}\.?[-/ ]\d\d|\d\d[^\W\d]{3}\d{4}\b|\d{4}(-[^\W\d]{3}-|_\d\d_)\d\d"
    r"|([^\W\d]{3,9},? ){1,2}(\d{1,2} [^\W\d]{3,9} \d{4}| ?\d{1,2},? (\d{4}|\d\d:\d\d:\d\d .*\d{4}))"
    r"|(?i:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? \d{1,4}[-/.]\d"
)
# A negative number in an accountant's brackets, or a temperature with its unit.
_DRESSED = re.compile(r"\(\d*[.,]\d+\)|[-+−]?\d+([.,]\d+)?( ?[°º]| |(?<=[.,]\d)|(?<=[.,]\d\d))[CFK]")
_UNIT = re.compile(
    r"[\[(].*[\])]|[°º]\s?\w?|deg\s?\w*|[kcmµμ]?m|[mµμun]?s|secs?|mins?|h|hrs?|d|(milli|micro)?seconds|minutes|hours"
    r"|days|weeks|K|C|F|% ?(RH)?|pp[mbt]|mgal|m?V(olts)?|m?A|k?Ohms?|[hk]?Pa|\S+/\S+( \S+)?|k?W m-2"
    r"|(hh:)?mm:ss\S*|hh:?mm|TS|RN|Smp|Avg|Min|Max|Tot|Std|-|",
    re.IGNORECASE,
)
_FAMILIAR = re.compile(
    r"\W*([xyz]|lat|lon|long|latitude|longitude|easting|northing|time|timestamp|date|datetime|value|result|zeit|datum)"
    r"(\b|_)",
    re.IGNORECASE,
)
_LONE_NUMBER = re.compile(r"\s*[-+]?\d+(\.\d*)?([eE][-+]?\d+)?\s*")
_SAMPLE, _LONGEST_PREAMBLE = 300, 1000


@dataclass(frozen=True)
class Shape:
    """What most rows look like.

    They have `fields` fields, of which the first `filled` hold something. `valued` lists the columns of numbers or
    time stamps, `stamped` those of stamps, and `labels` has the patterns of the text in each full column of text.
    """

    fields: int
    filled: int
    valued: list[int]
    stamped: list[int]
    labels: dict[int, set[str]]

    def has_value(self, row: list[str]) -> bool:
        return any(is_value(row[j]) for j in self.valued if j < len(row))

    def is_sound(self, row: list[str]) -> bool:
        """Whether this is a row of data beyond doubt."""
        cells = [row[j] for j in self.valued if j < len(row)]
        enough = sum(map(is_value, cells)) > 1 or (len(row) == self.fields and self.has_value(row))
        return enough and not any(map(is_word, cells)) and all(j < len(row) and _is_stamp(row[j]) for j in self.stamped)

    def is_labelled(self, row: list[str]) -> bool:
        """Whether its text, such as the name of a well, is like that of the other rows."""
        cells = {j: row[j] if j < len(row) else "" for j in self.labels}
        alike = any(_pattern(cell) in self.labels[j] for j, cell in cells.items())
        return alike and all(cells.values()) and len(row) >= self.filled


@dataclass(frozen=True)
class Layout:
    """`start` indexes the first line of data. There are `width` names and units."""

    separator: str
    names: list[str]
    units: list[str]
    start: int
    width: int
    shape: Shape


def is_comment(line: str) -> bool:
    return _COMMENT.match(line) is not None


def is_value(text: str) -> bool:
    return _STAMP.match(text) is not None or is_reading(text) or _DRESSED.fullmatch(text) is not None


def is_word(text: str) -> bool:
    return not (is_missing(text) or is_value(text))


def is_familiar(name: str) -> bool:
    """Whether it is a usual heading, and not the key of a detail such as "Date:"."""
    return _FAMILIAR.match(name) is not None and not name.endswith(":")


def _is_stamp(text: str) -> bool:
    return _STAMP.match(text) is not None and not is_number(text)


def _pattern(text: str) -> str:
    return re.sub(r"\d+", "9", re.sub(r"[^\W\d]+", "a", text[:100]))


def split(line: str, separator: str) -> list[str]:
    if '"' not in line:
        return line.split() if separator == BLANKS else [field.strip() for field in line.split(separator)]
    line = line.replace("\t", " ").strip() if separator == BLANKS else line
    return [field.strip() for field in next(csv.reader([line], delimiter=separator, skipinitialspace=True))]


def filled(fields: list[str]) -> int:
    """The number of fields up to the last that holds anything."""
    return next((count for count in range(len(fields), 0, -1) if fields[count - 1]), 0)


def could_be_one_number(left: str, right: str) -> bool:
    """Whether a comma between the two could mark decimals or thousands."""
    return right[:1].isdigit() and is_number(f"{left},{right}")


def _sample(lines: list[str]) -> list[str]:
    body = [line for line in lines if line.strip() and not is_comment(line)]
    return body[:: max(1, len(body) // _SAMPLE)]


def find_layout(lines: list[str], path: Path) -> Layout:
    sample, top = _sample(lines), 0
    if 2 * sum(bool(_LONE_NUMBER.fullmatch(line)) for line in sample) > len(sample):
        separator, rows = "\t", [[line.strip()] for line in sample if _LONE_NUMBER.fullmatch(line)]
    else:
        # The right separator is the one that leaves the most digits inside fields that are values.
        separator = max(_SEPARATORS, key=lambda mark: sum(_digits_in_values(line, mark) for line in sample))
        if (top := _end_of_preamble(lines, separator)) > 1:
            sample = _sample(lines[top:])
        rows = [split(line, separator) for line in sample if _digits_in_values(line, separator)]
    if not rows:
        raise InputError("found no rows of numbers in at least two columns", path)
    shape = _shape(rows)
    if not shape.valued:
        raise InputError("found no column of numbers", path)

    def first(test: Callable[[list[str]], bool]) -> int | None:
        tested = (k for k in range(top, len(lines)) if not is_comment(lines[k]))
        return next((k for k in tested if test(split(lines[k], separator))), None)

    sound = first(shape.is_sound)
    sound = first(shape.has_value) if sound is None else sound
    if sound is None:
        raise InputError("found no rows of numbers", path)
    layout = Layout(separator, [], [], sound, shape.fields, shape)
    return _with_header(lines, layout, rows, path)


def _digits_in_values(line: str, separator: str) -> int:
    fields = split(line, separator)
    if len(fields) < 2 or (separator == BLANKS and _has_other_separator(line, fields)):
        return 0
    whole = [field for field in fields if is_number(field) or (is_value(field) and not re.search(r"[;|\t]|,\S", field))]
    return sum(character.isdigit() for field in whole for character in field)


def _has_other_separator(line: str, words: list[str]) -> bool:
    """Its blanks then lie within names and remarks, which may have numbers too."""
    if "\t" in line.strip():
        cells = [cell for cell in split(line, "\t") if " " in cell and not is_value(cell)]
        return not any(all(map(is_value, cell.split())) for cell in cells) and '"' not in line
    parted = (word for word in words if re.search(r"\d[,;|].|[,;|][-<]?\d", word))
    return not all(is_reading(word) or re.fullmatch(r"[-\dT:./]+:\d\d,\d+", word) for word in parted)


def _end_of_preamble(lines: list[str], separator: str) -> int:
    """The index of a header with a usual name over a value, unless rows like its own come before it; else 0."""
    rows = [(k, split(line, separator)) for k, line in enumerate(lines[:_LONGEST_PREAMBLE]) if line.strip()]
    for place, (index, row) in enumerate(rows):
        known = [j for j, name in enumerate(row) if is_familiar(name)]
        if known and sum(map(bool, row)) > 1 and not any(map(is_value, row)):
            for _, below in rows[place + 1 : place + 4]:
                if any(is_value(below[j]) for j in known if j < len(below)):
                    kinds = [is_value(cell) for cell in below]
                    earlier = sum([is_value(cell) for cell in above] == kinds for _, above in rows[:place])
                    return index if earlier <= (0 if sum(kinds) > 1 else 2) else 0
    return 0


def _shape(rows: list[list[str]]) -> Shape:
    # A line with one value may be a detail such as "Serial,1234". On a tie the later wins, since titles come first.
    votes: Counter[int] = Counter()
    for row in reversed(rows):
        votes[len(row)] += 4 if sum(map(is_value, row)) > 1 else 1
    fields = votes.most_common(1)[0][0]
    rows = [row for row in rows if len(row) == fields]
    columns = [[cell for cell in cells if not is_missing(cell)] for cells in zip(*rows, strict=True)]
    valued = [j for j, cells in enumerate(columns) if 2 * sum(map(is_value, cells)) >= max(len(cells), 1)]
    stamped = [j for j in valued if 2 * sum(map(_is_stamp, columns[j])) > len(rows)]
    labels = {j: set(map(_pattern, cells)) for j, cells in enumerate(columns) if len(cells) >= 0.9 * len(rows)}
    labels = {j: patterns for j, patterns in labels.items() if j not in valued}
    return Shape(fields, Counter(map(filled, rows)).most_common(1)[0][0], valued, stamped, labels)


def _with_header(lines: list[str], layout: Layout, rows: list[list[str]], path: Path) -> Layout:
    """Adds the names and the units, from among the titles above the first sound row, and any faulty rows before it."""
    separator, shape, start = layout.separator, layout.shape, layout.start
    labels = {cell for row in rows for j, cell in enumerate(row) if j in shape.labels}

    def is_row(line: str) -> bool:
        """A first row with a faulty cell is still a row, and must not pass for a title or a header."""
        row = split(line, separator)
        if is_comment(line) or not any(row) or any(is_word(row[j]) for j in shape.stamped if j < len(row)):
            return False
        if shape.has_value(row):
            timed = any(_is_stamp(row[j]) for j in shape.stamped if j < len(row))
            cells = [row[j] for j in shape.valued if j < len(row)]
            mostly = sum(map(is_value, cells)) > max(sum(map(is_word, cells)), 1)
            named = sum(is_familiar(cell) for cell in row) > 1 or is_familiar(row[0]) or row[0].endswith(":")
            return (timed or mostly or len(row) == shape.fields) and not named
        blank = all(is_missing(row[j]) for j in shape.valued if j < len(row))
        known = any(row[j] in labels or re.search(r"\d", row[j]) for j in shape.labels if j < len(row))
        return shape.is_labelled(row) and (blank or known) and not any(map(is_familiar, row))

    above = [k for k in range(max(start - 200, 0), start) if lines[k].strip()]
    candidates = {k: row for k in above if not is_row(lines[k]) and (row := _headings(lines[k], layout, rows))}
    names, units, last = _names_and_units(candidates, shape)
    if last is None:
        _refuse_a_misfit(lines, [k for k in above if not is_row(lines[k])], layout, path)
        for index in reversed([k for k in above if any(split(lines[k], separator)) and not is_comment(lines[k])]):
            if not is_row(lines[index]):
                break
            start = index
        # With no header to end a preamble, a line of nothing but numbers must not vanish into it.
        bare = (k for k in above if is_row(lines[k]) and not any(map(is_word, split(lines[k], separator))))
        start = min(start, next(bare, start))
    else:
        start = next((k for k in above if k > last and is_row(lines[k])), start)
    width = max(shape.fields, filled(names))
    names, units = ((cells + [""] * width)[:width] for cells in (names, units))
    return replace(layout, names=names, units=units, start=start, width=width)


def _headings(line: str, layout: Layout, rows: list[list[str]]) -> list[str] | None:
    """The line's cells, if it has one for each column."""
    separator, shape = layout.separator, layout.shape
    marked = is_comment(line) and line.strip()[1:2] not in (separator.strip(), "")
    text = _COMMENT.sub("", line, count=1) if marked else line
    if not text.strip() or text.lstrip('"').startswith("TOA5"):
        return None
    # A comment may use another separator than the rows; names with blanks are set apart by wider gaps.
    own = split(text, separator)
    options = [own, *(split(text, mark) for mark in _SEPARATORS[:-1])]
    if separator == BLANKS:
        options += [re.split(r"\s{2,}", text.strip()), re.split(r"\s+(?![\[(°])", text.strip())]
        options += [[*row[: j + 1], "", *row[j + 1 :]] for j in shape.stamped[-2:-1] for row in options[-2:]]
    elif separator == "," and len(own) > max(map(len, rows)):
        options.append([name.strip() for name in re.split(r",(?! )", text)])  # as in "Temp, °C"
    full = max(filled(row) for row in rows if len(row) == shape.fields)
    row = next((row for row in options if len(row) >= full and filled(row) <= shape.fields), None)
    familiar = sum(map(is_familiar, own))
    if row is not None or (separator == BLANKS and not text.startswith('"') and len(own) > max(map(len, rows))):
        return row if row and any(row) else None
    if familiar > 1 and len(own) == shape.fields - 1 and text.startswith('"') and _numbers_rows(rows):
        return ["row", *own]  # R leaves its column of row names without a heading
    if len(own) > shape.fields:  # the last columns are empty in most rows
        return own if familiar or any(len(row) == len(own) for row in rows) else None
    # Text beyond the last heading is a remark, unless decimal commas have pushed it there.
    pushed = separator == "," and all(any(could_be_one_number(*pair) for pair in pairwise(row)) for row in rows)
    needed = max(j for j in shape.valued if j < shape.filled or j == shape.valued[0])
    return own if familiar and len(own) > needed and not pushed and separator != BLANKS else None


def _numbers_rows(rows: list[list[str]]) -> bool:
    return len({row[0] for row in rows}) == len(rows)


def _names_and_units(candidates: dict[int, list[str]], shape: Shape) -> tuple[list[str], list[str], int | None]:
    """Also the index of the header's line, or None if there is none."""

    def share_of_units(row: list[str]) -> float:
        cells = [cell for cell in row if cell]
        return sum(len(cell) < 40 and bool(_UNIT.fullmatch(cell) or usual(cell)) for cell in cells) / len(cells)

    def rank(index: int) -> tuple[bool, int]:
        return any(map(is_familiar, candidates[index])) and not any(map(_is_stamp, candidates[index])), index

    units, named = [], []
    for index, row in candidates.items():
        share = share_of_units(row)
        # Beneath a header, a few strange units do not make a row of names.
        if share == 1 or (index - 1 in named and (share > 0.5 or (share > 0 and rank(index - 1)[0] > rank(index)[0]))):
            units.append(index)
        elif sum(map(bool, row)) >= min(max(2, shape.filled / 2), shape.fields - (not row[0])):
            named.append(index)
    if not named:
        return ([], candidates[units[-1]], units[-1]) if units else ([], [], None)
    header = max(named, key=rank)
    below = [index for index in units if index > header] or [index for index in units if index == header - 1]
    return candidates[header], candidates[below[0]] if below else [], header


def _refuse_a_misfit(lines: list[str], above: list[int], layout: Layout, path: Path) -> None:
    """A header with another number of columns than the rows."""
    for index in reversed(above):
        row = split(lines[index], layout.separator)
        next_to_rows = index == above[-1] and layout.separator == "," and len(row) > 1 and not any(map(is_value, row))
        if not is_comment(lines[index]) and sum(map(is_familiar, row)) >= 2 - next_to_rows:
            raise InputError(
                f"the header names {len(row)} columns but the rows have {layout.shape.fields}; if commas are both "
                "separators and decimal marks, save the table with semicolons",
                path,
                index + 1,
            )
