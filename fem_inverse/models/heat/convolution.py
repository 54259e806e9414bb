"""The Volterra operator on a grid in time: assembled, or as a recursion."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np
from petsc4py import PETSc

from fem_inverse.core.arrays import Array
from fem_inverse.core.matrices import shell_matrix, sparse_matrix
from fem_inverse.fem.timeline import TimeSpace
from fem_inverse.kernels.recursion import Recursion
from fem_inverse.models.heat.realisation import Realisation


@dataclass(frozen=True)
class Grid:
    """The `rows` of the record that this rank owns. Each lies `shares` of the way from node `after` − 1 to `after`."""

    history: TimeSpace
    rows: Array
    after: Array
    shares: Array

    @staticmethod
    def of(history: TimeSpace, places: Array) -> Grid:
        """`places` are the times of all rows, in steps from the first node."""
        places = np.where(np.abs(places - np.rint(places)) < 1e-3, np.rint(places), places).clip(0, history.count - 1)
        after = np.ceil(places).astype(int)
        rows = np.flatnonzero((after >= history.nodes[0]) & (after <= history.nodes[-1]))
        return Grid(history, rows, after[rows], 1 - (after - places)[rows])

    def interpolated(self, values: Array) -> Array:
        """A function of time at this rank's rows."""
        comm = self.history.comm
        padded, local = np.r_[comm.allgather(values[-1])[comm.rank - 1], values], self.after - self.history.nodes[0]
        return (1 - self.shares) * padded[local] + self.shares * padded[local + 1]

    def assembled(self, weights: Array, steady: Array | None) -> PETSc.Mat:
        """From the weights for each lag. With `steady`, the first node also stands for all earlier ones."""
        count = self.history.size

        def at(nodes: Array) -> Array:
            lags = nodes[:, None] - np.arange(count)
            entries = (weights[lags.clip(0)] * (lags >= 0)[..., None]).transpose(0, 2, 1)
            if steady is not None:
                entries[..., 0] += steady - entries.sum(axis=2)
            return entries

        shares = self.shares[:, None, None]
        entries = (shares * at(self.after) + (1 - shares) * at(self.after - 1)).reshape(-1, count)
        rows, columns = np.nonzero(entries)
        starts = np.searchsorted(rows, np.arange(len(entries) + 1))
        return sparse_matrix(self.history.comm, self.history.local_size, starts, columns, entries[rows, columns])

    def recursion(self, modes: Realisation, steady: Array | None) -> Recursion:
        """The state is the modes, the first value of x, and its last two."""
        history, order = self.history, len(modes.B)
        F, start = np.zeros((order + 3, order + 3)), np.zeros(order + 3)
        F[:order, :order], F[order, order], F[-2, -1], start[-1] = modes.A, 1.0, 1.0, 1.0
        column = np.r_[modes.B, 0.0, 0.0, 0.0]
        bands = np.array([np.r_[0, np.diag(F, -1)], np.diag(F), np.r_[np.diag(F, 1), 0], column])
        F[:, -2] += column
        output = np.zeros((len(modes.D), order + 3))
        output[:, :order] = modes.C
        if history.parts == 1:
            output[:, -2] = modes.D
            if steady is not None:
                start[:order], start[order:] = np.linalg.solve(np.eye(order) - modes.A, modes.B), 1.0
                output[:, order] = steady - output @ start
            outputs = np.stack([output, output @ F], axis=1)
        else:
            output[:, -2:] = modes.D
            if steady is not None:
                start[:order], start[order] = np.linalg.solve(np.eye(order) - modes.A @ modes.A, modes.B), 1.0
                output[:, order] = np.tile(steady, 2) - output @ F @ start
            outputs = np.stack(np.split(output, 2), axis=1)
        # A reading comes once all parts of its node are in.
        sensors, last = len(outputs), history.parts * (self.after + 1) - 1
        by_time, nodes = np.lexsort((self.shares, self.after)), history.offset + np.arange(history.local_size)
        ends = sensors * np.searchsorted(last[by_time], nodes, side="right")
        which, shares = np.tile(np.arange(sensors), len(by_time)), np.repeat(self.shares[by_time], sensors)
        readings = sensors * np.repeat(by_time, sensors) + which
        return Recursion(history.comm, start, bands, outputs, ends, readings, which, shares, history.offset == 0)


def shell(recursion: Recursion) -> PETSc.Mat:
    """The matrix-free operator. The caller owns it."""
    from fem_inverse.kernels.sweeps import convolve, correlate  # late: Numba takes a while

    shape = (len(recursion.sensors), len(recursion.ends))

    def apply(backward: bool, block: Array) -> Array:
        columns = block[:, None] if block.ndim == 1 else block
        out = np.zeros((columns.shape[1], shape[backward]))
        for column, result in zip(columns.T, out, strict=True):
            given = column[recursion.order] if backward else np.array(column)
            sweep = partial(correlate if backward else convolve, recursion.arrays, given, result)
            recursion.relay((len(recursion.start) + 2,), sweep, backward)
            if not backward:
                result[recursion.order] = result.copy()
        return out[0] if block.ndim == 1 else out.T

    return shell_matrix(recursion.comm, shape, partial(apply, False), partial(apply, True))
