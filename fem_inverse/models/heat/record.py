"""The readings of a record as a space: by time and then by sensor, whatever their order in the input."""

from __future__ import annotations

from typing import Any

from mpi4py import MPI

import numpy as np

from fem_inverse.core.arrays import Array
from fem_inverse.core.errors import InputError
from fem_inverse.core.parallel import joined
from fem_inverse.core.space import Space


class RecordSpace(Space):
    """`rows` are the rows of the input that this rank owns, in the order of time."""

    def __init__(self, comm: MPI.Comm, seconds: Array, rows: Array, sensors: int) -> None:
        self._shape = (len(seconds), sensors)
        self._labels = (rows[:, None] * sensors + np.arange(sensors)).ravel()
        weights = np.full(len(self._labels), 1 / (len(seconds) * sensors))
        super().__init__(comm, weights, np.repeat(seconds[rows], sensors)[:, None])

    def labels(self) -> Array:
        return self._labels

    def vector(self, values: Any) -> Array:
        """This rank's entries of a number, or of all readings with a row for each time and a column for each sensor."""
        array = np.asarray(values, dtype=float)
        if array.ndim == 0:
            return np.full(self.local_size, array)
        if array.shape not in (self._shape, (self.size,)):
            raise InputError(f"expected readings of shape {self._shape}, but got an array of shape {array.shape}")
        return array.ravel()[self._labels]

    def gather(self, vector: Array) -> Array:
        """All readings in the order of the input, on every rank."""
        return joined(self.comm, vector)[np.argsort(joined(self.comm, self._labels))]
