"""Names for the NumPy arrays that are passed around."""

from typing import Any, TypeAlias

from numpy.typing import NDArray

# A vector is this rank's share of its entries; a block has one such vector in each column.
Array: TypeAlias = NDArray[Any]


def by_row(factors: Array, block: Array) -> Array:
    """`factors`, shaped to scale the rows of a vector or a block."""
    return factors if block.ndim == 1 else factors[:, None]
