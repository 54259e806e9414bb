"""Where a DICOM scan's axis of rotation lies in the patient, which each vendor records in its own way."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from fem_inverse.core.arrays import Array
from fem_inverse.io.nuclear.datasets import DETECTORS, ROTATIONS, directions, item_of, number, numbers, vendor
from fem_inverse.io.nuclear.raw import Acquisition

_REGISTRATION = (0x0043, "SIEMENS MED NM", 0x02)


def _height(detector: Any, span: float) -> float | None:
    """Of the middle row. Vendors agree that the position's z is the first row's."""
    position, axes = numbers(detector, "ImagePositionPatient"), directions(detector)
    if position.size != 3 or not position.any():
        return None
    return float(position[2] + span / 2 * (1 if axes is not None and axes[1, 2] > 0 else -1))


def _axis(dataset: Any, width: float, offset: float) -> tuple[Array, str]:
    """x and y, and the assumption behind them if it is in doubt. `offset` is the axis's from a row's middle."""
    detector, maker = item_of(dataset, DETECTORS), vendor(dataset)
    position, axes = numbers(detector, "ImagePositionPatient")[:2], directions(detector)
    table = number(item_of(dataset, ROTATIONS), "TableHeight") or 0

    def central(x: float) -> bool:
        return abs(x) < width / 4

    corner = position + width / 2
    frame = corner if axes is None else position + axes[0, :2] * (width / 2 + offset)
    if position[1] == 0 and central(position[0]):
        # The position is the axis's, and the patient's y is measured from the table.
        return np.array([position[0], 0.0 - table]), ""
    if maker == "MEDISO":
        x = corner[0] if central(corner[0]) or not central(frame[0]) else frame[0]
        return np.array([x, 0.0]), "Mediso's axis of rotation was taken to lie at y = 0, which is unconfirmed"
    as_corner = "The scan's position was taken as the corner of the volume to be reconstructed"
    # Every camera has its axis near x = 0, which tells a corner from a frame's first pixel in most views.
    if maker and (position[1] == 0 or (central(frame[0]) and not central(corner[0]))):
        return frame, "The scan's position was taken as its first frame's first pixel, unlike this vendor's habit"
    if maker or axes is None:
        return corner, "" if maker else as_corner
    # y is measured from the axis or from the table.
    misses = [min(np.hypot(x, y), np.hypot(x, y + table)) for x, y in (corner, frame)]
    if (central(corner[0]) and not central(frame[0])) or misses[0] < width / 20 < misses[1]:
        return corner, as_corner
    return frame, ""


def _registration(dataset: Any) -> Array | None:
    group, creator, element = _REGISTRATION
    try:
        value = dataset.private_block(group, creator)[element].value
    except KeyError:
        return None
    # A file with implicit types leaves it as bytes.
    return np.frombuffer(value[: len(value) // 8 * 8], "<f8") if isinstance(value, bytes) else np.array(value, float)


def _register(raw: Acquisition, entries: Array) -> None:
    """Siemens' matrix takes the scan's coordinates to the CT's."""
    matrix = entries.reshape(4, 4) if entries.size == 16 and (np.abs(entries) < 1e4).all() else np.zeros((4, 4))
    turn = matrix[:3, :3]
    rigid = np.allclose(turn @ turn.T, np.eye(3), atol=1e-3) and np.linalg.det(turn) > 0
    if not (rigid and np.allclose(matrix[3], [0, 0, 0, 1])):
        raw.warnings.append("Siemens' registration matrix is not a rigid motion, and was left out. Check the map.")
        return
    if np.allclose(matrix, np.eye(4)):
        return
    angle, tilt = np.degrees([np.arctan2(turn[1, 0], turn[0, 0]), np.arccos(min(turn[2, 2], 1))]).tolist()
    for reading in raw.readings:
        reading.orbits[:] = [o if o.start is None else replace(o, start=o.start - angle) for o in reading.orbits]
    moved = np.zeros(3)
    if raw.centre is not None:
        x, y, z = (turn @ raw.centre + matrix[:3, 3]).tolist()
        moved, raw.centre = np.subtract((x, y, z), raw.centre), (x, y, z)
    raw.warnings.append(
        f"Siemens' registration to the CT moved the scan by {np.linalg.norm(moved):.3g} mm and turned it by "
        f"{angle:.3g}°." + f" Its tilt of {tilt:.2g}° cannot be applied, so check the map's ends." * (tilt > 0.25)
    )


def place(raw: Acquisition, dataset: Any) -> None:
    """Give `raw` its centre, if the file has one."""
    if raw.pixel:
        width, span = (np.array(raw.frames.shape[:1:-1]) - 1) * raw.pixel
        first, *others = [_height(detector, span) for detector in dataset.get(DETECTORS) or [None]]
        if first is not None:
            (x, y), doubt = _axis(dataset, width, raw.readings[0].orbits[0].offset[0])
            raw.centre = float(x), float(y), first
            if doubt:
                raw.centre_doubt = f"{doubt}. If the axis is not at x = {x:.4g}, y = {y:.4g} mm, give --centre."
            if any(z is not None and abs(z - first) > raw.pixel[1] / 2 for z in others):
                raw.warnings.append("The heads' positions differ along z. The first head's was used for all.")
    if vendor(dataset) == "SIEMENS" and (entries := _registration(dataset)) is not None:
        _register(raw, entries)
