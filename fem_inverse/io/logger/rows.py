"""Which rows of a log count: those within a window of time, once each, and of one sensor."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from fem_inverse.core.arrays import Array
from fem_inverse.core.errors import InputError
from fem_inverse.io import headings
from fem_inverse.io.logger.times import Scale, mostly
from fem_inverse.io.numbers import is_number
from fem_inverse.io.selection import listed_values
from fem_inverse.io.table import Table, listed_lines

_SENSOR = (
    r"(sensor|probe|channel|chan|ch|device|logger|thermocouple|tc|node|station|site|location|tag|entity|series)"
    rf"( ?(id|name|no|nr|number))?|id|name|depth( \w+)?|field|{headings.SUBSTANCE}"
)
_MOST_SENSORS = 100
# As a share of the rows.
_SMALL_RESET = 0.02


def in_window(seconds: Array, scale: Scale, start: Any, end: Any) -> Array:
    """A row whose time is NaN lies between its neighbours, and is outside only if all that stretch is."""
    low = -np.inf if start is None else scale.seconds(start, "start")
    high = np.inf if end is None else scale.seconds(end, "end")
    known = ~np.isnan(seconds)
    if not known.any():
        return ~known
    place = np.cumsum(known)
    sides = seconds[known][np.clip([place - 1, place], 0, known.sum() - 1)]
    beyond = ((sides >= high).all(axis=0) & (sides > high).any(axis=0)) | (
        (sides <= low).all(axis=0) & (sides < low).any(axis=0)
    )
    # Seconds that were worked out from days or hours may miss a limit by their last bits.
    slack = 4 * np.spacing(np.abs(seconds))
    return np.where(known, (seconds + slack >= low) & (seconds - slack <= high), ~beyond)


def require_three(table: Table, count: int, seconds: Array, scale: Scale) -> None:
    """`seconds` are those of the whole log."""
    if count < 3:
        known = seconds[~np.isnan(seconds)]
        span = f"; the log runs from {scale.spelled(known.min())} to {scale.spelled(known.max())}" if len(known) else ""
        raise InputError(f"it takes three readings or more, and there are {count} to use{span}", table.path)


def _ask_for_one(table: Table, column: int, cause: str, row: int) -> InputError:
    cells = table.columns[column]
    return table.refuse(
        f"{cause}, as {table.label(column)} has several values ({listed_values(cells)}); choose with such as "
        f"--where '{table.names[column] or column + 1}={cells[0][:40]}', and repeat that flag for several sensors",
        row,
    )


def names_sensors(table: Table, column: int) -> bool:
    return bool(table.headed(_SENSOR, [column]))


def require_one_sensor(table: Table, seconds: Array, free: Sequence[int]) -> None:
    """Sensors that take turns need not share a time. One that follows another, as after a repair, is the same."""
    for column in table.headed(_SENSOR, free):
        cells = table.columns[column]
        if not 1 < len(set(cells)) <= min(len(cells) / 3, _MOST_SENSORS) or not all(cells):
            continue
        labels = np.array(cells)[np.argsort(seconds, kind="stable")]
        # A column of numbers called "Sensor" may be another one's readings, but those would often repeat.
        if (
            np.mean(labels[1:] != labels[:-1]) > (0.95 if mostly(is_number, cells) else 0.2)
            and len(set(cells)) < len(cells) / 5
        ):
            raise _ask_for_one(
                table,
                column,
                "the rows are of several sensors",
                next(k for k, cell in enumerate(cells) if cell != cells[0]),
            )


def without_repeats(table: Table, seconds: Array, values: Array, free: Sequence[int]) -> tuple[Table, Array]:
    """The rows that are not copies of an earlier one, and their mask. Two readings for one time are an error."""
    _, first, which = np.unique(seconds, return_index=True, return_inverse=True)
    original = first[which]
    kept = original == np.arange(len(seconds))
    clash = ((values != values[original]) & ~(np.isnan(values) & np.isnan(values[original]))).any(axis=1)
    overlap = _after_a_small_reset(seconds, clash)
    if overlap.any():
        table.warnings.append(
            f"{table.path.name}: the clock was put back on line {table.lines[overlap][0]}, so the rows on "
            f"{listed_lines(table.lines[overlap])} were skipped, whose times had passed already. Any later rows keep "
            "the new clock; to use one clock alone, see --start and --end."
        )
    elif clash.any():
        row = int(clash.argmax())
        cause = f"line {table.lines[original[row]]} has the same time and another reading"
        for column in free if clash.mean() > 0.2 else ():
            cells = table.columns[column]
            if len(set(cells)) <= len(cells) / 3 and len(set(zip(which.tolist(), cells, strict=True))) > 0.95 * len(
                cells
            ):
                raise _ask_for_one(table, column, cause, row)
        raise table.refuse(
            f"{cause}: the clock was reset, or the stamps lost their seconds or their AM and PM; correct them, or "
            "leave them out with --start and --end",
            row,
        )
    table, single = table.select(~overlap, "after the clock was put back"), kept[~overlap]
    if not single.all():
        table.warnings.append(f"{table.path.name}: skipped repeated rows on {listed_lines(table.lines[~single])}.")
    table, kept = table.select(single, "repeated"), kept & ~overlap
    steps = np.diff(seconds[kept])
    if (steps < 0).any() and (steps > 0).any():
        lines = listed_lines(table.lines[1:][steps * np.median(steps) < 0])
        table.warnings.append(
            f"{table.path.name}: the time runs backwards on {lines}; the rows were used at their stated times."
        )
    return table, kept


def _after_a_small_reset(seconds: Array, clash: Array) -> Array:
    """The few rows that go over a stretch of time again, after a clock was corrected, if they explain every clash."""
    behind = np.r_[False, seconds[1:] <= np.maximum.accumulate(seconds)[:-1]]
    resets = np.flatnonzero(behind[1:] & ~behind[:-1]) + 1
    goes_on = all(k + 1 < len(seconds) and behind[k + 1] and seconds[k + 1] > seconds[k] for k in resets.tolist())
    return behind & (clash.any() and goes_on and behind.mean() <= _SMALL_RESET)
