"""A function of any element as pictures and ParaView need it."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import dolfinx
import numpy as np
from dolfinx.fem import Function

from fem_inverse.core.arrays import Array
from fem_inverse.core.parallel import joined_on_root
from fem_inverse.fem import compat
from fem_inverse.fem.domain import Domain, Group
from fem_inverse.fem.elements import FunctionSpace, degree_of, is_discontinuous, shape_of
from fem_inverse.fem.fields import SIMPLICES, on_planes, peak
from fem_inverse.fem.interpolation import as_function, interpolated


def _space_like(space: FunctionSpace, family: str, degree: int) -> FunctionSpace:
    return dolfinx.fem.functionspace(space.mesh, (family, degree, shape_of(space) or None))


def _converted(target: FunctionSpace, function: Function) -> Function:
    return as_function(target, interpolated(target, function))


class ForParaView:
    """XDMF holds a value or a short vector at each node of the mesh, or in each cell."""

    def __init__(self, space: FunctionSpace) -> None:
        by_cell = is_discontinuous(space) and degree_of(space) == 0
        element = ("DG", 0) if by_cell else ("Lagrange", compat.coordinate_element(space.mesh).degree)
        self._target, self._scalar = _space_like(space, *element), dolfinx.fem.functionspace(space.mesh, element)
        self.width = int(np.prod(shape_of(space)))

    def __call__(self, function: Function, name: str) -> Iterator[Function]:
        """Collective. A tensor, or a vector that is not one in space, comes as its components."""
        values = interpolated(self._target, function)
        if shape_of(self._target) in ((), (self._target.mesh.geometry.dim,)):
            yield as_function(self._target, values, name)
            return
        for index in range(self.width):
            yield as_function(self._scalar, values[index :: self.width], f"{name}.{index + 1}")


class Patches:
    """The cells or facets of a group, or all cells, as simplices on rank 0. All of it is collective.

    Args:
        functions: Of one space. In 3D, only the cells on three planes through their greatest value are kept.

    Attributes:
        corners: Indexed by simplex, corner and axis.
        values: Those of the functions, as `at_corners` gives them.
    """

    def __init__(self, domain: Domain, group: Group | None, functions: Sequence[Function]) -> None:
        self._mesh = mesh = domain.mesh
        self._space, self.centre = _space_like(functions[0].function_space, "DG", 1), None
        self._cell_nodes = compat.cell_nodes(mesh)[:, : compat.corner_count(mesh)]
        dimension = domain.dimension if group is None else group.dimension
        self._on_facets = dimension < domain.dimension
        self._entities, self._nodes, self._pattern = _pieces(mesh, dimension, group)
        tables = self._local(functions)
        if dimension == 3:
            sizes = np.zeros(len(mesh.geometry.x))
            np.maximum.at(sizes, self._nodes, np.abs(tables).max(axis=(2, 3), initial=0.0))
            self.centre = peak(mesh, self._nodes, self._pattern, sizes)
            kept = on_planes(mesh.geometry.x, self._nodes, self.centre)
            self._entities, self._nodes, tables = self._entities[kept], self._nodes[kept], tables[kept]
        numbers = np.sort(np.asarray(mesh.geometry.input_global_indices)[self._nodes])
        self._order = np.lexsort(joined_on_root(mesh.comm, numbers).T)
        self.corners = self._gathered(mesh.geometry.x[self._nodes, : domain.dimension])
        self.values = self._gathered(tables).transpose(2, 3, 0, 1)

    def _local(self, functions: Sequence[Function]) -> Array:
        """Indexed by entity, corner, function and component."""
        tables, width = [], self._space.dofmap.index_map_bs
        for function in functions:
            by_cell = _converted(self._space, function).x.array.reshape(-1, width)[self._space.dofmap.list]
            if self._on_facets:
                by_node = np.zeros((len(self._mesh.geometry.x), width))
                by_node[self._cell_nodes] = by_cell
                tables.append(by_node[self._nodes])
            else:
                tables.append(by_cell[self._entities])
        return np.stack(tables, axis=2)

    def _gathered(self, table: Array) -> Array:
        whole = joined_on_root(self._mesh.comm, table)[self._order]
        return whole[:, self._pattern].reshape(-1, self._pattern.shape[1], *table.shape[2:])

    def at_corners(self, functions: Sequence[Function]) -> Array:
        """Indexed by function, component, simplex and corner."""
        return self._gathered(self._local(functions)).transpose(2, 3, 0, 1)


def _pieces(mesh: dolfinx.mesh.Mesh, dimension: int, group: Group | None) -> tuple[Array, Array, Array]:
    """The entities that this rank owns, the nodes at their corners, and how those make simplices."""
    topology = mesh.topology
    topology.create_connectivity(dimension, topology.dim)
    topology.create_connectivity(topology.dim, dimension)
    entities = np.arange(topology.index_map(dimension).size_local, dtype=np.int32)
    entities = entities if group is None else np.intersect1d(entities, group.entities).astype(np.int32)
    kind = topology.cell_type.name
    if dimension == topology.dim:
        return entities, compat.cell_nodes(mesh)[entities, : compat.corner_count(mesh)], np.array(SIMPLICES[kind])
    facet = {"interval": None, "tetrahedron": "triangle", "hexahedron": "quadrilateral"}.get(kind, "interval")
    pattern = np.array([[0]] if facet is None else SIMPLICES[facet])
    nodes = compat.entity_nodes(mesh, dimension, entities)[:, : pattern.max() + 1]
    return entities, nodes.reshape(len(entities), pattern.max() + 1), pattern


def outline(domain: Domain) -> Array | None:
    """The two ends of each edge on the boundary of a 2D mesh, on rank 0. Collective."""
    if domain.dimension != 2:
        return None
    _, nodes, _ = _pieces(domain.mesh, 1, Group(None, None, 1, domain.boundary()))
    edges = joined_on_root(domain.mesh.comm, domain.mesh.geometry.x[nodes, :2])
    return edges[np.lexsort(edges.sum(axis=1).T)]
