"""Reading a mesh and the sensors on it, for the commands that take both."""

from __future__ import annotations

from dataclasses import fields
from typing import Any

from fem_inverse.cli.job import Job
from fem_inverse.io.geotiff import require_plan
from fem_inverse.io.sensors import Choices, Sensors
from fem_inverse.io.site import OUTSIDE, Site, read_site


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
