"""Interfile 3.3 projections and images, with STIR's and SIMIND's additions."""

from __future__ import annotations

import re
from pathlib import Path
from typing import TypeVar

import numpy as np

from fem_inverse.core.arrays import Array
from fem_inverse.core.errors import InputError
from fem_inverse.io.nuclear.header import Header
from fem_inverse.io.nuclear.raw import (
    RECONSTRUCTED,
    Acquisition,
    Orbit,
    Volume,
    Window,
    check_frames,
    check_values,
    energy_ranges,
)
from fem_inverse.io.text import MEGABYTE, read_lines

T = TypeVar("T")
_SIGNS = {"cw": -1, "clockwise": -1, "ccw": 1, "cc": 1, "counterclockwise": 1, "anticlockwise": 1}


def _is_simind(header: Header) -> bool:
    return "simind" in header.word("originating system")


def _is_image(header: Header) -> bool:
    status = header.word("process status")
    volume = header.has("matrix size [3]") and not header.has("number of projections")
    return status == "reconstructed" or (status != "acquired" and volume and not header.has("matrix size [4]"))


def _size(header: Header, axis: int) -> float | None:
    key = f"scaling factor (mm/pixel) [{axis}]"
    size = header.number(key, f"scale factor (mm/pixel) [{axis}]", ";" + key)
    return size if size and size > 0 else None


def _of_head(values: list[T], head: int) -> T | None:
    """Keys are repeated for each head, or given once for all."""
    return values[head] if head < len(values) else values[0] if values else None


def _layout(header: Header, pixels: int, windows: int) -> tuple[int, int]:
    """The heads, and the views of each."""
    heads = header.count("number of detector heads", default=1, least=0) or 1
    images = header.count("total number of images", default=0, least=0)
    views = header.count("number of projections", default=images // (heads * windows) or None)
    # Some writers count the views of all heads together, as one orbit.
    if heads > 1 and (images or header.stored() / pixels) == views * windows:
        if len(header.numbers("start angle")) < heads:
            header.warnings.append(f"The {views} views of the {heads} heads were taken as one orbit.")
            return 1, views
        if images and views % heads == 0:
            return heads, views // heads
    return heads, views


def _radii(header: Header, heads: int, views: int, files: list[Path]) -> list[Array | None]:
    lists = header.lists("radii", "radius")
    orbit = header.beside(";Non-Uniform Orbit File") if not header.has("radii") else None
    if orbit:
        try:
            lists = [[float(line.split()[0]) for line in read_lines(orbit, MEGABYTE) if line.strip()]]
        except ValueError:
            raise InputError("each line of an orbit file must begin with a radius", orbit) from None
        files.append(orbit)
    radii = np.array([radius for numbers in lists for radius in numbers])
    if not (radii.size and np.isfinite(radii).all() and radii.min() > 0):
        return [None] * heads
    if _is_simind(header):
        version = re.search(r"\d{1,3}", header.text("program version", ";program version"))
        # Converters change radii to mm and keep the version, and orbit files have their own habits.
        if radii.max() < 60 and (orbit or not version or int(version[0]) < 8):
            radii = radii * 10
    if radii.size >= heads * views and radii.size % (heads * views) == 0:
        return list(radii[: heads * views].reshape(heads, views))
    if radii.size == views:
        return [radii] * heads
    if radii.size == len(lists):
        return [np.full(views, _of_head(list(radii), head)) for head in range(heads)]
    header.warnings.append(f"The header's {radii.size} radii do not match its views, and were ignored. Give --radius.")
    return [None] * heads


def _orbits(header: Header, heads: int, views: int, files: list[Path]) -> list[Orbit]:
    starts = header.numbers("start angle")
    extents = [abs(extent) for extent in header.numbers("extent of rotation") if extent]
    directions = header.words("direction of rotation")
    if not set(directions) <= set(_SIGNS):
        raise header.error("direction of rotation", "the direction of rotation must be CW or CCW")
    signs = [_SIGNS[direction] for direction in directions]
    if starts and starts[0] % 180 and (_is_simind(header) or "medcon" in header.word("conversion program")):
        header.warnings.append(
            "Programs disagree on the sign of this start angle. It was read as rising counter-clockwise; "
            "if the image is turned, give --start-angle."
        )
    # One start angle repeated for every head does not say where the others stand.
    starts = starts[:1] if len(set(starts)) == 1 else starts
    return [
        Orbit(
            views,
            (starts[head] - 180) % 360 if head < len(starts) else None,
            _of_head(extents, head),
            _of_head(signs, head),
            radii,
            head,
        )
        for head, radii in enumerate(_radii(header, heads, views, files))
    ]


def _window(header: Header, index: int) -> Window:
    levels = []
    for side in ("lower", "upper"):
        key = f"energy window {side} level"
        plain = header.numbers(key, *[";" + key] * _is_simind(header))
        indexed = header.numbers(f"{key} [{index + 1}]", f"{key} (keV) [{index + 1}]")
        levels.append(next(iter(indexed or plain[index:]), None))
    return Window(energy_ranges((levels[0], levels[1])), header.text(f"energy window [{index + 1}]"))


def _check_position(header: Header) -> None:
    usual = {"patient orientation": "headin", "patient rotation": "supine"}
    if any(header.word(key) not in ("", "unknown", "other", "hfs", word) for key, word in usual.items()):
        header.warnings.append(
            "The patient did not lie head first and supine, but the image's axes are labelled as if so. "
            "Check left and right."
        )


def read_acquisition(path: Path) -> Acquisition:
    header = Header(path)
    if _is_image(header):
        raise header.error("process status", RECONSTRUCTED)
    if header.word("type of data") not in ("", "tomographic", "tomo", "spect"):
        raise header.error("type of data", "the type of data is not Tomographic; give ungated SPECT projections")
    bins, rows = header.count("matrix size [1]"), header.count("matrix size [2]")
    windows = header.count("number of energy windows", default=1, least=0) or 1
    heads, views = _layout(header, bins * rows, windows)
    check_frames(path, bins, rows, heads * views, windows)
    frames = header.values((windows, heads * views, rows, bins))
    files = list(dict.fromkeys([path, header.data_file()]))
    orbits = _orbits(header, heads, views, files)
    _check_position(header)
    if any(header.numbers("X_offset")):
        header.warnings.append("The header's offset of the centre of rotation was not applied.")
    across = _size(header, 1)
    pixel = (across, _size(header, 2) or across) if across else None
    return Acquisition(frames, orbits, [_window(header, k) for k in range(windows)], pixel, files, header.warnings)


def read_volume(path: Path) -> Volume:
    header = Header(path)
    if header.has("number of projections") and not (_is_image(header) or header.has("matrix size [3]")):
        raise header.error("process status", "these are projections; give an image as the attenuation map")
    slices = header.count("matrix size [3]", "number of slices", "total number of images", default=1)
    shape = (slices, header.count("matrix size [2]"), header.count("matrix size [1]"))
    check_values(path, shape)
    x, y, z = (_size(header, axis) for axis in (1, 2, 3))
    if x is None:
        raise InputError("the header has no positive 'scaling factor (mm/pixel) [1]'; add it", path)
    pitch = header.number("centre-centre slice separation (pixels)", "slice thickness (pixels)")
    values = header.values(shape).T
    # Slices run from the head, like the rows of the projections.
    affine = np.diag([x, y or x, -(z or x * abs(pitch or 1)), 1])
    return Volume(values, affine, list(dict.fromkeys([path, header.data_file()])), warnings=header.warnings)
