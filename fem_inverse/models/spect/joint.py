"""The activity and the attenuation together, as in Ramlau's papers."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from fem_inverse.core.arrays import Array
from fem_inverse.core.block_space import BlockSpace
from fem_inverse.core.errors import require_positive
from fem_inverse.core.matrices import for_blocks, shell_matrix
from fem_inverse.core.operator import Operator
from fem_inverse.core.parallel import largest
from fem_inverse.models.spect.camera import Camera
from fem_inverse.models.spect.export import Images, export_images
from fem_inverse.records.export import Export
from fem_inverse.records.fit import FitRecord
from fem_inverse.records.scan import Scan

UNTRUSTED = (
    "The attenuation was estimated from the emission data alone, which do not determine it. "
    "That μ is not to be trusted, and nor is the activity's absolute level."
)


class JointSpectProblem(Operator):
    """R(f, μ) with both unknown. The unknown is f followed by μ − μ₀, and `parts` takes it apart.

    The data do not determine μ, and what comes out for it mostly mirrors f. It serves only to improve f.

    Args:
        scan, blur, dtype: As for `SpectProblem`.
        attenuation: The prior guess μ₀, in 1/cm. By default zero.
        balance: The change of activity that the prior penalises as much as 1/cm of μ. By default it follows
            from the scan's counts, so that the answer does not depend on their unit.

    Attributes:
        lower: The bounds f ≥ 0 and μ ≥ 0, for `fit_nonlinear`.
    """

    domain: BlockSpace

    def __init__(
        self,
        scan: Scan,
        attenuation: Any = None,
        *,
        balance: float | None = None,
        blur: Sequence[float] | None = None,
        dtype: Any = "float64",
        comm: MPI.Comm = MPI.COMM_WORLD,
    ) -> None:
        self._camera = camera = Camera(scan, blur, dtype, comm)
        self._guess = camera.attenuation(attenuation)
        self.warnings = list(dict.fromkeys([*scan.warnings, UNTRUSTED, *getattr(attenuation, "warnings", ())]))
        self.balance = require_positive("the balance", _balance(scan) if balance is None else balance)
        weights = 2 * np.array([1.0, self.balance**2]).reshape(2, 1, 1, 1)
        self.domain = BlockSpace(
            comm, (2, *camera.images.shape), camera.images.axis + 1, weights, (0, *scan.grid.spacing)
        )
        self.range = camera.projections
        self.lower = np.concatenate([np.zeros_like(self._guess), -self._guess])
        self._scatter = self.range.vector(0.0 if scan.scatter is None else scan.scatter)
        shape = (self.range.local_size, self.domain.local_size)
        self._matrix = self.own(shell_matrix(comm, shape, for_blocks(self._tangent), for_blocks(self._transposed)))

    def parts(self, x: Array) -> tuple[Array, Array]:
        """The activity and μ as arrays [x, y, z], on every rank."""
        activity, change = np.split(self.domain.vector(x), 2)
        return self._camera.images.whole(activity), self._camera.images.whole(self._guess + change)

    def __call__(self, x: Array) -> Array:
        activity, change = np.split(self.domain.vector(x), 2)
        camera = self._camera
        return camera.project(camera.marched(activity), camera.optical(self._guess + change)) + self._scatter

    def derivative(self, x: Array) -> PETSc.Mat:
        activity, change = np.split(self.domain.vector(x), 2)
        self._activity, self._mu = self._camera.marched(activity), self._camera.optical(self._guess + change)
        return self._matrix

    def _tangent(self, step: Array) -> Array:
        camera, (activity, change) = self._camera, np.split(step, 2)
        by_mu = camera.project(self._activity, self._mu, camera.optical(change))
        return camera.project(camera.marched(activity), self._mu) + by_mu

    def _transposed(self, counts: Array) -> Array:
        camera = self._camera
        by_mu = camera.back_project(counts, self._mu, image=self._activity)
        return np.concatenate([camera.back_project(counts, self._mu), by_mu])

    def _images(self, solution: Array) -> Images:
        activity, change = np.split(solution, 2)
        return Images(self._camera, activity, self._guess + change, estimated=True)

    def export(self, result: FitRecord) -> Export:
        return export_images(self._images(result.solution), result.image)


class BilinearSpectProblem(JointSpectProblem):
    """The same with exp(−∫(μ − μ₀)) replaced by 1 − ∫(μ − μ₀), as in (84) of Ramlau's 2001 paper.

    It is the model for the method "itp", and is close to the true one only while that integral is small.
    """

    def __call__(self, x: Array) -> Array:
        camera, x = self._camera, self.domain.vector(x)
        linear = camera.project(camera.marched(np.split(x, 2)[0]), camera.optical(self._guess))
        return linear + self.bilinear_part(x) + self._scatter

    def bilinear_part(self, x: Array) -> Array:
        camera, (activity, change) = self._camera, np.split(x, 2)
        return camera.project(camera.marched(activity), camera.optical(self._guess), camera.optical(change))

    def derivative(self, x: Array) -> PETSc.Mat:
        activity, change = np.split(self.domain.vector(x), 2)
        self._change = self._camera.optical(change)
        return super().derivative(np.concatenate([activity, np.zeros_like(change)]))

    def _tangent(self, step: Array) -> Array:
        camera = self._camera
        return super()._tangent(step) + camera.project(camera.marched(np.split(step, 2)[0]), self._mu, self._change)

    def _transposed(self, counts: Array) -> Array:
        result = super()._transposed(counts)
        result[: len(self._guess)] += self._camera.back_project(counts, self._mu, self._change)
        return result

    def norms(self) -> tuple[float, float]:
        """By Schur's test: a ray crosses at most √2·bins voxels, and a voxel gives each view at most itself."""
        _, bins, rows = self._camera.projections.shape
        voxel = self._camera.scan.bin_size / 10
        gain = np.exp(2**0.5 * bins * voxel * largest(self.domain.comm, -self._guess))
        linear = float(gain) * 2**0.25 * bins
        # One ray's integral of μ − μ₀ is at most its norm times this.
        return linear, linear * voxel * (2 * bins**3 * rows) ** 0.5 / self.balance


def _balance(scan: Scan) -> float:
    """The activity that would give the highest counts if it filled a twelfth of a ray, for each 0.15/cm."""
    return float(np.max(scan.counts)) * 12 / scan.counts.shape[1] / 0.15 or 1.0
