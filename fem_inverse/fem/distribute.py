"""Spreading a mesh that rank 0 holds, and its groups, over all ranks."""

from __future__ import annotations

from dataclasses import dataclass, replace

from mpi4py import MPI

import basix.ufl
import dolfinx
import numpy as np

from fem_inverse.core.arrays import Array
from fem_inverse.fem import compat
from fem_inverse.fem.domain import Domain, Group


@dataclass(frozen=True)
class SerialGroup:
    """`members` holds indices of cells, or for smaller entities one row of corner nodes each."""

    name: str | None
    number: int | None
    dimension: int
    members: Array


@dataclass(frozen=True)
class SerialMesh:
    """Cells of one shape and degree, with their nodes in VTK's order."""

    points: Array
    cells: Array
    shape: str
    degree: int
    groups: list[SerialGroup]
    axes: str
    warnings: list[str]


def distribute(comm: MPI.Comm, serial: SerialMesh | None) -> Domain:
    """Collective. Only rank 0 passes the mesh."""
    outline = None
    if serial is not None:
        groups = [replace(group, members=group.members[:0]) for group in serial.groups]
        outline = replace(serial, points=serial.points[:0], cells=serial.cells[:0], groups=groups)
    shared: SerialMesh = comm.bcast(outline)
    source, dimension = serial or shared, len(shared.axes)
    order = dolfinx.cpp.io.perm_vtk(dolfinx.mesh.to_type(shared.shape), shared.cells.shape[1])
    element = basix.ufl.element("Lagrange", shared.shape, shared.degree, shape=(dimension,))
    cells = np.ascontiguousarray(source.cells[:, order], dtype=np.int64)
    mesh = compat.create_mesh(comm, cells, np.ascontiguousarray(source.points), element)

    groups_here = []
    wanted = comm.gather(np.asarray(mesh.topology.original_cell_index))
    for group in source.groups:
        size = group.dimension
        if size == dimension:
            entities = np.flatnonzero(comm.scatter(wanted and [np.isin(part, group.members) for part in wanted]))
        else:
            size, entities = _find(mesh, size, comm.bcast(group.members), shared.degree)
        groups_here.append(Group(group.name, group.number, size, entities.astype(np.int32)))
    return Domain(mesh, groups_here, shared.axes, shared.warnings)


def _find(mesh: dolfinx.mesh.Mesh, dimension: int, corners: Array, degree: int) -> tuple[int, Array]:
    """This rank's entities that have these corner nodes."""
    original = np.asarray(mesh.geometry.input_global_indices)
    if dimension == 0 and degree == 2:
        # A set of nodes that includes midside ones stands for whole edges.
        edges = np.flatnonzero(np.isin(original[_entity_nodes(mesh, 1)], corners).all(axis=1))
        if mesh.comm.allreduce(len(edges)):
            return 1, edges
    nodes = np.sort(original[_entity_nodes(mesh, dimension)[:, : corners.shape[1]]])
    near = np.flatnonzero(np.isin(nodes, corners).all(axis=1))
    wanted = set(map(tuple, np.sort(corners).tolist()))
    return dimension, near[np.array([tuple(row) in wanted for row in nodes[near].tolist()], dtype=bool)]


def _entity_nodes(mesh: dolfinx.mesh.Mesh, dimension: int) -> Array:
    topology = mesh.topology
    topology.create_entities(dimension)
    topology.create_connectivity(dimension, topology.dim)
    topology.create_connectivity(topology.dim, dimension)
    count = topology.index_map(dimension).size_local + topology.index_map(dimension).num_ghosts
    return dolfinx.mesh.entities_to_geometry(mesh, dimension, np.arange(count, dtype=np.int32))
