"""From arrays of nodes, cells and groups to a distributed mesh."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

from mpi4py import MPI

import basix
import basix.ufl
import dolfinx
import numpy as np

from fem_inverse.core.arrays import Array
from fem_inverse.core.exchange import delivered, routed
from fem_inverse.fem import compat
from fem_inverse.fem.domain import Domain, Group


@dataclass(frozen=True)
class PlainGroup:
    """`members` holds indices of cells, or for smaller entities one row of corner nodes each."""

    name: str | None
    number: int | None
    dimension: int
    members: Array


@dataclass(frozen=True)
class PlainMesh:
    """Cells of one shape and degree, with their nodes in VTK's order."""

    points: Array
    cells: Array
    shape: str
    degree: int
    groups: list[PlainGroup]
    axes: str
    warnings: list[str]
    untagged: list[Group] = field(default_factory=list)


def distribute(comm: MPI.Comm, serial: PlainMesh | None) -> Domain:
    """Collective. Only rank 0 passes the mesh."""
    outline = None
    if serial is not None:
        groups = [replace(group, members=group.members[:0]) for group in serial.groups]
        outline = replace(serial, points=serial.points[:0], cells=serial.cells[:0], groups=groups)
    shared: PlainMesh = comm.bcast(outline)
    source = serial or shared
    mesh = _create(comm, source, in_place=False)

    groups_here = []
    wanted = comm.gather(np.asarray(mesh.topology.original_cell_index))
    for group in source.groups:
        size = group.dimension
        if size == mesh.topology.dim:
            entities = np.flatnonzero(comm.scatter(wanted and [np.isin(part, group.members) for part in wanted]))
        else:
            size, entities = _find(mesh, size, comm.bcast(group.members), shared.degree)
        groups_here.append(Group(group.name, group.number, size, entities.astype(np.int32)))
    return Domain(mesh, groups_here, shared.axes, shared.warnings, untagged=shared.untagged)


def join(comm: MPI.Comm, piece: PlainMesh) -> Domain:
    """Collective. Each rank passes the cells that it is to keep, a run of the points, and a part of each group."""
    mesh, groups = _create(comm, piece, in_place=True), []
    start = sum(comm.allgather(len(piece.cells))[: comm.rank])
    for group in piece.groups:
        size = group.dimension
        if size == mesh.topology.dim:
            held = np.asarray(mesh.topology.original_cell_index)
            entities = np.flatnonzero(np.isin(held, delivered(comm, start + group.members[:, None], held)))
        else:
            held = np.asarray(mesh.geometry.input_global_indices)
            size, entities = _find(mesh, size, delivered(comm, group.members, held), piece.degree)
        groups.append(Group(group.name, group.number, size, entities.astype(np.int32)))
    return Domain(mesh, groups, piece.axes, piece.warnings, untagged=piece.untagged)


def _create(comm: MPI.Comm, plain: PlainMesh, in_place: bool) -> dolfinx.mesh.Mesh:
    order = dolfinx.cpp.io.perm_vtk(dolfinx.mesh.to_type(plain.shape), plain.cells.shape[1])
    element = basix.ufl.element("Lagrange", plain.shape, plain.degree, shape=(len(plain.axes),))
    cells = plain.cells if np.array_equal(order, sorted(order)) else plain.cells[:, order]
    cells, points = np.ascontiguousarray(cells, dtype=np.int64), np.ascontiguousarray(plain.points)
    if not in_place:
        return compat.create_mesh(comm, cells, points, element)
    facets = np.array(basix.topology(element.cell_type)[-2])
    return compat.create_mesh_in_place(comm, cells, points, element, *_destinations(comm, cells, facets))


def _destinations(comm: MPI.Comm, cells: Array, facets: Array) -> tuple[Array, Array]:
    """For each cell this rank, and then the ranks of its neighbours across `facets`; and where each run starts."""
    guests, hosts = np.zeros((2, 0), np.int64)
    if comm.size > 1:
        held = np.unique(cells)
        (nodes,) = routed(comm, held % comm.size, held)
        nodes, holders = np.unique(nodes, return_counts=True)
        shared = np.isin(cells, delivered(comm, nodes[holders > 1, None], held))
        cell, facet = np.nonzero(shared[:, facets].all(axis=2))
        corners = np.sort(cells[cell[:, None], facets[facet]])
        # Both sides of a facet meet on one rank, which tells each of the other.
        corners, cell, rank = routed(comm, corners[:, 0] % comm.size, corners, cell, np.full(len(cell), comm.rank))
        numbers = distinct_rows(corners)[1]
        order = np.argsort(numbers)
        twins = np.flatnonzero((np.diff(numbers[order]) == 0) & (np.diff(rank[order]) != 0))
        one, other = np.r_[order[twins], order[twins + 1]], np.r_[order[twins + 1], order[twins]]
        guests, hosts = np.unique(routed(comm, rank[one], cell[one], rank[other]), axis=1)
    every = np.arange(len(cells) + 1)
    return np.insert(np.full(len(cells), comm.rank), guests + 1, hosts), every + np.searchsorted(guests, every)


def distinct_rows(rows: Array) -> tuple[Array, Array]:
    """The first of each distinct row in sorted order, and each row's number among those. Faster than `np.unique`."""
    order, new = np.lexsort(rows.T[::-1]), np.arange(len(rows)) == 0
    for column in rows.T:
        new[1:] |= np.diff(column[order]) != 0
    numbers = np.empty(len(rows), np.int64)
    numbers[order] = np.cumsum(new) - 1
    return order[new], numbers


def _find(mesh: dolfinx.mesh.Mesh, dimension: int, corners: Array, degree: int) -> tuple[int, Array]:
    """This rank's entities that have these corner nodes."""
    original = np.asarray(mesh.geometry.input_global_indices)
    listed = np.isin(original, corners)
    if dimension == 0 and degree == 2:
        # A set of nodes that includes midside ones stands for whole edges.
        edges, nodes = _entities_among(mesh, 1, listed)
        edges = edges[listed[nodes].all(axis=1)]
        if mesh.comm.allreduce(len(edges)):
            return 1, edges
    near, nodes = _entities_among(mesh, dimension, listed)
    if len(near) == 0:
        return dimension, near
    _, numbers = distinct_rows(np.sort(np.concatenate([original[nodes[:, : corners.shape[1]]], corners])))
    return dimension, near[np.isin(numbers[: len(near)], numbers[len(near) :])]


def _entities_among(mesh: dolfinx.mesh.Mesh, dimension: int, listed: Array) -> tuple[Array, Array]:
    """The entities whose corners are all `listed` nodes, and all their nodes."""
    topology = mesh.topology
    topology.create_entities(dimension)
    for pair in ((dimension, 0), (dimension, topology.dim), (topology.dim, dimension)):
        topology.create_connectivity(*pair)
    cells, entities = topology.connectivity(topology.dim, 0), topology.connectivity(dimension, 0)
    if cells.num_nodes == 0:
        return np.zeros(0, np.int32), np.zeros((0, 1), np.int32)
    vertices = cells.array.reshape(cells.num_nodes, -1)
    marks = np.zeros(vertices.max() + 1, bool)
    marks[vertices[listed[compat.cell_nodes(mesh)[:, : vertices.shape[1]]]]] = True
    found = np.flatnonzero(marks[entities.array].reshape(entities.num_nodes, -1).all(axis=1)).astype(np.int32)
    return found, compat.entity_nodes(mesh, dimension, found)
