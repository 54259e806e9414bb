"""Finding points in a distributed mesh, and the matrix that reads a function at them."""

from __future__ import annotations

from dataclasses import dataclass

from mpi4py import MPI

import dolfinx
import numpy as np
from petsc4py import PETSc

from fem_inverse.core.arrays import Array
from fem_inverse.core.errors import InputError
from fem_inverse.core.matrices import sparse_matrix
from fem_inverse.core.parallel import largest
from fem_inverse.core.space import Space
from fem_inverse.fem import compat
from fem_inverse.fem.domain import Domain
from fem_inverse.fem.spaces import owned_count

# As shares of the cell's size. A chord misses a circle by a tenth of its length when 8 make up the circle.
_INSIDE = 1e-6
_SNAPPED = 0.1
# On a coarse mesh a tenth of a cell is a long way, so snapping also stops at this share of the whole mesh.
_FARTHEST_SNAP = 0.02


@dataclass(frozen=True)
class Location:
    """Where points are. Each point belongs to one rank, even on a partition boundary.

    `distance` is known on all ranks: zero inside the mesh, infinite if too far off to snap. The rest is
    this rank's: its points by index, their cells, and their coordinates in the reference cell.
    """

    distance: Array
    mine: Array
    cells: Array
    reference: Array


def as_points(domain: Domain, points: Array) -> Array:
    points = np.asarray(points, dtype=float)
    if points.ndim != 2 or points.shape[1] != domain.dimension or len(points) == 0:
        raise InputError(
            f"the mesh is {domain.dimension}D, so the points need one row of {domain.dimension} "
            f"coordinates each; got an array of shape {points.shape}"
        )
    if not np.isfinite(points).all():
        raise InputError("every coordinate of a point must be finite")
    return points


def locate(domain: Domain, points: Array, snap: bool = True) -> Location:
    """Find `points`, which every rank holds. With `snap`, one just outside moves to the nearest point of the mesh."""
    mesh, comm, dimension = domain.mesh, domain.mesh.comm, domain.dimension
    owned = np.arange(mesh.topology.index_map(dimension).size_local, dtype=np.int32)
    sizes = mesh.h(dimension, owned)
    distance, cells, reference = _nearest(domain, points, owned, sizes, 0.0)
    lost = np.flatnonzero(_least(comm, distance) > 0)
    if snap and len(lost):
        low, high = domain.box()
        reach = min(_SNAPPED * largest(comm, sizes), _FARTHEST_SNAP * float(np.linalg.norm(high - low)))
        distance[lost], cells[lost], reference[lost] = _nearest(domain, points[lost], owned, sizes, reach)
    least = _least(comm, distance)
    owner = _least(comm, np.where(distance == least, comm.rank, comm.size).astype(float))
    mine = np.flatnonzero((owner == comm.rank) & np.isfinite(least))
    return Location(least, mine, cells[mine], reference[mine])


def locate_inside(domain: Domain, points: Array) -> Location:
    location = locate(domain, points)
    if len(outside := np.flatnonzero(np.isinf(location.distance))):
        where = ", ".join(f"{x:.10g}" for x in points[outside[0]])
        raise InputError(f"{len(outside)} points lie outside the mesh; the first is number {outside[0]}, at ({where})")
    return location


def _least(comm: MPI.Comm, values: Array) -> Array:
    result = np.empty_like(values)
    comm.Allreduce(values, result, MPI.MIN)
    return result


def _nearest(domain: Domain, points: Array, owned: Array, sizes: Array, reach: float) -> tuple[Array, Array, Array]:
    """For each point, the distance to the best of this rank's cells, that cell, and the place in it."""
    mesh, dimension = domain.mesh, domain.dimension
    distance, cells = np.full(len(points), np.inf), np.zeros(len(points), np.int32)
    reference = np.zeros((len(points), dimension))
    if len(owned) == 0:
        return distance, cells, reference
    padded = np.pad(points, ((0, 0), (0, 3 - dimension)))
    rounding = 1e-14 * np.abs(mesh.geometry.x).max()
    # A curved cell can bulge out of the box around its nodes.
    bulge = 0.1 if compat.coordinate_element(mesh).degree > 1 else _INSIDE
    tree = dolfinx.geometry.bb_tree(mesh, dimension, entities=owned, padding=reach + bulge * sizes.max() + rounding)
    pairs = dolfinx.geometry.compute_collisions_points(tree, padded)
    point, cell = np.repeat(np.arange(len(points)), np.diff(pairs.offsets)), pairs.array
    if len(cell) == 0:
        return distance, cells, reference
    # Coordinates relative to the point, so that survey coordinates cost no digits.
    nodes = mesh.geometry.x[compat.cell_nodes(mesh)[cell]] - padded[point, None]
    goal = np.zeros((len(cell), 3))
    if reach > 0:
        origin = np.zeros((1, 3))
        for row, corners in enumerate(nodes / sizes[cell, None, None]):
            goal[row] = dolfinx.geometry.compute_distance_gjk(corners, origin) * sizes[cell[row]]
    place, image = _pull_back(domain, nodes[..., :dimension], goal[:, :dimension])
    gap = np.linalg.norm(image, axis=1)
    miss = gap.copy()
    miss[gap > np.minimum(reach, _SNAPPED * sizes[cell])] = np.inf
    miss[gap <= _INSIDE * sizes[cell] + rounding] = 0.0
    order = np.lexsort((gap, miss, point))
    best = order[np.unique(point[order], return_index=True)[1]]
    distance[point[best]], cells[point[best]], reference[point[best]] = miss[best], cell[best], place[best]
    return distance, cells, reference


def _pull_back(domain: Domain, nodes: Array, goal: Array) -> tuple[Array, Array]:
    """The reference point that maps to `goal`, moved into the reference cell, and its image."""
    element = compat.coordinate_element(domain.mesh)
    simplex = domain.mesh.ufl_cell().num_vertices
    simplex = (simplex() if callable(simplex) else simplex) == domain.dimension + 1
    place = np.full(goal.shape, 1 / (domain.dimension + 1) if simplex else 0.5)
    for _ in range(1 if simplex and element.degree == 1 else 12):
        table = np.einsum("kpn,pnd->pdk", element.tabulate(1, place)[..., 0], nodes)
        jacobian, residual = table[..., 1:], goal - table[..., 0]
        jacobian[np.linalg.det(jacobian) == 0] = np.eye(domain.dimension)
        place = np.clip(place + np.linalg.solve(jacobian, residual[..., None])[..., 0], -0.5, 1.5)
    place = np.clip(place, 0.0, 1.0)
    if simplex:
        place /= np.maximum(place.sum(axis=1, keepdims=True), 1.0)
    return place, np.einsum("pn,pnd->pd", element.tabulate(0, place)[0, ..., 0], nodes)


def probe_matrix(space: dolfinx.fem.FunctionSpace, location: Location, readings: Space) -> PETSc.Mat:
    """The matrix that takes nodal values to values at the points. The caller owns it."""
    comm, dofs = readings.comm, space.dofmap.list[location.cells]
    values = np.zeros(dofs.shape)
    if len(dofs):
        values = space.element.basix_element.tabulate(0, location.reference)[0, ..., 0]
        values[np.abs(values) < 1e-12] = 0.0
    columns = space.dofmap.index_map.local_to_global(dofs.ravel()).reshape(dofs.shape)
    # Each row travels from the rank that holds its cell to the rank that holds its reading.
    cuts = np.searchsorted(location.mine, comm.allgather(readings.offset)[1:])
    rows, columns, values = (
        np.concatenate(comm.alltoall(np.split(array, cuts))) for array in (location.mine, columns, values)
    )
    order = np.argsort(rows)
    starts = np.arange(len(rows) + 1) * dofs.shape[1]
    return sparse_matrix(comm, owned_count(space), starts, columns[order].ravel(), values[order].ravel())
