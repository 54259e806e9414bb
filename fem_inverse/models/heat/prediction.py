"""Predicting some sensors from those that lead them, which needs no surface history and so no prior on it.

All sensors answer the same unknown, so the ratio of their transfer functions turns one's readings into another's.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage
from scipy.interpolate import PchipInterpolator

from fem_inverse.core.arrays import Array
from fem_inverse.core.errors import InputError
from fem_inverse.models.heat.times import require_few_nodes

FEWEST_READINGS = 20
# A gap of up to this many of a sensor's usual steps is bridged.
_BRIDGED = 3.5
# A reading this many times the nearby steps off its neighbours' median is a fault.
_SPIKE = 6.0
# The transforms cover this many lengths of the record. Over those the signal is damped by this exponent, so that
# its end cannot wrap around.
_PADDING, _DAMPING = 4, 14.0
# The time before the record is cut into this many spans, ever longer, each with its own unknown temperature.
_SPANS = 7
# So are that many of the longest gaps, at these shares of their length.
_GAPS, _CUTS = 6, np.array([0.0, 0.6, 0.88, 1.0])
# A record starts at rest if all sensors agree within this share of its range.
_AT_REST = 0.005


@dataclass(frozen=True)
class Record:
    """Readings on even steps. Its first `leaders` columns predict the others, which count where they are `valid`.

    `gaps` has the start and the end of the leaders' longest, in seconds from the first row.
    """

    step: float
    values: Array
    valid: Array
    leaders: int
    gaps: Array

    @staticmethod
    def of(seconds: Array, readings: Array, leaders: int) -> Record:
        series = [_cleaned(seconds, column) for column in readings.T]
        steps = [float(np.median(np.diff(times))) for times, _ in series]
        first, last = max(times[0] for times, _ in series[:leaders]), min(times[-1] for times, _ in series[:leaders])
        count = max(int((last - first) / steps[0] + 1e-6) + 1, 1)
        require_few_nodes(count, steps[0])
        grid = first + steps[0] * np.arange(count)
        values = np.column_stack([PchipInterpolator(t, y)(grid.clip(t[0], t[-1])) for t, y in series])
        known = np.column_stack([_known(grid, series[n][0], step, n < leaders) for n, step in enumerate(steps)])
        valid = known[:, leaders:] & known[:, :leaders].all(axis=1, keepdims=True)
        if valid.sum(axis=0).min() < FEWEST_READINGS:
            raise InputError(
                f"a sensor has fewer than {FEWEST_READINGS} readings while the others have theirs, which is too few "
                "for an estimate; leave it out, or use a longer record"
            )
        gaps = np.unique(np.vstack([_gaps(series[n][0], steps[n]) for n in range(leaders)]).clip(first, last), axis=0)
        return Record(steps[0], values, valid, leaders, gaps[np.argsort(gaps[:, 0] - gaps[:, 1])[:_GAPS]] - first)

    def thinned(self, rows: int) -> Record:
        """Means over equal spans, if it has more rows. They follow the same transfer functions."""
        width = max(int(self.valid.sum(axis=0).min()) // rows, len(self.values) // (20 * rows), 1)

        def blocks(table: Array) -> Array:
            return table[: len(table) // width * width].reshape(-1, width, table.shape[1])

        valid = blocks(self.valid).mean(axis=1) > 0.9
        if valid.sum(axis=0).min() < FEWEST_READINGS:
            return self
        return Record(width * self.step, blocks(self.values).mean(axis=1), valid, self.leaders, self.gaps)

    def resting_level(self, is_known: bool) -> float | None:
        """The level from which it starts, if all sensors begin there together and never pass it."""
        start, (low, high) = self.values[0], np.quantile(self.values, [0.002, 0.998])
        margin = _AT_REST * (high - low)
        if not is_known and (np.ptp(start) > 2 * margin or min(start.mean() - low, high - start.mean()) > margin):
            return None
        flat = int(np.argmax(np.abs(self.values[:, 0] - start[0]) > 2 * margin))
        return float(np.median(self.values[: flat // 2 + 1, 0 if flat > 1 else slice(None)]))


def _cleaned(seconds: Array, values: Array) -> tuple[Array, Array]:
    """One sensor's readings in the order of time, one for each time, and without spikes."""
    present = np.isfinite(values)
    times, places, counts = np.unique(seconds[present], return_inverse=True, return_counts=True)
    if len(times) < FEWEST_READINGS:
        raise InputError(f"an estimate needs at least {FEWEST_READINGS} readings of each sensor")
    values = np.bincount(places, values[present]) / counts
    if not np.ptp(values) > 0:
        raise InputError("a sensor's readings never change, so they tell nothing of the material; leave it out")
    changes = np.abs(np.diff(values, append=values[-2]))
    usual = np.maximum(ndimage.median_filter(changes, 15, mode="mirror"), np.median(changes[changes > 0]))
    kept = np.abs(values - ndimage.median_filter(values, 7, mode="mirror")) <= _SPIKE * usual
    return times[kept], values[kept]


def _gaps(times: Array, step: float) -> Array:
    return times[np.flatnonzero(np.diff(times) > _BRIDGED * step)[:, None] + np.arange(2)]


def _known(grid: Array, times: Array, step: float, leads: bool) -> Array:
    """Outside the gaps. What a leader missed in one goes on acting afterwards, for about as long again."""
    known = (grid >= times[0] - step / 2) & (grid <= times[-1] + step / 2)
    gaps = _gaps(times, step)
    for (before, after), following in zip(gaps, np.r_[gaps[:, 0], times[-1]][1:], strict=True):
        after += leads * min(after - before, (following - after) / 2)
        known[slice(*np.searchsorted(grid, [before + step / 2, after - step / 2]))] = False
    return known


class Prediction:
    """Of a record's other sensors from its leaders. With a `level`, the body rested there until the record began.

    Attributes:
        spread: By how much the leaders' temperatures before the record may differ from their means in it.
        ages: How long before the record each unknown span ends; infinite for the one that has no start.
    """

    def __init__(self, record: Record, level: float | None) -> None:
        self.record, count = record, len(record.values)
        self._size = fft.next_fast_len(_PADDING * count, real=True)
        self._damping = np.exp(-_DAMPING * np.arange(self._size) / self._size)[:, None]
        self._s = (_DAMPING + 2j * np.pi * np.arange(self._size // 2 + 1)) / (self._size * record.step)
        leading = record.values[:, : record.leaders]
        self._levels = leading.mean(axis=0) if level is None else np.full(record.leaders, level)
        trend = leading[: count // 4].mean() - leading[-count // 4 :].mean()
        self.spread = float(np.hypot(np.sqrt(np.mean((leading - self._levels) ** 2)), trend))
        if level is None:
            cuts = [np.r_[-np.inf, -np.unique(np.rint(np.geomspace(1, count - 1, _SPANS)))[::-1], 0]]
        else:
            # Heating may set in sharply at any time between two readings, which adds or takes a short pulse.
            onset = np.argmax(np.abs(leading[:, 0] - level) > 2 * _AT_REST * np.ptp(leading))
            cuts = [np.array([onset - 1.0, onset])]
        cuts += [np.unique(np.rint((start + _CUTS * (end - start)) / record.step)) for start, end in record.gaps]
        self._spans = np.vstack([np.column_stack([each[:-1], each[1:]]) for each in cuts])
        self.ages = record.step * np.where(self._spans[:, 0] == -np.inf, np.inf, -self._spans[:, 1])
        self._changes, self._rise = self._spectrum(leading - leading[0]), self._spectrum(np.array([[0], [0.5], [1]]))

    def _spectrum(self, values: Array) -> Array:
        return fft.rfft(np.pad(values, ((0, self._size - len(values)), (0, 0)), "edge") * self._damping, axis=0)

    def _signal(self, spectrum: Array, count: int) -> Array:
        return fft.irfft(spectrum, self._size, axis=0)[:count] / self._damping[:count]

    def __call__(self, transfer: Callable[[Array], Array], steady: Array) -> tuple[Array, Array, Array]:
        """What the prediction misses; what each unknown span of time could add to that; and the gain of the noise.

        Args:
            transfer: From values of s to a table indexed by those, by unknown and by sensor.
            steady: Each predicted sensor's final answer to a step of the first leader.
        """
        record, count = self.record, len(self.record.values)
        ratios = _ratios(transfer(self._s), record.leaders)
        rises = np.stack([self._signal(each * self._rise, 2 * count + 1) for each in ratios.transpose(1, 0, 2)], -1)
        predicted = self._signal(np.einsum("flm,fl->fm", ratios, self._changes), count)
        predicted += rises[2 : count + 2] @ (record.values[0, : record.leaders] - self._levels)
        missed = record.values[:, record.leaders :] - self._levels[0] - predicted

        def rise(row: float) -> Array:
            if row == -np.inf:
                return np.broadcast_to(steady[:, None], rises[:count].shape)
            return rises[(np.arange(count) + 1 - int(row)).clip(0)]

        past = np.concatenate([rise(start) - rise(end) for start, end in self._spans], axis=-1)
        return missed, past, np.sqrt(1 + np.mean(np.sum(np.abs(ratios) ** 2, axis=1), axis=0))


def _ratios(transfers: Array, leaders: int) -> Array:
    """Indexed by frequency, leader and predicted sensor. They fade where no heat reaches the leaders."""
    transfers = transfers / np.abs(transfers[0, :, :leaders]).max(axis=1, keepdims=True).clip(1e-300)
    leading = transfers[..., :leaders]
    adjoint = leading.conj().transpose(0, 2, 1)
    gram, targets = adjoint @ leading + 1e-13 * np.eye(leaders), adjoint @ transfers[..., leaders:]
    return targets / gram if leaders == 1 else np.linalg.solve(gram, targets)
