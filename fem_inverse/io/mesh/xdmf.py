"""XDMF meshes, with DOLFINx's tag grids and OpenGeoSys's time series, which meshio does not read."""

from __future__ import annotations

import importlib.util
import os
import sys
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np

from fem_inverse.core.arrays import Array
from fem_inverse.core.errors import InputError
from fem_inverse.io.mesh.raw import Block, RawMesh, region_tags

# XDMF's name for each cell type, its code in a mixed topology, its shape and its node count.
_CELLS = (
    ("polyvertex", 1, "vertex", 1),
    ("polyline", 2, "interval", 2),
    ("triangle", 4, "triangle", 3),
    ("quadrilateral", 5, "quadrilateral", 4),
    ("tetrahedron", 6, "tetrahedron", 4),
    ("pyramid", 7, "pyramid", 5),
    ("wedge", 8, "wedge", 6),
    ("hexahedron", 9, "hexahedron", 8),
    ("edge_3", 34, "interval", 3),
    ("quadrilateral_9", 35, "quadrilateral", 9),
    ("triangle_6", 36, "triangle", 6),
    ("quadrilateral_8", 37, "quadrilateral", 8),
    ("tetrahedron_10", 38, "tetrahedron", 10),
    ("hexahedron_20", 48, "hexahedron", 20),
    ("hexahedron_27", 50, "hexahedron", 27),
)
_TYPES = {key: (shape, count) for name, code, shape, count in _CELLS for key in (name, code)}


def import_h5py() -> Any:
    """h5py. Its wheel must bind to the HDF5 that it carries, or it takes the symbols of PETSc's and fails."""
    flags = sys.getdlopenflags()
    spec = importlib.util.find_spec("h5py")
    if spec and spec.origin and Path(spec.origin).parent.with_name("h5py.libs").is_dir():
        sys.setdlopenflags(flags | getattr(os, "RTLD_DEEPBIND", 0))
    try:
        import h5py
    finally:
        sys.setdlopenflags(flags)
    return h5py


def parse(data: bytes, path: Path) -> tuple[list[Element], list[Element], Element, int]:
    """All grids; the mesh's own and then those with tags; the geometry, and its number of axes."""
    try:
        root = ElementTree.fromstring(data.lstrip())
    except ElementTree.ParseError as error:
        raise InputError(f"this is not valid XML: {error}", path, error.position[0]) from error
    grids = list(root.iter("Grid"))
    first = next((g for g in grids if g.find("Geometry") is not None and g.find("Topology") is not None), None)
    if first is None:
        raise InputError("it holds no grid with both a geometry and a topology", path)
    if any(grid.get("CollectionType") == "Spatial" for grid in grids):
        raise InputError("this mesh is split into pieces; save it whole", path)
    geometry = first.findall("Geometry")[0]
    kind = (geometry.get("GeometryType") or geometry.get("Type") or "XYZ").upper()
    if kind not in ("XY", "XYZ"):
        raise InputError(f"geometry of type {kind} is not supported; save it as XY or XYZ", path)
    # Later steps of a time series repeat the mesh; other grids with a topology of their own hold tags.
    tagged = [g for g in grids if g.find("Topology") is not None and g.find("Time") is g.find("Geometry") is None]
    return grids, [first, *tagged], geometry, len(kind)


def read_xdmf(data: bytes, path: Path) -> RawMesh:
    grids, tagged, geometry, width = parse(data, path)
    first, points = tagged[0], _array(geometry, path).reshape(-1, width)
    blocks: list[Block] = []
    for grid in tagged:
        attributes = _attributes(grid, "Cell", path)
        tags = region_tags(attributes) if grid is first else next(iter(attributes.values()), None)
        for block, positions in _topology(grid.findall("Topology")[0], path):
            blocks += [block] if tags is None else block.by_tag(tags.ravel()[positions].astype(int))
    fields: dict[str, Array] = {}
    for grid in grids:
        if grid is first or grid.find("Time") is not None:
            fields |= _attributes(grid, "Node", path, skip=fields)
    scalars = {name: values.ravel().astype(float) for name, values in fields.items() if values.size == len(points)}
    return RawMesh(points, blocks, scalars)


def attribute_items(grid: Element, centre: str) -> dict[str, Element]:
    return {item.get("Name", ""): item for item in grid.findall("Attribute") if item.get("Center", "Node") == centre}


def _attributes(grid: Element, centre: str, path: Path, skip: Any = ()) -> dict[str, Array]:
    return {name: _array(item, path) for name, item in attribute_items(grid, centre).items() if name not in skip}


def topology_type(element: Element) -> str:
    return (element.get("TopologyType") or element.get("Type") or "").lower()


def _topology(element: Element, path: Path) -> Iterator[tuple[Block, Array]]:
    """The cells of each type, and their positions in the file's list."""
    kind = topology_type(element)
    numbers = _array(element, path).astype(np.int64).ravel()
    if kind != "mixed":
        shape, count = cell_type(kind)
        yield Block(shape, numbers.reshape(-1, count)), np.arange(len(numbers) // count)
        return
    starts: dict[int, list[tuple[int, int]]] = defaultdict(list)
    position = cell = 0
    while position < len(numbers):
        code = int(numbers[position])
        position += 2 if code <= 2 else 1  # vertices and lines also give their node count
        starts[code].append((position, cell))
        position, cell = position + cell_type(code)[1], cell + 1
    for code, pairs in starts.items():
        (shape, count), (offsets, cells) = _TYPES[code], np.array(pairs).T
        yield Block(shape, numbers[offsets[:, None] + np.arange(count)]), cells


def cell_type(key: str | int) -> tuple[str, int]:
    if key not in _TYPES:
        raise ValueError(f"cells of type {key!r} are not supported")
    return _TYPES[key]


def heavy_data(item: Element, path: Path) -> tuple[Path, str, str]:
    """The HDF5 file of a data item, its dataset, and any selection from that."""
    location, _, slab = (item.text or "").strip().partition("|")
    name, _, dataset = location.rpartition(":")
    heavy = path.parent / name
    if not heavy.is_file():
        raise InputError(f"its data are in {name}, which is not beside it; copy that file too", path)
    return heavy, dataset, slab


def _array(parent: Element, path: Path) -> Array:
    item = parent.findall("DataItem")[0]
    text, kind = (item.text or "").strip(), item.get("Format", "XML")
    if kind == "XML":
        whole = (item.get("DataType") or item.get("NumberType")) in ("Int", "UInt")
        values = np.array(text.split(), dtype=np.int64 if whole else float)
        return values.reshape([int(size) for size in item.get("Dimensions", "-1").split()])
    if kind != "HDF":
        raise ValueError(f"data in the format {kind} are not supported; save them as HDF or XML")
    heavy, dataset, slab = heavy_data(item, path)
    with import_h5py().File(heavy, "r") as file:
        if not slab:
            return file[dataset][()]
        start, stride, count = ([int(n) for n in part.split()] for part in slab.split(":")[:3])
        return np.squeeze(
            file[dataset][tuple(slice(a, a + b * c, b) for a, b, c in zip(start, stride, count, strict=True))]
        )
