"""Dates and times of day as loggers spell them."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Sequence
from datetime import date
from functools import cache

import numpy as np

from fem_inverse.core.arrays import Array

DATE_ORDERS = ("dmy", "mdy", "ymd")
_MONTHS = ["jan|ene", "feb|fév", "mar|mär|mrz", "apr|avr|abr", "may|mai", "jun", "jul", "aug|aoû|ago", "sep"]
_MONTHS += ["oct|okt", "nov", "dec|dez|déc|dic"]
# Only the differences count, between the summer and the winter time of one zone.
_ZONES = {"z": 0, "utc": 0, "gmt": 0, "bst": 1, "wet": 0, "west": 1, "cet": 1, "cest": 2, "mez": 1, "mesz": 2}
_ZONES |= {"eet": 2, "eest": 3, "jst": 9, "aest": 10, "aedt": 11, "nzst": 12, "nzdt": 13, "akst": -9, "akdt": -8}
_ZONES |= {"est": -5, "edt": -4, "cst": -6, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7}
_CLOCK = (
    r"(?P<hour>\d{1,2})[:.](?P<minute>\d\d|\d(?=:))(?:[:.](?P<second>\d\d?(?:[.,]\d+)?)(?::(?P<milli>\d{1,6}))?)?"
    rf"\s*(?P<half>[ap])?(?(half)\.? ?m\.?)\s*(?P<place>{'|'.join(_ZONES)})?\s*(?P<zone>[-+]\d\d?(?::?\d\d)?)?"
)
_PART = r"(\d{1,4}|[^\W\d]{3,9})"
_SPELLED = re.compile(rf"(?:[^\W\d]{{2,9}},?\s*)??{_PART}[-/., ]+{_PART}[-/., ]+(\d{{1,4}})(?:[t_,\s]+{_CLOCK})?", re.I)
_COMPACT = re.compile(
    r"((?:19|20)\d\d)(\d\d)(\d\d)(?:[t_\s]*(?P<hour>\d\d):?(?P<minute>\d\d)?:?(?P<second>\d\d(?:\.\d+)?)?z?)?(?:\.0+)?",
    re.I,
)
# Rarer spellings, and how each becomes a usual one.
_RESPELLINGS = [
    (re.compile(form), usual)
    for form, usual in (
        (r"(?:\w{3} )?([A-Za-z]{3}) +(\d\d?) (\d\d:\d\d:\d\d\S*(?: [A-Z]{3,4})?) (\d{4})", r"\1 \2 \4 \3"),
        (r"(\d\d?:\d\d[\d:.]*(?: ?[AaPp][Mm])?)[, ]+(\d[-\w/. ]{5,20})", r"\2 \1"),
        (r"(\d{4})[-_](\d\d)[-_](\d\d)[T_ ](\d\d)[-_:](\d\d)[-_:](\d\d)", r"\1-\2-\3 \4:\5:\6"),
        (r"(\d\d?)([A-Za-z]{3})(\d{4}|\d\d)[: ](\d.*)", r"\1 \2 \3 \4"),
    )
]
_TIME_OF_DAY = re.compile(_CLOCK, re.I)
_EPOCH = date(1970, 1, 1).toordinal()
HOUR, DAY = 3600, 86400
# The day number that spreadsheets give to 1 January 1970.
SPREADSHEET_EPOCH = 25569

# Makes the error for a row, from its cause.
Refuse = Callable[[int, str], Exception]


def _match(text: str) -> re.Match[str] | None:
    if len(text) >= 200:
        return None
    if match := _SPELLED.fullmatch(text) or _COMPACT.fullmatch(text):
        return match
    respelled = (found.expand(usual) for form, usual in _RESPELLINGS if (found := form.fullmatch(text)))
    return _SPELLED.fullmatch(next(respelled, ""))


def is_stamp(text: str) -> bool:
    match = _match(text)
    return match is not None and any(_day(match.group(1, 2, 3), order) is not None for order in DATE_ORDERS)


def is_bare_date(text: str) -> bool:
    return is_stamp(text) and (match := _match(text)) is not None and match["hour"] is None


def is_time_of_day(text: str) -> bool:
    return ":" in text and len(text) < 200 and _TIME_OF_DAY.fullmatch(text) is not None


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


def _clock(match: re.Match[str] | None) -> tuple[float, str, float]:
    """Whole seconds since midnight or NaN, any digits after a last colon, and the zone's offset or NaN."""
    if match is None:
        return math.nan, "", math.nan
    fields = match.groupdict()
    hour, minute = int(fields["hour"] or 0), int(fields["minute"] or 0)
    second = float((fields["second"] or "0").replace(",", "."))
    if fields.get("half"):
        hour = hour % 12 + 12 * (fields["half"].lower() == "p") if hour <= 12 else 99
    seconds = HOUR * hour + 60 * minute + second
    offset = HOUR * _ZONES.get(place.lower(), math.nan) if (place := fields.get("place")) else math.nan
    if zone := fields.get("zone"):
        digits = zone[1:].replace(":", "")
        hours, minutes = (int(digits), 0) if len(digits) <= 2 else (int(digits[:-2]), int(digits[-2:]))
        offset = (HOUR * hours + 60 * minutes) * (-1 if zone[0] == "-" else 1)
    # Loggers write midnight as 24:00.
    return seconds if minute < 60 and second < 61 and seconds <= DAY else math.nan, fields.get("milli") or "", offset


def fractions(digits: Sequence[str]) -> Array:
    """Seconds, from what follows their colon. It is a count, so beside 460 a 46 is 0.046 s."""
    places = max(map(len, digits))
    return np.array([int(each or 0) for each in digits]) / 10**places if places else np.zeros(len(digits))


def _clocks(matches: Sequence[re.Match[str] | None]) -> Array:
    """Seconds since midnight, in the zone of the first."""
    whole, digits, zones = zip(*map(_clock, matches), strict=True)
    offsets = np.array(zones)
    first = offsets[~np.isnan(offsets)][:1].sum()
    return np.array(whole) + fractions(digits) - np.nan_to_num(offsets - first)


def times_of_day(cells: Sequence[str]) -> Array:
    """Seconds since midnight, or NaN."""
    return _clocks([_TIME_OF_DAY.fullmatch(cell[:200]) for cell in cells])


def stamp(text: str, utc: bool = False) -> float:
    """Seconds since 1970 of one stamp with its year first, or NaN. Only with `utc` does its zone count."""
    match = _match(text)
    day = None if match is None else _day(match.group(1, 2, 3), "ymd")
    offset = np.nan_to_num(_clock(match)[2]) * utc
    return math.nan if day is None else float(day * DAY + _clocks([match])[0] - offset)


def zone(text: str) -> float:
    """The seconds by which a stamp's clock is ahead of UTC, or NaN if it does not say."""
    return _clock(_match(text))[2]


def stamps(cells: Sequence[str], order: str | None, refuse: Refuse) -> Array:
    """Seconds since 1970, on the clock of the first stamp."""
    seconds, _ = readable_stamps(cells, order, refuse)
    if np.isnan(seconds).any():
        row = int(np.isnan(seconds).argmax())
        raise refuse(row, fault(cells[row]))
    return seconds


def fault(text: str) -> str:
    """Why a cell among stamps could not be read."""
    if np.isnan(_clock(_match(text))[0]):
        return f"{text[:40]!r} is not a time stamp; correct it"
    return f"{text[:40]!r} is not a date in the order of the others; correct it, or see --date-order"


def readable_stamps(cells: Sequence[str], order: str | None, refuse: Refuse) -> tuple[Array, str]:
    """The same with NaN for a cell that is no stamp, and the order of the dates. Only a doubt about that is refused."""
    matches = [_match(cell) for cell in cells]
    seconds, first = _clocks(matches), next((row for row, match in enumerate(matches) if match), 0)
    distinct: dict[tuple[str, ...], int] = {}
    dates = [distinct.setdefault(match.group(1, 2, 3) if match else ("", "", ""), len(distinct)) for match in matches]
    year_first = 2 * sum(len(parts[0]) == 4 for parts in distinct) > sum(bool(parts[0]) for parts in distinct)
    readings = {
        candidate: np.array([_day(parts, candidate) for parts in distinct], dtype=float)[dates] * DAY + seconds
        for candidate in (DATE_ORDERS if order is None or year_first else (order,))
    }
    failures = {candidate: np.isnan(times).sum() for candidate, times in readings.items()}
    # A year of two digits comes first only when nothing else fits: month and day are the usual doubt.
    readings = {
        candidate: times for candidate, times in readings.items() if failures[candidate] == min(failures.values())
    }
    if len(readings) > 1 and "ymd" in readings and "-" not in cells[first][:3]:
        del readings["ymd"]
    # Read in the wrong order, each midnight is a leap of a month or a year.
    spans = {candidate: np.abs(np.diff(times[~np.isnan(times)])).sum() for candidate, times in readings.items()}
    likely = [candidate for candidate, span in spans.items() if span <= 2 * min(spans.values())]
    steps = np.abs(np.diff(seconds[~np.isnan(seconds)]))
    rivals = likely if len(steps) and np.median(steps) > 0 else readings
    if any(not np.array_equal(readings[other], readings[likely[0]], equal_nan=True) for other in rivals):
        choices = " or ".join(f"--date-order {candidate}" for candidate in readings)
        raise refuse(first, f"day and month cannot be told apart in {cells[first][:40]!r}; give {choices}")
    return readings[likely[0]], likely[0]
