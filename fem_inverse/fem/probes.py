"""Finding points in a distributed mesh, and the matrix that reads a function at them."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import combinations

from mpi4py import MPI

import dolfinx
import numpy as np
from petsc4py import PETSc

from fem_inverse.core.arrays import Array, as_real
from fem_inverse.core.cautions import caution
from fem_inverse.core.errors import InputError
from fem_inverse.core.exchange import routed
from fem_inverse.core.matrices import sparse_matrix
from fem_inverse.core.parallel import same_everywhere
from fem_inverse.core.space import Space
from fem_inverse.fem import compat
from fem_inverse.fem.domain import Domain
from fem_inverse.fem.neighbourhoods import close_pairs

# As shares of the cell's size. A chord misses a circle by a tenth of its length when 8 make up the circle.
_INSIDE = 1e-6
_SNAPPED = 0.1
# On a coarse mesh a tenth of a cell is a long way, so snapping also stops at this share of the whole mesh.
_FARTHEST_SNAP = 0.02


@dataclass(frozen=True)
class Location:
    """Where points are. Each point belongs to one rank, even on a partition boundary.

    `points` and `distance` are known on all ranks. That is zero inside the mesh, and infinite if too far off
    to snap. The rest is this rank's: its points by index, their cells, and their coordinates in the reference cell.
    """

    points: Array
    distance: Array
    mine: Array
    cells: Array
    reference: Array


def as_points(domain: Domain, points: Array) -> Array:
    points = as_real(points, "the points").copy()
    if not same_everywhere(domain.mesh.comm, points):
        raise InputError("the ranks were given different points; every rank must pass them all")
    points = points[:, None] if points.ndim == 1 == domain.dimension else points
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
    comm, (low, high) = domain.mesh.comm, domain.box()
    rounding = 1e-14 * float(np.abs([low, high]).max())
    gap, cells, reference = _nearest(domain, points, 0.0, rounding)
    least, distance = _least(comm, gap), np.zeros(len(points))
    lost = np.flatnonzero(np.isinf(least))
    if snap and len(lost):
        reach = _FARTHEST_SNAP * float(np.linalg.norm(high - low))
        gap[lost], cells[lost], reference[lost] = _nearest(domain, points[lost], reach, rounding)
        least[lost] = _least(comm, gap[lost])
    distance[lost] = least[lost]
    owner = _least(comm, np.where(gap == least, comm.rank, comm.size).astype(np.int32))
    if len(moved := np.flatnonzero(np.isfinite(distance) & (distance > 0))):
        here = owner[moved] == comm.rank
        steps = np.full(points[moved].shape, np.inf)
        if here.any():
            held = moved[here]
            steps[here] = _image(domain, _nodes_around(domain, points[held], cells[held]), reference[held])
        distance[moved[_too_thin(domain, points[moved], _least(comm, steps), rounding)]] = np.inf
    mine = np.flatnonzero((owner == comm.rank) & np.isfinite(distance))
    return Location(points, distance, mine, cells[mine], reference[mine])


def locate_inside(domain: Domain, points: Array, kind: str = "sensors") -> Location:
    location, domain.located = domain.located, None
    if location is None or not np.array_equal(location.points, points):
        location = locate(domain, points)
    if len(outside := np.flatnonzero(np.isinf(location.distance))):
        where = ", ".join(f"{x:.10g}" for x in points[outside[0]])
        raise InputError(f"{len(outside)} points lie outside the mesh; the first is number {outside[0]}, at ({where})")
    if snapped := np.count_nonzero(location.distance):
        caution(
            domain.mesh.comm,
            f"{snapped} of the {kind} lay just outside the mesh, by {location.distance.max():.3g} at "
            "most, and were snapped to its boundary.",
        )
    return location


def places_in(domain: Domain, points: Array, cells: Array) -> Array:
    """Each point's coordinates in the reference cell of its cell, which it may lie outside."""
    return _pull_back(domain, _nodes_around(domain, points, cells), np.zeros(points.shape)) if len(cells) else points


def _least(comm: MPI.Comm, values: Array) -> Array:
    result = np.empty_like(values)
    comm.Allreduce(values, result, MPI.MIN)
    return result


def _too_thin(domain: Domain, points: Array, steps: Array, rounding: float) -> Array:
    """Which steps onto the mesh are long for its thickness there, though short for the length of a flat cell.

    A step will do if the mesh goes on behind it for ten times as far, or if it is a tenth of a cell in each of that
    cell's own directions. The first allows for thin layers on a curved wall, and the second for sharp corners.
    """
    gaps = _nearest(domain, points + steps * (1 + 1 / _SNAPPED), 0.0, rounding)[0]
    for point, cell in close_pairs(domain.mesh, points, 2 * _SNAPPED, rounding):
        place = places_in(domain, points[point], cell)
        farthest = place.sum(axis=1) if _has_simplices(domain) else place.max(axis=1)
        gaps[point[(place.min(axis=1) >= -_SNAPPED) & (farthest <= 1 + _SNAPPED)]] = 0.0
    return np.isinf(_least(domain.mesh.comm, gaps))


def _nearest(domain: Domain, points: Array, reach: float, rounding: float) -> tuple[Array, Array, Array]:
    """For each point, the gap to the best of this rank's cells that may have it, that cell, and the place in it."""
    gaps, cells, reference = np.full(len(points), np.inf), np.zeros(len(points), np.int32), np.zeros(points.shape)
    # A curved cell can bulge out of the box around its nodes.
    bulge = 0.1 if compat.coordinate_element(domain.mesh).degree > 1 else _INSIDE
    for point, cell in close_pairs(domain.mesh, points, bulge + _SNAPPED * (reach > 0), rounding):
        gap, place = _gaps(domain, points[point], cell, reach, rounding)
        better = np.flatnonzero(gap < gaps[point])
        order = better[np.lexsort((gap[better], point[better]))]
        best = order[np.unique(point[order], return_index=True)[1]]
        gaps[point[best]], cells[point[best]], reference[point[best]] = gap[best], cell[best], place[best]
    return gaps, cells, reference


def _gaps(domain: Domain, points: Array, cells: Array, reach: float, rounding: float) -> tuple[Array, Array]:
    """From each point to its cell, infinite if too far; and the nearest place in the reference cell."""
    dimension, nodes = domain.dimension, _nodes_around(domain, points, cells)
    chords = (nodes[:, a] - nodes[:, b] for a, b in combinations(range(compat.corner_count(domain.mesh)), 2))
    sizes = np.sqrt(np.max([np.einsum("pd,pd->p", chord, chord) for chord in chords], axis=0))
    goal = np.zeros((len(cells), 3))
    if reach > 0:
        origin = np.zeros((1, 3))
        for row, corners in enumerate(nodes / sizes[:, None, None]):
            goal[row] = dolfinx.geometry.compute_distance_gjk(corners, origin) * sizes[row]
    place = np.clip(_pull_back(domain, nodes, goal[:, :dimension]), 0.0, 1.0)
    if _has_simplices(domain):
        place /= np.maximum(place.sum(axis=1, keepdims=True), 1.0)
    gap = np.linalg.norm(_image(domain, nodes, place), axis=1)
    gap[gap > np.maximum(np.minimum(reach, _SNAPPED * sizes), _INSIDE * sizes + rounding)] = np.inf
    return gap, place


def _nodes_around(domain: Domain, points: Array, cells: Array) -> Array:
    """Each cell's nodes relative to its point, so that survey coordinates cost no digits."""
    nodes = domain.mesh.geometry.x.take(compat.cell_nodes(domain.mesh).take(cells, axis=0), axis=0)
    nodes[..., : domain.dimension] -= points[:, None]
    return nodes


def _has_simplices(domain: Domain) -> bool:
    return compat.corner_count(domain.mesh) == domain.dimension + 1


def _image(domain: Domain, nodes: Array, place: Array) -> Array:
    """Where each cell maps its reference point."""
    nodes = nodes[..., : domain.dimension]
    if nodes.shape[1] == domain.dimension + 1:
        return nodes[:, 0] + np.einsum("pn,pnd->pd", place, nodes[:, 1:] - nodes[:, :1])
    return np.einsum("pn,pnd->pd", compat.coordinate_element(domain.mesh).tabulate(0, place)[0, ..., 0], nodes)


def _pull_back(domain: Domain, nodes: Array, goal: Array) -> Array:
    """The reference point that maps to `goal`. It may lie outside the reference cell."""
    nodes = nodes[..., : domain.dimension]
    if nodes.shape[1] == domain.dimension + 1:  # the map of a straight simplex is affine
        return _solved((nodes[:, 1:] - nodes[:, :1]).transpose(0, 2, 1).copy(), goal - nodes[:, 0])
    element = compat.coordinate_element(domain.mesh)
    place = np.full(goal.shape, 1 / (domain.dimension + 1) if _has_simplices(domain) else 0.5)
    for _ in range(12):
        table = np.einsum("kpn,pnd->pdk", element.tabulate(1, place)[..., 0], nodes)
        last, place = place, np.clip(place + _solved(table[..., 1:], goal - table[..., 0]), -0.5, 1.5)
        if np.abs(place - last).max() < 1e-10:  # Newton's next step would be below rounding
            break
    return place


def _solved(jacobian: Array, residual: Array) -> Array:
    jacobian[np.linalg.det(jacobian) == 0] = np.eye(residual.shape[1])
    return np.linalg.solve(jacobian, residual[..., None])[..., 0]


def probe_matrix(space: dolfinx.fem.FunctionSpace, location: Location, readings: Space) -> PETSc.Mat:
    """The matrix that takes one component's nodal values to values at the points. The caller owns it."""
    comm, dofs = readings.comm, space.dofmap.list[location.cells]
    values = np.zeros(dofs.shape)
    if len(dofs):
        values = space.element.basix_element.tabulate(0, location.reference)[0, ..., 0]
        values[np.abs(values) < 1e-12] = 0.0
    columns = space.dofmap.index_map.local_to_global(dofs.ravel()).reshape(dofs.shape)
    # Each row travels from the rank that holds its cell to the rank that holds its reading.
    ranks = np.searchsorted(comm.allgather(readings.offset), location.mine, "right") - 1
    rows, columns, values = routed(comm, ranks, location.mine, columns, values)
    order = np.argsort(rows)
    starts = np.arange(len(rows) + 1) * dofs.shape[1]
    return sparse_matrix(comm, space.dofmap.index_map.size_local, starts, columns[order].ravel(), values[order].ravel())
