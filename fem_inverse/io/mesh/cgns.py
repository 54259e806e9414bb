"""Unstructured CGNS files in their HDF5 form. meshio reads only the tetrahedra that it wrote itself."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from fem_inverse.core.arrays import Array
from fem_inverse.io.mesh.raw import Block, Elements, RawMesh, combined, element_set, node_set
from fem_inverse.io.mesh.source import Source, characters, stored

_NODE_COUNTS = {
    "vertex": {2: 1},
    "interval": {3: 2, 4: 3},
    "triangle": {5: 3, 6: 6},
    "quadrilateral": {7: 4, 8: 8, 9: 9},
    "tetrahedron": {10: 4, 11: 10},
    "pyramid": {12: 5, 21: 13, 13: 14},
    "wedge": {14: 6, 15: 15, 16: 18},
    "hexahedron": {17: 8, 18: 20, 19: 27},
}
_TYPES = {code: (shape, count) for shape, codes in _NODE_COUNTS.items() for code, count in codes.items()}
_TETRAHEDRON, _MIXED = 10, 20


def read_cgns(source: Source) -> RawMesh:
    with source.hdf5() as file:
        zones = [(base, name, zone) for _, base in _children(file) for name, zone in _children(base, "GridCoordinates")]
        if len({base.name for base, _, _ in zones}) > 1:
            raise ValueError("it has several bases, and only one is supported")
        parts = [_zone(base, zone) for base, _, zone in zones]
    for (_, name, _), part in zip(zones, parts, strict=True):
        top = max(block.dimension for block in part.blocks)
        part.blocks += [
            Block(b.shape, b.nodes, [(name, None)]) for b in part.blocks if b.dimension == top and len(zones) > 1
        ]
    return combined(parts)


def _children(node: Any, having: str = ".") -> list[tuple[str, Any]]:
    return [(name, child) for name, child in node.items() if hasattr(child, "items") and having in child]


def _value(node: Any, name: str = ".") -> Array:
    return stored(node[name][" data"]).ravel()


def _zone(base: Any, zone: Any) -> RawMesh:
    axes = [f"GridCoordinates/Coordinate{axis}" for axis in "XYZ"]
    raw = RawMesh(np.column_stack([_value(zone, axis) for axis in axes if axis in zone]), [])
    numbered = [
        pair for name, section in _children(zone, "ElementConnectivity") for pair in _section(name, section, raw)
    ]
    if not numbered:
        raise ValueError("a zone lists no elements, and structured zones are not supported")
    raw.blocks = [block for block, _ in numbered]
    for name, patch in _children(zone.get("ZoneBC", {})):
        place = characters(_value(patch, "GridLocation")) if "GridLocation" in patch else "Vertex"
        names = [name]
        if "FamilyName" in patch:  # a family may belong to further ones, as with Gmsh's physical groups
            names.append(family := characters(_value(patch, "FamilyName")))
            parents = _children(base[family], " data") if family in base else []
            names += [characters(_value(node)) for _, node in parents if node.attrs.get("label") == b"FamilyName_t"]
        for key in sorted({"PointList", "PointRange", "ElementList", "ElementRange"}.intersection(patch)):
            members, of_nodes = _value(patch, key).astype(np.int64), key.startswith("Point") and place == "Vertex"
            if key.endswith("Range"):
                known = np.arange(len(raw.points)) + 1 if of_nodes else np.concatenate([n for _, n in numbered])
                members = known[(members[0] <= known) & (known <= members[1])]
            for label in ((each, None) for each in dict.fromkeys(names)):
                raw.blocks += [node_set(members - 1, label)] if of_nodes else element_set(numbered, members, label)
    return raw


def _section(name: str, section: Any, raw: RawMesh) -> Iterator[tuple[Block, Array]]:
    code = int(_value(section)[0]) if " data" in section else _TETRAHEDRON  # meshio writes no type
    first, nodes = int(_value(section, "ElementRange")[0]), _value(section, "ElementConnectivity").astype(np.int64)
    if code != _MIXED:
        shape, count = _type(code)
        yield Block(shape, nodes.reshape(-1, count) - 1, [(name, None)]), first + np.arange(len(nodes) // count)
        return
    elements, listed, position = Elements(), nodes.tolist(), 0
    while position < len(listed):
        shape, count = _type(listed[position])
        elements.add(shape, listed[position + 1 : position + 1 + count], 0, first)
        position, first = position + 1 + count, first + 1
    for block, numbers in elements.blocks(np.arange(len(raw.points)) + 1):
        yield Block(block.shape, block.nodes, [(name, None)]), numbers


def _type(code: int) -> tuple[str, int]:
    if code not in _TYPES:
        raise ValueError(f"elements of type {code}, such as polyhedra, are not supported")
    return _TYPES[code]
