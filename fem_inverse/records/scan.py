"""A SPECT scan and its voxel grid, in the one convention that files are converted to.

Lengths are in mm. x points to the patient's left, y to the back and z to the head, as in DICOM.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from fem_inverse.core.arrays import Array


@dataclass(frozen=True)
class Grid:
    """Voxels indexed [x, y, z], each index rising with its coordinate. `centre` is the middle of the box."""

    shape: tuple[int, int, int]
    spacing: tuple[float, float, float]
    centre: tuple[float, float, float] = (0.0, 0.0, 0.0)

    def axis(self, number: int) -> Array:
        """The coordinates of the voxels' centres along x, y or z."""
        count = self.shape[number]
        return self.centre[number] + self.spacing[number] * (np.arange(count) - (count - 1) / 2)


@dataclass(frozen=True)
class Scan:
    """Parallel-hole projections, and where the detector stood for each.

    Attributes:
        counts: Indexed [view, bin, row]. Rows rise with z.
        angles: φ of each view, in degrees. The detector lies along (sin φ, cos φ) from the axis of
            rotation, and bins rise along (−cos φ, sin φ).
        bin_size: The width of a bin.
        row_size: The height of a row.
        radii: From the axis to the collimator's face in each view, if known.
        centre: The point of the axis that the middle of the detector faces, in the patient's
            coordinates, if the file gives it.
        energy: The middle of the energy window in keV, if known.
        scatter: Expected scattered counts, shaped like `counts`, if there is an estimate.
        warnings: What was assumed while reading.
        files: Every file that was read.
        corrected: Which of "attenuation" and "scatter" the file says were corrected in the counts.
    """

    counts: Array
    angles: Array
    bin_size: float
    row_size: float
    radii: Array | None = None
    centre: tuple[float, float, float] | None = None
    energy: float | None = None
    scatter: Array | None = None
    warnings: list[str] = field(default_factory=list)
    files: list[Path] = field(default_factory=list)
    corrected: tuple[str, ...] = ()

    @property
    def grid(self) -> Grid:
        """The voxels of the reconstruction: one for each bin across, and a slice for each row."""
        _, bins, rows = self.counts.shape
        return Grid((bins, bins, rows), (self.bin_size, self.bin_size, self.row_size), self.centre or (0.0, 0.0, 0.0))


@dataclass(frozen=True)
class AttenuationMap:
    """μ on the grid of a scan.

    Attributes:
        values: In 1/cm, indexed [x, y, z].
        warnings: What was assumed while reading, and what looks wrong.
        files: Every file that was read.
        estimated: Whether it comes from the emission data, and not from a measurement of its own.
    """

    values: Array
    warnings: list[str] = field(default_factory=list)
    files: list[Path] = field(default_factory=list)
    estimated: bool = False
