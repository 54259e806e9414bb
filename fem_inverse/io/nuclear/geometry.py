"""The user's geometry flags, and the views' angles from them and from a file's orbits."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from fem_inverse.core.arrays import Array
from fem_inverse.core.errors import InputError, require_positive
from fem_inverse.io.nuclear.raw import Orbit
from fem_inverse.io.nuclear.writers import WRITERS

_SIGNS = {"cw": -1, "cc": 1, "ccw": 1}


@dataclass(frozen=True)
class Geometry:
    """What the user says in place of the file, as `read_projections` takes it."""

    start_angle: float | None = None
    extent: float | None = None
    direction: str | None = None
    pixel_size: float | Sequence[float] | None = None
    radius: float | None = None
    axes: str | None = None
    writer: str | None = None
    centre: Sequence[float] | None = None

    def __post_init__(self) -> None:
        if self.start_angle is not None and not math.isfinite(self.start_angle):
            raise InputError(f"--start-angle must be a number of degrees, not {self.start_angle:g}")
        if self.direction is not None and self.direction.lower() not in _SIGNS:
            raise InputError(f"--direction must be cw or cc, not {self.direction}")
        for flag, value in (("--extent", self.extent), ("--radius", self.radius)):
            if value is not None:
                require_positive(flag, value)
        if self.pixel_size is not None and len(self.sizes) not in (1, 2):
            raise InputError("--pixel-size takes one number, or the bins' width and the rows' height")
        if self.writer is not None and self.writer.lower() not in WRITERS:
            raise InputError(f"--writer must be one of {', '.join(WRITERS)}, not {self.writer}")
        if self.centre is not None and not (np.shape(self.centre) == (3,) and np.isfinite(self.centre).all()):
            raise InputError("--centre takes three numbers: x, y and z in mm")

    @property
    def sizes(self) -> list[float]:
        given = () if self.pixel_size is None else np.ravel(self.pixel_size)
        return [require_positive("--pixel-size", size) for size in given]


def head_leads(orbits: list[Orbit]) -> list[float]:
    starts = [orbit.start for orbit in orbits if orbit.start is not None]
    return [round(start - starts[0], 3) % 360 for start in starts]


def view_angles(orbits: list[Orbit], flags: Geometry, path: Path, notes: list[str]) -> Array:
    start, extent, sign = flags.start_angle, flags.extent, _SIGNS[flags.direction.lower()] if flags.direction else None
    first, heads = orbits[0], sorted({orbit.head for orbit in orbits})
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
        notes.append(f"The file does not give all the angles. Assumed: {', '.join(missing)}.")
    origin, own_sign = first.start or 0.0, first.sign or -1
    sign = sign or own_sign
    leads = {o.turn: o.start - origin for o in orbits if o.head == first.head and o.start is not None}
    angles, guessed = [], 0.0
    for orbit in orbits:
        arc = extent or orbit.extent or first.extent or usual
        if arc > 3600:
            raise InputError(f"an arc of {arc:g}° cannot be right; give --extent in degrees", path)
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
        notes.append(f"The file does not say where each head starts. They were taken to be {guessed:g}° apart.")
    if sum(np.ptp(sweep) for sweep in angles) < 7:
        notes.append("The views span less than 7°. If the arc is in radians, give --extent in degrees.")
    return np.concatenate(angles)
