"""An image of the patient from any format, and where it lies against a scan. Maps and labels share this."""

from __future__ import annotations

from os import PathLike
from pathlib import Path

import numpy as np

from fem_inverse.core.arrays import Array
from fem_inverse.core.errors import InputError
from fem_inverse.io.nuclear import arrays, interfile_maps
from fem_inverse.io.nuclear.formats import NAMES, identify
from fem_inverse.io.nuclear.raw import Volume
from fem_inverse.io.nuclear.resampling import bounds
from fem_inverse.records.scan import Grid, Scan


def read_volume(path: str | PathLike[str], grid: Grid, names: tuple[str, ...] = ("mu", "attenuation")) -> Volume:
    """An image as its file has it. `grid` serves the formats with no voxel size, and `names` those with many arrays."""
    kind, path = ("dicom", Path(path)) if Path(path).is_dir() else identify(Path(path))
    if kind == "dicom":
        # pydicom is slow to import.
        from fem_inverse.io.nuclear import ct

        volume = ct.read_volume(path)
    elif kind == "interfile":
        volume = interfile_maps.read_volume(path)
    else:
        volume = arrays.read_volume(path, kind, grid, names)
    if not -1e30 < volume.values.min() <= volume.values.max() < 1e30:
        raise InputError("some of its values are NaN or infinite; set those outside the body to air, or to 0", path)
    sane = (np.abs(volume.affine) < 1e6).all() and np.linalg.svd(volume.affine[:3, :3], compute_uv=False)[-1] > 1e-4
    if not sane:
        raise InputError("its voxel sizes or its orientation cannot be right; correct its header", path)
    if volume.shift is not None and not (np.abs(volume.shift) < 1e6).all():
        raise InputError("its offsets cannot be right; correct its header", path)
    volume.affine = volume.affine.astype(float)
    volume.description = f"{NAMES[kind]}, {' × '.join(map(str, volume.values.shape))} voxels"
    return volume


def flipped_axes(flip: str | None, flag: str) -> str:
    letters = "" if flip is None or flip.lower() == "none" else flip.lower().replace(",", "")
    if not set(letters) <= set("xyz") or len(set(letters)) < len(letters):
        raise InputError(f"{flag} must be none, or some of x, y and z, as in x,z, not {flip}")
    return letters


def is_flat(volume: Volume) -> bool:
    """Whether it is one transverse slice."""
    return bool(volume.values.shape[2] == 1 and np.abs(volume.affine[2, :2]).max() < 1e-3)


def stretch(volume: Volume, grid: Grid) -> None:
    """Let a flat volume serve all slices."""
    volume.affine[:3, 2], volume.affine[2] = 0, [0, 0, grid.shape[2] * grid.spacing[2], grid.centre[2]]


def centre(volume: Volume, scan: Scan) -> Array:
    """Move it to the scan's middle, and on by its own offsets. Returns the move, and warns where it is a guess."""
    grid, flat, (low, high) = scan.grid, is_flat(volume), bounds(volume.values.shape, volume.affine)
    move, size = grid.centre - (low + high) / 2, np.multiply(grid.shape, grid.spacing)
    if volume.shift is not None:
        move += volume.shift * [1, 1, not flat]
    volume.affine[:3, 3] += move
    if volume.placed and scan.centre is not None:
        volume.warnings.append("The map's coordinates miss the scan's, so it was centred. Check, or give --centre.")
    elif volume.placed and np.abs(move[: 2 if flat else 3]).max() > max(grid.spacing):
        x, y, z = grid.centre - move
        volume.warnings.append(
            f"The scan has no coordinates, so the map's were dropped and it was centred. If the scan's centre is "
            f"not at ({x:.4g}, {y:.4g}, {z:.4g}) mm in them, give --centre."
        )
    elif volume.shift is None and not np.allclose(high - low, size, atol=min(grid.spacing) / 2) and not flat:
        volume.warnings.append(
            "The map and the scan share no coordinates and differ in size, so the map was centred. "
            "Check that they align."
        )
    return move
