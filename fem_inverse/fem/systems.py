"""Solving with the matrix of a PDE, and telling whether it has one solution."""

from __future__ import annotations

import numpy as np
from petsc4py import PETSc

from fem_inverse.core import ksp_options
from fem_inverse.core.arrays import Array, by_row
from fem_inverse.core.cautions import caution
from fem_inverse.core.errors import EvaluationError, LinearSolveError
from fem_inverse.core.linear_solver import LinearSolver
from fem_inverse.core.matrices import BlockMap, multiply, sparse_matrix
from fem_inverse.core.parallel import anywhere, largest, total
from fem_inverse.core.residuals import row_sizes
from fem_inverse.core.resources import Owner
from fem_inverse.fem.dirichlet import Dirichlet
from fem_inverse.fem.elements import FunctionSpace, is_mixed, shape_of
from fem_inverse.fem.null_spaces import ROUNDING, MeanZero, Motions, pin, rigid_motions
from fem_inverse.fem.spaces import solver_options

# Each instance of MUMPS takes a few of MPI's 2,048 communicators, so a model keeps no more than these.
_MOST_MUMPS = 64
_BALANCING_PASSES = 6


class System(Owner):
    """A PDE's matrix with its Dirichlet entries cut out and its free motions pinned, ready to solve.

    The matrix of a mixed space is scaled on both sides, so that the units of its parts do not matter.

    Args:
        matrix: This takes it over. After it gets new values, call `refresh`.
        choice: "auto", "direct" or "multigrid".
        diffusive: If multigrid may serve a matrix that is not symmetric: whether diffusion dominates in it.
    """

    solver: LinearSolver

    def __init__(
        self,
        matrix: PETSc.Mat,
        space: FunctionSpace,
        dirichlet: Dirichlet,
        motions: Motions,
        choice: str,
        diffusive: bool | None = None,
    ) -> None:
        self.matrix, self.comm, self._space = self.own(matrix), space.mesh.comm, space
        self._dirichlet, self._motions, self._choice, self._diffusive = dirichlet, motions, choice, diffusive
        self.is_scaled, self.symmetric, self._bytes = is_mixed(space), False, 0.0
        with self.building():
            self.refresh()

    def refresh(self) -> None:
        A = self.matrix
        if not 0 < A.norm(PETSc.NormType.INFINITY) < np.inf:
            raise EvaluationError("the PDE's matrix is zero or not finite")
        self._scales = _balance(A) if self.is_scaled else np.ones(A.getLocalSize()[0])
        self._dirichlet.impose(A)
        self._sizes, self.floating = row_sizes(A), None
        symmetric = _is_symmetric(A, self._sizes)
        if (free := self._motions.ignored(A, self._sizes, self._scales, symmetric)) is not None:
            pins = pin(A, self._sizes, self._motions.basis @ free / self._scales[:, None])
        if hasattr(self, "solver") and self.solver.is_direct and (symmetric or not self.symmetric):
            self.solver.refresh()
        else:
            self._choose_solver(symmetric)
        if free is not None:
            volumes = self._motions.volumes @ free * (self._scales * ~self._dirichlet.fixed)[:, None]
            self.floating = MeanZero(self.solver, pins, volumes, self.symmetric)

    def _choose_solver(self, symmetric: bool) -> None:
        """Multigrid and PETSc's own factorisations do not pivot. MUMPS, which does, takes over if they fail."""
        space, suits_multigrid = self._space, not self.is_scaled and (symmetric or self._diffusive is not None)
        if hasattr(self, "solver"):
            self.release(self.solver)
        if self._choice == "multigrid" and not suits_multigrid:
            cause = "state is mixed" if self.is_scaled else "matrix is not symmetric"
            caution(self.comm, f"The PDE's {cause}, so a direct solver took multigrid's place.")
        sturdy = ksp_options.direct(symmetric, planar=space.mesh.topology.dim < 3)
        options = solver_options(space, self._choice if suits_multigrid else "direct", symmetric, bool(self._diffusive))
        if options["pc_type"] == "gamg" and shape_of(space):
            self._tell_of_motions()
        self.solver = self.own(
            LinearSolver(self.matrix, "state_", sturdy if self.is_scaled else options, fallback=sturdy)
        )
        self.symmetric = symmetric
        fill = 12 * self.matrix.getInfo(PETSc.Mat.InfoType.GLOBAL_SUM)["nz_used"]
        fill *= 2 + (self.matrix.getSize()[0] ** (0, 0.2, 0.35)[space.mesh.topology.dim - 1]) * (2 - symmetric)
        self._bytes = fill + 50_000

    def _tell_of_motions(self) -> None:
        """Multigrid's coarse levels must hold the rigid motions."""
        motions = rigid_motions(self._space)
        motions = motions @ np.linalg.inv(np.linalg.cholesky(total(self.comm, motions.T @ motions)).T)
        with Owner() as scope:
            vectors = [scope.own(self.matrix.createVecRight()) for _ in motions.T]
            for vector, motion in zip(vectors, motions.T, strict=True):
                vector.array_w[:] = motion
            self.matrix.setNearNullSpace(scope.own(PETSc.NullSpace().create(vectors=vectors, comm=self.matrix.comm)))

    def cost(self, budget: float) -> float:
        return max(self._bytes, budget / _MOST_MUMPS * self.solver.uses_mumps)

    def solve(self, block: Array, transpose: bool = False) -> Array:
        solver, transpose = self.floating or self.solver, transpose and not self.symmetric
        if not self.is_scaled:
            return solver.solve(block, transpose)
        return solver.solve(block * by_row(self._scales, block), transpose) * by_row(self._scales, block)

    def size(self, values: Array) -> float:
        """Of a state, with its parts on one scale."""
        return largest(self.comm, np.abs(values / self._scales))

    def reach(self, load: Array) -> float:
        """The `size` of the state that a load asks for, row by row."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return largest(self.comm, np.abs(self.weighing()(load)) / self._sizes)

    def weighing(self) -> BlockMap:
        """Puts a load's parts on one scale, less what no state can take up. Later values of the matrix do not count."""
        scales, floating = self._scales, self.floating
        return lambda load: load * scales if floating is None else floating.balanced(load * scales)

    def centred(self, values: Array) -> Array:
        return values if self.floating is None else self.floating.centred(values / self._scales) * self._scales

    def imbalance(self, load: Array, reference: Array) -> float:
        return 0.0 if self.floating is None else self.floating.imbalance(load * self._scales, reference * self._scales)

    def is_regular(self) -> bool:
        """Whether it finds a known solution. A factorisation does not always notice that its matrix is singular."""
        known = np.ones(len(self._sizes))
        try:
            return largest(self.comm, np.abs(self.solver.solve(multiply(self.matrix, known)) - known)) <= 1e-4
        except LinearSolveError:
            if not self.solver.is_direct:
                raise
            return False


def _is_symmetric(matrix: PETSc.Mat, sizes: Array) -> bool:
    probe = np.cos(np.arange(len(sizes)))
    difference = multiply(matrix, probe) - multiply(matrix, probe, transpose=True)
    return not anywhere(matrix.comm.tompi4py(), np.abs(difference) > ROUNDING * sizes)


def _balance(matrix: PETSc.Mat) -> Array:
    """Scale it to D·A·D, whose rows are all of a size, and return D. A constraint goes by what it constrains."""
    starts, columns, values = matrix.getValuesCSR()
    with Owner() as scope, np.errstate(divide="ignore"):
        sizes = scope.own(sparse_matrix(matrix.comm.tompi4py(), len(starts) - 1, starts, columns, np.abs(values)))
        holder = scope.own(sizes.getDiagonal())
        scales = np.where(holder.array_r > 0, holder.array_r**-0.5, 0.0)
        sums = multiply(sizes, scales)
        scales = np.where(scales > 0, scales, np.where(sums > 0, 1 / sums, 1.0))
        for _ in range(_BALANCING_PASSES):
            sums = multiply(sizes, scales)
            scales = np.where(sums > 0, np.sqrt(scales / sums), scales)
        holder.array_w[:] = scales = 2.0 ** np.round(np.log2(scales))  # which costs no digit
        matrix.diagonalScale(holder, holder)
    return scales
