"""The Gaussian filter that an image gets after its reconstruction."""

from __future__ import annotations

import numpy as np
from scipy.ndimage import convolve1d

from fem_inverse.core.arrays import Array
from fem_inverse.models.spect.blur import FWHM_PER_DEVIATION
from fem_inverse.records.scan import Grid


def _kernel(deviation: float) -> Array:
    """A sampled Gaussian with this deviation in voxels. Plain samples of one under a voxel wide are too narrow."""
    from scipy.optimize import brentq

    reach = int(5 * deviation) + 2
    squares = np.arange(-reach, reach + 1) ** 2

    def samples(width: float) -> Array:
        weights = np.exp(-squares / (2 * width**2))
        return weights / weights.sum()

    return samples(brentq(lambda width: samples(width) @ squares - deviation**2, 1e-3, deviation + 1))


def smoothed(image: Array, grid: Grid, fwhm: float) -> Array:
    """What would leave the image is mirrored back, so the total stays, and a single slice is filtered in its plane."""
    for axis, size in enumerate(grid.spacing):
        image = convolve1d(image, _kernel(fwhm / FWHM_PER_DEVIATION / size), axis, mode="reflect")
    return image
