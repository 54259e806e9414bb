"""Finding the few readings that no smooth solution can meet. One of them would set the L∞ bound alone.

They are judged by their residuals in a least-squares fit, which hardly bends for a single reading.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fem_inverse.core.arrays import Array
from fem_inverse.core.parallel import anywhere, bounding_box, joined
from fem_inverse.fitting.likelihood import own_likelihood
from fem_inverse.fitting.neighbours import nearest_values
from fem_inverse.fitting.noise import Scatter, estimate_scatter
from fem_inverse.solvers.linear.dual import DualSystem
from fem_inverse.solvers.linear.problem import Problem

# Fewer readings cannot show what is typical. More than this share are not "a few".
_FEWEST_READINGS, _GREATEST_SHARE = 20, 0.05
# A residual below this share of the signal is the model's own error.
_LEAST_SHARE = 2e-3
# In deviations of its prediction from the others. Sound readings beside narrow sources reach 6.
_SURPRISE = 8.0
# Quantiles of this many are good to a per cent. The median of six neighbours outlasts two outliers among them.
_SAMPLE, _NEIGHBOURS = 20_000, 6


@dataclass(frozen=True)
class Screening:
    """`scatter` is that of the readings that remain, if it was estimated."""

    outliers: Array
    scatter: Scatter | None = None
    has_tails: bool = False


def screen(system: DualSystem, bound: float | None, step: float | None, set_aside: bool) -> Screening:
    """Look at the noise and, if `set_aside`, take the outliers out of the problem.

    `bound` is the stated bound of the noise, and `step` the readings' rounding step, where there is one.
    """
    problem = system.problem
    present, none = problem.used, np.zeros_like(problem.used)
    if problem.count < _FEWEST_READINGS:
        return Screening(none)
    count, most = problem.count, _GREATEST_SHARE * problem.count
    # Rounding moves a smooth fit by up to half a step too, so a residual of one step is still tolerated.
    tolerated = max(
        1.01 * (step or 0.0), 1.5 * (bound or 0.0), _LEAST_SHARE * _quantiles(problem, problem.data, [0.9])[0]
    )
    if not system.least_squares_is_cheap and not _any_spike(problem, tolerated):
        return Screening(none)

    def examine(start: float | None) -> tuple[Scatter, Array, float]:
        scatter = estimate_scatter(system, start)
        sizes = np.abs(scatter.fit.predicted - problem.data) * present
        return scatter, sizes, max(_tail_limit(problem, sizes), 2.5 * scatter.deviation, tolerated)

    first, sizes, limit = examine(None)
    scatter = first
    while set_aside and scatter.fit.degrees_of_freedom > problem.count / 2 and system.holds_all:
        if not anywhere(problem.comm, absorbed := _absorbed(system, tolerated)) or count - problem.count + 1 > most:
            break
        problem.use(problem.used & ~absorbed)
        scatter, sizes, limit = examine(None)
    while set_aside and (worst := problem.peak(sizes)) > limit:
        # A gross outlier drags the fit off its neighbours too, so the worst go first.
        problem.use(problem.used & (sizes <= max(limit, 0.7 * worst)))
        if count - problem.count > most:
            problem.use(present)
            return Screening(none, first, True)
        scatter, sizes, limit = examine(scatter.fit.alpha)
    if anywhere(problem.comm, cleared := present & ~problem.used & (sizes <= limit)):
        problem.use(problem.used | cleared)
        scatter, sizes, limit = examine(scatter.fit.alpha)
    return Screening(present & ~problem.used, scatter, _has_tails(problem, scatter, sizes, tolerated))


def _absorbed(system: DualSystem, tolerated: float) -> Array:
    """A rough prior bends to a gross error, which then leaves no residual. But the others would never predict it."""
    problem, columns = system.problem, system.columns
    found, readings = own_likelihood(columns, problem.least_noise()), columns.whitened_data()
    # How far each reading is from what the others predict, and the square of that in its own deviations.
    misses = found.coefficients / found.precisions
    squares = misses * found.coefficients
    others = (found.coefficients @ readings - squares) / (len(readings) - 1)
    is_absorbed = (squares == squares.max()) & (squares > _SURPRISE**2 * others) & (np.abs(misses) > tolerated)
    flags = columns.pick(problem.used)
    flags[flags.copy()] = is_absorbed
    return columns.spread(flags)


def outlier_warning(count: int, where: str = "") -> str:
    return (
        f"Set aside {count} reading{'s' * (count > 1)} that no smooth solution can meet{where}. "
        "Give --keep-outliers to fit all."
    )


def _quantiles(problem: Problem, values: Array, shares: list[float]) -> Array:
    """Of the sizes over the readings in use, or over a seeded sample of very many."""
    sampled = problem.used & (np.abs(problem.draws(0)) * problem.count <= _SAMPLE)
    return np.quantile(joined(problem.comm, np.abs(values[sampled])), shares)


def _tail_limit(problem: Problem, sizes: Array) -> float:
    """The size that these would pass once in fifty data sets, if their tail went on falling exponentially.

    Bounded noise has no tail, so its limit is close. Gaussian noise falls faster, and stays below.
    """
    top = max(0.03, min(4 / problem.count, 0.1))
    low, high = _quantiles(problem, sizes, [1 - 5 * top, 1 - top])
    return float(high + (high - low) * np.log(50 * top * problem.count) / np.log(5))


def _any_spike(problem: Problem, tolerated: float) -> bool:
    """A cheap first look, with no solve: does any reading stand out from the median of its neighbours?"""
    points, used = problem.space.points, problem.used
    if points is None:
        return True
    # On a grid many neighbours are equally near. A seeded nudge settles that alike on any ranks and in any unit.
    low, high = bounding_box(problem.comm, points)
    nudges = np.column_stack([problem.draws(1 + axis) for axis in range(points.shape[1])])
    places = (points - low) / (np.max(high - low) or 1.0) + 1e-9 * nudges
    around, jumps = nearest_values(problem.comm, places[used], problem.data[used], _NEIGHBOURS), np.zeros(len(used))
    jumps[used] = problem.data[used] - np.sort(around)[:, _NEIGHBOURS // 2 - 1 : _NEIGHBOURS // 2 + 1].mean(axis=1)
    return problem.peak(jumps) > max(tolerated, 0.7 * _tail_limit(problem, jumps))


def _has_tails(problem: Problem, scatter: Scatter, sizes: Array, tolerated: float) -> bool:
    """Whether the residuals' kurtosis is clearly above that of uniform noise, which the fit blurs towards 3."""
    taken = scatter.fit.degrees_of_freedom / problem.count
    # A fit that takes most of the degrees of freedom leaves residuals that show the solution, not the noise.
    if problem.peak(sizes) <= tolerated or taken > 0.5:
        return False
    kurtosis = problem.rms(sizes**2) ** 2 / problem.rms(sizes) ** 4
    return kurtosis > 3 - 1.2 * (1 - taken) ** 3 + (4 + 20 * taken) / problem.count**0.5
