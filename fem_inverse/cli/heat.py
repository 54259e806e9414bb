"""`fem-inverse heat`."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from fem_inverse.cli.heat_answer import answer, within
from fem_inverse.cli.heat_body import body_of, per_degree
from fem_inverse.cli.heat_checks import (
    contradiction,
    estimate_doubts,
    material_doubts,
    missed_gradient,
    require_fitting_units,
    rising_water,
    too_cold,
    unit_statement,
)
from fem_inverse.cli.job import Job
from fem_inverse.cli.uncertainty import assess
from fem_inverse.core.between import middles
from fem_inverse.core.errors import InputError
from fem_inverse.io.folder import check_folder
from fem_inverse.io.logger.temperatures import kelvins_per_degree
from fem_inverse.io.logs import Log, read_log
from fem_inverse.models.heat.bodies import Body, HalfSpace
from fem_inverse.models.heat.estimate import BodyEstimate, estimate_body, open_numbers
from fem_inverse.models.heat.problem import HeatProblem


def run(job: Job) -> None:
    settings, flux = job.settings, job.settings["unknown"] == "flux"
    body, sensors = body_of(job)
    if body.back_group is not None:
        check_folder(job.comm, job.out, ["back.csv"], job.inputs)
        if settings["prior"] in ("auto", "matern"):
            raise InputError(f"--prior {settings['prior']} is for one unknown; with a second at the back, use h1")
    has_flux = flux or bool(getattr(body, "flux", None))
    columns = job.chosen("value", "time", "truth", "error", "start", "end", "date_order", "time_unit")
    log = read_log(settings["log"], **columns, **job.chosen("missing", "decimal", "sheet", "where"))
    if len(sensors) != len(log.names):
        raise InputError(
            f"there are {len(sensors)} depths or positions for {len(log.names)} columns; give one --value for each"
        )
    require_fitting_units(log, flux, has_flux, settings["log"])
    job.announce(log.account, *unit_statement(log, flux, has_flux))
    doubts = material_doubts(settings)
    if has_flux:
        body = per_degree(body, kelvins_per_degree(log.value_unit) or 1.0)
    body, estimate = _estimated(job, log, sensors, body, doubts)
    options = job.chosen("unknown", "initial") | job.prior()
    if flux and settings["initial"] is None and not body.is_held:
        options["ambient"] = _ambient(log, body, estimate)
    try:
        model = HeatProblem(log.times, sensors, body, **options)
    except InputError as error:
        raise InputError(". ".join([error.cause, *doubts[:1]]), error.file, error.line) from error
    with model:
        means = {
            f"mean {settings['unknown']} from {span[0]} to {span[1]}": model.mean(
                *(log.moment(end, "interval") for end in span)
            )
            for span in settings["interval"] or []
        }
        result = job.fit(model, log.readings, log.errors)
        history, inside = model.history(result.solution), within(model, model.determined)
        result.warnings[:0] = [*log.warnings, *doubts]
        result.warnings += contradiction(log, result, settings) + ([] if flux else too_cold(log, history[inside]))
        if isinstance(body, HalfSpace) and settings["gradient"] is None and estimate is None:
            result.warnings += missed_gradient(log, result, settings) + rising_water(settings)
        assess(job, result, means)
        result.details["answer"] = answer(model, result, log, estimate)
        facts: dict[str, Any] = {"missing": log.missing} | ({"unit": log.value_unit} if log.value_unit else {})
        facts |= {} if estimate is None else estimate.numbers
        if log.truth is not None:
            inside &= ~np.isnan(log.truth)
            errors = (history - log.truth)[inside]
            if len(errors):
                facts |= {"truth_rms": np.sqrt(np.mean(errors**2)), "truth_max": np.abs(errors).max()}
            if len(errors) and result.deviation is not None:
                facts["truth_within"] = np.mean(np.abs(errors) <= 2 * model.history(result.deviation)[inside])
        job.finish(result, log.names, np.repeat(log.lines, len(log.names)), facts, log.truth)


def _estimated(job: Job, log: Log, sensors: Any, body: Body, doubts: list[str]) -> tuple[Body, BodyEstimate | None]:
    """The body with numbers for all that is "auto". What the user should know of those goes into `doubts`."""
    settings, names = job.settings, open_numbers(body)
    if not names:
        return body, None
    at_rest = settings["initial"] is not None
    try:
        estimate = estimate_body(log.times, sensors, body, log.values, unknown=settings["unknown"], at_rest=at_rest)
    except InputError as error:
        if names != ["gradient"] or settings["gradient"] is not None or not isinstance(body, HalfSpace):
            raise InputError(
                ". ".join([error.cause, *doubts[:1]]), error.file or settings["log"], error.line
            ) from error
        doubts.append(f"No steady gradient was assumed, since {error.cause}.")
        return replace(body, gradient=0.0), None
    if estimate.at_rest and not at_rest:
        job.announce("The sensors start at one temperature and never pass it, so the estimate starts from rest.")
    doubts += [*estimate.warnings, *estimate_doubts(estimate.numbers, settings)]
    return estimate.body, estimate


def _ambient(log: Log, body: Body, estimate: BodyEstimate | None) -> float:
    """What the sensors read, on average, before any unknown flux."""
    levels = log.values if log.limits is None else middles(*log.limits)
    first, gradient = levels[np.argsort(log.times)[:5]], getattr(body, "gradient", 0.0)
    if gradient and estimate is not None and "gradient" in estimate.numbers:
        return float(np.mean(np.nanmean(levels, axis=0)))  # as the gradient's estimate assumed
    return float(np.nanmean(first) if gradient or getattr(body, "flux", None) else np.nanmedian(first))
