"""Projections from any format, with the user's flags applied, in the convention of `Scan`."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from os import PathLike
from pathlib import Path

import numpy as np

from fem_inverse.core.arrays import Array
from fem_inverse.core.errors import InputError
from fem_inverse.io.nuclear.acquisitions import clipped, read_acquisition
from fem_inverse.io.nuclear.frames import upright
from fem_inverse.io.nuclear.geometry import Geometry, head_leads, view_angles
from fem_inverse.io.nuclear.raw import Acquisition
from fem_inverse.io.nuclear.scatter import ScatterRequest, Source, expected_scatter, own_windows, sources
from fem_inverse.io.nuclear.windows import photopeak
from fem_inverse.records.scan import Scan

_USUAL_PIXEL = 4.0


def read_projections(
    path: str | PathLike[str],
    *,
    window: int | str | None = None,
    scatter_windows: Sequence[Source] | Source | None = None,
    window_widths: Sequence[float] | None = None,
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
            estimate of the scatter. Each is a number or a name in this file, or a file with the same geometry.
        window_widths: In keV, of the photopeak and then of each scatter window. By default the files' own.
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
    return next(possible_scans(Path(path), flags, window, ScatterRequest(sources(scatter_windows), window_widths)))


def possible_scans(
    path: Path,
    flags: Geometry,
    window: int | str | None = None,
    request: ScatterRequest | None = None,
) -> Iterator[Scan]:
    """The likeliest scan, and then any others that the file could mean. Each tells what it assumes."""
    raw, request = read_acquisition(path, flags), request or ScatterRequest()
    peak = photopeak(raw, window, own_windows(raw, request))
    if "attenuation" in raw.corrected:
        raw.warnings.append("The file says that it is corrected for attenuation already. Do not correct it twice.")
    frames, pixel = clipped(raw, peak), _pixel(raw, flags)
    scatter, scatter_origin = expected_scatter(raw, peak, request, flags)
    description = f"{_description(raw, peak, frames, pixel)} {scatter_origin}"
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
            view_time=raw.view_time,
            pixel_assumed=not (flags.sizes or raw.pixel),
            description=description,
        )


def _description(raw: Acquisition, peak: int, frames: Array, pixel: tuple[float, float]) -> str:
    (views, rows, bins), total = frames.shape, frames.sum(dtype=float)
    number, span = f"{peak + 1} of {len(raw.windows)}" * (len(raw.windows) > 1), raw.windows[peak].span
    parts = [
        f"Read {raw.format} projections: {bins} bins × {rows} row{'s' * (rows > 1)} × {views} views",
        f"pixels of {pixel[0]:.4g} × {pixel[1]:.4g} mm",
        f"window {number} ({span})" if number and span else f"window {number or span or 'not stated'}",
        *([f"{raw.view_time:g} s per view"] if raw.view_time else []),
        f"{total:{',.0f' if total >= 1000 else '.4g'}} counts.",
    ]
    return ", ".join(parts)


def _pixel(raw: Acquisition, flags: Geometry) -> tuple[float, float]:
    if not (flags.sizes or raw.pixel):
        raw.warnings.append(f"The file gives no pixel size, so {_USUAL_PIXEL:g} mm was assumed. Give --pixel-size.")
    pixel = flags.sizes or raw.pixel or [_USUAL_PIXEL]
    if not all(1e-3 <= size <= 1e3 for size in pixel):
        cause = f"pixels of {pixel[0]:g} × {pixel[-1]:g} mm cannot be right; give --pixel-size in mm"
        raise InputError(cause, raw.files[0])
    return pixel[0], pixel[-1]
