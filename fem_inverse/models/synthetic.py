"""Synthetic readings, for trying a model out."""

from __future__ import annotations

from typing import Any

import numpy as np

from fem_inverse.core.arrays import Array
from fem_inverse.core.errors import InputError
from fem_inverse.core.history_space import HistorySpace
from fem_inverse.core.matrices import multiply
from fem_inverse.core.operator import Operator
from fem_inverse.core.parallel import joined
from fem_inverse.core.resources import Owner
from fem_inverse.core.space import Space, white_noise
from fem_inverse.core.table_space import TableSpace
from fem_inverse.fem.lagrange import LagrangeSpace
from fem_inverse.fem.probes import locate, probe_matrix

# As a share of the mesh's size.
_FARTHEST = 0.05
# The solvers draw from the first seeds, as when they sample readings, and must not meet the noise there.
_OWN_SEEDS = 2**40


def simulate(
    model: Operator, unknown: Any, *, noise: float = 0.0, seed: int = 0, like: Operator | None = None
) -> Array:
    """Synthetic readings with Gaussian noise, ready for a fit and the same on any number of ranks. Collective.

    Readings at sensors come as their whole table. Those that are a field come as this rank's entries.

    Args:
        model: Best on a finer mesh than the model that will be fitted, so that its errors are not the same.
        unknown: The true values: a dict from the unknowns' names, or those of the only one.
        noise: The standard deviation.
        like: The model that will be fitted. Readings that are a field are carried over to its mesh.
    """
    if not (np.isfinite(noise) and noise >= 0):
        raise InputError(f"the noise must be a number from 0, not {noise!r}")
    readings, space = model(model.domain.vector(model.entries(unknown))), (like or model).range
    if space is not model.range:
        readings = _carried(readings, model.range, space)
    readings = readings + noise * white_noise(space, [_OWN_SEEDS + seed])[:, 0]
    return space.gather(readings).reshape(space.table_shape) if isinstance(space, TableSpace) else readings


def _carried(block: Array, source: Space, target: Space) -> Array:
    if (
        isinstance(source, HistorySpace)
        and isinstance(target, HistorySpace)
        and np.array_equal(source.times, target.times)
    ):
        return _carried(source.table(block), source.base, target.base).ravel()
    if not (isinstance(source, LagrangeSpace) and isinstance(target, LagrangeSpace)):
        if (type(source), source.size) != (type(target), target.size):
            raise InputError("the two models must have the same sensors and times, or both read a field")
        return block
    width, columns = source.space.dofmap.index_map_bs, int(np.prod(block.shape[1:]))
    nodes = Space(target.comm, np.ones(target.local_size // width))
    points = joined(target.comm, target.points[::width])
    location = locate(source.geometry, points)
    # Round a curved boundary the two meshes differ, and the nearest node stands in.
    if (outside := np.isinf(location.distance)).any():
        from scipy.spatial import KDTree  # late: SciPy takes a while

        known = np.unique(joined(source.comm, source.points), axis=0)
        distances, nearest = KDTree(known).query(points[outside])
        if distances.max() > _FARTHEST * np.ptp(known, axis=0).max():
            raise InputError("the two models' meshes must cover the same domain")
        points[outside] = known[nearest]
        location = locate(source.geometry, points)
    with Owner() as scope:
        probe = scope.own(probe_matrix(source.space, location, nodes))
        return multiply(probe, source.spread(block).reshape(-1, width * columns)).reshape(-1, *block.shape[1:])
