"""Surfer and ESRI grids, as tables with a row for each node."""

from __future__ import annotations

import re
import struct
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from fem_inverse.core.arrays import Array
from fem_inverse.core.errors import InputError
from fem_inverse.io.numbers import parse_number
from fem_inverse.io.table import Table
from fem_inverse.io.text import explained

MOST_NODES = 2_000_000
_SURFER_BLANK = 1.7014e38
_ESRI_ENTRY = re.compile(r"\s*(ncols|nrows|[xy]ll(?:corner|center)|cellsize|d[xy]|nodata(?:_value)?)\s+(\S+)\s*", re.I)


@dataclass
class Grid(Table):
    """`across` and `up` have each axis's first and last place, and its count of nodes. `filled` marks its rows."""

    across: Sequence[float] = ()
    up: Sequence[float] = ()
    filled: Array | None = None
    has_pixels: bool = False

    def raster(self) -> tuple[Array, Array, Array]:
        """The first node, a step along a row and one to the next, and the image, with NaN where it is blank."""
        first, last, counts = np.transpose([self.across, self.up])
        if not (np.isfinite(last - first).all() and (last != first).all() and counts.min() > 1):
            raise InputError("a grid needs two nodes or more along each axis; export it again", self.path)
        image = np.full(int(counts.prod()), np.nan)
        image[self.filled] = self.numbers(2)
        return first, np.diag((last - first) / (counts - 1)), image.reshape(int(counts[1]), -1)


def binary_grid(data: bytes, path: Path) -> Table | None:
    """Of Surfer 6 or 7, or None for any other file. A row of the grid counts as a line."""
    with explained(path, "grid"):
        if data.startswith(b"DSBB"):
            columns, rows, left, right, bottom, top = struct.unpack_from("<2h4d", data, 4)
            kind, start, blank = "<f4", 56, _SURFER_BLANK
        elif data.startswith(b"DSRB"):
            grid = data.index(b"GRID")
            rows, columns, left, bottom, width, height, *_, blank = struct.unpack_from("<2i8d", data, grid + 8)
            right, top = left + (columns - 1) * width, bottom + (rows - 1) * height
            kind, start = "<f8", data.index(b"DATA", grid + 80) + 8
        else:
            return None
        values = np.frombuffer(data, kind, _node_count(columns, rows, path), start)
    cells = ["" if value == blank or value >= _SURFER_BLANK else repr(value) for value in values.tolist()]
    return _table(path, (left, right, columns), (bottom, top, rows), cells, np.arange(len(cells)) // columns + 1)


def text_grid(lines: list[str], path: Path) -> Table | None:
    """Of Surfer or ESRI, or None for any other file."""
    first = next((line for line in lines if line.strip()), "")
    if first.strip().upper() == "DSAA":
        return _surfer(lines, path)
    return _esri(lines, path) if _ESRI_ENTRY.fullmatch(first) and first.split()[1].isdigit() else None


def _surfer(lines: list[str], path: Path) -> Table:
    words, numbers = _words(lines, 0, path)
    if len(words) < 9:
        raise InputError("the grid's header is cut short; export it again", path)
    columns, rows, left, right, bottom, top = (_number(words[k], path, numbers[k]) for k in range(1, 7))
    cells = [word if (_parsed(word) or 0) < _SURFER_BLANK else "" for word in words[9:]]
    return _table(path, (left, right, columns), (bottom, top, rows), cells, numbers[9:])


def _esri(lines: list[str], path: Path) -> Table:
    header: dict[str, float] = {}
    start = 0
    while start < len(lines) and ((entry := _ESRI_ENTRY.fullmatch(lines[start])) or not lines[start].strip()):
        start += 1
        if entry and entry[2].lower() != "nan":
            header[entry[1].lower().removesuffix("_value")] = _number(entry[2], path, start)

    def axis(name: str, count: str) -> tuple[float, float, float]:
        step, corner = header.get(f"d{name}", header.get("cellsize", 0)), header.get(f"{name}llcorner")
        middle = header.get(f"{name}llcenter", None if corner is None else corner + step / 2)
        if middle is None or step <= 0 or count not in header:
            raise InputError(f"the grid's header needs {count}, {name}llcorner and a positive cellsize", path)
        return middle, middle + step * (header[count] - 1), header[count]

    across, (bottom, top, rows) = axis("x", "ncols"), axis("y", "nrows")
    words, numbers = _words(lines, start, path)
    blank = header.get("nodata", np.nan)
    # Single precision rounds the code differently in the header and in the rows.
    cells = ["" if abs((_parsed(word) or 0.0) - blank) <= 1e-6 * abs(blank) else word for word in words]
    return _table(path, across, (top, bottom, rows), cells, numbers, has_pixels=True)


def _words(lines: list[str], start: int, path: Path) -> tuple[list[str], Array]:
    """With the line of each."""
    words: list[str] = []
    counts = []
    for line in lines[start:]:
        counts.append(len(parts := line.split(maxsplit=MOST_NODES + 10)))
        words += parts
        _node_count(max(len(words) - 9, 1), 1, path)
    return words, np.repeat(np.arange(start, len(lines)) + 1, counts)


def _parsed(word: str) -> float | None:
    return parse_number(word, "," if "," in word else ".")


def _number(word: str, path: Path, line: int) -> float:
    if (number := _parsed(word)) is None or not np.isfinite(number):
        raise InputError(f"{word[:40]!r} in the grid's header is not a number; correct it", path, int(line))
    return number


def _node_count(columns: float, rows: float, path: Path) -> int:
    if min(columns, rows) < 1 or columns % 1 or rows % 1:
        raise InputError(f"a grid cannot have {columns:g} by {rows:g} nodes; export it again", path)
    if columns * rows > MOST_NODES:
        raise InputError(f"the grid has more than the limit of {MOST_NODES:,} nodes; crop or thin it", path)
    return int(columns * rows)


def _table(
    path: Path, across: Sequence[float], up: Sequence[float], cells: list[str], lines: Array, has_pixels: bool = False
) -> Table:
    """Each axis has its first and last place, and its count of nodes."""
    if len(cells) != (count := _node_count(across[2], up[2], path)):
        raise InputError(f"the header promises {count} values, but {len(cells)} follow; export the grid again", path)
    with np.errstate(all="ignore"):  # what overflows is refused as a cell
        x, y = ([repr(place) for place in np.linspace(a, b, int(n)).tolist()] for a, b, n in (across, up))
    columns: list[Sequence[str]] = [x * len(y), [place for place in y for _ in x], cells]
    table = Grid(path, ["x", "y", "value"], [""] * 3, columns, lines, part=f"a grid of {len(x)} by {len(y)}")
    table.across, table.up, table.has_pixels = across, up, has_pixels
    table.filled = np.array([bool(cell) for cell in cells])
    if not any(cells):
        raise InputError("every node of the grid is blank", path)
    return table.select(table.filled, "blank")
