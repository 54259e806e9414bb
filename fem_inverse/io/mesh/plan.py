"""Which axes a mesh keeps. A surface with relief is used in plan. Every function with a `comm` is collective."""

from __future__ import annotations

from pathlib import Path

from mpi4py import MPI

import numpy as np

from fem_inverse.core.arrays import Array
from fem_inverse.core.errors import InputError
from fem_inverse.core.parallel import anywhere, bounding_box, total
from fem_inverse.io.mesh.pieces import repeated, scrambled
from fem_inverse.io.numbers import LARGEST

# The least share of its area that a surface must keep in plan. That is a slope of 70° throughout.
_STEEPEST = 1 / 3
# An upright section keeps at least this share when it is seen along x or y.
_UPRIGHT = 0.99


def not_a_plan(path: Path) -> InputError:
    return InputError(
        "its 2D cells form a surface in space that is closed, folded or too steep to be used in plan; give a flat "
        "mesh at constant x, y or z, or a 3D mesh (in Gmsh, put the volume in a physical group too)",
        path,
    )


def relief_warning(axis: str, low: float, high: float) -> str:
    return f"The mesh is not flat: {axis} runs from {low:.8g} to {high:.8g}. It is used in plan, without {axis}."


def kept_axes(comm: MPI.Comm, points: Array, corners: Array, dimension: int, path: Path) -> tuple[list[int], list[str]]:
    """The axes, and a warning if there is relief along the other. It also checks that the points are finite."""
    if anywhere(comm, ~(np.abs(points) < LARGEST)):
        raise InputError("a node's coordinates are not finite, or far too large; export the mesh again", path)
    if dimension == 3:
        return [0, 1, 2], []
    low, high = bounding_box(comm, points)
    extents, warnings = high - low, []
    dropped = int(extents.argmin())
    if extents.min() > 1e-6 * extents.max():
        normals = np.cross(*_diagonals((points - low) / extents.max(), corners))
        *seen, area = total(comm, np.r_[np.abs(normals).sum(axis=0), np.linalg.norm(normals, axis=1).sum()])
        dropped = int(np.argmax(seen)) if max(seen) > _UPRIGHT * area else 2
        if seen[dropped] <= _STEEPEST * area:
            raise not_a_plan(path)
        warnings.append(relief_warning("xyz"[dropped], low[dropped], high[dropped]))
    return [axis for axis in range(3) if axis != dropped], warnings


def check_unfolded(comm: MPI.Comm, points: Array, corners: Array, numbers: Array, path: Path) -> None:
    """With every cell turned anticlockwise, two cells that run the same way along an edge lie on top of each other.

    `corners` are indices into `points`, and `numbers` are the same nodes as all ranks know them.
    """
    a, b = _diagonals(points, corners)
    areas = a[:, 0] * b[:, 1] - a[:, 1] * b[:, 0]
    upright = np.abs(areas) <= 1e-13 * np.linalg.norm(a, axis=1) * np.linalg.norm(b, axis=1)
    mixed = scrambled(np.where(areas[:, None] > 0, numbers, numbers[:, ::-1]))
    if repeated(comm, (mixed + scrambled(np.roll(mixed, 1, axis=1))).ravel(), 1) or anywhere(comm, upright):
        raise not_a_plan(path)


def _diagonals(points: Array, corners: Array) -> tuple[Array, Array]:
    """Two vectors for each triangle or quadrilateral, whose cross product is twice its area."""
    return points[corners[:, 2]] - points[corners[:, 0]], points[corners[:, -1]] - points[corners[:, 1]]
