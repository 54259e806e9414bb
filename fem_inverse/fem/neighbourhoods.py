"""Pairing points with the cells that may hold them, a bounded number at a time."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import product

import dolfinx
import numpy as np

from fem_inverse.core.arrays import Array
from fem_inverse.fem import compat

_CELLS_AT_ONCE = 32_768
_POINTS_AT_ONCE = 4096
_MOST_BINS = 2**21


def close_pairs(mesh: dolfinx.mesh.Mesh, points: Array, share: float, margin: float) -> Iterator[tuple[Array, Array]]:
    """Batches of indices of points and of this rank's own cells. Not collective.

    They include each point within `share` of a cell's diameter, plus `margin`, of the box around its nodes.
    """
    dimension = points.shape[1]
    if mesh.topology.index_map(dimension).size_local == 0:
        return
    nodes = mesh.geometry.x[:, :dimension]
    low, high = nodes.min(axis=0), nodes.max(axis=0)
    padding = share * np.linalg.norm(high - low) + margin
    near = _within(points, np.arange(len(points)), low - padding, high + padding)
    if len(near) == 0:
        return
    # A tree of all cells would take more memory than the mesh. So trees are small, and only where points are.
    cells, boxes = _cells_near(mesh, points[near], share, margin)
    pending = [(np.arange(len(cells)), near)] * (len(cells) > 0)
    while pending:
        part, near = pending.pop()
        low, high = boxes[0, part].min(axis=0), boxes[1, part].max(axis=0)
        near = _within(points, near, low, high)
        if len(near) and len(part) > _CELLS_AT_ONCE:
            order = np.argpartition(boxes[0, part, np.argmax(high - low)], len(part) // 2)
            pending += [(half, near) for half in np.array_split(part[order], 2)]
        elif len(near):
            padding = share * np.linalg.norm(boxes[1, part] - boxes[0, part], axis=1).max() + margin
            tree = dolfinx.geometry.bb_tree(mesh, dimension, entities=cells[part], padding=padding)
            for start in range(0, len(near), _POINTS_AT_ONCE):
                batch = near[start : start + _POINTS_AT_ONCE]
                padded = np.pad(points[batch], ((0, 0), (0, 3 - dimension)))
                pairs = dolfinx.geometry.compute_collisions_points(tree, padded)
                point, cell = np.repeat(batch, np.diff(pairs.offsets)), np.array(pairs.array)
                # The tree pads every box as much as the largest needs.
                box, place = boxes[:, np.searchsorted(cells, cell)], points[point]
                if (kept := ((box[0] <= place) & (place <= box[1])).all(axis=1)).any():
                    yield point[kept], cell[kept]


def _within(points: Array, among: Array, low: Array, high: Array) -> Array:
    for coordinates, start, end in zip(points.T, low, high, strict=True):
        values = coordinates[among]
        among = among[(start <= values) & (values <= end)]
    return among


def _cells_near(mesh: dolfinx.mesh.Mesh, points: Array, share: float, margin: float) -> tuple[Array, Array]:
    """The cells whose padded boxes touch a bin with a point in it, and the low and high corners of those boxes."""
    dimension = points.shape[1]
    nodes = compat.cell_nodes(mesh)[: mesh.topology.index_map(dimension).size_local]
    coordinates = np.ascontiguousarray(mesh.geometry.x[:, :dimension].T)
    count = int(min(len(nodes), _MOST_BINS) ** (1 / dimension))
    origin, width = coordinates.min(axis=1, keepdims=True), np.ptp(coordinates, axis=1, keepdims=True) / count

    def bins(places: Array) -> Array:
        return ((places - origin) / width).clip(0, count - 1).astype(np.int32)

    # With running sums along each axis, the corners of a block of bins tell whether it holds a point.
    sums = np.zeros((count + 1,) * dimension, np.int32)
    sums[tuple(bins(points.T) + 1)] = 1
    for axis in range(dimension):
        np.cumsum(sums, axis, out=sums)
    cells, boxes = [], []
    for start in range(0, len(nodes), _CELLS_AT_ONCE):
        corners = coordinates.take(nodes[start : start + _CELLS_AT_ONCE].T, axis=1)
        low, high = corners.min(axis=1), corners.max(axis=1)
        padding = share * np.linalg.norm(high - low, axis=0) + margin
        low, high = low - padding, high + padding
        ends = bins(low), bins(high) + 1
        held = sum(
            (-1) ** sum(sides) * sums[tuple(ends[side][axis] for axis, side in enumerate(sides))]
            for sides in product((0, 1), repeat=dimension)
        )
        kept = np.flatnonzero(held)
        cells.append((start + kept).astype(np.int32))
        boxes.append(np.stack([low.T[kept], high.T[kept]]))
    return np.concatenate(cells), np.concatenate(boxes, axis=1)
