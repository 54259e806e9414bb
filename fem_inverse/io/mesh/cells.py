"""Turning cells that DOLFINx cannot take into ones that it can. Nodes are in VTK's order."""

from __future__ import annotations

import numpy as np

from fem_inverse.core.arrays import Array
from fem_inverse.io.mesh.raw import FACET_SHAPES, FACETS, SHAPES, Block, RawMesh

# The shapes and node counts that need `with_centre_nodes`.
WITHOUT_CENTRES = (("quadrilateral", 8), ("hexahedron", 20))
_HEXAHEDRON_EDGES = [[0, 1], [1, 2], [2, 3], [3, 0], [4, 5], [5, 6], [6, 7], [7, 4], [0, 4], [1, 5], [2, 6], [3, 7]]
_HEXAHEDRON_FACES = [[0, 3, 7, 4], [1, 2, 6, 5], [0, 1, 5, 4], [3, 2, 6, 7], [0, 1, 2, 3], [4, 5, 6, 7]]
# The corners that each further node of a second-order cell lies between.
BETWEEN = {
    "interval": [[0, 1]],
    "triangle": FACETS["triangle"],
    "quadrilateral": [*FACETS["quadrilateral"], [0, 1, 2, 3]],
    "tetrahedron": [*FACETS["triangle"], [0, 3], [1, 3], [2, 3]],
    "hexahedron": [*_HEXAHEDRON_EDGES, *_HEXAHEDRON_FACES, list(range(8))],
}
SECOND_ORDER = {"triangle": (6,), "quadrilateral": (8, 9), "tetrahedron": (10,), "hexahedron": (20, 27)}
_CELLS_SAMPLED = 2000


def facet_nodes(shape: str, count: int, corners: list[int]) -> list[int]:
    """All nodes of the facet with these corners, in a cell of `count` nodes."""
    further = [set(between) for between in BETWEEN[shape]]
    wanted = ({corners[k] for k in between} for between in BETWEEN[FACET_SHAPES[len(corners)]])
    return [node for node in [*corners, *(SHAPES[shape][1] + further.index(w) for w in wanted)] if node < count]


def put_in_order(raw: RawMesh) -> None:
    """Sort the further nodes of second-order cells by where they lie.

    Each format has its own order, and some have several, by the program that wrote the file.
    """
    for shape, count in {(block.shape, block.nodes.shape[1]) for block in raw.blocks}:
        if count not in SECOND_ORDER.get(shape, ()):
            continue
        from scipy.optimize import linear_sum_assignment

        blocks, corners = [b for b in raw.blocks if (b.shape, b.nodes.shape[1]) == (shape, count)], SHAPES[shape][1]
        cells = np.concatenate([block.nodes[:: 1 + len(block.nodes) // _CELLS_SAMPLED] for block in blocks])
        with np.errstate(all="ignore"):  # the clean-up refuses nodes that are missing or not finite
            places = raw.points.take(cells, axis=0, mode="clip")
            places -= places[:, :1]
            places = np.nan_to_num(places / np.abs(places).max(axis=(1, 2), keepdims=True))
        middles = np.stack([places[:, between].mean(axis=1) for between in BETWEEN[shape][: count - corners]], axis=1)
        # The greatest sum of these products gives the least sum of squared distances.
        order = linear_sum_assignment(np.einsum("cid,cjd->ij", middles, places[:, corners:]), maximize=True)[1]
        for block in blocks:
            block.nodes = block.nodes[:, [*range(corners), *(corners + order)]]


def has_repeats(rows: Array) -> Array:
    return (np.diff(np.sort(rows, axis=1), axis=1) == 0).any(axis=1)


def to_simplices(block: Block) -> Block:
    return split(block)[0]


def split(block: Block) -> tuple[Block, Array]:
    """Simplices, and the cell that each is from. Faces are split from their lowest corner, so that neighbours agree."""
    corners = block.corners
    if block.shape == "quadrilateral":
        shape, simplices = "triangle", _triangles(corners)
    elif block.shape in ("pyramid", "wedge", "hexahedron"):
        apex, parts = corners.min(axis=1, keepdims=True), []
        for face in FACETS[block.shape]:
            triangles = _triangles(corners[:, face])
            parts.append(np.hstack([np.tile(apex, (len(face) - 2, 1)), triangles]))
        shape, simplices = "tetrahedron", np.concatenate(parts)
    else:
        shape, simplices = block.shape, corners
    # Faces that hold the apex, and collapsed cells, give simplices with a repeated corner.
    kept = np.flatnonzero(~has_repeats(simplices))
    return Block(shape, simplices[kept], block.labels), kept % max(len(corners), 1)


def _triangles(faces: Array) -> Array:
    if faces.shape[1] == 3:
        return faces
    turned = np.take_along_axis(faces, (faces.argmin(axis=1)[:, None] + np.arange(4)) % 4, axis=1)
    return np.concatenate([turned[:, [0, 1, 2]], turned[:, [0, 2, 3]]])


def with_centre_nodes(points: Array, cells: Array) -> tuple[Array, Array]:
    """8-node quadrilaterals as 9-node ones, and 20-node hexahedra as 27-node ones, of the same shape."""
    if cells.shape[1] == 8:
        centres = points[cells[:, 4:]].sum(axis=1) / 2 - points[cells[:, :4]].sum(axis=1) / 4
        return np.concatenate([points, centres]), np.column_stack([cells, len(points) + np.arange(len(cells))])
    faces = cells[:, [facet_nodes("hexahedron", 20, face) for face in _HEXAHEDRON_FACES]].reshape(-1, 8)
    _, first, shared = np.unique(np.sort(faces[:, :4]), axis=0, return_index=True, return_inverse=True)
    points, faces = with_centre_nodes(points, faces[first])
    centres = (points[cells[:, 8:]].sum(axis=1) - points[cells[:, :8]].sum(axis=1)) / 4
    added = np.column_stack([faces[shared.ravel(), 8].reshape(-1, 6), len(points) + np.arange(len(cells))])
    return np.concatenate([points, centres]), np.hstack([cells, added])
