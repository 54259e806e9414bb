"""The formats that meshio reads well, with what it needs to end on a damaged file and to keep names."""

from __future__ import annotations

import contextlib
import importlib
import io
import math
import os
import re
import tempfile
import warnings
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from fem_inverse.core.arrays import Array
from fem_inverse.io.mesh.lines import whole
from fem_inverse.io.mesh.raw import (
    FACET_SHAPES,
    SHAPES,
    Block,
    Elements,
    RawMesh,
    combined,
    element_set,
    region_tags,
    scalar_fields,
)
from fem_inverse.io.mesh.source import Source, check_stored
from fem_inverse.io.text import decode

_SHAPES = {"line": "interval", "curve": "interval", "quad": "quadrilateral", "tetra": "tetrahedron"}
_SHAPES |= {"pixel": "quadrilateral", "voxel": "hexahedron"} | {name: name for name in SHAPES}
# The bytes that a cell of a structured grid takes once it is listed, with its node.
_BYTES_PER_CELL = 96


class _Ending:
    """Several of meshio's readers would wait for ever at the end of a file that is cut short."""

    patience = 100

    def readline(self, *size: Any) -> Any:
        line = super().readline(*size)  # type: ignore[misc]
        self.patience -= not line
        if self.patience < 0:
            raise ValueError("it ends too early")
        return line


class _Bytes(_Ending, io.BufferedReader):
    pass


class _Text(_Ending, io.TextIOWrapper):
    pass


def _module(name: str) -> Any:
    return importlib.import_module(f"meshio.{name}._{name}")


def _opened(source: Source, text: bool) -> Any:
    """The file on disk, which `np.fromfile` needs."""
    return _Text(source.path.open("rb"), "utf-8", "replace") if text else _Bytes(io.FileIO(source.path))


def _in_memory(text: str) -> _Text:
    return _Text(io.BytesIO(text.encode()), "utf-8")


def _run(read: Callable[..., Any], file: Any, *options: Any) -> Any:
    """`meshio.read` prints its failures and exits; a format's own reader raises them."""
    with contextlib.ExitStack() as held:
        if isinstance(file, io.IOBase):
            held.enter_context(file)
        remarks = held.enter_context(contextlib.redirect_stderr(io.StringIO()))
        held.enter_context(warnings.catch_warnings(action="ignore"))
        try:
            mesh = read(file, *options)
        except MemoryError as error:
            # NumPy reserves room for as many numbers as the file announces, before it reads one.
            if math.prod(getattr(error, "shape", [0])) < 10**8:
                raise
            raise ValueError("it holds fewer entries than it announces") from None
    if "cannot handle" in remarks.getvalue():
        raise ValueError("it has cells of an unknown type")
    return mesh


def _blocks(mesh: Any) -> Iterator[tuple[Block, Array]]:
    """Each with the positions of its cells among all."""
    start = 0
    for cells in mesh.cells:
        name, nodes = re.sub(r"\d+|vtk_lagrange_", "", cells.type.lower()), np.asarray(cells.data)
        if name == "polygon":
            name = {3: "triangle", 4: "quad"}.get(nodes.shape[1], name)
        if name not in _SHAPES:
            raise ValueError(f"cells of type {cells.type} are not supported")
        block = Block(_SHAPES[name], nodes.astype(np.int64).reshape(len(nodes), nodes.shape[-1]))
        yield block.from_rows() if name in ("pixel", "voxel") else block, start + np.arange(len(nodes))
        start += len(nodes)


def _converted(mesh: Any, key: str | None = None, names: Mapping[int, str] = {}, unset: int | None = None) -> RawMesh:
    """The cell array `key`, or else the likeliest, numbers the groups. In it, `unset` stands for none."""
    data = {name: np.concatenate(parts) for name, parts in mesh.cell_data.items() if len(parts)}
    tags = whole(data[key]) if key in data else region_tags(data)
    raw = RawMesh(mesh.points, [], scalar_fields(mesh.point_data, len(mesh.points)))
    raw.add_arrays(mesh.point_data, data, cells := list(_blocks(mesh)))
    for block, positions in cells:
        raw.blocks += [block] if tags is None else block.by_tag(tags[positions], names=names)
    for block in raw.blocks:
        block.labels = [label for label in block.labels if label[1] != unset]
    return raw


def read_vtk(source: Source) -> RawMesh:
    data = source.data()
    if sizes := re.search(rb"(?i)\nDIMENSIONS\s+(\d+)\s+(\d+)\s+(\d+)", data):
        source.grow(_BYTES_PER_CELL * math.prod(max(int(size), 1) for size in sizes.groups()))
    announced = re.search(rb"\nCELL_TYPES +(\d+)", data)
    file = _as_grid(data) if re.search(rb"\nDATASET +POLYDATA", data[:1000]) else _opened(source, False)
    del data
    # meshio parses these two, but has left them out of this table.
    importlib.import_module("meshio._mesh").topological_dimension.update(wedge15=3, pyramid13=3)
    mesh = _run(importlib.import_module("meshio.vtk._main").read_buffer, file)
    if announced and int(announced[1]) != sum(map(len, mesh.cells)):
        raise ValueError("it holds fewer cells than it announces")
    return _converted(mesh)


def _as_grid(data: bytes) -> _Bytes:
    """A temporary copy of polygonal data as an unstructured grid, which meshio knows."""
    polygons = re.search(rb"\nPOLYGONS +(\d+)", data)
    if polygons is None or int(polygons[1]) > len(data) or re.search(rb"\n(VERTICES|LINES|TRIANGLE_STRIPS) ", data):
        raise ValueError("of polygonal data, only polygons are supported; save it as .vtp or .vtu")
    count = int(polygons[1]) - (b"Version 5" in data[:40])  # that version counts the offsets
    polygon = (7).to_bytes(4, "big") if re.search(rb"\nBINARY\s", data[:1000]) else b"7 "
    # meshio knows neither of these kinds of data, and reads the same numbers under the other names.
    rest = re.sub(rb"\nNORMALS ", b"\nVECTORS ", data[polygons.start(1) :])
    rest = re.sub(rb"\nTEXTURE_COORDINATES (\S+) (\d) (\w+)", rb"\nSCALARS \1 \3 \2\nLOOKUP_TABLE default", rest)
    with tempfile.TemporaryFile() as copy:
        copy.write(re.sub(rb"DATASET +POLYDATA", b"DATASET UNSTRUCTURED_GRID", data[: polygons.start()], count=1))
        copy.write(b"\nCELL_TYPES %d\n%b\nCELLS %b" % (count, polygon * count, rest))
        copy.seek(0)
        return _Bytes(io.FileIO(os.dup(copy.fileno())))


def read_avs(source: Source) -> RawMesh:
    return _converted(_run(_module("avsucd").read_buffer, _in_memory(source.text())), "avsucd:material")


def read_flac3d(source: Source) -> RawMesh:
    data = source.data()
    if binary := b"\0" in data[:8]:
        file: Any = io.BytesIO(data)
    else:  # meshio wants quotes and a slot, which older files lack
        group = r"""(?m)^([ZF]GROUP)[ \t]+["']?([^"'\r\n]*?)["']?(?: SLOT\b.*|[ \t]?\r?)$"""
        file = _in_memory(re.sub(group, r'\1 "\2" SLOT 1', decode(data, source.path)))
    mesh = _run(_module("flac3d").read_buffer, file, binary)
    numbered = list(_blocks(mesh))
    blocks = [block for block, _ in numbered]
    for key, members in mesh.cell_sets.items():
        blocks += element_set(numbered, np.concatenate(members), (key.partition(":")[2].rpartition(":")[0], None))
    return RawMesh(mesh.points, blocks)


def read_su2(source: Source) -> RawMesh:
    text = source.text()
    if len(re.findall(r"(?m)^NPOIN *=", text)) > 1:
        raise ValueError("it has several zones, and only one is supported")
    # meshio numbers a named marker after the one before it.
    names, number = dict[int, str](), 0
    for name in map(str.strip, re.findall(r"(?m)^[ \t]{0,20}MARKER_TAG=(.*)", text)):
        number = int(name) if name.lstrip("-").isdecimal() else number + 1
        names |= {} if name == str(number) else {number: name}
    mesh = _run(_module("su2").read_buffer, _opened(source, True))
    if sum(map(int, re.findall(r"(?m)^(?:NELEM|MARKER_ELEMS)= *(\d+)", text))) > sum(map(len, mesh.cells)):
        raise ValueError("it holds fewer cells than it announces")
    return _converted(mesh, "su2:tag", names, unset=0)


def read_ugrid(source: Source) -> RawMesh:
    kind = _module("ugrid").determine_file_type(source.path.name)
    kind = kind | {"float_type": "d"} if kind["type"] == "ascii" else kind  # meshio would round to single precision
    return _converted(_run(_module("ugrid").read_buffer, _opened(source, False), kind), "ugrid:ref", unset=0)


def read_tecplot(source: Source) -> RawMesh:
    """meshio stops after one zone. If there are several, each is a group."""
    header, *zones = re.split(r"(?im)^(?=[ \t]{0,20}ZONE\b)", source.text())
    parts = []
    for number, zone in enumerate(zones, 1):
        title = re.search(r'(?i)\bT *= *"([^"\n]*)"', zone[:2000])
        # Settings that do not bear on the mesh, and that meshio refuses.
        zone = re.sub(r"(?i)\b(?:DT *= *\([^()]*\)|(?:STRANDID|SOLUTIONTIME|C) *= *[^\s,]+),?", "", zone)
        zone = re.sub(r"(?i)\b(nodes|elements|zonetype|datapacking|[nef]|et) *= *\w+", lambda m: m[0].upper(), zone)
        zone = "\n".join(filter(None, (line.strip(" \t\r,") for line in zone.split("\n"))))
        parts.append(_converted(_run(_module("tecplot").read_buffer, _in_memory(f"{header}{zone}\n"))))
        for block in parts[-1].blocks if len(zones) > 1 else ():
            block.labels = [(title and title[1], None if block.labels else number), *block.labels]
            block.labels = [label for label in block.labels if label != (None, None)]
    return combined(parts)


def read_obj(source: Source) -> RawMesh:
    # meshio wants as many normals as nodes, and takes a node's colour for coordinates.
    text = re.sub(r"(?m)^v[nt]\s.*|^(v(?:[ \t]+\S+){3}).*", r"\1", source.text())
    names = dict(enumerate(map(str.strip, re.findall(r"(?m)^[ \t]{0,20}g(?:[ \t\r](.*))?$", text))))
    raw = _converted(_run(_module("obj").read_buffer, _in_memory(text)), "obj:group_ids", names, unset=-1)
    for block in raw.blocks:
        block.labels = [(name, None) for name, _ in block.labels if name]
    return raw


def read_off(source: Source) -> RawMesh:
    """meshio takes only triangles, and the counts only on a line of their own."""
    with source.lines("#") as lines:
        if lines.word() != "OFF":
            raise ValueError("an OFF file starts with that word")
        (nodes, faces, _), elements = lines.table(1, 3)[0].tolist(), Elements()
        points = lines.table(nodes, 3, float)
        for count, *corners in (lines.line() for _ in range(faces)):
            elements.add(FACET_SHAPES[int(count)], [*map(int, corners[: int(count)])], 0)
    return RawMesh(points, [block.part(slice(None)) for block, _ in elements.blocks(np.arange(nodes))])


def read_ply(source: Source) -> RawMesh:
    with _opened(source, False) as file:
        counts = re.findall(rb"element \w+ (\d+)", file.read(10_000).partition(b"end_header")[0])
    if sum(map(int, counts)) > source.path.stat().st_size:
        raise ValueError("it holds fewer entries than it announces")
    return _converted(_run(_module("ply").read_buffer, _opened(source, False)))


def read_stl(source: Source) -> RawMesh:
    return _converted(_run(_module("stl").read, str(source.path)))


def read_hdf5(source: Source) -> RawMesh:
    """MOAB's format, and meshio's own."""
    with source.hdf5() as file:
        file.visititems(lambda _, item: check_stored(item) if hasattr(item, "shape") else None)
        name, has_sets = "h5m" if "tstt" in file else "hmf", "tstt/sets/list" in file
        first = int(file["tstt/nodes/coordinates"].attrs.get("start_id", 1)) if name == "h5m" else 1
    raw = _converted(_run(_module(name).read, str(source.path)))
    for block in raw.blocks:
        block.nodes -= first - 1
    raw.warnings += ["The file's entity sets were not read; to keep them as groups, convert it to Exodus."] * has_sets
    return raw
