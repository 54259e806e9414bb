"""Lower and upper bounds on the unknown."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np

from fem_inverse.core.arrays import Array
from fem_inverse.core.errors import InputError
from fem_inverse.core.operator import Operator
from fem_inverse.core.parallel import anywhere
from fem_inverse.core.space import Space


@dataclass(frozen=True)
class Bounds:
    """This rank's entries of each. They are infinite where there is no bound."""

    lower: Array
    upper: Array

    @staticmethod
    def of(model: Operator, lower: Any, upper: Any) -> Bounds | None:
        space, own = model.domain, model.default_bounds()
        lower, upper = own.get("lower") if lower is None else lower, own.get("upper") if upper is None else upper
        if lower is None and upper is None:
            return None
        low, high = space.vector(-np.inf if lower is None else lower), space.vector(np.inf if upper is None else upper)
        if anywhere(space.comm, ~((low <= high) & (low < np.inf) & (high > -np.inf))):
            raise InputError("the lower bound must be a number that is not above the upper one")
        return Bounds(low, high)

    @staticmethod
    def none(space: Space) -> Bounds:
        return Bounds(space.vector(-np.inf), space.vector(np.inf))

    def exist(self, comm: MPI.Comm) -> bool:
        return anywhere(comm, np.isfinite(self.lower) | np.isfinite(self.upper))

    def clip(self, x: Array) -> Array:
        return np.clip(x, self.lower, self.upper)

    def free(self, x: Array, descent: Array) -> Array:
        """The entries that are not pressed against a bound."""
        return ~(((x <= self.lower) & (descent <= 0)) | ((x >= self.upper) & (descent >= 0)))
