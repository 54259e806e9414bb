"""Netgen's .vol files. meshio refuses those of recent versions."""

from __future__ import annotations

import numpy as np

from fem_inverse.io.mesh.raw import Elements, RawMesh
from fem_inverse.io.mesh.source import Source

_SHEETS = {3: "triangle", 6: "triangle", 4: "quadrilateral", 8: "quadrilateral"}
_SOLIDS = {4: "tetrahedron", 10: "tetrahedron", 5: "pyramid", 13: "pyramid", 8: "hexahedron", 20: "hexahedron"}
_SOLIDS |= dict.fromkeys((6, 12, 15), "wedge")
# The sections that name groups, by how many dimensions those have less than the mesh.
_NAMES = ("materials", "bcnames", "cd2names", "cd3names")


def read_netgen(source: Source) -> RawMesh:
    dimension, points, elements, names, wrapped = 3, np.zeros((0, 3)), Elements(), {}, False
    with source.lines("#") as lines:
        for section, *_ in lines:
            if section == "endmesh":
                break
            wrapped |= section == "surf1"  # some writers then give each edge a second line
            if section == "dimension":
                dimension = lines.count()
            elif section == "points":
                points = np.array([[*map(float, lines.line()), 0.0][:3] for _ in range(lines.count())]).reshape(-1, 3)
            elif section in _NAMES:
                for index, *words in (lines.line() for _ in range(lines.count())):
                    names[dimension - _NAMES.index(section), int(index)] = " ".join(words)
            elif section.startswith(("surfaceelements", "volumeelements", "edgesegments", "pointelements")):
                for _ in range(lines.count()):
                    shape, nodes, tag = _element(section, lines.line())
                    elements.add(shape, [*map(int, nodes)], tag)
                    if wrapped and shape == "interval":
                        lines.line()
    names = {key: name for key, name in names.items() if name not in ("", "default")}
    raw = RawMesh(points, [block for block, _ in elements.blocks(np.arange(len(points)) + 1, names)])
    for block in raw.blocks:
        # Netgen numbers each face of the geometry, and several may have one name.
        name, number = block.labels[0]
        if name and list(names.values()).count(name) > 1:
            block.labels = [(name, None), (None, number)]
    return raw


def _element(section: str, words: list[str]) -> tuple[str, list[str], int]:
    if section == "volumeelements":
        return _SOLIDS[int(words[1])], words[2 : 2 + int(words[1])], int(words[0])
    if section.startswith("surface"):
        return _SHEETS[int(words[4])], words[5 : 5 + int(words[4])], int(words[1])
    if section == "pointelements":
        return "vertex", words[:1], int(words[1])
    if section == "edgesegmentsgi3":
        return "interval", words[:2], int(words[6]) + 1
    return "interval", words[2:4], int(words[0])
