"""Several unknowns as one vector. On each rank, its entries of one part follow those of the part before."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from fem_inverse.core.arrays import Array
from fem_inverse.core.errors import InputError
from fem_inverse.core.matrices import BlockMap, Shell, sparse_matrix
from fem_inverse.core.metric import Metric
from fem_inverse.core.parallel import joined
from fem_inverse.core.resources import Owner
from fem_inverse.core.space import Space, interleaved


class Numbers(Space):
    """Plain numbers, all on rank 0."""

    def __init__(self, comm: MPI.Comm, names: Sequence[str]) -> None:
        super().__init__(comm, np.ones(len(names) * (comm.rank == 0)))
        self.names, self.has_neighbours = list(names), False


class DenseMetric(Metric):
    """For `Numbers`. Every rank has the whole `table`."""

    is_diagonal = False

    def __init__(self, comm: MPI.Comm, table: Array) -> None:
        self.comm, self._table = comm, table if comm.rank == 0 else np.zeros((0, 0))
        self._inverse, units = _inverted(self._table), np.sqrt(self._table.diagonal())
        factor = np.linalg.inv(np.linalg.cholesky(self._table / np.outer(units, units))).T / units[:, None]
        self.root = Shell(factor.__matmul__, factor.T.__matmul__)

    def _assembled(self) -> PETSc.Mat:
        count = len(self._table)
        columns = np.tile(np.arange(count), count)
        return sparse_matrix(self.comm, count, count * np.arange(count + 1), columns, self._table.ravel())

    def times(self, block: Array) -> Array:
        return self._table @ block

    def solve(self, block: Array) -> Array:
        return self._inverse @ block

    def shifted_solver(self, diagonal: Any, scope: Owner) -> BlockMap:
        inverse = _inverted(self._table + np.eye(len(self._table)) * diagonal)
        return lambda block: inverse @ block


def _inverted(table: Array) -> Array:
    units = np.outer(*[np.sqrt(table.diagonal())] * 2)
    return np.linalg.inv(table / units) / units


class ProductSpace(Space):
    """Its squared norm is the sum of its parts', each times its factor. The caller owns the parts.

    Attributes:
        parts: The fields and histories by name; and last, under the name "", any numbers.
        spans: Each part's entries of this rank's vector.
    """

    def __init__(self, parts: dict[str, Space]) -> None:
        self.parts, self.factors = parts, dict.fromkeys(parts, 1.0)
        ends = np.cumsum([0, *(part.local_size for part in parts.values())]).tolist()
        self.spans = dict(zip(parts, map(slice, ends, ends[1:]), strict=False))
        comm = next(iter(parts.values())).comm
        super().__init__(comm, np.concatenate([part.weights for part in parts.values()]))
        self.has_neighbours, self._counts = False, joined(comm, np.diff(ends)[None])
        self.mass = self.metric = self.own(BlockMetric(self, {n: part.mass for n, part in parts.items()}, self.factors))

    @property
    def numbers(self) -> list[str]:
        part = self.parts.get("")
        return part.names if isinstance(part, Numbers) else []

    @property
    def fields(self) -> list[str]:
        return [name for name in self.parts if name]

    def placed(self, name: str, block: Array) -> Array:
        """A part's vector or block among zeros."""
        whole = np.zeros((self.local_size, *block.shape[1:]))
        whole[self.spans[name]] = block
        return whole

    def number_units(self) -> Array:
        """A unit vector for each number."""
        return self.placed("", np.eye(len(self.numbers))[self.parts[""].owned])

    def gather_numbers(self, vector: Array) -> Array:
        return joined(self.comm, vector[self.spans[""]])

    def renumbered(self, name: str, indices: Array) -> Array:
        """From global indices of a part to those of the whole."""
        column = list(self.parts).index(name)
        starts = np.cumsum([0, *self._counts[:, column]])
        ranks = np.searchsorted(starts, indices, "right") - 1
        before = np.cumsum([0, *self._counts.ravel()])[:-1].reshape(self._counts.shape)[:, column]
        return indices - starts[ranks] + before[ranks]

    def labels(self) -> Array:
        count = len(self.parts)
        return np.concatenate([interleaved(part.labels(), n, count) for n, part in enumerate(self.parts.values())])

    def _share_of(self, whole: Array) -> Array:
        if self.fields:
            raise InputError("give several unknowns as a dict from their names to their values")
        return super()._share_of(whole)

    def function(self, vector: Array) -> Any:
        raise TypeError("the unknowns are not one function; a result has each by its name in `unknowns`")


class BlockMetric(Metric):
    def __init__(self, space: ProductSpace, metrics: dict[str, Metric], factors: dict[str, float]) -> None:
        self._space, self._metrics, self._factors = space, metrics, factors
        self.is_diagonal = all(metric.is_diagonal for metric in metrics.values())

    def _each(self, work: Callable[[str, Array], Array], block: Array) -> Array:
        return np.concatenate([work(name, block[span]) for name, span in self._space.spans.items()])

    def _assembled(self) -> PETSc.Mat:
        space, rows = self._space, []
        for name, metric in self._metrics.items():
            starts, columns, values = metric.matrix.getValuesCSR()
            rows.append((np.diff(starts), space.renumbered(name, columns), self._factors[name] * values))
        counts, columns, values = map(np.concatenate, zip(*rows, strict=True))
        return sparse_matrix(space.comm, space.local_size, np.r_[0, np.cumsum(counts)], columns, values)

    def times(self, block: Array) -> Array:
        return self._each(lambda name, part: self._metrics[name].times(part) * self._factors[name], block)

    def solve(self, block: Array) -> Array:
        return self._each(lambda name, part: self._metrics[name].solve(part) / self._factors[name], block)

    def shifted_solver(self, diagonal: Any, scope: Owner) -> BlockMap:
        diagonal = np.broadcast_to(diagonal, self._space.local_size)
        solvers = {
            name: self._metrics[name].shifted_solver(diagonal[span] / self._factors[name], scope)
            for name, span in self._space.spans.items()
        }
        return lambda block: self._each(lambda name, part: solvers[name](part) / self._factors[name], block)
