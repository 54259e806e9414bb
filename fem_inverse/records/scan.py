"""A SPECT scan and its voxel grid, in the one convention that files are converted to.

Lengths are in mm. x points to the patient's left, y to the back and z to the head, as in DICOM.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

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

    @property
    def affine(self) -> Array:
        """The 4 × 4 matrix that takes a voxel's indices to its centre."""
        matrix = np.diag([*self.spacing, 1.0])
        matrix[:3, 3] = [self.axis(number)[0] for number in range(3)]
        return matrix

    @property
    def millilitres(self) -> float:
        """The volume of one voxel."""
        return float(np.prod(self.spacing)) / 1000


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
        corrected: Which of "attenuation", "scatter" and "decay" the file says were corrected in the counts.
        view_time: The seconds for which each view was counted, if the file gives one time for all.
        pixel_assumed: Whether neither the file nor an argument gave the pixels' size.
        description: What was read, in a sentence that names no file.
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
    view_time: float | None = None
    pixel_assumed: bool = False
    description: str = ""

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
        description: What was read, in a sentence that names no file.
        moved: How far it was moved from its own coordinates, in mm, if it has any.
        box: The lowest and the highest corner of its file's voxels, as they were placed.
        flipped: The axes along which it was mirrored.
    """

    values: Array
    warnings: list[str] = field(default_factory=list)
    files: list[Path] = field(default_factory=list)
    estimated: bool = False
    description: str = ""
    moved: Array | None = None
    box: Array | None = None
    flipped: str = ""


@dataclass(frozen=True)
class Labels:
    """Numbered regions on the grid of a scan.

    Attributes:
        numbers: The labels, rising. 0 is the background, and is not among them.
        shares: A CSR matrix [label, voxel] of the share of each voxel that each label fills.
        outside: The ml of each label that lie outside the grid.
        grid: The voxels, which are counted in C's order.
        warnings: What was assumed while reading, and which labels the scan does not cover.
        files: Every file that was read.
        description: What was read, in a sentence that names no file.
    """

    numbers: Array
    shares: Any
    outside: Array
    grid: Grid
    warnings: list[str]
    files: list[Path]
    description: str

    def image(self) -> Array:
        """The label that fills most of each voxel, or 0, indexed [x, y, z]."""
        image, entries = np.zeros(self.grid.shape, int), self.shares.tocoo()
        image.flat[entries.col[entries.data >= 0.5]] = self.numbers[entries.row[entries.data >= 0.5]]
        return image


@dataclass(frozen=True)
class Activity:
    """A reconstruction as it is reported.

    Attributes:
        values: In `unit`, indexed [x, y, z].
        grid: Their voxels.
        sensitivity: The cps/MBq that it was calibrated with, if it was.
        view_time: The seconds for each view that it was calibrated with.
        post_filter: The FWHM in mm of the Gaussian that it was filtered with, if it was.
        decay_corrected: Whether the projections' file says that its counts were.
        regions: A row for each label. One that is wholly outside the grid has None for its amounts.
        warnings: Why its numbers may be wrong.
        labels: Those of the regions, if there are any.
    """

    values: Array
    grid: Grid
    sensitivity: float | None = None
    view_time: float | None = None
    post_filter: float | None = None
    decay_corrected: bool = False
    regions: list[dict[str, Any]] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    labels: Labels | None = None

    @property
    def unit(self) -> str:
        return "Bq/ml" if self.sensitivity else "counts"

    @property
    def total_unit(self) -> str:
        return "Bq" if self.sensitivity else "counts"

    @property
    def voxel_weight(self) -> float:
        """What turns a sum of values into a total: concentrations need the voxels' volume, and counts do not."""
        return self.grid.millilitres if self.sensitivity else 1.0

    @property
    def total(self) -> float:
        return float(self.values.sum()) * self.voxel_weight
