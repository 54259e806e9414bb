"""DICOM NM projections: what kind of study a file holds, and the order of its frames."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np

from fem_inverse.core.arrays import Array
from fem_inverse.core.errors import InputError
from fem_inverse.io.nuclear.datasets import (
    DETECTORS,
    ROTATIONS,
    frame_shape,
    item_of,
    number,
    numbers,
    opened,
    rescaled,
    sideways,
    stored_pixels,
    vendor,
    words,
)
from fem_inverse.io.nuclear.dicom_orbits import readings
from fem_inverse.io.nuclear.placement import place
from fem_inverse.io.nuclear.raw import (
    RECONSTRUCTED,
    TRANSMISSION,
    Acquisition,
    Window,
    check_frames,
    energy_ranges,
    one_time,
)

_CORRECTIONS = (("ATTN", "attenuation"), ("SCAT", "scatter"), ("DECY", "decay"))
# GE's private element for the angles of a StarGuide's detectors.
_SWIVELS = (0x0099, 0x1053)
# From the slowest to the fastest, which is the order of the frames if a vector is missing.
_VECTORS = (
    ("EnergyWindowVector", "NumberOfEnergyWindows", "EnergyWindowInformationSequence"),
    ("DetectorVector", "NumberOfDetectors", DETECTORS),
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
    if "TRANSMISSION" in kinds + words(dataset, "CountsSource"):
        raise InputError(TRANSMISSION, path)
    if {"STATIC", "DYNAMIC", "GATED", "WHOLE BODY"} & set(kinds):
        raise InputError("this is a planar study; give a tomographic acquisition (image type TOMO)", path)
    for detector in dataset.get(DETECTORS) or []:
        if {"PINH", "FANB", "CONE", "SLNT", "ASTG", "DIVG"} & set(words(detector, "CollimatorType")):
            raise InputError("its collimator does not have parallel holes, and no other kind is modelled", path)
    if vendor(dataset) == "GE" and _SWIVELS in dataset:
        raise InputError("its detectors swivel, as a StarGuide's do; only heads that face the axis are modelled", path)
    if np.ptp([number(item, "TableTraverse") or 0 for item in dataset.get(ROTATIONS) or [None]]) > 1:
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


def _window(dataset: Any, index: int) -> Window:
    item = item_of(dataset, "EnergyWindowInformationSequence", index)
    if item is None:
        return Window()
    ranges = item.get("EnergyWindowRangeSequence") or []
    limits = ((number(r, "EnergyWindowLowerLimit"), number(r, "EnergyWindowUpperLimit")) for r in ranges)
    return Window(energy_ranges(*limits), " ".join(words(item, "EnergyWindowName")))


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
    tilt = max(abs(number(item, "GantryDetectorTilt") or 0) for item in dataset.get(DETECTORS) or [None])
    if tilt > 1:
        doubts.append(f"A detector is tilted by {tilt:g}°, which is not modelled, so the slices blur into each other.")
    return doubts


def _nuclide(dataset: Any) -> str:
    drugs = dataset.get("RadiopharmaceuticalInformationSequence") or []
    return " ".join(word for drug in drugs for word in words(item_of(drug, "RadionuclideCodeSequence"), "CodeMeaning"))


def _view_time(dataset: Any, notes: list[str]) -> float | None:
    try:
        durations = [number(rotation, "ActualFrameDuration") or 0 for rotation in dataset.get(ROTATIONS) or []]
    except (ValueError, OverflowError):
        return None  # only a calibration needs it, and then asks for it
    return one_time([milliseconds / 1000 for milliseconds in durations], notes)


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
        spacing = numbers(dataset, "PixelSpacing")
        pixel = (float(spacing[-1]), float(spacing[0])) if spacing.size and spacing.min() > 0 else None
        lying = {sideways(item_of(dataset, DETECTORS, head)) for head in set(views[:, 0].tolist())}
        if len(lying) > 1:
            raise InputError("only some heads' frames lie on their side; export all in one orientation", path)
        if True in lying:
            frames, pixel = frames.swapaxes(2, 3), pixel and (pixel[1], pixel[0])
        notes = _doubts(dataset) + [f"The {gates} gates were added together."] * (gates > 1)
        geometry = readings(dataset, views, path, notes)
        raw = Acquisition(frames, geometry, [_window(dataset, int(k)) for k in windows], pixel, [path], notes)
        raw.corrected = tuple(name for term, name in _CORRECTIONS if term in words(dataset, "CorrectedImage"))
        raw.nuclide = _nuclide(dataset)
        # Rejected beats leave a gated view with less than its nominal time.
        raw.view_time = _view_time(dataset, notes) if gates == 1 else None
        place(raw, dataset)
        return raw
