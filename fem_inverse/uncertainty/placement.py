"""Where to measure next: the positions whose readings would most reduce the posterior variance."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Protocol, runtime_checkable

import numpy as np

from fem_inverse.core.arrays import Array, as_real
from fem_inverse.core.errors import InputError, require_positive
from fem_inverse.core.parallel import joined, on_root, total
from fem_inverse.core.product_space import ProductSpace
from fem_inverse.fitting.entry import follows_fit
from fem_inverse.fitting.noise import estimate_scatter
from fem_inverse.fitting.result import Result
from fem_inverse.solvers.linear.dual import DualSystem
from fem_inverse.uncertainty.laplace import is_white, noise_level, require_gaussian
from fem_inverse.uncertainty.posterior import Posterior, linearised

MOST_CANDIDATES = 2000
# Numbers in the block of all candidates' sensitivities, over all ranks.
_MOST_NUMBERS = 200_000_000
# Gains this close are a tie, which goes to the earlier candidate, so that rounding does not decide.
_TIE = 1e-6
_WHITE_NOISE = (
    "Under the l2 prior a reading says little of its surroundings, so the candidates' gains differ little. "
    "The h1 prior (--prior h1) tells them apart better."
)


@runtime_checkable
class CanMeasureElsewhere(Protocol):
    def sensitivities(self, x: Array, points: Any) -> Array:
        """The rows of F′(x) that sensors at `points` would add, indexed by entry of x, point and experiment."""


@dataclass(frozen=True)
class Ranking:
    """Candidates from the best to the worst, the same on every rank.

    A gain is the fall in the unknown's variance, averaged over its domain.

    Attributes:
        order: The index of each among the candidates that were given.
        points: Their positions.
        gain: What each adds once all before it are measured.
        gain_alone: What each would gain as the only new sensor.
    """

    order: Array
    points: Array
    gain: Array
    gain_alone: Array


@follows_fit
def rank_positions(result: Result, points: Any, *, noise: float | None = None, error: float | None = None) -> Ranking:
    """Rank `points`, one row each, by how much a reading there would reduce the uncertainty. Collective.

    Each is the best one given those before it, so two neighbours do not both come first. The variance is
    that of `laplace`. After an L∞ fit the errors are taken as Gaussian, and the sizes of the noise and the
    prior as those that make the readings most likely. The ranking goes into `result.details["candidates"]`.

    Args:
        noise: As for the fit: a standard deviation, or after an L∞ fit a bound.
        error: A new reading's error, where the fit had `errors`. By default their median.
    """
    model, space = result.model, result.model.domain
    if not isinstance(model, CanMeasureElsewhere):
        raise InputError(f"a {type(model).__name__} cannot predict readings at new positions; use a PDE on a mesh")
    if isinstance(space, ProductSpace):
        raise InputError("positions are ranked by the variance of one field, and this model has other unknowns")
    require_gaussian(result)
    points = as_real(points, "the points")
    check_candidates(len(np.atleast_1d(points)), space.size)
    rows = model.sensitivities(result.solution, points)
    if result.details.get("fit") == "l2":
        problem, alpha, noise = linearised(result), result.alpha, noise_level(result, noise)[0]
    else:
        problem = linearised(result, model.default_guess(np.where(result.used, result.measured, np.nan)))
        if problem.peak(problem.data) == 0:
            raise InputError("the prior guess meets the readings exactly, so they say nothing of the prior's size")
        known = None if noise is None else require_positive("the noise level", noise) / 3**0.5
        scatter = estimate_scatter(DualSystem(problem), known=known)
        alpha, noise = scatter.fit.alpha, scatter.deviation
    if error is None:
        error = float(np.median(joined(space.comm, result.errors[result.used])))
    # In these units a new reading has a variance of one.
    unit = (problem.count * alpha) ** 0.5
    _, count, experiments = rows.shape
    rows = rows.reshape(len(rows), count * experiments) / (unit * require_positive("a new reading's error", error))
    images = Posterior(problem, alpha).covariance(rows)
    shares = space.weights / total(space.comm, space.weights.sum())
    covariance, effect = total(space.comm, rows.T @ images), total(space.comm, images.T @ (shares[:, None] * images))
    order, gain, alone = on_root(space.comm, lambda: _greedy(covariance, effect, experiments))
    ranking = Ranking(order, points[order], gain * (noise / unit) ** 2, alone[order] * (noise / unit) ** 2)
    result.details["candidates"] = [
        {"rank": k + 1, "index": int(order[k]), **dict(zip("xyz", ranking.points[k].tolist(), strict=False))}
        | {"gain": float(ranking.gain[k]), "gain_alone": float(ranking.gain_alone[k])}
        for k in range(count)
    ]
    if is_white(result) and _WHITE_NOISE not in result.warnings:
        result.warnings.append(_WHITE_NOISE)
    return ranking


def check_candidates(count: int, unknowns: int) -> None:
    if count > (most := min(MOST_CANDIDATES, _MOST_NUMBERS // unknowns)):
        raise InputError(f"there are {count} candidates, and the limit on this mesh is {most}; list fewer")


def _greedy(covariance: Array, effect: Array, width: int) -> tuple[Array, Array, Array]:
    """The order, the gains in it, and each one's gain alone. A candidate has `width` rows.

    With B the covariance between the unknown and the candidates' readings, `effect` is the mean of BᵀB.
    A choice takes L·Lᵀ off `covariance` and L·Yᵀ + Y·Lᵀ off `effect`; only their diagonal blocks are kept current.
    """
    count = len(covariance) // width
    rows = np.arange(len(covariance)).reshape(count, width)
    S, T = (matrix[rows[:, :, None], rows[:, None, :]] for matrix in (covariance, effect))
    L, Y = np.zeros((2, *covariance.shape))
    order: list[int] = []
    gains, alone = np.zeros((2, count))
    for step in range(count):
        # Rounding can leave a well-known reading with a variance below zero.
        values, vectors = np.linalg.eigh(S)
        roots = vectors / np.sqrt(1 + values.clip(0))[:, None, :]
        gain = np.einsum("cik,cij,cjk->c", roots, T, roots).clip(0)
        alone = alone if step else gain.copy()
        gain[order] = -1
        best = int(np.argmax(gain >= (1 - _TIE) * gain.max()))
        order.append(best)
        gains[step], own, root, done = gain[best], rows[best], roots[best], np.s_[: step * width]
        earlier = L[done, own].T
        lower = root.T @ (covariance[own] - earlier @ L[done])
        cross = root.T @ (effect[own] - earlier @ Y[done] - Y[done, own].T @ L[done])
        cross -= root.T @ T[best] @ root @ lower / 2
        L[rows[step]], Y[rows[step]] = lower, cross
        S -= np.einsum("kci,kcj->cij", lower[:, rows], lower[:, rows])
        both = np.einsum("kci,kcj->cij", lower[:, rows], cross[:, rows])
        T -= both + both.transpose(0, 2, 1)
    return np.array(order), gains, alone
