"""Mending the hour that a logger's clock repeats or skips."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fem_inverse.core.arrays import Array
from fem_inverse.io.stamps import DAY, HOUR
from fem_inverse.io.table import Table, listed_lines


def without_clock_changes(table: Table, seconds: Array, readings: Sequence[object]) -> Array:
    """The stamps on the clock of the first, where the logger followed daylight saving time."""
    steps = np.diff(seconds)
    step = np.median(steps) if len(steps) else 0.0
    if step < 0:  # the newest row comes first
        return without_clock_changes(replace(table, lines=table.lines[::-1]), seconds[::-1], readings[::-1])[::-1]
    night = (seconds[:-1] + step + 60) % DAY < 4.1 * HOUR
    margin = min(step / 2, 300)
    back = np.flatnonzero(night & (np.abs(steps - step + HOUR) <= margin))
    # Overlapping downloads repeat an hour too, but with the same readings.
    count = max(round(HOUR / step), 1) if step else 1
    back = back[
        _is_sunday(seconds[back + 1]) | np.array([not _repeats(readings, k, count) for k in back.tolist()], bool)
    ]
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


def _repeats(readings: Sequence[object], last: int, count: int) -> bool:
    return readings[max(last + 1 - count, 0) : last + 1] == readings[last + 1 : last + 1 + count]


def _is_sunday(seconds: Array) -> Array:
    return seconds // DAY % 7 == 3
