"""An array in a file, brought onto a site's mesh."""

from __future__ import annotations

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from fem_inverse.core.arrays import Array
from fem_inverse.core.errors import InputError
from fem_inverse.core.parallel import joined_on_root, together
from fem_inverse.fem.domain import Domain, Group
from fem_inverse.fem.elements import owned_count
from fem_inverse.fem.interpolation import as_function
from fem_inverse.fem.places import needed_entries, space_for_data
from fem_inverse.io import earth
from fem_inverse.io.array_files import ArrayFile, read_arrays
from fem_inverse.io.charts import NO_MAP, Chart, moved
from fem_inverse.io.spread import ROUNDING, OnCells, OnRaster, Taken

# Where each entry of a matrix is among the six of VTK's symmetric tensors: xx, yy, zz, xy, yz, xz.
_SYMMETRIC = [0, 3, 5, 3, 1, 4, 5, 4, 2]
# A vector's component across a plane mesh is worth a warning from this share of it, and a turn from this angle.
_ACROSS, _TURNED = 0.01, 2.0


@dataclass(frozen=True)
class Placed:
    """A function for each component, what was read, and what to be wary of."""

    functions: list[Any]
    account: str
    warnings: list[str]


class SiteArrays:
    """Rank 0 reads each file once, and interpolates for all. So the values do not depend on the number of ranks."""

    def __init__(self, domain: Domain, chart: Chart, decimal: str | None = None) -> None:
        self._domain, self._chart, self._decimal = domain, chart, decimal
        self._files: dict[Path, ArrayFile] = {}

    def placed(self, path: Path, key: str | None, group: Group, kind: str | None, has_direction: bool) -> Placed:
        """Collective. The file must cover the group. For `kind`, see `Values.of`."""
        comm = self._domain.mesh.comm
        with together(comm):
            if comm.rank == 0:
                if path not in self._files:
                    self._files[path] = read_arrays(path, self._domain.axes, self._chart, self._decimal)
                names, spread = self._files[path].array(key)
        space = space_for_data(self._domain, comm.bcast(spread.by_cell if comm.rank == 0 else None))
        needed = needed_entries(self._domain, space, group)
        points = joined_on_root(comm, space.tabulate_dof_coordinates()[: owned_count(space)][needed])
        counts, extents = comm.gather(int(needed.sum())), np.ptp(self._domain.box(), axis=0)
        shares = None
        with together(comm):
            if counts is not None:
                transfer = _Transfer(self._files[path], names, spread, self._domain.axes, self._chart)
                values, *said = transfer.onto(points[:, : len(extents)], extents, kind, has_direction)
                usual = values.mean(axis=0) if len(values) else np.ones(values.shape[1])
                shares = [(part, usual, *said) for part in np.split(values, np.cumsum(counts)[:-1])]
        mine, usual, account, warnings = comm.scatter(shares)
        # What lies beyond the group counts for nothing, but must be finite.
        entries = np.tile(usual, (len(needed), 1))
        entries[needed] = mine
        return Placed([as_function(space, column) for column in entries.T], account, warnings)


class _Transfer:
    """One array on its way to points that have the model's `axes` and `chart`."""

    def __init__(self, file: ArrayFile, names: list[str], spread: OnCells | OnRaster, axes: str, chart: Chart) -> None:
        self._file, self._names, self._spread, self._axes, self._chart = file, names, spread, axes, chart
        self._title, self._notes, self._warnings = ", ".join(names), list[str](), list(file.warnings)

    def _error(self, cause: str) -> InputError:
        return InputError(cause, self._file.path)

    def _place(self, point: Array) -> str:
        return ", ".join(f"{axis} = {x:.8g}" for axis, x in zip(self._axes, point, strict=True))

    def onto(
        self, points: Array, extents: Array, kind: str | None, has_direction: bool
    ) -> tuple[Array, str, list[str]]:
        file, spread = self._file, self._spread
        if len(file.axes) > len(self._axes):
            raise self._error("it is in 3D, and the mesh is in 2D; export a slice of it")
        spread = replace(spread, values=spread.values[..., self._components(kind)])
        if not len(points):
            return np.zeros((0, spread.values.shape[-1])), f"Read {file.path.name}: no cell takes {self._title}.", []
        taken = self._taken(spread, points, extents, has_direction)
        if kind == "vector" and self._spread.values.shape[-1] > len(self._axes):
            across = next(axis for axis in "xyz" if axis not in file.axes)
            left = np.nan_to_num(np.abs(self._spread.values[..., "xyz".index(across)])).max()
            if left > _ACROSS * np.abs(taken.values).max():
                self._warnings.append(
                    f"{file.path.name}: {self._title} has up to {left:.3g} along {across}, which was left out."
                )
        ranges = " and ".join(f"{column.min():.4g} to {column.max():.4g}" for column in taken.values.T)
        how = "by cell" if spread.by_cell else "at the mesh's nodes" if taken.is_exact else "interpolated linearly"
        steps = dict.fromkeys(file.steps[name] for name in self._names if name in file.steps)
        parts = "; ".join([*steps, *self._notes, how, f"on the mesh, from {ranges}"])
        return taken.values, f"Read {file.path.name}: {self._title}; {parts}.", self._warnings

    def _components(self, kind: str | None) -> list[int]:
        """Those that the model takes. Files pad a plane's vectors and tensors to 3D."""
        count, size = self._spread.values.shape[-1], len(self._axes)
        axes = ["xyz".index(axis) for axis in (self._file.axes if size < 3 else "xyz")]
        if kind in ("vector", "diffusion") and count == 3:
            self._notes += [f"components {' and '.join(self._file.axes)}"] * (size < 3)
            return axes
        if kind == "diffusion" and (count, size) == (9, 2):
            is_used = np.nan_to_num(self._spread.values).reshape(-1, 9).any(axis=0)
            if is_used[3] and not is_used[4:].any():  # DOLFINx only appends zeros
                return [0, 1, 2, 3]
        if kind == "diffusion" and count in (6, 9):
            self._notes += ["taken as xx, yy, zz, xy, yz, xz"] * (count == 6)
            entries = [3 * row + column for row in axes for column in axes]
            return [_SYMMETRIC[entry] for entry in entries] if count == 6 else entries
        if count not in {"vector": [size], "diffusion": [1, size, size**2]}.get(kind or "", [1]):
            wanted = {"vector": f"{size} are", "diffusion": "one, one for each axis or a matrix is"}.get(kind or "")
            raise self._error(
                f"{self._title} has {count} component{'s' * (count > 1)}, and {wanted or 'one is'} needed; give "
                f"another array, or the components singly, parted by commas. It has {', '.join(self._file.names)}"
            )
        return list(range(count))

    def _taken(self, spread: OnCells | OnRaster, points: Array, extents: Array, has_direction: bool) -> Taken:
        file, kept = self._file, list(range(len(self._axes)))
        if len(file.axes) < len(self._axes):
            kept = [self._axes.index(axis) for axis in file.axes]
            self._notes.append(f"the same at every {next(axis for axis in 'xyz' if axis not in file.axes)}")
        elif file.axes != self._axes:
            self._notes.append(f"its {', '.join(file.axes)} as the mesh's {', '.join(self._axes)}")
        # The steps from the first point show how the file's coordinates scale and turn.
        there = self._in_its_system(np.vstack([points, points[0] + 1e-3 * np.diag(extents)]))[:, kept]
        there, turned = there[: len(points)], (there[len(points) :] - there[0])[kept]
        if not (np.isfinite(there).all() and np.isfinite(turned).all()):
            raise self._error("the site is off its map; check its system of coordinates")
        scales = 1e3 * np.linalg.norm(turned, axis=1)
        if has_direction and (angle := abs(np.degrees(np.arctan2(*turned[1, :2])))) > _TURNED:
            self._warnings.append(
                f"North in {file.path.name} is {angle:.0f}° off that of the site's map. Its components were not turned."
            )
        taken = spread.at(there, scales)
        if taken.beyond is not None:
            spans = (
                ", ".join(f"{axis} from {a:.8g} to {b:.8g}" for axis, a, b in zip(file.axes, *box, strict=True))
                for box in (spread.box, (there.min(axis=0), there.max(axis=0)))
            )
            raise self._error(
                f"it does not cover the mesh, as at {self._place(points[taken.beyond])}. It spans {next(spans)}, and "
                f"is needed for {next(spans)}; check its unit of length and its map, or give it only for a region"
            )
        if (blank := np.isnan(taken.values).any(axis=1)).any():
            raise self._error(
                f"{self._title} has no data at {blank.sum()} of the mesh's {len(blank)} places, the first at "
                f"{self._place(min(points[blank].round(12).tolist()))}; fill them in, or give it only for a region"
            )
        if (overhang := np.linalg.norm(taken.steps / scales, axis=1) > ROUNDING).any():
            farthest = np.linalg.norm(taken.steps / scales * extents[kept], axis=1).max()
            self._warnings.append(
                f"The mesh reaches up to {farthest:.3g} beyond {self._title} in {file.path.name}, at {overhang.sum()} "
                f"of {len(points)} places. They took the nearest value."
            )
        return taken

    def _in_its_system(self, points: Array) -> Array:
        """A file that names no system is in that of the site's own file, or else on its map."""
        file, chart, box = self._file, self._chart, self._spread.box
        if file.is_placed or chart.degrees == NO_MAP:
            return points
        if file.crs is not None and chart.crs is not None:
            self._notes += [f"on {earth.map_name(file.crs)}"] * (file.crs != chart.crs)
            return moved(points, chart.crs, file.crs, box[:, 0].mean())
        if file.crs is not None and earth.is_geographic(file.crs):
            raise self._error("it is in degrees, and the site is not; name the site's map, such as --crs EPSG:32632")
        if (own := chart.as_written(points, box[:, 0].mean())) is points:
            return points
        held = [
            ((box[0, :2] <= each[:, :2]) & (each[:, :2] <= box[1, :2])).all(axis=1).mean() for each in (own, points)
        ]
        # The pixels of a world map may reach a little beyond the poles.
        could_be_own = chart.own == chart.crs or earth.could_be_degrees(0.98 * box)
        if could_be_own and min(held) > 0.5:
            raise self._error("it fits the site both in its own coordinates and on its map; put a .prj file beside it")
        is_own = could_be_own and held[0] >= held[1]
        self._notes.append("taken to be in the coordinates of the site's " + ("file" if is_own else "map"))
        return own if is_own else points
