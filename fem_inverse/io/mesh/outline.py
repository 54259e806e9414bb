"""A triangle mesh of the area inside an outline."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path

import numpy as np
import shapely
from scipy.spatial import Delaunay, KDTree

from fem_inverse.core.arrays import Array
from fem_inverse.core.errors import InputError, require_positive
from fem_inverse.io.mesh.grading import Grading, Targets
from fem_inverse.io.mesh.outline_files import Outline
from fem_inverse.io.mesh.raw import Block, Label, RawMesh

_DEFAULT_VERTICES = 6000
MOST_VERTICES = 2_000_000
_AREA_PER_VERTEX = np.sqrt(3) / 2  # in a lattice of equilateral triangles with unit sides
# Borders that lie within this share of an edge of each other were meant to be one.
_SNAPPED = 0.01


def mesh_outline(
    outline: Outline,
    path: Path,
    size: float | None,
    stretch: Array | None = None,
    targets: Targets | None = None,
    vertices: int | None = None,
) -> RawMesh:
    """With edges of about `size`, once the coordinates are multiplied by `stretch`. The nodes are not.

    Without a size it has about so many `vertices`, before any grading towards the `targets`.
    """
    origin, stretch = outline.box[0], np.ones(2) if stretch is None else stretch
    extent = (np.ptp(outline.box, axis=0) * stretch).max() or 1.0
    scale = extent / stretch

    def boxed(points: Array) -> Array:
        # Meshing in a rounded unit box gives the same triangles whatever the unit of length.
        return np.round((points - origin) / scale, 10)

    def area_of(polygons: list[Array]) -> shapely.Geometry:
        parts = [_polygon(boxed(corners), path, origin, scale) for corners in polygons]
        return parts[0] if len(parts) == 1 else shapely.union_all(parts)

    areas, warnings = [area_of(polygons) for polygons in outline.regions.values()], list(outline.warnings)
    whole = areas[0] if len(areas) == 1 else shapely.union_all(areas)
    edge = np.sqrt(whole.area / (vertices or _DEFAULT_VERTICES) / _AREA_PER_VERTEX)
    if size is not None:
        edge = require_positive("the mesh size", size) / extent
    edge = float(f"{edge:.8g}")
    if whole.area / _AREA_PER_VERTEX / edge**2 + shapely.length(areas).sum() / edge > MOST_VERTICES:
        raise InputError(f"this would take over {MOST_VERTICES:,} vertices; give a larger --mesh-size", path)
    faces, owners = (areas, np.zeros(1, int)) if len(areas) == 1 else _faces(areas, _SNAPPED * min(edge, 0.02))
    if targets is None:
        points, triangles, within = triangulate(faces, edge, path)
    else:
        if isinstance(focus := targets.focus, str | int):
            number = _region_number(outline, focus)
            focus = shapely.union_all([face for face, owner in zip(faces, owners, strict=True) if owner == number])
        else:
            focus = shapely.transform(focus, boxed)
        grading = Grading(faces, edge, Targets(boxed(targets.wells), boxed(targets.sensors), focus))
        points, triangles, within = grading.refined(*triangulate(grading.faces, edge, path, grading.seeded))
        gaps, nearest = KDTree(points).query(exact := (targets.wells - origin) / scale)
        points[nearest[gaps < 1e-10]] = exact[gaps < 1e-10]
    blocks = []
    for number, (name, area) in enumerate(zip(outline.regions, areas, strict=True)):
        if sum(face.area for face, owner in zip(faces, owners, strict=True) if owner == number) < 0.99 * area.area:
            warnings.append(
                f"{path.name}: the region {name or number + 1} is only what no smaller polygon covers of it."
            )
        labels: list[Label] = [(name if isinstance(name, str) else None, name if isinstance(name, int) else number + 1)]
        blocks.append(
            Block(
                "triangle",
                triangles[owners[within] == number],
                labels if len(areas) > 1 or isinstance(name, str) else [],
            )
        )
    return RawMesh(origin + scale * points, blocks, warnings=warnings)


def _region_number(outline: Outline, key: str | int) -> int | None:
    """Counted from 0. Whoever asks the mesh for a region that it lacks gets the error."""
    text, names = str(key).strip(), list(outline.regions)
    labels = [str(name if isinstance(name, int) else number) for number, name in enumerate(names, 1)]
    for spellings, wanted in ((names, text), (labels, text), ([str(n).casefold() for n in names], text.casefold())):
        if wanted in spellings:
            return spellings.index(wanted)
    return None


def _faces(areas: list[shapely.Geometry], tolerance: float) -> tuple[list[shapely.Geometry], Array]:
    """The pieces into which the borders cut the areas, and for each the smallest area that it lies in."""
    borders = list(shapely.boundary(areas))
    pairs = shapely.STRtree(borders).query(borders, "dwithin", tolerance).T.tolist()
    # A corner on a neighbour's side is off it by rounding, and would leave a sliver.
    for moved, fixed in sorted((pair for pair in pairs if pair[0] != pair[1]), key=lambda pair: pair[0] < pair[1]):
        borders[moved] = shapely.snap(borders[moved], borders[fixed], tolerance)
    faces = shapely.get_parts(shapely.polygonize(shapely.get_parts(shapely.union_all(borders))))
    face, area = shapely.STRtree(areas).query(shapely.point_on_surface(faces), "within")
    order = np.lexsort((shapely.area(areas)[area], face))
    kept, first = np.unique(face[order], return_index=True)
    return list(faces[kept]), area[order][first]


def _polygon(corners: Array, path: Path, origin: Array, scale: Array) -> shapely.Geometry:
    """Closed rings in a row give holes and islands."""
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
            x, y = origin + scale * np.array(place.split(), dtype=float)
            if "Ring" not in reason:  # a ring that only touches itself still bounds an area
                raise InputError(f"the outline crosses itself near ({x:.8g}, {y:.8g}); list its corners in order", path)
            ring = shapely.make_valid(ring).buffer(0)
        area = area.symmetric_difference(ring)
    if area.area == 0:
        raise InputError("the outline encloses no area", path)
    return area


def triangulate(
    faces: list[shapely.Geometry], edge: float, path: Path, seeded: Callable[[Array], Array] = np.asarray
) -> tuple[Array, Array, Array]:
    """Conforming Delaunay: split each piece of a border until it is an edge. Also gives the face of each triangle.

    `seeded` may change the points that are off the borders.
    """
    lines = shapely.get_rings(shapely.get_parts(faces))
    # Two faces must cut their common border alike.
    lines = lines if len(faces) == 1 else shapely.get_parts(shapely.union_all(lines))
    chains = [shapely.get_coordinates(line) for line in shapely.segmentize(lines, edge)]
    pieces = np.concatenate([np.stack([chain[:-1], chain[1:]], axis=1) for chain in chains])
    inner = seeded(_lattice(shapely.union_all(shapely.buffer(faces, -0.6 * edge, quad_segs=16)), edge))
    # A far frame keeps rows of collinear points off the convex hull, where they would form slivers.
    frame = np.array([[-2.0, -2.0], [3.0, -2.0], [3.0, 3.0], [-2.0, 3.0]])
    for _ in range(30):
        rim, ends = np.unique(pieces.reshape(-1, 2), axis=0, return_inverse=True)
        points = np.concatenate([rim, inner, frame])
        triangles = Delaunay(points).simplices.astype(np.int64)
        edges = np.sort(triangles[:, [[0, 1], [1, 2], [0, 2]]].reshape(-1, 2)) @ [len(points), 1]
        lost = ~np.isin(np.sort(ends.reshape(-1, 2)) @ [len(points), 1], edges)
        if not lost.any():
            within = _containing(faces, points[triangles].mean(axis=1))
            return points, triangles[within >= 0], within[within >= 0]
        if len(points) > 2 * MOST_VERTICES or len(pieces) > 100 * sum(map(len, chains)):
            break
        start, end = pieces[lost, 0], pieces[lost, 1]
        middle = (start + end) / 2
        pieces = np.concatenate([pieces[~lost], np.stack([start, middle], axis=1), np.stack([middle, end], axis=1)])
    raise InputError("parts of the outline lie too close together to be meshed; simplify it", path)


def _containing(faces: list[shapely.Geometry], points: Array) -> Array:
    """The face that each point is in, or −1."""
    within, order = np.full(len(points), -1), np.argsort(points[:, 0])
    across = points[order, 0]
    shapely.prepare(faces)
    for number, face in enumerate(faces):
        near = order[slice(*np.searchsorted(across, face.bounds[::2]))]
        within[near[shapely.contains_xy(face, *points[near].T)]] = number
    return within


def _lattice(core: shapely.Geometry, edge: float) -> Array:
    """Points of a triangular lattice inside this area."""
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
