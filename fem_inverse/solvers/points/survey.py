"""How well one of the sources would fit at each other place. Each rank answers for its part of the region."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from fem_inverse.core.arrays import Array
from fem_inverse.core.pieces import Pieces
from fem_inverse.solvers.points.places import Places
from fem_inverse.solvers.points.trial import Trial

_BLOCK_NUMBERS = 2_000_000
# Far above any confidence level, so that a rough excess will do.
_HOPELESS = 300.0


@dataclass(frozen=True)
class Survey:
    """`least` is the trial's cost where the source is now. An excess is a cost above that, in variances."""

    trial: Trial
    least: float

    def rows(self, points: Array, values: Array) -> Array:
        """For each point its coordinates, its excess, and the best rate there."""
        found, variance = np.empty((len(points), 2)), self.trial.variance
        for some in _blocks(len(values), values.shape[1]):
            costs, found[some, 1] = self.trial.exact(values[some], self.least + _HOPELESS * variance)
            found[some, 0] = (costs - self.least) / variance
        return np.hstack([points, found])


def _blocks(count: int, width: int) -> Iterator[slice]:
    step = _BLOCK_NUMBERS // width + 1
    return (slice(start, start + step) for start in range(0, count, step))


def good_places(places: Places, survey: Survey, level: float) -> Array:
    """The rows of a survey for the vertices, and the best place in each piece, whose excess is below `level`.

    The least excess of all surveys so far stays with the places, for the maps.
    """
    pieces = places.pieces
    found = [survey.rows(pieces.points, places.values)]
    is_better = found[0][:, -2] < places.surveyed[:, -2]
    places.surveyed[is_better] = found[0][is_better]
    np.minimum.at(places.by_cell, pieces.parents, found[0][pieces.corners, -2].min(axis=1))
    for some in _blocks(len(pieces) * bool(pieces.dimension), places.values.shape[1] * (pieces.dimension + 1)):
        rows, shares = survey.trial.within(places.values[pieces.corners[some]], 3 * level * survey.trial.variance)
        rows += some.start
        points = (shares[:, None] @ pieces.points[pieces.corners[rows]])[:, 0]
        found.append(survey.rows(points, places.at(rows, points)))
        np.minimum.at(places.by_cell, pieces.parents[rows], found[-1][:, -2])
    return np.vstack([each[each[:, -2] <= level] for each in found])


def forget(places: Places) -> None:
    places.surveyed[:], places.by_cell[:] = np.inf, np.inf


def surveyed(places: Places) -> Array:
    return places.surveyed


def overview(places: Places, centre: Array) -> list[Pieces]:
    """The region with the excess as a last column; or, if it is solid, three cuts through `centre`."""
    return _shown(replace(places.pieces, points=places.surveyed[:, :-1]), centre)


def _shown(pieces: Pieces, centre: Array) -> list[Pieces]:
    return [pieces] if pieces.dimension < 3 else [pieces.section(axis, level) for axis, level in enumerate(centre)]


def _window(places: Places, centre: Array, reach: Array) -> list[Pieces]:
    rows = places.overlapping(centre - reach, centre + reach)
    parts = _shown(replace(places.pieces.among(rows), parents=rows), centre)
    for axis in np.flatnonzero(~places.is_flat).tolist():
        ends = centre[axis] - reach[axis], centre[axis] + reach[axis]
        parts = [part.below(axis, ends[1]).below(axis, ends[0], -1) for part in parts]
    return parts


def window_size(places: Places, centre: Array, reach: Array) -> int:
    return sum(map(len, _window(places, centre, reach)))


def close_up(places: Places, survey: Survey, centre: Array, reach: Array, halvings: int) -> list[Pieces]:
    """As the overview, but within `reach` of the centre, and on finer pieces."""
    found = []
    for part in _window(places, centre, reach):
        for _ in range(halvings):
            part = part.halved()
        homes = np.zeros(len(part.points), int)
        homes[part.corners] = part.parents[:, None]
        found.append(replace(part, points=survey.rows(part.points, places.at(homes, part.points))[:, :-1]))
    return found
