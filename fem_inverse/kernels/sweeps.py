"""Compiled sweeps over a `Recursion`. States carry a zero at either end, so that the bands need no edge cases."""

from __future__ import annotations

import numpy as np

from fem_inverse.core.arrays import Array
from fem_inverse.kernels.compiler import compiler

compiled = compiler(boundscheck=False)
inlined = compiler(inline="always")


@inlined
def advance(bands: Array, state: Array, out: Array) -> None:
    """out = F·state."""
    x = state[-3]
    for i in range(len(state) - 2):
        out[i + 1] = bands[0, i] * state[i] + bands[1, i] * state[i + 1] + bands[2, i] * state[i + 2] + bands[3, i] * x


@inlined
def retreat(transposed: Array, state: Array, out: Array) -> None:
    """out = Fᵀ·state, given `transposed(bands)`."""
    x = 0.0
    for i in range(len(state) - 2):
        out[i + 1] = transposed[0, i] * state[i] + transposed[1, i] * state[i + 1] + transposed[2, i] * state[i + 2]
        x += transposed[3, i] * state[i + 1]
    out[-3] += x


@compiled
def transposed_bands(bands: Array) -> Array:
    result = np.zeros_like(bands)
    result[0, 1:], result[1], result[2, :-1], result[3] = bands[2, :-1], bands[1], bands[0, 1:], bands[3]
    return result


@inlined
def read(rows: Array, sensor: int, share: float, state: Array) -> float:
    value = 0.0
    for i in range(len(state) - 2):
        value += ((1 - share) * rows[sensor, 0, i] + share * rows[sensor, 1, i]) * state[i + 1]
    return value


@inlined
def add_row(rows: Array, sensor: int, share: float, factor: float, state: Array) -> None:
    for i in range(len(state) - 2):
        state[i + 1] += factor * ((1 - share) * rows[sensor, 0, i] + share * rows[sensor, 1, i])


@compiled
def convolve(model: tuple, x: Array, y: Array, carried: Array) -> None:
    """y = Kx."""
    first, start, bands, rows, ends, sensors, shares = model
    state, spare, reading = carried.copy(), np.zeros_like(carried), 0
    for k in range(len(x)):
        if first and k == 0:
            state[1:-1] = start * x[0]
        else:
            advance(bands, state, spare)
            state, spare = spare, state
            state[-2] = x[k]
        while reading < ends[k]:
            y[reading] = read(rows, sensors[reading], shares[reading], state)
            reading += 1
    carried[:] = state


@compiled
def correlate(model: tuple, y: Array, x: Array, carried: Array) -> None:
    """x = Kᵀy."""
    first, start, bands, rows, ends, sensors, shares = model
    state, spare, transposed = carried.copy(), np.zeros_like(carried), transposed_bands(bands)
    for k in range(len(x) - 1, -1, -1):
        for reading in range(ends[k - 1] if k else 0, ends[k]):
            if y[reading] != 0:
                add_row(rows, sensors[reading], shares[reading], y[reading], state)
        x[k] = np.sum(start * state[1:-1]) if first and k == 0 else state[-2]
        retreat(transposed, state, spare)
        state, spare = spare, state
    carried[:] = state


@compiled
def eliminate(rows: Array, carried: Array) -> None:
    """Of a symmetric matrix with five diagonals, from its last row, in place. `rows` runs left from the diagonal."""
    for k in range(len(rows) - 1, -1, -1):
        # Rounding can take a tiny pivot below zero. GMRES makes up for what this clamp changes.
        pivot, near, far = max(rows[k, 0] - carried[0], 1e-15 * rows[k, 0]), rows[k, 1] - carried[1], rows[k, 2]
        rows[k, 0], rows[k, 1] = pivot, near
        carried[0], carried[1], carried[2] = carried[2] + near**2 / pivot, near * far / pivot, far**2 / pivot
