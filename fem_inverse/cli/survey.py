"""Reading a mesh and the sensors on it, for the commands that take both."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from fem_inverse.cli.job import Job
from fem_inverse.core.errors import InputError
from fem_inverse.fem.domain import Domain
from fem_inverse.fem.probes import locate
from fem_inverse.io.mesh.read import read_mesh
from fem_inverse.io.sensors import Sensors, read_sensors
from fem_inverse.io.table import listed_lines


def mesh_and_sensors(job: Job) -> tuple[Domain, Sensors, dict[str, Any]]:
    """Also returns the counts of rows that were left out, for the summary."""
    settings = job.settings
    domain = read_mesh(settings["mesh"], size=settings["mesh_size"], decimal=settings["decimal"])
    columns = job.chosen("value", "x", "y", "z", "error", "missing", "decimal")
    listed = read_sensors(settings["sensors"], axes=domain.axes, **columns)
    sensors = inside(domain, listed, settings["sensors"], settings["drop_outside"])
    return domain, sensors, {"missing": sensors.missing, "outside": len(listed.values) - len(sensors.values)}


def inside(domain: Domain, sensors: Sensors, path: Path, drop: bool, kind: str = "sensor") -> Sensors:
    """The sensors in the mesh or just off it. Any other is an error, unless `drop`. Messages call each a `kind`."""
    location = locate(domain, sensors.points)
    outside = np.isinf(location.distance)
    if not outside.any():
        domain.located = location
        return sensors
    lines = sensors.lines[outside]
    if drop and not outside.all():
        warning = f"{path.name}: left out {len(lines)} {kind}s outside the mesh, on {listed_lines(lines)}."
        return replace(sensors.select(~outside), warnings=[*sensors.warnings, warning])
    where = ", ".join(f"{x:.10g}" for x in sensors.points[outside][0])
    others = f", and so do {len(lines) - 1} more ({listed_lines(lines[1:])})" if len(lines) > 1 else ""
    remedy = "correct the rows, or give --drop-outside to leave them out"
    if outside.mean() > 0.5:
        spans = ", ".join(
            f"{axis} from {a:.8g} to {b:.8g}" for axis, a, b in zip(domain.axes, *domain.box(), strict=True)
        )
        hint = f"the mesh spans {spans}, so check the units and the columns (--x, --y)"
        remedy = hint if outside.all() else f"{hint}; or {remedy}"
    raise InputError(f"the {kind} at ({where}) lies outside the mesh{others}; {remedy}", path, int(lines[0]))
