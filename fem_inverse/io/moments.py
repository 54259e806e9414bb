"""A column of times in a table of readings or wells, and the run's own clock."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace

import numpy as np

from fem_inverse.core.arrays import Array
from fem_inverse.io import stamps
from fem_inverse.io.logger.durations import Durations, has_colons
from fem_inverse.io.logger.times import mostly
from fem_inverse.io.numbers import is_missing
from fem_inverse.io.table import Table, plain

# The seconds in each unit, and its spellings.
TIME_UNITS = {
    "ms": (1e-3, "ms|msec|milliseconds?"),
    "s": (1.0, "s|secs?|seconds?|sek|sekunden"),
    "min": (60.0, "mins?|mn|minutes?|minuten"),
    "h": (3600.0, "h|hrs?|hours?|std|stunden"),
    "d": (86400.0, "d|days?|tage?|jours?"),
    "week": (604800.0, "wks?|weeks?"),
    "month": (2629800.0, "mo|months?"),
    "year": (31557600.0, "a|y|yrs?|years?|jahre?"),
}


def time_unit(text: str) -> str | None:
    """Its key in `TIME_UNITS`."""
    folded = text.strip(" .").casefold()
    return next((name for name, (_, spellings) in TIME_UNITS.items() if re.fullmatch(spellings, folded)), None)


def seconds_in(unit: str) -> float:
    return TIME_UNITS[unit][0]


@dataclass(frozen=True)
class Moments:
    """NaN stands for an empty cell.

    Attributes:
        unit: One of `TIME_UNITS`, or empty if the table gives none.
        kind: "number"; "stamp" for seconds since 1970; or "clock" for times with colons, in seconds.
        zone: The seconds by which the stamps' clock is ahead of UTC, or NaN if they do not say.
    """

    values: Array
    unit: str
    kind: str
    label: str
    zone: float = np.nan

    def select(self, kept: Array) -> Moments:
        return replace(self, values=self.values[kept])


def moments_of(table: Table, column: int, order: str | None = None) -> Moments:
    """`order` is that of day, month and year, where the dates leave it in doubt."""
    cells, label = table.columns[column], table.label(column)
    present = np.array([not is_missing(cell) for cell in cells])
    written, values = table.select(present), np.full(len(cells), np.nan)
    if mostly(lambda cell: stamps.is_stamp(cell) and not (cell.isdecimal() and len(cell) < 12), cells):
        values[present] = stamps.stamps(written.columns[column], order, lambda row, cause: written.refuse(cause, row))
        return Moments(values, "s", "stamp", label, stamps.zone(written.columns[column][0]))
    if mostly(has_colons, cells):
        durations = Durations(written.columns[column])
        spelled = re.sub(r"\W", "", f"{table.names[column]}{table.units[column]}".casefold())
        leading = 3600 if "hhmm" in spelled else 60 if "mmss" in spelled else durations.evident_leading()
        if leading is None:
            raise written.refuse(f"{label} could be hours or minutes; head it with (hh:mm) or (mm:ss)", 0)
        values[present] = durations.seconds(leading)
        if (bad := present & np.isnan(values)).any():
            raise table.refuse(f"this cell of {label} is not a time like the others; correct it", bad)
        return Moments(values, "s", "clock", label)
    return Moments(table.numbers(column), _unit_of(table, column), "number", label)


def _unit_of(table: Table, column: int) -> str:
    stated, words = table.unit(column), re.findall(r"[^\W\d_]+", table.names[column])
    # A single letter is a unit only after a name, as in t_d.
    telling = [word for k, word in enumerate(words) if len(word) > 1 or (k > 0 and k == len(words) - 1)]
    found = next(filter(None, map(time_unit, [stated, *telling[::-1]])), "")
    if stated and not found and plain(stated) not in ("", "t"):
        raise table.refuse(
            f"{table.label(column)} is in {stated!r}, which is no known unit of time; head it with one of "
            + ", ".join(TIME_UNITS),
            0,
        )
    return found
