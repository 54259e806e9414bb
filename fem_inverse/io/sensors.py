"""Sensor tables: a position and a reading in each row."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from os import PathLike
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from fem_inverse.core.arrays import Array
from fem_inverse.core.between import Between, middles
from fem_inverse.core.errors import InputError
from fem_inverse.core.parallel import on_root
from fem_inverse.io import joining
from fem_inverse.io.coordinates import (
    Chosen,
    Places,
    columns_by_name,
    complete,
    coordinate_columns,
    degree_columns,
    named_axis,
    names_coordinates,
    only_places,
    places,
)
from fem_inverse.io.mesh.formats import is_mesh, read_raw_mesh
from fem_inverse.io.moments import Moments, moments_of
from fem_inverse.io.readings import measured, value_column
from fem_inverse.io.selection import Where, require_one_quantity, where_rows
from fem_inverse.io.table import MISSING_CODES, ColumnKey, Table, account, listed_lines
from fem_inverse.io.table_formats import read_tables, table_of_places, table_of_readings


@dataclass(frozen=True)
class Sensors:
    """Readings in the order of their file, the same on every rank. Give a fit their `readings`.

    Attributes:
        points: One row of coordinates for each reading.
        values: The readings as numbers. An interval has its middle, or its finite end.
        errors: Each reading's error bound, if a column was named for it.
        lines: The line of the file that each came from.
        name: The heading of the readings' column.
        missing: How many rows were skipped for lack of a reading.
        warnings: What was skipped or assumed.
        limits: The low and the high end of each reading, if some are non-detects or over range.
        unit: That of the readings, or empty if the table gives none.
        length_units: That of each coordinate, likewise.
        degrees: Whether x and y are a longitude and a latitude. `read_site` projects those.
        columns: Which were taken for what.
        skipped: How many rows were left out, by reason.
        times: When each was taken, if a column was named for that.
        experiments: The name of the experiment that each belongs to, likewise.
    """

    points: Array
    values: Array
    errors: Array | None
    lines: Array
    name: str
    missing: int = 0
    warnings: list[str] = field(default_factory=list)
    limits: tuple[Array, Array] | None = None
    unit: str = ""
    length_units: Sequence[str] = ()
    degrees: bool = False
    columns: str = ""
    skipped: dict[str, int] = field(default_factory=dict)
    times: Moments | None = None
    experiments: Array | None = None

    @property
    def readings(self) -> Array | Between:
        """The `values`, or the `limits` as a `Between` if there are any."""
        return self.values if self.limits is None else Between(*self.limits)

    @property
    def account(self) -> str:
        """One line on what was read."""
        low, high = self.limits or (self.values, self.values)
        counts = {"below a limit": np.sum((low < high) & (high < np.inf)), "over range": np.sum(high == np.inf)}
        remark = " and ".join(f"{count} {kind}" for kind, count in counts.items() if count)
        return account(self.columns, len(self.values), self.skipped, remark and f"{remark}, as intervals")

    def select(self, kept: Array, reason: str = "left out") -> Sensors:
        """The readings where the mask `kept` is true. The others count as skipped, for this reason."""
        lines = self.lines[kept]
        return replace(
            self,
            points=self.points[kept],
            values=self.values[kept],
            errors=None if self.errors is None else self.errors[kept],
            lines=lines,
            times=self.times and self.times.select(kept),
            experiments=None if self.experiments is None else self.experiments[kept],
            limits=self.limits and (self.limits[0][kept], self.limits[1][kept]),
            skipped=self.skipped | {reason: self.skipped.get(reason, 0) + len(self.lines) - len(lines)},
        )


@dataclass(frozen=True)
class Choices:
    """What the user said of a table: the arguments of `read_sensors`."""

    value: ColumnKey | None = None
    x: ColumnKey | None = None
    y: ColumnKey | None = None
    z: ColumnKey | None = None
    error: ColumnKey | None = None
    missing: Sequence[float] = ()
    decimal: str | None = None
    sheet: str | int | None = None
    where: Where | None = None
    positions: str | PathLike[str] | None = None
    positions_sheet: str | int | None = None
    detection_limit: float | None = None
    unit: str | None = None
    drop_outside: bool = False
    time: ColumnKey | None = None
    experiment: ColumnKey | None = None
    date_order: str | None = None

    @property
    def coordinates(self) -> Chosen:
        return {"x": self.x, "y": self.y, "z": self.z}

    @property
    def codes(self) -> tuple[float, ...]:
        return (*MISSING_CODES, *self.missing)


def read_sensors(
    path: str | PathLike[str],
    value: ColumnKey | None = None,
    *,
    x: ColumnKey | None = None,
    y: ColumnKey | None = None,
    z: ColumnKey | None = None,
    error: ColumnKey | None = None,
    axes: str | None = None,
    missing: Sequence[float] = (),
    decimal: str | None = None,
    comm: MPI.Comm = MPI.COMM_WORLD,
    **more: Any,
) -> Sensors:
    """Read a table of sensors, a workbook, a grid, or the point data of a mesh file. Collective.

    Columns are given by name, or by number from 1, and only where the header leaves them in doubt.

    Args:
        value: The column of the readings.
        x, y, z: The columns of the coordinates.
        error: A column with each reading's error bound.
        axes: "xy", "xyz", or a mesh's `axes`. By default "xyz" if there is a z column, else "xy".
        missing: Numbers that mean "no reading", besides the usual ones such as −9999.
        decimal: "point" or "comma", for a file whose numbers do not show which.
        more: `where`, a dict from a column to the value, or values, of the rows to keep; `positions`, a table
            with the coordinates by name; `sheet` and `positions_sheet`, of workbooks; `detection_limit`, for a
            bare ND; `unit`, to convert the readings to; and `drop_outside`, for names that have no position.
    """
    choices = Choices(value, x, y, z, error, missing, decimal, **more)
    return on_root(comm, lambda: sensors_of(Path(path), choices, axes))


def sensors_of(path: Path, choices: Choices, axes: str | None, degrees: bool = False) -> Sensors:
    """With `degrees`, a table that has both kinds of coordinates gives its longitude and latitude."""
    table, listed = readings_and_positions(path, choices)
    source, chosen = listed or table, choices.coordinates
    if axes is None:
        has_z = choices.z is not None or named_axis(source, "z", source.numeric(), loosely=False) is not None
        axes = "xyz" if has_z else "xy"
    if degrees and choices.x is None and choices.y is None:
        chosen = {**chosen, **degree_columns(source)}
    value, *others = _found(table, choices.value, choices.error, choices.time, choices.experiment)
    columns = coordinate_columns(source, axes, chosen, () if listed else (value, *others))
    return table_sensors(table, listed, columns, axes, value, choices)[0]


def _found(table: Table, *keys: ColumnKey | None) -> list[int | None]:
    return [None if key is None else table.find(key) for key in keys]


def readings_and_positions(path: Path, choices: Choices) -> tuple[Table, Table | None]:
    """The chosen rows, and the table of their positions if that is another."""
    tables = [_field_table(path)] if is_mesh(path) else read_tables(path, choices.decimal, choices.sheet)
    table, listed = table_of_readings(tables), None
    if choices.positions is not None or choices.positions_sheet is not None:
        others = read_tables(Path(choices.positions or path), choices.decimal, choices.positions_sheet)
        listed = table_of_places(others, "--positions-sheet")
    elif not names_coordinates(table) and choices.x is None:
        if choices.sheet is not None:
            with suppress(InputError):  # the other sheets were not asked for
                tables = read_tables(path, choices.decimal)
        listed = table_of_places(tables, "--positions-sheet") if any(map(only_places, tables)) else None
    if listed is not None:
        listed.warnings = table.warnings = [*table.warnings, *listed.warnings]
    return where_rows(table, choices.where), listed


def read_positions(path: Path, axes: str, chosen: Chosen, decimal: str | None, degrees: bool) -> Sensors:
    """A table of places with no readings yet. Of the `chosen` columns, those count that it has by name."""
    table = table_of_places(read_tables(path, decimal), "a file of its own")
    named = {**columns_by_name(table, chosen), **(degree_columns(table) if degrees else {})}
    return placed_rows(table, coordinate_columns(table, axes, named), axes, np.full(len(table.lines), np.nan))


def placed_rows(table: Table, columns: list[int], axes: str, values: Array, name: str = "", use: str = "") -> Sensors:
    """Every row, at the coordinates in these columns."""
    found = complete(table, places(table, columns, axes))
    return _placed(table, found, values, None, name, columns=f"{table.title}: {use}; {found.use}" * bool(use))


def _placed(table: Table, found: Places, values: Array, errors: Array | None, name: str, **more: Any) -> Sensors:
    more |= {"length_units": found.units, "degrees": found.degrees, "skipped": dict(table.skipped)}
    return Sensors(found.points, values, errors, table.lines, name, warnings=list(table.warnings), **more)


def _field_table(path: Path) -> Table:
    """A mesh file's point data, one row for each node."""
    raw = read_raw_mesh(path)
    if not raw.fields:
        raise InputError("this mesh file has no scalar point data to use as readings; give a table", path)
    columns = dict(zip("xyz", raw.points.T, strict=True)) | raw.fields
    cells: list[Sequence[str]] = [[repr(number) for number in column.tolist()] for column in columns.values()]
    return Table(path, list(columns), [""] * len(columns), cells, np.arange(len(raw.points)) + 1, decimal=".")


def table_sensors(
    table: Table, listed: Table | None, columns: list[int], axes: str, value: int | None, choices: Choices
) -> tuple[Sensors, Array]:
    """The sensors, and the row of each in the table that has the coordinates' `columns`: `listed`, or else `table`."""
    error, time, experiment = _found(table, choices.error, choices.time, choices.experiment)
    found, rows, taken = places(listed or table, columns, axes), np.arange(len(table.lines)), [*columns, error]
    if listed is not None:
        name, key = joining.name_columns(table, listed, columns)
        rows, taken = joining.rows_by_name(table, name, listed, key, found.points), [name, error]
        points = np.where(rows[:, None] < 0, np.nan, found.points[rows])
        found = replace(found, points=points, use=f"{found.use} of {listed.title}, by {table.label(name)}")
    for flag, column in (("time", time), ("experiment", experiment)):
        if column is not None and column in (*taken, value):
            raise InputError(f"{table.label(column)} has another use already; check --{flag}", table.path)
        taken.append(column)
    value = value_column(table, taken) if value is None else value
    if listed is None and value in columns:
        raise InputError(
            f"{table.label(value)} is taken as a coordinate; name the coordinates with --x and --y", table.path
        )
    require_one_quantity(table, found.points, [*taken, value], choices.where)

    read = measured(table, value, error, choices.codes, choices.detection_limit, choices.unit)
    values = middles(read.low, read.high)
    kept = present = ~np.isnan(values)
    if not present.any():
        raise InputError(f"{table.label(value)} holds no reading", table.path)
    if len(skipped := table.lines[~present]):
        table.warnings.append(
            f"{table.path.name}: skipped {len(skipped)} missing readings, on {listed_lines(skipped)}."
        )
    used = table.select(present, "with no reading")
    if listed is not None:
        joining.require_placed(used, name, listed, rows[present] < 0, choices.drop_outside)
        kept, used = present & (rows >= 0), used.select(rows[present] >= 0, "with no position")
    if read.errors is not None and (bad := kept & ~(read.errors > 0)).any():
        raise table.refuse("this reading's error must be a positive number", bad)
    times = None if time is None else moments_of(used, time, choices.date_order)
    names = None if experiment is None else np.array(used.columns[experiment], object)
    blanks = np.isnan(times.values) if times else np.zeros(0), np.zeros(0) if names is None else names == ""
    for what, column, lacking in zip(("time", "experiment"), (time, experiment), blanks, strict=True):
        if column is not None:
            if lacking.any():
                raise used.refuse(f"this reading has no {what}; fill in {table.label(column)}", lacking)
            read = replace(read, use=f"{read.use}; {what}s from {table.label(column)}")
    sensors = _placed(
        used,
        complete(table, found, kept),
        values[kept],
        None if read.errors is None else read.errors[kept],
        table.label(value),
        missing=len(skipped),
        limits=(read.low[kept], read.high[kept]) if (read.low < read.high)[kept].any() else None,
        unit=read.unit,
        times=times,
        experiments=names,
        columns=f"{table.title}: {read.use}; {found.use}",
    )
    return sensors, rows[kept]
