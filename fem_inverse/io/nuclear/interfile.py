"""Interfile 3.3 projections, with STIR's and SIMIND's additions."""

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
    TRANSMISSION,
    Acquisition,
    Orbit,
    Window,
    check_frames,
    energy_ranges,
    one_time,
)
from fem_inverse.io.nuclear.writers import named_writer, readings
from fem_inverse.io.text import MEGABYTE, read_lines

T = TypeVar("T")
_SIGNS = {"cw": -1, "clockwise": -1, "ccw": 1, "cc": 1, "counterclockwise": 1, "anticlockwise": 1}


def is_image(header: Header) -> bool:
    status = header.word("process status")
    volume = header.has("matrix size [3]") and not header.has("number of projections")
    return status == "reconstructed" or (status != "acquired" and volume and not header.has("matrix size [4]"))


def pixel_size(header: Header, axis: int, assumed: float | None = None) -> float | None:
    key = f"scaling factor (mm/pixel) [{axis}]"
    size = header.number(key, f"scale factor (mm/pixel) [{axis}]", ";" + key)
    if size and size > 0:
        return size
    if assumed:
        header.warnings.append(f"The header has no positive '{key}', so {assumed:g} mm was assumed. If not, add it.")
    return assumed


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


def _orbit_file(header: Header, bins: int, files: list[Path]) -> list[float]:
    """SIMIND's has a line for each view, with the radius and then the bin that faces the axis."""
    key = ";Non-Uniform Orbit File"
    if header.has("radii") or header.word(key) in ("", "none"):
        return []
    path = header.beside(key)
    if path is None:
        header.warnings.append("The orbit file that the header names is missing. Put it beside the header.")
        return []
    try:
        table = [[float(word) for word in line.split()[:2]] for line in read_lines(path, MEGABYTE) if line.strip()]
    except ValueError:
        raise InputError("each line of an orbit file must begin with a radius", path) from None
    if any(abs(centre - bins / 2) > 1 for row in table for centre in row[1:]):
        header.warnings.append("The orbit file's centre of rotation is off the frames' middle, and was not applied.")
    files.append(path)
    return [row[0] for row in table]


def _radii(header: Header, heads: int, views: int, orbit: list[float]) -> list[Array | None]:
    simind = named_writer(header) == "simind"
    lists = [orbit] if orbit else header.lists("radii", "radius", *[";Radius"] * simind)
    radii = np.array([radius for numbers in lists for radius in numbers])
    if not (radii.size and np.isfinite(radii).all() and radii.min() > 0):
        return [None] * heads
    if simind:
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


def _offsets(header: Header) -> list[float]:
    """Of the centre of rotation, towards the higher bins."""
    offsets = header.numbers("X_offset", *[";X_offset"] * (named_writer(header) == "simind"))
    if any(header.numbers("Y_offset")):
        header.warnings.append("The header's 'Y_offset' was not applied, since its sign is unconfirmed.")
    corrected = [word == "corrected" for word in header.words("Centre_of_rotation")]
    if any(offsets) and corrected and all(corrected):
        header.warnings.append("The header's 'X_offset' was not applied, since it calls the centre corrected.")
        return []
    if len(offsets) == corrected.count(False) > 0:
        # A head whose centre is corrected has no offset.
        return [0.0 if done else offsets.pop(0) for done in corrected]
    return offsets


def _orbits(header: Header, heads: int, views: int, orbit_file: list[float]) -> list[Orbit]:
    """Without their start angles."""
    extents = [abs(extent) for extent in header.numbers("extent of rotation") if extent]
    directions = header.words("direction of rotation")
    if not set(directions) <= set(_SIGNS):
        raise header.error("direction of rotation", "the direction of rotation must be CW or CCW")
    signs, offsets = [_SIGNS[direction] for direction in directions], _offsets(header)
    return [
        Orbit(
            views,
            None,
            _of_head(extents, head),
            _of_head(signs, head),
            radii,
            head,
            offset=(_of_head(offsets, head) or 0.0, 0.0),
        )
        for head, radii in enumerate(_radii(header, heads, views, orbit_file))
    ]


def _window(header: Header, index: int) -> Window:
    levels = []
    for side in ("lower", "upper"):
        key = f"energy window {side} level"
        plain = header.numbers(key, *[";" + key] * (named_writer(header) == "simind"))
        indexed = header.numbers(f"{key} [{index + 1}]", f"{key} (keV) [{index + 1}]")
        levels.append(next(iter(indexed or plain[index:]), None))
    return Window(energy_ranges((levels[0], levels[1])), header.text(f"energy window [{index + 1}]"))


def check_posture(header: Header, who: str) -> None:
    usual = {"patient orientation": "headin", "patient rotation": "supine"}
    told = [(header.word(key), word) for key, word in usual.items()]
    if any(given not in ("", "hfs", word) and not given.startswith("unknown") for given, word in told):
        header.warnings.append(
            f"{who} did not lie head first and supine. Writers differ on what that changes, so the file was read as "
            "if its directions were the patient's own. Check left and right, front and back, and head and feet."
        )


def _check_kind(header: Header) -> None:
    if is_image(header):
        raise header.error("process status", RECONSTRUCTED)
    for key in ("exam type", "data type", "PET data type", "type of data"):
        if header.word(key).startswith("transmission"):
            raise header.error(key, TRANSMISSION)
    if header.word("type of data") not in ("", "tomographic", "tomo", "spect"):
        raise header.error("type of data", "the type of data is not Tomographic; give ungated SPECT projections")
    for key, wrong in (
        ("matrix axis label [1]", ("axial", "view")),
        ("matrix axis label [2]", ("bin", "tang", "view")),
    ):
        if header.word(key).startswith(wrong):
            raise header.error(key, "its axes must be the bins and then the rows; reorder them, or save it as NumPy")


def _is_corrected(header: Header, effect: str) -> bool:
    method = header.word(f"method of {effect} correction")
    listed = effect in header.word("applied corrections")
    return (
        listed or header.word(f"{effect} corrected") in ("y", "yes") or method not in ("", "none", "no", "n", "unknown")
    )


def _view_time(header: Header) -> float | None:
    key = "time per projection (sec)"
    try:
        return one_time(header.numbers(key, f"{key} [1]", "time per projection"), header.warnings)
    except InputError:
        return None  # only a calibration needs it, and then asks for it


def read_acquisition(path: Path, writer: str | None) -> Acquisition:
    header = Header(path)
    _check_kind(header)
    bins, rows = header.count("matrix size [1]"), header.count("matrix size [2]")
    windows = header.count("number of energy windows", default=1, least=0) or 1
    heads, views = _layout(header, bins * rows, windows)
    check_frames(path, bins, rows, heads * views, windows)
    frames = header.values((windows, heads * views, rows, bins))
    files = list(dict.fromkeys([path, header.data_file()]))
    geometry = readings(header, _orbits(header, heads, views, _orbit_file(header, bins, files)), writer)
    check_posture(header, "The patient")
    # The keys of SPECT_dicom_to_interfile, which gives DICOM's rows as the first size.
    if bins != rows and header.has("calibration factor") and header.has("matrix axis label [1]"):
        header.warnings.append(
            f"The frames were read as {bins} bins by {rows} rows, but STIR's DICOM converter exchanges the two. "
            "If it wrote this header, exchange the matrix sizes, or give the DICOM file."
        )
    across = pixel_size(header, 1)
    pixel = (across, pixel_size(header, 2, across) or across) if across else None
    raw = Acquisition(frames, geometry, [_window(header, k) for k in range(windows)], pixel, files, header.warnings)
    raw.corrected = tuple(effect for effect in ("attenuation", "scatter", "decay") if _is_corrected(header, effect))
    raw.nuclide = header.text("isotope name", "isotope", "radionuclide name [1]", ";Radionuclide")
    raw.view_time = _view_time(header)
    return raw
