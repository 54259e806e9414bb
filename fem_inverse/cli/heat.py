"""`fem-inverse heat`."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from fem_inverse.cli.heat_checks import contradiction, material_doubts, require_fitting_units, too_cold, unit_statement
from fem_inverse.cli.job import Job
from fem_inverse.cli.settings import constant_or_by_region
from fem_inverse.cli.uncertainty import assess
from fem_inverse.core.between import middles
from fem_inverse.core.errors import InputError
from fem_inverse.io.logger.temperatures import kelvins_per_degree
from fem_inverse.io.logs import read_log
from fem_inverse.io.mesh.read import read_mesh
from fem_inverse.models.heat.bodies import Body, HalfSpace, Solid, Wall
from fem_inverse.models.heat.problem import HeatProblem


def run(job: Job) -> None:
    settings, flux = job.settings, job.settings["unknown"] == "flux"
    body, sensors = _body(job)
    columns = job.chosen("value", "time", "truth", "error", "start", "end", "date_order", "time_unit")
    log = read_log(settings["log"], **columns, **job.chosen("missing", "decimal", "sheet", "where"))
    if len(sensors) != len(log.names):
        raise InputError(
            f"there are {len(sensors)} depths or positions for {len(log.names)} columns; give one --value for each"
        )
    require_fitting_units(log, flux, settings["log"])
    job.announce(log.account, *unit_statement(log, flux))
    doubts = material_doubts(settings)
    if flux:
        body = _per_degree(body, kelvins_per_degree(log.value_unit) or 1.0)
    options = job.chosen("unknown", "initial") | job.prior()
    if flux and settings["initial"] is None and not getattr(body, "dirichlet", None):
        levels = log.values if log.limits is None else middles(*log.limits)
        options["ambient"] = float(np.nanmedian(levels[np.argsort(log.times)[:5]]))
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
        history, (first, last) = model.history(result.solution), model.determined
        inside = (model.seconds >= first) & (model.seconds <= last) & (first < last)
        result.warnings[:0] = [*log.warnings, *doubts]
        result.warnings += contradiction(log, result, settings) + ([] if flux else too_cold(log, history[inside]))
        assess(job, result, means)
        facts: dict[str, Any] = {"missing": log.missing} | ({"unit": log.value_unit} if log.value_unit else {})
        if log.truth is not None:
            inside &= ~np.isnan(log.truth)
            errors = (history - log.truth)[inside]
            if len(errors):
                facts |= {"truth_rms": np.sqrt(np.mean(errors**2)), "truth_max": np.abs(errors).max()}
            if len(errors) and result.deviation is not None:
                facts["truth_within"] = np.mean(np.abs(errors) <= 2 * model.history(result.deviation)[inside])
        job.finish(result, log.names, np.repeat(log.lines, len(log.names)), facts, log.truth)


def _per_degree(body: Body, kelvins: float) -> Body:
    """The same body with its properties for each degree of the log, so that a flux comes out in W/m²."""

    def scaled(value: Any) -> Any:
        return {key: kelvins * each for key, each in value.items()} if isinstance(value, dict) else kelvins * value

    if isinstance(body, Wall):
        return replace(body, layers=[(*layer[:1], *map(scaled, layer[1:])) for layer in body.layers])
    if isinstance(body, Solid):
        return replace(body, conductivity=scaled(body.conductivity), capacity=scaled(body.capacity))
    return replace(body, conductivity=scaled(body.conductivity))


def _body(job: Job) -> tuple[Body, Any]:
    """The body that the settings describe, and the sensors' places in it."""
    settings, flux = job.settings, job.settings["unknown"] == "flux"

    def expect(kind: str, needed: tuple[str, ...], allowed: tuple[str, ...]) -> None:
        others = (
            "depth",
            "diffusivity",
            "conductivity",
            "thickness",
            "layer",
            "back",
            "heated",
            "position",
            "dirichlet",
        )
        for name in others:
            if (settings[name] is None) if name in needed else (settings[name] is not None and name not in allowed):
                raise InputError(
                    f"{kind} {'needs' if name in needed else 'takes no'} --{name}; see fem-inverse heat --help"
                )

    if settings["layer"] is not None and settings["mesh"] is None:
        expect("a layered wall", ("depth", "layer"), ("back",))
        return Wall(settings["layer"], settings["back"]), settings["depth"]
    if flux and settings["conductivity"] is None:
        raise InputError("a heat flux needs --conductivity, in W/(m·K)")
    if settings["mesh"] is not None:
        expect("a mesh", ("diffusivity", "heated", "position"), ("conductivity", "dirichlet"))
        diffusivity, conductivity = settings["diffusivity"], settings["conductivity"]
        if conductivity is None and len(diffusivity) > 1:
            raise InputError("regions of different diffusivity also need --conductivity")
        conductivity = conductivity or {"*": 1.0}
        try:
            capacity = {
                region: (conductivity.get(region) or conductivity["*"]) / (diffusivity.get(region) or diffusivity["*"])
                for region in conductivity | diffusivity
            }
        except KeyError:
            raise InputError("give --diffusivity and --conductivity for the same regions") from None
        conductivity, capacity = map(constant_or_by_region, (conductivity, capacity))
        domain = read_mesh(settings["mesh"])
        return Solid(domain, settings["heated"], conductivity, capacity, settings["dirichlet"] or {}), settings[
            "position"
        ]

    slab = settings["thickness"] is not None
    expect(
        "a slab" if slab else "a half-space", ("depth", "diffusivity"), ("conductivity", *("thickness", "back") * slab)
    )
    diffusivity, conductivity = (
        constant_or_by_region(settings[name] or {"*": 1.0}) for name in ("diffusivity", "conductivity")
    )
    if isinstance(diffusivity, dict) or isinstance(conductivity, dict):
        raise InputError("values by region need --mesh; for a wall of layers use --layer")
    if slab:
        return Wall([(settings["thickness"], conductivity, conductivity / diffusivity)], settings["back"]), settings[
            "depth"
        ]
    return HalfSpace(diffusivity, conductivity), settings["depth"]
