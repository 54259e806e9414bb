"""Finding points among simplices that one rank holds as plain arrays, for linear interpolation."""

from __future__ import annotations

from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np

from fem_inverse.core.arrays import Array

# Weights may be negative by this much, from rounding.
_INSIDE = 1e-9
_POINTS_AT_ONCE, _CANDIDATES, _BITS = 8192, 8, 20


class Simplices:
    """`cells` has rows of indices into `points`. They may be of a lower dimension, as segments in a plane are."""

    def __init__(self, points: Array, cells: Array) -> None:
        self.points, self.cells = points, cells
        self.low, self.high = (end.reduce([points[corner] for corner in cells.T]) for end in (np.minimum, np.maximum))

    def containing(self, at: Array) -> tuple[Array, Array]:
        """For each point, the first cell that holds it, or −1; and the weights of that cell's corners."""
        found, weights = np.full(len(at), -1), np.zeros((len(at), self.cells.shape[1]))
        if self.cells.shape[1] <= at.shape[1]:
            return found, weights
        order, levels = self._tree
        for start in range(0, len(at), _POINTS_AT_ONCE):
            point = np.arange(start, min(start + _POINTS_AT_ONCE, len(at)))
            box = np.zeros(len(point), int)
            for low, high in levels:
                point, box = np.repeat(point, 2), (2 * box[:, None] + [0, 1]).ravel()
                kept = ((low[box] <= at[point]) & (at[point] <= high[box])).all(axis=1)
                point, box = point[kept], box[kept]
            cell = order[box]
            shares = _weights(self.points[self.cells[cell]] - at[point, None])
            held = np.flatnonzero(shares.min(axis=1) >= -_INSIDE)
            held = held[np.lexsort((cell[held], point[held]))]
            held = held[np.unique(point[held], return_index=True)[1]]
            found[point[held]], weights[point[held]] = cell[held], shares[held]
        return found, weights

    @cached_property
    def _tree(self) -> tuple[Array, list[tuple[Array, Array]]]:
        """The cells along a curve that fills space, and the boxes around ever shorter runs of them."""
        codes = np.zeros(len(self.cells), np.int64)
        for axis, middles in enumerate((self.low + self.high).T):
            ranks = np.searchsorted(np.sort(middles), middles) * 2**_BITS // len(middles)
            for bit in range(_BITS):
                codes |= (ranks >> bit & 1) << (3 * bit + axis)
        order, margin, levels = np.argsort(codes), _INSIDE * (self.high - self.low), list[tuple[Array, Array]]()
        low, high = (self.low - margin)[order], (self.high + margin)[order]
        while len(low) > 1 or not levels:
            nowhere = np.full((len(low) % 2, low.shape[1]), np.inf)
            low, high = np.vstack([low, nowhere]), np.vstack([high, -nowhere])
            levels.insert(0, (low, high))
            low, high = np.minimum(low[::2], low[1::2]), np.maximum(high[::2], high[1::2])
        return order, levels

    def nearest(self, at: Array, reach: float) -> tuple[Array, Array] | int:
        """Like `containing`, for points outside. If one is beyond `reach` of all cells, its index instead."""
        from scipy.spatial import KDTree

        found, weights = np.zeros(len(at), int), np.zeros((len(at), self.cells.shape[1]))
        middles: Any = KDTree((self.low + self.high) / 2)
        order = np.argsort(-middles.query(at)[0], kind="stable")
        for batch in np.split(order, range(1, len(at), _POINTS_AT_ONCE)):  # the farthest alone tells of a wrong file
            cells = middles.query(at[batch], range(1, min(_CANDIDATES, len(self.cells)) + 1))[1]
            gaps, found[batch], weights[batch] = self._best(at[batch], cells)
            # The middle of a large cell may be far from a point that is close to it.
            for point in batch[gaps > reach]:
                cells = np.flatnonzero(((self.low - reach <= at[point]) & (at[point] <= self.high + reach)).all(axis=1))
                if not len(cells) or (best := self._best(at[[point]], cells[None]))[0] > reach:
                    return int(point)
                found[[point]], weights[[point]] = best[1:]
        return found, weights

    def _best(self, at: Array, cells: Array) -> tuple[Array, Array, Array]:
        """Among each point's row of cells: the least distance, its cell, and the weights of the closest place."""
        corners, count = self.points[self.cells[cells]] - at[:, None, None], self.cells.shape[1]
        gaps, weights = np.full(cells.shape, np.inf), np.zeros((*cells.shape, count))
        for face in (list(each) for size in range(1, count + 1) for each in combinations(range(count), size)):
            shares = np.zeros(weights.shape)
            shares[..., face] = _weights(corners[:, :, face])
            gap = np.linalg.norm(np.einsum("pck,pckd->pcd", shares, corners), axis=2)
            better = (shares.min(axis=2) >= 0) & (gap < gaps)
            gaps[better], weights[better] = gap[better], shares[better]
        best = np.arange(len(at)), gaps.argmin(axis=1)
        return gaps[best], cells[best], weights[best]


def _weights(corners: Array) -> Array:
    """Of the origin, or of its foot on the corners' line or plane. They are NaN for a simplex that is flat."""
    sides, goal = corners[..., 1:, :] - corners[..., :1, :], -corners[..., 0, :, None]
    matrix = np.swapaxes(sides, -1, -2)
    if sides.shape[-2] < sides.shape[-1]:
        matrix, goal = sides @ matrix, sides @ goal
    flat = np.abs(np.linalg.det(matrix)) <= 1e-14 * np.prod(np.linalg.norm(matrix, axis=-1), axis=-1)
    shares = np.linalg.solve(np.where(flat[..., None, None], np.eye(matrix.shape[-1]), matrix), goal)[..., 0]
    return np.where(flat[..., None], np.nan, np.concatenate([1 - shares.sum(axis=-1, keepdims=True), shares], axis=-1))
