"""Finite element functions on their way out: vertex tables and XDMF."""

from __future__ import annotations

import errno
import os
import shutil
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path
from typing import Any

import dolfinx
import numpy as np

from fem_inverse.core.arrays import Array
from fem_inverse.core.parallel import joined_on_root, largest, on_root
from fem_inverse.fem import compat
from fem_inverse.fem.domain import Domain
from fem_inverse.fem.interpolation import as_function, interpolated
from fem_inverse.records.export import Export, MeshView
from fem_inverse.records.fit import FitRecord

# Past this many vertices, nothing is gathered on rank 0: there is no solution.csv, and no map.
MOST_VERTICES = 2_000_000
# The cells as simplices, by their vertices in Basix's order.
SIMPLICES = {
    "triangle": [[0, 1, 2]],
    "quadrilateral": [[0, 1, 3], [0, 3, 2]],
    "tetrahedron": [[0, 1, 2, 3]],
    "hexahedron": [[0, 1, 3, 7], [0, 1, 5, 7], [0, 2, 3, 7], [0, 2, 6, 7], [0, 4, 5, 7], [0, 4, 6, 7]],
    "interval": [[0, 1]],
}


def uncertainty_fields(
    result: FitRecord, shown: Callable[[Array], Array] = np.asarray
) -> dict[str, dolfinx.fem.Function]:
    """The deviation and the samples, if the result has them. `shown` turns a sample into what the files hold."""
    vectors = {} if result.deviation is None else {"deviation": result.deviation}
    vectors |= {f"sample_{number}": shown(sample) for number, sample in enumerate(result.samples, 1)}
    functions = {name: result.model.domain.function(vector) for name, vector in vectors.items()}
    for name, function in functions.items():
        function.name = name
    return functions


def within_bounds(result: FitRecord, values: Array) -> Array:
    """Values interpolated from the solution, less the rounding that takes them past its range. Collective."""
    comm, solution = result.model.domain.comm, result.solution
    if result.bounds is None:
        return values
    low, high = -largest(comm, -solution, -np.inf), largest(comm, solution, -np.inf)
    clipped = values.clip(low, high)
    return np.where(np.abs(clipped - values) <= 1e-13 * max(-low, high), clipped, values)


def export_fields(domain: Domain, fields: dict[str, dolfinx.fem.Function], facts: dict[str, Any]) -> Export:
    """Collective. The first field is the unknown, and the last may be `uncertainty_fields`.

    Vertices come in the order of the mesh file.
    """
    mesh = domain.mesh
    space = dolfinx.fem.functionspace(mesh, ("Lagrange", compat.coordinate_element(mesh).degree))
    functions = [as_function(space, interpolated(space, field), name) for name, field in fields.items()]
    title, write = functions[0].name.capitalize(), partial(write_xdmf, functions)
    if mesh.topology.index_map(0).size_global > MOST_VERTICES:
        warning = "The mesh is too large for solution.csv and the maps; open solution.xdmf in ParaView."
        return Export(title, None, None, write, facts, warnings=[warning], crs=domain.crs)

    pattern = np.array(SIMPLICES[mesh.topology.cell_type.name])
    corners, original = np.s_[:, : pattern.max() + 1], np.asarray(mesh.geometry.input_global_indices)
    nodes, dofs = compat.cell_nodes(mesh)[corners], np.full(len(original), -1, np.int32)
    dofs[nodes] = space.dofmap.list[corners]
    vertices = np.flatnonzero(dofs[: mesh.geometry.index_map().size_local] >= 0)
    rows = [mesh.geometry.x[vertices, : domain.dimension], *(f.x.array[dofs[vertices]] for f in functions)]
    numbers, order = np.unique(joined_on_root(mesh.comm, original[vertices]), return_index=True)
    points, values = np.hsplit(joined_on_root(mesh.comm, np.column_stack(rows))[order], [domain.dimension])
    nodes, centre = nodes[: mesh.topology.index_map(domain.dimension).size_local], None
    if domain.dimension == 3:
        centre = peak(mesh, nodes, pattern, functions[0].x.array[dofs])
        nodes = nodes[on_planes(mesh.geometry.x, nodes, centre)]
    cells = np.searchsorted(numbers, joined_on_root(mesh.comm, original[nodes]))
    simplices = cells[:, pattern].reshape(-1, pattern.shape[1])
    view = MeshView(points, simplices, dict(zip(fields, values.T, strict=True)), domain.axes, centre=centre)
    solution = dict(zip("xyz", points.T, strict=False)) | {"value": values[:, 0]}
    samples = [field for name, field in view.fields.items() if name.startswith("sample_")]
    return Export(
        title, solution, view, write, facts, deviation=view.fields.get("deviation"), samples=samples, crs=domain.crs
    )


def peak(mesh: dolfinx.mesh.Mesh, cells: Array, pattern: Array, values: Array) -> Array:
    """A point in the tetrahedron where the values at the nodes are greatest. Collective."""
    found = []
    for corners in pattern if len(cells) else ():
        sums = np.abs(sum(values[cells[:, corner]] for corner in corners))
        points = mesh.geometry.x[cells[sums.argmax(), corners]]
        # Off its middle, where a plane of symmetry would run through vertices and leave slivers.
        found.append((sums.max(), *np.array([0.19, 0.22, 0.26, 0.33]) @ points[np.lexsort(points.T)]))
    return np.array(max(mesh.comm.allreduce(found))[1:])


def on_planes(points: Array, cells: Array, centre: Array) -> Array:
    """Which cells have corners on both sides of `centre` along some axis."""
    octants = np.packbits(points < centre, axis=1).ravel()[cells]
    return (octants != octants[:, :1]).any(axis=1)


def write_xdmf(functions: list[dolfinx.fem.Function], folder: Path) -> None:
    write_frames(functions[0].function_space.mesh, [(each, 0.0) for each in functions], len(functions), folder)


def write_frames(
    mesh: dolfinx.mesh.Mesh, frames: Iterable[tuple[dolfinx.fem.Function, float]], count: int, folder: Path
) -> None:
    """Functions, each with its time. `count` is about how many numbers they have at a node, all together."""
    numbers = mesh.topology.index_map(mesh.topology.dim).size_global * compat.cell_nodes(mesh).shape[1]
    numbers += mesh.geometry.index_map().size_global * (3 + count)
    # On a full disk HDF5 fails on some ranks only, and does not say why.
    if on_root(mesh.comm, lambda: shutil.disk_usage(folder).free) < 8 * numbers + 65_536:
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
    try:
        with dolfinx.io.XDMFFile(mesh.comm, folder / "solution.xdmf", "w") as file:
            file.write_mesh(mesh)
            for function, time in frames:
                file.write_function(function, time)
    except RuntimeError as error:
        if mesh.comm.size > 1:
            raise  # uncaught, it ends the other ranks too
        raise OSError(errno.EIO, f"{str(error).rstrip('.')}; check the disk and its quota") from error
