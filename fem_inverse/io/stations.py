"""Gravity stations and boreholes: a position along a profile or on a map, and one or two numbers."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from fem_inverse.core.arrays import Array
from fem_inverse.core.errors import InputError
from fem_inverse.io import earth, headings
from fem_inverse.io.charts import NO_MAP, Chart, chart_for, checked_degrees, given_crs
from fem_inverse.io.coordinates import coordinate_like, data_columns, degree_columns, is_length, named_axis
from fem_inverse.io.readings import value_column
from fem_inverse.io.sensors import Choices, Sensors, readings_and_positions, table_sensors
from fem_inverse.io.table import ColumnKey, Table, listed_lines
from fem_inverse.io.table_formats import read_table
from fem_inverse.io.units import conversion, factor

_HEIGHT = r"(station |ground )?(height|elevation|elev|altitude|alt|topo(graphy)?|dem)( m| km| ft)?"
_Z = r"(station )?z( m| km| ft)?"
_ANOMALY = r".*(anomaly|gravity|bouguer|residual|mgal|free ?air).*|d?gz?( \w+)?|grav|cba|sba|faa"


@dataclass(frozen=True)
class Stations:
    """In metres and mGal, but for positions in degrees."""

    readings: Sensors
    heights: Array | None


def _named(table: Table, pattern: str, taken: Sequence[int | None]) -> int | None:
    found = table.headed(pattern, [j for j in table.numeric() if j not in taken])
    return found[0] if len(found) == 1 else None


def _metres(table: Table, column: int, unit: str, default: float) -> float:
    return factor(unit, "m", default) if is_length(table, column, unit) else default


def _places(table: Table, x: ColumnKey | None, y: ColumnKey | None, taken: list[int | None]) -> list[int]:
    """One column for a profile, or two for a map. The first of `taken` is that of the readings, if it is known."""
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
                "cannot tell which columns hold the position; give --x for a profile, and --y too for a map, or "
                f"another table with --positions. The numeric columns are {table.described(table.numeric())}",
                table.path,
            )
        if any(table.names):
            table.warnings.append(f"{table.path.name}: took column {table.described(rest)} as the position.")
        return rest
    if second is None and table.headed(f"{headings.LONGITUDE}|{headings.LATITUDE}", [first]):
        raise InputError("positions in degrees need both the longitude and the latitude; give --x and --y", table.path)
    return [first] if second is None else [first, second]


def _in_metres(found: Sensors, unit: float, path: Path) -> Sensors:
    if (found := checked_degrees(found, path)).degrees:
        return found
    return replace(
        found, points=found.points * [factor(each, "m", unit) for each in found.length_units], length_units=()
    )


def _height_column(table: Table, taken: list[int | None], has_anomaly: bool) -> int | None:
    """Z is a height only beside an anomaly: a gridding program gives that name to whatever it maps."""
    free = [j for j in table.numeric() if j not in taken]
    found = table.headed(_HEIGHT, free)
    known = {*table.headed(f"{_HEIGHT}|{_Z}|{headings.CONTEXT}|e|n"), *coordinate_like(table)}
    if has_anomaly or set(data_columns(table)) & set(free) - known:
        found += [j for j in table.headed(_Z, free) if not conversion(table.unit(j) or "m", "mGal")]
    if len(found) > 1:
        raise InputError(
            f"the stations' heights could be in column {table.described(sorted(found))}; "
            "choose one with --height, or give --height none",
            table.path,
        )
    return found[0] if found else None


def read_stations(path: Path, unit: float, *, height: ColumnKey | None = None, **options: Any) -> Stations:
    """`unit` is the metres in a length whose heading does not say. A `height` of "none" ignores that column.

    The `options` are `Choices`.
    """
    choices = Choices(**options, unit="mGal")
    table, listed = readings_and_positions(path, choices)
    source, flat = listed or table, isinstance(height, str) and height.strip().lower() == "none"
    value, error = (None if key is None else table.find(key) for key in (choices.value, choices.error))
    x, y = (None if key is None else source.find(key) for key in (choices.x, choices.y))
    taken = [value, error] if listed is None else [-1, None]
    if height is not None and not flat:
        level: int | None = source.find(height)
    elif flat:
        level = _named(source, _HEIGHT, [*taken, x, y])
    else:
        level = _height_column(source, [*taken, x, y], taken[0] is not None)
    columns = _places(source, choices.x, choices.y, [*taken, level])
    if value is None:
        others = [error] if listed else [*columns, error, level]
        value = _named(table, _ANOMALY, others)
        if value is None and listed is None:
            value = value_column(table, others)
    readings, rows = table_sensors(table, listed, columns, "xy", value, choices)
    if flat or level is None:
        return Stations(_in_metres(readings, unit, path), None)
    heights = (source.numbers(level, choices.codes) * _metres(source, level, source.unit(level), unit))[rows]
    if np.isnan(heights).any():
        raise source.refuse("this station has no height; fill it in, or give --height none", rows[np.isnan(heights)])
    uses = f"{readings.columns}; heights from {source.label(level)}"
    return Stations(_in_metres(replace(readings, columns=uses, warnings=list(table.warnings)), unit, path), heights)


def on_a_map(stations: Stations, path: Path, crs: str | int | None) -> tuple[Stations, Chart]:
    """With any degrees projected to metres. `crs` is what the user named."""
    named, readings = given_crs(crs), stations.readings
    if readings.points.shape[1] == 1:
        if named not in (None, NO_MAP):
            raise InputError("a profile with one coordinate is on no map; leave --crs out", path)
        return stations, Chart()
    own = None if named == NO_MAP else earth.crs_beside(path) or named
    for each in filter(None, (own, own and named)):
        if not earth.is_geographic(each) and earth.unit_of(each) != "m":
            raise InputError(
                f"the model works in metres, but {earth.map_name(each)} is in another unit; "
                "give --crs a map in metres, or give --crs none and head the columns 'x (ft)' and 'y (ft)'",
                path,
            )
    if readings.degrees and not (own and earth.is_geographic(own)):
        own = earth.DEGREES
    elif named is None and own is None and earth.is_speck(readings.points):
        readings.warnings.append(f"{path.name}: x and y were taken as metres; for degrees, give --crs EPSG:4326.")
    chart = chart_for(own, named, readings.points)
    if own and not readings.degrees:
        chart = replace(chart, plain=own)  # --crs may only name the map to project to
    readings = chart.placed(readings, path)
    if chart.crs is not None:
        readings.warnings.extend(earth.distortion_warnings(readings.points, chart.crs))
        readings = replace(readings, columns=f"{readings.columns}; on {earth.map_name(chart.crs)}")
    return replace(stations, readings=readings), chart


def read_boreholes(path: Path, unit: float, decimal: str | None = None, degrees: bool = False) -> tuple[Sensors, bool]:
    """In metres; and whether the values are the interface's elevations, and not its depths.

    With `degrees`, a table that has both kinds of coordinates gives its longitude and latitude.
    """
    table = read_table(path, decimal)
    depth, elevation = _named(table, r".*depth.*", []), _named(table, r"z( \w+)?|.*(elevation|altitude).*", [])
    column = elevation if depth is None else depth
    given = degree_columns(table) if degrees else {}
    columns = _places(table, given.get("x"), given.get("y"), [column, elevation])
    if column is None:
        rest = [j for j in data_columns(table) if j not in columns]
        if len(rest) != 1:
            raise InputError("cannot tell which column holds the depth; head it 'depth', or 'elevation'", path)
        column = rest[0]
    holes = table_sensors(table, None, columns, "xy", column, Choices())[0]
    if holes.limits is not None:
        lines = holes.lines[holes.limits[0] < holes.limits[1]]
        raise InputError(f"a borehole needs a depth, not a limit; delete {listed_lines(lines)}", path, int(lines[0]))
    if column != elevation and (holes.values < 0).any():
        raise InputError(
            "a depth counts downwards, and cannot be negative", path, int(holes.lines[holes.values < 0][0])
        )
    metres = _metres(table, column, holes.unit, unit)
    return _in_metres(replace(holes, values=holes.values * metres), unit, path), column == elevation
