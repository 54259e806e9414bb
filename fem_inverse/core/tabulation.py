"""A dear linear map that is written out as a dense table, once applying it has cost as much as that will."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from fem_inverse.core.arrays import Array
from fem_inverse.core.journal import pause
from fem_inverse.core.matrices import BlockMap
from fem_inverse.core.parallel import joined, total
from fem_inverse.core.space import Space, unit_blocks

_MOST_NUMBERS, _MOST_IF_QUICK, _BLOCK = 20_000_000, 100_000_000, 64
# So that a check of the adjoint meets the maps themselves.
_LEAST_USES = 6


class Tabulation:
    """Whatever follows, that takes at most twice the work of the better choice. Every method is collective.

    Args:
        forward, backward: The map from `source` to `target`, and its transpose, for blocks.
        per_column: What each column of a block adds to the cost, as a share of a product with no column.
        parts: Into how many the target falls. The transpose of one entry takes the work of only its own.
    """

    def __init__(
        self, source: Space, target: Space, forward: BlockMap, backward: BlockMap, per_column: float, parts: int = 1
    ) -> None:
        self._spaces, self._maps, self._per_column = (source, target), (forward, backward), per_column
        # The table has a column for each entry of the smaller space.
        self._side = int(target.size < source.size)
        count = self._spaces[self._side].size
        fits = source.size * target.size <= _MOST_NUMBERS
        self._price = np.ceil(count / _BLOCK) + count * per_column / parts**self._side if fits else np.inf
        self._quick: Callable[[], Array] | None = None
        self.forget()

    def use(self, write_out: Callable[[], Array]) -> None:
        """A quick way to the transpose's table, which is then taken at once if it fits."""
        source, target = self._spaces
        if source.size * target.size <= _MOST_IF_QUICK:
            self._side, self._quick = 1, write_out

    def forget(self) -> None:
        """After the map has changed."""
        self._table: Array | None = None
        self._spent, self._uses = 0.0, 0

    def _written_out(self) -> Array:
        space, parts = self._spaces[self._side], list[Array]()
        for units in unit_blocks(space, _BLOCK):
            if parts:
                pause(space.comm)
            parts.append(self._maps[self._side](units))
        return np.hstack(parts)

    def _applied(self, side: int, block: Array) -> Array:
        self._spent, self._uses = self._spent + 1 + block.shape[1] * self._per_column, self._uses + 1
        if self._table is None and self._quick is not None:
            self._table = self._quick()
        if self._table is None and self._spent > self._price and (self._uses > _LEAST_USES or block.shape[1] > 1):
            self._table = self._written_out()
        if self._table is None:
            return self._maps[side](block)
        space = self._spaces[self._side]
        if side == self._side:
            return self._table @ joined(space.comm, block)
        return total(space.comm, self._table.T @ block)[space.owned]

    def forward(self, block: Array) -> Array:
        return self._applied(0, block)

    def backward(self, block: Array) -> Array:
        return self._applied(1, block)
