"""What a model hands to the writers: plain arrays on rank 0, so that they need not know the model."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Protocol, runtime_checkable

from fem_inverse.core.arrays import Array
from fem_inverse.core.result import Result


@dataclass(frozen=True)
class MeshView:
    """Fields at the vertices of triangles or tetrahedra. The first is the unknown."""

    points: Array
    simplices: Array
    fields: dict[str, Array]
    axes: str


@dataclass(frozen=True)
class SeriesView:
    """The unknown at the times of the readings, and the first and last time at which they determine it."""

    times: Array
    values: Array
    determined: Array
    sensors: int
    like_readings: bool


@dataclass(frozen=True)
class Export:
    """`solution` holds the columns of solution.csv, or None if that would be too large.

    `write_fields` is collective, and writes the files for ParaView into a folder. `positions`, if
    given, replaces the coordinates of the readings in fit.csv.
    """

    title: str
    solution: dict[str, Array] | None
    view: MeshView | SeriesView | None = None
    write_fields: Callable[[Path], None] | None = None
    facts: dict[str, Any] = field(default_factory=dict)
    positions: dict[str, Array] | None = None


@runtime_checkable
class Exportable(Protocol):
    def export(self, result: Result) -> Export: ...
