"""`fem-inverse spect`."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from fem_inverse.cli.case import paths_in
from fem_inverse.cli.job import Job
from fem_inverse.core.errors import InputError
from fem_inverse.core.parallel import on_root
from fem_inverse.fitting.fits import fit_em, fit_nonlinear
from fem_inverse.fitting.result import Result
from fem_inverse.io.nuclear.attenuation import read_attenuation
from fem_inverse.io.nuclear.geometry import Geometry
from fem_inverse.io.nuclear.labels import read_labels
from fem_inverse.io.nuclear.projections import possible_scans
from fem_inverse.io.nuclear.scatter import ScatterRequest, sources
from fem_inverse.models.spect import counts
from fem_inverse.models.spect.joint import BilinearSpectProblem, JointSpectProblem
from fem_inverse.models.spect.problem import SpectProblem
from fem_inverse.models.spect.quantify import check_choices, quantify
from fem_inverse.pipelines.spect import (
    alignment_warnings,
    best_supported,
    direction_warnings,
    estimate_attenuation,
    orbit_warnings,
)
from fem_inverse.priors.names import as_prior
from fem_inverse.records.scan import AttenuationMap, Labels, Scan
from fem_inverse.report.images import activity_lines

_OF_EM, _OF_TIKHONOV = ("iterations", "subsets"), ("alpha", "noise", "upper")
# An image's noise is far above this share of it.
_TOLERANCE = 0.01
_WITHOUT_A_MAP = {
    "joint": "No attenuation map: μ is estimated with the activity.",
    "outline": "No attenuation map: the body's outline is filled with water.",
    "none": "No attenuation map is used.",
}


def run(job: Job) -> None:
    settings, method = job.settings, _method(job)
    windows = _scatter_windows(job)
    scan, measured = on_root(job.comm, lambda: _read(job, windows))
    labels = on_root(job.comm, lambda: _labels(job, scan, measured))
    choices: dict[str, Any] = job.chosen("sensitivity", "view_time", "post_filter") | {"labels": labels}
    check_choices(scan, **choices)
    job.also_reads([file for read in (scan, measured, labels) if read for file in read.files])
    em, correction = method in ("osem", "mlem"), _correction(job, scan)
    maps = [measured.description if measured else _WITHOUT_A_MAP[correction], *([labels.description] if labels else [])]
    job.announce(scan.description, " ".join(maps))
    mu = measured
    if correction in ("joint", "outline"):
        mu = on_root(job.comm, lambda: estimate_attenuation(scan, joint=em and correction == "joint"))
    scan.warnings.extend(on_root(job.comm, lambda: _doubts(job, scan, mu)))
    kind: Any = SpectProblem
    if correction == "joint" and not em:
        kind = BilinearSpectProblem if method == "itp" else JointSpectProblem
    with kind(scan, mu, **job.chosen("blur")) as model:
        if em:
            subsets = 1 if method == "mlem" else settings["subsets"]
            options = _prior(job) | job.chosen("alpha", "upper", "iterations")
            result = job.solved(fit_em, model, scan.counts, subsets=subsets, **options)
        else:
            result = _tikhonov(job, model, scan, method)
        findings = activity_lines(quantify(result, **choices))
        job.finish(result, ["counts"], None, {"attenuation": correction}, findings=findings)


def _method(job: Job) -> str:
    settings = job.settings
    if settings["attenuation"] and settings["correction"] in ("joint", "outline"):
        raise InputError("--correction is for a scan without a map; give it or --attenuation, not both")
    if not settings["attenuation"] and (settings["correction"] == "map" or settings["attenuation_flip"]):
        raise InputError("--correction map and --attenuation-flip need a map; give --attenuation")
    if settings["scatter"] and settings["scatter_windows"]:
        raise InputError("give --scatter or --scatter-windows, not both")
    if settings["labels_flip"] and not settings["labels"]:
        raise InputError("--labels-flip needs a label image; give --labels")
    if settings["prior_length"] and settings["prior"] not in ("h1", "matern"):
        raise InputError("--prior-length needs --prior h1 or matern")
    # With a prior, expectation maximisation has an α and bounds too.
    least_squares = [
        name for name in (["noise"] if settings["prior"] else _OF_TIKHONOV) if settings[name] not in (None, "auto")
    ]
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


def _prior(job: Job) -> dict[str, Any]:
    name = job.settings["prior"]
    return {} if name is None else {"prior": as_prior(name, job.settings["prior_length"])}


def _scatter_windows(job: Job) -> list[int | str | Path]:
    """Only the disk tells a window's name from a file's. As paths, files are kept right in case.toml and not shown."""
    folder = job.case_file.parent if job.case_file else Path()
    found = on_root(job.comm, lambda: sources(job.settings["scatter_windows"], folder))
    if paths_in(found):
        job.settings["scatter_windows"] = found
    return found


def _labels(job: Job, scan: Scan, measured: AttenuationMap | None) -> Labels | None:
    path = job.settings["labels"]
    return read_labels(path, scan, measured, flip=job.settings["labels_flip"]) if path else None


def _read(job: Job, windows: Sequence[int | str | Path] = ()) -> tuple[Scan, AttenuationMap | None]:
    settings, flags = job.settings, Geometry(**job.chosen(*(field.name for field in fields(Geometry))))
    scatter = ScatterRequest(windows, settings["window_widths"], settings["scatter"])
    found = possible_scans(Path(settings["projections"]), flags, settings["window"], scatter)
    scans = [replace(scan, energy=settings["energy"] or scan.energy) for scan in found]
    if _correction(job, scans[0]) != "map":
        return best_supported(scans, None), None
    options = {"units": settings["attenuation_units"], "flip": settings["attenuation_flip"]}
    measured = read_attenuation(settings["attenuation"], scans[0], **options)
    scan = best_supported(scans, measured.values)
    # The map's warnings depend on where the activity is.
    return scan, measured if scan is scans[0] else read_attenuation(settings["attenuation"], scan, **options)


def _correction(job: Job, scan: Scan) -> str:
    usual = "none" if "attenuation" in scan.corrected else "map" if job.settings["attenuation"] else "joint"
    return job.settings["correction"] or usual


def _doubts(job: Job, scan: Scan, mu: AttenuationMap | None) -> list[str]:
    blurred = job.settings["blur"] and scan.radii is not None
    doubts = orbit_warnings(scan, None if mu is None else mu.values) if blurred else []
    if mu is None:
        if "attenuation" not in scan.corrected:
            return [*doubts, "Attenuation was not corrected, so deep activity comes out too low."]
        unused = "The map was not used, since the counts are corrected already. To use it, give --correction map."
        return [unused] * bool(job.settings["attenuation"] and not job.settings["correction"]) + doubts
    if mu.estimated:
        return doubts + direction_warnings(scan, None)
    return doubts + (direction_warnings(scan, mu.values) or alignment_warnings(scan, mu.values))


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
    options = job.chosen("alpha", "noise") | _prior(job) | {"errors": errors, "lower": lower, "upper": upper}
    return job.solved(fit_nonlinear, model, scan.counts, method=method, tolerance=_TOLERANCE, **options)
