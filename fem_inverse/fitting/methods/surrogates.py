"""Any other fit, as a sequence of convex ones. A smooth fit gives the start, and the rule works on a surrogate."""

from __future__ import annotations

import copy
from dataclasses import replace

import numpy as np

from fem_inverse.core.arrays import Array
from fem_inverse.core.parallel import anywhere, joined
from fem_inverse.fitting.data_terms import DataTerm
from fem_inverse.fitting.methods.linear import convex_path
from fem_inverse.fitting.methods.ramlau import Ramlau
from fem_inverse.fitting.noise import Noise
from fem_inverse.fitting.path import LARGEST, Path
from fem_inverse.fitting.rules.automatic import Automatic
from fem_inverse.fitting.rules.discrepancy import Discrepancy
from fem_inverse.fitting.rules.rule import Choice, Outcome, Rule, follow
from fem_inverse.solvers.linear.dual import DualSystem
from fem_inverse.solvers.minimiser import Stalled
from fem_inverse.solvers.nonlinear.functional import Functional, State
from fem_inverse.solvers.nonlinear.sequential import Sequential
from fem_inverse.solvers.setting import Setting

# The tolerance of a fit that only starts another.
ROUGH = 1e-2
# The weights, the noise and α depend on each other. They agree to this share within about five rounds.
_AGREED, _MOST_ROUNDS = 0.02, 12
# The median size of Gaussian errors, in deviations.
MEDIAN_SIZE = 0.6745


def pilot_fit(setting: Setting, rule: Rule, deviation: float | None, method: Ramlau) -> Outcome:
    """By least squares, with the squared norm as the prior. It may be only a last iterate."""
    plain = copy.copy(setting)
    plain.limits = None
    return replace(method, tolerance=ROUGH).solve(plain, DataTerm(), rule, deviation)


def solve_by_surrogates(
    setting: Setting, term: DataTerm, rule: Rule, noise: Noise, form: str, pilot: Outcome | None
) -> Outcome:
    start, is_norm = None if pilot is None else pilot.choice.point.solution, term.is_norm and setting.limits is None
    if noise.level is not None:
        term = term.scaled(noise.level)
    if not is_norm and (rule.fixed_alpha is None or term.needs_scale):
        term, start = _calibrated(setting, term, form, start, 0.0 if pilot is None else pilot.choice.point.alpha)
    minimiser = Sequential(Functional(setting, start), term, form, convex_path)
    with Path(minimiser) as path:
        try:
            choice = _chosen(path, minimiser, rule, noise, pilot if is_norm and not term.linf else None)
        except Stalled as stalled:
            choice = Choice(stalled.point if stalled.point.state else path.start, failure=str(stalled))
    details = {"rounding_step": noise.step, **term.facts()}
    return Outcome(choice, minimiser.problem, path.history, details)


def _chosen(path: Path, minimiser: Sequential, rule: Rule, noise: Noise, pilot: Outcome | None) -> Choice:
    if rule.fixed_alpha is not None:
        return rule.choose(path, noise)
    functional, term, state = minimiser.problem, minimiser.term, minimiser.problem.origin
    first = ""
    if pilot is not None and rule.rests_on_noise:
        first = f"A smooth fit came first. {pilot.choice.explanation} This one is as close."
        rule, noise = Discrepancy(), Noise(max(pilot.choice.noise or 0.0, state.misfit))
    system, share, unit = _for_noise(minimiser, state)
    with convex_path(system, term.linf) as surrogate:
        scaled = Noise(noise.level and noise.level / unit, noise.step if term.is_norm else None)
        choice = follow(rule, surrogate, scaled).choice
    step = choice.point
    if choice.failure:
        return replace(choice, point=replace(path.start, alpha=step.alpha * share))
    choice = replace(choice, explanation=first or choice.explanation, noise=choice.noise and choice.noise * unit)
    if term.linf or (term.is_norm and functional.limits is None):
        # The rule has found a misfit, and the later steps hold to it.
        minimiser.proposal = step
        level = max(choice.noise or 0.0, step.misfit * (not (term.linf and choice.noise)))
        return replace(choice, point=path.found(lambda: minimiser.within(level)))
    if step.is_guess:
        guess = functional.point(functional.first(functional.guess), np.inf)
        return replace(choice, point=replace(guess, is_guess=True))
    return replace(choice, point=path.at(step.alpha * share))


def _for_noise(minimiser: Sequential, state: State, at_readings: bool = False) -> tuple[DualSystem, float, float]:
    """A surrogate whose residuals show the noise. Our α and noise are its own times the two numbers."""
    functional, term = minimiser.problem, minimiser.term
    fitted = state.fitted
    factors = term.precisions(functional, fitted) * functional.binding(fitted)
    if at_readings or not anywhere(functional.comm, factors):
        fitted = np.nan_to_num(functional.measured)
        factors = term.precisions(functional, fitted) * functional.used
    system, share = minimiser.surrogate(state, factors, fitted)
    return system, share, 1.0 if term.linf else (share / functional.dot(functional.weights, 1.0 * (factors > 0))) ** 0.5


def _calibrated(
    setting: Setting, term: DataTerm, form: str, start: Array | None, alpha: float
) -> tuple[DataTerm, Array]:
    """The term for the noise that the readings show, and a smooth fit at which its weights are about right."""
    smooth, given = copy.copy(setting), DataTerm() if term.linf else term
    smooth.domain = setting.domain.with_norm(None, setting.domain.metric, None)
    minimiser = Sequential(Functional(smooth, start), given, form, convex_path)
    state = minimiser.problem.origin
    for turn in range(_MOST_ROUNDS):
        system, share, unit = _for_noise(minimiser, state, at_readings=turn == 0)
        with convex_path(system, False) as surrogate:
            choice = follow(Automatic(), surrogate.relaxed or surrogate, Noise()).choice
        sizes = joined(setting.comm, np.abs(choice.point.predicted - system.problem.data)[system.problem.used])
        # Gross errors raise the RMS, but hardly the median.
        typical = min(np.median(sizes) / MEDIAN_SIZE / (choice.point.misfit or 1.0), 1.0)
        minimiser.term = given.scaled((choice.noise or 0.0) * unit * (typical if typical < 0.7 else 1.0))
        # A tangent holds only so far.
        least, most = 0.0 if setting.model.is_linear else alpha / 10, LARGEST * system.problem.scale * share
        before, alpha = alpha, min(max(choice.point.alpha * share, least), most)
        try:
            state = minimiser.at(alpha, tolerance=1e-4).state
        except Stalled as stalled:
            state = stalled.point.state
        if turn and abs(np.log(alpha / before)) <= _AGREED:
            break
    assert isinstance(minimiser.term, DataTerm)
    return term if term.linf else minimiser.term, state.x
