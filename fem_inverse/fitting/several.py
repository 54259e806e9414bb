"""Fits of several unknowns at once: how they are weighed against each other.

Fields share one α, so each prior gets a factor. Numbers have no prior. But every solver needs a norm, so beside a
field they are tethered to a point, by their own effect on the readings and a thousand times more loosely than any
feature of a field. That point is moved to the solution until it no longer pulls.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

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
from fem_inverse.fitting.rules.evidence import Evidence
from fem_inverse.fitting.rules.rule import Rule
from fem_inverse.fitting.weighting import sensitivity_weights
from fem_inverse.priors.joint import Joint
from fem_inverse.priors.names import as_prior
from fem_inverse.priors.reweighted import Reweighted
from fem_inverse.priors.weighted import Weighted
from fem_inverse.solvers.nonlinear.functional import Functional, State
from fem_inverse.solvers.nonlinear.numbers import NumberFit
from fem_inverse.solvers.setting import Setting

# One fit, with a term, a rule, a method and options.
Fit = Callable[..., Result]
_LOOSE = 1e3
_MOST_MOVES, _TRIALS = 6, 6
# It makes the tether definite where the readings cannot tell numbers apart.
_RIDGE = 1e-4
# Reweighing ends once a field changes by less than this share, or after so many fits.
_SETTLED, _MOST_REWEIGHINGS = 0.005, 20


def fit_several(
    fit: Fit, setting: Setting, term: DataTerm, rule: Rule, method: Method, options: dict[str, Any]
) -> Result:
    space = setting.domain
    assert isinstance(space, ProductSpace)
    if not space.fields:
        return _fit_numbers(fit, setting, term, rule, method, options)
    joint, explanation = _priors(setting, space, options["prior"], options["weighting"])
    sharp = [name for name, prior in joint.priors.items() if prior.penalty(space.parts[name]) is not None]
    if 0 < len(sharp) < len(space.fields):
        fit = partial(_reweighing, fit, sharp)
    if space.numbers:
        functional = Functional(setting)
        setting.guess = NumberFit(functional, DataTerm()).approached(functional.origin).x
    options = options | {"weighting": None, "guess": setting.guess}
    balanced = _balanced(setting, joint, None)
    if not space.numbers:
        return _told(fit(term, rule, method, options | {"prior": balanced.joint}), explanation)

    is_plain = term.name == "l2" and not sharp
    if is_plain and isinstance(rule, Automatic) and isinstance(method, Default) and not joint.stated(space):
        # The numbers would make up for a field that is too smooth, by many times their error bars.
        rule = Evidence() if setting.limits is None else rule
    # A rough fit first, in which the numbers move no more freely than the fields.
    rough = {"prior": replace(balanced.joint, is_smooth=True), "noise": options["noise"] if term.name == "l2" else None}
    first = _pilot(
        fit, rule if is_plain and (rule.fixed_alpha or rule.name == "evidence") else Automatic(), options | rough
    )
    x, alpha = first.solution, first.alpha
    for _ in range(_MOST_MOVES):
        guess = np.where(space.number_units().any(axis=1), x, setting.guess)
        near = _balanced(setting, joint, x).joint
        assert near.tether is not None
        loose = replace(near, tether=near.tether / _LOOSE)
        warm = _resumed(
            method, x, alpha if rule.fixed_alpha is None or not is_plain else rule.fixed_alpha / 10, balanced.misfit
        )
        result = _told(fit(term, rule, warm, options | {"prior": loose, "guess": guess}), explanation)
        if (goal := report_numbers(result, term, guess, first.alpha)) is None:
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


def _reweighing(
    fit: Fit, sharp: list[str], term: DataTerm, rule: Rule, method: Method, options: dict[str, Any]
) -> Result:
    """No solver takes sums of norms beside squared ones. So the `sharp` fields get parabolas, anew for each fit."""
    joint, result = options["prior"], fit(term, rule, method, options)
    space = result.model.domain
    assert isinstance(space, ProductSpace)
    for _ in range(0 if joint.is_smooth else _MOST_REWEIGHINGS):
        change = result.solution - options["guess"]
        priors = joint.priors | {name: Reweighted(joint.priors[name], change[space.spans[name]]) for name in sharp}
        warm = _resumed(method, result.solution, result.alpha, result.residual_rms)
        result = fit(term, rule, warm, options | {"prior": replace(joint, priors=priors)})
        now = result.solution - options["guess"]
        if all(space.parts[n].relative(now[space.spans[n]], change[space.spans[n]]) < _SETTLED for n in sharp):
            break
    return result


def _descent(functional: Functional, state: State, name: str) -> tuple[Array, float]:
    """A field's steepest descent, and the misfit's curvature along that over its norm's, which is its strength."""
    space = functional.domain
    assert isinstance(space, ProductSpace)
    slope = functional.transposed(state.x, state.residual if state.misfit else functional.space.random(0))
    direction = space.placed(name, space.riesz(slope)[space.spans[name]])
    size = space.norm(direction)
    return direction, (functional.rms(functional.tangent(state.x, direction)) / size) ** 2 if size > 0 else 0.0


def _stirred(functional: Functional, fields: list[str]) -> State:
    """A step for each field, since one unknown may act only once another does, as a conductivity once there is heat."""
    state = functional.origin
    for name in fields:
        direction, strength = _descent(functional, state, name)
        trials = (functional.attempt(state.x + direction / strength / 4**k) for k in range(_TRIALS * (strength > 0)))
        state = next((each for each in trials if each is not None and each.misfit < 0.999 * state.misfit), state)
    return state


class _Balance(NamedTuple):
    joint: Joint
    misfit: float


def _balanced(setting: Setting, joint: Joint, near: Array | None) -> _Balance:
    """With factors on the fields, and the numbers on a par with them, at a point or else around the guess."""
    with Owner() as scope:
        functional = Functional(setting, near)
        functional.domain = space = scope.own(replace(joint, is_smooth=True).on(setting.model.domain))
        assert isinstance(space, ProductSpace)
        state = _stirred(functional, space.fields) if near is None else functional.origin
        # At a minimiser the residual shows only what the fields cannot do, so the guess's serves.
        seen = replace(state, residual=functional.residual(setting.model(setting.guess))) if near is not None else state
        strengths = {name: _descent(functional, seen, name)[1] for name in space.fields}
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
        tether = _tether(functional, state, strength) if space.numbers else None
        return _Balance(replace(joint, tether=tether), functional.origin.misfit)


def _tether(functional: Functional, state: State, strength: float) -> Array:
    """The misfit's Gauss–Newton matrix for the numbers, made definite, over a field's strength."""
    space = functional.model.domain
    assert isinstance(space, ProductSpace)
    slopes = functional.tangent(state.x, space.number_units())
    effects = total(space.comm, slopes.T @ (slopes * functional.weights[:, None]))
    sizes = space.gather_numbers(functional.model.sizes(state.x))
    acts = effects.diagonal() ** 0.5 * sizes > 100 * functional.rounding
    effects *= np.outer(acts, acts)
    return (
        effects
        + np.diag(np.where(effects.diagonal() > 0, _RIDGE * effects.diagonal(), (state.misfit / sizes) ** 2 + 1e-300))
    ) / strength


def _pilot(fit: Fit, rule: Rule, options: dict[str, Any]) -> Result:
    method = Default(smooth=Ramlau(tolerance=ROUGH))
    try:
        return fit(DataTerm(), rule, method, options)
    except NotConverged as stopped:
        return stopped.result


def _resumed(method: Method, x: Array, alpha: float, signal: float) -> Method:
    """At a large α loose numbers could run far off to stand in for the fields, so it goes on from near the end."""
    warm: dict[str, Any] = {"start": x, "first_alpha": 10 * alpha, "signal": signal} if 0 < alpha < np.inf else {}
    if isinstance(method, Default):
        return replace(method, smooth=replace(method.smooth, **warm))
    return replace(method, **warm) if isinstance(method, Ramlau) else method
