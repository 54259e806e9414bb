"""`fem-inverse source --points`."""

from __future__ import annotations

from typing import Any

from fem_inverse.cli.job import Job
from fem_inverse.core.operator import Operator
from fem_inverse.fitting.result import Result
from fem_inverse.pipelines.points import fit_points, sentences


def fit_sources(job: Job, model: Operator, readings: Any, errors: Any, length_unit: str, rate_unit: str) -> Result:
    """The fit that the settings ask for, with its answer in these units."""
    options = job.chosen("region", "noise", "lower", "upper")
    result = fit_points(
        model, readings, job.settings["points"], errors=errors, term=job.settings["fit"] or "l2", **options
    )
    result.details["answer"] = sentences(result, length_unit, rate_unit)
    return result
