"""How fine an outline's mesh is around wells, sensors and the places where sources are sought."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import shapely
from scipy.spatial import KDTree
from shapely.affinity import scale

from fem_inverse.core.arrays import Array
from fem_inverse.io.mesh.refining import Triangles

# Edges grow by these shares of the distance. The error of linear elements around a well goes with its square.
_FROM_WELLS, _FROM_MANY_WELLS, _FROM_OTHERS = 0.15, 0.6, 0.4
# About how many vertices all wells may add, and all sensors; and how many edges may lie along a strip.
_FOR_WELLS, _FOR_SENSORS, _ALONG_STRIP = 12_000, 3000, 3000
# As shares of the whole outline.
_FINEST, _ROUNDING = 1e-8, 1e-9


@dataclass(frozen=True)
class Targets:
    """What a mesh is graded towards, in the coordinates of its outline.

    Attributes:
        focus: Where sources are sought: a region's name or number, or a shape.
    """

    wells: Array
    sensors: Array
    focus: str | int | shapely.Geometry | None = None


class Grading:
    """All is in the mesher's unit box. `edge` is the length of edges far from the targets.

    Attributes:
        faces: Those given, with a corner for each well on a border.
        wells: The vertices that stand for the wells.
    """

    def __init__(self, faces: list[shapely.Geometry], edge: float, targets: Targets) -> None:
        self._edge, self._whole = edge, shapely.union_all(faces)
        self._sensors, wells = (self._within(each) for each in (targets.sensors, targets.wells))
        self._focus = None if targets.focus is None else shapely.intersection(targets.focus, self._whole)
        # The first cells lie well within the nearest sensor or other well.
        others = np.unique(np.vstack([wells, self._sensors]), axis=0)
        cores = np.minimum(KDTree(others).query(wells, [2])[0][:, 0] / 3, edge)
        borders = shapely.union_all(shapely.boundary(faces))
        on_border = shapely.get_coordinates(shapely.shortest_line(borders, shapely.points(wells)))[::2]
        gaps = np.hypot(*(on_border - wells).T)
        is_on = (gaps < 0.01 * _FROM_WELLS * cores) | ~shapely.contains_xy(self._whole, *wells.T)
        self.wells = np.where(is_on[:, None], on_border, wells)
        self._cores = np.maximum(np.where(is_on, cores, np.minimum(cores, gaps / _FROM_WELLS)), _FINEST / _FROM_WELLS)
        self.faces, self._inner_wells = faces, wells[~is_on]
        if is_on.any():
            self.faces = list(shapely.snap(faces, shapely.multipoints(self.wells[is_on]), _ROUNDING))

    def _within(self, points: Array) -> Array:
        """Each once, and in an order that does not depend on that of the table."""
        points = np.unique(points, axis=0)
        shapely.prepare(self._whole)
        return points[shapely.dwithin(self._whole, shapely.points(points), 0.1 * self._edge)]

    def seeded(self, lattice: Array) -> Array:
        """With the wells that are off the borders, in place of the points next to them."""
        wells = self._inner_wells
        return np.vstack([lattice[KDTree(wells).query(lattice)[0] > 0.6 * self._edge], wells])

    def refined(self, points: Array, cells: Array, faces: Array) -> tuple[Array, Array, Array]:
        mesh = Triangles(points, cells, faces, KDTree(points).query(self.wells)[1])
        if len(self._sensors) > 2:
            # The second neighbour, since a mere pair says nothing of the scale of the survey.
            spacing = KDTree(self._sensors).query(self._sensors, [3])[0][:, 0]
            mesh.refine(self._growing(self._sensors, spacing / 2, _FROM_OTHERS), _FOR_SENSORS)
        if len(self.wells):
            growth = self._growth_from_wells()
            mesh.refine(self._growing(self.wells, growth * self._cores, growth))
        if strip := self._strip():
            mesh.refine(self._growing(*strip, _FROM_OTHERS))
        if len(mesh.points) > len(points) or len(self.wells):
            mesh.polish()
        return mesh.points, mesh.cells, mesh.faces

    def _growing(self, points: Array, sizes: Array | float, growth: float) -> Callable[[Array], Array]:
        """The least of √(size² + (growth·distance)²) is a distance in 3D. Where it passes `edge`, nothing is asked."""
        tree = KDTree(np.column_stack([points, np.broadcast_to(sizes, len(points)) / growth]))
        reach = self._edge / growth
        return lambda at: growth * tree.query(np.pad(at, ((0, 0), (0, 1))), distance_upper_bound=reach)[0]

    def _growth_from_wells(self) -> float:
        reach = np.minimum(KDTree(self.wells).query(self.wells, [2])[0][:, 0] / 2, self._edge / _FROM_WELLS)
        # Vertices in all, times the square of the growth.
        count = 2 * np.pi / (np.sqrt(3) / 2) * np.log1p((reach / self._cores) ** 2).sum() / 2
        return float(np.clip(np.sqrt(count / _FOR_WELLS), _FROM_WELLS, _FROM_MANY_WELLS))

    def _strip(self) -> tuple[Array, float] | None:
        """Points along a thin focus, and on to the sensors if they are in line with it; and the size there."""
        edge, sensors = self._edge, shapely.multipoints(self._sensors)
        has_focus = self._focus is not None and self._is_thin(self._focus)
        hull = shapely.convex_hull(shapely.GeometryCollection([sensors, *[self._focus] * has_focus]))
        if not (has_focus or hull.is_empty):  # what a row of sensors sees may begin beyond its ends
            hull = shapely.intersection(scale(hull, 2, 2), self._whole)
        shapes: list[shapely.Geometry] = [self._focus] * has_focus + [hull] * self._is_thin(hull)
        if not shapes:
            return None
        # Between a strip and the boundary beside it, the state changes over their distance.
        gap = np.median(shapely.distance(shapely.points(_along(shapes[0], edge)), self._whole.boundary))
        length = max(shape.length / (2 if shape.area else 1) for shape in shapes)
        size = max(min(gap / 3, edge / 4 if has_focus else edge), edge / 24, length / _ALONG_STRIP)
        return np.vstack([_along(shape, size) for shape in shapes]), size

    def _is_thin(self, shape: shapely.Geometry) -> bool:
        return not shape.is_empty and shape.buffer(-self._edge / 2).is_empty


def _along(shape: shapely.Geometry, step: float) -> Array:
    return shapely.get_coordinates(shapely.segmentize(shape, step))
