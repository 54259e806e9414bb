"""Sensor tables: a position and a reading in each row."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from os import PathLike
from pathlib import Path

from mpi4py import MPI

import numpy as np

from fem_inverse.core.arrays import Array
from fem_inverse.core.errors import InputError
from fem_inverse.core.parallel import on_root
from fem_inverse.io.coordinates import coordinate_columns, coordinates, data_columns, named_axis
from fem_inverse.io.mesh.formats import MESH_SUFFIXES, read_raw_mesh
from fem_inverse.io.table import MISSING_CODES, ColumnKey, Table, listed_lines, plain
from fem_inverse.io.table_formats import read_table


@dataclass(frozen=True)
class Sensors:
    """Readings in the order of their file, the same on every rank.

    Attributes:
        points: One row of coordinates for each reading.
        values: The readings.
        errors: Each reading's error bound, if a column was named for it.
        lines: The line of the file that each came from.
        name: The heading of the readings' column.
        missing: How many rows were skipped for lack of a reading.
        warnings: What was skipped or assumed.
    """

    points: Array
    values: Array
    errors: Array | None
    lines: Array
    name: str
    missing: int = 0
    warnings: list[str] = field(default_factory=list)

    def select(self, kept: Array) -> Sensors:
        """The readings where the mask `kept` is true."""
        errors = None if self.errors is None else self.errors[kept]
        return replace(self, points=self.points[kept], values=self.values[kept], errors=errors, lines=self.lines[kept])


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
) -> Sensors:
    """Read a table of sensors, or the point data of a VTU or XDMF file. Collective.

    Columns are given by name, or by number from 1, and only where the header leaves them in doubt.

    Args:
        value: The column of the readings.
        x, y, z: The columns of the coordinates.
        error: A column with each reading's error bound.
        axes: "xy", "xyz", or a mesh's `axes`. By default "xyz" if there is a z column, else "xy".
        missing: Numbers that mean "no reading", besides the usual ones such as −9999.
        decimal: "point" or "comma", for a file whose numbers do not show which.
    """

    def read() -> Sensors:
        file = Path(path)
        table = _field_table(file) if file.suffix.lower() in MESH_SUFFIXES else read_table(file, decimal)
        return table_sensors(table, value, {"x": x, "y": y, "z": z}, error, axes, (*MISSING_CODES, *missing))

    return on_root(comm, read)


def read_positions(
    path: Path, axes: str, chosen: dict[str, ColumnKey | None], decimal: str | None, comm: MPI.Comm
) -> Sensors:
    """A table of places with no readings yet. Of the `chosen` columns, those count that it has by name."""

    def read() -> Sensors:
        table = read_table(path, decimal)
        headings = {plain(name) for name in table.names}
        named = {axis: key if plain(str(key or "")) in headings - {""} else None for axis, key in chosen.items()}
        points = coordinates(table, coordinate_columns(table, axes, named))
        return Sensors(points, np.full(len(points), np.nan), None, table.lines, "", 0, list(table.warnings))

    return on_root(comm, read)


def _field_table(path: Path) -> Table:
    """A mesh file's point data, one row for each node."""
    raw = read_raw_mesh(path)
    if not raw.fields:
        raise InputError("this mesh file has no scalar point data to use as readings; give a table", path)
    columns = dict(zip("xyz", raw.points.T, strict=True)) | raw.fields
    cells: list[Sequence[str]] = [[repr(number) for number in column.tolist()] for column in columns.values()]
    return Table(path, list(columns), [""] * len(columns), cells, np.arange(len(raw.points)) + 1, decimal=".")


def table_sensors(
    table: Table,
    value: ColumnKey | None,
    chosen: dict[str, ColumnKey | None],
    error: ColumnKey | None,
    axes: str | None,
    codes: Sequence[float],
) -> Sensors:
    if axes is None:
        has_z = chosen["z"] is not None or named_axis(table, "z", table.numeric(), loosely=False) is not None
        axes = "xyz" if has_z else "xy"
    places = coordinate_columns(table, axes, chosen)
    bounds = None if error is None else table.find(error)
    column = value_column(table, [*places, bounds]) if value is None else table.find(value)
    if column in places:
        raise InputError(
            f"{table.label(column)} is taken as a coordinate; name the coordinates with --x and --y",
            table.path,
        )

    values = table.numbers(column, codes)
    present = ~np.isnan(values)
    if not present.any():
        raise InputError(f"{table.label(column)} holds no reading", table.path)
    points = coordinates(table, places, present)
    errors = None if bounds is None else table.numbers(bounds, codes)
    if errors is not None and (bad := present & ~(errors > 0)).any():
        raise InputError("this reading's error must be a positive number", table.path, int(table.lines[bad][0]))
    skipped = table.lines[~present]
    warnings = list(table.warnings)
    if len(skipped):
        warnings.append(f"{table.path.name}: skipped {len(skipped)} missing readings, on {listed_lines(skipped)}.")
    return Sensors(points, values, errors, table.lines, table.label(column), len(skipped), warnings).select(present)


def value_column(table: Table, taken: list[int | None]) -> int:
    candidates = [j for j in data_columns(table) if j not in taken]
    # A flat mesh's sensors may still list their third coordinate.
    spare = [j for j in candidates if plain(table.names[j]) in ("x", "y", "z") or len(set(table.columns[j])) == 1]
    candidates = [j for j in candidates if j not in spare] or candidates
    named = [j for j in candidates if plain(table.names[j]) in ("value", "reading", "measured")]
    if len(named or candidates) == 1:
        return (named or candidates)[0]
    if not candidates:
        raise InputError("no column of numbers is left for the readings", table.path)
    raise InputError(
        f"the readings could be in column {table.described(candidates)}; choose one with --value", table.path
    )
