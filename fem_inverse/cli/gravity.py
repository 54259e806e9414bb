"""`fem-inverse gravity`."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np

from fem_inverse.cli.job import Job
from fem_inverse.cli.survey import table_choices, table_facts
from fem_inverse.cli.uncertainty import assess
from fem_inverse.core.arrays import Array
from fem_inverse.core.errors import InputError
from fem_inverse.core.operator import Operator
from fem_inverse.core.parallel import on_root
from fem_inverse.fem.domain import Domain
from fem_inverse.fitting.fits import fit_flow, fit_nonlinear
from fem_inverse.fitting.result import Result
from fem_inverse.io.charts import Chart
from fem_inverse.io.geotiff import require_plan
from fem_inverse.io.results import Line
from fem_inverse.io.sensors import Sensors
from fem_inverse.io.stations import Stations, on_a_map, read_boreholes, read_stations
from fem_inverse.io.table import listed_lines
from fem_inverse.models.gravity.ground import covering_mesh
from fem_inverse.models.gravity.plausibility import check_anomaly, result_warnings
from fem_inverse.models.gravity.problem import GravityProblem
from fem_inverse.models.gravity.regional import WithRegional

# Stations whose spread across their line is this share of that along it are a profile, or nearly one.
_ON_A_LINE, _NEAR_A_LINE = 1e-3, 0.2
_SMALL = 200_000
_OF_FLOWS = ("epsilon", "end", "integrator", "step")


def run(job: Job) -> None:
    settings = job.settings
    unit, regional = 1000.0 if settings["km"] else 1.0, settings["regional"]

    job.require_least_squares("tau", *_OF_FLOWS)
    if (settings["uncertainty"] or settings["samples"]) and (settings["method"] != "auto" or job.chosen(*_OF_FLOWS)):
        raise InputError(
            "a flow stops short of a minimiser, so it has no uncertainty; leave --method and its flags out"
        )

    def lengths(*names: str) -> dict[str, Any]:
        return {name: unit * value for name, value in job.chosen(*names).items()}

    stations, chart, on_a_line = on_root(job.comm, lambda: _read(job, unit))
    readings, warnings = stations.readings, list(stations.readings.warnings)
    job.announce(readings.account)
    line = _profile_line(readings.points, settings["profile"] or on_a_line, warnings)
    points = _along(line, readings.points)
    if settings["geotiff"]:
        require_plan("xy"[: points.shape[1]])
    mesh = Domain(covering_mesh(job.comm, points, lengths("mesh_size").get("mesh_size")), crs=chart.crs)
    options = lengths("reference_depth", "surface") | job.prior(unit)
    with GravityProblem(mesh, points, settings["density_contrast"], heights=stations.heights, **options) as model:
        offset = regional if isinstance(regional, float) else 0.0
        try:
            warnings += check_anomaly(model, readings.values - offset, level_known=regional not in ("offset", "trend"))
        except InputError as error:
            raise InputError(error.cause, settings["stations"]) from None
        for name, path in job.chosen("boreholes", "check_boreholes").items():
            warnings += _add_boreholes(job, model, path, unit, chart, line, withheld=name != "boreholes")
        fitted: Operator = model
        if regional not in (None, "none"):
            fitted = model.own(WithRegional(model, readings.values, regional, readings.errors))
        result = _fit(job, fitted, readings, model.default_bounds(**lengths("lower", "upper")) | lengths("guess"))
        result.warnings += [*warnings, *result_warnings(model, result)]
        assess(job, result)
        job.finish(result, [readings.name], readings.lines, table_facts(readings), line=line)


def _read(job: Job, unit: float) -> tuple[Stations, Chart, bool]:
    """Also whether they lie on a line as the file has them: a parallel is no longer straight on the map."""
    path = job.settings["stations"]
    stations = read_stations(path, unit, **table_choices(job), **job.chosen("height"))
    spreads = np.linalg.svd(stations.readings.points - stations.readings.points.mean(axis=0), compute_uv=False)
    return *on_a_map(stations, path, job.settings["crs"]), spreads[-1] <= _ON_A_LINE * spreads[0]


def _profile_line(points: Array, profile: bool, warnings: list[str]) -> Line | None:
    """That of stations which are to be fitted as a section, though they have two coordinates."""
    if points.shape[1] == 1 or len(points) < 2:
        return None
    _, (along, across), (direction, _) = np.linalg.svd(points - points.mean(axis=0), full_matrices=False)
    if not profile:
        if across < _NEAR_A_LINE * along:
            warnings.append(
                "The stations lie near one line, so the map is a guess away from it; --profile fits a section."
            )
        return None
    direction = direction * np.sign(direction[np.abs(direction).argmax()])
    if np.abs(direction).min() < 1e-9:
        warnings.append("The stations were taken as a profile along that axis in which they differ.")
        return np.where(direction.round(), 0.0, points.mean(axis=0)), direction.round()
    start = points[(points @ direction).argmin()]
    bearing = np.degrees(np.arctan2(*direction)) % 360
    warnings.append(
        f"The profile's x is the distance from ({start[0]:.10g}, {start[1]:.10g}) at a bearing of {bearing:.1f}°."
    )
    return start, direction


def _along(line: Line | None, places: Array) -> Array:
    """From positions in the tables to those on the mesh."""
    return places if line is None or places.shape[1] == 1 else ((places - line[0]) @ line[1])[:, None]


def _add_boreholes(
    job: Job, model: GravityProblem, path: Path, unit: float, chart: Chart, line: Line | None, withheld: bool
) -> list[str]:
    def read() -> tuple[Sensors, bool]:
        holes, are_elevations = read_boreholes(path, unit, job.settings["decimal"], chart.prefers_degrees)
        return chart.placed(holes, path) if holes.points.shape[1] > 1 else holes, are_elevations

    holes, are_elevations = on_root(job.comm, read)
    job.announce(holes.account)
    points = _along(line, holes.points)
    if points.shape[1] != model.points.shape[1]:
        raise InputError(
            "the boreholes need the same coordinates as the stations: x for a profile, x and y for a map", path
        )
    low, high = model.mesh.box()
    inside = ((low <= points) & (points <= high)).all(axis=1)
    if not inside.any():
        raise InputError("no borehole lies within the survey; check the units and the coordinates", path)
    # The ground between the stations is a guess, and may pass under a shallow interface.
    depths = (model.surface(points) - holes.values).clip(0) if are_elevations else holes.values
    model.add_boreholes(points[inside], depths[inside], withheld=withheld)
    outside = f"{path.name}: left out the boreholes outside the survey, on {listed_lines(holes.lines[~inside])}."
    return [*holes.warnings, *[outside] * (not inside.all())]


def _fit(job: Job, model: Operator, readings: Sensors, options: dict[str, Any]) -> Result:
    settings, method = job.settings, job.settings["method"]
    if settings["fit"] != "l2":
        return job.fit(model, readings.readings, readings.errors, **options)
    options |= job.chosen("noise", "tau", "weighting") | {"errors": readings.errors}
    of_flows = job.chosen(*_OF_FLOWS)
    if method == "auto" and not of_flows:
        # The last digits are dear on a large map, and mean nothing.
        options["tolerance"] = 1e-6 if model.domain.size * model.range.size <= _SMALL else 0.01
        return job.solved(fit_nonlinear, model, readings.readings, alpha=settings["alpha"], **options)
    if not isinstance(settings["alpha"], str):
        raise InputError("a flow's α is ε(t) where it stops; give --epsilon and --end, or leave --method out")
    return job.solved(
        fit_flow, model, readings.readings, method="flow" if method == "auto" else method, **of_flows, **options
    )
