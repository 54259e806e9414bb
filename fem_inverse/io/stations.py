"""Gravity stations and boreholes: a position along a profile or on a map, and one or two numbers."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from fem_inverse.core.arrays import Array
from fem_inverse.core.errors import InputError
from fem_inverse.io.coordinates import data_columns, named_axis
from fem_inverse.io.sensors import Sensors, table_sensors, value_column
from fem_inverse.io.table import MISSING_CODES, ColumnKey, Table, plain
from fem_inverse.io.table_formats import read_table

_METRES = {"m": 1.0, "km": 1000.0, "ft": 0.3048}


@dataclass(frozen=True)
class Stations:
    """In metres."""

    readings: Sensors
    heights: Array | None


def _named(table: Table, pattern: str, taken: Sequence[int | None]) -> int | None:
    found = [j for j in table.numeric() if j not in taken and re.fullmatch(pattern, plain(table.names[j]))]
    return found[0] if len(found) == 1 else None


def _metres(table: Table, column: int, unit: float) -> float:
    """The unit in a column's heading, if it has one."""
    words = re.split(r"[\W_]+", f"{table.names[column]} {table.units[column]}".casefold())
    return next((_METRES[word] for word in words[1:] if word in _METRES), unit)


def _places(table: Table, x: ColumnKey | None, y: ColumnKey | None, taken: list[int | None]) -> list[int]:
    """One column for a profile, or two for a map."""
    given = [None if key is None else table.find(key) for key in (x, y)]
    free = [j for j in table.numeric() if j not in (*taken, *given)]
    first, second = (named_axis(table, axis, free) if j is None else j for axis, j in zip("xy", given, strict=True))
    if first is None and second is None:
        first = _named(table, r"(distance|dist|position|offset|chainage)( \w+)?", taken)
    if first is None:
        rest = [j for j in data_columns(table) if j not in taken]
        rest = rest if taken[0] is not None else rest[:-1]
        if second is not None or len(rest) not in (1, 2):
            raise InputError(
                "cannot tell which columns hold the position; give --x for a profile, and --y too for a map. "
                f"The numeric columns are {table.described(table.numeric())}",
                table.path,
            )
        if any(table.names):
            table.warnings.append(f"{table.path.name}: took column {table.described(rest)} as the position.")
        return rest
    if re.match("lon|lng|lat", plain(table.names[first])):
        raise InputError("the positions are in degrees; project them to metres first, as in UTM", table.path)
    return [first] if second is None else [first, second]


def _read(
    table: Table, places: list[int], value: int, error: ColumnKey | None, unit: float, codes: Sequence[float]
) -> Sensors:
    chosen: dict[str, ColumnKey | None] = {axis: j + 1 for axis, j in zip("xy", places, strict=False)}
    found = table_sensors(table, value + 1, chosen, error, "xy"[: len(places)], (*MISSING_CODES, *codes))
    return replace(found, points=found.points * [_metres(table, j, unit) for j in places])


def read_stations(
    path: Path,
    unit: float,
    *,
    value: ColumnKey | None = None,
    x: ColumnKey | None = None,
    y: ColumnKey | None = None,
    height: ColumnKey | None = None,
    error: ColumnKey | None = None,
    missing: Sequence[float] = (),
    decimal: str | None = None,
) -> Stations:
    """`unit` is the metres in a length whose heading does not say. A `height` of "none" ignores that column."""
    table = read_table(path, decimal)
    flat = isinstance(height, str) and height.strip().lower() == "none"
    taken = [None if key is None else table.find(key) for key in (value, error, None if flat else height)]
    if taken[2] is None:
        others = [*taken, *(table.find(key) for key in (x, y) if key is not None)]
        taken[2] = _named(table, r"(station )?(z|height|elevation|elev|altitude)( m| km| ft)?", others)
    places = _places(table, x, y, taken)
    column = taken[0]
    if column is None:
        column = _named(table, r".*(anomaly|gravity|bouguer|residual|mgal).*|d?gz?", [*places, *taken])
    readings = _read(
        table, places, value_column(table, [*places, *taken]) if column is None else column, error, unit, missing
    )
    if flat or taken[2] is None:
        return Stations(readings, None)
    heights = table.numbers(taken[2], (*MISSING_CODES, *missing))[np.isin(table.lines, readings.lines)]
    if np.isnan(heights).any():
        line = int(readings.lines[np.isnan(heights)][0])
        raise InputError("this station has no height; fill it in, or give --height none", path, line)
    return Stations(readings, heights * _metres(table, taken[2], unit))


def read_boreholes(path: Path, unit: float, decimal: str | None = None) -> tuple[Sensors, bool]:
    """In metres; and whether the values are the interface's elevations, and not its depths."""
    table = read_table(path, decimal)
    depth, elevation = _named(table, r".*depth.*", []), _named(table, r"z( \w+)?|.*(elevation|altitude).*", [])
    column = elevation if depth is None else depth
    places = _places(table, None, None, [column, elevation])
    if column is None:
        rest = [j for j in data_columns(table) if j not in places]
        if len(rest) != 1:
            raise InputError("cannot tell which column holds the depth; head it 'depth', or 'elevation'", path)
        column = rest[0]
    holes = _read(table, places, column, None, unit, ())
    if column != elevation and (holes.values < 0).any():
        raise InputError(
            "a depth counts downwards, and cannot be negative", path, int(holes.lines[holes.values < 0][0])
        )
    return replace(holes, values=holes.values * _metres(table, column, unit)), column == elevation
