"""`fem-inverse source`."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from fem_inverse.cli.answers import rate_unit, tell_of_source, tell_of_storage
from fem_inverse.cli.conditions import Conditions
from fem_inverse.cli.job import Job
from fem_inverse.cli.storage_search import likeliest_storage, usual_storage
from fem_inverse.cli.survey import Survey, noise_warnings, read_survey
from fem_inverse.cli.uncertainty import assess, candidates_of
from fem_inverse.core.arrays import Array
from fem_inverse.fem.domain import Domain
from fem_inverse.fem.spaces import coefficient
from fem_inverse.fem.transport import Transport
from fem_inverse.fitting.result import Result
from fem_inverse.models.site_in_time import STORAGE
from fem_inverse.models.source import SourceProblem
from fem_inverse.models.source_forms import SOURCE, SourceExperiments, SourceInTime
from fem_inverse.models.unknowns import Scalar
from fem_inverse.pipelines.points import fit_points, sentences

Model = SourceProblem | SourceExperiments | SourceInTime
# From this cell Péclet number on, elements of second degree ripple, and a point source snaps to their vertices.
_RIPPLING = 50


def run(job: Job) -> None:
    settings, survey = job.settings, read_survey(job)
    domain, layout, conditions = survey.site.domain, survey.layout, Conditions(job, survey)
    # A region that is not named has no flow and no decay. Diffusion has no such neutral value.
    rests = {"diffusion": None, "velocity": [0.0] * domain.dimension, "reaction": 0.0}
    kinds = {"diffusion": "diffusion", "velocity": "vector", "reaction": "scalar"}
    options = {
        name: conditions.values.by_region(name, given, rests[name], kinds[name])
        for name, given in job.chosen(*kinds).items()
    }
    options |= conditions.arguments(few_numbers=bool(settings["points"]) and _peclet(domain, options) < _RIPPLING)
    options |= {} if settings["points"] else job.chosen("region") | job.prior()
    kind_of_model: Any = SourceProblem if len(layout.names) == 1 else SourceExperiments
    if layout.times is not None:
        kind_of_model, options["storage"] = SourceInTime, _storage(job, survey, conditions, options)
    with kind_of_model(domain, layout.points, **options) as model:
        model.experiment_names = layout.names
        if settings["points"]:
            result, found = _points(job, survey, model)
        else:
            result = _field(job, survey, model)
            found = result.details.get("numbers", {}).get(STORAGE)
        tell_of_storage(result, options.get(STORAGE), found)
        job.finish(result, [survey.site.sensors.name], layout.lines, survey.facts)


def _peclet(domain: Domain, options: dict[str, Any]) -> float:
    transport = Transport(domain, options.get("diffusion", 1.0), options.get("velocity"), 0.0)
    transport.evaluate()
    return transport.upwinding(1)[1]


def _storage(job: Job, survey: Survey, conditions: Conditions, options: dict[str, Any]) -> Any:
    if job.settings["storage"] != "auto":
        return 1.0 if (given := conditions.storage()) is None else given
    usual = usual_storage(survey, options)
    return coefficient(survey.site.domain, STORAGE, usual) if job.settings["points"] else Scalar(usual, positive=True)


def _points(job: Job, survey: Survey, model: Any) -> tuple[Result, Any]:
    """Also the storage with its error, if that was sought."""
    layout, options = survey.layout, job.chosen("region", "noise", "lower", "upper")
    options |= {"errors": layout.errors, "term": job.settings["fit"]}
    search = partial(job.solved, fit_points, model, layout.readings, job.settings["points"], **options)
    is_sought = isinstance(model, SourceInTime) and job.settings["storage"] == "auto"
    result, found = likeliest_storage(search, model) if is_sought else (search(), None)
    result.details["answer"] = sentences(result, survey.length, rate_unit(survey))
    result.warnings[:0] = survey.warnings
    return result, found


def _field(job: Job, survey: Survey, model: Model) -> Result:
    settings, layout = job.settings, survey.layout
    candidates = candidates_of(job, survey.site, model)
    totals = dict(_total(model, region) for region in settings["interval"] or [])
    named = {name: {SOURCE: value} for name, value in job.chosen("guess", "lower", "upper").items()}
    result = job.fit(model, layout.readings, layout.errors, **(named if STORAGE in model.declared() else {}))
    result.warnings[:0] = [*survey.warnings, *noise_warnings(result, survey.site.sensors)]
    space, span = (model.domain, np.s_[:]) if isinstance(model, SourceProblem) else (model.sources, model.span)
    tell_of_source(result, survey, space, result.solution[span], model.total()[span])
    assess(job, result, totals, candidates)
    return result


def _total(model: Model, region: str | int) -> tuple[str, Array]:
    """A region that the mesh itself calls "all" comes before the whole mesh."""
    names = {
        str(group.name).casefold() for group in model.geometry.groups if group.dimension == model.geometry.dimension
    }
    if str(region).casefold() == "all" and "all" not in names:
        return "total emission", model.total()
    return f"total emission of region {region}", model.total(region)
