"""Reading a mesh and the sensors on it, for the commands that take both."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from fem_inverse.cli.job import Job
from fem_inverse.cli.layout import Layout
from fem_inverse.cli.timing import Timing, timing_of
from fem_inverse.fem.search_region import axis_limits
from fem_inverse.fitting.result import Result
from fem_inverse.io.geotiff import require_plan
from fem_inverse.io.sensors import Choices, Sensors
from fem_inverse.io.site import OUTSIDE, Site, read_site
from fem_inverse.io.wells import WellTable, read_wells

# Of an outline's mesh before it is graded, where each fit takes thousands of solves.
_VERTICES_IN_TIME = 1000
# Residuals of this share of the spread leave half of the variance unexplained.
_UNEXPLAINED = 0.5**0.5


def table_choices(job: Job) -> dict[str, Any]:
    return job.chosen(*(choice.name for choice in fields(Choices)))


def table_facts(sensors: Sensors) -> dict[str, Any]:
    return {"missing": sensors.missing} | ({"unit": sensors.unit} if sensors.unit else {})


@dataclass(frozen=True)
class Survey:
    """All that was read.

    Attributes:
        facts: What the summary says of the tables.
        length: The mesh's unit, or empty.
    """

    site: Site
    wells: WellTable | None
    timing: Timing
    layout: Layout
    length: str
    facts: dict[str, Any]
    warnings: list[str]


def read_survey(job: Job) -> Survey:
    settings = job.settings
    options = table_choices(job) | job.chosen("crs", "mesh_unit")
    if job.is_repeat:  # a run that projected degrees says so in its case file, and the first release never did
        options.setdefault("crs", "none")
    read: list[WellTable] = []

    def rows(axes: str, degrees: bool) -> Sensors:
        read.append(read_wells(settings["wells"], axes, degrees, Choices(**table_choices(job))))
        return read[0].rows

    options |= {"wells": (settings["wells"], rows)} if settings["wells"] else {}
    options |= {"grade": settings["grading"] == "auto", "size": settings["mesh_size"]}
    options |= {"vertices": _VERTICES_IN_TIME} if settings["time"] is not None else {}
    if settings.get("points") and (region := settings["region"]) is not None:
        options["focus"] = axis_limits(region, "xyz") or region
    site = read_site(settings["mesh"], settings["sensors"], **options)
    sensors, length = site.sensors, site.length_unit
    wells = None if site.wells is None else replace(job.comm.bcast(read)[0], rows=site.wells)
    job.announce(sensors.account, *([wells.rows.account] if wells else []), site.account)
    job.resolved |= {} if site.domain.crs is None else {"crs": "auto"}
    if settings["geotiff"]:
        require_plan(site.domain.axes)
    timing = timing_of(settings, sensors, wells, length)
    if timing.notes:
        job.announce(f"Units: {'; '.join(timing.notes)}.")
    layout = Layout(sensors, timing.times, settings["sensors"])
    facts = table_facts(sensors) | {"outside": sensors.skipped.get(OUTSIDE, 0)}
    facts |= {"time_unit": timing.unit} if timing.unit else {}
    facts |= {"experiments": layout.names} if sensors.experiments is not None else {}
    warnings = [*sensors.warnings, *(wells.rows.warnings if wells else []), *timing.warnings]
    return Survey(site, wells, timing, layout, length, facts, warnings)


def noise_warnings(result: Result, sensors: Sensors) -> list[str]:
    """A few wells with very different readings look like pure noise, and the fit then passes through none."""
    spread = float(np.std(sensors.values))
    is_estimated = result.details.get("noise_given") is None and sensors.errors is None
    if (
        result.details.get("alpha_rule") != "auto"
        or not is_estimated
        or not result.residual_rms > _UNEXPLAINED * spread > 0
    ):
        return []
    return [
        f"The fit takes most of the readings' differences for noise: it misses them by {result.residual_rms:.3g} RMS, "
        f"and they vary by {spread:.3g}. If they are more accurate than that, give --noise, and check the coefficients."
    ]
