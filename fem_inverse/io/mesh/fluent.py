"""Ansys Fluent's meshes. They list faces, from which meshio builds no cells."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from fem_inverse.core.arrays import Array
from fem_inverse.core.errors import InputError
from fem_inverse.io.mesh.raw import FACET_SHAPES, SHAPES, Elements, RawMesh
from fem_inverse.io.mesh.source import Source

_SECTION = re.compile(rb"\(\s{0,9}(|20|30)(10|12|13)\s{0,9}\(([0-9a-fA-F\s]{1,99})\)\s{0,9}(\(?)")
_ZONE = re.compile(rb"\((?:39|45)\s{0,9}\((\d+)\s+([^\s()]+)\s+([^\s()]+)")
_NODES, _CELLS, _INTERIOR = 10, 12, 2
# By the number of faces and of corners.
_SHAPES = {2: {(3, 3): "triangle", (4, 4): "quadrilateral"}}
_SHAPES[3] = {(4, 4): "tetrahedron", (5, 5): "pyramid", (5, 6): "wedge", (6, 8): "hexahedron"}
_TYPES = {1: "triangle", 2: "tetrahedron", 3: "quadrilateral", 4: "hexahedron", 5: "pyramid", 6: "wedge"}


def read_fluent(source: Source) -> RawMesh:
    data, tags, points, elements = source.data(), [], [], Elements()
    zones: list[tuple[int, int, int]] = []
    faces: dict[int, list[list[int]]] = defaultdict(list)
    for section, packing, (zone, first, last, state, *rest), body, start in _sections(data):
        count, kind = last - first + 1, rest[0] if rest else 0
        try:
            if section == _CELLS and not (body and kind):
                zones += [(zone, first, last)] * (zone != 0 and state != 0)
            elif body and section == _NODES:
                real = "<f4" if packing == b"20" else "<f8"
                values = _binary(body, real) if packing else np.array(body.split(), float)
                points.append(values.reshape(count, -1))
                tags.append(first + np.arange(count))
            elif body and section == _CELLS:  # meshio lists the cells' nodes instead
                for row in (
                    _integers(body, packing and ("<i4" if packing == b"20" else "<i8")).reshape(count, -1).tolist()
                ):
                    elements.add(_TYPES[kind], row, zone)
            elif body:
                for nodes, sides in _faces(_integers(body, packing and "<i4").tolist(), kind):
                    for cell in filter(None, sides):
                        faces[cell].append(nodes)
                    if state != _INTERIOR:
                        elements.add(FACET_SHAPES[len(nodes)], nodes, zone)
        except (ValueError, KeyError, OverflowError) as error:
            cause = f"cannot read section {section}: {error}; export the mesh again, without polyhedra"
            raise InputError(cause, source.path, data.count(b"\n", 0, start) + 1) from error
    if not points:
        raise ValueError("it has no nodes")
    if sum(last - first + 1 for _, first, last in zones) not in (0, len(faces)):
        raise ValueError("its faces do not bound the cells that it announces")
    for zone, first, last in zones or [(0, 1, len(faces))]:
        for cell in range(first, min(last, first + len(faces)) + 1):
            elements.add(*_cell(faces[cell]), zone)
    listed = {int(number): name.decode(errors="replace") for number, _, name in _ZONE.findall(data)}
    names = {(dimension, number): name for number, name in listed.items() for dimension in (1, 2, 3)}
    return RawMesh(np.concatenate(points), [block for block, _ in elements.blocks(np.concatenate(tags), names)])


def _sections(data: bytes) -> Iterator[tuple[int, bytes, list[int], bytes, int]]:
    """The number of each, its mark if it is binary, its header, its body, and where it starts."""
    position = 0
    while found := _SECTION.search(data, position):
        position, body = found.end(), b""
        if found[4]:
            if (end := data.find(b"End of Binary Section" if found[1] else b")", position)) < 0:
                raise ValueError("it ends inside a section")
            body, position = data[position : data.rindex(b")", 0, end + 1)], end
        yield (
            int(found[2]),
            found[1],
            [int(word, 16) for word in found[3].split()],
            body if body.strip() else b"",
            found.start(),
        )


def _binary(body: bytes, kind: str) -> Array:
    # meshio puts a line break on either side.
    return np.frombuffer(body[1:-1] if len(body) % 4 == 2 else body[: len(body) // 4 * 4], kind)


def _integers(body: bytes, kind: str | bytes) -> Array:
    return (
        _binary(body, kind) if isinstance(kind, str) else np.array([int(word, 16) for word in body.split()], np.int64)
    )


def _faces(numbers: list[int], kind: int) -> Iterator[tuple[list[int], list[int]]]:
    """The nodes of each face, and the cells on its two sides. Unless all are alike, each starts with its size."""
    position, mixed = 0, kind not in (2, 3, 4)
    while position < len(numbers):
        size, position = numbers[position] if mixed else kind, position + mixed
        if size not in (2, 3, 4):
            raise ValueError(f"a face has {size} corners")
        yield numbers[position : position + size], numbers[position + size : position + size + 2]
        position += size + 2
    if position != len(numbers):
        raise ValueError("its last face is not complete")


def _cell(faces: list[list[int]]) -> tuple[str, list[int]]:
    """The shape and the corners: those of one face, and then the apex or the corner across from each."""
    corners = set().union(*faces)
    shape = _SHAPES[2 if faces and len(faces[0]) == 2 else 3].get((len(faces), len(corners)))
    if shape is None:
        raise ValueError("it has polyhedra or hanging nodes, which are not supported")
    base = (min if shape == "wedge" else max)(faces, key=len)
    if SHAPES[shape][1] == len(base) + 1:
        return shape, [*base, *corners.difference(base)]
    edges = [(face[k - 1], face[k]) for face in faces for k in range(len(face))]
    across = {a: b for edge in edges for a, b in (edge, edge[::-1]) if b not in base}
    return shape, base + [across[node] for node in (base[::-1] if shape == "quadrilateral" else base)]
