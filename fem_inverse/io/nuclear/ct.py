"""DICOM images as volumes: a CT series, or a map in one multi-frame file."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from fem_inverse.core.arrays import Array
from fem_inverse.core.errors import InputError
from fem_inverse.io.nuclear.datasets import (
    DETECTORS,
    frame_shape,
    item_of,
    number,
    numbers,
    opened,
    rescaled,
    stored_pixels,
    vendor,
    words,
)
from fem_inverse.io.nuclear.formats import holds
from fem_inverse.io.nuclear.raw import Volume, check_values, reading

MAX_FILES = 10_000
_AXIAL = np.array([1.0, 0, 0, 0, 1, 0])
# GE stores μ as integers, and the divisor in a private element.
_GE_DIVISOR = (0x0033, 0x1038)


@dataclass(frozen=True)
class _File:
    path: Path
    series: tuple[object, ...]
    shape: tuple[int, int, int]
    is_ct: bool


@dataclass(frozen=True)
class _Slice:
    values: Array
    position: Array
    cosines: Array
    spacing: Array
    placed: bool


def _survey(path: Path) -> _File | None:
    """None for what holds no slices: scouts, projections, reports and indexes."""
    with opened(path) as dataset:
        kinds, is_ct = set(words(dataset, "ImageType")), words(dataset, "Modality") == ["CT"]
        if kinds & {"LOCALIZER", "TOMO", "GATED TOMO", "STATIC", "WHOLE BODY", "SCREEN SAVE"}:
            return None
        if not number(dataset, "Rows") or (number(dataset, "SamplesPerPixel") or 1) != 1:
            return None
        shape = frame_shape(dataset, path)
        cosines = numbers(dataset, "ImageOrientationPatient").round(2)
        return _File(path, (*words(dataset, "SeriesInstanceUID"), *shape[1:], *cosines), shape, is_ct)


def _series(path: Path) -> list[_File]:
    given = None if path.is_dir() else _survey(path)
    if given and given.shape[0] > 1:
        return [given]
    if not given and not path.is_dir():
        raise InputError("this DICOM file holds no slices (a scout, or projections?); give a CT series or a map", path)
    with reading(path, "DICOM"):
        paths = []
        for entry in path.parent.iterdir() if given else path.rglob("*"):
            paths.append(entry)
            if len(paths) > MAX_FILES:
                raise InputError(f"the folder has over {MAX_FILES:,} files; put the series in one of its own", path)
    groups = defaultdict(list)
    for file in (_survey(entry) for entry in sorted(paths) if holds(entry, "dicom")):
        if file:
            groups[file.series].append(file)
    if given:
        return groups[given.series]
    found = [files for files in groups.values() if len(files) > 1 or files[0].shape[0] > 1] or list(groups.values())
    if not found:
        raise InputError("the folder has no DICOM slices; give a CT series, or the map's own file", path)
    if len(found) > 1:
        sizes = ", ".join(str(sum(file.shape[0] for file in files)) for files in found)
        raise InputError(f"the folder has {len(found)} series, of {sizes} slices; give one file of the right one", path)
    return found[0]


def _group(dataset: Any, frame: int, name: str) -> Any:
    """Where an enhanced multi-frame image keeps a frame's attributes."""
    own = item_of(item_of(dataset, "PerFrameFunctionalGroupsSequence", frame), name)
    return own or item_of(item_of(dataset, "SharedFunctionalGroupsSequence"), name)


def _find(name: str, size: int, *items: Any) -> Array | None:
    return next((values for item in items if (values := numbers(item, name)).size == size), None)


def _slices(file: _File, notes: list[str]) -> list[_Slice]:
    slices = []
    with opened(file.path) as dataset:
        detector = item_of(dataset, DETECTORS)
        if {"MR", "PT"} & set(words(dataset, "Modality")):
            notes.append("The map's modality is MR or PET. Check that it holds attenuation.")
        table = (number(dataset, "TableHeight") or 0) if file.is_ct and vendor(dataset) == "MEDISO" else 0
        if table:
            notes.append(f"Mediso's CT was moved by its table's height, {table:g} mm, which is unconfirmed. Check it.")
        padding = [*numbers(dataset, "PixelPaddingValue"), *numbers(dataset, "PixelPaddingRangeLimit")]
        for frame, pixels in enumerate(stored_pixels(dataset, file.path)):
            values = rescaled(pixels, _group(dataset, frame, "PixelValueTransformationSequence"), dataset)
            if not file.is_ct and _GE_DIVISOR in dataset and isinstance(dataset[_GE_DIVISOR].value, int | float):
                values /= dataset[_GE_DIVISOR].value or 1
            if padding:
                # A signed padding value is often written as unsigned.
                ends = np.array(padding).astype(np.int64).astype(pixels.dtype)
                values[(pixels >= ends.min()) & (pixels <= ends.max())] = -1000 if file.is_ct else 0
            spacing = _find("PixelSpacing", 2, _group(dataset, frame, "PixelMeasuresSequence"), dataset)
            if spacing is None or spacing.min() <= 0:
                raise InputError("it has no pixel spacing; export it again, or convert it to NIfTI", file.path)
            plane = _group(dataset, frame, "PlaneOrientationSequence")
            cosines = _find("ImageOrientationPatient", 6, plane, dataset, detector)
            if cosines is None:
                cosines = _AXIAL
                notes.append("The map has no orientation, and was taken as transverse. See --attenuation-flip.")
            position = _find("ImagePositionPatient", 3, _group(dataset, frame, "PlanePositionSequence"))
            placed = position is not None
            if position is None:
                first = _find("ImagePositionPatient", 3, dataset, detector)
                pitch = number(dataset, "SpacingBetweenSlices") or number(dataset, "SliceThickness")
                if not pitch:
                    pitch = spacing[0]
                    notes += [f"The map gives no spacing of its slices, so {pitch:g} mm was assumed."] * (frame > 0)
                placed = first is not None
                position = (0 if first is None else first) + frame * pitch * np.cross(cosines[:3], cosines[3:])
            slices.append(_Slice(values, position - [0, table, 0], cosines, spacing, placed))
    return slices


def read_volume(path: Path) -> Volume:
    files = _series(path)
    check_values(path, (sum(file.shape[0] for file in files), *files[0].shape[1:]))
    notes: list[str] = []
    slices = [piece for file in files for piece in _slices(file, notes)]
    first, warnings = slices[0], list(dict.fromkeys(notes))
    normal = np.cross(first.cosines[:3], first.cosines[3:])
    heights, chosen = np.unique([round(float(piece.position @ normal), 3) for piece in slices], return_index=True)
    if len(heights) < len(slices):
        kept = dict(zip(heights, chosen, strict=True))
        if not all(np.array_equal(s.values, slices[kept[round(float(s.position @ normal), 3)]].values) for s in slices):
            raise InputError("different slices have the same position, or none; keep one phase of one series", path)
    slices = [slices[index] for index in chosen]
    gaps = np.diff(heights)
    planes = [piece.values for piece in slices]
    if gaps.size and np.ptp(gaps) > 0.05 * np.median(gaps):
        warnings.append(
            f"The map's slices are {gaps.min():.3g} to {gaps.max():.3g} mm apart, and were interpolated. "
            "Check that none is missing."
        )
        count = min(round(np.ptp(heights) / np.median(gaps)) + 1, 4 * len(heights))
        check_values(path, (count, *first.values.shape))
        places = np.interp(np.linspace(heights[0], heights[-1], count), heights, np.arange(len(heights))).tolist()
        planes = [planes[int(p)] * (1 - p % 1) + planes[int(np.ceil(p))] * (p % 1) for p in places]
    affine = np.eye(4)
    affine[:3, 0], affine[:3, 1] = first.cosines[:3] * first.spacing[1], first.cosines[3:] * first.spacing[0]
    # Under a tilted gantry the slices do not advance along their normal.
    affine[:3, 2] = (slices[-1].position - slices[0].position) / (len(planes) - 1) if gaps.size else normal
    affine[:3, 3] = slices[0].position
    units = "hu" if files[0].is_ct else None
    return Volume(np.stack(planes).T, affine, [file.path for file in files], first.placed, units, warnings)
