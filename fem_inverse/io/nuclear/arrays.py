"""NIfTI and NumPy files, as projections or as volumes."""

from __future__ import annotations

import gzip
import re
import zipfile
from pathlib import Path
from typing import IO, Any

import numpy as np

from fem_inverse.core.arrays import Array
from fem_inverse.core.errors import InputError
from fem_inverse.io.nuclear.images import DESCRIPTION, RAS
from fem_inverse.io.nuclear.raw import (
    RECONSTRUCTED,
    Acquisition,
    Orbit,
    Reading,
    Volume,
    Window,
    check_frames,
    check_values,
    first_bytes,
    reading,
    silenced,
)
from fem_inverse.records.scan import Grid

_AXES = ("views", "rows", "bins")
_MILLIMETRES = {1: 1000.0, 3: 0.001}


def _check(path: Path, shape: tuple[int, ...], dtype: np.dtype) -> None:
    if dtype.kind not in "biuf":
        raise InputError("it does not hold real numbers; save an array of integers or floats", path)
    if len(shape) < 2 or sum(size > 1 for size in shape) > 3:
        raise InputError(f"its array has the shape {shape}; save one of two or three dimensions", path)
    check_values(path, shape)


def _trimmed(values: Array) -> Array:
    while values.ndim > 3:
        values = values.squeeze(max(axis for axis, size in enumerate(values.shape) if size == 1))
    return values


def _npy(stream: IO[bytes], path: Path) -> Array:
    formats = np.lib.format
    old = formats.read_magic(stream) == (1, 0)
    shape, _, dtype = (formats.read_array_header_1_0 if old else formats.read_array_header_2_0)(stream)
    _check(path, shape, dtype)
    stream.seek(0)
    return _trimmed(formats.read_array(stream, allow_pickle=False).astype(np.float32))


def _numpy(path: Path, names: tuple[str, ...], notes: list[str]) -> Array:
    with reading(path, "NumPy"), silenced("numpy"):
        if first_bytes(path, 2) != b"PK":
            with path.open("rb") as stream:
                return _npy(stream, path)
        with zipfile.ZipFile(path) as archive:
            members = archive.namelist()
            members = [name for name in members if name.lower().removesuffix(".npy") in names] or members
            if len(members) != 1:
                raise InputError(f"it has {len(members)} arrays; name the right one '{names[0]}'", path)
            if len(archive.namelist()) > 1:
                notes.append("The file's other arrays were not read. Angles and sizes come only from the flags.")
            with archive.open(members[0]) as member:
                return _npy(member, path)


def _nifti(path: Path) -> tuple[Array, Any, Array | None, Array]:
    """The values, the header, and in mm the affine, if there is one, and the spacing."""
    import nibabel

    opener: Any = gzip.open if first_bytes(path, 2) == b"\x1f\x8b" else open
    with reading(path, "NIfTI"), silenced("nibabel.global"), opener(path, "rb") as stream:
        kind = nibabel.Nifti2Image if stream.read(8)[4:7] == b"n+2" else nibabel.Nifti1Image
        stream.seek(0)
        image: Any = kind.from_stream(stream)
        header = image.header
        _check(path, image.shape, image.get_data_dtype())
        values = np.asarray(image.dataobj, np.float32)
        # Reading to the end is what checks a gzip file's sum.
        stream.seek(image.dataobj.offset + values.size * image.get_data_dtype().itemsize)
        if stream.read(1):
            raise InputError("its size disagrees with its header: there are data left over; export it again", path)
        unit = _MILLIMETRES.get(int(header["xyzt_units"]) & 7, 1.0)
        oriented = header["sform_code"] or header["qform_code"]
        affine = np.diag([unit, unit, unit, 1]) @ image.affine if oriented else None
        # The shortest decimal of a float32 is what its writer meant.
        spacing = unit * np.array([float(str(size)) for size in header["pixdim"][1:4]])
        return _trimmed(values), header, affine, spacing


def axis_order(axes: str, dimensions: int) -> tuple[list[str], list[int]]:
    """The names of the axes, and which of them run backwards."""
    parts = re.findall(r"-?\w+", axes.lower())
    names = [part.lstrip("-").removesuffix("s") + "s" for part in parts]
    if sorted(names) not in (sorted(_AXES), ["bins", "views"]):
        raise InputError("--axes must name views, rows and bins once each, as in views,rows,bins")
    if len(names) < dimensions:
        raise InputError("--axes must name views, rows and bins, since the array has three dimensions")
    kept = [(name, part) for name, part in zip(names, parts, strict=True) if dimensions == 3 or name != "rows"]
    return [name for name, _ in kept], [axis for axis, (_, part) in enumerate(kept) if part.startswith("-")]


def read_acquisition(path: Path, kind: str, axes: str | None, sized: bool) -> Acquisition:
    """`sized` says that the pixel size comes from a flag."""
    spacing, notes = None, list[str]()
    if kind == "nifti":
        values, header, _, spacing = _nifti(path)
        if header["descrip"].item().startswith(DESCRIPTION.encode()):
            raise InputError(RECONSTRUCTED, path)
    else:
        values = _numpy(path, ("projections", "counts", "sinogram"), notes)
    names, backwards = axis_order(axes or ("bins,rows,views" if kind == "nifti" else "views,rows,bins"), values.ndim)
    if axes is None:
        sizes = ", ".join(f"{size} {name}" for size, name in zip(values.shape, names, strict=True))
        notes.append(f"The array was read as {sizes}, with the first row towards the head. If not, give --axes.")
    values = np.flip(values, tuple(backwards))
    if values.ndim == 2:
        values, names = values[..., None], [*names, "rows"]
    frames = values.transpose([names.index(name) for name in _AXES])
    check_frames(path, *frames.shape[::-1])
    # Every view sees the activity, but the end slices of an image do not.
    with np.errstate(all="ignore"):
        totals = frames.sum(axis=(1, 2), dtype=float)
    if axes is None and np.isfinite(totals).all() and np.mean(np.abs(totals) < 0.002 * totals.max()) > 0.2:
        raise InputError(
            "many of its views are empty, so it looks like an already reconstructed image; "
            "if these are projections, give their order with --axes",
            path,
        )
    pixel = None
    if spacing is not None:
        across, along = (float(spacing[names.index(name)]) for name in ("bins", "rows"))
        # 1 is what writers put when they know no better.
        if across != 1 and 0.05 <= across <= 50:
            credible = along != 1 and 0.05 <= along <= 50
            pixel = across, along if credible else across
            if not (credible or sized or frames.shape[1] == 1):
                notes.append(f"The rows were taken to be {across:g} mm high, like the bins. If not, give --pixel-size.")
    return Acquisition(frames[None], [Reading([Orbit(len(frames))])], [Window()], pixel, [path], notes)


def _forms_disagree(path: Path, header: Any) -> bool:
    if not (header["sform_code"] and header["qform_code"]):
        return False
    with reading(path, "NIfTI"), silenced("nibabel.global"):
        return bool((np.sum(header.get_sform()[:3, :3] * header.get_qform()[:3, :3], axis=0) <= 0).any())


def read_volume(path: Path, kind: str, grid: Grid, names: tuple[str, ...]) -> Volume:
    notes: list[str] = []
    if kind == "numpy":
        values = np.atleast_3d(_numpy(path, names, notes))
        if values.shape not in (grid.shape, (*grid.shape[:2], 1)):
            raise InputError(
                f"a NumPy map must have the image's shape {grid.shape}, indexed [x, y, z], or that of one slice, "
                f"not {values.shape}; for another grid, save it as NIfTI",
                path,
            )
        return Volume(values, np.diag([*grid.spacing, 1]), [path], warnings=notes)
    values, header, affine, spacing = _nifti(path)
    if not np.isfinite(spacing if affine is None else affine).all():
        raise InputError("its voxel sizes or its orientation are not numbers; correct its header", path)
    volume = Volume(np.atleast_3d(values), np.diag([*spacing, 1]), [path])
    if affine is None:
        volume.doubt = "The map has no orientation. Its axes were taken to run left, back and up to the head."
    else:
        if _forms_disagree(path, header):
            volume.doubt = "The map's sform and qform disagree on its directions. The sform was used."
        volume.affine, volume.placed = RAS @ affine, bool(affine[:3, 3].any())
    unset = np.array_equal(np.abs(volume.affine[:3, :3]), np.eye(3)) and grid.spacing != (1, 1, 1)
    if unset and volume.values.shape in (grid.shape, (*grid.shape[:2], 1)):
        volume.affine, volume.placed = volume.affine @ np.diag([*grid.spacing, 1]), False
        volume.warnings.append("The map has the image's shape but voxels of 1 mm. It was given the image's voxels.")
    return volume
