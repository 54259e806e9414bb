"""From readings to a result, for any model, data term, prior, method and rule."""

from __future__ import annotations

import time
from typing import Any

import numpy as np

from fem_inverse.core.errors import InputError, NotConverged, require_positive
from fem_inverse.core.operator import Operator
from fem_inverse.core.parallel import anywhere
from fem_inverse.fitting.combinations import offers_of, require_compatible
from fem_inverse.fitting.data_terms import DataTerm
from fem_inverse.fitting.methods.method import Method
from fem_inverse.fitting.outliers import outlier_warning
from fem_inverse.fitting.result import Result
from fem_inverse.fitting.rules.rule import Rule
from fem_inverse.fitting.weighting import WEIGHTINGS, sensitivity_weights
from fem_inverse.priors.bounds import Bounds
from fem_inverse.priors.names import as_prior, prior_of
from fem_inverse.priors.prior import Prior
from fem_inverse.priors.weighted import Weighted
from fem_inverse.solvers.setting import Setting

GUESS_MEETS = "The prior guess already meets the readings within their noise, so it is the solution."


def run(
    model: Operator,
    values: Any,
    term: DataTerm,
    rule: Rule,
    method: Method,
    *,
    prior: Prior | str | None = None,
    weighting: str | None = None,
    noise: float | None = None,
    errors: Any = None,
    guess: Any = None,
    lower: Any = None,
    upper: Any = None,
) -> Result:
    """Collective. Raises NotConverged with a result that is only a last iterate."""
    if weighting not in (None, *WEIGHTINGS):
        raise InputError(f"unknown weighting {weighting!r}; choose from {', '.join(WEIGHTINGS)}")
    noise = None if noise is None else require_positive("the noise level", noise)
    started = time.perf_counter()
    setting = Setting(model, values, errors, guess, Bounds.of(model, lower, upper))
    term.check(setting)
    chosen, facts = _prior(setting, prior, weighting)
    with chosen.on(model.domain) as setting.domain:
        require_compatible([method, rule], offers_of(setting, term, noise, rule.follows_noise))
        outcome = method.solve(setting, term, rule, noise)
        choice, problem, point = outcome.choice, outcome.problem, outcome.choice.point
        solution = problem.solution(point) if setting.bounds is None else setting.bounds.clip(problem.solution(point))
    set_aside = setting.used & ~problem.used
    outliers = np.flatnonzero(setting.space.gather(set_aside)).tolist() if anywhere(setting.comm, set_aside) else []
    is_used = not np.isnan(point.norm)
    details = {"fit": term.name, **(facts if is_used else {}), "alpha_rule": rule.name}
    details |= {"alpha_explanation": choice.explanation, "noise_level": choice.noise, "noise_given": noise}
    details |= {
        "misfit": point.misfit,
        "solution_norm": point.norm,
        **point.details,
        **outcome.details,
        "outliers": outliers,
    }
    warnings = [*model.warnings, *[outlier_warning(len(outliers))] * bool(outliers), *choice.warnings]
    result = Result(
        model=model,
        solution=solution,
        measured=setting.measured,
        fitted=problem.fitted(point),
        used=problem.used,
        alpha=point.alpha,
        converged=choice.failure is None,
        reason=choice.failure or outcome.reason,
        seconds=setting.comm.bcast(time.perf_counter() - started),
        history=outcome.history,
        details=details,
        warnings=warnings + [GUESS_MEETS] * (point.is_guess and not choice.failure),
        errors=setting.errors,
        bounds=setting.bounds,
        prior=chosen if is_used else None,
        limits=setting.limits,
    )
    if choice.failure is not None:
        raise NotConverged(result)
    return result


def _prior(setting: Setting, prior: Prior | str | None, weighting: str | None) -> tuple[Prior, dict[str, Any]]:
    """The prior, and what the result says of it."""
    own = prior_of(setting.domain)
    # The model's own keeps the length that the model was given.
    chosen = own if prior in (None, "auto") or (isinstance(prior, str) and prior == own.name) else as_prior(prior)
    facts = chosen._facts(setting.domain)
    if weighting == "sensitivity":
        return Weighted(chosen, sensitivity_weights(setting)), facts | {"weighting": weighting}
    return chosen, facts
