"""Every linear solve: a PETSc KSP with an options prefix, whose answer must pass a check of its true residual."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np
from petsc4py import PETSc

from fem_inverse.core.arrays import Array
from fem_inverse.core.callbacks import unwrapped
from fem_inverse.core.cautions import caution
from fem_inverse.core.errors import LinearSolveError
from fem_inverse.core.ksp_options import FACTORISATIONS, Options, default_options, suited_to_user
from fem_inverse.core.matrices import BlockMap, Shell, by_columns, signed_size
from fem_inverse.core.parallel import anywhere
from fem_inverse.core.residuals import Check
from fem_inverse.core.resources import Owner

_REASONS = {value: name for name, value in vars(PETSc.KSP.ConvergedReason).items() if name.isupper()}
_NOT_SUPPORTED = 56
_MUMPS_WORKSPACE_ERRORS = (-8, -9, -14, -15, -17, -20)
# Enough for a solver that the user has told to stop at 1e-2.
_MOST_CORRECTIONS = 6
# PETSc's own factorisations, also those within multigrid, take a pivot below 2e-14 for zero.
_SAFE_SIZES = (1e-8, 1e8)


class LinearSolver(Owner):
    """Solves with a matrix that the caller owns. `PETSC_OPTIONS` under the prefix override `options`.

    Args:
        check: Gives what judges the answers, each time the matrix has new values. A shell matrix needs one.
        fallback: The options of a sturdier solver, which takes over for good if the first fails.
    """

    def __init__(
        self,
        matrix: PETSc.Mat,
        prefix: str,
        options: Options,
        preconditioner: BlockMap | None = None,
        *,
        check: Callable[[], Check] | None = None,
        fallback: Options | None = None,
    ) -> None:
        self.matrix, self.prefix, self.comm = matrix, prefix, matrix.comm.tompi4py()
        self._options, self._preconditioner, self._given_check = options, preconditioner, check
        self._fallback, self.iterations = fallback, 0
        self._lacking: set[bool] = set()  # not every PETSc and factorisation solves for blocks both ways
        try:
            self.restart()
        except LinearSolveError:
            if not self._fall_back():
                raise

    def restart(self) -> None:
        """Set up from nothing."""
        self._set_up(self._options)
        # Pivoting can outgrow the workspace that MUMPS sets aside from the pattern alone.
        for extra_percent in (1000, 10000):
            if self._mumps_status() in _MUMPS_WORKSPACE_ERRORS:
                self._set_up(self._options | {"mat_mumps_icntl_14": extra_percent})

    def _fall_back(self) -> bool:
        if self._fallback is None:
            return False
        iterative, self._options, self._fallback = self._options["ksp_type"] != "preonly", self._fallback, None
        self.restart()
        if iterative and self.is_direct:
            caution(self.comm, "Multigrid could not solve this equation, so a direct solver took over.")
        return True

    def _set_up(self, options: Options) -> None:
        self.close()
        self._forget()
        options = suited_to_user(self.prefix, options)
        self._may_scale = "aij" in self.matrix.getType() and options.get("pc_factor_mat_solver_type") != "mumps"
        self._unit, operator = self._needed_unit(), self.matrix
        if self._unit != 1:
            operator = self.own(operator.copy())
            operator.scale(1 / self._unit)
        self.ksp = self.own(PETSc.KSP().create(self.matrix.comm))
        self.ksp.setOptionsPrefix(self.prefix)
        self.ksp.setOperators(operator)
        with self.building(), self._explained("set up"), default_options(self.prefix, options), Owner() as scope:
            self.ksp.setFromOptions()
            pc = scope.own(self.ksp.getPC())
            if self._preconditioner is not None and pc.getType() == "python":
                pc.setPythonContext(Shell(self._preconditioner, self._preconditioner))
            self.is_direct = pc.getType() in FACTORISATIONS
            self.uses_mumps = self.is_direct and pc.getFactorSolverType() == "mumps"
            self.ksp.setUp()

    def _needed_unit(self) -> float:
        """What to divide the matrix by, so that PETSc sees a positive diagonal of a safe size."""
        size = signed_size(self.matrix) if self._may_scale else 1.0
        return size if 0 < abs(size) < np.inf and not _SAFE_SIZES[0] < size < _SAFE_SIZES[1] else 1.0

    def _forget(self) -> None:
        """Drop what came from the matrix's old values."""
        self._checks: dict[bool, Check] = {}
        self._transposed: LinearSolver | None = None

    @contextmanager
    def _explained(self, action: str) -> Iterator[None]:
        try:
            yield
        except PETSc.Error as error:
            cause = str(error).splitlines()[-1].removeprefix("[0] ")
            raise LinearSolveError(f"PETSc could not {action} the solver -{self.prefix}*: {cause}") from error

    def _mumps_status(self) -> int:
        if not self.uses_mumps:
            return 0
        with Owner() as scope:
            return scope.own(scope.own(self.ksp.getPC()).getFactorMatrix()).getMumpsInfog(1)

    def refresh(self) -> None:
        """After the matrix's values changed. A factorisation keeps its ordering, and a failure shows in `solve`."""
        if self.is_direct and self._unit == 1 == self._needed_unit():
            self._forget()
            with self._explained("set up"):
                self.ksp.setUp()
        else:
            self.restart()

    def replace(self, matrix: PETSc.Mat) -> None:
        """Go on with another dense matrix, of any size."""
        self.matrix = matrix
        self._forget()
        self.ksp.reset()
        self.ksp.setOperators(matrix)
        with self._explained("set up"):
            self.ksp.setUp()

    def solve(self, block: Array, transpose: bool = False) -> Array:
        """Solve for a vector, or for each column of a block."""
        if transpose and not self.is_direct:
            return self._of_transpose().solve(block)
        try:
            found = self._corrected(block[:, None] if block.ndim == 1 else block, transpose)
        except LinearSolveError:
            if anywhere(self.comm, ~np.isfinite(block)):
                return np.full(block.shape, np.nan)  # no fault of the solver's, and callers shorten their step
            if not self._fall_back():
                raise
            return self.solve(block, transpose)
        return found[:, 0] if block.ndim == 1 else found

    def _of_transpose(self) -> LinearSolver:
        """Multigrid cannot be relied on to solve with the transpose of its matrix."""
        if self._transposed is None:
            matrix = self.own(self.matrix.transpose(PETSc.Mat()))
            self._transposed = self.own(LinearSolver(matrix, self.prefix, self._options, fallback=self._fallback))
        return self._transposed

    def _corrected(self, right: Array, transpose: bool) -> Array:
        if transpose not in self._checks:
            self._checks[transpose] = self._given_check() if self._given_check else Check.of(self.matrix, transpose)
        check, found, least = self._checks[transpose], self._unchecked(right, transpose), np.inf
        if right.shape[1] == 0:
            return found
        for corrections_left in range(_MOST_CORRECTIONS, -1, -1):
            residual = right - check.times(found)
            excess = check.excess(check.aim, right, found, residual)
            if excess <= 1:
                return found
            if excess <= least:
                best = found, residual
            if not (corrections_left and excess < least / 2):
                break
            found, least = found + self._unchecked(residual, transpose), excess
        if check.excess(check.least, right, *best) <= 1:
            return best[0]
        raise self._failure("gave an answer that does not solve its equations")

    def _unchecked(self, block: Array, transpose: bool) -> Array:
        block = block if self._unit == 1 else block / self._unit
        if block.shape[1] > 1 and self.ksp.getType() == "preonly" and transpose not in self._lacking:
            with self._explained("run"):
                try:
                    return self._at_once(block, transpose)
                except PETSc.Error as error:
                    if error.ierr != _NOT_SUPPORTED:
                        raise
            self._lacking.add(transpose)

        def step(right: PETSc.Vec, left: PETSc.Vec) -> None:
            with self._explained("run"), unwrapped():
                left.zeroEntries()  # the user may have asked PETSc to start from it
                (self.ksp.solveTranspose if transpose else self.ksp.solve)(right, left)
            self._check_reason()

        return by_columns(self.matrix.comm, step, block, self.matrix.getSizes())

    def _at_once(self, block: Array, transpose: bool) -> Array:
        out = np.empty(block.shape, order="F")
        with Owner() as scope:
            right, left = (scope.own(self._dense(array)) for array in (np.asfortranarray(block, dtype=float), out))
            (self.ksp.matSolveTranspose if transpose else self.ksp.matSolve)(right, left)
            self._check_reason()
        return out

    def _dense(self, block: Array) -> PETSc.Mat:
        sizes = (self.matrix.getSizes()[0], (None, block.shape[1]))
        return PETSc.Mat().createDense(sizes, array=block.reshape(-1, order="F"), comm=self.matrix.comm)

    def _check_reason(self) -> None:
        self.iterations += self.ksp.getIterationNumber()
        if (reason := self.ksp.getConvergedReason()) < 0:
            mumps = f" (MUMPS error {status})" if (status := self._mumps_status()) else ""
            raise self._failure(f"stopped with {_REASONS.get(reason, reason)}{mumps}")

    def _failure(self, what: str) -> LinearSolveError:
        return LinearSolveError(
            f"the linear solver -{self.prefix}* {what}; check any PETSC_OPTIONS with that prefix, "
            f"or choose another solver there, as in -{self.prefix}ksp_type"
        )
