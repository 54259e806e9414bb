"""A log's times once they are read, and what a time given by the user means among them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fem_inverse.core.arrays import Array
from fem_inverse.core.errors import InputError
from fem_inverse.io import stamps
from fem_inverse.io.logger.durations import duration
from fem_inverse.io.numbers import is_missing
from fem_inverse.io.table import Table


@dataclass(frozen=True)
class Scale:
    """How a log counts its time.

    Attributes:
        stamped: Whether its times are given back as stamps.
        unit: The seconds in one of its numbers, if it has numbers.
        zero: The seconds since 1970 at which those are zero, if that is known.
        leading: The seconds in the first part of a time such as 12:30.
        first: For times of day that run past midnight, the earliest.
    """

    stamped: bool = False
    unit: float | None = None
    zero: float | None = None
    leading: float = stamps.HOUR
    first: float = -np.inf

    def seconds(self, limit: Any, flag: str) -> float:
        text, dated = str(limit).strip(), self.stamped or self.zero is not None
        try:
            number = np.nan if self.unit is None else float(text) * self.unit + (self.zero or 0.0)
        except ValueError:
            number = np.nan
        spelled = stamps.stamp(text, utc=not self.stamped) if dated else duration(text, self.leading)
        spelled += stamps.DAY * (spelled < self.first - stamps.DAY / 2)
        for seconds in (spelled, number) if self.stamped else (number, spelled):
            if not np.isnan(seconds):
                return seconds
        forms = ["a number, as the log's times are"] * (self.unit is not None) + [
            "a stamp such as 2024-03-31T14:05"
        ] * dated
        raise InputError(f"--{flag} must be {', or '.join(forms)}, not {limit!r}")

    def spelled(self, seconds: float) -> str:
        return spelled_stamp(seconds) if self.stamped else f"{seconds / (self.unit or 1.0):.15g}"


@dataclass(frozen=True)
class Times:
    """`seconds` is NaN where a row's time cannot be read, and `fault` tells why. `form` is for the user."""

    columns: list[int]
    seconds: Array
    scale: Scale
    form: str = ""
    fault: Callable[[str], str] = "{!r:.42} is not a time like those of the other rows; correct it".format

    def use(self, table: Table) -> str:
        labels = [table.label(j) for j in self.columns]
        return f"time from {listed(labels)}" + f" ({self.form})" * bool(self.form) if labels else f"a row {self.form}"


def listed(names: Sequence[str]) -> str:
    return " and ".join([", ".join(names[:-1]), names[-1]] if len(names) > 1 else names)


def spelled_stamp(seconds: float) -> str:
    return str(np.datetime64(round(seconds), "s"))


def mostly(test: Callable[[str], object], cells: Sequence[str]) -> bool:
    sample = [cell for cell in cells[:: max(1, len(cells) // 100)] if not is_missing(cell)]
    return 2 * sum(bool(test(cell)) for cell in sample) > len(sample) > 0


def steps_of(times: Array) -> Array:
    return np.diff(times[~np.isnan(times)])


def usual_step(times: Array) -> float:
    """With its sign. Rows that share a time do not count."""
    steps = np.sort(steps_of(times))
    steps = steps[steps != 0]
    return float(steps[len(steps) // 2]) if len(steps) else 0.0


def one_way_share(times: Array) -> float:
    """The share of the steps that go in the commoner direction."""
    steps = steps_of(times)
    return max(int((steps > 0).sum()), int((steps < 0).sum())) / len(steps) if len(steps) else 1.0


def uneven_steps(times: Array) -> int:
    """Counts a time that is NaN too. Of several ways to read some numbers, the right one has the fewest."""
    steps, usual = steps_of(times), usual_step(times)
    return int(np.isnan(times).sum() + (np.abs(steps - usual) >= 0.1 * abs(usual)).sum())
