"""A linear fit restated on a grid of about a thousand points, where trying a prior costs no solve on the mesh."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from fem_inverse.core.arrays import Array
from fem_inverse.core.matrices import sparse_matrix
from fem_inverse.core.operator import HasFixedState
from fem_inverse.core.parallel import bounding_box, joined, total
from fem_inverse.core.resources import Owner
from fem_inverse.core.space import Space
from fem_inverse.priors.matern import ROBIN, boundary_normals
from fem_inverse.solvers.linear.columns import Columns

# Points along each axis, by dimension. They resolve what a thousand noisy readings can.
_POINTS = {1: 200, 2: 33, 3: 12}
# The grid's lines are quantiles of this many nodes, which places them to a fraction of their spacing.
_SAMPLE = 20_000


@dataclass(frozen=True)
class CoarseFit:
    """All on rank 0. `rows` is Kᵀ on the grid, and `flat` has what a constant unknown gives. Both are whitened.

    Attributes:
        stiffness: As CSR arrays.
        boundary, fixed: The Robin term for a length of one, and its part on which the model's state is fixed.
    """

    size: float
    mass: Array
    stiffness: tuple[Array, Array, Array]
    boundary: Array
    fixed: Array
    rows: Array
    flat: Array
    readings: Array


def has_grid(space: Space) -> bool:
    return space.has_neighbours and space.fills_grid and space.coordinates().shape[1] in _POINTS


def coarsened(columns: Columns, scales: Any = 1.0) -> tuple[CoarseFit, Any]:
    """For the readings in use, and an unknown that is `scales` times the grid's. Also the interpolation."""
    space, model = columns.problem.domain, columns.problem.model
    hats, comm = _hats(space), space.comm
    with Owner() as scope:
        spread = scope.own(sparse_matrix(comm, hats.shape[1] * (comm.rank == 0), hats.indptr, hats.indices, hats.data))
        stiffness = scope.own(scope.own(space.stiffness()).ptap(spread)).getValuesCSR()
    normals = boundary_normals(space)
    areas = ROBIN[normals.shape[1]] * np.linalg.norm(normals, axis=1)
    fixed = areas * (model.fixed_unknowns if isinstance(model, HasFixedState) else 0)
    mass, boundary, fixed = total(comm, hats.T @ np.column_stack([space.volumes, areas, fixed])).T
    blocks = [(hats.T @ (loads.T * scales).T, loads.sum(axis=0)) for loads in columns.all_loads()]
    rows, flat = (total(comm, np.hstack(part)) for part in zip(*blocks, strict=True))
    rows, flat = columns.whitened(rows.T).T, columns.whitened(flat)
    return CoarseFit(space.length, mass, stiffness, boundary, fixed, rows, flat, columns.whitened_data()), hats


def _hats(space: Space) -> Any:
    """Interpolation from a tensor grid to this rank's nodes. Its lines are quantiles, so it is graded like the mesh."""
    from scipy import sparse  # late: SciPy takes a while

    points, sampled = space.coordinates(), np.abs(space.random(0)) * space.size <= _SAMPLE
    (low, high), (count, dimension) = bounding_box(space.comm, points), points.shape
    columns, values, size = np.zeros((count, 1), int), np.ones((count, 1)), 1
    # An irrational offset keeps the nodes of regular meshes away from rounding ties.
    for x in ((points - low) / np.where(high > low, high - low, 1.0) + np.pi % 1).round(8).T:
        lines = np.quantile(joined(space.comm, x[sampled]), np.linspace(0, 1, _POINTS[dimension]), method="nearest")
        lines = np.unique([*lines, lines[-1] + 1])
        place = np.interp(x, lines[:-1], np.arange(len(lines) - 1))[:, None]
        share, first, size = place % 1, columns * len(lines) + place.astype(int), size * len(lines)
        columns, values = np.hstack([first, first + 1]), np.hstack([values * (1 - share), values * share])
    hats = sparse.csr_matrix(
        (values.ravel(), (np.repeat(np.arange(count), 2**dimension), columns.ravel())), (count, size)
    )
    hats.eliminate_zeros()
    return hats[:, np.flatnonzero(total(space.comm, hats.getnnz(axis=0)))].sorted_indices()
