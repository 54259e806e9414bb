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
from fem_inverse.fem.elements import cell_entries, is_discontinuous, is_nodal, own_cells, owned_count, shape_of
from fem_inverse.fem.inputs import require_usable, terminals

# Differences below this share of the values are rounding.
_ROUNDING = 1e-9


def as_function(space: dolfinx.fem.FunctionSpace, owned: Array, name: str = "f") -> dolfinx.fem.Function:
    function = dolfinx.fem.Function(space, name=name)
    function.x.array[: len(owned)] = owned
    function.x.scatter_forward()
    return function


def as_expression(value: Any) -> Any:
    """It as UFL, if it is or holds any; else None."""
    if not any(True for _ in terminals(value)):
        return None
    return ufl.as_tensor(value) if isinstance(value, list | tuple) else value


def table_at(values: Any, count: int, shape: tuple[int, ...], name: str) -> Array:
    """A row for each of `count` points, from a constant or from what a function of x gave for them."""
    width = int(np.prod(shape))
    if shape and isinstance(values, list | tuple) and len({np.shape(each) for each in values}) > 1:
        values = np.broadcast_arrays(*values)
    values = as_real(values, name)
    if values.size == 1 or (shape and values.shape == shape):
        return np.broadcast_to(values.ravel(), (count, width))
    if values.size != width * count or np.squeeze(values).shape[-1] != (count if count != 1 else values.size):
        each = f"{width} numbers" if shape else "one number"
        raise InputError(f"{name} must have {each} for each point, not an array of shape {values.shape}")
    return values.reshape(width, count).T


def interpolated(space: dolfinx.fem.FunctionSpace, value: Any, name: str = "a field") -> Array:
    """This rank's entries of a constant, a function of x, a DOLFINx function or a UFL expression.

    Where the cells around a node disagree, it takes their mean, which does not depend on their order.
    """
    function, shape, expression = dolfinx.fem.Function(space), shape_of(space), as_expression(value)
    if expression is None:

        def table(x: Array) -> Array:
            return table_at(value(x) if callable(value) else value, x.shape[1], shape, name)

        with together(space.mesh.comm):
            if not is_nodal(space):
                function.interpolate(lambda x: np.ascontiguousarray(table(x).T))
            elif callable(value):
                function.x.array[:] = table(space.tabulate_dof_coordinates().T).ravel()
            else:
                function.x.array[:] = table(np.empty((0, len(function.x.array) // space.dofmap.bs))).ravel()
    else:
        require_usable(space.mesh, expression, name)
        if expression.ufl_shape != shape:
            raise InputError(
                f"{name} must be {f'of shape {shape}' if shape else 'scalar'}, not of shape {expression.ufl_shape}"
            )
        if _is_lagrange(expression) and not is_discontinuous(expression.function_space):
            function.interpolate(expression)
        elif not is_nodal(space):
            function.interpolate(compile_expression(expression, compat.interpolation_points(space), space.mesh.comm))
        else:
            function.x.array[:] = _added(space, _by_cell(space, expression)) / np.maximum(_added(space, 1.0), 1)
    return function.x.array[: owned_count(space)].copy()


def _is_lagrange(value: Any) -> bool:
    return isinstance(value, dolfinx.fem.Function) and is_nodal(value.function_space)


def _cells(space: dolfinx.fem.FunctionSpace) -> Array:
    """The entries of each cell that this rank owns."""
    return cell_entries(space, slice(len(own_cells(space))))


def _by_cell(space: dolfinx.fem.FunctionSpace, value: Any) -> Array:
    """What each of those cells has at its nodes."""
    mesh, nodes = space.mesh, _cells(space)
    if not _is_lagrange(value):
        expression = compile_expression(value, compat.interpolation_points(space), mesh.comm)
        return expression.eval(mesh, own_cells(space)).reshape(nodes.shape)
    element, shape = space.element.basix_element, shape_of(space) or None
    parted = basix.ufl.element(
        "P", element.cell_type, element.degree, element.lagrange_variant, discontinuous=True, shape=shape
    )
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
    if not _is_lagrange(value):
        given, kept = _by_cell(space, value), ours.x.array[_cells(space)]
    elif value.ufl_element() == space.ufl_element():
        return True
    else:
        # A space of the higher degree holds both.
        degree = max(each.element.basix_element.embedded_superdegree for each in (space, value.function_space))
        both = dolfinx.fem.functionspace(space.mesh, ("Lagrange", max(degree, 1), shape_of(space) or None))
        given, kept = _by_cell(both, value), _by_cell(both, ours)
    finite, comm = np.isfinite(given) & np.isfinite(kept), space.mesh.comm
    return largest(comm, np.abs(given[finite] - kept[finite])) <= _ROUNDING * largest(comm, np.abs(given[finite]))
