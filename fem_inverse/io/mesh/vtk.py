"""VTU and legacy VTK files, through meshio."""

from __future__ import annotations

import base64
import contextlib
import io
import re
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import patch

import numpy as np

from fem_inverse.io.mesh.raw import Block, RawMesh, region_tags

_SHAPES = {"line": "interval", "curve": "interval", "quad": "quadrilateral", "tetra": "tetrahedron"}
_SHAPES |= {
    name: name for name in ("vertex", "triangle", "quadrilateral", "tetrahedron", "pyramid", "wedge", "hexahedron")
}


def _first_run(text: str) -> bytes:
    """meshio counts on decoding to stop at the first padding. Recent Pythons go on into the next array."""
    end = text.find("=")
    return base64.b64decode(text if end < 0 else text[: end + 1 + text.startswith("==", end)])


def read_vtk(path: Path) -> RawMesh:
    import meshio

    decoder = patch.object(meshio.vtu._vtu, "base64", SimpleNamespace(b64decode=_first_run, b64encode=base64.b64encode))
    # `meshio.read` prints its failures and exits; the format's own reader raises them.
    with contextlib.redirect_stderr(io.StringIO()) as remarks, decoder:
        mesh = (meshio.vtu if path.suffix.lower() == ".vtu" else meshio.vtk).read(str(path))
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
