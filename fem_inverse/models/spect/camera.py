"""The projector on all ranks: each takes some slices, or some views if the slices are too few."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

from mpi4py import MPI

import numpy as np

from fem_inverse.core.arrays import Array
from fem_inverse.core.block_space import BlockSpace
from fem_inverse.core.errors import InputError, require_positive
from fem_inverse.core.parallel import anywhere
from fem_inverse.fem.voxels import VoxelSpace
from fem_inverse.models.spect import kernels
from fem_inverse.models.spect.blur import LAYERS, Blur
from fem_inverse.records.scan import Scan

# A fan's rays must stay in the processor's cache.
_FAN, _BLURRED_FAN = 16, 4


class Camera:
    """Works on `marched` images. `views` picks among this rank's views, and defaults to all of them."""

    def __init__(self, scan: Scan, blur: Sequence[float] | None, dtype: Any, comm: MPI.Comm) -> None:
        shape, angles = np.shape(scan.counts), np.asarray(scan.angles, float)
        if len(shape) != 3 or angles.shape != shape[:1] or 0 in shape or not np.isfinite(angles).all():
            raise InputError(
                f"a scan needs counts [view, bin, row] and an angle for each view, not {shape} and {angles.shape}"
            )
        if np.dtype(dtype) not in (np.float32, np.float64):
            raise InputError(f"the projector works in float32 or float64, not {np.dtype(dtype)}")
        for name, size in (("the bin size", scan.bin_size), ("the row size", scan.row_size)):
            require_positive(name, size)
        self.scan, self.comm, self.dtype, self.by_slices = scan, comm, np.dtype(dtype), shape[2] >= comm.size
        axis = 2 if self.by_slices else 0
        self.images, self.projections = VoxelSpace(comm, scan.grid, axis), BlockSpace(comm, shape, axis)
        self.rows = self.images.part[2] if self.by_slices else slice(0, shape[2])
        self.views = np.arange(shape[0]) if self.by_slices else np.array(self.projections.span, int)
        self._blur = None if blur is None else Blur(scan, blur, self.rows, self.dtype)
        self._layers, self._slices = 1 if blur is None else LAYERS, self.rows.stop - self.rows.start
        self._sides, self._paths = kernels.paths(np.radians(angles[self.views]), shape[1], self._layers)
        # A few slices are quicker one at a time than in mostly empty vectors. All ranks compile the same.
        few = (shape[2] // comm.size if self.by_slices else shape[2]) < 4
        self._wide = None if few else min(kernels.LANES, -(-self._slices // 32) * 32)

    def marched(self, vector: Array) -> Array:
        """The slices that this rank projects, from a vector of `images`."""
        image = vector.reshape(self.images.local_shape) if self.by_slices else self.images.whole(vector)
        # Numba would compile again for an array that is read-only, as PETSc's are.
        return np.require(image, self.dtype, ["C", "W"])

    def optical(self, mu: Array) -> Array:
        """The same for μ in 1/cm, as the optical depth of a voxel."""
        return self.marched(mu * (self.scan.bin_size / 10))

    def attenuation(self, values: Any) -> Array:
        """A map in 1/cm as a vector of `images`. A single slice serves all."""
        values = getattr(values, "values", 0.0 if values is None else values)
        if np.shape(values) == self.images.shape[:2]:
            values = np.broadcast_to(np.asarray(values)[:, :, None], self.images.shape)
        mu = self.images.vector(values)
        if anywhere(self.comm, ~np.isfinite(mu)):
            raise InputError("the attenuation map must be finite")
        return mu

    def _fans(self, views: Array) -> Iterator[tuple[Array, int, Array]]:
        """Where each fan is among `views`, its side and its paths."""
        most = _FAN if self._blur is None else _BLURRED_FAN
        for side in range(4):
            places = np.flatnonzero(self._sides[views] == side)
            for start in range(0, len(places), most):
                yield places[start : start + most], side, self._paths[views[places[start : start + most]]]

    def _layered(self, image: Array, mu: Array, change: Array | None, side: int, paths: Array) -> Array:
        out = np.empty((len(paths), self._layers, len(image), self._slices), self.dtype)
        kernels.project(image, mu, change, side, paths, out, self._wide)
        return out

    def project(self, image: Array, mu: Array, change: Array | None = None, views: Array | None = None) -> Array:
        """R(image, μ), or its derivative as μ changes by `change`, as this rank's entries of these views."""
        views = np.arange(len(self.views)) if views is None else views
        out = np.empty((len(views), len(image), self._slices if self._blur is None else self.images.shape[2]))
        for places, side, paths in self._fans(views):
            layered = self._layered(image, mu, change, side, paths)
            if self._blur is None:
                out[places] = layered[:, 0]
            else:
                out[places] = [self._blur.merge(*pair) for pair in zip(self.views[views[places]], layered, strict=True)]
        if self._blur is not None and self.by_slices:
            self.comm.Allreduce(MPI.IN_PLACE, out)  # the blur reaches into other ranks' rows
            out = out[:, :, self.rows]
        return out.ravel()

    def back_project(
        self, counts: Array, mu: Array, change: Array | None = None, views: Array | None = None, image: Any = None
    ) -> Array:
        """The transpose of `project` as a map of the image; or, given the `image`, as a map of μ's change in 1/cm."""
        views, size = np.arange(len(self.views)) if views is None else views, len(mu)
        counts = counts.reshape(len(views), size, self._slices)
        if self._blur is not None and self.by_slices:
            counts = np.concatenate(self.comm.allgather(counts), axis=2)
        out = np.zeros(mu.shape, self.dtype)
        for places, side, paths in self._fans(views):
            seen = counts[places].astype(self.dtype, copy=False)
            if self._blur is None:
                seen = seen.reshape(len(places), 1, size, self._slices)
            else:
                seen = np.array([self._blur.split(*pair) for pair in zip(self.views[views[places]], seen, strict=True)])
            totals = mu if image is None else (seen * self._layered(image, mu, None, side, paths)).sum(axis=1)
            kernels.back_project(seen, mu, change, image, totals, side, paths, out, self._wide)
        if not self.by_slices:
            self.comm.Allreduce(MPI.IN_PLACE, out)
            out = out[self.images.part]
        vector = out.astype(float, copy=False).ravel()
        return vector if image is None else vector * (self.scan.bin_size / 10)
