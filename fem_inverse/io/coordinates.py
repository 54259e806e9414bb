"""Which columns of a table are its coordinates, and in what unit."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from fem_inverse.core.arrays import Array
from fem_inverse.core.errors import InputError
from fem_inverse.io import headings
from fem_inverse.io.numbers import is_missing
from fem_inverse.io.qualifiers import angle
from fem_inverse.io.table import NUMERALS, ColumnKey, Table, plain
from fem_inverse.io.units import conversion, factor, same_unit, usual

Chosen = Mapping[str, ColumnKey | None]
_DEGREES = {"x": headings.LONGITUDE, "y": headings.LATITUDE}
# Degrees west or south, as in "Long (W)", though not in "Long (E/W)".
_COUNTS_BACK = re.compile(r"(?i)([(\[_ °]|deg)(w|s|west|south)\W*$")
_WITH_UNIT = "( (in )?(m|km|cm|mm|ft|feet|met(er|re)s))?"
# For each axis, its spellings from the most to the least certain.
_SPELLINGS = {
    "x": (
        "x",
        r"x [a-z]+( [a-z]+)?|x(coord|loc|utm)\w*( [a-z]+){0,2}|(coord\w*|pos\w*|utm|point) ?x|points 0",
        f"(utm ?)?(easting|east|rechtswert){_WITH_UNIT}|utm ?e",
        _DEGREES["x"],
        "e",
    ),
    "y": (
        "y",
        r"y [a-z]+( [a-z]+)?|y(coord|loc|utm)\w*( [a-z]+){0,2}|(coord\w*|pos\w*|utm|point) ?y|points 1",
        f"(utm ?)?(northing|north|hochwert){_WITH_UNIT}|utm ?n",
        _DEGREES["y"],
        "n",
    ),
    "z": (
        "z",
        r"z [a-z]+|z(coord|loc)\w*|(coord\w*|pos\w*|point) z|points 2",
        f"(elevation|elev|height|altitude){_WITH_UNIT}",
    ),
}


@dataclass(frozen=True)
class Places:
    """A row of `points` for each of a table, with NaN where it has none.

    Attributes:
        units: Each axis's unit of length, or empty if the table does not say. Those that it gives are the same.
        degrees: Whether x and y are headed as longitude and latitude.
        use: Where they came from, for the account of what was read.
    """

    points: Array
    units: list[str]
    degrees: bool
    use: str


def named_axis(table: Table, axis: str, among: Sequence[int], loosely: bool = True) -> int | None:
    for spelling in _SPELLINGS[axis][: None if loosely else 1]:
        found = table.headed(spelling, among)
        if len(found) > 1:
            raise InputError(
                f"the {axis} coordinate could be column {table.described(found)}; name it with --{axis}",
                table.path,
            )
        if found:
            return found[0]
    return None


def coordinate_like(table: Table) -> list[int]:
    """All columns that are plainly headed as coordinates. E and N could be readings."""
    return table.headed("|".join(form for axis in "xy" for form in _SPELLINGS[axis] if len(form) > 1 or form == axis))


def names_coordinates(table: Table) -> bool:
    return all(table.headed("|".join(_SPELLINGS[axis]), table.numeric()) for axis in "xy")


def only_places(table: Table) -> bool:
    """Whether it has coordinates, and no numbers that look like readings."""
    known = {*coordinate_like(table), *table.headed(headings.CONTEXT)}
    return names_coordinates(table) and set(data_columns(table)) <= known


def data_columns(table: Table) -> list[int]:
    """The numeric columns, less those that only number the rows or the places."""
    counters = table.headed(headings.IDENTIFIER + "|") if any(table.names) else []
    return [j for j in table.numeric() if not (j in counters and _whole(table, j))]


def _whole(table: Table, column: int) -> bool:
    cells = set(table.columns[column])
    return (len(cells) == len(table.lines) or bool(table.names[column])) and all(
        re.fullmatch(r"[\w-]*([.,]\d*[eE]\+\d+|[.,]0*)?", cell) for cell in cells
    )


def degree_columns(table: Table) -> dict[str, ColumnKey | None]:
    """Those of the longitude and the latitude, by number from 1, if it has one of each."""
    found = {axis: table.headed(form, table.numeric()) for axis, form in _DEGREES.items()}
    return {axis: each[0] + 1 for axis, each in found.items()} if all(len(f) == 1 for f in found.values()) else {}


def coordinate_columns(table: Table, axes: str, chosen: Chosen, taken: Sequence[int | None] = ()) -> list[int]:
    """The column for each of `axes`: the chosen one, else one with a telling name, else by position."""
    numeric = table.numeric()
    given = {axis: table.find(key) for axis, key in chosen.items() if key is not None}
    free = [j for j in numeric if j not in given.values()]
    # A flat mesh stored upright, in x and z, also takes a table that calls its axes x and y.
    for names in dict.fromkeys((axes, "xyz"[: len(axes)])):
        found = [given[axis] if axis in given else named_axis(table, axis, free) for axis in names]
        if None not in found and set(given) <= set(names):
            if len(set(found)) < len(found):
                raise InputError("one column is given for two coordinates", table.path)
            return [j for j in found if j is not None]
    # A vertical section may call its second axis z or height. With more columns, one of them may be an odd y.
    spare = [j for j in data_columns(table) if j not in taken]
    upright = [named_axis(table, axis, spare) for axis in "xz" if axes == "xy"]
    if upright and None not in upright and not given and len(spare) <= 2 + (not taken or taken[0] is None):
        table.warnings.append(f"{table.path.name}: it has no column for y, so {table.label(upright[1] or 0)} serves.")
        return [j for j in upright if j is not None]
    others = table.headed(f"{headings.READING}|{headings.DATE}|{headings.LIMIT}")
    by_position = [j for j in data_columns(table) if j not in others][: len(axes)]
    partly_named = given or any(named_axis(table, axis, free) is not None for axis in axes)
    flags = ", ".join("--" + axis for axis in axes)
    if any(table.names) and not partly_named and (len(by_position) < len(axes) or set(by_position) & set(taken)):
        raise InputError(
            f"it has no coordinates: no columns are headed {', '.join(axes)} or the like. If another table has them "
            f"by name, give that with --positions; or else name their columns with {flags}",
            table.path,
        )
    if partly_named or len(by_position) < len(axes):
        raise InputError(
            f"cannot tell which columns hold {', '.join(axes)}; name them with {flags}. "
            f"The numeric columns are {table.described(numeric)}",
            table.path,
        )
    if any(table.names) or len(numeric) > len(axes) + 1:
        table.warnings.append(f"{table.path.name}: took columns {table.described(by_position)} as the coordinates.")
    return by_position


def places(table: Table, columns: Sequence[int], axes: str = "xyz") -> Places:
    """Lengths in different units take the first of them."""
    points = np.column_stack([_coordinate(table, j) for j in columns])
    stated = [_stated_units(table, j) for j in columns]
    degrees = len(columns) > 1 and all(
        usual(units[0]) == "degree"
        or (not usual(units[0]) and bool(table.headed(form, [j])))
        or angle(table.columns[j][0]) is not None
        for j, units, form in zip(columns, stated, _DEGREES.values(), strict=False)
    )
    if len(columns) > 1 and table.headed(_DEGREES["y"], columns[:1]) and table.headed(_DEGREES["x"], columns[1:2]):
        table.warnings.append(f"{table.path.name}: with the latitude as x, the degrees were taken as lengths.")
        return Places(points, [""] * len(columns), False, f"x, y from {', '.join(map(table.label, columns))}")
    units, target = [""] * len(columns), ""
    for axis, (j, spellings) in enumerate(zip(columns, stated, strict=True)):
        if degrees and axis < 2:
            if _COUNTS_BACK.search(f"{table.names[j]} {table.units[j]}") and not (points[:, axis] < 0).any():
                points[:, axis] *= -1
            continue
        for unit in dict.fromkeys(spellings):
            if is_length(table, j, unit):
                units[axis] = target = target or unit
                points[np.array(spellings) == unit, axis] *= factor(unit, target)
    names = "longitude, latitude" + ", z" * (len(columns) > 2) if degrees else ", ".join(axes[: len(columns)])
    unsaid = target and not all(target in table.names[j] for j in columns)
    return Places(
        points,
        units,
        degrees,
        f"{names} from {', '.join(map(table.label, columns))}" + f" (in {target})" * bool(unsaid),
    )


def is_length(table: Table, column: int, unit: str) -> bool:
    """False if there is no unit, or a word that may be none, as in "x (RD)". Any other kind of unit is refused."""
    if unit and (same_unit(unit, "m") or conversion(unit, "m")):
        return True
    if usual(unit):
        raise InputError(f"{table.label(column)} is in {unit}, which is no length; correct its heading", table.path)
    if unit:
        table.warnings.append(
            f"{table.path.name}: {unit!r} in {table.label(column)} is no unit of length, and was passed over."
        )
    return False


def _stated_units(table: Table, column: int) -> list[str]:
    """For each row. A column of units may give one once, for all rows."""
    own, shared = table.unit(column), table.headed(headings.COORDINATE_UNIT)
    if own or not shared:
        return [own] * len(table.lines)
    cells = table.columns[shared[0]]
    kinds = list({usual(cell) or cell: cell for cell in cells if not is_missing(cell)}.values())
    if len(kinds) > 1 and (lacking := np.array([is_missing(cell) for cell in cells])).any():
        raise table.refuse(f"{table.label(shared[0])} has several units, but none here; fill it in", lacking)
    return list(cells) if len(kinds) > 1 else (kinds or [""]) * len(cells)


def _coordinate(table: Table, column: int) -> Array:
    angles = np.array([angle(cell) if cell.strip(NUMERALS) else None for cell in table.columns[column]], float)
    if np.isnan(angles).all():
        return table.numbers(column)
    angles[np.isnan(angles)] = table.select(np.isnan(angles)).numbers(column)
    return angles


def complete(table: Table, found: Places, needed: Array | None = None) -> Places:
    """The places of the `needed` rows, by default all, which must not lack a coordinate."""
    needed = np.ones(len(table.lines), bool) if needed is None else needed
    if (lacking := np.isnan(found.points).any(axis=1) & needed).any():
        raise table.refuse("a coordinate is missing; fill it in or delete the row", lacking)
    return replace(found, points=found.points[needed])


def columns_by_name(table: Table, chosen: Chosen) -> Chosen:
    """Of the `chosen` columns of another table, those that this one has under the same heading."""
    known = {plain(name) for name in table.names} - {""}
    return {axis: key if plain(str(key or "")) in known else None for axis, key in chosen.items()}
