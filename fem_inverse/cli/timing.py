"""One clock and one unit of rate for a site's readings and wells."""

from __future__ import annotations

import re
from dataclasses import dataclass, field
from datetime import timedelta
from pathlib import Path
from typing import Any

import numpy as np

from fem_inverse.core.arrays import Array
from fem_inverse.core.errors import InputError
from fem_inverse.io import stamps
from fem_inverse.io.logger.durations import duration
from fem_inverse.io.logger.times import spelled_stamp
from fem_inverse.io.moments import Moments, seconds_in
from fem_inverse.io.sensors import Sensors
from fem_inverse.io.units import conversion, factor, same_unit
from fem_inverse.io.wells import WellTable

# Readings that all come this many of their own spans after the start were probably counted from another one.
_LATE = 5
# Where the usual names of units differ from a driller's. Elsewhere a gal is one of gravity.
_VOLUMES = {"gals?$": "gallon", "^(m3|cbm|cu ?m)$": "m3", "^(ft3|cu ?ft)$": "ft3", "^bbls?$": "oil_barrel"}


@dataclass
class Timing:
    """Everything is in the run's own units.

    Attributes:
        unit: That of time, or empty if nothing states it.
        times: Of each reading, if they have any.
        rates, start, end: Of each row of the wells' table.
        amount: What the rates are of, or empty.
        notes: What was converted, for the account of what was read.
    """

    unit: str
    times: Array | None = None
    rates: Array = field(default_factory=lambda: np.zeros(0))
    start: Array | float = 0.0
    end: Array | float = np.inf
    amount: str = ""
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def timing_of(settings: dict[str, Any], sensors: Sensors, wells: WellTable | None, length: str) -> Timing:
    """`length` is the mesh's unit, or empty."""
    columns = [each for each in (sensors.times, *((wells.start, wells.end) if wells else ())) if each is not None]
    timing = Timing(settings["time_unit"] or (wells.per if wells else ""))
    if not timing.unit and sensors.times is not None:
        _unit_from_times(timing, columns, settings["sensors"])
    if wells is not None:
        _convert_rates(timing, wells, sensors.unit, length)
    if sensors.times is None:
        if any(np.nan_to_num(each.values).any() for each in columns):
            raise InputError("these wells start or end, which needs readings in time; give --time", settings["wells"])
        return timing

    origin = _origin(settings, sensors.times, wells)
    kind, own, zone = sensors.times.kind, sensors.times.unit, sensors.times.zone

    def counted(moments: Moments, empty: float) -> Array:
        if moments.kind == "stamp" != kind:
            raise InputError(
                f"{moments.label} has dates, but the readings have none; give both alike", settings["wells"]
            )
        scale = seconds_in(moments.unit) / seconds_in(timing.unit) if moments.unit else 1.0
        if moments.kind == "number" and scale != 1:
            timing.notes.append(f"{moments.label} was converted to {timing.unit}")
        # Beside dates, plain numbers count from the start.
        zero = origin * (seconds_in(own or timing.unit or "s") / seconds_in(moments.unit or timing.unit or "s"))
        zero = zero * (moments.kind == kind) + np.nan_to_num(moments.zone - zone)
        return np.where(np.isnan(moments.values), empty, (moments.values - zero) * scale)

    timing.times = counted(sensors.times, np.nan)
    if sensors.times.kind == "stamp":
        timing.notes.append(f"t = 0 is {spelled_stamp(origin)}, and times are in {timing.unit}")
    elif kind == "clock":
        timing.notes.append(f"t = 0 is {timedelta(seconds=origin)}, and times are in {timing.unit}")
        if (timing.times < -stamps.DAY / 2 / seconds_in(timing.unit)).any():
            raise InputError(f"{sensors.times.label} seems to pass midnight; add the dates", settings["sensors"])
    elif timing.unit and not own:
        timing.notes.append(f"{sensors.times.label} was taken to be in {timing.unit}")
    if wells is not None:
        timing.start = 0.0 if wells.start is None else counted(wells.start, 0.0)
        timing.end = np.inf if wells.end is None else counted(wells.end, np.inf)
        if own not in ("", timing.unit) and (bare := [each.label for each in columns if not each.unit]):
            timing.warnings.append(
                f"The wells' {' and '.join(bare)} have no unit, and were taken to be in {timing.unit}, like their "
                f"rates; if they are in {own}, like the readings, say so in their headings."
            )
        _check_wells(timing, wells, settings["wells"])
    _check_times(timing, settings["sensors"])
    return timing


def _unit_from_times(timing: Timing, columns: list[Moments], path: Path) -> None:
    if columns[0].kind != "number":
        raise InputError(
            f"{columns[0].label} has dates or clock times, and nothing says which unit of time the rates and "
            "coefficients are in; give such as --time-unit d",
            path,
        )
    if stating := next((each for each in columns if each.unit), None):
        timing.unit = stating.unit
        timing.warnings.append(
            f"All rates and coefficients were taken to be per {timing.unit}, the unit of {stating.label}; if they "
            "are not, give --time-unit."
        )


def _convert_rates(timing: Timing, wells: WellTable, reading: str, length: str) -> None:
    """A volume becomes the readings' unit times an area, so that a conductivity is in the mesh's lengths."""
    per_length = 1.0
    scale, timing.amount = seconds_in(timing.unit) / seconds_in(wells.per) if wells.per else 1.0, wells.amount
    volume = wells.amount.replace("^", "").replace("**", "")
    for spelling, meant in _VOLUMES.items():
        volume = re.sub(spelling, meant, volume, flags=re.IGNORECASE)
    if volume and conversion(volume, "m3"):
        is_head = bool(reading and conversion(reading, "m"))
        stated = next((unit for unit in ("ft", "cm") if volume == f"{unit}3"), "m")
        unit = length or ("ft" if same_unit(reading, "ft") else stated)
        if not length and volume != f"{unit}3":
            timing.warnings.append(f"The mesh was taken to be in {unit}; if it is not, give --mesh-unit.")
        if not (reading or same_unit(unit, "m") or same_unit(unit, "ft")):
            timing.warnings.append(f"The readings were taken to be in {unit}, like the mesh; if not, give --unit.")
        scale *= factor(volume, "m3") / factor(unit, "m") ** 3
        timing.amount, per_length = f"{unit}³", factor(unit, reading) if is_head else 1.0
    if abs(scale - 1) > 1e-9:
        timing.notes.append(
            f"the rates were converted from {wells.amount}/{wells.per} to {timing.amount}/{timing.unit}"
        )
    timing.rates = wells.rows.values * scale * per_length


def _origin(settings: dict[str, Any], times: Moments, wells: WellTable | None) -> float:
    """Where t is 0, as the readings count."""
    if (given := settings["start"]) is not None:
        try:
            stamped = stamps.stamp(given) - np.nan_to_num(stamps.zone(given) - times.zone)
            spelled = stamped if times.kind == "stamp" else duration(given, stamps.HOUR)
            number = float(given) if times.kind == "number" else spelled
        except ValueError:
            number = np.nan
        if not np.isfinite(number):
            form = {"stamp": "a stamp such as 2024-03-31T14:05", "clock": "a time such as 14:05"}.get(times.kind)
            raise InputError(f"--start must be {form or 'a number'}, as {times.label} has, not {given!r}")
        return float(number)
    # A stopwatch's first row is near zero. A clock's is not, even if it passes midnight later.
    if times.kind == "number" or (times.kind == "clock" and times.values[0] <= 0.1 * times.values.max()):
        return 0.0
    if wells and wells.start and wells.start.kind == times.kind and not np.isnan(wells.start.values).any():
        return float(wells.start.values.min() - np.nan_to_num(wells.start.zone - times.zone))
    raise InputError(
        f"{times.label} does not show when the run began; give that with --start, or as the wells' start",
        settings["sensors"],
    )


def _check_wells(timing: Timing, wells: WellTable, path: Path) -> None:
    assert timing.times is not None
    start, end, _ = np.broadcast_arrays(timing.start, timing.end, timing.rates)
    for bad, cause in (
        (start < 0, "this well starts before t = 0, when the state is steady; count from an earlier --start"),
        (end <= start, "this well ends no later than it starts; correct it, or leave its end empty"),
    ):
        if bad.any():
            raise InputError(cause, path, int(wells.rows.lines[bad][0]))
    if start.min() >= timing.times.max():
        raise InputError("every well starts after the last reading; check the units of their times", path)


def _check_times(timing: Timing, path: Path) -> None:
    times = timing.times
    assert times is not None
    if not times.max() > 0:
        raise InputError("no reading comes after the start at t = 0; check --time and --start", path)
    if early := int(np.sum(times < 0)):
        timing.warnings.append(f"{early} readings come before t = 0, and were taken as readings of the state then.")
    first = np.min(timing.start)
    if np.ptp(times) > 0 and times.min() - first > _LATE * np.ptp(times):
        timing.warnings.append(
            f"The readings run from t = {times.min():g} to {times.max():g}, long after the start at {first:g}; if "
            "they count from another moment, give that with --start."
        )
    timing.times = times.clip(0)
