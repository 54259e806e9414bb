"""A volume's mean over each voxel of another grid. Outside the volume there is air."""

from __future__ import annotations

import itertools

import numpy as np

from fem_inverse.core.arrays import Array
from fem_inverse.records.scan import Grid


def bounds(shape: tuple[int, ...], affine: Array) -> Array:
    """The lowest and the highest corner of the box around a volume."""
    corners = np.array(list(itertools.product(*[(-0.5, size - 0.5) for size in shape])))
    points = corners @ affine[:3, :3].T + affine[:3, 3]
    return np.array([points.min(axis=0), points.max(axis=0)])


def parallel_axes(shape: tuple[int, ...], affine: Array, grid: Grid) -> Array | None:
    """Which of a volume's axes runs along x, along y and along z. None if it is tilted."""
    sources = np.abs(affine[:3, :3]).argmax(axis=1)
    drift = np.abs(affine[:3, :3]) * shape
    drift[range(3), sources] = 0
    return None if len(set(sources)) < 3 or drift.max() > 0.05 * min(grid.spacing) else sources


def resample(values: Array, affine: Array, grid: Grid) -> Array:
    sources = parallel_axes(values.shape, affine, grid)
    if sources is None:
        return _oblique(values, affine, grid)
    values = values.transpose(sources)
    for axis, source in enumerate(sources):
        step, size = affine[axis, source], grid.spacing[axis]
        old, new = affine[axis, 3] + step * np.arange(values.shape[0]), grid.axis(axis)[:, None]
        overlap = np.minimum(old + abs(step) / 2, new + size / 2) - np.maximum(old - abs(step) / 2, new - size / 2)
        # Headers round positions, which should not blur a map that is on the grid already.
        shares = overlap / size
        shares = np.where(np.abs(shares - shares.round()) < 1e-4, shares.round(), shares).clip(0)
        values = np.tensordot(values, shares.astype(np.float32), (0, 1))
    return values


def _oblique(values: Array, affine: Array, grid: Grid) -> Array:
    from scipy.ndimage import affine_transform, uniform_filter

    widths = (np.array(grid.spacing) @ np.abs(np.linalg.inv(affine[:3, :3])).T).clip(1, values.shape)
    # An even width would shift the image by half a voxel.
    smooth = uniform_filter(values, [int(width - 1) // 2 * 2 + 1 for width in widths], mode="constant")
    total = np.zeros(grid.shape, np.float32)
    for shift in itertools.product((-0.25, 0.25), repeat=3):
        target = grid.affine
        target[:3, 3] += np.multiply(shift, grid.spacing)
        to_source = np.linalg.solve(affine, target)
        total += affine_transform(smooth, to_source[:3], output_shape=grid.shape, order=1, mode="grid-constant")
    return np.maximum(total / 8, 0)
