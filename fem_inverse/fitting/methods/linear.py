"""A linear model whose data term is a norm: one convex minimisation for each α."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from fem_inverse.core.parallel import anywhere
from fem_inverse.fitting.data_terms import Linf
from fem_inverse.fitting.noise import Noise
from fem_inverse.fitting.outliers import screen
from fem_inverse.fitting.path import Path
from fem_inverse.fitting.rules.rule import Outcome, Rule, follow
from fem_inverse.solvers.convex.minimiser import Convex
from fem_inverse.solvers.linear.dual import DualSystem
from fem_inverse.solvers.linear.least_squares import LeastSquares
from fem_inverse.solvers.linear.linf import Minimax


def convex_path(system: DualSystem, linf: bool) -> Path:
    smooth = Path(Minimax(system) if linf else LeastSquares(system))
    is_smooth = system.problem.bounds is None and system.problem.domain.penalty is None
    return smooth if is_smooth else Path(Convex(system, linf, smooth), smooth)


def screened(system: DualSystem, term: Linf, noise: Noise) -> tuple[Noise, bool]:
    """Take the outliers out of the problem. Returns what is known of the rest's noise, and whether that has tails."""
    problem = system.problem
    screening = screen(system, noise.level, noise.step, set_aside=not term.keep_outliers)
    if not anywhere(problem.comm, screening.outliers):
        return replace(noise, scatter=screening.scatter), screening.has_tails
    # What was taken from the readings must not remember the outliers.
    noise = replace(Noise.of(problem, noise.level), scatter=screening.scatter)
    if problem.has_own_guess and anywhere(problem.comm, problem.guess):
        problem.centre(
            problem.domain.vector(problem.model.default_guess(np.where(problem.used, problem.measured, np.nan)))
        )
        noise.scatter = None
    return noise, screening.has_tails


def solve_linear(system: DualSystem, linf: bool, rule: Rule, noise: Noise) -> Outcome:
    with convex_path(system, linf) as path:
        outcome = follow(rule, path, noise)
    gap = outcome.choice.point.details.get("duality_gap")
    reason = "optimal" if gap is None else f"optimal, with a relative duality gap of {gap:.0e}"
    return replace(outcome, details={"rounding_step": noise.step}, reason=reason)
