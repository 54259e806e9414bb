"""One rank's part of the region, and the way in which rank 0 asks all parts a question."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any, TypeVar

from mpi4py import MPI

import numpy as np

from fem_inverse.core.arrays import Array
from fem_inverse.core.parallel import bounding_box, joined, largest, together, total
from fem_inverse.core.responses import Responses
from fem_inverse.solvers.points.trial import Trial

T = TypeVar("T")
# Calls a function of `Places` and further arguments on every rank, and returns their answers.
Ask = Callable[..., list[Any]]

# So many vertices, picked at random, stand for the whole region.
_SAMPLE = 600
# By the region's dimension, the boxes along each axis of which a scan reports the best vertex.
_BOXES = (24, 64, 24, 10)
_NEAREST_PIECES = 12
_THIN = 0.05
_MOST_GATHERED = 2_000_000
# The step of the central differences within a piece, as a share of its size.
_STEP = 0.01
_EDGES = [np.array([*combinations(range(count), 2)], int).reshape(-1, 2).T for count in range(1, 5)]


@dataclass(frozen=True)
class Spot:
    """A place in a piece, as the `shares` of its `corners`.

    Attributes:
        values: The responses at the corners. If they are not linear, those of their tangent plane at this place.
        inverse: Turns differences along the piece's edges into a gradient, in units of the region's extents.
    """

    rank: int
    piece: int
    corners: Array
    shares: Array
    values: Array
    inverse: Array
    cell_size: Array

    @property
    def position(self) -> Array:
        return self.corners[0] + self.shares @ (self.corners - self.corners[0])

    @property
    def response(self) -> Array:
        return self.shares @ self.values

    @property
    def slopes(self) -> Array:
        """A row for each axis."""
        return self.inverse @ (self.values[1:] - self.values[0])


class Places:
    """Building it is collective, and nothing else is.

    Attributes:
        low, high: The corners of the box around the whole region.
        extents: Its sides. Where it is flat, the longest of them.
        is_thin: The axes across a strip or a layer.
        sample: Some vertices from all ranks, and `sampled` their responses.
        sensitivity: The mean size of the responses.
        is_small: Whether rank 0 may gather its vertices for the maps.
        surveyed, by_cell: What the surveys have found at each vertex, and in each cell.
    """

    def __init__(self, comm: MPI.Comm, responses: Responses) -> None:
        self.comm, self.responses, self.pieces, self.values = comm, responses, responses.pieces, responses.values
        points = self.pieces.points
        self.low, self.high = bounding_box(comm, points)
        sides = self.high - self.low
        self.is_flat = sides <= 1e-9 * sides.max() + 1e-13 * np.abs(self.high).max()
        self.extents = np.where(self.is_flat, sides.max() or 1.0, sides)
        self.is_thin = ~self.is_flat & (sides < _THIN * sides.max())
        self._ends = [np.array([end(x[self.pieces.corners], axis=1) for x in points.T]) for end in (np.min, np.max)]
        self._slack = 1e-11 * self.extents + 1e-15 * np.abs(self.high)
        lots = self._lots(points)
        drawn = np.argsort(lots)[:_SAMPLE]
        kept = np.unique(joined(comm, lots[drawn]), return_index=True)[1][:_SAMPLE]
        self.sample, self.sampled = joined(comm, points[drawn])[kept], joined(comm, self.values[drawn])[kept]
        self._divide()
        greatest = largest(comm, np.linalg.norm(self.values, axis=1))
        self.sensitivity = max(float(np.linalg.norm(self.sampled, axis=1).mean()), greatest / _SAMPLE)
        self.is_small = total(comm, len(points)) <= _MOST_GATHERED
        self.surveyed = np.full((len(points), len(sides) + 2), np.inf)
        self.by_cell = np.full(len(responses.cell_sizes), np.inf)

    def _lots(self, points: Array) -> Array:
        """A random number for each place, which is the same on any number of ranks and in any unit."""
        lots = np.zeros(len(points), np.uint64)
        for steps in ((points - self.low) / self.extents * 2**22 + np.pi % 1).astype(np.uint64).T:
            lots = (lots + steps + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
            lots = (lots ^ (lots >> np.uint64(31))) * np.uint64(0xBF58476D1CE4E5B9)
            lots ^= lots >> np.uint64(29)
        return lots

    def _divide(self) -> None:
        """Into boxes that are small where the cells are."""
        shares = np.linspace(0, 1, _BOXES[self.pieces.dimension] + 1)[1:-1]
        walls = [np.unique(np.quantile(x, shares, method="lower")) for x in self.sample.T]
        walls = [
            wall[: 0 if flat else None] + 1e-7 * side
            for wall, flat, side in zip(walls, self.is_flat, self.extents, strict=True)
        ]
        self.grid = tuple(len(wall) + 1 for wall in walls)
        places = [np.searchsorted(wall, x) for wall, x in zip(walls, self.pieces.points.T, strict=True)]
        self._boxes = np.ravel_multi_index(places, self.grid)

    def off_middle(self, points: Array) -> Array:
        """How far across a thin region each point lies from its middle, in deviations of an even spread."""
        return (12**0.5 * (points - (self.low + self.high) / 2) / self.extents)[..., self.is_thin]

    def scan(self, trial: Trial) -> Array:
        """For the best vertex of each box, a row of its cost, its rate, its box and its coordinates."""
        costs, rates = trial.quick(self.values)
        least = np.full(np.prod(self.grid), np.inf)
        np.minimum.at(least, self._boxes, costs)
        rows = np.flatnonzero((costs == least[self._boxes]) & (rates != 0))
        return np.column_stack([costs[rows], rates[rows], self._boxes[rows], self.pieces.points[rows]])

    def overlapping(self, low: Array, high: Array) -> Array:
        """The pieces whose own boxes meet this one."""
        (first, last), low, high = self._ends, low - self._slack, high + self._slack
        rows = np.flatnonzero((first[0] <= high[0]) & (last[0] >= low[0]))
        for axis in range(1, len(low)):
            rows = rows[(first[axis, rows] <= high[axis]) & (last[axis, rows] >= low[axis])]
        return rows

    def nearest(self, starts: Array, targets: Array) -> list[tuple[float, Spot | None]]:
        """The place of the region that is about nearest to each target, on the way from a start within it."""
        found: list[tuple[float, Spot | None]] = []
        for start, target in zip(starts, targets.clip(self.low, self.high), strict=True):
            rows = self.overlapping(target, target)
            gaps, shares, inverses = self._projected(rows, target, False)
            if gaps.min(initial=np.inf) > 1e-9:
                rows = self.overlapping(np.minimum(start, target), np.maximum(start, target))
                apart = np.maximum(self._ends[0][:, rows].T - target, target - self._ends[1][:, rows].T).clip(0)
                rows = rows[np.argsort(((apart / self.extents) ** 2).sum(axis=1))[:_NEAREST_PIECES]]
                gaps, shares, inverses = self._projected(rows, target, True)
            best = int(gaps.argmin()) if len(rows) else None
            found.append(
                (np.inf, None) if best is None else (gaps[best], self._spot(rows[best], shares[best], inverses[best]))
            )
        return found

    def touching(self, position: Array) -> list[Spot]:
        """The same place in each piece that has it."""
        rows = self.overlapping(position, position)
        gaps, shares, inverses = self._projected(rows, position, False)
        kept = gaps <= 10 * np.linalg.norm(self._slack / self.extents)
        return [*map(self._spot, rows[kept], shares[kept], inverses[kept])]

    def shifted(self, spots: list[Spot]) -> list[Spot | None]:
        """With the responses for their new shares, if they are on this rank."""
        return [self._spot(s.piece, s.shares, s.inverse) if s.rank == self.comm.rank else None for s in spots]

    def around(self, low: Array, high: Array) -> Array:
        """A row of coordinates and responses for each vertex of the pieces that meet this box."""
        rows = np.unique(self.pieces.corners[self.overlapping(low, high)])
        return np.hstack([self.pieces.points[rows], self.values[rows]])

    def at(self, rows: Array, points: Array) -> Array:
        """The responses at points in these pieces."""
        if self.responses.within is not None:
            return self.responses.within(self.pieces.parents[rows], points)
        offsets = (self.pieces.points[self.pieces.corners[rows]] - points[:, None]) / self.extents
        return (_shares(offsets)[0][:, None] @ self.values[self.pieces.corners[rows]])[:, 0]

    def _projected(self, rows: Array, target: Array, by_edges: bool) -> tuple[Array, Array, Array]:
        offsets = (self.pieces.points[self.pieces.corners[rows]] - target) / self.extents
        shares, inverses = _shares(offsets)
        shares = np.maximum(shares, 0.0)
        options = (shares / shares.sum(axis=1, keepdims=True))[:, None]
        if by_edges and self.pieces.dimension > 1:
            first, second = _EDGES[self.pieces.dimension]
            edges, unit = offsets[:, second] - offsets[:, first], np.eye(shares.shape[1])
            along = (-(offsets[:, first] * edges).sum(axis=2) / (edges**2).sum(axis=2)).clip(0, 1)[..., None]
            options = np.concatenate([options, (1 - along) * unit[first] + along * unit[second]], axis=1)
        gaps = np.sqrt(((options @ offsets) ** 2).sum(axis=2))
        best = np.arange(len(rows)), gaps.argmin(axis=1)
        return gaps[best], options[best], inverses

    def _spot(self, piece: int, shares: Array, inverse: Array) -> Spot:
        rows, cell, within = self.pieces.corners[piece], self.pieces.parents[piece], self.responses.within
        corners, size = self.pieces.points[rows], self.responses.cell_sizes[cell]
        spot = Spot(self.comm.rank, int(piece), corners, shares, self.values[rows], inverse, size)
        if within is None:
            return spot
        steps = _STEP * (corners - spot.position)
        values = within(np.full(2 * len(rows) + 1, cell), spot.position + np.vstack([steps, -steps, 0 * size]))
        slopes = (values[: len(rows)] - values[len(rows) : -1]) / (2 * _STEP)
        return replace(spot, values=values[-1] + slopes - shares @ slopes)


def _shares(offsets: Array) -> tuple[Array, Array]:
    """The weights of each simplex's corners at the point of its plane that is nearest to the origin."""
    edges = offsets[:, 1:] - offsets[:, :1]
    across = edges.transpose(0, 2, 1)
    try:
        inverses = np.linalg.inv(edges) if edges.shape == across.shape else across @ np.linalg.inv(edges @ across)
    except np.linalg.LinAlgError:
        inverses = np.linalg.pinv(edges)
    others = -(offsets[:, :1] @ inverses)[:, 0]
    return np.concatenate([1 - others.sum(axis=1, keepdims=True), others], axis=1), inverses


def led(places: Places, work: Callable[[Ask], T]) -> T:
    """Rank 0 does `work`, and the others answer what it asks, so that no two ranks can take different branches.

    Collective. Every rank gets the outcome, value or error.
    """
    comm = places.comm
    if comm.size == 1:
        return work(lambda question, *arguments: [question(places, *arguments)])

    def answered(question: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
        try:
            answer = question(places, *arguments)
        except Exception as error:
            answer = error
        return comm.gather(answer)

    def ask(question: Callable[..., Any], *arguments: Any) -> list[Any]:
        answers = answered(*comm.bcast((question, arguments)))
        for answer in answers:
            if isinstance(answer, Exception):
                raise answer
        return answers

    value = None
    while comm.rank > 0 and (request := comm.bcast(None)) is not None:
        answered(*request)
    with together(comm):
        if comm.rank == 0:
            try:
                value = work(ask)
            finally:
                comm.bcast(None)
    return comm.bcast(value)
