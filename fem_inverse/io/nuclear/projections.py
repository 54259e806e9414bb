"""Projections from any format, with the user's flags applied, in the convention of `Scan`."""

from __future__ import annotations

import math
from collections.abc import Sequence
from os import PathLike
from pathlib import Path

import numpy as np

from fem_inverse.core.arrays import Array
from fem_inverse.core.errors import InputError, require_positive
from fem_inverse.core.scan import Scan
from fem_inverse.io.nuclear import arrays, interfile
from fem_inverse.io.nuclear.formats import identify
from fem_inverse.io.nuclear.raw import Acquisition
from fem_inverse.io.nuclear.windows import estimate_scatter, photopeak, scatter_indices

_SIGNS = {"cw": -1, "cc": 1, "ccw": 1}
_USUAL_PIXEL = 4.0


def read_projections(
    path: str | PathLike[str],
    *,
    window: int | str | None = None,
    scatter_windows: Sequence[int | str] | int | str | None = None,
    start_angle: float | None = None,
    extent: float | None = None,
    direction: str | None = None,
    pixel_size: float | Sequence[float] | None = None,
    radius: float | None = None,
    axes: str | None = None,
) -> Scan:
    """Read parallel-hole SPECT projections from Interfile, DICOM NM, NIfTI or NumPy.

    A geometry argument overrides the file. What neither gives is assumed, and listed in the scan's
    `warnings`. The views of all heads are joined, head after head. This is serial: call it on one rank.

    Args:
        path: The file. Its content decides the format.
        window: The energy window, by its number from 1 or its name. By default, the photopeak.
        scatter_windows: One or two windows beside the photopeak, for a dual- or triple-energy-window
            estimate of the scatter.
        start_angle: DICOM's angle of the first head's first view, in degrees: 0 is behind the patient, and
            90 at the left. Other heads keep their offsets from the first.
        extent: The arc of each head in degrees, which is the step times its number of views.
        direction: "cc" if the angle rises, and "cw" if it falls.
        pixel_size: In mm: one number, or the bins' width and the rows' height.
        radius: From the axis to the collimator's face, in mm.
        axes: The order of an array's axes: by default "bins,rows,views" for NIfTI and "views,rows,bins"
            for NumPy. The first row is towards the head. A minus reverses an axis, as in "views,-rows,bins".
            An array of two dimensions is one slice.

    Returns:
        The scan, with counts in float32.

    Raises:
        InputError: The file is damaged, too large or not projections, or an argument does not fit it.
    """
    if start_angle is not None and not math.isfinite(start_angle):
        raise InputError(f"--start-angle must be a number of degrees, not {start_angle:g}")
    if direction is not None and direction.lower() not in _SIGNS:
        raise InputError(f"--direction must be cw or cc, not {direction}")
    for flag, value in (("--extent", extent), ("--radius", radius)):
        if value is not None:
            require_positive(flag, value)
    sizes = [] if pixel_size is None else [require_positive("--pixel-size", size) for size in np.ravel(pixel_size)]
    if pixel_size is not None and len(sizes) not in (1, 2):
        raise InputError("--pixel-size takes one number, or the bins' width and the rows' height")

    raw = _read(Path(path), axes, bool(sizes))
    _check_counts(raw)
    sides = scatter_indices(raw, scatter_windows)
    peak = photopeak(raw, window, sides)
    angles = _angles(raw, start_angle, extent, _SIGNS[direction.lower()] if direction else None)
    if not (sizes or raw.pixel):
        raw.warnings.append(f"The file gives no pixel size, so {_USUAL_PIXEL:g} mm was assumed. Give --pixel-size.")
    pixel = sizes or raw.pixel or [_USUAL_PIXEL]
    if not all(1e-3 <= size <= 1e3 for size in pixel):
        raise InputError(f"pixels of {pixel[0]:g} × {pixel[-1]:g} mm cannot be right; give --pixel-size in mm", path)
    known = [orbit.radii for orbit in raw.orbits if orbit.radii is not None]
    radii = np.concatenate(known) if len(known) == len(raw.orbits) else None
    return Scan(
        counts=_upright(_clipped(raw, peak)),
        angles=angles,
        bin_size=pixel[0],
        row_size=pixel[-1],
        radii=radii if radius is None else np.full(len(angles), float(radius)),
        centre=raw.centre,
        energy=raw.windows[peak].energy,
        scatter=_upright(estimate_scatter(raw, peak, sides)) if sides else None,
        warnings=raw.warnings,
        files=raw.files,
    )


def _read(path: Path, axes: str | None, sized: bool) -> Acquisition:
    if path.is_dir():
        raise InputError("this is a folder; give the one file that holds the projections", path)
    kind, path = identify(path)
    if kind in ("nifti", "numpy"):
        return arrays.read_acquisition(path, kind, axes, sized)
    if axes is not None:
        raise InputError("--axes is for NIfTI and NumPy arrays, and this file gives its own order; leave it out", path)
    if kind == "interfile":
        return interfile.read_acquisition(path)
    # pydicom is slow to import.
    from fem_inverse.io.nuclear import dicom

    return dicom.read_acquisition(path)


def _check_counts(raw: Acquisition) -> None:
    bad = raw.frames.size - np.count_nonzero(np.abs(raw.frames) < 1e30)
    if bad:
        raise InputError(f"{bad:,} of its counts are NaN or infinite; check the number format and data", raw.files[0])


def _clipped(raw: Acquisition, window: int) -> Array:
    frames = raw.frames[window]
    above, below = frames[frames > 0].sum(dtype=float), -frames[frames < 0].sum(dtype=float)
    if below > 0.1 * above:
        raise InputError("much of it is negative, so these are not counts; give uncorrected projections", raw.files[0])
    if not above:
        raise InputError("all its counts are zero; check the file, and --window if it has several", raw.files[0])
    if below:
        raw.warnings.append(f"{np.count_nonzero(frames < 0):,} negative counts, down to {frames.min():.3g}, became 0.")
    return np.maximum(frames, 0)


def _upright(frames: Array) -> Array:
    return np.ascontiguousarray(frames[:, ::-1].transpose(0, 2, 1), np.float32)


def _angles(raw: Acquisition, start: float | None, extent: float | None, sign: int | None) -> Array:
    first, heads = raw.orbits[0], sorted({orbit.head for orbit in raw.orbits})
    usual = 360 / len(heads)
    missing = [
        (f"{what} (--{flag})")
        for given, own, what, flag in (
            (start, first.start, "a start at 0°", "start-angle"),
            (extent, first.extent, f"an arc of {usual:g}°", "extent"),
            (sign, first.sign, "clockwise rotation", "direction"),
        )
        if given is None and own is None
    ]
    if missing:
        raw.warnings.append(f"The file does not give all the angles. Assumed: {', '.join(missing)}.")
    origin, own_sign = first.start or 0.0, first.sign or -1
    sign = sign or own_sign
    leads = {o.turn: o.start - origin for o in raw.orbits if o.head == first.head and o.start is not None}
    angles, guessed = [], 0.0
    for orbit in raw.orbits:
        arc = extent or orbit.extent or first.extent or usual
        if arc > 3600:
            raise InputError(f"an arc of {arc:g}° cannot be right; give --extent in degrees", raw.files[0])
        if orbit.start is not None:
            offset = orbit.start - origin
        else:
            # Heads are mounted so that each takes over where the one before stops, or evenly.
            offset = leads.get(orbit.turn, 0) + heads.index(orbit.head) * sign * min(arc, usual)
            guessed = min(arc, usual) if orbit.head != first.head else guessed
        # A rotation that returns the way it came still does so when the flag reverses the first.
        step = sign * own_sign * (orbit.sign or own_sign) * arc / orbit.views
        angles.append((origin if start is None else start) + offset + step * np.arange(orbit.views))
    if guessed:
        raw.warnings.append(f"The file does not say where each head starts. They were taken to be {guessed:g}° apart.")
    if sum(np.ptp(sweep) for sweep in angles) < 7:
        raw.warnings.append("The views span less than 7°. If the arc is in radians, give --extent in degrees.")
    return np.concatenate(angles)
