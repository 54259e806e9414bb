"""The fast path: few readings bind, so run Newton on a small set and add those that break the bound."""

from __future__ import annotations

from functools import partial

import numpy as np

from fem_inverse.core.arrays import Array
from fem_inverse.core.journal import pause
from fem_inverse.core.parallel import bounding_box, joined, largest, on_root
from fem_inverse.core.progress import progress
from fem_inverse.solvers.linear.columns import Columns
from fem_inverse.solvers.linear.newton import Iterate, Newton
from fem_inverse.solvers.linear.systems import DenseSystem

_FEWEST_ADDED = 16
_ROUNDS = 200


class WorkingSet:
    def __init__(self, columns: Columns, capacity: int) -> None:
        self.columns, self.capacity, self.problem = columns, capacity, columns.problem
        space = self.problem.space
        points = space.labels()[:, None] * 1.0 if space.points is None else space.points
        low, high = bounding_box(space.comm, points)
        self.positions = (points - low) / (np.max(high - low) or 1.0)

    def run(self, newton: Newton, state: Iterate, tolerance: float, distance: float) -> tuple[Iterate, bool]:
        """Solve `newton`'s problem from `state`. False if the set outgrew its capacity first.

        `distance`, up to 1, is how far that start is expected to be from the answer, as a share of the bound.
        """
        problem, columns, reached = self.problem, self.columns, np.inf
        for _ in range(_ROUNDS):
            outside = problem.used & ~columns.spread(np.ones(len(columns), bool))
            excess = np.where(outside, state.excess.max(axis=0), -np.inf)
            worst = largest(problem.comm, excess)
            if worst <= tolerance * state.c and reached <= tolerance:
                return state, True
            if reached < np.inf or not columns.pick(problem.used).any():
                binding = int(np.count_nonzero(columns.pick(state.q)))
                added = self.spread_out(excess, max(_FEWEST_ADDED, binding // 2))
                if len(columns) + len(added) > self.capacity:
                    break
                columns.add(added)
                distance = max(min(worst / state.c, 1.0) if state.c > 0 else 1.0, min(reached, 1.0))
            # Solving the small problem much better than it stands for the large one would be wasted.
            reached = max(tolerance, distance * 1e-2) if worst > 1e-2 * state.c else tolerance
            state, feasible = self._solve_on_set(newton, state, distance, reached)
            progress(f"working set of {len(columns)} readings: bound {state.c:.6g}, exceeded by {worst:.2g}")
            pause(problem.comm)
            if not feasible:
                return state, True
        return state, False

    def _solve_on_set(self, newton: Newton, state: Iterate, distance: float, tolerance: float) -> tuple[Iterate, bool]:
        columns = self.columns
        rows = columns.pick(np.column_stack([newton.data, newton.weights > 0, state.q, state.u, *state.excess]))
        start = Iterate(rows[:, 2], rows[:, 3], state.c, rows[:, 4:].T)
        # With unit weights the excess is about c/γ, shared among the readings that bind.
        gamma = 10 / (distance * max(int(np.count_nonzero(start.q)), 1))
        if newton.fixed_bound and start.q.any():
            gamma *= newton.alpha * np.abs(start.q).sum() / state.c
        with DenseSystem(columns.gram) as system:
            small = Newton(system, rows[:, 0], rows[:, 1], newton.alpha, newton.scale, newton.fixed_bound)
            end, log = on_root(self.problem.comm, partial(_run, small, start, gamma, tolerance))
        newton.log += log
        state = Iterate.at(columns.spread(end.q), columns.predict(end.q), end.c, newton.data)
        inside = columns.spread(np.ones(len(columns), bool))
        state.excess[:, inside] = columns.spread(end.excess.T).T[:, inside]
        hopeless = newton.fixed_bound and np.max(end.excess * rows[:, 1]) > max(tolerance, 1e-4) * end.c
        return state, not hopeless

    def spread_out(self, excess: Array, count: int) -> Array:
        """Up to `count` readings that break the bound: the worst of each neighbourhood, worst first."""
        space = self.problem.space
        local = np.flatnonzero(excess > 0)
        rows = np.column_stack([excess[local], local + space.offset, self.positions[local]])
        dimension = self.positions.shape[1]
        cells = int(np.ceil((16 * count) ** (1 / dimension)))
        rows = _worst_in_each_cell(joined(space.comm, _worst_in_each_cell(rows, cells)), cells)
        # Neighbours have nearly the same sensitivity: once one is held, the others mostly follow.
        chosen: list[int] = []
        free = np.ones(len(rows), bool)
        while len(chosen) < count and free.any():
            chosen.append(int(free.argmax()))
            free &= np.sum((rows[:, 2:] - rows[chosen[-1], 2:]) ** 2, axis=1) > cells**-2.0
        return rows[chosen, 1].astype(int)


def _worst_in_each_cell(rows: Array, cells: int) -> Array:
    rows = rows[np.argsort(-rows[:, 0])]
    corner = np.minimum(rows[:, 2:] * cells, cells - 1).astype(int)
    _, first = np.unique(corner @ cells ** np.arange(corner.shape[1]), return_index=True)
    return rows[np.sort(first)]


def _run(newton: Newton, start: Iterate, gamma: float, tolerance: float) -> tuple[Iterate, list]:
    return newton.run(start, gamma, tolerance), newton.log
