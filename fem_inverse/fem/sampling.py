"""An expression at sensors, or at the nodes of a space."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import basix
import dolfinx
import numpy as np
import ufl
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives
from ufl.corealg.traversal import unique_pre_traversal

from fem_inverse.core.arrays import Array
from fem_inverse.core.matrices import multiply, sparse_matrix
from fem_inverse.core.resources import Owner
from fem_inverse.fem import compat
from fem_inverse.fem.domain import Domain
from fem_inverse.fem.elements import FunctionSpace, cell_entries, degree_of, may_jump, own_cells
from fem_inverse.fem.inputs import terminals
from fem_inverse.fem.probes import locate, locate_inside, places_in
from fem_inverse.fem.quantities import Sampled
from fem_inverse.fem.variables import Variable

# What is no polynomial within a cell is interpolated there, by this many degrees above those of its functions.
_EXTRA_DEGREES = 4
# In sizes of the mesh. It takes a point on the edge of several cells into one, the same on any number of ranks.
_NUDGE = 1e-9 * np.array([1, 2**-0.5, 0.1 * np.pi])


def at_points(domain: Domain, expression: Any, variables: Sequence[Variable], points: Array, size: int) -> Sampled:
    """The components of each point follow each other. This rank gets `size` of them."""
    mesh, width, location = domain.mesh, int(np.prod(expression.ufl_shape)), locate_inside(domain, points)
    expanded, (low, high) = expand_derivatives(expression), domain.box()
    if _may_jump(expanded):
        nudged = locate(domain, points + _NUDGE[: domain.dimension] * np.linalg.norm(high - low))
        if np.isfinite(nudged.distance).all():
            inside = location.distance[nudged.mine] == 0
            nudged.reference[inside] = places_in(domain, points[nudged.mine[inside]], nudged.cells[inside])
            location = nudged
    functions = [each for each in terminals(expression) if isinstance(each, dolfinx.fem.Function)]
    most = _EXTRA_DEGREES + max((degree_of(each.function_space) for each in functions), default=1)
    is_flat = compat.coordinate_element(mesh).dim == domain.dimension + 1
    degree = int(np.max(estimate_total_polynomial_degree(expanded))) + (not is_flat)
    if any(
        isinstance(node, ufl.classes.MathFunction | ufl.classes.Division) for node in unique_pre_traversal(expanded)
    ):
        degree = most
    element = basix.create_element(
        basix.ElementFamily.P, mesh.basix_cell(), int(np.clip(degree, 1, most)), basix.LagrangeVariant.gll_warped
    )
    weights = np.zeros((0, element.dim))
    if len(location.cells):
        weights = element.tabulate(0, location.reference)[0, ..., 0]
    columns = np.broadcast_to(location.mine[:, None, None] * width + np.arange(width), (*weights.shape, width))
    values = np.repeat(weights.ravel(), width)
    spread = sparse_matrix(mesh.comm, size, np.arange(len(values) + 1), columns.ravel(), values)
    return Sampled(mesh, expression, variables, location.cells, element.points, spread)


def _may_jump(expression: Any) -> bool:
    return any(
        isinstance(node, ufl.classes.Grad) or (isinstance(node, dolfinx.fem.Function) and may_jump(node.function_space))
        for node in unique_pre_traversal(expression)
    )


def at_nodes(
    space: FunctionSpace, expression: Any, variables: Sequence[Variable], targets: Array, size: int
) -> Sampled:
    """`targets` has the global place of each entry of a function's array, or −1. The cells at a node are averaged."""
    cells = own_cells(space)
    cells = cells[(targets[cell_entries(space, cells)] >= 0).any(axis=1)]
    columns = targets[cell_entries(space, cells)].ravel()
    wanted = columns >= 0
    spread = sparse_matrix(space.mesh.comm, size, np.r_[0, np.cumsum(wanted)], columns[wanted], np.ones(wanted.sum()))
    with Owner() as scope:
        shares = scope.own(spread.createVecRight())
        shares.array_w[:] = 1 / np.maximum(multiply(spread, np.ones(len(columns)), transpose=True), 1)
        spread.diagonalScale(None, shares)
    return Sampled(space.mesh, expression, variables, cells, compat.interpolation_points(space), spread)
