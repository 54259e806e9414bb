"""What is seen of a state: its values at sensors, or at every node."""

from __future__ import annotations

from typing import Any

import dolfinx
import numpy as np

from fem_inverse.core.matrices import sparse_matrix
from fem_inverse.core.resources import Owner
from fem_inverse.core.space import Space
from fem_inverse.core.table_space import TableSpace
from fem_inverse.fem.domain import Domain
from fem_inverse.fem.probes import as_points, locate_inside, probe_matrix
from fem_inverse.fem.spaces import LagrangeSpace


class Observation(Owner):
    """The space of the `readings`, and the `probe` matrix that takes a state to them.

    With no points the readings are a field. `plain` is that field's L² space, if one is at hand.
    """

    def __init__(
        self, domain: Domain, space: dolfinx.fem.FunctionSpace, points: Any, plain: LagrangeSpace | None = None
    ) -> None:
        self.readings: Space
        comm = domain.mesh.comm
        if points is None:
            self.readings = plain if plain is not None and plain.is_whole else self.own(LagrangeSpace(domain, space))
            rows = np.arange(self.readings.local_size + 1)
            self.probe = self.own(
                sparse_matrix(comm, len(rows) - 1, rows, rows[:-1] + self.readings.offset, np.ones(len(rows) - 1))
            )
            return
        points = as_points(domain, points)
        location = locate_inside(domain, points)
        self.readings = TableSpace(comm, points)
        self.probe = self.own(probe_matrix(space, location, self.readings))
