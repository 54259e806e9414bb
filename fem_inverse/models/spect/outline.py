"""A guess at the body's outline from the emission alone."""

from __future__ import annotations

import numpy as np
import shapely
from scipy import ndimage

from fem_inverse.core.arrays import Array

# Smoothing over this many voxels closes the gaps that noise leaves.
_SMOOTHING = 1.5
# The shares of all activity that lie in voxels fainter than ordinary tissue: without much scatter, and with it.
_FAINT_SHARES = np.array([0.35, 0.8])


def body(uncorrected: Array) -> Array:
    """In each slice, the convex hull of the activity. It is too small where the skin takes up none."""
    smooth = ndimage.gaussian_filter(uncorrected, _SMOOTHING, mode="nearest")
    x, y = np.indices(smooth.shape[:2])
    radius, rising = np.hypot(x - x.mean(), y - y.mean()) / len(x), np.sort(smooth, axis=None)
    # Half the level of the tissue, but well above the haze that scatter leaves at the rim of the field of view.
    levels = rising[np.searchsorted(rising.cumsum(), _FAINT_SHARES * rising.sum())] / 2
    haze = np.median(smooth[radius >= min(0.43, radius.max())], axis=0).max()
    active = ndimage.binary_opening(smooth > np.clip(6 * haze, *levels), np.ones((3, 3, 1), bool))
    inside = np.zeros(smooth.shape, bool)
    for z in range(smooth.shape[2]):
        rim = np.argwhere(active[:, :, z] & ~ndimage.binary_erosion(active[:, :, z]))
        if len(rim):
            inside[:, :, z] = shapely.intersects_xy(shapely.multipoints(rim).convex_hull, x, y)
    return inside
