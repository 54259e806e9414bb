"""Reading a mesh file onto all ranks."""

from __future__ import annotations

from os import PathLike
from pathlib import Path

from mpi4py import MPI

from fem_inverse.core.errors import InputError
from fem_inverse.core.parallel import on_root, together
from fem_inverse.fem.distribute import distribute, join
from fem_inverse.fem.domain import Domain
from fem_inverse.io.mesh.clean import clean
from fem_inverse.io.mesh.formats import MESH_SUFFIXES, read_raw_mesh
from fem_inverse.io.mesh.raw import RawMesh
from fem_inverse.io.mesh.slices import find_layout, read_slice

_TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".dat", ".xy", ".tab", "")


def read_mesh(
    path: str | PathLike[str],
    *,
    size: float | None = None,
    decimal: str | None = None,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Domain:
    """Read a Gmsh, XDMF, VTU or Abaqus mesh, or mesh an outline that is given as a table. Collective.

    Of a large XDMF mesh each rank reads its own slice, so all ranks must see its HDF5 file.

    Args:
        size: For an outline, the length of the triangles' edges. The default gives about 6,000 vertices.
        decimal: For an outline, "point" or "comma", if its numbers do not show which.
    """
    if size is None and (layout := on_root(comm, lambda: find_layout(Path(path)))):
        return join(comm, clean(comm, read_slice(comm, layout, Path(path)), Path(path)))
    with together(comm):
        serial = clean(MPI.COMM_SELF, _read(Path(path), size, decimal), Path(path)) if comm.rank == 0 else None
    return distribute(comm, serial)


def _read(path: Path, size: float | None, decimal: str | None) -> RawMesh:
    if path.suffix.lower() in MESH_SUFFIXES:
        if size is not None:
            raise InputError("a mesh size applies only to an outline, and this file is a mesh already", path)
        return read_raw_mesh(path)
    if path.suffix.lower() in _TABLE_SUFFIXES:
        from fem_inverse.io.mesh.outline import mesh_outline  # late: SciPy and Shapely take a while

        return mesh_outline(path, size, decimal)
    raise InputError(
        f"unknown kind of mesh; give one of {', '.join(MESH_SUFFIXES)}, or an outline as .csv or .txt", path
    )
