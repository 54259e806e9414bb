"""What a model hands to the writers: plain arrays on rank 0, so that they need not know the model."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Protocol, runtime_checkable

import numpy as np

from fem_inverse.core.arrays import Array
from fem_inverse.core.pieces import Pieces
from fem_inverse.records.fit import FitRecord
from fem_inverse.records.scan import Activity


@dataclass(frozen=True)
class MeshView:
    """Fields at the vertices of triangles or tetrahedra. The first is the unknown.

    In 3D it has only the tetrahedra that touch the three planes through `centre`.
    """

    points: Array
    simplices: Array
    fields: dict[str, Array]
    axes: str
    centre: Array | None = field(default=None, kw_only=True)


@dataclass(frozen=True)
class InterfaceView(MeshView):
    """The fields are an interface's depth and elevation. A buried body has a reference depth."""

    reference_depth: float | None


@dataclass(frozen=True)
class SeriesView:
    """The unknown at the times of the readings, and the first and last time at which they determine it."""

    times: Array
    values: Array
    determined: Array
    sensors: int
    like_readings: bool


@dataclass(frozen=True)
class ImageView:
    """The activity and any attenuation map on its grid, whether that map was estimated, and the views' angles."""

    activity: Activity
    attenuation: Array | None
    estimated: bool
    angles: Array


@dataclass(frozen=True)
class FieldView:
    """A field on simplices that share no corners, so that it may jump between them. They may be facets.

    `corners` is indexed by simplex, corner and axis; `values` and `deviation` by time, component, simplex and
    corner. With `centre`, there are only the tetrahedra that touch the three planes through it.
    """

    name: str
    corners: Array
    values: Array
    centre: Array | None
    times: Array | None = None
    deviation: Array | None = None
    logarithmic: bool = False

    def on_mesh(self, axes: str) -> MeshView:
        """Its first component at its first time."""
        count, corners, dimension = self.corners.shape
        simplices, fields = np.arange(count * corners).reshape(count, corners), {self.name: self.values[0, 0].ravel()}
        return MeshView(self.corners.reshape(-1, dimension), simplices, fields, axes, centre=self.centre)


@dataclass(frozen=True)
class HistoryView:
    """An unknown number over time."""

    name: str
    times: Array
    values: Array
    deviation: Array | None
    samples: Sequence[Array]
    logarithmic: bool


@dataclass(frozen=True)
class UnknownsView:
    """Any unknowns of a PDE but its numbers, which are in the summary, and the parts of its state.

    `box` has the mesh's lowest and highest corner, and `outline` the ends of each edge of a 2D mesh's boundary.
    `reads_state` tells whether the readings are values of a scalar, steady state at sensors.
    """

    unknowns: Sequence[FieldView | HistoryView]
    states: Sequence[FieldView]
    axes: str
    box: Array
    outline: Array | None
    reads_state: bool


@dataclass(frozen=True)
class SourceMaps:
    """By how much χ² exceeds the fit's if one of its point sources is moved to a place. All but `by_cell` is on rank 0.

    Attributes:
        level: The excess at the rim of the 95% confidence region.
        by_cell: The least excess in each of this rank's cells, which is infinite outside the region.
        table: A row for each vertex of the region: its coordinates, its excess, and the rate of a source there.
        overview: The region, with the excess as the last column of its points. A solid one comes as three cuts.
        close_ups: The same around each source, on finer simplices.
    """

    level: float
    by_cell: Array
    table: Array | None = None
    overview: Sequence[Pieces] = ()
    close_ups: Sequence[Sequence[Pieces]] = ()


@dataclass(frozen=True)
class PointsView:
    """`box` and `outline` are as in `UnknownsView`. The sources themselves are in the summary."""

    maps: SourceMaps
    axes: str
    box: Array
    outline: Array | None


@dataclass(frozen=True)
class Export:
    """`solution` holds the columns of solution.csv, or None if that would be too large.

    `write_fields` is collective, and writes the files for ParaView into a folder. `positions`, if
    given, replaces the coordinates of the readings in fit.csv, and `order` is then that of its rows.
    `deviation` and each of `samples` have the rows of `solution`. With `logarithmic`, the deviation is that
    of the value's natural logarithm. `tables` holds the columns of any further CSV files, by their names.
    `crs` is the map that x and y are on. With `points`, the solution lists point sources, and `view` serves for
    the state alone.
    """

    title: str
    solution: dict[str, Array] | None
    view: MeshView | SeriesView | ImageView | UnknownsView | None = None
    write_fields: Callable[[Path], None] | None = None
    facts: dict[str, Any] = field(default_factory=dict)
    positions: dict[str, Array] | None = None
    order: Array | None = None
    warnings: Sequence[str] = ()
    deviation: Array | None = None
    samples: Sequence[Array] = ()
    logarithmic: bool = False
    tables: dict[str, dict[str, Array]] = field(default_factory=dict)
    crs: str | None = None
    points: PointsView | None = None


@runtime_checkable
class Exportable(Protocol):
    def export(self, result: FitRecord) -> Export: ...
