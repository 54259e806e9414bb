"""How the sensors in a body answer a change at its surface."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import erfc, erfcx

from fem_inverse.core.arrays import Array

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(6)
# Within this many steps the kernel may be steep or singular, so it is integrated on panels that shrink towards zero.
_NEAR = 12
_EDGES = np.r_[2.0 ** np.arange(-100, 0, 0.25), np.arange(1, _NEAR + 0.1, 0.125)]


@dataclass(frozen=True)
class HalfSpaceResponse:
    """Closed forms of ∂T/∂t + velocity·∂T/∂z = diffusivity·∂²T/∂z².

    The input u is the surface's temperature, unless there is a `conductivity`. It is then the heat flux into the
    surface, or with `convection` the temperature of a fluid that gives the flux convection·(u − T).
    """

    depths: Array
    diffusivity: float
    conductivity: float | None = None
    velocity: float = 0.0
    gradient: float = 0.0
    convection: float | None = None

    @property
    def gain(self) -> Array:
        return np.ones(len(self.depths))

    @property
    def profile(self) -> Array:
        """The steady state that is zero at the surface, and has a gradient of one there."""
        rate = self.velocity / self.diffusivity
        return np.expm1(rate * self.depths) / rate if rate else self.depths

    @property
    def background(self) -> Array:
        film = (self.conductivity or 0.0) / self.convection if self.convection else 0.0
        return self.gradient * (self.profile + film)

    @property
    def resting(self) -> float:
        return 0.0 if self.convection else -self.gradient * (self.conductivity or 0.0)

    def kernel(self, t: Array) -> Array:
        """The answer to an impulse, for t > 0."""
        t = t[..., None]
        reach = np.sqrt(self.diffusivity * t)
        gaussian = np.exp(-(((self.depths - self.velocity * t) / (2 * reach)) ** 2))
        if self.conductivity is None:
            return self.depths / (2 * np.sqrt(np.pi) * reach * t) * gaussian
        factor, film = reach / (t * self.conductivity), (self.convection or 0.0) / self.conductivity
        loss = (film - self.velocity / (2 * self.diffusivity)) * reach
        if not loss.any():
            return factor * (self.convection or 1.0) * gaussian / np.sqrt(np.pi)
        # This is gaussian·(1/√π − loss·erfcx(w)), in forms that neither overflow nor cancel.
        w = self.depths / (2 * reach) + loss
        wide, scaled = 1 / (2 * np.maximum(w, 100) ** 2), erfcx(w.clip(0))
        rest = np.where(w > 100, wide * (1 - 3 * wide + 15 * wide**2), 1 - np.sqrt(np.pi) * w * scaled)
        ahead = gaussian * (rest / np.sqrt(np.pi) + self.depths / (2 * reach) * scaled)
        exponent = np.where(w < 0, film * (self.depths + (film * self.diffusivity - self.velocity) * t), 0.0)
        behind = gaussian / np.sqrt(np.pi) - loss * np.exp(exponent) * erfc(w)
        return factor * (self.convection or 1.0) * np.where(w < 0, behind, ahead)

    def weights(self, lags: Array, step: float) -> Array:
        result, near, offsets = np.empty((len(lags), len(self.depths))), lags < _NEAR, (_NODES + 1) / 2
        widths = np.diff(_EDGES)[:, None]
        places = (_EDGES[:-1, None] + widths * offsets).ravel()
        hats = (1 - np.abs(places - np.arange(_NEAR)[:, None])).clip(0) * (widths * _WEIGHTS / 2).ravel()
        result[near] = (step * hats @ self.kernel(places * step))[lags[near]]
        sides = sum(self.kernel((lags[~near, None] + sign * offsets) * step) for sign in (-1, 1))
        result[~near] = step / 2 * np.einsum("q,lqs->ls", _WEIGHTS * (1 - offsets), sides)
        return result + np.outer(lags == 0, (self.depths == 0) & (self.conductivity is None))

    def transfer(self, s: Array) -> Array:
        drift = self.velocity / (2 * self.diffusivity)
        decay = np.sqrt(drift**2 + s[:, None] / self.diffusivity) - drift
        surface: Any = 1.0
        if self.conductivity is not None:
            surface = (self.convection or 1.0) / ((self.convection or 0.0) + self.conductivity * decay)
        return surface * np.exp(-decay * self.depths)


@dataclass(frozen=True)
class ModalResponse:
    """The answer to an impulse is `instant`·δ(t) + Σ residuesⱼ·exp(−ratesⱼ·t)."""

    rates: Array
    residues: Array
    instant: Array
    gain: Array
    background: Array
    resting: float = 0.0

    def weights(self, lags: Array, step: float) -> Array:
        z = np.maximum(self.rates * step, 1e-30)
        later = np.exp(-np.outer(np.maximum(lags - 1, 0), z)) * (np.expm1(-z) / z) ** 2
        later[lags == 0] = np.where(z < 1e-4, 1 / 2 - z / 6, (z + np.expm1(-z)) / z**2)
        return step * later @ self.residues + np.outer(lags == 0, self.instant)

    def transfer(self, s: Array) -> Array:
        found = np.zeros((len(s), len(self.instant)), s.dtype) + self.instant
        for rate, residues in zip(self.rates, self.residues, strict=True):
            found += residues / (s[:, None] + rate)
        return found


# `weights(lags, step)` are the readings `lags` steps after the peak of a unit hat of half-width `step`, with a
# column for each sensor. `gain` is their steady reading for a unit surface temperature, `background` for zero.
# For a flux, `background` is what they read under the steady flux `resting`. `transfer(s)` is the Laplace transform.
Response = HalfSpaceResponse | ModalResponse


def response_times(response: Response, step: float, duration: float) -> Array:
    """For each sensor, depth²/diffusivity; in other bodies, as long as a half-space would take to answer so."""
    if isinstance(response, HalfSpaceResponse):
        # Flowing water brings the peak of the answer to a pulse forward by this factor.
        peclet = response.velocity * response.depths / response.diffusivity
        return response.depths**2 / response.diffusivity * (6 / (3 + np.hypot(3, peclet)))
    # A half-space's answer to a pulse of temperature rises to half its peak at 0.0725·depth²/diffusivity,
    # and that to a pulse of heat at 0.135.
    lags = np.unique(np.r_[0, np.rint(np.geomspace(1, max(1000 * duration / step, 2), 2000))]).astype(int)
    weights = response.weights(lags, step)
    rises = []
    for column in weights.T:
        top = int(np.argmax(column >= column.max() / 2))
        rises.append(np.interp(column.max() / 2, column[max(top - 1, 0) : top + 1], lags[max(top - 1, 0) : top + 1]))
    return step * np.array(rises) / (0.0725 if response.gain.any() else 0.135)
