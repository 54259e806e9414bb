"""A primal-dual interior-point method, with Mehrotra's predictor and corrector.

Each step is a Newton step with one sparse factorisation, and their number hardly depends on the mesh.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fem_inverse.core.arrays import Array
from fem_inverse.core.errors import LinearSolveError
from fem_inverse.solvers.convex.programme import ConeProgramme, Step
from fem_inverse.solvers.loop import Iteration, iterate

# Steps in a row that gain next to nothing, after which rounding or infeasibility has taken over.
_PATIENCE = 6
# On a small mesh a factorisation costs less than a corrector.
_CORRECTORS, _WORTH_CORRECTING = 4, 200
# The share of the way to the cones' boundary that a step may go.
_FRACTION = 0.99


@dataclass
class Outcome:
    """`multipliers` are those of the readings, divided by their errors. `gap` is relative, and counts infeasibility."""

    x: Array
    multipliers: Array
    alpha: float
    gap: float
    steps: int


class InteriorPoint(ConeProgramme, Iteration[float]):
    """The iterate is the programme's. The loop's state is the length of the last step."""

    # Fits take 15 to 60.
    most_steps = 200

    def minimise(
        self, start: Array, tolerance: float, alpha: float | None, level: float | None, cost: Array | None = None
    ) -> Outcome:
        """With `alpha`, or else within the misfit `level`. A `cost` replaces the prior."""
        self.begin(start, alpha, level, cost)
        self._tolerance, self._alpha, self._idle = tolerance, alpha, 0
        self._best: Outcome | None = None
        with np.errstate(all="ignore"):
            iterate(self, 1.0, self.stage(alpha, level, cost))
        assert self._best is not None
        return replace(self._best, x=self.snapped(self._best.x), steps=self.steps)

    def is_done(self, length: float) -> bool:
        self._gap, best = self.gap(), self._best
        moving = length > 0.02 and (best is None or best.gap > 1e-4)
        self._idle = 0 if best is None or self._gap < 0.98 * best.gap or moving else self._idle + 1
        if best is None or self._gap < best.gap:
            self._best = best = Outcome(self.x, self.multipliers(), self._alpha or self.implied_alpha(), self._gap, 0)
        return self._gap <= self._tolerance or self._idle >= (2 if best.gap < 100 * self._tolerance else _PATIENCE)

    def step(self, _: float) -> float | None:
        try:
            self.factorise()
            predictor = self.direction([-cones.z for cones in self.cones])
            length = self.longest(predictor, 1.0)
            parts = [*zip(self.cones, predictor.slacks, predictor.multipliers, strict=True)]
            centring = self.products(
                [cones.s + length * ds for cones, ds, _ in parts], [cones.z + length * dz for cones, _, dz in parts]
            )
            mu = (centring / self.complementarity) ** 3 * self.complementarity / self.mass
            # After a short predictor its second-order term is mostly wrong.
            trust = min(1.0, 4 * length)
            step, length = self._corrected([cones.aim(mu, trust * ds, dz) for cones, ds, dz in parts], mu)
        except LinearSolveError:
            return None
        if not length > 1e-10:
            return None
        self.move(step, length)
        return length

    def _corrected(self, aims: list[Array], mu: float) -> tuple[Step, float]:
        """The step and its length. More solves with the same factors keep a few cones from cutting it short."""
        step = self.direction(aims)
        length = self.longest(step, _FRACTION)
        for _ in range(_CORRECTORS if self.space.size >= _WORTH_CORRECTING else 0):
            if length >= 0.8:
                break
            hoped = min(1.0, 1.5 * length + 0.2)
            parts = zip(self.cones, aims, step.slacks, step.multipliers, strict=True)
            aims = [aim + cones.recentred(mu, hoped * ds, hoped * dz) for cones, aim, ds, dz in parts]
            trial = self.direction(aims)
            if (longer := self.longest(trial, _FRACTION)) < 1.02 * length:
                break
            step, length = trial, longer
        return step, length

    def describe(self, length: float) -> str:
        return f"interior-point step {self.steps}: duality gap {self._gap:.1e}"

    def snapshot(self, length: float) -> dict[str, Any]:
        best = self._best
        assert best is not None
        found = {"best": best.x, "multipliers": best.multipliers, "outcome": [best.alpha, best.gap, best.steps]}
        return self.parts() | found | {"length": length, "idle": self._idle}

    def restored(self, saved: dict[str, Any]) -> float:
        self.restore(saved)
        self._best = Outcome(saved["best"], saved["multipliers"], *saved["outcome"]) if "outcome" in saved else None
        self._idle = saved["idle"]
        return saved["length"]
