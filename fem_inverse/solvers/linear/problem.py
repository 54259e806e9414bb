"""A linear fit, restated in the space of the readings.

With M the Gram matrix of the prior, every minimiser has the form x = guess + M⁻¹Kᵀq, for one
coefficient q to a reading. Its prediction is u = Gq with G = K M⁻¹ Kᵀ, and ‖x − guess‖² = qᵀu.
So the solvers work with q and u alone. Each row of K is first divided by its reading's error.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from fem_inverse.core.arrays import Array, by_row
from fem_inverse.core.errors import InputError
from fem_inverse.core.journal import Labels, Stage, journal_of
from fem_inverse.core.matrices import multiply
from fem_inverse.core.operator import LinearOperator
from fem_inverse.core.parallel import anywhere, joined, total
from fem_inverse.solvers.minimiser import Point
from fem_inverse.solvers.setting import Setting


class Problem(Setting):
    """A copy of `setting`, for its own linear model or for the tangent `model`."""

    model: LinearOperator

    def __init__(self, setting: Setting, model: LinearOperator | None = None) -> None:
        vars(self).update(setting.parts(), model=model or setting.model, limits=None)
        self.centre(self.guess)

    def centre(self, guess: Array) -> None:
        """Measure the unknown from `guess`, and the data from its prediction."""
        self.guess = guess
        self.start = self.model(guess) if anywhere(self.comm, guess) else self.model.background
        self.data = np.where(np.isnan(self.measured), 0.0, (self.measured - self.start) / self.errors)

    def restate(self, setting: Setting, measured: Array, factors: Array) -> float:
        """Fit other values, with `factors` on the weights. Returns the sum by which those were divided."""
        self.measured, weights = measured, setting.weights * factors
        self.use(weights > 0)
        self.weights = weights / (share := float(total(self.comm, weights.sum())))
        self.data = np.where(self.used, (measured - self.start) / self.errors, 0.0)
        return share

    def stage(self, name: str, *key: float | None, **layouts: Labels) -> Stage:
        """A stage for checkpoints, which also goes by this problem's data."""
        return Stage(self.comm, name, lambda: [self.count, self.rms(self.data), *key], **layouts)

    def representers(self, coefficients: Array) -> Array:
        if self.domain.metric is self.model.domain.metric:
            # A model may know a short cut for its own prior.
            return self.model.representers(coefficients / by_row(self.errors, coefficients))
        return self.domain.riesz(self.transposed(coefficients))

    def transposed(self, coefficients: Array) -> Array:
        return multiply(self.model.matrix, coefficients / by_row(self.errors, coefficients), transpose=True)

    def sample(self, most: int) -> None:
        """Use no more than so many readings, picked by a seeded draw."""
        draws = np.where(self.used, self.draws(0), np.inf)
        self.use(self.used & (draws <= np.sort(joined(self.comm, np.sort(draws)[:most]))[:most][-1]))

    def least_noise(self) -> float:
        """The model's own error, as its share of the largest datum. The rules for α go by the first misfit."""
        return self.model.least_noise * self.peak(self.data)

    def ridge(self, alpha: float) -> Array:
        """That of the least-squares fit."""
        return np.divide(alpha, self.weights, out=np.full(len(self.used), np.inf), where=self.used)

    def solution(self, point: Point) -> Array:
        return self.guess + self.representers(point.coefficients) if point.solution is None else point.solution

    def fitted(self, point: Point) -> Array:
        return self.start + self.errors * point.predicted

    def observe(self, block: Array) -> Array:
        return multiply(self.model.matrix, block) / by_row(self.errors, block)

    def predict(self, coefficients: Array) -> Array:
        """G times a vector or a block."""
        return self.observe(self.representers(coefficients))

    @cached_property
    def _identities(self) -> Array:
        space, journal = self.space, journal_of(self.comm)
        if journal and journal.store.draws_by_label:
            return space.labels()
        if (identities := space.identities()) is None:
            # Readings with no place differ by their rows of K.
            rows = space.gather(multiply(self.model.matrix, self.domain.random(0)))
            identities = np.argsort(np.argsort(rows, kind="stable"))[space.owned]
        return identities

    def draws(self, seed: int) -> Array:
        """Uniform noise in [−1, 1) that stays with each reading, in whatever order they came."""
        return self.space.random(seed, self._identities)

    def probes(self, count: int) -> Array:
        """Seeded random signs on the readings in use, for estimates of traces."""
        return np.sign([self.draws(seed) for seed in range(count)]).T * self.used[:, None]

    @cached_property
    def scale(self) -> float:
        """A typical diagonal entry of G. It has the units of α, and frees every tolerance from them."""
        probes = np.column_stack([self.probes(3), self.used])
        probes[:, -1] /= np.sqrt(self.count)
        representers = self.representers(probes)
        squares = total(self.comm, np.sum(representers * self.domain.gram(representers)))
        if not squares > 0:
            raise InputError("no reading depends on the unknown; do all sensors sit where the value is fixed?")
        return float(squares) / (3 * self.count + 1)

    def point(self, alpha: float, q: Array, u: Array, misfit: float, **details: Any) -> Point:
        return Point(alpha, misfit, max(self.dot(q, u), 0.0) ** 0.5, u, details, q)
