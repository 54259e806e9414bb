"""Abaqus input decks: nodes, elements, and node and element sets. meshio knows few element names."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from fem_inverse.core.arrays import Array
from fem_inverse.core.errors import InputError
from fem_inverse.io.mesh.raw import Block, RawMesh, renumbered
from fem_inverse.io.text import decode, split_lines

_SOLIDS = {
    4: "tetrahedron",
    10: "tetrahedron",
    5: "pyramid",
    6: "wedge",
    15: "wedge",
    8: "hexahedron",
    20: "hexahedron",
}
_SHEETS = {3: "triangle", 6: "triangle", 4: "quadrilateral", 8: "quadrilateral", 9: "quadrilateral"}
_FAMILIES = (
    (r"(?:D|A|DC|Q|EM)?C3D(\d+)", _SOLIDS),
    (r"(?:CPEG?|CPS|CG?AX|DC{1,2}2D|DC{1,2}AX|AC2D|ACAX|M3D|R3D|SFM3D|STRI|D?S)(\d)", _SHEETS),
    (r"(?:T[23]D|DC1D|R2D)(\d)", {2: "interval", 3: "interval"}),
)


@dataclass
class _Card:
    keyword: str
    options: dict[str, str]
    line: int
    rows: list[list[str]] = field(default_factory=list)

    @property
    def entries(self) -> list[str]:
        return [entry for row in self.rows for entry in row]


def _cards(text: str) -> Iterator[_Card]:
    card = _Card("", {}, 0)
    for number, line in enumerate(split_lines(text), 1):
        fields = [part.strip() for part in line.split(",") if part.strip()]
        if not fields or fields[0].startswith("**"):
            continue
        if fields[0].startswith("*"):
            yield card
            pairs = (option.partition("=") for option in fields[1:])
            card = _Card(fields[0][1:].strip().lower(), {k.strip().lower(): v.strip(' "') for k, _, v in pairs}, number)
        else:
            card.rows.append(fields)
    yield card


class _Deck:
    def __init__(self) -> None:
        self.nodes: dict[int, list[float]] = {}
        self.elements: list[tuple[str, Array]] = []
        self.sets: dict[str, dict[str, list[int]]] = {"nset": defaultdict(list), "elset": defaultdict(list)}
        self.placement: list[list[str]] | None = None
        self.warnings: list[str] = []

    def read(self, card: _Card) -> None:
        if card.keyword in ("include", "system", "ngen", "nfill", "elgen") or "input" in card.options:
            raise ValueError("this keyword is not supported; export the mesh as one flat file")
        if card.keyword == "node":
            nodes = {int(row[0]): [*map(float, row[1:4]), 0.0, 0.0, 0.0][:3] for row in card.rows}
            if self.placement is not None and not self.nodes.keys().isdisjoint(nodes):
                return  # the assembly's reference points reuse the part's numbers
            if not self.nodes.keys().isdisjoint(nodes):
                raise ValueError("node numbers repeat, as with several parts; merge the parts into one")
            self.nodes |= nodes
            self._extend("nset", card, list(nodes))
        elif card.keyword == "element":
            self._read_elements(card)
        elif card.keyword in self.sets:
            self._extend(card.keyword, card, self._members(card))
        elif card.keyword == "instance":
            if self.placement is not None:
                raise ValueError("the assembly has several instances; merge them into one part")
            self.placement = card.rows

    def _read_elements(self, card: _Card) -> None:
        name = card.options.get("type", "").upper()
        for pattern, shapes in _FAMILIES:
            if (match := re.match(pattern, name)) and (count := int(match[1])) in shapes:
                rows = np.array(card.entries, dtype=np.int64).reshape(-1, count + 1)
                self.elements.append((shapes[count], rows))
                self._extend("elset", card, rows[:, 0].tolist())
                if "AX" in name:
                    self.warnings.append(f"The axisymmetric elements {name} are treated as plane ones.")
                return
        self.warnings.append(f"Elements of type {name} (line {card.line}) are not supported and were left out.")

    def _members(self, card: _Card) -> list[int]:
        members: list[int] = []
        if "generate" in card.options:
            known = (
                np.array(list(self.nodes))
                if card.keyword == "nset"
                else np.concatenate([rows[:, 0] for _, rows in self.elements])
            )
            for row in card.rows:
                first, last, step = [*map(int, row), 1][:3]
                members += known[(known >= first) & (known <= last) & ((known - first) % max(step, 1) == 0)].tolist()
            return members
        named = {name.casefold(): numbers for name, numbers in self.sets[card.keyword].items()}
        for entry in dict.fromkeys(card.entries):
            members += named.get(entry.casefold()) or [int(entry)]
        return list(dict.fromkeys(members))

    def _extend(self, kind: str, card: _Card, members: list[int]) -> None:
        if kind in card.options:
            self.sets[kind][card.options[kind]] += members

    def points(self) -> Array:
        """The nodes, moved and turned as their instance says."""
        points = np.array(list(self.nodes.values()))
        rows = [np.array(row, dtype=float) for row in self.placement or []]
        if rows:
            points[:, : len(rows[0])] += rows[0]
        if len(rows) > 1:
            from scipy.spatial.transform import Rotation

            origin, axis = rows[1][:3], rows[1][3:6] - rows[1][:3]
            turn = Rotation.from_rotvec(axis / np.linalg.norm(axis) * rows[1][6], degrees=True)
            points = origin + turn.apply(points - origin)
        return points


def read_abaqus(data: bytes, path: Path) -> RawMesh:
    deck = _Deck()
    for card in _cards(decode(data, path)):
        try:
            deck.read(card)
        except (ValueError, OverflowError) as error:
            raise InputError(f"cannot read this *{card.keyword.upper()} block: {error}", path, card.line) from error
    if not deck.nodes:
        raise InputError("it has no *NODE block, so it is not an Abaqus mesh", path)
    tags, blocks = np.array(list(deck.nodes)), []
    for shape, rows in deck.elements:
        nodes = renumbered(tags, rows[:, 1:])
        blocks.append(Block(shape, nodes))
        blocks += [
            Block(shape, nodes[np.isin(rows[:, 0], members)], [(name, None)])
            for name, members in deck.sets["elset"].items()
        ]
    for name, members in deck.sets["nset"].items():
        blocks.append(Block("vertex", np.flatnonzero(np.isin(tags, members))[:, None], [(name, None)]))
    return RawMesh(deck.points(), blocks, warnings=deck.warnings)
