"""Readings that are intervals."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from fem_inverse.core.arrays import Array


@dataclass(frozen=True)
class Between:
    """Readings that are intervals. Give it to a fit in place of the values.

    A fitted value within its interval costs nothing, and one outside counts from the nearer end.

    Args:
        low, high: Each in the form of the values. They are equal for an ordinary reading. For one below a
            detection limit `low` is −∞ or 0, and for one above a sensor's range `high` is +∞.
    """

    low: Any
    high: Any


def middles(low: Array, high: Array) -> Array:
    """The middle of each interval, or its finite end. One with no finite end says nothing, and is missing."""
    with np.errstate(invalid="ignore"):
        ends = np.where(np.isinf(low), high, np.where(np.isinf(high), low, (low + high) / 2))
    return np.where(np.isinf(ends), np.nan, ends)
