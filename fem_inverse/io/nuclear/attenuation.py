"""An attenuation map from any format and in any units, as μ on a scan's grid."""

from __future__ import annotations

from os import PathLike

import numpy as np

from fem_inverse.core.arrays import Array
from fem_inverse.core.errors import InputError
from fem_inverse.io.nuclear.raw import Volume
from fem_inverse.io.nuclear.resampling import bounds, resample
from fem_inverse.io.nuclear.units import ENERGIES, TECHNETIUM, UNITS, to_mu
from fem_inverse.io.nuclear.volumes import centre, flipped_axes, is_flat, read_volume, stretch
from fem_inverse.records.scan import AttenuationMap, Scan

_HELD = {"hu": "Hounsfield units", "density": "density"}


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
    letters = flipped_axes(flip, "--attenuation-flip")
    known = scan.energy if energy is None else energy
    if known is not None and not ENERGIES[0] <= known <= ENERGIES[-1]:
        raise InputError(f"the energy must be {ENERGIES[0]} to {ENERGIES[-1]} keV, not {known:g}; give --energy")
    volume = read_volume(path, scan.grid)
    mu, chosen = to_mu(volume, units, known or TECHNETIUM)
    if known is None and (volume.units if units == "auto" else units) in ("hu", "density"):
        volume.warnings.append(f"The scan gives no energy, so μ is for {TECHNETIUM} keV. If not, give --energy.")
    if volume.doubt and flip is None:
        volume.warnings.append(f"{volume.doubt} Change or confirm this with --attenuation-flip.")
    moved = _place(volume, scan)
    values = np.flip(resample(mu, volume.affine, scan.grid), tuple(map("xyz".index, letters)))
    if not values.any():
        volume.warnings.append("The map is zero in the whole image, so nothing attenuates.")
    elif not _holds_activity(values, scan):
        volume.warnings.append("The activity is centred outside the map's body. Check that the two are aligned.")
    held = f"{_HELD[chosen]}, turned into μ at {known or TECHNETIUM:g} keV" if chosen in _HELD else f"μ in {chosen}"
    description = f"Attenuation map: {volume.description} of {held}."
    values, box = np.ascontiguousarray(values, np.float32), bounds(mu.shape, volume.affine)
    return AttenuationMap(values, volume.warnings, volume.files, False, description, moved, box, letters)


def _place(volume: Volume, scan: Scan) -> Array | None:
    """Give it the scan's coordinates. Returns how far that moved it from its own, if it has any."""
    grid, moved = scan.grid, np.zeros(3)
    if is_flat(volume):
        # Labels that were drawn around this slice follow it.
        moved[2] = 0 if scan.centre is not None else grid.centre[2] - volume.affine[2, 3]
        stretch(volume, grid)
        if volume.units == "hu" and grid.shape[2] > 1:
            volume.warnings.append("The CT has one slice, which was used for all. Check that the others are beside it.")
    low, high = bounds(volume.values.shape, volume.affine)
    offset, span, length = grid.centre - (low + high) / 2, high - low, grid.shape[2] * grid.spacing[2]
    # The axis of rotation passes well inside any map of the same patient.
    overlaps = (np.abs(offset[:2]) < 0.4 * span[:2]).all() and abs(offset[2]) < (span[2] + length) / 2
    if not (volume.placed and scan.centre is not None and overlaps):
        moved += centre(volume, scan)
    heights, (low, high) = grid.axis(2), bounds(volume.values.shape, volume.affine)
    bare = np.count_nonzero((heights < low[2]) | (heights > high[2]))
    if bare:
        volume.warnings.append(f"The map does not cover {bare} of the {len(heights)} slices. They are not corrected.")
    return moved if volume.placed else None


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
