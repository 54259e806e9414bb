"""Dealing cells out to the ranks by position, which needs far less time and memory than a graph partitioner."""

from __future__ import annotations

from mpi4py import MPI

import numpy as np

from fem_inverse.core.arrays import Array

_BINS = 64
_ZOOMS = 4


def bisected(comm: MPI.Comm, points: Array) -> Array:
    """A rank for each of this rank's points, by recursive coordinate bisection. Equal points share a rank.

    Collective.
    """
    # A part goes by the first of its ranks, and `sizes` has their number.
    parts, sizes = np.zeros(len(points), np.int32), np.zeros(comm.size, int)
    sizes[0] = comm.size
    while sizes.max() > 1:
        lower = (sizes + 1) // 2
        above = _above(comm, parts, _along_longest_side(comm, parts, points), lower / np.maximum(sizes, 1))
        parts += np.where(above & (sizes > 1)[parts], lower[parts], 0)
        split = np.flatnonzero(sizes > 1)
        sizes[split + lower[split]] = sizes[split] - lower[split]
        sizes[split] = lower[split]
    return parts


def _along_longest_side(comm: MPI.Comm, parts: Array, points: Array) -> Array:
    """From 0 to 1 across the box of each point's part."""
    low, high = np.full((2, points.shape[1], comm.size), np.inf)
    for axis, coordinate in enumerate(points.T):
        np.minimum.at(low[axis], parts, coordinate)
        np.minimum.at(high[axis], parts, -coordinate)
    comm.Allreduce(MPI.IN_PLACE, low, MPI.MIN)
    comm.Allreduce(MPI.IN_PLACE, high, MPI.MIN)
    sides = -high - low
    axes = sides.argmax(axis=0)[parts]
    return (points[np.arange(len(points)), axes] - low[axes, parts]) / np.where(sides > 0, sides, 1.0)[axes, parts]


def _above(comm: MPI.Comm, parts: Array, places: Array, shares: Array) -> Array:
    """Which places lie above the given share of their part's. A histogram zooms in on each cut."""
    steps = (places * (_BINS**_ZOOMS - 1)).astype(np.int32)
    wanted = shares * comm.allreduce(np.bincount(parts, minlength=comm.size))
    cuts, near = np.zeros(comm.size, int), np.arange(len(parts))
    for zoom in reversed(range(_ZOOMS)):
        bins = steps[near] // _BINS**zoom % _BINS
        counts = np.bincount(parts[near] * _BINS + bins, minlength=comm.size * _BINS).reshape(-1, _BINS)
        comm.Allreduce(MPI.IN_PLACE, counts)
        below = counts.cumsum(axis=1) - counts
        chosen = (below <= wanted[:, None]).sum(axis=1) - 1
        wanted -= below[np.arange(comm.size), chosen]
        cuts, near = cuts * _BINS + chosen, near[bins == chosen[parts[near]]]
    return steps >= cuts[parts]
