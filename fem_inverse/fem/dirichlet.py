"""Dirichlet values on groups of the mesh."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import dolfinx
import numpy as np
import ufl
from petsc4py import PETSc

from fem_inverse.core.arrays import Array
from fem_inverse.core.errors import InputError
from fem_inverse.core.matrices import signed_size
from fem_inverse.core.parallel import anywhere
from fem_inverse.fem.domain import Domain, GroupKey
from fem_inverse.fem.interpolation import interpolated
from fem_inverse.fem.spaces import nodes_of, owned_count

Boundary = Mapping[GroupKey, Any]


class Dirichlet:
    """Where groups overlap, the later one wins, so that a node in two of them cannot count twice in a gradient.

    Attributes:
        fixed: Which of this rank's nodes have a value.
        given: Each group's value, if it is UFL and may change; else its values at the group's nodes.
    """

    def __init__(self, domain: Domain, space: dolfinx.fem.FunctionSpace, values: Boundary) -> None:
        self._space, self.fixed = space, np.zeros(owned_count(space), bool)
        self._nodes: list[Array] = []
        self.given: list[Any] = []
        for key, value in values.items():
            group = domain.part(key)
            nodes = nodes_of(space, group.dimension, group.entities)
            if not anywhere(space.mesh.comm, nodes):
                raise InputError(f"the group {key!r} holds no node of the mesh")
            self._nodes.append(nodes)
            self.given.append(value if isinstance(value, ufl.core.expr.Expr) else self._at(nodes, value))
            self.fixed |= nodes

    def _at(self, nodes: Array, value: Any) -> Array:
        return interpolated(self._space, value, "a Dirichlet value")[nodes]

    def lift(self) -> Array:
        """The present values at the fixed nodes, and zero at the others. Collective."""
        values = np.zeros(len(self.fixed))
        for nodes, value in zip(self._nodes, self.given, strict=True):
            values[nodes] = value if isinstance(value, np.ndarray) else self._at(nodes, value)
        if anywhere(self._space.mesh.comm, ~np.isfinite(values)):
            raise InputError("every Dirichlet value must be finite")
        return values

    def impose(self, matrix: PETSc.Mat) -> None:
        """Cut the fixed nodes out of the matrix. Their diagonal has the size and the sign of the rest."""
        rows = np.flatnonzero(self.fixed) + matrix.getOwnershipRange()[0]
        matrix.zeroRowsColumns(rows.astype(PETSc.IntType), diag=signed_size(matrix))
