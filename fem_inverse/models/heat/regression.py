"""Least squares on a record whose residuals follow each other closely, as those of a real log do."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import fft

from fem_inverse.core.arrays import Array

_STRETCHES = 8


@dataclass(frozen=True)
class Regression:
    """`values` and `columns` are indexed by time and sensor, and count where `valid`.

    `ties` has a weight for each column, which draws its coefficient to zero.
    """

    values: Array
    columns: Array
    valid: Array
    ties: Array

    def _inverse(self, valid: Array) -> Array:
        """From the readings and then the ties, to the coefficients."""
        design = np.vstack([self.columns[valid], np.diag(self.ties)])
        sizes = np.linalg.norm(design, axis=0).clip(1e-300)
        return np.linalg.pinv(design / sizes, 1e-13) / sizes[:, None]

    def coefficients(self, valid: Array | None = None) -> Array:
        valid = self.valid if valid is None else valid
        return self._inverse(valid)[:, : valid.sum()] @ self.values[valid]

    def residuals(self, coefficients: Array) -> Array:
        return (self.values - self.columns @ coefficients) * self.valid

    def noise(self) -> float:
        """The size of independent errors that would disturb a slow feature as much as these residuals do."""
        residuals = self.residuals(self.coefficients()).T[self.valid.T]
        stretches = np.array_split(residuals, min(2 * _STRETCHES * self.valid.shape[1], len(residuals)))
        return float(np.sqrt(max(np.mean(residuals**2), np.mean([each.sum() ** 2 / len(each) for each in stretches]))))

    def deviations(self, quantities: Array, by_sensor: Array) -> Array:
        """Of each row of `quantities` times the coefficients. It is the greatest of four estimates.

        They take the residuals as independent; shift them in time against the readings; leave out each stretch of
        the record in turn; and, for the quantities that are `by_sensor`, each sensor.
        """
        (rows, sensors), count = self.valid.shape, int(self.valid.sum())
        residuals, inverse = self.residuals(self.coefficients()), quantities @ self._inverse(self.valid)
        weights = np.zeros((len(quantities), rows, sensors))
        weights[:, self.valid] = inverse[:, :count]
        freedom = max(count - len(self.ties), 1)
        independent = np.sum(weights**2, axis=(1, 2)) * np.sum(residuals**2) / freedom
        overlaps = np.sum(fft.fft(weights, axis=1).conj() * fft.fft(residuals, axis=0), axis=2)
        shifted = np.mean(np.abs(overlaps) ** 2, axis=1) * sensors / freedom
        tied = np.sum(inverse[:, count:] ** 2, axis=1) * self.noise() ** 2
        stretch = (np.cumsum(self.valid.sum(axis=1)) - 1).clip(0) * _STRETCHES // count
        variances = [independent + tied, shifted + tied, self._jackknife(quantities, stretch[:, None])]
        return np.sqrt(np.max([*variances, by_sensor * self._jackknife(quantities, np.arange(sensors))], axis=0))

    def _jackknife(self, quantities: Array, groups: Array) -> Array:
        if len(names := np.unique(groups)) < 2:
            return np.zeros(len(quantities))
        found = [quantities @ self.coefficients(self.valid & (groups != name)) for name in names]
        return (len(names) - 1) * np.var(found, axis=0)
