"""A primal-dual interior-point method, with Mehrotra's predictor and corrector.

It minimises ½·misfit² + α·R(x − guess) within bounds; or R, or a linear cost, within a given misfit.
Each step is a Newton step with one sparse factorisation, and their number hardly depends on the mesh.
Inside, x − guess, the residual and the objective are all scaled to order one.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fem_inverse.core.arrays import Array
from fem_inverse.core.errors import LinearSolveError
from fem_inverse.core.journal import Labels, Stage
from fem_inverse.core.matrices import multiply
from fem_inverse.core.parallel import bounding_box, largest, total
from fem_inverse.core.progress import progress
from fem_inverse.core.resources import Owner
from fem_inverse.solvers.bounds import Bounds
from fem_inverse.solvers.convex.cones import Cones
from fem_inverse.solvers.convex.misfit import Ball, Box, Sphere
from fem_inverse.solvers.convex.saddle import Saddle
from fem_inverse.solvers.convex.terms import Terms
from fem_inverse.solvers.linear.problem import Problem

_MOST_STEPS = 200
# Steps in a row that gain next to nothing, after which rounding or infeasibility has taken over.
_PATIENCE = 6
_HELD = 1e30
# On a small mesh a factorisation costs less than a corrector.
_CORRECTORS, _WORTH_CORRECTING = 4, 200


@dataclass
class Outcome:
    """`multipliers` are those of the readings, divided by their errors. `gap` is relative, and counts infeasibility."""

    x: Array
    multipliers: Array
    alpha: float
    gap: float
    steps: int


@dataclass
class _Step:
    x: Array
    radius: float
    slacks: list[Array]
    multipliers: list[Array]


class InteriorPoint(Owner):
    """For one problem, with the L∞ or the least-squares misfit. `size` is that of x − guess, roughly."""

    def __init__(
        self,
        problem: Problem,
        bounds: Bounds | None,
        linf: bool,
        size: float,
        has_prior: bool = True,
        signal: float = 0.0,
    ) -> None:
        self.problem, self.comm, self.space, self.size = problem, problem.comm, problem.model.domain, size
        self.bounds, self._ball = bounds or Bounds.none(self.space), Box if linf else Sphere
        self._low, self._high = ((bound - problem.guess) / size for bound in (self.bounds.lower, self.bounds.upper))
        self._held = self._high - self._low <= 1e-12
        self._above, self._below = (np.isfinite(bound) & ~self._held for bound in (self._low, self._high))
        self._signal = max((problem.peak if linf else problem.rms)(problem.data), signal) or 1.0
        self._roots = (problem.used if linf else np.sqrt(problem.weights)) / self._signal
        self._factors = size * self._roots / problem.errors
        self._shares = self.space.weights / total(self.comm, self.space.weights.sum())
        penalty = self.space.penalty if has_prior else None
        self._terms = None if penalty is None else self.own(Terms(self.space, penalty))
        self._gram = self.space.gram_entries()
        self._saddle = self.own(Saddle(problem, self._factors, self._terms.places() if self._terms else self._gram))

    def minimise(
        self, start: Array, tolerance: float, alpha: float | None, level: float | None, cost: Array | None = None
    ) -> Outcome:
        """With `alpha`, or else within the misfit `level`. A `cost` replaces the prior."""
        self._begin(start, alpha, level, cost)
        stage = self._stage(alpha, level, cost)
        first, idle, best = self._restore(stage.saved) if stage.saved else (0, 0, None)
        with np.errstate(all="ignore"):
            for steps in range(first, _MOST_STEPS):
                if stage:
                    stage.reach(**self._snapshot(best), steps=steps, idle=idle)
                gap = self._measure()
                progress(f"interior-point step {steps}: duality gap {gap:.1e}")
                moving = self._length > 0.02 and (best is None or best.gap > 1e-4)
                idle = 0 if best is None or gap < 0.98 * best.gap or moving else idle + 1
                if best is None or gap < best.gap:
                    best = self._outcome(gap, alpha)
                best.steps = steps
                if gap <= tolerance or idle >= (2 if best.gap < 100 * tolerance else _PATIENCE) or not self._advance():
                    break
        assert best is not None
        return replace(best, x=self._snapped(best.x))

    def _stage(self, alpha: float | None, level: float | None, cost: Array | None) -> Stage:
        problem, used = self.problem, self.problem.used
        layouts: dict[str, Labels] = {
            "x": self.space.labels,
            "best": self.space.labels,
            "multipliers": problem.space.labels,
            "tails": lambda: problem.space.labels()[used],
            "cones1": lambda: self.space.labels()[self._above],
            "cones2": lambda: self.space.labels()[self._below],
        }
        layouts |= {"cones3": self._terms.labels} if self._terms else {}
        layouts |= {"heads": layouts["tails"]} if self._ball is Box else {}
        of_cost = None if cost is None else problem.dot(cost, 2 + self.space.random(0))
        return problem.stage("interior point", alpha, level, of_cost, self.size, self._weight, **layouts)

    def _snapshot(self, best: Outcome | None) -> dict[str, Any]:
        ball, pair = self.ball, (self.ball.cones.s, self.ball.cones.z)
        state = {f"cones{k}": np.hstack([cones.s, cones.z]) for k, cones in enumerate(self.cones) if k}
        state |= {
            "heads": np.column_stack([each[:, 0] for each in pair]),
            "tails": np.column_stack([*map(ball.tail, pair)]),
        }
        facts: dict[str, Any] = {"x": self.x, "radius": ball.radius, "length": self._length}
        if best is not None:
            facts |= {"best": best.x, "multipliers": best.multipliers, "outcome": [best.alpha, best.gap, best.steps]}
        return state | facts

    def _restore(self, saved: dict[str, Any]) -> tuple[int, int, Outcome | None]:
        """Returns the counts of all steps and of idle ones, and the best outcome so far."""
        ball = self.ball
        self.x, ball.radius, self._length = saved["x"], saved["radius"], saved["length"]
        ball.cones.s, ball.cones.z = map(ball.joined, saved["heads"].T, saved["tails"].T)
        for k, cones in enumerate(self.cones[1:], 1):
            cones.s, cones.z = np.hsplit(saved[f"cones{k}"], 2)
        best = Outcome(saved["best"], saved["multipliers"], *saved["outcome"]) if "outcome" in saved else None
        return saved["steps"], saved["idle"], best

    def _snapped(self, x: Array) -> Array:
        """Put entries that all but touch a bound, or the kink of L¹, on it, if the fit hardly notices."""
        problem, bounds = self.problem, self.bounds
        inside = bounds.clip(problem.guess + self.size * x)
        sparse = self.space.penalty is not None and self.space.penalty.name == "l1" and self._terms is not None
        for near in (1e-5, 1e-7, 1e-9):
            moved = np.where(sparse & (np.abs(x) < near), bounds.clip(problem.guess), inside)
            moved = np.where(x - self._low < near, bounds.lower, np.where(self._high - x < near, bounds.upper, moved))
            if problem.peak(problem.observe(moved - inside)) <= 1e-7 * self.ball.radius * self._signal:
                return moved
        return inside

    def _begin(self, start: Array, alpha: float | None, level: float | None, cost: Array | None) -> None:
        """Strictly within the bounds and on the central path, with only the multipliers and the radius infeasible."""
        margin = np.minimum(0.2, (self._high - self._low) / 4)
        self.x = x = np.clip((start - self.problem.guess) / self.size, self._low + margin, self._high - margin)
        self.ball: Ball = self._ball(self.comm, self._residual(), None if level is None else level / self._signal)
        # The objective is price·c²/2 + weight·R(x) + cost·x, and about one at the start.
        self._cost, self._weight, self._length = np.zeros_like(x), 0.0, 1.0
        if cost is not None:
            self._cost = cost / total(self.comm, np.abs(cost).sum())
        else:
            self._units = self.size ** (1 if self._terms else 2) / self._signal**2
            prior = max(self._prior(x), self._prior(self._ramp()))
            self._weight = 0.1 / prior
            if alpha is not None:
                self.ball.price = 1 / (self.ball.radius**2 / 2 + alpha * self._units * prior)
                self._weight = self.ball.price * alpha * self._units
        self.cones = [
            self.ball.cones,
            Cones((x - self._low)[self._above, None], self._shares[self._above]),
            Cones((self._high - x)[self._below, None], self._shares[self._below]),
        ]
        if self._terms:
            tails, half = self._terms(x), self._terms.shares / (2 * self._weight)
            heads = half + np.sqrt(half**2 + np.sum(tails**2, axis=1))
            self.cones.append(Cones(np.column_stack([heads, tails]), self._terms.shares))
        self._mass = self._products([cones.s for cones in self.cones], [cones.z for cones in self.cones])

    def _ramp(self) -> Array:
        """A gentle slope, whose prior stands in for that of a start that is flat."""
        places = self.space.labels() * 1.0 if self.space.points is None else self.space.points[:, 0]
        low, high = bounding_box(self.comm, places[:, None])
        return 0.3 * (places - low[0]) / (high[0] - low[0]) if high[0] > low[0] else np.ones(len(places))

    def _prior(self, x: Array) -> float:
        return self._terms.value(x) if self._terms else self.space.inner(x, x) / 2

    def _residual(self) -> Array:
        problem = self.problem
        return (self._factors * multiply(problem.model.matrix, self.x) - self._roots * problem.data)[problem.used]

    def _spread(self, short: Array, rest: float = 0.0) -> Array:
        full = np.full(len(self._roots), rest)
        full[self.problem.used] = short
        return full

    def _products(self, slacks: list[Array], multipliers: list[Array]) -> float:
        return total(self.comm, sum(map(Cones.dot, self.cones, slacks, multipliers)))

    def _on_unknowns(self, parts: list[Array]) -> Array:
        """The force on x of multipliers of the bounds and the prior."""
        force = self._terms.transposed(parts[3][:, 1:]) if self._terms else np.zeros_like(self.x)
        force[self._above] += parts[1][:, 0]
        force[self._below] -= parts[2][:, 0]
        return force

    def _measure(self) -> float:
        """Find the residuals of the optimality conditions, and what they may add to the objective."""
        ball, x, multipliers = self.ball, self.x, [cones.z for cones in self.cones]
        pulled = multiply(self.problem.model.matrix, self._factors * self._spread(ball.tail(ball.cones.z)), True)
        self._force = pulled + self._on_unknowns(multipliers) - self._cost
        if not self._terms:
            self._force -= self._weight * self.space.gram(x)
        self._force[self._held] = 0.0
        self._drift = self._residual() - ball.tail(ball.cones.s)
        self._complementarity = self._products([cones.s for cones in self.cones], multipliers)
        strain = ball.heads(ball.cones.z)
        objective = ball.price * ball.radius**2 / 2 + self._weight * self._prior(x)
        objective = max(objective + abs(self.problem.dot(self._cost, x)), 1e-9 if ball.level is None else 1e-3)
        defects = np.abs(self._force) @ (np.abs(x) + 0.1) + np.abs(self._drift) @ np.abs(ball.tail(ball.cones.z))
        gap = (self._complementarity + total(self.comm, defects)) / objective
        if ball.level is None:
            gap += abs(strain - ball.price * ball.radius) * ball.radius / objective
        else:
            gap += abs(ball.radius / ball.level - 1) * max(1.0, strain * ball.level / objective)
        return gap if np.isfinite(gap) else np.inf

    def _outcome(self, gap: float, alpha: float | None) -> Outcome:
        ball = self.ball
        if alpha is None:
            # The α at which the penalised form has the same answer.
            alpha = self._weight / self._units * ball.radius / ball.heads(ball.cones.z) if self._weight else np.nan
        multipliers = self.size * self._roots * self._spread(ball.tail(ball.cones.z))
        return Outcome(self.x, multipliers, alpha, gap, 0)

    def _advance(self) -> bool:
        """Take one step. False if rounding allows no more."""
        try:
            self._factorise()
            step = self._direction([-cones.z for cones in self.cones])
            length = self._longest(step, 1.0)
            centring = self._products(
                [cones.s + length * ds for cones, ds in zip(self.cones, step.slacks, strict=True)],
                [cones.z + length * dz for cones, dz in zip(self.cones, step.multipliers, strict=True)],
            )
            mu = (centring / self._complementarity) ** 3 * self._complementarity / self._mass
            parts = zip(self.cones, step.slacks, step.multipliers, strict=True)
            # After a short predictor its second-order term is mostly wrong.
            trust = min(1.0, 4 * length)
            step, length = self._corrected([cones.aim(mu, trust * ds, dz) for cones, ds, dz in parts], mu)
        except LinearSolveError:
            return False
        self._length = length
        if not length > 1e-10:
            return False
        self.x = self.x + length * step.x
        self.ball.radius += length * step.radius
        for cones, ds, dz in zip(self.cones, step.slacks, step.multipliers, strict=True):
            cones.s, cones.z = cones.s + length * ds, cones.z + length * dz
        return True

    def _corrected(self, aims: list[Array], mu: float) -> tuple[_Step, float]:
        """The step and its length. More solves with the same factors keep a few cones from cutting it short."""
        step = self._direction(aims)
        length = self._longest(step, 0.99)
        for _ in range(_CORRECTORS if self.space.size >= _WORTH_CORRECTING else 0):
            if length >= 0.8:
                break
            hoped, parts = (
                min(1.0, 1.5 * length + 0.2),
                zip(self.cones, aims, step.slacks, step.multipliers, strict=True),
            )
            aims = [aim + cones.recentred(mu, hoped * ds, hoped * dz) for cones, aim, ds, dz in parts]
            trial = self._direction(aims)
            if (longer := self._longest(trial, 0.99)) < 1.02 * length:
                break
            step, length = trial, longer
        return step, length

    def _longest(self, step: _Step, share: float) -> float:
        urgency = np.concatenate([*map(Cones.urgency, self.cones, step.slacks, step.multipliers)])
        return share / largest(self.comm, urgency, share)

    def _factorise(self) -> None:
        for cones in self.cones:
            cones.rescale()
        if largest(self.comm, np.concatenate([cones.stiffness * cones.stretch for cones in self.cones])) == np.inf:
            raise LinearSolveError("an iterate reached the boundary")
        # The small multiple of the weights holds a part of the mesh that neither the prior nor a reading does.
        diagonal = 1e-12 * self._shares + _HELD * self._held
        diagonal[self._above] += self.cones[1].stiffness
        diagonal[self._below] += self.cones[2].stiffness
        values = self._weight * self._gram.values
        if self._terms:
            cones = self.cones[3]
            values = self._terms.curvature(cones.stiffness, cones.w[:, 1:] * np.sqrt(2 / cones.stretch)[:, None])
        self._stiffness, self._border = self.ball.linearised()
        self._saddle.factorise(values, diagonal, self._spread(1 / self._stiffness, 1.0))
        self._bordered = self._saddle.solve(np.zeros_like(self.x), self._spread(self._border / self._stiffness))

    def _direction(self, aims: list[Array]) -> _Step:
        """The Newton step for which dz = aim − W⁻²·ds in every cone."""
        ball, used, loads = self.ball, self.problem.used, list(aims)
        if self._terms:
            # Each term's own bound is eliminated.
            cones = self.cones[3]
            surplus = (aims[3][:, 0] + cones.z[:, 0] - self._weight) / (cones.stiffness * cones.stretch)
            loads[3] = aims[3] + (2 * cones.stiffness * surplus * cones.w[:, 0])[:, None] * cones.w
        shift = ball.shift(ball.tail(aims[0]))
        aim = ball.tail(aims[0]) - shift * self._border
        dx, zeta = self._saddle.solve(
            self._force + self._on_unknowns(loads), self._spread(aim / self._stiffness - self._drift)
        )
        pull = ball.heads(aims[0] + ball.cones.z) - ball.price * ball.radius
        dc, multiple = ball.close(pull, (zeta[used] + aim) / self._stiffness, self._bordered[1][used], shift)
        dx, zeta = (dx - multiple * self._bordered[0]) * ~self._held, (zeta - multiple * self._bordered[1])[used]
        dr = (zeta + aim - multiple * self._border) / self._stiffness
        slacks = [ball.joined(dc, dr), dx[self._above, None], -dx[self._below, None]]
        # Multiplying by W⁻² itself would cancel all digits near the end.
        multipliers = [ball.joined(aims[0][:, 0] - ball.head_response(dc, multiple + shift, aim + zeta), -zeta)]
        multipliers += [aims[k] - self.cones[k].stiffness[:, None] * slacks[k] for k in (1, 2)]
        if self._terms:
            tails, w = self._terms(dx), cones.w[:, 1:]
            along = 2 * np.sum(w * tails, axis=1) / cones.stretch
            slacks.append(np.column_stack([surplus + cones.w[:, 0] * along, tails]))
            tails = loads[3][:, 1:] - cones.stiffness[:, None] * (tails - along[:, None] * w)
            multipliers.append(np.column_stack([self._weight - cones.z[:, 0], tails]))
        return _Step(dx, dc, slacks, multipliers)
