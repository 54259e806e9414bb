"""From a table to the rows of a log that are wanted, with their times and their readings."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fem_inverse.core.arrays import Array
from fem_inverse.core.errors import InputError
from fem_inverse.io.clock import cells_of, read_times, timelike_columns
from fem_inverse.io.delimited import TextTable
from fem_inverse.io.layout import is_value
from fem_inverse.io.logger.channels import NO_READING, Channel, column_mark, read_channel, sorted_cells
from fem_inverse.io.logger.daylight import without_clock_changes
from fem_inverse.io.logger.rows import in_window, names_sensors, require_one_sensor, require_three, without_repeats
from fem_inverse.io.logger.temperatures import is_something_else, is_temperature
from fem_inverse.io.logger.times import Times, mostly
from fem_inverse.io.readings import value_column
from fem_inverse.io.selection import Where, where_rows
from fem_inverse.io.table import NOTES, ColumnKey, Table, listed_lines, notes_warnings


@dataclass(frozen=True)
class Request:
    """The arguments of `read_log`."""

    values: list[ColumnKey]
    time: list[ColumnKey]
    truth: ColumnKey | None
    error: ColumnKey | None
    start: Any
    end: Any
    date_order: str | None
    time_unit: str | None
    codes: Sequence[float]
    where: Where


@dataclass(frozen=True)
class Record:
    """`times` tells how the `seconds` were read, and `missing` counts readings."""

    times: Times
    seconds: Array
    lines: Array
    sensors: list[Channel]
    truth: Channel | None
    errors: Channel | None
    missing: int


def read_records(table: Table, request: Request) -> list[Record]:
    """One, or one for each sensor that `where` names in a log with a row for each time and sensor."""
    table = where_rows(table, request.where)
    several = {
        key: values for key, values in request.where.items() if isinstance(values, list | tuple) and len(values) > 1
    }
    for key, values in several.items():
        parts = [
            replace(where_rows(replace(table, skipped={}), {key: value}), skipped=table.skipped) for value in values
        ]
        times = [read_times(part, request.time, request.date_order, request.time_unit) for part in parts]
        if names_sensors(table, table.find(key)) or np.isin(times[0].seconds, times[1].seconds).any():
            records = [_record(*each, request) for each in zip(parts, times, strict=True)]
            for record, value in zip(records, values, strict=True):
                for sensor in record.sensors:
                    sensor.name += f" of {value}"
            return records
    return [_record(table, read_times(table, request.time, request.date_order, request.time_unit), request)]


def _record(table: Table, times: Times, request: Request) -> Record:
    extras = [None if key is None else table.find(key) for key in (request.truth, request.error)]
    settled = [*times.columns, *extras, *map(table.find, request.where)]
    columns = [table.find(key) for key in request.values] or [_only_sensor(table, settled)]
    if set(columns) & set(times.columns):
        raise InputError("the time's column is also given as a reading; see --time and --value", table.path)
    free = [j for j in range(len(table.names)) if j not in (*settled, *columns)]
    cells = {j: sorted_cells(table, j) for j in (*columns, *extras) if j is not None}
    table = replace(table, columns=[cells[j].numbers if j in cells else each for j, each in enumerate(table.columns)])
    marks = {j: column_mark(table, j) for j in cells}

    table, seconds = _wanted_rows(table, times, columns, request)
    sensors = [read_channel(table, j, cells[j], marks[j], request.codes, True) for j in columns]
    truth, errors = (
        None if j is None else read_channel(table, j, cells[j], marks[j], request.codes, screened)
        for j, screened in zip(extras, (False, None), strict=True)
    )
    lacking = np.column_stack([np.isnan(sensor.low) for sensor in sensors])
    kept = _with_readings(table, sensors, ~lacking.all(axis=1))
    for channel in filter(None, (*sensors, truth)):
        _tell_of_gaps(table, channel, kept)
    table = table.select(kept)
    require_one_sensor(table, seconds[kept], free)
    ends = np.column_stack([end[kept] for sensor in sensors for end in (sensor.low, sensor.high)])
    table, single = without_repeats(table, seconds[kept], ends, free)
    kept[kept] = single
    require_three(table, len(table.lines), times.seconds, times.scale)
    if errors and (bad := ~(errors.values[kept] > 0)).any():
        raise table.refuse("this reading's error must be a positive number", bad)
    truth, errors = (channel and channel.select(kept) for channel in (truth, errors))
    sensors = [sensor.select(kept) for sensor in sensors]
    return Record(times, seconds[kept], table.lines, sensors, truth, errors, int(lacking.sum()))


def _only_sensor(table: Table, taken: list[int | None]) -> int:
    """The column of readings, where the user names none. A battery's voltage is no rival to a temperature."""
    dated, clocks, named = timelike_columns(table)
    taken = [*taken, *dated, *clocks, *(j for j in named if table.names[j] not in ("T", "Ts", "TS"))]
    valued = [j for j, cells in enumerate(table.columns) if j not in taken and mostly(is_value, cells)]
    sparse = [
        j for j in valued if 4 * sum(map(bool, table.columns[j])) < len(table.lines) and not is_temperature(table, j)
    ]
    others = [j for j in valued if is_something_else(table, j)] * any(is_temperature(table, j) for j in valued)
    others += [j for j in valued if _counts_rows(table.columns[j]) and not is_temperature(table, j)]
    columns = [
        sorted_cells(table, j).numbers if j in valued and not mostly(_is_bare, cells) else cells
        for j, cells in enumerate(table.columns)
    ]
    return value_column(
        replace(table, columns=columns), taken + (sparse + others) * bool(set(valued) - {*sparse, *others})
    )


def _counts_rows(cells: Sequence[str]) -> bool:
    numbers = [int(cell) for cell in cells[:200] if cell.isdecimal() and len(cell) < 12]
    return int(np.count_nonzero(np.diff(numbers) == 1)) > 0.8 * len(cells[:200])


def _is_bare(cell: str) -> bool:
    return cell[-1].isdigit()


def _wanted_rows(table: Table, times: Times, columns: list[int], request: Request) -> tuple[Table, Array]:
    """Those within the window, and their seconds. Only there, and only with a reading, must a row be sound."""
    seconds, readings = times.seconds.copy(), list(zip(*(table.columns[j] for j in columns), strict=True))
    read = np.array([any(row) for row in readings])
    faults = table.faults if isinstance(table, TextTable) else {}
    uneven, notes = np.isin(table.lines, list(faults)), np.zeros(len(seconds), bool)
    for row in np.flatnonzero(np.isnan(seconds)).tolist():
        start = [cells[row] for cells in table.columns[: max(times.columns) + 1]]
        notes[row] = any(cell[:1].isalpha() for cell in start) and not any(is_value(start[j]) for j in times.columns)
    if times.scale.stamped and times.columns and (timed := read & ~np.isnan(seconds)).any():
        timed_readings = [row for row, wanted in zip(readings, timed.tolist(), strict=True) if wanted]
        seconds[timed] = without_clock_changes(replace(table, lines=table.lines[timed]), seconds[timed], timed_readings)
    inside = in_window(seconds, times.scale, request.start, request.end)
    if (bad := inside & ~notes & (uneven | (read & np.isnan(seconds)))).any():
        row = int(bad.argmax())
        text = cells_of(table, times.columns)[row] if times.columns else ""
        cause = times.fault(text) if text else "this reading has no time; fill it in or delete the row"
        raise table.refuse(faults.get(int(table.lines[row]), cause), row)
    if notes.any():
        table.warnings.extend(notes_warnings(table.path, table.lines[notes]))
        table = table.select(~notes, NOTES)
    require_three(table, int(inside[~notes].sum()), seconds, times.scale)
    return table.select(inside[~notes], "outside --start and --end"), seconds[inside & ~notes]


def _with_readings(table: Table, sensors: list[Channel], present: Array) -> Array:
    """Counts the other rows as skipped, by the first sensor that gives a reason."""
    reasons = sensors[0].reasons
    for sensor in sensors[1:]:
        reasons = np.where(reasons == NO_READING, sensor.reasons, reasons)
    counts = Counter(reasons[~present].tolist())
    for sensor in sensors:
        if np.isnan(sensor.low).all():
            why = Counter(sensor.reasons.tolist()).most_common(1)[0][0]
            raise InputError(f"{sensor.name} holds no reading" + f", only rows {why}" * (why != NO_READING), table.path)
    for reason, count in counts.items():
        table.skipped[reason] = table.skipped.get(reason, 0) + count
        lines = listed_lines(table.lines[~present & (reasons == reason)])
        table.warnings.append(f"{table.path.name}: skipped {count} row{'s' * (count > 1)} {reason}, on {lines}.")
    return present


def _tell_of_gaps(table: Table, channel: Channel, kept: Array) -> None:
    """Codes and messages in rows that another column keeps."""
    for reason, count in Counter(channel.reasons[kept].tolist()).items():
        if reason not in ("", NO_READING):
            channel.remarks.append(f"less {count} {reason}")
            lines = listed_lines(table.lines[kept & (channel.reasons == reason)])
            table.warnings.append(f"{table.path.name}: left out {count} of {channel.name}, {reason}, on {lines}.")
