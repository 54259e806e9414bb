"""How far each point source may be off: its deviations, the maps of the places that fit, and the doubts that remain."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from fem_inverse.core.arrays import Array
from fem_inverse.core.pieces import Pieces
from fem_inverse.fitting.points.appraisal import ANYWHERE
from fem_inverse.fitting.points.choice import Fit
from fem_inverse.records.export import SourceMaps
from fem_inverse.solvers.points import survey
from fem_inverse.solvers.points.descent import Sources
from fem_inverse.solvers.points.search import twins

# The excess of χ² at two deviations.
_TWO_DEVIATIONS = 4.0
# A place that beats all known minima by this much in χ² starts one more descent.
_NEW = 0.3
# The penalty on large rates picks among places that fit alike. It must not hide them from the errors.
_LENIENT = 5.0
# A close-up reaches so many deviations to each side, on at least so many pieces along a line or over an area.
_REACH, _FINE = 4.0, {1: 200, 2: 3000}
# A place is distant beyond so many first-order deviations, cells, and this share of the region.
_DISTANT, _CELLS, _SHARE = 5.0, 2.0, 0.05


def spelled_place(position: Array, sizes: Array) -> str:
    """To about a tenth of the `sizes`."""
    digits = np.ceil(np.log10(np.maximum(np.abs(position), sizes) / sizes)).clip(0, 12).astype(int) + 2
    return "(" + ", ".join(f"{float(f'{x:.{n}g}'):.12g}" for x, n in zip(position, digits, strict=True)) + ")"


class Spread:
    """It runs on rank 0. The sources are numbered by falling size of their rates.

    A deviation is the larger of the first-order one and half the way to the farthest place whose χ² is within 4
    of the fit's. So it holds along curved valleys too, and across separate minima.
    """

    def __init__(self, fit: Fit) -> None:
        self._fit, self._descent, self._sources = fit, fit.best.descent, fit.best.sources
        self._variance, self._order = (
            fit.best.cautious_variance,
            np.argsort(-np.abs(self._sources.rates), kind="stable"),
        )
        self.level = float(special.chdtri(max(self._descent.places.pieces.dimension, 1), 0.05))
        self._descent.ask(survey.forget)
        self._surveys = [self._survey(self._sources, index) for index in range(len(self._sources))]
        self._own = [self._good_places(self._sources, index, each) for index, each in enumerate(self._surveys)]
        self._good = [*self._own]
        for other in fit.minima if len(self._sources) > 1 else ():
            if other is not self._sources and self._excess(other) <= self.level:
                self._add_rival(other)

    def _excess(self, sources: Sources) -> float:
        costs = [self._descent.cost(each, self._variance) for each in (sources, self._sources)]
        return (costs[0] - costs[1]) / self._variance

    def _survey(self, sources: Sources, index: int) -> survey.Survey:
        rates = replace(self._descent.rates, usual=_LENIENT * self._descent.rates.usual)
        trial = replace(self._descent, rates=rates).trial(sources, [index], self._variance, ANYWHERE, 1.0)
        here = float(trial.exact(sources.spots[index].response[None])[0][0])
        return survey.Survey(trial, here - self._excess(sources) * self._variance)

    def _good_places(self, sources: Sources, index: int, question: survey.Survey) -> Array:
        """Rows of coordinates, excess and rate. The first is the source's own."""
        rows = self._descent.ask(survey.good_places, question, max(self.level, _TWO_DEVIATIONS))
        return np.vstack([np.r_[sources.positions[index], self._excess(sources), sources.rates[index]], *rows])

    def _add_rival(self, other: Sources) -> None:
        """A minimum that no source reaches alone, as all have moved together."""
        for index, twin in enumerate(twins(self._descent, self._sources, other)):
            self._good[index] = np.vstack(
                [self._good[index], self._good_places(other, twin, self._survey(other, twin))]
            )

    def better_starts(self) -> list[Sources]:
        """Where the surveys, which miss no piece, have found what the search did not."""
        starts, known = [], min(map(self._excess, self._fit.minima))
        for index, rows in enumerate(self._own):
            best = rows[rows[:, -2].argmin()]
            if best[-2] < known - _NEW:
                spots, signs = [*self._sources.spots], self._sources.signs.copy()
                spots[index], signs[index] = self._descent.spots_at(best[None, :-2])[0], np.sign(best[-1])
                starts.append(self._descent.started(spots, signs))
        return starts

    def _deviations(self) -> Array:
        if not len(self._sources):
            return np.zeros((0, 1))
        (of_noise, of_mesh), places = self._fit.best.deviations(), self._descent.places
        for row, good, spot in zip(of_noise, self._good, self._sources.spots, strict=True):
            reach = np.abs(good[good[:, -2] <= _TWO_DEVIATIONS] - good[0]).max(axis=0)
            row[1:] = (
                np.maximum(np.minimum(row[1:], (reach[:-2] + spot.cell_size) / 2), reach[:-2] / 2) * ~places.is_flat
            )
            row[0] = max(row[0], reach[-1] / 2)
        return np.hypot(of_noise, of_mesh)

    def described(self) -> tuple[list[dict[str, Any]], SourceMaps, list[str]]:
        """The summary's sources, their maps but for the one by cells, and warnings."""
        deviations, sources = self._deviations(), self._sources
        listed = [
            {
                "position": sources.positions[index].tolist(),
                "rate": float(sources.rates[index]) + 0.0,
                "position_deviation": deviations[index, 1:].tolist(),
                "rate_deviation": float(deviations[index, 0]),
            }
            for index in self._order
        ]
        warnings = [
            text.format(f"source {number}" if len(sources) > 1 else "the source")
            for number, index in enumerate(self._order, 1)
            for text in self._doubts(index, deviations[index])
        ]
        return listed, self._maps(deviations), [text[0].upper() + text[1:] for text in warnings]

    def _doubts(self, index: int, deviations: Array) -> list[str]:
        best, spot, rate, rates = (
            self._fit.best,
            self._sources.spots[index],
            self._sources.rates[index],
            self._descent.rates,
        )
        if rate == 0:
            return ["{} has a rate of zero, as no place improves the fit. Its position means nothing."]
        doubts = []
        if (rival := self._distant_place(index)) is not None:
            doubts.append(
                f"{{}} fits nearly as well at {spelled_place(rival[:-2], spot.cell_size)}, with a rate of "
                f"{rival[-1]:.3g}. The map shows all such places; a sensor between them would decide."
            )
        effects = np.sort((rate * spot.response / self._descent.loss.scales(best.sources.fitted)) ** 2)
        if effects[:-1].sum() < _TWO_DEVIATIONS * best.variance < effects[-1] / 4:
            doubts.append("{} rests on one reading, which cannot place it. Check that reading, or try the fit huber.")
        if rate in (rates.lower, rates.upper) or np.isclose(rate, [rates.lower, rates.upper], 1e-5, 0).any():
            doubts += ["the rate of {} lies on its bound."] * (rates.lower < rates.upper)
        elif 2 * deviations[0] > abs(rate):
            doubts.append("the readings hardly determine the rate of {}. Confine it to a region, or add sensors.")
        if self._is_pressed(index):
            doubts.append("{} lies on the rim of the region that was searched, and the readings would put it beyond.")
        return doubts

    def _distant_place(self, index: int) -> Array | None:
        good, places = self._good[index][self._good[index][:, -2] <= self.level], self._descent.places
        near = np.maximum(
            _DISTANT * self._fit.best.deviations()[0][index, 1:], _CELLS * self._sources.spots[index].cell_size
        )
        distant = good[(np.abs(good[:, :-2] - good[0, :-2]) > np.maximum(near, _SHARE * places.extents)).any(axis=1)]
        return distant[distant[:, -2].argmin()] if len(distant) else None

    def _is_pressed(self, index: int) -> bool:
        """Whether a step that is worth a deviation or more would leave the region."""
        descent, sources, spot = self._descent, self._sources, self._sources.spots[index]
        if spot.shares.min() > 1e-7 or len(spot.shares) == 1:
            return False
        weights, targets = descent.loss.near(sources.fitted)
        columns = (
            descent.columns(sources)[index]
            * weights
            * np.r_[abs(sources.rates[index]), 0 * spot.position + ANYWHERE][:, None]
        )
        gradient = columns @ (weights * (targets - sources.fitted))
        step = np.linalg.solve(columns @ columns.T + self._variance * np.eye(len(columns)), gradient)
        move = step[1:] * descent.places.extents
        if gradient @ step < 2 * self._variance or not move.any():
            return False
        move *= 0.01 / np.abs(move / spot.cell_size).max()
        (moved,) = descent.spots_at(spot.position[None] + move, spot.position[None])
        return bool(np.abs((moved.position - spot.position - move) / spot.cell_size).max() > 0.003)

    def _maps(self, deviations: Array) -> SourceMaps:
        ask, places, maps = self._descent.ask, self._descent.places, SourceMaps(self.level, np.zeros(0))
        if not len(self._sources) or not places.is_small:
            return maps
        rows = np.vstack(ask(survey.surveyed))
        table = rows[np.unique(rows[:, :-2], axis=0, return_index=True)[1]]
        overview = [
            *map(Pieces.joined, zip(*ask(survey.overview, self._sources.positions[self._order[0]]), strict=True))
        ]
        close_ups, shown = [], min(places.pieces.dimension, 2)
        for index in self._order if shown else ():
            centre = self._sources.positions[index]
            reach = np.maximum(_REACH * deviations[index, 1:], 1e-3 * self._sources.spots[index].cell_size)
            count = max(sum(ask(survey.window_size, centre, reach)), 1)
            halvings = max(int(np.ceil(np.log2(_FINE[shown] / count) / shown)), 0)
            parts = ask(survey.close_up, self._surveys[index], centre, reach, halvings)
            close_ups.append([*map(Pieces.joined, zip(*parts, strict=True))])
        return replace(maps, table=table, overview=overview, close_ups=close_ups)
