"""The one loop that minimises Φ for one α, whichever method supplies the steps."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

import numpy as np

from fem_inverse.core.arrays import Array
from fem_inverse.core.journal import Stage
from fem_inverse.core.operator import Bilinear
from fem_inverse.core.progress import progress
from fem_inverse.solvers.nonlinear import curvature
from fem_inverse.solvers.nonlinear.functional import Failure, Functional, State
from fem_inverse.solvers.nonlinear.gauss_newton import GaussNewton
from fem_inverse.solvers.nonlinear.steps import descent_step, paper_descent_step

_MOST_STEPS = {"S": 5000, "T": 300, "descent": 50_000, "paper": 1_000_000}
_WORK = ("forward", "derivative", "adjoint", "krylov")
# S is no cheaper than T once it contracts by less than this factor.
_S_PAYS = 4.0


@dataclass
class Iteration:
    """`kind` is "S", "T", "R" (S above the `threshold`, else T), "descent", or "paper" (descent by rule (64))."""

    functional: Functional
    kind: str
    as_printed: bool
    noise: float
    threshold: float = np.inf
    history: list[dict[str, Any]] = field(default_factory=list)

    def __post_init__(self) -> None:
        self._system = GaussNewton(self.functional, recycle=not self.as_printed)
        self._counted = dict.fromkeys(_WORK, 0)

    def minimise(self, state: State, alpha: float, tolerance: float) -> State:
        """Step until the distance left is `tolerance` times that from the guess, and the misfit has settled too."""
        if self.kind != "R":
            return self._iterate(self.kind, state, alpha, tolerance)
        if alpha > self.threshold * (1.0 if self.as_printed else _S_PAYS):
            try:
                return self._iterate("S", state, alpha, tolerance)
            except Failure:
                self.threshold = alpha  # it was estimated at the start, and has grown since
        return self._iterate("T", state, alpha, tolerance)

    def _iterate(self, kind: str, state: State, alpha: float, tolerance: float) -> State:
        functional, domain = self.functional, self.functional.domain
        stage = Stage(functional.comm, kind, lambda: [alpha, tolerance, state.misfit], x=domain.labels)
        saved = stage.saved_or(moves=[], values=[], inexact=1e-9 if self.as_printed else 0.1)
        moves, values, inexact = list(saved["moves"]), list(saved["values"]), saved["inexact"]
        if stage.saved:
            state, functional.work = functional.first(saved["x"]), Counter(saved["work"])

        def reach(done: bool = False) -> State:
            if stage:
                self._system.keep()
                # The lists grow only just before this call, so they need no copy.
                trail = {"moves": moves, "values": values, "inexact": inexact}
                stage.reach(x=state.x, work=dict(functional.work), done=done, **trail)
            return state

        def settled(distance: float, gain: float) -> bool:
            close = distance <= tolerance * state.norm and gain <= tolerance * state.misfit**2
            return close or distance <= 1e-14 * domain.norm(state.x) or gain <= functional.rounding**2

        try:
            while not saved.get("done"):
                downhill = functional.downhill(state, alpha)
                # Where Φ is as convex as its penalty, this bounds the distance to the minimiser.
                left = domain.norm(downhill) / alpha
                if settled(left, alpha * left**2):
                    return reach(done=True)
                if len(moves) == _MOST_STEPS[kind]:
                    remedy = "use a larger α or tolerance" if kind == "T" else "use the method 'auto'"
                    raise Failure(f"{kind} did not settle in {len(moves)} steps at α = {alpha:.3g}; {remedy}", state)
                step = self._step(kind, state, alpha, downhill, inexact)
                gain = domain.inner(downhill, step)
                following = self._move(state, alpha, step, downhill)
                if not self.as_printed and kind in ("S", "T"):
                    following = self._corrected(state, following, alpha)
                moves.append(domain.norm(following.x - state.x))
                state = following
                values.append(state.value(alpha))
                progress(f"{kind} step {len(moves)} at α = {alpha:.3g}: misfit {state.misfit:.4g}")
                if kind == "T" and settled(domain.norm(step), gain):
                    # A short step proves little while the inner solve may have missed as much again.
                    if inexact <= 1e-6 or settled(domain.norm(step), alpha * (inexact * left) ** 2):
                        return reach(done=True)
                    inexact /= 10
                if self.as_printed and kind in ("S", "T") and _runs_away(moves, values):
                    raise Failure(self._divergence(kind, alpha), state)
                reach()
            return state
        finally:
            self._record(kind, state, alpha, moves)

    def _corrected(self, state: State, trial: State, alpha: float) -> State:
        """Where the slopes at both ends put the minimum along the step, if that is far from `trial`.

        Slopes still tell this when Φ changes by less than its rounding error.
        """
        functional, step = self.functional, trial.x - state.x
        before, after = (functional.domain.inner(functional.downhill(end, alpha), step) for end in (state, trial))
        if abs(after) <= 0.4 * before or before <= 0:
            return trial
        other = functional.attempt(state.x + before / max(before - after, before / 10) * step)
        return (
            other
            if other is not None and other.value(alpha) <= trial.value(alpha) + self._blur(trial, alpha)
            else trial
        )

    def _blur(self, state: State, alpha: float) -> float:
        """The rounding error of Φ."""
        return 1e-12 * state.value(alpha) + state.misfit * self.functional.rounding

    def _step(self, kind: str, state: State, alpha: float, downhill: Array, inexact: float) -> Array:
        free = self.functional.free(state, alpha)
        if kind == "T":
            # Tα(x) − x: the earlier minimiser in the paper's (5.6) cancels, which leaves a Gauss–Newton step.
            if free is not None:
                return self._system.solve_within(state.x, alpha, downhill, inexact, free)
            return self._system.solve(state.x, alpha, downhill, inexact)
        downhill = downhill if free is None else downhill * free
        if kind == "S":
            return downhill / alpha  # Sα(x) − x
        if kind == "paper":
            return paper_descent_step(self.functional, state, alpha, downhill, self.noise)
        return descent_step(self.functional, state, alpha, downhill, self.as_printed)

    def _move(self, state: State, alpha: float, step: Array, downhill: Array) -> State:
        """Take the step. With the safeguard, halve it until the model has a value and Φ falls enough."""
        functional, value = self.functional, state.value(alpha)
        slope = functional.domain.gram(downhill)
        gain = functional.dot(slope, step)
        for length in 0.5 ** np.arange(1 if self.as_printed else 40):
            trial = functional.attempt(state.x + length * step)
            # A gain below the rounding error of Φ cannot be checked.
            if trial is not None and (
                self.as_printed
                or trial.value(alpha) < value - 0.1 * max(functional.dot(slope, trial.x - state.x), 0.0)
                or gain < 10 * self._blur(state, alpha)
            ):
                return trial
        if self.as_printed:
            cause = f"a full step at α = {alpha:.3g} left the model with no value ({functional.last_error})"
            raise Failure(f"the iteration diverges: {cause}; run it with its safeguard", state)
        cause = "check the model's derivative and adjoint"
        if trial is None:
            cause = f"even after the shortest the model has no value, as {functional.last_error}"
        raise Failure(f"no step lowers the objective at α = {alpha:.3g}; {cause}", state)

    def _divergence(self, kind: str, alpha: float) -> str:
        if kind == "S":
            return (
                f"S diverges at α = {alpha:.3g}: it contracts only above about {self.threshold:.3g}; "
                "use the method 'r' or 'auto'"
            )
        return (
            f"T diverges at α = {alpha:.3g}: its full steps are too long this far from the minimiser; "
            "run it with its safeguard"
        )

    def _record(self, kind: str, state: State, alpha: float, moves: list[float]) -> None:
        work = {name: self.functional.work[name] - self._counted[name] for name in _WORK}
        self._counted = {name: self.functional.work[name] for name in _WORK}
        ratios = [later / earlier for earlier, later in pairwise(moves) if earlier > 0]
        row: dict[str, Any] = {
            "alpha": alpha,
            "misfit": state.misfit,
            "norm": state.norm,
            "objective": state.value(alpha),
        }
        row |= {
            "iteration": kind,
            "steps": len(moves),
            "contraction": float(np.mean(ratios)) if ratios else None,
            **work,
        }
        if kind == "S" and moves and (factor := self.threshold / alpha) < 1:
            row["error_bound"] = factor ** len(moves) / (1 - factor) * moves[0]  # (3.10) of the 2004 paper
        self.history.append(row)

    def leave_saddles(self, state: State, alpha: float, tolerance: float) -> tuple[State, dict[str, Any]]:
        """For a bilinear model: follow negative curvature, and minimise again, until none is left."""
        functional, left = self.functional, 0
        assert isinstance(functional.model, Bilinear)
        while True:
            values, vectors = curvature.spectrum(functional, state, 30)
            if values[0] + alpha >= -1e-6 * alpha:
                radius = curvature.convexity_radius(functional, state, alpha, vectors)
                return state, {"least_curvature": values[0] + alpha, "convexity_radius": radius, "saddles_left": left}
            if left == 10:
                raise Failure("the iteration keeps ending on saddles; use a larger α", state)
            # The eigenvector's sign is arbitrary, and on a symmetric problem it alone picks the minimum.
            direction = vectors[:, 0] * (np.sign(functional.dot(vectors[:, 0], functional.domain.random(1))) or 1.0)
            line = curvature.quartic(functional, state, alpha, direction)
            forward, best = curvature.lowest_point(line), curvature.lowest_point(line, both_ways=True)
            length = forward if line(forward) <= line(best) * (1 - 1e-6) else best
            state, left = self.minimise(functional.first(state.x + length * direction), alpha, tolerance), left + 1


def _runs_away(moves: list[float], values: list[float]) -> bool:
    """The steps have grown a thousandfold, or neither they nor Φ have fallen for a long while."""
    stuck = len(moves) > 40 and min(moves[-20:]) >= 0.999 * min(moves[-40:-20])
    return (moves[-1] > 1e3 * moves[0] or stuck) and values[-1] >= min(values[:-1])
