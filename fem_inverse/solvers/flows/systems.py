"""The two flows as systems of differential equations, for a time stepper."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from fem_inverse.core.arrays import Array, by_row
from fem_inverse.core.errors import EvaluationError
from fem_inverse.core.linear_solver import LinearSolver
from fem_inverse.core.matrices import BlockMap, multiply
from fem_inverse.core.parallel import anywhere, joined, on_root, total
from fem_inverse.core.resources import Owner
from fem_inverse.solvers.nonlinear.functional import Functional, State
from fem_inverse.solvers.nonlinear.gauss_newton import GaussNewton

Schedule = Callable[[float], float]

# For no more unknowns than this, a dense solve is quicker than CG, and still works at the smallest ε.
_FEW_UNKNOWNS = 50


@dataclass(frozen=True)
class Linearisation:
    """Of Φ/2. `penalty` is what violated bounds add to the diagonal of its Hessian."""

    state: State
    negative_derivative: Array
    penalty: Array


class Regularised:
    """ẋ = −(F′*F′ + ε)⁻¹ (F′*F + ε(x − x₀)), which is (2.1). The stepper's vector is x.

    A flow cannot stop at a bound and stay smooth, so passing one is penalised with the weight `stiffness`.
    """

    def __init__(self, functional: Functional, schedule: Schedule, stiffness: float, tolerance: float) -> None:
        self.functional, self.schedule, self.stiffness, self.tolerance = functional, schedule, stiffness, tolerance
        self.domain, self._system = functional.domain, GaussNewton(functional, recycle=True)
        self._latest: tuple[Array, State] | None = None

    def state(self, u: Array) -> State:
        x = u[: self.domain.local_size]
        if self._latest is None or anywhere(self.domain.comm, self._latest[0] != x):
            state = None if anywhere(self.domain.comm, ~np.isfinite(u)) else self.functional.attempt(x.copy())
            if state is None:
                raise EvaluationError("the model has no value there")
            self._latest = x.copy(), state
        return self._latest[1]

    def linearised(self, time: float, u: Array) -> Linearisation:
        functional, x, state = self.functional, u[: self.domain.local_size], self.state(u)
        excess, residual = x - state.x, state.residual
        if anywhere(self.domain.comm, excess):
            residual = residual - functional.tangent(state.x, excess)  # the model may have no value past a bound
        penalty = self.stiffness * self.domain.weights * (excess != 0)
        prior = self.schedule(time) * self.domain.gram(x - functional.guess)
        return Linearisation(state, functional.transposed(state.x, residual) - prior - penalty * excess, penalty)

    def _identity(self) -> Array:
        return np.eye(self.domain.local_size, self.domain.size, self.domain.offset)

    def _hessian(self, time: float, at: Linearisation, block: Array) -> Array:
        """(F′*F′ + ε) times a block."""
        functional = self.functional
        curved = functional.transposed(at.state.x, functional.tangent(at.state.x, block))
        return self.domain.riesz(curved + by_row(at.penalty, block) * block) + self.schedule(time) * block

    def _dense_hessian(self, time: float, at: Linearisation) -> Array:
        """The same as a matrix, on every rank."""
        return joined(self.domain.comm, self._hessian(time, at, self._identity()))

    def first(self, x: Array) -> Array:
        return x.copy()

    def parts(self, u: Array) -> dict[str, Array]:
        """For a checkpoint: "x" and "rows" have a row for each unknown."""
        self._system.keep()
        return {"x": u}

    def from_parts(self, parts: dict[str, Array]) -> Array:
        return parts["x"]

    def _drift(self, time: float, u: Array, at: Linearisation) -> Array:
        """ẋ."""
        descent = self.domain.riesz(at.negative_derivative)
        if self.domain.size <= _FEW_UNKNOWNS:
            with Owner() as scope:
                solver = _dense_solver(self._dense_hessian(time, at), scope)
                return solver.solve(self.domain.gather(descent))[self.domain.owned]
        return self._system.solve(at.state.x, self.schedule(time), descent, self.tolerance, penalty=at.penalty)

    def velocity(self, time: float, u: Array) -> Array:
        return self._drift(time, u, self.linearised(time, u))

    def shifted_inverse(self, time: float, u: Array, shift: float, scope: Owner) -> BlockMap:
        """Roughly (shift − J)⁻¹, for the Jacobian J of the velocity. For a linear model J is −I."""
        return lambda vector: vector / (shift + 1)

    def _rms(self, vector: Array) -> float:
        return (self.functional.dot(vector, vector) / self.domain.size) ** 0.5

    def sizes(self, time: float, u: Array) -> Array:
        """What the error of each entry is measured against."""
        change = u[: self.domain.local_size] - self.functional.guess
        if time == 0:
            change = np.abs(change) + np.abs(self._drift(time, u, self.linearised(time, u)))
        return np.full(len(change), self._rms(change) or 1.0)

    def facts(self, time: float, u: Array) -> dict[str, Any]:
        return {}


class InverseFree(Regularised):
    """ẋ = −B(F′*F + ε(x − x₀)) and Ḃ = −ρ((F′*F′ + ε)B − I), which with ρ = 1 are (2.3) and (2.4).

    The stepper's vector is x followed by this rank's rows of B.
    """

    rate = 1.0
    exact_start = True

    def _rows(self, u: Array) -> Array:
        return u[self.domain.local_size :].reshape((self.domain.local_size, self.domain.size), order="F")

    def first(self, x: Array) -> Array:
        hessian = self._dense_hessian(0.0, self.linearised(0.0, x))
        if self.exact_start:
            with Owner() as scope:
                rows = _dense_solver(hessian, scope).solve(np.eye(len(hessian)))[self.domain.owned]
        else:
            rows = self._identity() / np.abs(hessian).sum(axis=1).max()
        return np.concatenate([x, rows.ravel(order="F")])

    @cached_property
    def _by_label(self) -> Array:
        return np.argsort(joined(self.domain.comm, self.domain.labels()))

    def parts(self, u: Array) -> dict[str, Array]:
        return {"x": u[: self.domain.local_size], "rows": self._rows(u)[:, self._by_label]}

    def from_parts(self, parts: dict[str, Array]) -> Array:
        return np.concatenate([parts["x"], parts["rows"][:, np.argsort(self._by_label)].ravel(order="F")])

    def _drift(self, time: float, u: Array, at: Linearisation) -> Array:
        sizes, entries = ((self.domain.local_size, self.domain.size),) * 2, self._rows(u).flatten(order="F")
        with Owner() as scope:
            inverse = scope.own(PETSc.Mat().createDense(sizes, array=entries, comm=self.domain.comm))
            return multiply(inverse, self.domain.riesz(at.negative_derivative))

    def velocity(self, time: float, u: Array) -> Array:
        at = self.linearised(time, u)
        defect = self._identity() - self._hessian(time, at, self._rows(u))
        return np.concatenate([self._drift(time, u, at), self.rate * defect.ravel(order="F")])

    def shifted_inverse(self, time: float, u: Array, shift: float, scope: Owner) -> BlockMap:
        domain, hessian = self.domain, self._dense_hessian(time, self.linearised(time, u))
        shifted = shift * np.eye(len(hessian))
        of_x = _dense_solver(shifted + joined(self.domain.comm, self._rows(u)) @ hessian, scope)
        of_inverse = _dense_solver(shifted + self.rate * hessian, scope)

        def solve(vector: Array) -> Array:
            rows = of_inverse.solve(joined(self.domain.comm, self._rows(vector)))[domain.owned]
            return np.concatenate(
                [of_x.solve(domain.gather(vector[: domain.local_size]))[domain.owned], rows.ravel(order="F")]
            )

        return solve

    def sizes(self, time: float, u: Array) -> Array:
        rows, size = self._rows(u), self.domain.size
        # The stepper takes the RMS over all entries, in which those of B would drown those of x.
        of_inverse = total(self.domain.comm, np.sum(rows**2)) ** 0.5 / size
        return np.concatenate([super().sizes(time, u) / size**0.5, np.full(rows.size, of_inverse)])

    def facts(self, time: float, u: Array) -> dict[str, Any]:
        """‖B‖, and its distance from the true inverse as a share of that one's norm, in the domain's own norm."""
        hessian = self._dense_hessian(time, self.linearised(time, u))
        inverse, gram = (joined(self.domain.comm, rows) for rows in (self._rows(u), self.domain.gram(self._identity())))

        def measure() -> dict[str, Any]:
            root = np.linalg.cholesky(gram).T
            ours, symmetric = (root @ matrix @ np.linalg.inv(root) for matrix in (inverse, hessian))
            true = np.linalg.inv(symmetric)
            norm, distance, scale = (float(np.linalg.norm(matrix, 2)) for matrix in (ours, ours - true, true))
            return {"inverse_norm": norm, "inverse_error": distance / scale}

        return on_root(self.domain.comm, measure)


def _dense_solver(entries: Array, scope: Owner) -> LinearSolver:
    """For a small matrix that every rank holds."""
    matrix = scope.own(PETSc.Mat().createDense(entries.shape, array=entries.flatten(order="F"), comm=MPI.COMM_SELF))
    return scope.own(LinearSolver(matrix, "flow_inverse_", {"ksp_type": "preonly", "pc_type": "lu"}))
