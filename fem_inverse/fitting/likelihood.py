"""The marginal likelihood of readings under a Gaussian prior, at the most likely sizes of the prior and the noise."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fem_inverse.core.arrays import Array

# Of the signal's variance to the noise's in the strongest direction: from no signal to all that rounding leaves.
# They lie on a grid, so that rounding does not move the best.
_RATIOS = np.exp(np.arange(-6, 28, 0.05))


@dataclass(frozen=True)
class Likelihood:
    """The most likely fit has the coefficients (G + ridge·I)⁻¹·readings."""

    logarithm: float
    deviation: float
    ridge: float
    degrees_of_freedom: float
    coefficients: Array


def likelihood(gram: Array, readings: Array, least: float, count: int = 0, rest: float = 0.0) -> Likelihood:
    """For readings of covariance σ²·(I + G/ridge), with σ at least `least`.

    They may be a few combinations of `count` readings, whose others are noise with the sum of squares `rest`.
    """
    count, (values, vectors) = count or len(readings), np.linalg.eigh(gram)
    values, parts = values.clip(0), vectors.T @ readings
    ridges = (values[-1] or 1.0) / _RATIOS
    spreads = 1 + values / ridges[:, None]
    squares = (parts**2 / spreads).sum(axis=1) + rest
    variances = np.maximum(squares / count, least**2)
    logarithms = -(np.log(spreads).sum(axis=1) + count * np.log(variances) + squares / variances) / 2
    # Few readings cannot tell a small noise, or a small signal, from none. Flat priors on both deviations keep
    # the most likely logarithms of the two near the most that the readings allow.
    best = np.argmax(logarithms + np.log(variances) + np.log(_RATIOS) / 2)
    taken, coefficients = np.sum(1 - 1 / spreads[best]), vectors @ (parts / (values + ridges[best]))
    return Likelihood(logarithms[best], float(variances[best]) ** 0.5, float(ridges[best]), taken, coefficients)
