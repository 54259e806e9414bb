"""Dates and times of day as loggers spell them."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from datetime import date
from functools import cache

import numpy as np

from fem_inverse.core.arrays import Array

DATE_ORDERS = ("dmy", "mdy", "ymd")
_MONTHS = ["jan", "feb", "mar|mär|mrz", "apr|avr", "may|mai", "jun", "jul", "aug", "sep", "oct|okt", "nov", "dec|dez"]
_CLOCK = (
    r"(?P<hour>\d{1,2})[:.](?P<minute>\d\d)(?:[:.](?P<second>\d\d(?:[.,]\d+)?))?\s*(?P<half>[ap])?(?(half)\.?m\.?)"
    r"\s*(?:z|utc|gmt)?\s*(?P<zone>[-+]\d\d?(?::?\d\d)?)?"
)
_PART = r"(\d{1,4}|[^\W\d]{3,9})"
_SPELLED = re.compile(rf"(?:[^\W\d]{{2,9}},\s*)?{_PART}[-/., ]+{_PART}[-/., ]+(\d{{1,4}})(?:[t_,\s]+{_CLOCK})?", re.I)
_COMPACT = re.compile(
    r"((?:19|20)\d\d)(\d\d)(\d\d)(?:[t_\s]*(?P<hour>\d\d):?(?P<minute>\d\d)?:?(?P<second>\d\d(?:\.\d+)?)?z?)?(?:\.0+)?",
    re.I,
)
_TIME_OF_DAY = re.compile(_CLOCK, re.I)
_EPOCH = date(1970, 1, 1).toordinal()
DAY = 86400

# Makes the error for a row, from its cause.
Refuse = Callable[[int, str], Exception]


def _match(text: str) -> re.Match[str] | None:
    return (_SPELLED.fullmatch(text) or _COMPACT.fullmatch(text)) if len(text) < 200 else None


def is_stamp(text: str) -> bool:
    match = _match(text)
    return match is not None and any(_day(match.group(1, 2, 3), order) is not None for order in DATE_ORDERS)


def is_bare_date(text: str) -> bool:
    return is_stamp(text) and (match := _match(text)) is not None and match["hour"] is None


def is_time_of_day(text: str) -> bool:
    return ":" in text and _TIME_OF_DAY.fullmatch(text) is not None


@cache
def _day(parts: tuple[str, ...], order: str) -> int | None:
    """Days since 1970, or None if the date cannot be read in this order."""
    fields = dict(zip(order, parts, strict=True))
    named = [n for n, names in enumerate(_MONTHS, 1) if fields["m"][:3].lower() in names.split("|")]
    try:
        year = int(fields["y"])
        if len(fields["y"]) not in (2, 4) or len(fields["d"]) > 2:
            return None
        year += 0 if year > 99 else 2000 if year < 70 else 1900
        return date(year, named[0] if named else int(fields["m"]), int(fields["d"])).toordinal() - _EPOCH
    except ValueError:
        return None


def _clock(match: re.Match[str]) -> tuple[float, float]:
    """Seconds since midnight, NaN if there is no such time, and the zone's offset, NaN if none is given."""
    fields = match.groupdict()
    hour, minute = int(fields["hour"] or 0), int(fields["minute"] or 0)
    second = float((fields["second"] or "0").replace(",", "."))
    if fields.get("half"):
        hour = hour % 12 + 12 * (fields["half"].lower() == "p") if hour <= 12 else 99
    seconds = 3600 * hour + 60 * minute + second
    offset = np.nan
    if zone := fields.get("zone"):
        digits = zone[1:].replace(":", "")
        hours, minutes = (int(digits), 0) if len(digits) <= 2 else (int(digits[:-2]), int(digits[-2:]))
        offset = (3600 * hours + 60 * minutes) * (-1 if zone[0] == "-" else 1)
    # Loggers write midnight as 24:00.
    return seconds if minute < 60 and second < 61 and seconds <= DAY else np.nan, offset


def times_of_day(cells: Sequence[str], refuse: Refuse) -> Array:
    """Seconds from the first midnight, for times with no date. A fall of over half a day is the next day."""
    matches = [_TIME_OF_DAY.fullmatch(cell) for cell in cells]
    seconds = np.array([_clock(match)[0] if match else np.nan for match in matches])
    if np.isnan(seconds).any():
        row = int(np.isnan(seconds).argmax())
        raise refuse(row, f"{cells[row][:40]!r} is not a time of day; correct it")
    return seconds + DAY * np.r_[0, np.cumsum(np.diff(seconds) < -DAY / 2)]


def stamps(cells: Sequence[str], order: str | None, refuse: Refuse) -> Array:
    """Seconds since 1970, on the clock of the first stamp."""
    dates, clocks = [], []
    for row, cell in enumerate(cells):
        match = _match(cell)
        if match is None or np.isnan((clock := _clock(match))[0]):
            raise refuse(row, f"{cell[:40]!r} is not a time stamp; correct it")
        dates.append(match.group(1, 2, 3))
        clocks.append(clock)
    seconds, offsets = np.array(clocks).T
    if not np.isnan(offsets).all():
        seconds -= np.nan_to_num(offsets) - np.nan_to_num(offsets[0])

    readings, failures = {}, []
    for candidate in DATE_ORDERS if order is None or len(dates[0][0]) == 4 else (order,):
        days = np.array([_day(parts, candidate) for parts in dates], dtype=float)
        if np.isnan(days).any():
            failures.append(int(np.isnan(days).argmax()))
        else:
            readings[candidate] = days * DAY + seconds
    if not readings:
        row = max(failures)
        raise refuse(
            row, f"{cells[row][:40]!r} is not a date in the order of the others; correct it, or see --date-order"
        )
    # A year of two digits comes first only when nothing else fits: month and day are the usual doubt.
    if len(readings) > 1 and "ymd" in readings and "-" not in cells[0][:3]:
        del readings["ymd"]
    # Read in the wrong order, each midnight is a leap of a month or a year.
    spans = {candidate: np.abs(np.diff(times)).sum() for candidate, times in readings.items()}
    likely = [candidate for candidate, span in spans.items() if span <= 2 * min(spans.values())]
    regular = np.median(np.abs(np.diff(seconds))) > 0 if len(cells) > 1 else False
    if any(not np.array_equal(readings[other], readings[likely[0]]) for other in (likely if regular else readings)):
        choices = " or ".join(f"--date-order {candidate}" for candidate in readings)
        raise refuse(0, f"day and month cannot be told apart in {cells[0][:40]!r}; give {choices}")
    return readings[likely[0]]
