"""Where on a mesh a given value applies, and points there at which to check it."""

from __future__ import annotations

import dolfinx
import numpy as np

from fem_inverse.core.arrays import Array
from fem_inverse.fem import compat
from fem_inverse.fem.domain import Domain, Group

# A point that stands for a corner is this share of the way from there to the middle.
_INWARDS = 1e-3


def cells_at(domain: Domain, group: Group) -> Array:
    """This rank's cells that are in the group or touch it."""
    if group.dimension == domain.dimension:
        return group.entities
    topology = domain.mesh.topology
    topology.create_connectivity(group.dimension, domain.dimension)
    return dolfinx.mesh.compute_incident_entities(topology, group.entities, group.dimension, domain.dimension)


def nodes_in(domain: Domain, group: Group) -> Array:
    """The geometry nodes of each of the group's entities on this rank. Collective."""
    mesh = domain.mesh
    if group.dimension == domain.dimension:
        return compat.cell_nodes(mesh)[group.entities]
    mesh.topology.create_connectivity(group.dimension, domain.dimension)
    mesh.topology.create_connectivity(domain.dimension, group.dimension)
    mesh.topology.create_entity_permutations()
    return compat.entity_nodes(mesh, group.dimension, group.entities)


def samples(domain: Domain, nodes: Array, closed: bool = False) -> Array:
    """Points by entity, point and axis: next to its nodes or, if `closed`, on them; and last, its middle."""
    points = domain.mesh.geometry.x[:, : domain.dimension][nodes]
    middles = points.mean(axis=1, keepdims=True)
    return np.concatenate([points if closed else points + _INWARDS * (middles - points), middles], axis=1)
