"""A label image from any format, checked and placed on a scan's grid."""

from __future__ import annotations

from os import PathLike
from pathlib import Path

import numpy as np

from fem_inverse.core.arrays import Array
from fem_inverse.core.errors import InputError
from fem_inverse.io.nuclear.formats import holds
from fem_inverse.io.nuclear.overlaps import overlaps
from fem_inverse.io.nuclear.raw import Volume
from fem_inverse.io.nuclear.resampling import bounds
from fem_inverse.io.nuclear.volumes import centre, flipped_axes, is_flat, read_volume, stretch
from fem_inverse.io.table import first_few
from fem_inverse.records.scan import AttenuationMap, Grid, Labels, Scan

MAX_LABELS = 2000
# Images are read in float32, which tells whole numbers apart only below this.
_HIGHEST = 2**24
# Writers that scale their integers leave errors of up to this.
_ROUNDING = 1e-3
_MOST_NAMED = 30


def read_labels(
    path: str | PathLike[str], scan: Scan, attenuation: AttenuationMap | None = None, *, flip: str | None = None
) -> Labels:
    """Read an image whose whole numbers mark regions, for `quantify`. 0 is the background.

    It may have any grid. It is placed by the patient's coordinates if both it and the scan have them, or if it
    was drawn on the scan's own image. Otherwise it moves with the attenuation map, or is centred on the scan.
    This is serial: call it on one rank.

    Args:
        path: A NIfTI file, an Interfile header, or a NumPy array on `scan.grid`.
        scan: The projections that the labels belong to.
        attenuation: The map from `read_attenuation`, if there is one. Labels in its coordinates stay on it.
        flip: The patient's axes along which to mirror the labels, or "none", as for `read_attenuation`.

    Returns:
        The labels' `numbers`, their shares of the scan's voxels, and `warnings`.

    Raises:
        InputError: The file is damaged or too large, it holds other numbers, or no label lies within the scan.
    """
    path, grid, letters = Path(path), scan.grid, flipped_axes(flip, "--labels-flip")
    if path.is_dir() or holds(path, "dicom"):
        raise InputError("labels are read from NIfTI, Interfile or NumPy; convert these to NIfTI", path)
    if flip is None and attenuation and attenuation.flipped:
        remedy = f"give --labels-flip {','.join(attenuation.flipped)} if they were drawn on it, or --labels-flip none"
        raise InputError(f"the attenuation map is mirrored, and the labels may need the same; {remedy}", path)
    volume = read_volume(path, grid, ("labels", "mask"))
    numbers, how = _numbers(volume, path), _place(volume, scan, attenuation)
    if volume.doubt and flip is None:
        volume.warnings.append(f"{volume.doubt} Change or confirm this with --labels-flip.")
    for axis in map("xyz".index, letters):
        volume.affine[axis] = 2 * grid.centre[axis] * np.eye(4)[3] - volume.affine[axis]
    shares, outside = overlaps(volume, numbers, grid)
    if not shares.nnz:
        middle = "({:.4g}, {:.4g}, {:.4g})".format(*grid.centre)
        cause = f"no label lies within the field of view, whose middle is at {middle} mm"
        raise InputError(f"{cause}; give the labels of this scan, or --centre", path)
    description = f"Labels: {volume.description}, {len(numbers)} region{'s' * (len(numbers) > 1)}, {how}."
    warnings = [f"The label map: {note}" for note in volume.warnings]
    labels = Labels(numbers.astype(int), shares, outside, grid, warnings, volume.files, description)
    warnings += _uncovered(labels)
    return labels


def _numbers(volume: Volume, path: Path) -> Array:
    """Those that occur, but 0. The volume's values become exactly these."""
    numbers = np.zeros(1, np.float32)
    for plane in np.moveaxis(volume.values, 2, 0):
        found = np.unique(plane)
        if (odd := found[np.abs(found - found.round()) > _ROUNDING]).size:
            remedy = "threshold it, or resample the labels by their nearest neighbours"
            raise InputError(f"labels are whole numbers, but it has values such as {odd[0]:g}; {remedy}", path)
        numbers = np.union1d(numbers, found.round())
        if numbers[0] < 0 or numbers[-1] >= _HIGHEST:
            cause = f"its values run from {volume.values.min():g} to {volume.values.max():g}"
            raise InputError(f"{cause}; give labels from 1 to {_HIGHEST - 1:,}, with 0 for the background", path)
        if len(numbers) > MAX_LABELS + 1:
            raise InputError(f"it has over {MAX_LABELS:,} different values; give labels, and not a scan", path)
    if len(numbers) == 1:
        raise InputError("all its values are 0, which is the background; number the regions from 1", path)
    volume.values = volume.values.round()
    return numbers[1:]


def _is_part_of(volume: Volume, grid: Grid) -> bool:
    """Whether its voxels are some of the grid's, as when it was drawn on a result."""
    to_grid = np.linalg.solve(grid.affine, volume.affine)
    low, high = bounds(volume.values.shape, to_grid)
    same = np.allclose(to_grid, to_grid.round(), atol=0.01) and np.abs(to_grid[:3, :3].round()).sum() == 3
    return bool(same and (low > -0.6).all() and (high < np.subtract(grid.shape, 0.4)).all())


def _place(volume: Volume, scan: Scan, attenuation: AttenuationMap | None) -> str:
    """Give it the scan's coordinates, and say how. Unlike a map, labels may lie far from the axis."""
    moved = attenuation.moved if attenuation else None
    if volume.placed and _is_part_of(volume, scan.grid):
        return "on the image's grid"
    if is_flat(volume) and not (volume.placed and scan.centre is not None):
        stretch(volume, scan.grid)
        volume.warnings += ["It has one slice, which was used for all."] * (scan.grid.shape[2] > 1)
        moved = None if moved is None else moved * [1, 1, 0]
    if volume.placed and moved is not None and moved.any():
        volume.affine[:3, 3] += moved
        if np.abs(moved).max() > 0.1 * min(scan.grid.spacing):
            volume.warnings.append(
                f"It was taken to have the attenuation map's coordinates, and moved {np.linalg.norm(moved):.3g} mm "
                "with it. If it was drawn on a result, save it on that result's grid."
            )
        return "placed with the map"
    if volume.placed and (scan.centre is not None or moved is not None):
        return "placed by the patient's coordinates"
    if volume.placed:
        _refuse_crop(volume, scan.grid)
    elif volume.shift is None and attenuation and _lay_on_map(volume, scan.grid, attenuation):
        return "placed with the map"
    centre(volume, scan)
    return "centred on the scan"


def _refuse_crop(volume: Volume, grid: Grid) -> None:
    """Centring would misplace a part of an image that was drawn on a result, and nothing else tells where it lies."""
    box, view = bounds(volume.values.shape, volume.affine), bounds(grid.shape, grid.affine)
    within = (np.abs(box - grid.centre) <= view[1] - grid.centre + grid.spacing).all()
    if within and np.abs(box.mean(axis=0) - grid.centre).max() > min(grid.spacing) / 2:
        raise InputError(
            "it has coordinates and the scan has none; give --centre 0,0,0 if it was drawn on this scan's result, "
            "or --centre {:.4g},{:.4g},{:.4g} to centre it on the scan".format(*box.mean(axis=0)),
            volume.files[0],
        )


def _lay_on_map(volume: Volume, grid: Grid, attenuation: AttenuationMap) -> bool:
    """Labels without coordinates go where the map went, if they have its size and not the image's grid."""
    box, target, view = bounds(volume.values.shape, volume.affine), attenuation.box, bounds(grid.shape, grid.affine)
    near = min(grid.spacing) / 10
    if target is None or not np.allclose(box[1] - box[0], target[1] - target[0], 0, near):
        return False
    if np.allclose(target, view, 0, near):
        return False
    if volume.values.shape == grid.shape and np.allclose(box[1] - box[0], view[1] - view[0], 0, near):
        volume.warnings.append("It has no coordinates, and was taken to lie on the image and not on the map beside it.")
        return False
    volume.affine[:3, 3] += target[0] - box[0]
    volume.warnings.append("It has no coordinates but the attenuation map's size, so it was laid on that map.")
    return True


def _uncovered(labels: Labels) -> list[str]:
    grid, seen = labels.grid, np.diff(labels.shares.indptr) > 0
    x, y = (grid.axis(axis) - grid.centre[axis] for axis in (0, 1))
    corners = np.repeat(np.hypot(x[:, None], y) > grid.shape[0] * grid.spacing[0] / 2, grid.shape[2])
    kinds = {
        "Wholly outside the field of view, and so without numbers": ~seen,
        "Partly outside the field of view, so only the part inside is counted": seen & (labels.outside > 0),
        "Partly in the image's corners, which not every view sees": labels.shares @ corners.astype(float) > 0,
    }

    def named(numbers: Array) -> str:
        return f"label{'s' * (len(numbers) > 1)} {first_few(numbers, _MOST_NAMED)}"

    return [f"{kind}: {named(labels.numbers[chosen])}." for kind, chosen in kinds.items() if chosen.any()]
