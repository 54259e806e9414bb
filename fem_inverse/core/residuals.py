"""Judging the answer of a linear solver by its true residual, in any units."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from fem_inverse.core.arrays import Array
from fem_inverse.core.matrices import BlockMap, multiply
from fem_inverse.core.parallel import peaks
from fem_inverse.core.resources import Owner


@dataclass(frozen=True)
class Accuracy:
    """A residual passes if it is this `share` of the right-hand side, or has this `backward` error.

    That is the share by which each row of the matrix would have to change to make the answer exact. Unlike the
    other, it can be small however ill-conditioned the matrix is.
    """

    share: float = 0.0
    backward: float = 0.0


@dataclass(frozen=True)
class Check:
    """A solver corrects its answer until it meets `aim`. If rounding stops it before that, `least` will do.

    Attributes:
        times: The matrix times a block.
        sizes: Gives roughly the size of each of this rank's rows. Only a backward error needs it.
        norms: Gives the size of each column of a block; by default its greatest entry's.
    """

    comm: MPI.Comm
    times: BlockMap
    sizes: Callable[[], Array] | None = None
    # Factorisations reach 1e-15, and our Krylov methods 1e-12.
    aim: Accuracy = Accuracy(backward=1e-11)
    least: Accuracy = Accuracy(backward=1e-9)
    norms: BlockMap | None = None

    @staticmethod
    def of(matrix: PETSc.Mat, transpose: bool = False) -> Check:
        """For an assembled matrix, until its values change."""
        sizes = cache(partial(row_sizes, matrix, transpose))
        return Check(matrix.comm.tompi4py(), partial(multiply, matrix, transpose=transpose), sizes)

    def excess(self, accuracy: Accuracy, right: Array, found: Array, residual: Array) -> float:
        """How many times too large the residual of the worst column is. Collective."""
        ratios = np.full(right.shape[1], np.inf)
        if accuracy.share:
            norms = self.norms or partial(peaks, self.comm)
            ratios = _ratios(norms(residual), accuracy.share * norms(right))
        if accuracy.backward and self.sizes is not None and ratios.max() > 1:
            scaled = residual / np.maximum(self.sizes(), np.finfo(float).tiny)[:, None]
            ratios = np.minimum(ratios, _ratios(peaks(self.comm, scaled), accuracy.backward * peaks(self.comm, found)))
        return float(ratios.max())


def _ratios(sizes: Array, limits: Array) -> Array:
    with np.errstate(all="ignore"):
        return np.where(sizes == 0, 0.0, np.where(np.isfinite(sizes + limits), sizes / limits, np.inf))


def row_sizes(matrix: PETSc.Mat, transpose: bool = False) -> Array:
    """Roughly the norm of each of this rank's rows. Random products spare a copy of a sparse matrix. Collective."""
    if matrix.getType() == "seqdense":
        return np.abs(matrix.getDenseArray(readonly=True)).sum(axis=0 if transpose else 1)
    with Owner() as scope:
        diagonal = np.abs(scope.own(matrix.getDiagonal()).array_r)
    draws = np.random.default_rng(matrix.comm.rank).uniform(-2, 2, (3, len(diagonal))).T
    return np.maximum(diagonal, np.abs(multiply(matrix, draws, transpose)).max(axis=1))
