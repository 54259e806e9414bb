"""The marginal likelihood of readings under a Gaussian prior, at the most likely sizes of the prior and the noise."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fem_inverse.core.arrays import Array
from fem_inverse.core.parallel import on_root
from fem_inverse.solvers.linear.columns import Columns

# Of the signal's variance to the noise's in the strongest direction: from no signal to all that rounding leaves.
# They lie on a grid, so that rounding does not move the best.
_RATIOS = np.exp(np.arange(-6, 28, 0.05))
# The likelihood is smooth, so a first look at every tenth of them finds its peak.
_STRIDE = 10


@dataclass(frozen=True)
class Likelihood:
    """The most likely fit has the `coefficients` (G + ridge·I)⁻¹·readings. `precisions` is that inverse's diagonal."""

    logarithm: float
    deviation: float
    ridge: float
    degrees_of_freedom: float
    coefficients: Array
    precisions: Array


def likelihood(gram: Array, readings: Array, least: float, count: int = 0, rest: float = 0.0) -> Likelihood:
    """For readings of covariance σ²·(I + G/ridge), with σ at least `least`.

    They may be a few combinations of `count` readings, whose others are noise with the sum of squares `rest`.
    """
    count, (values, vectors) = count or len(readings), np.linalg.eigh(gram)
    values, parts = values.clip(0), vectors.T @ readings
    strongest = values[-1] or 1.0

    def best_of(ratios: Array) -> tuple[int, float, float]:
        spreads = 1 + np.outer(ratios, values / strongest)
        squares = (parts**2 / spreads).sum(axis=1) + rest
        variances = np.maximum(squares / count, least**2)
        logarithms = -(np.log(spreads).sum(axis=1) + count * np.log(variances) + squares / variances) / 2
        # Few readings cannot tell a small noise, or a small signal, from none. Flat priors on both deviations keep
        # the most likely logarithms of the two near the most that the readings allow.
        best = int(np.argmax(logarithms + np.log(variances) + np.log(ratios) / 2))
        return best, float(logarithms[best]), float(variances[best])

    rough = _STRIDE * best_of(_RATIOS[::_STRIDE])[0]
    best, logarithm, variance = best_of(near := _RATIOS[max(rough - _STRIDE, 0) : rough + _STRIDE])
    ridge = float(strongest / near[best])
    inverse = 1 / (values + ridge)
    return Likelihood(
        logarithm, variance**0.5, ridge, values @ inverse, vectors @ (parts * inverse), vectors**2 @ inverse
    )


def own_likelihood(columns: Columns, least: float, flat: Array | None = None) -> Likelihood:
    """Of the readings in use, under their problem's prior and a free level that gives `flat`. Collective."""
    gram, readings = columns.whitened(columns.whitened(columns.gram).T), columns.whitened_data()
    gram = gram if flat is None else gram + np.outer(flat, flat)
    return on_root(columns.problem.comm, lambda: likelihood(gram, readings, least))
