"""Values that are given for a state: on groups of the mesh, or everywhere at the start."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any

import dolfinx
import numpy as np
import ufl
from petsc4py import PETSc

from fem_inverse.core.arrays import Array, by_row
from fem_inverse.core.calls import takes_time
from fem_inverse.core.errors import InputError
from fem_inverse.core.matrices import signed_size
from fem_inverse.core.parallel import anywhere, together
from fem_inverse.core.resources import Owner
from fem_inverse.core.watch import Sources
from fem_inverse.fem import compat
from fem_inverse.fem.domain import Domain
from fem_inverse.fem.elements import (
    FunctionSpace,
    Part,
    global_indices,
    held_count,
    is_discontinuous,
    is_mixed,
    is_nodal,
    owned_count,
    shape_of,
    with_ghosts,
)
from fem_inverse.fem.inputs import require_usable, sources
from fem_inverse.fem.interpolation import as_expression, interpolated, table_at
from fem_inverse.fem.quantities import Changes, Quantity
from fem_inverse.fem.sampling import at_nodes
from fem_inverse.fem.spaces import nodes_of
from fem_inverse.fem.variables import Variable, among

Boundary = Mapping[Any, Any] | Sequence[dolfinx.fem.DirichletBC]
EVERYWHERE = object()
_INITIAL, _DIRICHLET = "the initial state", "a Dirichlet value"


def by_parts(part: Part, value: Any, name: str) -> Iterator[tuple[Part, Any]]:
    """Split a value until each piece is for one space that is not mixed. None leaves a part or a component free."""
    if value is None:
        return
    is_listed = isinstance(value, tuple | list)
    if is_mixed(part.space) or (
        is_listed and any(each is None or isinstance(each, str) or callable(each) for each in value)
    ):
        subs = [part.sub(index) for index in range(part.count)]
        for sub, entry in zip(subs, _dealt(value, [sub.space for sub in subs], name), strict=True):
            yield from by_parts(sub, entry, name)
    else:
        yield part, value


def _dealt(value: Any, spaces: list[FunctionSpace], name: str) -> list[Any]:
    """An entry for each of the subspaces, from one for each, one for each of their components, or one for all."""
    shapes = [shape_of(space) for space in spaces]
    ends = np.cumsum([0, *(int(np.prod(shape)) for shape in shapes)]).tolist()
    spans = [slice(start, end) if shape else start for start, end, shape in zip(ends, ends[1:], shapes, strict=False)]
    if isinstance(value, ufl.core.expr.Expr) and len(value.ufl_shape) == 1:
        value = [value[index] for index in range(value.ufl_shape[0])]
    if isinstance(value, tuple | list | np.ndarray):
        # On velocity and pressure, (0, 0) is far more likely meant for the velocity alone.
        if len(value) == len(spaces) and not any(isinstance(v, Real) and s for v, s in zip(value, shapes, strict=True)):
            return list(value)
        if len(value) == ends[-1]:
            return [value[span] for span in spans]
    elif callable(value) and not isinstance(value, ufl.core.expr.Expr):
        return [_rows_of(value, span, ends[-1], name) for span in spans]
    elif isinstance(value, Real) and (name == _INITIAL or len({space.ufl_element() for space in spaces}) == 1):
        return [value] * len(spaces)
    if not spaces:
        raise InputError(f"the state has no components there, so {name} must be one number")
    example = ", ".join(f"({', '.join('0' * shape[0])})" if shape else "None" for shape in shapes)
    raise InputError(
        f"the state has {len(spaces)} parts, so {name} needs one for each, or None if free, as in ({example})"
    )


def _rows_of(function: Callable[..., Any], rows: Any, count: int, name: str) -> Callable[..., Array]:
    def of_place(x: Array, *time: float) -> Array:
        return table_at(function(x, *time), x.shape[1], (count,), name).T[rows]

    return (lambda x, t: of_place(x, t)) if takes_time(function) else of_place


def pieces_of(space: FunctionSpace, values: Mapping[Any, Any]) -> Iterator[tuple[Any, Part, Any]]:
    """Each group, with a part of the space and its value there. A key may name the part after the group."""
    for key, value in values.items():
        group, *path = key if isinstance(key, tuple) else (key,)
        part = Part(space)
        for index in path:
            if index not in range(part.count):
                raise InputError(f"in the Dirichlet key {key!r}, the state has no part {index!r}; they count from 0")
            part = part.sub(index)
        for leaf, entry in by_parts(part, value, _INITIAL if group is EVERYWHERE else _DIRICHLET):
            yield group, leaf, entry


@dataclass
class _Piece:
    """`values` gives all of this rank's entries, of which those in `entries` count."""

    entries: Array
    values: Callable[[], Array]
    quantity: Quantity | None = None
    moves: bool = False


class Dirichlet(Owner):
    """Where groups overlap, the later one wins, so that a node in two of them cannot count twice in a gradient.

    Args:
        values: By group, with `EVERYWHERE` for an initial state; or DOLFINx's own conditions.
        variables: What the values may depend on.
        names: The unknowns, for values that are a name.
        clock: Gives the time, for functions of x and t.

    Attributes:
        fixed: Which of this rank's entries have a value.
        sources: The values of the user's constants and functions. After a change in them, call `restart`.
    """

    def __init__(
        self,
        domain: Domain,
        space: FunctionSpace,
        values: Boundary,
        variables: Sequence[Variable] = (),
        names: Mapping[str, Any] | None = None,
        clock: Callable[[], float] | None = None,
    ) -> None:
        self._domain, self._space, self._variables, self._names, self._clock = domain, space, variables, names, clock
        self.sources: Sources = []
        self.fixed, self._name = np.zeros(owned_count(space), bool), _DIRICHLET
        with self.building():
            if isinstance(values, Mapping):
                self._pieces = [self._piece(*each) for each in pieces_of(space, values)]
            else:
                self._pieces = [self._of_condition(each) for each in values]
        for piece in reversed(self._pieces):
            piece.entries, self.fixed = piece.entries & ~self.fixed, self.fixed | piece.entries
        self.quantities = [piece.quantity for piece in self._pieces if piece.quantity is not None]

    def _of_condition(self, condition: dolfinx.fem.DirichletBC) -> _Piece:
        if not compat.holds(self._space, condition):
            raise InputError("a DirichletBC is for another space; build it on the very space that is given as state")
        count, entries = owned_count(self._space), np.zeros(held_count(self._space), bool)
        entries[condition.dof_indices()[0]] = True

        def values() -> Array:
            whole = np.zeros(len(entries))
            condition.set(whole)
            return whole[:count]

        self.sources = [*self.sources, values]
        return _Piece(entries[:count], values)

    def _piece(self, key: Any, part: Part, value: Any) -> _Piece:
        space, mesh = part.space, self._space.mesh
        if key is EVERYWHERE:
            nodes, self._name = np.ones(owned_count(space), bool), _INITIAL
        else:
            group = self._domain.part(key)
            nodes = nodes_of(space, group.dimension, group.entities)
            if not anywhere(mesh.comm, nodes):
                weakly = "; for discontinuous elements, put its value into the form" * is_discontinuous(space)
                raise InputError(f"the group {key!r} holds no node of the mesh{weakly}")
        entries, name = part.placed(nodes), self._name
        if isinstance(value, str):
            if self._names is None:
                raise InputError(f"{name} must be a number, a function of x or UFL, and not the text {value!r}")
            value = self._names[value]
        if (expression := as_expression(value)) is not None:
            require_usable(mesh, expression, name)
            self.sources = [*self.sources, *sources(expression, tuple(each.symbol for each in self._variables))]
            if among(self._variables, expression):
                return self._following(part, entries, expression)
            return _Piece(entries, lambda: part.placed(interpolated(space, expression, name)))
        if takes_time(value):
            return _Piece(entries, self._in_time(part, nodes, value), moves=True)
        fixed = part.placed(interpolated(space, value, name))
        return _Piece(entries, lambda: fixed)

    def _following(self, part: Part, entries: Array, expression: Any) -> _Piece:
        if expression.ufl_shape != shape_of(part.space):
            raise InputError(f"{self._name} must have the shape {shape_of(part.space)}, not {expression.ufl_shape}")
        if not is_nodal(part.space):
            raise InputError(f"{self._name} can follow an unknown, or t in UFL, only on Lagrange elements")
        targets = np.where(with_ghosts(self._space, entries) > 0, global_indices(self._space), -1)[part.entries]
        quantity = self.own(at_nodes(part.space, expression, self._variables, targets, len(entries)))
        return _Piece(entries, quantity.value, quantity, moves=True)

    def _in_time(self, part: Part, nodes: Array, function: Callable[[Array, float], Any]) -> Callable[[], Array]:
        space, clock, name = part.space, self._clock, self._name
        if clock is None:
            raise InputError(f"{name} is a function of two arguments, but this model has only x, and no time")
        if not is_nodal(space):
            return lambda: part.placed(interpolated(space, lambda x: function(x, clock()), name))
        x = space.tabulate_dof_coordinates()[np.flatnonzero(nodes[:: space.dofmap.index_map_bs])].T

        def values() -> Array:
            found = np.zeros(len(nodes))
            with together(space.mesh.comm):
                found[nodes] = table_at(function(x, clock()), x.shape[1], shape_of(space), name).ravel()
            return part.placed(found)

        return values

    def restart(self) -> None:
        vars(self).pop("_still", None)
        for quantity in self.quantities:
            quantity.forget()

    def _filled(self, values: Array, moves: bool) -> Array:
        for piece in self._pieces:
            if piece.moves == moves:
                values[piece.entries] = piece.values()[piece.entries]
        return values

    @cached_property
    def _still(self) -> Array:
        values = self._filled(np.zeros(len(self.fixed)), moves=False)
        if anywhere(self._space.mesh.comm, ~np.isfinite(values)):
            raise InputError(f"{'every Dirichlet value' if self._name == _DIRICHLET else self._name} must be finite")
        return values

    def lift(self) -> Array:
        """The present values at the fixed entries, and zero at the others. Collective."""
        return self._filled(self._still.copy(), moves=True)

    @property
    def is_varied(self) -> bool:
        return any(quantity.slopes for quantity in self.quantities)

    def tangent(self, changes: Changes, width: int) -> Array:
        block = np.zeros((len(self.fixed), width))
        for piece in self._pieces:
            if piece.quantity is not None:
                block[piece.entries] = piece.quantity.tangent(changes, width)[piece.entries]
        return block

    def transposed(self, block: Array, sums: Changes) -> None:
        for piece in self._pieces:
            if piece.quantity is not None:
                piece.quantity.transposed(block * by_row(piece.entries, block), sums)

    def impose(self, matrix: PETSc.Mat) -> None:
        """Cut the fixed entries out of the matrix. Their diagonal has the size and the sign of the rest."""
        rows = np.flatnonzero(self.fixed) + matrix.getOwnershipRange()[0]
        matrix.zeroRowsColumns(rows.astype(PETSc.IntType), diag=signed_size(matrix))
