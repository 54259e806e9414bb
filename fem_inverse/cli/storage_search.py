"""The storage beside point sources. At each value the sources are a linear problem, so it is sought around that."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from fem_inverse.cli.survey import Survey
from fem_inverse.core.errors import InputError
from fem_inverse.core.parallel import largest
from fem_inverse.fem.spaces import cell_values, coefficient
from fem_inverse.fitting.result import Result
from fem_inverse.models.source_forms import SourceInTime

# Of the storage's logarithm: the first stride, and the one from which its deviation is sought.
_STRIDE, _NUDGE = np.log(4), 0.02
_MOST_STRIDES = 8


def usual_storage(survey: Survey, options: dict[str, Any]) -> float:
    """That with which the state would cross a third of the site in the time of the readings."""
    domain, times = survey.site.domain, survey.layout.times
    assert times is not None
    length = float(np.max(np.ptp(domain.box(), axis=0))) / 3
    diffusion, speed = (
        largest(domain.mesh.comm, np.abs(cell_values(domain.mesh, coefficient(domain, name, options.get(name, rest)))))
        for name, rest in (("diffusion", 1.0), ("velocity", 0.0))
    )
    return float(np.median(times[times > 0]) * (4 * diffusion / length**2 + speed / length))


def likeliest_storage(search: Callable[[], Result], model: SourceInTime) -> tuple[Result, dict[str, float]]:
    """The model's storage is a constant. The sources' errors then include what its own error does to them."""
    storage: Any = model.storage

    def fitted(logarithm: float) -> Result:
        storage.value = np.exp(logarithm)
        return search()

    @cache
    def details(logarithm: float) -> dict[str, Any]:
        return fitted(logarithm).details

    model.expect(*[model.range.vector(1.0)] * 2)
    with model.same_steps():
        best, spread, nudge = _least(lambda at: -2 * details(float(at))["log_likelihood"], float(np.log(storage.value)))
        sides = [details(best + sign * nudge)["sources"] for sign in (-1, 1)]
    result = fitted(best)
    for source in result.details["sources"] if all(sides) else ():
        below, above = (
            min(side, key=lambda each: np.linalg.norm(np.subtract(each["position"], source["position"])))
            for side in sides
        )
        for name in ("position", "rate"):
            moved = np.subtract(above[name], below[name]) / 2 * spread / nudge
            source[f"{name}_deviation"] = np.hypot(source[f"{name}_deviation"], moved).tolist()
    value = float(np.exp(best))
    return result, {"value": value, "deviation": value * spread if spread < _STRIDE else np.inf}


def _least(deviance: Callable[[float], float], first: float) -> tuple[float, float, float]:
    """Its place, the standard deviation of that, and the step from which this was found."""
    from scipy.optimize import minimize_scalar  # late: SciPy takes a while

    best = first
    while (lower := min(best, best - _STRIDE, best + _STRIDE, key=deviance)) != best:
        if abs((best := lower) - first) > _MOST_STRIDES * _STRIDE:
            raise InputError("the readings do not determine the storage; give --storage a number")
    bounds = best - _STRIDE, best + _STRIDE
    best = float(minimize_scalar(deviance, bounds=bounds, method="bounded", options={"xatol": 1e-3}).x)
    # The deviance rises by one at one deviation. Far beyond, it is no parabola if the noise is estimated too.
    spread = _NUDGE
    for _ in range(2):
        nudge = spread
        rise = (deviance(best + nudge) + deviance(best - nudge)) / 2 - deviance(best)
        spread = float(np.clip(nudge / max(rise, 1e-12) ** 0.5, 1e-3, _STRIDE))
    return best, spread, nudge
