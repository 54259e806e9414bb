"""Arrays of several dimensions, such as images, cut along one axis to share them among the ranks."""

from __future__ import annotations

import math
from typing import Any

from mpi4py import MPI

import numpy as np

from fem_inverse.core.arrays import Array
from fem_inverse.core.errors import InputError
from fem_inverse.core.space import Space


class BlockSpace(Space):
    """A vector is this rank's `part` of an array of `shape`, flattened. By default the norm is the RMS.

    Args:
        axis: The one along which the array is cut.
        weights: Broadcasts against this rank's part, and scales each entry's share of the norm.
        spacing: As for `Space`.
    """

    def __init__(
        self, comm: MPI.Comm, shape: tuple[int, ...], axis: int, weights: Any = 1.0, spacing: Any = 1.0
    ) -> None:
        self.axis = axis
        self.span = range(shape[axis] * comm.rank // comm.size, shape[axis] * (comm.rank + 1) // comm.size)
        self.part = (slice(None),) * axis + (slice(self.span.start, self.span.stop),)
        self.local_shape = (*shape[:axis], len(self.span), *shape[axis + 1 :])
        shares = np.broadcast_to(np.divide(weights, math.prod(shape)), self.local_shape).reshape(-1)
        super().__init__(comm, shares, shape=shape, spacing=spacing)

    def _index_of(self, places: Array) -> Array:
        starts = self.shape[self.axis] * np.arange(self.comm.size + 1) // self.comm.size
        ranks, within = np.searchsorted(starts, places[self.axis], side="right") - 1, 0
        for axis, count in enumerate(self.shape):
            is_cut = axis == self.axis
            within = within * (np.diff(starts)[ranks] if is_cut else count) + places[axis] - is_cut * starts[ranks]
        return starts[ranks] * (self.size // self.shape[self.axis]) + within

    def labels(self) -> Array:
        indices = [np.arange(count) for count in self.shape]
        indices[self.axis] = np.array(self.span, int)
        return np.ravel_multi_index(np.ix_(*indices), self.shape).ravel()

    def identities(self) -> Array:
        return self.labels()

    def _share_of(self, whole: Array) -> Array:
        if whole.squeeze().shape not in (tuple(count for count in self.shape if count > 1), (self.size,)):
            raise InputError(f"expected an array of shape {self.shape}, but got one of shape {whole.shape}")
        return np.array(whole.reshape(self.shape)[self.part], order="C").ravel()

    def whole(self, vector: Array) -> Array:
        """The whole array on every rank."""
        local = vector.reshape(self.local_shape)
        return local if self.comm.size == 1 else np.concatenate(self.comm.allgather(local), self.axis)

    def on_root(self, vector: Array) -> Array | None:
        parts = self.comm.gather(vector.reshape(self.local_shape))
        return None if parts is None else np.concatenate(parts, self.axis)

    def gather(self, vector: Array) -> Array:
        return self.whole(vector).ravel()
