"""The activity from its projections, with the attenuation known."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any

from mpi4py import MPI

import numpy as np

from fem_inverse.core.arrays import Array
from fem_inverse.core.errors import InputError
from fem_inverse.core.matrices import for_blocks, shell_matrix
from fem_inverse.core.operator import LinearOperator, Subset
from fem_inverse.fem.voxels import VoxelSpace
from fem_inverse.models.spect.camera import Camera
from fem_inverse.models.spect.export import Images, export_images
from fem_inverse.records.export import Export
from fem_inverse.records.fit import FitRecord
from fem_inverse.records.scan import Scan

# With fewer views than this in a subset, streaks show.
_LEAST_VIEWS, _MOST_SUBSETS = 8, 10


class SpectProblem(LinearOperator):
    """The attenuated Radon transform, for a parallel-hole camera. Research software, not a medical device.

    The unknown is the activity on `scan.grid`, as the counts that a voxel would give in one view if
    nothing attenuated. `domain.whole` and `range.whole` turn vectors into arrays, and `vector` turns them back.

    Args:
        scan: The geometry, and the scatter if there is an estimate. Its counts give only their shape.
        attenuation: μ in 1/cm on that grid, as an array [x, y, z] or [x, y], or from `read_attenuation`.
        blur: (a, b) for a collimator whose FWHM is a + b·distance, in mm. It needs `scan.radii`.
        dtype: That of the projector. "float32" is about twice as fast, and its transpose good to 1e-6.
    """

    domain: VoxelSpace

    def __init__(
        self,
        scan: Scan,
        attenuation: Any = None,
        *,
        blur: Sequence[float] | None = None,
        dtype: Any = "float64",
        comm: MPI.Comm = MPI.COMM_WORLD,
    ) -> None:
        self._camera = camera = Camera(scan, blur, dtype, comm)
        self._mu = camera.optical(camera.attenuation(attenuation))
        self._corrected, self._estimated = attenuation is not None, getattr(attenuation, "estimated", False)
        self.warnings = [*scan.warnings, *getattr(attenuation, "warnings", ())]
        shape = (camera.projections.local_size, camera.images.local_size)
        matrix = self.own(shell_matrix(comm, shape, for_blocks(self._project), for_blocks(self._back_project)))
        super().__init__(matrix, camera.images, camera.projections, 0.0 if scan.scatter is None else scan.scatter)

    def _project(self, activity: Array, views: Array | None = None) -> Array:
        return self._camera.project(self._camera.marched(activity), self._mu, views=views)

    def _back_project(self, counts: Array, views: Array | None = None) -> Array:
        return self._camera.back_project(counts, self._mu, views=views)

    def subsets(self, count: int | None = None) -> list[Subset]:
        """Interleaved views, ordered so that each subset's are far from the last one's."""
        angles = np.asarray(self._camera.scan.angles)
        count = count or int(np.clip(len(angles) // _LEAST_VIEWS, 1, _MOST_SUBSETS))
        if count > len(angles):
            raise InputError(f"{count} subsets are more than the {len(angles)} views; give fewer")
        # Opposite views see the same lines, so they count as neighbours.
        turn = np.argsort(np.argsort(np.round(angles, 6) % 180, kind="stable"))[self._camera.views] % count
        entries = np.arange(self.range.local_size).reshape(self._camera.projections.local_shape)
        picks = [np.flatnonzero(turn == k) for k in np.argsort(np.argsort(np.arange(count) * 0.618034 % 1))]
        return [
            Subset(
                entries[views].ravel(), partial(self._project, views=views), partial(self._back_project, views=views)
            )
            for views in picks
        ]

    def _images(self, solution: Array) -> Images:
        mu = self._mu if self._camera.by_slices else self._mu[self.domain.part]
        per_centimetre = mu.ravel() * (10 / self._camera.scan.bin_size) if self._corrected else None
        return Images(self._camera, solution, per_centimetre, self._estimated)

    def export(self, result: FitRecord) -> Export:
        return export_images(self._images(result.solution), result.image)
