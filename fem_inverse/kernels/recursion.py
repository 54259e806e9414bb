"""A causal linear model as a recursion in time, which the ranks run one after the other."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol, runtime_checkable

from mpi4py import MPI

import numpy as np

from fem_inverse.core.arrays import Array
from fem_inverse.core.parallel import private
from fem_inverse.core.sparse import Entries, SparseForm


@dataclass(frozen=True)
class Recursion:
    """At node k + 1 the state s ends with (xₖ, xₖ₊₁). It is `start`·x₀ at node 0; a step is s ← F·s, then xₖ₊₁.

    Each rank owns a run of nodes, and the readings between the node before its first and its last. Two unknowns may
    take turns as x. A reading then lies between every second node.

    Attributes:
        bands: F's lower, main and upper diagonal and its column for xₖ, one row each.
        outputs: For each sensor, the rows that give its reading at nodes k and k + 1.
        ends: For each of this rank's nodes, the number of its readings up to that node.
        order: This rank's readings in the order of time, which is the order of all else here.
        sensors, shares: For each reading, its sensor, and how far it is from node k to k + 1.
        first: Whether this rank owns node 0.
    """

    comm: MPI.Comm
    start: Array
    bands: Array
    outputs: Array
    ends: Array
    order: Array
    sensors: Array
    shares: Array
    first: bool

    def relay(self, shape: tuple[int, ...], sweep: Callable[[Array], None], backward: bool = False) -> None:
        """Pass a state, zero at first, through `sweep` on each rank in the order of time."""
        comm, step = private(self.comm), -1 if backward else 1
        state = np.zeros(shape)
        if 0 <= comm.rank - step < comm.size:
            comm.Recv(state, comm.rank - step)
        sweep(state)
        if 0 <= comm.rank + step < comm.size:
            comm.Send(state, comm.rank + step)

    def sparse_form(self) -> SparseForm:
        """All steps as one lower triangular system, with the states in the order of time."""
        size, comm = len(self.start), self.comm
        nodes = sum(comm.allgather(len(self.ends))[: comm.rank]) + np.arange(len(self.ends))
        readings = sum(comm.allgather(len(self.sensors))[: comm.rank]) + self.order
        step = np.diag(self.bands[0, 1:], -1) + np.diag(self.bands[1]) + np.diag(self.bands[2, :-1], 1)
        step[:, -2] += self.bands[3]
        (into, out_of), later = np.nonzero(step), nodes[nodes > 0]
        states = (size * nodes[:, None] + np.arange(size)).ravel()
        steps = Entries(
            (size * later[:, None] + into).ravel(),
            (size * (later[:, None] - 1) + out_of).ravel(),
            np.tile(-step[into, out_of], len(later)),
        )
        loads = [Entries(size * later + size - 1, later, np.ones(len(later)))]
        loads += [Entries(np.arange(size), np.zeros(size, int), self.start)] * self.first
        rows = np.einsum("ki,kij->kj", np.column_stack([1 - self.shares, self.shares]), self.outputs[self.sensors])
        seen = size * np.repeat(nodes, np.diff(self.ends, prepend=0))[:, None] + np.arange(size)
        probe = Entries(np.repeat(readings, size), seen.ravel(), rows.ravel())
        system = Entries.added([Entries(states, states, np.ones(len(states))), steps])
        return SparseForm(probe, system, Entries.added(loads), len(states))

    @property
    def arrays(self) -> tuple:
        """What each compiled sweep takes first."""
        return self.first, self.start, self.bands, self.outputs, self.ends, self.sensors, self.shares


@runtime_checkable
class HasRecursion(Protocol):
    """A linear model that is causal in time. Its Newton steps then cost in proportion to its length."""

    recursion: Recursion
