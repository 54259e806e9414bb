"""Reading a large XDMF mesh with each rank taking its own run of the nodes and of the cells."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from xml.etree.ElementTree import Element

from mpi4py import MPI

import numpy as np

from fem_inverse.core.arrays import Array
from fem_inverse.core.exchange import distinct_count, share
from fem_inverse.core.parallel import joined, together
from fem_inverse.io.mesh import xdmf
from fem_inverse.io.mesh.cells import WITHOUT_CENTRES
from fem_inverse.io.mesh.raw import REGION_NAMES, Block, RawMesh
from fem_inverse.io.mesh.source import Source, check_stored, import_h5py
from fem_inverse.io.text import explained

# Smaller meshes cost one rank little, and get the better cuts of a graph partitioner.
FEWEST_CELLS = 100_000


@dataclass(frozen=True)
class Table:
    """A whole HDF5 dataset, as `count` rows of `width` numbers."""

    file: Path
    name: str
    count: int
    width: int

    def read(self, comm: MPI.Comm) -> Array:
        """This rank's rows."""
        rows = share(comm, self.count)
        with import_h5py().File(self.file, "r") as file:
            step = self.width if file[self.name].ndim == 1 else 1
            return file[self.name][rows.start * step : rows.stop * step].reshape(-1, self.width)


@dataclass(frozen=True)
class Grid:
    shape: str
    nodes: Table
    attributes: dict[str, Table]


@dataclass(frozen=True)
class Layout:
    """Where the arrays of a mesh are. The first grid has the cells, and the others have tags."""

    points: Table
    grids: list[Grid]


class _NeedsOneRank(Exception):
    """The file cannot be cut into runs. It may also be faulty, which the reader on one rank will say."""


def find_layout(path: Path) -> Layout | None:
    """None unless the mesh is large and can be read in slices."""
    if path.suffix.lower() not in (".xdmf", ".xmf"):
        return None
    with explained(path, "mesh"):
        source = Source(path)
        _, tagged, geometry, width = xdmf.parse(source.data(), path)
        try:
            layout = Layout(
                _table(geometry, width, source), [_grid(grid, grid is tagged[0], source) for grid in tagged]
            )
        except _NeedsOneRank:
            return None
    return layout if layout.grids[0].nodes.count >= FEWEST_CELLS else None


def _grid(grid: Element, first: bool, source: Source) -> Grid:
    topology = grid.findall("Topology")[0]
    # Cells without centres gain nodes, which neighbours on other ranks would have to agree on.
    if (kind := xdmf.topology_type(topology)) == "mixed" or xdmf.cell_type(kind) in WITHOUT_CENTRES:
        raise _NeedsOneRank
    shape, width = xdmf.cell_type(kind)
    nodes, attributes = _table(topology, width, source), {}
    for name, item in xdmf.attribute_items(grid, "Cell").items():
        if first and item.get("AttributeType", "Scalar") != "Scalar":
            continue
        attributes[name.casefold()] = table = _table(item, 1, source)
        if table.count != nodes.count:
            raise _NeedsOneRank
    return Grid(shape, nodes, attributes)


def _table(parent: Element, width: int, source: Source) -> Table:
    item = parent.findall("DataItem")[0]
    if item.get("Format") != "HDF":
        raise _NeedsOneRank
    heavy, name, slab = xdmf.heavy_data(item, source.path)
    with import_h5py().File(heavy, "r") as file:
        count, *rest = file[name].shape
        if slab or (rest != [width] if rest else count % width):
            raise _NeedsOneRank
        source.unpack(file[name])
        check_stored(file[name])
    return Table(heavy, name, count if rest else count // width, width)


def read_slice(comm: MPI.Comm, layout: Layout, path: Path) -> RawMesh:
    """This rank's run of the points, and its part of each block. All ranks list the same blocks. Collective."""
    with together(comm), explained(path, "mesh"):
        raw = RawMesh(layout.points.read(comm), [])
    for grid in layout.grids:
        with together(comm), explained(path, "mesh"):
            nodes = grid.nodes.read(comm).astype(np.int64, copy=False)
            attributes = {name: table.read(comm).ravel() for name, table in grid.attributes.items()}
        if grid is layout.grids[0]:
            tags = _region_tags(comm, attributes, grid.nodes.count)
        else:
            tags = next(iter(attributes.values()), None)
        if tags is not None:
            tags = tags.astype(int)
            raw.blocks += Block(grid.shape, nodes).by_tag(tags, np.unique(joined(comm, np.unique(tags))))
        else:
            raw.blocks.append(Block(grid.shape, nodes))
    return raw


def _region_tags(comm: MPI.Comm, attributes: dict[str, Array], cells: int) -> Array | None:
    """As `region_tags` chooses."""
    for name in REGION_NAMES:
        if name in attributes:
            return attributes[name]
    few = [tags for tags in attributes.values() if tags.dtype.kind in "iu" and distinct_count(comm, tags) <= cells / 2]
    return few[0] if len(few) == 1 else None
