"""Fields whose entries are not one set of values at points: mixed, Raviart–Thomas, Nédélec and the like."""

from __future__ import annotations

from typing import Any

import basix
import dolfinx
import numpy as np

from fem_inverse.core.arrays import Array
from fem_inverse.core.errors import InputError
from fem_inverse.core.space import Space, interleaved
from fem_inverse.core.sparse import Penalty
from fem_inverse.fem import compat
from fem_inverse.fem.dirichlet import EVERYWHERE, Dirichlet
from fem_inverse.fem.elements import cell_entries, degree_of, own_cells, owned_count, shape_of
from fem_inverse.fem.lagrange import LagrangeSpace

ONLY_LAGRANGE = "needs a field of Lagrange elements that are not mixed"


class MomentSpace(LagrangeSpace):
    """Each entry sits in the middle of its vertex, edge, face or cell. Its sign may depend on the number of ranks."""

    def _require_element(self) -> None:
        if self.space.ufl_element().is_quadrature or self.space.dofmap.bs > 1:
            raise InputError("this element cannot hold an unknown field; use discontinuous Lagrange elements")
        self.holds_values = False

    def _entry_points(self) -> Array:
        space, cells = self.space, own_cells(self.space)
        mesh, layout, entries = space.mesh, space.dofmap.dof_layout, cell_entries(space, cells)
        corners = mesh.geometry.x[compat.cell_nodes(mesh)[cells], : self.geometry.dimension]
        # An entry that this rank owns lies on a cell that it owns.
        points, self._ordinals = (
            np.zeros((entries.max(initial=0) + 1, corners.shape[2])),
            np.zeros(entries.max(initial=0) + 1, int),
        )
        for dimension, entities in enumerate(basix.topology(mesh.basix_cell())):
            for index, vertices in enumerate(entities):
                for ordinal, local in enumerate(layout.entity_dofs(dimension, index)):
                    points[entries[:, local]], self._ordinals[entries[:, local]] = (
                        corners[:, vertices].mean(axis=1),
                        ordinal,
                    )
        self._ordinals = self._ordinals[: owned_count(space)][self.inside]
        return points[: owned_count(space)]

    def places(self) -> Array:
        return self.points

    def labels(self) -> Array:
        return interleaved(super().labels(), self._ordinals, self.space.dofmap.list.shape[1])

    def coordinates(self) -> Array:
        raise InputError(f"the prior matern {ONLY_LAGRANGE}; use h1 or l2")

    def gradient(self) -> Penalty:
        raise InputError(f"the prior tv {ONLY_LAGRANGE}; use h1 or l2")

    def whole_vector(self, values: Any) -> Array:
        with Dirichlet(self.geometry, self.space, {EVERYWHERE: values}) as given:
            return given.lift()

    def vector(self, values: Any) -> Array:
        if callable(values) or isinstance(values, tuple):
            return self.whole_vector(values)[self.inside]
        return Space.vector(self, values)

    def as_lagrange(self) -> LagrangeSpace:
        """A space of values at points that holds all these functions. The caller owns it."""
        element = ("DG", degree_of(self.space), shape_of(self.space) or None)
        return LagrangeSpace(self.geometry, dolfinx.fem.functionspace(self.space.mesh, element), self.group)
