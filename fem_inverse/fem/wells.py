"""Point sources of known rate."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from functools import lru_cache
from typing import Any

import dolfinx
import numpy as np
import ufl

from fem_inverse.core import ksp_options
from fem_inverse.core.arrays import Array, as_real
from fem_inverse.core.errors import InputError
from fem_inverse.core.matrices import multiply
from fem_inverse.core.metric import SparseMetric
from fem_inverse.core.parallel import joined, total
from fem_inverse.core.resources import Owner
from fem_inverse.core.table_space import TableSpace
from fem_inverse.fem import compat
from fem_inverse.fem.domain import Domain, Group, GroupKey
from fem_inverse.fem.places import nodes_in
from fem_inverse.fem.probes import as_points, locate, locate_inside, probe_matrix
from fem_inverse.fem.spaces import assemble
from fem_inverse.fem.variables import Variable

_KEPT_DENSITIES = 64


@dataclass(frozen=True)
class Wells:
    """Point sources of known rate. Rows may repeat a place, for a rate that changes in steps.

    Args:
        points: One row of coordinates for each.
        rates: One for each, or one for all. A positive rate injects, and a negative one pumps.
        start, end: When each runs, for a model in time. By default from t = 0 on.
    """

    points: Any
    rates: Any
    _: KW_ONLY
    start: Any = 0.0
    end: Any = np.inf

    def checked(self, domain: Domain) -> Wells:
        """With arrays that have a row for each. Collective."""
        points = as_points(domain, np.atleast_2d(self.points) if domain.dimension > 1 else self.points)
        try:
            rates, start, end = (
                np.broadcast_to(as_real(each, "the wells"), len(points)) for each in (self.rates, self.start, self.end)
            )
        except ValueError:
            raise InputError(f"{len(points)} wells need a rate, a start and an end each, or one for all") from None
        if not (np.isfinite(rates).all() and (start >= 0).all() and (end > start).all()):
            raise InputError("a well needs a finite rate, and must start at t = 0 or later, and before its end")
        return Wells(points, rates, start=start, end=end)

    @staticmethod
    def together(several: Sequence[Wells]) -> Wells:
        """Of those that were `checked`."""
        points, rates, start, end = (
            np.concatenate([getattr(each, name) for each in several]) for name in ("points", "rates", "start", "end")
        )
        return Wells(points, rates, start=start, end=end)


def is_of_points(domain: Domain, key: GroupKey) -> bool:
    """Whether the only group of this name or number is one of points. In 1D those are facets."""
    groups = domain.named(key)
    return bool(groups) and not any(group.dimension for group in groups) and domain.dimension > 1


def points_of(domain: Domain, group: Group) -> Array:
    """Those of a group of vertices, on every rank. Collective."""
    mesh, nodes = domain.mesh, nodes_in(domain, group)[:, 0]
    return np.unique(joined(mesh.comm, mesh.geometry.x[nodes, : domain.dimension]), axis=0)


def too_near(domain: Domain, sources: Array, sensors: Array, cells: float) -> Array:
    """Which sensors are within so many cells of a point source, where a mesh cannot follow the state. Collective."""
    found, sizes = locate(domain, sources), np.zeros(sources.shape)
    corners = domain.mesh.geometry.x[compat.cell_nodes(domain.mesh)[found.cells], : domain.dimension]
    sizes[found.mine] = np.ptp(corners, axis=1)
    is_near = np.zeros(len(sensors), bool)
    for source, size in zip(sources, total(domain.mesh.comm, sizes), strict=True):
        is_near |= (np.abs(sensors - source) < cells * size).all(axis=1)
    return is_near


class WellLoad(Owner):
    """The wells as a density g in the state's space, for which ∫g·v is the sum of rate × v(well).

    So a form takes them as it takes any source, upwinding included. Until `move_to`, all of them run.

    Args:
        wells: They are `checked`.
        measure: That by which the form integrates g·v.
    """

    def __init__(self, domain: Domain, wells: Wells, space: dolfinx.fem.FunctionSpace, measure: ufl.Measure) -> None:
        self.wells, self.variable = wells, Variable(dolfinx.fem.Function(space))
        self.jumps: Sequence[float] = [*wells.start, *wells.end]
        with self.building():
            self._rows = TableSpace(domain.mesh.comm, wells.points)
            self._probe = self.own(probe_matrix(space, locate_inside(domain, wells.points, "wells"), self._rows))
            mass = assemble(ufl.TrialFunction(space) * ufl.TestFunction(space) * measure)
            self._mass = self.own(SparseMetric(mass, ksp_options.krylov("cg", "jacobi")))
            self._density = lru_cache(_KEPT_DENSITIES)(self._worked_out)
            self._run(np.ones(len(wells.rates), bool))
            self.variable.load()

    def _worked_out(self, running: bytes) -> Array:
        rates = self.wells.rates * np.frombuffer(running, bool)
        return self._mass.solve(multiply(self._probe, self._rows.vector(rates), transpose=True))

    def _run(self, running: Array) -> None:
        if (mark := running.tobytes()) != self.variable.mark:
            self.variable.set(self._density(mark), mark)

    def move_to(self, time: float) -> None:
        self._run((self.wells.start < time) & (time <= self.wells.end))
