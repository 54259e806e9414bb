"""Solving with the matrix of a PDE, and telling whether it has one solution."""

from __future__ import annotations

import dolfinx
import numpy as np
from petsc4py import PETSc

from fem_inverse.core import ksp_options
from fem_inverse.core.arrays import Array, by_row
from fem_inverse.core.errors import LinearSolveError
from fem_inverse.core.linear_solver import LinearSolver
from fem_inverse.core.matrices import multiply
from fem_inverse.core.parallel import anywhere, largest, total
from fem_inverse.fem.spaces import solver_options

# As a share of a row's size: what rounding leaves of entries that should cancel.
_ROUNDING = 5e-14


def state_solver(
    matrix: PETSc.Mat, space: dolfinx.fem.FunctionSpace, choice: str, symmetric: bool, diffusive: bool = False
) -> LinearSolver:
    """Multigrid and PETSc's own Cholesky expect a definite matrix. MUMPS, which pivots, takes over if they fail."""
    sturdy = ksp_options.direct(symmetric, planar=space.mesh.topology.dim < 3)
    return LinearSolver(matrix, "state_", solver_options(space, choice, symmetric, diffusive), fallback=sturdy)


def is_regular(solver: LinearSolver) -> bool:
    """Whether it finds a known solution. A factorisation does not always notice that its matrix is singular."""
    known = np.ones(solver.matrix.getLocalSize()[0])
    try:
        return largest(solver.comm, np.abs(solver.solve(multiply(solver.matrix, known)) - known)) <= 1e-4
    except LinearSolveError:
        if not solver.is_direct:
            raise
        return False


def is_symmetric(matrix: PETSc.Mat, sizes: Array) -> bool:
    probe = np.cos(np.arange(len(sizes)))
    difference = multiply(matrix, probe) - multiply(matrix, probe, transpose=True)
    return not anywhere(matrix.comm.tompi4py(), np.abs(difference) > _ROUNDING * sizes)


def ignores_constants(matrix: PETSc.Mat, sizes: Array) -> bool:
    """Whether all its rows, or all its columns, sum to zero."""
    sums = (multiply(matrix, np.ones(len(sizes)), transpose) for transpose in (False, True))
    return not all(anywhere(matrix.comm.tompi4py(), np.abs(each) > _ROUNDING * sizes) for each in sums)


def pin(matrix: PETSc.Mat, sizes: Array) -> Array:
    """Stiffen one node of such a matrix, which makes it regular. Returns the unit load at that node."""
    load, first = np.zeros(len(sizes)), matrix.getOwnershipRange()[0] == 0 and len(sizes) > 0
    if first:
        load[0] = 1.0
        matrix.setValue(0, 0, np.copysign(sizes[0], matrix.getValue(0, 0)), addv=True)
    matrix.assemble()
    return load


class MeanZero:
    """Solves A·u = b − λ·w with wᵀu = 0, for an A with one null vector. `volumes` is w, each node's ∫φ.

    The solver's matrix is A after `pin`, which maps the null vectors of A and of its transpose to the pin's load.
    """

    def __init__(self, solver: LinearSolver, load: Array, volumes: Array, symmetric: bool) -> None:
        self._solver, self._volumes = solver, volumes
        right = solver.solve(load)
        left = right if symmetric else solver.solve(load, transpose=True)
        self._nulls = [null / total(solver.comm, volumes @ null) for null in (right, left)]

    def imbalance(self, load: Array, reference: Array) -> float:
        """What of a load no solution can take up, as a share of all that flows in and out with `reference`."""
        left = self._nulls[1]
        net, gross = total(self._solver.comm, np.array([left @ load, np.abs(left) @ np.abs(reference)]))
        return abs(net) / gross if gross > 0 else 0.0

    def balanced(self, block: Array, transpose: bool = False) -> Array:
        return block - by_row(self._volumes, block) * total(self._solver.comm, self._nulls[not transpose] @ block)

    def centred(self, block: Array, transpose: bool = False) -> Array:
        return block - by_row(self._nulls[transpose], block) * total(self._solver.comm, self._volumes @ block)

    def solve(self, block: Array, transpose: bool = False) -> Array:
        return self.centred(self._solver.solve(self.balanced(block, transpose), transpose), transpose)
