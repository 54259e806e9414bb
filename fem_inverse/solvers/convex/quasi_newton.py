"""Least squares within bounds by TAO, for a model that is too large to write out."""

from __future__ import annotations

import numpy as np
from petsc4py import PETSc

from fem_inverse.core.arrays import Array
from fem_inverse.core.callbacks import unwrapped
from fem_inverse.core.ksp_options import default_options
from fem_inverse.core.matrices import multiply
from fem_inverse.core.progress import progress
from fem_inverse.core.resources import Owner
from fem_inverse.priors.bounds import Bounds
from fem_inverse.solvers.linear.problem import Problem

_OPTIONS = {"tao_type": "bqnls", "tao_max_it": 20_000, "tao_max_funcs": 100_000, "tao_gatol": 0.0, "tao_grtol": 0.0}


def bounded_least_squares(
    problem: Problem, bounds: Bounds, alpha: float, start: Array, size: float, tolerance: float
) -> tuple[Array, float, int]:
    """The solution, a bound on its relative duality gap, and the count of steps. `size` is that of x − guess."""
    space, matrix = problem.domain, problem.model.matrix
    # TAO's inner product is Euclidean, so it gets unknowns in which the lumped mass is the identity.
    units = size * np.sqrt(problem.dot(space.weights, np.ones(len(start))) / space.weights)
    signal = problem.rms(problem.data) or 1.0
    low, high = ((bound - problem.guess) / units for bound in (bounds.lower, bounds.upper))
    gap, stage = np.inf, problem.stage("TAO", alpha, size, x=space.labels)

    def objective(_: PETSc.TAO | None, scaled: PETSc.Vec, gradient: PETSc.Vec) -> float:
        nonlocal gap
        x = scaled.array_r * units
        residual, weighed = problem.observe(x) - problem.data, alpha * space.gram(x)
        slope = multiply(matrix, problem.weights * residual / problem.errors, transpose=True) + weighed
        gradient.array_w[:] = slope * units / signal**2
        value = (problem.rms(residual) ** 2 + problem.dot(x, weighed)) / 2
        # The objective is at least as convex as its prior.
        free = slope * Bounds(low, high).free(scaled.array_r, -slope)
        gap = problem.dot(free, space.riesz(free)) / (2 * alpha * value) if value > 0 else 0.0
        return value / signal**2

    def test(tao: PETSc.TAO) -> None:
        progress(f"TAO step {tao.getIterationNumber()}: duality gap {gap:.1e}")
        stage.reach(x=x.array_r.copy())
        if gap <= tolerance:
            tao.setConvergedReason(PETSc.TAO.ConvergedReason.CONVERGED_USER)

    with Owner() as scope:
        x, gradient, lower, upper = (scope.own(matrix.createVecRight()) for _ in range(4))
        x.array_w[:] = np.clip(stage.saved.get("x", (start - problem.guess) / units), low, high)
        lower.array_w[:], upper.array_w[:] = np.maximum(low, PETSc.NINFINITY), np.minimum(high, PETSc.INFINITY)
        tao = scope.own(PETSc.TAO().create(problem.comm))
        tao.setOptionsPrefix("bounded_")
        tao.setObjectiveGradient(objective, gradient)
        tao.setVariableBounds((lower, upper))
        with default_options("bounded_", _OPTIONS):
            tao.setFromOptions()
            tao.setMonitor(test)
            with unwrapped():
                tao.solve(x)
        objective(None, x, gradient)
        found = x.array_r.copy()
        solution = np.where(
            found <= low, bounds.lower, np.where(found >= high, bounds.upper, problem.guess + found * units)
        )
        return bounds.clip(solution), gap, tao.getIterationNumber()
