"""A number or a field that varies in time, linearly between its values at some times."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from fem_inverse.core.arrays import Array, as_real
from fem_inverse.core.calls import takes_time
from fem_inverse.core.errors import InputError
from fem_inverse.core.matrices import sparse_matrix
from fem_inverse.core.metric import SparseMetric
from fem_inverse.core.parallel import together
from fem_inverse.core.resources import Owner
from fem_inverse.core.space import Space, interleaved
from fem_inverse.core.sparse import Penalty


def shares_at(times: Array, time: float) -> list[tuple[int, float]]:
    """The one or two of `times` from which a history has its value, each with its share. It is level beyond them."""
    place = float(np.interp(time, times, np.arange(len(times))))
    return [(index, 1 - abs(place - index)) for index in sorted({int(np.floor(place)), int(np.ceil(place))})]


@dataclass(frozen=True)
class TimeSeries:
    """A number or a field over time. Call it with a time to get its value then; for a field that is collective.

    Attributes:
        times: Between them it is linear.
        values: An array of numbers, or a list of DOLFINx functions, with an entry for each time.
    """

    times: Array
    values: Any
    _between: Callable[[float], Any] | None = field(default=None, repr=False)

    def __call__(self, time: Any) -> Any:
        return np.interp(time, self.times, self.values) if self._between is None else self._between(time)


class HistorySpace(Space):
    """Each entry of `base` at all `times`, with the L² norm over both. With no base, it is one number, on rank 0.

    For a field's priors, time is one more axis, on which the whole run is as long as the base's `length`.

    Args:
        evenly: Whether each time counts the same, as readings do, and not by the span that it stands for.
    """

    points: Array

    def __init__(self, comm: MPI.Comm, times: Array, base: Space | None = None, evenly: bool = False) -> None:
        self.times, self.is_number, steps = times, base is None, np.diff(times)
        self.base = self.own(Space(comm, np.ones(int(comm.rank == 0)))) if base is None else base
        self._spans = np.full(len(times), 1 / len(times)) if evenly else (np.r_[steps, 0] + np.r_[0, steps]) / 2
        places = np.zeros((self.base.local_size, 0)) if self.base.points is None else self.base.points
        points = np.column_stack([np.repeat(places, len(times), axis=0), np.tile(times, len(places))])
        super().__init__(comm, np.outer(self.base.weights, self._spans).ravel(), points)
        self.mass = self.metric = self.own(SparseMetric(self._product(self.base.mass.matrix), self.solver_options))
        duration = float(np.ptp(times)) or 1.0
        self.length = duration if self.is_number else self.base.length
        self._speed, self.missing_dimensions = self.length / duration, self.base.missing_dimensions
        self.has_neighbours, self.fills_grid, self.smooth = True, self.base.fills_grid, True

    def _product(self, matrix: PETSc.Mat, in_time: Any = None) -> PETSc.Mat:
        from scipy import sparse  # late: SciPy takes a while

        rows = sparse.csr_matrix(matrix.getValuesCSR()[::-1], (self.base.local_size, self.base.size))
        both = sparse.kron(rows, sparse.diags(self._spans) if in_time is None else in_time, "csr").sorted_indices()
        return sparse_matrix(self.comm, self.local_size, both.indptr, both.indices, both.data)

    def stiffness(self, tensor: Any = None) -> PETSc.Mat:
        from scipy import sparse

        tensor, count = np.eye(self.points.shape[1]) if tensor is None else np.asarray(tensor), len(self.times)
        if tensor[-1, :-1].any():
            raise InputError("a prior's axes cannot mix space and time")
        differences = sparse.diags([-1.0, 1.0], [0, 1], (count - 1, count))
        in_time = differences.T @ sparse.diags(tensor[-1, -1] / self._speed**2 / np.diff(self.times)) @ differences
        matrix = self._product(self.base.mass.matrix, in_time)
        if not self.is_number:
            with Owner() as scope:
                matrix.axpy(1.0, scope.own(self._product(scope.own(self.base.stiffness(tensor[:-1, :-1])))))
        return matrix

    def gradient(self) -> Penalty:
        count = len(self.times)
        firsts = (self.offset + np.arange(self.local_size)).reshape(-1, count)[:, :-1].ravel()
        sizes = np.repeat(self.base.weights, count - 1) / self._speed
        measures = np.outer(self.base.weights, np.diff(self.times)).ravel()
        parts = [Penalty(sizes[:, None, None] * [-1.0, 1.0], firsts[:, None] + [0, 1], measures)]
        if not self.is_number:
            terms = self.base.gradient()
            parts += [
                replace(
                    terms, blocks=terms.blocks * span, indices=terms.indices * count + k, measures=terms.measures * span
                )
                for k, span in enumerate(self._spans)
            ]
        return Penalty.added(parts, self.size)

    def coordinates(self) -> Array:
        return self.points * np.r_[np.ones(self.points.shape[1] - 1), self._speed]

    def density(self) -> float:
        return 1 / self._speed

    def labels(self) -> Array:
        count = len(self.times)
        return interleaved(self.base.labels()[:, None], np.arange(count), count).ravel()

    def table(self, block: Array) -> Array:
        """A vector or a block, indexed by this rank's entry of the base and by time."""
        return block.reshape(self.base.local_size, len(self.times), *block.shape[1:])

    def vector(self, values: Any) -> Array:
        """Of a number or a function of t. For a field, of a function of x or of x and t, or a list by time."""
        if self.is_number:
            with together(self.comm):
                values = as_real(values(self.times), "the history") if callable(values) else values
            return super().vector(values)
        if isinstance(values, TimeSeries):
            values = [values(time) for time in self.times]
        elif takes_time(values):
            values = [lambda x, time=time, function=values: function(x, time) for time in self.times]
        elif callable(values) or isinstance(values, tuple):
            return np.repeat(self.base.vector(values), len(self.times))
        if not isinstance(values, list):
            return super().vector(values)
        if len(values) != len(self.times):
            raise InputError(f"expected a field for each of the {len(self.times)} times, but got {len(values)}")
        return np.column_stack([self.base.vector(each) for each in values]).ravel()

    def _share_of(self, whole: Array) -> Array:
        if not self.is_number:
            raise InputError("give a field in time as a function of x and t, or as a list with a field for each time")
        return super()._share_of(whole)

    def function(self, vector: Array) -> TimeSeries:
        if self.is_number:
            return TimeSeries(self.times, self.gather(vector))
        table = self.table(vector).copy()

        def between(time: float) -> Any:
            return self.base.function(np.sum([share * table[:, k] for k, share in shares_at(self.times, time)], axis=0))

        return TimeSeries(self.times, [self.base.function(column) for column in table.T], between)
