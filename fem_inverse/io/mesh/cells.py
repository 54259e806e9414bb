"""Turning cells that DOLFINx cannot take into ones that it can. Nodes are in VTK's order."""

from __future__ import annotations

import numpy as np

from fem_inverse.core.arrays import Array
from fem_inverse.io.mesh.raw import Block

# The shapes and node counts that need `with_centre_nodes`.
WITHOUT_CENTRES = (("quadrilateral", 8), ("hexahedron", 20))
_HEXAHEDRON_FACES = [[0, 3, 7, 4], [1, 2, 6, 5], [0, 1, 5, 4], [3, 2, 6, 7], [0, 1, 2, 3], [4, 5, 6, 7]]
_HEXAHEDRON_FACE_EDGES = [
    [11, 19, 15, 16],
    [9, 18, 13, 17],
    [8, 17, 12, 16],
    [10, 18, 14, 19],
    [8, 9, 10, 11],
    [12, 13, 14, 15],
]
_FACES = {
    "pyramid": [[0, 1, 2, 3], [0, 1, 4], [1, 2, 4], [2, 3, 4], [3, 0, 4]],
    "wedge": [[0, 1, 2], [3, 4, 5], [0, 1, 4, 3], [1, 2, 5, 4], [2, 0, 3, 5]],
    "hexahedron": _HEXAHEDRON_FACES,
}


def has_repeats(rows: Array) -> Array:
    return (np.diff(np.sort(rows, axis=1), axis=1) == 0).any(axis=1)


def to_simplices(block: Block) -> Block:
    """Split each face and cell from its lowest-numbered corner, so that neighbours agree."""
    corners = block.corners
    if block.shape == "quadrilateral":
        shape, simplices = "triangle", _triangles(corners)
    elif block.shape in _FACES:
        apex, parts = corners.min(axis=1, keepdims=True), []
        for face in _FACES[block.shape]:
            triangles = _triangles(corners[:, face])
            parts.append(np.hstack([np.tile(apex, (len(face) - 2, 1)), triangles]))
        shape, simplices = "tetrahedron", np.concatenate(parts)
    else:
        shape, simplices = block.shape, corners
    # Faces that hold the apex, and collapsed cells, give simplices with a repeated corner.
    return Block(shape, simplices[~has_repeats(simplices)], block.labels)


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
    faces = np.concatenate([cells[:, _HEXAHEDRON_FACES], cells[:, _HEXAHEDRON_FACE_EDGES]], axis=2).reshape(-1, 8)
    _, first, shared = np.unique(np.sort(faces[:, :4]), axis=0, return_index=True, return_inverse=True)
    points, faces = with_centre_nodes(points, faces[first])
    centres = (points[cells[:, 8:]].sum(axis=1) - points[cells[:, :8]].sum(axis=1)) / 4
    added = np.column_stack([faces[shared.ravel(), 8].reshape(-1, 6), len(points) + np.arange(len(cells))])
    return np.concatenate([points, centres]), np.hstack([cells, added])
