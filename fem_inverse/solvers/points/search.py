"""The global search: starts from scans of the whole region, and exchanges of one or two sources."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import combinations

import numpy as np

from fem_inverse.core.arrays import Array
from fem_inverse.solvers.points.descent import Descent, Sources
from fem_inverse.solvers.points.places import Places

_KEPT, _MOST_ROUNDS = 4, 5
# A minimum whose χ² exceeds the least by more than this is not worth the last small steps.
_PROMISING = 25.0


def search(
    descent: Descent, smaller: Sequence[Sources], seeds: Sequence[Sources] = (), thorough: bool = True
) -> list[Sources]:
    """The best distinct minima with one source more than those of `smaller`, the best first."""
    bases, count = [adopted(descent, each) for each in smaller[:2]], len(smaller[0]) + 1
    starts = [adopted(descent, each) for each in seeds]
    starts += [each for base in bases for each in _with_one_more(descent, base, 3 if count > 1 else 8)]
    if count > 1 and thorough:
        starts += _from_many(descent, count)
    found = _ranked(descent, [*map(descent.strode, starts)])
    for _ in range(_MOST_ROUNDS if count > 1 else 0):
        best = found[0]
        found = _ranked(descent, [*found, *map(descent.strode, _exchanged(descent, best, thorough))])
        if best.misfit - found[0].misfit < descent.variance(best):
            break
    return _finished(descent, found)


def refined(descent: Descent, seeds: Sequence[Sources]) -> list[Sources]:
    """The minima near those of another loss, or of other bounds."""
    return _finished(descent, _ranked(descent, [descent.strode(adopted(descent, each)) for each in seeds]))


def gain_of_a_sink(descent: Descent, sources: Sources, variance: float) -> float:
    """In χ², at the best vertex, while the others adapt."""
    trial = replace(descent, rates=replace(descent.rates, upper=0.0)).trial(sources, [], variance, 0.1, 1.0)
    without = trial.quick(np.zeros((1, len(sources.fitted))))[0][0]
    return float(without - np.vstack(descent.ask(Places.scan, trial))[:, 0].min(initial=without)) / variance


def twins(descent: Descent, some: Sources, others: Sources) -> Array:
    """For each of some sources, the one of as many others that stands for it."""
    from scipy.optimize import linear_sum_assignment  # late: SciPy takes a while

    gaps = (some.positions[:, None] - others.positions) / descent.places.extents
    return linear_sum_assignment((gaps**2).sum(axis=2))[1]


def ridge(descent: Descent, some: Sources, others: Sources) -> float:
    """By how much the misfit rises above both on the straight way between them."""
    starts, ends = some.positions, others.positions[twins(descent, some, others)]
    ways = (descent.spots_at(starts + share * (ends - starts), starts) for share in (0.05, 0.15, 0.3, 0.5, 0.75))
    return max(descent.started(spots, some.signs, some.rates).misfit for spots in ways) - max(
        some.misfit, others.misfit
    )


def adopted(descent: Descent, sources: Sources) -> Sources:
    return descent.started(sources.spots, sources.signs, sources.rates)


def _finished(descent: Descent, found: list[Sources]) -> list[Sources]:
    limit = found[0].misfit + _PROMISING * descent.variance(found[0])
    return _ranked(descent, [descent.settled(each) for each in found if each.misfit <= limit])


def _ranked(descent: Descent, found: list[Sources]) -> list[Sources]:
    variance, kept = min(map(descent.variance, found)), list[Sources]()
    for each in sorted(found, key=lambda sources: descent.cost(sources, variance)):
        if len(kept) < _KEPT and not any(_are_alike(each, other) for other in kept):
            kept.append(each)
    return kept


def _are_alike(some: Sources, others: Sources) -> bool:
    if not len(some):
        return True
    sizes = np.array([spot.cell_size for spot in others.spots]) * (len(some.spots[0].corners) > 1)
    is_near = (np.abs(some.positions[:, None] - others.positions) <= sizes).all(axis=2)
    return bool(is_near.any(axis=0).all() and is_near.any(axis=1).all())


def _joined(descent: Descent, base: Sources, positions: Array, signs: Array) -> Sources:
    return descent.started([*base.spots, *descent.spots_at(positions)], np.r_[base.signs, signs])


def _without(descent: Descent, sources: Sources, dropped: Sequence[int]) -> Sources:
    kept = np.delete(np.arange(len(sources)), dropped)
    return descent.sources([sources.spots[index] for index in kept], sources.signs[kept], sources.rates[kept])


def _with_one_more(descent: Descent, base: Sources, most: int) -> Iterator[Sources]:
    """At the best places while the others stand still, and while they may move."""
    tried: list[Array] = []
    for reach in (0.0, 0.1) if len(base) else (0.0,):
        for row in _peaks(descent, base, reach)[:most]:
            if not any(np.array_equal(row[3:], other) for other in tried):
                tried.append(row[3:])
                yield _joined(descent, base, row[None, 3:], np.sign(row[1:2]))
    if not tried:  # no place helps
        yield _joined(descent, base, descent.places.sample[:1], np.array(descent.rates.signs[:1]))


def _peaks(descent: Descent, base: Sources, reach: float) -> Array:
    """Rows as a scan gives them: first those of the boxes that beat their neighbours, and then of the next best."""
    from scipy.ndimage import minimum_filter  # late: SciPy takes a while

    rows = np.vstack(descent.ask(Places.scan, descent.trial(base, [], descent.variance(base) / 100, reach, 3.0)))
    rows = rows[np.argsort(rows[:, 0], kind="stable")]
    boxes, first = np.unique(rows[:, 2].astype(int), return_index=True)
    costs = np.full(descent.places.grid, np.inf)
    costs.flat[boxes] = rows[first, 0]
    is_beaten = minimum_filter(costs, 3, mode="nearest").flat[boxes] < rows[first, 0]
    return rows[first[np.lexsort([first, is_beaten])]]


def _exchanged(descent: Descent, sources: Sources, thorough: bool) -> Iterator[Sources]:
    for index in range(len(sources)):
        rest = descent.strode(_without(descent, sources, [index]))
        yield from _with_one_more(descent, rest, 2 if thorough else 1)
    # Sources that the sensors see alike are those which must move together.
    seen = np.array([spot.response for spot in sources.spots]) * descent.loss.afar(sources.fitted)[0]
    seen /= np.linalg.norm(seen, axis=1, keepdims=True) + 1e-300
    pairs = sorted(combinations(range(len(sources)), 2), key=lambda pair: -abs(seen[pair[0]] @ seen[pair[1]]))
    for pair in pairs[: len(sources) if thorough else 1]:
        rows, signs = descent.trial(sources, [*pair], descent.variance(sources), 0.1, 1.0).pair(descent.places.sampled)
        if rows:
            yield _joined(descent, _without(descent, sources, pair), descent.places.sample[rows], signs)


def _from_many(descent: Descent, count: int) -> list[Sources]:
    """Any number of sources of one sign are a convex problem. Its few are then merged, the cheapest pair first."""
    from scipy.optimize import nnls  # late: SciPy takes a while

    places, sign = descent.places, descent.rates.signs[0]
    weights, targets = descent.loss.afar(descent.background)
    columns, wanted = sign * places.sampled * weights, weights * (targets - descent.background)
    if len(descent.rates.signs) > 1 or not wanted.any():
        return []
    unit = np.linalg.norm(wanted)
    norms = np.linalg.norm(columns, axis=1) + 1e-3 * unit / descent.rates.usual
    # A small price on the sum of the rates keeps them away from places that the sensors hardly see.
    matrix = np.vstack([columns.T, np.full(len(norms), 0.01 * unit / descent.rates.usual)]) / norms
    sizes = nnls(matrix, np.r_[wanted / unit, 0.0], maxiter=100 * len(norms))[0]
    rows = np.flatnonzero(sizes)
    points, seen, sizes = places.sample[rows], matrix.T[rows], sizes[rows]
    if len(rows) < count:
        return []
    while len(sizes) > count:
        costs = ((seen[:, None] - seen) ** 2).sum(axis=2) / (1 / sizes[:, None] + 1 / sizes)
        pair = [*np.unravel_index(np.where(np.eye(len(sizes), dtype=bool), np.inf, costs).argmin(), costs.shape)]
        shares = sizes[pair] / sizes[pair].sum()
        points[pair[0]], seen[pair[0]], sizes[pair[0]] = shares @ points[pair], shares @ seen[pair], sizes[pair].sum()
        points, seen, sizes = (np.delete(each, pair[1], axis=0) for each in (points, seen, sizes))
    nearest = (((points[:, None] - places.sample) / places.extents) ** 2).sum(axis=2).argmin(axis=1)
    return [descent.started(descent.spots_at(points, places.sample[nearest]), np.full(count, sign))]
