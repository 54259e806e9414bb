"""What the writers get of a recovered history."""

from __future__ import annotations

from functools import partial
from typing import Any, Protocol

import numpy as np

from fem_inverse.core.arrays import Array
from fem_inverse.fem.fields import uncertainty_fields, within_bounds, write_xdmf
from fem_inverse.models.heat.times import as_text
from fem_inverse.records.export import Export, SeriesView
from fem_inverse.records.fit import FitRecord
from fem_inverse.records.two_sided import TwoSidedView


class Histories(Protocol):
    times: Array
    seconds: Array
    unknown: str
    title: str
    response_time: float
    determined: tuple[float, float]
    back_determined: tuple[float, float] | None

    def history(self, solution: Array) -> Array: ...

    def back_history(self, solution: Array) -> Array: ...

    def named(self, x: Array) -> dict[str, Any]: ...


def export_histories(model: Histories, result: FitRecord) -> Export:
    history = within_bounds(result, model.history(result.solution))
    sensors, stamped = result.model.range.size // len(model.times), np.issubdtype(model.times.dtype, np.datetime64)
    axis = model.times if stamped else model.seconds

    def spelled(moments: Array) -> Array:
        return as_text(moments) if stamped else moments

    def on_axis(span: tuple[float, float]) -> Array:
        return (
            axis.min().astype("datetime64[s]") + np.rint(span).astype("timedelta64[s]") if stamped else np.array(span)
        )

    times, ends = spelled(axis), on_axis(model.determined)
    positions = {"time": np.repeat(times, sensors)}
    if sensors > 1:
        positions["sensor"] = np.tile(np.arange(1, sensors + 1), len(times))
    facts = {
        "model": "heat",
        "unknown": model.unknown,
        "unknowns": result.model.domain.size,
        "response_time": model.response_time,
        "determined": spelled(ends).tolist(),
    }
    functions = model.named(result.solution) or {model.unknown: result.function}
    for name, function in functions.items():
        function.name = name
    view, tables = SeriesView(axis, history, ends, sensors, model.unknown == "temperature"), {}
    if model.back_determined is not None:
        back, ends = model.back_history(result.solution), on_axis(model.back_determined)
        spread = None if result.deviation is None else model.back_history(result.deviation)
        view = TwoSidedView(**vars(view), back=back, back_determined=ends, back_deviation=spread)
        columns = {"time": times, "value": back} | ({} if spread is None else {"deviation": spread})
        columns |= {f"sample_{n}": model.back_history(sample) for n, sample in enumerate(result.samples, 1)}
        tables["back.csv"], facts["back_determined"] = columns, spelled(ends).tolist()
    return Export(
        model.title,
        {"time": times, "value": history},
        view,
        partial(write_xdmf, [*functions.values(), *uncertainty_fields(result).values()]),
        facts,
        positions,
        deviation=None if result.deviation is None else model.history(result.deviation),
        samples=[model.history(sample) for sample in result.samples],
        tables=tables,
    )
