"""What the source and the conductivity share in time: storage, wells that start and stop, and a steady start."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import dolfinx
import numpy as np
import ufl

from fem_inverse.core.arrays import Array
from fem_inverse.core.errors import InputError
from fem_inverse.core.parallel import anywhere
from fem_inverse.fem.domain import Domain
from fem_inverse.fem.forcing import Forcing
from fem_inverse.fem.spaces import cell_values, coefficient
from fem_inverse.fem.stepping import Schedule
from fem_inverse.models.transient import TransientProblem
from fem_inverse.models.unknowns import Scalar, Unknown

STORAGE = "storage"


class SiteInTime(TransientProblem):
    """A subclass sets `forcings` first.

    Args:
        residual: A function of the forcing, u, S·∂u/∂t, m and v.
        storage: S, as any coefficient, or the `Scalar` that `unknown` has for it.
        clock: The constant that stands for t in the coefficients and the boundary values, if any does.
        initial: The state at t = 0. By default it is the steady state of that time, without wells.
    """

    forcings: list[Forcing]
    _starts_suddenly = True

    def __init__(
        self,
        domain: Domain,
        residual: Callable[..., ufl.Form],
        points: Array,
        times: Array,
        unknown: Mapping[str, Unknown],
        storage: Any,
        schedules: Sequence[Schedule] = (),
        *,
        clock: dolfinx.fem.Constant | None = None,
        initial: Any = None,
        **options: Any,
    ) -> None:
        self._clock, self._starts_steady = clock, initial is None
        self._schedules = [*schedules, *(each.wells for each in self.forcings if each.wells is not None)]
        self.storage = None if isinstance(storage, Scalar) else coefficient(domain, "the storage", storage)
        if self.storage is not None:
            values = cell_values(domain.mesh, self.storage)
            if self.storage.ufl_shape or anywhere(domain.mesh.comm, ~(np.isfinite(values) & (values > 0))):
                raise InputError("the storage must be a positive number everywhere")

        def in_time(forcing: Forcing, u: Any, rate: Any, m: Any, v: Any, t: Any) -> ufl.Form:
            return residual(forcing, u, (m[STORAGE] if self.storage is None else self.storage) * rate, m, v)

        residuals, start = [partial(in_time, each) for each in self.forcings], 0.0 if initial is None else initial
        super().__init__(domain, residuals, points, times, unknown=unknown, initial=start, **options)

    @contextmanager
    def same_steps(self) -> Iterator[None]:
        """For fits that are compared with each other."""
        self._choice.is_held = True
        try:
            yield
        finally:
            self._choice.is_held = False
