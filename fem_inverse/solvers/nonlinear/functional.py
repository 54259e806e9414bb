"""The Tikhonov functional Φ(x) = ‖y − F(x)‖² + α‖x − guess‖², and a count of the work spent on it."""

from __future__ import annotations

import math
from collections import Counter
from dataclasses import dataclass

import numpy as np

from fem_inverse.core.arrays import Array, by_row
from fem_inverse.core.errors import EvaluationError, InputError, LinearSolveError
from fem_inverse.core.matrices import multiply
from fem_inverse.core.parallel import anywhere, largest
from fem_inverse.solvers.minimiser import Point
from fem_inverse.solvers.setting import Setting


@dataclass
class State:
    """An iterate. `back_projection` is F′ᵀ(y − F(x)) and `adjoint` its Riesz map, once something has asked for them."""

    x: Array
    fitted: Array
    residual: Array
    misfit: float
    norm: float
    back_projection: Array | None = None
    adjoint: Array | None = None

    def value(self, alpha: float) -> float:
        return self.misfit**2 + alpha * self.norm**2


class Functional(Setting):
    """A copy of `setting`. `origin` is the state at `start`, by default the guess."""

    def __init__(self, setting: Setting, start: Array | None = None) -> None:
        vars(self).update(setting.parts())
        self.work: Counter[str] = Counter()
        self.smallest_error = 1 / largest(self.comm, 1 / self.errors[self.used])
        # How much of a misfit may be the rounding error of the model.
        self.rounding = 1e-13 * self.rms(np.where(self.used, self.measured / self.errors, 0.0))
        self.origin = self.first(self.guess if start is None else start)

    def attempt(self, x: Array) -> State | None:
        """The state at x, moved within the bounds, or None if the model cannot be evaluated there."""
        x = x if self.bounds is None else self.bounds.clip(x)
        self.work["forward"] += 1
        try:
            fitted = self.model(x)
        except (EvaluationError, LinearSolveError) as error:
            self.last_error = str(error)
            return None
        with np.errstate(over="ignore", invalid="ignore"):
            residual = self.residual(fitted)
            state = State(x, fitted, residual, self.rms(residual), self.domain.norm(x - self.guess))
        self.last_error = "its output is not finite"
        return None if anywhere(self.comm, not np.isfinite(state.misfit + state.norm)) else state

    def first(self, x: Array) -> State:
        state = self.attempt(x)
        if state is None:
            raise InputError(f"the model cannot be evaluated at the start: {self.last_error}; give another guess")
        return state

    def point(self, state: State, alpha: float) -> Point:
        predicted = np.where(self.used, (state.fitted - self.origin.fitted) / self.errors, 0.0)
        return Point(alpha, state.misfit, state.norm, predicted, solution=state.x, state=state)

    def fitted(self, point: Point) -> Array:
        return point.state.fitted

    def tangent(self, x: Array, direction: Array) -> Array:
        """Of a vector or a block, as `transposed` is."""
        self.work["derivative"] += math.prod(direction.shape[1:])
        return multiply(self.model.derivative(x), direction) / by_row(self.errors, direction)

    def transposed(self, x: Array, residual: Array) -> Array:
        """The adjoint, short of the domain's Riesz map."""
        self.work["adjoint"] += math.prod(residual.shape[1:])
        weighed = residual * by_row(self.weights / self.errors, residual)
        return multiply(self.model.derivative(x), weighed, transpose=True)

    def _back_projection(self, state: State) -> Array:
        if state.back_projection is None:
            state.back_projection = self.transposed(state.x, state.residual)
        return state.back_projection

    def _negative_derivative(self, state: State, alpha: float) -> Array:
        return self._back_projection(state) - alpha * self.domain.gram(state.x - self.guess)

    def free(self, state: State, alpha: float) -> Array | None:
        """The entries that no bound holds back, or None if there are no bounds."""
        return None if self.bounds is None else self.bounds.free(state.x, self._negative_derivative(state, alpha))

    def descent(self, state: State, alpha: float) -> Array:
        """The direction of steepest descent: −½ the gradient of Φ, less what the bounds hold back."""
        if self.bounds is not None:
            dual = self._negative_derivative(state, alpha)
            return self.domain.riesz(dual * self.bounds.free(state.x, dual))
        if state.adjoint is None:
            state.adjoint = self.domain.riesz(self._back_projection(state))
        return state.adjoint - alpha * (state.x - self.guess)
