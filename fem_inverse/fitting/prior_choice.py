"""The prior "auto": the search's choice, carried from its grid to the fit's own space, and put into words."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from fem_inverse.core.arrays import Array
from fem_inverse.core.operator import HasFixedState
from fem_inverse.core.parallel import anywhere, largest, on_root, total
from fem_inverse.core.progress import progress
from fem_inverse.core.resources import Owner
from fem_inverse.fitting.coarse_grid import coarsened, has_grid
from fem_inverse.fitting.data_terms import DataTerm, Linf
from fem_inverse.fitting.likelihood import own_likelihood
from fem_inverse.fitting.methods.linear import screened
from fem_inverse.fitting.methods.ramlau import Ramlau
from fem_inverse.fitting.methods.surrogates import pilot_fit
from fem_inverse.fitting.noise import Noise
from fem_inverse.fitting.prior_search import Shape, likeliest
from fem_inverse.fitting.rules.automatic import Automatic
from fem_inverse.priors.matern import Matern, Pinned
from fem_inverse.priors.names import prior_of
from fem_inverse.priors.prior import Prior
from fem_inverse.priors.weighted import Weighted
from fem_inverse.solvers.linear.columns import Columns
from fem_inverse.solvers.linear.dual import DualSystem
from fem_inverse.solvers.linear.linearised import Linearised
from fem_inverse.solvers.linear.problem import Problem
from fem_inverse.solvers.setting import Setting

# Fewer readings cannot tell priors apart. More cost a solve each, and the grid could not use them.
_FEWEST_READINGS, _MOST_READINGS = 10, 1500
# With this many readings to a step of rounding, neighbours share their errors, and an envelope would follow the
# steps. The noise then counts as the whole bound of those errors, and not as their deviation.
_PER_LEVEL = 50


@dataclass(frozen=True)
class PriorChoice:
    """`likeliest` has the α and the noise that go with it, if a least-squares fit can take them as they are."""

    prior: Prior
    facts: dict[str, Any]
    likeliest: tuple[float, float] | None = None


def choose_prior(setting: Setting, term: DataTerm, noise: Noise, weights: Array | None, scope: Owner) -> PriorChoice:
    """It changes `setting`: outliers go if the term says so, a free level joins the guess, and the solves stay."""
    own, model, tangent = prior_of(setting.domain), setting.model, None

    def kept(why: str) -> PriorChoice:
        facts = own._facts(setting.domain) | {"prior_explanation": f"Kept the prior {own.name}, since {why}."}
        return PriorChoice(own if weights is None else Weighted(own, weights), facts)

    if not has_grid(setting.domain) or setting.count < _FEWEST_READINGS:
        return kept("there are too few readings or unknowns to tell priors apart")
    if not model.is_linear:
        state = pilot_fit(setting, Automatic(), None, Ramlau()).choice.point.state
        tangent = Linearised(model, state.x, state.fitted)
    system = DualSystem(problem := Problem(setting, tangent))
    if problem.peak(problem.data) == 0:
        return kept("the guess meets the readings exactly")
    if isinstance(term, Linf) and not term.keep_outliers and model.is_linear and setting.limits is None:
        noise, _ = screened(system, term, noise)
        setting.use(problem.used)
        setting.guess = problem.guess
    problem.sample(_MOST_READINGS)
    setting.columns = columns = system.columns
    columns.add_all(problem.used)

    progress("choosing the prior")
    grid, hats = coarsened(columns, 1.0 if weights is None else 1 / weights)
    shares_errors = noise.step and problem.count >= _PER_LEVEL * np.ptp(grid.readings) / noise.step
    least = max(noise.of_rounding(bool(shares_errors)), problem.least_noise())
    best, gain = on_root(setting.comm, lambda: likeliest(grid, least))
    dimension = setting.domain.coordinates().shape[1]
    length = best.length * (16 - 4 * dimension) ** 0.5
    field = Matern(length)
    if best.pinned and isinstance(model, HasFixedState):
        field = Pinned(length, held=model.fixed_unknowns)
    envelope = None if best.envelope is None else hats @ best.envelope
    factors = [each for each in (weights, None if envelope is None else 1 / envelope) if each is not None]
    prior = Weighted(field, np.prod(factors, axis=0)) if factors else field

    chosen = Problem(problem)
    chosen.domain = scope.own(prior.on(model.domain))
    (on_mesh := Columns(chosen, columns)).add(columns.indices[len(on_mesh) :])
    found = own_likelihood(on_mesh, least, best.level * grid.flat)
    if weights is None and own_likelihood(columns, least).logarithm > found.logarithm:
        return kept("it makes the readings more likely than any smoother or sharper one")
    level = float(best.level**2 * grid.flat @ found.coefficients)
    setting.domain, setting.columns = chosen.domain, on_mesh
    share, has_guess = None if envelope is None else _share(setting, envelope), anywhere(setting.comm, setting.guess)
    facts = field._facts(setting.domain) | {"prior_level": level if best.level else None, "prior_sign": best.sign}
    facts |= {"prior_focus": share, "prior_explanation": _sentence(best, gain, length, level, share, has_guess)}
    setting.guess, setting.has_own_guess = setting.guess + level, False
    is_plain = model.is_linear and setting.limits is None and term.is_norm
    return PriorChoice(prior, facts, (found.ridge / setting.count, found.deviation) if is_plain else None)


def _share(setting: Setting, envelope: Array) -> float:
    """Of the domain, where the envelope is above half its peak."""
    weights, is_high = setting.domain.weights, envelope > largest(setting.comm, envelope) / 2
    inside, volume = total(setting.comm, np.array([weights @ is_high, weights.sum()]))
    return float(inside / volume)


def _sentence(best: Shape, gain: float, length: float, level: float, share: float | None, has_guess: bool) -> str:
    text = f"Chose a smooth prior with a correlation length of {length:.3g}"
    text += f", around {f'the guess {level:+.3g}' if has_guess else f'a level of {level:.3g}'}" * bool(best.level)
    text += ", fading out at the fixed boundary" * best.pinned
    if share is None:
        return f"{text}, since it makes the readings most likely, and sharper ones gain nothing."
    sides = ("are above the guess", "are below the guess") if has_guess else ("are positive", "are negative")
    side = ("stand out", *sides)[best.sign]
    odds = f"{np.exp(gain):.2g}" if gain < np.log(99) else f"10^{gain / np.log(10):.0f}"
    return (
        f"{text}, sharpened on the {share:.0%} of the domain where the values {side}, since that makes "
        f"the readings about {odds} times as likely as the best even prior does."
    )
