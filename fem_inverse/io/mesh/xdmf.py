"""XDMF meshes, with DOLFINx's tag grids and OpenGeoSys's time series, which meshio does not read."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator
from functools import cache
from itertools import product
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np

from fem_inverse.core.arrays import Array
from fem_inverse.core.errors import InputError
from fem_inverse.io.mesh.raw import Block, RawMesh, region_tags, scalar_fields
from fem_inverse.io.mesh.source import Source, check_stored, import_h5py, parse_xml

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


def parse(data: bytes, path: Path) -> tuple[list[Element], list[Element], Element, int]:
    """All grids; the mesh's own and then those with tags; the geometry, and its number of axes."""
    root = parse_xml(data, path)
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


def heavy_files(path: Path) -> list[Path]:
    items = parse_xml(Source(path).data(), path).iterfind(".//DataItem[@Format='HDF']")
    return [_address(item, path)[0] for item in items]


def read_xdmf(source: Source) -> RawMesh:
    grids, tagged, geometry, width = parse(source.data(), source.path)
    first, points = tagged[0], _array(geometry, source).reshape(-1, width)
    blocks: list[Block] = []
    for grid in tagged:
        attributes = _attributes(grid, "Cell", source)
        tags = region_tags(attributes) if grid is first else next(iter(attributes.values()), None)
        for block, positions in _topology(grid.findall("Topology")[0], source):
            blocks += [block] if tags is None else block.by_tag(tags.ravel()[positions].astype(int))
    fields: dict[str, Array] = {}
    for grid in grids:
        if grid is first or grid.find("Time") is not None:
            fields |= _attributes(grid, "Node", source, skip=fields)
    raw = RawMesh(points, blocks, scalar_fields(fields, len(points)))
    if source.wants_arrays:
        _add_arrays(raw, grids, tagged, source)
    return raw


def _add_arrays(raw: RawMesh, grids: list[Element], tagged: list[Element], source: Source) -> None:
    times: dict[tuple[str, str], list[tuple[Element, Element]]] = defaultdict(list)
    for grid, centre in product(grids, ("Node", "Cell")):
        for name, item in attribute_items(grid, centre).items():
            times[centre, name].append((grid, item))
    cells = cache(lambda grid: list(_topology(grid.findall("Topology")[0], source)))
    for (centre, name), items in times.items():
        (grid, item), first = items[-1], tagged[0]
        owner = first if grid.find("Topology") is None else grid
        if grid.find("Geometry") is not None and grid is not first:
            places = _array(grid.findall("Geometry")[0], source)
            if not np.array_equal(places.ravel(), _array(first.findall("Geometry")[0], source).ravel()):
                continue  # it is on another mesh than the first
        values = _array(item, source)
        count = len(raw.points) if centre == "Node" else sum(len(positions) for _, positions in cells(owner))
        if count and values.size and values.size % count == 0:
            values = values.reshape(count, -1)
            if item.get("AttributeType") == "Tensor6" and values.shape[1] == 6:
                values = values[:, [0, 1, 2, 1, 3, 4, 2, 4, 5]]
            raw.add_arrays(*(({name: values}, {}, []) if centre == "Node" else ({}, {name: values}, cells(owner))))
            raw.took_last(name, len(items), next((time.get("Value") for time in grid.findall("Time")), None))


def attribute_items(grid: Element, centre: str) -> dict[str, Element]:
    return {item.get("Name", ""): item for item in grid.findall("Attribute") if item.get("Center", "Node") == centre}


def _attributes(grid: Element, centre: str, source: Source, skip: Any = ()) -> dict[str, Array]:
    return {name: _array(item, source) for name, item in attribute_items(grid, centre).items() if name not in skip}


def topology_type(element: Element) -> str:
    return (element.get("TopologyType") or element.get("Type") or "").lower()


def _topology(element: Element, source: Source) -> Iterator[tuple[Block, Array]]:
    """The cells of each type, and their positions in the file's list."""
    kind = topology_type(element)
    numbers = _array(element, source).astype(np.int64).ravel()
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


def _address(item: Element, path: Path) -> tuple[Path, str, str]:
    location, _, slab = (item.text or "").strip().partition("|")
    name, _, dataset = location.rpartition(":")
    return path.parent / name, dataset, slab


def heavy_data(item: Element, path: Path) -> tuple[Path, str, str]:
    """The HDF5 file of a data item, its dataset, and any selection from that."""
    heavy, dataset, slab = _address(item, path)
    if not heavy.is_file():
        raise InputError(f"its data are in {heavy.name}, which is not beside it; copy that file too", path)
    return heavy, dataset, slab


def _array(parent: Element, source: Source) -> Array:
    item = parent.findall("DataItem")[0]
    text, kind = (item.text or "").strip(), item.get("Format", "XML")
    if kind == "XML":
        whole = (item.get("DataType") or item.get("NumberType")) in ("Int", "UInt")
        values = np.array(text.split(), dtype=np.int64 if whole else float)
        return values.reshape([int(size) for size in item.get("Dimensions", "-1").split()])
    if kind != "HDF":
        raise ValueError(f"data in the format {kind} are not supported; save them as HDF or XML")
    heavy, name, slab = heavy_data(item, source.path)
    with import_h5py().File(heavy, "r") as file:
        dataset, selection = file[name], tuple[slice, ...]()
        if slab:
            start, stride, count = ([int(n) for n in part.split()] for part in slab.split(":")[:3])
            selection = tuple(slice(a, a + b * c, b) for a, b, c in zip(start, stride, count, strict=True))
        source.unpack(dataset, min(1, math.prod(count) / max(dataset.size, 1)) if slab else 1)
        check_stored(dataset)
        return np.squeeze(dataset[selection]) if slab else dataset[()]
