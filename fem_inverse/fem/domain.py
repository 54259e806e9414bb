"""A distributed mesh with its named groups."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import dolfinx
import numpy as np

from fem_inverse.core.arrays import Array
from fem_inverse.core.errors import InputError
from fem_inverse.core.parallel import anywhere, bounding_box

GroupKey = str | int


@dataclass(frozen=True, eq=False)
class Group:
    """Mesh entities of one dimension, by their index on this rank."""

    name: str | None
    number: int | None
    dimension: int
    entities: Array

    def __str__(self) -> str:
        if self.name is None or self.number is None:
            return self.name or str(self.number)
        return f"{self.name} ({self.number})"


@dataclass
class Domain:
    """A DOLFINx mesh with named regions and boundary parts.

    Unless the mesh has groups of these names, `boundary` is its whole boundary, and `xmin`, `xmax`,
    `ymin`, `ymax`, `zmin` and `zmax` are the parts of it on the sides of its bounding box.

    Attributes:
        mesh: The `dolfinx.mesh.Mesh`.
        axes: Which of the file's axes it keeps: "xz" for a flat mesh that was stored upright.
        warnings: What was changed on reading.
        crs: The coordinate system on the Earth, as pyproj takes it, if that is known.
        untagged: The groups that the file names but puts nothing in.
    """

    mesh: dolfinx.mesh.Mesh
    groups: list[Group] = field(default_factory=list)
    axes: str = ""
    warnings: list[str] = field(default_factory=list)
    crs: str | None = None
    untagged: list[Group] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.dimension: int = self.mesh.topology.dim
        # Sensors that were found to check them wait here for the model, which would search again.
        self.located: Any = None
        self.axes = self.axes or "xyz"[: self.dimension]
        if self.mesh.geometry.dim != self.dimension:
            raise InputError(
                f"the mesh has {self.dimension}D cells in {self.mesh.geometry.dim}D space; "
                f"build it with gdim={self.dimension}, or load it with read_mesh"
            )

    @staticmethod
    def from_tags(
        mesh: dolfinx.mesh.Mesh, *tags: dolfinx.mesh.MeshTags, names: Mapping[int, str] | None = None
    ) -> Domain:
        """Make a group of each value in the cell or facet `tags`, with `names` for those values."""
        groups = [
            Group((names or {}).get(number), number, tag.dim, tag.find(number))
            for tag in tags
            for number in sorted(set().union(*mesh.comm.allgather(np.unique(tag.values).tolist())))
        ]
        return Domain(mesh, groups)

    def box(self) -> tuple[Array, Array]:
        return bounding_box(self.mesh.comm, self.mesh.geometry.x[:, : self.dimension])

    def boundary(self) -> Array:
        self.mesh.topology.create_connectivity(self.dimension - 1, self.dimension)
        return dolfinx.mesh.exterior_facet_indices(self.mesh.topology)

    def region(self, key: GroupKey) -> Group:
        """The group of cells with this name or number."""
        regions = [group for group in self.groups if group.dimension == self.dimension]
        if found := _matching(regions, key):
            return found[0]
        self._refuse_untagged(key)
        raise InputError(f"the mesh has no region {key!r}; its regions are: {_listed(regions) or 'none'}")

    def part(self, key: GroupKey | Group) -> Group:
        """The group with this name or number. Gmsh numbers each dimension apart; facets then come first."""
        if isinstance(key, Group):
            return key
        found = _matching(self.groups, key)
        found.sort(key=lambda group: (self.dimension - 1 - group.dimension) % (self.dimension + 1))
        if found:
            return found[0]
        name = str(key).casefold()
        sides = [axis + end for axis in self.axes for end in ("min", "max")]
        if name == "boundary":
            return Group(name, None, self.dimension - 1, self.boundary())
        if name in sides:
            return self._side(name)
        self._refuse_untagged(key)
        known = _listed([*self.groups, "boundary", *sides])
        raise InputError(f"the mesh has no group {key!r}; choose from: {known}")

    def named(self, key: GroupKey) -> list[Group]:
        """Those of its own groups, of any dimension, that have this name or number."""
        return _matching(self.groups, key)

    def place(self, key: GroupKey | Group) -> Group:
        """A region or a part of the boundary, where either would do."""
        if isinstance(key, Group):
            return key
        if len({group.dimension for group in _matching(self.groups, key)} & {self.dimension, self.dimension - 1}) > 1:
            raise InputError(
                f"{key!r} is both a region and a group of facets; give mesh.region({key!r}) or mesh.part({key!r})"
            )
        return self.part(key)

    def _refuse_untagged(self, key: GroupKey) -> None:
        if _matching(self.untagged, key):
            raise InputError(
                f"the mesh file names groups but tags no cells with them: {_listed(self.untagged)}; fill them and "
                'export it again. Gmsh drops the tags when it writes format 2.2 with "Save all elements" '
                "(Mesh.SaveAll); turn that off, or save as format 4.1"
            )

    def _side(self, name: str) -> Group:
        low, high = self.box()
        axis = self.axes.index(name[0])
        level, margin = (low if name.endswith("min") else high)[axis], 1e-7 * (high - low)[axis]
        facets = dolfinx.mesh.locate_entities_boundary(
            self.mesh, self.dimension - 1, lambda x: np.abs(x[axis] - level) <= margin
        )
        if not anywhere(self.mesh.comm, len(facets) > 0):
            raise InputError(f"the mesh has no flat side at {name}; name one of its groups, or 'boundary'")
        return Group(name, None, self.dimension - 1, facets)


def as_domain(mesh: Domain | dolfinx.mesh.Mesh) -> Domain:
    return mesh if isinstance(mesh, Domain) else Domain(mesh)


def _matching(groups: list[Group], key: GroupKey) -> list[Group]:
    text = str(key).strip()
    return (
        [group for group in groups if isinstance(key, str) and group.name == text]
        or [group for group in groups if group.number is not None and str(group.number) == text]
        or [group for group in groups if group.name and group.name.casefold() == text.casefold()]
    )


def _listed(items: list) -> str:
    return ", ".join(map(str, items))
