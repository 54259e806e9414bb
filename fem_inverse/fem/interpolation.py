"""From numbers, functions and UFL to nodal values, and back."""

from __future__ import annotations

from typing import Any

import basix.ufl
import dolfinx
import numpy as np
import ufl

from fem_inverse.core.arrays import Array, as_real
from fem_inverse.core.errors import InputError
from fem_inverse.core.parallel import largest, together
from fem_inverse.fem import compat
from fem_inverse.fem.compiling import compile_expression
from fem_inverse.fem.inputs import require_usable

# Differences below this share of the values are rounding.
_ROUNDING = 1e-9


def as_function(space: dolfinx.fem.FunctionSpace, owned: Array, name: str = "f") -> dolfinx.fem.Function:
    function = dolfinx.fem.Function(space, name=name)
    function.x.array[: len(owned)] = owned
    function.x.scatter_forward()
    return function


def interpolated(space: dolfinx.fem.FunctionSpace, value: Any, name: str = "a field") -> Array:
    """This rank's nodal values of a number, a function of x, a DOLFINx function or a UFL expression.

    Where the cells around a node disagree, it takes their mean, which does not depend on their order.
    """
    function = dolfinx.fem.Function(space)
    if not isinstance(value, ufl.core.expr.Expr):
        with together(space.mesh.comm):
            values = as_real(value(space.tabulate_dof_coordinates().T) if callable(value) else value, name)
            if values.size != 1 and np.squeeze(values).shape != function.x.array.shape:
                raise InputError(f"{name} must have one number for each point, not an array of shape {values.shape}")
            function.x.array[:] = values.ravel()
    else:
        require_usable(space.mesh, value, name)
        if value.ufl_shape != ():
            raise InputError(f"{name} must be scalar, not of shape {value.ufl_shape}")
        if isinstance(value, dolfinx.fem.Function) and not value.function_space.element.basix_element.discontinuous:
            function.interpolate(value)
        else:
            function.x.array[:] = _added(space, _by_cell(space, value)) / np.maximum(_added(space, 1.0), 1)
    return function.x.array[: space.dofmap.index_map.size_local].copy()


def _cells(space: dolfinx.fem.FunctionSpace) -> Array:
    """The nodes of each cell that this rank owns."""
    return space.dofmap.list[: space.mesh.topology.index_map(space.mesh.topology.dim).size_local]


def _by_cell(space: dolfinx.fem.FunctionSpace, value: Any) -> Array:
    """What each of those cells has at its nodes."""
    mesh, nodes = space.mesh, _cells(space)
    if not isinstance(value, dolfinx.fem.Function):
        expression = compile_expression(value, compat.interpolation_points(space), mesh.comm)
        return expression.eval(mesh, np.arange(len(nodes), dtype=np.int32)).reshape(nodes.shape)
    element = space.element.basix_element
    parted = basix.ufl.element("P", element.cell_type, element.degree, element.lagrange_variant, discontinuous=True)
    function = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh, parted))
    function.interpolate(value)
    return function.x.array[_cells(function.function_space)]


def _added(space: dolfinx.fem.FunctionSpace, by_cell: Any) -> Array:
    sums, nodes = dolfinx.fem.Function(space).x, _cells(space)
    sums.array[:] = np.bincount(nodes.ravel(), np.broadcast_to(by_cell, nodes.shape).ravel(), len(sums.array))
    sums.scatter_reverse(dolfinx.la.InsertMode.add)
    return sums.array.copy()


def is_kept(space: dolfinx.fem.FunctionSpace, value: Any, nodal: Array) -> bool:
    """Whether `nodal` loses nothing of a DOLFINx function; or, of a formula, no jump between cells. Collective."""
    if not isinstance(value, ufl.core.expr.Expr):
        return True
    ours = as_function(space, nodal)
    if not isinstance(value, dolfinx.fem.Function):
        given, kept = _by_cell(space, value), ours.x.array[_cells(space)]
    elif value.ufl_element() == space.ufl_element():
        return True
    else:
        # A space of the higher degree holds both.
        degree = max(each.element.basix_element.embedded_superdegree for each in (space, value.function_space))
        both = dolfinx.fem.functionspace(space.mesh, ("Lagrange", degree))
        given, kept = _by_cell(both, value), _by_cell(both, ours)
    finite, comm = np.isfinite(given) & np.isfinite(kept), space.mesh.comm
    return largest(comm, np.abs(given[finite] - kept[finite])) <= _ROUNDING * largest(comm, np.abs(given[finite]))
