"""Nastran's bulk data, in small, large and free fields. meshio ignores coordinate systems, includes and sets."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from fem_inverse.core.arrays import Array
from fem_inverse.core.errors import InputError
from fem_inverse.io.mesh.includes import with_includes
from fem_inverse.io.mesh.raw import SHAPES, Elements, RawMesh, node_set
from fem_inverse.io.mesh.source import Source

INCLUDE = re.compile(r"""(?i) {0,8}INCLUDE[ \t]+['"]?([^'"$]+)""")
# The shape, its cards, and the numbers of nodes that they may have.
_CELLS = (
    ("interval", "CROD CBAR CBEAM CTUBE", (2,)),
    ("triangle", "CTRIA3 CTRIAR CPLSTN3 CPLSTS3 CTRAX3", (3,)),
    ("triangle", "CTRIA6 CTRIAX CPLSTN6 CPLSTS6 CTRAX6", (3, 6)),
    ("quadrilateral", "CQUAD4 CQUADR CSHEAR CPLSTN4 CPLSTS4 CQUADX4", (4,)),
    ("quadrilateral", "CQUAD8 CPLSTN8 CPLSTS8 CQUADX8", (4, 8)),
    ("quadrilateral", "CQUAD CQUAD9 CQUADX", (4, 8, 9)),
    ("tetrahedron", "CTETRA", (4, 10)),
    ("pyramid", "CPYRAM CPYRA", (5, 13)),
    ("wedge", "CPENTA", (6, 15, 18)),
    ("hexahedron", "CHEXA", (8, 20, 27)),
)
_TYPES = {card: (shape, counts) for shape, cards, counts in _CELLS for card in cards.split()}
# The comments in which HyperMesh, Femap and ANSA name a property.
_NAMED = re.compile(
    r'\$(?:HMNAME PROP +(\d+) *"([^"]*)| Femap[\w ]{0,30} Property (\d+) : (.*)|ANSA_NAME_COMMENT;(\d+);P\w+;([^;]*))'
)
_EXPONENT = re.compile(r"(?<=[\d.])(?=[-+])|D")


@dataclass
class _Card:
    name: str
    fields: list[str]
    path: Path
    line: int

    def integer(self, place: int, default: int = 0) -> int:
        return int("".join(self.fields[place : place + 1]) or default)

    def vector(self, place: int) -> list[float]:
        """Nastran may leave the E out of an exponent."""
        return [float(_EXPONENT.sub("E", text or "0")) for text in [*self.fields[place : place + 3], "", "", ""][:3]]

    def ranges(self, place: int) -> list[tuple[int, int]]:
        words = [word for word in self.fields[place:] if word]
        spans = [(int(words[k - 1]), int(words[k + 1])) for k, word in enumerate(words) if word == "THRU"]
        return spans + [(int(word),) * 2 for word in words if word != "THRU"]


def _cards(source: Source, names: dict[int, str], warnings: dict[str, None]) -> Iterator[_Card]:
    lines = list(with_includes(source, INCLUDE))
    start = next((k + 1 for k, (_, _, line) in enumerate(lines) if line.upper().split()[:2] == ["BEGIN", "BULK"]), 0)
    card = _Card("", [], source.path, 0)
    for path, number, line in lines[start:]:
        if named := _NAMED.match(line):
            tag, name = (group for group in named.groups() if group is not None)
            names[int(tag)] = name.strip()
        line = line.partition("$")[0].upper().rstrip()
        if line.startswith("ENDDATA"):
            break
        if line.startswith("BEGIN SUPER"):
            raise InputError("superelements are not supported; export the mesh as one flat deck", path, number)
        if not line:
            continue
        head, fields = _fields(line)
        if head[:1] in ("", "+", "*"):
            card.fields += fields
        else:
            yield card
            card = _Card(head.rstrip("* "), fields, path, number)
    else:
        warnings |= dict.fromkeys(["The deck has no ENDDATA, so it may be cut short."] * (start > 0))
    yield card


def _fields(line: str) -> tuple[str, list[str]]:
    """The first field, and those with data. The last may mark a continuation."""
    if "," in line:
        head, *fields = (field.strip() for field in line.split(","))
        count = 4 if "*" in head else 8
        if len(fields) <= count + 1 and not re.fullmatch(r"-?[\d.][-+\d.ED]*", "".join(fields[count:])):
            fields = ["" if re.fullmatch(r"[+*]([A-Z].*)?", field) else field for field in fields[:count]]
        return head, fields + [""] * (-len(fields) % count)
    line = line.expandtabs(8)
    width = 16 if "*" in line[:8] else 8
    return line[:8].strip(), [line[start : start + width].replace(" ", "") for start in range(8, 72, width)]


def read_nastran(source: Source) -> RawMesh:
    nodes: dict[int, tuple[int, list[float]]] = {}
    systems: dict[int, tuple[str, int, list[list[float]]]] = {}
    sets: dict[tuple[str, str], list[tuple[int, int]]] = defaultdict(list)
    names: dict[int, str] = {}
    elements, default, warnings = Elements(), 0, dict[str, None]()
    for card in _cards(source, names, warnings):
        try:
            if card.name == "GRID":
                nodes[int(card.fields[0])] = card.integer(1, -1), card.vector(2)
            elif card.name in _TYPES:
                (shape, counts), number = _TYPES[card.name], int(card.fields[0])
                listed = [card.integer(2 + place) for place in range(counts[-1])]
                # Midside nodes may be left out singly.
                count = max((count for count in counts if all(listed[:count])), default=0)
                elements.add(shape, listed[:count], card.integer(1, number), number)
                if any(listed[count:]):
                    warnings["Elements that lack some of their midside nodes were made straight."] = None
                if "X" in card.name and SHAPES[shape][0] == 2:
                    warnings[f"The axisymmetric elements {card.name} are treated as plane ones."] = None
            elif card.name in ("CORD2R", "CORD2C", "CORD2S"):
                systems[card.integer(0)] = card.name[-1], card.integer(1), [card.vector(place) for place in (2, 5, 8)]
            elif card.name == "GRDSET":
                default = card.integer(1)
            elif card.name == "SPC1":
                sets["GRID", f"spc{card.integer(0)}"] += card.ranges(2)
            elif card.name == "SPC":
                sets["GRID", f"spc{card.integer(0)}"] += [(card.integer(place),) * 2 for place in (1, 4)]
            elif card.name == "SET3" and card.fields[1] in ("GRID", "ELEM"):
                sets[card.fields[1], f"set{card.integer(0)}"] += card.ranges(2)
            elif re.match("C(TRI|QUAD|TET|HEX|PEN|PYR)|GRID ", card.name):
                raise ValueError("it is not supported, or its fields are not in their columns")
        except (ValueError, IndexError) as error:
            cause = f"cannot read this {card.name} card: {error}; export the mesh again"
            raise InputError(cause, card.path, card.line) from error
    if not nodes:
        raise InputError("it has no GRID cards, so it is not a Nastran mesh", source.path)
    tags, frames = np.array(list(nodes)), np.array([default if frame < 0 else frame for frame, _ in nodes.values()])
    points = np.array([place for _, place in nodes.values()])
    for frame in np.unique(frames).tolist():
        points[frames == frame] = _in_basic(points[frames == frame], frame, systems)
    numbered = elements.blocks(tags, {(size, tag): name for tag, name in names.items() if name for size in (1, 2, 3)})
    blocks = [block for block, _ in numbered]
    for (kind, name), ranges in sets.items():
        if kind == "GRID":
            blocks.append(node_set(np.flatnonzero(_among(tags, ranges)), (name, None)))
        else:
            blocks += [block.part(_among(numbers, ranges), (name, None)) for block, numbers in numbered]
    return RawMesh(points, blocks, warnings=list(warnings))


def _among(numbers: Array, ranges: list[tuple[int, int]]) -> Array:
    firsts, lasts = np.sort(np.reshape([pair for pair in ranges if pair[0] <= pair[1]], (-1, 2)), axis=0).T
    return firsts.searchsorted(numbers, "right") > lasts.searchsorted(numbers, "left")


def _in_basic(points: Array, frame: int, systems: dict[int, tuple[str, int, list[list[float]]]]) -> Array:
    """A system is given by its origin, a point on its z axis and one in its xz plane."""
    if frame == 0:
        return points
    if frame not in systems:
        raise ValueError(f"no CORD2R, CORD2C or CORD2S card defines the coordinate system {frame}")
    kind, parent, marks = systems[frame]
    origin, up, side = _in_basic(np.array(marks), parent, {key: row for key, row in systems.items() if key != frame})
    first, second, third = points.T
    if kind == "S":
        first, second, third = first * np.sin(np.radians(second)), third, first * np.cos(np.radians(second))
    if kind != "R":
        first, second = first * np.cos(np.radians(second)), first * np.sin(np.radians(second))
    y = np.cross(up - origin, side - origin)
    axes = np.array([np.cross(y, up - origin), y, up - origin])
    return origin + np.column_stack([first, second, third]) @ (axes / np.linalg.norm(axes, axis=1, keepdims=True))
