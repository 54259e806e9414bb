"""A user's own model, from NumPy functions, a SciPy operator or a PETSc matrix."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from fem_inverse.core.arrays import Array, as_real
from fem_inverse.core.errors import InputError
from fem_inverse.core.matrices import shell_matrix
from fem_inverse.core.operator import LinearOperator, Operator
from fem_inverse.core.parallel import together
from fem_inverse.core.space import Space
from fem_inverse.core.watch import current_call


def _weights(weights: Any, count: int) -> Array:
    weights = as_real(weights, "the weights")
    if weights.shape not in ((), (count,)) or not np.all((weights > 0) & np.isfinite(weights)):
        raise InputError(f"the weights must be one positive number, or {count} of them")
    return np.full(count, weights)


def _spaces(comm: MPI.Comm, shape: tuple[int, int], weights: Any, grid: tuple[int, ...] | None) -> tuple[Space, Space]:
    """Rank 0 holds every entry, since plain arrays cannot be split."""
    rows, columns = shape
    mine = slice(None if comm.rank == 0 else 0)
    return Space(comm, _weights(weights, columns)[mine], shape=grid), Space(comm, np.full(rows, 1 / rows)[mine])


def _on_root(space: Space, function: Callable[[Array], Any], block: Array) -> Array:
    """`function` of a vector or of each column, giving vectors of `space`."""
    with together(space.comm):
        if space.comm.rank > 0:
            result = np.zeros((0, *block.shape[1:]))
        else:
            columns = [as_real(function(x), "the model").ravel() for x in block.reshape(len(block), -1).T.copy()]
            if len(columns[0]) != space.size:
                raise InputError(f"the model returned {len(columns[0])} values where {space.size} were expected")
            result = np.array(columns).T.reshape(space.size, *block.shape[1:])
    return result


def _matrix(domain: Space, readings: Space, current: Callable[[], Any]) -> PETSc.Mat:
    forward = partial(_on_root, readings, lambda x: current() @ x)
    backward = partial(_on_root, domain, lambda y: current().T @ y)
    return shell_matrix(domain.comm, (readings.local_size, domain.local_size), forward, backward)


def as_operator(
    matrix: Any, *, weights: Any = 1.0, grid: tuple[int, ...] | None = None, comm: MPI.Comm = MPI.COMM_WORLD
) -> LinearOperator:
    """A linear model from a NumPy or SciPy matrix, a SciPy `LinearOperator`, or a PETSc `Mat`.

    A PETSc matrix keeps its ranks and stays yours to destroy. Anything else is applied on rank 0.
    Its own prior is Σ weights·x². For priors that compare neighbours, `grid` is the shape of an unknown
    that is an image; by default it is a row.
    """
    if isinstance(matrix, PETSc.Mat):
        (rows, all_rows), (_, all_columns) = matrix.getSizes()
        comm, mine = matrix.comm.tompi4py(), slice(*matrix.getOwnershipRangeColumn())
        return LinearOperator(
            matrix,
            Space(comm, _weights(weights, all_columns)[mine], shape=grid),
            Space(comm, np.full(rows, 1 / all_rows)),
        )
    if len(getattr(matrix, "shape", ())) != 2:
        raise InputError("the model must be a matrix with rows and columns, a SciPy LinearOperator or a PETSc Mat")
    if np.iscomplexobj(matrix):
        raise InputError("the matrix must be real, not complex; stack its real and its imaginary part")
    domain, readings = _spaces(comm, matrix.shape, weights, grid)
    model = LinearOperator(_matrix(domain, readings, lambda: matrix), domain, readings)
    model.own(model.matrix)
    return model


class ArrayOperator(Operator):
    """A nonlinear model from two NumPy functions. They run on rank 0, which holds all of each vector.

    Args:
        forward: From x to the readings. Where it has no value it may return NaN or raise `EvaluationError`.
        jacobian: From x to the derivative there: an array, a sparse matrix or a SciPy `LinearOperator`.
        shape: The numbers of readings and of unknowns.
        weights, grid: As for `as_operator`.
    """

    def __init__(
        self,
        forward: Callable[[Array], Any],
        jacobian: Callable[[Array], Any],
        shape: tuple[int, int],
        *,
        weights: Any = 1.0,
        grid: tuple[int, ...] | None = None,
        comm: MPI.Comm = MPI.COMM_WORLD,
    ) -> None:
        self._forward, self._jacobian = forward, jacobian
        self.domain, self.range = _spaces(comm, shape, weights, grid)
        self._linearised: tuple[Any, Any] = (None, None)
        self._call: object | None = None
        self._matrix = self.own(_matrix(self.domain, self.range, lambda: self._linearised[1]))

    def __call__(self, x: Array) -> Array:
        return _on_root(self.range, self._forward, self.domain.vector(x))

    def derivative(self, x: Array) -> PETSc.Mat:
        # Between two calls of the library, the user may change what the functions depend on.
        x, call = self.domain.vector(x), current_call.get()
        known = call is not None and call is self._call and np.array_equal(self._linearised[0], x)
        with together(self.domain.comm):
            if self.domain.comm.rank == 0 and not known:
                self._linearised, self._call = (x, self._jacobian(x.copy())), call
        return self._matrix
