"""Logger files: a time and some readings in each row."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from fem_inverse.core.arrays import Array
from fem_inverse.core.errors import InputError
from fem_inverse.core.parallel import on_root
from fem_inverse.io import stamps
from fem_inverse.io.clock import TIME_UNITS, read_times, stamp_columns, time_columns, without_clock_changes
from fem_inverse.io.sensors import value_column
from fem_inverse.io.table import MISSING_CODES, ColumnKey, Table, listed_lines
from fem_inverse.io.table_formats import read_table


@dataclass(frozen=True)
class Log:
    """The rows of a logger file that hold a reading, in its order, the same on every rank.

    Attributes:
        times: `numpy.datetime64` stamps, or seconds.
        values: A row for each time and a column for each sensor. NaN marks a missing reading.
        truth: The column of true surface values, if one was named.
        errors: Each reading's error bound, if a column was named for it.
        lines: The line of the file that each row came from.
        names: The headings of the sensors' columns.
        missing: How many readings were missing.
        warnings: What was skipped, mended or assumed.
        unit: Seconds in one unit of the file's times, or None if they are stamps.
    """

    times: Array
    values: Array
    truth: Array | None
    errors: Array | None
    lines: Array
    names: list[str]
    missing: int = 0
    warnings: list[str] = field(default_factory=list)
    unit: float | None = None

    def moment(self, text: Any, name: str) -> Any:
        """An ISO stamp or a number in the file's unit, in the form of `times`. `name` is its flag."""
        seconds = _seconds(text, self.unit, name)
        return seconds if self.unit else np.datetime64(round(seconds * 1e6), "us")


def read_log(
    path: str | PathLike[str],
    value: ColumnKey | Sequence[ColumnKey] | None = None,
    *,
    time: ColumnKey | Sequence[ColumnKey] | None = None,
    truth: ColumnKey | None = None,
    error: ColumnKey | None = None,
    start: Any = None,
    end: Any = None,
    date_order: str | None = None,
    time_unit: str | None = None,
    missing: Sequence[float] = (),
    decimal: str | None = None,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Log:
    """Read a logger's export. Collective. Columns are given by name, or by number from 1.

    Args:
        value: The sensor's column, or several.
        time: The time's column, or those of the date and the time of day.
        truth: A column that holds the true surface value.
        error: A column with each reading's error bound.
        start, end: The window to keep: ISO stamps, or numbers in the unit of the time column.
        date_order: "dmy", "mdy" or "ymd", where the dates do not show it.
        time_unit: "ms", "s", "min", "h" or "d", for plain numbers whose heading gives none.
        missing: Numbers that mean "no reading", besides the usual ones such as −9999.
        decimal: "point" or "comma", for a file whose numbers do not show which.
    """
    if date_order not in (None, *stamps.DATE_ORDERS) or time_unit not in (None, *TIME_UNITS):
        raise InputError(f"the date order is one of {stamps.DATE_ORDERS}, and the time unit one of {tuple(TIME_UNITS)}")

    def read() -> Log:
        table, codes = read_table(Path(path), decimal), (*MISSING_CODES, *missing)
        clock = time_columns(table, _several(time))
        extras = [None if key is None else table.find(key) for key in (truth, error)]
        columns = [table.find(key) for key in _several(value)] or [
            value_column(table, [*clock, *stamp_columns(table), *extras])
        ]
        if set(columns) & set(clock):
            raise InputError("the time's column is also given as a reading; see --time and --value", table.path)
        table, lacking = _rows_with_readings(table, columns, codes)
        values = np.column_stack([table.numbers(j, codes) for j in columns])
        seconds, unit = read_times(table, clock, date_order, time_unit)
        if unit is None:
            seconds = without_clock_changes(table, seconds, values)
        kept = _in_window(seconds, unit, start, end, table) & _without_repeats(table, seconds, values)
        true, errors = (None if j is None else table.numbers(j, codes)[kept] for j in extras)
        if errors is not None:
            if not (errors > 0).all():
                raise InputError(
                    "this reading's error must be a positive number",
                    table.path,
                    int(table.lines[kept][np.argmin(errors > 0)]),
                )
            errors = np.repeat(errors[:, None], len(columns), axis=1)
        times = seconds[kept] if unit else np.rint(seconds[kept] * 1e6).astype("datetime64[us]")
        count = lacking * len(columns) + int(np.isnan(values[kept]).sum())
        return Log(
            times,
            values[kept],
            true,
            errors,
            table.lines[kept],
            [table.label(j) for j in columns],
            count,
            table.warnings,
            unit,
        )

    return on_root(comm, read)


def _several(keys: ColumnKey | Sequence[ColumnKey] | None) -> list[ColumnKey]:
    return [] if keys is None else [keys] if isinstance(keys, str | int) else list(keys)


def _rows_with_readings(table: Table, columns: list[int], codes: Sequence[float]) -> tuple[Table, int]:
    """The table without its rows of events and missing readings, and how many those were."""
    for j in columns:
        # A cell that starts with a word is a logger's message, such as "Battery low" or "Error 12".
        table.columns[j] = ["" if cell[:1].isalpha() else cell for cell in table.columns[j]]
    present = np.any([~np.isnan(table.numbers(j, codes)) for j in columns], axis=0)
    if not present.any():
        raise InputError(f"{', '.join(map(table.label, columns))} holds no reading", table.path)
    if not present.all():
        skipped = table.lines[~present]
        table.warnings.append(
            f"{table.path.name}: skipped {len(skipped)} rows with no reading, on {listed_lines(skipped)}."
        )
    return table.select(present), int((~present).sum())


def _seconds(limit: Any, unit: float | None, name: str) -> float:
    try:
        if unit is None:
            return stamps.stamps([str(limit).strip()], "ymd", lambda *_: ValueError())[0]
        return float(limit) * unit
    except ValueError:
        form = "a number, as the log's times are" if unit else "a stamp such as 2024-03-31T14:05"
        raise InputError(f"--{name} must be {form}, not {limit!r}") from None


def _in_window(seconds: Array, unit: float | None, start: Any, end: Any, table: Table) -> Array:
    low = -np.inf if start is None else _seconds(start, unit, "start")
    high = np.inf if end is None else _seconds(end, unit, "end")
    kept = (seconds >= low) & (seconds <= high)
    if kept.sum() < 3:
        ends = np.array([seconds.min(), seconds.max()])
        first, last = ends / unit if unit else ends.astype("datetime64[s]")
        raise InputError(
            f"it takes three readings or more, and there are {kept.sum()} to use; the log runs from {first} to {last}",
            table.path,
        )
    return kept


def _without_repeats(table: Table, seconds: Array, values: Array) -> Array:
    """Which rows are not copies of an earlier one. Two different readings for one time are an error."""
    _, first, which = np.unique(seconds, return_index=True, return_inverse=True)
    original = first[which]
    kept = original == np.arange(len(seconds))
    clash = ((values != values[original]) & ~(np.isnan(values) & np.isnan(values[original]))).any(axis=1)
    if clash.any():
        row = int(clash.argmax())
        raise InputError(
            f"line {table.lines[original[row]]} has the same time and another reading: the clock was reset, or "
            "the stamps lost their seconds or their AM and PM; correct them, or cut the file there",
            table.path,
            int(table.lines[row]),
        )
    if not kept.all():
        table.warnings.append(f"{table.path.name}: skipped repeated rows on {listed_lines(table.lines[~kept])}.")
    steps = np.diff(seconds[kept])
    if (steps < 0).any() and (steps > 0).any():
        lines = listed_lines(table.lines[kept][1:][steps * np.median(steps) < 0])
        table.warnings.append(
            f"{table.path.name}: the time runs backwards on {lines}; the rows were used at their stated times."
        )
    return kept
