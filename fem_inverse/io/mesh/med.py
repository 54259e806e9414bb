"""Salome's MED files. meshio lacks some of their cells, and fails on a family that is in no group."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np

from fem_inverse.core.errors import InputError
from fem_inverse.io.mesh.raw import Block, Label, RawMesh, node_set
from fem_inverse.io.mesh.source import Source, characters, stored

_KINDS = {
    "vertex": "PO1",
    "interval": "SE2 SE3 SE4",
    "triangle": "TR3 TR6 TR7",
    "quadrilateral": "QU4 QU8 QU9",
    "tetrahedron": "TE4 T10",
    "pyramid": "PY5 P13",
    "wedge": "PE6 P15 P18",
    "hexahedron": "HE8 H20 H27",
}
_SHAPES = {kind: shape for shape, kinds in _KINDS.items() for kind in kinds.split()}
_NAME_LENGTH = 80


def read_med(source: Source) -> RawMesh:
    with source.hdf5() as file:
        names = list(file.get("ENS_MAA", ()))
        if len(names) != 1:
            cause = (
                f"it holds {len(names)} meshes ({', '.join(names)}); export the one that you mean to a file of its own"
            )
            raise InputError(cause, source.path)
        mesh = file["ENS_MAA"][names[0]]
        dimension = int(mesh.attrs.get("ESP", mesh.attrs["DIM"]))
        families = mesh["FAS"] if "FAS" in mesh else file.get(f"FAS/{names[0]}", {})
        step = mesh if "NOE" in mesh else mesh[min(mesh)]
        raw = RawMesh(stored(step["NOE/COO"]).reshape(dimension, -1).T, [])
        for kind, cells in step["MAI"].items():
            if kind not in _SHAPES:
                raise ValueError(f"cells of type {kind} are not supported")
            nodes = stored(cells["NOD"]).reshape(int(kind.lstrip("EHOPQRSTUY")), -1).T.astype(np.int64) - 1
            block = Block(_SHAPES[kind], nodes)
            raw.blocks += [block, *_groups(block, cells, families.get("ELEME", {}))]
        raw.blocks += _groups(node_set(np.arange(len(raw.points))), step["NOE"], families.get("NOEUD", {}))
    return raw


def _groups(block: Block, entities: Any, families: Any) -> Iterator[Block]:
    """Each entity is in one family, and a family in any number of groups. One in none goes by its number."""
    labels: dict[int, list[Label]] = defaultdict(list)
    for family in families.values():
        codes = stored(family["GRO/NOM"]).tobytes() if "GRO/NOM" in family else b""
        rows = np.frombuffer(codes, np.uint8).reshape(-1, _NAME_LENGTH)
        labels[int(family.attrs["NUM"])] += [(characters(row), None) for row in rows]
    for part in block.marked(stored(entities["FAM"])) if "FAM" in entities else ():
        yield Block(part.shape, part.nodes, labels[part.labels[0][1] or 0] or part.labels)
