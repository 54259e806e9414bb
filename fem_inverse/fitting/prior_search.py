"""The search for the prior under which the readings are most likely. It runs on one rank, on a coarse grid.

Every candidate is Gaussian: a Matérn field times an envelope, plus a free level or not. The envelope follows an
earlier estimate. So it lets the unknown be sharp where it is large, and keeps it near zero, or on one side of
zero, elsewhere.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial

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
_LENGTHS = (1, 1 / 2, 1 / 4, 1 / 8, 1 / 16, 1 / 32)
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
class Shape:
    """`level` is the deviation of a free constant, if there is one. `sign` is the side that the envelope follows."""

    length: float
    pinned: bool
    level: float
    envelope: Array | None
    sign: int


@dataclass(frozen=True)
class Candidate:
    """Its `estimate` costs a solve, which most never need."""

    shape: Shape
    found: Likelihood
    estimate: Callable[[], Array]

    @property
    def score(self) -> float:
        return self.found.logarithm - (self.shape.envelope is not None) * _CHARGE * self.found.degrees_of_freedom


def _best(candidates: Iterable[Candidate]) -> Candidate:
    return max(candidates, key=lambda candidate: candidate.score)


def _climbed(tried: Callable[[float], Candidate], lengths: Sequence[float], first: float) -> Candidate:
    """The likelihood has one peak in the length, so go from `first` to whichever side rises, while it does."""
    place = lengths.index(first)
    best = start = tried(first)
    for side in (lengths[place + 1 :], lengths[:place][::-1]):
        for length in side:
            if (other := tried(length)).score <= best.score:
                break
            best = other
        if best is not start:
            break
    return best


def smoothest(grid: CoarseFit, least: float) -> Likelihood:
    """Under the best of a few even priors."""
    with _Search(grid, least) as search:
        return _best(search.tried(length, False, [False, True]) for length in _LENGTHS[::2]).found


def likeliest(grid: CoarseFit, least: float) -> tuple[Shape, float]:
    """Also by how much its logarithmic likelihood passes that of the best even prior."""
    with _Search(grid, least) as search:
        starts = [search.even(False, 2 * _FEATURE_LENGTH)]
        if grid.fixed.any():
            starts.append(search.even(True, starts[0].shape.length))
        # One pass is enough to rank the lengths.
        first = _best(_climbed(partial(search.focused, start, 1), _LENGTHS[1:-1], _FEATURE_LENGTH) for start in starts)
        focused = search.focused(first, _PASSES - 1, first.shape.length)
        sign = int(np.sign(grid.mass @ (focused.estimate() * np.abs(focused.estimate()))))
        signed = search.focused(starts[first.shape.pinned], _PASSES, first.shape.length, sign=sign)
        best = _best([*starts, focused, signed, search.focused(starts[0], _PASSES, _FEATURE_LENGTH, free=True)])
    return replace(best.shape, length=best.shape.length * grid.size), best.score - _best(starts).score


class _Search(Owner):
    """Lengths are in sizes of the domain."""

    def __init__(self, grid: CoarseFit, least: float) -> None:
        self.grid, self.rows, self.flat, self.readings = grid, grid.rows, grid.flat, grid.readings
        self.count, self.least, self.rest = len(self.readings), least, 0.0
        self._solvers: dict[tuple[float, bool], tuple[LinearSolver, float]] = {}
        values, vectors = np.linalg.eigh(self.rows.T @ (self.rows / grid.mass[:, None]))
        self._strengths, self.rows = values[::-1], self.rows @ vectors[:, ::-1]
        self.flat, self.readings = self.flat @ vectors[:, ::-1], self.readings @ vectors[:, ::-1]
        self._keep(_MOST_DIRECTIONS)
        informed = self.tried(_FEATURE_LENGTH, False, [True]).found.degrees_of_freedom
        self._keep(_SPARE_DIRECTIONS + 2 * round(informed))

    def _keep(self, most: int) -> None:
        """The strongest combinations. Equal ones stay or go together, so the readings' order cannot matter."""
        strengths = self._strengths[: len(self.readings)]
        if len(strengths) > most and (
            kept := int(np.sum(strengths > max(1.000001 * strengths[most], 1e-14 * strengths[0])))
        ):
            self.rest += np.sum(self.readings[kept:] ** 2)
            self.rows, self.flat, self.readings = self.rows[:, :kept], self.flat[:kept], self.readings[:kept]

    def _solver(self, length: float, pinned: bool) -> tuple[LinearSolver, float]:
        """Also the deviation of a free level."""
        if (length, pinned) not in self._solvers:
            grid, (starts, columns, values), reach = self.grid, self.grid.stiffness, length * self.grid.size
            matrix = self.own(sparse_matrix(MPI.COMM_SELF, len(grid.mass), starts, columns, reach**2 * values))
            add_diagonal(matrix, grid.mass + reach * (grid.boundary + pinned * PINNED * grid.fixed))
            solver = self.own(LinearSolver(matrix, "prior_search_", direct(symmetric=True)))
            mean = float(grid.mass @ solver.solve(grid.mass) ** 2) ** 0.5 / grid.mass.sum()
            self._solvers[length, pinned] = solver, _LEVEL * mean
        return self._solvers[length, pinned]

    def tried(
        self, length: float, pinned: bool, levels: Iterable[bool], envelope: Array | None = None, sign: int = 0
    ) -> Candidate:
        """The best of these with and without a free level."""
        (solver, deviation), roots = self._solver(length, pinned), np.sqrt(self.grid.mass)
        factors = np.ones(len(roots)) if envelope is None else envelope
        half = roots[:, None] * solver.solve(factors[:, None] * self.rows)
        gram = half.T @ half

        def with_level(level: float) -> Candidate:
            flat = level * self.flat
            found = likelihood(gram + np.outer(flat, flat), self.readings, self.least, self.count, self.rest)
            load, constant = roots * (half @ found.coefficients), level * flat @ found.coefficients
            estimate = cache(lambda: factors * solver.solve(load) + constant)
            return Candidate(Shape(length, pinned, level, envelope, sign), found, estimate)

        return _best(with_level(deviation * free) for free in levels)

    def even(self, pinned: bool, first: float) -> Candidate:
        """The best with no envelope."""
        return _climbed(lambda length: self.tried(length, pinned, {False, not pinned}), _LENGTHS, first)

    def focused(self, start: Candidate, passes: int, length: float, free: bool = False, sign: int = 0) -> Candidate:
        """Let the unknown vary most where the last estimate was farthest from zero, or from its median."""
        candidate = start
        for _ in range(passes):
            x = candidate.estimate() - (self._median(candidate.estimate()) if free else 0.0)
            height = (sign * x).clip(0) if sign else np.abs(x)
            if not height.max() > 0:
                return start
            candidate = self.tried(length, start.shape.pinned, [free], np.sqrt(height / height.max() + _FLOOR), sign)
        return candidate

    def _median(self, x: Array) -> float:
        below = np.cumsum(self.grid.mass[order := np.argsort(x)])
        return float(np.interp(below[-1] / 2, below, x[order]))
