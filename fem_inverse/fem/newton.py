"""Newton's method for a state, by PETSc's SNES with a line search."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from fem_inverse.core.arrays import Array
from fem_inverse.core.callbacks import unwrapped
from fem_inverse.core.ksp_options import default_options
from fem_inverse.core.matrices import Shell, shell_matrix
from fem_inverse.core.parallel import anywhere
from fem_inverse.core.resources import Owner
from fem_inverse.fem.systems import System

_MOST_STEPS = 100
# The last step, as a share of the state: what is aimed at, and what will do where rounding stops the progress.
_SETTLED, _STUCK = 1e-10, 1e-7
_REASONS = PETSc.SNES.ConvergedReason


class Newton(Owner):
    """The steps are solved by the equation's own checked solver, and it ends on their size, which has no unit.

    Args:
        residual, system: Give those of a state. `system` is only asked of the state that `residual` had last.
        search: PETSc's name of the line search. `PETSC_OPTIONS` under the prefix nonlinear_ override it.
    """

    def __init__(
        self, comm: MPI.Comm, size: int, residual: Callable[[Array], Array], system: Callable[[], System], search: str
    ) -> None:
        self._comm, self._residual, self._system = comm, residual, system
        # The line search applies the Jacobian only to the step, whose image is known.
        jacobian = self.own(shell_matrix(comm, (size, size), self._image, self._image))
        self._x, image = (self.own(vector) for vector in jacobian.createVecs())
        self._snes = snes = self.own(PETSc.SNES().create(comm))
        snes.setOptionsPrefix("nonlinear_")
        snes.setFunction(self._function, image)
        snes.setJacobian(lambda *_: None, jacobian)
        options = {"snes_linesearch_type": search, "snes_max_it": _MOST_STEPS, "snes_max_funcs": 10**6, "snes_stol": 0}
        # Before 3.24, PETSc cuts every step to a length of 1e8, whatever its unit.
        options |= {"snes_linesearch_maxstep": 1e300} if PETSc.Sys.getVersion() < (3, 24) else {}
        with default_options("nonlinear_", options | {"ksp_type": "preonly", "pc_type": "python"}), Owner() as scope:
            snes.setFromOptions()
            scope.own(scope.own(snes.getKSP()).getPC()).setPythonContext(Shell(self._step, self._step))
        snes.setConvergenceTest(self._verdict)

    def solve(self, start: Array) -> Array | None:
        """None if it finds no solution. Afterwards `system` gives that of a state within rounding of the answer."""
        self._found: Array | None = None
        self._error: Exception | None = None
        self._at, self._load = start, self._residual(start)
        if anywhere(self._comm, ~np.isfinite(self._load)):
            return None
        # One measure of the residual serves the whole way.
        self._first, self._scale, self._last = self._system().weighing(), 0.0, np.inf
        self._x.array_w[:] = start
        with unwrapped():
            self._snes.solve(None, self._x)
        if self._error is not None:
            raise self._error
        if self._found is None and self._last <= _STUCK * self._scale:
            return self._target
        return self._found

    def _function(self, _: PETSc.SNES, x: PETSc.Vec, image: PETSc.Vec) -> None:
        if self._found is None and self._error is None and anywhere(self._comm, x.array_r != self._at):
            self._at = x.array_r.copy()
            self._load = self._residual(self._at)
        image.array_w[:] = self._first(self._load)

    def _image(self, _: Array) -> Array:
        return self._right

    def _step(self, right: Array) -> Array:
        self._right = right.copy()
        try:
            system = self._system()
            step = system.solve(self._load)
        except Exception as error:  # PETSc would be left with locked vectors
            self._error = error
            return np.zeros(len(right))
        size, self._target = system.size(step), self._at - step
        self._scale = system.size(self._at)
        if size <= _SETTLED * self._scale or self._last <= size <= _STUCK * self._scale:
            self._found = self._target
        self._last = size
        return step if self._found is None and size < np.inf else np.zeros(len(right))

    def _verdict(self, _: PETSc.SNES, steps: int, norms: Any) -> int:
        if self._found is not None:
            return _REASONS.CONVERGED_SNORM_RELATIVE
        return _REASONS.DIVERGED_LINEAR_SOLVE if self._error or (steps and self._last == np.inf) else _REASONS.ITERATING
