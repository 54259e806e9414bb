"""One column of a log as numbers: its readings and limits, its unit, and why any row has none."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from fem_inverse.core.arrays import Array
from fem_inverse.core.between import middles
from fem_inverse.io.logger.codes import fill_codes
from fem_inverse.io.logger.temperatures import (
    ABSOLUTE_ZERO,
    converter,
    divisor,
    is_foreign,
    is_something_else,
    row_units,
    symbol,
)
from fem_inverse.io.numbers import decimal_mark, is_missing, is_number, loose_number
from fem_inverse.io.qualifiers import qualified
from fem_inverse.io.table import Table

NO_READING = "with no reading"
_PLAIN = re.compile(r"-?\d{1,15}(?:[.,]\d+)?")
_WITH_UNIT = re.compile(r"(?P<number>[<>]? ?[-+−]?[\d.,]{1,20}) ?(?P<unit>(?:[°º]|deg ?)?[CFK])")
_BRACKETED = re.compile(r"\(([\d.,]+)\)")
_NOT_FINITE = re.compile(r"[-+]?1[.,]#[A-Z]+\d*|[-+]?[\d.,]+[eE]\+?\d{3,}")
_MOST_NAMED = 3
# With a comma for thousands, a larger reading would be no temperature.
_HOTTEST = 4000


@dataclass(frozen=True)
class Cells:
    """A column's `numbers` as text, which is empty where there is none, and any `words` and `units`, by line."""

    numbers: list[str]
    words: dict[int, str]
    units: dict[int, str]


@dataclass
class Channel:
    """The ends of each reading, equal for a plain one. `reasons` says why a row has none, and is else empty."""

    name: str
    low: Array
    high: Array
    reasons: Array
    unit: str
    foreign: bool
    remarks: list[str]

    @property
    def values(self) -> Array:
        return np.where(self.low == self.high, self.low, np.nan)

    @property
    def use(self) -> str:
        """For the account of what was read."""
        shown = re.search(rf"(?<!\w){re.escape(self.unit)}(?!\w)|[\[(]{re.escape(self.unit[-1:])}[\])]", self.name)
        notes = [self.unit] * bool(
            self.unit and not shown and f"converted to {self.unit}" not in self.remarks
        ) + self.remarks
        return self.name + f" ({', '.join(notes)})" * bool(notes)

    def select(self, rows: Array) -> Channel:
        return replace(self, low=self.low[rows], high=self.high[rows], reasons=self.reasons[rows])

    def convert(self, unit: str, factor: float, offset: float) -> None:
        self.rescale(factor, offset)
        if (factor, offset) != (1.0, 0.0):
            self.remarks += [self.unit] * (self.unit not in self.name) + [f"converted to {unit}"]
        self.unit = unit

    def rescale(self, factor: float, offset: float, rows: Array | slice = slice(None)) -> None:
        if (factor, offset) != (1.0, 0.0):
            # Noise in the last bit would hide the step to which the readings were rounded.
            for ends in (self.low, self.high):
                ends[rows] = [float(f"{number:.13g}") for number in (ends[rows] * factor + offset).tolist()]


def sorted_cells(table: Table, column: int) -> Cells:
    """A logger writes a message, such as OPEN, "Error 12" or +++++, in place of a reading."""
    cells = Cells(list(table.columns[column]), {}, {})
    bracketed = []
    for row, cell in enumerate(cells.numbers):
        if _PLAIN.fullmatch(cell):
            continue
        line = int(table.lines[row])
        if match := _WITH_UNIT.fullmatch(cell):
            cells.numbers[row], cells.units[line] = match["number"], symbol(match["unit"])
        elif match := _BRACKETED.fullmatch(cell):
            bracketed.append((row, match[1]))
        elif _NOT_FINITE.fullmatch(cell) or not (
            is_number(cell) or (qualified(cell) or (0, ""))[1] or _is_garbled(cell)
        ):
            cells.numbers[row] = ""
            if not is_missing(cell) or cell[:1].isalpha():
                cells.words[line] = cell[:30]
    # Brackets stand for the minus sign only in a column that has none.
    signed = bool(bracketed) and any("-" in cell for cell in cells.numbers)
    for row, number in bracketed * (not signed):
        cells.numbers[row] = f"-{number}"
    return cells


def _is_garbled(cell: str) -> bool:
    """What begins as a number was meant as one."""
    return re.match(r"[-+−<>~(.,\s]*\d", cell) is not None


def column_mark(table: Table, column: int) -> str | None:
    """Its decimal mark. Where every number reads as 20,865 does, their size can tell."""
    cells = table.columns[column]
    if mark := table.decimal or decimal_mark(cells):
        return mark
    large = (abs(loose_number(cell) or 0) * 1000 > _HOTTEST for cell in cells if "," in cell)
    return (
        ","
        if all("," in cell for cell in cells[:1000] if is_number(cell) and len(cell) > 4)
        and sum(large) > len(cells) / 2
        and not is_something_else(table, column)
        else None
    )


def read_channel(
    table: Table, column: int, cells: Cells, mark: str | None, codes: Sequence[float], is_sensor: bool | None
) -> Channel:
    """The table has the wanted rows, and the `numbers` of `cells`. Codes are sought unless `is_sensor` is None."""
    low, high = replace(table, decimal=mark).limits(column)
    values, lines = middles(low, high), table.lines.tolist()
    units = np.array(row_units(table, column), object)
    if cells.units:
        units = np.array([cells.units.get(line, "") for line in lines], object)
    counts = Counter(units[np.resize(~np.isnan(values), len(units)) | (len(units) == 1)].tolist())
    unit = max(counts, key=lambda each: (bool(each), counts[each]), default="")
    named, parts = np.isin(values, codes), divisor(table, column)
    if is_sensor is not None:
        lowest = ABSOLUTE_ZERO.get(unit, -np.inf) * parts if len(counts) == 1 else -np.inf
        # Kelvins may also be a rise above some start.
        lowest = ABSOLUTE_ZERO["°C"] if lowest == 0 else lowest
        named |= fill_codes(
            np.where(named | (low < high), np.nan, values), lowest, is_sensor and not is_something_else(table, column)
        )
    reasons = np.where(np.isnan(values), NO_READING, "").astype(object)
    words = [
        (row, cells.words[lines[row]]) for row in np.flatnonzero(np.isnan(values)).tolist() if lines[row] in cells.words
    ]
    _name(reasons, words, "marked {}", "with other text")
    _name_codes(reasons, values, named)
    low[named] = high[named] = np.nan
    foreign = is_something_else(table, column) or is_foreign(unit)
    channel = Channel(
        table.label(column),
        low,
        high,
        reasons,
        unit,
        foreign,
        [f"column {column + 1}"] * (table.names.count(table.label(column)) > 1),
    )
    if parts != 1:
        channel.rescale(1 / parts, 0.0)
        channel.remarks.append(f"divided by {parts:g}")
    for other in set(counts) - {unit, ""}:
        if (found := converter(other, unit)) is None:
            cause = f"{table.label(column)} is in {other} here and in {unit} elsewhere; keep one kind with --where"
            raise table.refuse(cause, units == other)
        channel.rescale(*found, units == other)
        channel.remarks.append(f"some converted from {other}")
    return channel


def _name(reasons: Array, named: list[tuple[int, str]], form: str, rest: str) -> None:
    common = dict(Counter(name for _, name in named).most_common(_MOST_NAMED))
    for row, name in named:
        reasons[row] = form.format(name) if name in common else rest


def _name_codes(reasons: Array, values: Array, codes: Array) -> None:
    levels = np.unique(values[codes])
    rest = f"with impossible readings from {levels[0]:.6g} to {levels[-1]:.6g}" if len(levels) else ""
    if len(levels) > max(_MOST_NAMED, codes.sum() / 2) and np.ptp(levels) < 0.1 * np.abs(levels).min():
        reasons[codes] = rest
    else:
        _name(
            reasons,
            [(row, f"{values[row]:.10g}") for row in np.flatnonzero(codes).tolist()],
            "with the fill code {}",
            "with other fill codes",
        )
