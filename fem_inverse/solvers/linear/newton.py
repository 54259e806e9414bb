"""Semi-smooth Newton on the Moreau–Yosida approximation, with continuation in γ.

For each γ it minimises (Clason, "L∞ fitting for inverse problems with uniform noise", section 4)

    ½c² + ½α‖x‖² + ½γ Σ wᵢ [max(0, rᵢ − c)² + max(0, −rᵢ − c)²],    r = Kx − y.

The paper takes full steps, which can cycle. Here each step ends at the exact minimum along its line.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fem_inverse.core.arrays import Array
from fem_inverse.core.errors import LinearSolveError
from fem_inverse.core.journal import Stage
from fem_inverse.core.parallel import largest, total
from fem_inverse.solvers.linear.systems import System
from fem_inverse.solvers.loop import Iteration, iterate

# The paper's factor for γ.
_GROWTH = 10.0
# Raising γ before the active set has settled makes later steps crawl, so this is generous.
_STEPS_FOR_EACH_GAMMA = 50
_STEPS_FOR_LAST_GAMMA = 200
# Beyond γ·G/α of this size, the ridge drowns in the rounding error of G.
_STIFFEST = 1e15


@dataclass(frozen=True)
class Iterate:
    """Coefficients q, prediction u = Gq, bound c, and by how much r and −r exceed c (two rows)."""

    q: Array
    u: Array
    c: float
    excess: Array

    @staticmethod
    def at(q: Array, u: Array, c: float, data: Array) -> Iterate:
        return Iterate(q, u, c, np.array([u - data - c, data - u - c]))


@dataclass
class Newton(Iteration[Iterate]):
    """The iteration for one α. With `fixed_bound`, c stays as given: the Morozov form (Remark 4.7).

    `log` gains (γ, the number of readings that entered or left the active set) at every step.
    """

    system: System
    data: Array
    weights: Array
    alpha: float
    scale: float
    fixed_bound: bool = False
    log: list[tuple[float, int]] = field(default_factory=list)
    stage: Stage | None = None
    nested = True

    def run(self, state: Iterate, gamma: float, tolerance: float) -> Iterate:
        """Raise γ until the bound holds to `tolerance`·c, or as far as rounding allows."""
        comm, used = self.system.comm, self.weights > 0
        count = total(comm, np.count_nonzero(used))
        stages: list[Iterate] = []
        leapt_over = None
        while True:
            share = total(comm, self.weights @ self._active(state).any(axis=0))
            limit = _STIFFEST * self.alpha / (self.scale * max(share, total(comm, self.weights.sum()) / count))
            gamma, before = min(gamma, limit if stages else limit / 1e4), len(self.log)
            try:
                state, settled = self.settle(state, gamma, _STEPS_FOR_EACH_GAMMA)
                if not settled and (
                    largest(comm, state.excess[:, used]) <= tolerance * state.c or gamma >= limit / 1e4
                ):
                    state, settled = self.settle(state, gamma, _STEPS_FOR_LAST_GAMMA)
                    if not settled:
                        if leapt_over:
                            stages.append(self.settle(stages[-1], leapt_over, _STEPS_FOR_EACH_GAMMA)[0])
                        return min([*stages, state], key=self.defect)
            except LinearSolveError:
                if not stages:
                    raise
                return min(stages, key=self.defect)
            if largest(comm, state.excess[:, used]) <= tolerance * state.c or gamma == limit:
                return state
            stages = [*stages[-2:], state]
            # An active set that outlived one rise of γ is most likely final.
            leapt_over = gamma * _GROWTH if len(self.log) == before + 1 and gamma < limit / 1e4 else None
            gamma = (leapt_over or gamma) * _GROWTH

    def certificate(self, state: Iterate) -> tuple[float, float, float]:
        """The α that `state` solves for, its misfit, and its duality gap as a share of the objective."""
        comm, q, u = self.system.comm, state.q, state.u
        misfit = largest(comm, np.abs(u - self.data)[self.weights > 0])
        size, square, overlap = total(comm, np.array([np.abs(q).sum(), q @ u, q @ self.data]))
        # The Morozov form has the answer of the Tikhonov form with this α.
        alpha = float(state.c / size) if self.fixed_bound and size > 0 else self.alpha
        # Any q gives a lower bound on the objective, by weak duality.
        primal = (misfit**2 + alpha * square) / 2
        dual = alpha * overlap - alpha * square / 2 - (alpha * size) ** 2 / 2
        return alpha, misfit, float(abs(primal - dual) / primal) if primal > 0 else 0.0

    def defect(self, state: Iterate) -> float:
        """Once rounding decides which readings are active, an earlier γ may have done better."""
        _, misfit, gap = self.certificate(state)
        return max(gap, misfit / state.c - 1) if self.fixed_bound else gap

    def settle(self, state: Iterate, gamma: float, steps: int) -> tuple[Iterate, bool]:
        """Newton steps at one γ, until the active set repeats, which proves optimality (Proposition 4.5)."""
        self.comm, self._gamma, self.most_steps, self._repeated = self.system.comm, gamma, steps, False
        return iterate(self, state, self.stage)

    def is_done(self, state: Iterate) -> bool:
        return self._repeated

    def step(self, state: Iterate) -> Iterate:
        active = self._active(state)
        target = self._newton_point(state, active, self._gamma)
        self._repeated = total(self.comm, np.count_nonzero(self._active(target) != active)) == 0
        state = target if self._repeated else self._line_search(state, target, active, self._gamma)
        changed = 0 if self._repeated else total(self.comm, np.count_nonzero((self._active(state) != active).any(0)))
        self.log.append((self._gamma, changed))
        return state

    def describe(self, state: Iterate) -> str:
        return f"Newton step {len(self.log)}: γ = {self._gamma:.0e}, {self.log[-1][1]} readings changed sides"

    def snapshot(self, state: Iterate) -> dict[str, Any]:
        gamma = self.log[-1][0] if self.log else None
        return {"iterate": [state.q, state.u, *state.excess], "c": state.c, "gamma": gamma, "log": list(self.log)}

    def restored(self, saved: dict[str, Any]) -> Iterate:
        q, u, *excess = saved["iterate"].T.copy()
        self.log = list(saved["log"])
        return Iterate(q, u, saved["c"], np.array(excess))

    def _active(self, state: Iterate) -> Array:
        return (state.excess > 0) & (self.weights > 0)

    def _newton_point(self, state: Iterate, active: Array, gamma: float) -> Iterate:
        comm, alpha, c = self.system.comm, self.alpha, state.c
        signs = active[0] * 1.0 - active[1]
        stiffness = gamma * self.weights * active.sum(axis=0)
        binding = stiffness > 0
        ridge = np.divide(alpha, stiffness, out=np.full(len(signs), np.inf), where=binding)
        if self.fixed_bound:
            q = self.system.solve(ridge, self.data + c * signs)
        else:
            q, slope = self.system.solve(ridge, np.column_stack([self.data + c * signs, signs])).T
            # While c is negative a reading can exceed it on both sides.
            sums = total(comm, np.array([stiffness @ active.all(axis=0), signs @ q, signs @ slope]))
            change = -(c * (1 + sums[0]) + alpha * sums[1]) / (1 + sums[0] + alpha * sums[2])
            q, c = q + change * slope, c + change
        target = Iterate.at(q, self.system.predict(q), c, self.data)
        # At large γ a binding reading's excess is lost in u − y − c; the equation just solved has it.
        beyond, signs = -ridge[binding] * q[binding], signs[binding]
        target.excess[:, binding] = [(signs - 1) * c + beyond, -(signs + 1) * c - beyond]
        return target

    def _line_search(self, state: Iterate, target: Iterate, active: Array, gamma: float) -> Iterate:
        """The minimum of the piecewise quadratic objective between `state` and `target`.

        Its slope is that of the Newton model, (t − 1)·curvature, plus a term for each reading that
        changes sides. Written so, nothing cancels.
        """
        comm = self.system.comm
        dq, du, dc = target.q - state.q, target.u - state.u, target.c - state.c
        change = target.excess - state.excess
        stiffness = np.broadcast_to(gamma * self.weights, change.shape)
        sums = total(comm, np.array([dq @ du, stiffness[active] @ change[active] ** 2]))
        curvature = self.alpha * max(sums[0], 0.0) + sums[1] + dc**2
        crossing = self._active(target) != active
        kinks = -state.excess[crossing] / change[crossing]
        jumps = np.where(active[crossing], -1, 1) * stiffness[crossing] * change[crossing] ** 2

        low, high, t = 0.0, 1.0, 1.0
        for _ in range(60):
            passed = kinks < t
            extra, moment = total(comm, np.array([jumps @ passed, (jumps * kinks) @ passed]))
            slope = (t - 1) * curvature + extra * t - moment
            if abs(slope) <= 1e-10 * curvature or (t == 1.0 and slope < 0):
                break
            low, high = (low, t) if slope > 0 else (t, high)
            root = t - slope / (curvature + extra) if curvature + extra > 0 else low
            t = root if low < root < high else (low + high) / 2
        return Iterate(state.q + t * dq, state.u + t * du, state.c + t * dc, state.excess + t * change)
