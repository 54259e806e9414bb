"""Functions of time on a DOLFINx interval mesh, with their values in the order of time."""

from __future__ import annotations

from typing import Any

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl

from fem_inverse.core import ksp_options
from fem_inverse.core.arrays import Array
from fem_inverse.core.errors import InputError, require_positive
from fem_inverse.core.matrices import multiply, sparse_matrix
from fem_inverse.core.parallel import together
from fem_inverse.core.resources import Owner
from fem_inverse.core.space import GramSpace
from fem_inverse.core.sparse import Penalty
from fem_inverse.fem.grids import regular_mesh
from fem_inverse.fem.interpolation import as_function
from fem_inverse.fem.spaces import PRIORS, assemble, owned_count


class TimeSpace(GramSpace):
    """Piecewise linear functions on `count` nodes `step` apart, with the norm ∫x² or ∫x² + length²·x′².

    The first node also stands for a time `past` before it.
    With `constant`, they are piecewise constant instead, and the nodes are the middles of the cells.
    Each rank owns one run of nodes, whatever the mesh's partition: a recursion in time needs that.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        start: float,
        step: float,
        count: int,
        prior: str,
        length: float,
        past: float,
        constant: bool,
    ) -> None:
        if prior not in (known := [name for name in PRIORS if name != "h1" or not constant]):
            raise InputError(f"unknown prior {prior!r}; choose from {', '.join(known)}")
        self.step, self._constant, self._past = step, constant, past
        smooth = prior in ("h1", "tv") and not constant
        self._square = require_positive("the prior's length", length) ** 2 if smooth else 0.0
        cells, left = count - 1 + constant, start - constant * step / 2
        mesh = regular_mesh(comm, [left], [left + cells * step], [cells])
        self.space = dolfinx.fem.functionspace(mesh, ("DG", 0) if constant else ("Lagrange", 1))
        nodes = np.arange(count * comm.rank // comm.size, count * (comm.rank + 1) // comm.size)
        places = np.rint((self.space.tabulate_dof_coordinates()[: owned_count(self.space), 0] - start) / step)
        self._to_mesh = self.own(
            sparse_matrix(comm, len(nodes), np.arange(len(places) + 1), places, np.ones(len(places)))
        )
        u, v = ufl.TrialFunction(self.space), ufl.TestFunction(self.space)
        slope = 0 if constant else dolfinx.fem.Constant(mesh, self._square) * u.dx(0) * v.dx(0)
        with Owner() as scope:
            matrix = scope.own(assemble((u * v + slope) * ufl.dx)).ptap(self._to_mesh)
        if comm.rank == 0:
            matrix.setValue(0, 0, past, addv=True)
        matrix.assemble()
        weights = np.where(np.isin(nodes, (0, count - 1)) & (not constant), step / 2, step)
        # The matrix is tridiagonal, so each rank's incomplete factors are exact and CG needs few steps.
        options = ksp_options.krylov("cg", "bjacobi") | ({"ksp_type": "preonly"} if comm.size == 1 else {})
        super().__init__(comm, matrix, options, weights, (start + step * nodes)[:, None])
        if prior == "l1":
            self.penalty = Penalty.of_values(weights + past * (nodes == 0), self.offset)
        elif prior == "tv":
            pairs = nodes[nodes > 0, None] + [-1, 0]
            self.penalty = Penalty("tv", np.tile([[-1.0, 1.0]], (len(pairs), 1, 1)), pairs, np.full(len(pairs), step))

    def vector(self, values: Any) -> Array:
        """This rank's entries of a number, of a function of the time in seconds, or of a whole vector."""
        assert self.points is not None
        with together(self.comm):
            values = values(self.points[:, 0]) if callable(values) else values
        return super().vector(values)

    def function(self, vector: Array) -> dolfinx.fem.Function:
        return as_function(self.space, multiply(self._to_mesh, vector))

    def markov_chain(self) -> tuple[Array, Array]:
        """For this rank's nodes, aₖ and vₖ such that ‖x‖² = Σ (xₖ − aₖ·xₖ₋₁)²/vₖ."""
        from fem_inverse.core.sweeps import pivots  # late: Numba takes a while

        h, stiffness = self.step, self._square / self.step
        diagonal, beside = (h / 2, 0.0) if self._constant else (h / 3 + stiffness, h / 6 - stiffness)
        found = np.zeros(self.local_size)
        pivots(diagonal, beside, 2 * diagonal if self._constant else diagonal, self.size, self.offset, found)
        found[0] += self._past * (self.offset == 0)
        return -beside / found, 1 / found
