"""The sentences with which the results of `fem-inverse heat` open."""

from __future__ import annotations

import math

import numpy as np

from fem_inverse.core.arrays import Array
from fem_inverse.core.figures import with_error
from fem_inverse.fitting.result import Result
from fem_inverse.io.logger.temperatures import FLUX
from fem_inverse.io.logs import Log
from fem_inverse.models.heat.bodies import HalfSpace
from fem_inverse.models.heat.estimate import BodyEstimate
from fem_inverse.models.heat.problem import HeatProblem
from fem_inverse.models.heat.search import SHOWN
from fem_inverse.models.heat.times import as_text

_TIME_UNITS = {1e-9: "ns", 1e-6: "µs", 1e-3: "ms", 60.0: "min", 3600.0: "h", 86400.0: "d"}


def within(model: HeatProblem, span: tuple[float, float]) -> Array:
    """Which rows of the log lie in a span. None do in an empty one."""
    return (model.seconds >= span[0]) & (model.seconds <= span[1]) & (span[0] < span[1])


def answer(model: HeatProblem, result: Result, log: Log, estimate: BodyEstimate | None) -> list[str]:
    """Collective."""
    lines = [] if estimate is None else _estimated(estimate, log.value_unit)
    unit = FLUX if model.unknown == "flux" else log.value_unit
    histories = [(model.title.lower(), model.history, model.determined, unit)]
    if model.back_determined is not None:
        histories.append(("heat flux into the far side", model.back_history, model.back_determined, FLUX))
    for name, history, span, unit in histories:
        lines.append(_extremes(name, history(result.solution), np.flatnonzero(within(model, span)), unit, log))
    return lines


def _estimated(estimate: BodyEstimate, unit: str) -> list[str]:
    lines, figures = [], {name: with_error(**number) for name, number in estimate.numbers.items()}
    if "diffusivity" in figures:
        lines.append(f"The diffusivity between the sensors is {figures['diffusivity']} m²/s.")
    if "velocity" in figures:
        value, deviation = estimate.numbers["velocity"].values()
        flow = f"{abs(value) * 86400:.3g} m a day {'downwards' if value > 0 else 'upwards'}"
        meaning = flow if abs(value) > SHOWN * deviation else "so the sensors show no flow"
        lines.append(f"The thermal front's velocity is {figures['velocity']} m/s, {meaning}.")
    if "gradient" in figures and isinstance(estimate.body, HalfSpace):
        size = f"{figures['gradient']} {f'{unit}/m' if unit else 'per metre'}"
        value, deviation = estimate.numbers["gradient"].values()
        if estimate.body.gradient:
            meaning = (
                "which may be none"
                if abs(value) <= SHOWN * deviation
                else f"{'warmer' if value > 0 else 'colder'} with depth"
            )
            lines.append(f"The steady gradient is {size}, {meaning}.")
        elif not estimate.at_rest:
            lines.append(f"The sensors show no steady gradient ({size}), so none was assumed.")
    return lines


def _extremes(name: str, values: Array, rows: Array, unit: str, log: Log) -> str:
    if not len(rows):
        return f"The readings determine the {name} at no time."
    high, low = rows[values[rows].argmax()], rows[values[rows].argmin()]
    spread = max(values[high] - values[low], 1e-6 * abs(values[high])) or 1.0
    decimals = 2 - math.floor(math.log10(spread))

    most, least = (round(float(values[row]), decimals) for row in (high, low))

    def amount(value: float) -> str:
        return f"{value + 0.0:.{max(decimals, 0)}f} {unit}".strip()

    return (
        f"The {name} peaks at {amount(most)} ({_moment(log, high)}) and is lowest at {amount(least)} "
        f"({_moment(log, low)}): a range of {amount(most - least)}, in the span that the readings determine."
    )


def _moment(log: Log, row: int) -> str:
    if np.issubdtype(log.times.dtype, np.datetime64):
        return str(as_text(log.times[[row]])[0]).replace("T", " ")
    size = log.unit if log.unit in _TIME_UNITS else 1.0
    return f"{log.times[row] / size:.12g} {_TIME_UNITS.get(size, 's')}"
