"""One state equation R(u, m; v) = 0 in UFL: its solution, and its linearisation from the same factorisation."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import dolfinx
import dolfinx.fem.petsc
import numpy as np
import ufl
from petsc4py import PETSc
from ufl.algorithms import expand_derivatives

from fem_inverse.core.arrays import Array, by_row
from fem_inverse.core.cautions import caution
from fem_inverse.core.errors import EvaluationError, LinearSolveError
from fem_inverse.core.linear_solver import LinearSolver
from fem_inverse.core.matrices import multiply
from fem_inverse.core.parallel import anywhere, largest, total
from fem_inverse.core.residuals import row_sizes
from fem_inverse.core.resources import Owner
from fem_inverse.core.sparse import Entries
from fem_inverse.fem import forms, systems
from fem_inverse.fem.compiling import compile_form
from fem_inverse.fem.dirichlet import Boundary, Dirichlet
from fem_inverse.fem.domain import Domain
from fem_inverse.fem.inputs import sources
from fem_inverse.fem.spaces import assembled_load

_NEWTON_STEPS = 50
# Backward errors of the state: that of an exact linear solve, and what will do once the steps have died away.
_EXACT, _SETTLED = 1e-11, 1e-8
# A state this many times larger than its load asks for may be the rounding error of a singular matrix.
_SUSPECT = 1e9
# A load's net share of all that flows in and out. Quadrature errors stay below the second; a wrong load does not.
_BALANCED, _NEARLY_BALANCED = 1e-8, 1e-3
_SINGULAR = (
    "the PDE has no unique solution, since its matrix is singular; give a Dirichlet value, a Robin term or a "
    "reaction on each separate part of the mesh, and look for a coefficient that vanishes or a resonance"
)


class Equation(Owner):
    """`parameter` is shared with the caller, who sets it before each `solve`.

    Attributes:
        values: The state that was found last, at this rank's nodes.
        sources: The values of the user's constants and functions. After a change in them, call `restart`.
    """

    def __init__(
        self,
        domain: Domain,
        space: dolfinx.fem.FunctionSpace,
        parameter: dolfinx.fem.Function,
        residual: forms.Residual,
        dirichlet: Boundary | None,
        solver: str,
    ) -> None:
        self.comm, self.state, self._choice = domain.mesh.comm, dolfinx.fem.Function(space), solver
        self._dirichlet = Dirichlet(domain, space, {"boundary": 0.0} if dirichlet is None else dirichlet)
        self._fixed = self._dirichlet.fixed
        form = forms.written_out(residual, self.state, parameter)
        forms.check_boundary_terms(domain, form, space, self._fixed, by_default=dirichlet is None)
        self.sources = sources([form, self._dirichlet.given], ours=(self.state, parameter))
        form = forms.prepared(domain, form, space.ufl_element().degree)
        jacobian = expand_derivatives(ufl.derivative(form, self.state))
        self._one_matrix = self.state not in jacobian.coefficients()
        self._switches = forms.switches(form, self.state)
        self._forms = [compile_form(each) for each in (form, jacobian, ufl.derivative(form, parameter))]
        self._A, self._C = (self.own(dolfinx.fem.petsc.create_matrix(form)) for form in self._forms[1:])
        self._solver: LinearSolver | None = None
        self._floating: systems.MeanZero | None = None
        self._symmetric, self._is_held = False, anywhere(self.comm, self._fixed)
        self.factorisations = 0
        self.restart()

    def restart(self) -> None:
        self._lift = self._dirichlet.lift()
        self.values, self._proven = self._lift.copy(), False

    @cached_property
    def _volumes(self) -> Array:
        return assembled_load(compile_form(ufl.TestFunction(self.state.function_space) * ufl.dx))

    def _residual(self, values: Array) -> Array:
        self.state.x.array[: len(values)] = values
        self.state.x.scatter_forward()
        return np.where(self._fixed, 0.0, assembled_load(self._forms[0]))

    def _factorise(self) -> None:
        A = _refill(self._A, self._forms[1])
        if not 0 < A.norm(PETSc.NormType.INFINITY) < np.inf:
            raise EvaluationError("the PDE's matrix is zero or not finite")
        self._dirichlet.impose(A)
        self._sizes, self._floating = row_sizes(A), None
        symmetric = systems.is_symmetric(A, self._sizes)
        pinned = None if self._is_held or not systems.ignores_constants(A, self._sizes) else systems.pin(A, self._sizes)
        self.factorisations += 1
        if self._solver is not None and self._solver.is_direct and (symmetric or not self._symmetric):
            self._solver.refresh()
        else:
            self._forget_solver()
            if self._choice == "multigrid" and not symmetric:
                caution(self.comm, "The PDE's matrix is not symmetric, so a direct solver took multigrid's place.")
            solver = systems.state_solver(
                A, self.state.function_space, self._choice if symmetric else "direct", symmetric
            )
            self._solver, self._symmetric = self.own(solver), symmetric
        if pinned is not None:
            self._floating = systems.MeanZero(self._solver, pinned, self._volumes, self._symmetric)

    def _forget_solver(self) -> None:
        if self._solver is not None:
            self.release(self._solver)
            self._solver = None

    def _solved(self, block: Array, transpose: bool = False) -> Array:
        assert self._solver is not None
        return (self._floating or self._solver).solve(block, transpose and not self._symmetric)

    def solve(self) -> Array:
        """The state at this rank's nodes, by Newton's method from the last state that was found."""
        self._coupled = False
        try:
            with np.errstate(all="ignore"):
                # Where the equation switches, the last state could decide which of two solutions is found.
                start = self._lift if self._one_matrix or self._switches else self.values
                values = self._newton(start, damped=not self._one_matrix)
                if values is None and self._switches and not self._one_matrix:
                    values = self._newton(start, damped=False)  # short steps stall at the jump
            if values is None:
                jump = "; it has a condition on u, so try a smooth step in its place" * self._switches
                raise EvaluationError(f"Newton's method found no solution of the PDE{jump}")
        except LinearSolveError as error:
            factorised = self._solver is not None and self._solver.is_direct
            self._forget_solver()
            raise EvaluationError(f"{_SINGULAR} ({error})" if factorised else str(error)) from error
        self.values = values
        return values

    def _newton(self, values: Array, damped: bool) -> Array | None:
        residual, scale = self._residual(values), 0.0
        for count in range(_NEWTON_STEPS):
            if count == 0 or not self._one_matrix:
                self._factorise()
            step, load = self._solved(residual), residual
            if (size := largest(self.comm, np.abs(step))) == np.inf:
                return None
            scale = max(scale, largest(self.comm, np.abs(values)))
            settled = size <= 1e-10 * scale
            if damped and not settled:
                if (shortened := self._shortened(values, step, size)) is None:
                    break
                values, residual = shortened
                continue
            values = values - step if self._floating is None else self._floating.centred(values - step)
            residual = self._residual(values)
            unmet = residual if self._floating is None else self._floating.balanced(residual)
            limit = (_SETTLED if settled else _EXACT * self._one_matrix) * max(scale, size)
            if (settled or self._one_matrix) and not anywhere(self.comm, ~(np.abs(unmet) <= limit * self._sizes)):
                self._require_unique(not self._proven or self._is_suspect(load, size))
                self._tell_of_level(self._imbalance(residual))
                return values
        self._require_unique(True)
        self._imbalance(residual)
        return None

    def _shortened(self, values: Array, step: Array, size: float) -> tuple[Array, Array] | None:
        """The next iterate and its residual. The step after it, by the same factors, must be smaller."""
        for length in 0.5 ** np.arange(20):
            residual = self._residual(values - length * step)
            finite = np.isfinite(total(self.comm, residual @ residual))
            if finite and largest(self.comm, np.abs(self._solved(residual))) < size:
                return values - length * step, residual
        return None

    def _is_suspect(self, load: Array, size: float) -> bool:
        return size > _SUSPECT * largest(self.comm, np.abs(load) / self._sizes)

    def _require_unique(self, in_doubt: bool) -> None:
        assert self._solver is not None
        if in_doubt and not systems.is_regular(self._solver):
            raise EvaluationError(_SINGULAR)
        self._proven = True

    def _imbalance(self, residual: Array) -> float:
        """The load's net share, which must be small if nothing fixes the level of u."""
        if self._floating is None:
            return 0.0
        share = self._floating.imbalance(residual, self._residual(self._lift))
        if share > _NEARLY_BALANCED:
            raise EvaluationError(
                "with no Dirichlet value, Robin term or reaction, the PDE has a solution only if its load sums to "
                f"zero, and the sum is {share:.2g} of the load's size; balance the load, or give a Dirichlet value"
            )
        return share

    def _tell_of_level(self, imbalance: float) -> None:
        if self._floating is not None:
            caution(self.comm, "Nothing in the PDE fixes the level of u, so the solution of mean zero was taken.")
        if imbalance > _BALANCED:
            caution(self.comm, "The PDE's load misses a sum of zero by under 0.1%, which was taken off evenly.")

    def _coupling(self) -> PETSc.Mat:
        if not self._coupled:
            self.state.x.array[: len(self.values)] = self.values
            self.state.x.scatter_forward()
            _refill(self._C, self._forms[2])
            self._coupled = True
        return self._C

    def linearised(self) -> tuple[Entries, Entries] | None:
        """The system and the load of `tangent`; or None if that also needs the condition on the mean."""
        return None if self._floating else (Entries.of(self._A), Entries.of(self._coupling(), -1.0 * ~self._fixed))

    def tangent(self, block: Array) -> Array:
        return -self._solved(multiply(self._coupling(), block) * by_row(~self._fixed, block))

    def transposed(self, block: Array) -> Array:
        return -multiply(self._coupling(), self._solved(block * by_row(~self._fixed, block), True), transpose=True)


def _refill(matrix: PETSc.Mat, form: Any) -> PETSc.Mat:
    matrix.zeroEntries()
    dolfinx.fem.petsc.assemble_matrix(matrix, form)
    matrix.assemble()
    return matrix
