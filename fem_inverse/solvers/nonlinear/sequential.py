"""The minimiser of any other fit: a nonlinear one with kinks, or one whose data term is not a plain norm.

Each step is the convex fit of a surrogate, which agrees with the objective to first order: the model's tangent,
kinks and all, with weights on the readings. A line search makes it safe.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import replace
from typing import Any, Protocol

import numpy as np

from fem_inverse.core.arrays import Array
from fem_inverse.core.cautions import caution
from fem_inverse.core.parallel import anywhere
from fem_inverse.priors.terms import prior_value
from fem_inverse.solvers.linear.dual import DualSystem
from fem_inverse.solvers.linear.linearised import Linearised
from fem_inverse.solvers.linear.problem import Problem
from fem_inverse.solvers.loop import Iteration, iterate
from fem_inverse.solvers.minimiser import Minimiser, Point, Solutions, Stalled
from fem_inverse.solvers.nonlinear.functional import Functional, State
from fem_inverse.solvers.setting import Setting

# The share of the objective that one more step may still promise. A linear model's steps reuse their solves.
_TOLERANCE, _LINEAR_TOLERANCE = 1e-5, 1e-7
# Steps that may rise, before the fit is taken to be going round; and those in a row that show it to crawl.
_BOLD_STEPS, _CRAWL = 15, 5
# A crawling fit may end this share above its misfit, which is less than any noise is known to.
_NEAR = 0.01


class Term(Protocol):
    linf: bool
    is_norm: bool

    def misfit(self, setting: Setting, fitted: Array) -> float: ...

    def factors(self, setting: Setting, fitted: Array) -> Array: ...

    def precisions(self, setting: Setting, fitted: Array) -> Array: ...


class Sequential(Minimiser, Iteration[State]):
    """`solver` solves a surrogate. `proposal`, if set, is the answer to the next one."""

    problem: Functional
    # Reweighting converges only linearly.
    most_steps, pauses = 300, False
    proposal: Point | None = None

    def __init__(
        self, functional: Functional, term: Term, form: str, solver: Callable[..., AbstractContextManager[Solutions]]
    ) -> None:
        self.problem, self.term, self.linf, self.comm = functional, term, term.linf, functional.comm
        self._form, self._solver, self._latest = form, solver, functional.origin
        self._system: DualSystem | None = None

    @property
    def scale(self) -> float:
        return self.surrogate(self._latest)[0].problem.scale

    @property
    def start(self) -> Point:
        return self._point(self._latest, np.inf)

    def surrogate(self, state: State, factors: Array | None = None, fitted: Any = None) -> tuple[DualSystem, float]:
        """Its weights sum to one, so its α is ours over the second number. By default it agrees at `state`."""
        functional, model = self.problem, self.problem.model
        if self._system is None or not model.is_linear:
            tangent = None if model.is_linear else Linearised(model, state.x, state.fitted)
            self._system = DualSystem(Problem(functional, tangent), self._form)
        fitted = state.fitted if fitted is None else fitted
        factors = self._factors(fitted) if factors is None else factors
        share = self._system.problem.restate(functional, functional.nearest(fitted), factors)
        return self._system, 1.0 if self.linf else share

    def _factors(self, fitted: Array) -> Array:
        return self.term.factors(self.problem, fitted) * self.problem.binding(fitted)

    def at(self, alpha: float, near: Point | None = None, tolerance: float = 0.0) -> Point:
        return self._minimise(alpha, None, tolerance)

    def within(self, level: float) -> Point:
        return self._minimise(np.nan, level, 0.0)

    def _minimise(self, alpha: float, level: float | None, tolerance: float) -> Point:
        self._alpha, self._level, self._rows = alpha, level, list[dict[str, Any]]()
        self._aim = level or 0.0
        self._tolerance = max(tolerance, _LINEAR_TOLERANCE if self.problem.model.is_linear else _TOLERANCE)
        self._recent, self._is_guess = [self._parts(self._latest)], False
        self._latest, done = iterate(self, self._latest)
        if not done:
            raise self._stalled(
                f"the fit did not settle in {self.steps} steps; use a larger α or noise level", self._latest
            )
        return replace(self._point(self._latest, self._alpha), rows=self._rows, is_guess=self._is_guess)

    def _parts(self, state: State) -> tuple[float, float]:
        functional = self.problem
        return self.term.misfit(functional, state.fitted), prior_value(functional.domain, state.x - functional.guess)

    def _value(self, misfit: float, prior: float) -> float:
        return misfit**2 / 2 + (self._alpha * prior if prior else 0.0)

    def _point(self, state: State, alpha: float) -> Point:
        misfit, prior = self._parts(state)
        return replace(
            self.problem.point(state, alpha), misfit=misfit, norm=(2 * prior) ** 0.5, details={"method": "sequential"}
        )

    def _stalled(self, reason: str, state: State) -> Stalled:
        return Stalled(reason, replace(self._point(state, self._alpha), rows=self._rows))

    def is_done(self, state: State) -> bool:
        """Solve the surrogate, and see what it promises."""
        functional, (misfit, prior) = self.problem, self._recent[-1]
        if not anywhere(self.comm, functional.binding(state.fitted)):
            # Every reading lies within its interval, so only the prior is left.
            self._target, self._promised, self._is_guess = functional.guess, self._value(0.0, prior), prior == 0
            return self._is_guess
        system, share = self.surrogate(state) if self.proposal is None else (self._system, 1.0)
        assert system is not None
        try:
            with self._solver(system, self.linf) as solutions:
                step = self.proposal or (
                    solutions.within(self._aim) if self._level else solutions.at(self._alpha / share)
                )
        except Stalled as stalled:
            self._alpha = stalled.point.alpha * share
            raise self._stalled(str(stalled), state) from stalled
        self._alpha, self.proposal, self._target = step.alpha * share, None, system.problem.solution(step)
        within = self._level is None or misfit <= self._level * (1 + 10 * self._tolerance)
        if step.norm == 0:
            self._promised, self._is_guess = np.inf, prior == 0 and within
            return self._is_guess
        here = system.problem.peak(state.residual) if self.linf else system.problem.rms(state.residual)
        self._promised = self._value(here * share**0.5, prior) - self._value(step.misfit * share**0.5, step.norm**2 / 2)
        self._rows.append({"alpha": self._alpha, "misfit": misfit, "norm": (2 * prior) ** 0.5})
        value = self._value(misfit, prior)
        if self._promised <= self._tolerance * value and within:
            return True
        # Along a curved kink the steps crawl, and keep next to nothing of what the tangent promises.
        gained = self._value(*self._recent[0]) - value
        if self.steps <= _BOLD_STEPS + _CRAWL or abs(gained) > 2 * _CRAWL * self._tolerance * value:
            return False
        if self._level and misfit > self._level * (1 + _NEAR):
            self._aim *= self._level / misfit
            return False
        if (share := self._promised / value) > _NEAR:
            caution(
                self.comm, f"The fit stopped where its steps crawl. Its objective may be {share:.0%} above the least."
            )
        return True

    def step(self, state: State) -> State:
        functional = self.problem
        if self._promised == np.inf:
            # The tangent is content with the guess. If the model itself is not, try half way.
            following = functional.first(self._target)
            if self._level is not None and self._parts(following)[0] > self._level:
                following = functional.first((state.x + following.x) / 2)
            self._recent = [self._parts(following)]
            return following
        # A full step along a curved kink first goes up, so it may rise to the greater of the last two values.
        ceiling = max(
            self._value(*parts)
            for parts in self._recent[-1 if functional.model.is_linear or self.steps > _BOLD_STEPS else -2 :]
        )
        for length in 0.5 ** np.arange(20):
            if (trial := functional.attempt(state.x + length * (self._target - state.x))) is not None:
                parts, slack = self._parts(trial), self._tolerance * ceiling / 10 - 0.1 * length * self._promised
                if self._value(*parts) <= ceiling + slack:
                    self._recent = [*self._recent[-_CRAWL:], parts]
                    return trial
        raise self._stalled("no step lowers the objective; check the model's derivative with check_derivative", state)

    def describe(self, state: State) -> str:
        return f"convex step {self.steps}: misfit {self._recent[-1][0]:.5g}"
