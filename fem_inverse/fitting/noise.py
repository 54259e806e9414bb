"""What the readings tell of their own noise: their rounding step, and their scatter."""

from __future__ import annotations

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from fem_inverse.core.arrays import Array
from fem_inverse.core.parallel import anywhere, joined, on_root
from fem_inverse.fitting.coarse_grid import coarsened, has_grid
from fem_inverse.fitting.likelihood import own_likelihood
from fem_inverse.fitting.path import Path
from fem_inverse.fitting.prior_search import smoothest
from fem_inverse.solvers.linear.dual import DualSystem
from fem_inverse.solvers.linear.least_squares import LeastSquares
from fem_inverse.solvers.minimiser import Point
from fem_inverse.solvers.setting import Setting

# The standard deviation of a rounding error, in steps.
ROUNDING_DEVIATION = 12**-0.5
# So many distinct values show a step as well as all would, and one finer than this share of their gaps is no noise.
_LEVELS = _FINEST_DIVISION = 2000
# A rough prior can explain the noise away. It then takes more than this share of the degrees of freedom.
_SUSPECT = 0.7
# Estimates of the noise under two sound priors differ by less than this factor.
_CLEARLY = 1.3


def rounding_step(comm: MPI.Comm, values: Array) -> float | None:
    """The largest step such that all values differ by whole steps, if chance cannot explain it."""
    levels = np.unique(joined(comm, np.unique(values)[:_LEVELS]))[:_LEVELS]
    count = comm.allreduce(len(values))
    if len(levels) < 6 and count < 10:
        return None  # so few levels often share a multiple of the true step
    gaps = np.diff(levels)
    gaps = np.sort(gaps[gaps > 1e-11 * np.abs(levels).max()])
    if len(gaps) < 2:
        return float(gaps[0]) if len(gaps) == 1 else None
    # Levels converted and printed to few digits sit a little off their grid. Allow what is still unlikely.
    slack = min(0.1, 0.5 * 1e-7 ** (1 / (len(gaps) - 1)))
    shortest = gaps[gaps < 1.25 * gaps[0]].mean()
    for base in (gaps[0], shortest):
        steps = base / np.arange(1, _FINEST_DIVISION + 1)
        for gap in gaps[:40]:
            steps = steps[np.abs(gap / steps - np.rint(gap / steps)) <= slack]
        for step in steps:
            multiples = np.rint(gaps / step)
            step = gaps.sum() / multiples.sum()
            if np.abs(gaps / step - multiples).max() <= slack and step > 1e-9 * np.ptp(levels):
                return float(step)
    return None


@dataclass(frozen=True)
class Scatter:
    """The noise's standard deviation, and the least-squares fit that the estimate rests on."""

    deviation: float
    fit: Point

    def level(self, count: int) -> float:
        """The RMS residual to aim at. The estimate runs low, the more so the more degrees of freedom its fit takes."""
        return self.deviation * (1 + 0.3 * self.fit.degrees_of_freedom / count)


@dataclass
class Noise:
    """What is known of a fit's noise: the `level` that was given, the readings' rounding step, and their scatter."""

    level: float | None = None
    step: float | None = None
    scatter: Scatter | None = None

    @staticmethod
    def of(setting: Setting, level: float | None) -> Noise:
        exact = setting.used if setting.limits is None else setting.used & (setting.limits[0] == setting.limits[1])
        has_step = setting.same_errors and anywhere(setting.comm, exact)
        return Noise(level, rounding_step(setting.comm, setting.measured[exact]) if has_step else None)

    def of_rounding(self, linf: bool) -> float:
        """The misfit that rounding alone leaves."""
        return (self.step or 0.0) * (0.5 if linf else ROUNDING_DEVIATION)


def estimate_scatter(system: DualSystem, start: float | None = None, known: float | None = None) -> Scatter:
    """By the marginal likelihood, with a Gaussian prior and Gaussian noise of unknown sizes.

    At its maximum, α‖x‖² is to the mean square residual as the degrees of freedom that the fit uses
    are to those it leaves (MacKay). That α is too small to use, but its noise estimate is good.
    With a `known` deviation, only the size of the prior is estimated.
    """
    problem, path = system.problem, Path(LeastSquares(system, traces=True))

    def left(point: Point) -> float:
        return max(problem.count - point.degrees_of_freedom, 1e-9)

    def surplus(point: Point) -> float:
        prior = point.alpha * point.norm**2 / max(point.degrees_of_freedom, 1e-9)
        if known is not None:
            return float(np.log(prior * problem.count / known**2 + 1e-300))
        # With next to nothing left over, the fit interpolates and the estimate is as small as it gets.
        return (
            0.0 if left(point) < 1e-4 * problem.count else float(np.log(prior * left(point) / point.misfit**2 + 1e-300))
        )

    def nearest(alpha: float | None) -> Scatter:
        fit = path.root(surplus, 0.02, alpha)
        return Scatter(known or fit.misfit * (problem.count / left(fit)) ** 0.5, fit)

    found = nearest(start)
    takes_little = found.fit.misfit > path.start.misfit / 2
    explains_little = found.fit.degrees_of_freedom < 3 or (system.holds_all and takes_little)
    if start is None and known is None and explains_little:
        # A good guess leaves no signal in the broadest modes, and the likelihood then has a false peak there.
        tries = (path.at(problem.scale / 10**decades) for decades in range(1, 9))
        if lower := next((point for point in tries if point.alpha < found.fit.alpha and surplus(point) > 0), None):
            other = nearest(lower.alpha)
            found = other if other.deviation < 0.8 * found.deviation else found
    # A rough prior can take the noise for signal, or, if it couples no readings, the signal for noise.
    takes_all = found.fit.degrees_of_freedom > _SUSPECT * problem.count
    takes_little = found.fit.misfit > path.start.misfit / 2
    if known is None and system.holds_all and (takes_all or takes_little):
        deviation = _under_a_likelier_prior(system) or found.deviation
        is_higher, is_lower = deviation > _CLEARLY * found.deviation, deviation < found.deviation / _CLEARLY
        if (takes_all and is_higher) or (takes_little and is_lower):
            return estimate_scatter(system, found.fit.alpha, deviation)
    return found


def _under_a_likelier_prior(system: DualSystem) -> float:
    """The noise under the best of some smooth priors; or under the fit's own, if that is likelier."""
    problem, least = system.problem, system.problem.least_noise()
    if not has_grid(problem.domain):
        return 0.0
    grid = coarsened(system.columns)[0]
    rival = on_root(problem.comm, lambda: smoothest(grid, least))
    return max(own_likelihood(system.columns, least), rival, key=lambda each: each.logarithm).deviation
