"""DICOM NM projections: the frames' order, and the geometry wherever the vendor keeps it."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np

from fem_inverse.core.arrays import Array
from fem_inverse.core.errors import InputError
from fem_inverse.io.nuclear.datasets import (
    frame_shape,
    item_of,
    number,
    numbers,
    opened,
    rescaled,
    stored_pixels,
    words,
)
from fem_inverse.io.nuclear.raw import RECONSTRUCTED, Acquisition, Orbit, Window, check_frames, energy_ranges

_DETECTORS, _ROTATIONS = "DetectorInformationSequence", "RotationInformationSequence"
# From the slowest to the fastest, which is the order of the frames if a vector is missing.
_VECTORS = (
    ("EnergyWindowVector", "NumberOfEnergyWindows", "EnergyWindowInformationSequence"),
    ("DetectorVector", "NumberOfDetectors", _DETECTORS),
    ("RotationVector", "NumberOfRotations", None),
    ("RRIntervalVector", "NumberOfRRIntervals", None),
    ("TimeSlotVector", "NumberOfTimeSlots", None),
    ("AngularViewVector", None, None),
)


def _check_kind(dataset: Any, path: Path) -> None:
    kinds, modality = words(dataset, "ImageType"), words(dataset, "Modality")
    if modality in (["CT"], ["PT"], ["MR"]) or "SliceVector" in dataset or any("RECON" in kind for kind in kinds):
        raise InputError(RECONSTRUCTED, path)
    if modality not in ([], ["NM"], ["ST"], ["OT"]):
        raise InputError("its modality is not nuclear medicine; give the NM file with the projections", path)
    if {"STATIC", "DYNAMIC", "GATED", "WHOLE BODY"} & set(kinds):
        raise InputError("this is a planar study; give a tomographic acquisition (image type TOMO)", path)
    for detector in dataset.get(_DETECTORS) or []:
        if {"PINH", "FANB", "CONE", "SLNT", "ASTG", "DIVG"} & set(words(detector, "CollimatorType")):
            raise InputError("its collimator does not have parallel holes, and no other kind is modelled", path)
    if np.ptp([number(item, "TableTraverse") or 0 for item in dataset.get(_ROTATIONS) or [None]]) > 1:
        raise InputError("it has several bed positions; export each as a file of its own", path)


def _labels(dataset: Any, frames: int, path: Path) -> Array:
    """The window, head, rotation, beat, time slot and view of each frame, from 0."""
    columns: list[Array] = []
    for vector, total, sequence in _VECTORS:
        labels = numbers(dataset, vector).astype(int)
        if labels.size not in (0, frames):
            raise InputError(f"its {vector} has {labels.size} entries for {frames} frames; export it again", path)
        if labels.size:
            columns.append(labels - min(labels.min(), 1))
            continue
        groups = np.unique(np.column_stack([np.zeros(frames), *columns]), axis=0, return_inverse=True)[1].ravel()
        labels = np.zeros(frames, int)
        for group in range(groups.max() + 1):
            size = int((groups == group).sum())
            listed = len(dataset.get(sequence) or []) if sequence else 1
            parts = int(number(dataset, total) or listed or 1) if total else size
            if parts < 1 or size % parts:
                raise InputError(f"it has no {vector}, and its frames do not divide by {total}; export it again", path)
            labels[groups == group] = np.arange(size) // (size // parts)
        columns.append(labels)
    return np.column_stack(columns)


def _facing(detector: Any) -> float | None:
    """φ, from the direction in which a frame's bins rise."""
    cosines = numbers(detector, "ImageOrientationPatient")
    return float(np.degrees(np.arctan2(cosines[1], -cosines[0]))) if cosines.size == 6 else None


def _start(dataset: Any, head: int, rotation: Any, own_item: bool) -> float | None:
    detector, first = item_of(dataset, _DETECTORS, head), item_of(dataset, _DETECTORS)
    own, shared = number(detector, "StartAngle"), number(rotation, "StartAngle")
    origin = number(item_of(dataset, _ROTATIONS), "StartAngle")
    if own is not None and (head == 0 or own != number(first, "StartAngle")):
        return own if own_item or shared is None or origin is None else own + shared - origin
    if head == 0 or (own_item and shared != origin):
        return shared
    facing, reference, start = _facing(detector), _facing(first), _start(dataset, 0, rotation, own_item)
    if facing is None or reference is None or start is None or abs(facing - reference) < 1:
        return None
    return start + facing - reference


def _orbit(dataset: Any, head: int, turn: int, views: Array, turns: int, path: Path) -> Orbit:
    # Some cameras list one rotation for each head.
    own_item = turns == 1 and item_of(dataset, _ROTATIONS, max(head, 1)) is not None
    rotation = item_of(dataset, _ROTATIONS, turn or head * own_item)
    if np.ptp(views) + 1 != views.size:
        raise InputError(f"some views of head {head + 1} are missing; export it again", path)
    step, arc = number(rotation, "AngularStep"), number(rotation, "ScanArc")
    listed = number(rotation, "NumberOfFramesInRotation") or views.size
    extent = abs(step) * views.size if step else abs(arc) * views.size / listed if arc else None
    # The step is nominal, and may be rounded.
    if arc and extent and abs(extent - arc) < min(0.05 * views.size, 0.25 * extent / views.size):
        extent = arc
    sign = {"CW": -1, "CC": 1, "CCW": 1}.get("".join(words(rotation, "RotationDirection")))
    start = _start(dataset, head, rotation, own_item)
    if (
        start is None
        and views[0] > 0
        and extent
        and sign
        and (first := _start(dataset, 0, rotation, False)) is not None
    ):
        start = first + sign * extent * views[0] / views.size
    radii = numbers(item_of(dataset, _DETECTORS, head), "RadialPosition")
    radii = radii if radii.size else numbers(rotation, "RadialPosition")
    if radii.size > views.size:
        radii = radii[views[0] + turn * views.size * (radii.size == turns * views.size) :][: views.size]
    known = radii.size in (1, views.size) and radii.min() > 0
    return Orbit(views.size, start, extent, sign, np.resize(radii, views.size) if known else None, head, turn)


def _window(dataset: Any, index: int) -> Window:
    item = item_of(dataset, "EnergyWindowInformationSequence", index)
    if item is None:
        return Window()
    ranges = item.get("EnergyWindowRangeSequence") or []
    limits = ((number(r, "EnergyWindowLowerLimit"), number(r, "EnergyWindowUpperLimit")) for r in ranges)
    return Window(energy_ranges(*limits), " ".join(words(item, "EnergyWindowName")))


def _centre(dataset: Any, width: float, height: float) -> tuple[float, float, float] | None:
    """`width` and `height` span the pixels' centres. Vendors agree only on z, which is the first row's."""
    detector = item_of(dataset, _DETECTORS)
    position, cosines = numbers(detector, "ImagePositionPatient"), numbers(detector, "ImageOrientationPatient")
    if position.size != 3 or not position.any():
        return None
    x, y, z = position
    z += height / 2 * (1 if _upside_down(detector) else -1)
    if y == 0 and abs(x) < width / 4:
        # GE gives the axis, with y measured from the table.
        y = -(number(item_of(dataset, _ROTATIONS), "TableHeight") or 0)
    elif cosines.size != 6 or "SIEMENS" in "".join(words(dataset, "Manufacturer")):
        # Siemens gives the corner of the volume to be reconstructed.
        x, y = x + width / 2, y + width / 2
    else:
        x, y = position[:2] + cosines[:2] * width / 2
    return float(x), float(y), float(z)


def _upside_down(detector: Any) -> bool:
    cosines = numbers(detector, "ImageOrientationPatient")
    return bool(cosines.size == 6 and cosines[5] > 0.9)


def _doubts(dataset: Any) -> list[str]:
    doubts = []
    posture = item_of(item_of(dataset, "PatientOrientationCodeSequence"), "PatientOrientationModifierCodeSequence")
    entry = item_of(dataset, "PatientGantryRelationshipCodeSequence")
    told = " ".join(words(posture, "CodeMeaning") + words(entry, "CodeMeaning"))
    if words(dataset, "PatientPosition") not in ([], ["HFS"]) or any(w in told for w in ("FEET", "PRONE", "DECUB")):
        doubts.append(
            "The patient did not lie head first and supine. The angles were taken relative to the patient, "
            "as DICOM defines them. Check left and right."
        )
    offsets = [number(item, "CenterOfRotationOffset") for item in dataset.get(_DETECTORS) or []]
    if any(offsets) and "COR" not in words(dataset, "CorrectedImage"):
        doubts.append("The file's offset of the centre of rotation was not applied.")
    return doubts


def read_acquisition(path: Path) -> Acquisition:
    with opened(path) as dataset:
        _check_kind(dataset, path)
        count, rows, bins = frame_shape(dataset, path)
        pixels = rescaled(stored_pixels(dataset, path), dataset)
        labels = _labels(dataset, count, path)
        windows, window_of = np.unique(labels[:, 0], return_inverse=True)
        views, view_of = np.unique(labels[:, [1, 2, 5]], axis=0, return_inverse=True)
        gates = len(np.unique(labels[:, 3:5], axis=0))
        check_frames(path, bins, rows, len(views), len(windows))
        if not len(np.unique(labels, axis=0)) == count == len(windows) * len(views) * gates:
            raise InputError("its frame vectors repeat or leave out some views; export it again", path)
        frames = np.zeros((len(windows), len(views), rows, bins), np.float32)
        for frame, window, view in zip(pixels, window_of.ravel(), view_of.ravel(), strict=True):
            frames[window, view] += frame
        orbits = []
        for head, turn in np.unique(views[:, :2], axis=0).tolist():
            own = (views[:, 0] == head) & (views[:, 1] == turn)
            orbits.append(_orbit(dataset, head, turn, views[own, 2], len(set(views[views[:, 0] == head, 1])), path))
            if _upside_down(item_of(dataset, _DETECTORS, head)):
                # Frames are still seen from the detector, so they are turned and not mirrored.
                frames[:, own] = frames[:, own, ::-1, ::-1]
        warnings = _doubts(dataset) + [f"The {gates} gates were added together."] * (gates > 1)
        spacing = numbers(dataset, "PixelSpacing")
        pixel = (float(spacing[-1]), float(spacing[0])) if spacing.size and spacing.min() > 0 else None
        centre = _centre(dataset, (bins - 1) * pixel[0], (rows - 1) * pixel[1]) if pixel else None
        return Acquisition(frames, orbits, [_window(dataset, int(k)) for k in windows], pixel, [path], warnings, centre)
