"""PETSc matrices applied to NumPy vectors and blocks, and shell matrices made from functions."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from fem_inverse.core.arrays import Array
from fem_inverse.core.resources import Owner

BlockMap = Callable[[Array], Array]
# From this many columns, a product with the whole block pays for setting it up.
_WIDE = 8


@dataclass
class Shell:
    """Context of a shell matrix or preconditioner. Both maps take a vector or a block."""

    forward: BlockMap
    backward: BlockMap

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array_w[:] = self.forward(x.array_r)

    def multTranspose(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array_w[:] = self.backward(x.array_r)

    apply = mult


def shell_matrix(comm: MPI.Comm, shape: tuple[int, int], forward: BlockMap, backward: BlockMap) -> PETSc.Mat:
    """A matrix with these local row and column counts. The caller owns it."""
    sizes = ((shape[0], None), (shape[1], None))
    return PETSc.Mat().createPython(sizes, Shell(forward, backward), comm=comm).setUp()


def for_blocks(function: BlockMap) -> BlockMap:
    """A map of vectors, made to take a block too."""
    return lambda block: function(block) if block.ndim == 1 else np.column_stack([function(x) for x in block.T])


def sparse_matrix(comm: MPI.Comm, columns: int, starts: Array, indices: Array, values: Array) -> PETSc.Mat:
    """A matrix from this rank's CSR rows, with global column indices. The caller owns it."""
    csr = (starts.astype(PETSc.IntType), indices.astype(PETSc.IntType), values)
    return PETSc.Mat().createAIJ(((len(starts) - 1, None), (columns, None)), csr=csr, comm=comm)


def by_columns(comm: PETSc.Comm, step: Callable[..., None], block: Array, sizes: tuple[tuple, tuple]) -> Array:
    """Call `step(x, y)` on each column; `sizes` are the (local, global) lengths of x and y."""
    columns = block[:, None] if block.ndim == 1 else block
    out = np.empty((sizes[1][0], columns.shape[1]), order="F")
    with Owner() as scope:
        x, y = (scope.own(PETSc.Vec().create(comm)) for _ in sizes)
        for vector, size in zip((x, y), sizes, strict=True):
            vector.setSizes(size)
            vector.setUp()
        for j in range(columns.shape[1]):
            x.array_w[:] = columns[:, j]
            step(x, y)
            out[:, j] = y.array_r
    return out[:, 0] if block.ndim == 1 else out


def multiply(matrix: PETSc.Mat, block: Array, transpose: bool = False) -> Array:
    """The matrix, or its plain transpose, times a vector or a block."""
    if matrix.getType() == "python" and isinstance(shell := matrix.getPythonContext(), Shell):
        return shell.backward(block) if transpose else shell.forward(block)
    if matrix.getType() == "seqdense":
        entries = matrix.getDenseArray(readonly=True)
        return (entries.T if transpose else entries) @ block
    rows, columns = matrix.getSizes()
    if (
        matrix.getType() in ("seqaij", "mpiaij")
        and block.ndim == 2
        and block.shape[1] >= _WIDE
        and rows[1] * columns[1]
    ):
        with Owner() as scope:
            entries = np.asfortranarray(block, float).reshape(-1, order="F")
            sizes = (rows if transpose else columns, (None, block.shape[1]))
            dense = scope.own(PETSc.Mat().createDense(sizes, array=entries, comm=matrix.comm))
            product = scope.own(matrix.transposeMatMult(dense) if transpose else matrix.matMult(dense))
            return product.getDenseArray().copy(order="F")
    if transpose:
        return by_columns(matrix.comm, matrix.multTranspose, block, (rows, columns))
    return by_columns(matrix.comm, matrix.mult, block, (columns, rows))


def signed_size(matrix: PETSc.Mat) -> float:
    """The matrix's infinity norm, with the sign of its trace. Collective."""
    with Owner() as scope:
        return math.copysign(matrix.norm(PETSc.NormType.INFINITY), scope.own(matrix.getDiagonal()).sum())


def scaled_rows(matrix: PETSc.Mat, factors: Array, columns_too: bool = False) -> PETSc.Mat:
    """A copy with each row scaled. The caller owns it."""
    result = matrix.copy()
    with Owner() as scope:
        left = scope.own(matrix.createVecLeft())
        left.array_w[:] = factors
        result.diagonalScale(left, left if columns_too else None)
    return result


def add_diagonal(matrix: PETSc.Mat, values: Array | float) -> PETSc.Mat:
    """In place."""
    with Owner() as scope:
        diagonal = scope.own(matrix.getDiagonal())
        diagonal.array[:] += values
        matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
        matrix.setDiagonal(diagonal)
    return matrix


def block_rows(comm: MPI.Comm, columns: int, blocks: Array, indices: Array) -> PETSc.Mat:
    """Small dense `blocks`, one under the other, each in the columns of its row of `indices`. The caller owns it."""
    _, rows, width = blocks.shape
    order = np.broadcast_to(np.argsort(indices, axis=1)[:, None], blocks.shape)
    places = np.repeat(np.sort(indices, axis=1), rows, axis=0)
    values = np.take_along_axis(blocks, order, axis=2).reshape(-1, width)
    kept = values != 0
    return sparse_matrix(comm, columns, np.r_[0, np.cumsum(kept.sum(axis=1))], places[kept], values[kept])
