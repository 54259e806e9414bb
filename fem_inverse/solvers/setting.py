"""The model, the readings, the prior's space and the bounds of a fit, checked once for every minimiser."""

from __future__ import annotations

from typing import Any

import numpy as np

from fem_inverse.core.arrays import Array
from fem_inverse.core.between import Between, middles
from fem_inverse.core.errors import InputError
from fem_inverse.core.operator import Operator
from fem_inverse.core.parallel import anywhere, largest, total
from fem_inverse.core.space import Space
from fem_inverse.priors.bounds import Bounds


def measured_values(space: Space, values: Any) -> tuple[Array, tuple[Array, Array] | None]:
    """The readings, and their ends if any is an interval. That then has its middle, or its finite end."""
    if not isinstance(values, Between):
        return space.vector(values), None
    low, high = space.vector(values.low), space.vector(values.high)
    if anywhere(space.comm, (low > high) | (low == np.inf) | (high == -np.inf) | (np.isnan(low) != np.isnan(high))):
        raise InputError("each interval needs a low end that is not above its high end; a missing one has two NaN")
    return middles(low, high), (low, high) if anywhere(space.comm, low < high) else None


class Setting:
    """`domain` is the model's, or the same vectors with another prior."""

    # The part of G that choosing the prior has worked out already.
    columns: Any = None

    def __init__(
        self, model: Operator, values: Any, errors: Any = None, guess: Any = None, bounds: Bounds | None = None
    ) -> None:
        self.model, self.domain, self.space, self.comm = model, model.domain, model.range, model.range.comm
        self.measured, self.limits = measured_values(self.space, values)
        self.bounds, self.same_errors, self.has_own_guess = bounds, errors is None, guess is None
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

    def parts(self) -> dict[str, Any]:
        """What a minimiser's own view of the setting starts from."""
        readings = "measured limits errors same_errors used count weights"
        names = f"model domain space comm {readings} guess has_own_guess bounds columns"
        return {name: getattr(self, name) for name in names.split()}

    def use(self, readings: Array) -> None:
        """Fit these readings only. Their weights sum to one, and the others' are zero."""
        self.used, self.count = readings, total(self.comm, int(readings.sum()))
        if self.count == 0:
            raise InputError("there is no reading to fit")
        weights = self.space.weights * readings
        self.weights = weights / total(self.comm, weights.sum())

    def nearest(self, fitted: Array) -> Array:
        """The readings; of an interval, the value that is nearest to the fitted one."""
        return self.measured if self.limits is None else np.clip(fitted, *self.limits)

    def binding(self, fitted: Array) -> Array:
        """The readings in use, but for intervals that the fitted value lies well within."""
        low, high = self.limits or (fitted, fitted)
        return self.used & ~((low < fitted) & (fitted < high))

    def solution(self, point: Any) -> Array:
        return point.solution

    def fitted(self, point: Any) -> Array:
        return point.predicted

    def residual(self, fitted: Array) -> Array:
        return np.where(self.used, (self.nearest(fitted) - fitted) / self.errors, 0.0)

    def dot(self, u: Array, v: Array) -> float:
        return float(total(self.comm, u @ v))

    def peak(self, values: Array) -> float:
        return largest(self.comm, np.abs(values[self.used]))

    def rms(self, values: Array) -> float:
        return self.dot(self.weights, values**2) ** 0.5

    def keeps_bounds(self, x: Array) -> bool:
        return self.bounds is None or not anywhere(self.comm, self.bounds.clip(x) != x)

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
