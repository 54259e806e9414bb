"""The one linear system behind every step: (G + diag(ridge)) q = target on a set of readings.

It is a weighted least-squares fit. A reading outside the set has an infinite ridge, and q = 0.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Protocol

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from fem_inverse.core.arrays import Array, by_row
from fem_inverse.core.journal import pause
from fem_inverse.core.ksp_options import krylov
from fem_inverse.core.linear_solver import LinearSolver
from fem_inverse.core.matrices import shell_matrix
from fem_inverse.core.residuals import Accuracy, Check
from fem_inverse.core.resources import Owner
from fem_inverse.solvers.linear.problem import Problem

# G is only as exact as the model, which may work in single precision or solve its PDE by multigrid.
_AIM, _LEAST = Accuracy(share=1e-6, backward=1e-13), Accuracy(share=1e-4, backward=1e-11)


class System(Protocol):
    comm: MPI.Comm

    def predict(self, coefficients: Array) -> Array: ...

    def solve(self, ridge: Array, targets: Array) -> Array: ...


class DenseSystem(Owner):
    """G stored on one rank. Setting a solver up takes longer than a small solve, so one serves them all."""

    comm: MPI.Comm = MPI.COMM_SELF

    def __init__(self, gram: Array) -> None:
        self.gram = gram
        self._solver: LinearSolver | None = None

    def predict(self, coefficients: Array) -> Array:
        return self.gram @ coefficients

    def solve(self, ridge: Array, targets: Array) -> Array:
        active = np.flatnonzero(np.isfinite(ridge))
        result = np.zeros_like(targets)
        if len(active) == 0:
            return result
        entries = self.gram.take(active, 0).take(active, 1)
        entries.flat[:: len(active) + 1] += ridge[active]
        with Owner() as scope:
            matrix = scope.own(PETSc.Mat().createDense(entries.shape, array=entries.T, comm=self.comm))
            matrix.setOption(PETSc.Mat.Option.SPD, True)
            if self._solver is None:
                options = {"ksp_type": "preonly", "pc_type": "cholesky"}
                self._solver = self.own(LinearSolver(matrix, "working_set_", options))
            else:
                self._solver.replace(matrix)
            result[active] = self._solver.solve(targets[active])
        return result


class Inverse(Owner):
    """An approximate inverse of the system for one ridge."""

    def __call__(self, target: Array) -> Array:
        raise NotImplementedError


class KrylovSystem:
    """G applied through the model, on all ranks. With a good inverse, a few iterations suffice."""

    def __init__(self, problem: Problem, inverse: Callable[[Array], Inverse] | None) -> None:
        self.problem, self.inverse = problem, inverse
        self.comm, self.predict = problem.comm, problem.predict

    def solve(self, ridge: Array, targets: Array) -> Array:
        active = np.isfinite(ridge)

        def spread(short: Array) -> Array:
            full = np.zeros((len(active), *short.shape[1:]))
            full[active] = short
            return full

        def times(q: Array) -> Array:
            pause(self.comm)
            return self.predict(spread(q))[active] + by_row(ridge[active], q) * q

        def sizes() -> Array:
            return self.problem.scale * total_count + ridge[active]

        def check() -> Check:
            return Check(self.comm, times, sizes, _AIM, _LEAST)

        count = int(active.sum())
        if (total_count := self.comm.allreduce(count)) == 0:
            return np.zeros_like(targets)
        with Owner() as scope:
            matrix = scope.own(shell_matrix(self.comm, (count, count), times, times))
            if self.inverse is None:
                solver = LinearSolver(matrix, "newton_", krylov("cg", "none", 20000), check=check)
            else:
                # Flexible GMRES, since at large γ rounding makes the inverse slightly nonlinear.
                inverse = scope.own(self.inverse(ridge))
                options = krylov("fgmres", "python", 300) | {"ksp_gmres_restart": 100}
                solver = LinearSolver(matrix, "newton_", options, lambda r: inverse(spread(r))[active], check=check)
            return spread(scope.own(solver).solve(targets[active]))
