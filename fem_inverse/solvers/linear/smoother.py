"""The Newton system of a causal model, solved by a Kalman filter and smoother.

G + diag(ridge) is the covariance of the readings of a Markov chain, so the filter is its Cholesky
factorisation. The cost grows with the record's length, and hardly with the number of readings that bind.
"""

from __future__ import annotations

from functools import partial

import numpy as np

from fem_inverse.core.arrays import Array
from fem_inverse.core.parallel import anywhere
from fem_inverse.core.space import Space
from fem_inverse.kernels.recursion import Recursion
from fem_inverse.kernels.sweeps import add_row, advance, compiled, eliminate, read, retreat, transposed_bands
from fem_inverse.solvers.linear.systems import Inverse


def markov_chain(space: Space, recursion: Recursion) -> tuple[Array, Array] | None:
    """For this rank's nodes, (aₖ, bₖ) and vₖ with ‖x‖² = Σ (xₖ − aₖ·xₖ₋₁ − bₖ·xₖ₋₂)²/vₖ. None if M reaches farther."""
    gram = space.gram_entries()
    lags = gram.rows - gram.columns
    if anywhere(space.comm, gram.values[np.abs(lags) > 2]):
        return None
    rows = np.column_stack(
        [np.bincount(gram.rows - space.offset, gram.values * (lags == lag), space.local_size) for lag in range(3)]
    )
    recursion.relay((3,), partial(eliminate, rows), backward=True)
    return -rows[:, 1:] / rows[:, :1], 1 / rows[:, 0]


class SmootherInverse(Inverse):
    def __init__(self, model: Recursion, chain: tuple[Array, Array], errors: Array, ridge: Array) -> None:
        self.recursion, self.errors, (self.decay, variance) = model, errors, chain
        finite = np.isfinite(ridge)[model.order]
        # The sweeps see the active readings alone, in the order of time.
        self.active, self.size = model.order[finite], len(model.start) + 2
        count, ends = len(self.active), np.r_[0, np.cumsum(finite)][model.ends]
        self.arrays = (*model.arrays[:4], ends, model.sensors[finite], model.shares[finite])
        self.gains, self.spreads = np.zeros((count, self.size)), np.zeros(count)
        noise = (ridge * self.errors**2)[self.active]
        sweep = partial(_factorise, self.arrays, self.decay, variance, noise, self.gains, self.spreads)
        model.relay((self.size, self.size), sweep)

    def __call__(self, target: Array) -> Array:
        model, values = self.recursion, (target * self.errors)[self.active]
        model.relay((self.size,), partial(_filter, self.arrays, self.decay, self.gains, values))
        values /= self.spreads
        model.relay((self.size,), partial(_smooth, self.arrays, self.decay, self.gains, values), backward=True)
        result = np.zeros_like(target)
        result[self.active] = values
        return result * self.errors


@compiled
def _factorise(
    model: tuple, decay: Array, variance: Array, noise: Array, gains: Array, spreads: Array, carried: Array
) -> None:
    first, start, bands, rows, ends, sensors, shares = model
    bands, size, reading = bands.copy(), len(carried), 0
    P, spare, row = carried.copy(), np.zeros_like(carried), np.zeros(size)
    for k in range(len(decay)):
        if first and k == 0:
            P[1:-1, 1:-1] = np.outer(start, start) * variance[0]
        else:
            bands[1, -1], bands[0, -1] = decay[k, 0], decay[k, 1]
            for i in range(size - 2):
                lower, middle, upper, column = bands[0, i], bands[1, i], bands[2, i], bands[3, i]
                for j in range(size):
                    row[j] = lower * P[i, j] + middle * P[i + 1, j] + upper * P[i + 2, j] + column * P[size - 3, j]
                x = row[size - 3]
                for j in range(size - 2):
                    spare[i + 1, j + 1] = (
                        bands[0, j] * row[j] + bands[1, j] * row[j + 1] + bands[2, j] * row[j + 2] + bands[3, j] * x
                    )
            P, spare = spare, P
            P[-2, -2] += variance[k]
        while reading < ends[k]:
            output = np.zeros(size)
            add_row(rows, sensors[reading], shares[reading], 1.0, output)
            row[:] = 0.0
            for i in range(1, size - 1):
                for j in range(size):
                    row[j] += output[i] * P[i, j]
            # Rounding can make a tiny variance negative. GMRES makes up for what this clamp changes.
            spread = abs(read(rows, sensors[reading], shares[reading], row)) + noise[reading]
            spreads[reading] = spread
            for i in range(1, size - 1):
                gain = row[i] / spread
                gains[reading, i] = gain
                for j in range(size):
                    P[i, j] -= gain * row[j]
            reading += 1
        if k % 16 == 0:
            # Left alone, the antisymmetric part of the rounding error would grow.
            for i in range(size):
                for j in range(i):
                    P[i, j] = P[j, i] = (P[i, j] + P[j, i]) / 2
    carried[:] = P


@compiled
def _filter(model: tuple, decay: Array, gains: Array, values: Array, carried: Array) -> None:
    """Replace each value by its surprise, given those before it."""
    _, _, bands, rows, ends, sensors, shares = model
    state, spare, reading = carried.copy(), np.zeros_like(carried), 0
    for k in range(len(decay)):
        advance(bands, state, spare)
        spare[-2] = decay[k, 0] * state[-2] + decay[k, 1] * state[-3]
        state, spare = spare, state
        while reading < ends[k]:
            surprise = values[reading] - read(rows, sensors[reading], shares[reading], state)
            values[reading] = surprise
            for i in range(len(state)):
                state[i] += gains[reading, i] * surprise
            reading += 1
    carried[:] = state


@compiled
def _smooth(model: tuple, decay: Array, gains: Array, values: Array, carried: Array) -> None:
    """The transpose of `_filter`."""
    _, _, bands, rows, ends, sensors, shares = model
    state, spare, transposed = carried.copy(), np.zeros_like(carried), transposed_bands(bands)
    for k in range(len(decay) - 1, -1, -1):
        for reading in range(ends[k] - 1, (ends[k - 1] if k else 0) - 1, -1):
            value = values[reading]
            for i in range(len(state)):
                value -= gains[reading, i] * state[i]
            values[reading] = value
            add_row(rows, sensors[reading], shares[reading], value, state)
        retreat(transposed, state, spare)
        spare[-2] += decay[k, 0] * state[-2]
        spare[-3] += decay[k, 1] * state[-2]
        state, spare = spare, state
    carried[:] = state
