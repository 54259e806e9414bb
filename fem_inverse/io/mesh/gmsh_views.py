"""The node and element data of a Gmsh file."""

from __future__ import annotations

import io
import re
from collections import defaultdict

import numpy as np

from fem_inverse.core.arrays import Array
from fem_inverse.io.mesh.raw import Placed, RawMesh


def add_views(raw: RawMesh, data: bytes, types: dict[str, str] | None, nodes: Array, elements: Placed) -> None:
    """`nodes` and `elements` have the file's numbers, and `types` those of a binary file."""
    views: dict[tuple[bytes, str], dict[tuple[int, float], list[tuple[bytes, int, int]]]] = defaultdict(dict)
    for start in re.finditer(rb"\$(NodeData|ElementData)[ \t]*\r?\n", data):
        body = io.BytesIO(data[start.end() : data.index(b"$End" + start[1], start.end())])
        names, times, sizes = ([body.readline().strip() for _ in range(min(int(body.readline()), 99))] for _ in "srn")
        name, (step, width, count) = b"".join(names[:1]).decode(errors="replace").strip('"'), map(int, sizes[:3])
        when = step, float(times[0]) if times else 0.0
        views[start[1], name or "view"].setdefault(when, []).append((body.read(), count, width))
    for (kind, name), steps in views.items():
        raw.took_last(name, len(steps), f"{max(steps)[1]:g}")
        rows = np.concatenate([_rows(*part, types) for part in steps[max(steps)]])
        rows = np.vstack([rows[np.argsort(rows[:, 0])], np.full(rows.shape[1], np.nan)])
        if kind == b"NodeData":
            raw.point_arrays[name] = _of(rows, nodes)
        else:
            found = [(block, _of(rows, numbers)) for block, numbers in elements]
            # Format 2.2 repeats an element for each of its groups, and only one copy may have data.
            raw.cell_arrays[name] = [(b.part(has), v[has]) for b, v in found if (has := ~np.isnan(v[:, 0])).any()]


def _rows(body: bytes, count: int, width: int, types: dict[str, str] | None) -> Array:
    """Each is a number and its values."""
    if types is None:
        return np.array(body.split(), float).reshape(count, 1 + width)
    # The format's description has wide numbers here, and Gmsh itself writes narrow ones.
    number = types["s" if len(body) >= 8 * count * (1 + width) else "i"]
    records = np.frombuffer(body, [("number", number), ("values", types["d"], (width,))], count)
    return np.column_stack([records["number"], records["values"]])


def _of(rows: Array, numbers: Array) -> Array:
    """The `rows` are sorted, and end with one of NaN for the numbers that they lack."""
    places = np.searchsorted(rows[:, 0], numbers)
    return rows[np.where(rows[places, 0] == numbers, places, -1), 1:]
