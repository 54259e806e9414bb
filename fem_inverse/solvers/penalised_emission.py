"""Expectation maximisation with a prior: each update is followed by a proximal step of R.

The step's metric is that in which an update is a gradient step, so the fixed points are the minimisers of
½·deviance + α·R. See Sawatzky, Brune, Kösters, Wübbeling and Burger, "EM-TV methods for inverse problems with
Poisson noise".
"""

from __future__ import annotations

from dataclasses import replace
from functools import reduce

import numpy as np

from fem_inverse.core.arrays import Array
from fem_inverse.core.parallel import largest
from fem_inverse.priors.bounds import Bounds
from fem_inverse.priors.terms import Terms, prior_value
from fem_inverse.solvers.emission import Counted, Updates, deviance
from fem_inverse.solvers.minimiser import Minimiser, Point

# Each proximal step starts from the last, so this many inner steps in a pass through the subsets keep up with them.
_INNER_STEPS = 10
# An entry at zero would stay there, so none falls below this share of its update at once.
_LEAST_SHARE = 0.1


class PenalisedEmission(Minimiser):
    """Each α gets the same `iterations` from `first`. `plain` is a fit with no prior, which sets the scale of α."""

    # A change of the misfit by this share cannot be seen in the image.
    accuracy, guess_is_allowed = 2e-3, False

    def __init__(self, updates: Updates, first: Array, iterations: int, plain: Array) -> None:
        self.updates, self.problem, self._first, self._iterations = updates, updates.readings, first, iterations
        self._inner_steps = max(_INNER_STEPS // len(updates.subsets), 2)
        space = self.space = self.problem.domain
        self._bounds, self._plain = self.problem.bounds or Bounds.none(space), self.point(plain, np.inf)
        if space.penalty is None:
            self._row_sums = space.gram_row_sums()
        else:
            self._terms = self.own(Terms(space, space.penalty))
            self._sizes = self.own(Terms(space, replace(space.penalty, blocks=np.abs(space.penalty.blocks))))
            self._column_sums = self._sizes.transposed(np.ones(space.penalty.blocks.shape[:2]))

    @property
    def scale(self) -> float:
        return (self._plain.misfit / self._plain.norm) ** 2 if self._plain.misfit * self._plain.norm > 0 else 1.0

    @property
    def start(self) -> Point:
        return self.point(self._first, np.inf)

    def point(self, x: Array, alpha: float) -> Point:
        fitted, norm = self.problem.model(x), (2 * prior_value(self.space, x - self.problem.guess)) ** 0.5
        return Point(alpha, max(deviance(self.problem, fitted), 0.0) ** 0.5, norm, fitted, solution=x)

    def at(self, alpha: float, near: Point | None = None, tolerance: float = 0.0) -> Point:
        # The deviance is a mean, and a subset has its share of the prior.
        self._weight = alpha * self.problem.count / len(self.updates.subsets)
        if self.space.penalty is not None:
            self._dual, self._subgradient = np.zeros(self._terms.blocks.shape[:2]), np.zeros(len(self._first))
        method = Counted(self.updates, self._iterations, self._proximal, f"α = {alpha:.3g}, iteration")
        return self.point(method.run(self._first), alpha)

    def _proximal(self, x: Array, updated: Array, reciprocal: Array) -> Array:
        """Nearly the z within the bounds for which ½·Σ (z − updated)²/length + R(z − guess) is least."""
        guess, upper = self.problem.guess, self._bounds.upper
        # Where the readings see nothing, the prior alone acts.
        lengths = self._weight * x * np.where(reciprocal > 0, reciprocal, largest(self.space.comm, reciprocal))
        lower = np.minimum(np.maximum(self._bounds.lower, _LEAST_SHARE * updated), upper)
        if self.space.penalty is None:
            for _ in range(self._inner_steps):
                slope = x - updated + lengths * self.space.gram(x - guess)
                x = np.clip(x - slope / (1 + lengths * self._row_sums), lower, upper)
            return x
        # Projected gradient steps on the dual, with Pock and Chambolle's diagonal lengths.
        # An entry near zero has no length to speak of, and the bound keeps its step's square from overflowing.
        sizes = reduce(np.maximum, self._sizes(lengths * self._column_sums).T)
        steps = 1 / np.maximum(sizes, 1e-100 * largest(self.space.comm, sizes) or 1.0)[:, None]
        for _ in range(self._inner_steps):
            self._dual += steps * self._terms(np.clip(updated - lengths * self._subgradient, lower, upper) - guess)
            self._dual /= np.sqrt(np.einsum("ij,ij->i", self._dual, self._dual).clip(1))[:, None]
            self._subgradient = self._terms.transposed(self._dual)
        return np.clip(updated - lengths * self._subgradient, lower, upper)
