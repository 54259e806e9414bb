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
from fem_inverse.solvers.points.search import refined, search

MOST_SOURCES = 8
# Chance must explain a gain less often than this for a first source, for a further one, and for a sink.
FIRST, FURTHER, _SINK = 5e-3, 2e-3, 1e-4
# Among minima whose χ² is within this of the least, the evidence decides.
_RIVALS = 10.0
_HUBER_ROUNDS = 6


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
        rivals = [Appraisal(kind.descent, each, self._noise) for each in minima]
        variance = rivals[0].variance
        limit = minima[0].misfit + _RIVALS * variance
        best = min((each for each in rivals if each.sources.misfit <= limit), key=lambda each: each.surprise(variance))
        return Fit(kind, best, minima)

    def _likeliest(self, first: Fit, smaller: Sequence[Sources]) -> Fit:
        """Of all kinds of error, with the bounds of `first`. One source is cheap enough for a search with each."""
        rates, knee, is_single = first.kind.descent.rates, first.kind.descent.loss.knee, not len(smaller[0])
        kinds = [
            replace(k, descent=replace(k.descent, rates=rates)) for k in self._kinds if k.descent.loss.knee != knee
        ]
        fits = [first, *(self._fit(kind, first.minima, smaller if is_single else None) for kind in kinds)]
        best = min(fits, key=lambda fit: fit.surprise)
        return best if best is first or is_single else self._fit(best.kind, best.minima, smaller)

    def extend(self) -> None:
        """Fit one source more."""
        progress(f"searching for {len(self.fits)} point sources")
        smaller = self._plain.minima
        self._plain = fit = self._likeliest(self._fit(self._plain.kind, [], smaller), smaller)
        if self._may_sink:
            descent = replace(fit.kind.descent, rates=replace(fit.kind.descent.rates, lower=-np.inf))
            smaller, self._signed = self._signed, search(descent, self._signed, fit.minima[:1], thorough=False)
            signed = self.judged(replace(fit.kind, descent=descent), self._signed)
            if (
                signed.best.sources.rates < 0
            ).any() and signed.best.sources.misfit < fit.best.sources.misfit - 4 * signed.best.variance:
                signed = self._likeliest(self._fit(signed.kind, signed.minima, smaller), smaller)
                self._signed = signed.minima
                is_plain = (signed.best.sources.rates < 0).any() and chance(fit, signed) < _SINK
                is_alone = len(self.fits) == 1 and not fit.best.sources.rates.any()
                fit = signed if is_plain or (is_alone and chance(fit, signed) < 0.1) else fit
        self.fits.append(fit)

    def given(self, count: int) -> Fit:
        while len(self.fits) <= count:
            self.extend()
        return self.fits[count]

    def counted(self, most: int) -> tuple[Fit, list[float]]:
        """The fewest sources that no more beat, and the chance of each step that was taken, and of the next.

        It looks two ahead, since sources that are still missing pass for noise.
        """
        count, chances = 0, []
        while True:
            ahead = []
            for larger in range(count + 1, min(count + 2, most) + 1):
                ahead.append(chance(self.fits[count], self.given(larger)))
                if ahead[-1] < (FURTHER if larger > 1 else FIRST) or (larger == 1 and self.is_one_sided()):
                    count, chances = larger, [*chances, ahead[-1]]
                    break
                if not self.fits[count].best.is_estimated:
                    return self.fits[count], [*chances, *ahead]
            else:
                return self.fits[count], [*chances, *ahead[:1]]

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
    of_mesh = loss.costs(np.minimum(best.mesh_errors, np.abs(loss.residuals(rival.fitted)))).sum() * rival.rates.any()
    ratio = max(rival.misfit - loss(best.sources.fitted) - of_mesh, 0.0) / best.variance
    added = max(len(best.sources) - len(rival), 1) * (descent.places.pieces.dimension + 1)
    # Even among single places, the search picks the best of many.
    added = max(added, 2)
    return float(special.fdtrc(added, freedom, ratio / added) if best.is_estimated else special.chdtrc(added, ratio))
