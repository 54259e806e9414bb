"""Minimisers of ½·misfit² + α·R(x − guess) within bounds, by whichever method suits the problem."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from fem_inverse.core.arrays import Array
from fem_inverse.core.parallel import anywhere, largest
from fem_inverse.core.resources import Owner
from fem_inverse.solvers.bounds import Bounds
from fem_inverse.solvers.convex import saddle
from fem_inverse.solvers.convex.interior import InteriorPoint
from fem_inverse.solvers.convex.projected import Projected
from fem_inverse.solvers.convex.quasi_newton import bounded_least_squares
from fem_inverse.solvers.convex.terms import prior_value
from fem_inverse.solvers.linear.least_squares import LeastSquaresPath
from fem_inverse.solvers.linear.linf import WORST_GAP, LinfPath, certified
from fem_inverse.solvers.linear.problem import Point, Problem, Stalled
from fem_inverse.solvers.linear.search import falling_root


class ConvexPath(Owner):
    """`smooth` is the path of the same problem with no bounds and a quadratic prior. A point's norm is √(2R)."""

    def __init__(self, smooth: LinfPath | LeastSquaresPath, bounds: Bounds | None, tolerance: float = 1e-8) -> None:
        self.smooth, self.problem, self.linf = smooth, smooth.problem, smooth.linf
        self.space, self.tolerance = self.problem.model.domain, tolerance
        self.bounds = bounds or Bounds.none(self.space)
        self.history: list[dict] = []
        self._last: Point | None = None
        self._projected = Projected(smooth.forms, self.bounds, self.linf) if self.space.penalty is None else None

    @cached_property
    def _sketch(self) -> tuple[Array, float]:
        return sketch(self.problem, self.bounds)

    @cached_property
    def scale(self) -> float:
        """A large α, in its units."""
        change = self._sketch[0] - self.problem.guess
        if self.space.penalty is None or not (prior := prior_value(self.space, change)) > 0:
            return self.problem.scale
        return self.problem.scale * self.space.inner(change, change) / (2 * prior)

    @cached_property
    def _interior(self) -> InteriorPoint:
        return self.own(InteriorPoint(self.problem, self.bounds, self.linf, self._sketch[1]))

    def measure(self, values: Array) -> float:
        return self.smooth.measure(values)

    def solve(self, alpha: float) -> Point:
        return certified(self._minimise(alpha, None))

    def meet(self, level: float) -> Point:
        """The least R with a misfit of at most `level`."""
        point = self._minimise(None, level)
        if not point.misfit <= level * (1 + WORST_GAP):
            raise Stalled(self.problem.unreachable(level, self.bounds.exist(self.problem.comm)), point)
        return certified(point)

    def _minimise(self, alpha: float | None, level: float | None) -> Point:
        point = self._from_smooth(alpha, level)
        if point is None:
            problem = self.problem
            if self.linf or self.space.penalty or saddle.is_within_limits(problem, saddle.sparse_form(problem)):
                found = self._interior.minimise(self._sketch[0], self.tolerance, alpha, level)
                point = self.point(found.x, found.alpha, found.gap, found.steps, "interior-point")
            elif level is None:
                point = self._by_tao(alpha or 0.0)
            else:
                point, _ = falling_root(self._by_tao, lambda p: np.log(p.misfit / level), self.scale, WORST_GAP)
        self.history.append(point.record())
        return point

    def _from_smooth(self, alpha: float | None, level: float | None) -> Point | None:
        """The fit without bounds if it keeps them anyway, or else by the fast path from there."""
        problem, start = self.problem, self._last
        if self._projected is None or self.measure(problem.data) <= (level or 0.0):
            return None
        if start is None:
            try:
                start = self.smooth.solve(alpha or 0.0) if level is None else self.smooth.meet(level)
            except Stalled as stalled:
                return self.point(self.bounds.clip(problem.solution(stalled.point)), stalled.point.alpha, np.inf, 0, "")
            start.solution = solution = problem.solution(start)
            if not anywhere(problem.comm, self.bounds.clip(solution) != solution):
                return start
        if self._projected.applies:
            self._last = self._projected.minimise(start, alpha, level, self.tolerance)
        return self._last

    def _by_tao(self, alpha: float) -> Point:
        start, size = self._sketch
        x, gap, steps = bounded_least_squares(self.problem, self.bounds, alpha, start, size, self.tolerance)
        self._sketch = x, size
        return self.point(x, alpha, gap, steps, "tao")

    def point(self, x: Array, alpha: float, gap: float, steps: int, method: str) -> Point:
        problem = self.problem
        predicted, norm = problem.observe(x - problem.guess), (2 * prior_value(self.space, x - problem.guess)) ** 0.5
        details = {"duality_gap": gap, "newton_steps": steps, "method": method}
        return Point(alpha, 0 * predicted, predicted, self.measure(predicted - problem.data), norm, details, x)


def sketch(problem: Problem, bounds: Bounds) -> tuple[Array, float]:
    """A few conjugate-gradient steps from the guess, moved within the bounds, and a size of x − guess.

    A size too small would slow the interior-point method far more than one too large.
    """
    # These steps magnify rounding, and a checkpoint's later stages go by their outcome.
    stage = problem.stage("sketch", start=problem.model.domain.labels)
    if stage.saved:
        return stage.saved["start"], stage.saved["size"]
    change = direction = np.zeros_like(problem.guess)
    residual, before, misfits = problem.data, np.inf, [problem.rms(problem.data)]
    # They end where the misfit levels off, as it does at the noise.
    while (
        len(misfits) < 30 and misfits[-1] > 1e-3 * misfits[0] and (len(misfits) < 5 or misfits[-1] < 0.97 * misfits[-4])
    ):
        gradient = problem.representers(problem.weights * residual)
        square = problem.model.domain.inner(gradient, gradient)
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
