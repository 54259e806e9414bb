"""A prior that is a sum of norms, as a matrix."""

from __future__ import annotations

import numpy as np

from fem_inverse.core.arrays import Array
from fem_inverse.core.matrices import block_rows, multiply
from fem_inverse.core.parallel import total
from fem_inverse.core.resources import Owner
from fem_inverse.core.space import Space
from fem_inverse.core.sparse import Entries, Penalty


class Terms(Owner):
    def __init__(self, space: Space, penalty: Penalty) -> None:
        self.comm, self.blocks, self._indices = space.comm, penalty.blocks, penalty.indices
        self._space = space
        self.shares = penalty.measures / total(self.comm, penalty.measures.sum())
        self._matrix = self.own(block_rows(self.comm, space.local_size, self.blocks, self._indices))

    def __call__(self, x: Array) -> Array:
        return multiply(self._matrix, x).reshape(self.blocks.shape[:2])

    def transposed(self, products: Array) -> Array:
        return multiply(self._matrix, products.ravel(), transpose=True)

    def value(self, x: Array) -> float:
        return float(total(self.comm, np.linalg.norm(self(x), axis=1).sum()))

    def labels(self) -> Array:
        """From the labels of each term's unknowns, and its place among the terms that share them all."""
        count = len(self._indices)
        # Whole numbers this small add up exactly, in any order.
        draws = np.floor(2.0**40 * np.column_stack([self._space.random(seed) for seed in range(2)]))
        sums = sums_by_term(self._space, self._indices, draws).astype(np.int64)
        cells = (sums[:, 0] << 24) ^ (sums[:, 1] << 10)
        firsts = np.maximum.accumulate(np.arange(count) * (np.diff(cells, prepend=cells[:1]) != 0))
        return cells + np.arange(count) - firsts

    def places(self) -> Entries:
        width = self.blocks.shape[2]
        rows = np.repeat(self._indices, width, axis=1).ravel()
        return Entries(rows, np.tile(self._indices, width).ravel(), np.zeros(len(rows)))

    def curvature(self, factors: Array, directions: Array) -> Array:
        """The entries of Σ factor·Bᵀ(I − direction·directionᵀ)B at `places`."""
        along = np.einsum("ki,kij->kj", directions, self.blocks)
        squares = self.blocks.transpose(0, 2, 1) @ self.blocks
        return (factors[:, None, None] * (squares - along[:, :, None] * along[:, None, :])).ravel()


def sums_by_term(space: Space, indices: Array, block: Array) -> Array:
    """The sum of the entries of a vector or a block at each row of `indices`, whichever ranks hold them."""
    with Owner() as scope:
        adder = scope.own(block_rows(space.comm, space.local_size, np.ones(indices.shape)[:, None], indices))
        return multiply(adder, block)


def prior_value(space: Space, x: Array) -> float:
    """R(x), which is ½‖x‖² unless the space has a penalty."""
    if space.penalty is None:
        return space.inner(x, x) / 2
    with Terms(space, space.penalty) as terms:
        return terms.value(x)
