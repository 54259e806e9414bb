"""The one path in α. Every rule asks it for minimisers: at an α, within a misfit, or where some measure is zero."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from fem_inverse.core.resources import Owner
from fem_inverse.solvers.minimiser import WORST_GAP, Minimiser, Point, Stalled, has_levelled

# The α values that are searched, as multiples of the problem's scale. Below them rounding takes over.
SMALLEST, LARGEST = 1e-12, 1e6
# A local minimiser that only starts the next need not be exact; one that decides α must be closer.
ROUGH, _DECIDING = 0.3, 0.01
# A search by continuation ends with α known to this factor, which changes the solution less than the noise does.
_BRACKET = 1.4


class Levelled(Stalled):
    """A local minimiser's misfit has stopped falling with α."""


class Path(Owner):
    """It takes `minimiser` over. `relaxed` is the path of the same fit with no bounds and a squared norm, if any.

    Attributes:
        last: The latest point. A local minimiser goes on from it, with α falling by its `ratio` at a time.
        history: A row for each α that was tried.
    """

    def __init__(self, minimiser: Minimiser, relaxed: Path | None = None) -> None:
        self.minimiser, self.problem, self.relaxed = self.own(minimiser), minimiser.problem, relaxed
        self.history: list[dict[str, Any]] = []
        self.is_local = minimiser.ratio > 0

    @cached_property
    def start(self) -> Point:
        return self.minimiser.start

    @cached_property
    def last(self) -> Point:
        return self.start

    def found(self, work: Callable[[], Point | None]) -> Any:
        """What `work` gives, which is noted and becomes the last point."""
        point = None
        try:
            point = work()
        except Stalled as stalled:
            point = stalled.point
            raise
        finally:
            if point is not None:
                self.last = point
                self.history += [point.record()] if point.rows is None else point.rows
        return point

    def _solve(self, alpha: float, tolerance: float = 0.0) -> Point:
        return _certified(self.found(lambda: self.minimiser.at(alpha, self.last, tolerance)))

    def _next(self) -> float:
        return self.last.alpha * self.minimiser.ratio if self.last.alpha < np.inf else self.minimiser.scale

    def at(self, alpha: float, tolerance: float = 0.0, leap: float = 1 + 1e-9) -> Point:
        """The Tikhonov form. A local minimiser's last fall of α may be `leap` times longer than the others."""
        while self.is_local and self._next() > leap * alpha:
            self._solve(self._next(), ROUGH)
        return self._solve(alpha, tolerance)

    def within(self, level: float) -> Point:
        """The Morozov form: the least R with a misfit of at most `level`."""
        if self.minimiser.guess_is_allowed and self.start.misfit <= level * (1 + 1e-9):
            return self.start
        if self.is_local:
            if not self.descend(level):
                raise Levelled(self.problem.unreachable(level), self.last)
            return self.refined(level)
        accuracy = self.minimiser.accuracy
        point = self.found(lambda: self.minimiser.within(level))
        point = point or self.root(lambda point: np.log(point.misfit / level), accuracy)
        if not point.misfit <= level * (1 + max(WORST_GAP, 2 * accuracy)):
            bounds = self.problem.bounds if self.relaxed else None
            raise Stalled(
                self.problem.unreachable(level, bounds is not None and bounds.exist(self.problem.comm)), point
            )
        return _certified(point)

    def descend(self, level: float) -> bool:
        """By continuation, to the first α whose misfit is at most `level`. False if the misfit levels off above it."""
        trail: list[Point] = []
        while self.last.alpha == np.inf or self.last.misfit > level:
            trail.append(self._solve(self._next(), _DECIDING if self.last.misfit < 2 * level else ROUGH))
            since = has_levelled([(point.alpha, point.misfit) for point in trail], self.minimiser.scale)
            if self.last.misfit > level and since is not None:
                self.last = trail[since]
                return False
        return True

    def refined(self, level: float) -> Point:
        """Bisect the last fall of α. The α values stay on a fixed grid, so that rounding does not move them."""
        low, high = self.last, self.last.alpha / self.minimiser.ratio
        while not self.minimiser.exact and high > _BRACKET * low.alpha:
            point = self._solve((low.alpha * high) ** 0.5, _DECIDING)
            low, high = (point, high) if point.misfit <= level else (low, point.alpha)
        self.last = low
        return self.finished()

    def finished(self) -> Point:
        """The last point, to full tolerance."""
        return self.last if self.minimiser.exact else self._solve(self.last.alpha)

    def root(self, surplus: Callable[[Point], float], tolerance: float, start: float | None = None) -> Point:
        """The root of `surplus` that is nearest to `start`, or else an end of the range. It is positive above."""
        scale, side = self.minimiser.scale, None
        t, lowest, highest = np.log([start or scale, scale * SMALLEST, scale * LARGEST])
        ends: dict[bool, tuple[float, float]] = {}
        for _ in range(100):
            point = self._solve(float(np.exp(t)))
            if abs(value := surplus(point)) <= tolerance:
                break
            previous, side = side, bool(value > 0)
            ends[side] = (t, value)
            if len(ends) == 1:
                if t <= lowest + 1e-9 if side else t >= highest - 1e-9:
                    break
                t = float(np.clip(t + (-1 if side else 1) * np.log(10), lowest, highest))
                continue
            # The Illinois method: halving the value at an end that stays put keeps the secant fast.
            if side == previous:
                ends[not side] = (ends[not side][0], ends[not side][1] / 2)
            (low, below), (high, above) = ends[False], ends[True]
            if abs(high - low) <= tolerance:
                break
            t = low + (high - low) * (below / (below - above) if np.isfinite(above - below) else 0.5)
        return point


def _certified(point: Point) -> Point:
    gap = point.details.get("duality_gap", 0.0)  # plain least squares is one linear solve, and has none
    if not gap <= WORST_GAP:
        raise Stalled(
            f"at α = {point.alpha:.3g} the duality gap stays at {gap:.1g} of the objective: this α is "
            "too small for double precision; use a larger one, or a larger noise level",
            point,
        )
    return point
