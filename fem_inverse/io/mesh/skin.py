"""The boundary of a mesh, on one rank, and where it meets itself."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fem_inverse.core.arrays import Array
from fem_inverse.fem.distribute import distinct_rows
from fem_inverse.io.mesh.cells import BETWEEN
from fem_inverse.io.mesh.raw import FACET_SHAPES

# Nodes coincide within this share of the shortest edge beside them. Files often have only six digits.
_COINCIDENT = 1e-3
# Two meshings of a curved face stay within this share of the way to the centres of their cells.
_TOUCHING = 0.25
_NEIGHBOURS = 3
# Looking for overlaps costs the number of places tried times that of the facets.
_OVERLAP_WORK = 10_000_000


@dataclass(frozen=True)
class Skin:
    """A row for each facet: its nodes, where its corners are, and its cell's centre, shortest edge and piece."""

    nodes: Array
    corners: Array
    behind: Array
    sizes: Array
    pieces: Array

    def coincident(self) -> tuple[Array, Array]:
        """Nodes, in ascending order, that coincide with those of other pieces, and the node to replace each."""
        numbers, first, facets = np.unique(self.nodes[:, : self._width], return_index=True, return_inverse=True)
        facets, reach = facets.reshape(-1, self._width), np.full(len(numbers), np.inf)
        np.minimum.at(reach, facets, _COINCIDENT * self.sizes[:, None])
        spots = _clusters(self.corners.reshape(facets.size, -1)[first], reach)
        # Both sides must have whole facets there. What would flow through single nodes depends on the mesh.
        whole = _among_several(spots[facets], self.pieces, len(numbers))[spots[facets]].all(axis=1)
        met = _among_several(spots[facets[whole]], self.pieces[whole], len(numbers))
        kept = np.where(met[spots], _least_in_class(spots, numbers), numbers)
        if (kept == numbers).all():
            return numbers[:0], numbers[:0]
        old, new = [numbers], [kept]
        if further := BETWEEN[FACET_SHAPES[self._width]][: self.nodes.shape[1] - self._width]:
            ends = np.stack([kept[facets][:, np.resize(between, 4)] for between in further], axis=1)
            old.append(self.nodes[:, self._width :].ravel())
            new.append(_least_in_class(distinct_rows(np.sort(ends.reshape(-1, 4)))[1], old[1]))
        numbers, first = np.unique(np.concatenate(old), return_index=True)
        kept = np.concatenate(new)[first]
        return numbers[kept != numbers], kept[kept != numbers]

    def contacts(self, loosely: bool) -> tuple[Array, Array, Array]:
        """Pairs of facets that lie face to face, and whether their nodes match.

        Within one piece they must lie very close unless `loosely`, for a narrow notch is no contact.
        """
        from scipy.spatial import KDTree

        corners, centres, normals, depths = self._geometry
        count = min(1 + _NEIGHBOURS, len(centres))
        tree = KDTree(centres, balanced_tree=False, compact_nodes=False)
        nearest = tree.query(centres, count)[1].reshape(-1, count)
        one, column = np.nonzero(_dot(normals[:, None], normals[nearest]) < -0.7)
        other = nearest[one, column]
        apart, close = centres[other] - centres[one], _COINCIDENT * self.sizes[[one, other]].min(axis=0) / self._extent
        reach = _TOUCHING * depths[[one, other]].min(axis=0)
        reach = np.where(loosely | (self.pieces[one] != self.pieces[other]), reach, np.minimum(reach, close))
        level = np.abs(_dot(apart, normals[one])) <= reach
        one, other, apart, close = one[level], other[level], apart[level], close[level]
        # A centre is over a facet if it is on the inner side of each of its ends, or edges.
        spokes = corners[one] - centres[one, None]
        outward = spokes
        if self._width > 2:
            outward = np.cross(np.roll(spokes, -1, axis=1) - spokes, normals[one, None])
        limits = _dot(outward, spokes)
        over = (_dot(outward, apart[:, None]) * np.sign(limits) <= 1.001 * np.abs(limits)).all(axis=1)
        return one[over], other[over], (np.linalg.norm(apart, axis=1) <= close)[over]

    def overlap(self) -> Array | None:
        """A place that the mesh covers twice, if a sample of its boundary cells has one."""
        corners, centres, normals, _ = self._geometry
        count = int(np.clip(_OVERLAP_WORK // self.nodes[:, : self._width].size, 2, 100))
        smallest = np.unique(self.pieces, return_index=True)[1][-count:]
        for facet in np.unique(np.r_[smallest, np.linspace(0, len(centres) - 1, count).astype(int)]):
            place = (self.behind[facet] - self._origin) / self._extent
            if _windings(corners - place, centres - place, normals) > 1.5:
                return self.behind[facet]
        return None

    @property
    def _width(self) -> int:
        return self.corners.shape[1]

    @cached_property
    def _origin(self) -> Array:
        return self.corners.min(axis=(0, 1))

    @cached_property
    def _extent(self) -> float:
        return float((self.corners.max(axis=(0, 1)) - self._origin).max())

    @cached_property
    def _geometry(self) -> tuple[Array, Array, Array, Array]:
        """In a unit box: the corners, the centres, the outward normals, and how far behind the cells' centres are."""
        corners = (self.corners - self._origin) / self._extent
        centres, along = corners.mean(axis=1), corners[:, self._width // 2] - corners[:, 0]
        normals = along[:, ::-1] * [1, -1] if self._width == 2 else np.cross(along, corners[:, -1] - corners[:, 1])
        normals /= np.linalg.norm(normals, axis=1, keepdims=True).clip(min=1e-150)
        depths = _dot(normals, centres - (self.behind - self._origin) / self._extent)
        return corners, centres, normals * np.sign(depths)[:, None], np.abs(depths)


def components(count: int, one: Array, other: Array) -> Array:
    """The connected component of each of `count` items, given the pairs that are linked."""
    from scipy.sparse import coo_matrix
    from scipy.sparse.csgraph import connected_components

    return connected_components(coo_matrix((np.ones(len(one), bool), (one, other)), (count, count)), directed=False)[1]


def _clusters(places: Array, reach: Array) -> Array:
    """A number for each place, the same for those that are within each other's reach."""
    from scipy.spatial import KDTree

    first, spots = distinct_rows(places)
    places, reach = places[first], _least_in_class(spots, reach)[first]
    gaps, nearest = KDTree(places).query(places, list(range(2, 10)), distance_upper_bound=reach.max())
    one, column = np.nonzero(gaps <= np.minimum(reach[:, None], np.r_[reach, 0][nearest]))
    return components(len(places), one, nearest[one, column])[spots]


def _among_several(spots: Array, pieces: Array, count: int) -> Array:
    """Which of `count` spots are corners of facets of more than one piece."""
    low, high = np.full(count, pieces.max(initial=0)), np.zeros(count, int)
    np.minimum.at(low, spots, pieces[:, None])
    np.maximum.at(high, spots, pieces[:, None])
    return low < high


def _least_in_class(classes: Array, values: Array) -> Array:
    least = np.full(classes.max() + 1, values.max())
    np.minimum.at(least, classes, values)
    return least[classes]


def _dot(a: Array, b: Array) -> Array:
    return np.einsum("...d,...d->...", a, b)


def _windings(corners: Array, centres: Array, normals: Array) -> float:
    """How often the facets enclose the origin: the sum of the angles that they fill, in full turns."""
    a, b = corners, np.roll(corners, -1, axis=1)
    if corners.shape[2] == 2:
        a, b = a[:, 0], b[:, 0]
        angles = np.arctan2(np.abs(a[:, 0] * b[:, 1] - a[:, 1] * b[:, 0]), _dot(a, b))
        return float(angles @ np.sign(_dot(centres, normals))) / (2 * np.pi)
    # A fan from the centre cuts a warped facet alike from both sides. The angle is Van Oosterom and Strackee's.
    c = centres[:, None]
    turns = np.sign(_dot(np.cross(a - c, b - c).sum(axis=1), normals))[:, None]
    a, b, c = (v / np.linalg.norm(v, axis=2, keepdims=True).clip(min=1e-150) for v in (a, b, c))
    angles = np.arctan2(_dot(np.cross(a, b), c), 1 + _dot(a, b) + _dot(b, c) + _dot(c, a))
    return float((turns * angles).sum()) / (2 * np.pi)
