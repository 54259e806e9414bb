"""From readings to a result, for any model, data term, prior, method and rule."""

from __future__ import annotations

import time
from dataclasses import replace
from typing import Any

import numpy as np

from fem_inverse.core.errors import EvaluationError, InputError, NotConverged, require_positive
from fem_inverse.core.operator import Operator
from fem_inverse.core.parallel import anywhere
from fem_inverse.core.product_space import ProductSpace
from fem_inverse.core.resources import Owner
from fem_inverse.fitting.combinations import offers_of, require_compatible
from fem_inverse.fitting.data_terms import DataTerm, as_term
from fem_inverse.fitting.methods.method import Method
from fem_inverse.fitting.noise import Noise
from fem_inverse.fitting.outliers import outlier_warning
from fem_inverse.fitting.prior_choice import choose_prior
from fem_inverse.fitting.result import Result
from fem_inverse.fitting.rules.automatic import Automatic
from fem_inverse.fitting.rules.rule import Rule
from fem_inverse.fitting.several import fit_several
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
    if model.domain.size == 0:
        raise InputError("this model has no unknown to fit")
    noise = None if noise is None else require_positive("the noise level", noise)
    started, bounds = time.perf_counter(), Bounds.of(model, lower, upper)
    options = {"prior": prior, "weighting": weighting, "noise": noise, "guess": guess}

    def fit(term: DataTerm, rule: Rule, method: Method, options: dict[str, Any]) -> Result:
        setting = Setting(model, values, errors, options["guess"], bounds)
        return _once(setting, term, rule, method, options["prior"], options["weighting"], options["noise"])

    while True:
        try:
            if isinstance(model.domain, ProductSpace):
                result = fit_several(fit, Setting(model, values, errors, guess, bounds), term, rule, method, options)
            else:
                result = fit(term, rule, method, options)
        except NotConverged as stopped:
            result = stopped.result
        if not _sharpened(result, noise):
            break
    result.details |= model.facts()
    result.seconds = model.range.comm.bcast(time.perf_counter() - started)
    if not result.converged:
        raise NotConverged(result)
    return result


def _sharpened(result: Result, noise: float | None) -> bool:
    """Whether the model was too coarse for the noise that the fit found, and is finer now."""
    errors = np.where(result.used, result.errors, np.nan)
    try:
        return result.model.sharpen(result.solution, errors, noise or result.details["misfit"])
    except EvaluationError as error:
        result.warnings.append(f"The model's accuracy could not be checked, since {error}.")
        return False


def _once(
    setting: Setting, term: DataTerm, rule: Rule, method: Method, prior: Any, weighting: str | None, noise: float | None
) -> Result:
    model = setting.model
    term.check(setting)
    present, weights = setting.used, sensitivity_weights(setting) if weighting == "sensitivity" else None
    with Owner() as scope:
        if isinstance(prior, str) and prior == "auto":
            found = choose_prior(setting, term, Noise.of(setting, noise), weights, scope)
            rule = replace(rule, likeliest=found.likeliest) if isinstance(rule, Automatic) else rule
            # The outliers are gone, and the prior that was chosen without them must not find others.
            term, facts = as_term(term, keep_outliers=True), found.facts
            chosen = found.prior
        else:
            plain = _named(setting, prior)
            chosen, facts = plain if weights is None else Weighted(plain, weights), plain._facts(setting.domain)
        if setting.domain.prior is not chosen:
            setting.domain = scope.own(chosen.on(model.domain))
        require_compatible([method, rule], offers_of(setting, term, noise, rule.follows_noise))
        outcome = method.solve(setting, term, rule, noise)
        choice, problem, point = outcome.choice, outcome.problem, outcome.choice.point
        solution = problem.solution(point) if setting.bounds is None else setting.bounds.clip(problem.solution(point))
    set_aside = present & ~problem.used
    outliers = np.flatnonzero(setting.space.gather(set_aside)).tolist() if anywhere(setting.comm, set_aside) else []
    facts |= {} if weights is None else {"weighting": weighting}
    is_used = not np.isnan(point.norm)
    details = {"fit": term.name, **(facts if is_used else {}), "alpha_rule": rule.name}
    details |= {"alpha_explanation": choice.explanation, "noise_level": choice.noise, "noise_given": noise}
    details |= {"misfit": point.misfit, "solution_norm": point.norm} | point.details | outcome.details
    details |= {"outliers": outliers}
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
        seconds=0.0,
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


def _named(setting: Setting, prior: Prior | str | None) -> Prior:
    own = prior_of(setting.domain)
    # The model's own keeps the length that the model was given.
    return own if prior is None or (isinstance(prior, str) and prior == own.name) else as_prior(prior)
