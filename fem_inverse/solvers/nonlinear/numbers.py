"""A few numbers with no prior: Gauss–Newton steps within a trust region, from the whole Jacobian."""

from __future__ import annotations

from typing import Any

import numpy as np

from fem_inverse.core.arrays import Array
from fem_inverse.core.journal import Stage
from fem_inverse.core.parallel import joined_on_root, on_root, triangle
from fem_inverse.core.product_space import ProductSpace
from fem_inverse.solvers.loop import Iteration, iterate
from fem_inverse.solvers.nonlinear.functional import Functional, State
from fem_inverse.solvers.nonlinear.sequential import Term

# What one more step may promise, as a share of one reading's part of the misfit's square: 0.001 deviations.
_TOLERANCE = 1e-6
# Of the whole misfit's square. Where no step keeps a promise this small, the model's own rounding is the cause.
_ROUNDING = 1e-7
# It keeps still what the readings leave open, and is too weak to hold back anything else.
_RIDGE = 1e-6
# A logarithm moves by no more than this, or it could land where the readings no longer depend on it.
_STRIDE = 1.5
# The share of its first value from which a number may change its sign.
_NEAR_ZERO = 1e-4
_MOST_TRIALS, _GAIN = 25, 0.97


class NumberFit(Iteration[State]):
    """It moves the model's numbers, and leaves any fields as they are."""

    most_steps = 200

    def __init__(self, functional: Functional, term: Term) -> None:
        self.functional, self.term, self.comm = functional, term, functional.comm
        space, declared = functional.model.domain, functional.model.declared()
        assert isinstance(space, ProductSpace)
        self._is_logarithm = np.array([declared[name].positive for name in space.numbers])
        self._units, self._gather = space.number_units(), space.gather_numbers
        self._radius, self.failure = np.inf, "the numbers did not settle"

    def minimised(self, state: State) -> tuple[State, bool]:
        stage = Stage(self.comm, "numbers", lambda: [self._value(state)], x=self.functional.domain.labels)
        return iterate(self, state, stage)

    def approached(self, state: State) -> State:
        """Only the steps that gain much. Later ones would have the numbers stand in for the fields."""
        while not self.is_done(state) and (following := self.step(state)) and following.misfit < _GAIN * state.misfit:
            state = following
        return state

    def _value(self, state: State) -> float:
        return self.term.misfit(self.functional, state.fitted) ** 2

    def is_done(self, state: State) -> bool:
        functional, gather = self.functional, self._gather
        self._slopes = functional.tangent(state.x, self._units) * functional.used[:, None]
        weights = functional.weights * self.term.factors(functional, state.fitted) * functional.binding(state.fitted)
        self._triangle = triangle(
            self.comm, np.column_stack([self._slopes, state.residual]) * np.sqrt(weights)[:, None]
        )
        # Steps are measured by what each number alone does to the readings.
        self._effects = np.linalg.norm(triangle(self.comm, self._slopes * np.sqrt(functional.weights)[:, None]), axis=0)
        bounds, x = functional.bounds, gather(state.x)
        low, high = (-np.inf, np.inf) if bounds is None else (gather(bounds.lower) - x, gather(bounds.upper) - x)
        stride = np.where(self._is_logarithm, _STRIDE, np.inf)
        # Past zero a coefficient makes another equation, so a number only gets there by stages.
        first = gather(functional.origin.x)
        is_large = x * first > _NEAR_ZERO * first**2
        shrinking = np.where(
            is_large & ~self._is_logarithm & (not functional.model.is_linear), -np.expm1(-_STRIDE) * np.abs(x), stride
        )
        self._room = (
            np.maximum(low, -np.where(x > 0, shrinking, stride)),
            np.minimum(high, np.where(x < 0, shrinking, stride)),
        )
        self._promised = promised = self._proposal(state, np.inf)[1]
        return bool(promised <= _TOLERANCE * self._value(state) / functional.count + 100 * functional.rounding**2)

    def _proposal(self, state: State, radius: float) -> tuple[Array, float]:
        """The best step of the linearised model, and by how much it lowers the misfit's square."""
        effects, size = self._effects, self._value(state) ** 0.5
        step, moving = np.zeros(len(effects)), (effects > 0) & (self._room[0] < self._room[1])
        if size == 0 or not moving.any():
            return step, 0.0
        scales = size / effects[moving]
        low, high = (np.clip(end[moving] / scales, -radius / size, radius / size) for end in self._room)
        if self.term.linf:
            functional = self.functional
            ends = [(end - state.fitted) / functional.errors for end in functional.limits or [functional.measured] * 2]
            rows = np.column_stack([self._slopes[:, moving] * scales, *ends])[functional.used] / size
            whole = joined_on_root(self.comm, rows)
            found, gain = on_root(self.comm, lambda: _least_peak(whole, low, high))
        else:
            matrix, target = self._triangle[:, :-1][:, moving] * scales / size, self._triangle[:, -1] / size
            found, gain = on_root(self.comm, lambda: _least_squares(matrix, target, low, high))
        step[moving] = found * scales
        return step, gain * size**2

    def step(self, state: State) -> State | None:
        functional, value = self.functional, self._value(state)
        for _ in range(_MOST_TRIALS):
            step, promised = self._proposal(state, self._radius)
            trial, length = functional.attempt(state.x + self._units @ step), np.abs(step * self._effects).max()
            gained = -np.inf if trial is None else value - self._value(trial)
            if gained < promised / 4:
                self._radius = length / 3
            elif gained > 0.75 * promised:
                self._radius = max(self._radius, 3 * length)
            if gained > max(1e-3 * promised, 0.0):
                return trial
            if promised <= 1e-14 * value:
                break
        cause = (
            f"the model has no value nearby, as {functional.last_error}"
            if trial is None
            else "check_derivative may tell why"
        )
        # Near an exact fit, the tolerance of the model's own solves is what is left.
        is_rounding = self._promised <= _ROUNDING * value + (1e4 * functional.rounding) ** 2
        self.failure = "" if is_rounding else f"no change of the numbers lowers the misfit; {cause}"
        return None

    def describe(self, state: State) -> str:
        return f"step {self.steps}: misfit {self._value(state) ** 0.5:.5g}"

    def record(self, state: State) -> dict[str, Any]:
        return {"step": self.steps, "misfit": self._value(state) ** 0.5}

    def snapshot(self, state: State) -> dict[str, Any]:
        return {"x": state.x, "radius": self._radius if self._radius < np.inf else None}

    def restored(self, saved: dict[str, Any]) -> State:
        self._radius = saved.get("radius") or np.inf
        return self.functional.first(saved["x"])


def _least_squares(matrix: Array, target: Array, low: Array, high: Array) -> tuple[Array, float]:
    from scipy.optimize import lsq_linear  # late: SciPy takes a while

    count = matrix.shape[1]
    damped, padded = np.vstack([matrix, _RIDGE * np.eye(count)]), np.r_[target, np.zeros(count)]
    step = lsq_linear(damped, padded, (low, high), method="bvls", tol=1e-14).x
    change = damped @ step
    return step, float(change @ (2 * padded - change))


def _least_peak(rows: Array, low: Array, high: Array) -> tuple[Array, float]:
    """`rows` has the slopes, and the distances to the two ends of each reading. Their largest miss is now one."""
    from scipy.optimize import linprog

    slopes, count = np.vstack([-rows[:, :-2], rows[:, :-2]]), rows.shape[1] - 2
    room = np.r_[-rows[:, -2], rows[:, -1]]
    finite = np.isfinite(room)
    # The step is its rise less its fall, each at a small price.
    matrix = np.column_stack([slopes, -slopes, -np.ones(len(room))])[finite]
    bounds = [*((0, end) for end in np.r_[high, -low]), (0, None)]
    found = linprog(np.r_[np.full(2 * count, _RIDGE), 1], matrix, room[finite], bounds=bounds)
    if found.x is None:
        return np.zeros(count), 0.0
    return found.x[:count] - found.x[count:-1], max(1 - min(found.fun + 1e-7, 1) ** 2, 0.0)
