"""Each reading's nearest neighbours, whichever ranks hold them."""

from __future__ import annotations

from mpi4py import MPI

import numpy as np

from fem_inverse.core.arrays import Array
from fem_inverse.core.exchange import routed


def nearest_values(comm: MPI.Comm, points: Array, values: Array, count: int) -> Array:
    """For each of this rank's points, the values at the `count` nearest others. Collective."""
    from scipy.spatial import KDTree  # late: SciPy takes a while

    def search(among: Array) -> tuple[Array, Array]:
        return KDTree(among, balanced_tree=False).query(points, range(2, count + 2))

    if comm.size == 1:
        return values[search(points)[1]]
    # No neighbour is farther off than the farthest that this rank finds among its own points.
    reach = search(points)[0].max() if len(points) else 0.0
    box = points.min(axis=0, initial=np.inf) - reach, points.max(axis=0, initial=-np.inf) + reach
    wanted = [np.flatnonzero(((low <= points) & (points <= high)).all(axis=1)) for low, high in comm.allgather(box)]
    rows, ranks = np.concatenate(wanted), np.repeat(np.arange(comm.size), [*map(len, wanted)])
    around, their_values = routed(comm, ranks, points[rows], values[rows])
    return their_values[search(around)[1]] if len(points) else np.zeros((0, count))
