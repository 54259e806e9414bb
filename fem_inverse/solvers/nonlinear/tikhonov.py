"""The local minimiser of a nonlinear least-squares fit, by Ramlau's iterations."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from fem_inverse.core.errors import InputError
from fem_inverse.core.journal import Stage
from fem_inverse.core.operator import Bilinear
from fem_inverse.solvers.loop import iterate
from fem_inverse.solvers.minimiser import Minimiser, Point, Stalled
from fem_inverse.solvers.nonlinear import curvature
from fem_inverse.solvers.nonlinear.fixed_point import FixedPoint
from fem_inverse.solvers.nonlinear.functional import Functional, State
from fem_inverse.solvers.nonlinear.gauss_newton import GaussNewton

_WORK = ("forward", "derivative", "adjoint", "krylov")
# S is no cheaper than T once it contracts by less than this factor.
_S_PAYS = 4.0
# Each descent from a saddle lowers Φ, and none of the papers' problems needs a second.
_MOST_SADDLES = 10


class Tikhonov(Minimiser):
    """`kind` is "S", "T", "R" (S above the `threshold`, else T), "descent", or "paper" (descent by rule (64))."""

    problem: Functional
    threshold, first_alpha = np.inf, np.inf

    def __init__(self, functional: Functional, kind: str, as_printed: bool, noise: float, tolerance: float) -> None:
        self.problem, self.kind, self.exact, self.noise, self.tolerance = functional, kind, as_printed, noise, tolerance
        self._system, self._counted = GaussNewton(functional, recycle=not as_printed), dict.fromkeys(_WORK, 0)

    @property
    def scale(self) -> float:
        return self.first_alpha

    @property
    def start(self) -> Point:
        return replace(self.problem.point(self.problem.origin, np.inf), is_guess=True)

    def convex_alpha(self, needs_threshold: bool) -> float:
        """An α at which Φ is about convex around the start."""
        functional, state = self.problem, self.problem.origin
        descent = functional.descent(state, 0.0)
        size = functional.domain.norm(descent)
        # The threshold costs many solves. T alone can do with the curvature along the gradient.
        if not needs_threshold and size > 0:
            return (functional.rms(functional.tangent(state.x, descent)) / size) ** 2
        self.threshold = curvature.contraction_threshold(functional, state)
        if self.threshold == 0:
            raise InputError("no reading depends on the unknown at the start; check the model, or give another guess")
        return self.threshold * (1.0 if self.exact else 5.0)

    def at(self, alpha: float, near: Point, tolerance: float = 0.0) -> Point:
        tolerance, failed = self.tolerance if self.exact else max(tolerance, self.tolerance), []
        if self.kind == "R" and alpha > self.threshold * (1.0 if self.exact else _S_PAYS):
            try:
                return self._run("S", near.state, alpha, tolerance, [])
            except Stalled as stalled:
                # The threshold was estimated at the start, and has grown since.
                self.threshold, failed = alpha, stalled.point.rows or []
        return self._run("T" if self.kind == "R" else self.kind, near.state, alpha, tolerance, failed)

    def _run(self, kind: str, state: State, alpha: float, tolerance: float, rows: list[dict[str, Any]]) -> Point:
        functional, method = self.problem, FixedPoint(self._system, kind, alpha, tolerance, self.exact, self.noise)
        stage = Stage(functional.comm, kind, lambda: [alpha, tolerance, state.misfit], x=functional.domain.labels)
        try:
            end, done = iterate(method, state, stage)
            if not done:
                remedy = "use a larger α or tolerance" if kind == "T" else "use the method 'auto'"
                raise method.stalled(f"{kind} did not settle in {method.steps} steps at α = {alpha:.3g}; {remedy}", end)
        except Stalled as stalled:
            cause = "its full steps are too long this far from the minimiser; run it with its safeguard"
            if kind == "S":
                cause = f"it contracts only above about {self.threshold:.3g}; use the method 'r' or 'auto'"
            point = self._recorded(method, stalled.point.state, rows)
            raise Stalled(f"{stalled}: {cause}" if method.diverged else str(stalled), point) from None
        return self._recorded(method, end, rows)

    def _recorded(self, method: FixedPoint, state: State, rows: list[dict[str, Any]]) -> Point:
        point, moves = self.problem.point(state, method.alpha), method.moves
        row = point.record() | {"objective": state.value(method.alpha), "iteration": method.kind, "steps": len(moves)}
        row |= {"contraction": method.contraction()} | {
            name: self.problem.work[name] - self._counted[name] for name in _WORK
        }
        self._counted = {name: self.problem.work[name] for name in _WORK}
        if method.kind == "S" and moves and (factor := self.threshold / method.alpha) < 1:
            row["error_bound"] = factor ** len(moves) / (1 - factor) * moves[0]  # (3.10) of the 2004 paper
        return replace(point, rows=[*rows, row])

    def leave_saddles(self, point: Point) -> Point:
        """For a bilinear model: follow negative curvature, and minimise again, until none is left."""
        functional, alpha, rows = self.problem, point.alpha, list[dict[str, Any]]()
        assert isinstance(functional.model, Bilinear)
        for left in range(_MOST_SADDLES + 1):
            values, vectors = curvature.spectrum(functional, point.state, 30)
            if values[0] + alpha >= -1e-6 * alpha:
                radius = curvature.convexity_radius(functional, point.state, alpha, vectors)
                found = {"least_curvature": values[0] + alpha, "convexity_radius": radius, "saddles_left": left}
                return replace(point, details=found, rows=rows)
            # The eigenvector's sign is arbitrary, and on a symmetric problem it alone picks the minimum.
            direction = vectors[:, 0] * (np.sign(functional.dot(vectors[:, 0], functional.domain.random(1))) or 1.0)
            line = curvature.quartic(functional, point.state, alpha, direction)
            forward, best = curvature.lowest_point(line), curvature.lowest_point(line, both_ways=True)
            length = forward if line(forward) <= line(best) * (1 - 1e-6) else best
            point = self.at(alpha, functional.point(functional.first(point.state.x + length * direction), alpha))
            rows += point.rows or []
        raise Stalled("the iteration keeps ending on saddles; use a larger α", point)
