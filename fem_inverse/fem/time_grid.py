"""The steps of a run, and how readings at any times follow from the states after them."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from fem_inverse.core.arrays import Array

# The first steps that are tried. If the readings are evenly spaced and no more than the last, steps end on them.
_FEWEST, _USUAL, _MOST_MATCHED = 12, 32, 200
# Steps of one size before it doubles, on the way from an early first reading.
_PER_SIZE = 4


def even_count(times: Array, most: int = _MOST_MATCHED) -> int | None:
    """The fewest equal steps from 0 that end on all times, if there are no more than `most`."""
    places = (
        np.outer(np.arange(1, most + 1), times / times.max()) if len(np.unique(times)) <= most + 1 else np.zeros((0, 1))
    )
    fitting = np.flatnonzero(np.abs(places - np.rint(places)).max(axis=1) < 1e-6)
    return int(fitting[0]) + 1 if len(fitting) else None


@dataclass(frozen=True)
class TimeGrid:
    """`sizes` has each step. Equal ones are equal to the last bit, so that they share a factorisation."""

    sizes: Array

    @staticmethod
    def even(end: float, step: float) -> TimeGrid:
        count = math.ceil(end / step * (1 - 1e-9))
        return TimeGrid(np.full(count, end / count))

    @staticmethod
    def first(times: Array, least: int) -> TimeGrid:
        """A coarse one, of at least so many steps."""
        end, early = float(times.max()), float(times[times > 0].min())
        if (count := even_count(times)) is not None:
            return TimeGrid.even(end, end / (count * math.ceil(max(_FEWEST, least) / count)))
        sizes = TimeGrid.even(end, end / max(_USUAL, least)).sizes
        # Shorter steps at the start each cost a factorisation, so they are for readings that span decades.
        is_early = np.count_nonzero(times > 0) < _MOST_MATCHED or early < np.median(np.diff(np.sort(times))) / 4
        while is_early and 2 * sizes[0] > early:
            sizes = np.r_[np.repeat(sizes[:_PER_SIZE] / 2, 2), sizes[_PER_SIZE:]]
        return TimeGrid(sizes)

    def halved(self) -> TimeGrid:
        return TimeGrid(np.repeat(self.sizes / 2, 2))

    @property
    def ends(self) -> Array:
        """The start, and the end of each step."""
        return np.r_[0, np.cumsum(self.sizes)]

    def stencils(self, times: Array) -> list[tuple[Array, Array]]:
        """For each of `ends`, the times that it has a share in, and those shares. They interpolate by cubics."""
        ends, count = self.ends, len(self.sizes)
        found: list[list[tuple[int, float]]] = [[] for _ in ends]
        for row, time in enumerate(times):
            after = int(np.clip(np.searchsorted(ends, time), 1, count))
            nearest = after - int(time - ends[after - 1] < ends[after] - time)
            if abs(time - ends[nearest]) <= 1e-6 * self.sizes[after - 1]:
                found[nearest].append((row, 1.0))
                continue
            # The start may not suit the equation, as with a pressure or a jump, so it serves only where it must.
            first = max(min(after - 2, count - 3), int(after > 1))
            nodes = np.arange(first, min(first + 4, count + 1))
            for node in nodes:
                others = ends[nodes[nodes != node]]
                found[node].append((row, float(np.prod((time - others) / (ends[node] - others)))))
        return [(np.array([row for row, _ in each], int), np.array([share for _, share in each])) for each in found]
