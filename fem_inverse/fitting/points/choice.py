"""The choices that the readings make: of the kind of error, of sources or sinks, and of their number."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from fem_inverse.core.progress import progress
from fem_inverse.fitting.data_terms import DataTerm, Huber
from fem_inverse.fitting.methods.surrogates import MEDIAN_SIZE
from fem_inverse.fitting.points.appraisal import Appraisal
from fem_inverse.solvers.points.descent import Descent, Sources
from fem_inverse.solvers.points.search import gain_of_a_sink, refined, ridge, search

MOST_SOURCES = 8
# Chance must explain a gain less often than this for a first source, for a further one, and for a sink.
FIRST, FURTHER, _SINK = 5e-3, 2e-3, 1e-4
# Among minima whose χ² is within this of the least, the evidence decides.
_RIVALS = 10.0
# It must be better by so much, for a minimum that a ridge of this height in χ² parts from the deepest.
_CLEARLY, _RIDGE = 2.0, 4.0
_HUBER_ROUNDS = 6
# A sink is sought if one more would gain this much in χ².
_HINT = 8.0
# A fit that leaves less than this share of the misfit without any source does not lack several.
_NEARLY_MET = 1e-3
# Sources whose rates cannot be told from zero are what a mesh's error makes. They do not count below this share of
# the greatest rate, and else only if they explain more than this multiple of that error.
_NEGLIGIBLE, _AMPLY = 0.02, 4.0


@dataclass(frozen=True)
class Kind:
    """A kind of error: the descent that has its loss, and what it must gain in −2·log evidence to be chosen."""

    descent: Descent
    handicap: float = 0.0


@dataclass(frozen=True)
class Fit:
    """The likeliest of some minima, all with one kind of error."""

    kind: Kind
    best: Appraisal
    minima: list[Sources]

    @property
    def surprise(self) -> float:
        return self.best.surprise(self.best.variance) + self.kind.handicap


class Chooser:
    """It runs on rank 0. With `may_sink`, a rate may be negative if the readings plainly ask for that.

    Attributes:
        fits: The best fit of each number of sources so far, from none.
    """

    def __init__(self, kinds: list[Kind], term: DataTerm, noise: float | None, may_sink: bool) -> None:
        self._kinds, self._term, self._noise, self._may_sink = kinds, term, noise, may_sink
        nothing = kinds[0].descent.started([], np.zeros(0))
        self.fits = [self._fit(kinds[0], [nothing], None)]
        self._plain, self._signed = self.fits[0], [nothing]

    def _fit(self, kind: Kind, seeds: Sequence[Sources], smaller: Sequence[Sources] | None) -> Fit:
        """By a search if there are `smaller` minima to start from, and else from the seeds alone."""
        descent, term = kind.descent, self._term
        for turn in range(_HUBER_ROUNDS):
            minima = search(descent, smaller, seeds) if smaller and turn < 3 else refined(descent, seeds)
            fit = self.judged(replace(kind, descent=descent), minima)
            if not (isinstance(term, Huber) and term.needs_scale):
                break
            threshold, before = term.scaled(self._robust_noise(fit.best)).threshold, descent.loss.threshold
            if threshold and before and abs(np.log(threshold / before)) < 0.1:
                break
            descent, seeds = replace(descent, loss=replace(descent.loss, threshold=threshold)), minima
        return fit

    @staticmethod
    def _robust_noise(fit: Appraisal) -> float:
        """The smallest residuals are those that the fit has met, and say nothing."""
        sizes = np.sort(np.abs(fit.residuals[fit.descent.loss.is_exact | (fit.residuals != 0)]))
        middle = np.median(sizes[-max(round(fit.freedom), 1) :]) if len(sizes) else 0.0
        return max(float(middle) / MEDIAN_SIZE, fit.descent.least_variance**0.5)

    def judged(self, kind: Kind, minima: list[Sources]) -> Fit:
        """The deepest minimum, unless the evidence is clearly for another basin. Ripples of the mesh make none."""
        best = Appraisal(kind.descent, minima[0], self._noise)
        variance = best.variance
        for each in minima[1:]:
            rival = Appraisal(kind.descent, each, self._noise)
            is_close = each.misfit <= minima[0].misfit + _RIVALS * variance
            if is_close and rival.surprise(variance) < best.surprise(variance) - _CLEARLY:
                best = rival if ridge(kind.descent, best.sources, each) > _RIDGE * variance else best
        return Fit(kind, best, minima)

    def _likeliest(self, first: Fit, smaller: Sequence[Sources]) -> Fit:
        """Of all kinds of error, with the bounds of `first`. One source is cheap enough for a search with each."""
        rates, knee, is_single = first.kind.descent.rates, first.kind.descent.loss.knee, not len(smaller[0])
        kinds = [
            replace(k, descent=replace(k.descent, rates=rates)) for k in self._kinds if k.descent.loss.knee != knee
        ]
        fits = [first, *(self._fit(kind, first.minima[:2], smaller if is_single else None) for kind in kinds)]
        best = min(fits, key=lambda fit: fit.surprise)
        return best if best is first or is_single else self._fit(best.kind, best.minima, smaller)

    def extend(self) -> None:
        """Fit one source more."""
        progress(f"searching for {len(self.fits)} point sources")
        smaller = self._plain.minima
        self._plain = fit = self._likeliest(self._fit(self._plain.kind, [], smaller), smaller)
        self.fits.append(self._with_sinks(fit) if self._may_sink else fit)

    def _with_sinks(self, fit: Fit) -> Fit:
        """The same fit, unless one that may have sinks is plainly better."""
        best, smaller, self._signed = fit.best, self._signed, fit.minima
        descent = replace(best.descent, rates=replace(best.descent.rates, lower=-np.inf))
        if gain_of_a_sink(descent, best.sources, best.variance) < min(_HINT, 0.3 * best.freedom):
            return fit
        self._signed = search(descent, smaller, fit.minima[:1], thorough=False)
        if (self._signed[0].rates >= 0).all() or self._signed[0].misfit > best.sources.misfit - best.variance:
            return fit
        signed = self.judged(replace(fit.kind, descent=descent), self._signed)
        if chance(fit, signed) > 0.5 and best.sources.rates.any():
            return fit
        signed = self._likeliest(self._fit(signed.kind, signed.minima, smaller), smaller)
        self._signed, level = signed.minima, _SINK if best.sources.rates.any() else FIRST
        return signed if (signed.best.sources.rates < 0).any() and chance(fit, signed) < level else fit

    def given(self, count: int) -> Fit:
        while len(self.fits) <= count:
            self.extend()
        return self.fits[count]

    def counted(self, most: int) -> Fit:
        """The fewest sources that no more beat."""
        count = 0
        while (larger := self._better_count(count, most)) is not None:
            count = larger
        return self.fits[count]

    def _better_count(self, count: int, most: int) -> int | None:
        """Where the noise is estimated it looks two ahead, since sources that are still missing pass for noise."""
        fit = self.fits[count]
        if count == most or (count and _of_mesh(fit.best, 1.0) >= 0.9 * fit.best.sources.misfit):
            return None
        step = chance(fit, self.given(count + 1))
        if step < (FURTHER if count else FIRST) or (not count and self.is_one_sided()):
            return count + 1
        is_nearly_met = fit.best.sources.misfit < _NEARLY_MET * fit.best.descent.loss(fit.best.descent.background)
        if count + 2 > most or not fit.best.is_estimated or (is_nearly_met and step > 0.1):
            return None
        return count + 2 if chance(fit, self.given(count + 2)) < FURTHER else None

    def is_one_sided(self) -> bool:
        """Noise of an unknown size would not put so many readings on one side of the background."""
        residuals = self.fits[0].best.residuals
        is_alike = abs(np.sign(residuals).sum()) == np.count_nonzero(residuals) >= 5
        return self._noise is None and bool(is_alike and self.fits[1].best.sources.rates.any())


def chance(simple: Fit, rich: Fit) -> float:
    """How often noise alone would let the richer fit gain so much, by the F or the χ² test.

    What the mesh's error could explain does not count. Nor does the reading that gains most, unless the simple
    fit has no source: one source beside a sensor meets any single reading.
    """
    best, descent = rich.best, rich.best.descent
    rival = refined(replace(descent, rates=simple.best.descent.rates), simple.minima)[0]
    loss, freedom = descent.loss, best.freedom
    if rival.rates.any():
        gains = loss.costs(loss.residuals(rival.fitted)) - loss.costs(best.residuals)
        is_left = np.arange(len(gains)) == gains.argmax()
        loss = replace(loss, low=np.where(is_left, -np.inf, loss.low), high=np.where(is_left, np.inf, loss.high))
        rival = refined(replace(descent, loss=loss, rates=simple.best.descent.rates), [rival])[0]
    of_mesh, rates = 0.0, np.abs(best.sources.rates)
    if rival.rates.any():
        is_vague = rates < 2 * np.hypot(*best.deviations())[:, 0]
        if is_vague.any() and rates[is_vague].min() < _NEGLIGIBLE * rates.max():
            return 1.0
        of_mesh = _of_mesh(Appraisal(replace(descent, loss=loss), rival, None), _AMPLY if is_vague.any() else 1.0)
    ratio = max(rival.misfit - loss(best.sources.fitted) - of_mesh, 0.0) / best.variance
    # Even among single places, the search picks the best of many.
    added = max(max(len(best.sources) - len(rival), 1) * (descent.places.pieces.dimension + 1), 2)
    return float(special.fdtrc(added, freedom, ratio / added) if best.is_estimated else special.chdtrc(added, ratio))


def _of_mesh(fit: Appraisal, factor: float) -> float:
    """The part of the misfit that errors of up to twice `factor` times the mesh's estimate would explain."""
    return float(fit.descent.loss.costs(np.minimum(2 * factor * fit.mesh_errors, np.abs(fit.residuals))).sum())
