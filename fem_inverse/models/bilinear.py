"""Two models of the form F(f, μ) = A·f + B(f, μ). The unknown is f followed by μ."""

from __future__ import annotations

from typing import Any

from mpi4py import MPI

import numpy as np
from scipy.sparse.linalg import LinearOperator

from fem_inverse.core.arrays import Array, as_real
from fem_inverse.core.space import Space
from fem_inverse.models.arrays import ArrayOperator


class TwoVariables(ArrayOperator):
    """F(x, y) = a·x + b·x·y, Ramlau's example of a functional with a local minimum beside the global one."""

    def __init__(self, a: float = 1.0, b: float = 1.0, *, comm: MPI.Comm = MPI.COMM_WORLD) -> None:
        self.a, self.b = a, b
        super().__init__(
            lambda v: (self.a + self.b * v[1]) * v[0],
            lambda v: np.array([[self.a + self.b * v[1], self.b * v[0]]]),
            (1, 2),
            comm=comm,
        )

    def bilinear_part(self, x: Array) -> Array:
        return self.b * x[:1] * x[1:]

    def norms(self) -> tuple[float, float]:
        return abs(self.a), abs(self.b)


class BlindDeconvolution(ArrayOperator):
    """A signal or image f, blurred by a kernel that is known only roughly: F(f, μ) = (kernel + μ) ∗ f.

    The convolution is periodic on the unit interval, square or cube, and norms are those of L² there.

    Args:
        kernel: The prior kernel at the points of f, centred on index 0. A mean of one keeps f's level.
    """

    def __init__(self, kernel: Any, *, comm: MPI.Comm = MPI.COMM_WORLD) -> None:
        self.kernel = as_real(kernel, "the kernel")
        size = self.kernel.size
        super().__init__(self._blurred, self._linearisation, (size, 2 * size), weights=1 / size, comm=comm)
        spacing = (0, *(1 / count for count in self.kernel.shape))
        self.domain = self.own(Space(comm, self.domain.weights, shape=(2, *self.kernel.shape), spacing=spacing))

    def parts(self, x: Array) -> tuple[Array, Array]:
        """f and the whole kernel, on every rank."""
        f, change = self.domain.gather(x).reshape(2, *self.kernel.shape)
        return f, self.kernel + change

    def _convolved(self, u: Array, v: Array, transpose: bool = False) -> Array:
        first, second = (np.fft.fftn(w.reshape(self.kernel.shape)) for w in (u, v))
        return np.fft.ifftn((first.conj() if transpose else first) * second).real.ravel() / self.kernel.size

    def _blurred(self, x: Array) -> Array:
        f, change = np.split(x, 2)
        return self._convolved(self.kernel.ravel() + change, f)

    def _linearisation(self, x: Array) -> LinearOperator:
        f, kernel = x[: self.kernel.size], self.kernel.ravel() + x[self.kernel.size :]
        return LinearOperator(
            (len(f), len(x)),
            lambda d: self._convolved(kernel, d[: len(f)]) + self._convolved(f, d[len(f) :]),
            lambda y: np.r_[self._convolved(kernel, y, True), self._convolved(f, y, True)],
            dtype=float,
        )

    def bilinear_part(self, x: Array) -> Array:
        return self._convolved(x[: self.kernel.size], x[self.kernel.size :]) if len(x) else x

    def norms(self) -> tuple[float, float]:
        return float(np.abs(np.fft.fftn(self.kernel)).max()) / self.kernel.size, 1.0
