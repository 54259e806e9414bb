"""The linear system of an interior-point step, as one sparse symmetric matrix.

    H·dx + Kᵀζ = force,    K·dx − compliance·ζ = target

A model's K = P·A⁻¹·B is never formed: its state and its adjoint state join the unknowns.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from petsc4py import PETSc

from fem_inverse.core.arrays import Array
from fem_inverse.core.errors import InputError, LinearSolveError
from fem_inverse.core.ksp_options import saddle_point
from fem_inverse.core.linear_solver import LinearSolver
from fem_inverse.core.matrices import multiply
from fem_inverse.core.parallel import joined, largest, total
from fem_inverse.core.residuals import Accuracy, Check
from fem_inverse.core.resources import Owner
from fem_inverse.core.sparse import Entries, HasSparseForm, SparseForm
from fem_inverse.solvers.convex.pattern import Pattern
from fem_inverse.solvers.linear.problem import Problem

# Up to this many readings, dense rows of K factorise faster than the state equation does.
_FEW_READINGS = 100
MOST_DENSE_ENTRIES, MOST_UNKNOWNS = 30_000_000, 5_000_000
# Near the end the matrix is all but singular. The duality gap judges the outcome of a step that is not exact.
_AIM, _LEAST = Accuracy(share=1e-11), Accuracy(share=1e-4, backward=1e-8)


def sparse_form(problem: Problem) -> SparseForm | None:
    """The model's, if it has one and that is the better way."""
    model = problem.model
    few = problem.count <= _FEW_READINGS and problem.count * model.domain.size <= MOST_DENSE_ENTRIES
    return model.sparse_form(problem.guess) if isinstance(model, HasSparseForm) and not few else None


def is_within_limits(problem: Problem, form: SparseForm | None) -> bool:
    model = problem.model
    if form is not None:
        return model.domain.size + model.range.size + 2 * total(problem.comm, form.states) <= MOST_UNKNOWNS
    return model.matrix.getType() != "python" or problem.count * model.domain.size <= MOST_DENSE_ENTRIES


class Saddle(Owner):
    """K is the model's matrix with each row times its entry of `factors`. H has entries at `places`."""

    def __init__(self, problem: Problem, factors: Array, places: Entries) -> None:
        self.comm = comm = problem.comm
        form, readings = sparse_form(problem), problem.space
        if not is_within_limits(problem, form):
            raise InputError(
                f"this fit factorises a matrix, which may have {MOST_UNKNOWNS:,} rows, or {MOST_DENSE_ENTRIES:,} "
                "readings times unknowns for a model that solves no PDE; use a coarser mesh or a shorter record"
            )
        states = 0 if form is None else form.states
        self._sizes = [problem.domain.local_size, readings.local_size, states, states]
        self._counts = np.array(comm.allgather(self._sizes))
        x, zeta, state, adjoint = range(4)
        if form is None:
            couplings = [(zeta, x, _rows(problem, factors))]
        else:
            # Entries of order one, whatever the units.
            probe = form.probe.values * factors[form.probe.rows - readings.offset]
            seen, stiff = largest(comm, np.abs(probe)), largest(comm, np.abs(form.system.values))
            couplings = [
                (zeta, state, Entries(form.probe.rows, form.probe.columns, probe / seen)),
                (adjoint, state, Entries(form.system.rows, form.system.columns, -form.system.values / stiff)),
                (adjoint, x, Entries(form.load.rows, form.load.columns, form.load.values * seen / stiff)),
            ]
        below = Entries.added([self._placed(*coupling) for coupling in couplings])
        below = Entries(*(part[below.values != 0] for part in (below.rows, below.columns, below.values)))
        own = self._counts[: comm.rank].sum() + np.arange(sum(self._sizes))
        pattern = Entries.added(
            [
                below,
                Entries(below.columns, below.rows, below.values),
                self._placed(x, x, places),
                Entries(own, own, own),
            ]
        )
        self._values, self._start = pattern.values.astype(float), 2 * len(below.values)
        self._pattern = self.own(Pattern(comm, len(own), pattern.rows, pattern.columns))
        self.matrix = self._pattern.matrix
        self._options = saddle_point(comm, paired=form is not None) | {"mat_mumps_icntl_8": 7}
        self._options |= {} if form else {"mat_mumps_icntl_7": 6}  # the ordering for dense rows
        self._solver: LinearSolver | None = None

    def _placed(self, row_block: int, column_block: int, entries: Entries) -> Entries:
        """Each rank owns its part of every block, one after the other."""

        def moved(block: int, indices: Array) -> Array:
            ends = np.cumsum(self._counts[:, block])
            shifts = np.cumsum(self._counts).reshape(-1, 4)[:, block] - ends
            return indices + shifts[np.searchsorted(ends, indices, side="right")]

        return Entries(moved(row_block, entries.rows), moved(column_block, entries.columns), entries.values)

    def factorise(self, values: Array, diagonal: Array, compliance: Array) -> None:
        """H is `values` at its places, plus `diagonal`."""
        self._values[self._start :] = np.concatenate([values, diagonal, -compliance, np.zeros(2 * self._sizes[2])])
        self._pattern.fill(self._values)
        if self._solver is not None:
            self._solver.refresh()

    def solve(self, force: Array, target: Array) -> tuple[Array, Array]:
        right = np.concatenate([force, target, np.zeros(2 * self._sizes[2])])
        if self._solver is None:
            self._solver = self.own(LinearSolver(self.matrix, "interior_point_", self._options, check=self._check))
        try:
            found = self._solver.solve(right)
        except LinearSolveError:
            self._solver.restart()  # the pivots may have outgrown the first ordering
            found = self._solver.solve(right)
        return found[: len(force)], found[len(force) : len(force) + len(target)]

    def _check(self) -> Check:
        return replace(Check.of(self.matrix), aim=_AIM, least=_LEAST)


def _rows(problem: Problem, factors: Array) -> Entries:
    """K, entry by entry."""
    model, readings = problem.model, problem.space
    if model.matrix.getType() != "python":
        with Owner() as scope:
            return Entries.of(scope.own(model.matrix.convert("aij", PETSc.Mat())), factors)
    used, own = joined(problem.comm, np.flatnonzero(problem.used) + readings.offset), model.domain.owned
    mine, parts = readings.offset + np.arange(readings.local_size), []
    for some in np.array_split(used, len(used) // 64 + 1):
        block = multiply(model.matrix, factors[:, None] * (mine[:, None] == some), transpose=True)
        columns = np.repeat(np.arange(own.start, own.stop), len(some))
        parts.append(Entries(np.tile(some, len(block)), columns, block.ravel()))
    return Entries.added(parts)
