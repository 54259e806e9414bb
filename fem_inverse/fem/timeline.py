"""Functions of time on a DOLFINx interval mesh, with their values in the order of time."""

from __future__ import annotations

from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl

from fem_inverse.core import ksp_options
from fem_inverse.core.arrays import Array
from fem_inverse.core.matrices import multiply, sparse_matrix
from fem_inverse.core.metric import SparseMetric
from fem_inverse.core.parallel import together
from fem_inverse.core.resources import Owner
from fem_inverse.core.space import Space
from fem_inverse.core.sparse import Penalty
from fem_inverse.fem.elements import owned_count
from fem_inverse.fem.grids import regular_mesh
from fem_inverse.fem.interpolation import as_function
from fem_inverse.fem.spaces import assemble


class TimeSpace(Space):
    """Piecewise linear functions on `count` nodes `step` apart, with the norm ∫x².

    The first node also stands for a time `past` before it. `length` is the priors' default.
    With `constant`, they are piecewise constant instead, and the nodes are the middles of the cells.
    Each rank owns one run of `nodes`, whatever the mesh's partition: a recursion in time needs that.
    With several `parts`, a vector has that many functions, whose values take turns. Only the first has a past.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        start: float,
        step: float,
        count: int,
        length: float,
        past: float,
        constant: bool,
        parts: int = 1,
    ) -> None:
        self.step, self.smooth, self.count, self.parts, self.fills_grid = step, not constant, count, parts, parts == 1
        cells, left = count - 1 + constant, start - constant * step / 2
        mesh = regular_mesh(comm, [left], [left + cells * step], [cells])
        self.space = dolfinx.fem.functionspace(mesh, ("DG", 0) if constant else ("Lagrange", 1))
        self.nodes = np.arange(count * comm.rank // comm.size, count * (comm.rank + 1) // comm.size)
        nodes = np.repeat(self.nodes, parts)
        places = np.rint((self.space.tabulate_dof_coordinates()[: owned_count(self.space), 0] - start) / step)
        rows, ones = np.arange(len(places) + 1), np.ones(len(places))
        self._to_mesh = [
            self.own(sparse_matrix(comm, len(nodes), rows, parts * places + k, ones)) for k in range(parts)
        ]
        u, v = ufl.TrialFunction(self.space), ufl.TestFunction(self.space)
        with Owner() as scope:
            mass = scope.own(assemble(u * v * ufl.dx))
            matrix = mass.ptap(self._to_mesh[0])
            for other in self._to_mesh[1:]:
                matrix.axpy(1.0, scope.own(mass.ptap(other)))
        if comm.rank == 0:
            matrix.setValue(0, 0, past, addv=True)
        matrix.assemble()
        weights = np.where(np.isin(nodes, (0, count - 1)) & (not constant), step / 2, step)
        super().__init__(comm, weights, (start + step * nodes)[:, None], shape=(parts * count,), spacing=step)
        # The matrices are tridiagonal, so each rank's incomplete factors are exact and CG needs few steps.
        self.solver_options = ksp_options.krylov("cg", "bjacobi") | ({"ksp_type": "preonly"} if comm.size == 1 else {})
        self.mass = self.metric = self.own(SparseMetric(matrix, self.solver_options))
        self.length, self.volumes = length, weights + past * (self.labels() == 0)

    def gradient(self) -> Penalty:
        pairs = np.arange(max(self.offset, self.parts), self.offset + self.local_size)[:, None] + [-self.parts, 0]
        return Penalty(np.tile([[-1.0, 1.0]], (len(pairs), 1, 1)), pairs, np.full(len(pairs), self.step))

    def coordinates(self) -> Array:
        return self.step * np.repeat(self.nodes, self.parts)[:, None]

    def density(self) -> float:
        return 1.0

    def vector(self, values: Any) -> Array:
        """This rank's entries of a number, of a function of the time in seconds, or of a whole vector."""
        assert self.points is not None
        with together(self.comm):
            values = values(self.points[:, 0]) if callable(values) else values
        return super().vector(values)

    def function(self, vector: Array, part: int = 0) -> dolfinx.fem.Function:
        return as_function(self.space, multiply(self._to_mesh[part], vector))
