"""Finding the α at which some measure of the solution crosses zero."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from fem_inverse.solvers.linear.problem import Point

# The α values that are tried, as multiples of the problem's scale. Below them rounding takes over.
SMALLEST, LARGEST = 1e-12, 1e6


def falling_root(
    solve: Callable[[float], Point],
    surplus: Callable[[Point], float],
    scale: float,
    tolerance: float,
    start: float | None = None,
) -> tuple[Point, bool]:
    """The root of `surplus`, which is positive where α is too large, nearest to `start`.

    Returns the last point, and whether it is a root rather than an end of the range.
    """
    t = np.log(scale if start is None else start)
    lowest, highest = np.log(scale * SMALLEST), np.log(scale * LARGEST)
    ends: dict[bool, tuple[float, float]] = {}
    side = None
    for _ in range(100):
        point = solve(float(np.exp(t)))
        value = surplus(point)
        if abs(value) <= tolerance:
            return point, True
        previous, side = side, bool(value > 0)
        ends[side] = (t, value)
        if len(ends) == 1:
            if t <= lowest + 1e-9 if side else t >= highest - 1e-9:
                return point, False
            t = float(np.clip(t + (-1 if side else 1) * np.log(10), lowest, highest))
            continue
        # The Illinois method: halving the value at an end that stays put keeps the secant fast.
        if side == previous:
            ends[not side] = (ends[not side][0], ends[not side][1] / 2)
        (low, below), (high, above) = ends[False], ends[True]
        if abs(high - low) <= tolerance:
            break
        t = low + (high - low) * (below / (below - above) if np.isfinite(above - below) else 0.5)
    return point, True
