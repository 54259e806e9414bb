"""The state form (Clason, Remark 4.6): a sparse solve whose cost ignores how many readings bind."""

from __future__ import annotations

import numpy as np
from petsc4py import PETSc

from fem_inverse.core.arrays import Array
from fem_inverse.core.ksp_options import saddle_point
from fem_inverse.core.linear_solver import LinearSolver
from fem_inverse.core.matrices import multiply, scaled_rows
from fem_inverse.core.operator import StateEquation
from fem_inverse.core.resources import Owner
from fem_inverse.solvers.linear.problem import Problem
from fem_inverse.solvers.linear.systems import Inverse


class StateInverse(Inverse):
    """Minimises ½‖x‖² + ½ Σ (Py − target)²/ridge subject to Ay = Bx, for the state y.

    The adjoint state stays an unknown beside y. Eliminating it, as the paper does, would fill the
    matrix with the inverse of the mass matrix.
    """

    def __init__(self, equation: StateEquation, problem: Problem, ridge: Array) -> None:
        A, B, M = equation.system.matrix, equation.load, problem.domain.metric.matrix
        self.probe, self.errors, self.ridge = equation.probe, problem.errors, ridge
        with Owner() as scope:
            weighted = scope.own(scaled_rows(self.probe, 1 / (ridge * self.errors**2)))
            misfit = scope.own(self.probe.transposeMatMult(weighted))
            # PETSc hands MUMPS the triangle right of each stored diagonal entry, so every row needs one.
            zero = scope.own(scaled_rows(A, np.zeros(A.getLocalSize()[0])))
            misfit.axpy(1.0, zero)
            At, minus_M = scope.own(A.transpose(PETSc.Mat())), scope.own(M.copy())
            minus_M.scale(-1.0)
            if B is M:
                blocks = [[misfit, At], [A, minus_M]]
            else:
                Bt = scope.own(B.transpose(PETSc.Mat()))
                blocks = [[misfit, At, None], [A, zero, B], [None, Bt, M]]
            matrix = self.own(scope.own(PETSc.Mat().createNest(blocks, comm=A.comm)).convert("aij", PETSc.Mat()))
        self.solver = self.own(LinearSolver(matrix, "state_form_", saddle_point(problem.comm)))

    def __call__(self, target: Array) -> Array:
        load = multiply(self.probe, target / (self.ridge * self.errors), transpose=True)
        right = np.zeros(self.solver.matrix.getLocalSize()[0])
        right[: len(load)] = load
        state = self.solver.solve(right)[: len(load)]
        return (target - multiply(self.probe, state) / self.errors) / self.ridge
