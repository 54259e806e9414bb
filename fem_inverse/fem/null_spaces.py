"""Motions that a PDE may leave free: a level, such as a pressure's, and the shifts and turns of a rigid body."""

from __future__ import annotations

from functools import cached_property
from itertools import combinations
from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl
from petsc4py import PETSc

from fem_inverse.core.arrays import Array
from fem_inverse.core.linear_solver import LinearSolver
from fem_inverse.core.matrices import multiply
from fem_inverse.core.parallel import bounding_box, on_root, peaks, total, triangle
from fem_inverse.fem.compiling import compile_form
from fem_inverse.fem.elements import FunctionSpace, Part, owned_count, shape_of
from fem_inverse.fem.interpolation import interpolated
from fem_inverse.fem.spaces import assembled_load
from fem_inverse.fem.variables import Variable

# As a share of a row's size: what rounding leaves of entries that should cancel. Turns and sums of motions leave more.
ROUNDING, _COMBINED_ROUNDING = 5e-14, 2e-12


def rigid_motions(space: FunctionSpace) -> Array:
    """A column for the constant of each component, and for each turn of a vector."""
    dimension, columns = space.mesh.topology.dim, []
    low, high = bounding_box(space.mesh.comm, space.mesh.geometry.x)
    for part in Part(space).leaves():
        shape = shape_of(part.space)
        fields: list[Any] = [unit.reshape(shape) for unit in np.eye(int(np.prod(shape)))]
        for pair in combinations(range(dimension), 2) if shape == (dimension,) else ():
            turn = np.zeros((dimension, 3))
            turn[pair], turn[pair[::-1]] = 1 / np.max(high - low), -1 / np.max(high - low)
            fields.append(lambda x, turn=turn: turn @ (x - (low + high)[:, None] / 2))
        columns += [part.placed(interpolated(part.space, field)) for field in fields]
    return np.column_stack(columns)


def _kernel(comm: MPI.Comm, block: Array, share: float) -> Array:
    """The combinations of its columns whose entries have an RMS below `share`."""
    factor, count = triangle(comm, block), max(total(comm, len(block)), 1)
    _, values, vectors = on_root(comm, lambda: np.linalg.svd(factor))
    return vectors[values <= share * count**0.5].T


class Motions:
    """Those that no Dirichlet value stops, as the columns of `basis`."""

    def __init__(self, space: FunctionSpace, fixed: Array) -> None:
        self._space, self.comm = space, space.mesh.comm
        every = rigid_motions(space)
        distinct = np.flatnonzero(np.abs(np.diag(triangle(self.comm, every))) > 1e-9)
        self.basis = every[:, distinct] @ _kernel(self.comm, every[fixed][:, distinct], 1e-10) * ~fixed[:, None]

    @cached_property
    def volumes(self) -> Array:
        """The mass matrix times the basis."""
        motion = Variable(dolfinx.fem.Function(self._space))
        form = compile_form(ufl.inner(motion.symbol, ufl.TestFunction(self._space)) * ufl.dx)
        columns = np.zeros((owned_count(self._space), self.basis.shape[1]))
        for index, column in enumerate(self.basis.T):
            motion.set(column)
            motion.load()
            columns[:, index] = assembled_load(form)
        return columns

    def ignored(self, matrix: PETSc.Mat, sizes: Array, scales: Array, symmetric: bool) -> Array | None:
        """The combinations that a matrix, or else its transpose, maps to zero. It acts on the state over `scales`."""
        if not (count := self.basis.shape[1]):
            return None
        basis, limit = self.basis / scales[:, None], ROUNDING if count == 1 else _COMBINED_ROUNDING
        units = peaks(self.comm, basis)
        for transpose in (False, True)[: 2 - symmetric]:
            images = multiply(matrix, basis / units, transpose) / np.maximum(sizes, np.finfo(float).tiny)[:, None]
            found = np.ones((1, 1)) if count == 1 else _kernel(self.comm, images, limit)
            found = found[:, peaks(self.comm, images @ found) <= limit]
            if found.shape[1]:
                return found / units[:, None]
        return None


def pin(matrix: PETSc.Mat, sizes: Array, nulls: Array) -> Array:
    """Stiffen one entry for each null vector, which makes the matrix regular. Returns the unit loads there."""
    comm, left, loads = matrix.comm.tompi4py(), nulls.copy(), np.zeros(nulls.shape)
    for column in range(nulls.shape[1]):
        here = np.abs(left[:, column])
        owner = int(np.argmax(comm.allgather(here.max(initial=0.0))))
        row = comm.bcast(left[here.argmax()] if comm.rank == owner else None, owner)
        if comm.rank == owner:
            loads[here.argmax(), column] = 1.0
        left -= np.outer(left[:, column], row / row[column])
    rows = np.flatnonzero(loads.any(axis=1))
    places = rows + matrix.getOwnershipRange()[0]
    for place, size in [(p, np.copysign(sizes[r], matrix.getValue(p, p))) for r, p in zip(rows, places, strict=True)]:
        matrix.setValue(place, place, size, addv=True)
    matrix.assemble()
    return loads


class MeanZero:
    """Solves A·u = b − W·λ with Wᵀu = 0, for an A with a few null vectors. `volumes` is W, with as many columns.

    The solver's matrix is A after `pin`, which maps the null vectors of A and of its transpose to the pins' loads.
    """

    def __init__(self, solver: LinearSolver, loads: Array, volumes: Array, symmetric: bool) -> None:
        self._solver, self._volumes = solver, volumes / peaks(solver.comm, volumes)
        right = solver.solve(loads)
        left = right if symmetric else solver.solve(loads, transpose=True)
        self._nulls = [null @ np.linalg.inv(total(solver.comm, self._volumes.T @ null)) for null in (right, left)]

    def imbalance(self, load: Array, reference: Array) -> float:
        """What of a load no solution can take up, as a share of all that flows in and out with `reference`."""
        left, comm = self._nulls[1], self._solver.comm
        # Where a null vector should vanish it holds rounding errors, which must not count as a load.
        reach = np.abs(left) + 1e-5 * peaks(comm, left)
        net, gross = total(comm, np.array([load @ left, np.abs(reference) @ reach]))
        return float(np.max(np.abs(net) / np.where(gross > 0, gross, np.inf)))

    def balanced(self, block: Array, transpose: bool = False) -> Array:
        return block - self._volumes @ total(self._solver.comm, self._nulls[not transpose].T @ block)

    def centred(self, block: Array, transpose: bool = False) -> Array:
        return block - self._nulls[transpose] @ total(self._solver.comm, self._volumes.T @ block)

    def solve(self, block: Array, transpose: bool = False) -> Array:
        return self.centred(self._solver.solve(self.balanced(block, transpose), transpose), transpose)
