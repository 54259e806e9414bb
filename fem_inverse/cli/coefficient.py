"""`fem-inverse coefficient`."""

from __future__ import annotations

import math

from fem_inverse.cli.job import Job
from fem_inverse.cli.settings import constant_or_by_region
from fem_inverse.cli.survey import mesh_and_sensors
from fem_inverse.core.errors import InputError
from fem_inverse.models.coefficient import CoefficientProblem
from fem_inverse.solvers.nonlinear.fit import fit_nonlinear


def run(job: Job) -> None:
    settings = job.settings
    domain, sensors, facts = mesh_and_sensors(job)
    warnings, source = list(sensors.warnings), {"*": 0.0} | (settings["source"] or {})
    if len(set((settings["dirichlet"] or {}).values())) <= 1 and not any(source.values()):
        if settings["source"] is not None:
            raise InputError("with no source and one boundary value nothing flows; give --source or more --dirichlet")
        source = {"*": 1.0}
        warnings.append("No --source was given and the boundary drives no flow, so the source was taken as 1.")
    options = job.chosen("dirichlet", "prior", "prior_length", "degree", "solver")
    with CoefficientProblem(domain, sensors.points, source=constant_or_by_region(source), **options) as model:
        guess = settings["guess"] and math.log(settings["guess"])
        options = job.chosen("alpha", "noise", "method", "as_printed", "tau")
        result = job.solved(fit_nonlinear, model, sensors.values, errors=sensors.errors, guess=guess, **options)
        result.warnings[:0] = warnings
        job.finish(result, [sensors.name], sensors.lines, facts)
