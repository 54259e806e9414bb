"""Nonlinear fits whose objective has kinks: the L∞ misfit, or a total-variation or L¹ prior.

Each step is the convex fit of the linearised model, kinks and all. A smooth least-squares fit gives the
start, so few steps are left to take.
"""

from __future__ import annotations

import time
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from fem_inverse.core.arrays import Array
from fem_inverse.core.errors import NotConverged
from fem_inverse.core.operator import Operator
from fem_inverse.core.progress import progress
from fem_inverse.core.result import Result
from fem_inverse.solvers.bounds import Bounds
from fem_inverse.solvers.convex.terms import prior_value
from fem_inverse.solvers.linear.fit import fit_l2, fit_linf
from fem_inverse.solvers.linear.rules import Chooser
from fem_inverse.solvers.linearised import Linearised
from fem_inverse.solvers.nonlinear.functional import Failure, Functional, State

_MOST_STEPS = 100
# The share of the objective that one more step may still promise.
_TOLERANCE = 1e-5


def fit_sequential(
    model: Operator,
    values: Any,
    linf: bool,
    alpha: str | float,
    noise: float | None,
    errors: Any,
    guess: Any,
    smooth: Result,
    bounds: Bounds | None,
) -> Result:
    """Minimise ½·misfit² + α·R(x − guess), from the least-squares fit `smooth`. Collective."""
    started = time.perf_counter()
    functional = Functional(model, values, errors, guess, bounds)
    limits = {} if bounds is None else vars(bounds)
    fit = partial(fit_linf, keep_outliers=True) if linf else fit_l2
    search = _Search(functional, partial(fit, values=values, errors=errors, guess=functional.guess, **limits), linf)
    state, failure = functional.first(smooth.solution), None
    if not linf and isinstance(alpha, str):
        alpha, noise = "discrepancy", max(smooth.details.get("noise_level") or 0.0, state.misfit)
        explanation = f"A smooth fit came first. {smooth.details['alpha_explanation']} This one is as close."
        search.details["alpha_explanation"] = explanation
    try:
        state = search.run(state, alpha, noise)
    except Failure as stopped:
        state, failure = stopped.state, str(stopped)
    misfit, prior = search.parts(state)
    details = search.details | {"misfit": misfit, "solution_norm": (2 * prior) ** 0.5, "method": "sequential"}
    details |= {"alpha_rule": smooth.details["alpha_rule"] if isinstance(alpha, str) else "given"}
    result = Result(
        model, state.x, functional.measured, state.fitted, functional.used, search.alpha, failure is None,
        failure or "the objective is stationary", smooth.seconds + functional.comm.bcast(time.perf_counter() - started),
        search.history, details, [*model.warnings, *search.warnings], functional.errors, bounds,
    )  # fmt: skip
    if failure is not None:
        raise NotConverged(result)
    return result


@dataclass
class _Search:
    functional: Functional
    fit: Any
    linf: bool
    alpha: float = np.nan
    history: list[dict[str, Any]] = field(default_factory=list)
    details: dict[str, Any] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)

    def parts(self, state: State) -> tuple[float, float]:
        functional = self.functional
        misfit = functional.peak(state.residual) if self.linf else state.misfit
        return misfit, prior_value(functional.domain, state.x - functional.guess)

    def _value(self, misfit: float, prior: float) -> float:
        return misfit**2 / 2 + self.alpha * prior

    def run(self, state: State, alpha: str | float, noise: float | None) -> State:
        functional, recent = self.functional, [self.parts(state)]
        for steps in range(_MOST_STEPS):
            step = self._convex_fit(state, alpha, noise)
            if steps == 0:
                kept = ("fit", "alpha_explanation", "noise_level", "noise_given", "rounding_step")
                self.details = {key: step.details.get(key) for key in kept} | self.details
                if isinstance(alpha, str):
                    # The rule has found a misfit, and the later steps hold to it.
                    alpha, noise = "discrepancy", step.details.get("noise_level") or step.details["misfit"]
            if isinstance(alpha, str) and not self.linf:
                noise = max(noise or 0.0, step.details["misfit"])  # the rule may have allowed for chance
            self.alpha = step.alpha
            self.warnings = step.warnings if steps == 0 else [w for w in self.warnings if w != Chooser.GUESS_MEETS]
            if step.details["solution_norm"] == 0:
                home = functional.first(step.solution)
                if not isinstance(alpha, str) or self.parts(home)[0] <= (noise or 0.0):
                    if not isinstance(alpha, str) and recent[-1][1] > 0:
                        state, recent = home, [self.parts(home)]
                        continue
                    self.warnings = step.warnings
                    return home
                state = functional.first((state.x + home.x) / 2)
                continue
            value = self._value(*recent[-1])
            promised = value - self._value(step.details["misfit"], step.details["solution_norm"] ** 2 / 2)
            misfit, prior = recent[-1]
            self.history.append({"alpha": self.alpha, "misfit": misfit, "norm": (2 * prior) ** 0.5})
            progress(f"convex step {steps + 1}: misfit {misfit:.5g}, {promised / value:.1e} of the objective to gain")
            within = not isinstance(alpha, str) or misfit <= (noise or 0.0) * (1 + 10 * _TOLERANCE)
            if promised <= _TOLERANCE * value and within:
                return state
            state = self._move(state, step.solution - state.x, max(self._value(*parts) for parts in recent), promised)
            recent = [*recent[-1:], self.parts(state)]
        raise Failure(f"the fit did not settle in {_MOST_STEPS} steps; use a larger α or noise level", state)

    def _convex_fit(self, state: State, alpha: str | float, noise: float | None) -> Result:
        try:
            return self.fit(Linearised(self.functional.model, state.x, state.fitted), alpha=alpha, noise=noise)
        except NotConverged as stalled:
            self.alpha = stalled.result.alpha
            raise Failure(str(stalled), state) from stalled

    def _move(self, state: State, step: Array, ceiling: float, promised: float) -> State:
        """The ceiling is the greater of the last two values: a full step along a curved kink first goes up."""
        for length in 0.5 ** np.arange(20):
            trial = self.functional.attempt(state.x + length * step)
            slack = _TOLERANCE * ceiling / 10 - 0.1 * length * promised
            if trial is not None and self._value(*self.parts(trial)) <= ceiling + slack:
                return trial
        raise Failure("no step lowers the objective; check the model's derivative with check_derivative", state)
