"""The potential, at every station, of flat sheets: one for each of this rank's vertices, at its own level."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Protocol

import numpy as np
import scipy.sparse as sparse

from fem_inverse.core.arrays import Array

# The potential of a cell is exact within this many of its radii. An odd number keeps regular grids off the limit.
_CLOSE = 5.0371
# Numbers in a batch of rows, which should stay in the processor's cache.
_BATCH = 60_000
_FAR_END = 1e4


class Sheets(Protocol):
    def potential(self, levels: Array) -> Array: ...

    def slopes(self, levels: Array, rows: Array, width: int) -> Iterator[tuple[Array, Array]]:
        """Batches of these rows of the derivative, each with its indices, to multiply `width` vectors."""


def _batches(rows: Array, columns: int, width: int = 1) -> list[Array]:
    count = max(_BATCH // max(columns, 1), 4) * min(width, 16)
    return [rows[start : start + count] for start in range(0, len(rows), count)]


class Strips:
    """For a profile. The strips are endless across it, and the outermost go on far beyond its ends."""

    def __init__(self, stations: Array, heights: Array, ends: Array, box: tuple[Array, Array]) -> None:
        (low,), (high,) = box
        self._stations, self._heights, self._ends = stations[:, 0], heights, ends.copy()
        self._ends[ends[:, 0] <= low, 0] -= _FAR_END * (high - low)
        self._ends[ends[:, 1] >= high, 1] += _FAR_END * (high - low)

    def _places(self, levels: Array, rows: Array) -> tuple[Array, Array]:
        return self._ends.T[:, None] - self._stations[rows, None], self._heights[rows, None] - levels

    def potential(self, levels: Array) -> Array:
        """Less its value for sheets level with the station, which would be large and cancel."""
        out = np.empty(len(self._stations))
        for rows in _batches(np.arange(len(out)), len(levels)):
            x, z = self._places(levels, rows)
            ratio = z / np.where(np.abs(x) > 1e-100, x, 1e-100)
            left, right = x * np.log1p(ratio**2) + 2 * np.abs(z) * np.arctan2(x, np.abs(z))
            out[rows] = (left - right).sum(axis=1)
        return out

    def slopes(self, levels: Array, rows: Array, width: int) -> Iterator[tuple[Array, Array]]:
        for batch in _batches(rows, len(levels)):
            x, z = self._places(levels, batch)
            left, right = np.arctan2(x, np.abs(z))
            yield batch, np.where(z >= 0, 2.0, -2.0) * (right - left)


class Polygons:
    """For a map. `edges` has rows (x₀, y₀, x₁, y₁) that run anticlockwise round the cells, sorted by `owners`."""

    def __init__(self, stations: Array, heights: Array, edges: Array, owners: Array, vertices: Array) -> None:
        from fem_inverse.models.gravity import kernels  # late: Numba takes a while

        self._kernels, self._stations, self._heights, self._edges = kernels, stations, heights, edges
        self._starts = np.searchsorted(owners, np.arange(len(vertices) + 1))
        a, b = edges[:, :2] - vertices[owners], edges[:, 2:] - vertices[owners]
        cross = a[:, 0] * b[:, 1] - a[:, 1] * b[:, 0]
        pairs = (0, 0), (0, 1), (1, 1)
        seconds = [(a[:, i] * a[:, j] + b[:, i] * b[:, j] + (a + b)[:, i] * (a + b)[:, j]) / 24 for i, j in pairs]
        area, *sums = (np.bincount(owners, cross * term, len(vertices)) for term in (0.5, *(a + b).T / 6, *seconds))
        shift, radius = np.column_stack(sums[:2]) / area[:, None], np.zeros(len(vertices))
        np.maximum.at(radius, owners, np.hypot(*(a - shift[owners]).T))
        moments = [second / area - shift[:, i] * shift[:, j] for second, (i, j) in zip(sums[2:], pairs, strict=True)]
        self._cells = np.array([*(vertices + shift).T, (_CLOSE * radius) ** 2, area, *moments])
        self._pairs = kernels.close_pairs(stations, self._cells)
        self._close: tuple[Array, Array, sparse.csr_matrix] | None = None

    def _exact(self, levels: Array) -> tuple[Array, sparse.csr_matrix]:
        if self._close is None or not np.array_equal(self._close[0], levels):
            values, slopes = self._kernels.exact(
                self._stations, self._heights, self._edges, self._starts, levels, self._pairs
            )
            matrix = sparse.csr_matrix((slopes, self._pairs), (len(self._stations), len(levels)))
            self._close = levels.copy(), np.bincount(self._pairs[0], values, len(self._stations)), matrix
        return self._close[1:]

    def _distant(self, levels: Array, rows: Array, slopes: bool, width: int = 1) -> Iterator[tuple[Array, Array]]:
        batches = _batches(rows, len(levels), width)
        room = np.empty((max(map(len, batches), default=0), len(levels)))
        for batch in batches:
            self._kernels.distant(self._stations[batch], self._heights[batch], self._cells, levels, slopes, room)
            yield batch, room[: len(batch)]

    def potential(self, levels: Array) -> Array:
        out = self._exact(levels)[0].astype(float)
        for rows, values in self._distant(levels, np.arange(len(out)), False):
            out[rows] += values.sum(axis=1)
        return out

    def slopes(self, levels: Array, rows: Array, width: int) -> Iterator[tuple[Array, Array]]:
        close = self._exact(levels)[1]
        yield rows, close if len(rows) == close.shape[0] else close[rows]
        yield from self._distant(levels, rows, True, width)
