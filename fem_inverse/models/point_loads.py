"""The right-hand sides of the adjoint equations of sensors that a model does not have."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import dolfinx
import numpy as np

from fem_inverse.core.arrays import Array
from fem_inverse.core.matrices import multiply
from fem_inverse.fem.domain import Domain
from fem_inverse.fem.observation import Observation

_BLOCK = 64


def point_loads(domain: Domain, space: dolfinx.fem.FunctionSpace, points: Any) -> Iterator[Array]:
    """Blocks with a column for each point in turn, whose product with a state is its value there. Collective."""
    with Observation(domain, space, points) as seen:
        count, mine = seen.readings.size, seen.readings.labels()
        for start in range(0, count, _BLOCK):
            units = mine[:, None] == np.arange(start, min(start + _BLOCK, count))
            yield multiply(seen.probe, units.astype(float), transpose=True)
