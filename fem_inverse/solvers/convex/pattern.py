"""A square matrix that is filled again and again at the same places.

PETSc's own assembly by coordinates does this, but petsc4py 3.22 does not offer it.
"""

from __future__ import annotations

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from fem_inverse.core.arrays import Array
from fem_inverse.core.exchange import routed
from fem_inverse.core.matrices import sparse_matrix
from fem_inverse.core.resources import Owner


class Pattern(Owner):
    """This rank owns `size` rows, but may name any global place. Values for the same place add up."""

    def __init__(self, comm: MPI.Comm, size: int, rows: Array, columns: Array) -> None:
        self.comm = comm
        ends = np.cumsum(comm.allgather(size))
        self._owners = np.searchsorted(ends, rows, side="right")
        rows, columns = routed(comm, self._owners, rows.astype(np.int64), columns.astype(np.int64))
        places, self._slots = np.unique((rows - (ends[comm.rank] - size)) * ends[-1] + columns, return_inverse=True)
        self._starts = np.searchsorted(places, np.arange(size + 1) * ends[-1]).astype(PETSc.IntType)
        self._columns = (places % ends[-1]).astype(PETSc.IntType)
        self.matrix = self.own(sparse_matrix(comm, size, self._starts, self._columns, np.zeros(len(places))))

    def fill(self, values: Array) -> None:
        sums = np.bincount(self._slots, routed(self.comm, self._owners, values)[0], len(self._columns))
        self.matrix.setValuesCSR(self._starts, self._columns, sums)
        self.matrix.assemble()
