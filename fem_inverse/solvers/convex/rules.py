"""α for a fit with bounds or a sharp prior. The noise is a matter of the readings, so a smooth fit measures it."""

from __future__ import annotations

import numpy as np

from fem_inverse.core.parallel import anywhere
from fem_inverse.solvers.convex.path import ConvexPath
from fem_inverse.solvers.linear.problem import Point, Stalled
from fem_inverse.solvers.linear.rules import Chooser

# A prior that counts for less than this share of what it did in the smooth fit no longer holds the solution.
_STRAINED = 0.01


def choose(chooser: Chooser, path: ConvexPath, rule: str | float, noise: float | None, sigma: float) -> Point:
    """`chooser` comes with the smooth path, and leaves with `path`."""
    problem = path.problem
    guess_is_allowed = not anywhere(problem.comm, path.bounds.clip(problem.guess) != problem.guess)
    if rule == "auto" and noise is None and chooser.signal > 0:
        smooth = chooser.choose(rule, noise, sigma)
        solution = problem.solution(smooth)
        if (path.space.penalty is None or smooth.norm == 0) and not anywhere(
            problem.comm, path.bounds.clip(solution) != solution
        ):
            return smooth
        chooser.path = path
        return _as_close_as(smooth, chooser, path)
    chooser.path, chooser.guess_is_allowed = path, guess_is_allowed
    return chooser.choose(rule, noise, sigma)


def _as_close_as(smooth: Point, chooser: Chooser, path: ConvexPath) -> Point:
    level, weight = chooser.facts.get("noise_level") or smooth.misfit, smooth.alpha * smooth.norm**2
    chooser.warnings[:] = [warning for warning in chooser.warnings if warning != chooser.GUESS_MEETS]
    found = f"A smooth fit without bounds came first. {chooser.facts['alpha_explanation']}"
    chooser.because(f"{found} This fit has the least prior at the same misfit, {level:.4g}.", level)
    try:
        point = path.meet(level)
        if smooth.norm == 0 or point.alpha * point.norm**2 >= _STRAINED * weight:
            return point
    except Stalled:
        pass
    # Find how close any solution comes, and allow as much more as chance would.
    alpha = (smooth.alpha / path.problem.scale if smooth.norm > 0 else 1e-3) * path.scale * _STRAINED
    closest = path.solve(alpha)
    raised = max(closest.misfit * (1 + np.clip(path.problem.count**-0.5, 0.01, 0.1)), level)
    chooser.because(f"{found} That misfit is out of reach here, so it was raised to {raised:.4g}.", raised)
    if raised > 1.5 * level:
        chooser.warnings.append(
            f"Within the bounds the misfit is {raised / level:.1f} times the noise, so a bound or the model is wrong."
        )
    return path.meet(raised)
