"""The noise that some point sources leave, how well they are determined, and how likely they are."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement

import numpy as np
from scipy import linalg, special

from fem_inverse.core.arrays import Array
from fem_inverse.solvers.points.descent import Descent, Sources
from fem_inverse.solvers.points.places import Places, Spot

# The deviation of a place that is anywhere in the region, as a share of its extent; and that of a rate's logarithm.
ANYWHERE, _ANY_RATE = 12**-0.5, 3.0
# Residuals that chance would leave less often than this exceed the given noise.
_TOO_RARE = 0.02
_FEWEST_FOR_OUTLIERS = 10
# A reading below this share of the noise is silent, and one that costs this much in χ² is a gross error.
_SILENT, _GROSS = 0.03, 16.0
# The error of a mesh that gives no means to estimate it, and the least of any mesh, as shares of the readings.
_UNKNOWN_ERROR, _LEAST_ERROR = 1e-2, 1e-3
# The elements err by about this share of what one polynomial misses on the cells around them, over their degree.
_OWN_SHARE = 0.5


@dataclass(frozen=True)
class Appraisal:
    """`noise` is the deviation of the loss's residuals, if that was given."""

    descent: Descent
    sources: Sources
    noise: float | None

    @cached_property
    def residuals(self) -> Array:
        return self.descent.loss.residuals(self.sources.fitted)

    @cached_property
    def _binding(self) -> Array:
        return self.descent.loss.is_exact | (self.residuals != 0)

    @cached_property
    def _weights(self) -> Array:
        return self._binding / self.descent.loss.scales(self.sources.fitted)

    @cached_property
    def _widths(self) -> Array:
        """Of each rate and coordinate, before any reading."""
        rates, count = self.descent.rates, len(self.sources)
        of_rates = np.minimum(_ANY_RATE * np.abs(self.sources.rates), ANYWHERE * (rates.upper - rates.lower))
        of_rates[self.sources.rates == 0] = rates.usual
        return np.column_stack([of_rates, np.full((count, len(self.descent.places.low)), ANYWHERE)]).ravel()

    @cached_property
    def _spectrum(self) -> tuple[Array, Array, Array]:
        """The SVD of the weighted readings' derivatives by the unknowns, each in its width."""
        columns = self.descent.columns(self.sources).reshape(len(self._widths), len(self._weights))
        matrix = (columns * self._weights).T * self._widths
        left, sizes, right = np.linalg.svd(np.vstack([matrix, np.zeros((len(self._widths),) * 2)]), full_matrices=False)
        return left[: len(matrix)], sizes, right

    @cached_property
    def _scatter(self) -> tuple[float, float]:
        """The residuals' variance, and their degrees of freedom. What the region alone confines takes up none."""
        pulls, squares = self.descent.loss.pulls(self.residuals), self._spectrum[1] ** 2
        inside = np.mean((pulls == self.residuals)[self._binding]) if self._binding.any() else 1.0
        variance, freedom = self.descent.variance(self.sources), 0.0
        signals = np.abs(self.residuals) + self._weights * np.abs(self.sources.fitted - self.descent.background)
        for _ in range(4):
            taken = np.sum(squares / (squares + max(variance, self.descent.least_variance)))
            # Readings far below the noise, such as the zeros beside a plume, are no samples of it.
            freedom = max(np.sum(self._binding & (signals >= _SILENT * variance**0.5)) - taken, 0.5)
            variance = pulls @ pulls / freedom / max(inside, 0.5) ** 2
        return float(variance), float(freedom)

    @property
    def freedom(self) -> float:
        return self._scatter[1]

    @cached_property
    def exceeds_noise(self) -> bool:
        variance, freedom = self._scatter
        return self.noise is not None and bool(special.chdtrc(freedom, freedom * variance / self.noise**2) < _TOO_RARE)

    @property
    def is_estimated(self) -> bool:
        return self.noise is None or self.exceeds_noise

    @property
    def variance(self) -> float:
        return max(self._scatter[0] * self.is_estimated, self.descent.least_variance)

    @property
    def cautious_variance(self) -> float:
        """Raised so that two deviations hold 95%, though the noise was estimated from a few residuals (Student)."""
        factor = special.stdtrit(max(self.freedom, 1.0), special.ndtr(2.0)) / 2 if self.is_estimated else 1.0
        return self.variance * float(factor) ** 2

    @property
    def has_outlier(self) -> bool:
        """Whether a least-squares fit misses one or two readings by far more than the others."""
        squares, freedom = np.sort(self.residuals**2), self.freedom
        if self.descent.loss.threshold is not None or freedom < _FEWEST_FOR_OUTLIERS:
            return False
        rest = max(squares[:-2].sum() / (freedom - 2), self.descent.least_variance)
        return bool(squares[-1] > 36 * (rest + (2 * self.mesh_errors[np.abs(self.residuals).argmax()]) ** 2))

    def deviance(self, variance: float) -> float:
        """−2·log likelihood, but for a constant. It compares any kinds of error."""
        loss = self.descent.loss
        scales = loss.scales(loss.measured)[loss.is_exact]
        costs = loss.costs(self.residuals) / variance
        if loss.threshold is not None:  # a gross error is as unlikely under one kind as under another
            costs = np.minimum(costs, _GROSS)
        return float(costs.sum() + np.log(variance * scales**2).sum())

    def surprise(self, variance: float) -> float:
        """−2·log evidence, by Laplace's method. A minimum that is narrow, as those beside a sensor are, pays for it."""
        penalty = self.descent.rates.penalties(self.sources.rates).sum()
        return self.deviance(variance) + float(np.log1p(self._spectrum[1] ** 2 / variance).sum() + penalty)

    def deviations(self) -> tuple[Array, Array]:
        """From the noise, and from the mesh, to first order. A row for each source: its rate, and then its axes."""
        (left, sizes, right), variance, extents = self._spectrum, self.cautious_variance, self.descent.places.extents
        # A source cannot move across the line or the surface that it lies on.
        along = [spot.inverse @ ((spot.corners[1:] - spot.corners[0]) / extents) for spot in self.sources.spots]
        modes = linalg.block_diag(*(block for each in along for block in (1.0, each))) @ right.T
        gains = (modes * (sizes / (sizes**2 + variance))) @ left.T
        of_noise = np.sqrt(modes**2 @ (variance / (sizes**2 + variance)))
        of_mesh = np.sqrt(gains**2 @ (self.mesh_errors * self._binding) ** 2).clip(None, 1)
        units = self._widths.reshape(len(self.sources), -1) * np.r_[1.0, extents * ~self.descent.places.is_flat]
        return of_noise.reshape(units.shape) * units, of_mesh.reshape(units.shape) * units

    @cached_property
    def mesh_errors(self) -> Array:
        """About how far the mesh puts each residual off."""
        errors = sum(
            abs(rate) * self._roughness(spot) for rate, spot in zip(self.sources.rates, self.sources.spots, strict=True)
        )
        return errors / self.descent.loss.scales(self.sources.fitted)

    def _roughness(self, spot: Spot) -> Array:
        """What a polynomial of the elements' degree misses of the responses on the cells around a place."""
        dimension, reach = len(spot.cell_size), 0.75 * spot.cell_size
        rows = np.vstack(self.descent.ask(Places.around, spot.position - reach, spot.position + reach))
        offsets = np.column_stack([np.ones(len(rows)), (rows[:, :dimension] - spot.position) / spot.cell_size])
        distinct = np.unique(np.round(offsets + np.pi % 1 * 1e-6, 6), axis=0, return_index=True)[1]
        terms = combinations_with_replacement(range(dimension + 1), self.descent.places.responses.degree)
        powers = np.column_stack([offsets[distinct][:, term].prod(axis=1) for term in terms])
        factors, _, rank, _ = np.linalg.lstsq(powers, rows[distinct, dimension:], rcond=1e-8)
        if len(distinct) <= rank or len(spot.corners) == 1:
            return _UNKNOWN_ERROR * np.abs(spot.response)
        misses = (
            _OWN_SHARE
            / self.descent.places.responses.degree
            * np.sqrt(np.mean((rows[distinct, dimension:] - powers @ factors) ** 2, axis=0))
        )
        return np.maximum(misses, _LEAST_ERROR * np.abs(spot.response))
