"""`fem-inverse coefficient`."""

from __future__ import annotations

import math

import numpy as np

from fem_inverse.cli.job import Job
from fem_inverse.cli.settings import constant_or_by_region
from fem_inverse.cli.survey import mesh_and_sensors, noise_warnings
from fem_inverse.cli.uncertainty import assess, candidates_of
from fem_inverse.core.errors import InputError
from fem_inverse.fitting.fits import fit_nonlinear
from fem_inverse.models.coefficient import CoefficientProblem


def run(job: Job) -> None:
    settings = job.settings
    job.require_least_squares("as_printed", "tau")
    site, facts = mesh_and_sensors(job)
    domain, sensors = site.domain, site.sensors
    warnings, source = list(sensors.warnings), {"*": 0.0} | (settings["source"] or {})
    if len(set((settings["dirichlet"] or {}).values())) <= 1 and not any(source.values()):
        if settings["source"] is not None:
            raise InputError("with no source and one boundary value nothing flows; give --source or more --dirichlet")
        source = {"*": 1.0}
        warnings.append("No --source was given and the boundary drives no flow, so the source was taken as 1.")
    options = job.chosen("dirichlet", "degree", "solver") | job.prior()
    with CoefficientProblem(domain, sensors.points, source=constant_or_by_region(source), **options) as model:
        guess = settings["guess"] and math.log(settings["guess"])
        candidates = candidates_of(job, site, model)
        options = {"guess": guess, "lower": None, "upper": None} | _logarithms(settings["lower"], settings["upper"])
        if settings["fit"] == "l2":
            options |= job.chosen("alpha", "noise", "weighting", "method", "as_printed", "tau")
            result = job.solved(fit_nonlinear, model, sensors.readings, errors=sensors.errors, **options)
        else:
            result = job.fit(model, sensors.readings, sensors.errors, **options)
        result.warnings[:0] = [*warnings, *noise_warnings(result, sensors)]
        assess(job, result, candidates=candidates)
        job.finish(result, [sensors.name], sensors.lines, facts)


def _logarithms(lower: float | None, upper: float | None) -> dict[str, float]:
    """Bounds on ln a, moved inwards until rounding in exp cannot take a past its own."""
    bounds = {}
    for name, bound, inwards in (("lower", lower, 1), ("upper", upper, -1)):
        if bound is not None and bound > 0:  # any conductivity meets a lower bound of zero
            bounds[name] = math.log(bound)
            while inwards * (np.exp(bounds[name]) - bound) < 0:
                bounds[name] += inwards * math.ulp(max(abs(bounds[name]), 1.0))
    return bounds
