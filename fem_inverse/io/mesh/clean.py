"""From a mesh as its file holds it to one of a single cell type, in its own dimension."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import replace
from pathlib import Path

from mpi4py import MPI

import numpy as np

from fem_inverse.core.arrays import Array
from fem_inverse.core.errors import InputError
from fem_inverse.core.exchange import fetched, routed
from fem_inverse.core.parallel import anywhere, bounding_box, total
from fem_inverse.fem.distribute import PlainGroup, PlainMesh, distinct_rows
from fem_inverse.fem.partition import bisected
from fem_inverse.io.mesh.cells import WITHOUT_CENTRES, has_repeats, to_simplices, with_centre_nodes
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


def clean(comm: MPI.Comm, raw: RawMesh, path: Path) -> PlainMesh:
    """Collective over the ranks that hold the mesh, each with a run of the points and a part of every block.

    Each cell goes to the rank that is to keep it. Nodes keep their numbers, used or not, and `raw` loses its blocks.
    """
    blocks, raw.blocks, warnings = _filled(comm, raw.blocks), [], list(raw.warnings)
    dimension = _cell_dimension(comm, blocks, total(comm, len(raw.points)), path)
    blocks = _one_cell_type(comm, blocks, dimension, warnings)
    shape, cells, sources = _take_cells(blocks, dimension)
    if not anywhere(comm, len(cells)):
        raise InputError("all its cells have repeated corners, and so no area or volume; repair the mesh", path)
    corner_count = SHAPES[shape][1]

    near, local = _nodes_of(comm, raw.points, cells)
    axes = _kept_axes(comm, near, dimension, path)
    if comm.size > 1:
        # Copies of a cell must meet on one rank, so its place must not depend on the order of its corners.
        places = np.column_stack([_middles(near[:, axis], local[:, :corner_count]) for axis in axes])
        cells, sources = routed(comm, bisected(comm, places), cells, sources)
        del places
    del near, local
    first, copies = distinct_rows(np.sort(cells[:, :corner_count]))
    points, cells = raw.points[:, axes], cells[first]
    _check_volumes(comm, *_nodes_of(comm, points, cells), shape, path)
    if (shape, cells.shape[1]) in WITHOUT_CENTRES:
        assert comm.size == 1, "neighbours on other ranks would have to agree on the new nodes"
        points, cells = with_centre_nodes(points, cells)

    groups, degree = _groups(blocks, dimension, copies, sources), 1 if cells.shape[1] == corner_count else 2
    return PlainMesh(points, cells, shape, degree, groups, "".join("xyz"[axis] for axis in axes), warnings)


def _filled(comm: MPI.Comm, blocks: list[Block]) -> list[Block]:
    """Those that have elements on some rank."""
    counts = total(comm, np.array([len(block.nodes) for block in blocks]))
    return [block for block, count in zip(blocks, counts, strict=True) if count]


def _cell_dimension(comm: MPI.Comm, blocks: list[Block], node_count: int, path: Path) -> int:
    """It also checks that the nodes exist."""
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


def _one_cell_type(comm: MPI.Comm, blocks: list[Block], dimension: int, warnings: list[str]) -> list[Block]:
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


def _take_cells(blocks: list[Block], dimension: int) -> tuple[str, Array, Array]:
    """The cells' shape, their nodes, and the number of each one's block. Those blocks are emptied, to save memory."""
    parts = [number for number, block in enumerate(blocks) if block.dimension == dimension]
    cells = np.concatenate([blocks[number].nodes for number in parts])
    sources = np.repeat(np.array(parts, np.int32), [len(blocks[number].nodes) for number in parts])
    for number in parts:
        blocks[number] = replace(blocks[number], nodes=cells[:0].copy())
    return blocks[parts[0]].shape, cells, sources


def _nodes_of(comm: MPI.Comm, points: Array, cells: Array) -> tuple[Array, Array]:
    """The points of this rank's cells, and the cells as indices into them."""
    if comm.size == 1:  # a table of all nodes is affordable here, and much faster than a search
        wanted = np.zeros(len(points), bool)
        wanted[cells] = True
        return points[wanted], (np.cumsum(wanted) - 1)[cells]
    used = np.unique(cells)
    return fetched(comm, points, used), np.searchsorted(used, cells)


def _kept_axes(comm: MPI.Comm, points: Array, dimension: int, path: Path) -> list[int]:
    """A flat mesh loses the axis along which it does not extend. It also checks that the points are finite."""
    if anywhere(comm, ~(np.abs(points) < LARGEST)):
        raise InputError("a node's coordinates are not finite, or far too large; export the mesh again", path)
    if dimension == 3:
        return [0, 1, 2]
    low, high = bounding_box(comm, points)
    extents = high - low
    if extents.min() > 1e-6 * extents.max():
        raise InputError(
            "its 2D cells form a surface in space; give a flat mesh at constant x, y or z, or a 3D mesh "
            "(in Gmsh, put the volume in a physical group too)",
            path,
        )
    return [axis for axis in range(3) if axis != extents.argmin()]


def _middles(coordinates: Array, cells: Array) -> Array:
    low, high = np.full(len(cells), np.inf), np.full(len(cells), -np.inf)
    for corners in cells.T:
        values = coordinates[corners]
        np.minimum(low, values, out=low)
        np.maximum(high, values, out=high)
    return (low + high) / 2


def _check_volumes(comm: MPI.Comm, points: Array, cells: Array, shape: str, path: Path) -> None:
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


def _groups(blocks: list[Block], dimension: int, copies: Array, sources: Array) -> list[PlainGroup]:
    """`copies` has the kept cell that stands for each cell as read, and `sources` has the block that it came from."""
    ends = np.cumsum(np.bincount(sources, minlength=len(blocks)))
    members: dict[tuple[Label, int], list[Array]] = defaultdict(list)
    for block, cells in zip(blocks, np.split(copies[np.argsort(sources, kind="stable")], ends[:-1]), strict=True):
        for label in block.labels:
            members[label, block.dimension].append(cells if block.dimension == dimension else block.corners)
    return [PlainGroup(*label, size, np.concatenate(arrays)) for (label, size), arrays in members.items()]
