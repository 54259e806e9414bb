"""Times that are plain numbers: their unit, and the day from which they count."""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np

from fem_inverse.core.arrays import Array
from fem_inverse.core.errors import InputError
from fem_inverse.io.logger.durations import unwound
from fem_inverse.io.logger.times import Scale, Times, spelled_stamp, steps_of, uneven_steps, usual_step
from fem_inverse.io.numbers import decimal_mark, loose_number, parse_number
from fem_inverse.io.stamps import DAY, HOUR, SPREADSHEET_EPOCH
from fem_inverse.io.table import Table
from fem_inverse.io.units import conversion

# For each unit its seconds, its name, and its spellings in a heading.
_UNITS = {
    "ns": (1e-9, "nanoseconds", "ns|nsecs?|nanos|nanoseconds?"),
    "us": (1e-6, "microseconds", "[uμµ]s|[uμµ]secs?|micros|microseconds?"),
    "ms": (1e-3, "milliseconds", "ms|msecs?|millis|millisec(ond)?s?"),
    "s": (1.0, "seconds", "s|secs?|seconds?|sek|sekunden|secondes|segundos"),
    "min": (60.0, "minutes", "mins?|minutes?|minuten|minutos"),
    "h": (3600.0, "hours", "h|hrs?|hours?|std|stunden|heures|horas"),
    "d": (86400.0, "days", "d|days?|tage|jours|doy|jday|m?jd|datenum"),
    "weeks": (604800.0, "weeks", "wks?|weeks?|wochen"),
    "years": (31557600.0, "years", "yrs?|years?|jahre"),
}
_PACKED = ("hhmm", "hhmmss")
TIME_UNITS = ("ns", "us", "ms", "s", "min", "h", "d", *_PACKED)
_NO_UNIT = re.compile(
    r"(utc|gmt|[a-z]{1,3}[sd]t|[cew]et|local|ts|rn|unix|epoch|posix|excel|elapsed|rel|abs|time|date)\b.*|\W*", re.I
)
# Unix times from 2000 to 2050, and a spreadsheet's days from 1954 to 2119.
_UNIX, _SPREADSHEET, _SPREADSHEET_ZERO = (9.4e8, 2.6e9), (2e4, 8e4), -float(SPREADSHEET_EPOCH * DAY)
# No log counts this many seconds.
_LONGEST = 1e10


def cell_numbers(table: Table, column: int) -> Array:
    """NaN for whatever is no number, since its row may not be needed."""
    try:
        return table.numbers(column)
    except InputError:
        cells = table.columns[column]
        mark = table.decimal or decimal_mark(cells)
        good = [
            cell if loose_number(cell) is not None and parse_number(cell, mark or ",") is not None else ""
            for cell in cells
        ]
        return replace(table, columns=[*table.columns[:column], good, *table.columns[column + 1 :]]).numbers(column)


def heading_unit(table: Table, column: int) -> str | None:
    """The unit that the row of units or the heading names."""
    for text in (table.units[column], *re.findall(r"[\[(][^\])]*", table.names[column][:200]), table.names[column]):
        text = re.sub(r"(?<=[a-z]{2})(?=[A-Z][a-z])", " ", text[:200]).lower()
        text = re.sub(r"h(ou)?r[ _]?min\w*", "hhmm", re.sub(r"of[ _](the[ _])?(day|year)|\bus/\w+", "", text))
        for word in reversed(re.findall(r"[^\W\d_]+", text)):
            if found := word if word in _PACKED else _unit_of(word):
                return found
    return None


def _unit_of(word: str) -> str | None:
    return next((unit for unit, (*_, form) in _UNITS.items() if re.fullmatch(form, word)), None)


def seconds_in(word: str) -> float:
    """NaN unless it spells a unit of time."""
    return _UNITS[unit][0] if (unit := _unit_of(word)) else np.nan


def of_the_day(numbers: Array, unit: str) -> Array:
    """Seconds since midnight, or NaN where a number is no time of day in this unit."""
    if unit in _PACKED:
        packed = numbers * (100 if unit == "hhmm" else 1)
        hours, minutes, seconds = packed // 10000, packed // 100 % 100, packed % 100
        valid = (minutes < 60) & (seconds < (1e-9 if unit == "hhmm" else 60))
        numbers = np.where(valid, hours * HOUR + minutes * 60 + seconds, np.nan)
    else:
        numbers = whole_seconds(numbers * _UNITS[unit][0]) if unit == "d" else numbers * _UNITS[unit][0]
    return np.where((numbers >= 0) & (numbers <= DAY), numbers, np.nan)


def whole_seconds(seconds: Array) -> Array:
    """Days written to five or six decimals miss the second that they stand for."""
    return np.rint(seconds) if abs(usual_step(seconds)) > 10 else np.round(seconds, 3)


def unit_name(unit: str) -> str:
    return _UNITS[unit][1] if unit in _UNITS else unit


def unix_unit(numbers: Array) -> str | None:
    """The one in which they count from 1970 to some recent day, if any."""
    return next((unit for unit in ("s", "ms", "us", "ns") if _lie_within(numbers * _UNITS[unit][0], *_UNIX)), None)


def is_spreadsheet_day(numbers: Array) -> bool:
    return _lie_within(numbers, *_SPREADSHEET)


def _lie_within(numbers: Array, low: float, high: float) -> bool:
    """All but a few wrong ones. A count from zero never does, since the ranges are narrow."""
    return bool(((numbers > low) & (numbers < high)).sum() > 0.85 * (~np.isnan(numbers)).sum())


def spreadsheet_seconds(days: Array) -> Array:
    """Since 1970, and NaN for a number that is no such day."""
    return np.where((days > _SPREADSHEET[0]) & (days < _SPREADSHEET[1]), days * DAY + _SPREADSHEET_ZERO, np.nan)


def _middle(numbers: Array) -> float:
    return float(np.nanmedian(numbers)) if not np.isnan(numbers).all() else 0.0


def counted_times(table: Table, column: int, unit: str | None) -> Times:
    """`unit` is the user's, if any."""
    numbers, stated = cell_numbers(table, column), heading_unit(table, column)
    if unit and stated and unit != stated:
        table.warnings.append(
            f"{table.path.name}: {table.label(column)} is headed {unit_name(stated)}, but was read in "
            f"{unit_name(unit)}, as --time-unit says."
        )
    # A heading of seconds does not make 10¹² of them plausible.
    middle = _middle(numbers)
    unit = unit or (None if stated == "s" and abs(middle) > _LONGEST else stated)
    if not (unit or stated) and not _NO_UNIT.fullmatch(
        strange := table.unit(column) or _bracketed(table.names[column])
    ):
        if (found := conversion(strange, "s")) is None:
            raise InputError(
                f"the unit {strange[:40]!r} of {table.label(column)} is no known time; give --time-unit", table.path
            )
        return Times([column], numbers * found[0], Scale(unit=found[0]), f"in {strange}")
    if (unix := unix_unit(numbers)) and unit in (None, unix):
        factor = _UNITS[unix][0]
        seconds = numbers * factor if unit else numbers / round(1 / factor)
        first = spelled_stamp(seconds[np.abs(seconds) < _LONGEST].min())
        return Times([column], seconds, Scale(unit=factor, zero=0.0), f"in Unix {unit_name(unix)}, from {first} UTC")
    if unit is None and is_spreadsheet_day(numbers) and _are_days(table, column, numbers):
        seconds = whole_seconds(spreadsheet_seconds(numbers))
        return Times([column], seconds, Scale(True, DAY, _SPREADSHEET_ZERO), "as a spreadsheet's day numbers")
    if unit is None and (abs(middle) > _LONGEST or re.match(r"dat(e|um)", table.names[column], re.I)):
        raise table.refuse(f"cannot tell what the time {middle:.15g} counts; give --time-unit", ~np.isnan(numbers))
    unit = unit or _packed_form(table, numbers)
    if unit in _PACKED:
        return Times([column], unwound(of_the_day(numbers, unit), DAY), Scale(unit=1.0), f"as {unit}")
    factor = _UNITS[unit or "s"][0]
    return Times(
        [column], numbers * factor, Scale(unit=factor), f"in {unit_name(unit)}" if unit else "taken as seconds"
    )


def _bracketed(heading: str) -> str:
    return next(iter(re.findall(r"[\[(]\s*([^\W\d]+)\s*[\])]", heading[:200])), "")


def _are_days(table: Table, column: int, numbers: Array) -> bool:
    """They could also be seconds since midnight."""
    if re.search(r"date|datum|excel|serial", table.names[column] + table.units[column], re.I):
        return True
    steps, step = np.abs(steps_of(numbers)), abs(usual_step(numbers)) or 2.0
    if step >= 0.5:
        if step in (0.5, 1.0):
            table.warnings.append(
                f"{table.path.name}: took {table.label(column)} as seconds; "
                "if it is a spreadsheet's days, give --time-unit d."
            )
        return False
    # An hour is 0.041667 days, and nobody logs every 0.041667 seconds.
    step = float(np.mean(steps[np.abs(steps - step) <= 0.2 * step]))
    if (
        abs(step / float(f"{step:.2g}") - 1) > 1e-3
        and abs(step * DAY / float(f"{max(round(step * DAY), 1):.2g}") - 1) < 1e-2
    ):
        return True
    first = table.columns[column][int(np.argmin(np.isnan(numbers)))]
    raise table.refuse(
        f"the time {first} could be seconds or a spreadsheet's days; give --time-unit s or --time-unit d",
        ~np.isnan(numbers),
    )


def _packed_form(table: Table, numbers: Array) -> str | None:
    """Such as 1350, 1400, 1410, which go evenly only as times of day."""
    plain = uneven_steps(numbers) - int(np.isnan(numbers).sum())
    if not plain:
        return None
    scores = {
        form: uneven_steps(unwound(of_the_day(numbers, form), DAY)) - int(np.isnan(numbers).sum()) for form in _PACKED
    }
    better = [form for form, score in scores.items() if score == min(scores.values()) < plain / 2]
    if len(better) > 1:
        raise table.refuse(
            "the times leap from 59 to 100, as those of a clock do; give --time-unit hhmm, hhmmss or s",
            ~np.isnan(numbers),
        )
    return next(iter(better), None)
