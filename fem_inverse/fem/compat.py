"""Where DOLFINx 0.9 and 0.11 differ."""

from __future__ import annotations

import inspect
from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl

from fem_inverse.core.arrays import Array
from fem_inverse.core.parallel import private


def create_mesh(comm: MPI.Comm, cells: Array, points: Array, element: Any) -> dolfinx.mesh.Mesh:
    """With a layer of ghost cells, which integrals over inner facets need."""
    partitioner = None
    if comm.size > 1:
        counts_links = "max_facet_to_cell_links" in inspect.signature(dolfinx.mesh.create_mesh).parameters
        partitioner = dolfinx.mesh.create_cell_partitioner(dolfinx.mesh.GhostMode.shared_facet, *[2] * counts_links)
    return _create(comm, cells, points, element, partitioner)


def create_mesh_in_place(
    comm: MPI.Comm, cells: Array, points: Array, element: Any, ranks: Array, starts: Array
) -> dolfinx.mesh.Mesh:
    """Each cell goes to its run of `ranks`: first its owner, and then those on which it is a ghost."""

    def given(*_: Any) -> Any:
        return dolfinx.cpp.graph.AdjacencyList_int32(ranks.astype(np.int32), starts.astype(np.int32))

    return _create(comm, cells, points, element, given if comm.size > 1 else None)


def _create(comm: MPI.Comm, cells: Array, points: Array, element: Any, partitioner: Any) -> dolfinx.mesh.Mesh:
    # The order of these two arguments changed; their names did not.
    return dolfinx.mesh.create_mesh(private(comm), cells, x=points, e=ufl.Mesh(element), partitioner=partitioner)


def cell_nodes(mesh: dolfinx.mesh.Mesh) -> Array:
    """The geometry nodes of each cell on this rank, vertices first."""
    geometry = mesh.geometry
    return geometry.dofmaps[0] if hasattr(geometry, "dofmaps") else geometry.dofmap


def corner_count(mesh: dolfinx.mesh.Mesh) -> int:
    count = mesh.ufl_cell().num_vertices
    return count() if callable(count) else count


def entity_nodes(mesh: dolfinx.mesh.Mesh, dimension: int, entities: Array) -> Array:
    # 0.9 divides by their number.
    return dolfinx.mesh.entities_to_geometry(mesh, dimension, entities) if len(entities) else np.zeros((0, 1), np.int32)


def coordinate_element(mesh: dolfinx.mesh.Mesh) -> Any:
    """The scalar Basix element that maps the reference cell into space."""
    return mesh.ufl_domain().ufl_coordinate_element().sub_elements[0].basix_element


def holds(space: dolfinx.fem.FunctionSpace, condition: dolfinx.fem.DirichletBC) -> bool:
    """Whether the condition is on this space or a subspace. It may give its own as the bare C++ object."""
    return bool(space._cpp_object.contains(getattr(condition.function_space, "_cpp_object", condition.function_space)))


def interpolation_points(space: dolfinx.fem.FunctionSpace) -> Array:
    points = space.element.interpolation_points
    return points() if callable(points) else points
