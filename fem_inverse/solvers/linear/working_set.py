"""The fast path: few readings bind, so run Newton on a small set and add those that break the bound."""

from __future__ import annotations

from functools import partial

import numpy as np

from fem_inverse.core.arrays import Array
from fem_inverse.core.parallel import bounding_box, joined, largest, on_root
from fem_inverse.solvers.linear.dual import DualSystem
from fem_inverse.solvers.linear.newton import Iterate, Newton
from fem_inverse.solvers.linear.systems import DenseSystem
from fem_inverse.solvers.loop import Iteration, iterate

# A block of solves this wide costs little more than one.
_FEWEST_ADDED = 16


class WorkingSet(Iteration[Iterate]):
    most_steps = 200

    def __init__(self, system: DualSystem, capacity: int) -> None:
        self.columns, self.capacity, self.problem = system.columns, capacity, system.problem
        space, self.comm = self.problem.space, self.problem.comm
        points = space.labels()[:, None] * 1.0 if space.points is None else space.points
        low, high = bounding_box(space.comm, points)
        self.positions = (points - low) / (np.max(high - low) or 1.0)

    def run(self, newton: Newton, state: Iterate, tolerance: float, distance: float) -> tuple[Iterate, bool]:
        """Solve `newton`'s problem from `state`. False if the set outgrew its capacity first.

        `distance`, up to 1, is how far that start is expected to be from the answer, as a share of the bound.
        """
        self._newton, self._tolerance, self._distance = newton, tolerance, distance
        self._reached, self._feasible = np.inf, True
        return iterate(self, state)

    def is_done(self, state: Iterate) -> bool:
        outside = self.problem.used & ~self.columns.spread(np.ones(len(self.columns), bool))
        self._excess = np.where(outside, state.excess.max(axis=0), -np.inf)
        self._worst = largest(self.comm, self._excess)
        return not self._feasible or (self._worst <= self._tolerance * state.c and self._reached <= self._tolerance)

    def step(self, state: Iterate) -> Iterate | None:
        columns, worst, tolerance = self.columns, self._worst, self._tolerance
        if self._reached < np.inf or not columns.pick(self.problem.used).any():
            added = self.spread_out(self._excess, columns.pick(state.q))
            if len(columns) + len(added) > self.capacity:
                return None
            columns.add(added)
            self._distance = max(min(worst / state.c, 1.0) if state.c > 0 else 1.0, min(self._reached, 1.0))
        # Solving the small problem much better than it stands for the large one would be wasted.
        self._reached = max(tolerance, self._distance * 1e-2) if worst > 1e-2 * state.c else tolerance
        state, self._feasible = self._solve_on_set(self._newton, state, self._distance, self._reached)
        return state

    def describe(self, state: Iterate) -> str:
        return f"working set of {len(self.columns)} readings: bound {state.c:.6g}, exceeded by {self._worst:.2g}"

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

    def spread_out(self, excess: Array, q: Array) -> Array:
        """Readings that break the bound, half as many as bind in `q`: the worst of each neighbourhood, worst first."""
        space, count = self.problem.space, max(_FEWEST_ADDED, int(np.count_nonzero(q)) // 2)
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
