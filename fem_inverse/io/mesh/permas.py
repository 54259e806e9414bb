"""PERMAS's input files. meshio reads little more than it writes, and drops the sets."""

from __future__ import annotations

import re
from collections import defaultdict

import numpy as np

from fem_inverse.io.mesh.raw import Elements, RawMesh, element_set, node_set, renumbered
from fem_inverse.io.mesh.source import Source

# The shape, the names of its types, and their nodes in the order that puts the corners first.
_CELLS = (
    ("vertex", "PLOT1", [0]),
    ("interval", "PLOTL2 FLA2 BECOS BECOC BETAC BECOP BETOP BEAM2 FSCPIPE2", [0, 1]),
    ("triangle", "PLOTA3 LOADA3 SHELL3 TRIA3 TRIA3K TRIA3S TRIMS3", [0, 1, 2]),
    ("triangle", "LOADA6 TRIMS6", [0, 2, 4, 1, 3, 5]),
    ("quadrilateral", "PLOTA4 LOADA4 SHELL4 QUAD4 QUAD4S QUAMS4", [0, 1, 2, 3]),
    ("quadrilateral", "PLOTA9 LOADA9 QUAMS9", [0, 2, 8, 6, 1, 5, 7, 3, 4]),
    ("tetrahedron", "TET4", [0, 1, 2, 3]),
    ("tetrahedron", "TET10", [0, 2, 4, 9, 1, 3, 5, 6, 7, 8]),
    ("pyramid", "PYRA5", [0, 1, 2, 3, 4]),
    ("wedge", "PENTA6", [0, 1, 2, 3, 4, 5]),
    ("hexahedron", "HEXE8 HEXFO8", [0, 1, 2, 3, 4, 5, 6, 7]),
)
_TYPES = {name: (shape, order) for shape, names, order in _CELLS for name in names.split()}


def read_permas(source: Source) -> RawMesh:
    nodes: dict[int, list[float]] = {}
    sets: dict[tuple[str, str], list[int]] = defaultdict(list)
    elements, keyword, options, row = Elements(), "", dict[str, str](), list[int]()
    with source.lines("!") as lines:
        for words in lines:
            if words[0].startswith("$"):
                keyword, pairs = words[0][1:5].upper(), re.findall(r"\b(\w+) ?= ?(\S+)", " ".join(words))
                options = {key.upper(): value for key, value in pairs}
                if keyword in ("COOR", "NSET", "ESET") and re.search(
                    r"(?i)\b(CYL|SPH|RULE|RSYS)", " ".join(words[1:]).replace(options.get("NAME", "\0"), "")
                ):
                    raise ValueError("only Cartesian coordinates and plain lists are supported")
            elif keyword == "COOR":
                nodes[int(words[0])] = [*map(float, words[1:4]), 0.0, 0.0, 0.0][:3]
                sets["NSET", options.get("NSET", "")].append(int(words[0]))
            elif keyword == "ELEM":
                shape, order = _TYPES[options["TYPE"].upper()]
                row += [int(word) for word in words if word != "&"]
                if len(row) > len(order):
                    elements.add(shape, [row[1 + place] for place in order], 0, row[0])
                    sets["ESET", options.get("ESET", "")].append(row[0])
                    row = []
            elif keyword in ("NSET", "ESET"):
                sets[keyword, options.get("NAME") or options[keyword]] += [int(word) for word in words if word != "&"]
        if row:
            raise ValueError("the last element is not complete")
    tags = np.array(list(nodes))
    numbered = [(block.part(slice(None)), numbers) for block, numbers in elements.blocks(tags)]
    raw = RawMesh(np.array(list(nodes.values())), [block for block, _ in numbered])
    for (kind, name), members in sets.items():
        if name and kind == "ESET":
            raw.blocks += element_set(numbered, members, (name, None))
        elif name:
            raw.blocks.append(node_set(renumbered(tags, np.array(members)), (name, None)))
    return raw
