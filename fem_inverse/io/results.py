"""Writing a result: the summary, the tables, the fields and the report."""

from __future__ import annotations

import json
import platform
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from fem_inverse._version import __version__
from fem_inverse.core.arrays import Array
from fem_inverse.core.cautions import caution
from fem_inverse.core.errors import InputError
from fem_inverse.core.parallel import joined_on_root, on_root, total
from fem_inverse.io import earth
from fem_inverse.io.folder import publishing
from fem_inverse.io.geotiff import require_plan, write_geotiffs
from fem_inverse.io.nuclear.images import write_images
from fem_inverse.records.export import Export, Exportable, FieldView, ImageView, MeshView, UnknownsView
from fem_inverse.records.fit import FitRecord
from fem_inverse.report.fit import Readings
from fem_inverse.report.result import result_page

FORMAT_VERSION = 1
FILES = ("summary.json", "solution.csv", "fit.csv", "report.html")
FIELD_FILES = {
    "mesh": ("solution.xdmf", "solution.h5"),
    "images": ("solution.nii.gz", "solution.hv", "solution.v", "attenuation.nii.gz"),
}
# A start and a direction.
Line = tuple[Array, Array]
_ROWS_AT_ONCE = 100_000
_OUTDATED = (
    "The model has changed since this fit. The solution and the fitted readings are the fit's, but what is worked "
    "out from them on saving, such as the state, goes by the model's new values."
)


@dataclass(frozen=True)
class Origin:
    """What a command knows of a run, and a bare result does not. `lines` has the line of each reading.

    `line` is where a profile lies on the map.
    """

    inputs: Sequence[Path] = ()
    case: str | None = None
    settings: dict[str, Any] = field(default_factory=dict)
    names: Sequence[str] = ()
    lines: Array | None = None
    truth: Array | None = None
    facts: dict[str, Any] = field(default_factory=dict)
    line: Line | None = None


def save_result(result: FitRecord, folder: Path, origin: Origin | None = None, geotiff: bool = False) -> Path:
    """Collective. Returns the path of the report."""
    origin, comm = origin or Origin(), result.model.range.comm
    export = result.model.export(result) if isinstance(result.model, Exportable) else _plain_export(result)
    if result._is_outdated():
        caution(comm, _OUTDATED)
        export = replace(export, warnings=[*export.warnings, _OUTDATED])
    limits = dict(zip(("low", "high"), result.limits or (), strict=False))
    table = _in_order(
        result.model.range, {"measured": result.measured, "fitted": result.fitted, "used": result.used} | limits
    )
    summary = _summary(result, export, origin)
    plan, rasters = _plan(export) if geotiff else (None, {})
    if geotiff:
        on_root(comm, lambda: require_plan(None if plan is None else plan.axes))

    def write_placed(path: Path, columns: dict[str, Array]) -> None:
        write_table(path, columns | _degrees(columns, export.crs, origin.line))

    def write(scratch: Path) -> None:
        used, measured, fitted = table.pop("used").astype(bool), table.pop("measured"), table.pop("fitted")
        ends = {name: table.pop(name) for name in limits}
        positions, present = export.positions or table, ~np.isnan(measured)
        if export.solution is not None:
            write_placed(scratch / "solution.csv", export.solution)
        for name, extra in (export.tables | _uncertainty_tables(export, summary.get("candidates"))).items():
            write_placed(scratch / name, extra)
        columns = positions | {"measured": measured, "fitted": fitted} | ends
        rows = np.flatnonzero(present) if export.order is None else export.order[present[export.order]]
        write_placed(scratch / "fit.csv", {name: column[rows] for name, column in columns.items()})
        if plan is not None:
            write_geotiffs(scratch, plan, rasters, export.crs)
        if isinstance(export.view, ImageView):
            write_images(export.view, scratch)
        lines = {} if origin.lines is None else {"line": origin.lines}
        summary["outliers"] = [
            _plain({name: column[row] for name, column in (lines | columns).items()})
            for row in np.flatnonzero(present & ~used)
        ]
        (scratch / "summary.json").write_text(json.dumps(summary, indent=2, allow_nan=False) + "\n")
        if origin.case is not None:
            (scratch / "case.toml").write_text(origin.case, encoding="utf-8")
        readings = Readings(
            np.column_stack(list(table.values())),
            measured,
            fitted,
            used,
            list(origin.names),
            origin.truth,
            (ends["low"], ends["high"]) if ends else (measured, measured),
            summary.get("unit", ""),
            positions,
        )
        page = result_page(export, readings, summary, origin.settings)
        (scratch / "report.html").write_text(page, encoding="utf-8")

    with publishing(comm, folder, origin.inputs) as scratch:
        if export.write_fields is not None:
            export.write_fields(scratch)
        on_root(comm, lambda: write(scratch))
    return folder / "report.html"


def _plan(export: Export) -> tuple[MeshView | None, dict[str, Array]]:
    """The mesh and the values for GeoTIFFs, if the result has any."""
    view = export.view
    if export.points is not None:
        raise InputError("a GeoTIFF is for a field, and not for point sources; solution.csv and map.csv open in a GIS")
    if isinstance(view, MeshView) and export.solution is not None:
        deviation = {} if export.deviation is None else {"deviation": export.deviation}
        return view, {"solution": export.solution["value"]} | deviation
    if not isinstance(view, UnknownsView):
        return None, {}
    first = next(iter(view.unknowns), None)
    if not isinstance(first, FieldView) or first.values.shape[:2] != (1, 1) or first.corners.shape[1:] != (3, 2):
        raise InputError("a GeoTIFF needs a first unknown that is a scalar field on a 2D site, and constant in time")
    deviation = {} if first.deviation is None else {"deviation": first.deviation.ravel()}
    return first.on_mesh(view.axes), {"solution": first.values.ravel()} | deviation


def _degrees(columns: dict[str, Array], crs: str | None, line: Line | None) -> dict[str, Array]:
    """The longitude and latitude of each row, if it is on a map."""
    if crs is None or "x" not in columns:
        return {}
    points = (
        np.column_stack([columns["x"], columns["y"]]) if line is None else line[0] + np.outer(columns["x"], line[1])
    )
    return dict(zip(("lon", "lat"), earth.transformed(points, crs, earth.DEGREES).round(10).T, strict=True))


def _plain_export(result: FitRecord) -> Export:
    """For a model that does not say how to write its results."""

    def ordered(vector: Array) -> dict[str, Array]:
        return _in_order(result.model.domain, {"value": vector})

    deviation = None if result.deviation is None else ordered(result.deviation)["value"]
    samples = [ordered(sample)["value"] for sample in result.samples]
    return Export("Solution", ordered(result.solution), deviation=deviation, samples=samples)


def _uncertainty_tables(export: Export, candidates: list[dict[str, Any]] | None) -> dict[str, dict[str, Array]]:
    places = {name: column for name, column in (export.solution or {}).items() if name != "value"}
    tables = {}
    if export.deviation is not None:
        tables["deviation.csv"] = places | {"deviation": export.deviation}
    if export.samples:
        tables["samples.csv"] = places | {f"sample_{n}": sample for n, sample in enumerate(export.samples, 1)}
    if candidates:
        tables["candidates.csv"] = {name: np.array([row[name] for row in candidates]) for name in candidates[0]}
    return tables


def _in_order(space: Any, columns: dict[str, Array]) -> dict[str, Array]:
    """Positions and `columns` on rank 0, in an order that does not depend on the number of ranks."""
    labels = space.labels()
    positions = {"index": labels} if space.points is None else dict(zip("xyz", space.points.T, strict=False))
    order = np.argsort(joined_on_root(space.comm, labels), kind="stable")
    return {name: joined_on_root(space.comm, column)[order] for name, column in (positions | columns).items()}


def write_table(path: Path, columns: dict[str, Array]) -> None:
    """Numbers in the shortest form that reads back exactly. A column of objects holds users' text."""
    with path.open("w", encoding="utf-8", newline="\n") as file:
        file.write(",".join(columns) + "\n")
        for start in range(0, len(next(iter(columns.values()))), _ROWS_AT_ONCE):
            cells = (_spelled(column[start : start + _ROWS_AT_ONCE]) for column in columns.values())
            file.write("\n".join(map(",".join, zip(*cells, strict=True))) + "\n")


def _spelled(column: Array) -> list[str]:
    """Each distinct value is formatted once: coordinates and counts repeat, and formatting is slow."""
    if column.dtype == object:
        return [*map(_as_text, column)]
    values, places = np.unique(column, return_inverse=True)
    return np.array([*map(str, values.tolist())], object)[places].tolist()


def _as_text(name: str) -> str:
    """A user's words as one cell, which no spreadsheet takes for a formula."""
    text = "'" * name.lstrip().startswith(("=", "+", "-", "@")) + name
    return '"' + text.replace('"', '""') + '"' if any(mark in text for mark in ',;"\t\r\n') else text


def _summary(result: FitRecord, export: Export, origin: Origin) -> dict[str, Any]:
    import dolfinx

    comm = result.model.range.comm
    return _plain(
        {
            "format_version": FORMAT_VERSION,
            "converged": result.converged,
            "reason": result.reason,
            "alpha": result.alpha,
            "residual_max": result.residual_max,
            "residual_rms": result.residual_rms,
            "readings": total(comm, int(result.used.sum())),
            "ranks": comm.size,
            "seconds": result.seconds,
            "warnings": [*result.warnings, *export.warnings],
            **({} if export.crs is None else {"crs": export.crs}),
            **export.facts,
            **origin.facts,
            **result.details,
            "history": result.history,
            "versions": {
                "fem_inverse": __version__,
                "python": platform.python_version(),
                "numpy": np.__version__,
                "dolfinx": dolfinx.__version__,
                "petsc": ".".join(map(str, PETSc.Sys.getVersion())),
                "mpi": " ".join([MPI.get_vendor()[0], ".".join(map(str, MPI.get_vendor()[1]))]),
            },
        }
    )


def _plain(value: Any) -> Any:
    """The same in JSON's types. JSON has no infinity, so that becomes null."""
    if isinstance(value, dict):
        return {key: _plain(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple | np.ndarray):
        return [_plain(entry) for entry in value]
    value = value.item() if isinstance(value, np.generic) else value
    return None if isinstance(value, float) and not np.isfinite(value) else value
