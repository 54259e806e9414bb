"""What kind of element a space has, and how its entries are numbered. A vector's components count one by one."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TypeAlias

import basix
import dolfinx
import numpy as np
import ufl

from fem_inverse.core.arrays import Array

FunctionSpace: TypeAlias = dolfinx.fem.FunctionSpace


def is_mixed(space: FunctionSpace) -> bool:
    return bool(space.ufl_element().is_mixed)


def is_nodal(space: FunctionSpace) -> bool:
    """Whether its entries are the components' values at points."""
    element = space.ufl_element()
    if element.is_mixed or element.is_quadrature:
        return False
    plain = element.basix_element
    is_pointwise = plain.interpolation_is_identity and plain.map_type == basix.MapType.identity
    return bool(is_pointwise and np.prod(shape_of(space)) == space.dofmap.index_map_bs)


def is_discontinuous(space: FunctionSpace) -> bool:
    return bool(space.ufl_element().discontinuous)


def may_jump(space: FunctionSpace) -> bool:
    """Whether any component may differ on the two sides of a facet."""
    return any(part.space.ufl_element().sobolev_space != ufl.H1 for part in Part(space).leaves())


def shape_of(space: FunctionSpace) -> tuple[int, ...]:
    return tuple(space.value_shape)


def degree_of(space: FunctionSpace) -> int:
    return int(space.ufl_element().embedded_superdegree)


def owned_count(space: FunctionSpace) -> int:
    return space.dofmap.index_map.size_local * space.dofmap.index_map_bs


def held_count(space: FunctionSpace) -> int:
    """This rank's entries, ghosts too."""
    nodes = space.dofmap.index_map
    return (nodes.size_local + nodes.num_ghosts) * space.dofmap.index_map_bs


def total_count(space: FunctionSpace) -> int:
    return space.dofmap.index_map.size_global * space.dofmap.index_map_bs


def cell_entries(space: FunctionSpace, cells: Array | slice) -> Array:
    """A row for each cell, of indices into a function's array."""
    nodes, width = space.dofmap.list[cells], space.dofmap.bs
    if width == 1:
        return nodes
    return (nodes[:, :, None] * width + np.arange(width)).reshape(len(nodes), nodes.shape[1] * width)


def with_ghosts(space: FunctionSpace, owned: Array) -> Array:
    """Collective."""
    vector = dolfinx.la.vector(space.dofmap.index_map, space.dofmap.index_map_bs)
    vector.array[: len(owned)] = owned
    vector.scatter_forward()
    return vector.array.copy()


def global_indices(space: FunctionSpace) -> Array:
    """Of each entry of a function's array, ghosts too."""
    nodes, width = space.dofmap.index_map, space.dofmap.index_map_bs
    numbers = np.r_[np.arange(*nodes.local_range), nodes.ghosts].astype(np.int64)
    return (numbers[:, None] * width + np.arange(width)).ravel()


def own_cells(space: FunctionSpace) -> Array:
    topology = space.mesh.topology
    return np.arange(topology.index_map(topology.dim).size_local, dtype=np.int32)


class Part:
    """A space, or one of its subspaces or components as a space of its own.

    Attributes:
        entries: Where each entry of a function in `space`, ghosts too, stands in the whole space's.
    """

    def __init__(self, whole: FunctionSpace, path: tuple[int, ...] = ()) -> None:
        self.whole, self.path, view = whole, path, whole
        for index in path:
            view = view.sub(index)
        if path:
            self.space, entries = view.collapse()
            self.entries = np.asarray(entries).ravel()
        else:
            self.space, self.entries = whole, np.arange(held_count(whole))

    @property
    def count(self) -> int:
        """Of its own subspaces or components."""
        return self.space.element.num_sub_elements

    def sub(self, index: int) -> Part:
        return Part(self.whole, (*self.path, index))

    def leaves(self) -> Iterator[Part]:
        """Its parts that are not mixed."""
        if not is_mixed(self.space):
            yield self
            return
        for index in range(self.count):
            yield from self.sub(index).leaves()

    def placed(self, owned: Array) -> Array:
        """This rank's entries of the whole space, zero outside the part. Collective."""
        if not self.path:
            return owned
        whole = np.zeros(held_count(self.whole), owned.dtype)
        whole[self.entries] = with_ghosts(self.space, owned)
        return whole[: owned_count(self.whole)]
