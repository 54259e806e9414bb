"""Minimisers of ½·misfit² + α·R(x − guess) within bounds, by whichever method suits the problem."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from fem_inverse.core.arrays import Array
from fem_inverse.core.parallel import largest
from fem_inverse.priors.bounds import Bounds
from fem_inverse.priors.terms import prior_value
from fem_inverse.solvers.convex import saddle
from fem_inverse.solvers.convex.interior import InteriorPoint
from fem_inverse.solvers.convex.projected import Projected
from fem_inverse.solvers.convex.quasi_newton import bounded_least_squares
from fem_inverse.solvers.linear.dual import DualSystem, LinearMinimiser
from fem_inverse.solvers.linear.problem import Problem
from fem_inverse.solvers.minimiser import WORST_GAP, Point, Solutions, Stalled

# The relative duality gap to aim at. Rounding allows little less.
_TOLERANCE = 1e-8
# A sketch need only show the solution's size. It ends where three steps keep this share of the misfit, as at the noise.
_SKETCH_STEPS, _LEVELLED = 30, 0.97


class Convex(LinearMinimiser):
    """`relaxed` solves the same problem with no bounds, and with the squared norm as its prior."""

    accuracy = WORST_GAP / 2

    def __init__(self, system: DualSystem, linf: bool, relaxed: Solutions) -> None:
        super().__init__(system)
        self.linf, self.relaxed, self.space = linf, relaxed, self.problem.domain
        self.bounds = self.problem.bounds or Bounds.none(self.space)
        self.guess_is_allowed = self.problem.keeps_bounds(self.problem.guess)
        self._last: Point | None = None
        self._projected = Projected(system, self.bounds, linf, _TOLERANCE) if self.space.penalty is None else None

    @cached_property
    def _sketch(self) -> tuple[Array, float]:
        return sketch(self.problem, self.bounds)

    @cached_property
    def scale(self) -> float:
        change = self._sketch[0] - self.problem.guess
        if self.space.penalty is None or not (prior := prior_value(self.space, change)) > 0:
            return self.problem.scale
        return self.problem.scale * self.space.inner(change, change) / (2 * prior)

    @cached_property
    def _interior(self) -> InteriorPoint:
        return self.own(InteriorPoint(self.problem, self.bounds, self.linf, self._sketch[1]))

    def at(self, alpha: float, near: Point | None = None, tolerance: float = 0.0) -> Point:
        return self._by_projection(alpha, None) or self._by_interior_point(alpha, None) or self._by_tao(alpha)

    def within(self, level: float) -> Point | None:
        return self._by_projection(None, level) or self._by_interior_point(None, level)

    def _by_projection(self, alpha: float | None, level: float | None) -> Point | None:
        """The fit without bounds if it keeps them anyway, or else by the fast path from there."""
        problem, start = self.problem, self._last
        if self._projected is None or self.measure(problem.data) <= (level or 0.0):
            return None
        if start is None:
            try:
                start = self.relaxed.at(alpha or 0.0) if level is None else self.relaxed.within(level)
            except Stalled as stalled:
                return self.point(self.bounds.clip(problem.solution(stalled.point)), stalled.point.alpha, np.inf, 0, "")
            start.solution = problem.solution(start)
            if problem.keeps_bounds(start.solution):
                return start
        if self._projected.applies:
            self._last = self._projected.minimise(start, alpha, level)
        return self._last

    def _by_interior_point(self, alpha: float | None, level: float | None) -> Point | None:
        is_smooth = not (self.linf or self.space.penalty)
        if is_smooth and not saddle.is_within_limits(self.problem, saddle.sparse_form(self.problem)):
            return None
        found = self._interior.minimise(self._sketch[0], _TOLERANCE, alpha, level)
        return self.point(found.x, found.alpha, found.gap, found.steps, "interior-point")

    def _by_tao(self, alpha: float) -> Point:
        start, size = self._sketch
        x, gap, steps = bounded_least_squares(self.problem, self.bounds, alpha, start, size, _TOLERANCE)
        self._sketch = x, size
        return self.point(x, alpha, gap, steps, "tao")

    def point(self, x: Array, alpha: float, gap: float, steps: int, method: str) -> Point:
        problem = self.problem
        predicted, norm = problem.observe(x - problem.guess), (2 * prior_value(self.space, x - problem.guess)) ** 0.5
        details = {"duality_gap": gap, "newton_steps": steps, "method": method}
        return Point(alpha, self.measure(predicted - problem.data), norm, predicted, details, solution=x)


def sketch(problem: Problem, bounds: Bounds) -> tuple[Array, float]:
    """A few conjugate-gradient steps from the guess, moved within the bounds, and a size of x − guess.

    A size too small would slow the interior-point method far more than one too large.
    """
    # These steps magnify rounding, and a checkpoint's later stages go by their outcome.
    stage = problem.stage("sketch", start=problem.domain.labels)
    if stage.saved:
        return stage.saved["start"], stage.saved["size"]
    change = direction = np.zeros_like(problem.guess)
    residual, before, misfits = problem.data, np.inf, [problem.rms(problem.data)]
    while len(misfits) < _SKETCH_STEPS and misfits[-1] > 1e-3 * misfits[0]:
        if len(misfits) > 4 and misfits[-1] >= _LEVELLED * misfits[-4]:
            break
        gradient = problem.representers(problem.weights * residual)
        square = problem.domain.inner(gradient, gradient)
        direction = gradient + square / before * direction
        seen = problem.observe(direction)
        if not (curvature := problem.dot(problem.weights, seen**2)) > 0:
            break
        change, residual, before = change + square / curvature * direction, residual - square / curvature * seen, square
        misfits.append(problem.rms(residual))
    start = bounds.clip(problem.guess + change)
    size = largest(problem.comm, np.maximum(np.abs(change), np.abs(start - problem.guess)))
    size = size or largest(problem.comm, np.abs(problem.guess)) or 1.0
    stage.keep(start=start, size=size)
    return start, size
