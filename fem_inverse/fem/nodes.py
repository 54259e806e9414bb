"""The nodes of a field as the rows of a table, in an order that does not depend on the number of ranks."""

from __future__ import annotations

import numpy as np

from fem_inverse.core.arrays import Array
from fem_inverse.core.parallel import joined_on_root
from fem_inverse.fem import compat
from fem_inverse.fem.elements import is_discontinuous, own_cells
from fem_inverse.fem.lagrange import LagrangeSpace


class Nodes:
    """Vertices, or for discontinuous elements cells, come in the order of the mesh file. Other nodes follow.

    All of it is collective, and only rank 0 gets any rows.

    Attributes:
        points: A row for each node.
        width: The number of components.
    """

    def __init__(self, field: LagrangeSpace) -> None:
        space, mesh = field.space, field.space.mesh
        self._comm, self.width = field.comm, space.dofmap.index_map_bs
        nodes, kept = space.dofmap.list, np.flatnonzero(field.inside[:: self.width])
        count = space.dofmap.index_map.size_local + space.dofmap.index_map.num_ghosts
        numbers, points = np.full(count, np.iinfo(np.int64).max), np.zeros((count, field.points.shape[1]))
        points[kept] = field.points[:: self.width]
        if is_discontinuous(space):
            cells = own_cells(space)
            numbers[nodes[cells]] = np.asarray(mesh.topology.original_cell_index)[cells, None]
        elif all(at_corners := space.element.basix_element.entity_dofs[0]):
            vertices, places = compat.cell_nodes(mesh)[:, : len(at_corners)], nodes[:, np.ravel(at_corners)]
            numbers[places] = np.asarray(mesh.geometry.input_global_indices)[vertices]
            # The space's own coordinates carry the rounding of whichever cell came last.
            points[places] = mesh.geometry.x[vertices, : points.shape[1]]
        keys = field.labels()[:: self.width], numbers[kept]
        self._order = np.lexsort([joined_on_root(self._comm, key) for key in keys])
        self.points = joined_on_root(self._comm, points[kept])[self._order]

    def table(self, vector: Array, times: int = 1) -> Array:
        """A vector of the field, or of its `HistorySpace`, indexed by time, node and component."""
        rows = joined_on_root(self._comm, vector.reshape(-1, self.width, times))
        return rows[self._order].transpose(2, 0, 1)
