"""What every rule is, and how one is followed."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from fem_inverse.core.errors import InputError
from fem_inverse.fitting.noise import Noise
from fem_inverse.fitting.path import Path
from fem_inverse.solvers.linear.dual import DualSystem, LinearMinimiser
from fem_inverse.solvers.linear.linearised import Linearised
from fem_inverse.solvers.linear.problem import Problem
from fem_inverse.solvers.minimiser import Point, Stalled
from fem_inverse.solvers.nonlinear.functional import Functional
from fem_inverse.solvers.setting import Setting

LEVELLED = "the RMS residual levelled off, above the noise level but within what chance allows"
# A prior that counts for less than this share of what it did in the smooth fit no longer holds the solution.
_STRAINED = 0.01
# A nonlinear model's noise is estimated from no more readings than this, as each costs two solves.
_SAMPLE = 400


@dataclass
class Choice:
    """A point, why it was chosen, and the noise that it rests on. `failure` says why it is only a last iterate."""

    point: Point
    explanation: str = ""
    noise: float | None = None
    warnings: list[str] = field(default_factory=list)
    failure: str | None = None


@dataclass
class Outcome:
    """What a method ends with. `problem` has the readings that it used, and turns the point into a solution."""

    choice: Choice
    problem: Setting
    history: list[dict[str, Any]]
    details: dict[str, Any] = field(default_factory=dict)
    reason: str = "the objective is stationary"


@dataclass(frozen=True)
class Rule(ABC):
    """A way to choose α.

    Attributes:
        rests_on_noise: Whether it ends at a misfit that suits the noise, which a fit with another prior can keep.
        follows_noise: Whether a method that regularises by stopping early can stand in for it.
    """

    name = "given"
    needs = tuple[str, ...]()
    rests_on_noise = follows_noise = False

    @property
    def title(self) -> str:
        return f"the rule {self.name!r}"

    @property
    def fixed_alpha(self) -> float | None:
        return None

    def measures_noise(self, path: Path, noise: Noise) -> bool:
        """The noise is a matter of the readings, so a smooth fit without bounds measures it."""
        return False

    @abstractmethod
    def choose(self, path: Path, noise: Noise) -> Choice: ...


def attempted(choose: Callable[[], Choice], noise: float | None = None) -> Choice:
    """The choice; or, if the way there stalls, the last iterate with the reason."""
    try:
        return choose()
    except Stalled as stalled:
        return Choice(stalled.point, noise=noise, failure=str(stalled))


def follow(rule: Rule, path: Path, noise: Noise) -> Outcome:
    choice = attempted(lambda: _chosen(rule, path, noise), noise.level)
    return Outcome(choice, path.problem, path.history or (path.relaxed or path).history)


def _chosen(rule: Rule, path: Path, noise: Noise) -> Choice:
    if path.start.misfit == 0:
        if path.minimiser.guess_is_allowed:
            guess = replace(path.start, alpha=rule.fixed_alpha or np.inf)
            return Choice(guess, "The prior guess needed no correction.")
        return Choice(path.at(rule.fixed_alpha or path.minimiser.scale), "α was given.")
    if path.relaxed is None or not rule.measures_noise(path, noise):
        return rule.choose(path, noise)
    smooth = rule.choose(path.relaxed, noise)
    is_plain = path.problem.domain.penalty is None or smooth.point.norm == 0
    if is_plain and path.problem.keeps_bounds(path.problem.solution(smooth.point)):
        return smooth
    return _as_close(smooth, path)


def _as_close(smooth: Choice, path: Path) -> Choice:
    assert path.relaxed is not None
    first = smooth.point
    level = max(smooth.noise or 0.0, smooth.point.misfit * (not smooth.noise or smooth.point.norm > 0))
    found = f"A smooth fit without bounds came first. {smooth.explanation}"
    try:
        point = path.within(level)
        if first.norm == 0 or point.alpha * point.norm**2 >= _STRAINED * first.alpha * first.norm**2:
            return Choice(point, f"{found} This fit has the least prior at the same misfit, {level:.4g}.", level)
    except Stalled:
        pass
    # Find how close any solution comes, and allow as much more as chance would.
    alpha = (first.alpha / path.relaxed.minimiser.scale if first.norm > 0 else 1e-3) * path.minimiser.scale * _STRAINED
    raised = max(path.at(alpha).misfit * (1 + np.clip(path.problem.count**-0.5, 0.01, 0.1)), level)
    wrong = f"Within the bounds the misfit is {raised / level:.1f} times the noise, so a bound or the model is wrong."
    explanation = f"{found} That misfit is out of reach here, so it was raised to {raised:.4g}."
    return Choice(path.within(raised), explanation, raised, [wrong] * bool(raised > 1.5 * level))


def too_far(point: Point, noise: float) -> list[str]:
    """A warning, if a fit at an α that suits the noise leaves far more."""
    text = f"The residuals are {point.misfit / noise:.1f} times the noise, so the model or a bound is wrong."
    return [text] * bool(point.misfit > 1.5 * noise)


def least_noise(path: Path) -> float:
    """What the model's own error leaves at any rate."""
    return path.problem.model.least_noise * max(path.start.misfit, path.minimiser.signal)


def tangent_system(path: Path) -> DualSystem:
    """A linear fit's own; or that of a sample of the readings, for the model's tangent at the path's last point."""
    if isinstance(path.minimiser, LinearMinimiser):
        return path.minimiser.system
    functional, state = path.problem, path.last.state
    assert isinstance(functional, Functional)
    problem = Problem(functional, Linearised(functional.model, state.x, state.fitted))
    problem.sample(_SAMPLE)
    if problem.peak(problem.data) == 0:
        raise InputError("the readings hold no signal to estimate their noise from; give the noise level or α")
    functional.work["adjoint"] += problem.count
    return DualSystem(problem)
