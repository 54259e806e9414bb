"""The kinds of error that readings of point sources may have: absolute, relative, or relative above a floor."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from fem_inverse.core.arrays import Array
from fem_inverse.fitting.points.appraisal import Appraisal
from fem_inverse.fitting.points.choice import Kind
from fem_inverse.solvers.points.descent import Descent
from fem_inverse.solvers.points.loss import Loss

# The floors that are tried, as shares of the greatest reading.
_FLOORS = (1e-1, 1e-2, 1e-3, 1e-4)
# A floor this far below the least reading is as good as none.
_NO_FLOOR = 0.1
# In −2·log evidence: the price of the kind that is not expected, and of a floor, which is one more number to choose.
_UNEXPECTED, _WITH_FLOOR = 4.0, 2.0
# Positive readings that span more than this factor are expected to have relative errors.
_WIDE = 4.0


def kinds_of_error(
    descent: Descent, noise: float | None, least_noise: float, share: float | None, is_open: bool
) -> list[Kind]:
    """The expected one comes first. Only with `is_open` or a stated `share` are there several."""
    loss = descent.loss

    def kind(knee: float | None, handicap: float) -> Kind:
        signal = (loss.measured - descent.background) / loss.errors
        least = least_noise * (1.0 if knee else float(np.sqrt(np.mean(signal**2))) or 1.0)
        if knee and not noise:  # readings far from zero, such as heads, vary by little of their size
            least *= float(np.sqrt(np.mean((signal / np.hypot(loss.measured, knee)) ** 2))) or 1.0
        return Kind(replace(descent, loss=replace(loss, knee=knee), least_variance=(noise or least) ** 2), handicap)

    sizes = _sizes(loss)
    if not (is_open or share) or not sizes.any():
        return [kind(None, 0.0)]
    largest, is_positive = float(np.abs(sizes).max()), bool(sizes.min() > 0 or sizes.max() < 0)
    # Readings that were rounded to zero say nothing of errors below the least of the others.
    least = float(np.abs(sizes[sizes != 0]).min())
    floors = [floor * largest for floor in _FLOORS if floor * largest > least]
    is_wide = is_positive and largest > _WIDE * least
    relative = 0.0 if share or is_wide else _UNEXPECTED
    kinds = [kind(floor, relative + _WITH_FLOOR) for floor in floors]
    if len(floors) < len(_FLOORS) and (is_positive or not floors):
        kinds.append(kind(least * (_NO_FLOOR if is_positive else 1.0), relative))
    if not share and (is_wide or floors or largest > 1.5 * least):
        kinds.append(kind(None, _UNEXPECTED * is_wide))
    elif not share:
        return [kind(None, 0.0)]
    return sorted(kinds, key=lambda each: each.handicap)


def common_share(measured: Array, errors: Array, is_exact: Array) -> float | None:
    """If the errors are one share of the readings. As weights they would favour the readings that came out low."""
    sizes = np.abs(measured[is_exact])
    if len(sizes) < 2 or not sizes.max() > 2 * sizes.min() > 0:
        return None
    shares = errors[is_exact] / sizes
    return float(np.median(shares)) if shares.max() < 1.1 * shares.min() else None


def _sizes(loss: Loss) -> Array:
    """A reading below a detection limit counts as that limit."""
    return np.where(np.isfinite(loss.high), loss.high, loss.measured)


def explained_errors(fit: Appraisal, was_chosen: bool) -> str:
    loss, level = fit.descent.loss, fit.variance**0.5
    origin = "as stated" if not fit.is_estimated else "by the residuals"
    if loss.knee is None:
        size = f"{level:.3g}" if (loss.errors == 1).all() else f"{level:.3g} times those of the readings"
        return f"The errors are {size}, {origin}." + " Relative errors were not likelier." * was_chosen
    has_floor = loss.knee >= np.abs(_sizes(loss)).min()
    floor = f", and no less than {level * loss.knee:.2g}" * bool(has_floor)
    choice = " Errors of one size for all were less likely; give the noise to have those." * was_chosen
    return f"The errors are {100 * level:.3g}% of each reading, {origin}{floor}.{choice}"
