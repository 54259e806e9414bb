"""The entry point for nonlinear models."""

from __future__ import annotations

import time
from typing import Any

from fem_inverse.core.errors import InputError, NotConverged, require_positive
from fem_inverse.core.operator import Bilinear, Operator
from fem_inverse.core.result import Result
from fem_inverse.solvers.bounds import Bounds
from fem_inverse.solvers.entry import public_fit
from fem_inverse.solvers.nonlinear import curvature
from fem_inverse.solvers.nonlinear.continuation import Continuation
from fem_inverse.solvers.nonlinear.functional import Failure, Functional, State
from fem_inverse.solvers.nonlinear.iteration import Iteration
from fem_inverse.solvers.nonlinear.method import Method
from fem_inverse.solvers.nonlinear.sequential import fit_sequential
from fem_inverse.solvers.readings import LEVELLED

_RULES = ("auto", "evidence", "discrepancy", "a-priori")
# The tolerance of a fit that only starts another.
_ROUGH = 1e-2


@public_fit
def fit_nonlinear(
    model: Operator,
    values: Any,
    *,
    alpha: str | float = "auto",
    noise: float | None = None,
    errors: Any = None,
    guess: Any = None,
    start: Any = None,
    method: str = "auto",
    as_printed: bool = False,
    paper_step: bool = False,
    tau: float | None = None,
    ratio: float | None = None,
    first_alpha: float | None = None,
    source_norm: float | None = None,
    tolerance: float = 1e-7,
    lower: Any = None,
    upper: Any = None,
) -> Result:
    """Minimise Φ = mean|F(x) − values|² + α·‖x − guess‖² for any model. Collective.

    It starts at a large α, where Φ is convex, and follows the minimiser down. The default method suits
    every model; the others are there to compare with Ramlau's papers. If the model's prior R is the total
    variation or the L¹ norm, Φ is mean|F(x) − values|² + 2α·R(x − guess), as in `fit_l2`.

    Args:
        values, errors, guess: As for `fit_l2`.
        alpha: A number, or a rule. "discrepancy" stops once the RMS residual is `tau`·noise. "auto" is
            that if the noise is given, and else estimates it. "evidence" smooths less: it goes by the
            marginal likelihood, and is the "auto" of gravity. "a-priori" is noise / `source_norm`.
        noise: The errors' standard deviation, if known.
        start: The first iterate; by default the guess.
        method: "auto" or "r" for Rα, which is Sα at large α and Tα below. "s" and "t" for one of those.
            "tigra" and "itp" for steepest descent with continuation, and "descent" for it without.
        as_printed: Leave out all that the papers do not have: the step safeguard, inexact solves, the
            recycled preconditioner, the refinement of α and the check for saddles.
        paper_step: For descent on a bilinear model, take the 2001 paper's step size, not the best one.
        tau: 1.05 by default; the papers' 5 if `as_printed`.
        ratio: The q by which α falls: 0.7 for descent and as printed, else 0.1, or 0.01 towards a given α.
        first_alpha: Where the continuation starts. By default just above the contraction threshold of Sα.
        source_norm: ‖ω‖ in the source condition x − guess = F′(x)*ω.
        tolerance: The distance from the minimiser at which to stop, as a share of ‖x − guess‖.
        lower, upper: Bounds on the unknown, as numbers or vectors. They are met exactly.

    Raises:
        NotConverged: If the iteration diverges, or nothing meets the noise. It carries the last iterate.
    """
    sharp = model.domain.penalty is not None
    if sharp and (method != "auto" or as_printed or alpha == "a-priori"):
        raise InputError("a total-variation or L¹ prior needs the method 'auto'; Ramlau's methods have a squared norm")
    rule = "auto" if sharp and not isinstance(alpha, str) else alpha
    how = Method(_ROUGH if sharp else tolerance, method, as_printed, paper_step, tau, ratio, first_alpha, source_norm)
    smooth = _fit_smooth(model, values, rule, noise, errors, guess, Bounds.of(model, lower, upper), how, start)
    if sharp:
        alpha = alpha if isinstance(alpha, str) else require_positive("alpha", alpha)
        if smooth.converged or not isinstance(alpha, str):
            return fit_sequential(model, values, False, alpha, noise, errors, guess, smooth, smooth.bounds)
    if not smooth.converged:
        raise NotConverged(smooth)
    return smooth


def fit_nonlinear_linf(
    model: Operator,
    values: Any,
    alpha: str | float,
    noise: float | None,
    errors: Any,
    guess: Any,
    lower: Any,
    upper: Any,
) -> Result:
    """What `fit_linf` does for a nonlinear model."""
    if isinstance(alpha, str) and alpha not in ("auto", "discrepancy"):
        raise InputError(f"an L∞ fit of a nonlinear model takes a number, 'auto' or 'discrepancy' for α, not {alpha!r}")
    alpha = alpha if isinstance(alpha, str) else require_positive("alpha", alpha)
    noise = 1.0 if noise is None and errors is not None else noise
    # Errors spread evenly within their bound have this deviation.
    deviation = None if noise is None else require_positive("the noise level", noise) / 3**0.5
    bounds = Bounds.of(model, lower, upper)
    smooth = _fit_smooth(model, values, "auto", deviation, errors, guess, bounds, Method(_ROUGH))
    smooth.details["alpha_rule"] = alpha
    return fit_sequential(model, values, True, alpha, noise, errors, guess, smooth, bounds)


def _fit_smooth(
    model: Operator,
    values: Any,
    alpha: str | float,
    noise: float | None,
    errors: Any,
    guess: Any,
    bounds: Bounds | None,
    method: Method,
    start: Any = None,
) -> Result:
    """With the domain's squared norm as the prior. The result may be only a last iterate."""
    if isinstance(alpha, str) and alpha not in _RULES:
        raise InputError(f"unknown rule {alpha!r} for alpha; give a number or one of {', '.join(_RULES)}")
    for name, number in (("alpha", alpha), ("the noise level", noise)):
        if number is not None and not isinstance(number, str):
            require_positive(name, number)
    steps, ratio = method.steps(model), method.fall(model, alpha)
    as_printed, source_norm, tolerance = method.as_printed, method.source_norm, method.tolerance
    noise = 1.0 if noise is None and errors is not None else noise
    if alpha in _RULES[2:] and noise is None:
        raise InputError(f"the rule {alpha!r} needs the noise level; give it, or use the rule 'auto'")
    details: dict[str, Any] = {
        "fit": "l2",
        "method": method.name,
        "alpha_rule": alpha if isinstance(alpha, str) else "given",
    }
    details["alpha_explanation"] = "α was given."
    if alpha == "a-priori":
        if source_norm is None or noise is None:
            raise InputError("the rule 'a-priori' needs source_norm")
        alpha, details["alpha_explanation"] = noise / source_norm, "A priori: α = noise / ‖ω‖."

    started = time.perf_counter()
    functional = Functional(model, values, errors, guess, bounds)
    state = functional.first(functional.guess if start is None else model.domain.vector(start))
    iteration = Iteration(functional, steps, as_printed, noise or 0.0)
    scale, first_alpha = _scale(iteration, state, method.name), method.first_alpha
    if first_alpha is None and not (method.continues or isinstance(alpha, str)):
        first_alpha = alpha
    path = Continuation(iteration, state, first_alpha or scale / (ratio if as_printed else 1), ratio, tolerance)
    warnings, failure = [], None
    try:
        level = method.level(noise)
        if not isinstance(alpha, str):
            path.to_alpha(alpha)
        elif state.misfit <= level and start is None:
            path.alpha, details["alpha_explanation"] = float("inf"), "The prior guess needed no correction."
            warnings.append("The prior guess already meets the readings within their noise, so it is the solution.")
        elif alpha == "evidence" or (alpha == "auto" and model.prefers_evidence):
            details |= _by_evidence(path, noise, warnings)
        elif noise is None:
            details["noise_level"] = level = path.by_estimated_noise()
            details["alpha_explanation"] = (
                f"Discrepancy principle, for noise estimated from the readings at {level:.4g} RMS."
            )
        else:
            details |= {
                "noise_level": noise,
                "alpha_explanation": f"Discrepancy principle: α fell until the RMS residual was {level:.4g}.",
            }
            if not path.by_discrepancy(level, noise):
                details["alpha_explanation"] = f"Discrepancy principle: α fell until {LEVELLED}."
        if isinstance(model, Bilinear) and not as_printed and iteration.history and functional.bounds is None:
            path.state, found = iteration.leave_saddles(path.state, path.alpha, tolerance)
            details |= found
        if isinstance(model, Bilinear) and noise and source_norm:
            details["guaranteed_radius"] = curvature.guaranteed_radius(functional, path.state, noise, source_norm)
    except Failure as stopped:
        path.state, failure = stopped.state, str(stopped)
    state = path.state
    details |= {"misfit": state.misfit, "solution_norm": state.norm, "objective": state.value(path.alpha)}
    details |= {"contraction_threshold": iteration.threshold, "work": dict(functional.work)}
    seconds = functional.comm.bcast(time.perf_counter() - started)
    return Result(
        model, state.x, functional.measured, state.fitted, functional.used, path.alpha, failure is None,
        failure or "the objective is stationary", seconds, iteration.history, details, [*model.warnings, *warnings],
        functional.errors, functional.bounds,
    )  # fmt: skip


def _by_evidence(path: Continuation, noise: float | None, warnings: list[str]) -> dict[str, Any]:
    level, misfit = path.by_evidence(noise), path.state.misfit
    if level is None:
        explanation = f"The readings are smoother than the model is accurate, so they were fitted to {misfit:.4g} RMS."
        return {"noise_level": misfit, "alpha_explanation": explanation}
    if misfit > 1.5 * level:
        warnings.append(f"The residuals are {misfit / level:.1f} times the noise, so the model or a bound is wrong.")
    source = "the given" if noise else "estimated"
    explanation = f"Three times the α that makes the readings most likely, for {source} noise of {level:.4g} RMS."
    return {"noise_level": level, "alpha_explanation": explanation}


def _scale(iteration: Iteration, state: State, method: str) -> float:
    """An α at which Φ is about convex around the start. It sets the iteration's threshold too, if S may run."""
    functional = iteration.functional
    pull = functional.downhill(state, 0.0)
    size = functional.domain.norm(pull)
    # The threshold costs many solves. The default can do with the curvature along the gradient, and T alone.
    if method in ("auto", "t") and not iteration.as_printed and size > 0 and not isinstance(functional.model, Bilinear):
        return (functional.rms(functional.tangent(state.x, pull)) / size) ** 2
    iteration.threshold = curvature.contraction_threshold(functional, state)
    if iteration.threshold == 0:
        raise InputError("no reading depends on the unknown at the start; check the model, or give another guess")
    return iteration.threshold * (1.0 if iteration.as_printed else 5.0)
