"""A table that has been read: its headings, and its cells as text."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain, compress, filterfalse, islice
from pathlib import Path

import numpy as np

from fem_inverse.core.arrays import Array
from fem_inverse.core.errors import InputError
from fem_inverse.io.numbers import LARGEST, decimal_mark, is_missing, is_number, parse_number
from fem_inverse.io.qualifiers import ABOVE, BELOW, EXACT, is_not_taken, is_reading, qualified
from fem_inverse.io.text import MEGABYTE
from fem_inverse.io.units import stated_unit

SIZE_LIMIT = 200 * MEGABYTE
# What loggers and data centres write for "no reading".
MISSING_CODES = (-9999.0, -9999.9, -9999.99, -99999.0, -999.9, -999.0, -7999.0, -6999.0)
# A cell of nothing else is no more than a number, and needs no closer look.
NUMERALS = "0123456789.,+-"
NOTES = "notes or totals"
ColumnKey = str | int


def plain(name: str) -> str:
    """A column's name without its unit, case or punctuation: "Easting [m]" gives "easting"."""
    name = unicodedata.normalize("NFKC", re.sub(r"[\[(].*", "", name).rstrip() or name)
    return re.sub(r"[\W_]+", " ", name.casefold()).strip()


def first_few(items: Sequence[object] | Array, most: int) -> str:
    return ", ".join(map(str, items[:most])) + (f" and {len(items) - most} more" if len(items) > most else "")


def listed_lines(lines: Sequence[int] | Array, most: int = 10) -> str:
    return f"line{'s' * (len(lines) > 1)} {first_few(lines, most)}"


def notes_warnings(path: Path, lines: Sequence[int] | Array) -> list[str]:
    """For the rows that were skipped as `NOTES`."""
    return [f"{path.name}: skipped text or totals on {listed_lines(lines)}."] if len(lines) else []


def account(what: str, used: int, skipped: dict[str, int], remark: str = "") -> str:
    reasons = ", ".join(f"{count} {reason}" for reason, count in skipped.items() if count)
    left = f"{sum(skipped.values())} skipped ({reasons})" if reasons else "0 skipped"
    return f"Read {what}; {used} row{'s' * (used != 1)} used{f' ({remark})' * bool(remark)}, {left}."


@dataclass
class Table:
    """Cells as text, by column. `lines` holds each row's line number; a name is empty if there is no header.

    `skipped` counts the rows that were left out, by reason. `part` names its place in a file that has several.
    """

    path: Path
    names: list[str]
    units: list[str]
    columns: list[Sequence[str]]
    lines: Array
    decimal: str | None = None
    warnings: list[str] = field(default_factory=list)
    skipped: dict[str, int] = field(default_factory=dict)
    part: str = ""

    def select(self, rows: Array, reason: str = "") -> Table:
        """The rows where the mask is true. With a `reason`, the others count as skipped. The notes are shared."""
        if reason and not rows.all():
            self.skipped[reason] = self.skipped.get(reason, 0) + int((~rows).sum())
        flags = rows.tolist()
        columns: list[Sequence[str]] = [list(compress(cells, flags)) for cells in self.columns]
        return replace(self, columns=columns, lines=self.lines[rows])

    def account(self, uses: Sequence[str], used: int) -> str:
        """One line on what was read."""
        return account(f"{self.title}: {', '.join(uses)}", used, self.skipped)

    @property
    def title(self) -> str:
        return self.path.name + f" ({self.part})" * bool(self.part)

    def refuse(self, cause: str, rows: Array | int) -> InputError:
        """The error for a row, or for the first where the mask is true."""
        return InputError(cause, self.path, int(np.ravel(self.lines[rows])[0]))

    def headed(self, pattern: str, among: Iterable[int] | None = None) -> list[int]:
        """The columns whose `plain` name has this form."""
        columns = range(len(self.names)) if among is None else among
        return [j for j in columns if re.fullmatch(pattern, plain(self.names[j]))]

    def label(self, column: int) -> str:
        return self.names[column] or f"column {column + 1}"

    def unit(self, column: int) -> str:
        """As the row of units or the heading spells it, or empty."""
        below = self.units[column].strip("[]() ")
        return below if below.strip("-") else stated_unit(self.names[column])

    def described(self, columns: Sequence[int]) -> str:
        return ", ".join(f"{j + 1} ({self.names[j]})" if self.names[j] else str(j + 1) for j in columns)

    def find(self, key: ColumnKey) -> int:
        """The index of a column given by name, or by number from 1."""
        text = str(key).strip()
        # Channels are often named by numbers such as 101.
        for same in (str, str.casefold, plain) if isinstance(key, str) or key > len(self.names) else ():
            found = [j for j, name in enumerate(self.names) if name and same(name) == same(text)]
            if len(found) > 1:
                raise InputError(f"{text!r} could be column {self.described(found)}; give its number", self.path)
            if found:
                return found[0]
        if text.isdecimal() and 1 <= int(text) <= len(self.names):
            return int(text) - 1
        raise InputError(f"no column {text!r}; the columns are {self.described(range(len(self.names)))}", self.path)

    def numeric(self) -> list[int]:
        """The columns that hold mostly numbers."""

        def holds_numbers(cells: Sequence[str]) -> bool:
            sample = [cell for cell in cells[:: max(1, len(cells) // 200)] if not is_missing(cell)]
            sample = sample or list(islice(filterfalse(is_missing, cells), 200))
            return 2 * sum(map(is_reading, sample)) >= max(len(sample), 1)

        return [j for j, cells in enumerate(self.columns) if holds_numbers(cells)]

    def numbers(self, column: int, codes: Sequence[float] = ()) -> Array:
        """A column as floats, with NaN for an empty cell, a word such as NA, or one of `codes`."""
        return self._parsed(column, self.columns[column], codes)

    def qualified(self, column: int, codes: Sequence[float] = ()) -> tuple[Array, Array]:
        """Whether each reading is `BELOW`, `EXACT` or `ABOVE` its number, and that number: NaN for a bare ND."""
        cells, sides = list(self.columns[column]), np.zeros(len(self.lines), int)
        for row, cell in enumerate(cells):
            if cell.strip(NUMERALS) and not is_number(cell):
                sides[row], cells[row] = qualified(cell) or (EXACT, "" if is_not_taken(cell) else cell)
        return sides, self._parsed(column, cells, codes)

    def limits(self, column: int, codes: Sequence[float] = ()) -> tuple[Array, Array]:
        """Each reading's low and high end. They are equal for a plain number, and NaN if there is none."""
        sides, numbers = self.qualified(column, codes)
        sides[np.isnan(numbers)] = EXACT
        return np.where(sides == BELOW, -np.inf, numbers), np.where(sides == ABOVE, np.inf, numbers)

    def _parsed(self, column: int, cells: Sequence[str], codes: Sequence[float]) -> Array:
        mark, values = self._decimal_mark(cells), np.full(len(cells), np.nan)
        for row, cell in enumerate(cells):
            number = parse_number(cell, mark)
            if number is not None and (abs(number) < LARGEST or number in codes):
                values[row] = number
            elif number is not None:
                cause = f"{cell[:40]!r} in {self.label(column)} is too large; correct it, or name it with --missing"
                raise self.refuse(cause, row)
            elif not is_missing(cell):
                hint = "it mixes decimal points and commas" if is_number(cell) else "correct it or leave it empty"
                raise self.refuse(f"{cell[:40]!r} in {self.label(column)} is not a number; {hint}", row)
        values[np.isin(values, codes)] = np.nan
        return values

    def _decimal_mark(self, cells: Sequence[str]) -> str:
        mark = self.decimal or decimal_mark(cells) or decimal_mark(chain(*(other[:2000] for other in self.columns)))
        doubtful = next((row for row, cell in enumerate(cells) if "," in cell and is_number(cell)), None)
        if mark is None and doubtful is not None:
            raise InputError(
                f"the comma in {cells[doubtful]!r} could mark decimals or thousands; "
                "give --decimal comma or --decimal point",
                self.path,
                int(self.lines[doubtful]),
            )
        return mark or "."
