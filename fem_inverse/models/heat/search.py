"""The diffusivity, velocity and gradient with which some sensors best predict the others."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.linalg import null_space
from scipy.optimize import least_squares

from fem_inverse.core.arrays import Array
from fem_inverse.core.errors import InputError
from fem_inverse.models.heat.bodies import MOST_PECLET
from fem_inverse.models.heat.prediction import Prediction, Record
from fem_inverse.models.heat.regression import Regression
from fem_inverse.models.heat.response import HalfSpaceResponse

# A number counts once it is this many deviations from zero.
SHOWN = 2.0
# The scan and the last steps work on at most about this many rows.
_SCANNED_ROWS, _MOST_ROWS = 2000, 50_000
# Heat may take from this many steps to this many lengths of the record to cross the sensors.
_QUICKEST, _SLOWEST = 0.003, 30.0
# A wave that is one period later looks the same. So a smaller diffusivity must fit clearly better than a larger.
_PECLET_STARTS, _CLEARLY = (0.0, 4.0, -4.0, 20.0, -20.0), 0.7
# A diffusivity whose logarithm has a larger deviation is no answer.
_VAGUEST = 0.5
# At these distances from that logarithm, other values count if they fit within so many deviations.
_SHIFTS, _NEARLY = (0.5, 1.0, 1.5, 2.0, 3.0, 4.0, 5.0, 6.0), 3.0
# In deviations of the noise, the least that a prediction must explain.
_LEAST_SIGNAL = 7.0
# The residuals' size as a share of the signal's, until they are known.
_FIRST_NOISE = 1e-3
# So many crossing times ago, the ground counts as having been at its mean, unless so many deviations speak against it.
_LONG_AGO, _AGAINST = 10.0, 4.0


@dataclass(frozen=True)
class Column:
    """How the sensors answer, leaders first. None stands for what is to be found.

    Attributes:
        reach: The distance that heat has to cross between the sensors.
        depths: In a half-space.
        at_unit: In any other body, the transfer functions for a diffusivity of one.
    """

    reach: float
    diffusivity: float | None
    velocity: float | None = 0.0
    depths: Array | None = None
    at_unit: Callable[[Array], Array] | None = None

    @property
    def free(self) -> Array:
        return np.array([self.diffusivity is None, self.velocity is None])

    def numbers(self, point: Array) -> tuple[float, float]:
        """The diffusivity and the velocity, from the logarithm of the crossing time and the Péclet number."""
        diffusivity = self.diffusivity or self.reach**2 * float(np.exp(-point[0]))
        return diffusivity, point[1] * diffusivity / self.reach if self.velocity is None else self.velocity

    def regression(self, prediction: Prediction, noise: float, point: Array) -> Regression:
        """Its coefficients are the gradient, the sensors' other offsets, and the temperatures that went unseen."""
        (diffusivity, velocity), valid = self.numbers(point), prediction.record.valid
        steady, profile = np.ones(valid.shape[1]), np.ones(valid.shape[1])
        if self.depths is None:
            missed, past, gain = prediction(partial(self._in_time, diffusivity), steady)
        else:
            below = HalfSpaceResponse(self.depths - self.depths[0], diffusivity, velocity=velocity)
            steady = below.transfer(np.zeros(1))[0, 1:]
            missed, past, gain = prediction(lambda s: below.transfer(s)[:, None], steady)
            rate = np.clip(velocity / diffusivity, *np.array([-1, 1]) * MOST_PECLET / self.depths.max())
            profile = np.exp(rate * self.depths[0]) * replace(below, velocity=rate * diffusivity).profile[1:]
        offsets = np.column_stack([profile, np.linalg.norm(profile) * null_space(profile[None])])
        columns = np.concatenate([np.broadcast_to(offsets, (len(valid), *offsets.shape)), past], axis=-1)
        ties = np.r_[np.zeros(len(profile)), np.full(past.shape[-1], noise / prediction.spread)]
        # The leaders' noise is passed on. Undivided, it would favour a body that passes little.
        return Regression(missed / gain, columns / gain[:, None], valid, ties)

    def _in_time(self, diffusivity: float, s: Array) -> Array:
        assert self.at_unit is not None
        return self.at_unit(s / diffusivity)


@dataclass(frozen=True)
class Found:
    """Each number's value and deviation, and the residuals' RMS. If they drift, they are the model's error."""

    numbers: dict[str, tuple[float, float]]
    misfit: float
    at_rest: bool
    is_drifting: bool
    has_offset: bool


def search(column: Column, record: Record, at_rest: bool) -> Found:
    """`at_rest`: whether the body is known to have been so at the start."""
    level = record.resting_level(at_rest)
    fine, coarse = Prediction(record.thinned(_MOST_ROWS), level), Prediction(record.thinned(_SCANNED_ROWS), level)
    ends = np.log([_QUICKEST * fine.record.step, _SLOWEST * record.step * len(record.values)])
    box = np.column_stack([ends, [-MOST_PECLET, MOST_PECLET]])
    point, noise = np.zeros(2), _FIRST_NOISE * fine.spread
    if column.free.any():
        point = _scanned(column, coarse, noise, box)
    for _ in range(2):
        noise = max(column.regression(fine, noise, point).noise(), 1e-7 * fine.spread)
        point = _refined(column, fine, noise, point, box) if column.free.any() else point
    numbers, misfit, has_offset = _with_deviations(column, fine, noise, point)
    value, deviation = numbers["diffusivity"]
    if column.diffusivity is None:
        deviation = max(deviation, value * _doubt(column, fine, noise, point, box))
        numbers["diffusivity"] = value, deviation
    followers = np.ma.masked_array(fine.record.values[:, record.leaders :], ~fine.record.valid)
    explained = followers.count() * (followers.var(axis=0).mean() - misfit**2)
    if column.free.any() and explained < (_LEAST_SIGNAL * noise) ** 2:
        raise InputError(
            "the deeper readings do not follow the others by more than their noise, so they give no estimate; check "
            "the columns and the depths, or use sensors that are closer together and nearer to the surface"
        )
    at_end = np.abs(point - box).min(axis=0) < 0.01 * np.ptp(box, axis=0)
    if column.diffusivity is None and (at_end[0] or not deviation < _VAGUEST * value):
        how = "the deeper sensor hardly lags" if at_end[0] and point[0] < box[:, 0].mean() else "many values fit alike"
        raise InputError(
            f"the readings do not determine the diffusivity, since {how}; check the depths and their "
            "order, use a record that starts at rest or that rises and falls, or give the diffusivity"
        )
    if column.velocity is None and at_end[1]:
        raise InputError("the readings do not determine the velocity; check the depths and their order, or give it")
    if level is not None and column.depths is not None:
        # An offset that came later is no steady gradient.
        numbers["gradient"] = (0.0, float(np.ptp(record.values[0])) / column.reach or numbers["gradient"][1])
    return Found(numbers, misfit, level is not None, noise > 2 * misfit, has_offset and level is None)


def _misfits(column: Column, prediction: Prediction, noise: float, point: Array) -> Array:
    fit = column.regression(prediction, noise, point)
    coefficients = fit.coefficients()
    return np.r_[fit.residuals(coefficients)[fit.valid], fit.ties * coefficients] / prediction.spread


def _cost(column: Column, prediction: Prediction, noise: float, point: Array) -> float:
    return float(np.sum(_misfits(column, prediction, noise, point) ** 2))


def _scanned(column: Column, prediction: Prediction, noise: float, box: Array) -> Array:
    cost = partial(_cost, column, prediction, noise)
    times = np.arange(box[0, 0], box[1, 0], 0.5) if column.diffusivity is None else [box[:, 0].mean()]
    starts = [
        min((np.array([time, peclet]) for time in times), key=cost)
        for peclet in (_PECLET_STARTS if column.velocity is None else [0.0])
    ]
    points = [_refined(column, prediction, noise, start, box) for start in starts]
    costs = np.array([*map(cost, points)])
    return min(np.array(points)[_CLEARLY * costs <= costs.min()], key=lambda point: point[0])


def _doubt(column: Column, prediction: Prediction, noise: float, point: Array, box: Array) -> float:
    """The least deviation of the diffusivity's logarithm that covers the distant values which fit nearly as well."""
    shifts = [shift for size in _SHIFTS for shift in (-size, size) if box[0, 0] < point[0] + shift < box[1, 0]]
    best, *others = (_cost(column, prediction, noise, point + np.array([shift, 0])) for shift in (0, *shifts))
    losses = (np.array(others) - best) * (prediction.spread / noise) ** 2
    return float(np.max((losses < _NEARLY**2) * np.abs(shifts) / np.sqrt(losses.clip(1)), initial=0.0))


def _refined(column: Column, prediction: Prediction, noise: float, point: Array, box: Array) -> Array:
    """The unknown is the change plus one, so that steps and tolerances do not depend on the unit of time."""
    free = column.free

    def moved(change: Array) -> Array:
        return point + np.eye(2)[:, free] @ (change - 1)

    found = least_squares(
        lambda change: _misfits(column, prediction, noise, moved(change)),
        np.ones(free.sum()),
        bounds=tuple((box + np.array([[-1e-6], [1e-6]]) - point)[:, free] + 1),
        diff_step=1e-6,
        xtol=1e-8,
        ftol=1e-10,
        gtol=1e-15,
        max_nfev=40,
    )
    return moved(found.x)


def _with_deviations(
    column: Column, prediction: Prediction, noise: float, point: Array
) -> tuple[dict[str, tuple[float, float]], float, bool]:
    """Also the residuals' RMS, and whether the sensors show an offset that the gradient accounts for."""
    fit = column.regression(prediction, noise, point)
    coefficients, steps = fit.coefficients(), 1e-4 * np.eye(2)[column.free]

    def slope(function: Callable[[Array], Array], step: Array) -> Array:
        return (function(point + step) - function(point - step)) / 2

    slopes = [
        slope(lambda at: column.regression(prediction, noise, at).residuals(coefficients), step) for step in steps
    ]
    whole = replace(fit, columns=np.dstack([fit.columns, *slopes]), ties=np.r_[fit.ties, np.zeros(len(steps))])
    quantities = np.zeros((3, len(whole.ties)))
    quantities[2, 0] = 1.0
    for place, step in enumerate(steps, len(fit.ties)):
        quantities[:2, place] = slope(lambda at: np.array(column.numbers(at)), step)
    deviations = whole.deviations(quantities, np.array([True, True, False]))
    # Offsets that lie on no steady profile show how far the sensors' own may mislead.
    others = coefficients[1 : fit.valid.shape[1]]
    scatter = np.sqrt(others @ others / max(len(others), 1))
    deviations[2] = np.hypot(deviations[2], scatter)
    gradient, least = coefficients[0], deviations[2]
    if column.depths is not None:
        # Ground that was warmer long ago looks much like a gradient. The fit of the history takes it to have been at
        # its mean, so the gradient does too if it can, and its deviation covers the difference.
        is_old = prediction.ages > _LONG_AGO * column.reach**2 / column.numbers(point)[0]
        kept = ~np.r_[np.zeros(fit.valid.shape[1], bool), is_old]
        plain = replace(fit, columns=fit.columns[..., kept], ties=fit.ties[kept])
        if abs(change := plain.coefficients()[0] - gradient) < _AGAINST * least:
            gradient, deviations[2] = gradient + change, np.hypot(least, change)
            least = np.hypot(plain.deviations(np.eye(kept.sum())[:1], np.zeros(1))[0], scatter)
    values = (*column.numbers(point), gradient)
    numbers = {
        name: (float(value), float(deviation))
        for name, value, deviation in zip(("diffusivity", "velocity", "gradient"), values, deviations, strict=True)
    }
    return numbers, float(np.sqrt(np.mean(fit.residuals(coefficients)[fit.valid] ** 2))), abs(gradient) > SHOWN * least
