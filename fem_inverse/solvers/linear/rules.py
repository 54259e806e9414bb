"""The rules that choose α."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, ClassVar, Protocol

import numpy as np

from fem_inverse.core.arrays import Array
from fem_inverse.core.errors import InputError
from fem_inverse.core.progress import progress
from fem_inverse.solvers.linear.least_squares import LeastSquaresPath
from fem_inverse.solvers.linear.linf import LinfPath
from fem_inverse.solvers.linear.noise import ROUNDING_DEVIATION, Scatter, estimate_scatter
from fem_inverse.solvers.linear.problem import Point, Problem, Stalled
from fem_inverse.solvers.linear.search import LARGEST, SMALLEST

PAPER_SIGMA = 0.008
_PAPER_FIRST_ALPHA = 0.1
_BALANCE_SIGMA = 0.1
_BALANCE_STEPS = 100


class Path(Protocol):
    """The minimisers of one problem, by α or by misfit. `scale` is a large α."""

    problem: Problem
    history: list[dict]
    linf: bool

    @property
    def scale(self) -> float: ...

    def measure(self, values: Array) -> float: ...

    def solve(self, alpha: float) -> Point: ...

    def meet(self, level: float, /) -> Point: ...


@dataclass
class Chooser:
    """Each rule returns the minimiser at its α, and leaves in `facts` how it got there."""

    path: Path
    step: float | None
    scatter: Scatter | None
    facts: dict[str, Any] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    guess_is_allowed: bool = True
    GUESS_MEETS: ClassVar = "The prior guess already meets the readings within their noise, so it is the solution."

    def __post_init__(self) -> None:
        self.problem = problem = self.path.problem
        self._smooth = self.path
        self.signal = self.path.measure(problem.data)
        self.least = problem.model.least_noise * self.signal
        # The misfit that rounding alone leaves.
        self.floor = (self.step or 0.0) * (0.5 if self.path.linf else ROUNDING_DEVIATION)
        self.facts["rounding_step"] = self.step

    def choose(self, rule: str | float, noise: float | None, sigma: float) -> Point:
        if self.signal == 0:
            if self.guess_is_allowed:
                return self._guess(np.inf if isinstance(rule, str) else rule)
            rule = self.path.scale if isinstance(rule, str) else rule
        if not isinstance(rule, str):
            self.because("α was given.")
            return self.path.solve(rule)
        if rule == "balance-paper":
            self.because(f"Balancing principle as Clason prints it, with σ = {sigma:g}. It depends on the units.")
            return self._balance(lambda point: sigma, _PAPER_FIRST_ALPHA)
        if rule == "balance":
            return self._balance_unit_free(self.path.scale)
        if noise is not None:
            level = f"the given noise level, {noise:.4g}" if self.problem.same_errors else "each reading's error"
            return self._meet_noise(noise, f"Discrepancy principle: the smallest solution that fits within {level}.")
        if rule == "discrepancy":
            if not self.step:
                raise InputError(
                    "the discrepancy principle needs a noise level, and the readings show no rounding step; "
                    "give the noise level, or use the rule 'auto'"
                )
            return self._meet_rounding()
        assert isinstance(self.path, LinfPath | LeastSquaresPath)
        return self._auto_linf(self.path) if isinstance(self.path, LinfPath) else self._auto_l2(self.path)

    def because(self, explanation: str, noise: float | None = None) -> None:
        self.facts |= {"alpha_explanation": explanation, "noise_level": noise}

    def _guess(self, alpha: float) -> Point:
        self.warnings.append(self.GUESS_MEETS)
        zero = np.zeros_like(self.problem.data)
        return Point(alpha, zero, zero, self.signal, 0.0)

    def _meet(self, level: float, explanation: str) -> Point:
        self.because(explanation, level)
        return self._reach(level)

    def _reach(self, level: float) -> Point:
        met = self.guess_is_allowed and self.signal <= level * (1 + 1e-9)
        return self._guess(np.inf) if met else self.path.meet(level)

    def _meet_noise(self, noise: float, explanation: str) -> Point:
        """A bound on the errors holds for certain, but their RMS may well come out above their deviation."""
        if not isinstance(self._smooth, LeastSquaresPath):
            return self._meet(noise, explanation)
        ceiling, point = noise * self.problem.chance(), None
        try:
            point = self._meet(noise, explanation)
            # Where the misfit is steep in α, what chance adds to it cannot have mattered.
            if point.norm == 0 or self.path is not self._smooth or self._is_steep(point, ceiling):
                return point
        except Stalled as stalled:
            if not stalled.point.misfit <= ceiling:
                raise
        scatter = estimate_scatter(LeastSquaresPath(self._smooth.forms))
        # The most likely α is too small to use, so a point far below it has fitted the noise.
        if point is not None and point.alpha >= scatter.fit.alpha / 3:
            return point
        try:
            point = self._reach(min(max(scatter.level(self.problem.count), noise), ceiling))
        except Stalled:
            point = self._reach(ceiling)  # the bounds cost some misfit too
        raised = (
            f"These readings scatter more, as chance allows, so the RMS residual was let rise to {point.misfit:.4g}."
        )
        self.because(f"{explanation} {raised}", noise)
        return point

    def _is_steep(self, point: Point, ceiling: float) -> bool:
        assert isinstance(self._smooth, LeastSquaresPath)
        return LeastSquaresPath(self._smooth.forms).solve(30 * point.alpha).misfit > ceiling

    def _meet_rounding(self) -> Point:
        return self._meet_noise(
            self.floor,
            f"The readings are rounded to steps of {self.step:.4g}. Discrepancy principle: the smallest "
            f"solution that fits within the rounding error, {self.floor:.4g}.",
        )

    def _unit_free_sigma(self, point: Point) -> float:
        return _BALANCE_SIGMA * self.path.measure(point.predicted)

    def _balance_unit_free(self, alpha: float, floor: float = 0.0) -> Point:
        self.because("Balancing principle, free of units: ½α‖x‖² = 0.1 · signal · misfit.")
        return self._balance(self._unit_free_sigma, alpha, floor)

    def _balance(self, sigma: Callable[[Point], float], alpha: float, floor: float = 0.0) -> Point:
        """The fixed-point iteration α ← σ·misfit / (½‖x‖²). It gives up once the misfit is below `floor`."""
        scale, remedy = self.path.scale, "use the rule 'auto', or give the noise level or α"
        for _ in range(_BALANCE_STEPS):
            point = self.path.solve(alpha)
            progress(f"balancing: α = {alpha:.4g}, misfit {point.misfit:.4g}")
            following = 2 * sigma(point) * point.misfit / point.norm**2 if point.norm > 0 else np.inf
            if abs(following - alpha) <= 1e-3 * alpha or point.misfit < floor:
                return point
            if following > max(alpha, LARGEST * scale):
                raise Stalled(
                    "α runs away to infinity, where the solution is just the prior guess: the balancing "
                    f"principle finds no signal above the noise, or its σ does not suit these units; {remedy}",
                    point,
                )
            if following < alpha and (following < SMALLEST * scale or point.misfit < 0.01 * self.least):
                raise Stalled(
                    "α runs away to zero: the model can meet these readings exactly, so the balancing "
                    f"principle cannot tell noise from signal; {remedy}",
                    point,
                )
            alpha = following
        raise Stalled(f"α still drifts after {_BALANCE_STEPS} balancing steps; {remedy}", point)

    def _auto_l2(self, path: LeastSquaresPath) -> Point:
        deviation = max(estimate_scatter(path).level(self.problem.count), self.least)
        if deviation <= self.floor:
            return self._meet_rounding()
        return self._meet(
            deviation, f"Discrepancy principle, for noise estimated from the readings at {deviation:.4g} RMS."
        )

    def _auto_linf(self, path: LinfPath) -> Point:
        """The rounding error if it explains the scatter; else the estimated bound, or balancing if that is tighter."""
        least = max(self.floor, self.least)
        # With many readings the scatter is dear to estimate, and these two cases do not need it.
        if self.scatter is None and not path.forms.least_squares_is_cheap:
            balanced = self._try_balance(self.path.scale, least)
            if balanced is not None:
                facts = dict(self.facts)
                if balanced.misfit <= 2 * self.floor and (rounded := self._try_rounding()):
                    return rounded
                if balanced.misfit >= max(self.signal / 20, least):
                    self.facts = facts
                    return balanced
        scatter = self.scatter or estimate_scatter(LeastSquaresPath(path.forms))
        attained = path.measure(scatter.fit.predicted - self.problem.data)
        explained = max(scatter.deviation / (1.2 * ROUNDING_DEVIATION), attained) <= (self.step or 0.0)
        if explained and self.floor == least and (rounded := self._try_rounding()):
            return rounded
        level = max(attained, 2 * scatter.deviation, least)
        beyond = f", and rounding to steps of {self.step:.4g} does not explain it all" if self.step else ""
        found = f"The readings scatter by about {scatter.deviation:.3g}{beyond}."
        for attempts_left in range(4, -1, -1):
            try:
                point = self._meet(
                    level, f"{found} Discrepancy principle, for the noise bound that this suggests, {level:.4g}."
                )
                break
            except Stalled:
                if not attempts_left:
                    raise
                level *= 2  # the level can be met, but not in double precision
        if point.norm == 0:
            return point
        raises = 2 * self._unit_free_sigma(point) * point.misfit >= point.alpha * point.norm**2
        if raises or attained > 4 * scatter.deviation:
            return point  # balancing would smooth more, or would chase the tails of noise that is not bounded
        # A fit tighter than the scatter means that balancing is on its way to zero.
        facts, floor = dict(self.facts), max(least, scatter.deviation)
        balanced = self._try_balance(point.alpha, floor)
        if balanced is not None and floor <= balanced.misfit <= level:
            return balanced
        self.facts = facts
        return point

    def _try_balance(self, alpha: float, floor: float) -> Point | None:
        try:
            return self._balance_unit_free(alpha, floor)
        except Stalled:
            return None

    def _try_rounding(self) -> Point | None:
        """The fit within the rounding error, unless the model's own error makes it strain for that."""
        try:
            point = self._meet_rounding()
        except Stalled:
            return None
        # This is −d ln(misfit) / d ln‖x‖. Where it is small, the solution grows and the fit gains nothing.
        return point if point.norm == 0 or point.alpha * point.norm**2 >= 0.2 * point.misfit**2 else None
