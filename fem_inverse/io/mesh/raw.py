"""A mesh as its file holds it, before any clean-up."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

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
# The corners around each facet, in the order of Exodus's side numbers.
FACETS = {
    "interval": [[0], [1]],
    "triangle": [[0, 1], [1, 2], [2, 0]],
    "quadrilateral": [[0, 1], [1, 2], [2, 3], [3, 0]],
    "tetrahedron": [[0, 1, 3], [1, 2, 3], [0, 3, 2], [0, 2, 1]],
    "pyramid": [[0, 1, 4], [1, 2, 4], [2, 3, 4], [3, 0, 4], [0, 3, 2, 1]],
    "wedge": [[0, 1, 4, 3], [1, 2, 5, 4], [0, 3, 5, 2], [0, 2, 1], [3, 4, 5]],
    "hexahedron": [[0, 1, 5, 4], [1, 2, 6, 5], [2, 3, 7, 6], [0, 4, 7, 3], [0, 3, 2, 1], [4, 5, 6, 7]],
}
# The shape of a facet with so many corners.
FACET_SHAPES = {1: "vertex", 2: "interval", 3: "triangle", 4: "quadrilateral"}
# For corners that are listed row by row, and not around the cell.
FROM_ROWS = {"quadrilateral": [0, 1, 3, 2], "pyramid": [0, 1, 3, 2, 4], "hexahedron": [0, 1, 3, 2, 4, 5, 7, 6]}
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

    def by_tag(self, tags: Array, values: Array | None = None, names: Mapping[int, str] = {}) -> Iterator[Block]:
        """One block for each of `values`, by default those in `tags`, labelled with that number and any name."""
        if len(tags) != len(self.nodes):
            raise ValueError(f"it has {len(tags)} tags for {len(self.nodes)} elements")
        order = np.argsort(tags, kind="stable")
        values, tags = np.unique(tags) if values is None else values, tags[order]
        for tag, start, end in zip(values, *(tags.searchsorted(values, end) for end in ("left", "right")), strict=True):
            yield Block(self.shape, self.nodes[order[start:end]], [(names.get(int(tag)), int(tag))])

    def marked(self, marks: Array) -> Iterator[Block]:
        """The same, where 0 stands for no group."""
        return self.by_tag(marks, np.unique(marks[marks != 0]))

    def part(self, chosen: Array | slice, *labels: Label) -> Block:
        return Block(self.shape, self.nodes[chosen], list(labels))

    def side(self, number: int) -> Block:
        """That facet of each element, counted from 0."""
        if not 0 <= number < len(FACETS.get(self.shape, ())):
            raise ValueError(f"a {self.shape} has no side {number + 1}")
        corners = FACETS[self.shape][number]
        return Block(FACET_SHAPES[len(corners)], self.nodes[:, corners], self.labels)

    def from_rows(self) -> Block:
        """With the corners in order, if they were listed row by row."""
        corners = self.corners[:, FROM_ROWS.get(self.shape, slice(None))]
        return replace(self, nodes=np.hstack([corners, self.nodes[:, corners.shape[1] :]]))


# Blocks, each with the positions of its elements in the file's list.
Placed = list[tuple[Block, Array]]


def node_set(indices: Array, *labels: Label) -> Block:
    return Block("vertex", np.asarray(indices, np.int64).reshape(-1, 1), list(labels))


class Elements:
    """Collects elements that a file lists one by one."""

    def __init__(self) -> None:
        self._rows: dict[tuple[str, int, int], list[list[int]]] = defaultdict(list)

    def add(self, shape: str, nodes: Sequence[int], tag: int, number: int = 0) -> None:
        if len(nodes) < SHAPES[shape][1]:
            raise ValueError(f"a {shape} needs {SHAPES[shape][1]} nodes, and this one has {len(nodes)}")
        self._rows[shape, len(nodes), tag].append([number, *nodes])

    def blocks(self, node_numbers: Array, names: Mapping[tuple[int, int], str] = {}) -> list[tuple[Block, Array]]:
        """A block for each shape and tag, with its elements' numbers. `names` go by dimension and tag."""
        tables = [np.array(rows, np.int64) for rows in self._rows.values()]
        indices = renumbered(node_numbers, np.concatenate([np.zeros(0, int), *(t[:, 1:].ravel() for t in tables)]))
        parts = np.split(indices, np.cumsum([table[:, 1:].size for table in tables], dtype=int))
        return [
            (Block(shape, nodes.reshape(-1, width), [(names.get((SHAPES[shape][0], tag)), tag)]), table[:, 0])
            for (shape, width, tag), table, nodes in zip(self._rows, tables, parts, strict=False)
        ]


def element_set(numbered: list[tuple[Block, Array]], members: Array | Sequence[int], label: Label) -> list[Block]:
    """Those elements of the blocks whose numbers are among `members`."""
    return [block.part(np.isin(numbers, members), label) for block, numbers in numbered]


@dataclass
class RawMesh:
    """`points` has three columns. `fields` holds scalar data at the points.

    The rest may be left out unless its `Source` wants arrays, and is of the last time if there are several.

    Attributes:
        point_arrays: A row of components for each point.
        cell_arrays: Blocks of their own, each with a row for each of its elements.
        steps: For each array that has several times, which was taken.
    """

    points: Array
    blocks: list[Block]
    fields: dict[str, Array] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    point_arrays: dict[str, Array] = field(default_factory=dict)
    cell_arrays: dict[str, list[tuple[Block, Array]]] = field(default_factory=dict)
    steps: dict[str, str] = field(default_factory=dict)

    def __post_init__(self) -> None:
        points = np.asarray(self.points, dtype=float)
        if points.ndim != 2 or points.shape[1] > 3:
            raise ValueError("it has no nodes with two or three coordinates")
        self.points = np.pad(points, ((0, 0), (0, 3 - points.shape[1])))

    def add_arrays(self, at_points: Mapping[str, Array], in_cells: Mapping[str, Array], cells: Placed) -> None:
        """Those of `in_cells` go by the positions in `cells`. An array of the wrong length is passed over."""
        for name, values in at_points.items():
            if len(self.points) and np.size(values) and np.size(values) % len(self.points) == 0:
                self.point_arrays[name] = np.reshape(values, (len(self.points), -1))
        for name, values in in_cells.items():
            if all(positions.max(initial=-1) < len(values) for _, positions in cells):
                self.cell_arrays.setdefault(name, []).extend((block, values[positions]) for block, positions in cells)

    def took_last(self, name: str, count: int, time: object) -> None:
        if count > 1:
            self.steps[name] = f"the last of {count} times" + f", t = {time}" * (time is not None)


def combined(parts: list[RawMesh]) -> RawMesh:
    """Side by side in one mesh, with the fields that all have. The clean-up joins them where they meet."""
    if len(parts) == 1:
        return parts[0]
    if not parts:
        raise ValueError("it holds no mesh")
    blocks, start = [], 0
    in_cells: dict[str, Placed] = defaultdict(list)
    for part in parts:
        if any(b.nodes.min(initial=0) < 0 or b.nodes.max(initial=-1) >= len(part.points) for b in part.blocks):
            raise ValueError("a cell refers to a node that its piece does not define")
        blocks += [replace(block, nodes=block.nodes + start) for block in part.blocks]
        for name, pairs in part.cell_arrays.items():
            in_cells[name] += [(replace(block, nodes=block.nodes + start), values) for block, values in pairs]
        start += len(part.points)
    filled = [part for part in parts if len(part.points)]
    fields, at_points = _in_all([p.fields for p in filled]), _in_all([p.point_arrays for p in filled])
    warnings = list(dict.fromkeys(warning for part in parts for warning in part.warnings))
    return RawMesh(np.concatenate([part.points for part in parts]), blocks, fields, warnings, at_points, in_cells)


def _in_all(parts: list[dict[str, Array]]) -> dict[str, Array]:
    names = [name for name in (parts or [{}])[0] if all(name in part for part in parts)]
    return {name: np.concatenate([part[name] for part in parts]) for name in names}


def renumbered(tags: Array, nodes: Array) -> Array:
    """Node numbers from a file as indices into `tags`."""
    if len(tags) == 0:
        raise ValueError("it defines no nodes")
    order = np.argsort(tags)
    indices = order[np.searchsorted(tags, nodes, sorter=order).clip(max=len(tags) - 1)]
    if (unknown := tags[indices] != nodes).any():
        raise ValueError(f"it refers to node {nodes[unknown][0]}, which it does not define")
    return indices


def scalar_fields(point_data: Mapping[str, Array], count: int) -> dict[str, Array]:
    """The arrays with one number for each node, apart from those that VTK adds for itself."""
    return {
        name: np.ravel(values).astype(float)
        for name, values in point_data.items()
        if np.size(values) == count and not name.startswith("vtk")
    }


def region_tags(cell_data: dict[str, Array]) -> Array | None:
    """The cell array that numbers the regions: one with a usual name, else the only one that could."""
    flat = {name.casefold(): np.ravel(tags) for name, tags in cell_data.items() if np.size(tags) == len(tags)}
    for name in REGION_NAMES:
        if name in flat:
            return flat[name].astype(int)
    few = [tags for tags in flat.values() if tags.dtype.kind in "iu" and len(np.unique(tags)) <= len(tags) / 2]
    return few[0] if len(few) == 1 else None
