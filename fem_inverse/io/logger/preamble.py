"""What the lines above a log's rows say of their times and their unit."""

from __future__ import annotations

import re

import numpy as np

from fem_inverse.core.errors import InputError
from fem_inverse.io import stamps
from fem_inverse.io.delimited import TextTable
from fem_inverse.io.logger.counts import seconds_in
from fem_inverse.io.logger.durations import duration
from fem_inverse.io.logger.times import Scale, Times, spelled_stamp
from fem_inverse.io.numbers import loose_number
from fem_inverse.io.table import Table

_OF_LOGGING = r"(?:(?:sampl(?:e|ing)|log(?:ging|ger)?|scan|measure(?:ment)?|record(?:ing)?|storage|mission|time)[ _]?)"
_PERIOD = re.compile(
    rf"\W*(?:{_OF_LOGGING}(?:period|rate|step|frequency)|{_OF_LOGGING}?interval)\W*?(?:[\[(](?P<before>\w+)[\])]\W*?)?"
    r"(?:(?P<clock>\d+:\d\d:\d\d(?:\.\d+)?)"
    r"|(?:every )?(?P<number>\d+(?:[.,]\d+)?)[ ,;\t]*(?P<after>[^\W\d]*)(?:\(s\))?)\W*",
    re.I,
)
_START = re.compile(rf"\W*{_OF_LOGGING}?(?:start(?:ed)?|begin)(?:[ _]?(?:date|time|at))*\W+(?P<stamp>\w.*?)\W*", re.I)
_UNIT = re.compile(r"\W*(?:temp\w*\.? ?)?(?:units?|scale|einheit)[\s:=,;\"]+(?P<unit>[°º]?[\w ]+?)\W*", re.I)


def _found(table: Table, form: re.Pattern[str]) -> list[tuple[int, re.Match[str]]]:
    lines = table.preamble[:1000] if isinstance(table, TextTable) else []
    return [
        (number, match)
        for number, line in enumerate(lines, 1)
        if (match := form.fullmatch(" ".join(line[:200].split())))
    ]


def preamble_units(table: Table) -> list[str]:
    return [match["unit"] for _, match in _found(table, _UNIT)]


def _period(match: re.Match[str]) -> float:
    if match["clock"]:
        return duration(match["clock"], stamps.HOUR)
    number, unit = loose_number(match["number"]) or np.nan, (match["after"] or match["before"] or "").lower()
    return 1 / number if unit == "hz" else number * seconds_in(unit)


def preamble_times(table: Table, date_order: str | None) -> Times | None:
    """For rows with no time of their own, from the logger's period and any start."""
    periods = {period: number for number, match in _found(table, _PERIOD) if (period := _period(match)) > 0}
    if len(periods) != 1:
        return None
    ((period, line),) = periods.items()
    seconds, form = np.arange(len(table.lines)) * period, f"every {period:g} s"
    starts = [(number, re.sub(r"[;\"]|,(?=\d\d?:)", " ", match["stamp"])) for number, match in _found(table, _START)]
    start = next(((number, text) for number, text in starts if stamps.is_stamp(text)), None)
    if start is None:
        return Times([], seconds, Scale(unit=1.0), f"{form}, as line {line} says")
    # RBR's loggers put the year first, in two digits.
    order = date_order or ("ymd" if isinstance(table, TextTable) and table.preamble[0].startswith("RBR") else None)
    first = stamps.stamps([start[1]], order, lambda _, cause: InputError(cause, table.path, start[0]))[0]
    return Times(
        [], first + seconds, Scale(True), f"{form} from {spelled_stamp(first)}, as lines {start[0]} and {line} say"
    )
