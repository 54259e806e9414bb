"""The two entry points for linear models."""

from __future__ import annotations

import time
from typing import Any

import numpy as np

from fem_inverse.core.errors import InputError, NotConverged, require_positive
from fem_inverse.core.operator import LinearOperator, Operator
from fem_inverse.core.parallel import anywhere
from fem_inverse.core.result import Result
from fem_inverse.solvers.bounds import Bounds
from fem_inverse.solvers.convex.path import ConvexPath
from fem_inverse.solvers.convex.rules import choose
from fem_inverse.solvers.entry import public_fit
from fem_inverse.solvers.linear.forms import Forms
from fem_inverse.solvers.linear.least_squares import LeastSquaresPath
from fem_inverse.solvers.linear.linf import LinfPath
from fem_inverse.solvers.linear.noise import rounding_step
from fem_inverse.solvers.linear.outliers import Screening, screen
from fem_inverse.solvers.linear.problem import Problem, Stalled
from fem_inverse.solvers.linear.rules import PAPER_SIGMA, Chooser

RULES = ("auto", "balance", "balance-paper", "discrepancy")
_TAILS = "The residuals do not look bounded: the largest few decide an L∞ fit. Least squares (--fit l2) may do better."


def outlier_warning(count: int, where: str = "") -> str:
    return (
        f"Set aside {count} reading{'s' * (count > 1)} that no smooth solution can meet{where}. "
        "Give --keep-outliers to fit all."
    )


@public_fit
def fit_linf(
    model: Operator,
    values: Any,
    *,
    alpha: str | float = "auto",
    noise: float | None = None,
    errors: Any = None,
    guess: Any = None,
    method: str = "auto",
    sigma: float = PAPER_SIGMA,
    keep_outliers: bool = False,
    lower: Any = None,
    upper: Any = None,
) -> Result:
    """Minimise ½·max|F(x) − values|² + α·R(x − guess). Collective.

    Choose it when the errors are bounded, as those of rounding are. For errors with tails, use `fit_l2`.

    Args:
        model: Its prior is R: half the squared L² or H¹ norm, the total variation, or the L¹ norm. A nonlinear
            model takes no balancing rule, and has all its readings fitted.
        values: All readings, on every rank; or a field, as a DOLFINx function. NaN marks a missing one.
        alpha: A number, or a rule. "auto" needs no tuning. "discrepancy" fits to the noise level.
            "balance" is the balancing principle, free of units, and "balance-paper" that of Clason.
        noise: A bound on the errors, if known. With it, "auto" solves the Morozov form.
        errors: Each reading's own bound. Residuals are divided by it, and `noise` defaults to 1.
        guess: The prior guess. By default zero, or for a surface temperature the readings' level.
        method: "auto", or one form of the Newton step: "working-set", "state" or "matrix-free".
        sigma: The constant of "balance-paper".
        keep_outliers: Fit every reading. By default the few that no smooth solution can meet are set
            aside, and `result.details["outliers"]` lists their indices.
        lower, upper: Bounds on the unknown, as numbers or vectors. They are met exactly.

    Raises:
        NotConverged: If α runs away or nothing meets the noise bound. It carries the last iterate.
    """
    if not isinstance(model, LinearOperator):
        from fem_inverse.solvers.nonlinear.fit import fit_nonlinear_linf  # late: it builds on the linear fits

        return fit_nonlinear_linf(model, values, alpha, noise, errors, guess, lower, upper)
    return _fit("linf", model, values, alpha, noise, errors, guess, method, sigma, keep_outliers, lower, upper)


@public_fit
def fit_l2(
    model: LinearOperator,
    values: Any,
    *,
    alpha: str | float = "auto",
    noise: float | None = None,
    errors: Any = None,
    guess: Any = None,
    method: str = "auto",
    sigma: float = PAPER_SIGMA,
    lower: Any = None,
    upper: Any = None,
) -> Result:
    """Minimise ½·mean|F(x) − values|² + α·R(x − guess) for a linear model. Collective.

    The arguments are those of `fit_linf`, but `noise` and `errors` are standard deviations.
    """
    return _fit("l2", model, values, alpha, noise, errors, guess, method, sigma, True, lower, upper)


def _fit(
    fit: str,
    model: LinearOperator,
    values: Any,
    alpha: str | float,
    noise: float | None,
    errors: Any,
    guess: Any,
    method: str,
    sigma: float,
    keep_outliers: bool,
    lower: Any,
    upper: Any,
) -> Result:
    if not isinstance(model, LinearOperator):
        raise InputError(f"this fit needs a linear model, not a {type(model).__name__}")
    if isinstance(alpha, str) and alpha not in RULES:
        raise InputError(f"unknown rule {alpha!r} for alpha; give a number or one of {', '.join(RULES)}")
    rule = alpha if isinstance(alpha, str) else require_positive("alpha", alpha)
    noise = None if noise is None else require_positive("the noise level", noise)
    started = time.perf_counter()
    problem = Problem(model, values, errors, guess)
    forms = Forms(problem, method)
    bounds = None if lower is None and upper is None else Bounds.of(model, lower, upper)
    step = rounding_step(problem.comm, problem.measured[problem.used]) if errors is None else None
    if errors is not None and noise is None:
        noise = 1.0  # the rows are scaled by their errors
    screening = Screening(np.zeros_like(problem.used))
    if fit == "linf" and not (keep_outliers and rule != "auto") and problem.peak(problem.data) > 0:
        screening = screen(forms, noise, step, set_aside=not keep_outliers)
    outliers, scatter = [], screening.scatter
    if anywhere(problem.comm, screening.outliers):
        outliers = np.flatnonzero(problem.space.gather(screening.outliers)).tolist()
        # What was taken from the readings must not remember the outliers.
        step = rounding_step(problem.comm, problem.measured[problem.used]) if errors is None else None
        if guess is None and anywhere(problem.comm, problem.guess):
            problem.centre(model.domain.vector(model.default_guess(np.where(problem.used, problem.measured, np.nan))))
            scatter = None
    smooth = LinfPath(forms) if fit == "linf" else LeastSquaresPath(forms)
    chooser = Chooser(smooth, step, scatter)
    if outliers:
        chooser.warnings.append(outlier_warning(len(outliers)))
    if screening.has_tails:
        chooser.warnings.append(_TAILS)
    try:
        sigma, failure = require_positive("sigma", sigma), None
        if bounds is None and model.domain.penalty is None:
            point = chooser.choose(rule, noise, sigma)
        else:
            with ConvexPath(smooth, bounds) as path:
                point = choose(chooser, path, rule, noise, sigma)
    except Stalled as stalled:
        point, failure = stalled.point, str(stalled)
    solution = problem.solution(point) if bounds is None else bounds.clip(problem.solution(point))
    details = {"fit": fit, "alpha_rule": rule if isinstance(rule, str) else "given", **chooser.facts}
    details |= {"misfit": point.misfit, "solution_norm": point.norm, **point.details, "outliers": outliers}
    details["noise_given"] = noise
    gap = point.details.get("duality_gap")
    result = Result(
        model=model,
        solution=solution,
        measured=problem.measured,
        fitted=problem.start + problem.errors * point.predicted,
        used=problem.used,
        alpha=point.alpha,
        converged=failure is None,
        reason=failure or ("optimal" if gap is None else f"optimal, with a relative duality gap of {gap:.0e}"),
        seconds=problem.comm.bcast(time.perf_counter() - started),
        history=chooser.path.history,
        details=details,
        warnings=[*model.warnings, *chooser.warnings],
        errors=problem.errors,
        bounds=bounds,
    )
    if failure is not None:
        raise NotConverged(result)
    return result
