"""How the sensors in a body answer a change at its surface."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import erfc

from fem_inverse.core.arrays import Array

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(6)


@dataclass(frozen=True)
class HalfSpaceResponse:
    """Closed forms. With a `conductivity`, the input is the heat flux into the surface."""

    depths: Array
    diffusivity: float
    conductivity: float | None

    @property
    def gain(self) -> Array:
        return np.ones(len(self.depths))

    @property
    def background(self) -> Array:
        return np.zeros(len(self.depths))

    def kernel(self, t: Array) -> Array:
        """The answer to an impulse, for t > 0."""
        t = t[..., None]
        gaussian = np.exp(-(self.depths**2) / (4 * self.diffusivity * t))
        if self.conductivity is None:
            return self.depths / (2 * np.sqrt(np.pi * self.diffusivity) * t**1.5) * gaussian
        return np.sqrt(self.diffusivity / (np.pi * t)) / self.conductivity * gaussian

    def _ramp(self, t: Array) -> Array:
        """The answer to an input that rises as t, by the repeated integrals of erfc."""
        t = np.maximum(t, 0.0)[:, None]
        z = np.minimum(self.depths / np.sqrt(4 * self.diffusivity * np.where(t > 0, t, 1.0)), 30.0)
        once = np.exp(-(z**2)) / np.sqrt(np.pi) - z * erfc(z)
        twice = (erfc(z) - 2 * z * once) / 4
        if self.conductivity is None:
            return 4 * t * twice
        return 8 * np.sqrt(self.diffusivity) * t**1.5 / self.conductivity * (once - 2 * z * twice) / 6

    def weights(self, lags: Array, step: float) -> Array:
        result, near = np.empty((len(lags), len(self.depths))), lags < 12
        t = lags[near] * step
        result[near] = (self._ramp(t + step) - 2 * self._ramp(t) + self._ramp(t - step)) / step
        # Farther out that second difference cancels, and the kernel is smooth enough for Gauss's rule.
        offsets = (_NODES + 1) / 2
        sides = sum(self.kernel((lags[~near, None] + sign * offsets) * step) for sign in (-1, 1))
        result[~near] = step / 2 * np.einsum("q,lqs->ls", _WEIGHTS * (1 - offsets), sides)
        return result


@dataclass(frozen=True)
class ModalResponse:
    """The answer to an impulse is `instant`·δ(t) + Σ residuesⱼ·exp(−ratesⱼ·t)."""

    rates: Array
    residues: Array
    instant: Array
    gain: Array
    background: Array

    def weights(self, lags: Array, step: float) -> Array:
        z = np.maximum(self.rates * step, 1e-30)
        later = np.exp(-np.outer(np.maximum(lags - 1, 0), z)) * (np.expm1(-z) / z) ** 2
        later[lags == 0] = np.where(z < 1e-4, 1 / 2 - z / 6, (z + np.expm1(-z)) / z**2)
        return step * later @ self.residues + np.outer(lags == 0, self.instant)


# `weights(lags, step)` are the readings `lags` steps after the peak of a unit hat of half-width `step`, with a
# column for each sensor. `gain` is their steady reading for a unit surface temperature, `background` for zero.
Response = HalfSpaceResponse | ModalResponse


def response_times(response: Response, step: float, duration: float) -> Array:
    """For each sensor, depth²/diffusivity; in other bodies, as long as a half-space would take to answer so."""
    if isinstance(response, HalfSpaceResponse):
        return response.depths**2 / response.diffusivity
    # A half-space's answer to a pulse of temperature rises to half its peak at 0.0725·depth²/diffusivity,
    # and that to a pulse of heat at 0.135.
    lags = np.unique(np.r_[0, np.rint(np.geomspace(1, max(1000 * duration / step, 2), 2000))]).astype(int)
    weights = response.weights(lags, step)
    rises = []
    for column in weights.T:
        top = int(np.argmax(column >= column.max() / 2))
        rises.append(np.interp(column.max() / 2, column[max(top - 1, 0) : top + 1], lags[max(top - 1, 0) : top + 1]))
    return step * np.array(rises) / (0.0725 if response.gain.any() else 0.135)
