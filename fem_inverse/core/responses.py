"""What the sensors read of a unit point source, wherever it may be."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol, runtime_checkable

from fem_inverse.core.arrays import Array
from fem_inverse.core.pieces import Pieces


@dataclass(frozen=True)
class Responses:
    """This rank's part of the region that is searched.

    Attributes:
        pieces: The region. Each piece lies in one cell, which is its parent.
        values: A row for each of their points, and a column for each reading.
        within: Gives such rows for any points, from their cells. It is None if they are linear in each piece.
        cell_sizes: The extent of each cell along each axis.
        degree: That of the elements.
    """

    pieces: Pieces
    values: Array
    within: Callable[[Array, Array], Array] | None
    cell_sizes: Array
    degree: int


@runtime_checkable
class HasResponses(Protocol):
    """A linear model of a source field, in which point sources can be sought. Both methods are collective."""

    # How many numbers one source has: its rate, and its place in the region.
    freedom: int

    @property
    def background(self) -> Array: ...

    def responses(self, readings: Array) -> Responses:
        """For these entries of the whole vector of readings, in the order of the ranks."""

    def field(self, cells: Array, points: Array, rates: Array) -> Array:
        """The unknown that stands for point sources. Each rank gives those in its own cells."""
