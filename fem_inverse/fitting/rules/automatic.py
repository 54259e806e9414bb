"""The rule that needs no tuning: it finds out how noisy the readings are, and fits to that."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from fem_inverse.core.cautions import caution
from fem_inverse.fitting.noise import ROUNDING_DEVIATION, Noise, estimate_scatter
from fem_inverse.fitting.path import Path
from fem_inverse.fitting.rules.balancing import Balancing
from fem_inverse.fitting.rules.discrepancy import Discrepancy
from fem_inverse.fitting.rules.evidence import Evidence
from fem_inverse.fitting.rules.rule import Choice, least_noise, tangent_system, too_far
from fem_inverse.priors.names import prior_of
from fem_inverse.solvers.minimiser import Point, Stalled

# Each stage of a nonlinear fit gains a digit of the misfit, and no model is good to more.
_MOST_STAGES = 8
# Times that a bound is doubled which can be met, but not in double precision.
_DOUBLINGS = 4
# Rounding explains a scatter of up to this many times its own, as the estimate is no more exact.
_EXPLAINED = 1.2
# Of −d ln(misfit) / d ln‖x‖. Below it, the solution grows and the fit gains nothing.
_LEAST_GAIN = 0.2


@dataclass(frozen=True)
class Automatic(Discrepancy):
    """`likeliest` has the α of least squares and the noise, if they were found along with the prior."""

    likeliest: tuple[float, float] | None = None
    name = "auto"

    def measures_noise(self, path: Path, noise: Noise) -> bool:
        if self.likeliest and not path.minimiser.linf:
            return False
        return _stated(path) is None and (noise.level is None or _prefers_evidence(path))

    def choose(self, path: Path, noise: Noise) -> Choice:
        if self.likeliest and noise.level is None and not path.minimiser.linf:
            point, level = path.at(self.likeliest[0]), self.likeliest[1]
            found = f"α makes the readings most likely under this prior, with estimated noise of {level:.4g} RMS."
            return Choice(point, found, level, too_far(point, level))
        if (stated := _stated(path)) is not None:
            return _by_deviation(path, noise, stated)
        if noise.level is not None and not (_prefers_evidence(path) and path.start.misfit > self.tau * noise.level):
            return super().choose(path, noise)
        if _prefers_evidence(path):
            return Evidence().choose(path, noise)
        if path.minimiser.linf:
            # A smooth prior can leave a large residual at a sharp peak, although rounding explains the noise.
            likeliest = self.likeliest[1] if self.likeliest else np.inf
            is_raised = math.isclose(likeliest, noise.of_rounding(True))
            is_rounded = is_raised or likeliest <= _EXPLAINED * noise.of_rounding(False)
            return (is_rounded and _within_rounding(path, noise)) or _by_estimated_bound(path, noise)
        least = max(least_noise(path), noise.of_rounding(False))
        if path.is_local:
            point, level = _by_stages(path, least)
        else:
            scatter = noise.scatter or estimate_scatter(tangent_system(path))
            if (level := max(scatter.level(path.problem.count), least)) <= noise.of_rounding(False):
                return super().choose(path, noise)
            point = path.within(level)
        return Choice(point, f"Discrepancy principle, for noise estimated from the readings at {level:.4g} RMS.", level)


def _prefers_evidence(path: Path) -> bool:
    return path.problem.model.prefers_evidence and not path.minimiser.linf


def _stated(path: Path) -> float | None:
    """What the prior's own deviation makes of α, if it has one."""
    stated = prior_of(path.problem.domain)._alpha_per_variance(path.problem.domain)
    if stated is not None and path.minimiser.linf:
        caution(path.problem.comm, "The prior's deviation plays no part in an L∞ fit; it needs least squares.")
        return None
    return stated


def _by_deviation(path: Path, noise: Noise, stated: float) -> Choice:
    """Bayes' rule: α is the variance of the noise over that of the prior."""
    level = noise.level
    if level is None:
        least = max(least_noise(path), noise.of_rounding(False))
        if path.is_local:
            level = _by_stages(path, least)[1]
        else:
            level = max(estimate_scatter(tangent_system(path)).deviation, least)
    point = path.at(stated * level**2 / path.problem.count)
    wrong = f"The residuals are {point.misfit / level:.1f} times the noise, so the prior's deviation may be too small."
    source = "the given" if noise.level else "estimated"
    found = f"α follows from the prior's deviation, and {source} noise of {level:.4g} RMS."
    return Choice(point, found, level, [wrong] * (point.misfit > level * max(1.5, path.problem.chance())))


def _by_stages(path: Path, least: float) -> tuple[Point, float]:
    """The estimate holds the linearisation's error too, so it is made again as the fit gets closer."""
    level = np.inf
    for _ in range(_MOST_STAGES):
        system = tangent_system(path)
        estimate = max(estimate_scatter(system).level(system.problem.count), least)
        if estimate > 0.9 * level:
            break
        level = max(estimate, path.last.misfit / 10)
        if not path.descend(level):
            return path.finished(), path.last.misfit
    level = min(level, estimate) if path.last.misfit <= estimate else level
    return path.refined(level), float(level)


def _by_estimated_bound(path: Path, noise: Noise) -> Choice:
    """The rounding error if it explains the scatter; else the estimated bound, or balancing if that is tighter."""
    floor, system = noise.of_rounding(True), tangent_system(path)
    least = max(floor, least_noise(path))
    # With many readings the scatter is dear to estimate, and these two cases do not need it.
    if noise.scatter is None and not system.least_squares_is_cheap and (balanced := _balanced(path, None, least)):
        if balanced.point.misfit <= 2 * floor and (rounded := _within_rounding(path, noise)):
            return rounded
        if balanced.point.misfit >= max(path.start.misfit / 20, least):
            return balanced
    scatter = noise.scatter or estimate_scatter(system)
    attained = path.minimiser.measure(scatter.fit.predicted - system.problem.data)
    explained = max(scatter.deviation / (_EXPLAINED * ROUNDING_DEVIATION), attained) <= (noise.step or 0.0)
    if explained and floor == least and (rounded := _within_rounding(path, noise)):
        return rounded
    point, level = _within_reach(path, max(attained, 2 * scatter.deviation, least))
    beyond = f", and rounding to steps of {noise.step:.4g} does not explain it all" if noise.step else ""
    found = f"The readings scatter by about {scatter.deviation:.3g}{beyond}."
    found += f" Discrepancy principle, for the noise bound that this suggests, {level:.4g}."
    choice = Choice(point, found, level)
    if point.norm == 0 or Balancing().following(path, point) >= point.alpha or attained > 4 * scatter.deviation:
        return choice  # balancing would smooth more, or would chase the tails of noise that is not bounded
    # A fit tighter than the scatter means that balancing is on its way to zero.
    floor = max(least, scatter.deviation)
    balanced = _balanced(path, point.alpha, floor)
    return balanced if balanced and floor <= balanced.point.misfit <= level else choice


def _within_reach(path: Path, level: float) -> tuple[Point, float]:
    for doubled in level * 2.0 ** np.arange(_DOUBLINGS):
        try:
            return path.within(doubled), float(doubled)
        except Stalled:
            continue
    return path.within(2 * doubled), float(2 * doubled)


def _balanced(path: Path, first: float | None, floor: float) -> Choice | None:
    try:
        return Balancing(first, floor).choose(path, Noise())
    except Stalled:
        return None


def _within_rounding(path: Path, noise: Noise) -> Choice | None:
    """Unless the model's own error makes the fit strain for that."""
    try:
        choice = Discrepancy().choose(path, replace(noise, level=None))
    except Stalled:
        return None
    point = choice.point
    return choice if point.norm == 0 or point.alpha * point.norm**2 >= _LEAST_GAIN * point.misfit**2 else None
