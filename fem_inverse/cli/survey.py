"""Reading a mesh and the sensors on it, for the commands that take both."""

from __future__ import annotations

from dataclasses import fields
from typing import Any

import numpy as np

from fem_inverse.cli.job import Job
from fem_inverse.fitting.result import Result
from fem_inverse.io.geotiff import require_plan
from fem_inverse.io.sensors import Choices, Sensors
from fem_inverse.io.site import OUTSIDE, Site, read_site

# Residuals of this share of the spread leave half of the variance unexplained.
_UNEXPLAINED = 0.5**0.5


def table_choices(job: Job) -> dict[str, Any]:
    return job.chosen(*(choice.name for choice in fields(Choices)))


def table_facts(sensors: Sensors) -> dict[str, Any]:
    return {"missing": sensors.missing} | ({"unit": sensors.unit} if sensors.unit else {})


def mesh_and_sensors(job: Job) -> tuple[Site, dict[str, Any]]:
    """Also returns what the summary says of the table."""
    settings = job.settings
    options = table_choices(job) | job.chosen("crs", "mesh_unit")
    if job.is_repeat:  # a run that projected degrees says so in its case file, and the first release never did
        options.setdefault("crs", "none")
    site = read_site(settings["mesh"], settings["sensors"], size=settings["mesh_size"], **options)
    job.announce(site.sensors.account, site.account)
    job.resolved |= {} if site.domain.crs is None else {"crs": "auto"}
    if settings["geotiff"]:
        require_plan(site.domain.axes)
    return site, table_facts(site.sensors) | {"outside": site.sensors.skipped.get(OUTSIDE, 0)}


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
