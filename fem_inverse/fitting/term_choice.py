"""Choosing the data term from the residuals of a least-squares fit.

An L∞ fit gains where a hard bound on the errors is what limits the solution. Where the model's own error does,
as on real temperature logs, least squares is as good or better. So it takes clear signs to choose L∞.
"""

from __future__ import annotations

import numpy as np

from fem_inverse.core.arrays import Array
from fem_inverse.core.cautions import caution
from fem_inverse.core.parallel import joined, largest
from fem_inverse.fitting.data_terms import DataTerm, Linf
from fem_inverse.fitting.noise import ROUNDING_DEVIATION, Noise
from fem_inverse.solvers.setting import Setting

TAILS = "The residuals do not look bounded: the largest few decide an L∞ fit. Least squares (--fit l2) may do better."
_HEAVY_TAILS = "The residuals have heavy tails, which draw a least-squares fit aside. --fit huber may do better."
# Kurtosis: half way from that of Gaussian errors, 3, to that of uniform ones, 1.8; and that of Laplace's.
_FLAT, _HEAVY = 2.4, 6.0
# With more levels than this between the least and the greatest reading, the two fits do equally well.
_MOST_LEVELS = 30
# Residuals that follow their predecessors in time so closely are the model's error, and not noise.
_CORRELATED = 0.5


def choose_term(setting: Setting, residual: Array, taken: float, noise: Noise) -> tuple[DataTerm, str]:
    """The term, and why. The fit that left `residual` has `taken` this share of the degrees of freedom."""
    if setting.limits is not None:
        return DataTerm(), "Chose least squares, since the residuals of intervals do not show the errors' shape."
    size = setting.rms(residual)
    kurtosis = setting.rms((residual / size) ** 2) ** 2 if size > 0 else 3.0
    # A fit that takes most of the degrees of freedom leaves residuals that show the solution, not the noise.
    margin = 2 * (24 / setting.count) ** 0.5 if taken < 0.5 else np.inf
    is_record = setting.space.points is not None and setting.space.points.shape[1] == 1
    readings = setting.measured[setting.used]
    span = largest(setting.comm, readings, -np.inf) + largest(setting.comm, -readings, -np.inf)
    if noise.step and size / max(1 - taken, 1e-9) ** 0.5 <= 1.2 * ROUNDING_DEVIATION * noise.step:
        linf = span <= _MOST_LEVELS * noise.step and not is_record
        where = "in a record, where the errors of neighbours are alike" if is_record else "too finely for that to help"
        effect = "which bounds their errors" if linf else f"but {where}"
        why = f"the readings are rounded to steps of {noise.step:.4g}, {effect}"
    elif kurtosis < min(_FLAT, 3 - margin):
        linf = not (is_record and _correlation(setting, residual) > _CORRELATED)
        why = f"the residuals look bounded: their kurtosis is {kurtosis:.1f}, against 3 for Gaussian errors"
        why = why if linf else "the residuals drift slowly, as an error of the model does"
    else:
        linf, why = False, f"the residuals do not clearly look bounded (their kurtosis is {kurtosis:.1f})"
        if kurtosis > _HEAVY + margin:
            caution(setting.comm, _HEAVY_TAILS)
    given = f" The given noise counts as a {'bound' if linf else 'standard deviation'}." * (noise.level is not None)
    term, name = (Linf(keep_outliers=True), "an L∞ fit") if linf else (DataTerm(), "least squares")
    return term, f"Chose {name}, since {why}.{given}"


def _correlation(setting: Setting, residual: Array) -> float:
    """Between each residual and the next one of the same sensor."""
    assert setting.space.points is not None
    times, values = (joined(setting.comm, each) for each in (setting.space.points[:, 0], residual * setting.used))
    order = np.lexsort((joined(setting.comm, setting.space.labels()), times))
    sensors, values = np.count_nonzero(times == times.min()), values[order]
    return float(values[sensors:] @ values[:-sensors] / (values @ values))
