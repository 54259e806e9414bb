"""A triangle mesh of the area inside a polygon that is given as a table."""

from __future__ import annotations

from pathlib import Path

import numpy as np
import shapely
from scipy.spatial import Delaunay

from fem_inverse.core.arrays import Array
from fem_inverse.core.errors import InputError, require_positive
from fem_inverse.io.coordinates import coordinate_columns, coordinates
from fem_inverse.io.mesh.raw import Block, RawMesh
from fem_inverse.io.table_formats import read_table

_DEFAULT_VERTICES = 6000
MOST_VERTICES = 2_000_000
_AREA_PER_VERTEX = np.sqrt(3) / 2  # in a lattice of equilateral triangles with unit sides


def mesh_outline(path: Path, size: float | None, decimal: str | None) -> RawMesh:
    """Mesh the polygon with edges of about `size`. Closed rings in a row give holes and islands."""
    table = read_table(path, decimal)
    corners = coordinates(table, coordinate_columns(table, "xy", {}))
    origin, extent = corners.min(axis=0), np.ptp(corners, axis=0).max()
    # Meshing in a rounded unit box gives the same triangles whatever the unit of length.
    area = _polygon(np.round((corners - origin) / (extent or 1.0), 10), path, origin, extent)
    edge = np.sqrt(area.area / _DEFAULT_VERTICES / _AREA_PER_VERTEX)
    if size is not None:
        edge = require_positive("the mesh size", size) / extent
    edge = float(f"{edge:.8g}")
    if area.area / _AREA_PER_VERTEX / edge**2 + area.length / edge > MOST_VERTICES:
        raise InputError(f"this would take over {MOST_VERTICES:,} vertices; give a larger --mesh-size", path)
    points, triangles = triangulate(area, edge, path)
    return RawMesh(origin + extent * points, [Block("triangle", triangles)], warnings=table.warnings)


def _polygon(corners: Array, path: Path, origin: Array, extent: float) -> shapely.Geometry:
    corners = corners[np.r_[True, np.diff(corners, axis=0).any(axis=1)]]
    area = shapely.Polygon()
    while len(corners):
        closing = np.flatnonzero((corners[1:] == corners[0]).all(axis=1))
        end = closing[0] + 1 if len(closing) else len(corners)
        if end < 3:
            raise InputError("an outline needs at least three corners", path)
        ring, corners = shapely.Polygon(corners[:end]), corners[end + 1 :]
        if not ring.is_valid:
            reason, _, place = shapely.is_valid_reason(ring).rstrip("]").partition("[")
            x, y = origin + extent * np.array(place.split(), dtype=float)
            if "Ring" not in reason:  # a ring that only touches itself still bounds an area
                raise InputError(f"the outline crosses itself near ({x:.8g}, {y:.8g}); list its corners in order", path)
            ring = shapely.make_valid(ring).buffer(0)
        area = area.symmetric_difference(ring)
    if area.area == 0:
        raise InputError("the outline encloses no area", path)
    return area


def triangulate(area: shapely.Geometry, edge: float, path: Path) -> tuple[Array, Array]:
    """Conforming Delaunay: split each piece of the outline until it is an edge of the triangulation."""
    rings = shapely.get_rings(shapely.get_parts(shapely.segmentize(area, edge)))
    chains = [shapely.get_coordinates(ring) for ring in rings]
    pieces = np.concatenate([np.stack([chain[:-1], chain[1:]], axis=1) for chain in chains])
    inner = _lattice(area, edge)
    # A far frame keeps rows of collinear points off the convex hull, where they would form slivers.
    frame = np.array([[-2.0, -2.0], [3.0, -2.0], [3.0, 3.0], [-2.0, 3.0]])
    shapely.prepare(area)
    for _ in range(30):
        rim, ends = np.unique(pieces.reshape(-1, 2), axis=0, return_inverse=True)
        points = np.concatenate([rim, inner, frame])
        triangles = Delaunay(points).simplices.astype(np.int64)
        edges = np.sort(triangles[:, [[0, 1], [1, 2], [0, 2]]].reshape(-1, 2)) @ [len(points), 1]
        lost = ~np.isin(np.sort(ends.reshape(-1, 2)) @ [len(points), 1], edges)
        if not lost.any():
            return points, triangles[shapely.contains_xy(area, *points[triangles].mean(axis=1).T)]
        if len(points) > 2 * MOST_VERTICES or len(pieces) > 100 * sum(map(len, chains)):
            break
        start, end = pieces[lost, 0], pieces[lost, 1]
        middle = (start + end) / 2
        pieces = np.concatenate([pieces[~lost], np.stack([start, middle], axis=1), np.stack([middle, end], axis=1)])
    raise InputError("parts of the outline lie too close together to be meshed; simplify it", path)


def _lattice(area: shapely.Geometry, edge: float) -> Array:
    """Points of a triangular lattice inside the area, clear of its outline."""
    core = area.buffer(-0.6 * edge)
    if core.is_empty:
        return np.zeros((0, 2))
    heights = np.arange(core.bounds[1] + 0.01 * edge, core.bounds[3], edge * _AREA_PER_VERTEX)
    shapely.prepare(core)
    rows = [np.zeros((0, 2))]
    for row, y in enumerate(heights):
        x = np.arange(core.bounds[0] + (0.01 + row % 2 / 2) * edge, core.bounds[2], edge)
        x = x[shapely.contains_xy(core, x, y)]
        rows.append(np.column_stack([x, np.full(len(x), y)]))
    return np.concatenate(rows)
