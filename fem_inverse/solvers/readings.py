"""The readings of a fit, their errors and the prior guess, checked once for every solver."""

from __future__ import annotations

from typing import Any

import numpy as np

from fem_inverse.core.arrays import Array
from fem_inverse.core.errors import InputError
from fem_inverse.core.operator import Operator
from fem_inverse.core.parallel import anywhere, largest, total

LEVELLED = "the RMS residual levelled off, above the noise level but within what chance allows"


class Readings:
    def __init__(self, model: Operator, values: Any, errors: Any, guess: Any) -> None:
        self.space, self.comm = model.range, model.range.comm
        self.measured, self.same_errors = self.space.vector(values), errors is None
        self.use(~np.isnan(self.measured))
        self.errors = np.where(self.used, self.space.vector(1.0 if errors is None else errors), 1.0)
        if anywhere(self.comm, np.isinf(self.measured)):
            raise InputError("a reading is infinite; give NaN for a missing one")
        if anywhere(self.comm, ~(np.isfinite(self.errors) & (self.errors > 0))):
            raise InputError("the error of every reading must be a positive number")
        model.expect(self.measured, self.errors)
        self.guess = model.domain.vector(model.default_guess(self.measured) if guess is None else guess)
        if anywhere(self.comm, ~np.isfinite(self.guess)):
            raise InputError("the prior guess must be finite")

    def use(self, readings: Array) -> None:
        """Fit these readings only. Their weights sum to one, and the others' are zero."""
        self.used, self.count = readings, total(self.comm, int(readings.sum()))
        if self.count == 0:
            raise InputError("there is no reading to fit")
        weights = self.space.weights * readings
        self.weights = weights / total(self.comm, weights.sum())

    def dot(self, u: Array, v: Array) -> float:
        return float(total(self.comm, u @ v))

    def peak(self, values: Array) -> float:
        return largest(self.comm, np.abs(values[self.used]))

    def rms(self, values: Array) -> float:
        return self.dot(self.weights, values**2) ** 0.5

    def chance(self) -> float:
        """By what factor the RMS of Gaussian errors passes their deviation, in one set of readings in 30,000."""
        # The cube root of χ² is very nearly normal (Wilson and Hilferty).
        variance = 2 / 9 * self.dot(self.weights, self.weights)
        return (1 - variance + 4 * variance**0.5) ** 1.5

    def unreachable(self, noise: float, bounded: bool = False) -> str:
        level = f"the noise level {noise:.4g}" if self.same_errors else "the stated errors"
        return (
            f"no solution {'within the bounds ' * bounded}meets the readings within {level}: they contradict each "
            "other or the model by more than that. Check the level, the boundary values and the coefficients, "
            "refine the mesh, or leave the noise level out to have it estimated"
        )
