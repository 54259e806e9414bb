"""The 2DM files of SMS, with materials and nodestrings."""

from __future__ import annotations

import numpy as np

from fem_inverse.core.arrays import Array
from fem_inverse.io.mesh.plan import relief_warning
from fem_inverse.io.mesh.raw import FACETS, Block, Elements, Label, RawMesh, node_set, renumbered
from fem_inverse.io.mesh.source import Source

# The shape, and where each node is on its card. Corners and midside nodes take turns there.
_CARDS = {
    "E2L": ("interval", [0, 1]),
    "E3L": ("interval", [0, 2, 1]),
    "E3T": ("triangle", [0, 1, 2]),
    "E6T": ("triangle", [0, 2, 4, 1, 3, 5]),
    "E4Q": ("quadrilateral", [0, 1, 2, 3]),
    "E8Q": ("quadrilateral", [0, 2, 4, 6, 1, 3, 5, 7]),
    "E9Q": ("quadrilateral", [0, 2, 4, 6, 1, 3, 5, 7, 8]),
}


def read_2dm(source: Source) -> RawMesh:
    numbers, points, elements, names = [], [], Elements(), {}
    strings: list[tuple[list[int], Label]] = []
    string: list[int] = []
    with source.lines("#") as lines:
        for card, *words in lines:
            if card == "ND":
                numbers.append(int(words[0]))
                points.append([float(words[1]), float(words[2]), float(words[3]) if words[3:] else 0.0])
            elif card in _CARDS:
                (shape, order), material = _CARDS[card], words[1 + len(_CARDS[card][1]) :][:1]
                # Some programs put an elevation where the material belongs.
                tag = int(material[0]) if material and material[0].lstrip("-").isdecimal() else 0
                elements.add(shape, [int(words[1 + place]) for place in order], tag)
            elif card == "MAT" and words[1:] and words[1].startswith('"'):
                names[2, int(words[0])] = lines.text.split('"')[1]
            elif card == "NS":
                # The last node is negative. The string's number or name may follow.
                end = next((place + 1 for place, word in enumerate(words) if word.startswith("-")), None)
                string += [abs(int(word)) for word in words[:end]]
                if end:
                    number = int(words.pop(end)) if words[end:] and words[end].isdecimal() else len(strings) + 1
                    strings.append((string, (" ".join(words[end:]).strip('"') or None, number)))
                    string = []
        if string:
            raise ValueError("the last nodestring has no end")
    tags, places = np.array(numbers, np.int64), np.reshape(points, (-1, 3))
    raw = RawMesh(places[:, :2], [block for block, _ in elements.blocks(tags, names)])
    if np.ptp(places[:, 2]) > 0:
        raw.warnings.append(relief_warning("z", places[:, 2].min(), places[:, 2].max()))
    if strings:
        sides = [block.nodes[:, FACETS[block.shape]].reshape(-1, 2) for block in raw.blocks if block.dimension == 2]
        edges, corners = np.unique(np.sort(np.concatenate(sides)) @ [len(tags), 1]), np.zeros(len(tags), bool)
        corners[np.concatenate(sides)] = True
        raw.blocks += [
            _nodestring(renumbered(tags, np.array(nodes)), label, corners, edges) for nodes, label in strings
        ]
    return raw


def _nodestring(nodes: Array, label: Label, corners: Array, edges: Array) -> Block:
    """The edges along it, or its nodes if it jumps across cells."""
    chain = nodes[corners[nodes]]
    pairs = np.column_stack([chain[:-1], chain[1:]])
    keys = np.sort(pairs) @ [len(corners), 1]
    follows = len(pairs) and (edges.take(edges.searchsorted(keys), mode="clip") == keys).all()
    return Block("interval", pairs, [label]) if follows else node_set(nodes, label)
