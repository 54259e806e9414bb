"""Vectors that UFL defines, with their derivatives: loads, integrals, and expressions at points."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from functools import cache, cached_property, partial
from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl
from petsc4py import PETSc
from ufl.algorithms import expand_derivatives

from fem_inverse.core.arrays import Array
from fem_inverse.core.matrices import BlockMap, block_rows, multiply
from fem_inverse.core.parallel import joined, total
from fem_inverse.core.resources import Owner
from fem_inverse.fem import forms
from fem_inverse.fem.compiling import compile_expression, compile_form
from fem_inverse.fem.elements import cell_entries, global_indices, owned_count
from fem_inverse.fem.spaces import assembled_load, refilled
from fem_inverse.fem.variables import Allowance, Memo, Variable, among, load

# A block for each variable. In a transposed product, a constant's row has only this rank's share of the sum.
Changes = dict[Variable, Array]


class Slope(Owner):
    """A derivative as a pair of maps. `numbers` is how many it stores, over all ranks."""

    matrix: PETSc.Mat | None = None

    def __init__(self, forward: BlockMap, backward: BlockMap, numbers: float) -> None:
        self.forward, self.backward, self._numbers = forward, backward, numbers

    @staticmethod
    def of(matrix: PETSc.Mat) -> Slope:
        """It takes the matrix over."""
        numbers = matrix.getInfo(PETSc.Mat.InfoType.GLOBAL_SUM)["nz_used"]
        slope = Slope(partial(multiply, matrix), partial(multiply, matrix, transpose=True), 1.5 * numbers)
        slope.matrix = slope.own(matrix)
        return slope

    @staticmethod
    def of_column(comm: MPI.Comm, column: Array) -> Slope:
        tall = column[:, None]
        return Slope(lambda row: tall * row, lambda block: tall.T @ block, total(comm, len(column)))

    def cost(self, budget: float) -> float:
        return 8 * self._numbers + 10_000


def derivative(thing: Any, variable: Variable, direction: Any = None) -> Any:
    """Of a form or an expression; None if it is zero."""
    if variable.is_constant:
        label = ufl.variable(variable.symbol)
        found = expand_derivatives(ufl.diff(ufl.replace(thing, {variable.symbol: label}), label))
    else:
        if direction is None:
            count = len(thing.arguments()) if isinstance(thing, ufl.Form) else 0
            direction = ufl.Argument(variable.symbol.function_space, count)
        found = expand_derivatives(ufl.derivative(thing, variable.symbol, direction))
    is_zero = found.empty() if isinstance(found, ufl.Form) else isinstance(found, ufl.classes.Zero)
    return None if is_zero else found


class Quantity(Owner, ABC):
    """A vector, of which this rank has `size` entries. Every method is collective.

    Attributes:
        variables: Those that it holds.
        slopes: Its derivative by each of them that is `varied`.
        keeps: Whether derivatives are worth keeping, as the variables will come back to these values.
    """

    keeps = False

    def __init__(self, size: int, things: Sequence[Any], variables: Sequence[Variable]) -> None:
        self.size, self._things, self.variables = size, things, among(variables, things)
        self.slopes: dict[Variable, Memo[Slope]] = {}

    def vary(self, varied: Iterable[Variable], allowance: Allowance) -> None:
        for variable in among(varied, self._things):
            found = [derivative(thing, variable) for thing in self._things]
            if any(each is not None for each in found):
                memo = Memo(among(self.variables, found), self._builder(variable, found), allowance)
                self.slopes[variable] = self.own(memo)

    @abstractmethod
    def value(self) -> Array: ...

    @abstractmethod
    def _builder(self, variable: Variable, derivatives: list[Any]) -> Callable[[Slope | None], Slope]: ...

    def is_affine(self, varied: Sequence[Variable]) -> bool:
        held = [each for memo in self.slopes.values() for each in memo.variables]
        switches = any(forms.switches(self._things, each.symbol) for each in varied)
        return not (switches or any(each in held for each in varied))

    def forget(self, changed: Sequence[Variable] | None = None) -> None:
        for memo in self.slopes.values():
            memo.forget(changed)

    def _forward(self, variable: Variable, block: Array) -> Array:
        return self.slopes[variable].get(self.keeps).forward(block)

    def _backward(self, variable: Variable, block: Array) -> Array:
        return self.slopes[variable].get(self.keeps).backward(block)

    def tangent(self, changes: Changes, width: int) -> Array:
        parts = [self._forward(each, changes[each]) for each in self.slopes if each in changes]
        return sum(parts[1:], parts[0]) if parts else np.zeros((self.size, width))

    def transposed(self, block: Array, sums: Changes) -> None:
        for variable in self.slopes:
            part = self._backward(variable, block)
            sums[variable] = sums[variable] + part if variable in sums else part


class Load(Quantity):
    """A form that is linear in a test function.

    Attributes:
        fleeting: The variables that change before a derivative is used again, unless it is kept. One that
            holds any is applied as a form, which is several times quicker than assembling its matrix.
    """

    fleeting: Sequence[Variable] = ()

    def __init__(self, form: ufl.Form, variables: Sequence[Variable]) -> None:
        self.form, self.space = form, form.arguments()[0].ufl_function_space()
        super().__init__(owned_count(self.space), [form], variables)
        self._actions: dict[tuple[Variable, bool], tuple[Variable, dolfinx.fem.Form]] = {}

    @cached_property
    def compiled(self) -> dolfinx.fem.Form:
        return forms.compiled(self.form, "the residual")

    def value(self) -> Array:
        load(self.variables)
        return assembled_load(self.compiled)

    def _builder(self, variable: Variable, derivatives: list[Any]) -> Callable[[Slope | None], Slope]:
        form = cache(partial(compile_form, derivatives[0]))

        def build(last: Slope | None) -> Slope:
            if variable.is_constant:
                return Slope.of_column(self.space.mesh.comm, assembled_load(form()))
            matrix = refilled(last and last.matrix, form())
            return last or Slope.of(matrix)

        return build

    def _goes_by_form(self, variable: Variable, block: Array) -> bool:
        memo = self.slopes[variable]
        if variable.is_constant or block.shape[1] > 1 or memo.is_ready or (self.keeps and not memo.is_full):
            return False
        return any(each in memo.variables for each in self.fleeting)

    def _applied(self, variable: Variable, block: Array, transpose: bool) -> Array:
        if (variable, transpose) not in self._actions:
            factor = dolfinx.fem.Function(self.space if transpose else variable.symbol.function_space)
            if transpose:
                form = derivative(ufl.replace(self.form, {self.form.arguments()[0]: factor}), variable)
            else:
                form = derivative(self.form, variable, factor)
            self._actions[variable, transpose] = Variable(factor), compile_form(form)
        holder, compiled = self._actions[variable, transpose]
        holder.set(block[:, 0])
        load([holder, *self.slopes[variable].variables])
        return assembled_load(compiled)[:, None]

    def _forward(self, variable: Variable, block: Array) -> Array:
        by_form = self._goes_by_form(variable, block)
        return self._applied(variable, block, False) if by_form else super()._forward(variable, block)

    def _backward(self, variable: Variable, block: Array) -> Array:
        by_form = self._goes_by_form(variable, block)
        return self._applied(variable, block, True) if by_form else super()._backward(variable, block)


class Integrals(Quantity):
    """Forms with no test function, dealt out to the ranks in order."""

    def __init__(self, comm: MPI.Comm, integrals: list[ufl.Form], variables: Sequence[Variable]) -> None:
        self.comm, self._mine = comm, np.array_split(np.arange(len(integrals)), comm.size)[comm.rank]
        super().__init__(len(self._mine), integrals, variables)
        self._compiled = [forms.compiled(form, "observe") for form in integrals]

    def _numbers(self, compiled: list[Any]) -> Array:
        parts = [0.0 if form is None else dolfinx.fem.assemble_scalar(form) for form in compiled]
        return total(self.comm, np.array(parts))[self._mine]

    def value(self) -> Array:
        load(self.variables)
        return self._numbers(self._compiled)

    def _builder(self, variable: Variable, derivatives: list[Any]) -> Callable[[Slope | None], Slope]:
        compiled = cache(lambda: [None if form is None else compile_form(form) for form in derivatives])

        def build(_: Slope | None) -> Slope:
            if variable.is_constant:
                return Slope.of_column(self.comm, self._numbers(compiled()))
            zero = np.zeros(owned_count(variable.symbol.function_space))
            rows = np.array([zero if form is None else assembled_load(form) for form in compiled()])
            return Slope(
                lambda block: total(self.comm, rows @ block)[self._mine],
                lambda block: rows.T @ joined(self.comm, block),
                total(self.comm, rows.size),
            )

        return build


class Sampled(Quantity):
    """Weighted sums of an expression's values at the same reference `points` of some of this rank's `cells`.

    Args:
        spread: A row for each cell, point and component, and a column for each sum. This takes it over.
    """

    def __init__(
        self,
        mesh: dolfinx.mesh.Mesh,
        expression: Any,
        variables: Sequence[Variable],
        cells: Array,
        points: Array,
        spread: PETSc.Mat,
    ) -> None:
        self._mesh, self._cells, self._points, self._spread = mesh, cells.astype(np.int32), points, self.own(spread)
        super().__init__(spread.getLocalSize()[1], [expression], variables)

    def _compile(self, expression: Any) -> dolfinx.fem.Expression:
        # The factor ties even a plain number to the mesh.
        return compile_expression(dolfinx.fem.Constant(self._mesh, 1.0) * expression, self._points, self._mesh.comm)

    @cached_property
    def _compiled(self) -> dolfinx.fem.Expression:
        return self._compile(self._things[0])

    def _samples(self, compiled: dolfinx.fem.Expression) -> Array:
        return compiled.eval(self._mesh, self._cells).ravel() if len(self._cells) else np.zeros(0)

    def value(self) -> Array:
        compiled = self._compiled
        load(self.variables)
        return multiply(self._spread, self._samples(compiled), transpose=True)

    def _builder(self, variable: Variable, derivatives: list[Any]) -> Callable[[Slope | None], Slope]:
        compiled, comm = cache(partial(self._compile, derivatives[0])), self._mesh.comm

        def build(_: Slope | None) -> Slope:
            samples = self._samples(compiled())
            if variable.is_constant:
                return Slope.of_column(comm, multiply(self._spread, samples, transpose=True))
            space = variable.symbol.function_space
            columns = global_indices(space)[cell_entries(space, self._cells)]
            rows = self._spread.getLocalSize()[0] // max(len(columns), 1)
            blocks = samples.reshape(len(columns), rows, columns.shape[1])
            with Owner() as scope:
                by_cell = scope.own(block_rows(comm, owned_count(space), blocks, columns))
                return Slope.of(self._spread.transposeMatMult(by_cell))

        return build


class Probed(Quantity):
    """A matrix, which the caller owns, times one variable. It needs no compiled code."""

    def __init__(self, matrix: PETSc.Mat, variable: Variable) -> None:
        super().__init__(matrix.getLocalSize()[0], [variable.symbol], [variable])
        self._matrix = matrix

    def value(self) -> Array:
        load(self.variables)
        return multiply(self._matrix, self.variables[0].symbol.x.array[: self._matrix.getLocalSize()[1]])

    def _builder(self, variable: Variable, derivatives: list[Any]) -> Callable[[Slope | None], Slope]:
        slope = Slope(partial(multiply, self._matrix), partial(multiply, self._matrix, transpose=True), 0)
        return lambda _: slope
