"""Finding a log's time in its columns."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fem_inverse.core.errors import InputError
from fem_inverse.io import stamps
from fem_inverse.io.logger.calendar import Parts, calendar_times, named_parts, unnamed_parts
from fem_inverse.io.logger.counts import cell_numbers, counted_times, heading_unit, of_the_day, unix_unit
from fem_inverse.io.logger.durations import MINUTE, Durations, has_colons, unwound
from fem_inverse.io.logger.preamble import preamble_times
from fem_inverse.io.logger.temperatures import is_temperature
from fem_inverse.io.logger.times import Scale, Times, mostly, one_way_share, steps_of
from fem_inverse.io.numbers import loose_number
from fem_inverse.io.table import ColumnKey, Table, plain

_TIME_NAME = re.compile(
    r"t|((elapsed|run|test|rel(ative)?|unix|epoch|posix|excel|serial) ?)?(time|zeit|temps|tiempo|time ?stamp)( \w+)*"
    r"|elapsed( \w+)*|(unix|epoch)( \w+)?|(\w+ )?(date|datum) ?(time)?|t (s|ms|sec|min|h|d)|x value|ts|time[a-z]{1,7}"
    r"|secs?|(milli|micro)?seconds|millis|micros|minutes|hours|days|weeks|doy|m?jd|datenum"
)
_MIDNIGHT = re.compile(r"[T ](0?0:00(:00(\.0+)?)?|12:00(:00)? AM)$")
_ORDERS = {"dmy": "day first", "mdy": "month first"}


def _runs_one_way(table: Table, column: int, share: float = 0.8) -> bool:
    """A column called T may be a temperature. Rows with one time may be those of several sensors."""
    cells = table.columns[column][:20_000]
    numbers = np.array([loose_number(cell) for cell in cells], float)
    if not is_temperature(table, column) and plain(table.names[column]) not in ("t", "", "ts") and share < 1:
        distinct = numbers[np.r_[True, np.diff(numbers) != 0]]
        numbers = distinct if len(distinct) > 2 else numbers
    return one_way_share(numbers) >= share


def timelike_columns(table: Table) -> tuple[list[int], list[int], list[int]]:
    """Those of stamps, those of times with colons, and those of numbers under the name of a time."""
    dated = [j for j, cells in enumerate(table.columns) if mostly(stamps.is_stamp, cells)]
    clocks = [j for j, cells in enumerate(table.columns) if mostly(has_colons, cells)]
    named = [j for j in table.headed(_TIME_NAME.pattern) if j not in dated and mostly(loose_number, table.columns[j])]
    named = [j for j in named if not is_temperature(table, j) and _runs_one_way(table, j)]
    # A rising "T" gives way to a "time".
    return dated, clocks, sorted(named, key=lambda j: table.names[j] in ("T", "Ts", "TS"))


def read_times(table: Table, chosen: Sequence[ColumnKey], date_order: str | None, unit: str | None) -> Times:
    """`chosen` are the columns that the user named, and `unit` is theirs too."""
    dated, clocks, named = timelike_columns(table)
    columns = [table.find(key) for key in chosen]
    table = replace(
        table, columns=[_without_midnight(cells) if j in dated else cells for j, cells in enumerate(table.columns)]
    )
    dates = [j for j in dated if mostly(stamps.is_bare_date, table.columns[j])]
    if not (set(columns or dated) & set(dated) - set(dates) or (dates and clocks)):
        if parts := _calendar(table, columns, named, unit):
            return calendar_times(table, parts, date_order, unit)
        dated = [j for j in dated if j not in dates or not named or len(set(table.columns[j])) == len(table.lines)]
    columns = columns or (dated or clocks or named)[:1]
    if not columns:
        return _unnamed_times(table, date_order, unit)
    if len(columns) == 1 and dates and clocks and columns[0] in dates + clocks:
        columns = [min(among, key=lambda j: abs(j - columns[0])) for among in (dates, clocks)]
    following = columns[-1] + 1
    if following < len(table.columns) and mostly(re.compile("[AaPp][Mm]").fullmatch, table.columns[following]):
        columns.append(following)
    cells = cells_of(table, columns)
    if mostly(stamps.is_stamp, cells) and not (unit and mostly(loose_number, cells)):
        seconds, order = stamps.readable_stamps(cells, date_order, lambda row, cause: table.refuse(cause, row))
        return _with_milliseconds(table, Times(columns, seconds, Scale(True), _ORDERS.get(order, ""), stamps.fault))
    if mostly(has_colons, cells):
        return _with_milliseconds(table, _colon_times(table, columns, cells, unit))
    if len(columns) > 1 or not mostly(lambda cell: loose_number(cell) is not None, cells):
        raise table.refuse(
            f"cannot read {cells[0][:40]!r} as a time; use a form such as 2024-03-31 14:05:00, or seconds", 0
        )
    return counted_times(table, columns[0], unit)


def _without_midnight(cells: Sequence[str]) -> Sequence[str]:
    """Spreadsheets and databases write it after a bare date, whose time of day may be in the next column."""
    if all(_MIDNIGHT.search(cell) for cell in cells if stamps.is_stamp(cell)):
        return [_MIDNIGHT.sub("", cell) for cell in cells]
    return cells


def cells_of(table: Table, columns: list[int]) -> Sequence[str]:
    return [" ".join(parts).strip() for parts in zip(*(table.columns[j] for j in columns), strict=True)]


def _calendar(table: Table, chosen: list[int], named: list[int], unit: str | None) -> Parts:
    """The columns that make up the time together, unless one has it all."""
    everything = range(len(table.names))
    if len(chosen) > 1:
        parts = named_parts(table, chosen)
        if len(parts) < len(chosen) and mostly(stamps.is_bare_date, table.columns[chosen[0]]):
            parts = dict(zip(("date", "time", "minute", "second"), chosen, strict=False))
        return parts if len(parts) == len(chosen) else unnamed_parts(table, chosen)
    parts = named_parts(table, everything)
    if not (parts or chosen or named) and (not any(table.names) or table.headed("y|yr|year|yyyy|jahr")):
        parts = unnamed_parts(table, everything)
    if chosen and chosen[0] not in parts.values():
        return {}
    for column in chosen or named:
        if mostly(loose_number, table.columns[column]) and _runs_one_way(table, column, 1.0) and parts:
            numbers, stated = cell_numbers(table, column), unit or heading_unit(table, column)
            could_be_packed = np.nanmax(numbers) >= 100 and not np.isnan(of_the_day(numbers, "hhmmss")).any()
            is_part = stated in ("hhmm", "hhmmss") or (stated is None and (could_be_packed or np.nanmax(numbers) <= 24))
            if column not in parts.values() or (column == parts.get("time") and not is_part and "minute" not in parts):
                return {}
    return parts


def _unnamed_times(table: Table, date_order: str | None, unit: str | None) -> Times:
    numeric = table.numeric()
    if unix := [j for j in numeric[:2] if unix_unit(cell_numbers(table, j)) and _runs_one_way(table, j)]:
        return counted_times(table, unix[0], unit)
    usable = bool(numeric) and not (any(table.names) and len(numeric) > 2) and _runs_one_way(table, numeric[0])
    usable = usable and len(numeric) > 1 and not is_temperature(table, numeric[0])
    numbers_rows = usable and set(steps_of(cell_numbers(table, numeric[0])).tolist()) == {1.0} and unit is None
    may_be_reading = usable and bool(re.match("temp", table.names[numeric[0]], re.I))
    if (not usable or numbers_rows or may_be_reading) and (times := preamble_times(table, date_order)):
        return replace(times, columns=numeric[:1] * numbers_rows)
    if not usable or may_be_reading:
        raise InputError(
            f"cannot tell which column holds the time; name it with --time. "
            f"The columns are {table.described(range(len(table.names)))}",
            table.path,
        )
    table.warnings.append(f"{table.path.name}: took {table.label(numeric[0])} as the time.")
    return counted_times(table, numeric[0], unit)


def _colon_times(table: Table, columns: list[int], cells: Sequence[str], unit: str | None) -> Times:
    heading, durations = f"{table.names[columns[0]]} {table.units[columns[0]]}".lower(), Durations(cells)
    evident, short = durations.evident_leading(), mostly(lambda cell: cell.count(":") == 1, cells)
    by_hours, by_minutes = re.search(r"\bh\w*:m|of day|uhrzeit", heading), re.search(r"\bm\w*:s", heading)
    leading = stamps.HOUR if by_hours else MINUTE if by_minutes else evident
    said = unit or ("h" if by_hours else "min" if by_minutes else heading_unit(table, columns[0]))
    if short and said in ("min", "h"):
        leading = MINUTE if said == "min" else stamps.HOUR
    if leading is None:
        raise table.refuse(
            f"times such as {cells[len(cells) // 2][:40]!r} could be minutes and seconds, or hours and minutes; give "
            "--time-unit min for the first, or --time-unit h",
            len(cells) // 2,
        )
    read = durations.seconds(leading)
    seconds = unwound(read, stamps.DAY if leading == stamps.HOUR else stamps.HOUR)
    wraps = leading == stamps.HOUR and not np.array_equal(read, seconds, equal_nan=True)
    if short and leading == stamps.HOUR and said != "h" and not wraps and len(columns) == 1 and cells[0][-1:].isdigit():
        table.warnings.append(
            f"{table.path.name}: took {table.label(columns[0])} as hours and minutes; if it has minutes and seconds, "
            "give --time-unit min."
        )
    form = "as minutes and seconds" if leading == MINUTE else "as hours and minutes" if short else "as hh:mm:ss"
    return Times(
        columns, seconds, Scale(unit=1.0, leading=leading, first=np.nanmin(seconds) if wraps else -np.inf), form
    )


def _with_milliseconds(table: Table, times: Times) -> Times:
    """Some loggers give them a column of their own, after the time."""
    following = table.headed("ms|msec|millis(ec(ond)?s?)?", range(len(table.names))[times.columns[-1] + 1 :][:1])
    if not following or not ((extra := np.nan_to_num(cell_numbers(table, following[0]))) < 1000).all():
        return times
    return replace(times, columns=times.columns + following, seconds=times.seconds + extra / 1000)
