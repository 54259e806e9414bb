"""Choosing rows of a long table, and noticing when that is needed."""

from __future__ import annotations

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from fem_inverse.core.arrays import Array
from fem_inverse.core.errors import InputError
from fem_inverse.io import headings, stamps
from fem_inverse.io.numbers import is_missing, loose_number
from fem_inverse.io.table import ColumnKey, Table, first_few

Where = Mapping[ColumnKey, Any]
_ISO_DATE = re.compile(r"\d{4}-\d\d(-\d\d)?")


def where_rows(table: Table, where: Where | None) -> Table:
    """The rows that have, in each of these columns, its value or one of its values."""
    wanted: dict[int, list[str]] = {}
    for key, values in (where or {}).items():
        listed = values if isinstance(values, list | tuple | set) else [values]
        wanted.setdefault(table.find(key), []).extend(str(value).strip() for value in listed)
    for column, values in wanted.items():
        cells, kept = table.columns[column], set[str]()
        for value in values:
            if not (found := _matching(table, column, value)):
                among = " among those chosen so far" * ("not chosen by --where" in table.skipped)
                raise InputError(
                    f"no row{among} has {value!r} in {table.label(column)}; its values are {listed_values(cells)}",
                    table.path,
                )
            kept |= found
        table = table.select(np.array([cell in kept for cell in cells]), "not chosen by --where")
        table.part = f"{table.part}, {table.label(column)} {' or '.join(values)}".lstrip(", ")
    return table


def _matching(table: Table, column: int, value: str) -> set[str]:
    """The cells that spell this value: in any case, as the same number, or as a time in that day or month."""
    cells, number, wanted = set(table.columns[column]), loose_number(value), folded(value)
    found = {cell for cell in cells if folded(cell) == wanted or loose_number(cell) == number is not None}
    # Outside a column of dates, a number near a whole one is no time of that day.
    if (number is None or table.headed(headings.DATE, [column])) and (day := _wanted_day(table, value)) is not None:
        try:
            found |= {cell for cell, own in _days(table, column).items() if own.startswith(day)}
        except InputError:
            if not found:
                raise
    return found


def _wanted_day(table: Table, value: str) -> str | None:
    """As an ISO date or month, if the value is one beyond doubt."""
    if _ISO_DATE.fullmatch(value):
        return value
    with suppress(InputError):
        if stamps.is_bare_date(value) or (loose_number(value) or 0.5) % 1 == 0:
            return _days(replace(table, columns=[[value]]), 0).get(value)
    return None


def folded(text: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split()).rstrip(".")


def _days(table: Table, column: int) -> dict[str, str]:
    """The ISO date of each cell that is a stamp or a spreadsheet's day number."""
    cells = list(dict.fromkeys(table.columns[column]))
    counts = {cell: int(number) for cell in cells if 1e4 < (number := loose_number(cell) or 0) < 8e4}
    days = {cell: str(np.datetime64(count - stamps.SPREADSHEET_EPOCH, "D")) for cell, count in counts.items()}
    if dated := [cell for cell in cells if stamps.is_stamp(cell)]:
        doubt = f"the dates in {table.label(column)} are not clear; spell the one that you want as the file does"
        seconds = stamps.stamps(dated, None, lambda *_: InputError(doubt, table.path))
        days |= {
            cell: str(np.datetime64(int(time // stamps.DAY), "D")) for cell, time in zip(dated, seconds, strict=True)
        }
    return days


def listed_values(cells: Iterable[str], most: int = 16) -> str:
    return first_few([cell[:40] or "(empty)" for cell in dict.fromkeys(cells)], most)


def require_one_quantity(table: Table, points: Array, taken: Sequence[int | None], where: Where | None) -> None:
    """Stop if the rows hold several things that one fit would take for the same. Warn if they have several dates.

    `taken` are the columns that have a use already.
    """
    settled = {*taken, *(table.find(key) for key in where or {})}
    free = [j for j in range(len(table.names)) if j not in settled]
    places = np.unique(points, axis=0, return_inverse=True)[1].ravel().tolist()
    repeats = len(set(places)) < len(places)
    quantities, dates = table.headed(headings.QUANTITY, free), table.headed(headings.DATE, free)
    if not repeats:  # a "type" or a "method" then describes the place
        quantities, free = table.headed(headings.SUBSTANCE, free), []
    harmless = {*table.numeric(), *table.headed(headings.REMARK, free)} - {*quantities, *dates} if free else set()
    for column in dict.fromkeys(j for j in (*quantities, *free) if j not in harmless):
        cells = table.columns[column]
        present = [(place, folded(cell)) for place, cell in zip(places, cells, strict=True) if not is_missing(cell)]
        kinds = {kind for _, kind in present}
        shared = sum(count > 1 for count in Counter(place for place, _ in set(present)).values())
        example = f"--where '{table.names[column] or column + 1}={next((c for c in cells if c), '')[:40]}'"
        if column in dates or stamps.is_stamp(cells[0]):
            if shared:
                table.warnings.append(
                    f"{table.path.name}: the rows have {len(kinds)} values of {table.label(column)}, and were fitted "
                    f"together as repeats of one steady state. To fit one of them, give such as {example}. "
                    "The commands source and coefficient can also follow them, with --time."
                )
        elif len(kinds) > 1 and (
            column in quantities or (2 * shared >= len(set(places)) and 2 * len(kinds) <= len(cells))
        ):
            raise InputError(
                f"{table.label(column)} has several values ({listed_values(cells)}), whose rows would be fitted as "
                f"one quantity; choose with such as {example}, and repeat that flag to fit several together"
                + "; or give --experiment, if they are experiments"
                * bool(table.headed("experiment|test", [column])),
                table.path,
            )
