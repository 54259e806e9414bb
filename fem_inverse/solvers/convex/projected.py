"""The fast path for bounds under the L² prior: a semi-smooth Newton method on the dual.

A minimiser is the projection onto the bounds of guess + M⁻¹Kᵀq. Around any q the prediction is linear,
with G restricted to the unknowns that no bound holds. So each step is a small fit without bounds, on
a working set of readings, and a line search on the dual objective makes it safe.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from fem_inverse.core.arrays import Array
from fem_inverse.core.errors import LinearSolveError
from fem_inverse.core.parallel import largest, on_root, total
from fem_inverse.priors.bounds import Bounds
from fem_inverse.solvers.linear.dual import DualSystem
from fem_inverse.solvers.linear.newton import Iterate, Newton
from fem_inverse.solvers.linear.systems import DenseSystem
from fem_inverse.solvers.linear.working_set import WorkingSet
from fem_inverse.solvers.loop import Iteration, iterate
from fem_inverse.solvers.minimiser import Point

# A projection gains a digit in four sweeps, so one that needs this many is not of a mass matrix.
_MOST_SWEEPS = 300
# The least eigenvalue of a mass matrix, in units of the lumped one.
_LEAST_MASS = 0.2


@dataclass(frozen=True)
class _Dual:
    """Coefficients on the working set, and the x − guess, the prediction on that set and the ‖x‖² that they give."""

    q: Array
    x: Array
    u: Array
    square: float


class Projected(Iteration[_Dual]):
    # Where it works it takes about ten, and the interior-point method is there for the rest.
    most_steps = 40

    def __init__(self, system: DualSystem, bounds: Bounds, linf: bool, tolerance: float) -> None:
        self.system, self.problem, self.columns, self.comm = system, system.problem, system.columns, system.problem.comm
        self.bounds, self.linf, self.space, self._tolerance = bounds, linf, system.problem.domain, tolerance
        self._low, self._high = bounds.lower - self.problem.guess, bounds.upper - self.problem.guess
        self._greatest_mass = largest(self.comm, self.space.gram_row_sums() / self.space.weights)
        self._rows, self._picker = np.zeros((self.space.local_size, 0)), WorkingSet(system, system.capacity)

    @property
    def applies(self) -> bool:
        """The projection is cheap only for a mass matrix."""
        return self._greatest_mass < 4 and (self.system.capacity > 0 if self.linf else self.system.holds_all)

    def minimise(self, start: Point, alpha: float | None, level: float | None) -> Point | None:
        """From the coefficients of `start`. None if the method does not get there."""
        if not self.linf:
            self.columns.add_all(self.problem.used)
        if start.norm == 0 or not self._fetch_rows():
            return None
        self._alpha, self._level, self._first_alpha = alpha, level, start.alpha
        stage = self.problem.stage("bounded", alpha, level, q=self.problem.space.labels, x=self.space.labels)
        try:
            first = self.restored({"q": start.coefficients, "x": np.zeros(self.space.local_size), "damping": 1e-3})
            dual, done = iterate(self, first, stage)
        except LinearSolveError:
            return None
        return self._point(dual) if done else None

    def snapshot(self, dual: _Dual) -> dict[str, Any]:
        return {"q": self.columns.spread(dual.q), "x": dual.x, "damping": self._damping}

    def restored(self, saved: dict[str, Any]) -> _Dual:
        self._damping = saved["damping"]
        return self._at(self.columns.pick(saved["q"]), saved["x"])

    def is_done(self, dual: _Dual) -> bool:
        self._latest = self._point(dual)
        self._gap = self._latest.details["duality_gap"]
        return self._gap <= self._tolerance

    def describe(self, dual: _Dual) -> str:
        return f"bounded fit, step {self.steps}: {len(self.columns)} readings, duality gap {self._gap:.1e}"

    def step(self, dual: _Dual) -> _Dual | None:
        problem, columns, point, gap = self.problem, self.columns, self._latest, min(self._gap, 1.0)
        if point.alpha < 1e-4 * self._first_alpha and self._level is not None:
            return None  # the multipliers run away, as they do when the level is out of reach
        if self.linf:
            reached = self._level or point.alpha * np.abs(dual.q).sum()
            inside, sizes = columns.spread(np.ones(len(columns), bool)), np.abs(point.predicted - problem.data)
            # Readings that are met as well as the set is would only slow the steps.
            reached = max(reached, (reached + problem.peak(sizes * inside)) / 2)
            columns.add(self._picker.spread_out(np.where(problem.used & ~inside, sizes - reached, -np.inf), dual.q))
            if len(columns) > self.system.capacity or not self._fetch_rows():
                return None
            dual = replace(dual, q=np.pad(dual.q, (0, len(columns) - len(dual.q))), u=columns.pick(point.predicted))
        dual, length = self._newton_step(dual, point.alpha, self._level, self._damping * gap, gap)
        self._damping *= 0.1 if length == 1 else 1.0 if length > 0.1 else 30.0
        return dual if self._damping <= 1e6 else None

    def _fetch_rows(self) -> bool:
        new = self.columns.representers(self._rows.shape[1])
        if new is not None and new.shape[1]:
            self._rows = np.hstack([self._rows, np.ascontiguousarray(self.space.gram(new))])
        return new is not None

    def _at(self, q: Array, near: Array) -> _Dual:
        """The projection, by Nesterov's method. With a mass matrix it gains a digit in four sweeps."""
        space, load, comm = self.space, self._rows @ q, self.problem.comm
        lengths, root = 1 / (self._greatest_mass * space.weights), (_LEAST_MASS / self._greatest_mass) ** 0.5
        x = ahead = near
        for sweep in range(_MOST_SWEEPS):
            before, x = x, np.minimum(np.maximum(ahead + lengths * (load - space.gram(ahead)), self._low), self._high)
            ahead = x + (1 - root) / (1 + root) * (x - before)
            if sweep % 4 == 3 and largest(comm, np.abs(x - before)) <= 1e-11 * largest(comm, np.abs(x)):
                return _Dual(q, x, total(comm, x @ self._rows), space.inner(x, x))
        raise LinearSolveError("the projection onto the bounds did not settle")

    def _objective(self, dual: _Dual, alpha: float, level: float | None) -> float:
        """The dual function's negative."""
        overlap = dual.q @ (dual.u - self.columns.pick(self.problem.data))
        return overlap - dual.square / 2 + self._price(dual.q, alpha, level)

    def _size(self, q: Array) -> float:
        """In the norm dual to the misfit's."""
        weights = self.columns.pick(self.problem.weights)
        return float(np.abs(q).sum() if self.linf else np.sqrt(q[weights > 0] ** 2 @ (1 / weights[weights > 0])))

    def _price(self, q: Array, alpha: float, level: float | None) -> float:
        return alpha * self._size(q) ** 2 / 2 if level is None else level * self._size(q)

    def _point(self, dual: _Dual) -> Point:
        problem, predicted, level = self.problem, self.problem.observe(dual.x), self._level
        misfit = (problem.peak if self.linf else problem.rms)(predicted - problem.data)
        alpha = self._alpha or (level or 0.0) / (self._size(dual.q) or 1e-300)
        primal = (misfit**2 + alpha * dual.square) / 2
        gap = abs(primal + alpha * self._objective(dual, alpha, None)) / primal if primal > 0 else 0.0
        gap = gap if level is None else max(gap, abs(misfit / level - 1))
        details: dict[str, Any] = {"duality_gap": gap, "newton_steps": self.steps, "method": "working-set"}
        details |= {"binding": int(np.count_nonzero(dual.q))} if self.linf else {}
        solution = np.where(dual.x <= self._low, self.bounds.lower, self.bounds.clip(problem.guess + dual.x))
        solution = np.where(dual.x >= self._high, self.bounds.upper, solution)
        return Point(alpha, misfit, dual.square**0.5, predicted, details, self.columns.spread(dual.q), solution)

    def _newton_step(
        self, dual: _Dual, alpha: float, level: float | None, damping: float, gap: float
    ) -> tuple[_Dual, float]:
        columns, problem = self.columns, self.problem
        free = (dual.x > self._low) & (dual.x < self._high)
        # With the lumped mass this Hessian is slightly off, which costs a step or two and spares all solves.
        rows = self._rows[free] / np.sqrt(self.space.weights[free, None])
        gram = total(problem.comm, rows.T @ rows)
        # A share of the whole G stands for the unknowns that the step will set free.
        gram = gram + max(damping, 1e-12) * columns.gram
        data, weights = columns.pick(problem.data), columns.pick(problem.weights)
        shifted = data - dual.u + gram @ dual.q
        if self.linf:
            small = partial(_linf_fit, gram, shifted, 1.0 * (weights > 0), dual.q, alpha, level, problem.scale, gap)
        else:
            small = partial(_least_squares_fit, gram, shifted, weights, alpha, level)
        change = on_root(problem.comm, small) - dual.q
        value, price = self._objective(dual, alpha, level), self._price(dual.q, alpha, level)
        slope = change @ (dual.u - data) + self._price(dual.q + change, alpha, level) - price
        length = 1.0
        for _ in range(12):
            trial = self._at(dual.q + length * change, dual.x)
            gained = self._objective(trial, alpha, level) - value
            if gained <= 0.1 * length * slope + 1e-11 * (dual.square + price):
                return trial, length
            length *= np.clip(slope * length / (2 * (slope * length - gained)), 0.1, 0.5)
        return dual, 0.0


def _linf_fit(
    gram: Array, data: Array, used: Array, q: Array, alpha: float, level: float | None, scale: float, gap: float
) -> Array:
    bound = level or alpha * np.abs(q).sum()
    gamma = 1 / (max(gap, 1e-6) * max(int(np.count_nonzero(q)), 1))
    with DenseSystem(gram) as system:
        newton = Newton(system, data, used, alpha, scale, level is not None)
        return newton.run(Iterate.at(q, gram @ q, bound, data), gamma, max(1e-10, min(1e-3, gap**2 / 10, gap / 100))).q


def _least_squares_fit(gram: Array, data: Array, weights: Array, alpha: float, level: float | None) -> Array:
    roots = np.sqrt(weights)
    values, vectors = np.linalg.eigh(gram * np.outer(roots, roots))
    values, parts = values.clip(0), vectors.T @ (roots * data)
    if level is not None:
        low, high = alpha / 100, alpha * 100
        for _ in range(60):
            alpha = (low * high) ** 0.5
            low, high = (alpha, high) if np.linalg.norm(parts * alpha / (values + alpha)) < level else (low, alpha)
    return roots * (vectors @ (parts / (values + alpha)))
