"""Which columns of a table are its coordinates."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np

from fem_inverse.core.errors import InputError
from fem_inverse.io.table import ColumnKey, Table, plain

# For each axis, its spellings from the most to the least certain.
_SPELLINGS = {
    "x": (
        "x",
        r"x [a-z]+|xcoord\w*|(coord\w*|pos\w*|utm) x|points 0",
        "easting|east|rechtswert",
        "lon|long|lng|longitude",
        "e",
    ),
    "y": (
        "y",
        r"y [a-z]+|ycoord\w*|(coord\w*|pos\w*|utm) y|points 1",
        "northing|north|hochwert",
        "lat|latitude",
        "n",
    ),
    "z": ("z", r"z [a-z]+|zcoord\w*|(coord\w*|pos\w*) z|points 2", "elevation|elev|height|altitude"),
}
_IDENTIFIER = re.compile(
    r"(\w+ )?(id|no|nr|number)|idx|index|row|record|name|station|sensor|well|site|sample|point|node|"
)


def named_axis(table: Table, axis: str, among: Sequence[int], loosely: bool = True) -> int | None:
    for spelling in _SPELLINGS[axis][: None if loosely else 1]:
        found = [j for j in among if re.fullmatch(spelling, plain(table.names[j]))]
        if len(found) > 1:
            raise InputError(
                f"the {axis} coordinate could be column {table.described(found)}; name it with --{axis}",
                table.path,
            )
        if found:
            return found[0]
    return None


def data_columns(table: Table) -> list[int]:
    """The numeric columns, less those that only number the rows."""
    if any(table.names):
        return [j for j in table.numeric() if not (_IDENTIFIER.fullmatch(plain(table.names[j])) and _whole(table, j))]
    return table.numeric()


def _whole(table: Table, column: int) -> bool:
    cells = table.columns[column]
    return len(set(cells)) == len(cells) and all(
        re.fullmatch(r"[\w-]+([.,]\d*[eE]\+\d+|[.,]0*)?", cell) for cell in cells
    )


def coordinate_columns(table: Table, axes: str, chosen: dict[str, ColumnKey | None]) -> list[int]:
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
    by_position = data_columns(table)[: len(axes)]
    partly_named = given or any(named_axis(table, axis, free) is not None for axis in axes)
    if partly_named or len(by_position) < len(axes):
        raise InputError(
            f"cannot tell which columns hold {', '.join(axes)}; name them with "
            f"{', '.join('--' + axis for axis in axes)}. The numeric columns are {table.described(numeric)}",
            table.path,
        )
    if any(table.names) or len(numeric) > len(axes) + 1:
        table.warnings.append(f"{table.path.name}: took columns {table.described(by_position)} as the coordinates.")
    return by_position


def coordinates(table: Table, columns: Sequence[int], needed: np.ndarray | None = None) -> np.ndarray:
    """The points, one row each. A coordinate may be missing only in a row that is not `needed`."""
    points = np.column_stack([table.numbers(j) for j in columns])
    lacking = np.isnan(points).any(axis=1) & (True if needed is None else needed)
    if lacking.any():
        raise InputError(
            "a coordinate is missing; fill it in or delete the row", table.path, int(table.lines[lacking][0])
        )
    return points
