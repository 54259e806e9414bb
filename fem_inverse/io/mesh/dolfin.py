"""The XML meshes of the old DOLFIN, with the markers inside them and in the files that dolfin-convert puts beside."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import combinations
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from fem_inverse.core.arrays import Array
from fem_inverse.core.errors import InputError
from fem_inverse.fem.distribute import distinct_rows
from fem_inverse.io.mesh.raw import FACET_SHAPES, SHAPES, Block, RawMesh, renumbered
from fem_inverse.io.mesh.source import Source, parse_xml
from fem_inverse.io.text import explained

# DOLFIN gives the largest value of an unsigned type to what has no marker.
_UNMARKED = 2**32 - 1


def marker_files(path: Path) -> list[Path]:
    stem = path.name[: path.name.lower().rindex(".xml")]
    choices = (
        [path.with_name(f"{stem}_{kind}_region.xml{end}") for end in ("", ".gz")] for kind in ("physical", "facet")
    )
    return [found[0] for names in choices if (found := [name for name in names if name.is_file()])]


def read_dolfin(source: Source) -> RawMesh:
    mesh = parse_xml(source.data(), source.path).find(".//mesh")
    if mesh is None or mesh.get("celltype") not in SHAPES:
        raise InputError(
            "this XML file holds no DOLFIN mesh; give the mesh, and keep its markers beside it", source.path
        )
    shape, axes = mesh.attrib["celltype"], "xyz"[: int(mesh.attrib["dim"])]
    vertices, listed = mesh.findall("vertices/vertex"), mesh.findall(f"cells/{shape}")
    for kind, items in (("vertices", vertices), ("cells", listed)):
        if any(int(tag.get("size", len(items))) != len(items) for tag in mesh.findall(kind)):
            raise ValueError(f"it does not have as many {kind} as it announces")
    numbers, rows = (
        _table(vertices, ["index"])[:, 0],
        _table(listed, ["index", *(f"v{k}" for k in range(SHAPES[shape][1]))]),
    )
    points = _table(vertices, list(axes), float)[np.argsort(numbers)]
    cells = Block(shape, renumbered(np.sort(numbers), rows[np.argsort(rows[:, 0]), 1:])).from_rows()
    raw = RawMesh(points, [cells])
    for markers in mesh.findall("domains/mesh_value_collection"):
        raw.blocks += _groups(markers, cells, raw)
    for path in marker_files(source.path):
        with explained(path, "file of markers"):
            root = parse_xml(source.data(path), path)
            kinds = ("mesh_value_collection", "mesh_function", "meshfunction")
            if not (found := [tag for kind in kinds for tag in root.iter(kind)]):
                raise ValueError("it holds no mesh function")
            raw.blocks += _groups(found[0], cells, raw)
    return raw


def _table(items: list[Element], names: list[str], kind: type = int) -> Array:
    rows = [[kind(item.attrib[name]) for name in names] for item in items]
    return np.array([[min(n, _UNMARKED) for n in row] for row in rows] if "value" in names else rows, kind).reshape(
        -1, len(names)
    )


def _groups(markers: Element, cells: Block, raw: RawMesh) -> Iterator[Block]:
    dimension, by_cell = int(markers.attrib["dim"]), markers.tag == "mesh_value_collection"
    *places, values = _table(
        list(markers), ["cell_index", "local_entity", "value"] if by_cell else ["index", "value"]
    ).T
    if min(place.min(initial=0) for place in places) < 0:
        raise ValueError("a marker has a negative index")
    if dimension == cells.dimension:
        if not by_cell and len(values) != len(cells.nodes):
            raise ValueError(f"it marks {len(values)} cells, and the mesh has {len(cells.nodes)}")
        return cells.part(places[0]).by_tag(values, np.unique(values[values != _UNMARKED]))
    if cells.shape not in ("triangle", "tetrahedron") or not 0 <= dimension < cells.dimension:
        raise ValueError(f"markers of dimension {dimension} on cells of type {cells.shape} are not supported")
    # A cell's vertices are in ascending order, and each other entity is numbered by the vertices that it lacks.
    corners = list(combinations(range(cells.dimension + 1), dimension + 1))[:: -1 if dimension else 1]
    entities, values = np.sort(cells.nodes)[:, corners], np.where(values == _UNMARKED, 0, values)
    if by_cell:
        nodes = entities[places[0], places[1]]
    else:
        nodes = _numbered(entities, places[0], values, raw) if dimension else places[0][:, None]
    return Block(FACET_SHAPES[dimension + 1], nodes).marked(values)


def _numbered(entities: Array, indices: Array, values: Array, raw: RawMesh) -> Array:
    """The entities with these indices, which the file does not define.

    DOLFIN numbered them as it met them, and later by their vertices. The right way puts the markers on the borders.
    """
    rows = entities.reshape(-1, entities.shape[2])
    first, numbers = distinct_rows(rows)
    if len(indices) != len(first):
        raise ValueError(f"it marks {len(indices)} facets or edges, and the mesh has {len(first)}")
    borders = np.bincount(numbers) == 1
    for region in (block for block in raw.blocks[1:] if block.shape == raw.blocks[0].shape):
        own = np.sort(region.nodes)[:, list(combinations(range(region.nodes.shape[1]), rows.shape[1]))]
        known = distinct_rows(np.concatenate([rows[first], own.reshape(-1, rows.shape[1])]))[1]
        borders |= np.bincount(known[len(first) :], minlength=len(first)) == 1
    kinds, counts = np.unique(values, return_counts=True)
    marked = indices[values != kinds[counts.argmax()]]

    def plausibility(order: Array) -> tuple[int, int]:
        return int(borders[order[marked]].sum()), -len(np.unique(rows[first[order[marked]]]))

    return rows[first[max(np.arange(len(first)), np.argsort(first), key=plausibility)[indices]]]
