"""What can be done with a scan's counts alone: their noise, coarser bins, and the opposite rotation."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.ndimage import gaussian_filter

from fem_inverse.core.arrays import Array
from fem_inverse.records.scan import Scan

# Voxels, and an unmodelled collimator, leave errors of about this share of the highest count.
_MODEL_ERROR = 0.02


def gain(scan: Scan) -> float:
    """The counts' variance over their mean, which is 1 unless they were scaled."""
    if min(scan.counts.shape[:2]) < 3:
        return 1.0
    # Second differences in both directions leave little but noise, with 36 times its variance.
    rough = np.diff(np.diff(scan.counts.astype(float), 2, axis=0), 2, axis=1)
    return float(np.sum(rough**2) / 36 / (scan.counts[1:-1, 1:-1].sum(dtype=float) or 1.0))


def deviations(scan: Scan, variance_per_count: float) -> Array:
    """Each count's standard deviation for least squares. A count's own value would favour the low ones."""
    mean = gaussian_filter(scan.counts.astype(float), (1, 1, 0))
    return np.sqrt(variance_per_count * (mean + 0.05 * mean.mean()) + (_MODEL_ERROR * mean.max()) ** 2)


def shares(fine: int, coarse: int) -> Array:
    """[coarse, fine]: how much of each fine interval lies in each coarse one."""
    edges = np.linspace(0, fine, coarse + 1)
    return np.diff(np.clip(edges[:, None] - np.arange(fine), 0, 1), axis=0)


def coarsened(scan: Scan, most: int, most_rows: int | None = None) -> Scan:
    """With neighbouring counts added up, so that there are at most this many bins and rows."""
    _, bins, rows = scan.counts.shape
    across = shares(bins, min(bins, most))
    bin_size = scan.bin_size * bins / len(across)
    along = shares(rows, int(np.clip(round(rows * scan.row_size / bin_size), 1, min(rows, most_rows or most))))
    counts, scatter = (None if array is None else across @ array @ along.T for array in (scan.counts, scan.scatter))
    assert counts is not None
    return replace(scan, counts=counts, scatter=scatter, bin_size=bin_size, row_size=scan.row_size * rows / len(along))


def reversed_rotation(angles: Array) -> Array:
    """Each head's sweep, run the other way from its own start."""
    steps = (np.diff(angles) + 180) % 360 - 180
    jumps = np.flatnonzero(np.abs(np.abs(steps) - np.median(np.abs(steps))) > 0.25 * np.median(np.abs(steps)))
    return np.concatenate([2 * sweep[0] - sweep for sweep in np.split(np.asarray(angles, float), jumps + 1)])
