"""A convex fit as a cone programme, with its primal-dual iterate and the Newton system there.

It is ½·misfit² + α·R(x − guess) within bounds; or R, or a linear cost, within a given misfit.
Inside, x − guess, the residual and the objective are all scaled to order one.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from fem_inverse.core.arrays import Array
from fem_inverse.core.errors import LinearSolveError
from fem_inverse.core.journal import Labels, Stage
from fem_inverse.core.matrices import multiply
from fem_inverse.core.parallel import bounding_box, largest, total
from fem_inverse.core.resources import Owner
from fem_inverse.priors.bounds import Bounds
from fem_inverse.priors.terms import Terms
from fem_inverse.solvers.convex.cones import Cones
from fem_inverse.solvers.convex.misfit import Ball, Box, Sphere
from fem_inverse.solvers.convex.saddle import Saddle
from fem_inverse.solvers.linear.problem import Problem

# The stiffness that holds an entry whose two bounds are equal.
_HELD = 1e30


@dataclass
class Step:
    x: Array
    radius: float
    slacks: list[Array]
    multipliers: list[Array]


class ConeProgramme(Owner):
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
        self.problem, self.comm, self.space, self.size = problem, problem.comm, problem.domain, size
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

    def stage(self, alpha: float | None, level: float | None, cost: Array | None) -> Stage:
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

    def parts(self) -> dict[str, Any]:
        ball, pair = self.ball, (self.ball.cones.s, self.ball.cones.z)
        state = {f"cones{k}": np.hstack([cones.s, cones.z]) for k, cones in enumerate(self.cones) if k}
        state |= {
            "heads": np.column_stack([each[:, 0] for each in pair]),
            "tails": np.column_stack([*map(ball.tail, pair)]),
        }
        return state | {"x": self.x, "radius": ball.radius}

    def restore(self, saved: dict[str, Any]) -> None:
        ball = self.ball
        self.x, ball.radius = saved["x"], saved["radius"]
        ball.cones.s, ball.cones.z = map(ball.joined, saved["heads"].T, saved["tails"].T)
        for k, cones in enumerate(self.cones[1:], 1):
            cones.s, cones.z = np.hsplit(saved[f"cones{k}"], 2)

    def snapped(self, x: Array) -> Array:
        """Put entries that all but touch a bound, or the kink of L¹, on it, if the fit hardly notices."""
        problem, bounds = self.problem, self.bounds
        inside = bounds.clip(problem.guess + self.size * x)
        sparse = self._terms is not None and self._terms.blocks.shape[2] == 1
        for near in (1e-5, 1e-7, 1e-9):
            moved = np.where(sparse & (np.abs(x) < near), bounds.clip(problem.guess), inside)
            moved = np.where(x - self._low < near, bounds.lower, np.where(self._high - x < near, bounds.upper, moved))
            if problem.peak(problem.observe(moved - inside)) <= 1e-7 * self.ball.radius * self._signal:
                return moved
        return inside

    def begin(self, start: Array, alpha: float | None, level: float | None, cost: Array | None) -> None:
        """Strictly within the bounds and on the central path, with only the multipliers and the radius infeasible."""
        margin = np.minimum(0.2, (self._high - self._low) / 4)
        self.x = x = np.clip((start - self.problem.guess) / self.size, self._low + margin, self._high - margin)
        self.ball: Ball = self._ball(self.comm, self._residual(), None if level is None else level / self._signal)
        # The objective is price·c²/2 + weight·R(x) + cost·x, and about one at the start.
        self._cost, self._weight = np.zeros_like(x), 0.0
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
        self.mass = self.products([cones.s for cones in self.cones], [cones.z for cones in self.cones])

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

    def products(self, slacks: list[Array], multipliers: list[Array]) -> float:
        return total(self.comm, sum(map(Cones.dot, self.cones, slacks, multipliers)))

    def _on_unknowns(self, parts: list[Array]) -> Array:
        """What multipliers of the bounds and the prior add to the dual residual."""
        share = self._terms.transposed(parts[3][:, 1:]) if self._terms else np.zeros_like(self.x)
        share[self._above] += parts[1][:, 0]
        share[self._below] -= parts[2][:, 0]
        return share

    def gap(self) -> float:
        """Find the residuals of the optimality conditions, and what they may add to the objective."""
        ball, x, multipliers = self.ball, self.x, [cones.z for cones in self.cones]
        of_readings = multiply(self.problem.model.matrix, self._factors * self._spread(ball.tail(ball.cones.z)), True)
        self._dual_residual = of_readings + self._on_unknowns(multipliers) - self._cost
        if not self._terms:
            self._dual_residual -= self._weight * self.space.gram(x)
        self._dual_residual[self._held] = 0.0
        self._primal_residual = self._residual() - ball.tail(ball.cones.s)
        self.complementarity = self.products([cones.s for cones in self.cones], multipliers)
        multiplier = ball.heads(ball.cones.z)
        objective = ball.price * ball.radius**2 / 2 + self._weight * self._prior(x)
        objective = max(objective + abs(self.problem.dot(self._cost, x)), 1e-9 if ball.level is None else 1e-3)
        defects = np.abs(self._dual_residual) @ (np.abs(x) + 0.1) + np.abs(self._primal_residual) @ np.abs(
            ball.tail(ball.cones.z)
        )
        gap = (self.complementarity + total(self.comm, defects)) / objective
        if ball.level is None:
            gap += abs(multiplier - ball.price * ball.radius) * ball.radius / objective
        else:
            gap += abs(ball.radius / ball.level - 1) * max(1.0, multiplier * ball.level / objective)
        return gap if np.isfinite(gap) else np.inf

    def implied_alpha(self) -> float:
        """The α at which the penalised form has the same answer."""
        ball = self.ball
        return self._weight / self._units * ball.radius / ball.heads(ball.cones.z) if self._weight else np.nan

    def multipliers(self) -> Array:
        """Those of the readings, divided by their errors."""
        return self.size * self._roots * self._spread(self.ball.tail(self.ball.cones.z))

    def move(self, step: Step, length: float) -> None:
        self.x = self.x + length * step.x
        self.ball.radius += length * step.radius
        for cones, ds, dz in zip(self.cones, step.slacks, step.multipliers, strict=True):
            cones.s, cones.z = cones.s + length * ds, cones.z + length * dz

    def longest(self, step: Step, share: float) -> float:
        urgency = np.concatenate([*map(Cones.urgency, self.cones, step.slacks, step.multipliers)])
        return share / largest(self.comm, urgency, share)

    def factorise(self) -> None:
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

    def direction(self, aims: list[Array]) -> Step:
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
            self._dual_residual + self._on_unknowns(loads), self._spread(aim / self._stiffness - self._primal_residual)
        )
        on_radius = ball.heads(aims[0] + ball.cones.z) - ball.price * ball.radius
        dc, multiple = ball.close(on_radius, (zeta[used] + aim) / self._stiffness, self._bordered[1][used], shift)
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
        return Step(dx, dc, slacks, multipliers)
