"""The method for point sources. It needs no prior and no α."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from fem_inverse.core.arrays import Array
from fem_inverse.core.errors import InputError
from fem_inverse.core.parallel import joined
from fem_inverse.core.responses import HasResponses
from fem_inverse.fitting.data_terms import DataTerm, Huber
from fem_inverse.fitting.methods.method import Method
from fem_inverse.fitting.number_errors import pattern_warnings
from fem_inverse.fitting.points.appraisal import Appraisal
from fem_inverse.fitting.points.choice import MOST_SOURCES, Chooser, Fit, Kind, chance
from fem_inverse.fitting.points.kinds import common_share, explained_errors, kinds_of_error
from fem_inverse.fitting.points.spread import Spread
from fem_inverse.fitting.rules.rule import Choice, Outcome, Rule
from fem_inverse.records.export import SourceMaps
from fem_inverse.solvers.minimiser import Point
from fem_inverse.solvers.points.descent import Descent, Sources
from fem_inverse.solvers.points.loss import Loss
from fem_inverse.solvers.points.places import Ask, Places, led
from fem_inverse.solvers.points.search import refined
from fem_inverse.solvers.points.trial import Rates
from fem_inverse.solvers.setting import Setting

# A rate begins to count against its place at this multiple of what a place of average sensitivity would need.
_USUAL = 3.0
_UNEXPLAINED = 0.5


@dataclass
class _Found:
    """What rank 0 tells the others."""

    sources: Sources
    scales: Array
    noise: float
    details: dict[str, Any]
    explanation: str
    warnings: list[str]
    history: list[dict[str, Any]]


@dataclass
class Points(Method):
    """`count` is None if the readings decide it. `share` is the size of relative errors, if that was stated.

    Afterwards `maps` has the places that fit nearly as well.
    """

    count: int | None
    share: float | None = None
    lower: float | None = None
    upper: float | None = None
    maps: SourceMaps = field(default_factory=lambda: SourceMaps(0.0, np.zeros(0)))
    name = "points"

    def solve(self, setting: Setting, term: DataTerm, rule: Rule, noise: float | None) -> Outcome:
        model, comm = setting.model, setting.comm
        assert isinstance(model, HasResponses)
        used, noise = joined(comm, setting.used), noise or self.share
        vectors = *(setting.limits or [setting.measured] * 2), setting.measured, setting.errors, model.background
        low, high, measured, errors, background = (joined(comm, each)[used] for each in vectors)
        self._require_readings(int(np.sum(low == high) if noise is None else len(low)), model.freedom, noise)
        places = Places(comm, model.responses(np.flatnonzero(used)))
        share, has_threshold = self.share, isinstance(term, Huber) and not term.needs_scale
        if not (setting.same_errors or has_threshold) and (stated := common_share(measured, errors, low == high)):
            noise = share = stated * (noise or 1.0)
        term = term if noise is None else term.scaled(noise)
        loss = Loss(low, high, measured, errors, threshold=term.threshold if isinstance(term, Huber) else None)
        is_open = setting.same_errors and noise is None and loss.threshold is None

        def work(ask: Ask) -> _Found:
            descent = Descent(places, ask, background, loss, self._rates(places, measured - background), 0.0)
            return self._found(kinds_of_error(descent, noise, model.least_noise, share, is_open), term, noise)

        found = led(places, work)
        sources, self.maps = found.sources, replace(self.maps, by_cell=places.by_cell)
        mine = [index for index, spot in enumerate(sources.spots) if spot.rank == comm.rank]
        cells = places.pieces.parents[[sources.spots[index].piece for index in mine]]
        solution = model.field(cells, sources.positions[mine], sources.rates[mine])
        scales = np.ones(len(used))
        scales[used] = found.scales
        unit = share or 1.0
        setting.errors, misfit = unit * scales[setting.space.owned], (sources.misfit / len(low)) ** 0.5 / unit
        point = Point(np.nan, misfit, np.nan, model(solution), solution=solution)
        warnings = found.warnings + pattern_warnings(setting, setting.residual(point.predicted))
        choice = Choice(point, found.explanation, found.noise / unit, warnings)
        return Outcome(choice, setting, found.history, found.details, "no other places fit better")

    def _require_readings(self, readings: int, freedom: int, noise: float | None) -> None:
        count = self.count or 1
        remedies = "give the noise, " * (noise is None) + "ask for fewer, " * (count > 1)
        if readings < (needed := count * freedom + (noise is None)):
            raise InputError(
                f"{count} point source{'s need' if count > 1 else ' needs'} {needed} readings"
                f"{' that are numbers' * (noise is None)} or more, and there are {readings}; "
                f"{remedies}{'or ' * bool(remedies)}confine the search to a line"
            )

    def _rates(self, places: Places, signal: Array) -> Rates:
        upper = np.inf if self.upper is None else self.upper
        lower = self.lower if self.lower is not None else 0.0 if upper > 0 else -np.inf
        return Rates(lower, upper, _USUAL * (float(np.linalg.norm(signal)) or 1.0) / places.sensitivity)

    def _found(self, kinds: list[Kind], term: DataTerm, noise: float | None) -> _Found:
        descent = kinds[0].descent
        may_sink = self.lower is None and descent.rates.lower == 0
        chooser = Chooser(kinds, term, noise, may_sink)
        fit, explanation, warnings = self._counted(chooser, descent)
        spread = Spread(fit)
        if starts := spread.better_starts():
            fit = chooser.judged(fit.kind, refined(fit.best.descent, [*fit.minima, *starts]))
            spread = Spread(fit)
        listed, self.maps, doubts = spread.described()
        best, loss, level = fit.best, fit.best.descent.loss, fit.best.variance**0.5
        warnings += _doubts_of(best, may_sink)
        likeliest = noise**2 if noise else max(best.sources.misfit / len(loss.low), best.descent.least_variance)
        details = {
            "method": self.name,
            "sources": listed,
            "errors": "absolute" if loss.knee is None else "relative",
            "fit_explanation": explained_errors(best, len(kinds) > 1 and noise is None),
            "chi_square": best.sources.misfit / (noise**2 if noise else best.variance),
            "log_likelihood": -0.5 * best.deviance(likeliest),
            **({} if loss.threshold is None else {"huber_threshold": loss.threshold}),
        }
        history = [
            {"sources": count, "residual_rms": float(np.sqrt(np.mean(misses**2)))}
            for count, each in enumerate(chooser.fits)
            for misses in [each.best.sources.fitted - each.best.sources.fitted.clip(loss.low, loss.high)]
        ]
        scales = loss.scales(best.sources.fitted)
        return _Found(best.sources, scales, level, details, explanation, warnings + doubts, history)

    def _counted(self, chooser: Chooser, descent: Descent) -> tuple[Fit, str, list[str]]:
        """The fit, why it has so many sources, and any warning."""
        if self.count is not None:
            fit, fewer = chooser.given(self.count), self.count - 1
            is_needed = chance(chooser.fits[fewer], fit) < 0.05 or (not fewer and chooser.is_one_sided())
            doubt = f"The readings are met nearly as well with {_sources(fewer)}; try auto for their number."
            return fit, "The number of sources was given.", [doubt] * (not is_needed)
        room = (len(descent.background) - 2) // (descent.places.pieces.dimension + 1)
        fit = chooser.counted(most := max(min(room, MOST_SOURCES), 1))
        count, warnings = len(fit.best.sources), []
        reason = f"The readings show {_sources(count)}: a fit with fewer is clearly worse."
        if not count:
            reason = "No source gains more than noise would let it."
        elif count < most:
            reason += " One more gains no more than noise, the mesh's error or a single reading can explain."
        else:
            limit = "it tries no more" if most == MOST_SOURCES else "there are too few readings to test for more"
            warnings.append(f"The search stopped at {_sources(count)}, as {limit}.")
        return fit, reason, warnings


def _doubts_of(fit: Appraisal, may_sink: bool) -> list[str]:
    loss, fitted, doubts = fit.descent.loss, fit.sources.fitted, []
    if may_sink and (fit.sources.rates < 0).any():
        doubts.append(
            "The readings ask for a sink, which has a negative rate. If there can be none, check the boundary "
            "values and the coefficients, or give a lower bound of 0."
        )
    if fit.noise is not None and fit.exceeds_noise:
        doubts.append(
            f"The residuals are {fit.variance**0.5 / fit.noise:.3g} times the stated errors, so the deviations were "
            "widened by as much. There may be more sources, or the model may be off."
        )
    left, before = (np.linalg.norm(each - each.clip(loss.low, loss.high)) for each in (fitted, fit.descent.background))
    if fit.has_outlier:
        doubts.append("A reading or two are missed by far more than the rest; see fit.csv, or try the fit huber.")
    elif fit.noise is None and loss.threshold is None and fit.sources.rates.any() and left > _UNEXPLAINED * before:
        doubts.append(
            f"The fit misses the readings by {left / before:.0%} of their size. Unless they are that noisy, check the "
            "region, the number of sources, the coefficients and the boundary values."
        )
    return doubts


def _sources(count: int) -> str:
    return ("no source", "one source", f"{count} sources")[min(count, 2)]
