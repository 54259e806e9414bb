"""One more source, tried at many places at once, while the other sources adapt to it to first order."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import combinations

import numpy as np

from fem_inverse.core.arrays import Array
from fem_inverse.solvers.points.loss import Loss

_REWEIGHTINGS = 5
_TINY = 1e-290


@dataclass(frozen=True)
class Rates:
    """The bounds of each rate, and the size beyond which a rate begins to count against its place.

    Beside a boundary with a given value, and where the sensors see next to nothing, ever larger rates fit
    alike. The penalty settles that. It grows so slowly that it leaves a rate alone which the readings determine.
    """

    lower: float
    upper: float
    usual: float

    @property
    def signs(self) -> list[int]:
        return [1] * (self.upper > 0) + [-1] * (self.lower < 0)

    def penalties(self, rates: Array) -> Array:
        """In units of χ²."""
        return np.log1p((rates / self.usual) ** 2)


class Trial:
    """Its methods take the responses at some places, a row for each, and give costs and rates.

    Args:
        rest: The readings without this source.
        fitted: Those at which a loss that is not quadratic is first linearised.
        others: Columns by which the other sources may change the readings. Each whole column costs one variance.
    """

    def __init__(self, loss: Loss, rates: Rates, variance: float, rest: Array, fitted: Array, others: Array) -> None:
        self.loss, self.rates, self.variance, self._rest, self._fitted = loss, rates, variance, rest, fitted
        self._weights, self._targets = loss.afar(fitted)
        self._basis, sizes, _ = np.linalg.svd(self._weights[:, None] * others / variance**0.5, full_matrices=False)
        # Of a miss along each vector of the basis, the others take up one share, and the other is still to pay.
        self._paid = 1 / (1 + sizes**2)
        self._taken = 1 - self._paid

    def _left(self, weighted: Array) -> Array:
        """Its squared norm is what a miss costs once the others have adapted."""
        return weighted - (weighted @ self._basis * (1 - np.sqrt(self._paid))) @ self._basis.T

    def _best_rates(self, overlaps: Array, squares: Array) -> Array:
        ridge = self.variance / (
            self.rates.usual**2 + (overlaps / (squares + self.variance / 1e12 / self.rates.usual**2)) ** 2
        )
        return (overlaps / (squares + ridge)).clip(self.rates.lower, self.rates.upper)

    def quick(self, values: Array) -> tuple[Array, Array]:
        """By least squares."""
        weights, miss = self._weights, self._left(self._weights * (self._targets - self._rest))
        whole = np.einsum("vm,vm,m->v", values, values, weights**2)
        squares = np.maximum(whole - (values @ (weights[:, None] * self._basis)) ** 2 @ self._taken, 1e-13 * whole)
        overlaps = values @ (weights * self._left(miss))
        rates = self._best_rates(overlaps, squares)
        costs = miss @ miss - rates * (2 * overlaps - rates * squares)
        return costs + self.variance * self.rates.penalties(rates), rates

    def pair(self, values: Array) -> tuple[list[int], Array]:
        """The two rows that fit best together by least squares, and their signs. None do if the list is empty."""
        columns, miss = self._left(values * self._weights), self._left(self._weights * (self._targets - self._rest))
        sizes = np.sqrt(np.einsum("vm,vm->v", columns, columns) + self.variance / (10 * self.rates.usual) ** 2)
        columns /= sizes[:, None]
        overlaps, cosines = columns @ miss, columns @ columns.T
        shares = (overlaps[:, None] - cosines * overlaps) / (1 + 1e-6 - cosines**2)
        gains = shares * overlaps[:, None]
        if len(self.rates.signs) == 1:
            gains[shares * self.rates.signs[0] <= 0] = -np.inf
        gains += gains.T
        first, second = map(int, np.unravel_index(gains.argmax(), gains.shape))
        return [first, second] * bool(gains[first, second] > 0), np.sign(shares[[first, second], [second, first]])

    def exact(self, values: Array, ceiling: float = np.inf) -> tuple[Array, Array]:
        """By the loss itself. Costs above the `ceiling` may be too high."""
        loss, weights = self.loss, self._weights
        columns = self._left(values * weights)
        squares, rows = np.einsum("vm,vm->v", columns, columns), np.arange(len(values))
        least, best, fitted = np.full(len(values), np.inf), np.zeros(len(values)), self._fitted[None]
        for _ in range(1 if loss.is_quadratic else _REWEIGHTINGS):
            # A step with the loss's own gradient and the first weights, which keep one basis good for all places.
            steps = loss.pulls(loss.residuals(fitted)) * np.minimum(1 / (loss.scales(fitted) * weights), 1.5)
            misses = weights * (fitted - self._rest) + steps
            rates = self._best_rates((columns[rows] * self._left(misses)).sum(axis=1), squares[rows])
            own = rates[:, None] * values[rows]
            along = (misses - weights * own) @ self._basis
            fitted = self._rest + own + (along * self._taken) @ self._basis.T / weights
            costs = loss.costs(loss.residuals(fitted)).sum(axis=1) + along**2 @ (self._taken * self._paid)
            costs += self.variance * self.rates.penalties(rates)
            is_better = costs < least[rows]
            least[rows[is_better]], best[rows[is_better]] = costs[is_better], rates[is_better]
            rows, fitted = rows[costs < ceiling], fitted[costs < ceiling]
        return least, best

    def within(self, corners: Array, margin: float) -> tuple[Array, Array]:
        """The simplices that may hold a place within `margin` of the present cost, and its corners' weights in each.

        `corners` is indexed by simplex, corner and reading. A source in a simplex is a sum of sources of one sign
        at its corners, so the best one is a least-squares fit on one of its faces.
        """
        count, wanted = corners.shape[1], self.loss.near(self._fitted)[1]
        miss = self._left(self._weights * (wanted - self._rest))
        columns = self._left((corners * self._weights).reshape(-1, len(miss))).reshape(corners.shape)
        sizes = np.sqrt(np.einsum("scm,scm->sc", columns, columns) + _TINY)
        columns /= sizes[..., None]
        gram, overlaps = columns @ columns.transpose(0, 2, 1) + 1e-13 * np.eye(count), columns @ miss
        needed = miss @ miss - np.sum((self._weights * (wanted - self._fitted)) ** 2) - margin
        rows = np.flatnonzero((np.linalg.solve(gram, overlaps[..., None])[..., 0] * overlaps).sum(axis=1) >= needed)
        gram, overlaps, gains, shares = gram[rows], overlaps[rows], np.zeros(len(rows)), np.zeros((len(rows), count))
        for face in (list(face) for size in range(1, count + 1) for face in combinations(range(count), size)):
            found = np.zeros(shares.shape)
            found[:, face] = np.linalg.solve(gram[:, face][:, :, face], overlaps[:, face, None])[..., 0]
            gain, found = (found * overlaps).sum(axis=1), found / sizes[rows]
            is_allowed = np.any([(sign * found >= 0).all(axis=1) for sign in self.rates.signs], axis=0)
            is_better = is_allowed & (gain > gains)
            gains[is_better], shares[is_better] = gain[is_better], found[is_better]
        kept = gains > max(needed, 0.0)
        return rows[kept], shares[kept] / shares[kept].sum(axis=1, keepdims=True)
