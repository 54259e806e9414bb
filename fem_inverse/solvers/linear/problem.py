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
from fem_inverse.core.journal import Labels, Stage, journal_of
from fem_inverse.core.matrices import multiply
from fem_inverse.core.operator import LinearOperator
from fem_inverse.core.parallel import anywhere, total
from fem_inverse.solvers.readings import Readings


@dataclass
class Point:
    """The minimiser for one α. `misfit` is measured in the norm of the data term.

    `solution` is there where the coefficients do not give it.
    """

    alpha: float
    coefficients: Array
    predicted: Array
    misfit: float
    norm: float
    details: dict[str, Any] = field(default_factory=dict)
    solution: Array | None = None

    def record(self) -> dict[str, Any]:
        return {"alpha": self.alpha, "misfit": self.misfit, "norm": self.norm, **self.details}


class Stalled(Exception):
    """A solver or a rule could go no further than `point`. The message is for the user."""

    def __init__(self, reason: str, point: Point) -> None:
        super().__init__(reason)
        self.point = point


class Problem(Readings):
    """A model, its readings, their errors and the prior guess."""

    def __init__(self, model: LinearOperator, values: Any, errors: Any = None, guess: Any = None) -> None:
        super().__init__(model, values, errors, guess)
        self.model = model
        self.centre(self.guess)

    def centre(self, guess: Array) -> None:
        """Measure the unknown from `guess`, and the data from its prediction."""
        self.guess = guess
        self.start = self.model(guess) if anywhere(self.comm, guess) else self.model.background
        self.data = np.where(np.isnan(self.measured), 0.0, (self.measured - self.start) / self.errors)

    def stage(self, name: str, *key: float | None, **layouts: Labels) -> Stage:
        """A stage for checkpoints, which also goes by this problem's data."""
        return Stage(self.comm, name, lambda: [self.count, self.rms(self.data), *key], **layouts)

    def representers(self, coefficients: Array) -> Array:
        return self.model.representers(coefficients / by_row(self.errors, coefficients))

    def solution(self, point: Point) -> Array:
        return self.guess + self.representers(point.coefficients) if point.solution is None else point.solution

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
            rows = space.gather(multiply(self.model.matrix, self.model.domain.random(0)))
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
        squares = total(self.comm, np.sum(representers * self.model.domain.gram(representers)))
        if not squares > 0:
            raise InputError("no reading depends on the unknown; do all sensors sit where the value is fixed?")
        return float(squares) / (3 * self.count + 1)

    def point(self, alpha: float, q: Array, u: Array, misfit: float, **details: Any) -> Point:
        return Point(alpha, q, u, misfit, max(self.dot(q, u), 0.0) ** 0.5, details)
