"""Interfile images as volumes, with STIR's offsets and SIMIND's units."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from fem_inverse.core.arrays import Array
from fem_inverse.core.errors import InputError
from fem_inverse.io.nuclear.header import Header
from fem_inverse.io.nuclear.interfile import check_posture, is_image, pixel_size
from fem_inverse.io.nuclear.raw import Volume, check_values
from fem_inverse.io.nuclear.writers import WRITERS, named_writer

# As `Header.word` spells them.
_UNITS = {
    "hu": ("hu", "hounsfield", "hounsfieldunits"),
    "1/cm": ("mu", "1/cm", "cm1", "cm^1", "/cm"),
    "1/mm": ("1/mm", "mm1", "mm^1", "/mm"),
    "1/m": ("1/m", "m1", "m^1", "/m"),
    "density": ("density", "g/cm3", "g/cm^3", "g/cc", "g/ml", "mg/cm3", "kg/m3", "g/cm3*1000", "rho*1000"),
}


def _with_units(header: Header, values: Array) -> tuple[Array, str | None]:
    words = [header.word(key) for key in (";Units of data (ECT)", "Units of data (ECT)", "quantification units")]
    units = next((name for name, spellings in _UNITS.items() if set(words) & set(spellings)), None)
    slope = header.number(";CT Rescale Slope", "CT Rescale Slope") or 1
    intercept = header.number(";CT Rescale Intercept", "CT Rescale Intercept") or 0
    if (slope, intercept) == (1, 0):
        return values, units
    # Air is below −500 only once the intercept has been added.
    if units not in ("hu", None) or (intercept < 0 and np.mean(values < -500) > 0.25):
        header.warnings.append("The map's values look converted already, so its CT rescale keys were not applied.")
        return values, units
    with np.errstate(all="ignore"):
        return values * np.float32(slope) + np.float32(intercept), "hu"


def _shift(header: Header, shape: tuple[int, ...], sizes: list[float]) -> Array | None:
    """From the scan's centre to the map's, if the header has offsets."""
    offsets = [header.number(f"first pixel offset (mm) [{axis}]") for axis in (1, 2, 3)]
    if offsets == [None] * 3:
        return None
    stir, shift = named_writer(header) == "stir" or header.has("matrix axis label [1]"), np.zeros(3)
    for axis, (offset, count, size) in enumerate(zip(offsets, shape, sizes, strict=True)):
        if offset is None:
            continue
        shift[axis] = offset + (count - 1) / 2 * size
        if axis == 2:
            # STIR gives a centred image the offset 0 along z. Others count from the middle, as in x and y.
            shift[axis] = -min(offset, shift[axis], key=abs)
        elif stir and abs(offset + count // 2 * size) < 0.01 * size:
            shift[axis] = 0  # what STIR writes for an image that its SPECT projector centres
    if abs(shift[2]) > 0.01 * sizes[2]:
        header.warnings.append(
            f"The map was moved {abs(shift[2]):.3g} mm towards the {'head' if shift[2] > 0 else 'feet'} by its "
            "'first pixel offset (mm) [3]', on which programs differ. If it is centred, delete that key."
        )
    return shift


def read_volume(path: Path) -> Volume:
    header = Header(path)
    if header.has("number of projections") and not (is_image(header) or header.has("matrix size [3]")):
        raise header.error("process status", "these are projections; give an image")
    if header.word("slice orientation") not in ("", "transverse", "transaxial", "axial", "unknown"):
        raise header.error("slice orientation", "its slices are not transverse; reslice it, or convert it to NIfTI")
    for axis, label in enumerate("xyz", 1):
        if header.word(key := f"matrix axis label [{axis}]") in set("xyz") - {label}:
            raise header.error(key, "its axes are not in the order x, y, z; reorder them, or convert it to NIfTI")
    slices = header.count("matrix size [3]", "number of slices", "total number of images", default=1)
    shape = (slices, header.count("matrix size [2]"), header.count("matrix size [1]"))
    check_values(path, shape)
    pitch = header.number("centre-centre slice separation (pixels)", "slice thickness (pixels)")
    x = pixel_size(header, 1)
    if x is None:
        raise InputError("the header has no positive 'scaling factor (mm/pixel) [1]'; add it", path)
    z = pixel_size(header, 3, x if slices > 1 and not pitch else None)
    sizes = [x, pixel_size(header, 2, x) or x, z or x * abs(pitch or 1)]
    values, units = _with_units(header, header.values(shape).T)
    check_posture(header, "The map's patient")
    # Slices run from the head, like the rows of the projections.
    affine, files = np.diag([sizes[0], sizes[1], -sizes[2], 1]), list(dict.fromkeys([path, header.data_file()]))
    volume = Volume(values, affine, files, False, units, header.warnings, _shift(header, values.shape, sizes))
    if (writer := named_writer(header)) == "simind":
        volume.doubt = "SIMIND does not record which way its map's rows run. They were taken to run to the back."
    elif writer in ("gate", "medcon"):
        volume.doubt = f"{WRITERS[writer][0]} does not record which end of a map is the head. It was put first."
    elif writer == "stir" and volume.shift is not None:  # STIR always writes offsets, and `write_interfile` never
        volume.doubt = "A map made for STIR's SPECT projector is mirrored in x. This one was taken not to be."
    return volume
