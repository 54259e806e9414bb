"""The Gram matrix M of an inner product, with its inverse."""

from __future__ import annotations

from functools import cached_property
from typing import Any

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from fem_inverse.core.arrays import Array, by_row
from fem_inverse.core.ksp_options import Options
from fem_inverse.core.linear_solver import LinearSolver
from fem_inverse.core.matrices import BlockMap, Shell, add_diagonal, multiply, sparse_matrix
from fem_inverse.core.resources import Owner


class Metric(Owner):
    """M is the diagonal matrix of `weights`. Every method takes a vector or a block, and is collective.

    Attributes:
        root: An L with L·Lᵀ = M⁻¹, where one is cheap and free of the numbering.
    """

    is_diagonal = True
    root: Shell | None = None

    def __init__(self, comm: MPI.Comm, weights: Array) -> None:
        self.comm, self.weights = comm, weights

    @cached_property
    def matrix(self) -> PETSc.Mat:
        return self.own(self._assembled())

    def _assembled(self) -> PETSc.Mat:
        rows, offset = np.arange(len(self.weights) + 1), sum(self.comm.allgather(len(self.weights))[: self.comm.rank])
        return sparse_matrix(self.comm, len(self.weights), rows, offset + rows[:-1], self.weights)

    def times(self, block: Array) -> Array:
        return block * by_row(self.weights, block)

    def solve(self, block: Array) -> Array:
        return block / by_row(self.weights, block)

    def shifted_solver(self, diagonal: Any, scope: Owner) -> BlockMap:
        """The inverse of M plus a diagonal. `scope` takes what must be freed."""
        return lambda block: block / by_row(self.weights + diagonal, block)


class SparseMetric(Metric):
    """M is a sparse matrix, which this takes over. `options` are those of its solver."""

    is_diagonal = False

    def __init__(self, matrix: PETSc.Mat, options: Options) -> None:
        self.matrix, self.options = self.own(matrix), options

    @cached_property
    def _solver(self) -> LinearSolver:
        return self.own(LinearSolver(self.matrix, "riesz_", self.options))

    def times(self, block: Array) -> Array:
        return multiply(self.matrix, block)

    def solve(self, block: Array) -> Array:
        return self._solver.solve(block)

    def shifted_solver(self, diagonal: Any, scope: Owner) -> BlockMap:
        matrix = add_diagonal(scope.own(self.matrix.copy()), diagonal)
        return scope.own(LinearSolver(matrix, "riesz_", self.options)).solve
