"""The pieces of a mesh: sets of cells that are connected through facets. Every function is collective."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import combinations

from mpi4py import MPI

import numpy as np

from fem_inverse.core.arrays import Array
from fem_inverse.core.exchange import fetched, routed
from fem_inverse.core.parallel import anywhere, joined, joined_on_root, on_root, total
from fem_inverse.fem.distribute import PlainMesh
from fem_inverse.fem.domain import Group
from fem_inverse.io.mesh.cells import facet_nodes
from fem_inverse.io.mesh.raw import FACETS, SHAPES
from fem_inverse.io.mesh.skin import Skin, components

_MOST_LISTED = 5


@dataclass(frozen=True)
class Pieces:
    """The piece of each cell on this rank, and the cells in each piece, largest first. Only rank 0 has the skin."""

    of_cells: Array
    sizes: Array
    skin: Skin


def written(place: Array) -> str:
    return f"({', '.join(f'{x:.8g}' for x in place)})"


def nodes_of(comm: MPI.Comm, points: Array, cells: Array) -> tuple[Array, Array]:
    """The points of this rank's cells, and the cells as indices into them."""
    if comm.size == 1:  # a table of all nodes is affordable here, and much faster than a search
        wanted = np.zeros(len(points), bool)
        wanted[cells] = True
        return points[wanted], (np.cumsum(wanted) - 1)[cells]
    used = np.unique(cells)
    return fetched(comm, points, used), np.searchsorted(used, cells)


def scrambled(nodes: Array) -> Array:
    """SplitMix64. Sums of these tell sets of nodes apart, and sort far faster than rows do."""
    mixed = (nodes.astype(np.uint64) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        mixed ^= mixed >> np.uint64(shift)
        mixed *= np.uint64(factor)
    return mixed ^ (mixed >> np.uint64(31))


def facet_keys(mesh: PlainMesh) -> Array:
    """A number for each facet of each cell, which is the same from both sides."""
    keys = np.zeros((len(FACETS[mesh.shape]), len(mesh.cells)), np.uint64)
    for corner in range(SHAPES[mesh.shape][1]):
        mixed = scrambled(mesh.cells[:, corner])
        for row, facet in zip(keys, FACETS[mesh.shape], strict=True):
            if corner in facet:
                row += mixed
    return keys.T.ravel()


def repeated(comm: MPI.Comm, keys: Array, times: int) -> bool:
    """Whether a key occurs more than so many times over all ranks."""
    keys = np.sort(routed(comm, (keys % np.uint64(comm.size)).astype(np.int32), keys)[0])
    return anywhere(comm, keys[times:] == keys[:-times])


def find_pieces(comm: MPI.Comm, mesh: PlainMesh, inner: bool = False) -> Pieces:
    """With `inner`, the skin has the inner facets too."""
    facets, keys = FACETS[mesh.shape], facet_keys(mesh)
    parts, lone = _linked(keys, np.arange(len(keys), dtype=np.int32) // len(facets), len(mesh.cells))
    counts = comm.allgather(int(parts.max(initial=-1)) + 1)
    sizes, parts = joined_on_root(comm, np.bincount(parts)), parts + sum(counts[: comm.rank])

    # What has no twin on its own rank is little enough for one rank to take.
    sent = np.flatnonzero(lone | inner)
    cell, facet = np.divmod(sent, len(facets))
    near, local = nodes_of(comm, mesh.points, mesh.cells[cell, : SHAPES[mesh.shape][1]])
    shortest = np.full(len(cell), np.inf)
    for a, b in combinations(local.T, 2):
        np.minimum(shortest, np.linalg.norm(near[a] - near[b], axis=1), out=shortest)
    table = np.array([facet_nodes(mesh.shape, mesh.cells.shape[1], corners) for corners in facets])[facet]
    corners = near[np.take_along_axis(local, table[:, : len(facets[0])], axis=1)]
    rows = keys[sent], parts[cell], mesh.cells[cell[:, None], table], corners, near[local].mean(axis=1), shortest
    keys, owners, *columns = (joined_on_root(comm, array) for array in rows)

    pieces, lone = _linked(keys, owners, len(sizes))
    kept = np.flatnonzero(lone | inner)
    kept = kept[np.lexsort((keys[kept], columns[0][kept].min(axis=1)))]
    # Numbered by size and then by their facets, pieces do not depend on how the cells were dealt out.
    sizes = np.bincount(pieces, sizes).astype(int)
    firsts = np.full(len(sizes), len(kept))
    np.minimum.at(firsts, pieces[owners[kept]], np.arange(len(kept)))
    order = np.lexsort((firsts, -sizes))
    pieces, sizes = comm.bcast((np.argsort(order)[pieces], sizes[order]))
    nodes, corners, behind, shortest = (column[kept] for column in columns)
    return Pieces(pieces[parts], sizes, Skin(nodes, corners, behind, shortest, pieces[owners[kept]]))


def _linked(keys: Array, owners: Array, count: int) -> tuple[Array, Array]:
    """The components of `count` owners that equal keys link, and which keys occur only once."""
    order = np.argsort(keys)
    twins = np.flatnonzero(np.diff(keys[order]) == 0)
    one, other, lone = order[twins], order[twins + 1], np.ones(len(keys), bool)
    del order, twins
    lone[one] = lone[other] = False
    one, other = owners[one], owners[other]
    return components(count, one, other) if count else np.zeros(0, int), lone


def overlap(comm: MPI.Comm, pieces: Pieces) -> Array | None:
    return on_root(comm, lambda: pieces.skin.overlap() if len(pieces.skin.nodes) else None)


def remarks(comm: MPI.Comm, mesh: PlainMesh, pieces: Pieces, was_joined: bool) -> list[str]:
    """Warnings of pieces that are apart, and of boundaries that lie against each other."""
    found = on_root(comm, lambda: _contacts(pieces.skin, was_joined) if len(pieces.skin.nodes) else [])
    if len(pieces.sizes) == 1:
        return found
    listed = range(min(len(pieces.sizes), _MOST_LISTED))
    regions = [group for group in mesh.groups if group.dimension == len(mesh.axes)]
    held = np.array([np.isin(listed, pieces.of_cells[group.members]) for group in regions], int)
    held, described = total(comm, held.reshape(len(regions), len(listed))), []
    for piece in listed:
        corners = pieces.skin.corners[pieces.skin.pieces == piece]
        box = [corners.min(axis=(0, 1), initial=np.inf), corners.max(axis=(0, 1), initial=-np.inf)]
        low, high = joined(comm, np.array(box))[:2]
        names = [
            str(Group(g.name, g.number, 0, g.members)) for g, there in zip(regions, held, strict=True) if there[piece]
        ]
        within = f" in region {', '.join(names[:_MOST_LISTED])}{', …' * (len(names) > _MOST_LISTED)}" * bool(names)
        described.append(
            f"piece {piece + 1} has {pieces.sizes[piece]} cells from {written(low)} to {written(high)}{within}"
        )
    if others := len(pieces.sizes) - len(listed):
        described.append(f"{others} more have {pieces.sizes[len(listed) :].sum()} cells in all")
    if (place := overlap(comm, pieces)) is not None:
        found.append(f"Pieces of the mesh overlap, as at {written(place)}; cut one out of the other in the mesher.")
    return [f"The mesh is in {len(pieces.sizes)} separate pieces, which share no side: {'; '.join(described)}.", *found]


def _contacts(skin: Skin, was_joined: bool) -> list[str]:
    one, other, matching = skin.contacts(was_joined)
    within, found = skin.pieces[one] == skin.pieces[other], []

    def first(chosen: Array) -> tuple[int, int, str]:
        centres = skin.corners[one[chosen]].mean(axis=1)
        pair = np.lexsort(centres.T[::-1])[0]
        a, b = sorted(1 + skin.pieces[[one[chosen][pair], other[chosen][pair]]])
        return a, b, written(centres[pair])

    remedy = "The contact counts as boundary; mesh both sides together (in Gmsh, with BooleanFragments)."
    if (~within).any():
        a, b, place = first(~within)
        found.append(f"Pieces {a} and {b} touch, as at {place}, without matching nodes or sides. {remedy}")
    if (chosen := within & ~matching).any():
        found.append(f"Cells touch with sides that do not match, as at {first(chosen)[2]}. {remedy}")
    if (chosen := within & matching).any():
        found.append(
            f"The mesh has a slit inside one piece, as at {first(chosen)[2]}. It was left open, and both its faces "
            "count as boundary; if it is not meant, merge the coincident nodes in the mesher."
        )
    return found
