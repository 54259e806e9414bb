"""Models and priors written out as sparse entries, so that a solver can put them into one larger matrix."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol, runtime_checkable

import numpy as np
from petsc4py import PETSc

from fem_inverse.core.arrays import Array


@dataclass(frozen=True)
class Entries:
    """This rank's share of a matrix, by global row and column. Entries in the same place add up."""

    rows: Array
    columns: Array
    values: Array

    @staticmethod
    def of(matrix: PETSc.Mat, factors: Array | None = None) -> Entries:
        """Of this rank's rows, each times its factor."""
        starts, columns, values = matrix.getValuesCSR()
        rows = np.repeat(np.arange(len(starts) - 1), np.diff(starts))
        values = values if factors is None else values * factors[rows]
        return Entries(rows + matrix.getOwnershipRange()[0], columns.astype(np.int64), values)

    @staticmethod
    def added(parts: Sequence[Entries]) -> Entries:
        return Entries(*(np.concatenate([vars(part)[name] for part in parts]) for name in vars(parts[0])))


@dataclass(frozen=True)
class SparseForm:
    """A derivative as probe · system⁻¹ · load. This rank owns `states` of the system's unknowns."""

    probe: Entries
    system: Entries
    load: Entries
    states: int


@runtime_checkable
class HasSparseForm(Protocol):
    """A model that solves an equation. The interior-point method then takes any number of readings."""

    def sparse_form(self, x: Array) -> SparseForm | None:
        """Of the derivative at x, or None if this instance has none."""


@dataclass(frozen=True)
class Penalty:
    """The sum Σₖ |Bₖ·x[indicesₖ]| over this rank's terms k, with the Euclidean norm of each small product.

    Attributes:
        blocks: Each term's matrix Bₖ, which includes its measure.
        indices: The global index of each of its columns. Those of one term differ.
        measures: The volume that each term stands for.
    """

    blocks: Array
    indices: Array
    measures: Array

    @staticmethod
    def added(parts: Sequence[Penalty], size: int) -> Penalty:
        """Of vectors of this size. Small terms are filled up with zeros, at indices that they do not have."""
        rows, width = np.max([part.blocks.shape[1:] for part in parts], axis=0)
        blocks = [
            np.pad(p.blocks, ((0, 0), (0, rows - p.blocks.shape[1]), (0, width - p.blocks.shape[2]))) for p in parts
        ]
        indices = []
        for part in parts:
            near = (part.indices[:, :1] + np.arange(width)) % size
            is_taken = (near[:, :, None] == part.indices[:, None]).any(axis=2)
            spare = np.take_along_axis(near, np.argsort(is_taken, axis=1, kind="stable"), axis=1)
            indices.append(np.hstack([part.indices, spare])[:, :width])
        return Penalty(np.concatenate(blocks), np.concatenate(indices), np.concatenate([p.measures for p in parts]))
