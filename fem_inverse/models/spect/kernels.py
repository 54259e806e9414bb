"""Compiled ray marching through a stack of square slices, which all share one geometry.

A ray is a strip one bin wide. It crosses the image line by line from the detector inwards, and weighs
each pixel by their overlap, so no count is lost or made at any angle. What it picks up is sorted into
layers by depth, for the collimator's blur.

Images are indexed [x, y, slice] and projections [view, layer, bin, slice]. The innermost loops run over
a fixed number of slices, and are vectorised. Each line is copied once for a whole fan of views that
cross the lines in the same order; reading the image afresh for each view would wait on the memory.

`wide` is None to take one slice at a time, and `change` may be None. Numba compiles those parts away.
"""

from __future__ import annotations

from typing import Any

import numba
import numpy as np

from fem_inverse.core.arrays import Array
from fem_inverse.kernels.compiler import compiler

compiled = compiler(error_model="numpy")
inlined = compiler(error_model="numpy", forceinline=True)

# Unsigned indices spare the check for negative ones, which would keep a loop from being vectorised.
uint64: Any = numba.uint64

LANES = 64
# Empty cells before a line, so that a strip that only grazes the image needs no special case.
_MARGIN = 3


@inlined
def _aligned(count: int, like: Array) -> Array:
    """Zeros that start on a cache line. A vector that straddles two takes twice as long."""
    room = np.zeros(count + 16, like.dtype)
    start = (-np.int64(room.ctypes.data) % 64) // room.itemsize
    return room[start : start + count]


@inlined
def _pixel(side: int, line: int, cell: int, size: int) -> tuple[Any, Any]:
    """`side` is the quarter of the circle in which the detector stands: back, left, front or right."""
    depth = uint64(size - 1 - line if side < 2 else line)
    return (uint64(cell), depth) if side % 2 == 0 else (depth, uint64(cell))


@inlined
def _load(image: Array, side: int, line: int, first: int, lanes: int, cells: Array, channel: int) -> None:
    for cell in range(len(image)):
        x, y = _pixel(side, line, cell, len(image))
        at = uint64(((cell + _MARGIN) * 3 + channel) * lanes)
        for z in range(uint64(min(lanes, image.shape[2] - first))):
            cells[at + z] = image[x, y, uint64(first) + z]


@inlined
def _unload(sums: Array, side: int, line: int, first: int, lanes: int, image: Array) -> None:
    for cell in range(len(image)):
        x, y = _pixel(side, line, cell, len(image))
        for z in range(uint64(min(lanes, image.shape[2] - first))):
            image[x, y, uint64(first) + z] += sums[uint64((cell + _MARGIN) * lanes) + z]
    sums[:] = 0


@inlined
def _cross(path: Array, line: int, layers: int, places: Array, overlaps: Array) -> tuple[Any, Any]:
    """Each ray's first cell on this line, its layer and its three overlaps. Returns the rays that hit the line."""
    size = places.shape[1]
    start, by_bin, width = path[0] + line * path[2], path[1], abs(path[1])
    depth, deeper = path[3] + line * path[5], path[4]
    one, other = (-width - start) / by_bin, (size - start) / by_bin
    for ray in range(uint64(size)):
        edge = start + _MARGIN + ray * by_bin
        cell = np.floor(edge)
        near, far = 1 - (edge - cell), max(edge - cell + width - 2, 0.0)
        overlaps[0, ray], overlaps[1, ray], overlaps[2, ray] = near, width - near - far, far
        places[0, ray] = np.int32(cell)
        places[1, ray] = np.int32(min(max(depth + ray * deeper, 0.0), layers - 1.0))
    low = min(max(int(np.ceil(min(one, other))), 0), size)
    return uint64(low), uint64(max(min(int(np.floor(max(one, other))) + 1, size), low))


@inlined
def _picked(cells: Array, at: Any, lanes: int, shares: Any) -> Any:
    return shares[0] * cells[at] + shares[1] * cells[at + uint64(3 * lanes)] + shares[2] * cells[at + uint64(6 * lanes)]


@inlined
def _deposit(sums: Array, at: Any, lanes: int, shares: Any, value: Any) -> None:
    sums[at] += shares[0] * value
    sums[at + uint64(lanes)] += shares[1] * value
    sums[at + uint64(2 * lanes)] += shares[2] * value


@inlined
def _attenuate(rays: Array, at: Any, depth: Any, real: Any) -> Any:
    """Take a ray through a cell of this optical depth. Returns the share that arrives from the cell's middle."""
    # exp(−depth / 2), to 1e-9 in tissue. A call of exp would not be vectorised.
    t = max(real(-0.125) * depth, real(-1.5))
    root = real(1) + t * (real(1) + t * (real(1 / 2) + t * (real(1 / 6) + t * real(1 / 24))))
    half = (root * root) * (root * root)
    weight = rays[at] * half
    # Subnormal numbers are slow.
    rays[at] = max(weight * half, real(1e-20))
    return weight


@inlined
def _vary(rays: Array, at: Any, step: Any, real: Any) -> Any:
    """Take `step` off the ray's running sum, and return that sum at the cell's middle."""
    rays[at] -= step
    return rays[at] + real(0.5) * step


@inlined
def _workspace(shape: tuple, lanes: int, like: Array) -> tuple[Array, Array, Array, Array, Array]:
    """A line's cells [cell, 3, lane], the rays' state [view, bin, 2, lane], their counts, and `_cross`'s output."""
    views, layers, size, _ = shape
    cells, rays = _aligned((size + 2 * _MARGIN) * 3 * lanes, like), _aligned(views * size * 2 * lanes, like)
    for ray in range(views * size):
        rays[ray * 2 * lanes : (ray * 2 + 1) * lanes] = 1
    counts = _aligned(views * layers * size * lanes, like)
    return cells, rays, counts, np.empty((2, size), np.int32), np.empty((3, size), like.dtype)


@compiled
def project(image: Array, mu: Array, change: Any, side: int, paths: Array, out: Array, wide: Any) -> None:
    """Set `out` to ∫ image · exp(−∫μ); with `change`, to its derivative as μ changes by that."""
    views, layers, size, slices = out.shape
    lanes, real, rows = 1 if wide is None else LANES, image.dtype.type, out.reshape(-1, slices)
    for first in range(0, slices, lanes):
        cells, rays, counts, places, overlaps = _workspace(out.shape, lanes, image)
        for line in range(size):
            _load(image, side, line, first, lanes, cells, 0)
            _load(mu, side, line, first, lanes, cells, 1)
            if change is not None:
                _load(change, side, line, first, lanes, cells, 2)
            for view in range(views):
                low, high = _cross(paths[view], line, layers, places, overlaps)
                for ray in range(low, high):
                    shares = overlaps[0, ray], overlaps[1, ray], overlaps[2, ray]
                    cell, state = uint64(places[0, ray] * 3 * lanes), (uint64(view * size) + ray) * uint64(2 * lanes)
                    count = (uint64((view * layers + places[1, ray]) * size) + ray) * uint64(lanes)
                    for z in range(uint64(1 if wide is None else wide)):
                        depth = _picked(cells, cell + uint64(lanes) + z, lanes, shares)
                        value = _picked(cells, cell + z, lanes, shares)
                        if change is not None:
                            step = _picked(cells, cell + uint64(2 * lanes) + z, lanes, shares)
                            value *= _vary(rays, state + uint64(lanes) + z, step, real)
                        counts[count + z] += value * _attenuate(rays, state + z, depth, real)
        for row in range(len(rows)):
            for z in range(uint64(min(lanes, slices - first))):
                rows[row, uint64(first) + z] = counts[uint64(row * lanes) + z]


@compiled
def back_project(
    seen: Array, mu: Array, change: Any, image: Any, totals: Array, side: int, paths: Array, out: Array, wide: Any
) -> None:
    """Add to `out` the transpose of `project` as a map of the image; or, given the image, as a map of `change`.

    The second needs each ray's `totals` [view, bin, slice] of `seen` times the image's projection.
    """
    views, layers, size, slices = seen.shape
    lanes, real, rows = 1 if wide is None else LANES, out.dtype.type, seen.reshape(-1, slices)
    sums = _aligned((size + 2 * _MARGIN) * lanes, out)
    for first in range(0, slices, lanes):
        cells, rays, counts, places, overlaps = _workspace(seen.shape, lanes, out)
        for row in range(len(rows)):
            for z in range(uint64(min(lanes, slices - first))):
                counts[uint64(row * lanes) + z] = rows[row, uint64(first) + z]
        if image is not None:
            for row in range(views * size):
                for z in range(uint64(min(lanes, slices - first))):
                    rays[uint64((2 * row + 1) * lanes) + z] = totals[row // size, row % size, uint64(first) + z]
        for line in range(size):
            _load(mu, side, line, first, lanes, cells, 1)
            if change is not None:
                _load(change, side, line, first, lanes, cells, 2)
            if image is not None:
                _load(image, side, line, first, lanes, cells, 0)
            for view in range(views):
                low, high = _cross(paths[view], line, layers, places, overlaps)
                for ray in range(low, high):
                    shares = overlaps[0, ray], overlaps[1, ray], overlaps[2, ray]
                    cell, state = uint64(places[0, ray] * 3 * lanes), (uint64(view * size) + ray) * uint64(2 * lanes)
                    count = (uint64((view * layers + places[1, ray]) * size) + ray) * uint64(lanes)
                    target = uint64(places[0, ray] * lanes)
                    for z in range(uint64(1 if wide is None else wide)):
                        depth = _picked(cells, cell + uint64(lanes) + z, lanes, shares)
                        value = counts[count + z] * _attenuate(rays, state + z, depth, real)
                        if change is not None:
                            step = _picked(cells, cell + uint64(2 * lanes) + z, lanes, shares)
                            value *= _vary(rays, state + uint64(lanes) + z, step, real)
                        if image is not None:
                            # A cell dims all that is emitted behind it, and half of its own.
                            emitted = value * _picked(cells, cell + z, lanes, shares)
                            value = -_vary(rays, state + uint64(lanes) + z, emitted, real)
                        _deposit(sums, target + z, lanes, shares, value)
            _unload(sums, side, line, first, lanes, out)


def paths(angles: Array, size: int, layers: int) -> tuple[Array, Array]:
    """Each view's side; and its strip's edge and layer, each at the start, from bin to bin and from line to line."""
    sin, cos, middle = np.sin(angles), np.cos(angles), (size - 1) / 2
    upright = np.abs(cos) >= np.abs(sin)
    main, other = np.where(upright, cos, sin), np.where(upright, sin, cos)
    width = 1 / np.abs(main)
    by_bin, by_line = np.where(upright, -1, 1) / main, -other * width
    edge = (size - width) / 2 - middle * (by_bin + by_line)
    # Depth counts from the detector's side of the circle inscribed in the image.
    deeper_by_bin, deeper_by_line = -other * by_bin * layers / size, width * layers / size
    depth = layers / 2 - middle * (deeper_by_bin + deeper_by_line)
    sides = np.where(upright, 0, 1) + 2 * (main < 0)
    return sides, np.column_stack([edge, by_bin, by_line, depth, deeper_by_bin, deeper_by_line])
