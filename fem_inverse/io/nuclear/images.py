"""Writing a reconstruction as NIfTI and as Interfile. Nothing from the input's header goes into either."""

from __future__ import annotations

import gzip
from os import PathLike
from pathlib import Path

import numpy as np

from fem_inverse.core.arrays import Array
from fem_inverse.core.errors import InputError
from fem_inverse.records.export import ImageView
from fem_inverse.records.scan import Grid

DESCRIPTION = "fem-inverse image"
# Between DICOM's axes and NIfTI's, in either direction.
RAS = np.diag([-1.0, -1.0, 1.0, 1.0])


def _checked(values: Array, grid: Grid) -> Array:
    if np.shape(values) != tuple(grid.shape):
        raise InputError(f"the image has the shape {np.shape(values)}, and its grid {grid.shape}")
    return np.asarray(values, "<f4")


def write_images(view: ImageView, folder: Path) -> None:
    image = view.activity
    remark = f"Gaussian filter of {image.post_filter:g} mm FWHM" if image.post_filter else ""
    write_nifti(folder / "solution.nii.gz", image.values, image.grid, image.unit, remark)
    write_interfile(folder / "solution.hv", image.values, image.grid, image.unit, remark)
    if view.attenuation is not None:
        write_nifti(folder / "attenuation.nii.gz", view.attenuation, image.grid, "1/cm")


def write_nifti(path: str | PathLike[str], values: Array, grid: Grid, unit: str = "", remark: str = "") -> None:
    """Write `values`, indexed [x, y, z], in that order. A name that ends in .gz is compressed."""
    import nibabel

    affine = grid.affine
    image = nibabel.Nifti1Image(_checked(values, grid), RAS @ affine)
    image.set_sform(RAS @ affine, "scanner")
    image.set_qform(RAS @ affine, "scanner")
    image.header.set_xyzt_units("mm")
    image.header["descrip"] = ", ".join(filter(None, (DESCRIPTION, unit, remark)))
    image.header["intent_name"] = unit
    data, path = image.to_bytes(), Path(path)
    path.write_bytes(gzip.compress(data, 1, mtime=0) if path.suffix.lower() == ".gz" else data)


def write_interfile(
    header_path: str | PathLike[str], values: Array, grid: Grid, unit: str = "", remark: str = ""
) -> None:
    """Write `values`, indexed [x, y, z], to a .v file beside the header. Slices run from the head, as in STIR."""
    header = Path(header_path)
    data = header.with_suffix(".v")
    data.write_bytes(_checked(values, grid)[:, :, ::-1].tobytes(order="F"))
    lines = [
        "!INTERFILE :=",
        "!imaging modality := nucmed",
        "!version of keys := STIR4.0",
        f"name of data file := {data.name}",
        "!GENERAL DATA :=",
        "!GENERAL IMAGE DATA :=",
        "!type of data := Tomographic",
        "imagedata byte order := LITTLEENDIAN",
        "!SPECT STUDY (General) :=",
        "process status := Reconstructed",
        "!number format := float",
        "!number of bytes per pixel := 4",
        "number of dimensions := 3",
    ]
    for axis, (label, count, size) in enumerate(zip("xyz", grid.shape, grid.spacing, strict=True), 1):
        lines += [
            f"matrix axis label [{axis}] := {label}",
            f"!matrix size [{axis}] := {count}",
            f"scaling factor (mm/pixel) [{axis}] := {float(size)!r}",
        ]
    # In comments, as SIMIND has it: STIR and MedCon take 'quantification units' for a factor.
    lines += [f";# Units of data (ECT) := {unit}"] * bool(unit) + [f"; {remark}"] * bool(remark)
    lines += ["number of time frames := 1", "!END OF INTERFILE :=", ""]
    header.write_bytes("\n".join(lines).encode())
