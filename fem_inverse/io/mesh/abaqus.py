"""Abaqus input decks: parts and their instances, with sets and surfaces. meshio knows few element names."""

from __future__ import annotations

import re
from collections import ChainMap, defaultdict
from collections.abc import Iterator, MutableMapping
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from fem_inverse.core.arrays import Array
from fem_inverse.core.errors import InputError
from fem_inverse.io.mesh.includes import with_includes
from fem_inverse.io.mesh.raw import Block, Label, RawMesh, combined, element_set, node_set, renumbered
from fem_inverse.io.mesh.source import Source

INCLUDE = re.compile(r"""(?i)\*(?:INCLUDE|NODE|ELEMENT|NSET|ELSET) *,.{0,200}?\bINPUT *= *"?([^",]+)""")
_SOLIDS = {
    4: "tetrahedron",
    10: "tetrahedron",
    5: "pyramid",
    6: "wedge",
    15: "wedge",
    8: "hexahedron",
    20: "hexahedron",
    27: "hexahedron",
}
_SHEETS = {3: "triangle", 6: "triangle", 4: "quadrilateral", 8: "quadrilateral", 9: "quadrilateral"}
_FAMILIES = (
    (r"(?:D|A|DC|Q|EM)?C3D(\d+)", _SOLIDS),
    (r"(?:CPEG?|CPS|CG?AX|DC{1,2}2D|DC{1,2}AX|AC2D|ACAX|M3D|R3D|SFM3D|STRI|D?S)(\d)", _SHEETS),
    (r"(?:T[23]D|DC1D|R2D)(\d)", {2: "interval", 3: "interval"}),
)
# Abaqus's faces S1, S2, … as places in `FACETS`.
_FACES = {"tetrahedron": [3, 0, 1, 2], "pyramid": [4, 0, 1, 2, 3], "wedge": [3, 4, 0, 1, 2]}
_FACES |= {"hexahedron": [4, 5, 0, 1, 2, 3], "triangle": [0, 1, 2], "quadrilateral": [0, 1, 2, 3]}
_GENERATING = ("ngen", "nfill", "elgen", "ncopy", "elcopy", "nmap")


@dataclass
class _Card:
    keyword: str
    options: dict[str, str]
    path: Path
    line: int
    rows: list[list[str]] = field(default_factory=list)

    @property
    def entries(self) -> list[str]:
        return [entry for row in self.rows for entry in row]


def _cards(source: Source) -> Iterator[_Card]:
    card, continued = _Card("", {}, source.path, 0), False
    for path, number, line in with_includes(source, INCLUDE):
        fields = [part.strip() for part in line.split(",") if part.strip()]
        if not fields or fields[0].startswith("**") or fields[0].lower() == "*include":
            continue
        if starts := fields[0].startswith("*"):
            yield card
            card = _Card(fields.pop(0)[1:].strip().lower(), {}, path, number)
        if starts or (continued and "=" in line):
            card.options |= {k.strip().lower(): v.strip(' "') for k, _, v in (each.partition("=") for each in fields)}
            continued = line.rstrip().endswith(",")
        else:
            card.rows.append(fields)
            continued = False
    yield card


# The numbers of nodes or elements, by the instance that has them. "" stands for the scope's own.
Members = dict[str, list[int]]


@dataclass
class _Scope:
    """What a part, an instance or the whole model defines. Abaqus ignores the case of names."""

    name: str = ""
    nodes: MutableMapping[int, list[float]] = field(default_factory=dict)
    elements: list[tuple[str, Array]] = field(default_factory=list)
    # By kind and folded name, the name as written and the members. The kind of a surface is its face.
    groups: dict[tuple[str, str], tuple[str, Members]] = field(default_factory=dict)
    placement: list[Array] = field(default_factory=list)

    def add(self, kind: str, name: str | None, members: Members) -> None:
        if name:
            known = self.groups.get((kind, name.casefold()), (name, {}))
            union = {key: [*dict.fromkeys(known[1].get(key, []) + members.get(key, []))] for key in known[1] | members}
            self.groups[kind, name.casefold()] = known[0], union

    def numbers(self, kind: str) -> Array:
        return np.concatenate(
            [np.array(list(self.nodes) if kind == "nset" else [], int)]
            + [rows[:, 0] for _, rows in self.elements if kind == "elset"]
        )

    def points(self) -> Array:
        """The nodes, moved and turned as their instance says."""
        points = np.reshape(list(self.nodes.values()), (-1, 3))
        if self.placement:
            points[:, : len(self.placement[0])] += self.placement[0]
        if len(self.placement) > 1:
            from scipy.spatial.transform import Rotation

            origin, end, (angle,) = np.split(self.placement[1], [3, 6])
            turn = Rotation.from_rotvec((end - origin) / np.linalg.norm(end - origin) * angle, degrees=True)
            points = origin + turn.apply(points - origin)
        return points


class _Deck:
    def __init__(self, source: Source) -> None:
        self.source, self.model = source, _Scope()
        self.scope, self.parts, self.instances = self.model, dict[str, _Scope](), dict[str, _Scope]()
        self.warnings: list[str] = []

    def read(self, card: _Card) -> None:
        name, scope = card.options.get("name", ""), self.scope
        if card.keyword in _GENERATING or (card.keyword == "system" and card.rows):
            raise ValueError("this keyword is not supported; export the mesh with all its nodes and elements listed")
        if card.keyword == "part":
            self.scope = self.parts[name.casefold()] = _Scope(name)
        elif card.keyword == "instance":
            if (
                part := self.parts.get(card.options.get("part", "").casefold())
            ) is None or name.casefold() in self.instances:
                raise ValueError("it needs a part that is defined above, and a name of its own")
            # An instance counts as if the deck listed its nodes and elements.
            self.source.grow(24 * len(part.nodes) + sum(rows.nbytes for _, rows in part.elements))
            placement = [np.array(row, float) for row in card.rows]
            self.scope = _Scope(name, ChainMap({}, part.nodes), list(part.elements), dict(part.groups), placement)
            self.instances[name.casefold()] = self.scope
        elif card.keyword in ("end part", "end instance"):
            self.scope = self.model
        elif card.keyword == "node":
            if card.options.get("system", "R").upper() != "R":
                raise ValueError("only Cartesian coordinates are supported")
            nodes = {int(row[0]): [*map(float, row[1:4]), 0.0, 0.0, 0.0][:3] for row in card.rows}
            if not scope.nodes.keys().isdisjoint(nodes):
                raise ValueError("node numbers repeat; put each mesh in a *PART of its own")
            scope.nodes.update(nodes)
            scope.add("nset", card.options.get("nset"), {"": list(nodes)})
        elif card.keyword == "element":
            self._read_elements(card)
        elif card.keyword in ("nset", "elset"):
            scope.add(card.keyword, card.options.get(card.keyword), self._members(card))
        elif card.keyword == "surface":
            self._read_surface(card, name)

    def _read_elements(self, card: _Card) -> None:
        name = card.options.get("type", "").upper()
        for pattern, shapes in _FAMILIES:
            if (match := re.match(pattern, name)) and (count := int(match[1])) in shapes:
                rows = np.array(card.entries, dtype=np.int64).reshape(-1, count + 1)
                # A line has its middle node between its ends.
                self.scope.elements.append(
                    (shapes[count], rows[:, [0, 1, -1]] if shapes[count] == "interval" else rows)
                )
                self.scope.add("elset", card.options.get("elset"), {"": rows[:, 0].tolist()})
                if "AX" in name:
                    self.warnings.append(f"The axisymmetric elements {name} are treated as plane ones.")
                return
        self.scope.add("elset", card.options.get("elset"), {})
        self.warnings.append(f"Elements of type {name} (line {card.line}) are not supported and were left out.")

    def _read_surface(self, card: _Card, name: str) -> None:
        kind, faces = card.options.get("type", "element").lower(), defaultdict(list)
        if kind == "node":
            self.scope.add("nset", name, self._listed([row[0] for row in card.rows], "nset", ""))
        elif kind == "element" and all(len(row) > 1 for row in card.rows):
            for entry, face, *_ in card.rows:
                faces[face.upper()].append(entry)
            for face, entries in faces.items():
                self.scope.add(face, name, self._listed(entries, "elset", ""))
        else:
            self.warnings.append(f"The surface {name} (line {card.line}) lists no faces or nodes and was left out.")

    def _members(self, card: _Card) -> Members:
        instance = card.options.get("instance", "").casefold()
        if instance and instance not in self.instances:
            raise ValueError(f"there is no instance {card.options['instance']}")
        if card.keyword == "nset" and "elset" in card.options:
            found = self._listed([card.options["elset"]], "elset", instance)
            return {
                key: [n for _, rows in self._scope(key).elements for n in rows[np.isin(rows[:, 0], numbers), 1:].flat]
                for key, numbers in found.items()
            }
        if "generate" not in card.options:
            return self._listed(card.entries, card.keyword, instance)
        instance = self._owner(instance)
        known, members = self._scope(instance).numbers(card.keyword), []
        for row in card.rows:
            first, last, step = [*map(int, row), 1][:3]
            members += known[(known >= first) & (known <= last) & ((known - first) % max(step, 1) == 0)].tolist()
        return {instance: members}

    def _owner(self, instance: str) -> str:
        """Where the model has no nodes of its own, a bare number refers to its only instance."""
        alone = self.scope is self.model and not self.model.nodes and len(self.instances) == 1
        return instance or (next(iter(self.instances)) if alone else "")

    def _scope(self, instance: str) -> _Scope:
        return self.instances[instance] if instance else self.scope

    def _listed(self, entries: list[str], kind: str, instance: str) -> Members:
        """Each entry is a number or a set, and may start with an instance's name and a dot."""
        members: Members = defaultdict(list)
        for entry in dict.fromkeys(each.replace('"', "").casefold() for each in entries):
            prefix, _, rest = entry.rpartition(".")
            owner, entry = (prefix, rest) if prefix in self.instances and prefix else (instance, entry)
            if (kind, entry) not in self._scope(owner).groups:
                owner = self._owner(owner)
            named = self._scope(owner).groups.get((kind, entry))
            for key, numbers in (named[1] if named else {"": [int(entry)]}).items():
                members[key or owner] += numbers
        return members

    def mesh(self) -> RawMesh:
        """A part's sets cover all its instances. Where that is not enough, INSTANCE.SET names those of one."""
        bodies = self.instances or self.parts
        several, taken = sum(bool(body.elements) for body in bodies.values()) > 1, {n for _, n in self.model.groups}
        parts = []
        for key, body in [*bodies.items(), (None, self.model)]:
            if not body.nodes:
                continue
            tags = np.array(list(body.nodes))
            numbered = [(Block(shape, renumbered(tags, rows[:, 1:])), rows[:, 0]) for shape, rows in body.elements]
            blocks = [
                block.part(slice(None), *[(body.name, None)] * (several and key is not None)) for block, _ in numbered
            ]
            for (kind, folded), (name, members) in body.groups.items() if key is not None else ():
                names = [name] * (folded not in taken) + [f"{body.name}.{name}"] * (several or folded in taken)
                blocks += [b for each in names for b in _group(kind, members.get("", []), (each, None), tags, numbered)]
            for (kind, _), (name, members) in self.model.groups.items():
                blocks += _group(kind, members.get(key or "", []), (name, None), tags, numbered)
            parts.append(RawMesh(body.points(), blocks, warnings=self.warnings))
        if not parts:
            raise InputError("it has no *NODE block, so it is not an Abaqus mesh", self.source.path)
        return combined(parts)


def _group(
    kind: str, members: list[int], label: Label, tags: Array, numbered: list[tuple[Block, Array]]
) -> list[Block]:
    if kind == "nset":
        return [node_set(np.flatnonzero(np.isin(tags, members)), label)]
    blocks = [block for block in element_set(numbered, members, label) if len(block.nodes)]
    if not (face := re.fullmatch(r"[SE]([1-6])", kind)):
        return blocks
    return [block.side(_FACES[block.shape][int(face[1]) - 1]) for block in blocks]


def read_abaqus(source: Source) -> RawMesh:
    deck = _Deck(source)
    for card in _cards(source):
        try:
            deck.read(card)
        except InputError:
            raise
        except (ValueError, OverflowError) as error:
            raise InputError(
                f"cannot read this *{card.keyword.upper()} block: {error}", card.path, card.line
            ) from error
    return deck.mesh()
