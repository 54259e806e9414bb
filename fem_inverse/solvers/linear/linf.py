"""Minimisers of ½ max|Kx − y|² + ½α‖x‖² for a run of α values, each starting from the one before."""

from __future__ import annotations

from functools import partial

import numpy as np

from fem_inverse.core.errors import LinearSolveError
from fem_inverse.core.journal import Stage
from fem_inverse.core.parallel import total
from fem_inverse.solvers.linear.dual import DualSystem, LinearMinimiser
from fem_inverse.solvers.linear.newton import Iterate, Newton
from fem_inverse.solvers.linear.working_set import WorkingSet
from fem_inverse.solvers.minimiser import Point

# The bound is met to this share of itself where rounding allows.
_TOLERANCE = 1e-9


class Minimax(LinearMinimiser):
    linf = True

    def __init__(self, system: DualSystem) -> None:
        super().__init__(system)
        capacity = system.capacity or system.trial
        self.working_set = WorkingSet(system, capacity) if capacity else None
        zero, self._last_alpha = np.zeros_like(self.problem.data), np.inf
        self.state = self.cold = Iterate.at(zero, zero, 0.0, self.problem.data)

    def at(self, alpha: float, near: Point | None = None, tolerance: float = 0.0) -> Point:
        return self._minimise(alpha, None)

    def within(self, level: float) -> Point:
        return self._minimise(self.problem.scale, level)

    def _minimise(self, alpha: float, bound: float | None) -> Point:
        problem, state = self.problem, self.state
        # A start that fits far closer than the answer is worse than none.
        if (alpha > 30 * self._last_alpha) if bound is None else (bound > 1.5 * state.c):
            state = self.cold
        if bound is not None:
            state = Iterate.at(state.q, state.u, bound, problem.data)
        newton = Newton(self.system.whole, problem.data, problem.weights, alpha, problem.scale, bound is not None)
        self.state = state = self._run(newton, state, problem.stage("L∞", alpha, bound, iterate=problem.space.labels))
        form = "working-set" if self.working_set is not None else self.system.whole_name

        alpha, misfit, gap = newton.certificate(state)
        binding = total(problem.comm, int(np.count_nonzero(state.q)))
        details = {"duality_gap": gap, "binding": binding, "newton_steps": len(newton.log), "method": form}
        self._last_alpha = alpha
        return problem.point(alpha, state.q, state.u, misfit, **details)

    def _run(self, newton: Newton, state: Iterate, stage: Stage) -> Iterate:
        """On the working set while that suffices. Its own progress is in the columns, which keep themselves."""
        newton.stage, saved = stage, stage.saved
        if saved:
            state, self.working_set = newton.restored(saved), None if saved.get("whole", True) else self.working_set
        done = saved.get("done", False)
        if not done and self.working_set is not None:
            state, done = self._on_set(self.working_set, newton, state)
        if not done:
            self.working_set = None
            state = newton.run(state, saved.get("gamma") or self._first_gamma(newton, state), _TOLERANCE)
        if not saved.get("done"):
            stage.reach(**newton.snapshot(state), whole=self.working_set is None, done=True)
        return state

    def _on_set(self, working_set: WorkingSet, newton: Newton, start: Iterate) -> tuple[Iterate, bool]:
        run = partial(working_set.run, newton, start, _TOLERANCE, self._distance(newton, start))
        if not self.system.trial:
            return run()
        # Stored columns lose digits that a recursion keeps.
        try:
            state, done = run()
        except LinearSolveError:
            return start, False
        return (state, True) if done and newton.defect(state) <= 100 * _TOLERANCE else (start, False)

    def _distance(self, newton: Newton, state: Iterate) -> float:
        """The bound changes far more slowly than α does."""
        if newton.fixed_bound or self._last_alpha == np.inf or state is self.cold:
            return 1.0
        return float(np.clip(abs(np.log(newton.alpha / self._last_alpha)) / 10, 1e-6, 1.0))

    def _first_gamma(self, newton: Newton, state: Iterate) -> float:
        """From a cold start the paper's γ = 1; from a warm one, a γ that expects a change of a tenth."""
        problem = self.problem
        share, size = total(problem.comm, np.array([problem.weights @ (state.q != 0), np.abs(state.q).sum()]))
        if share == 0 or state.c <= 0:
            return 1.0
        return 10 / share * (newton.alpha * size / state.c if newton.fixed_bound else 1.0)
