"""Finding a log's time in its columns, and mending what its clock did."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from fem_inverse.core.arrays import Array
from fem_inverse.core.errors import InputError
from fem_inverse.io import stamps
from fem_inverse.io.numbers import is_missing, parse_number
from fem_inverse.io.table import ColumnKey, Table, listed_lines, plain

TIME_UNITS = {"ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}
_UNIT_WORDS = {
    "ms": "ms|msec|milliseconds?",
    "s": "s|secs?|seconds?",
    "min": "mins?|minutes?",
    "h": "h|hrs?|hours?",
    "d": "d|days?",
}
_TIME_NAME = re.compile(
    r"t|((elapsed|run|unix|epoch) ?)?(time|zeit|temps|timestamp)( \w+)?|elapsed( \w+)?"
    r"|epoch|date ?(time)?|t (s|sec|min|h|d)"
    r"|secs?|seconds|minutes|hours|days"
)
HOUR = 3600


def _mostly(test: Callable[[str], object], cells: Sequence[str]) -> bool:
    sample = [cell for cell in cells[:: max(1, len(cells) // 100)] if not is_missing(cell)]
    return 2 * sum(bool(test(cell)) for cell in sample) > len(sample) > 0


def stamp_columns(table: Table) -> list[int]:
    return [j for j, cells in enumerate(table.columns) if _mostly(stamps.is_stamp, cells)]


def _unit_in(text: str) -> str | None:
    words = re.findall(r"[^\W\d_]+", text.lower())
    return next((unit for unit, pattern in _UNIT_WORDS.items() if words and re.fullmatch(pattern, words[-1])), None)


def _runs_one_way(table: Table, column: int) -> bool:
    """A column called T may be a temperature."""
    steps = np.diff([parse_number(cell, "," if "," in cell else ".") or 0.0 for cell in table.columns[column]])
    return max(int((steps > 0).sum()), int((steps < 0).sum())) >= 0.8 * len(steps)


def time_columns(table: Table, chosen: Sequence[ColumnKey]) -> list[int]:
    """The column of the time, or those of its date, its time of day and AM or PM."""
    clocks = [j for j, cells in enumerate(table.columns) if _mostly(stamps.is_time_of_day, cells)]
    dated, numeric = stamp_columns(table), table.numeric()
    named = [j for j in numeric if _TIME_NAME.fullmatch(plain(table.names[j])) and _runs_one_way(table, j)]
    columns = [table.find(key) for key in chosen] or (dated or clocks or named)[:1]
    if not columns:
        if not numeric or (any(table.names) and len(numeric) > 2) or not _runs_one_way(table, numeric[0]):
            raise InputError(
                f"cannot tell which column holds the time; name it with --time. "
                f"The columns are {table.described(range(len(table.names)))}",
                table.path,
            )
        columns = numeric[:1]
        table.warnings.append(f"{table.path.name}: took {table.label(columns[0])} as the time.")
    dates = [j for j in dated if _mostly(stamps.is_bare_date, table.columns[j])]
    if len(columns) == 1 and dates and clocks and columns[0] in dates + clocks:
        columns = [min(among, key=lambda j: abs(j - columns[0])) for among in (dates, clocks)]
    following = columns[-1] + 1
    if following < len(table.columns) and _mostly(re.compile("[AaPp][Mm]").fullmatch, table.columns[following]):
        columns.append(following)
    return columns


def read_times(
    table: Table, columns: list[int], date_order: str | None, unit: str | None
) -> tuple[Array, float | None]:
    """Each row's time in seconds, and the seconds in the column's unit, or None for stamps, which count from 1970."""

    def refuse(row: int, cause: str) -> InputError:
        return InputError(cause, table.path, int(table.lines[row]))

    cells = [" ".join(parts).strip() for parts in zip(*(table.columns[j] for j in columns), strict=True)]
    if unit is None and _mostly(stamps.is_stamp, cells):
        return stamps.stamps(cells, date_order, refuse), None
    if _mostly(stamps.is_time_of_day, cells):
        return stamps.times_of_day(cells, refuse), 1.0
    if len(columns) > 1 or columns[0] not in table.numeric():
        raise refuse(0, f"cannot read {cells[0][:40]!r} as a time; use a form such as 2024-03-31 14:05:00, or seconds")
    numbers = table.numbers(columns[0])
    if np.isnan(numbers).any():
        raise refuse(int(np.isnan(numbers).argmax()), "this reading has no time; fill it in or delete the row")
    unit = unit or _unit_in(table.units[columns[0]]) or _unit_in(table.names[columns[0]])
    if unit is None and 2e4 < numbers.min() <= numbers.max() < 8e4 and np.median(np.abs(np.diff(numbers))) < 0.5:
        raise refuse(
            0, f"the time {cells[0]} could be seconds or a spreadsheet's days; give --time-unit s or --time-unit d"
        )
    return numbers * TIME_UNITS[unit or "s"], TIME_UNITS[unit or "s"]


def without_clock_changes(table: Table, seconds: Array, values: Array) -> Array:
    """The stamps on the clock of the first, where the logger followed daylight saving time."""
    steps = np.diff(seconds)
    step = np.median(steps) if len(steps) else 0.0
    if step < 0:  # the newest row comes first
        return without_clock_changes(replace(table, lines=table.lines[::-1]), seconds[::-1], values[::-1])[::-1]
    night = (seconds[:-1] + step + 60) % stamps.DAY < 4.1 * HOUR
    margin = min(step / 2, 300)
    back = np.flatnonzero(night & (np.abs(steps - step + HOUR) <= margin))
    # Overlapping downloads repeat an hour too, but with the same readings.
    count = max(round(HOUR / step), 1) if step else 1
    back = back[_is_sunday(seconds[back + 1]) | np.array([not _repeats(values, k, count) for k in back.tolist()], bool)]
    forward = np.flatnonzero(night & (np.abs(steps - step - HOUR) <= margin) & _is_sunday(seconds[1:]))
    months = seconds[forward].astype("datetime64[s]").astype("datetime64[M]").astype(int) % 12 + 1
    forward = forward[np.isin(months, (3, 4, 9, 10))]
    shifts = np.zeros(len(seconds))
    if len(back):
        shifts[back + 1], shifts[forward + 1] = HOUR, -HOUR
        lines = listed_lines(table.lines[np.flatnonzero(shifts)])
        table.warnings.append(
            f"{table.path.name}: the clock changes by an hour on {lines}. Results keep the clock of the first reading."
        )
    elif len(forward):
        table.warnings.append(
            f"{table.path.name}: an hour is missing before {listed_lines(table.lines[forward + 1])}, on a night when "
            "clocks may go forward. It was kept as a gap; if the clock did change, export the log in UTC."
        )
    return seconds + np.cumsum(shifts)


def _repeats(values: Array, last: int, count: int) -> bool:
    return np.array_equal(
        values[max(last + 1 - count, 0) : last + 1], values[last + 1 : last + 1 + count], equal_nan=True
    )


def _is_sunday(seconds: Array) -> Array:
    return seconds // stamps.DAY % 7 == 3
