"""A coefficient with one unknown value in each region of a mesh."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import dolfinx
import numpy as np

from fem_inverse.core.cautions import caution
from fem_inverse.core.errors import InputError
from fem_inverse.core.parallel import total
from fem_inverse.fem.domain import Domain

MOST_ZONES = 100
ALL, _REST = "all", "rest"


class Zones:
    """A cell in several regions belongs to the smallest, and those in none form a zone of their own. Collective.

    Args:
        whole: Whether the mesh is one zone, whatever its regions.
        taken: The names of the model's other unknowns.

    Attributes:
        names: Of each zone, by that of its unknown.
    """

    def __init__(self, domain: Domain, whole: bool = False, taken: tuple[str, ...] = ()) -> None:
        mesh = domain.mesh
        cells = mesh.topology.index_map(domain.dimension)
        regions = [] if whole else [group for group in domain.groups if group.dimension == domain.dimension]
        if len(regions) > MOST_ZONES:
            raise InputError(f"the mesh has {len(regions)} regions, and {MOST_ZONES} zones are the most; fit a field")
        if not (regions or whole) and any(group.dimension == domain.dimension for group in domain.untagged):
            domain.region(str(domain.untagged[0].name or domain.untagged[0].number))
        sizes = [total(mesh.comm, int(np.sum(np.asarray(group.entities) < cells.size_local))) for group in regions]
        owners = np.full(cells.size_local + cells.num_ghosts, len(regions))
        for index in np.argsort(sizes, kind="stable")[::-1]:
            owners[regions[index].entities] = index
        kept = total(mesh.comm, np.bincount(owners[: cells.size_local], minlength=len(regions) + 1))
        names = [group.name or str(group.number) for group in regions] + [_REST if regions else ALL]
        for name, size, count in zip(names, sizes, kept, strict=False):
            if count < size:
                left = f"is only the {count} cells that no smaller region has" if count else "has no cell of its own"
                caution(mesh.comm, f"The zone {name} {left}.")
        if regions and kept[-1]:
            caution(mesh.comm, f"{kept[-1]} cells are in no region, and form the zone {_REST}.")

        space, self.names, self._marks = dolfinx.fem.functionspace(mesh, ("DG", 0)), dict[str, str](), {}
        for index in np.flatnonzero(kept):
            name = key = names[index]
            while key in taken or key in self.names:
                key = f"zone {key}"
            self.names[key] = key if name in self.names.values() else name
            self._marks[key] = mark = dolfinx.fem.Function(space)
            mark.x.array[space.dofmap.list[np.flatnonzero(owners == index), 0]] = 1.0
            mark.x.scatter_forward()

    def coefficient(self, m: Mapping[str, Any]) -> Any:
        if len(self._marks) == 1:
            return m[next(iter(self._marks))]
        return sum(mark * m[key] for key, mark in self._marks.items())

    def function(self, values: Mapping[str, float]) -> dolfinx.fem.Function:
        function = next(iter(self._marks.values())).copy()
        function.x.array[:] = sum(mark.x.array * values[key] for key, mark in self._marks.items())
        return function
