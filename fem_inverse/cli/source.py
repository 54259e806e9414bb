"""`fem-inverse source`."""

from __future__ import annotations

from fem_inverse.cli.job import Job
from fem_inverse.cli.settings import constant_or_by_region
from fem_inverse.cli.survey import mesh_and_sensors, noise_warnings
from fem_inverse.cli.uncertainty import assess, candidates_of
from fem_inverse.core.arrays import Array
from fem_inverse.models.source import SourceProblem


def run(job: Job) -> None:
    settings = job.settings
    site, facts = mesh_and_sensors(job)
    domain, sensors = site.domain, site.sensors
    options = job.chosen("dirichlet", "region", "degree", "solver") | job.prior()
    # A region that is not named has no flow and no decay. Diffusion has no such neutral value.
    for name, rest in (
        ("diffusion", {}),
        ("velocity", {"*": [0.0] * domain.dimension}),
        ("reaction", {"*": 0.0}),
    ):
        if settings[name] is not None:
            options[name] = constant_or_by_region(rest | settings[name])
    with SourceProblem(domain, sensors.points, **options) as model:
        candidates = candidates_of(job, site, model)
        totals = dict(_total(model, region) for region in settings["interval"] or [])
        result = job.fit(model, sensors.readings, sensors.errors)
        result.warnings[:0] = [*sensors.warnings, *noise_warnings(result, sensors)]
        assess(job, result, totals, candidates)
        job.finish(result, [sensors.name], sensors.lines, facts)


def _total(model: SourceProblem, region: str | int) -> tuple[str, Array]:
    """A region that the mesh itself calls "all" comes before the whole mesh."""
    names = {
        str(group.name).casefold() for group in model.geometry.groups if group.dimension == model.geometry.dimension
    }
    if str(region).casefold() == "all" and "all" not in names:
        return "total emission", model.total()
    return f"total emission of region {region}", model.total(region)
