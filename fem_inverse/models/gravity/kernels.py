"""Compiled integrals of 1/R over horizontal cells. The pull of a prism is that of its top less its bottom's."""

from __future__ import annotations

import numpy as np

from fem_inverse.core.arrays import Array
from fem_inverse.kernels.compiler import compiler

compiled = compiler(error_model="numpy")


@compiled
def exact(stations: Array, heights: Array, edges: Array, starts: Array, levels: Array, pairs: Array) -> Array:
    """For pairs of a station and a cell: the integral, and its derivative in the cell's level."""
    out = np.zeros((2, pairs.shape[1]))
    for k in range(pairs.shape[1]):
        station, cell = pairs[0, k], pairs[1, k]
        below = heights[station] - levels[cell]
        z, logs, angle = abs(below), 0.0, 0.0
        for edge in range(starts[cell], starts[cell + 1]):
            x, y = edges[edge, 0] - stations[station, 0], edges[edge, 1] - stations[station, 1]
            dx, dy = edges[edge, 2] - edges[edge, 0], edges[edge, 3] - edges[edge, 1]
            length = np.sqrt(dx * dx + dy * dy)
            side, start = (x * dy - y * dx) / length, (x * dx + y * dy) / length
            if abs(side) > 1e-12 * length:
                square, stop = side * side + z * z, start + length
                near, far = np.sqrt(square + start * start), np.sqrt(square + stop * stop)
                # Each written so that nothing cancels.
                logs += side * np.log(
                    (far + stop if stop > 0 else square / (far - stop))
                    / (near + start if start > 0 else square / (near - start))
                )
                one, other = side * start / (square + z * near), side * stop / (square + z * far)
                angle += np.arctan2(other - one, 1 + one * other)
        out[0, k], out[1, k] = logs - z * angle, angle if below >= 0 else -angle
    return out


@compiled
def distant(stations: Array, heights: Array, cells: Array, levels: Array, slopes: bool, out: Array) -> None:
    """The same for all distant pairs, or with `slopes` its derivative, from each cell's area and second moments."""
    x, y, reach, area, xx, xy, yy = cells[0], cells[1], cells[2], cells[3], cells[4], cells[5], cells[6]
    for i in range(len(stations)):
        east, north, height, row = stations[i, 0], stations[i, 1], heights[i], out[i]
        for j in range(len(levels)):
            dx, dy, z = x[j] - east, y[j] - north, height - levels[j]
            flat = dx * dx + dy * dy
            inverse = 1 / np.sqrt(max(flat, reach[j]) + z * z)
            square, spread = inverse * inverse, xx[j] + yy[j]
            towards = (dx * (xx[j] * dx + 2 * xy[j] * dy) + yy[j] * dy * dy) * square
            if slopes:
                value = z * square * (1 + square * (7.5 * towards - 1.5 * spread))
            else:
                value = 1 + square * (1.5 * towards - 0.5 * spread)
            row[j] = area[j] * inverse * value if flat >= reach[j] else 0.0


@compiled
def close_pairs(stations: Array, cells: Array) -> Array:
    """The pairs that `distant` leaves out, by station."""
    found = [(0, 0)][:0]
    for i in range(len(stations)):
        for j in range(cells.shape[1]):
            if (cells[0, j] - stations[i, 0]) ** 2 + (cells[1, j] - stations[i, 1]) ** 2 < cells[2, j]:
                found.append((i, j))
    pairs = np.empty((2, len(found)), np.int64)
    for k in range(len(found)):
        pairs[0, k], pairs[1, k] = found[k]
    return pairs
