"""What `clean` does, for a mesh of which each rank holds a slice. It also sends each cell to its rank."""

from __future__ import annotations

from collections import defaultdict
from pathlib import Path

from mpi4py import MPI

import numpy as np

from fem_inverse.core.arrays import Array
from fem_inverse.core.errors import InputError
from fem_inverse.core.exchange import fetched, routed
from fem_inverse.core.parallel import anywhere, bounding_box, total
from fem_inverse.fem.distribute import PlainGroup, PlainMesh, distinct_rows
from fem_inverse.fem.partition import bisected
from fem_inverse.io.mesh.clean import NOT_FINITE, cell_dimension, check_volumes, kept_axes, one_cell_type
from fem_inverse.io.mesh.raw import SHAPES, Label, RawMesh
from fem_inverse.io.numbers import LARGEST


def clean_slices(comm: MPI.Comm, raw: RawMesh, path: Path) -> PlainMesh:
    """Collective. Nodes keep the numbers that they have in the file, and `raw` loses its blocks."""
    warnings: list[str] = []
    dimension = cell_dimension(comm, raw.blocks, total(comm, len(raw.points)), path)
    blocks, raw.blocks = one_cell_type(comm, raw.blocks, dimension, warnings), []
    parts = [number for number, block in enumerate(blocks) if block.dimension == dimension]
    shape, cells = blocks[parts[0]].shape, np.concatenate([blocks[number].nodes for number in parts])
    sources = np.repeat(np.array(parts, np.int32), [len(blocks[number].nodes) for number in parts])
    for number in parts:
        blocks[number].nodes = cells[:0].copy()  # frees a copy of the mesh
    corner_count = SHAPES[shape][1]

    points, local = _nodes_of(comm, raw.points, cells)
    if anywhere(comm, ~(np.abs(points) < LARGEST)):
        raise InputError(NOT_FINITE, path)
    low, high = bounding_box(comm, points)
    axes = kept_axes(high - low, dimension, path)
    if comm.size > 1:
        # Copies of a cell must meet on one rank, so its place must not depend on the order of its corners.
        places = np.column_stack([_middles(points[:, axis], local[:, :corner_count]) for axis in axes])
        cells, sources = routed(comm, bisected(comm, places), cells, sources)
        del places
    del local
    first, copies = distinct_rows(np.sort(cells[:, :corner_count]))
    cells = cells[first]
    points, local = _nodes_of(comm, raw.points, cells)
    check_volumes(comm, points[:, axes], local, shape, path)

    members: dict[tuple[Label, int], list[Array]] = defaultdict(list)
    for number, block in enumerate(blocks):
        for label in block.labels:
            entities = copies[sources == number] if block.dimension == dimension else block.corners
            members[label, block.dimension].append(entities)
    groups = [PlainGroup(*label, size, np.concatenate(arrays)) for (label, size), arrays in members.items()]
    degree = 1 if cells.shape[1] == corner_count else 2
    return PlainMesh(raw.points[:, axes], cells, shape, degree, groups, "".join("xyz"[axis] for axis in axes), warnings)


def _nodes_of(comm: MPI.Comm, points: Array, cells: Array) -> tuple[Array, Array]:
    """The points of this rank's cells, and the cells as indices into them."""
    used = np.unique(cells)
    return fetched(comm, points, used), np.searchsorted(used, cells)


def _middles(coordinates: Array, cells: Array) -> Array:
    low, high = np.full(len(cells), np.inf), np.full(len(cells), -np.inf)
    for corners in cells.T:
        values = coordinates[corners]
        np.minimum(low, values, out=low)
        np.maximum(high, values, out=high)
    return (low + high) / 2
