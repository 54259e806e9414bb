"""Point sources from readings: where they are, and how strong."""

from __future__ import annotations

import math
from numbers import Integral, Real
from typing import Any

import numpy as np

from fem_inverse.core.errors import InputError
from fem_inverse.core.figures import with_error
from fem_inverse.core.operator import Operator
from fem_inverse.fitting.data_terms import DataTerm, as_term
from fem_inverse.fitting.entry import public_fit
from fem_inverse.fitting.pipeline import run
from fem_inverse.fitting.result import Result
from fem_inverse.fitting.rules.given import Given
from fem_inverse.io import earth
from fem_inverse.models.point_sources import PointSources

_MOST_GIVEN = 12


@public_fit
def fit_points(
    model: Operator,
    values: Any,
    count: int | str = 1,
    *,
    region: Any = None,
    noise: float | str | None = None,
    errors: Any = None,
    term: DataTerm | str = "l2",
    lower: float | None = None,
    upper: float | None = None,
) -> Result:
    """Find the positions and the rates of a few point sources, by a search of the whole mesh or a region. Collective.

    `details["sources"]` lists the `position`, `rate`, `position_deviation` and `rate_deviation` of each, the
    largest first. `solution` is the source field that stands for them, so that `model.state` takes it.

    Args:
        model: A `SourceProblem`, or any model that is linear in one source field on the whole mesh.
        values: All readings, on every rank; or intervals, as a `Between`. NaN marks a missing one.
        count: How many sources there are, or "auto" for as few as explain the readings, which may be none.
        region: A group of cells, facets or points; or limits by axis, such as {"y": 0.46, "x": (-100, 40)}.
        noise: The errors' standard deviation, or a share of each reading such as "20%". Without it and
            `errors`, the residuals tell their size, and whether they are absolute or relative.
        errors: The standard deviation of each reading.
        term: "l2", or "huber" for errors with tails.
        lower, upper: Bounds of each rate. Without `lower`, a rate is negative only if the readings plainly ask.
    """
    from fem_inverse.fitting.methods.points import Points  # late: SciPy takes a while

    is_number = isinstance(count, Integral) and not isinstance(count, bool)
    if not (1 <= int(count) <= _MOST_GIVEN if is_number else count == "auto"):
        raise InputError(f'the number of point sources must be "auto", or from 1 to {_MOST_GIVEN}; got {count!r}')
    term = as_term("l2" if term == "auto" else term)
    if term.name not in ("l2", "huber"):
        raise InputError(f"point sources are fitted by least squares; use the data term l2 or huber, not {term.name}")
    share = _share(noise, errors) if isinstance(noise, str) else None
    level = None if isinstance(noise, str) else 1.0 if noise is None and errors is not None else noise
    sources, method = (
        PointSources(model, region),
        Points(int(count) if is_number else None, share, *_bounds(lower, upper)),
    )
    result = run(sources, values, term, Given(math.nan), method, noise=level, errors=errors)
    sources.maps = method.maps
    result.warnings += sources.doubts(result.details["sources"])
    result.details |= {"noise_given": level or share, "answer": sentences(result)}
    return result


def _share(noise: str, errors: Any) -> float:
    try:
        share = float(noise.strip().removesuffix("%")) / 100 if noise.strip().endswith("%") else math.nan
    except ValueError:
        share = math.nan
    if not 0 < share < math.inf:
        raise InputError(
            f'the noise must be a positive number, or a share of each reading such as "20%"; got {noise!r}'
        )
    if errors is not None:
        raise InputError(f"the readings have errors of their own, so leave out the noise of {noise}, or those errors")
    return share


def _bounds(lower: Any, upper: Any) -> tuple[float | None, float | None]:
    if not all(end is None or isinstance(end, Real) for end in (lower, upper)):
        raise InputError("the bounds of a point source's rate must be numbers")
    low, high = -math.inf if lower is None else lower, math.inf if upper is None else upper
    if not (low <= high and low < math.inf and high > -math.inf) or low == high == 0:
        raise InputError("the lower bound of the rates must be a number that is below the upper one")
    return None if lower is None else float(lower), None if upper is None else float(upper)


def sentences(result: Result, length_unit: str = "", rate_unit: str = "") -> list[str]:
    """One for each source."""
    assert isinstance(result.model, PointSources)
    geometry, sources, lines = result.model.geometry, result.details["sources"], []
    for number, source in enumerate(sources, 1):
        place = ", ".join(
            f"{axis} = {with_error(x, deviation) if deviation else format(x, '.10g')} {length_unit}".strip()
            for axis, x, deviation in zip(geometry.axes, source["position"], source["position_deviation"], strict=True)
        )
        if geometry.crs is not None and geometry.axes.startswith("xy"):
            east, north = earth.transformed(np.array([source["position"][:2]]), geometry.crs, earth.DEGREES)[0]
            place += f" (lon {east:.6f}, lat {north:.6f})"
        kind = "sink" if source["rate"] < 0 else "source"
        name = f"{kind.capitalize()} {number}" if len(sources) > 1 else f"The {kind}"
        rate = f"{with_error(source['rate'], source['rate_deviation'])} {rate_unit}".strip()
        lines.append(f"{name} is at {place}, with a rate of {rate}.")
    return lines or ["The readings show no source."]
