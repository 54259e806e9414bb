"""VTU and legacy VTK files, through meshio."""

from __future__ import annotations

import contextlib
import io
import re
from pathlib import Path

import numpy as np

from fem_inverse.io.mesh.raw import Block, RawMesh, region_tags
from fem_inverse.io.mesh.vtu import with_arrays_apart

_SHAPES = {"line": "interval", "curve": "interval", "quad": "quadrilateral", "tetra": "tetrahedron"}
_SHAPES |= {
    name: name for name in ("vertex", "triangle", "quadrilateral", "tetrahedron", "pyramid", "wedge", "hexahedron")
}


def read_vtk(path: Path) -> RawMesh:
    import meshio

    module = meshio.vtu if path.suffix.lower() == ".vtu" else meshio.vtk
    readable = with_arrays_apart(path) if module is meshio.vtu else contextlib.nullcontext(path)
    # `meshio.read` prints its failures and exits; the format's own reader raises them.
    with readable as file, contextlib.redirect_stderr(io.StringIO()) as remarks:
        mesh = module.read(str(file))
    if "cannot handle" in remarks.getvalue():
        raise ValueError("it has cells of an unknown type")
    tags = region_tags({name: np.concatenate(parts) for name, parts in mesh.cell_data.items()})
    blocks: list[Block] = []
    start = 0
    for cells in mesh.cells:
        name = re.sub(r"\d+|vtk_lagrange_", "", cells.type.lower())
        if name not in _SHAPES:
            raise ValueError(f"cells of type {cells.type} are not supported")
        block = Block(_SHAPES[name], cells.data.astype(np.int64))
        blocks += [block] if tags is None else block.by_tag(tags[start : start + len(cells.data)])
        start += len(cells.data)
    fields = {
        name: values.ravel().astype(float)
        for name, values in mesh.point_data.items()
        if values.size == len(mesh.points) and not name.startswith("vtk")
    }
    return RawMesh(mesh.points, blocks, fields)
