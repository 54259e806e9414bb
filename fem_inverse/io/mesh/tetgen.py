"""TetGen's and Triangle's files. meshio reads only tetrahedra, and none of the markers on faces and edges."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from fem_inverse.core.arrays import Array
from fem_inverse.io.mesh.lines import Lines, whole
from fem_inverse.io.mesh.raw import Block, RawMesh, node_set, renumbered
from fem_inverse.io.mesh.source import Source


def siblings(path: Path) -> list[Path]:
    suffixes = (".node", ".ele", ".face", ".edge", ".poly")
    return [path.with_suffix(suffix.upper() if path.suffix.isupper() else suffix) for suffix in suffixes]


def read_tetgen(source: Source) -> RawMesh:
    nodes, cells, faces, edges, segments = siblings(source.path)
    with source.lines("#", nodes) as lines:
        count, dimension, attributes, marked = [*map(int, lines.line()), 0, 0][:4]
        shape = {2: "triangle", 3: "tetrahedron"}[dimension]
        rows = _rows(lines, count, 1 + dimension + attributes + bool(marked))
        numbers, raw = whole(rows[:, 0]), RawMesh(rows[:, 1 : 1 + dimension], [])
        marks = whole(rows[:, 1 + dimension + attributes]) if marked else np.zeros(count, int)
    with source.lines("#", cells) as lines:
        count, width, attributes = [*map(int, lines.line()), 0][:3]
        rows = _rows(lines, count, 1 + width + attributes)
        block = Block(shape, renumbered(numbers, whole(rows[:, 1 : 1 + width])))
        if attributes > 0:  # the region's comes last, and may be any number
            values, tags = np.unique(rows[:, width + attributes], return_inverse=True)
            for part, value in zip(block.by_tag(tags), values.tolist(), strict=True):
                raw.blocks.append(
                    part.part(slice(None), (None, int(value)) if value.is_integer() else (str(value), None))
                )
        else:
            raw.blocks.append(block)
    lists = [(faces, "triangle", 3), (edges, "interval", 2)] if dimension == 3 else [(edges, "interval", 2)]
    if dimension == 2 and not edges.is_file():
        lists = [(segments, "interval", 2)]
    for path, shape, corners in (entry for entry in lists if entry[0].is_file()):
        with source.lines("#", path) as lines:
            # A .poly file that has nodes of its own is the input of a run, and not its result.
            if path == segments and int(lines.line()[0]):
                continue
            count, marked = [*map(int, lines.line()), 0][:2]
            if marked and count:
                rows = whole(_rows(lines, count, 2 + corners))
                # For second order, TetGen lists the further nodes before the marker.
                full = corners * (corners + 1) // 2
                column = 1 + (full if width == 10 and rows.shape[1] >= full + 2 else corners)
                raw.blocks += Block(shape, renumbered(numbers, rows[:, 1 : 1 + corners])).marked(rows[:, column])
    raw.blocks += node_set(np.arange(len(numbers))).marked(marks)
    return raw


def _rows(lines: Lines, count: int, least: int) -> Array:
    """So many lines that are as long as the first."""
    first = np.array(lines.line(), float)
    if len(first) < least:
        raise ValueError(f"the header announces {least} numbers on each line, and this one has {len(first)}")
    return np.vstack([first, lines.table(count - 1, len(first), float)])
