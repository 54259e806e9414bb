"""Reading a mesh file onto all ranks."""

from __future__ import annotations

from collections.abc import Callable
from os import PathLike
from pathlib import Path
from typing import Any

from mpi4py import MPI

from fem_inverse.core.errors import InputError
from fem_inverse.core.parallel import on_root, together
from fem_inverse.fem.distribute import distribute, join
from fem_inverse.fem.domain import Domain
from fem_inverse.io.mesh.clean import clean
from fem_inverse.io.mesh.formats import is_mesh, read_raw_mesh
from fem_inverse.io.mesh.outline_files import Outline, read_outline
from fem_inverse.io.mesh.raw import RawMesh
from fem_inverse.io.mesh.slices import find_layout, read_slice


def read_mesh(
    path: str | PathLike[str],
    *,
    size: float | None = None,
    decimal: str | None = None,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> Domain:
    """Read a mesh, or mesh an outline. Collective. Coordinates stay as they are; `read_site` projects degrees.

    Of a large XDMF mesh each rank reads its own slice, so all ranks must see its HDF5 file.

    Args:
        size: For an outline, the length of the triangles' edges. The default gives about 6,000 vertices.
        decimal: For an outline, "point" or "comma", if its numbers do not show which.
    """
    file = Path(path)
    if not on_root(comm, lambda: is_mesh(file)):
        return meshed(comm, on_root(comm, lambda: read_outline(file, decimal)), file, size)
    if size is not None:
        raise InputError("a mesh size applies only to an outline, and this file is a mesh already", file)
    if layout := on_root(comm, lambda: find_layout(file)):
        return join(comm, clean(comm, read_slice(comm, layout, file), file))
    return _from_root(comm, lambda: read_raw_mesh(file), file)


def meshed(comm: MPI.Comm, outline: Outline, path: Path, size: float | None, **options: Any) -> Domain:
    """Collective. The options are those of `mesh_outline`."""
    from fem_inverse.io.mesh.outline import mesh_outline  # late: SciPy takes a while

    return _from_root(comm, lambda: mesh_outline(outline, path, size, **options), path)


def _from_root(comm: MPI.Comm, read: Callable[[], RawMesh], path: Path) -> Domain:
    with together(comm):
        serial = clean(MPI.COMM_SELF, read(), path) if comm.rank == 0 else None
    return distribute(comm, serial)
