"""Kratos's .mdpa files. meshio ignores their node numbers, properties and sub-model parts."""

from __future__ import annotations

import re
from collections import defaultdict

import numpy as np

from fem_inverse.io.mesh.raw import Elements, RawMesh, element_set, node_set, renumbered
from fem_inverse.io.mesh.source import Source

# By dimension and number of nodes.
_SHAPES = {(0, 1): "vertex", (1, 2): "interval", (1, 3): "interval", (2, 3): "triangle", (2, 6): "triangle"}
_SHAPES |= {(2, count): "quadrilateral" for count in (4, 8, 9)} | {(3, 4): "tetrahedron", (3, 10): "tetrahedron"}
_SHAPES |= {(3, 5): "pyramid", (3, 13): "pyramid", (3, 6): "wedge", (3, 15): "wedge"}
_SHAPES |= {(3, count): "hexahedron" for count in (8, 20, 27)}
_HINTS = (
    ("Point", 0),
    ("Line[23]D|LineLoad|LineCond|Truss|Beam", 1),
    ("Triang|Quadrilat|Surface|Shell|Membrane", 2),
    ("Tetra|Hexa|Prism|Pyram", 3),
)


def read_kratos(source: Source) -> RawMesh:
    nodes: dict[int, list[float]] = {}
    listed = {"Elements": Elements(), "Conditions": Elements(), "Geometries": Elements()}
    members: dict[tuple[str, str], list[int]] = defaultdict(list)
    inside: list[tuple[str, str]] = []
    with source.lines("//") as lines:
        for words in lines:
            kind, name = inside[-1] if inside else ("", "")
            if words[0] == "Begin":
                inside.append((words[1], " ".join(words[2:])))
            elif words[0] == "End":
                inside.pop()
            elif kind == "Nodes":
                nodes[int(words[0])] = [float(words[axis]) for axis in (1, 2, 3)]
            elif kind in listed:
                number, tag, *corners = map(int, [words[0], "0", *words[1:]] if kind == "Geometries" else words)
                listed[kind].add(_shape(kind, name, len(corners)), corners, tag, number)
            elif (what := kind.removeprefix("SubModelPart")) in (*listed, "Nodes"):
                members[inside[-2][1], what] += map(int, words)
        if inside:
            raise ValueError(f"the file ends inside its {inside[-1][0]}")
    tags = np.array(list(nodes))
    numbered = {kind: elements.blocks(tags) for kind, elements in listed.items()}
    raw = RawMesh(np.array(list(nodes.values())), [block for pairs in numbered.values() for block, _ in pairs])
    for block in raw.blocks:
        block.labels = [label for label in block.labels if label[1]]
    for (name, what), numbers in members.items():
        if what != "Nodes":
            raw.blocks += element_set(numbered[what], numbers, (name, None))
        elif not any((name, kind) in members for kind in listed):
            raw.blocks.append(node_set(renumbered(tags, np.array(numbers)), (name, None)))
    return raw


def _shape(kind: str, name: str, count: int) -> str:
    """A name such as Element3D4N gives the space's dimension. Conditions have one less."""
    dimension = next((hint for pattern, hint in _HINTS if re.search(pattern, name)), None)
    if dimension is None:
        dimension = (2 if "2D" in name else 3) - (kind == "Conditions")
    while dimension and (dimension, count) not in _SHAPES:
        dimension -= 1
    return _SHAPES[dimension, count]
