"""Times with colons and no date: of the day, or elapsed."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np

from fem_inverse.core.arrays import Array
from fem_inverse.io.stamps import DAY, HOUR, fractions, is_time_of_day, times_of_day

MINUTE = 60
_PART = r"\d{1,3}(?:[.,]\d{1,12})?"
_DURATION = re.compile(
    rf"(-)?(?:(\d{{1,4}})(?: ?d(?:ays?)?,? ?|[. ])(?=\d+:\d\d:))?(\d{{1,6}}):({_PART})(?::({_PART})(?::(\d{{1,6}}))?)?"
)
_NOTHING = ("", "", "nan", "0", "", "")


def has_colons(text: str) -> bool:
    return _DURATION.fullmatch(text) is not None or is_time_of_day(text)


def duration(text: str, leading: float) -> float:
    return float(Durations([text]).seconds(leading)[0])


class Durations:
    """A column of them. `leading` is the seconds in the first part: an hour for hh:mm:ss, a minute for mm:ss."""

    def __init__(self, cells: Sequence[str]) -> None:
        self._cells = cells
        parts = [match.groups("") if (match := _DURATION.fullmatch(cell)) else _NOTHING for cell in cells]
        signs, days, first, second, third, fourth = zip(*parts, strict=True)
        self._signs = np.array([-1 if sign else 1 for sign in signs])
        self._days, self._first, self._second, self._third = (
            np.array([float(part.replace(",", ".") or 0) for part in column]) for column in (days, first, second, third)
        )
        self._long, self._fourth = np.array([bool(part) for part in third]), fractions(fourth)
        self._third_digits = [part if part.isdecimal() else "" for part in third]

    def evident_leading(self) -> float | None:
        """What the cells themselves show, or None if hours and minutes are both plausible."""
        read = ~np.isnan(self._first)
        if 2 * read.sum() < len(read):  # with AM and PM, or a zone
            return HOUR
        first, long = self._first[read], self._long[read]
        if long.mean() > 0.98 or (long.any() and first[long].min() >= first[~long].min() - 1 and first[long].min() > 1):
            return MINUTE if np.mean(self._third[read] >= MINUTE) > 0.1 else HOUR
        if (self._second % 1).any() or (long.sum() > 1 and first[~long].max() > 24):
            return MINUTE
        if long.any():
            return HOUR
        wraps = np.flatnonzero(np.abs(np.diff(first)) > 12)
        if first.max() > 24:
            return MINUTE if first.max() < MINUTE and any(abs(first[k] - first[k + 1]) > 50 for k in wraps) else None
        # A stopwatch starts at zero. A clock may too, but then its record is usually of the whole day.
        return HOUR if len(wraps) or first.min() > 0 or first.max() >= 23 else None

    def seconds(self, leading: float) -> Array:
        """NaN for a cell that is no such time."""
        by_hours = self._days * DAY + self._first * HOUR + self._second * MINUTE + self._third + self._fourth
        by_hours[(self._second >= MINUTE) | (self._third >= MINUTE + 1)] = np.nan
        if leading == HOUR:
            others = np.flatnonzero(np.isnan(self._first)).tolist()
            by_hours[others] = times_of_day([self._cells[row] for row in others]) if others else []
            return self._signs * by_hours
        by_minutes = np.where(self._second < MINUTE, self._first * MINUTE + self._second, np.nan)
        if self._long.mean() > 0.98:  # minutes, seconds and their fraction
            return self._signs * (by_minutes + fractions(self._third_digits))
        return self._signs * np.where(self._long, by_hours, by_minutes)  # 59:59 goes on to 1:00:00


def unwound(seconds: Array, period: float) -> Array:
    """Times that start again from zero each period, running on. A fall of over half of it is the next one."""
    read = np.flatnonzero(~np.isnan(seconds))
    steps = np.diff(seconds[read])
    if not len(steps) or seconds[read].max() > period:
        return seconds
    direction = -1 if np.median(steps) < 0 else 1
    turns = direction * np.r_[0, np.cumsum(direction * steps < -period / 2)]
    result = seconds.copy()
    result[read] += period * (turns - turns.min())
    return result
