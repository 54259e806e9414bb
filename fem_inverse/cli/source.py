"""`fem-inverse source`."""

from __future__ import annotations

from fem_inverse.cli.job import Job
from fem_inverse.cli.settings import constant_or_by_region
from fem_inverse.cli.survey import mesh_and_sensors
from fem_inverse.models.source import SourceProblem


def run(job: Job) -> None:
    settings = job.settings
    domain, sensors, facts = mesh_and_sensors(job)
    options = job.chosen("dirichlet", "region", "prior", "prior_length", "degree", "solver")
    # A region that is not named has no flow and no decay. Diffusion has no such neutral value.
    for name, rest in (
        ("diffusion", {}),
        ("velocity", {"*": [0.0] * domain.dimension}),
        ("reaction", {"*": 0.0}),
    ):
        if settings[name] is not None:
            options[name] = constant_or_by_region(rest | settings[name])
    with SourceProblem(domain, sensors.points, **options) as model:
        result = job.fit(model, sensors.values, sensors.errors)
        result.warnings[:0] = sensors.warnings
        job.finish(result, [sensors.name], sensors.lines, facts)
