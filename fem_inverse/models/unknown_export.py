"""One unknown field or history on its way out: its tables, its picture and its functions for ParaView."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import dolfinx
import numpy as np

from fem_inverse.core.arrays import Array
from fem_inverse.fem.drawing import ForParaView, Patches
from fem_inverse.fem.moments import MomentSpace
from fem_inverse.fem.nodes import Nodes
from fem_inverse.models.parameters import Parameter
from fem_inverse.records.export import FieldView, HistoryView
from fem_inverse.records.fit import FitRecord

Frame = tuple[dolfinx.fem.Function, float]
# The report shows a field at so many times.
SNAPSHOTS = 4


def evenly(count: int, most: int) -> Array:
    """Up to `most` of `count` indices, with the first and the last."""
    return np.unique(np.linspace(0, count - 1, most).round().astype(int))


class UnknownExport:
    """All of it is collective. The deviation is that of the solvers' entries, so for some of a logarithm.

    Args:
        exponential: Whether the files hold exp(m) of an unknown that is not declared positive.
    """

    def __init__(self, name: str, parameter: Parameter, result: FitRecord, exponential: bool) -> None:
        self.name, self._parameter, self._exponential = name, parameter, exponential
        self.logarithmic, self._times = exponential or parameter.declared.positive, parameter.times
        self._entries = [vector[parameter.span] for vector in (result.solution, *result.samples)]
        self._deviation = None if result.deviation is None else result.deviation[parameter.span]
        if isinstance(parameter.field, MomentSpace):
            # Its entries, and so their deviations, are not values at points. Its functions and samples have those.
            field = parameter.field.as_lagrange()
            self._parameter = parameter.own(Parameter(name, parameter.declared, parameter.variable, field, field))
            self._entries, self._deviation = [field.vector(parameter.result(each)) for each in self._entries], None

    def _values(self, entries: Array) -> Array:
        return np.exp(entries) if self._exponential else self._parameter.values(entries)

    def _functions(self, shown: Any) -> list[dolfinx.fem.Function]:
        return [shown] if self._times is None else shown.values

    def _solution(self, entries: Array) -> list[dolfinx.fem.Function]:
        """One for each time."""
        functions = self._functions(self._parameter.result(entries))
        for function in functions if self._exponential else ():
            np.exp(function.x.array, out=function.x.array)
        return functions

    def tables(self) -> dict[str, dict[str, Array]]:
        """The columns of its "solution", and of any "deviation" and "samples", on rank 0."""
        places, table = self._rows()

        def columns(name: str, vector: Array) -> dict[str, Array]:
            rows = table(vector)
            if rows.shape[1] == 1:
                return {name: rows[:, 0]}
            size = {name: np.linalg.norm(rows, axis=1)} if name == "value" else {}
            return size | {f"{name}_{number}": column for number, column in enumerate(rows.T, 1)}

        solution, *samples = map(self._values, self._entries)
        tables = {"solution": places | columns("value", solution)}
        if self._deviation is not None:
            tables["deviation"] = places | columns("deviation", self._deviation)
        for number, sample in enumerate(samples, 1):
            tables.setdefault("samples", dict(places)).update(columns(f"sample_{number}", sample))
        return tables

    def _rows(self) -> tuple[dict[str, Array], Callable[[Array], Array]]:
        """Where and when each row is, and what turns a vector into rows of components."""
        times, field = self._times, self._parameter.field
        if field is None:
            assert times is not None
            return {"time": times}, lambda vector: self._parameter.space.gather(vector)[:, None]
        nodes, count = Nodes(field), 1 if times is None else len(times)
        places = {} if times is None else {"time": np.repeat(times, len(nodes.points))}
        places |= dict(zip("xyz", np.tile(nodes.points, (count, 1)).T, strict=False))
        return places, lambda vector: nodes.table(vector, count).reshape(-1, nodes.width)

    def view(self) -> FieldView | HistoryView:
        parameter, times = self._parameter, self._times
        if parameter.field is None:
            assert times is not None
            values, *samples = (parameter.space.gather(self._values(entries)) for entries in self._entries)
            deviation = None if self._deviation is None else parameter.space.gather(self._deviation)
            return HistoryView(self.name, times, values, deviation, samples, self.logarithmic)
        functions, deviation = self._solution(self._entries[0]), None
        shown = evenly(len(functions), SNAPSHOTS)
        patches = Patches(parameter.field.geometry, parameter.field.group, [functions[k] for k in shown])
        if self._deviation is not None:
            functions = self._functions(parameter.shown(self._deviation))
            deviation = patches.at_corners([functions[k] for k in shown])
        times = None if times is None else times[shown]
        return FieldView(self.name, patches.corners, patches.values, patches.centre, times, deviation, self.logarithmic)

    @property
    def numbers_per_node(self) -> int:
        """In all of `frames`."""
        field, count = self._parameter.field, len(self._entries) + (self._deviation is not None)
        return 0 if field is None else count * field.space.dofmap.bs * (1 if self._times is None else len(self._times))

    def frames(self, key: str) -> Iterator[Frame]:
        if self._parameter.field is None:
            return
        converted = ForParaView(self._parameter.field.space)

        def over_time(name: str, functions: list[dolfinx.fem.Function]) -> Iterator[Frame]:
            for function, time in zip(functions, [0.0] if self._times is None else self._times, strict=True):
                yield from ((each, float(time)) for each in converted(function, name))

        yield from over_time(key, self._solution(self._entries[0]))
        if self._deviation is not None:
            yield from over_time(f"{key}.deviation", self._functions(self._parameter.shown(self._deviation)))
        for number, entries in enumerate(self._entries[1:], 1):
            yield from over_time(f"{key}.sample_{number}", self._solution(entries))
