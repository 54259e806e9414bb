"""What a second unknown, the flux into the far side, needs beyond the first."""

from __future__ import annotations

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from fem_inverse.core.arrays import Array
from fem_inverse.core.errors import InputError
from fem_inverse.models.heat.response import Response, response_times

# A difference of this many readings leaves their noise, and next to nothing of a temperature inside a body.
_WINDOW = 7
_MOST_WINDOWS = 5000


def back_scales(front: Response, back: Response, step: float, duration: float) -> tuple[float, float]:
    """The flux that acts as strongly as a unit at the surface, so that one prior serves both; and its response time."""
    slow = np.array([1 / duration])
    strengths = np.column_stack([front.transfer(slow)[0], back.transfer(slow)[0]])
    if len(np.unique((strengths / np.abs(strengths).max(axis=0).clip(1e-300)).round(9), axis=0)) < 2:
        raise InputError(
            "a second unknown needs sensors at two or more depths, since one cannot tell the sides apart; "
            "add a sensor, or give the far side's condition"
        )
    time = float(response_times(back, step, duration)[strengths[:, 1].argmax()])
    return float(strengths[:, 0].max() / strengths[:, 1].max().clip(1e-300)), time


def roughness(seconds: Array, readings: Array) -> float:
    """The noise of the smoothest sensor, from its divided differences. Zero if there are too few readings."""
    found = []
    for column in readings.T:
        times, rows = np.unique(seconds[~np.isnan(column)], return_index=True)
        if len(times) >= 3 * _WINDOW:
            stride = len(times) // _MOST_WINDOWS + 1
            t, y = (sliding_window_view(each, _WINDOW)[::stride] for each in (times, column[~np.isnan(column)][rows]))
            gaps = (t[:, :, None] - t[:, None]) / np.ptp(t, axis=1)[:, None, None]
            weights = 1 / np.prod(gaps + np.eye(_WINDOW), axis=2)
            found.append(1.4826 * np.median(np.abs(np.sum(weights * y, axis=1)) / np.linalg.norm(weights, axis=1)))
    return float(min(found, default=0.0))
