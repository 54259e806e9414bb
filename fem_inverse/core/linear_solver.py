"""Every linear solve: a PETSc KSP with an options prefix and a checked outcome."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from petsc4py import PETSc

from fem_inverse.core.arrays import Array
from fem_inverse.core.callbacks import unwrapped
from fem_inverse.core.errors import LinearSolveError
from fem_inverse.core.matrices import BlockMap, Shell, by_columns
from fem_inverse.core.resources import Owner

Options = dict[str, Any]

_REASONS = {value: name for name, value in vars(PETSc.KSP.ConvergedReason).items() if name.isupper()}
_NOT_SUPPORTED = 56
_MUMPS_WORKSPACE_ERRORS = (-8, -9, -14, -15, -17, -20)


def direct(symmetric: bool, planar: bool = False) -> Options:
    """MUMPS. On plane meshes approximate minimum fill orders as well as dissection, and much sooner."""
    return {
        "ksp_type": "preonly",
        "pc_type": "cholesky" if symmetric else "lu",
        "pc_factor_mat_solver_type": "mumps",
        **({"mat_mumps_icntl_7": 2} if planar else {}),
    }


def krylov(method: str, preconditioner: str, steps: int = 1000) -> Options:
    """Tight enough that a duality gap or a comparison of rank counts does not notice."""
    return {"ksp_type": method, "pc_type": preconditioner, "ksp_rtol": 1e-12, "ksp_max_it": steps}


def multigrid(symmetric: bool, diffusive: bool = False) -> Options:
    if symmetric:
        # Dropping weak couplings makes better aggregates, and saves a quarter of the iterations.
        return krylov("cg", "gamg") | {"pc_gamg_threshold": 0.02}
    # Chebyshev smoothing assumes a real spectrum, and smoothed aggregation one that diffusion keeps nearly so.
    return krylov("fgmres", "gamg") | {
        "ksp_gmres_restart": 60,
        "pc_gamg_agg_nsmooths": int(diffusive),
        "mg_levels_ksp_type": "gmres",
        "mg_levels_ksp_max_it": 3,
        "mg_levels_pc_type": "bjacobi",
    }


@contextmanager
def default_options(prefix: str, options: Options) -> Iterator[None]:
    """For the time of the block, set those of these PETSc options that the user has not."""
    database = PETSc.Options(prefix)
    ours = [name for name in options if not database.hasName(name)]
    for name in ours:
        database[name] = options[name]
    try:
        yield
    finally:
        for name in ours:
            del database[name]


class LinearSolver(Owner):
    """Solves with a matrix that the caller owns. `PETSC_OPTIONS` under the prefix override `options`."""

    def __init__(
        self, matrix: PETSc.Mat, prefix: str, options: Options, preconditioner: BlockMap | None = None
    ) -> None:
        self.matrix, self.prefix = matrix, prefix
        self.iterations = 0
        self._lacking: set[bool] = set()  # not every PETSc and factorisation solves for blocks both ways
        self._set_up(options, preconditioner)
        # Pivoting can outgrow the workspace that MUMPS sets aside from the pattern alone.
        for extra_percent in (1000, 10000):
            if self._mumps_status() in _MUMPS_WORKSPACE_ERRORS:
                self.close()
                self._set_up(options | {"mat_mumps_icntl_14": extra_percent}, preconditioner)
        self.is_direct = self.ksp.getType() == "preonly"

    def _set_up(self, options: Options, preconditioner: BlockMap | None) -> None:
        self.ksp = self.own(PETSc.KSP().create(self.matrix.comm))
        self.ksp.setOptionsPrefix(self.prefix)
        self.ksp.setOperators(self.matrix)
        try:
            with self._setting_up(), default_options(self.prefix, options):
                self.ksp.setFromOptions()
                if preconditioner is not None and self.ksp.pc.getType() == "python":
                    self.ksp.pc.setPythonContext(Shell(preconditioner, preconditioner))
                self.ksp.setUp()
        except LinearSolveError:
            self.close()
            raise

    @contextmanager
    def _setting_up(self) -> Iterator[None]:
        try:
            yield
        except PETSc.Error as error:
            cause = str(error).splitlines()[-1].removeprefix("[0] ")
            raise LinearSolveError(f"PETSc could not set up the solver -{self.prefix}*: {cause}") from error

    def _mumps_status(self) -> int:
        with Owner() as scope:
            pc = scope.own(self.ksp.getPC())
            if pc.getType() not in ("lu", "cholesky") or pc.getFactorSolverType() != "mumps":
                return 0
            return scope.own(pc.getFactorMatrix()).getMumpsInfog(1)

    def refresh(self) -> None:
        """Factorise again after the matrix's values changed, keeping the ordering. A failure shows in `solve`."""
        self.ksp.setUp()

    def replace(self, matrix: PETSc.Mat) -> None:
        """Go on with another matrix, of any size."""
        self.matrix = matrix
        self.ksp.reset()
        self.ksp.setOperators(matrix)
        with self._setting_up():
            self.ksp.setUp()

    def solve(self, block: Array, transpose: bool = False) -> Array:
        """Solve for a vector, or for each column of a block."""
        if self.is_direct and block.ndim == 2 and block.shape[1] > 1 and transpose not in self._lacking:
            try:
                return self._at_once(block, transpose)
            except PETSc.Error as error:
                if error.ierr != _NOT_SUPPORTED:
                    raise
                self._lacking.add(transpose)

        def step(right: PETSc.Vec, left: PETSc.Vec) -> None:
            with unwrapped():
                (self.ksp.solveTranspose if transpose else self.ksp.solve)(right, left)
            self._check()

        return by_columns(self.matrix.comm, step, block, self.matrix.getSizes())

    def _at_once(self, block: Array, transpose: bool) -> Array:
        out = np.empty(block.shape, order="F")
        with Owner() as scope:
            right, left = (scope.own(self._dense(array)) for array in (np.asfortranarray(block, dtype=float), out))
            (self.ksp.matSolveTranspose if transpose else self.ksp.matSolve)(right, left)
            self._check()
        return out

    def _dense(self, block: Array) -> PETSc.Mat:
        sizes = (self.matrix.getSizes()[0], (None, block.shape[1]))
        return PETSc.Mat().createDense(sizes, array=block.reshape(-1, order="F"), comm=self.matrix.comm)

    def _check(self) -> None:
        self.iterations += self.ksp.getIterationNumber()
        reason = self.ksp.getConvergedReason()
        if reason < 0:
            mumps = f" (MUMPS error {status})" if (status := self._mumps_status()) else ""
            raise LinearSolveError(
                f"the linear solver -{self.prefix}* stopped with {_REASONS.get(reason, reason)}{mumps}; "
                f"PETSC_OPTIONS can choose another, as in -{self.prefix}ksp_type"
            )
