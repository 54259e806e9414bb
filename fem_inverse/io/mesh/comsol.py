"""COMSOL's text files: its own format with selections, and the sectionwise export."""

from __future__ import annotations

import re

import numpy as np

from fem_inverse.io.mesh.lines import Lines, whole
from fem_inverse.io.mesh.raw import Block, RawMesh, combined, scalar_fields
from fem_inverse.io.mesh.source import Source

_SHAPES = {"vtx": "vertex", "edg": "interval", "tri": "triangle", "qua": "quadrilateral", "tet": "tetrahedron"}
_SHAPES |= {"pyr": "pyramid", "pri": "wedge", "hex": "hexahedron"}


def read_comsol(source: Source) -> RawMesh:
    with source.lines("#") as lines:
        lines.table(1, 2)
        tags = [_string(lines) for _ in range(lines.count())]
        for _ in range(lines.count()):
            _string(lines)
        meshes: dict[str, RawMesh] = {}
        selections = []
        for tag in tags:
            lines.table(1, 3)
            kind, version = _string(lines), lines.count()
            if kind == "Mesh":
                meshes[tag] = _mesh(lines, version)
            elif kind == "Selection":
                selections.append((_string(lines), _string(lines), lines.count(), lines.table(lines.count(), 1)[:, 0]))
            else:
                raise ValueError(f"it holds an object of class {kind}, where a mesh is needed")
        for name, tag, dimension, entities in selections:
            mesh = meshes[tag if len(meshes) != 1 else next(iter(meshes))]
            shown = set((entities + (dimension < max(block.dimension for block in mesh.blocks))).tolist())
            for block in mesh.blocks:
                if block.dimension == dimension and block.labels and block.labels[0][1] in shown:
                    block.labels.append((name, None))
    return combined(list(meshes.values()))


def _string(lines: Lines) -> str:
    """Its length comes first, and it may hold blanks or a #."""
    length = lines.count()
    if not (start := re.search(rf"(?<!\S){length}(?:\s|$)", lines.text)):
        raise ValueError("a name must follow its length")
    text = lines.text[start.end() : start.end() + length]
    for _ in text.partition("#")[0].split():
        lines.word()
    return text.strip()


def _mesh(lines: Lines, version: int) -> RawMesh:
    dimension = lines.count()
    if version >= 8 and lines.count():  # the geometric model has no stated length, but COMSOL comments what follows
        words = lines.line()
        while "number of mesh vertices" not in lines.text.lower():
            words = lines.line()
        count = int(words[0])
    else:
        count = lines.count()
    lowest = lines.count() if version < 8 or (lines.peek() and "lowest" in lines.text) else 0
    raw = RawMesh(lines.table(count, dimension, float), [])
    for _ in range(lines.count()):
        shape, width = _SHAPES[_string(lines)[:3]], lines.count()
        block = Block(shape, lines.table(lines.count(), width) - lowest).from_rows()
        if version < 4:
            _skip_parameters(lines)
        entities = lines.table(lines.count(), 1)[:, 0]
        if version < 4:
            lines.table(lines.count(), 2)
        # COMSOL shows boundaries, edges and points from 1, and stores them from 0.
        raw.blocks += block.by_tag(entities + (block.dimension < dimension)) if len(entities) else [block]
    return raw


def _skip_parameters(lines: Lines) -> None:
    """A line for each, whose length the file does not always state."""
    lines.count()
    for _ in range(lines.count()):
        lines.line()


def read_sectionwise(source: Source) -> RawMesh:
    sections: list[tuple[str, list[list[float]]]] = [("", [])]
    with source.lines("#") as lines:
        for words in lines:
            if words[0].startswith("%"):
                sections.append((lines.text.strip("% \t"), []))
            else:
                sections[-1][1].append([*map(float, words)])
    tables = {title: np.array(rows) for title, rows in sections if rows}
    points = tables["Coordinates"]
    fields = {title[6:-1]: values for title, values in tables.items() if title.startswith("Data (")}
    raw = RawMesh(points, [], scalar_fields(fields, len(points)))
    for title, rows in tables.items():
        if title.startswith("Elements ("):
            raw.blocks.append(Block(_SHAPES.get(title[10:13], "interval"), whole(rows) - 1).from_rows())
    return raw
