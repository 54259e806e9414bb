"""Each head's sweep in a DICOM scan: its angles and radii, and which way up its frames are."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from fem_inverse.core.arrays import Array
from fem_inverse.core.errors import InputError
from fem_inverse.io.nuclear.datasets import (
    DETECTORS,
    ROTATIONS,
    directions,
    item_of,
    number,
    numbers,
    sideways,
    vendor,
    words,
)
from fem_inverse.io.nuclear.raw import Orbit, Reading, apart

# An orientation that is this close to the start angle, or to its opposite, is that of the first view.
_ALIGNED = 25.0


def _facing(detector: Any) -> float | None:
    """φ, if the first frame is as the detector saw it, or upside down."""
    axes = directions(detector)
    if axes is None:
        return None
    x, y = -np.sign(axes[1, 2]) * axes[0, :2]
    return float(np.degrees(np.arctan2(y, -x)) % 360)


def _start(dataset: Any, head: int, rotation: Any, own_item: bool) -> float | None:
    detector, first = item_of(dataset, DETECTORS, head), item_of(dataset, DETECTORS)
    own, shared = number(detector, "StartAngle"), number(rotation, "StartAngle")
    origin = number(item_of(dataset, ROTATIONS), "StartAngle")
    if own is not None and (head == 0 or own != number(first, "StartAngle")):
        return own if own_item or shared is None or origin is None else own + shared - origin
    if head == 0 or (own_item and shared != origin):
        return _facing(detector) if shared is None else shared
    facing, reference = _facing(detector), _facing(first)
    start = _start(dataset, 0, item_of(dataset, ROTATIONS) if own_item else rotation, own_item)
    if facing is None or reference is None or start is None or apart(facing, reference) < 1:
        return None
    return start + facing - reference


def _extent(rotation: Any, views: int, heads: int, notes: list[str]) -> float | None:
    step, arc = abs(number(rotation, "AngularStep") or 0), abs(number(rotation, "ScanArc") or 0)
    listed = number(rotation, "NumberOfFramesInRotation") or views
    extent = step * views if step else arc * views / listed
    # The step is nominal, and may be rounded.
    if abs(extent - arc) < min(0.05 * views, 0.25 * extent / views):
        return arc
    if step and arc and all(abs(step * count - arc) > 1.5 * step for count in (views, views * heads, listed)):
        notes.append(
            f"The file's arc of {arc:g}° disagrees with its {views} steps of {step:g}°. The steps were used; "
            "if that is wrong, give --extent."
        )
    return extent or None


def _radii(dataset: Any, rotation: Any, labels: Array, own: Array, notes: list[str]) -> Array | None:
    """A list may cover this sweep, this head's sweeps, this rotation's heads or the whole scan."""
    head, turn = labels[own][0, :2]
    lists = [numbers(item, "RadialPosition") for item in (item_of(dataset, DETECTORS, head), rotation)]
    lists = [radii for radii in (lists[::-1] if vendor(dataset) == "MEDISO" else lists) if radii.any()]
    if not lists:
        return None
    radii, scopes = lists[0], [own, labels[:, 0] == head, labels[:, 1] == turn, np.ones(len(own), bool)]
    if radii.min() > 0:
        if radii.size == 1:
            return np.full(own.sum(), radii[0])
        for scope in scopes:
            if radii.size == scope.sum():
                return radii[own[scope]]
        if radii.size == len(heads := np.unique(labels[:, 0])):
            return np.full(own.sum(), radii[heads == head][0])
    notes.append(f"The file's {radii.size} radii do not match its views, and were ignored. Give --radius.")
    return None


def _offset(dataset: Any, head: int) -> tuple[float, float]:
    """A zoomed frame's middle is off the camera's, so the axis is off the frame's the other way."""

    def zoom(index: int) -> Array:
        found = (numbers(item, "ZoomCenter") for item in (item_of(dataset, DETECTORS, index), dataset))
        return next((pair for pair in found if pair.size == 2), np.zeros(2))

    detector, (down, right) = item_of(dataset, DETECTORS, head), zoom(head)
    if sideways(detector):
        down, right = right, down
    if "COR" not in words(dataset, "CorrectedImage"):
        right -= number(detector, "CenterOfRotationOffset") or 0
    if numbers(item_of(dataset, DETECTORS), "ImagePositionPatient").any():
        down -= zoom(0)[int(sideways(detector))]  # the position says already where the first head's rows are
    return 0.0 - float(right), 0.0 - float(down)


def _orbit(dataset: Any, labels: Array, head: int, turn: int, path: Path, notes: list[str]) -> Orbit:
    own = (labels[:, 0] == head) & (labels[:, 1] == turn)
    views, turns = labels[own, 2], len(set(labels[labels[:, 0] == head, 1]))
    # Some cameras list one rotation for each head.
    own_item = turns == 1 and item_of(dataset, ROTATIONS, max(head, 1)) is not None
    rotation = item_of(dataset, ROTATIONS, turn or head * own_item)
    if np.ptp(views) + 1 != views.size:
        raise InputError(f"some views of head {head + 1} are missing; export it again", path)
    extent = _extent(rotation, views.size, len(set(labels[:, 0])), notes)
    sign = {"CW": -1, "CC": 1, "CCW": 1}.get("".join(words(rotation, "RotationDirection")))
    start, first = _start(dataset, head, rotation, own_item), _start(dataset, 0, rotation, False)
    if start is None and views[0] > 0 and extent and sign and first is not None:
        start = first + sign * extent * views[0] / views.size
    radii = _radii(dataset, rotation, labels, own, notes)
    return Orbit(views.size, start, extent, sign, radii, head, turn, _offset(dataset, head))


def _oriented(dataset: Any, orbits: list[Orbit], notes: list[str]) -> list[Orbit]:
    """A head's orientation is that of its first view, and tells whether all its frames are reversed."""
    flips: dict[int, tuple[bool, bool]] = {}
    for orbit in orbits:
        if orbit.head in flips:
            continue
        detector, like_first = item_of(dataset, DETECTORS, orbit.head), next(iter(flips.values()), (False, False))
        axes, facing = directions(detector), _facing(detector)
        if axes is None or facing is None:
            flips[orbit.head] = like_first
            if numbers(detector, "ImageOrientationPatient").any():
                notes.append("The frames' orientation is not a projection's, and was ignored. See --axes.")
            continue
        upside_down = bool(axes[1, 2] > 0)
        if orbit.start is None:
            mirrored = like_first[0] != like_first[1]
        else:
            mirrored = apart(facing, orbit.start) > 180 - _ALIGNED
            if not mirrored and apart(facing, orbit.start) > _ALIGNED:
                notes.append(
                    "The frames' orientation disagrees with the start angle, which was used. "
                    "If the image is turned or mirrored, give --start-angle or --axes."
                )
        flips[orbit.head] = mirrored != upside_down, upside_down
    return [replace(orbit, reversed=flips[orbit.head]) for orbit in orbits]


def readings(dataset: Any, labels: Array, path: Path, notes: list[str]) -> list[Reading]:
    """`labels` has the head, rotation and number of each view. The likeliest reading is first."""
    sweeps = np.unique(labels[:, :2], axis=0).tolist()
    orbits = _oriented(dataset, [_orbit(dataset, labels, head, turn, path, notes) for head, turn in sweeps], notes)
    own, shared = (number(item_of(dataset, name), "StartAngle") for name in (DETECTORS, ROTATIONS))
    starts = [orbit.start for orbit in orbits if orbit.start is not None]
    doubt = ""
    if own is not None and shared is not None and all(apart(start, shared) > 0.5 for start in starts):
        doubt = (
            f"The detector's start angle ({own:g}°) and the rotation's ({shared:g}°) disagree, and the first was "
            "used. If not, give --start-angle."
        )
    elif own is None and shared is None and orbits[0].start is not None:
        doubt = (
            f"The file has no start angle, so the frames' orientation put the first view at {orbits[0].start:.4g}°. "
            "If not, give --start-angle."
        )
    mirrored = sorted({orbit.head + 1 for orbit in orbits if orbit.reversed[0] != orbit.reversed[1]})
    if not mirrored:
        return [Reading(orbits, doubt)]
    # Some writers give every head the orientation of a view from the front, whatever its angle.
    plain = [replace(orbit, reversed=(orbit.reversed[1],) * 2) for orbit in orbits]
    marked = f"By their orientation, the frames of head {' and '.join(map(str, mirrored))} are mirror images."
    return [
        Reading(orbits, doubt, f"{marked} They were reversed; --axes views,rows,-bins reverses all heads' frames."),
        Reading(plain, doubt, f"{marked} They were left as they are."),
    ]
