"""From a start to the nearest best positions and rates of a few point sources."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fem_inverse.core.arrays import Array
from fem_inverse.solvers.points.loss import Loss
from fem_inverse.solvers.points.places import Ask, Places, Spot
from fem_inverse.solvers.points.trial import Rates, Trial

# Gains in χ² at which the strides and the last small steps end.
_ROUGH, _FINE = 0.02, 1e-9
_MOST_STRIDES, _MOST_STEPS = 40, 150
# A row of this weight holds a rate at its bound.
_FIRMLY = 1e6
_ROUNDING = 1e-11


@dataclass(frozen=True)
class Sources:
    """`signs` tell sources from sinks, even where a rate is zero. `misfit` is the loss of `fitted`."""

    spots: list[Spot]
    signs: Array
    rates: Array
    fitted: Array
    misfit: float

    def __len__(self) -> int:
        return len(self.spots)

    @cached_property
    def positions(self) -> Array:
        return np.array([spot.position for spot in self.spots])


@dataclass(frozen=True)
class Descent:
    """It runs on rank 0. `least_variance` is that of a given noise, or of the model's own accuracy."""

    places: Places
    ask: Ask
    background: Array
    loss: Loss
    rates: Rates
    least_variance: float

    def variance(self, sources: Sources) -> float:
        """Roughly, as tolerances and penalties need it."""
        return max(self.least_variance, sources.misfit / len(self.background))

    def cost(self, sources: Sources, variance: float) -> float:
        """Where the readings cannot tell the two sides of a thin region apart, a source keeps to its middle."""
        across = np.sum(self.places.off_middle(sources.positions) ** 2) if len(sources) else 0.0
        return sources.misfit + variance * float(self.rates.penalties(sources.rates).sum() + across)

    def _gain(self, before: Sources, after: Sources) -> float:
        variance = self.variance(before)
        return (self.cost(before, variance) - self.cost(after, variance)) / variance

    def sources(self, spots: list[Spot], signs: Array, rates: Array) -> Sources:
        fitted = self.background + sum(rate * spot.response for rate, spot in zip(rates, spots, strict=True))
        return Sources(spots, signs, rates, fitted, self.loss(fitted))

    def spots_at(self, targets: Array, starts: Array | None = None) -> list[Spot]:
        answers = self.ask(Places.nearest, targets if starts is None else starts, targets)
        return [min(each, key=lambda answer: answer[0])[1] for each in zip(*answers, strict=True)]

    def columns(self, sources: Sources) -> Array:
        """The readings' derivatives, indexed by source, then by its rate and its axes, then by reading."""
        rows = [
            np.vstack([spot.response, rate * spot.slopes])
            for rate, spot in zip(sources.rates, sources.spots, strict=True)
        ]
        return np.reshape(rows, (len(sources), len(self.places.low) + 1, len(self.background)))

    def trial(self, sources: Sources, without: list[int], variance: float, reach: float, growth: float) -> Trial:
        """The others may move by about `reach` of the region's extents, and change by `growth` times their rates."""
        kept, columns = np.delete(np.arange(len(sources)), without), self.columns(sources)
        rest = self.background + sources.rates[kept] @ columns[kept, 0]
        others = np.vstack([growth * sources.rates[kept, None] * columns[kept, 0], *(reach * columns[kept, 1:])])
        return Trial(self.loss, self.rates, variance, rest, sources.fitted, others.T)

    def started(self, spots: list[Spot], signs: Array, rates: Array | None = None) -> Sources:
        """With the best rates for these places."""
        signs = np.where(signs == 0, self.rates.signs[0], signs)
        found = self.sources(
            spots, signs, np.zeros(len(spots)) if rates is None else rates.clip(self.rates.lower, self.rates.upper)
        )
        for turn in range(0 if not spots else 1 if self.loss.is_quadratic and rates is not None else 2):
            is_blind = turn == 0 and rates is None
            system = (self.loss.afar if is_blind else self.loss.near)(found.fitted)
            now = replace(found, rates=np.full(len(spots), 1e6 * self.rates.usual)) if is_blind else found
            sizes = self._weighed(spots, False, now, *system)[0][:, 0]
            other = self.sources(spots, signs, signs * sizes)
            found = other if is_blind or self._gain(found, other) > 0 else found
        return found

    def _weighed(
        self, spots: list[Spot], moves: bool, now: Sources, weights: Array, targets: Array
    ) -> tuple[Array, float]:
        """The best non-negative size of a source at each spot, or if it `moves` at each corner; and their cost."""
        from scipy.optimize import nnls  # late: SciPy takes a while

        corners = [spot.values if moves else spot.response[None] for spot in spots]
        count, width, signs = len(corners), len(corners[0]), now.signs
        sums = np.repeat(np.eye(count), width, axis=1)
        ridge = np.sqrt(self.variance(now) / (self.rates.usual**2 + now.rates**2))
        matrix = np.vstack([(np.vstack(corners) * weights).T * (signs @ sums), ridge[:, None] * sums])
        if moves and self.places.is_thin.any():
            across = self.places.off_middle(np.vstack([spot.corners for spot in spots]))
            firmness = self.variance(now) ** 0.5 / np.maximum(np.abs(now.rates), 1e-9 * self.rates.usual)
            matrix = np.vstack([matrix, *(firmness[:, None] * sums * each for each in across.T)])
        wanted, norms = (
            np.concatenate([weights * (targets - self.background), np.zeros(len(matrix) - len(weights))]),
            np.sqrt((matrix**2).sum(axis=0)),
        )
        least, most = np.sort(np.outer(signs, [self.rates.lower, self.rates.upper])).clip(0).T
        unit, rows, values = np.sqrt(wanted @ wanted) or 1.0, matrix / norms, wanted
        for _ in range(count + 1):
            sizes = nnls(rows, values / unit, maxiter=100 * len(norms))[0]
            sizes *= (sizes > _ROUNDING) * unit / norms
            totals = sums @ sizes
            if not (is_out := (totals < least * (1 - 1e-6)) | (totals > most * (1 + 1e-6))).any():
                break
            firm = _FIRMLY * norms.reshape(count, width).max(axis=1)[is_out]
            rows = np.vstack([rows, firm[:, None] * sums[is_out] / norms])
            values = np.concatenate([values, firm * totals.clip(least, most)[is_out]])
        sizes += (totals == 0) @ sums
        sizes *= (totals.clip(least, most) / (sums @ sizes)) @ sums
        return sizes.reshape(count, width), float(np.sum((matrix @ sizes - wanted) ** 2))

    def strode(self, sources: Sources) -> Sources:
        """Levenberg–Marquardt on the positions, with the rates projected out. A stride may cross many cells."""
        damping = 1e-4
        for _ in range(_MOST_STRIDES if len(sources) and self.places.pieces.dimension else 0):
            (weights, targets), columns = self.loss.near(sources.fitted), self.columns(sources)
            is_free = (self.rates.lower < sources.rates) & (sources.rates < self.rates.upper) & (sources.rates != 0)
            basis = np.linalg.qr((columns[is_free, 0] * weights).T)[0]
            slopes = (columns[:, 1:].reshape(-1, len(weights)) * weights).T
            starts, noise = sources.positions, self.variance(sources) ** 0.5
            across = 12**0.5 * noise * np.eye(starts.size)[np.tile(self.places.is_thin, len(starts))]
            left, sizes, right = np.linalg.svd(
                np.vstack([slopes - basis @ (basis.T @ slopes), across]), full_matrices=False
            )
            along = (
                np.concatenate([weights * (targets - sources.fitted), -noise * self.places.off_middle(starts).ravel()])
                @ left
            )
            for _ in range(6):
                shares = sizes / (sizes**2 + damping * sources.misfit + 1e-300)
                if along**2 @ (1 - (1 - shares * sizes) ** 2) < _ROUGH * self.variance(sources):
                    return sources
                steps = ((shares * along) @ right).reshape(starts.shape) * self.places.extents
                moved = self.started(self.spots_at(starts + steps, starts), sources.signs, sources.rates)
                if (gain := self._gain(sources, moved)) > 0:
                    break
                # At least so much that the next stride is about half as long.
                damping = max(
                    6 * damping, (along**2 @ (shares * sizes)) / np.sum((shares * along) ** 2) / sources.misfit
                )
            else:
                return sources
            sources, damping = moved, damping / 5
            if gain < _ROUGH:
                break
        return sources

    def settled(self, sources: Sources) -> Sources:
        """Within given pieces the fit is convex in the corners' weights, which copes with kinks and borders."""
        for _ in range(_MOST_STEPS if len(sources) else 0):
            system, spots = self.loss.near(sources.fitted), sources.spots
            sizes, least = self._weighed(spots, True, sources, *system)
            for index, spot in enumerate(sources.spots):
                if spot.shares.min() > 1e-7 or sources.rates[index] == 0:
                    continue
                for other in (each for found in self.ask(Places.touching, spot.position) for each in found):
                    tried = [*spots[:index], other, *spots[index + 1 :]]
                    found, cost = self._weighed(tried, True, sources, *system)
                    if cost < least:
                        spots, sizes, least = tried, found, cost
            now = np.abs(sources.rates)[:, None] * [spot.shares for spot in spots]
            for share in (1.0, 0.5, 0.2, 0.05):
                moved = self._with_sizes(spots, sources.signs, now + share * (sizes - now))
                if (gain := self._gain(sources, moved)) > 0:
                    sources = moved
                    break
            if gain < _FINE:
                break
        return sources

    def _with_sizes(self, spots: list[Spot], signs: Array, sizes: Array) -> Sources:
        spots = [
            replace(spot, shares=row / row.sum()) if row.any() else spot for spot, row in zip(spots, sizes, strict=True)
        ]
        if self.places.responses.within is not None:
            answers = self.ask(Places.shifted, spots)
            spots = [answers[spot.rank][index] for index, spot in enumerate(spots)]
        return self.sources(spots, signs, signs * sizes.sum(axis=1))
