"""The total variation ∫|∇x| of a finite element function, by quadrature."""

from __future__ import annotations

import basix
import dolfinx
import numpy as np
import ufl

from fem_inverse.core.arrays import Array
from fem_inverse.core.sparse import Penalty
from fem_inverse.fem.compiling import compile_expression


def total_variation(space: dolfinx.fem.FunctionSpace, cells: Array, numbers: Array) -> Penalty:
    """Over these of this rank's own cells. `numbers` has the global index of the unknown at each node, ghosts too."""
    mesh, element = space.mesh, space.element.basix_element
    # Exact for linear simplices. Elsewhere enough points that only a constant has no variation.
    simplex = len(basix.geometry(element.cell_type)) == mesh.topology.dim + 1
    points, weights = basix.make_quadrature(element.cell_type, 2 * (element.degree - simplex))
    volume = abs(ufl.JacobianDeterminant(mesh))

    def evaluated(expression: ufl.core.expr.Expr, *shape: int) -> Array:
        values = compile_expression(expression, points, mesh.comm).eval(mesh, cells.astype(np.int32))
        return values.reshape(len(cells) * len(weights), *shape)

    shares = np.tile(weights, len(cells))
    slopes = evaluated(ufl.grad(ufl.TrialFunction(space)) * volume, mesh.geometry.dim, element.dim)
    indices = np.repeat(numbers[space.dofmap.list[cells]], len(weights), axis=0)
    return Penalty(slopes * shares[:, None, None], indices, evaluated(volume) * shares)
