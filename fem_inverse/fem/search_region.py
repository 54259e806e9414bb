"""The part of a mesh in which point sources are sought, as simplices."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from fem_inverse.core.errors import InputError
from fem_inverse.core.parallel import anywhere, bounding_box
from fem_inverse.core.pieces import Pieces
from fem_inverse.fem import compat
from fem_inverse.fem.domain import Domain, Group
from fem_inverse.fem.fields import SIMPLICES

Limits = dict[str, tuple[float, float]]


def axis_limits(region: Any, axes: str) -> Limits | None:
    """The two ends along each axis, from a dict or from text such as "y=0.46,x=-100:40". None for a group's name."""
    if isinstance(region, str) and "=" in region:
        pairs = [(axis, ends.split(":")) for axis, _, ends in (part.partition("=") for part in region.split(","))]
    elif isinstance(region, Mapping):
        pairs = [(axis, list(ends) if np.ndim(ends) else [ends]) for axis, ends in region.items()]
    else:
        return None
    limits: Limits = {}
    for key, ends in pairs:
        if (axis := str(key).strip().lower()) not in list(axes) or axis in limits:
            raise InputError(f"the region {region!r} may limit each of the axes {', '.join(axes)} once, and no other")
        try:
            open_ends = (-np.inf, np.inf) if len(ends) == 2 else (np.nan,)
            numbers = [far if end in (None, "") else float(end) for end, far in zip(ends, open_ends, strict=True)]
        except (TypeError, ValueError):
            numbers = [np.nan]
        if not (numbers[0] <= numbers[-1] and numbers[0] < np.inf and numbers[-1] > -np.inf):
            raise InputError(
                f"the region {region!r} needs one number for {axis}, or a low and a high end, as in y=0.46,x=-100:40"
            )
        limits[axis] = numbers[0], numbers[-1]
    return limits


def search_region(domain: Domain, region: Any) -> Pieces:
    """Collective. The parent of each simplex is the cell that it lies in, which this rank owns."""
    is_named = isinstance(region, str) and any(group.name == region for group in domain.groups)
    limits = None if is_named else axis_limits(region, domain.axes)
    if not (limits is not None or region is None or isinstance(region, str | int | Group)):
        raise InputError('the region must be a group of the mesh, or limits by axis such as {"x": (0, 40), "y": 2}')
    pieces = _of_group(domain, None if region is None or limits is not None else _group(domain, region))
    comm = domain.mesh.comm
    for name, (low, high) in sorted((limits or {}).items()):
        axis, before = domain.axes.index(name), pieces
        if low < high:
            pieces = pieces.below(axis, high) if high < np.inf else pieces
            pieces = pieces.below(axis, low, -1) if low > -np.inf else pieces
        else:
            flat = pieces.lying_in(axis, low)
            pieces = flat if anywhere(comm, len(flat)) or not pieces.dimension else pieces.section(axis, low)
        if not anywhere(comm, len(pieces)):
            first, last = (end[axis] for end in bounding_box(comm, before.points))
            raise InputError(
                f"no part of the mesh lies in the region {region!r}; choose {name} between {first:.10g} and {last:.10g}"
            )
    if not anywhere(comm, len(pieces)):
        raise InputError(f"the group {region!r} is empty, so no source can lie in it")
    return pieces


def _group(domain: Domain, key: str | int | Group) -> Group:
    """Gmsh numbers each dimension apart. A region then comes first, as it does for a source field."""
    if isinstance(key, Group):
        return key
    try:
        return domain.region(key)
    except InputError:
        return domain.part(key)


def _of_group(domain: Domain, group: Group | None) -> Pieces:
    mesh, dimension = domain.mesh, domain.dimension if group is None else group.dimension
    topology, owned = mesh.topology, mesh.topology.index_map(domain.dimension).size_local
    if dimension == domain.dimension:
        cells = np.arange(owned) if group is None else np.unique(group.entities[group.entities < owned])
        pattern, nodes = np.array(SIMPLICES[topology.cell_type.name]), compat.cell_nodes(mesh)[cells]
    else:
        assert group is not None
        for pair in ((dimension, domain.dimension), (domain.dimension, dimension)):
            topology.create_connectivity(*pair)
        links = topology.connectivity(domain.dimension, dimension)
        of_cells = links.array[: links.offsets[owned]]
        found = np.flatnonzero(np.isin(of_cells, group.entities))
        cells = np.searchsorted(links.offsets, found, "right") - 1
        face = "quadrilateral" if topology.cell_type.name == "hexahedron" else "triangle"
        pattern = np.array(([[0]], SIMPLICES["interval"], SIMPLICES[face])[dimension])
        nodes = compat.entity_nodes(mesh, dimension, of_cells[found].astype(np.int32))
    corners = nodes[:, pattern].reshape(-1, dimension + 1) if len(cells) else np.zeros((0, dimension + 1), int)
    whole = Pieces(mesh.geometry.x[:, : domain.dimension], corners, np.repeat(cells, len(pattern)))
    return whole.among(slice(None)).in_order()
