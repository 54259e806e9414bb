"""The arrays in a mesh, a grid or a table, by name."""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path

from mpi4py import MPI

import numpy as np

from fem_inverse.core.arrays import Array
from fem_inverse.core.errors import InputError
from fem_inverse.io import earth
from fem_inverse.io.charts import Chart
from fem_inverse.io.coordinates import complete, coordinate_columns, degree_columns, named_axis, places
from fem_inverse.io.geotiff import read_geotiff
from fem_inverse.io.grids import Grid
from fem_inverse.io.mesh.cells import split
from fem_inverse.io.mesh.formats import is_mesh, read_raw_mesh
from fem_inverse.io.mesh.plan import kept_axes
from fem_inverse.io.mesh.raw import Block
from fem_inverse.io.sensors import Sensors
from fem_inverse.io.spread import OnCells, OnRaster
from fem_inverse.io.table import MISSING_CODES, Table, first_few, plain
from fem_inverse.io.table_formats import read_table

MOST_CELLS, MOST_ROWS = 2_000_000, 500_000
# MODFLOW and others mark dry and inactive cells with 1e30.
_NO_DATA = 1e29
_SUFFIXES = ("xyz", "012", "123")


@dataclass
class ArrayFile:
    """`load` gives the array of one of the `names`.

    Attributes:
        axes: Those that its coordinates have.
        crs: Their system, if the file says.
        is_placed: Whether they are the model's already.
        steps: For each array that has several times, which was taken.
    """

    path: Path
    names: list[str]
    load: Callable[[str], OnCells | OnRaster]
    axes: str = "xy"
    crs: str | None = None
    is_placed: bool = False
    steps: dict[str, str] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)

    def array(self, key: str | None) -> tuple[list[str], OnCells | OnRaster]:
        """With the names that it is made of. No data is NaN."""
        names = self._matching(key)
        first, *others = map(self.load, names)
        if any(other.values.shape != first.values.shape or other.by_cell != first.by_cell for other in others):
            raise InputError(f"{' and '.join(names)} are not of one kind; give them singly", self.path)
        values = np.concatenate([each.values for each in (first, *others)], axis=-1, dtype=float)
        values[~(np.abs(values) < _NO_DATA) | np.isin(values, MISSING_CODES)] = np.nan
        return names, replace(first, values=values)

    def _matching(self, key: str | None) -> list[str]:
        """One name; or those of its components, such as vx and vy for v."""
        if not self.names:
            raise InputError("it holds no array of values; export it with its point or cell data", self.path)
        listed = first_few(self.names, 30)
        if key is None and len(self.names) > 1:
            raise InputError(f"name one of its arrays, as in {self.path.name}:{self.names[-1]}: {listed}", self.path)
        for same in (str, str.casefold, plain):
            if len(found := [name for name in self.names if key is None or same(name) == same(key)]) == 1:
                return found
        for suffixes in _SUFFIXES:
            forms = [f"{re.escape(plain(str(key)))} ?{suffix}" for suffix in suffixes]
            x, y, z = ([name for name in self.names if re.fullmatch(form, plain(name))] for form in forms)
            if len(x) == len(y) == 1 >= len(z):
                return x + y + z
        raise InputError(f"it has no array {key!r}; its arrays are: {listed}", self.path)


def read_arrays(path: Path, axes: str, chart: Chart, decimal: str | None = None) -> ArrayFile:
    """`axes` and `chart` are the model's. A table's coordinates are read as the sensors' are."""
    if is_mesh(path):
        return _of_mesh(path)
    if path.suffix.lower() in (".tif", ".tiff"):
        bands, origin, sides, crs = read_geotiff(path)
        return ArrayFile(path, list(bands), lambda name: OnRaster(origin, sides, bands[name].T[..., None]), crs=crs)
    if isinstance(table := read_table(path, decimal), Grid):
        origin, sides, image = table.raster()
        raster = OnRaster(origin, sides, image.T[..., None], table.has_pixels)
        return ArrayFile(path, ["value"], lambda _: raster, crs=earth.crs_beside(path))
    return _of_table(table, axes, chart)


def _of_mesh(path: Path) -> ArrayFile:
    raw = read_raw_mesh(path, arrays=True)
    dimension = max((block.dimension for block in raw.blocks if len(block.nodes)), default=0)
    blocks = [block for block in raw.blocks if block.dimension == dimension and len(block.nodes)]
    if dimension < 2 or any(block.nodes.min() < 0 or block.nodes.max() >= len(raw.points) for block in blocks):
        raise InputError("it holds no sound 2D or 3D cells; export it again, or give its points as a table", path)
    if sum(len(block.nodes) for block in blocks) > MOST_CELLS:
        raise InputError(f"it has more than the limit of {MOST_CELLS:,} cells for arrays; crop or coarsen it", path)
    used = np.unique(np.concatenate([block.nodes.ravel() for block in blocks]))

    def simplices(block: Block) -> tuple[Array, Array]:
        parts, sources = split(block)
        return np.searchsorted(used, parts.nodes).clip(max=len(used) - 1), sources

    cells = np.concatenate([simplices(block)[0] for block in blocks])
    if not len(cells):
        raise InputError("all its cells have repeated corners; repair the mesh", path)
    axes = kept_axes(MPI.COMM_SELF, raw.points[used], cells, dimension, path)[0]
    points, at_points = raw.points[used][:, axes], raw.fields | raw.point_arrays
    in_cells = {
        name: kept
        for name, parts in raw.cell_arrays.items()
        if (kept := [part for part in parts if part[0].dimension == dimension and len(part[1])])
    }
    # Each is then the mean of the other, and the cells' are most often the original.
    at_points = {name + " at points" * (name in in_cells): values for name, values in at_points.items()}

    def load(name: str) -> OnCells:
        if name not in in_cells:
            return OnCells(points, cells, at_points[name].reshape(len(raw.points), -1)[used])
        parts = [(*simplices(block), values.reshape(len(values), -1)) for block, values in in_cells[name]]
        values = np.concatenate([values[sources] for _, sources, values in parts])
        return OnCells(points, np.concatenate([part[0] for part in parts]), values, by_cell=True)

    names = [name for name in (*at_points, *in_cells) if not name.startswith("vtk")]
    return ArrayFile(path, names, load, "".join("xyz"[a] for a in axes), earth.crs_beside(path), steps=raw.steps)


def _of_table(table: Table, axes: str, chart: Chart) -> ArrayFile:
    path = table.path
    if len(table.lines) > MOST_ROWS:
        raise InputError(f"it has more than the limit of {MOST_ROWS:,} rows for arrays; thin it, or give a grid", path)
    if len(axes) == 3 and any(table.names) and named_axis(table, "z", table.numeric(), loosely=False) is None:
        axes = "xy"
    try:
        columns = coordinate_columns(table, axes, degree_columns(table) if chart.prefers_degrees else {})
    except InputError as error:  # its remedies are flags, which name only the sensors' columns
        raise InputError(f"cannot tell which columns hold {', '.join(axes)}; head one of each so", path) from error
    found = complete(table, places(table, columns, axes))
    rows = Sensors(found.points, table.lines, None, table.lines, "", length_units=found.units, degrees=found.degrees)
    points = chart.placed(rows, path).points
    if len(axes) == 3 and np.ptp(points[:, 2]) == 0:
        points, axes = points[:, :2], "xy"
    points, first, copies = np.unique(points, axis=0, return_index=True, return_inverse=True)
    cells, labels = _joined(points, path), {table.label(j): j for j in table.numeric() if j not in columns}

    def load(name: str) -> OnCells:
        values = table.numbers(labels[name])
        if (differs := ~np.isclose(values, values[first][copies.ravel()], 1e-6, 0, equal_nan=True)).any():
            raise table.refuse(f"an earlier row has another {name} at this place; keep one time or layer", differs)
        return OnCells(points, cells, values[first, None], is_table=True)

    return ArrayFile(path, list(labels), load, axes, is_placed=True, warnings=table.warnings)


def _joined(points: Array, path: Path) -> Array:
    """Delaunay's simplices, in the line or the plane that the points may lie in."""
    from scipy.spatial import Delaunay

    if len(points) < 2:
        raise InputError("it has values at only one place; give a number instead", path)
    offsets = (points - points.mean(axis=0)) / np.ptp(points, axis=0).max()
    _, spreads, directions = np.linalg.svd(offsets, full_matrices=False)
    if (rank := int(np.sum(spreads > 1e-7 * spreads[0]))) == 1:
        order = np.argsort(offsets @ directions[0])
        return np.column_stack([order[:-1], order[1:]])
    return Delaunay(offsets if rank == points.shape[1] else offsets @ directions[:rank].T).simplices
