"""The range of a linear quantity over all solutions that the readings and the bounds allow."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from fem_inverse.core.arrays import Array
from fem_inverse.core.errors import InputError, require_positive
from fem_inverse.core.matrices import multiply
from fem_inverse.core.parallel import anywhere, largest, total
from fem_inverse.fitting.entry import follows_fit
from fem_inverse.fitting.result import Result
from fem_inverse.priors.bounds import Bounds
from fem_inverse.solvers.convex.interior import InteriorPoint
from fem_inverse.solvers.linear.linearised import Linearised
from fem_inverse.solvers.linear.problem import Problem
from fem_inverse.solvers.setting import Setting

# Where no bound is given, solutions count up to this many times the size of the fit.
_REACH = 1e4
# As a share of the quantity's size: what that reach may add to an end that is still called finite.
_NEGLIGIBLE = 1e-4
# The relative duality gap to aim at: as small as rounding allows.
_TOLERANCE = 1e-9


@dataclass(frozen=True)
class Interval:
    """No solution that keeps the assumptions gives a value outside [lower, upper].

    Attributes:
        lower, upper: The ends, from dual solutions. An end is infinite if the readings set no limit.
        estimate: The value for the fitted solution.
        least, greatest: Solutions that attain the ends, or None for an infinite end.
        duals: For each end, the multipliers of the readings that prove it, or None.
        gap: By how much at most those solutions fall short of the ends.
        assumptions: What the guarantee rests on, in sentences.
    """

    name: str
    lower: float
    upper: float
    estimate: float
    least: Array | None
    greatest: Array | None
    duals: tuple[Array | None, Array | None]
    gap: float
    assumptions: list[str]


@follows_fit
def guaranteed_interval(
    result: Result, quantity: Any, *, noise: float | None = None, name: str = "quantity"
) -> Interval:
    """The least and greatest quantity·x over all x within the fit's bounds that meet every reading. Collective.

    The prior plays no part. Each end is a linear programme, and is certified by weak duality: for any
    multipliers q, quantity·x ≥ q·readings − Σ|q|·noise + the least of (quantity − Kᵀq)·x within the bounds.
    The interval is also added to `result.details["intervals"]`, and so to the report.

    Args:
        result: From `fit_linf`, for a linear model.
        quantity: This rank's coefficients, as from `SourceProblem.total` or `HeatProblem.mean`.
        noise: The bound on the errors. By default the one that the fit was given, or else the greater of
            the rounding error and the fit's own misfit.

    Raises:
        InputError: If no solution within the bounds meets the readings.
    """
    model, space = result.model, result.model.domain
    if not model.is_linear or result.details.get("fit") != "linf":
        raise InputError("a guaranteed interval needs a linear model and bounded errors, so an L∞ fit")
    quantity = space.vector(quantity)
    if anywhere(space.comm, ~np.isfinite(quantity)) or not anywhere(space.comm, quantity):
        raise InputError("the quantity's coefficients must be finite, and not all zero")
    level, assumptions = _level(result, noise)
    around = Linearised(model, result.solution, result.fitted)
    # An interval is a reading with a wider error. One with an open end is left out, which only widens the range.
    halves = 0.0 if result.limits is None else np.nan_to_num(result.limits[1] - result.limits[0], posinf=np.inf) / 2
    used = result.used & np.isfinite(halves)
    if anywhere(space.comm, used != result.used):
        assumptions.append("Readings that give only a limit on one side do not count.")
    errors = result.errors + np.where(used, halves, 0.0) / level
    problem = Problem(Setting(around, np.where(used, result.measured, np.nan), errors, result.solution))
    given, size = result.bounds or Bounds.none(space), _size(result, problem, level)
    box = Bounds(
        np.where(np.isfinite(given.lower), given.lower, result.solution - _REACH * size),
        np.where(np.isfinite(given.upper), given.upper, result.solution + _REACH * size),
    )
    with InteriorPoint(problem, box, True, size, has_prior=False, signal=10 * level) as method:
        ends = [_least(method, given, sign * quantity, level) for sign in (1, -1)]
    (low, least, low_dual, low_gap), (high, greatest, high_dual, high_gap) = ends
    estimate = problem.dot(quantity, result.solution)
    if given.exist(space.comm):
        assumptions.append("The true solution keeps the bounds.")
    if anywhere(space.comm, np.isinf(given.upper - given.lower)):
        assumptions.append(f"Where it has no bound, it is within {_REACH * size:.2g} of the fitted solution.")
    interval = Interval(
        name, low, -high, estimate, least, greatest, (low_dual, high_dual), max(low_gap, high_gap), assumptions
    )
    shown = ("name", "lower", "upper", "estimate", "gap", "assumptions")
    result.details.setdefault("intervals", []).append({key: getattr(interval, key) for key in shown})
    return interval


def _level(result: Result, noise: float | None) -> tuple[float, list[str]]:
    details = result.details
    stated = details.get("noise_given") if noise is None else require_positive("the noise level", noise)
    rounding = (details.get("rounding_step") or 0.0) / 2
    level = stated or max(rounding, details.get("noise_level") or details["misfit"])
    if not level > 0:
        raise InputError("a guaranteed interval needs a bound on the errors; give the noise level")
    each = " times its stated error" * anywhere(result.model.range.comm, result.errors != 1)
    assumptions = [f"Every reading is within {level:.4g}{each} of what the model gives for the true solution."]
    if not stated and level > 1.001 * rounding:
        assumptions.append("That bound was estimated from the fit, so it may be too small. Give the noise level.")
    if count := len(details.get("outliers", ())):
        assumptions.append(f"The {count} set aside as outliers do not count.")
    assumptions.append("The true solution is one that the mesh can hold, and that bound covers the model's own error.")
    return level, assumptions


def _size(result: Result, problem: Problem, level: float) -> float:
    """Of the fit; or, if that is flat, of a constant that the readings would just notice."""
    x, comm = result.solution, problem.comm
    seen = problem.peak(problem.observe(np.ones(len(x))))
    spread = largest(comm, x, -np.inf) + largest(comm, -x, -np.inf)
    return max(spread, level / seen if seen > 0 else 0.0) or largest(comm, np.abs(x)) or 1.0


def _least(method: InteriorPoint, given: Bounds, cost: Array, level: float) -> tuple[float, Any, Any, float]:
    """The certified least of cost·x, a solution near it, the multipliers, and the distance between."""
    problem, box = method.problem, method.bounds
    found = method.minimise(problem.guess, _TOLERANCE, None, level, cost)
    scale = total(problem.comm, np.abs(cost).sum())
    change = found.x - problem.guess
    feasible = problem.peak(problem.observe(change) - problem.data) <= level * (1 + 1e-5)
    q = scale * found.multipliers
    left = cost - multiply(problem.model.matrix, q / problem.errors, transpose=True)
    terms = left * (np.where(left > 0, box.lower, box.upper) - problem.guess)
    assumed = np.isinf(np.where(left > 0, given.lower, given.upper))
    sums = [q @ problem.data - level * np.abs(q).sum() + terms.sum(), -terms @ assumed, cost @ change]
    end, from_reach, attained = total(problem.comm, np.array(sums))
    if not feasible and problem.peak(problem.data) > level * (1 + 1e-5):
        raise InputError(problem.unreachable(level, given.exist(problem.comm)))
    is_open = from_reach > _NEGLIGIBLE * max(scale * method.size, abs(end))
    at_fit = problem.dot(cost, problem.guess)
    end, attained = -np.inf if is_open else at_fit + end, at_fit + attained * feasible
    # Zero multipliers prove what the bounds alone give, and that free of rounding.
    by_bounds = problem.dot(cost, np.where(cost > 0, given.lower, np.where(cost < 0, given.upper, 0.0)))
    if by_bounds > end:
        end, q = by_bounds, np.zeros_like(q)
    if end == -np.inf:
        return end, None, None, 0.0
    return float(end), found.x if feasible else problem.guess, q / problem.errors, float(abs(attained - end))
