"""Readings that form a table: a row for each time or place, and a column for each sensor or experiment."""

from __future__ import annotations

from typing import Any

from mpi4py import MPI

import numpy as np

from fem_inverse.core.arrays import Array
from fem_inverse.core.errors import InputError
from fem_inverse.core.parallel import joined
from fem_inverse.core.space import Space


class TableSpace(Space):
    """`rows` are the rows of the input that this rank owns, in any order; `points` has the place of every row."""

    def __init__(self, comm: MPI.Comm, points: Array, rows: Array, columns: int) -> None:
        self._shape = (len(points), columns)
        self._labels = (rows[:, None] * columns + np.arange(columns)).ravel()
        weights = np.full(len(self._labels), 1 / (len(points) * columns))
        super().__init__(comm, weights, np.repeat(points[rows], columns, axis=0))

    def labels(self) -> Array:
        return self._labels

    def vector(self, values: Any) -> Array:
        """This rank's entries of a number, or of all readings as a table."""
        array = np.asarray(values, dtype=float)
        if array.ndim == 0:
            return np.full(self.local_size, array)
        if array.shape == (self.local_size,) != (self.size,):
            return array.copy()
        if array.shape not in (self._shape, (self.size,)):
            raise InputError(f"expected readings of shape {self._shape}, but got an array of shape {array.shape}")
        return array.ravel()[self._labels]

    def gather(self, vector: Array) -> Array:
        """All readings in the order of the input, on every rank."""
        return joined(self.comm, vector)[np.argsort(joined(self.comm, self._labels))]
