"""Values that are spread over space, on cells or on a raster, and what they are at other points."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fem_inverse.core.arrays import Array
from fem_inverse.core.simplices import Simplices

# As shares of the site's extent along each axis: what is rounding, even in single precision, and what may overhang.
ROUNDING, _OVERHANG = 1e-6, 0.02
# A grid may end a step short of the site, unless its steps are longer than this.
_STEP = 0.1


@dataclass
class Taken:
    """A row of `values` for each point, with NaN for no data, and the `steps` to where each was taken.

    Attributes:
        beyond: A point that is too far off to take any. Then the rest is not filled in.
        is_exact: Whether every point is a node.
    """

    values: Array
    steps: Array
    beyond: int | None = None
    is_exact: bool = False


@dataclass(frozen=True)
class OnCells:
    """A row of `values` for each of the `points`, or `by_cell` for each of the simplices in `cells`.

    Attributes:
        is_table: Then the points may be the middles of cells, which end half a step short of the site.
    """

    points: Array
    cells: Array
    values: Array
    by_cell: bool = False
    is_table: bool = False

    @property
    def box(self) -> Array:
        return np.array([self.points.min(axis=0), self.points.max(axis=0)])

    def at(self, places: Array, extents: Array) -> Taken:
        from scipy.spatial import KDTree

        # Scaled so, a thin aquifer may overhang by a share of its thickness and not of its length.
        points, places = ((each - self.box[0]) / extents for each in (self.points, places))
        steps = np.zeros(places.shape)
        if not self.by_cell:
            gaps, nodes = KDTree(points).query(places, distance_upper_bound=ROUNDING)
            if np.isfinite(gaps).all():
                return Taken(self.values[nodes], steps, is_exact=True)
        mesh = Simplices(points, self.cells)
        cells, weights = mesh.containing(places)
        if len(outside := np.flatnonzero(cells < 0)):
            step = 0.55 * np.linalg.norm(np.median(mesh.high - mesh.low, axis=0)) * self.is_table
            if isinstance(found := mesh.nearest(places[outside], np.clip(step, _OVERHANG, _STEP)), int):
                return Taken(steps, steps, int(outside[found]))
            cells[outside], weights[outside] = found
            steps[outside] = np.einsum("pk,pkd->pd", found[1], points[self.cells[found[0]]]) - places[outside]
        if self.by_cell:
            return Taken(self.values[cells], steps * extents)
        corners = np.where(weights[..., None] > 1e-9, self.values[self.cells[cells]], 0.0)
        weights = np.where(weights > 1e-9, weights, 0.0)
        return Taken(np.einsum("pk,pkc->pc", weights / weights.sum(axis=1, keepdims=True), corners), steps * extents)


@dataclass(frozen=True)
class OnRaster:
    """`values` goes by column, row and component. Its first node is at `origin`, and `sides` has a step along each.

    Attributes:
        has_pixels: Whether each value is for the pixel around its node, so that the raster reaches further.
    """

    origin: Array
    sides: Array
    values: Array
    has_pixels: bool = True
    by_cell = False

    @property
    def box(self) -> Array:
        columns, rows = self.values.shape[:2]
        corners = self.origin + (np.array([[0, 0], [columns, 0], [0, rows], [columns, rows]]) - 0.5) @ self.sides
        return np.array([corners.min(axis=0), corners.max(axis=0)])

    def at(self, places: Array, extents: Array) -> Taken:
        """Bilinear between the nodes that have data."""
        known, last = np.isfinite(self.values).all(axis=2), np.array(self.values.shape[:2]) - 1
        wanted = (places - self.origin) @ np.linalg.inv(self.sides)
        inside = wanted.clip(0, last)
        steps = (wanted.clip(-self.has_pixels / 2, last + self.has_pixels / 2) - wanted) @ self.sides
        reach = np.clip(np.linalg.norm(np.abs(self.sides).sum(axis=0) / extents), _OVERHANG, _STEP)
        if (gaps := np.linalg.norm(steps / extents, axis=1)).max() > reach:
            return Taken(steps, steps, int(gaps.argmax()))
        sums, totals = np.zeros((len(places), self.values.shape[2])), np.zeros((len(places), 1))
        rim, holes = _rim_and_holes(known)
        for offset in ([0, 0], [1, 0], [0, 1], [1, 1]):
            node = tuple(np.minimum(inside.astype(int) + offset, last).T)
            weights = np.where(offset, inside % 1, 1 - inside % 1).prod(axis=1, keepdims=True)
            sums += weights * known[node][:, None] * np.nan_to_num(self.values[node])
            sums[holes[node] & (weights[:, 0] > ROUNDING)] = np.nan
            totals += weights * known[node][:, None]
        # Midway between two pixels, rounding must not choose.
        pixels = tuple(np.floor(inside + 0.5 + ROUNDING).astype(int).T)
        values = np.where(known[pixels][:, None], sums / np.maximum(totals, 1e-300), np.nan)
        if len(short := np.flatnonzero(rim[pixels])):
            offsets = np.argwhere(np.ones((7, 7))) - 3
            nodes = (np.transpose(pixels)[short, None] + offsets).clip(0, last)
            moves = (nodes - wanted[short, None]) @ self.sides
            gaps = np.where(known[nodes[..., 0], nodes[..., 1]], np.linalg.norm(moves / extents, axis=2), np.inf)
            best = np.arange(len(short)), gaps.round(9).argmin(axis=1)
            values[short] = np.where(gaps[best][:, None] <= reach, self.values[tuple(nodes[best].T)], np.nan)
            steps[short] = moves[best]
        return Taken(values, steps)


def _rim_and_holes(known: Array) -> tuple[Array, Array]:
    """The blank pixels along the outside or a wide gap, such as a lake; and those in small holes.

    A raster that was clipped to the site has the first under its boundary. The second are data that are missing.
    """
    if known.all():
        return ~known, ~known
    from scipy import ndimage

    deep = ~ndimage.binary_dilation(known, iterations=2)
    holes = ndimage.binary_fill_holes(known) & ~known & ~ndimage.binary_propagation(deep, mask=~known)
    return ~(known | deep | holes), holes
