"""One state equation R(u, m; v) = 0 in UFL: its solution, and its linearisation from the same factorisation."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import dolfinx
import dolfinx.fem.petsc
import numpy as np
import ufl
from petsc4py import PETSc
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives

from fem_inverse.core import linear_solver
from fem_inverse.core.arrays import Array, by_row
from fem_inverse.core.errors import EvaluationError, InputError, LinearSolveError
from fem_inverse.core.linear_solver import LinearSolver
from fem_inverse.core.matrices import multiply
from fem_inverse.core.parallel import largest, total
from fem_inverse.core.resources import Owner
from fem_inverse.core.sparse import Entries
from fem_inverse.fem.compiling import compile_form
from fem_inverse.fem.domain import Domain, GroupKey
from fem_inverse.fem.spaces import owned_count, solver_options
from fem_inverse.fem.transport import fixed_values

Residual = Callable[[Any, Any, Any], ufl.Form]
_NEWTON_STEPS = 50


class Equation(Owner):
    """`parameter` is shared with the caller, who sets it before each `solve`."""

    def __init__(
        self,
        domain: Domain,
        space: dolfinx.fem.FunctionSpace,
        parameter: dolfinx.fem.Function,
        residual: Residual,
        dirichlet: Mapping[GroupKey, Any],
        solver: str,
    ) -> None:
        self.comm, self.state, self._choice = domain.mesh.comm, dolfinx.fem.Function(space), solver
        # A node in two groups is fixed once, so it cannot count twice in a gradient.
        self._fixed, self._lift = fixed_values(domain, space, dirichlet)
        self.values = self._lift.copy()
        form = residual(self.state, parameter, ufl.TestFunction(space))
        if not isinstance(form, ufl.Form) or len(form.arguments()) != 1:
            raise InputError("the residual must return a UFL form that is linear in v, such as (…) * v * dx")
        if not {self.state, parameter} <= set(form.coefficients()):
            raise InputError("the residual must depend on both the state u and the parameter m")
        form = _with_fixed_quadrature(form)
        jacobian = expand_derivatives(ufl.derivative(form, self.state))
        self._linear = self.state not in jacobian.coefficients()
        self._forms = [compile_form(each) for each in (form, jacobian, ufl.derivative(form, parameter))]
        self._A, self._C = (self.own(dolfinx.fem.petsc.create_matrix(form)) for form in self._forms[1:])
        self._solver: LinearSolver | None = None
        self._symmetric = False
        self.factorisations = 0

    def _residual(self, values: Array) -> Array:
        self.state.x.array[: len(values)] = values
        self.state.x.scatter_forward()
        vector = dolfinx.fem.assemble_vector(self._forms[0])
        vector.scatter_reverse(dolfinx.la.InsertMode.add)
        return np.where(self._fixed, 0.0, vector.array[: owned_count(self.state.function_space)])

    def _factorise(self) -> LinearSolver:
        A, space = _refill(self._A, self._forms[1]), self.state.function_space
        size = A.norm(PETSc.NormType.INFINITY)
        if not 0 < size < np.inf:
            raise EvaluationError("the PDE's matrix is zero or not finite")
        A.zeroRowsColumns((np.flatnonzero(self._fixed) + A.getOwnershipRange()[0]).astype(PETSc.IntType), diag=size)
        probe = np.cos(np.arange(len(self._fixed)))
        symmetric = largest(self.comm, np.abs(multiply(A, probe) - multiply(A, probe, True))) <= 1e-14 * size
        self.factorisations += 1
        if self._solver is not None and self._solver.is_direct and (symmetric or not self._symmetric):
            self._solver.refresh()
            return self._solver
        self._forget_solver()
        # Multigrid cannot be relied on to solve with the transpose of a matrix that is not symmetric.
        options = (
            solver_options(space, self._choice, True)
            if symmetric
            else linear_solver.direct(False, space.mesh.topology.dim < 3)
        )
        self._solver, self._symmetric = self.own(LinearSolver(A, "state_", options)), symmetric
        return self._solver

    def _forget_solver(self) -> None:
        if self._solver is not None:
            self.release(self._solver)
            self._solver = None

    def solve(self) -> Array:
        """The state at this rank's nodes, by Newton's method from the last state that was found."""
        self._coupled = False
        try:
            with np.errstate(all="ignore"):
                self.values = self._newton(self._lift if self._linear else self.values)
        except LinearSolveError as error:
            self._forget_solver()
            raise EvaluationError(f"the PDE has no unique solution, or needs a Dirichlet value: {error}") from error
        return self.values

    def _newton(self, values: Array) -> Array:
        residual, scale = self._residual(values), 0.0
        for _ in range(_NEWTON_STEPS):
            solver = self._factorise()
            step = solver.solve(residual)
            size = largest(self.comm, np.abs(step))
            if size == np.inf:
                break
            scale = max(scale, largest(self.comm, np.abs(values)))
            if self._linear or size <= 1e-10 * scale:
                self.state.x.array[: len(values)] = values - step
                self.state.x.scatter_forward()
                return values - step
            # Shorten the step until the next one, by the same factors, would be smaller.
            for length in 0.5 ** np.arange(20):
                residual = self._residual(values - length * step)
                finite = np.isfinite(total(self.comm, residual @ residual))
                if finite and largest(self.comm, np.abs(solver.solve(residual))) < size:
                    break
            else:
                break
            values = values - length * step
        raise EvaluationError("Newton's method found no solution of the PDE")

    def _parts(self) -> tuple[LinearSolver, PETSc.Mat]:
        assert self._solver is not None
        if not self._coupled:
            _refill(self._C, self._forms[2])
            self._coupled = True
        return self._solver, self._C

    def linearised(self) -> tuple[Entries, Entries]:
        """The system and the load of `tangent`."""
        return Entries.of(self._A), Entries.of(self._parts()[1], -1.0 * ~self._fixed)

    def tangent(self, block: Array) -> Array:
        solver, coupling = self._parts()
        return -solver.solve(multiply(coupling, block) * by_row(~self._fixed, block))

    def transposed(self, block: Array) -> Array:
        solver, coupling = self._parts()
        return -multiply(
            coupling, solver.solve(block * by_row(~self._fixed, block), not self._symmetric), transpose=True
        )


def _refill(matrix: PETSc.Mat, form: Any) -> PETSc.Mat:
    matrix.zeroEntries()
    dolfinx.fem.petsc.assemble_matrix(matrix, form)
    matrix.assemble()
    return matrix


def _with_fixed_quadrature(form: ufl.Form) -> ufl.Form:
    """Otherwise each derivative would get a rule of its own, and not be the residual's derivative."""
    integrals = []
    for integral in form.integrals():
        degree = int(np.max(estimate_total_polynomial_degree(expand_derivatives(integral.integrand()))))
        integrals.append(integral.reconstruct(metadata={"quadrature_degree": min(degree, 8)} | integral.metadata()))
    return ufl.Form(integrals)
