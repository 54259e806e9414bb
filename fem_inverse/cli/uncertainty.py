"""What a command adds to its fit on request: intervals, the deviation, samples and where to measure next."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

from fem_inverse.cli.job import Job
from fem_inverse.cli.survey import table_choices
from fem_inverse.core.arrays import Array
from fem_inverse.core.errors import FemInverseError, InputError, Interrupted
from fem_inverse.core.operator import Operator
from fem_inverse.fitting.result import Result
from fem_inverse.io.sensors import Choices, Sensors
from fem_inverse.io.site import Site, read_candidates
from fem_inverse.uncertainty.intervals import guaranteed_interval
from fem_inverse.uncertainty.laplace import laplace
from fem_inverse.uncertainty.placement import check_candidates, rank_positions


def candidates_of(job: Job, site: Site, model: Operator) -> Sensors | None:
    if (path := job.settings["candidates"]) is None:
        return None
    candidates = read_candidates(site, path, Choices(**table_choices(job)))
    try:
        check_candidates(len(candidates.points), model.domain.size)
    except InputError as error:
        raise InputError(error.cause, path) from None
    return candidates


def assess(
    job: Job, result: Result, quantities: dict[str, Array] | None = None, candidates: Sensors | None = None
) -> None:
    """Add to `result` what the settings ask for. `quantities` are those of the intervals, by name."""
    noise, count = job.settings["noise"], job.settings["samples"]
    spread = job.settings["uncertainty"] or count
    if not result.converged:
        if spread or quantities or candidates:
            result.warnings.append("The fit did not converge, so its uncertainty was not worked out.")
        return
    for name, quantity in (quantities or {}).items():
        with _sparing_the_fit(job, result, f"interval for the {name}"):
            guaranteed_interval(result, quantity, noise=noise, name=name)
    if spread:
        with _sparing_the_fit(job, result, "uncertainty"):
            result.samples = laplace(result, noise=noise).samples(range(count or 0))
    if candidates is not None:
        result.warnings += candidates.warnings
        with _sparing_the_fit(job, result, "ranking of the candidates"):
            rank_positions(result, candidates.points, noise=noise)
            result.details["candidates"] = [
                {"rank": row["rank"], "line": int(candidates.lines[row.pop("index")]), **row}
                for row in result.details["candidates"]
            ]


@contextmanager
def _sparing_the_fit(job: Job, result: Result, what: str) -> Iterator[None]:
    try:
        yield
    except Interrupted:
        raise
    except FemInverseError as error:
        result.warnings.append(f"There is no {what}: {error}.")
        kind = InputError if isinstance(error, InputError) else FemInverseError
        job.late_error = job.late_error or kind(f"the fit was written, but with no {what}: {error}")
