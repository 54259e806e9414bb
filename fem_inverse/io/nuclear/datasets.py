"""What projections and images in DICOM have in common: attributes that may be blank, and scaled pixels."""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pydicom
from pydicom.multival import MultiValue
from pydicom.uid import ImplicitVRLittleEndian

from fem_inverse.core.arrays import Array
from fem_inverse.core.errors import InputError
from fem_inverse.io.nuclear.raw import check_values, reading, silenced

DETECTORS, ROTATIONS = "DetectorInformationSequence", "RotationInformationSequence"


@contextmanager
def opened(path: Path) -> Iterator[Any]:
    """pydicom parses a value when it is first used, so all use belongs inside."""
    with reading(path, "DICOM"), silenced("pydicom"):
        dataset = pydicom.dcmread(path, force=True, defer_size=2**16)
        if "TransferSyntaxUID" not in dataset.file_meta:
            dataset.file_meta.TransferSyntaxUID = ImplicitVRLittleEndian
        yield dataset


def _values(item: Any, name: str) -> list[Any]:
    value = None if item is None else item.get(name)
    values = list(value) if isinstance(value, list | MultiValue) else [value]
    return [value for value in values if value is not None and value != ""]


def numbers(item: Any, name: str) -> Array:
    values = np.array([float(value) for value in _values(item, name)])
    return values if np.isfinite(values).all() else np.zeros(0)


def number(item: Any, name: str) -> float | None:
    values = numbers(item, name)
    return float(values[0]) if values.size else None


def words(item: Any, name: str) -> list[str]:
    return [str(value).strip().upper() for value in _values(item, name)]


def item_of(dataset: Any, name: str, index: int = 0) -> Any:
    items = [] if dataset is None else dataset.get(name) or []
    return items[index] if 0 <= index < len(items) else None


def vendor(dataset: Any) -> str:
    """One of those whose habits are known, or nothing."""
    name = " ".join(words(dataset, "Manufacturer"))
    known = re.search(r"SIEMENS|MEDISO|^GE(?=MS|HC|NERAL ELECTRIC|[^A-Z]|$)", name)
    return known[0] if known else ""


def sideways(detector: Any) -> bool:
    """Whether a stored frame's rows, and not its columns, lie along the axis of rotation."""
    cosines = numbers(detector, "ImageOrientationPatient")
    return bool(cosines.size == 6 and abs(cosines[2]) > 0.9)


def directions(detector: Any) -> Array | None:
    """Those in which a projection's bins, and its rows, rise. None if neither is along the axis of rotation."""
    cosines = numbers(detector, "ImageOrientationPatient")
    if cosines.size != 6:
        return None
    axes = cosines.reshape(2, 3)[:: -1 if sideways(detector) else 1]
    return axes if abs(axes[1, 2]) > 0.9 and np.hypot(*axes[0, :2]) > 0.9 else None


def frame_shape(dataset: Any, path: Path) -> tuple[int, int, int]:
    rows, columns = number(dataset, "Rows"), number(dataset, "Columns")
    if not (rows and columns and "PixelData" in dataset):
        raise InputError("this DICOM file has no image, or is cut short; give the file with the pixels", path)
    return int(number(dataset, "NumberOfFrames") or 1), int(rows), int(columns)


def stored_pixels(dataset: Any, path: Path) -> Array:
    """Indexed [frame, row, column]."""
    shape = frame_shape(dataset, path)
    check_values(path, shape)
    if (number(dataset, "SamplesPerPixel") or 1) != 1:
        raise InputError("this is a colour picture, such as a screen capture; give the original data", path)
    if not dataset.file_meta.TransferSyntaxUID.is_compressed:
        size, needed = len(dataset.PixelData), int(np.prod(shape)) * int(dataset.BitsAllocated) // 8
        if size not in (needed, needed + needed % 2):
            raise InputError(
                f"its size disagrees with its header: the pixels have {size:,} bytes, and {shape[0]} frames of "
                f"{shape[1]} × {shape[2]} need {needed:,}; copy or export it again",
                path,
            )
        return dataset.pixel_array.reshape(shape)
    try:
        return dataset.pixel_array.reshape(shape)
    except (RuntimeError, NotImplementedError):
        raise InputError(
            "its compressed pixels cannot be decoded; export it uncompressed, or install pylibjpeg[all]", path
        ) from None


def rescaled(pixels: Array, *items: Any) -> Array:
    """By the first of `items` that has a slope."""
    for item in items:
        mapping = item_of(item, "RealWorldValueMappingSequence")
        pairs = [(item, "Rescale"), (mapping, "RealWorldValue")]
        scales = [(number(at, name + "Slope"), number(at, name + "Intercept") or 0) for at, name in pairs]
        for slope, intercept in scales:
            if slope and (slope, intercept) != (1, 0):
                return pixels.astype(np.float32) * np.float32(slope) + np.float32(intercept)
    return pixels.astype(np.float32)
