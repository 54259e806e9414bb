"""Gmsh 2.2, 4.0 and 4.1 files, text and binary.

Gmsh's own module needs libGL, which cluster nodes lack. meshio refuses a file in which only some
elements are in groups, and keeps one group for an element that is in several.
"""

from __future__ import annotations

import re
from collections import defaultdict

import numpy as np

from fem_inverse.core.arrays import Array
from fem_inverse.core.errors import InputError
from fem_inverse.io.mesh.gmsh_views import add_views
from fem_inverse.io.mesh.raw import SHAPES, Block, RawMesh, renumbered
from fem_inverse.io.mesh.source import Source
from fem_inverse.io.text import decode

# For each shape, Gmsh's element types and their node counts.
_NODE_COUNTS = {
    "vertex": {15: 1},
    "interval": {1: 2, 8: 3, 26: 4, 27: 5, 28: 6},
    "triangle": {2: 3, 9: 6, 20: 9, 21: 10, 23: 15, 25: 21},
    "quadrilateral": {3: 4, 16: 8, 10: 9, 36: 16, 37: 25},
    "tetrahedron": {4: 4, 11: 10, 29: 20, 30: 35},
    "pyramid": {7: 5, 19: 13, 14: 14},
    "wedge": {6: 6, 18: 15, 13: 18},
    "hexahedron": {5: 8, 17: 20, 12: 27, 92: 64},
}
_TYPES = {code: (shape, count) for shape, codes in _NODE_COUNTS.items() for code, count in codes.items()}
_HEXAHEDRON = [*range(9), 11, 13, 9, 16, 18, 19, 17, 10, 12, 14, 15, 22, 23, 21, 24, 20, 25, 26]
_TO_VTK = {11: [*range(8), 9, 8], 17: _HEXAHEDRON[:20], 12: _HEXAHEDRON}

# An element type, the elements' node numbers, the numbers of their groups, and their own.
Elements = list[tuple[int, Array, list[int], Array]]


class _Section:
    """The numbers of one section, read in order. Kinds: "i" int, "s" size_t, "d" double."""

    def __init__(self, body: bytes, types: dict[str, str] | None) -> None:
        self.body, self.types, self.position = body, types, 0
        self.numbers = np.array(body.split() if types is None else [], dtype=float)

    def take(self, kind: str, count: int) -> Array:
        start = self.position
        self.position += count * (1 if self.types is None else np.dtype(self.types[kind]).itemsize)
        if count < 0 or self.position > len(self.numbers if self.types is None else self.body):
            raise ValueError("it holds fewer entries than it announces")
        if self.types is None:
            values = self.numbers[start : self.position]
        else:
            values = np.frombuffer(self.body, self.types[kind], count, start)
        return values.astype(float if kind == "d" else np.int64)

    def one(self, kind: str) -> int:
        return int(self.take(kind, 1)[0])

    def numbered(self, count: int, width: int) -> tuple[Array, Array]:
        """The numbers and coordinates of nodes that are each an int and `width` doubles."""
        if count < 0 or not 3 <= width <= 6:
            raise ValueError("a block of nodes has an impossible size")
        if self.types is None:
            rows = self.take("d", count * (1 + width)).reshape(count, 1 + width)
            return rows[:, 0].astype(np.int64), rows[:, 1:4]
        layout = [("tag", self.types["i"]), ("point", self.types["d"], width)]
        records = np.frombuffer(self.body, layout, count, self.position)
        self.position += records.nbytes
        return records["tag"].astype(np.int64), records["point"][:, :3]


def read_gmsh(source: Source) -> RawMesh:
    data, path = source.data(), source.path
    header = re.search(rb"\$MeshFormat\s+(\S+)\s+([01])\s+([48])[ \t]*\r?\n?", data[:10000])
    if header is None:
        data = decode(data, path).encode()
        header = re.search(rb"\$MeshFormat\s+(\S+)\s+(0)\s+([48])", data[:10000])
    if header is None:
        raise InputError("this is not a Gmsh mesh: it does not start with $MeshFormat", path, 1)
    version = header[1].decode(errors="replace")
    if not (version.startswith("2") or version in ("4", "4.0", "4.1")):
        raise InputError(f"Gmsh format {version} is not supported; save the mesh as version 4.1 or 2.2", path, 2)
    order = "<" if data[header.end() : header.end() + 1] == b"\x01" else ">"
    types = {"i": order + "i4", "s": f"{order}u{int(header[3])}", "d": order + "f8"} if header[2] == b"1" else None
    where = ("MeshFormat", 0)

    def section(name: str, required: bool = True) -> bytes:
        nonlocal where
        start = re.search(rb"\$%b[ \t]*\r?\n" % name.encode(), data)
        if start is None:
            if required:
                raise InputError(f"it has no ${name} section; mesh the geometry, then save again", path)
            return b""
        where = (name, start.start())
        end = data.find(b"$End" + name.encode(), start.end())
        if end < 0:
            raise ValueError("the file ends inside it")
        return data[start.end() : end]

    try:
        if b"$PartitionedEntities" in data:
            raise InputError("this mesh is partitioned; save it whole, and it will be partitioned on reading", path)
        listed = re.findall(r'\b(\d+)\s+(\d+)\s+"(.*)"', decode(section("PhysicalNames", False), path))
        names = {(int(dimension), int(number)): name for dimension, number, name in listed}
        if version.startswith("4"):
            entities, early = section("Entities", False), version != "4.1"
            groups = _entity_groups(_Section(entities, types), early) if entities else {}
            tags, points = (_nodes_40 if early else _nodes_41)(_Section(section("Nodes"), types))
            elements = _elements_4(_Section(section("Elements"), types), groups, early)
        else:
            tags, points = _nodes_2(section("Nodes"), types)
            elements = _elements_2(section("Elements"), types)
        # A group may have a name and no elements.
        empty = {0: "vertex", 1: "interval", 2: "triangle", 3: "tetrahedron"}
        unused = [Block(empty[d], np.zeros((0, d + 1), int), [(name, n)]) for (d, n), name in names.items() if d < 4]
        blocks = []
        for code, nodes, numbers, _ in elements:
            shape = _TYPES[code][0]
            indices = renumbered(tags, nodes)[:, _TO_VTK.get(code, slice(None))]
            blocks.append(Block(shape, indices, [(names.get((SHAPES[shape][0], n)), n) for n in numbers]))
    except InputError:
        raise
    except (ValueError, IndexError) as error:
        line = data.count(b"\n", 0, where[1]) + 1
        raise InputError(f"the ${where[0]} section is damaged: {error}; save the mesh again", path, line) from error
    raw = RawMesh(points, blocks + unused)
    if source.wants_arrays:
        add_views(raw, data, types, tags, [(block, each[3]) for block, each in zip(blocks, elements, strict=True)])
    return raw


def _node_count(code: int) -> int:
    if code not in _TYPES:
        raise ValueError(f"element type {code} is not supported")
    return _TYPES[code][1]


def _entity_groups(section: _Section, early: bool) -> dict[tuple[int, int], list[int]]:
    groups = {}
    for dimension, count in enumerate(section.take("s", 4)):
        for _ in range(count):
            tag = section.one("i")
            section.take("d", 6 if dimension or early else 3)
            groups[dimension, tag] = np.abs(section.take("i", section.one("s"))).tolist()
            if dimension:
                section.take("i", section.one("s"))
    return groups


def _nodes_40(section: _Section) -> tuple[Array, Array]:
    parts = []
    for _ in range(section.take("s", 2)[0]):
        _, dimension, parametric = section.take("i", 3).tolist()
        parts.append(section.numbered(section.one("s"), 3 + dimension * parametric))
    tags, points = zip(*parts, strict=True)
    return np.concatenate(tags), np.concatenate(points)


def _nodes_41(section: _Section) -> tuple[Array, Array]:
    tags, points = [], []
    for _ in range(section.take("s", 4)[0]):
        dimension, _, parametric = section.take("i", 3).tolist()
        count, width = section.one("s"), 3 + dimension * parametric
        tags.append(section.take("s", count))
        points.append(section.take("d", count * width).reshape(count, width)[:, :3])
    return np.concatenate(tags), np.concatenate(points)


def _elements_4(section: _Section, groups: dict[tuple[int, int], list[int]], early: bool) -> Elements:
    """`early` is version 4.0."""
    elements = []
    for _ in range(section.take("s", 2 if early else 4)[0]):
        first, second, code = section.take("i", 3).tolist()
        count, width = section.one("s"), 1 + _node_count(code)
        rows = section.take("i" if early else "s", count * width).reshape(count, width)
        elements.append((code, rows[:, 1:], groups.get((second, first) if early else (first, second), []), rows[:, 0]))
    return elements


def _nodes_2(body: bytes, types: dict[str, str] | None) -> tuple[Array, Array]:
    count, rest = body.lstrip().split(b"\n", 1)
    return _Section(rest, types).numbered(int(count), 3)


def _elements_2(body: bytes, types: dict[str, str] | None) -> Elements:
    count, rest = body.lstrip().split(b"\n", 1)
    numbers = (
        list(map(int, rest.split())) if types is None else np.frombuffer(rest, types["i"], len(rest) // 4).tolist()
    )
    found: dict[tuple[int, int], list[list[int]]] = defaultdict(list)
    own: dict[tuple[int, int], list[int]] = defaultdict(list)
    position = code = tag_count = left = 0
    for _ in range(int(count)):
        if types is None:
            number, code, tag_count = numbers[position : position + 3]
            position += 3
        else:
            # A binary file gives the type once for a run of elements.
            if left == 0:
                code, left, tag_count = numbers[position : position + 3]
                position += 3
            number, position, left = numbers[position], position + 1, left - 1
        group, start = numbers[position] if tag_count else 0, position + tag_count
        position = start + _node_count(code)
        if position > len(numbers) or tag_count < 0:
            raise ValueError("it holds fewer entries than it announces")
        found[code, group].append(numbers[start:position])
        own[code, group].append(number)
    return [
        (code, np.array(rows), [group] if group else [], np.array(own[code, group]))
        for (code, group), rows in found.items()
    ]
