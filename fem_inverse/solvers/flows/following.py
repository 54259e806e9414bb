"""Following a flow until an end time, or until its misfit has fallen to a level."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from fem_inverse.core.arrays import Array
from fem_inverse.core.errors import EvaluationError
from fem_inverse.core.journal import Stage
from fem_inverse.solvers.flows.stepper import Stepper
from fem_inverse.solvers.loop import Iteration, iterate
from fem_inverse.solvers.minimiser import Point, Stalled, has_levelled
from fem_inverse.solvers.nonlinear.functional import State

# PETSc does not give out the earlier steps that BDF builds on. To take the same steps whether or not it was
# stopped, a run with checkpoints forgets them this often, and keeps its state only then.
_STEPS_BETWEEN_RESTARTS = 20
# A long run of short steps is recorded at even ratios of the time, or of ε if that falls faster.
_RECORDED_RATIO = 1.3


@dataclass
class Following(Iteration[State]):
    """The misfit may level off above `level`, as long as that is below `ceiling`."""

    stepper: Stepper
    end: float | None
    level: float | None
    ceiling: float
    monitor: Callable[[float, Array], None] | None
    # An explicit integrator needs about as many steps as the end time, and these take minutes.
    most_steps = 100_000

    def run(self) -> Point:
        system = self.system = self.stepper.system
        self.comm, self._time, self._vector, self.steps = system.domain.comm, 0.0, self.stepper.vector, 0
        state = self._first = system.state(self._vector)
        labels = system.domain.labels
        stage = Stage(self.comm, "flow", lambda: [self.end, self.level, state.misfit], x=labels, rows=labels)
        state, done = iterate(self, state, stage, [self._row(state)])
        if not done:
            reason = (
                f"the flow is only at t = {self._time:.4g} after {self.steps:,} steps; use the integrator 'implicit'"
            )
            raise Stalled(reason, self._point(state))
        return self._point(state)

    def is_done(self, state: State) -> bool:
        if self.level is not None and state.misfit <= self.level:
            return True
        if self.end is not None and self._time >= self.end * (1 - 1e-12):
            if self.level is None:
                return True
            reason = f"the RMS residual is still above {self.level:.4g} at the end time; give a later one"
            raise Stalled(reason, self._point(state))
        trail = [(row["alpha"], row["misfit"]) for row in self.history]
        if self.level is None or has_levelled(trail, trail[0][0]) is None:
            return False
        if state.misfit > self.ceiling:
            raise Stalled(self.system.functional.unreachable(self.level), self._point(state))
        return True

    def step(self, state: State) -> State:
        try:
            following = self.system.state(self.stepper.vector) if self.stepper.advance() else None
        except EvaluationError:
            following = None
        if following is None or following.misfit > 1e3 * self._first.misfit + self.system.functional.rounding:
            remedy = "use a larger ε, a shorter step or the integrator 'implicit'"
            raise Stalled(f"the flow diverges after t = {self._time:.4g}; {remedy}", self._point(state))
        self._time, self._vector = self.stepper.time, self.stepper.vector
        if self.monitor is not None:
            self.monitor(self._time, following.x)
        return following

    def describe(self, state: State) -> str:
        return f"t = {self._time:.4g}, ε = {self.system.schedule(self._time):.3g}: misfit {state.misfit:.4g}"

    def record(self, state: State) -> dict[str, Any] | None:
        last, alpha = self.history[-1], self.system.schedule(self._time)
        due = self._time >= _RECORDED_RATIO * last["time"] or _RECORDED_RATIO * alpha <= last["alpha"]
        return self._row(state) if due else None

    def _row(self, state: State) -> dict[str, Any]:
        row = {"time": self._time, "steps": self.steps, "alpha": self.system.schedule(self._time)}
        return row | {"misfit": state.misfit, "norm": state.norm} | self.system.facts(self._time, self._vector)

    def _point(self, state: State) -> Point:
        rows = self.history if self.history[-1]["time"] >= self._time else [*self.history, self._row(state)]
        details = {key: value for key, value in rows[-1].items() if key not in ("alpha", "misfit", "norm")}
        return replace(self.system.functional.point(state, rows[-1]["alpha"]), details=details, rows=rows)

    def snapshot(self, state: State) -> dict[str, Any] | None:
        if self.stepper.remembers:
            if self.steps % _STEPS_BETWEEN_RESTARTS:
                return None
            self.stepper.restart(self._time, self._vector, self.stepper.step)
        facts = {"time": self._time, "step": self.stepper.step, "work": dict(self.system.functional.work)}
        return self.system.parts(self._vector) | facts

    def restored(self, saved: dict[str, Any]) -> State:
        self._time, self._vector = saved["time"], self.system.from_parts(saved)
        self.stepper.restart(self._time, self._vector, saved["step"])
        state = self.system.state(self._vector)
        self.system.functional.work = Counter(saved["work"])
        return state
