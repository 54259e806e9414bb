"""Names for the NumPy arrays that are passed around."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from fem_inverse.core.errors import InputError

# A vector is this rank's share of its entries; a block has one such vector in each column.
Array: TypeAlias = NDArray[Any]


def as_real(values: Any, name: str) -> Array:
    """An array of floats that loses nothing of `values`. Masked entries become NaN. It may share their memory."""
    try:
        array = np.asanyarray(values)
        if array.dtype.kind == "c" and array.imag.any():
            raise InputError(f"{name} must be real, not complex; treat the real and the imaginary part separately")
        if array.dtype.kind not in "mM":
            return np.asarray(np.ma.filled(array.real.astype(float, copy=False), np.nan))
    except InputError:
        raise
    except (TypeError, ValueError):
        pass
    raise InputError(f"{name} must be a number, or an array of numbers with rows of one length")


def by_row(factors: Array, block: Array) -> Array:
    """`factors`, shaped to scale the rows of a vector or a block."""
    return factors if block.ndim == 1 else factors[:, None]
