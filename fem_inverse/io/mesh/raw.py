"""A mesh as its file holds it, before any clean-up."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from fem_inverse.core.arrays import Array

# The dimension and the number of corners of each shape.
SHAPES = {
    "vertex": (0, 1),
    "interval": (1, 2),
    "triangle": (2, 3),
    "quadrilateral": (2, 4),
    "tetrahedron": (3, 4),
    "pyramid": (3, 5),
    "wedge": (3, 6),
    "hexahedron": (3, 8),
}
# A group's name and number; it may lack either.
Label = tuple[str | None, int | None]
REGION_NAMES = ("materialids", "gmsh:physical", "cellentityids", "region", "regions", "material", "name_to_read")


@dataclass
class Block:
    """Elements of one shape, with nodes in VTK's order, all in the same groups. Blocks may repeat elements."""

    shape: str
    nodes: Array
    labels: list[Label] = field(default_factory=list)

    @property
    def dimension(self) -> int:
        return SHAPES[self.shape][0]

    @property
    def corners(self) -> Array:
        return self.nodes[:, : SHAPES[self.shape][1]]

    def by_tag(self, tags: Array, values: Array | None = None) -> Iterator[Block]:
        """One block for each of `values`, by default those in `tags`, labelled with that number."""
        for tag in np.unique(tags) if values is None else values:
            yield Block(self.shape, self.nodes[tags == tag], [(None, int(tag))])


@dataclass
class RawMesh:
    """`points` has three columns. `fields` holds scalar data at the points."""

    points: Array
    blocks: list[Block]
    fields: dict[str, Array] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        points = np.asarray(self.points, dtype=float)
        self.points = np.pad(points, ((0, 0), (0, 3 - points.shape[1])))


def renumbered(tags: Array, nodes: Array) -> Array:
    """Node numbers from a file as indices into `tags`."""
    order = np.argsort(tags)
    indices = order[np.searchsorted(tags, nodes, sorter=order).clip(max=len(tags) - 1)]
    if (unknown := tags[indices] != nodes).any():
        raise ValueError(f"it refers to node {nodes[unknown][0]}, which it does not define")
    return indices


def region_tags(cell_data: dict[str, Array]) -> Array | None:
    """The cell array that numbers the regions: one with a usual name, else the only one that could."""
    flat = {name.casefold(): np.ravel(tags) for name, tags in cell_data.items() if np.size(tags) == len(tags)}
    for name in REGION_NAMES:
        if name in flat:
            return flat[name].astype(int)
    few = [tags for tags in flat.values() if tags.dtype.kind in "iu" and len(np.unique(tags)) <= len(tags) / 2]
    return few[0] if len(few) == 1 else None
