"""A file of projections in any format, with its counts checked."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from fem_inverse.core.arrays import Array
from fem_inverse.core.errors import InputError
from fem_inverse.io.nuclear import arrays, interfile
from fem_inverse.io.nuclear.formats import NAMES, identify
from fem_inverse.io.nuclear.geometry import Geometry
from fem_inverse.io.nuclear.raw import Acquisition


def read_acquisition(path: Path, flags: Geometry) -> Acquisition:
    if path.is_dir():
        raise InputError("this is a folder; give the one file that holds the projections", path)
    kind, path = identify(path)
    if flags.writer and kind != "interfile":
        raise InputError("--writer is for Interfile, and this file is not; leave it out", path)
    if kind in ("nifti", "numpy"):
        raw = arrays.read_acquisition(path, kind, flags.axes, bool(flags.sizes))
    else:
        names, backwards = arrays.axis_order(flags.axes or "views,rows,bins", 3)
        if names != ["views", "rows", "bins"] or 0 in backwards:
            raise InputError("this file has its own order, so --axes can only reverse as in views,-rows,-bins", path)
        if kind == "interfile":
            raw = interfile.read_acquisition(path, flags.writer and flags.writer.lower())
        else:
            # pydicom is slow to import.
            from fem_inverse.io.nuclear import dicom

            raw = dicom.read_acquisition(path)
        raw.backwards = tuple(backwards)
    raw.format = NAMES[kind]
    _check_counts(raw)
    return raw


def _check_counts(raw: Acquisition) -> None:
    bad = raw.frames.size - np.count_nonzero(np.abs(raw.frames) < 1e30)
    if bad:
        raise InputError(f"{bad:,} of its counts are NaN or infinite; check the number format and data", raw.files[0])


def clipped(raw: Acquisition, window: int) -> Array:
    frames = raw.frames[window]
    above, below = frames[frames > 0].sum(dtype=float), -frames[frames < 0].sum(dtype=float)
    if below > 0.1 * above:
        raise InputError("much of it is negative, so these are not counts; give uncorrected projections", raw.files[0])
    if not above:
        raise InputError("all its counts are zero; check the file, and --window if it has several", raw.files[0])
    if below:
        raw.warnings.append(f"{np.count_nonzero(frames < 0):,} negative counts, down to {frames.min():.3g}, became 0.")
    return np.maximum(frames, 0)
