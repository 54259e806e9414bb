"""A flow in PETSc's TS."""

from __future__ import annotations

from typing import Any

import numpy as np
from petsc4py import PETSc

from fem_inverse.core.arrays import Array
from fem_inverse.core.errors import EvaluationError, LinearSolveError
from fem_inverse.core.ksp_options import default_options
from fem_inverse.core.matrices import Shell, shell_matrix
from fem_inverse.core.parallel import total
from fem_inverse.core.resources import Owner
from fem_inverse.solvers.flows.systems import Regularised

# If the step at most doubles, so does the time, and the stop by the discrepancy is never far overshot.
_ADAPTIVE = {"ts_adapt_type": "basic", "ts_adapt_clip": "0.1,2"}
_NEWTON = {"snes_linesearch_type": "basic", "ksp_type": "preonly", "pc_type": "python"}
INTEGRATORS: dict[str, dict[str, Any]] = {
    # Both flows soon trail a slowly moving equilibrium. Only an implicit method's steps can then grow with the time.
    "implicit": {"ts_type": "bdf", "ts_bdf_order": 3, **_ADAPTIVE, **_NEWTON},
    "adaptive": {"ts_type": "rk", "ts_rk_type": "3bs", **_ADAPTIVE},
    "rk4": {"ts_type": "rk", "ts_rk_type": "4", "ts_adapt_type": "none"},
    "euler": {"ts_type": "euler", "ts_adapt_type": "none"},
}


class Stepper(Owner):
    """`PETSC_OPTIONS` with the prefix -flow_ override the integrator's settings."""

    def __init__(self, system: Regularised, start: Array, integrator: str, step: float, end: float) -> None:
        self.system, comm = system, system.domain.comm
        self.remembers = integrator == "implicit"
        self._vector = self.own(PETSc.Vec().createWithArray(start, comm=comm))
        self._allowed, self._scope = self.own(self._vector.duplicate()), self.own(Owner())
        self.ts = ts = self.own(PETSc.TS().create(comm))
        ts.setOptionsPrefix("flow_")
        ts.setRHSFunction(self._velocity, self.own(self._vector.duplicate()))
        ts.setTimeStep(min(step, end))
        ts.setMaxTime(end)
        ts.setMaxSteps(2**31 - 1)
        ts.setMaxStepRejections(30)
        ts.setMaxSNESFailures(-1)
        ts.setErrorIfStepFails(False)
        ts.setExactFinalTime(PETSc.TS.ExactFinalTime.MATCHSTEP)
        ts.setSolution(self._vector)
        with default_options("flow_", INTEGRATORS[integrator]):
            if integrator == "implicit":
                # Only the preconditioner, which is the inverse, is ever applied.
                ts.setIJacobian(self._jacobian, self.own(shell_matrix(comm, (len(start),) * 2, np.copy, np.copy)))
                ts.setIFunction(self._rate, self.own(self._vector.duplicate()))
            ts.setFromOptions()
            if integrator == "implicit":
                self._inverse, snes = Shell(np.copy, np.copy), self.own(ts.getSNES())
                snes.setConvergenceTest(self._settled)
                self.own(self.own(snes.getKSP()).getPC()).setPythonContext(self._inverse)
            ts.setUp()

    def _velocity(self, _: PETSc.TS, time: float, u: PETSc.Vec, out: PETSc.Vec) -> None:
        try:
            with np.errstate(over="ignore", invalid="ignore"):
                out.array_w[:] = self.system.velocity(time, u.array_r)
        except (EvaluationError, LinearSolveError):
            out.array_w[:] = np.inf  # an adaptive integrator then takes a shorter step

    def _rate(self, _: PETSc.TS, time: float, u: PETSc.Vec, rate: PETSc.Vec, out: PETSc.Vec) -> None:
        rate.copy(out)

    def _jacobian(self, _: PETSc.TS, time: float, u: PETSc.Vec, rate: PETSc.Vec, shift: float, *matrices: Any) -> None:
        self._scope.close()
        self._inverse.forward = self.system.shifted_inverse(time, u.array_r, shift, self._scope)

    def _settled(self, snes: PETSc.SNES, iteration: int, _: Any) -> int:
        """Newton's method has done enough once its update is well below the error that a step may make.

        So must be the update that the true residual still calls for, whatever solver made the last one.
        """
        reasons = PETSc.SNES.ConvergedReason
        if iteration == 0:
            return reasons.ITERATING

        def is_small(update: Array) -> bool:
            shares = update / self._allowed.array_r
            return bool(total(self.system.domain.comm, shares @ shares) <= 0.3**2 * self._vector.getSize())

        with Owner() as scope:
            update, residual = (scope.own(each).array_r for each in (snes.getSolutionUpdate(), snes.getFunction()[0]))
            if is_small(update) and is_small(self._inverse.forward(residual)):
                return reasons.CONVERGED_SNORM_RELATIVE
        return reasons.ITERATING if iteration < 8 else reasons.DIVERGED_MAX_IT

    @property
    def time(self) -> float:
        return float(self.ts.getTime())

    @property
    def vector(self) -> Array:
        return self._vector.array_r.copy()

    @property
    def step(self) -> float:
        """The length of the next one."""
        return float(self.ts.getTimeStep())

    def restart(self, time: float, vector: Array, step: float) -> None:
        """Go on from here, with no memory of earlier steps."""
        self._vector.array_w[:] = vector
        self.ts.setTime(time)
        self.ts.setTimeStep(step)
        self.ts.restartStep()

    def advance(self) -> bool:
        """Take one step. False if the integrator gave up."""
        self._allowed.array_w[:] = self.system.tolerance * self.system.sizes(self.time, self.vector)
        self.ts.setTolerances(rtol=0.0, atol=self._allowed)
        try:
            self.ts.step()
        except PETSc.Error as error:
            if error.__cause__ is not None:
                raise error.__cause__ from None  # petsc4py wraps what a callback raised
            return False
        return bool(self.ts.getConvergedReason() >= 0)
