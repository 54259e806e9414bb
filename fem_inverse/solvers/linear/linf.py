"""Minimisers of ½ max|Kx − y|² + ½α‖x‖² for a run of α values, each starting from the one before."""

from __future__ import annotations

from functools import partial

import numpy as np

from fem_inverse.core.arrays import Array
from fem_inverse.core.errors import LinearSolveError
from fem_inverse.core.journal import Stage
from fem_inverse.core.parallel import total
from fem_inverse.solvers.linear.forms import Forms
from fem_inverse.solvers.linear.newton import Iterate, Newton
from fem_inverse.solvers.linear.problem import Point, Stalled
from fem_inverse.solvers.linear.working_set import WorkingSet

# The bound is met to this share of itself where rounding allows.
_TOLERANCE = 1e-9
# A relative duality gap above this is a failure.
WORST_GAP = 1e-4


def certified(point: Point) -> Point:
    gap = point.details.get("duality_gap", 0.0)  # plain least squares is one linear solve, and has none
    if not gap <= WORST_GAP:
        raise Stalled(
            f"at α = {point.alpha:.3g} the duality gap stays at {gap:.1g} of the objective: this α is "
            "too small for double precision; use a larger one, or a larger noise level",
            point,
        )
    return point


class LinfPath:
    linf = True

    def __init__(self, forms: Forms) -> None:
        self.forms, self.problem = forms, forms.problem
        self.history: list[dict] = []
        capacity = forms.capacity or forms.trial
        self.working_set = WorkingSet(forms.columns, capacity) if capacity else None
        zero = np.zeros_like(self.problem.data)
        self.state = self.cold = Iterate.at(zero, zero, 0.0, self.problem.data)

    @property
    def scale(self) -> float:
        return self.problem.scale

    def measure(self, values: Array) -> float:
        return self.problem.peak(values)

    def solve(self, alpha: float) -> Point:
        """The Tikhonov form."""
        return certified(self._minimise(alpha, None))

    def meet(self, bound: float) -> Point:
        """The Morozov form: the least ‖x‖ with max|Kx − y| ≤ bound."""
        point = self._minimise(self.problem.scale, bound)
        if not point.misfit <= bound * (1 + WORST_GAP):
            raise Stalled(self.problem.unreachable(bound), point)
        return certified(point)

    def _minimise(self, alpha: float, bound: float | None) -> Point:
        problem, state = self.problem, self.state
        # A start that fits far closer than the answer is worse than none.
        last_alpha = self.history[-1]["alpha"] if self.history else np.inf
        if (alpha > 30 * last_alpha) if bound is None else (bound > 1.5 * state.c):
            state = self.cold
        if bound is not None:
            state = Iterate.at(state.q, state.u, bound, problem.data)
        newton = Newton(self.forms.whole, problem.data, problem.weights, alpha, problem.scale, bound is not None)
        self.state = state = self._run(newton, state, problem.stage("L∞", alpha, bound, iterate=problem.space.labels))
        form = "working-set" if self.working_set is not None else self.forms.whole_name

        alpha, misfit, gap = newton.certificate(state)
        binding = total(problem.comm, int(np.count_nonzero(state.q)))
        details = {"duality_gap": gap, "binding": binding, "newton_steps": len(newton.log), "method": form}
        point = problem.point(alpha, state.q, state.u, misfit, **details)
        self.history.append(point.record())
        return point

    def _run(self, newton: Newton, state: Iterate, stage: Stage) -> Iterate:
        """On the working set while that suffices. Its own progress is in the columns, which keep themselves."""

        def reach(state: Iterate, gamma: float | None, done: bool = False) -> None:
            facts = {"log": list(newton.log), "whole": self.working_set is None, "done": done}
            stage.reach(iterate=[state.q, state.u, *state.excess], c=state.c, gamma=gamma, **facts)

        newton.after_step, saved = reach, stage.saved
        if saved:
            q, u, *excess = saved["iterate"].T.copy()
            state, newton.log = Iterate(q, u, saved["c"], np.array(excess)), list(saved["log"])
            self.working_set = None if saved["whole"] else self.working_set
        done = saved.get("done", False)
        if not done and self.working_set is not None:
            state, done = self._on_set(self.working_set, newton, state)
        if not done:
            self.working_set = None
            state = newton.run(state, saved.get("gamma") or self._first_gamma(newton, state), _TOLERANCE)
        if not saved.get("done"):
            reach(state, None, done=True)
        return state

    def _on_set(self, working_set: WorkingSet, newton: Newton, start: Iterate) -> tuple[Iterate, bool]:
        run = partial(working_set.run, newton, start, _TOLERANCE, self._distance(newton, start))
        if not self.forms.trial:
            return run()
        # Stored columns lose digits that a recursion keeps.
        try:
            state, done = run()
        except LinearSolveError:
            return start, False
        return (state, True) if done and newton.defect(state) <= 100 * _TOLERANCE else (start, False)

    def _distance(self, newton: Newton, state: Iterate) -> float:
        """The bound changes far more slowly than α does."""
        if newton.fixed_bound or not self.history or state is self.cold:
            return 1.0
        return float(np.clip(abs(np.log(newton.alpha / self.history[-1]["alpha"])) / 10, 1e-6, 1.0))

    def _first_gamma(self, newton: Newton, state: Iterate) -> float:
        """From a cold start the paper's γ = 1; from a warm one, a γ that expects a change of a tenth."""
        problem = self.problem
        share, size = total(problem.comm, np.array([problem.weights @ (state.q != 0), np.abs(state.q).sum()]))
        if share == 0 or state.c <= 0:
            return 1.0
        return 10 / share * (newton.alpha * size / state.c if newton.fixed_bound else 1.0)
