"""Fits of several unknowns at once: how they are weighed against each other.

Fields share one α, so each prior gets a factor. Numbers have no prior. But every solver needs a norm, so beside a
field they are tethered to a point, by their own effect on the readings and a thousand times more loosely than any
feature of a field. That point is moved to the solution until it no longer pulls.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from fem_inverse.core.arrays import Array
from fem_inverse.core.cautions import caution
from fem_inverse.core.errors import InputError, NotConverged
from fem_inverse.core.parallel import total
from fem_inverse.core.product_space import ProductSpace
from fem_inverse.core.resources import Owner
from fem_inverse.fitting.data_terms import DataTerm
from fem_inverse.fitting.methods.default import Default
from fem_inverse.fitting.methods.method import Method
from fem_inverse.fitting.methods.numbers import OnlyNumbers
from fem_inverse.fitting.methods.ramlau import Ramlau
from fem_inverse.fitting.methods.surrogates import ROUGH
from fem_inverse.fitting.number_errors import report_numbers
from fem_inverse.fitting.result import Result
from fem_inverse.fitting.rules.automatic import Automatic
from fem_inverse.fitting.rules.rule import Rule
from fem_inverse.fitting.weighting import sensitivity_weights
from fem_inverse.priors.joint import Joint
from fem_inverse.priors.names import as_prior
from fem_inverse.priors.weighted import Weighted
from fem_inverse.solvers.nonlinear.functional import Functional, State
from fem_inverse.solvers.setting import Setting

# One fit, with a term, a rule, a method and options.
Fit = Callable[..., Result]
_LOOSE = 1e3
_MOST_MOVES = 6
# It makes the tether definite where the readings cannot tell numbers apart.
_RIDGE = 1e-4


def fit_several(
    fit: Fit, setting: Setting, term: DataTerm, rule: Rule, method: Method, options: dict[str, Any]
) -> Result:
    space = setting.domain
    assert isinstance(space, ProductSpace)
    if not space.fields:
        return _fit_numbers(fit, setting, term, rule, method, options)
    joint, explanation = _priors(setting, space, options["prior"], options["weighting"])
    options = options | {"weighting": None, "guess": setting.guess}
    joint, strength = _balanced(setting, joint)
    if not space.numbers:
        return _told(fit(term, rule, method, options | {"prior": joint}), explanation)

    # A rough fit first, in which the numbers move no more freely than the fields.
    is_plain = term.name == "l2" and _is_smooth(joint, space)
    rough = options | {
        "prior": replace(joint, is_smooth=True),
        "noise": options["noise"] if term.name == "l2" else None,
    }
    first = _pilot(fit, rule if is_plain and rule.fixed_alpha else Automatic(), rough)
    x, alpha = first.solution, first.alpha
    for _ in range(_MOST_MOVES):
        guess = np.where(space.placed("", np.ones(space.parts[""].local_size)) > 0, x, setting.guess)
        functional = Functional(setting, x)
        loose = replace(joint, tether=_tether(functional, functional.origin, strength) / _LOOSE)
        warm = _resumed(method, x, alpha if rule.fixed_alpha is None or not is_plain else rule.fixed_alpha / 10)
        result = _told(fit(term, rule, warm, options | {"prior": loose, "guess": guess}), explanation)
        if (goal := report_numbers(result, term, guess)) is None:
            return result
        x, alpha = result.solution if result.alpha < np.inf else goal, result.alpha if is_plain else alpha
    result.warnings.append("The numbers still drifted when the fit ended, so the readings hardly determine them.")
    return result


def _told(result: Result, explanation: str | None) -> Result:
    result.details |= {} if explanation is None else {"prior_explanation": explanation}
    return result


def _fit_numbers(
    fit: Fit, setting: Setting, term: DataTerm, rule: Rule, method: Method, options: dict[str, Any]
) -> Result:
    unused = [name for name in ("prior", "weighting") if options[name] not in (None, "auto", "none")]
    unused += ["α"] * (rule.fixed_alpha is not None) + [method.title] * (method.name != "auto")
    if unused:
        caution(setting.comm, f"The unknowns are all numbers, so these play no part: {', '.join(unused)}.")
    smooth = method.smooth if isinstance(method, Default) else method
    only = OnlyNumbers(getattr(smooth, "start", None))
    try:
        result = fit(term, Automatic(), only, options | {"prior": None, "weighting": None})
    except NotConverged as stopped:
        report_numbers(stopped.result, only.term)
        raise
    report_numbers(result, only.term)
    return result


def _priors(setting: Setting, space: ProductSpace, prior: Any, weighting: str | None) -> tuple[Joint, str | None]:
    """Each field's prior for this fit; and if they were to be chosen, why they were not."""
    own, is_auto = space.prior.priors, isinstance(prior, str) and prior == "auto"
    given: dict[str, Any] = prior if isinstance(prior, dict) else dict.fromkeys(own, None if is_auto else prior)
    if strangers := [name for name in given if name not in own]:
        raise InputError(f"{strangers[0]!r} is no unknown with a prior; those are {', '.join(map(repr, own))}")
    priors = {name: own[name] if given.get(name) in (None, own[name].name) else as_prior(given[name]) for name in own}
    if weighting == "sensitivity":
        priors = {
            name: Weighted(each, sensitivity_weights(setting, space.spans[name])) for name, each in priors.items()
        }
    return Joint(priors), "Kept the priors, since they are chosen only for a single unknown." if is_auto else None


def _is_smooth(joint: Joint, space: ProductSpace) -> bool:
    return all(prior.penalty(space.parts[name]) is None for name, prior in joint.priors.items())


def _strengths(functional: Functional, state: State) -> tuple[dict[str, float], Array]:
    """For each part, the misfit's curvature along its steepest descent, over its norm's. Also a step that way."""
    space = functional.domain
    assert isinstance(space, ProductSpace)
    descent = space.riesz(
        functional.transposed(state.x, state.residual if state.misfit else functional.space.random(0))
    )
    strengths, step = {}, np.zeros(space.local_size)
    for name, span in space.spans.items():
        direction = space.placed(name, descent[span])
        size = space.norm(direction)
        strengths[name] = (functional.rms(functional.tangent(state.x, direction)) / size) ** 2 if size > 0 else 0.0
        if strengths[name] > 0 and name:
            step += direction / strengths[name] / len(space.spans)
    return strengths, step


def _balanced(setting: Setting, joint: Joint) -> tuple[Joint, float]:
    """With factors on the fields, and the numbers on a par with them. Also the greatest strength of a field."""
    with Owner() as scope:
        functional = Functional(setting)
        functional.domain = space = scope.own(joint.on(setting.model.domain))
        assert isinstance(space, ProductSpace)
        strengths, step = _strengths(functional, state := functional.origin)
        if not all(strengths.values()) or not _effects(functional, state).diagonal().all():
            # One unknown may act only once another is not zero, as a conductivity does once there is heat.
            trials = (functional.attempt(state.x + step / 4**k) for k in range(10))
            state = next((each for each in trials if each is not None and each.misfit < state.misfit), state)
            strengths = _strengths(functional, state)[0]
        # The factors that the user's scales and deviations call for, up to one that they share.
        scales, stated = {name: setting.model.declared()[name].scale for name in space.fields}, joint.stated(space)
        wanted = {
            name: 1 / (scale**2 * total(space.comm, space.parts[name].weights.sum()))
            for name, scale in scales.items()
            if scale is not None
        } | stated
        if 1 < len(space.fields) > len(wanted) == 1 and not stated:
            caution(space.comm, "A field's scale counts only beside another's, so give one to at least two.")
        strength = max((strengths[name] / factor for name, factor in wanted.items()), default=0.0) or 1.0
        factors = {name: wanted.get(name) or strengths[name] / strength or 1.0 for name in space.fields}
        for name in space.fields:
            if not strengths[name] and state.misfit:
                caution(
                    space.comm,
                    f"At the guess no reading depends on {name!r}, so its weight beside the others is arbitrary.",
                )
        # So α means for the first field what it would if that were alone.
        first = factors[space.fields[0]]
        joint = replace(joint, factors={name: factor / first for name, factor in factors.items()})
        strength = max(strengths[name] / joint.factors[name] for name in space.fields) or 1.0
        return replace(joint, tether=_tether(functional, state, strength) if space.numbers else None), strength


def _effects(functional: Functional, state: State) -> Array:
    """The misfit's Gauss–Newton matrix for the numbers."""
    space = functional.model.domain
    assert isinstance(space, ProductSpace)
    if not space.numbers:
        return np.zeros((0, 0))
    slopes = functional.tangent(state.x, space.placed("", np.eye(len(space.numbers))[space.parts[""].owned]))
    return total(space.comm, slopes.T @ (slopes * functional.weights[:, None]))


def _tether(functional: Functional, state: State, strength: float) -> Array:
    effects = _effects(functional, state)
    return (effects + np.diag(np.where(effects.diagonal() > 0, _RIDGE * effects.diagonal(), strength))) / strength


def _pilot(fit: Fit, rule: Rule, options: dict[str, Any]) -> Result:
    method = Default(smooth=Ramlau(tolerance=ROUGH))
    try:
        return fit(DataTerm(), rule, method, options)
    except NotConverged as stopped:
        return stopped.result


def _resumed(method: Method, x: Array, alpha: float) -> Method:
    """At a large α loose numbers could run far off to stand in for the fields, so it goes on from near the end."""
    warm: dict[str, Any] = {"start": x, "first_alpha": 10 * alpha} if 0 < alpha < np.inf else {}
    if isinstance(method, Default):
        return replace(method, smooth=replace(method.smooth, **warm))
    return replace(method, **warm) if isinstance(method, Ramlau) else method
