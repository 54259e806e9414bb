"""Points, segments, triangles or tetrahedra as plain arrays, which can be cut by planes and divided."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from fem_inverse.core.arrays import Array

# A corner this near a plane, as a share of its simplex's extent across that plane, lies in it.
_TOUCHING = 1e-6
# The children of a simplex. A corner such as 13 is the middle of the edge from corner 1 to corner 3.
_CHILDREN = {
    0: "00",
    1: "00 01, 01 11",
    2: "00 01 02, 01 11 12, 02 12 22, 01 02 12",
    3: "00 01 02 03, 01 11 12 13, 02 12 22 23, 03 13 23 33, 01 02 03 13, 01 02 12 13, 02 03 13 23, 02 12 13 23",
}

# The two ends of the edge on which each corner of each new simplex lies, and the simplex that it comes from.
_Part = tuple[Array, Array]


@dataclass(frozen=True)
class Pieces:
    """Each row of `corners` has rows of `points`. `parents` has a number for each simplex, which its parts keep.

    `points` may have further columns, such as a field's values. They are interpolated as the coordinates are.
    """

    points: Array
    corners: Array
    parents: Array

    def __len__(self) -> int:
        return len(self.corners)

    @property
    def dimension(self) -> int:
        return self.corners.shape[1] - 1

    @staticmethod
    def joined(parts: Sequence[Pieces]) -> Pieces:
        starts = np.cumsum([0, *(len(part.points) for part in parts[:-1])])
        corners = np.vstack([part.corners + start for part, start in zip(parts, starts, strict=True)])
        return Pieces(np.vstack([part.points for part in parts]), corners, np.hstack([part.parents for part in parts]))

    def among(self, rows: Array | slice) -> Pieces:
        """Without the points that they do not use."""
        used, corners = np.unique(self.corners[rows], return_inverse=True)
        return Pieces(self.points[used], corners.reshape(-1, self.dimension + 1), self.parents[rows])

    def in_order(self) -> Pieces:
        """With points numbered by place, so that the way they are cut does not depend on the number of ranks."""
        order = np.lexsort(self.points.T)
        return Pieces(self.points[order], np.sort(np.argsort(order)[self.corners], axis=1), self.parents)

    def halved(self) -> Pieces:
        children = [[[*map(int, ends)] for ends in each.split()] for each in _CHILDREN[self.dimension].split(",")]
        parts = [(self.corners[:, np.array(child)], self.parents) for child in children]
        return self._from_edges(parts, self.dimension + 1, None)

    def below(self, axis: int, level: float, sign: int = 1) -> Pieces:
        """The part where the coordinate is at most `level`; or at least, with a sign of −1."""
        heights = sign * self._heights(axis, level)
        whole = np.flatnonzero((heights[self.corners] <= 0).all(axis=1))
        parts = [(np.repeat(self.corners[whole, :, None], 2, axis=2), self.parents[whole])]
        crossing = np.flatnonzero((heights[self.corners] > 0).any(axis=1))
        return self._from_edges(parts + self._crossed(crossing, heights, True), self.dimension + 1, heights)

    def section(self, axis: int, level: float) -> Pieces:
        """Where they meet the plane, with one dimension less. A side that lies in it comes once for each simplex."""
        heights = self._heights(axis, level)
        parts = self._crossed(np.arange(len(self)), heights, False)
        parts += self._crossed(np.flatnonzero((heights[self.corners] >= 0).all(axis=1)), -heights, False)
        cut = self._from_edges(parts, self.dimension, heights)
        cut.points[:, axis] = level
        return cut

    def lying_in(self, axis: int, level: float) -> Pieces:
        return self.among((self._heights(axis, level)[self.corners] == 0).all(axis=1))

    def _heights(self, axis: int, level: float) -> Array:
        heights, extents = self.points[:, axis] - level, np.zeros(len(self.points))
        np.maximum.at(extents, self.corners, np.ptp(heights[self.corners], axis=1)[:, None])
        rounding = 1e-14 * np.abs(self.points[:, :3]).max(axis=1, initial=0.0)
        return np.where(np.abs(heights) <= _TOUCHING * extents + rounding, 0.0, heights)

    def _crossed(self, rows: Array, heights: Array, solid: bool) -> list[_Part]:
        """The cut through a simplex is a product of two simplices, as is the `solid` below it.

        Each staircase through the table of the corners below against those above is one simplex of that product.
        """
        is_below, parts = heights[self.corners[rows]] < 0, []
        corners = np.take_along_axis(self.corners[rows], np.argsort(~is_below, axis=1, kind="stable"), axis=1)
        for count in range(1, self.dimension + 1):
            chosen, steps = is_below.sum(axis=1) == count, self.dimension - 1 + solid
            for downward in combinations(range(steps), count - 1):
                low = np.r_[0, np.cumsum(np.isin(np.arange(steps), downward))].astype(int)
                column = np.arange(steps + 1) - low - solid
                edges = np.column_stack([low, np.where(column < 0, low, count + column)])
                parts.append((corners[chosen][:, edges], self.parents[rows[chosen]]))
        return parts

    def _from_edges(self, parts: list[_Part], width: int, heights: Array | None) -> Pieces:
        """With a corner where each edge has a height of zero, or else at its middle."""
        edges = np.concatenate([np.zeros((0, width, 2), np.int64), *(edges for edges, _ in parts)])
        parents, count = np.concatenate([self.parents[:0], *(parents for _, parents in parts)]), len(self.points)
        if heights is not None:
            edges[..., 0] = np.where(heights[edges[..., 1]] == 0, edges[..., 1], edges[..., 0])
        keys = np.sort(edges.min(axis=2) * count + edges.max(axis=2), axis=1)
        is_solid = (np.diff(keys, axis=1) > 0).all(axis=1)
        used, corners = np.unique(keys[is_solid], return_inverse=True)
        first, second = np.divmod(used, max(count, 1))
        shares = np.full(len(used), 0.5)
        if heights is not None:
            np.divide(heights[first], heights[first] - heights[second], out=shares, where=first != second)
        points = self.points[first] + shares[:, None] * (self.points[second] - self.points[first])
        return Pieces(points, corners.reshape(-1, width), parents[is_solid])
