"""What a model of a PDE in UFL hands to the writers."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from dolfinx.fem import Function

from fem_inverse.core.arrays import Array
from fem_inverse.fem import compat, fields
from fem_inverse.fem.drawing import ForParaView, Patches, outline
from fem_inverse.fem.elements import (
    FunctionSpace,
    Part,
    degree_of,
    is_nodal,
    may_jump,
    owned_count,
    shape_of,
    total_count,
)
from fem_inverse.fem.interpolation import as_function
from fem_inverse.models.form_model import FormModel
from fem_inverse.models.reading_columns import reading_columns
from fem_inverse.models.unknown_export import SNAPSHOTS, Frame, UnknownExport, evenly
from fem_inverse.models.unknowns import Scalar
from fem_inverse.records.export import Export, FieldView, UnknownsView
from fem_inverse.records.fit import FitRecord

Tables = dict[str, dict[str, Array]]
# A state in time is written at no more times than this, and at fewer if that would be too many numbers.
_MOST_TIMES, _MOST_NUMBERS = 21, 50_000_000
_LONGEST_KEY = 40
_TOO_LARGE = "The mesh is too large for the fields' tables and maps; open solution.xdmf in ParaView."


def steady_export(
    model: FormModel, result: FitRecord, state: Function, shown: Callable[[Array], tuple[str, Array]]
) -> Export:
    """`shown` names what the files hold of a nameless unknown: the vector itself, or its exponential."""
    name, values = shown(result.solution)
    if not _is_plain(model):
        is_exponential = values is not result.solution and _is_nameless(model)
        return _export(model, result, name, _States(model, [state], None), None, is_exponential)
    functions = {name: model.domain.function(values), "state": state}
    functions |= fields.uncertainty_fields(result, lambda sample: shown(sample)[1])
    export = fields.export_fields(model.geometry, functions, {"model": name, "unknowns": model.domain.size})
    return export if len(model.equations) == 1 else replace(export, positions=reading_columns(model, None)[0])


def transient_export(
    model: FormModel, result: FitRecord, times: Array, states: Callable[[Array], list[Function]]
) -> Export:
    """`times` are those of the readings."""
    written = np.unique([0.0, *times])
    most = int(np.clip(_MOST_NUMBERS // total_count(model.space), SNAPSHOTS, _MOST_TIMES))
    written = written[evenly(len(written), most)]
    return _export(model, result, "transient", _States(model, states(written), written), times, False)


def _is_nameless(model: FormModel) -> bool:
    return not isinstance(model.parameters.symbols, Mapping)


def _is_scalar_lagrange(space: FunctionSpace) -> bool:
    return is_nodal(space) and not shape_of(space) and not may_jump(space)


def _reads_state(model: FormModel) -> bool:
    return _is_scalar_lagrange(model.space) and model.observation.probe is not None


def _is_plain(model: FormModel) -> bool:
    """Whether the unknown is one value at each node of the mesh, and the readings are values of a scalar state."""
    parameter = next(iter(model.parameters.each.values()))
    field, degree = parameter.field, compat.coordinate_element(model.geometry.mesh).degree
    if not _is_nameless(model) or field is None or not field.is_whole or parameter.declared.positive:
        return False
    return _is_scalar_lagrange(field.space) and degree_of(field.space) == degree and _reads_state(model)


class _States:
    """The state of the first experiment, part by part, at each of `times` if it has any."""

    def __init__(self, model: FormModel, states: list[Function], times: Array | None) -> None:
        self._geometry, self._states, self._times = model.geometry, states, times
        leaves = dict(enumerate(Part(model.space).leaves(), 1))
        # Values at quadrature points have none elsewhere.
        self._parts = {
            "state" if len(leaves) == 1 else f"state.{number}": part
            for number, part in leaves.items()
            if not part.space.ufl_element().is_quadrature
        }
        self.numbers_per_node = len(states) * int(np.prod(shape_of(model.space)))

    def _of(self, part: Part, index: int) -> Function:
        return as_function(part.space, self._states[index].x.array[part.entries[: owned_count(part.space)]])

    def views(self) -> Iterator[FieldView]:
        shown = evenly(len(self._states), SNAPSHOTS)
        for name, part in self._parts.items():
            patches = Patches(self._geometry, None, [self._of(part, index) for index in shown])
            times = None if self._times is None else self._times[shown]
            yield FieldView(name.replace(".", ", part "), patches.corners, patches.values, patches.centre, times)

    def frames(self) -> Iterator[Frame]:
        for name, part in self._parts.items():
            converted = ForParaView(part.space)
            for index, time in enumerate([0.0] if self._times is None else self._times):
                yield from ((each, float(time)) for each in converted(self._of(part, index), name))


def _export(
    model: FormModel, result: FitRecord, kind: str, states: _States, times: Array | None, is_exponential: bool
) -> Export:
    geometry, parameters = model.geometry, model.parameters.each
    is_small = geometry.mesh.topology.index_map(0).size_global <= fields.MOST_VERTICES
    unknowns = {
        name: UnknownExport(kind if is_exponential else name, each, result, is_exponential)
        for name, each in parameters.items()
        if not isinstance(each.declared, Scalar)
    }
    keys = dict(zip(unknowns, keys_of(each.name for each in unknowns.values()), strict=True))
    tables, views, files = _number_tables(model, result, alone=not unknowns), [], dict[str, Any]()
    for index, (name, unknown) in enumerate(unknowns.items()):
        is_field = parameters[name].field is not None
        files[name] = {"xdmf": keys[name]} if is_field else {}
        if is_small or not is_field:
            views.append(unknown.view())
            for stem, columns in unknown.tables().items():
                files[name][stem] = f"{stem}_{keys[name]}.csv" if index else f"{stem}.csv"
                tables[files[name][stem]] = columns
        if result.deviation is not None:
            files[name]["deviation_of"] = "logarithm" if unknown.logarithmic else "value"

    derived = model.derived(result.solution)
    for name, function in derived.items() if is_small else ():
        patches = Patches(geometry, None, [function])
        views.append(FieldView(name, patches.corners, patches.values, patches.centre))

    def write(folder: Path) -> None:
        parts = [*(unknown.frames(keys[name]) for name, unknown in unknowns.items()), states.frames()]
        parts += [((each, 0.0) for name, f in derived.items() for each in ForParaView(f.function_space)(f, name))]
        count = states.numbers_per_node + len(derived) + sum(unknown.numbers_per_node for unknown in unknowns.values())
        fields.write_frames(geometry.mesh, (frame for part in parts for frame in part), count, folder)

    view = UnknownsView(
        views,
        list(states.views()) if is_small else [],
        geometry.axes,
        np.array(geometry.box()),
        outline(geometry) if is_small else None,
        times is None and model.observation.points is not None and _reads_state(model),
    )
    names = ", ".join(parameters) if not _is_nameless(model) else kind if is_exponential else ""
    return Export(
        model.title or (f"Unknown{'s' * (len(parameters) > 1)} {names}" if len(names) <= 80 else "Unknowns").strip(),
        tables.pop("solution.csv", None),
        view,
        write,
        {"model": kind, "unknowns": model.domain.size, "files": files},
        *reading_columns(model, times),
        warnings=[] if is_small else [_TOO_LARGE],
        tables=tables,
        crs=geometry.crs,
    )


def _number_tables(model: FormModel, result: FitRecord, alone: bool) -> Tables:
    numbers = {name: each for name, each in model.parameters.each.items() if isinstance(each.declared, Scalar)}
    if not numbers:
        return {}
    names, stated = {"name": np.array(list(numbers), object)}, result.details.get("numbers", {})
    values, *samples = (
        np.array([each.result(vector[each.span]) for each in numbers.values()])
        for vector in (result.solution, *result.samples)
    )
    deviations = np.array([stated.get(name, {}).get("deviation", np.nan) for name in numbers])
    tables = {"numbers.csv": names | {"value": values, "deviation": deviations}}
    if alone:
        tables["solution.csv"] = names | {"value": values}
    if samples:
        columns = {f"sample_{number}": sample for number, sample in enumerate(samples, 1)}
        tables["samples.csv" if alone else "numbers_samples.csv"] = names | columns
    return tables


def keys_of(names: Iterable[str]) -> list[str]:
    """Users' names as words that are safe in the names of files and in HDF5, and differ in more than case."""
    keys, taken = [], {"state"}
    for name in names:
        key = stem = re.sub(r"\W+", "_", unicodedata.normalize("NFKC", name))[:_LONGEST_KEY].strip("_") or "unknown"
        number = 1
        while key.casefold() in taken:
            key = f"{stem}_{(number := number + 1)}"
        keys.append(key)
        taken.add(key.casefold())
    return keys
