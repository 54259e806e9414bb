"""The steps of a run, and how readings at any times follow from the states after them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from fem_inverse.core.arrays import Array

# The first steps that are tried. If the readings are evenly spaced and no more than the last, steps end on them.
_FEWEST, _USUAL, _MOST_MATCHED = 12, 32, 200
# Steps of one size before it doubles, on the way from an early first reading.
_PER_SIZE = 4
# Times that differ by this share of the run differ by rounding alone.
SIMULTANEOUS = 1e-10


def even_count(times: Array, most: int = _MOST_MATCHED) -> int | None:
    """The fewest equal steps from 0 that end on all times, if there are no more than `most`."""
    places = (
        np.outer(np.arange(1, most + 1), times / times.max()) if len(np.unique(times)) <= most + 1 else np.zeros((0, 1))
    )
    fitting = np.flatnonzero(np.abs(places - np.rint(places)).max(axis=1) < 1e-6)
    return int(fitting[0]) + 1 if len(fitting) else None


def distinct_jumps(times: Sequence[float], end: float) -> list[float]:
    """Those within the run, rising."""
    rising = np.sort([0.0, *(time for time in times if 0 < time < end * (1 - SIMULTANEOUS))])
    return rising[1:][np.diff(rising) > SIMULTANEOUS * end / 2].tolist()


@dataclass(frozen=True)
class TimeGrid:
    """`sizes` has each step. Equal ones are equal to the last bit, so that they share a factorisation.

    `restarts` are the steps that begin with a jump in the load, as when a pump stops.
    """

    sizes: Array
    restarts: tuple[int, ...] = ()

    @staticmethod
    def even(end: float, step: float) -> TimeGrid:
        count = math.ceil(end / step * (1 - 1e-9))
        return TimeGrid(np.full(count, end / count))

    @staticmethod
    def first(times: Array, least: int, jumps: Sequence[float] | None = None) -> TimeGrid:
        """A coarse one, of at least so many steps. With `jumps`, even none, the load also jumps at the start."""
        end, later = float(times.max()), np.sort(times[times > 0])
        if jumps is None and (count := even_count(times)) is not None:
            return TimeGrid.even(end, end / (count * math.ceil(max(_FEWEST, least) / count)))
        # Shorter steps at the start each cost a factorisation, so they are for readings that span decades.
        is_early = jumps is not None or len(later) < _MOST_MATCHED or later[0] < np.median(np.diff(np.sort(times))) / 4
        return TimeGrid.between(jumps or (), end, end / max(_USUAL, least), later if is_early else later[:0])

    @staticmethod
    def between(jumps: Sequence[float], end: float, step: float, times: Array) -> TimeGrid:
        """Steps end on each jump, and then begin short enough for the next of the `times`."""
        parts = []
        for start, stop in pairwise([0.0, *jumps, end]):
            sizes = TimeGrid.even(stop - start, step).sizes
            early = times[times > start + SIMULTANEOUS * end * (start > 0)].min(initial=np.inf) - start
            while 2 * sizes[0] > early:
                sizes = np.r_[np.repeat(sizes[:_PER_SIZE] / 2, 2), sizes[_PER_SIZE:]]
            parts.append(sizes)
        return TimeGrid(np.concatenate(parts), tuple(np.cumsum([*map(len, parts)])[:-1].tolist()))

    def halved(self) -> TimeGrid:
        return TimeGrid(np.repeat(self.sizes / 2, 2), tuple(2 * step for step in self.restarts))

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
            start = max(step for step in (0, *self.restarts) if step < after)
            stop = min(step for step in (*self.restarts, count) if step >= after)
            first = max(min(after - 2, stop - 3), start + int(after > start + 1))
            nodes = np.arange(first, min(first + 4, stop + 1))
            for node in nodes:
                others = ends[nodes[nodes != node]]
                found[node].append((row, float(np.prod((time - others) / (ends[node] - others)))))
        return [(np.array([row for row, _ in each], int), np.array([share for _, share in each])) for each in found]
