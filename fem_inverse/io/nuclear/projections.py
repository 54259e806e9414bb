"""Projections from any format, with the user's flags applied, in the convention of `Scan`."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path

import numpy as np

from fem_inverse.core.arrays import Array
from fem_inverse.core.errors import InputError
from fem_inverse.io.nuclear import arrays, interfile
from fem_inverse.io.nuclear.formats import holds, identify
from fem_inverse.io.nuclear.frames import upright
from fem_inverse.io.nuclear.geometry import Geometry, head_leads, view_angles
from fem_inverse.io.nuclear.raw import Acquisition, apart
from fem_inverse.io.nuclear.windows import check_scatter, estimate_scatter, photopeak, scatter_indices
from fem_inverse.records.scan import Scan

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
    writer: str | None = None,
    centre: Sequence[float] | None = None,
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
            An array of two dimensions is one slice. In Interfile and DICOM it can only reverse rows and bins.
        writer: Whose start angles an Interfile header has: "stir", "simind", "gate", "medcon" or "standard".
        centre: The point of the axis that the middle of the detector faces, in the patient's coordinates in mm.

    Returns:
        The scan, with counts in float32.

    Raises:
        InputError: The file is damaged, too large or not projections, or an argument does not fit it.
    """
    flags = Geometry(start_angle, extent, direction, pixel_size, radius, axes, writer, centre)
    return next(possible_scans(Path(path), flags, window, scatter_windows))


def possible_scans(
    path: Path,
    flags: Geometry,
    window: int | str | None = None,
    scatter_windows: Sequence[int | str] | int | str | None = None,
    scatter_file: Path | None = None,
) -> Iterator[Scan]:
    """The likeliest scan, and then any others that the file could mean. Each tells what it assumes."""
    raw = _read(path, flags)
    sides = scatter_indices(raw, scatter_windows)
    peak = photopeak(raw, window, sides)
    if "scatter" in raw.corrected and (sides or scatter_file):
        raise InputError("it is corrected for scatter already; leave out --scatter and --scatter-windows", path)
    if "attenuation" in raw.corrected:
        raw.warnings.append("The file says that it is corrected for attenuation already. Do not correct it twice.")
    frames, pixel = _clipped(raw, peak), _pixel(raw, flags)
    scatter = estimate_scatter(raw, peak, sides) if sides else None
    if scatter_file:
        scatter = _read_scatter(scatter_file, flags, raw, frames)
    if flags.centre is not None:
        x, y, z = map(float, flags.centre)
        raw.centre = x, y, z
    else:
        raw.warnings.append(raw.centre_doubt)
    seen = set()
    for reading in raw.readings:
        orbits, notes = reading.orbits, list(raw.warnings)
        angles = view_angles(orbits, flags, path, notes)
        identity = (angles.round(3) % 360).tobytes(), *(orbit.reversed for orbit in orbits)
        if identity in seen:
            continue
        seen.add(identity)
        if flags.start_angle is None:
            notes.append(reading.start_doubt)
        elif len({tuple(head_leads(other.orbits)) for other in raw.readings}) > 1:
            leads = ", ".join(f"{lead:g}°" for lead in head_leads(orbits))
            notes.append(f"The heads were taken to start at {leads} from --start-angle. If not, give --writer.")
        known = [orbit.radii for orbit in orbits if orbit.radii is not None]
        radii = np.concatenate(known) if len(known) == len(orbits) else None
        yield Scan(
            counts=upright(frames, raw, orbits, pixel, notes),
            angles=angles,
            bin_size=pixel[0],
            row_size=pixel[1],
            radii=radii if flags.radius is None else np.full(len(angles), float(flags.radius)),
            centre=raw.centre,
            energy=raw.windows[peak].energy,
            scatter=None if scatter is None else upright(scatter, raw, orbits, pixel, []),
            warnings=[note for note in dict.fromkeys([*notes, reading.frame_doubt]) if note],
            files=raw.files,
            corrected=raw.corrected,
        )


def _read(path: Path, flags: Geometry) -> Acquisition:
    if path.is_dir():
        raise InputError("this is a folder; give the one file that holds the projections", path)
    kind, path = identify(path)
    if flags.writer and kind != "interfile":
        raise InputError("--writer is for Interfile, and this file is not; leave it out", path)
    if kind in ("nifti", "numpy"):
        raw = arrays.read_acquisition(path, kind, flags.axes, bool(flags.sizes))
    else:
        names, backwards = arrays.axis_order(flags.axes or "views,rows,bins", 3)
        if names != ["views", "rows", "bins"] or 0 in backwards:
            raise InputError("this file has its own order, so --axes can only reverse as in views,-rows,-bins", path)
        if kind == "interfile":
            raw = interfile.read_acquisition(path, flags.writer and flags.writer.lower())
        else:
            # pydicom is slow to import.
            from fem_inverse.io.nuclear import dicom

            raw = dicom.read_acquisition(path)
        raw.backwards = tuple(backwards)
    _check_counts(raw)
    return raw


def _read_scatter(path: Path, flags: Geometry, scan: Acquisition, counts: Array) -> Array:
    """It is laid out like the projections' file, so it is centred and reversed with them."""
    raw = _read(path, flags if holds(path, "interfile") else replace(flags, writer=None))
    frames = np.flip(_clipped(raw, photopeak(raw, None, [])), tuple(set(raw.backwards) ^ set(scan.backwards)))
    if frames.shape != counts.shape:
        shapes = [f"{views} × {bins} × {rows}" for views, rows, bins in (frames.shape, counts.shape)]
        cause = "it has {} views, bins and rows, and the projections have {}; give the estimate for this scan"
        raise InputError(cause.format(*shapes), path)
    both = raw.readings[0].orbits, scan.readings[0].orbits
    if all(orbits[0].start is not None for orbits in both):
        own, theirs = (view_angles(orbits, Geometry(), path, []) for orbits in both)
        layouts = [{(orbit.reversed, orbit.offset) for orbit in orbits} for orbits in both]
        if max(map(apart, own, theirs)) > 0.5 or layouts[0] != layouts[1]:
            raw.warnings.append("Its angles or frames lie otherwise than the scan's, but it was used pixel by pixel.")
    check_scatter(frames, counts, [], "check that --scatter is in this scan's counts", raw)
    scan.warnings += [f"The scatter file: {note}" for note in raw.warnings if note not in scan.warnings]
    scan.files += raw.files
    return frames


def _pixel(raw: Acquisition, flags: Geometry) -> tuple[float, float]:
    if not (flags.sizes or raw.pixel):
        raw.warnings.append(f"The file gives no pixel size, so {_USUAL_PIXEL:g} mm was assumed. Give --pixel-size.")
    pixel = flags.sizes or raw.pixel or [_USUAL_PIXEL]
    if not all(1e-3 <= size <= 1e3 for size in pixel):
        cause = f"pixels of {pixel[0]:g} × {pixel[-1]:g} mm cannot be right; give --pixel-size in mm"
        raise InputError(cause, raw.files[0])
    return pixel[0], pixel[-1]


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
