"""`fem-inverse coefficient`."""

from __future__ import annotations

import math
from functools import partial
from typing import Any

import numpy as np

from fem_inverse.cli.answers import tell_of_conductivity, tell_of_storage, tell_of_zones
from fem_inverse.cli.conditions import Conditions
from fem_inverse.cli.job import Job
from fem_inverse.cli.survey import Survey, noise_warnings, read_survey
from fem_inverse.cli.uncertainty import assess, candidates_of
from fem_inverse.cli.zone_checks import aquifer_warnings, mesh_warnings
from fem_inverse.core.errors import InputError
from fem_inverse.fitting.fits import fit_l2, fit_nonlinear
from fem_inverse.fitting.result import Result
from fem_inverse.models.coefficient import CONDUCTIVITY, CoefficientProblem, Conducting
from fem_inverse.models.pumping import CoefficientInTime
from fem_inverse.models.site_in_time import STORAGE
from fem_inverse.models.zones import ALL


def run(job: Job) -> None:
    settings = job.settings
    job.require_least_squares("as_printed", "tau")
    survey = read_survey(job)
    conditions, layout = Conditions(job, survey), survey.layout
    _require_flow(job, survey, conditions)
    options = conditions.arguments(few_numbers=bool(settings["zones"])) | job.prior()
    for name, rest, kind in (("reaction", 0.0, "scalar"), ("anisotropy", 1.0, "diffusion")):
        if settings[name] is not None:
            options[name] = conditions.values.by_region(name, settings[name], rest, kind)
    options |= {"zones": True, "prior": "h1"} if settings["zones"] else {}
    options |= {} if layout.times is None else {"storage": conditions.storage()}
    kind_of_model: Any = CoefficientProblem if layout.times is None else CoefficientInTime
    build = partial(kind_of_model, survey.site.domain, layout.points, **options)
    with build() as model:
        model.experiment_names = layout.names
        candidates = candidates_of(job, survey.site, model)
        if layout.times is not None:
            # A field's prior counts from the best constant. Zones find their way from a rough one.
            level, storage = (None, None) if model.zones else _uniform(job, survey, options)
            model.start_from(settings["guess"] or level, storage)
        result = _fitted(job, survey, model)
        result.warnings[:0] = [*survey.warnings, *noise_warnings(result, survey.site.sensors)]
        if model.zones is None:
            unknown = next(iter(model.parameters.each.values()))
            tell_of_conductivity(result, survey, unknown.field, result.solution[unknown.span])
        else:
            tell_of_zones(result, survey, model.zones.names)
            result.warnings += mesh_warnings(job, result, model, build) if result.converged else []
        if layout.times is not None:
            tell_of_storage(result, options["storage"], result.details.get("numbers", {}).get(STORAGE))
            result.warnings += aquifer_warnings(job, survey, result.details)
        assess(job, result, candidates=candidates)
        job.finish(result, [survey.site.sensors.name], layout.lines, survey.facts)


def _require_flow(job: Job, survey: Survey, conditions: Conditions) -> None:
    given = job.settings
    held = [value for each in conditions.each for value in (each["dirichlet"] or {}).values()]
    is_level = all(isinstance(value, float) for value in held) and len(set(held)) <= 1
    is_driven = any(given[name] for name in ("flux", "robin", "wells")) or given["initial"] is not None
    if is_driven or not is_level or any((given["source"] or {}).values()) or (given["reaction"] and any(held)):
        return
    if given["source"] is not None:
        raise InputError("with no source and one boundary value nothing flows; give --source or more --dirichlet")
    if given["time"] is not None or given["zones"]:
        raise InputError("nothing drives a flow; give --wells, --source, --flux, or --dirichlet values that differ")
    conditions.each = [each | {"source": 1.0} for each in conditions.each]
    survey.warnings.append("No --source was given and the boundary drives no flow, so the source was taken as 1.")


def _uniform(job: Job, survey: Survey, options: dict[str, Any]) -> tuple[float, float]:
    """The best constant conductivity, and the storage that goes with it."""
    layout, options = survey.layout, options | {"zones": ALL}
    with CoefficientInTime(survey.site.domain, layout.points, **options) as model:
        found = job.solved(fit_l2, model, layout.readings, errors=layout.errors).unknowns
    return found[ALL], found.get(STORAGE, 1.0)


def _fitted(job: Job, survey: Survey, model: Conducting) -> Result:
    settings, layout = job.settings, survey.layout
    guess, lower, upper = (settings[name] for name in ("guess", "lower", "upper"))
    options: dict[str, Any] = {"guess": guess and math.log(guess), "lower": None, "upper": None}
    options |= _logarithms(lower, upper)
    if model.zones is not None or layout.times is not None:
        names = [CONDUCTIVITY] if model.zones is None else model.zones.names
        options |= {key: dict.fromkeys(names, settings[key]) for key, end in options.items() if end is not None}
        options["guess"] = options["guess"] if layout.times is None else None
    if settings["fit"] == "l2":
        options |= job.chosen("alpha", "noise", "weighting", "method", "as_printed", "tau")
        return job.solved(fit_nonlinear, model, layout.readings, errors=layout.errors, **options)
    return job.fit(model, layout.readings, layout.errors, **options)


def _logarithms(lower: float | None, upper: float | None) -> dict[str, float]:
    """Bounds on ln a, moved inwards until rounding in exp cannot take a past its own."""
    bounds = {}
    for name, bound, inwards in (("lower", lower, 1), ("upper", upper, -1)):
        if bound is not None and bound > 0:  # any conductivity meets a lower bound of zero
            bounds[name] = math.log(bound)
            while inwards * (np.exp(bounds[name]) - bound) < 0:
                bounds[name] += inwards * math.ulp(max(abs(bounds[name]), 1.0))
    return bounds
