"""One state equation R(u, m; v) = 0 in UFL: its solution, and its linearisation from the same factorisation."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from petsc4py import PETSc

from fem_inverse.core.arrays import Array
from fem_inverse.core.cautions import caution
from fem_inverse.core.errors import EvaluationError, InputError, LinearSolveError
from fem_inverse.core.matrices import scaled_rows
from fem_inverse.core.parallel import anywhere
from fem_inverse.core.resources import Owner
from fem_inverse.fem import forms
from fem_inverse.fem.dirichlet import Dirichlet
from fem_inverse.fem.domain import Domain
from fem_inverse.fem.elements import degree_of, shape_of
from fem_inverse.fem.inputs import sources
from fem_inverse.fem.lagrange import LagrangeSpace
from fem_inverse.fem.newton import Newton
from fem_inverse.fem.null_spaces import Motions
from fem_inverse.fem.quantities import Changes, Load, Quantity, derivative
from fem_inverse.fem.spaces import refilled
from fem_inverse.fem.systems import System
from fem_inverse.fem.variables import Allowance, Memo, Variable, among

# Corrections of a linear equation's state. Only a condition on u calls for more than one or two.
_MOST_CORRECTIONS = 50
# Backward errors of the state: that of an exact linear solve, and what will do once the steps have died away.
_EXACT, _SETTLED = 1e-11, 1e-8
# A state this many times larger than its load asks for may be the rounding error of a singular matrix.
_SUSPECT = 1e9
# A load's net share of all that flows in and out. Quadrature errors stay below the second; a wrong load does not.
_BALANCED, _NEARLY_BALANCED = 1e-8, 1e-3
# The size of a start beside rest, for a law that has no derivative at rest.
_STIR = 1e-6
_SINGULAR = (
    "the PDE has no unique solution, since its matrix is singular; give a Dirichlet value, a Robin term or a "
    "reaction on each separate part of the mesh, and look for a coefficient that vanishes or a resonance"
)


class Equation(Owner):
    """The caller sets the variables before each `solve`, and the state too before it linearises. All is collective.

    Args:
        dirichlet: This takes it over.
        varied: The variables by which it is differentiated.
        given: The form's other variables.
        solver, diffusive: As for `System`.
        others: Equations for the same state, whose factorisations it shares if it has the same matrix.

    Attributes:
        values: This rank's entries of the state that was found last.
        sources: The values of the user's constants and functions. After a change in them, call `restart`.
        keeps: Whether what is assembled and factorised is worth keeping, as the variables will come back.
        forgives: Whether a load that was in balance may stray from it unremarked, as in a fit's trial steps.
        imbalance: The greatest share by which one has, since this was last set to zero.
    """

    def __init__(
        self,
        domain: Domain,
        form: ufl.Form,
        state: Variable,
        dirichlet: Dirichlet,
        varied: Sequence[Variable],
        given: Sequence[Variable] = (),
        solver: str = "auto",
        allowance: Allowance | None = None,
        diffusive: bool | None = None,
        others: Sequence[Equation] = (),
    ) -> None:
        self.comm, self.state, self.dirichlet = domain.mesh.comm, state, self.own(dirichlet)
        self.space, self._free, self._varied = state.symbol.function_space, ~dirichlet.fixed, varied
        self._choice, self._diffusive, allowance = solver, diffusive, allowance or Allowance(0)
        variables = [state, *varied, *given]
        self.sources = [*sources(form, tuple(each.symbol for each in variables)), *dirichlet.sources]
        self._written = form
        with self.building():
            form = forms.prepared(domain, form, degree_of(self.space))
            self.load = self.own(Load(form, variables))
            if (jacobian := derivative(form, state)) is None:
                raise InputError("the residual does not change with the state u, so it cannot be solved for u")
            self._slope, held = jacobian, among(variables, jacobian)
            twin = next((other for other in others if state not in held and self._has_matrix_of(other)), None)
            self._jacobian: Any = twin._jacobian if twin else forms.compiled(jacobian, "the residual")
            self.quantities: list[Quantity] = [self.load, *dirichlet.quantities]
            for quantity in dirichlet.quantities:
                quantity.vary(varied, allowance)
            self.load.vary([*varied, *[state] * dirichlet.is_varied], allowance)
            self._motions: Motions = twin._motions if twin else Motions(self.space, dirichlet.fixed)
        self.systems: Memo[System] = twin.systems if twin else self.own(Memo(held, self._factorised, allowance))
        self.is_linear, self._switches = state not in self.systems.variables, forms.switches(form, state.symbol)
        self._newtons: dict[str, Newton] = {}
        self.factorisations, self.keeps, self.forgives, self.imbalance = 0, False, False, 0.0
        self.restart()

    @cached_property
    def _matrix_key(self) -> Hashable:
        """A signature leaves out which functions, constants and tags the form holds."""
        written = derivative(self._written, self.state)
        tags = [each.subdomain_data() for each in written.integrals()]
        held = map(id, (*written.coefficients(), *written.constants(), *tags))
        return written.signature(), self._slope.signature(), tuple(held)

    def _has_matrix_of(self, other: Equation) -> bool:
        return not anywhere(self.comm, self._matrix_key != other._matrix_key or (self._free != other._free).any())

    def restart(self) -> None:
        self.dirichlet.restart()
        self.load.forget()
        self.systems.forget()
        self.values, self._proven, self._was_balanced = np.zeros(len(self._free)), False, False

    def forget(self, changed: Sequence[Variable]) -> None:
        """Free what was kept for their old values."""
        self.systems.forget(changed)
        for quantity in self.quantities:
            quantity.forget(changed)

    @property
    def is_affine(self) -> bool:
        """In the state and the varied variables together."""
        every = [self.state, *self._varied]
        is_fixed = not any(variable in self.systems.variables for variable in every)
        return is_fixed and all(quantity.is_affine(every) for quantity in self.quantities)

    def _factorised(self, last: System | None) -> System:
        self.factorisations += 1
        matrix = refilled(last and last.matrix, self._jacobian)
        if last is None:
            return System(matrix, self.space, self.dirichlet, self._motions, self._choice, self._diffusive)
        last.refresh()
        return last

    @property
    def system(self) -> System:
        return self.systems.get(self.keeps)

    def _residual(self, values: Array) -> Array:
        self.state.set(values)
        return np.where(self._free, self.load.value(), 0.0)

    def solve(self, start: Array | None = None) -> Array:
        """This rank's entries of the state. Newton's method starts from `start`, or the last state that was found."""
        self._lift, self._is_direct = self.dirichlet.lift(), True
        try:
            with np.errstate(all="ignore"):
                values = (
                    self._corrected() if self.is_linear else self._iterated(self.values if start is None else start)
                )
            if values is None:
                jump = "; it has a condition on u, so try a smooth step in its place" * self._switches
                raise EvaluationError(f"Newton's method found no solution of the PDE{jump}")
        except LinearSolveError as error:
            self.systems.drop()
            raise EvaluationError(f"{_SINGULAR} ({error})" if self._is_direct else str(error)) from error
        self.values = values
        return values

    def _corrected(self) -> Array | None:
        values, scale, is_known = self._lift, 0.0, self._proven and self.systems.is_ready and not self._switches
        residual, system = self._residual(values), self.system
        self._is_direct = system.solver.is_direct
        for _ in range(_MOST_CORRECTIONS):
            step, load = system.solve(residual), residual
            if (size := system.size(step)) == np.inf:
                return None
            before, values = values, system.centred(values - step)
            if is_known and system.floating is None:
                self.state.set(values)
                return values  # the solver has checked its answer, and this matrix has served before
            residual, scale = self._residual(values), max(scale, system.size(before))
            if system.reach(residual) <= (_SETTLED if size <= 1e-10 * scale else _EXACT) * max(scale, size):
                self._accept(system, values, residual, size > _SUSPECT * system.reach(load))
                return values
        self._accept(system, values, residual, True)
        return None

    def _iterated(self, near: Array) -> Array | None:
        # Where the equation switches, the last state could decide which of two solutions is found.
        starts = [self._lift] if self._switches or not anywhere(self.comm, near) else [near, self._lift]
        # Short steps stall at a jump.
        attempts = [(start, "bt") for start in starts] + [(self._lift, "basic" if self._switches else "cp")]
        errors = []
        for start, search in attempts:
            try:
                if (values := self._newton(start, search)) is not None:
                    return values
            except (EvaluationError, LinearSolveError) as error:
                errors.append(error)
        # A power law has no derivative at rest, or none that can be solved with.
        if self._fails_at_rest():
            stir = _STIR * (np.max(self.comm.allgather(np.abs(self._lift).max(initial=0.0))) or 1.0)
            for search in ("bt", "cp"):
                if (values := self._newton(stir * np.cos(np.arange(len(near)) ** 2.0), search)) is not None:
                    return values
        if errors:
            raise errors[0]
        return None

    def _fails_at_rest(self) -> bool:
        try:
            return anywhere(self.comm, ~np.isfinite(self._residual(self._lift))) or not self.systems.get().is_regular()
        except (EvaluationError, LinearSolveError):
            return True

    def _newton(self, start: Array, search: str) -> Array | None:
        if search not in self._newtons:
            self._newtons[search] = self.own(Newton(self.comm, len(start), self._residual, self.systems.get, search))
        values = self._newtons[search].solve(np.where(self._free, start, self._lift))
        if values is None:
            return None
        system, mark = self.systems.get(), self.state.mark
        values = system.centred(values)
        residual = self._residual(values)
        if not system.reach(residual) <= _SETTLED * system.size(values):
            return None
        self._accept(system, values, residual, False)
        # The last factorisation is that of the answer, to rounding.
        self.state.set(values, mark)
        return values

    def _accept(self, system: System, values: Array, residual: Array, is_suspect: bool) -> None:
        if (is_suspect or not self._proven) and not system.is_regular():
            raise EvaluationError(_SINGULAR)
        self._proven = True
        if system.floating is None:
            return
        share = system.imbalance(residual, self._residual(self._lift))
        self.state.set(values)
        self._was_balanced |= share <= _NEARLY_BALANCED
        self.imbalance = max(self.imbalance, share)
        if share > _NEARLY_BALANCED and not (self.forgives and self._was_balanced):
            vector = " (for a body, its forces and their moments; for a flow, what enters and leaves)"
            raise EvaluationError(
                "with no Dirichlet value, Robin term or reaction, the PDE has a solution only if its load sums to "
                f"zero{vector * bool(shape_of(self.space))}, and the sum is {share:.2g} of the load's size; balance "
                "the load, or give a Dirichlet value"
            )
        level = "the level of a part of u, or a rigid motion" if shape_of(self.space) else "the level of u"
        caution(self.comm, f"Nothing in the PDE fixes {level}, so the solution of mean zero was taken.")
        if not self.forgives:
            self.tell_of_imbalance()

    def tell_of_imbalance(self) -> None:
        if self.imbalance > _NEARLY_BALANCED:
            caution(
                self.comm,
                f"The load that was found misses a sum of zero by {self.imbalance:.1%}, which was taken off evenly. No "
                "real load can do that; give a Dirichlet value, or write the unknown so that its load is in balance.",
            )
        elif self.imbalance > _BALANCED:
            caution(self.comm, "The PDE's load misses a sum of zero by under 0.1%, which was taken off evenly.")

    @property
    def is_sparse(self) -> bool:
        """Whether `tangent` is no more than a solve for `load_matrix` times the change."""
        return not (self.dirichlet.is_varied or self.system.is_scaled or self.system.floating)

    def load_matrix(self, variable: Variable, field: LagrangeSpace) -> PETSc.Mat:
        """From a change of a field's entries to that of the load. The caller owns it."""
        return field.restricted(scaled_rows(self.load.slopes[variable].get().matrix, -1.0 * self._free))

    def tangent(self, changes: Changes, width: int) -> Array:
        """The change of the state."""
        if not self.dirichlet.is_varied:
            return -self.system.solve(self.load.tangent(changes, width) * self._free[:, None])
        lift = self.dirichlet.tangent(changes, width)
        return lift - self.system.solve(self.load.tangent(changes | {self.state: lift}, width) * self._free[:, None])

    def transposed(self, block: Array, sums: Changes) -> None:
        """Add the transpose of `tangent` to `sums`, which must have nothing for the state."""
        self.load.transposed(-self.system.solve(block * self._free[:, None], transpose=True), sums)
        if self.dirichlet.is_varied:
            self.dirichlet.transposed(block + sums.pop(self.state), sums)
