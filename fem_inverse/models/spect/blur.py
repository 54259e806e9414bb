"""The collimator's blur: a Gaussian on the detector that widens with the distance from it."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from fem_inverse.core.arrays import Array
from fem_inverse.core.errors import InputError
from fem_inverse.records.scan import Scan

LAYERS = 16
FWHM_PER_DEVIATION = (8 * np.log(2)) ** 0.5


class Blur:
    """`widths` are a and b in FWHM = a + b·distance, in mm. `rows` are those that this rank projects."""

    def __init__(self, scan: Scan, widths: Sequence[float], rows: slice, dtype: np.dtype) -> None:
        if np.shape(widths) != (2,) or not (min(widths) >= 0 and widths[0] < np.inf and widths[1] < 1):
            raise InputError("the blur is two numbers: the FWHM in mm at the collimator, and its growth per mm (< 1)")
        if scan.radii is None:
            raise InputError("the blur depends on the detector's distance, which the scan does not give; give --radius")
        self._scan, self._widths, self._rows, self._dtype = scan, widths, rows, dtype
        width = scan.counts.shape[1] * scan.bin_size
        depths = ((np.arange(LAYERS) + 0.5) / LAYERS - 0.5) * width
        # In whole steps, so that the views of a contoured orbit share their matrices. For a patient a step is 1 mm.
        self._step = 10.0 ** np.floor(np.log10(width / 100))
        self._distances = np.rint(np.add.outer(scan.radii, depths).clip(0) / self._step).astype(int)
        self._matrices: dict[int, tuple[Array, Array]] = {}

    def _by_layer(self, view: int) -> Iterator[tuple[Array, Array]]:
        for distance in self._distances[view].tolist():
            if distance not in self._matrices:
                deviation = (self._widths[0] + self._widths[1] * self._step * distance) / FWHM_PER_DEVIATION
                _, bins, rows = self._scan.counts.shape
                across = _gaussian(bins, deviation / self._scan.bin_size)
                along = _gaussian(rows, deviation / self._scan.row_size)
                # One slice stands for an object that goes on along the axis, so nothing leaves it.
                along = along[self._rows] if rows > 1 else np.ones((1, 1))
                self._matrices[distance] = across.astype(self._dtype), along.astype(self._dtype)
            yield self._matrices[distance]

    def merge(self, view: int, layers: Array) -> Array:
        """From [layer, bin, this rank's rows] to their share of the view, [bin, all rows]."""
        return np.sum([a @ layer @ b for (a, b), layer in zip(self._by_layer(view), layers, strict=True)], axis=0)

    def split(self, view: int, picture: Array) -> Array:
        """The transpose of `merge`."""
        return np.array([across @ (picture @ along.T) for across, along in self._by_layer(view)])


def _gaussian(count: int, deviation: float) -> Array:
    """The discrete heat kernel, which has the right sum and variance even where it is narrower than a pixel."""
    from scipy.special import ive

    profile = ive(np.arange(count), deviation**2)
    return np.where(profile > 1e-12, profile, 0.0)[np.abs(np.subtract.outer(np.arange(count), np.arange(count)))]
