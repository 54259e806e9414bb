"""The ground between the stations, and a mesh to cover it."""

from __future__ import annotations

from mpi4py import MPI

import dolfinx
import numpy as np
from scipy.interpolate import LinearNDInterpolator
from scipy.spatial import KDTree, QhullError

from fem_inverse.core.arrays import Array
from fem_inverse.core.errors import InputError, require_positive
from fem_inverse.fem.grids import regular_mesh

MOST_VERTICES = 250_000
# The body may reach past the stations. The mesh does too, by this share of their extent.
_MARGIN = 0.1


def covering_mesh(comm: MPI.Comm, points: Array, size: float | None = None) -> dolfinx.mesh.Mesh:
    """Intervals or squares of about this size around the points; by default about two for each point."""
    extent = np.ptp(points, axis=0).max()
    if extent == 0:
        raise InputError("all stations are in one place; check the columns of the coordinates")
    low, high = points.min(axis=0) - _MARGIN * extent, points.max(axis=0) + _MARGIN * extent
    if size is None:
        count = np.clip(2 * len(points), *((120, 400) if len(low) == 1 else (1600, 10_000)))
        size = (np.prod(high - low) / count) ** (1 / len(low))
    cells = np.maximum(np.rint((high - low) / require_positive("the mesh size", size)), 3)
    if np.prod(cells + 1) > MOST_VERTICES:
        raise InputError(f"this would take over {MOST_VERTICES:,} vertices; give a larger --mesh-size")
    return regular_mesh(comm, low, high, cells)


def nearest(points: Array, targets: Array) -> Array:
    """The index of the point nearest to each target. A slight shift settles ties alike in any order and unit."""
    return KDTree(points).query(
        targets + 1e-7 * np.ptp(points, axis=0).max() * np.array([1, np.pi])[: points.shape[1]]
    )[1]


def ground_level(stations: Array, heights: Array, targets: Array) -> Array:
    """Linear between the stations, and that of the nearest one outside them."""
    if np.ptp(heights) == 0:
        return np.full(len(targets), heights[0])
    # On a grid, the stations' order would decide how each square is cut into triangles.
    order = np.lexsort([heights, *stations.T])
    stations, heights = stations[order], heights[order]
    if stations.shape[1] == 1:
        return np.interp(targets[:, 0], stations[:, 0], heights)
    outside, origin = heights[nearest(stations, targets)], stations.mean(axis=0)
    try:
        inside = LinearNDInterpolator(stations - origin, heights)(targets - origin)
    except QhullError:  # the stations lie on a line
        return outside
    return np.where(np.isnan(inside), outside, inside)
