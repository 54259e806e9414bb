"""From a mesh as its file holds it to one of a single cell type, in its own dimension."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import replace
from itertools import combinations
from pathlib import Path

from mpi4py import MPI

import numpy as np

from fem_inverse.core.arrays import Array
from fem_inverse.core.errors import InputError
from fem_inverse.core.exchange import routed
from fem_inverse.core.parallel import anywhere, on_root, total
from fem_inverse.fem.distribute import PlainGroup, PlainMesh, distinct_rows
from fem_inverse.fem.domain import Group
from fem_inverse.fem.partition import bisected
from fem_inverse.io.mesh.cells import SECOND_ORDER, WITHOUT_CENTRES, has_repeats, to_simplices, with_centre_nodes
from fem_inverse.io.mesh.pieces import facet_keys, find_pieces, nodes_of, overlap, remarks, repeated, written
from fem_inverse.io.mesh.plan import check_unfolded, kept_axes, not_a_plan
from fem_inverse.io.mesh.raw import SHAPES, Block, Label, RawMesh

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
    named = {label: block.dimension for block in raw.blocks for label in block.labels if label[0]}
    blocks, raw.blocks = _filled(comm, raw.blocks), []
    dimension = _cell_dimension(comm, blocks, total(comm, len(raw.points)), path)
    mesh = _in_one_piece(comm, raw.points, blocks, dimension, path)
    if (mesh.shape, mesh.cells.shape[1]) in WITHOUT_CENTRES:
        assert comm.size == 1, "neighbours on other ranks would have to agree on the new nodes"
        points, cells = with_centre_nodes(mesh.points, mesh.cells)
        mesh = replace(mesh, points=points, cells=cells)
    tagged = {(group.name, group.number) for group in mesh.groups}
    untagged = [Group(*label, size, np.zeros(0, np.int32)) for label, size in named.items() if label not in tagged]
    return replace(mesh, warnings=raw.warnings + mesh.warnings, untagged=untagged)


def _in_one_piece(comm: MPI.Comm, points: Array, blocks: list[Block], dimension: int, path: Path) -> PlainMesh:
    """With its pieces joined where their nodes coincide, and a warning of what stays apart."""
    mesh, draped = _uniform(comm, points, blocks, dimension, path)
    pieces = before = find_pieces(comm, mesh)
    doubled = overlap(comm, pieces) if draped or len(pieces.sizes) > 1 else None
    if draped and doubled is not None:
        raise not_a_plan(path)
    old = new = np.zeros(0, int)
    if len(pieces.sizes) > 1:
        # Pieces that overlap may have inner nodes in common too.
        skin = (pieces if doubled is None else find_pieces(comm, mesh, inner=True)).skin
        old, new = on_root(comm, lambda: skin.coincident() if len(skin.nodes) else (old, new))
    if len(old):
        # Cells that were split must be split anew, so that both sides of a joint agree.
        if not anywhere(comm, [len(block.nodes) for block in blocks if block.dimension == dimension]):
            regions = [group for group in mesh.groups if group.dimension == dimension]
            whole = Block(mesh.shape, mesh.cells)
            blocks += [whole, *(whole.part(group.members, (group.name, group.number)) for group in regions)]
        blocks = [replace(block, nodes=_replaced(block.nodes, old, new)) for block in blocks]
        mesh, _ = _uniform(comm, points, blocks, dimension, path)
        if repeated(comm, facet_keys(mesh), 2):
            where = "" if doubled is None else f", as at {written(doubled)}"
            raise InputError(f"its pieces overlap{where}; cut one out of the other in the mesher", path)
        pieces = find_pieces(comm, mesh)
        mesh.warnings.append(
            f"The mesh came in {len(before.sizes)} pieces with coincident nodes that were not joined. "
            f"They were joined at {len(np.unique(new))} nodes."
        )
        if dropped := before.sizes.sum() - pieces.sizes.sum():
            mesh.warnings.append(f"{dropped} cells lay exactly on top of others, and count only once.")
    mesh.warnings.extend(remarks(comm, mesh, pieces, len(old) > 0))
    return mesh


def _replaced(nodes: Array, old: Array, new: Array) -> Array:
    places = np.searchsorted(old, nodes).clip(max=len(old) - 1)
    return np.where(old[places] == nodes, new[places], nodes)


def _uniform(comm: MPI.Comm, points: Array, blocks: list[Block], dimension: int, path: Path) -> tuple[PlainMesh, bool]:
    """The mesh with each cell once, and whether it has relief. Cells that need no change leave their blocks."""
    warnings: list[str] = []
    blocks = _one_cell_type(comm, blocks, dimension, warnings)
    shape, cells, sources = _take_cells(blocks, dimension)
    if not anywhere(comm, len(cells)):
        raise InputError("all its cells have repeated corners, and so no area or volume; repair the mesh", path)
    corner_count = SHAPES[shape][1]

    near, local = nodes_of(comm, points, cells)
    axes, relief = kept_axes(comm, near, local[:, :corner_count], dimension, path)
    if comm.size > 1:
        # Copies of a cell must meet on one rank, so its place must not depend on the order of its corners.
        places = np.column_stack([_middles(near[:, axis], local[:, :corner_count]) for axis in axes])
        cells, sources = routed(comm, bisected(comm, places), cells, sources)
        del places
    del near, local
    first, copies = distinct_rows(np.sort(cells[:, :corner_count]))
    points, cells = points[:, axes], cells[first]
    near, local = nodes_of(comm, points, cells)
    if relief:
        check_unfolded(comm, near, local[:, :corner_count], cells[:, :corner_count], path)
    _check_volumes(comm, near, local, shape, path)
    del near, local

    groups, degree = _groups(blocks, shape, copies, sources), 1 if cells.shape[1] == corner_count else 2
    letters = "".join("xyz"[axis] for axis in axes)
    return PlainMesh(points, cells, shape, degree, groups, letters, warnings + relief), bool(relief)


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
    if len(shapes) > 1 or shape not in SECOND_ORDER or collapsed:
        pieces = "triangles" if dimension == 2 else "tetrahedra"
        warnings.append(
            f"The mesh's cells ({', '.join(sorted(shapes))}) were split into {'straight ' * curved}{pieces}."
        )
        return [to_simplices(block) for block in blocks]
    if curved and not (len(counts) == 1 and counts.pop() in SECOND_ORDER[shape]):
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
        where = written(min(comm.allreduce(places)))
        raise InputError(f"{count} cells have no area or volume, the first at {where}; repair the mesh", path)


def _groups(blocks: list[Block], shape: str, copies: Array, sources: Array) -> list[PlainGroup]:
    """`copies` has the kept cell that stands for each cell as read, and `sources` has the block that it came from."""
    ends = np.cumsum(np.bincount(sources, minlength=len(blocks)))
    members: dict[tuple[Label, int], list[Array]] = defaultdict(list)
    for block, cells in zip(blocks, np.split(copies[np.argsort(sources, kind="stable")], ends[:-1]), strict=True):
        for label in block.labels:
            members[label, block.dimension].append(cells if block.shape == shape else _as_facets(block, shape))
    return [PlainGroup(*label, size, np.concatenate(arrays)) for (label, size), arrays in members.items()]


def _as_facets(block: Block, shape: str) -> Array:
    """The corners of elements that may lie on cells of that shape."""
    if (block.shape, shape) == ("quadrilateral", "tetrahedron"):  # the cells may have either diagonal
        return block.corners[:, list(combinations(range(4), 3))].reshape(-1, 3)
    return np.zeros((0, 4), np.int64) if (block.shape, shape) == ("triangle", "hexahedron") else block.corners
