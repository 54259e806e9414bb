"""Readings that form a table: a row for each time or place, and a column for each sensor or experiment."""

from __future__ import annotations

from functools import cached_property
from typing import Any

from mpi4py import MPI

import numpy as np

from fem_inverse.core.arrays import Array, as_real
from fem_inverse.core.cautions import caution
from fem_inverse.core.errors import InputError
from fem_inverse.core.parallel import anywhere, joined, on_root, same_everywhere
from fem_inverse.core.space import Space

# Fewer rows, or fewer distinct values, can look alike by chance.
_TELLING = 8


class TableSpace(Space):
    """Its norm is the RMS. Every rank passes the same `points`, the places of all rows.

    Args:
        rows: Those that this rank owns, rising. By default they are dealt out in order.
        depths: A number for each column, if there is one that tells them apart.
        split: The axes of which the columns are made, such as sensors and components. Readings may come with them.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        points: Array,
        rows: Array | None = None,
        columns: int = 1,
        depths: Any = None,
        split: tuple[int, ...] = (),
    ) -> None:
        self._rows = np.array_split(np.arange(len(points)), comm.size)[comm.rank] if rows is None else rows
        self.places, self._shape = points, (len(points), columns)
        self.table_shape = (len(points), *(count for count in split or [columns] if count > 1))
        self._depths = np.arange(columns) if depths is None else depths
        self._labels = (self._rows[:, None] * columns + np.arange(columns)).ravel()
        weights = np.full(len(self._labels), 1 / (len(points) * columns))
        super().__init__(comm, weights, np.repeat(points[self._rows], columns, axis=0))

    def labels(self) -> Array:
        return self._labels

    @cached_property
    def _identities(self) -> Array:
        rows, columns = np.argsort(np.lexsort(self.places.T[::-1])), np.argsort(np.lexsort([self._depths]))
        return (rows[self._rows, None] * len(columns) + columns).ravel()

    def identities(self) -> Array:
        return self._identities

    def _share_of(self, whole: Array) -> Array:
        if whole.shape not in (self._shape, self.table_shape, (self.size,)):
            wanted = f"{self.size} values" if self._shape[1] == 1 else f"readings of shape {self.table_shape}"
            raise InputError(f"expected {wanted}, but got an array of shape {whole.shape}")
        return whole.ravel()[self._labels]

    def gather(self, vector: Array) -> Array:
        """All readings in the order of the input, on every rank."""
        return joined(self.comm, vector)[np.argsort(joined(self.comm, self._labels))]

    def question(self, values: Any, name: str) -> None:
        """Speak up if the user's array may mean something else than `vector` makes of it. Collective."""
        self.vector(values)
        array = as_real(values, name)
        if anywhere(self.comm, array.ndim != 1):
            return
        if anywhere(self.comm, len(array) != self.size):
            # Each rank's own entries would differ, so this is one array, which happens to be as long as a share.
            if same_everywhere(self.comm, array) and len(np.unique(array)) >= _TELLING:
                self._share_of(array)
        elif self._shape[1] > 1 and not on_root(self.comm, lambda: self._runs_by_rows(array)):
            caution(
                self.comm,
                f"The {name} came as a flat array, and were read row by row: all {self._shape[1]} columns of the "
                f"first row, then of the second. To be sure of that, give a table of shape {self._shape}.",
            )

    def _runs_by_rows(self, flat: Array) -> bool:
        """Whether neighbouring rows agree clearly better that way than if the columns came one after the other."""
        from scipy.spatial import KDTree  # late: SciPy takes a while

        tables = flat.reshape(self._shape), flat.reshape(self._shape[::-1]).T
        if (same := np.array_equal(*tables, equal_nan=True)) or self._shape[0] < _TELLING:
            return same
        nearest = KDTree(self.places).query(self.places, 3)[1][:, 1:]
        by_rows, by_columns = (np.nansum(np.abs(table[nearest] - table[:, None])) for table in tables)
        return bool(by_rows < by_columns / 2)
