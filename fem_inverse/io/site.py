"""A mesh or an outline and the sensors on it, brought into one system of coordinates."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from os import PathLike
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from fem_inverse.core.arrays import Array
from fem_inverse.core.errors import InputError
from fem_inverse.core.parallel import on_root, together
from fem_inverse.fem.domain import Domain
from fem_inverse.fem.probes import locate
from fem_inverse.io import earth
from fem_inverse.io.charts import NO_MAP, Chart, chart_for, checked_degrees, given_crs
from fem_inverse.io.mesh.formats import is_mesh
from fem_inverse.io.mesh.outline_files import Outline, read_outline
from fem_inverse.io.mesh.read import meshed, read_mesh
from fem_inverse.io.sensors import Choices, Sensors, read_positions, sensors_of
from fem_inverse.io.table import ColumnKey, first_few, listed_lines
from fem_inverse.io.units import conversion, factor, same_unit

Focus = str | int | Mapping[str, Any]

OUTSIDE = "outside the mesh"
# Sensors that span less than this share of a mesh are not in its coordinates; over the second, they plainly are.
_SPECK, _SPREAD = 0.01, 0.5


@dataclass(frozen=True)
class Site:
    """What `read_site` found.

    Attributes:
        domain: The mesh. Its `crs` is the map that it is on, if that is known.
        sensors: Those in the mesh, in its coordinates.
        account: One line on the mesh. That on the table is `sensors.account`.
        wells: Those that were asked for, in the mesh's coordinates and in the order of their table.
    """

    domain: Domain
    sensors: Sensors
    account: str
    _chart: Chart = field(repr=False)
    wells: Sensors | None = None

    @property
    def length_unit(self) -> str:
        """That of the mesh's coordinates, or empty if nothing tells."""
        return self._chart.unit


def read_site(
    mesh: str | PathLike[str],
    sensors: str | PathLike[str],
    value: ColumnKey | None = None,
    *,
    size: float | None = None,
    crs: str | int | None = None,
    mesh_unit: str | None = None,
    wells: tuple[Path, Callable[[str, bool], Sensors]] | None = None,
    grade: bool = False,
    focus: Focus | None = None,
    vertices: int | None = None,
    comm: MPI.Comm = MPI.COMM_WORLD,
    **columns: Any,
) -> Site:
    """Read a mesh or an outline, and its sensors. Degrees become metres, and the table takes the mesh's unit.

    Collective. A sensor outside the mesh is an error, unless `drop_outside=True`.

    Args:
        value, columns: As for `read_sensors`.
        size: For an outline, the length of the triangles' edges; in metres if it is in degrees.
        crs: The map that x and y are on, such as "EPSG:32632", and to which degrees are projected. By default
            the outline's, or one centred on the site. "EPSG:4326" says that x and y are degrees, and "none" takes
            degrees as lengths.
        mesh_unit: The mesh's unit of length, if the table's may be another.
        wells: A table's path, and what reads it, given the mesh's axes and whether to prefer columns in degrees.
        grade: Whether to refine an outline's mesh towards the wells, the sensors and the `focus`.
        focus: Where sources are sought: a region, or a value or two limits by axis, as in {"y": 2, "x": (0, 40)}.
        vertices: About how many an outline's mesh has before that, if there is no `size`. By default 6,000.
    """
    file, table, choices, named = Path(mesh), Path(sensors), Choices(value, **columns), given_crs(crs)
    if mesh_unit is not None and not conversion(mesh_unit, "m"):
        raise InputError(f"the mesh's unit must be a length such as m, mm or ft, not {mesh_unit!r}")
    domain = read_mesh(file, size=size, comm=comm) if on_root(comm, lambda: is_mesh(file)) else None
    box = None if domain is None else np.array(domain.box())
    axes = "xy" if domain is None else domain.axes

    def settle() -> tuple[Outline, str | None, Chart, Sensors]:
        outline = read_outline(file, choices.decimal) if box is None else Outline.around(box, earth.crs_beside(file))
        outline = replace(outline, unit=mesh_unit or outline.unit)
        found = sensors_of(table, choices, axes, degrees=named is None and outline.looks_geographic)
        found = found if named == NO_MAP else checked_degrees(found, table)
        outline, own = (outline, None) if named == NO_MAP else _system_of(outline, found, named, file)
        chart = chart_for(own, named, outline.box, outline.unit)
        if own and earth.is_geographic(own) and _coverage(outline.box, found.points, degrees=True):
            chart = replace(chart, plain=own)  # then --crs only names the map to project to
        elif own and earth.is_geographic(own) and (found.degrees or named is None):
            (west, south), (east, north) = outline.box
            raise InputError(
                f"the site is in degrees, from longitude {west:.7g} to {east:.7g} and latitude {south:.7g} to "
                f"{north:.7g}, but none of these places is in it; check their columns, or name their map "
                "with --crs",
                table,
            )
        if not chart.unit and any(found.length_units):
            chart = replace(chart, unit=_likely_unit(outline.box if box is None else box, found, file))
        return outline, own, chart, chart.placed(found, table)

    outline, own, chart, found = on_root(comm, settle)
    in_degrees = own is not None and earth.is_geographic(own)
    pumps = wells and on_root(comm, lambda: chart.placed(wells[1](axes, chart.prefers_degrees), wells[0]))
    if domain is None:
        from fem_inverse.io.site_targets import targets_on  # late: SciPy takes a while

        stretch = np.array([np.cos(np.radians(outline.box[:, 1].mean())), 1]) * earth.METRES_PER_DEGREE
        targets = on_root(comm, lambda: targets_on(outline, chart, pumps, found, focus)) if grade else None
        options = {"stretch": stretch if in_degrees else None, "targets": targets, "vertices": vertices}
        domain = meshed(comm, outline, file, size, **options)
    else:
        domain.warnings += outline.warnings
    if own is not None and chart.crs is not None:
        _put_on_map(domain, own, chart.crs, "" if in_degrees else outline.unit)
    # A well outside still acts on the site, so it is never left out.
    pumps = inside(domain, pumps, wells[0], None, "well") if wells and pumps else None
    found = inside(domain, found, table, choices.drop_outside)
    unit = f"lengths {'' if own or outline.unit else 'taken to be '}in {chart.unit}" if chart.unit else ""
    where = f"{'projected from degrees to' if in_degrees else 'on'} {earth.map_name(chart.crs)}" if chart.crs else ""
    return Site(domain, found, _account(domain, file, box is None, [unit, where]), chart, pumps)


def read_candidates(site: Site, path: Path, choices: Choices) -> Sensors:
    """Places on the site with no readings yet."""
    chart, domain = site._chart, site.domain

    def read() -> Sensors:
        listed = read_positions(path, domain.axes, choices.coordinates, choices.decimal, chart.prefers_degrees)
        return chart.placed(listed, path)

    return inside(domain, on_root(domain.mesh.comm, read), path, choices.drop_outside, "candidate")


def _system_of(outline: Outline, sensors: Sensors, named: str | None, path: Path) -> tuple[Outline, str | None]:
    """What the mesh's coordinates are, if anything tells. The outline comes back as it is to be meshed."""
    degrees = named if named and earth.is_geographic(named) else earth.DEGREES
    if outline.crs is not None:
        in_degrees = earth.is_geographic(outline.crs)
        if in_degrees and not earth.could_be_degrees(outline.box):
            raise InputError("it claims to be in degrees, but its numbers are too large; correct its system", path)
        return outline.unwrapped() if in_degrees else outline, outline.crs
    if (sensors.degrees or degrees == named) and not outline.unit:
        for turned in (outline, outline.mirrored()) if outline.may_be_mirrored else (outline,):
            if (
                earth.could_be_degrees(turned.box)
                and _coverage(turned.unwrapped().box, sensors.points, degrees=True) > _SPECK
            ):
                return turned.unwrapped(), degrees
    in_lengths = any(sensors.length_units[:2]) and named is None
    if outline.looks_geographic and not (in_lengths and _coverage(outline.box, sensors.points)):
        if not sensors.degrees and named is None:
            outline.warnings.append(
                f"{path.name} and the table's x and y were taken as degrees; if they are lengths, give --crs none."
            )
        return outline.unwrapped(), degrees
    if sensors.degrees and named in (None, degrees):
        raise InputError(
            "the sensors are in degrees, but this does not seem to be; name the map that it is on, such as "
            "--crs EPSG:32632, or give --crs none to take the degrees as lengths",
            path,
        )
    if outline.degrees_by_standard and named is None and earth.could_be_degrees(outline.box):
        outline.warnings.append(f"{path.name} was taken to be in lengths; if it is in degrees, give --crs EPSG:4326.")
    if named == degrees and not earth.could_be_degrees(outline.box):
        raise InputError("its coordinates are too large for degrees; give --crs the map that it is on", path)
    return outline, named


def _coverage(box: Array, points: Array, degrees: bool = False) -> float:
    """The share of the box's diagonal that the points in it span, or 0 if too few are in it."""
    count = min(box.shape[1], points.shape[1])
    (low, high), points = box[:, :count], points[:, :count].copy()
    if degrees:
        if not earth.could_be_degrees(points):
            return 0.0
        points[:, 0] = (points[:, 0] - low[0] + 1) % 360 + low[0] - 1
    margin = 0.02 * (high - low)
    held = points[((low - margin <= points) & (points <= high + margin)).all(axis=1)]
    # A list of stations by degrees may reach far beyond the site.
    if len(held) < (1 if degrees else len(points) / 2):
        return 0.0
    share = float(np.linalg.norm(np.ptp(held, axis=0)) / (np.linalg.norm(high - low) or 1.0))
    # Nothing but a site in degrees would hold them in so small a box, and a single place says nothing of scale.
    return 1.0 if (earth.is_speck(box[:, :2]) if degrees else share == 0) else share or _SPECK / 2


def _likely_unit(box: Array, sensors: Sensors, path: Path) -> str:
    """Of a mesh that states none: the table's, or metres."""
    unit = next(filter(None, sensors.length_units))
    if same_unit(unit, "m"):
        if _coverage(box, sensors.points) < _SPECK < _coverage(box, 1000 * sensors.points):
            sensors.warnings.append(
                f"The sensors fill a mere corner of {path.name}; if it is in mm, give --mesh-unit mm."
            )
        return unit
    factors = [factor(each, "m") for each in sensors.length_units]
    as_written, in_metres = _coverage(box, sensors.points), _coverage(box, sensors.points * factors)
    if min(as_written, in_metres) > _SPECK and as_written < _SPREAD:
        raise InputError(
            f"the sensors are in {unit}, and would fit this mesh whether it is in {unit} or in metres; "
            f"give --mesh-unit '{unit}' or --mesh-unit m",
            path,
        )
    if as_written >= min(in_metres, _SPREAD):
        return unit
    sensors.warnings.append(
        f"The sensors are in {unit}, and fit {path.name} if it is in metres; if it is not, give --mesh-unit."
    )
    return "m"


def _put_on_map(domain: Domain, own: str, target: str, unit: str) -> None:
    """Move the nodes, which are in the system `own`, and in `unit` if that is not empty."""
    nodes = domain.mesh.geometry.x
    if own != target:
        # The sides keep their names, though meridians and parallels are no longer straight.
        for side in (axis + end for axis in "xy" for end in ("min", "max")):
            with suppress(InputError):
                found = domain.part(side)
                domain.groups += [found] * all(group is not found for group in domain.groups)
        with together(domain.mesh.comm):
            nodes[:, :2] = earth.transformed(nodes[:, :2], own, target)
            if not np.isfinite(nodes).all():
                raise InputError(f"the site is not on {earth.map_name(target)}; check --crs")
    elif unit and not same_unit(unit, earth.unit_of(target)):
        nodes *= factor(unit, earth.unit_of(target))
        domain.warnings.append(
            f"The mesh was converted from {unit} to the unit of its map, the {earth.unit_of(target)}."
        )
    domain.crs = target
    domain.warnings += earth.distortion_warnings(np.array(domain.box()), target)


def _account(domain: Domain, path: Path, is_outline: bool, more: list[str]) -> str:
    topology = domain.mesh.topology
    cells = f"{topology.index_map(topology.dim).size_global:,} cells in {topology.dim}D"
    regions = [str(group) for group in domain.groups if group.dimension == topology.dim]
    named = f"regions {first_few(regions, 6)}" if regions else ""
    parts = [f"an outline, meshed with {cells}" if is_outline else cells, named, *more]
    return f"Read {path.name}: {'; '.join(filter(None, parts))}."


def inside(domain: Domain, sensors: Sensors, path: Path, drop: bool | None, kind: str = "sensor") -> Sensors:
    """The sensors in the mesh or just off it. Any other is an error, unless `drop`; with None, that is no option.

    Messages call each a `kind`.
    """
    location = locate(domain, sensors.points)
    outside = np.isinf(location.distance)
    if not outside.any():
        domain.located = location
        return sensors
    lines = sensors.lines[outside]
    if drop and not outside.all():
        warning = f"{path.name}: left out {len(lines)} {kind}s outside the mesh, on {listed_lines(lines)}."
        return replace(sensors.select(~outside, OUTSIDE), warnings=[*sensors.warnings, warning])
    where = ", ".join(f"{x:.10g}" for x in sensors.points[outside][0])
    others = f", and so do {len(lines) - 1} more ({listed_lines(lines[1:])})" if len(lines) > 1 else ""
    remedy = "correct the rows, or " + ("extend the mesh" if drop is None else "give --drop-outside to leave them out")
    if outside.mean() > 0.5:
        spans = ", ".join(
            f"{axis} from {a:.8g} to {b:.8g}" for axis, a, b in zip(domain.axes, *domain.box(), strict=True)
        )
        hint = f"the mesh spans {spans}, so check the units and the columns (--x, --y, --mesh-unit, --crs)"
        remedy = hint if outside.all() else f"{hint}; or {remedy}"
    raise InputError(f"the {kind} at ({where}) lies outside the mesh{others}; {remedy}", path, int(lines[0]))
