"""An attenuation map from any format and in any units, as μ on a scan's grid."""

from __future__ import annotations

from dataclasses import replace
from os import PathLike
from pathlib import Path

import numpy as np

from fem_inverse.core.arrays import Array
from fem_inverse.core.errors import InputError
from fem_inverse.io.nuclear import arrays, interfile_maps
from fem_inverse.io.nuclear.formats import identify
from fem_inverse.io.nuclear.raw import Volume
from fem_inverse.io.nuclear.resampling import bounds, resample
from fem_inverse.io.nuclear.units import ENERGIES, TECHNETIUM, UNITS, to_mu
from fem_inverse.records.scan import AttenuationMap, Grid, Scan


def read_attenuation(
    path: str | PathLike[str], scan: Scan, *, units: str = "auto", energy: float | None = None, flip: str | None = None
) -> AttenuationMap:
    """Read a map of μ, density or Hounsfield units, and average it over the voxels of `scan.grid`.

    The map is placed by the patient's coordinates if both it and the scan have them, and is otherwise
    centred on the scan, or moved from there by its own offsets. A map of one slice serves every slice.
    This is serial: call it on one rank.

    Args:
        path: An Interfile header, a NIfTI file, a NumPy array on `scan.grid`, a multi-frame DICOM file,
            or a DICOM series as its folder or any of its files.
        scan: The projections that the map belongs to.
        units: "1/cm", "1/mm", "1/m", "density" (g/cm³, or 1000 times that) or "hu". "auto" takes those
            that the file states, and otherwise those in which soft tissue comes out near water.
        energy: The photons' energy in keV. By default the scan's, or else 140.5.
        flip: The patient's axes along which to mirror the map about the scan's centre, such as "y" or "x,z".
            "none" confirms the map's directions as they are read.

    Returns:
        The map, in float32.

    Raises:
        InputError: The file is damaged, too large or not an image, or an argument does not fit it.
    """
    units = units.lower()
    if units not in UNITS:
        raise InputError(f"--attenuation-units must be one of {', '.join(UNITS)}, not {units}")
    letters = "" if flip is None or flip.lower() == "none" else flip.lower().replace(",", "")
    if not set(letters) <= set("xyz") or len(set(letters)) < len(letters):
        raise InputError(f"--attenuation-flip must be none, or some of x, y and z, as in x,z, not {flip}")
    known = scan.energy if energy is None else energy
    if known is not None and not ENERGIES[0] <= known <= ENERGIES[-1]:
        raise InputError(f"the energy must be {ENERGIES[0]} to {ENERGIES[-1]} keV, not {known:g}; give --energy")
    volume = read_volume(path, scan.grid)
    mu = to_mu(volume, units, known or TECHNETIUM)
    if known is None and (volume.units if units == "auto" else units) in ("hu", "density"):
        volume.warnings.append(f"The scan gives no energy, so μ is for {TECHNETIUM} keV. If not, give --energy.")
    if volume.doubt and flip is None:
        volume.warnings.append(f"{volume.doubt} Change or confirm this with --attenuation-flip.")
    values = np.flip(_place(replace(volume, values=mu), scan), tuple(map("xyz".index, letters)))
    if not values.any():
        volume.warnings.append("The map is zero in the whole image, so nothing attenuates.")
    elif not _holds_activity(values, scan):
        volume.warnings.append("The activity is centred outside the map's body. Check that the two are aligned.")
    return AttenuationMap(np.ascontiguousarray(values, np.float32), volume.warnings, volume.files)


def read_volume(path: str | PathLike[str], grid: Grid) -> Volume:
    """An image as its file has it. `grid` serves the formats that give no voxel size."""
    kind, path = ("dicom", Path(path)) if Path(path).is_dir() else identify(Path(path))
    if kind == "dicom":
        # pydicom is slow to import.
        from fem_inverse.io.nuclear import ct

        volume = ct.read_volume(path)
    else:
        volume = interfile_maps.read_volume(path) if kind == "interfile" else arrays.read_volume(path, kind, grid)
    if not -1e30 < volume.values.min() <= volume.values.max() < 1e30:
        raise InputError("some of its values are NaN or infinite; set those outside the body to air", path)
    sane = (np.abs(volume.affine) < 1e6).all() and np.linalg.svd(volume.affine[:3, :3], compute_uv=False)[-1] > 1e-4
    if not sane:
        raise InputError("its voxel sizes or its orientation cannot be right; correct its header", path)
    return volume


def _place(volume: Volume, scan: Scan) -> Array:
    grid, values, affine = scan.grid, volume.values, volume.affine.copy()
    centre, size = np.array(grid.centre), np.multiply(grid.shape, grid.spacing)
    flat = values.shape[2] == 1 and np.abs(affine[2, :2]).max() < 1e-3
    if flat:
        affine[:3, 2], affine[2] = 0, [0, 0, size[2], centre[2]]
        if volume.units == "hu" and grid.shape[2] > 1:
            volume.warnings.append("The CT has one slice, which was used for all. Check that the others are beside it.")
    low, high = bounds(values.shape, affine)
    offset, span = centre - (low + high) / 2, high - low
    # The axis of rotation passes well inside any map of the same patient.
    overlaps = (np.abs(offset[:2]) < 0.4 * span[:2]).all() and abs(offset[2]) < (span[2] + size[2]) / 2
    if not (volume.placed and scan.centre is not None and overlaps):
        if volume.shift is not None:
            offset += volume.shift * [1, 1, not flat]
        affine[:3, 3] += offset
        low, high = low + offset, high + offset
        if volume.placed and scan.centre is not None:
            volume.warnings.append("The map's coordinates miss the scan's, so it was centred. Check, or give --centre.")
        elif volume.placed and np.abs(offset[: 2 if flat else 3]).max() > max(grid.spacing):
            x, y, z = centre - offset
            volume.warnings.append(
                f"The scan has no coordinates, so the map's were dropped and it was centred. If the scan's centre is "
                f"not at ({x:.4g}, {y:.4g}, {z:.4g}) mm in them, give --centre."
            )
        elif volume.shift is None and not np.allclose(span, size, atol=min(grid.spacing) / 2) and not flat:
            volume.warnings.append(
                "The map and the scan share no coordinates and differ in size, so the map was centred. "
                "Check that they align."
            )
    heights = grid.axis(2)
    bare = np.count_nonzero((heights < low[2]) | (heights > high[2]))
    if bare:
        volume.warnings.append(f"The map does not cover {bare} of the {len(heights)} slices. They are not corrected.")
    return resample(values, affine, grid)


def _holds_activity(mu: Array, scan: Scan) -> bool:
    """Whether the centre of the counts lies in the box around the body."""
    profiles = scan.counts.sum(axis=2, dtype=float)
    totals, phi = profiles.sum(axis=1), np.radians(scan.angles)
    across = scan.grid.axis(0) - scan.grid.centre[0]
    directions = np.column_stack([-np.cos(phi), np.sin(phi)])
    point = np.linalg.lstsq(directions * totals[:, None], profiles @ across, rcond=None)[0]
    body = (mu > 0.05 * mu.max()).any(axis=2)
    spans = across[body.any(axis=1)], across[body.any(axis=0)]
    return all(s[0] - scan.bin_size <= at <= s[-1] + scan.bin_size for at, s in zip(point, spans, strict=True))
