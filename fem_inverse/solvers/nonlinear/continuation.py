"""Lowering α step by step, each minimiser starting the next, until a given α or a given misfit."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fem_inverse.core.errors import InputError
from fem_inverse.core.parallel import joined
from fem_inverse.solvers.linear.forms import Forms
from fem_inverse.solvers.linear.least_squares import LeastSquaresPath
from fem_inverse.solvers.linear.noise import ROUNDING_DEVIATION, estimate_scatter, rounding_step
from fem_inverse.solvers.linear.problem import Problem
from fem_inverse.solvers.linearised import Linearised
from fem_inverse.solvers.nonlinear.functional import Failure, Functional, State
from fem_inverse.solvers.nonlinear.iteration import Iteration

# A minimiser that only starts the next need not be exact; one that decides α must be closer.
_ROUGH, _DECIDING = 0.3, 0.01
# The noise is estimated from no more readings than this, as each costs two solves.
_SAMPLE = 400
# Most unknowns are smoother than the prior expects, which makes the most likely α too small.
_EVIDENCE_FACTOR = 3.0
# Values of α in a decade. They count from the first α, which has the problem's units.
_GRID = 24


@dataclass
class Continuation:
    """`state` is the latest minimiser and `alpha` its α."""

    iteration: Iteration
    state: State
    alpha: float
    ratio: float
    tolerance: float

    def __post_init__(self) -> None:
        self._first_alpha, self._started = self.alpha, False

    def _solve(self, alpha: float, tolerance: float) -> None:
        self.alpha, self._started = alpha, True
        self.state = self.iteration.minimise(
            self.state, alpha, self.tolerance if self.iteration.as_printed else max(tolerance, self.tolerance)
        )

    def _next(self) -> float:
        return self.alpha * self.ratio if self._started else self.alpha

    def to_alpha(self, alpha: float) -> None:
        while self._next() > alpha * (1 + 1e-9):
            self._solve(self._next(), _ROUGH)
        self._solve(alpha, 0.0)

    def to_misfit(self, level: float) -> bool:
        """Down to the first α whose misfit is at most `level`. False if the misfit levels off above it."""
        trail: list[tuple[float, State]] = []
        while not self._started or self.state.misfit > level:
            self._solve(self._next(), _DECIDING if self.state.misfit < 2 * level else _ROUGH)
            trail.append((self.alpha, self.state))
            earlier = next((entry for entry in reversed(trail) if entry[0] >= 99 * self.alpha), None)
            flat = (
                earlier is not None
                and earlier[0] < self._first_alpha / 99
                and self.state.misfit > 0.99 * earlier[1].misfit
            )
            if self.state.misfit > level and (flat or self.alpha < 1e-14 * self._first_alpha):
                self.alpha, self.state = earlier or trail[-1]
                return False
        return True

    def refine(self, level: float) -> None:
        """Bisect the last fall of α. The α values stay on a fixed grid, so that rounding does not move them."""
        low, high = (self.alpha, self.state), self.alpha / self.ratio
        while not self.iteration.as_printed and high > 1.4 * low[0]:
            self._solve((low[0] * high) ** 0.5, _DECIDING)
            low, high = ((self.alpha, self.state), high) if self.state.misfit <= level else (low, self.alpha)
        self.alpha, self.state = low

    def finish(self) -> None:
        if not self.iteration.as_printed:
            self._solve(self.alpha, 0.0)

    def by_discrepancy(self, level: float, noise: float) -> bool:
        """False if the misfit levels off above `level`, but no higher than chance may put that of the true solution."""
        functional = self.iteration.functional
        if met := self.to_misfit(level):
            self.refine(level)
        elif self.state.misfit > noise * functional.chance():
            raise Failure(functional.unreachable(noise), self.state)
        self.finish()
        return met

    def _least_noise(self) -> float:
        """What the model's own error and the readings' rounding leave at any rate."""
        functional = self.iteration.functional
        step = rounding_step(functional.comm, functional.measured[functional.used]) if functional.same_errors else None
        return max(functional.model.least_noise * self.state.misfit, ROUNDING_DEVIATION * (step or 0.0))

    def by_evidence(self, noise: float | None) -> float | None:
        """To where the readings are most likely under the linearised model.

        Returns the noise level; or None if it is less than the model's own error, which is then the misfit.
        """
        functional, least = self.iteration.functional, 0.0 if noise else self._least_noise()
        for _ in range(12):
            path = _linearised(functional, self.state)
            scatter = estimate_scatter(path, known=noise)
            if scatter.deviation < least:
                # The model's own error is not random, so many readings do not average it away.
                if self.to_misfit(least):
                    self.refine(least)
                self.finish()
                return None
            wanted = _EVIDENCE_FACTOR * scatter.fit.alpha * path.problem.count / functional.count
            # On a grid, so that rounding does not move it; and by stages, to keep each linearisation honest.
            steps = round(_GRID * np.log10(wanted / self._first_alpha))
            wanted = max(self._first_alpha * 10 ** (steps / _GRID), self.alpha / 1000)
            settled = self._started and wanted > self.alpha / 3
            while self._next() > 2 * wanted:
                self._solve(self._next(), _ROUGH)
            self._solve(wanted, 0.0 if settled else _ROUGH)
            if settled:
                return scatter.deviation
        raise Failure("the most likely α keeps falling; give the noise level or α", self.state)

    def by_estimated_noise(self) -> float:
        """The estimate holds the linearisation's error too, so it is made again as the fit gets closer."""
        functional, least, level = self.iteration.functional, self._least_noise(), np.inf
        for _ in range(8):
            # Closing in by stages keeps each linearisation honest.
            path = _linearised(functional, self.state)
            estimate = max(estimate_scatter(path).level(path.problem.count), least)
            if estimate > 0.9 * level:
                break
            level = max(estimate, self.state.misfit / 10)
            if not self.to_misfit(level):
                self.finish()
                return self.state.misfit
        level = min(level, estimate) if self.state.misfit <= estimate else level
        self.refine(level)
        self.finish()
        return float(level)


def _linearised(functional: Functional, state: State) -> LeastSquaresPath:
    """The least-squares fits of a sample of the readings by the model linearised at `state`."""
    linear = Linearised(functional.model, state.x, state.fitted)
    problem = Problem(linear, functional.measured, functional.errors, functional.guess)
    draws = np.where(problem.used, problem.draws(0), np.inf)
    cut = np.sort(joined(functional.comm, np.sort(draws)[:_SAMPLE]))[:_SAMPLE][-1]
    problem.use(problem.used & (draws <= cut))
    if problem.peak(problem.data) == 0:
        raise InputError("the readings hold no signal to estimate their noise from; give the noise level or α")
    functional.work["adjoint"] += problem.count
    return LeastSquaresPath(Forms(problem, "auto"))
