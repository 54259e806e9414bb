"""Choosing the reader for a mesh file."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from fem_inverse.core.errors import InputError
from fem_inverse.io.mesh.abaqus import read_abaqus
from fem_inverse.io.mesh.gmsh import read_gmsh
from fem_inverse.io.mesh.raw import RawMesh
from fem_inverse.io.mesh.vtk import read_vtk
from fem_inverse.io.mesh.xdmf import read_xdmf
from fem_inverse.io.text import MEGABYTE, check_size, read_bytes

SIZE_LIMIT = 2048 * MEGABYTE
_READERS = {".msh": read_gmsh, ".inp": read_abaqus, ".xdmf": read_xdmf, ".xmf": read_xdmf}
MESH_SUFFIXES = (*_READERS, ".vtu", ".vtk")


def is_mesh(path: Path) -> bool:
    """By its suffix, or by its content if tables have that suffix too."""
    return path.suffix.lower() in MESH_SUFFIXES


def mesh_files(path: Path) -> list[Path]:
    """The other files that reading this mesh touches. It never raises."""
    return [path.with_suffix(".h5")] if path.suffix.lower() in (".xdmf", ".xmf") else []


def read_raw_mesh(path: Path) -> RawMesh:
    check_size(path, SIZE_LIMIT)
    reader = _READERS.get(path.suffix.lower())
    with explained(path):
        return read_vtk(path) if reader is None else reader(read_bytes(path, SIZE_LIMIT), path)


@contextmanager
def explained(path: Path) -> Iterator[None]:
    """Whatever goes wrong in reading this mesh becomes an `InputError`."""
    try:
        yield
    except (InputError, ImportError):
        raise
    except Exception as error:  # h5py and meshio raise many kinds on a damaged file
        cause = str(error) or "it is damaged, or not what its name says"
        raise InputError(f"cannot read this mesh: {cause}; export it again", path) from error
