"""What a model of a PDE in UFL hands to the writers."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import dolfinx
import numpy as np

from fem_inverse.core.arrays import Array
from fem_inverse.fem.fields import export_fields, uncertainty_fields
from fem_inverse.models.form_model import FormModel
from fem_inverse.records.export import Export
from fem_inverse.records.fit import FitRecord


def steady_export(
    model: FormModel, result: FitRecord, state: dolfinx.fem.Function, shown: Callable[[Array], tuple[str, Array]]
) -> Export:
    name, values = shown(result.solution)
    fields = {name: model.domain.function(values), "state": state}
    fields |= uncertainty_fields(result, lambda sample: shown(sample)[1])
    export = export_fields(model.geometry, fields, {"model": name, "unknowns": model.domain.size})
    count = len(model.equations)
    if count == 1 or model.range.points is None:
        return export
    positions = dict(zip("xyz", model.range.gather(model.range.points).T, strict=False))
    return replace(export, positions=positions | {"experiment": np.arange(model.range.size) % count + 1})


def transient_export(
    model: FormModel, result: FitRecord, times: Array, states: Callable[[Array], list[dolfinx.fem.Function]]
) -> Export:
    raise NotImplementedError
