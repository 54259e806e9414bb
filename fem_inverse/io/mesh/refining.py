"""Refining plane triangles to given sizes, by halving edges, flipping them and smoothing.

Every test looks only at neighbours, so sizes may span many more decades than one Delaunay triangulation resolves.
Side k of a triangle lies opposite its corner k.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from fem_inverse.core.arrays import Array

# Edges longer than this many times their size are halved, so that they have that size on average.
_LONG = 1.35
_NEXT, _LAST = [1, 2, 0], [2, 0, 1]
# A move may lower a triangle's quality to this, where an equilateral one has 1.
_FAIR = 0.6
# A needle's base is less than this share of its other sides.
_NEEDLE = 0.5
_MOST_ROUNDS, _MOST_FLIPS, _POLISHES = 60, 100, 3


class Triangles:
    """The outline, the borders between `faces`, and the points that are `pinned` stay where they are."""

    def __init__(self, points: Array, cells: Array, faces: Array, pinned: Array) -> None:
        self.points, self.faces, self._pinned = points.copy(), faces, pinned
        self.cells = np.where(_quality(points, cells)[:, None] < 0, cells[:, ::-1], cells)

    def refine(self, size_at: Callable[[Array], Array], most_added: float = np.inf) -> None:
        """From coarse to fine, until a round would pass `most_added` points."""
        limit = len(self.points) + most_added
        for _ in range(_MOST_ROUNDS):
            first, second = _twins(self.cells)
            sides = np.delete(np.arange(self.cells.size), second)
            edges: Array = np.empty(self.cells.size, int)
            edges[sides] = np.arange(len(sides))
            edges[second] = edges[first]
            starts, ends = (self.points[self.cells[:, end].ravel()[sides]] for end in (_NEXT, _LAST))
            edges, middles, lengths = edges.reshape(-1, 3), (starts + ends) / 2, np.hypot(*(ends - starts).T)
            long = lengths > _LONG * size_at(middles)
            long[_crowded(edges, lengths, long, _borders(self.faces, first, second)[sides])] = False
            if not long.any() or len(self.points) + long.sum() > limit:
                return
            cuts = np.where(long, len(self.points) + np.cumsum(long) - 1, -1)[edges]
            self.points = np.vstack([self.points, middles[long]])
            near = self._halve(cuts)
            self._flip(near)
            self._smooth(near)
            self._flip(near)

    def polish(self) -> None:
        for _ in range(_POLISHES):
            self._smooth(np.ones(len(self.points), bool))
            self._flip(np.ones(len(self.points), bool))

    def _halve(self, cuts: Array) -> Array:
        """`cuts` has the new point on each side, or −1. Returns which points belong to triangles that changed."""
        near, cells, faces, done = np.zeros(len(self.points), bool), self.cells, self.faces, []
        while len(cells):
            is_cut = (cuts >= 0).any(axis=1)
            done.append((cells[~is_cut], faces[~is_cut]))
            cells, cuts, faces = cells[is_cut], cuts[is_cut], np.tile(faces[is_cut], 2)
            lengths = np.linalg.norm(self.points[cells[:, _NEXT]] - self.points[cells[:, _LAST]], axis=2)
            order = (np.where(cuts >= 0, lengths, -1).argmax(axis=1)[:, None] + np.arange(3)) % 3
            (a, b, c), (middle, on_ca, on_ab) = (np.take_along_axis(each, order, 1).T for each in (cells, cuts))
            cells, none = np.hstack([[middle, a, b], [middle, c, a]]).T, np.full(2 * len(a), -1)
            cuts = np.column_stack([np.r_[on_ab, on_ca], none, none])
            near[cells] = True
        self.cells, self.faces = (np.concatenate(each) for each in zip(*done, strict=True))
        return near

    def _flip(self, near: Array) -> None:
        """Make the edges between these points Delaunay."""
        for _ in range(_MOST_FLIPS):
            rows = np.flatnonzero(near[self.cells].sum(axis=1) > 1)
            cells, faces = self.cells[rows], self.faces[rows]
            first, second = _twins(cells)
            cotangents = _cotangents(self.points, cells).ravel()
            excess = cotangents[first] + cotangents[second]
            bad = np.flatnonzero((excess < -1e-6) & (faces[first // 3] == faces[second // 3]))
            if not len(bad):
                return
            bad = bad[np.argsort(excess[bad], kind="stable")]
            pairs = np.column_stack([first[bad], second[bad]])
            near = np.zeros(len(near), bool)
            near[cells[pairs // 3]] = True
            # A triangle takes part in one flip at a time, the most urgent.
            is_first = np.zeros(pairs.size, bool)
            is_first[np.unique(pairs // 3, return_index=True)[1]] = True
            (one, other), (side, opposite) = np.divmod(pairs[is_first.reshape(-1, 2).all(axis=1)].T, 3)
            a, b, c, d = *(cells[one, (side + step) % 3] for step in range(3)), cells[other, opposite]
            self.cells[rows[one]], self.cells[rows[other]] = np.column_stack([a, b, d]), np.column_stack([a, d, c])

    def _smooth(self, near: Array) -> None:
        """Move these points to the middle of their neighbours, unless that spoils a triangle."""
        rows, count = near[self.cells].any(axis=1), len(self.points)
        cells, faces, free = self.cells[rows], self.faces[rows], near.copy()
        free[np.r_[cells[:, _NEXT].ravel()[_borders(faces, *_twins(cells))], self._pinned]] = False
        steps = (self.points[cells[:, _NEXT]] - self.points[cells]).reshape(-1, 2)
        steps = np.column_stack([np.bincount(cells.ravel(), each, count) for each in steps.T])
        steps /= np.maximum(np.bincount(cells.ravel(), minlength=count), 1)[:, None]
        worst = np.full(count, _FAIR)
        np.minimum.at(worst, cells.ravel(), np.repeat(_quality(self.points, cells), 3))
        least, checked = worst[cells].max(axis=1), np.arange(len(cells))
        while len(checked):
            moved, held = self.points + steps * free[:, None], np.zeros(count, bool)
            held[cells[checked[_quality(moved, cells[checked]) < least[checked]]]] = True
            checked = np.flatnonzero((held & free)[cells].any(axis=1))
            free &= ~held
        self.points += steps * free[:, None]


def _twins(cells: Array) -> tuple[Array, Array]:
    """The two sides that make each inner edge, numbered 3·triangle + side."""
    starts, ends = cells[:, _NEXT].ravel(), cells[:, _LAST].ravel()
    keys = (np.minimum(starts, ends) << 32) + 2 * np.maximum(starts, ends) + (starts < ends)
    order = np.argsort(keys)
    shared = np.flatnonzero(np.diff(keys[order] >> 1) == 0)
    return order[shared], order[shared + 1]


def _crowded(edges: Array, lengths: Array, long: Array, is_border: Array) -> Array:
    """Of a needle's two long edges one must wait, or points would pile up. A border goes first, then the longer."""
    one, other, base = edges[:, _NEXT].ravel(), edges[:, _LAST].ravel(), edges.ravel()
    needles = long[one] & long[other] & (lengths[base] < _NEEDLE * np.minimum(lengths[one], lengths[other]))
    one, other = np.minimum(one, other)[needles], np.maximum(one, other)[needles]
    waiting = np.where(is_border[one] | (~is_border[other] & (lengths[one] >= lengths[other])), other, one)
    return waiting[~is_border[waiting]]


def _borders(faces: Array, first: Array, second: Array) -> Array:
    """Which sides have no twin in their own face."""
    found = np.ones(3 * len(faces), bool)
    found[first] = found[second] = faces[first // 3] != faces[second // 3]
    return found


def _sides(points: Array, cells: Array) -> tuple[Array, Array]:
    """Their squared lengths, and each triangle's signed area."""
    x, y = (along[cells[:, _LAST]] - along[cells[:, _NEXT]] for along in points.T)
    return x * x + y * y, (x[:, 0] * y[:, 1] - x[:, 1] * y[:, 0]) / 2


def _quality(points: Array, cells: Array) -> Array:
    squares, areas = _sides(points, cells)
    return 4 * np.sqrt(3) * areas / squares.sum(axis=1)


def _cotangents(points: Array, cells: Array) -> Array:
    squares, areas = _sides(points, cells)
    return (squares.sum(axis=1, keepdims=True) - 2 * squares) / (4 * np.maximum(areas, 1e-100)[:, None])
