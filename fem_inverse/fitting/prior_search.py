"""The search for the prior under which the readings are most likely. It runs on one rank, on a coarse grid.

Every candidate is Gaussian: a Matérn field times an envelope, plus a free level or not. The envelope follows an
earlier estimate. So it lets the unknown be sharp where it is large, and keeps it near zero, or on one side of
zero, elsewhere.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace

from mpi4py import MPI

import numpy as np

from fem_inverse.core.arrays import Array
from fem_inverse.core.ksp_options import direct
from fem_inverse.core.linear_solver import LinearSolver
from fem_inverse.core.matrices import add_diagonal, sparse_matrix
from fem_inverse.core.resources import Owner
from fem_inverse.fitting.coarse_grid import CoarseFit
from fem_inverse.fitting.likelihood import Likelihood, likelihood
from fem_inverse.priors.matern import PINNED

# Combinations of readings that are kept; the rest count as noise. The grid resolves no more than the most. Nor is
# there signal in more than twice those that a smooth prior finds, and a few to spare.
_MOST_DIRECTIONS, _SPARE_DIRECTIONS = 200, 20
# Of the operator, in sizes of the domain, down to the grid's spacing. With an envelope the two ends add nothing.
LENGTHS = (1, 1 / 2, 1 / 4, 1 / 8, 1 / 16, 1 / 32)
# Of features on a free level. Longer ones could trade places with the level.
_FEATURE_LENGTH = 1 / 8
# A free level's deviation, in deviations of the field's own mean.
_LEVEL = 10.0
# The envelope is the root of the estimate's size plus this share of its peak, so that no place is ruled out.
_FLOOR = 0.01
# Later passes change the envelope little.
_PASSES = 3
# An envelope has seen the readings. It is the linearisation of x = u·|u| for a Gaussian u, whose slope is twice
# the envelope, so Laplace's approximation charges this for each degree of freedom of the fit.
_CHARGE = np.log(2)


@dataclass(frozen=True)
class Candidate:
    """`level` is the deviation of a free constant, if there is one. `sign` is the side that the envelope follows."""

    length: float
    pinned: bool
    level: float
    envelope: Array | None
    sign: int
    found: Likelihood
    estimate: Array
    gain: float = 0.0

    @property
    def charge(self) -> float:
        return 0.0 if self.envelope is None else _CHARGE * self.found.degrees_of_freedom

    @property
    def score(self) -> float:
        return self.found.logarithm - self.charge


def _best(candidates: Iterable[Candidate]) -> Candidate:
    return max(candidates, key=lambda candidate: candidate.score)


class Search(Owner):
    """Of the coarse fit's readings, those that are `used`, with the values `readings`."""

    def __init__(self, grid: CoarseFit, used: Array, readings: Array, least: float) -> None:
        self.grid, self.rows, self.flat, self.readings = grid, grid.rows[:, used], grid.flat[used], readings[used]
        self.count, self.least, self.rest = len(self.readings), least, 0.0
        self._solvers: dict[tuple[float, bool], LinearSolver] = {}
        values, vectors = np.linalg.eigh(self.rows.T @ (self.rows / grid.mass[:, None]))
        self._strengths, self.rows = values[::-1], self.rows @ vectors[:, ::-1]
        self.flat, self.readings = self.flat @ vectors[:, ::-1], self.readings @ vectors[:, ::-1]
        self._keep(_MOST_DIRECTIONS)
        informed = self.tried(_FEATURE_LENGTH * grid.size, False, [True]).found.degrees_of_freedom
        self._keep(_SPARE_DIRECTIONS + 2 * round(informed))

    def _keep(self, most: int) -> None:
        """The strongest combinations. Equal ones stay or go together, so the readings' order cannot matter."""
        strengths = self._strengths[: len(self.readings)]
        if len(strengths) > most and (
            kept := int(np.sum(strengths > max(1.000001 * strengths[most], 1e-14 * strengths[0])))
        ):
            self.rest += np.sum(self.readings[kept:] ** 2)
            self.rows, self.flat, self.readings = self.rows[:, :kept], self.flat[:kept], self.readings[:kept]

    def _solver(self, length: float, pinned: bool) -> LinearSolver:
        if (length, pinned) not in self._solvers:
            grid, (starts, columns, values) = self.grid, self.grid.stiffness
            matrix = self.own(sparse_matrix(MPI.COMM_SELF, len(grid.mass), starts, columns, length**2 * values))
            add_diagonal(matrix, grid.mass + length * (grid.boundary + pinned * PINNED * grid.fixed))
            self._solvers[length, pinned] = self.own(LinearSolver(matrix, "prior_search_", direct(symmetric=True)))
        return self._solvers[length, pinned]

    def tried(
        self, length: float, pinned: bool, levels: Iterable[bool], envelope: Array | None = None, sign: int = 0
    ) -> Candidate:
        """The best of these with and without a free level."""
        solve, mass = self._solver(length, pinned).solve, self.grid.mass
        factors = np.ones(len(mass)) if envelope is None else envelope
        half = np.sqrt(mass)[:, None] * solve(factors[:, None] * self.rows)
        gram, candidates = half.T @ half, []
        for free in levels:
            level = _LEVEL * float(mass @ solve(mass) ** 2) ** 0.5 / mass.sum() if free else 0.0
            found = likelihood(
                gram + level**2 * np.outer(self.flat, self.flat), self.readings, self.least, self.count, self.rest
            )
            estimate = (
                factors * solve(np.sqrt(mass) * (half @ found.coefficients)) + level**2 * self.flat @ found.coefficients
            )
            candidates.append(Candidate(length, pinned, level, envelope, sign, found, estimate))
        return _best(candidates)

    def even(self, pinned: bool, lengths: Iterable[float] = LENGTHS) -> Candidate:
        """The best with no envelope."""
        return _best(self.tried(share * self.grid.size, pinned, {False, not pinned}) for share in lengths)

    def focused(self, start: Candidate, passes: int, length: float, free: bool = False, sign: int = 0) -> Candidate:
        """Let the unknown vary most where the last estimate was farthest from zero, or from its median."""
        candidate = start
        for _ in range(passes):
            x = candidate.estimate - (self._median(candidate.estimate) if free else 0.0)
            height = (sign * x).clip(0) if sign else np.abs(x)
            if not height.max() > 0:
                return start
            candidate = self.tried(length, start.pinned, [free], np.sqrt(height / height.max() + _FLOOR), sign)
        return candidate

    def _median(self, x: Array) -> float:
        below = np.cumsum(self.grid.mass[order := np.argsort(x)])
        return float(np.interp(below[-1] / 2, below, x[order]))

    def best(self) -> Candidate:
        size, starts = self.grid.size, [self.even(pinned) for pinned in (False, True)[: 1 + self.grid.fixed.any()]]
        # One pass is enough to rank the lengths.
        first = _best(self.focused(start, 1, share * size) for share in LENGTHS[1:-1] for start in starts)
        focused = self.focused(first, _PASSES - 1, first.length)
        sign = int(np.sign(self.grid.mass @ (focused.estimate * np.abs(focused.estimate))))
        signed = self.focused(starts[first.pinned], _PASSES, first.length, sign=sign)
        best = _best([*starts, focused, signed, self.focused(starts[0], _PASSES, _FEATURE_LENGTH * size, free=True)])
        return replace(best, gain=best.score - _best(starts).score)
