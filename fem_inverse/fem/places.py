"""Where on a mesh a given value applies, and points there at which to check it."""

from __future__ import annotations

import dolfinx
import numpy as np

from fem_inverse.core.arrays import Array
from fem_inverse.fem import compat
from fem_inverse.fem.domain import Domain, Group
from fem_inverse.fem.elements import is_discontinuous, with_ghosts
from fem_inverse.fem.spaces import nodes_of

# A point that stands for a corner is this share of the way from there to the middle.
_INWARDS = 1e-3


def space_for_data(domain: Domain, by_cell: bool) -> dolfinx.fem.FunctionSpace:
    """With an entry for each cell, or for each of the mesh's nodes."""
    element = ("DG", 0) if by_cell else ("Lagrange", compat.coordinate_element(domain.mesh).degree)
    return dolfinx.fem.functionspace(domain.mesh, element)


def needed_entries(domain: Domain, space: dolfinx.fem.FunctionSpace, group: Group) -> Array:
    """Which of this rank's entries of a scalar function bear on its values in the group. Collective."""
    if group.dimension == domain.dimension or not is_discontinuous(space):
        return nodes_of(space, group.dimension, group.entities)
    linear = dolfinx.fem.functionspace(domain.mesh, ("Lagrange", 1))
    touched = with_ghosts(linear, nodes_of(linear, group.dimension, group.entities))[linear.dofmap.list]
    return nodes_of(space, domain.dimension, np.flatnonzero(touched.any(axis=1)).astype(np.int32))


def nodes_in(domain: Domain, group: Group) -> Array:
    """The geometry nodes of each of the group's entities on this rank. Collective."""
    mesh = domain.mesh
    if group.dimension == domain.dimension:
        return compat.cell_nodes(mesh)[group.entities]
    mesh.topology.create_connectivity(group.dimension, domain.dimension)
    mesh.topology.create_connectivity(domain.dimension, group.dimension)
    mesh.topology.create_entity_permutations()
    return compat.entity_nodes(mesh, group.dimension, group.entities)


def samples(at_nodes: Array, closed: bool = False) -> Array:
    """Coordinates or values by entity and node; now next to the nodes or, if `closed`, on them, and at the middle."""
    middles = at_nodes.mean(axis=1, keepdims=True)
    return np.concatenate([at_nodes if closed else at_nodes + _INWARDS * (middles - at_nodes), middles], axis=1)


def values_in(domain: Domain, function: dolfinx.fem.Function, group: Group, nodes: Array) -> Array:
    """At the `nodes_in` the group, for a function in a `space_for_data`."""
    by_cell, cell_nodes = function.x.array[function.function_space.dofmap.list], compat.cell_nodes(domain.mesh)
    if group.dimension == domain.dimension:
        return np.broadcast_to(by_cell[group.entities], nodes.shape)
    by_node = np.zeros(len(domain.mesh.geometry.x))
    by_node[cell_nodes] = by_cell
    return by_node[nodes]
