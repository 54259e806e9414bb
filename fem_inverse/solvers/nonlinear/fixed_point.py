"""Minimising Φ for one α by one kind of step: Sα, Tα or steepest descent, as printed or with a safeguard."""

from __future__ import annotations

from collections import Counter
from itertools import pairwise
from typing import Any

import numpy as np

from fem_inverse.core.arrays import Array
from fem_inverse.solvers.loop import Iteration
from fem_inverse.solvers.minimiser import Stalled
from fem_inverse.solvers.nonlinear.functional import Functional, State
from fem_inverse.solvers.nonlinear.gauss_newton import GaussNewton
from fem_inverse.solvers.nonlinear.steps import descent_step, paper_descent_step

# Several times what each takes on the papers' problems. "paper" is descent by rule (64) of the 2001 paper.
_MOST_STEPS = {"S": 5000, "T": 300, "descent": 50_000, "paper": 1_000_000}
# The share of the gain that its slope promises which a step must bring (Armijo).
_SUFFICIENT = 0.1


class FixedPoint(Iteration[State]):
    """It ends when the distance left is `tolerance` times that from the guess, and the misfit has settled too."""

    diverged = False

    def __init__(
        self, system: GaussNewton, kind: str, alpha: float, tolerance: float, as_printed: bool, noise: float
    ) -> None:
        self.system, self.kind, self.alpha, self.tolerance = system, kind, alpha, tolerance
        self.functional: Functional = system.functional
        self.as_printed = as_printed
        self.noise = noise
        self.comm = self.functional.comm
        self.most_steps = _MOST_STEPS[kind]
        # The length of each step and Φ after it, and the accuracy of T's inner solve.
        self.moves: list[float] = []
        self.values: list[float] = []
        self._inexact, self._last_was_short = 1e-9 if as_printed else 0.1, False

    def is_done(self, state: State) -> bool:
        if self._last_was_short:
            return True
        self._descent = self.functional.descent(state, self.alpha)
        # Where Φ is as convex as its penalty, this bounds the distance to the minimiser.
        self._left = self.functional.domain.norm(self._descent) / self.alpha
        return self._settled(state, self._left, self.alpha * self._left**2)

    def _settled(self, state: State, distance: float, gain: float) -> bool:
        close = distance <= self.tolerance * state.norm and gain <= self.tolerance * state.misfit**2
        return close or distance <= 1e-14 * self.functional.domain.norm(state.x) or gain <= self.functional.rounding**2

    def step(self, state: State) -> State:
        domain, step = self.functional.domain, self._full_step(state)
        following = self._move(state, step)
        if not self.as_printed and self.kind in ("S", "T"):
            following = self._corrected(state, following)
        self.moves.append(domain.norm(following.x - state.x))
        self.values.append(following.value(self.alpha))
        if self.kind == "T" and self._settled(following, domain.norm(step), domain.inner(self._descent, step)):
            # A short step proves little while the inner solve may have missed as much again.
            missed = self.alpha * (self._inexact * self._left) ** 2
            self._last_was_short = self._inexact <= 1e-6 or self._settled(following, domain.norm(step), missed)
            self._inexact /= 10
        if self.as_printed and self.kind in ("S", "T") and not self._last_was_short and self._runs_away():
            raise self.stalled(f"{self.kind} diverges at α = {self.alpha:.3g}", following)
        return following

    def _full_step(self, state: State) -> Array:
        alpha, descent, free = self.alpha, self._descent, self.functional.free(state, self.alpha)
        if self.kind == "T":
            # Tα(x) − x: the earlier minimiser in the paper's (5.6) cancels, which leaves a Gauss–Newton step.
            if free is not None:
                return self.system.solve_within(state.x, alpha, descent, self._inexact, free)
            return self.system.solve(state.x, alpha, descent, self._inexact)
        descent = descent if free is None else descent * free
        if self.kind == "S":
            return descent / alpha  # Sα(x) − x
        if self.kind == "paper":
            return paper_descent_step(self.functional, state, alpha, descent, self.noise)
        return descent_step(self.functional, state, alpha, descent, self.as_printed)

    def _move(self, state: State, step: Array) -> State:
        """Take the step. With the safeguard, halve it until the model has a value and Φ falls enough."""
        functional, alpha, slope = self.functional, self.alpha, self.functional.domain.gram(self._descent)
        # A gain below the rounding error of Φ cannot be checked.
        unchecked = self.as_printed or functional.dot(slope, step) < 10 * self._rounding(state)
        for length in 0.5 ** np.arange(1 if self.as_printed else 40):
            if (trial := functional.attempt(state.x + length * step)) is not None:
                promised = max(functional.dot(slope, trial.x - state.x), 0.0)
                if unchecked or trial.value(alpha) < state.value(alpha) - _SUFFICIENT * promised:
                    return trial
        if self.as_printed:
            cause = f"a full step at α = {alpha:.3g} left the model with no value ({functional.last_error})"
            raise self.stalled(f"the iteration diverges: {cause}; run it with its safeguard", state)
        cause = "check the model's derivative and adjoint"
        if trial is None:
            cause = f"even after the shortest the model has no value, as {functional.last_error}"
        raise self.stalled(f"no step lowers the objective at α = {alpha:.3g}; {cause}", state)

    def _corrected(self, state: State, trial: State) -> State:
        """Where the slopes at both ends put the minimum along the step, if that is far from `trial`.

        Slopes still tell this when Φ changes by less than its rounding error.
        """
        functional, alpha, step = self.functional, self.alpha, trial.x - state.x
        before, after = (functional.domain.inner(functional.descent(end, alpha), step) for end in (state, trial))
        if abs(after) <= 0.4 * before or before <= 0:
            return trial
        other = functional.attempt(state.x + before / max(before - after, before / 10) * step)
        return trial if other is None or other.value(alpha) > trial.value(alpha) + self._rounding(trial) else other

    def _rounding(self, state: State) -> float:
        """The rounding error of Φ."""
        return 1e-12 * state.value(self.alpha) + state.misfit * self.functional.rounding

    def _runs_away(self) -> bool:
        """The steps have grown a thousandfold, or neither they nor Φ have fallen for a long while."""
        moves, values = self.moves, self.values
        stuck = len(moves) > 40 and min(moves[-20:]) >= 0.999 * min(moves[-40:-20])
        self.diverged = (moves[-1] > 1e3 * moves[0] or stuck) and values[-1] >= min(values[:-1])
        return self.diverged

    def stalled(self, reason: str, state: State) -> Stalled:
        return Stalled(reason, self.functional.point(state, self.alpha))

    def contraction(self) -> float | None:
        ratios = [later / earlier for earlier, later in pairwise(self.moves) if earlier > 0]
        return float(np.mean(ratios)) if ratios else None

    def describe(self, state: State) -> str:
        return f"{self.kind} step {self.steps} at α = {self.alpha:.3g}: misfit {state.misfit:.4g}"

    def snapshot(self, state: State) -> dict[str, Any]:
        self.system.keep()
        # The lists grow only just before this call, so they need no copy.
        trail = {"moves": self.moves, "values": self.values, "inexact": self._inexact, "short": self._last_was_short}
        return {"x": state.x, "work": dict(self.functional.work), **trail}

    def restored(self, saved: dict[str, Any]) -> State:
        self.moves, self.values, self._inexact = list(saved["moves"]), list(saved["values"]), saved["inexact"]
        self.steps, self._last_was_short = len(self.moves), saved.get("short", False)
        state = self.functional.first(saved["x"])
        self.functional.work = Counter(saved["work"])
        return state
