"""The Tikhonov functional Φ(x) = ‖y − F(x)‖² + α‖x − guess‖², and a count of the work spent on it."""

from __future__ import annotations

import math
from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np

from fem_inverse.core.arrays import Array, by_row
from fem_inverse.core.errors import EvaluationError, InputError, LinearSolveError
from fem_inverse.core.matrices import multiply
from fem_inverse.core.operator import Operator
from fem_inverse.core.parallel import anywhere, largest
from fem_inverse.solvers.bounds import Bounds
from fem_inverse.solvers.readings import Readings


@dataclass
class State:
    """An iterate. `pull` is F′ᵀ(y − F(x)) and `gradient` its Riesz map, once something has asked for them."""

    x: Array
    fitted: Array
    residual: Array
    misfit: float
    norm: float
    pull: Array | None = None
    gradient: Array | None = None

    def value(self, alpha: float) -> float:
        return self.misfit**2 + alpha * self.norm**2


class Failure(Exception):
    """An iteration could go no further than `state`. The message is for the user."""

    def __init__(self, reason: str, state: State) -> None:
        super().__init__(reason)
        self.state = state


class Functional(Readings):
    def __init__(self, model: Operator, values: Any, errors: Any, guess: Any, bounds: Bounds | None = None) -> None:
        super().__init__(model, values, errors, guess)
        self.bounds = bounds
        self.model, self.domain = model, model.domain
        self.smallest_error = 1 / largest(self.comm, 1 / self.errors[self.used])
        # How much of a misfit may be the rounding error of the model.
        self.rounding = 1e-13 * self.rms(np.where(self.used, self.measured / self.errors, 0.0))
        self.work: Counter[str] = Counter()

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
            residual = np.where(self.used, (self.measured - fitted) / self.errors, 0.0)
            state = State(x, fitted, residual, self.rms(residual), self.domain.norm(x - self.guess))
        self.last_error = "its output is not finite"
        return None if anywhere(self.comm, not np.isfinite(state.misfit + state.norm)) else state

    def first(self, x: Array) -> State:
        state = self.attempt(x)
        if state is None:
            raise InputError(f"the model cannot be evaluated at the start: {self.last_error}; give another guess")
        return state

    def tangent(self, x: Array, direction: Array) -> Array:
        """Of a vector or a block, as `transposed` is."""
        self.work["derivative"] += math.prod(direction.shape[1:])
        return multiply(self.model.derivative(x), direction) / by_row(self.errors, direction)

    def transposed(self, x: Array, residual: Array) -> Array:
        """The adjoint, short of the domain's Riesz map."""
        self.work["adjoint"] += math.prod(residual.shape[1:])
        weighed = residual * by_row(self.weights / self.errors, residual)
        return multiply(self.model.derivative(x), weighed, transpose=True)

    def _pull(self, state: State) -> Array:
        if state.pull is None:
            state.pull = self.transposed(state.x, state.residual)
        return state.pull

    def _force(self, state: State, alpha: float) -> Array:
        return self._pull(state) - alpha * self.domain.gram(state.x - self.guess)

    def free(self, state: State, alpha: float) -> Array | None:
        """The entries that no bound holds back, or None if there are no bounds."""
        return None if self.bounds is None else self.bounds.free(state.x, self._force(state, alpha))

    def downhill(self, state: State, alpha: float) -> Array:
        """−½ the gradient of Φ, which Ramlau writes ∇Φ, less what the bounds hold back."""
        if self.bounds is not None:
            force = self._force(state, alpha)
            return self.domain.riesz(force * self.bounds.free(state.x, force))
        if state.gradient is None:
            state.gradient = self.domain.riesz(self._pull(state))
        return state.gradient - alpha * (state.x - self.guess)
