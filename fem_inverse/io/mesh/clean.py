"""From a mesh as its file holds it to one of a single cell type, in its own dimension."""

from __future__ import annotations

from collections import defaultdict
from pathlib import Path

from mpi4py import MPI

import numpy as np

from fem_inverse.core.arrays import Array
from fem_inverse.core.errors import InputError
from fem_inverse.core.parallel import anywhere, total
from fem_inverse.fem.distribute import PlainGroup, PlainMesh, distinct_rows
from fem_inverse.io.mesh.cells import has_repeats, to_simplices, with_centre_nodes
from fem_inverse.io.mesh.raw import SHAPES, Block, Label, RawMesh
from fem_inverse.io.numbers import LARGEST

_SECOND_ORDER = {"triangle": (6,), "quadrilateral": (8, 9), "tetrahedron": (10,), "hexahedron": (20, 27)}
# The corners that span each shape from its first, and those opposite for the second check.
_FRAMES = {
    "triangle": [[0, 1, 2]],
    "quadrilateral": [[0, 1, 3], [2, 3, 1]],
    "tetrahedron": [[0, 1, 2, 3]],
    "hexahedron": [[0, 1, 3, 4], [6, 5, 7, 2]],
}
_CELLS_AT_ONCE = 65_536
NOT_FINITE = "a node's coordinates are not finite, or far too large; export the mesh again"


def clean(raw: RawMesh, path: Path) -> PlainMesh:
    blocks, warnings, comm = [block for block in raw.blocks if len(block.nodes)], list(raw.warnings), MPI.COMM_SELF
    dimension = cell_dimension(comm, blocks, len(raw.points), path)
    blocks = one_cell_type(comm, blocks, dimension, warnings)
    parts = [block for block in blocks if block.dimension == dimension]
    shape, cells = parts[0].shape, np.concatenate([block.nodes for block in parts])
    corner_count = SHAPES[shape][1]
    first, copies = distinct_rows(np.sort(cells[:, :corner_count]))
    points, cells = raw.points, cells[first]
    if (shape, cells.shape[1]) in (("quadrilateral", 8), ("hexahedron", 20)):
        points, cells = with_centre_nodes(points, cells)

    used = np.unique(cells)
    numbers = np.full(len(points), -1)
    numbers[used] = np.arange(len(used))
    points, cells = points[used], numbers[cells]
    if not (np.abs(points) < LARGEST).all():
        raise InputError(NOT_FINITE, path)
    axes = kept_axes(np.ptp(points, axis=0), dimension, path)
    points = points[:, axes]
    check_volumes(comm, points, cells, shape, path)

    members: dict[tuple[Label, int], list[Array]] = defaultdict(list)
    start = 0
    for block in blocks:
        entities = numbers[block.corners]
        if block.dimension == dimension:
            entities, start = copies[start : start + len(entities)], start + len(entities)
        for label in block.labels:
            members[label, block.dimension].append(entities)
    groups = [PlainGroup(*label, size, np.concatenate(arrays)) for (label, size), arrays in members.items()]
    degree = 1 if cells.shape[1] == corner_count else 2
    return PlainMesh(points, cells, shape, degree, groups, "".join("xyz"[axis] for axis in axes), warnings)


def cell_dimension(comm: MPI.Comm, blocks: list[Block], node_count: int, path: Path) -> int:
    """It also checks that the nodes exist. Like the next two, it is collective over the ranks that hold the blocks."""
    dimension = max((block.dimension for block in blocks), default=0)
    if dimension < 2:
        raise InputError(
            "it holds no 2D or 3D cells; in Gmsh, put the surface or volume in a physical group too, or save all",
            path,
        )
    if any(block.nodes.shape[1] < SHAPES[block.shape][1] for block in blocks):
        raise InputError("a cell has too few nodes for its type; export the mesh again", path)
    if anywhere(comm, [b.nodes.min(initial=0) < 0 or b.nodes.max(initial=0) >= node_count for b in blocks]):
        raise InputError("a cell refers to a node that the file does not define; export the mesh again", path)
    return dimension


def one_cell_type(comm: MPI.Comm, blocks: list[Block], dimension: int, warnings: list[str]) -> list[Block]:
    cells = [block for block in blocks if block.dimension == dimension]
    shapes, counts = {block.shape for block in cells}, {block.nodes.shape[1] for block in cells}
    shape, curved = cells[0].shape, any(block.nodes.shape != block.corners.shape for block in cells)
    collapsed = anywhere(comm, [has_repeats(block.corners).any() for block in cells])
    if len(shapes) > 1 or shape not in _SECOND_ORDER or collapsed:
        pieces = "triangles" if dimension == 2 else "tetrahedra"
        warnings.append(
            f"The mesh's cells ({', '.join(sorted(shapes))}) were split into {'straight ' * curved}{pieces}."
        )
        return [to_simplices(block) for block in blocks]
    if curved and not (len(counts) == 1 and counts.pop() in _SECOND_ORDER[shape]):
        warnings.append("Only cells of first or second order are supported, so the mesh's cells were made straight.")
        return [Block(block.shape, block.corners, block.labels) for block in blocks]
    return blocks


def check_volumes(comm: MPI.Comm, points: Array, cells: Array, shape: str, path: Path) -> None:
    count = 0
    places: list[list[float]] = []
    for start in range(0, len(cells), _CELLS_AT_ONCE):
        frames = points[cells[start : start + _CELLS_AT_ONCE, _FRAMES[shape]]]
        sides = frames[:, :, 1:] - frames[:, :, :1]
        with np.errstate(all="ignore"):  # a side may be subnormal
            volumes = np.linalg.det(sides)
        flat = np.abs(volumes).max(axis=1) <= 1e-13 * np.prod(np.linalg.norm(sides[:, 0], axis=2), axis=1)
        count += int(flat.sum())
        places = sorted(places + frames[flat, 0, 0].tolist())[:1]
    if count := total(comm, count):
        where = ", ".join(f"{x:.8g}" for x in min(comm.allreduce(places)))
        raise InputError(f"{count} cells have no area or volume, the first at ({where}); repair the mesh", path)


def kept_axes(extents: Array, dimension: int, path: Path) -> list[int]:
    """The axes to keep: a flat mesh loses the one along which it does not extend."""
    if dimension == 3:
        return [0, 1, 2]
    if extents.min() > 1e-6 * extents.max():
        raise InputError(
            "its 2D cells form a surface in space; give a flat mesh at constant x, y or z, or a 3D mesh "
            "(in Gmsh, put the volume in a physical group too)",
            path,
        )
    return [axis for axis in range(3) if axis != extents.argmin()]
