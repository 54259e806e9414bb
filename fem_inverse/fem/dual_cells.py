"""The part of a mesh that is nearest to each vertex: out to the middles of the edges and cells around it."""

from __future__ import annotations

import dolfinx
import numpy as np

from fem_inverse.core.arrays import Array
from fem_inverse.core.parallel import joined
from fem_inverse.fem.elements import owned_count


def _corners(space: dolfinx.fem.FunctionSpace) -> tuple[Array, Array]:
    """The coordinates of all cells that touch this rank's vertices, and those vertices' indices or else −1."""
    mesh, index_map = space.mesh, space.dofmap.index_map
    dofs = space.dofmap.list[: mesh.topology.index_map(mesh.topology.dim).size_local]
    points = joined(mesh.comm, space.tabulate_dof_coordinates()[: owned_count(space), : mesh.topology.dim])
    numbers = joined(mesh.comm, index_map.local_to_global(dofs.ravel()).reshape(dofs.shape))
    local = numbers - index_map.local_range[0]
    local[(local < 0) | (local >= owned_count(space))] = -1
    touching = (local >= 0).any(axis=1)
    return points[numbers[touching]], local[touching]


def dual_intervals(space: dolfinx.fem.FunctionSpace) -> Array:
    """Both ends, for each of this rank's vertices of a first-order space in 1D."""
    corners, local = _corners(space)
    ends = np.repeat(space.tabulate_dof_coordinates()[: owned_count(space), :1], 2, axis=1)
    middles = np.broadcast_to(corners.mean(axis=1), local.shape)[local >= 0]
    np.minimum.at(ends[:, 0], local[local >= 0], middles)
    np.maximum.at(ends[:, 1], local[local >= 0], middles)
    return ends


def dual_polygons(space: dolfinx.fem.FunctionSpace) -> tuple[Array, Array]:
    """The same in 2D: anticlockwise edges (x₀, y₀, x₁, y₁), and the vertex of each, in rising order."""
    corners, local = _corners(space)
    if local.shape[1] == 4:
        corners, local = corners[:, [0, 1, 3, 2]], local[:, [0, 1, 3, 2]]
    one, other = corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0]
    flipped = one[:, 0] * other[:, 1] < one[:, 1] * other[:, 0]
    corners[flipped], local[flipped] = corners[flipped, ::-1], local[flipped, ::-1]
    centres = np.broadcast_to(corners.mean(axis=1, keepdims=True), corners.shape)
    after, before = ((corners + np.roll(corners, shift, axis=1)) / 2 for shift in (-1, 1))
    ring = np.stack([corners, after, centres, before], axis=2)[local >= 0]
    edges, owners = np.concatenate([ring, np.roll(ring, -1, axis=1)], axis=2), local[local >= 0]
    # A spoke from the vertex is run both ways and cancels, except on the boundary.
    spokes = np.column_stack([np.tile(owners, 2), np.concatenate([ring[:, 1], ring[:, 3]])])
    _, places, counts = np.unique(spokes, axis=0, return_inverse=True, return_counts=True)
    kept = np.ones((len(ring), 4), bool)
    kept[:, [0, 3]] = (counts[places.ravel()] == 1).reshape(2, -1).T
    owners = np.broadcast_to(owners[:, None], kept.shape)[kept]
    order = np.argsort(owners, kind="stable")
    return edges[kept][order], owners[order]
