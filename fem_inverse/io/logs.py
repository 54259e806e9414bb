"""Logger files: a time and some readings in each row."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from fem_inverse.core.arrays import Array
from fem_inverse.core.between import Between
from fem_inverse.core.errors import InputError
from fem_inverse.core.parallel import on_root
from fem_inverse.io import stamps
from fem_inverse.io.logger.channels import Channel
from fem_inverse.io.logger.counts import TIME_UNITS
from fem_inverse.io.logger.record import Record, Request, read_records
from fem_inverse.io.logger.temperatures import FLUX, converter, kelvins_per_degree
from fem_inverse.io.logger.times import Scale, listed
from fem_inverse.io.selection import Where
from fem_inverse.io.table import MISSING_CODES, ColumnKey, Table
from fem_inverse.io.table_formats import read_table


@dataclass(frozen=True)
class Log:
    """The rows of a logger file that hold a reading, in its order, the same on every rank.

    Attributes:
        times: `numpy.datetime64` stamps, or seconds.
        values: A row for each time and a column for each sensor. NaN marks a missing reading, or a mere limit.
        truth: The column of true surface values, if one was named.
        errors: Each reading's error bound, if a column was named for it.
        lines: The line of the file that each row came from.
        names: The headings of the sensors' columns.
        missing: How many readings were missing.
        warnings: What was skipped, mended or assumed.
        unit: Seconds in one unit of the file's times, or None if they are stamps.
        account: One line on what was read.
        limits: The low and the high end of each reading, if some are limits such as >1372.
        readings: What to give a fit: the values, or with limits a `Between`.
        value_unit: That of the values and the errors, such as "°F"; empty if the file does not say.
        truth_unit: That of the truth. A temperature is converted to `value_unit`, and a heat flux to W/m².
        foreign: Those of `names` whose headings show that they are no temperatures.
    """

    times: Array
    values: Array
    truth: Array | None
    errors: Array | None
    lines: Array
    names: list[str]
    missing: int = 0
    warnings: list[str] = field(default_factory=list)
    unit: float | None = None
    account: str = ""
    limits: tuple[Array, Array] | None = None
    value_unit: str = ""
    truth_unit: str = ""
    foreign: list[str] = field(default_factory=list)
    _scale: Scale | None = field(default=None, repr=False)

    @property
    def readings(self) -> Array | Between:
        return self.values if self.limits is None else Between(*self.limits)

    def moment(self, text: Any, name: str) -> Any:
        """An ISO stamp or a time as the file has them, in the form of `times`. `name` is its flag."""
        seconds = (self._scale or Scale(self.unit is None, self.unit)).seconds(text, name)
        return seconds if self.unit else np.datetime64(round(seconds * 1e6), "us")


def read_log(
    path: str | PathLike[str],
    value: ColumnKey | Sequence[ColumnKey] | None = None,
    *,
    time: ColumnKey | Sequence[ColumnKey] | None = None,
    truth: ColumnKey | None = None,
    error: ColumnKey | None = None,
    start: Any = None,
    end: Any = None,
    date_order: str | None = None,
    time_unit: str | None = None,
    missing: Sequence[float] = (),
    decimal: str | None = None,
    sheet: str | int | None = None,
    where: Where | None = None,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Log:
    """Read a logger's export. Collective. Columns are given by name, or by number from 1.

    Args:
        value: The sensor's column, or several.
        time: The time's column, or those of its parts, such as the date and the time of day.
        truth: A column that holds the true surface value.
        error: A column with each reading's error bound.
        start, end: The window to keep: ISO stamps, or times as the log has them.
        date_order: "dmy", "mdy" or "ymd", where the dates do not show it.
        time_unit: "ns", "us", "ms", "s", "min", "h", "d", "hhmm" or "hhmmss", for plain numbers whose heading gives
            none. For times such as 12:30, "min" or "h" is the unit of the first part.
        missing: Numbers that mean "no reading", besides the usual ones such as −9999.
        decimal: "point" or "comma", for a file whose numbers do not show which.
        sheet: A workbook's sheet, by name or by number from 1.
        where: The rows to keep, such as {"sensor": "A"}. Several sensors in a list each get a column of `values`.
    """
    if date_order not in (None, *stamps.DATE_ORDERS) or time_unit not in (None, *TIME_UNITS):
        raise InputError(f"the date order is one of {stamps.DATE_ORDERS}, and the time unit one of {TIME_UNITS}")

    codes = (*MISSING_CODES, *missing)
    request = Request(
        _several(value), _several(time), truth, error, start, end, date_order, time_unit, codes, where or {}
    )

    def read() -> Log:
        # An uneven row may lie outside the window.
        table = read_table(Path(path), decimal, sheet, strict=start is None and end is None and not where)
        return _log(table, read_records(table, request))

    return on_root(comm, read)


def _several(keys: ColumnKey | Sequence[ColumnKey] | None) -> list[ColumnKey]:
    return [] if keys is None else [keys] if isinstance(keys, str | int) else list(keys)


def _log(table: Table, records: list[Record]) -> Log:
    """A long log has a record for each sensor, and any other log just one."""
    first, sensors = records[0], [sensor for record in records for sensor in record.sensors]
    unit = _to_one_unit(table, sensors)
    for record in records:
        _convert_extras(table, record, unit)
    seconds, lines = (np.concatenate([getattr(record, name) for record in records]) for name in ("seconds", "lines"))
    order = np.argsort(lines, kind="stable")
    kept = order[np.sort(np.unique(seconds[order], return_index=True)[1])]
    by_time = np.argsort(seconds[kept])

    def spread(record: Record, column: Array) -> Array:
        full = np.full(len(kept), np.nan)
        full[by_time[np.searchsorted(seconds[kept][by_time], record.seconds)]] = column
        return full

    low, high = (
        np.column_stack([spread(each, getattr(sensor, end)) for each in records for sensor in each.sensors])
        for end in ("low", "high")
    )
    truths = [spread(record, record.truth.values) for record in records if record.truth]
    errors = [spread(record, record.errors.values) for record in records for _ in record.sensors if record.errors]
    scale, bounded = first.times.scale, int((low < high).sum())
    uses = [first.times.use(table), "readings from " + listed([sensor.use for sensor in sensors])]
    uses += [f"{role} from {each.use}" for role, each in (("the truth", first.truth), ("errors", first.errors)) if each]
    uses += [f"{bounded} of the readings only as limits"] * bool(bounded)
    if bounded:
        table.warnings.append(
            f"{table.path.name}: {bounded} readings are beyond the sensor's range. They were fitted as limits, so "
            "where no other sensor reads, the result may be further out than it shows."
        )
    return Log(
        np.rint(seconds[kept] * 1e6).astype("datetime64[us]") if scale.stamped else seconds[kept],
        np.where(low == high, low, np.nan),
        np.fmax.reduce(truths) if truths else None,
        np.column_stack(errors) if errors else None,
        lines[kept],
        [sensor.name for sensor in sensors],
        sum(record.missing for record in records),
        list(dict.fromkeys(table.warnings)),
        None if scale.stamped else scale.unit,
        table.account(uses, len(seconds)),
        (low, high) if bounded else None,
        unit,
        first.truth.unit if first.truth else "",
        [sensor.name for sensor in sensors if sensor.foreign],
        scale,
    )


def _to_one_unit(table: Table, sensors: list[Channel]) -> str:
    """That of the first sensor which states one."""
    unit = next((sensor.unit for sensor in sensors if sensor.unit), "")
    for sensor in sensors:
        if sensor.unit and sensor.unit != unit:
            if (found := converter(sensor.unit, unit)) is None:
                raise InputError(
                    f"{sensor.name} is in {sensor.unit}, and another sensor in {unit}; check --value",
                    table.path,
                )
            sensor.convert(unit, *found)
        elif sensor.foreign or (sensor.unit and kelvins_per_degree(unit) is None):
            what = (
                f"is in {unit}, which is no unit of temperature" if sensor.unit else "does not seem to be a temperature"
            )
            table.warnings.append(f"{table.path.name}: {sensor.name} {what}; check --value.")
        elif sensor.unit != unit:
            sensor.remarks.append(f"taken as {unit}")
    return unit


def _convert_extras(table: Table, record: Record, unit: str) -> None:
    if (truth := record.truth) and truth.unit and truth.unit != unit:
        target = unit if kelvins_per_degree(truth.unit) else FLUX
        if target and (found := converter(truth.unit, target)):
            truth.convert(target, *found)
    if (errors := record.errors) and errors.unit and unit and errors.unit != unit:
        if (found := converter(errors.unit, unit)) is None:
            raise InputError(
                f"the errors in {errors.name} are in {errors.unit}, and the readings in {unit}; convert them",
                table.path,
            )
        errors.convert(unit, found[0], 0.0)
