"""A linear fit, restated in the space of the readings.

With M the Gram matrix of the prior, every minimiser has the form x = guess + M⁻¹Kᵀq, for one
coefficient q to a reading. Its prediction is u = Gq with G = K M⁻¹ Kᵀ, and ‖x − guess‖² = qᵀu.
So the solvers work with q and u alone. Each row of K is first divided by its reading's error.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from fem_inverse.core.arrays import Array, by_row
from fem_inverse.core.errors import InputError
from fem_inverse.core.matrices import multiply
from fem_inverse.core.operator import LinearOperator
from fem_inverse.core.parallel import anywhere, largest, total


@dataclass
class Point:
    """The minimiser for one α. `misfit` is measured in the norm of the data term."""

    alpha: float
    coefficients: Array
    predicted: Array
    misfit: float
    norm: float
    details: dict[str, Any] = field(default_factory=dict)

    def record(self) -> dict[str, Any]:
        return {"alpha": self.alpha, "misfit": self.misfit, "norm": self.norm, **self.details}


class Stalled(Exception):
    """A solver or a rule could go no further than `point`. The message is for the user."""

    def __init__(self, reason: str, point: Point) -> None:
        super().__init__(reason)
        self.point = point


class Problem:
    """A model, its readings, their errors and the prior guess."""

    def __init__(self, model: LinearOperator, values: Any, errors: Any = None, guess: Any = None) -> None:
        self.model, self.space, self.comm = model, model.range, model.range.comm
        self.measured, self.same_errors = self.space.vector(values), errors is None
        self.use(~np.isnan(self.measured))
        self.errors = np.where(self.used, self.space.vector(1.0 if errors is None else errors), 1.0)
        if anywhere(self.comm, np.isinf(self.measured)):
            raise InputError("a reading is infinite; give NaN for a missing one")
        if anywhere(self.comm, ~(np.isfinite(self.errors) & (self.errors > 0))):
            raise InputError("the error of every reading must be a positive number")
        self.guess = model.domain.vector(model.default_guess(self.measured) if guess is None else guess)
        if anywhere(self.comm, ~np.isfinite(self.guess)):
            raise InputError("the prior guess must be finite")
        self.start = model(self.guess) if anywhere(self.comm, self.guess) else model.background
        self.data = np.where(self.used, (self.measured - self.start) / self.errors, 0.0)

    def use(self, readings: Array) -> None:
        """Fit these readings only. Their weights sum to one, and the others' are zero."""
        self.used, self.count = readings, total(self.comm, int(readings.sum()))
        if self.count == 0:
            raise InputError("there is no reading to fit")
        weights = self.space.weights * readings
        self.weights = weights / total(self.comm, weights.sum())

    def representers(self, coefficients: Array) -> Array:
        return self.model.representers(coefficients / by_row(self.errors, coefficients))

    def observe(self, block: Array) -> Array:
        return multiply(self.model.matrix, block) / by_row(self.errors, block)

    def predict(self, coefficients: Array) -> Array:
        """G times a vector or a block."""
        return self.observe(self.representers(coefficients))

    def dot(self, u: Array, v: Array) -> float:
        return float(total(self.comm, u @ v))

    def peak(self, values: Array) -> float:
        return largest(self.comm, np.abs(values[self.used]))

    def rms(self, values: Array) -> float:
        return self.dot(self.weights, values**2) ** 0.5

    def probes(self, count: int) -> Array:
        """Seeded random signs on the readings in use, for estimates of traces."""
        return np.sign([self.space.random(seed) for seed in range(count)]).T * self.used[:, None]

    @cached_property
    def scale(self) -> float:
        """A typical diagonal entry of G. It has the units of α, and frees every tolerance from them."""
        probes = np.column_stack([self.probes(3), self.used])
        probes[:, -1] /= np.sqrt(self.count)
        representers = self.representers(probes)
        squares = total(self.comm, np.sum(representers * self.model.domain.gram(representers)))
        if not squares > 0:
            raise InputError("no reading depends on the unknown; do all sensors sit where the value is fixed?")
        return float(squares) / (3 * self.count + 1)

    def point(self, alpha: float, q: Array, u: Array, misfit: float, **details: Any) -> Point:
        return Point(alpha, q, u, misfit, max(self.dot(q, u), 0.0) ** 0.5, details)

    def unreachable(self, noise: float) -> str:
        level = f"the noise level {noise:.4g}" if self.same_errors else "the stated errors"
        return (
            f"no solution meets the readings within {level}: they contradict each other or the model by "
            "more than that. Check the level, the boundary values and the coefficients, refine the mesh, "
            "or leave the noise level out to have it estimated"
        )
