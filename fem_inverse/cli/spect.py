"""`fem-inverse spect`."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from fem_inverse.cli.job import Job
from fem_inverse.core.errors import InputError
from fem_inverse.core.parallel import on_root
from fem_inverse.core.result import Result
from fem_inverse.core.scan import AttenuationMap, Scan
from fem_inverse.io.nuclear.attenuation import read_attenuation
from fem_inverse.io.nuclear.projections import read_projections
from fem_inverse.models.spect import counts
from fem_inverse.models.spect.joint import BilinearSpectProblem, JointSpectProblem
from fem_inverse.models.spect.problem import SpectProblem
from fem_inverse.pipelines.spect import direction_warnings, estimate_attenuation
from fem_inverse.solvers.emission import fit_em
from fem_inverse.solvers.nonlinear.fit import fit_nonlinear

_GEOMETRY = ("start_angle", "extent", "direction", "pixel_size", "radius", "axes")
_OF_EM, _OF_TIKHONOV = ("iterations", "subsets"), ("alpha", "noise", "upper")
# An image's noise is far above this share of it.
_TOLERANCE = 0.01


def run(job: Job) -> None:
    settings, method = job.settings, _method(job)
    scan, measured = on_root(job.comm, lambda: _read(job))
    job.also_reads([*scan.files, *(measured.files if measured else ())])
    em, correction = method in ("osem", "mlem"), "map" if measured else settings["correction"] or "joint"
    mu = measured
    if correction in ("joint", "outline"):
        mu = on_root(job.comm, lambda: estimate_attenuation(scan, joint=em and correction == "joint"))
    if correction != "none":
        scan.warnings.extend(on_root(job.comm, lambda: direction_warnings(scan, measured.values if measured else None)))
    else:
        scan.warnings.append("Attenuation was not corrected, so deep activity comes out too low.")
    kind: Any = SpectProblem
    if correction == "joint" and not em:
        kind = BilinearSpectProblem if method == "itp" else JointSpectProblem
    with kind(scan, mu, **job.chosen("blur")) as model:
        if em:
            subsets = 1 if method == "mlem" else settings["subsets"]
            result = fit_em(model, scan.counts, iterations=settings["iterations"], subsets=subsets)
        else:
            result = _tikhonov(job, model, scan, method)
        job.finish(result, ["counts"], None, {"attenuation": correction}, name_files=False)


def _method(job: Job) -> str:
    settings = job.settings
    if settings["attenuation"] and settings["correction"] not in (None, "none"):
        raise InputError("--correction is for a scan without a map; give it or --attenuation, not both")
    if settings["scatter"] and settings["scatter_windows"]:
        raise InputError("give --scatter or --scatter-windows, not both")
    least_squares = [name for name in _OF_TIKHONOV if settings[name] not in (None, "auto")]
    least_squares += ["lower"] * (settings["lower"] not in (None, 0)) + ["fit"] * (settings["fit"] == "l2")
    poisson = [*job.chosen(*_OF_EM), *["fit"] * (settings["fit"] == "poisson")]
    method = settings["method"] if settings["method"] != "auto" else "r" if least_squares else "osem"
    if method == "mlem" and settings["subsets"] not in (None, 1):
        raise InputError("MLEM has one subset; leave --subsets out, or give --method osem")
    if unused := least_squares if method in ("osem", "mlem") else poisson:
        raise InputError(
            f"this --{unused[0]} does not go with the method {method}; leave it out or give another --method"
        )
    return method


def _read(job: Job) -> tuple[Scan, AttenuationMap | None]:
    settings, geometry = job.settings, job.chosen(*_GEOMETRY)
    scan = read_projections(settings["projections"], **geometry, **job.chosen("window", "scatter_windows"))
    scan = replace(scan, energy=settings["energy"] or scan.energy)
    if settings["scatter"]:
        estimate = read_projections(settings["scatter"], **geometry)
        if estimate.counts.shape != scan.counts.shape:
            shapes = [" × ".join(map(str, each.counts.shape)) for each in (estimate, scan)]
            cause = "it has {} views, bins and rows, and the projections have {}; give the estimate for this scan"
            raise InputError(cause.format(*shapes), settings["scatter"])
        scan = replace(scan, scatter=estimate.counts, files=[*scan.files, *estimate.files])
    if settings["attenuation"] is None or settings["correction"] == "none":
        return scan, None
    return scan, read_attenuation(settings["attenuation"], scan, units=settings["attenuation_units"])


def _tikhonov(job: Job, model: Any, scan: Scan, method: str) -> Result:
    settings = job.settings
    lower, upper = settings["lower"] or 0.0, settings["upper"]
    if lower == "none":
        lower = None
    elif isinstance(model, JointSpectProblem):
        lower = np.concatenate([np.split(model.lower, 2)[0] + lower, np.split(model.lower, 2)[1]])
    if upper is not None and isinstance(model, JointSpectProblem):
        upper = np.repeat([upper, np.inf], model.domain.local_size // 2)
    errors = None if settings["noise"] else counts.deviations(scan, counts.gain(scan))
    options = job.chosen("alpha", "noise") | {"errors": errors, "lower": lower, "upper": upper}
    return job.solved(fit_nonlinear, model, scan.counts, method=method, tolerance=_TOLERANCE, **options)
