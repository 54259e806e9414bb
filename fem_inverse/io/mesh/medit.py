"""Medit's files, text and binary. meshio stops at keywords that it does not know, and drops second-order cells."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from fem_inverse.core.arrays import Array
from fem_inverse.io.mesh.lines import Lines, whole
from fem_inverse.io.mesh.raw import Block, RawMesh, node_set
from fem_inverse.io.mesh.source import Source
from fem_inverse.io.text import decode

# The keyword, its code in a binary file, the shape, and the number of nodes.
_CELLS = (
    ("edges", 5, "interval", 2),
    ("triangles", 6, "triangle", 3),
    ("quadrilaterals", 7, "quadrilateral", 4),
    ("tetrahedra", 8, "tetrahedron", 4),
    ("prisms", 9, "wedge", 6),
    ("hexahedra", 10, "hexahedron", 8),
    ("hexaedra", 10, "hexahedron", 8),
    ("pyramids", 49, "pyramid", 5),
    ("trianglesp2", 24, "triangle", 6),
    ("edgesp2", 25, "interval", 3),
    ("quadrilateralsq2", 27, "quadrilateral", 9),
    ("tetrahedrap2", 30, "tetrahedron", 10),
    ("hexahedraq2", 33, "hexahedron", 27),
    ("prismsp2", 86, "wedge", 18),
    ("pyramidsp2", 87, "pyramid", 14),
)
_TYPES = {key: (shape, count) for name, code, shape, count in _CELLS for key in (name, code)}
_DIMENSION, _VERTICES, _END = 3, 4, 54

# A shape, or "vertex" for the nodes, and a row for each with its reference number last.
Tables = Iterator[tuple[str, Array]]


def read_medit(source: Source) -> RawMesh:
    data = source.data()
    order = {b"\1\0\0\0": "<", b"\0\0\0\1": ">"}.get(data[:4])
    tables = list(_binary(data, order) if order else _text(Lines(decode(data, source.path), source.path, "#")))
    nodes = next((rows for shape, rows in tables if shape == "vertex"), None)
    if nodes is None:
        raise ValueError("it has no Vertices")
    raw = RawMesh(nodes[:, :-1], [])
    for shape, rows in tables:
        if shape != "vertex":
            raw.blocks += Block(shape, rows[:, :-1] - 1).by_tag(rows[:, -1])
    for block in raw.blocks:
        block.labels = [label for label in block.labels if label[1]]
    raw.blocks += node_set(np.arange(len(nodes))).marked(whole(nodes[:, -1]))
    return raw


def _text(lines: Lines) -> Tables:
    with lines:
        if lines.word().lower() != "meshversionformatted":
            raise ValueError("a Medit mesh starts with MeshVersionFormatted")
        dimension = 3
        while (keyword := lines.word("end").lower()) != "end":
            if keyword == "dimension":
                dimension = lines.count()
            elif keyword == "vertices":
                yield "vertex", lines.table(lines.count(), dimension + 1, float)
            elif keyword in _TYPES:
                yield _TYPES[keyword][0], lines.table(lines.count(), _TYPES[keyword][1] + 1)
            else:
                continue
            if keyword != "dimension" and not lines.peek()[:1].isalpha():
                raise ValueError(f"it has more {keyword} than it announces")


def _binary(data: bytes, order: str) -> Tables:
    version = int(np.frombuffer(data, order + "i4", 2)[1])
    integer, real, offset = (
        order + kind for kind in {1: "i4 f4 i4", 2: "i4 f8 i4", 3: "i4 f8 i8"}.get(version, "i8 f8 i8").split()
    )
    position, dimension, head = 8, 3, np.dtype([("code", order + "i4"), ("next", offset)])
    while position < len(data) and int(np.frombuffer(data, order + "i4", 1, position)[0]) != _END:
        code, following = np.frombuffer(data, head, 1, position)[0].tolist()
        start = position + head.itemsize
        if code == _DIMENSION:
            dimension = {2: 2, 3: 3}[int(np.frombuffer(data, order + "i4", 1, start)[0])]
        elif code == _VERTICES or code in _TYPES:
            shape, width = _TYPES.get(code, ("vertex", dimension))
            layout = [("row", real if code == _VERTICES else integer, width), ("mark", integer)]
            count = max(int(np.frombuffer(data, integer, 1, start)[0]), 0)
            rows = np.frombuffer(data, layout, count, start + np.dtype(integer).itemsize)
            yield shape, np.column_stack([rows["row"], rows["mark"].astype(np.int64)])
        if 0 != following <= position:
            raise ValueError("its sections are out of order")
        position = following or len(data)
