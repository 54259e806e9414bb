"""The part of G that belongs to a growing set of readings. It does not depend on α, so it is kept."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from fem_inverse.core.arrays import Array, by_row
from fem_inverse.core.parallel import joined, total
from fem_inverse.core.progress import progress
from fem_inverse.solvers.linear.problem import Problem

# Numbers held over all ranks. Keeping each reading's representer halves the PDE solves.
_KEPT_NUMBERS = 150_000_000
# Those of one block of solves, which bounds the solvers' workspace.
_BLOCK_NUMBERS = 8_000_000


class Columns:
    """`gram` is G on the readings `indices`. Both are small, and the same on every rank.

    It keeps each reading's representer M⁻¹Kᵀe; or, for a prior with a root L, Lᵀ·Kᵀe, which takes half the solves.
    `known` has the same readings in the same order under another prior, and spares the model's solves.
    """

    def __init__(self, problem: Problem, known: Columns | None = None) -> None:
        self.problem, self._root = problem, problem.domain.metric.root
        self._known = None if known is None else known.loads
        self.indices = np.zeros(0, dtype=int)
        self.gram = np.zeros((0, 0))
        self._representers: list[Array] | None = []
        self._stage = problem.stage("columns", places=problem.space.labels, block=problem.domain.labels)
        if saved := self._stage.saved:
            mine = np.flatnonzero(saved["places"])
            order = np.argsort(joined(problem.comm, saved["places"][mine]))
            self.indices, self.gram = joined(problem.comm, mine + problem.space.offset)[order], saved["gram"]
            blocks = saved["blocks"]
            self._representers = None if blocks is None else [saved[f"block.{n}"] for n in range(blocks)]
            saved.clear()

    def __len__(self) -> int:
        return len(self.indices)

    def add(self, indices: Array) -> None:
        """Take in more readings, by global index."""
        model, width = self.problem.model, self._width()
        old, self.indices = len(self), np.concatenate([self.indices, indices])
        self.gram = np.pad(self.gram, (0, len(indices)))
        if self._representers is not None and len(self) * model.domain.size > _KEPT_NUMBERS:
            self._stage.keep(blocks=None, **{f"block.{n}": None for n in range(len(self._representers))})
            self._representers = None
        for start in range(old, len(self), width):
            stop = min(start + width, len(self))
            progress(f"sensitivities of the readings: {start} of {len(self)}")
            units = np.eye(len(self), stop - start, -start)
            if self._representers is None:
                block = self.pick(self.problem.observe(self.problem.representers(self.spread(units))))[:stop]
            else:
                kept = self._kept(units)
                self._stage.keep(**{f"block.{len(self._representers)}": kept})
                self._representers.append(kept)
                duals = kept if self._root else self.problem.domain.gram(kept)
                block = total(self.problem.comm, np.vstack([each.T @ duals for each in self._representers]))
            block[start:] = (block[start:] + block[start:].T) / 2
            self.gram[:stop, start:stop], self.gram[start:stop, :stop] = block, block.T
            if self._stage:
                places = np.arange(1, len(self) + 1)
                blocks = None if self._representers is None else len(self._representers)
                self._stage.reach(
                    places=self.spread(places * (places <= stop)), gram=self.gram[:stop, :stop], blocks=blocks
                )

    def _width(self) -> int:
        return int(np.clip(_BLOCK_NUMBERS // max(self.problem.domain.size, self.problem.space.size), 1, 64))

    def _kept(self, units: Array) -> Array:
        if self._root is None:
            return self.problem.representers(self.spread(units))
        loads = None if self._known is None else self._known(np.flatnonzero(units.any(axis=1)))
        return self._root.backward(self.problem.transposed(self.spread(units)) if loads is None else loads)

    def loads(self, numbers: Array) -> Array | None:
        """Kᵀe for these of the set's readings, if that takes no solve."""
        if self._root or not self._representers or numbers.max() >= len(self):
            return None
        starts = np.cumsum([0, *(kept.shape[1] for kept in self._representers)])
        parts = [
            kept[:, numbers[(numbers >= start) & (numbers < start + kept.shape[1])] - start]
            for kept, start in zip(self._representers, starts, strict=False)
        ]
        return self.problem.domain.gram(np.hstack(parts))

    def all_loads(self) -> Iterator[Array]:
        """Kᵀe for every reading of the set, in blocks."""
        for start in range(0, len(self), width := self._width()):
            loads = self.loads(np.arange(start, stop := min(start + width, len(self))))
            if loads is None:
                loads = self.problem.transposed(self.spread(np.eye(len(self), stop - start, -start)))
            yield loads

    def add_all(self, used: Array) -> None:
        wanted = joined(self.problem.comm, np.flatnonzero(used) + self.problem.space.offset)
        self.add(np.setdiff1d(wanted, self.indices))

    def representers(self, first: int) -> Array | None:
        """Those of the set's readings from number `first` on, or None if they are too many to keep."""
        if self._representers is None or self._root:
            return None
        ends = np.cumsum([kept.shape[1] for kept in self._representers])
        later = [kept[:, first - end :] for kept, end in zip(self._representers, ends, strict=True) if end > first]
        return np.hstack([np.zeros((self.problem.domain.local_size, 0)), *later])

    def predict(self, coefficients: Array) -> Array:
        """The prediction at all readings, from coefficients on this set."""
        if not self._representers and len(self) == self.problem.space.size:
            return self.spread(self.gram @ coefficients)
        if not self._representers:
            return self.problem.predict(self.spread(coefficients))
        parts = np.split(coefficients, np.cumsum([kept.shape[1] for kept in self._representers])[:-1])
        x = np.sum([kept @ part for kept, part in zip(self._representers, parts, strict=True)], axis=0)
        return self.problem.observe(self._root.forward(x) if self._root else x)

    def whitened(self, short: Array) -> Array:
        """The rows of the readings in use, scaled so that their errors are alike: less weight is a greater error."""
        weights = self.pick(self.problem.weights) * self.problem.count
        return (short * by_row(np.sqrt(weights), short))[weights > 0]

    def whitened_data(self) -> Array:
        return self.whitened(self.pick(self.problem.data))

    def _mine(self) -> tuple[Array, Array]:
        """Which of the set this rank owns, and their local indices."""
        local = self.indices - self.problem.space.offset
        mine = np.flatnonzero((local >= 0) & (local < self.problem.space.local_size))
        return mine, local[mine]

    def spread(self, short: Array) -> Array:
        """Values on this set as a vector or block of all readings, zero elsewhere."""
        mine, local = self._mine()
        full = np.zeros((self.problem.space.local_size, *short.shape[1:]), short.dtype, order="F")
        full[local] = short[mine]
        return full

    def pick(self, full: Array) -> Array:
        """The entries of a distributed vector or block on this set, on every rank."""
        mine, local = self._mine()
        short = np.empty((len(self), *full.shape[1:]), full.dtype)
        short[joined(self.problem.comm, mine)] = joined(self.problem.comm, full[local])
        return short
