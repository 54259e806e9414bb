"""From frames as a file has them to counts as a `Scan` has them: centred on the axis, and the right way up."""

from __future__ import annotations

import math

import numpy as np

from fem_inverse.core.arrays import Array
from fem_inverse.core.errors import InputError
from fem_inverse.io.nuclear.raw import Acquisition, Orbit


def _moved(count: int, pixels: float, margin: int) -> Array:
    """[new, old]: linear interpolation that brings the point `pixels` off the middle to the middle."""
    new = np.arange(-margin, count + margin) + pixels
    return (1 - np.abs(new[:, None] - np.arange(count))).clip(0).astype(np.float32)


def upright(
    frames: Array, raw: Acquisition, orbits: list[Orbit], pixel: tuple[float, float], notes: list[str]
) -> Array:
    """[view, bin, row] from [view, row, bin]. Rows are added where an offset would push some out of the frame."""
    _, rows, bins = frames.shape
    offsets = (np.array([orbit.offset for orbit in orbits]) / pixel).round(3)
    if (np.abs(offsets) >= (bins / 2, 2 * rows)).any():
        raise InputError("its offset or zoom centre puts the axis outside the frames; correct the header", raw.files[0])
    margin = math.ceil(np.abs(offsets[:, 1]).max())
    sweeps = []
    for orbit, (right, down), sweep in zip(
        orbits, offsets, np.split(frames, np.cumsum([orbit.views for orbit in orbits])[:-1]), strict=True
    ):
        if right or margin:
            sweep = _moved(rows, down, margin) @ sweep @ _moved(bins, right, 0).T
        sweeps.append(sweep[:, :: 1 if orbit.reversed[1] else -1, :: -1 if orbit.reversed[0] else 1])
    counts = np.flip(np.concatenate(sweeps), raw.backwards).transpose(0, 2, 1)
    if offsets.any():
        across, along = np.abs(offsets).max(axis=0) * pixel
        lost = 1 - counts.sum(dtype=float) / (frames.sum(dtype=float) or 1)
        notes.append(
            f"The frames were centred by the file's offsets, of up to {across:.3g} mm across and {along:.3g} mm "
            "along the axis." + f" {lost:.1%} of the counts fell outside them." * bool(lost > 5e-4)
        )
    return np.ascontiguousarray(counts, np.float32)
