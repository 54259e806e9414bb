"""A time that is spread over several columns, such as the year, the day of the year and hhmm."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np

from fem_inverse.core.arrays import Array
from fem_inverse.io import stamps
from fem_inverse.io.logger.counts import (
    cell_numbers,
    heading_unit,
    is_spreadsheet_day,
    of_the_day,
    spreadsheet_seconds,
    unit_name,
    whole_seconds,
)
from fem_inverse.io.logger.durations import Durations, has_colons, unwound
from fem_inverse.io.logger.times import Scale, Times, listed, mostly, one_way_share, uneven_steps
from fem_inverse.io.table import Table, plain

# A column's part of the time, by the name of that part.
Parts = dict[str, int]
_HEADINGS = {
    "year": "year|yr|yyyy|yy|jahr|année|año",
    "month": "month|mon|mo|mm|monat|mois|mes",
    "day": "day|dd|dy|tag|jour|d[ií]a",
    "day of the year": r"doy|[jy] ?day|julian ?(day|date)?|day ?of ?(the )?year|day (no|number)|jd",
    "date": "date|datum",
    "time": r"time( of day)?|(uhr)?zeit|hours?|hr|hh|stunde|heure|hora|hhmm(ss)?|(hour|hr) ?(min(ute)?s?|mn)",
}
# Each counts only straight after the one before, since "min" may be a minimum.
_FINER = {"minute": ("min(ute)?s?|m[mni]", 60.0), "second": ("sec(ond)?s?|ss?|sekunde", 1.0)}
_UNNAMED_FORMS = [("year", "month", "day", "time", "minute", "second")[:count] for count in (3, 4, 5, 6)]
_UNNAMED_FORMS += [
    ("year", "day of the year", "time", *finer) for finer in ((), ("second",), ("minute",), tuple(_FINER))
]


def named_parts(table: Table, among: Sequence[int]) -> Parts:
    """Empty unless they make up a day, and with a date that is not in numbers also a time in it."""
    names = {j: re.sub(r" (rtm|utc|lst|local|hhmm)$", "", plain(table.names[j])) for j in among}
    parts: Parts = {}
    for part, form in _HEADINGS.items():
        found = [
            j
            for j, name in names.items()
            if re.fullmatch(form, name) and (name != "mm" or j - 1 == parts.get("year") or names.get(j - 1) == "dd")
        ]
        parts |= {part: found[0]} if found else {}
    last = parts.get("time", -2)
    for part, (form, _) in _FINER.items():
        if re.fullmatch(form, names.get(last + 1, "")):
            parts[part] = last = last + 1
    if "month" not in parts and "day" in parts:
        parts.setdefault("day of the year", parts.pop("day"))
    for day in (("year", "month", "day"), ("year", "day of the year"), ("date", "time"), ("day of the year", "time")):
        if all(part in parts for part in day):
            return {part: j for part, j in parts.items() if part in (*day, "time", *_FINER)}
    return {part: parts[part] for part in ("time", *_FINER) if part in parts} if "minute" in parts else {}


def unnamed_parts(table: Table, among: Sequence[int]) -> Parts:
    """From a column of years on, the columns that give the evenest times."""

    def is_year(cell: str) -> bool:
        return re.fullmatch(r"(19[7-9]|20\d)\d", cell) is not None

    start = next((k for k, j in enumerate(among) if mostly(is_year, table.columns[j])), len(among))
    head, scores = table.select(np.arange(len(table.lines)) < 2000), []
    for form in (form for form in _UNNAMED_FORMS if len(form) <= len(among) - start):
        parts = dict(zip(form, among[start:], strict=False))
        for seconds in _readings(head, parts, None, None).values():
            if np.isnan(seconds).mean() < 0.1 and one_way_share(seconds) > 0.9:
                scores.append((uneven_steps(seconds), len(parts), parts))
    return min(scores, key=lambda score: score[:2])[2] if scores else {}


def calendar_times(table: Table, parts: Parts, date_order: str | None, unit: str | None) -> Times:
    readings = _readings(table, parts, date_order, unit)
    scores = {
        form: uneven_steps(seconds) + len(seconds) * np.isnan(seconds).sum() for form, seconds in readings.items()
    }
    best = [form for form, score in scores.items() if score == min(scores.values())]
    if len(best) > 1:
        clock = parts["time"]
        # Within one day, only custom tells 100, 200, 300 from seconds, and the heading tells 1, 2, 3 from minutes.
        likely = "hhmm" if (cell_numbers(table, clock) >= 100).any() else heading_unit(table, clock)
        likely = "h" if likely is None and not table.names[clock] else likely
        if likely not in best:
            flags = " or ".join(f"--time-unit {form}" for form in best)
            raise table.refuse(f"cannot tell what {table.label(clock)} counts within the day; give {flags}", 0)
        best = [str(likely)]
    dated = "year" in parts or "date" in parts
    parts = dict(sorted(parts.items(), key=lambda entry: entry[1]))
    names = [
        unit_name(best[0]).removesuffix("s" * (best[0] != "hhmmss")) if part == "time" and best[0] else part
        for part in parts
    ]
    form = f"as {listed(names)}"
    seconds = readings[best[0]] if dated or "day of the year" in parts else unwound(readings[best[0]], stamps.DAY)
    return Times(list(parts.values()), seconds, Scale(dated, None if dated else 1.0), form)


def _readings(table: Table, parts: Parts, date_order: str | None, unit: str | None) -> dict[str, Array]:
    """The times, for each unit that the time of day may have."""
    seconds = _midnights(table, parts, date_order)
    for part, (_, length) in _FINER.items():
        if part in parts:
            numbers = cell_numbers(table, parts[part])
            seconds = seconds + np.where((numbers >= 0) & (numbers < 61), numbers * length, np.nan)
    if "time" not in parts:
        return {"": seconds}
    if mostly(has_colons, cells := table.columns[parts["time"]]):
        return {"": seconds + Durations(cells).seconds(stamps.HOUR)}
    numbers, stated = (
        cell_numbers(table, parts["time"]),
        "h" if "minute" in parts else heading_unit(table, parts["time"]),
    )
    forms = (
        ["hhmm", "hhmmss", "h", "min", "s", "d"]
        if stated is None
        else [stated] + ["hhmm"] * (stated == "h" and "minute" not in parts)
    )
    return {form: seconds + of_the_day(numbers, form) for form in ([unit] if unit else forms)}


def _midnights(table: Table, parts: Parts, date_order: str | None) -> Array:
    """Seconds since 1970, or with no year since day zero. NaN where there is no such day."""
    if "date" in parts:
        if mostly(stamps.is_stamp, cells := table.columns[parts["date"]]):
            return stamps.readable_stamps(cells, date_order, lambda row, cause: table.refuse(cause, row))[0]
        days = cell_numbers(table, parts["date"])
        if not is_spreadsheet_day(days):
            raise table.refuse(f"cannot read {cells[0][:40]!r} as a date; use a form such as 2024-03-31", 0)
        return spreadsheet_seconds(np.floor(days))
    numbers = {
        part: cell_numbers(table, parts[part]) for part in ("year", "month", "day", "day of the year") if part in parts
    }
    days = numbers.get("day", numbers.get("day of the year", np.zeros(len(table.lines))))
    days = np.floor(days) if "time" in parts else days
    if "year" not in parts:
        new_years = np.where((np.diff(days) < -360) & (days[:-1] < 367), np.floor(days[:-1]), 0)
        return (days + np.r_[0, np.cumsum(new_years)]) * stamps.DAY
    years, months = numbers["year"], numbers.get("month", np.ones(len(days)))
    years = years + np.where(years < 70, 2000, np.where(years < 100, 1900, 0))
    valid = (years > 1000) & (years < 3000) & (years % 1 == 0) & np.isin(months, range(1, 13))
    first = np.where(valid, (years - 1970) * 12 + months - 1, 0).astype(int)
    ends = np.array([first, first + (1 if "month" in parts else 12)])
    start, end = ends.astype("datetime64[M]").astype("datetime64[D]").astype(float)
    return whole_seconds(
        np.where(valid & (days >= 1) & (days < end - start + 1), start + days - 1, np.nan) * stamps.DAY
    )
