"""What a site's fit found, in the sentences with which the terminal and the report begin."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from fem_inverse.cli.survey import Survey
from fem_inverse.core.arrays import Array
from fem_inverse.core.figures import with_error
from fem_inverse.core.parallel import total
from fem_inverse.fem.lagrange import LagrangeSpace
from fem_inverse.fitting.result import Result
from fem_inverse.io import earth

_POWERS = ("", "", "²", "³")
# A part of the other sign that is smaller than this share of the total is not worth a word.
_SLIGHT = 0.05


def rate_unit(survey: Survey) -> str:
    """That of a source's total: the readings' unit times a volume, per time. Empty if that is not known."""
    reading, length, time = survey.site.sensors.unit, survey.length, survey.timing.unit
    dimension = survey.site.domain.dimension
    if not (reading and length):
        return ""
    if per_volume := re.fullmatch(rf"(.+?) ?/ ?{re.escape(length)}\^?[{dimension}{_POWERS[dimension]}]", reading):
        return per_volume[1] + _per(time)
    volume = length + _POWERS[dimension]
    return (f"{length}³" if reading == length and dimension == 2 else f"{reading}·{volume}") + _per(time)


def _per(time: str) -> str:
    return f"/{time}" if time else " per unit of time"


def _conductivity_unit(survey: Survey) -> str:
    """It is known only where wells move a volume of water."""
    timing, dimension = survey.timing, survey.site.domain.dimension
    if not (timing.amount.endswith("³") and dimension > 1):
        return ""
    return f" {timing.amount[:-1]}{_POWERS[4 - dimension]}/{timing.unit}"


def _extreme(space: LagrangeSpace, values: Array) -> dict[str, Any]:
    """The greatest value and its place. Of those that agree to rounding, the first by coordinates."""
    top = max(space.comm.allgather(values.max(initial=-np.inf)))
    places = space.points[values >= top - 1e-9 * abs(top)].tolist()
    return {"value": float(top), "position": min(space.comm.allreduce([min(places)] if places else []))}


def _place(survey: Survey, position: list[float]) -> str:
    domain = survey.site.domain
    digits = max(3 - int(np.floor(np.log10(np.max(np.ptp(domain.box(), axis=0))))), 0)
    text = f"({', '.join(f'{x + 0.0:.{digits}f}' for x in np.round(position, digits))}) {survey.length}".strip()
    if domain.crs is None:
        return text
    east, north = earth.transformed(np.array([position]), domain.crs, earth.DEGREES)[0, :2]
    return f"{text}, longitude {east:.5f}, latitude {north:.5f}"


def tell_of_source(result: Result, survey: Survey, space: LagrangeSpace, values: Array, integrals: Array) -> None:
    """`values` are the source's entries, and `integrals` what each adds to the total."""
    whole, gains = total(space.comm, np.array([integrals @ values, integrals @ values.clip(0)])).tolist()
    sign, reading = -1 if whole < 0 else 1, survey.site.sensors.unit
    peak = _extreme(space, sign * values)
    peak["value"] *= sign
    lines = [f"The source totals {whole:.4g} {rate_unit(survey)}".strip()]
    if min(gains, gains - whole) > _SLIGHT * abs(whole):
        lines[0] += f", the sum of {gains:.4g} where it is positive and {whole - gains:.4g} where it is negative"
    unit = f" {reading}{_per(survey.timing.unit)}" * bool(reading)
    lines = [f"{lines[0]}.", f"Its peak is {peak['value']:.4g}{unit}, at {_place(survey, peak['position'])}."]
    result.details |= {"total": whole, "peak": peak, "answer": lines}


def tell_of_conductivity(result: Result, survey: Survey, space: LagrangeSpace, logarithms: Array) -> None:
    high, low = _extreme(space, logarithms), _extreme(space, -logarithms)
    high["value"], low["value"] = float(np.exp(high["value"])), float(np.exp(-low["value"]))
    weighted, volume = total(space.comm, np.array([space.weights @ logarithms, space.weights.sum()]))
    mean, unit = float(np.exp(weighted / volume)), _conductivity_unit(survey)
    lines = [f"The conductivity is {mean:.4g}{unit} throughout."]
    if high["value"] > 1.001 * low["value"]:
        ends = (f"{each['value']:.4g} at {_place(survey, each['position'])}" for each in (low, high))
        lines = [
            f"The conductivity has a geometric mean of {mean:.4g}{unit}.",
            "It ranges from {} to {}.".format(*ends),
        ]
    result.details |= {"mean": mean, "peak": high, "trough": low, "answer": lines}


def tell_of_zones(result: Result, survey: Survey, names: Mapping[str, str]) -> None:
    zones = {name: dict(result.details["numbers"][key]) for key, name in names.items()}
    unit = _conductivity_unit(survey)
    what = "transmissivity" if "²" in unit else "conductivity"
    lines = [f"The {what}{f' of {name}' * (len(zones) > 1)} {_stated(zone, unit)}." for name, zone in zones.items()]
    result.details |= {"zones": zones, "answer": lines}


def tell_of_storage(result: Result, given: Any, found: Mapping[str, float] | None) -> None:
    """One that is given as a single number is in the summary too, as exact."""
    if found is not None:
        result.details["storage"] = dict(found)
        result.details["answer"].append(f"The storage {_stated(found, '')}.")
    elif isinstance(given, float):
        result.details["storage"] = {"value": given, "deviation": 0.0}


def _stated(number: Mapping[str, float], unit: str) -> str:
    if number["deviation"] == np.inf:
        return f"is not determined by the readings; {number['value']:.4g}{unit} is one of many values that fit"
    return f"is {with_error(number['value'], number['deviation'])}{unit}"
