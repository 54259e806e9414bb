"""What a miss of the readings costs, on vectors that hold all of them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fem_inverse.core.arrays import Array


@dataclass(frozen=True)
class Loss:
    """A sum of squared residuals. Its methods take fitted readings, or rows of them.

    Attributes:
        low, high: The ends of each reading, which differ for an interval.
        measured: The readings; of an interval its middle, or its finite end.
        errors: What each residual is divided by, unless there is a knee.
        knee: For relative errors. Residuals are those of asinh(reading / knee), which is a logarithm well above
            the knee and linear below it, so that a fitted value may be zero or negative.
        threshold: Huber's, beyond which a residual costs in proportion to its size.
    """

    low: Array
    high: Array
    measured: Array
    errors: Array
    knee: float | None = None
    threshold: float | None = None

    @cached_property
    def is_exact(self) -> Array:
        return self.low == self.high

    @cached_property
    def is_quadratic(self) -> bool:
        return self.knee is None and self.threshold is None and bool(self.is_exact.all())

    @cached_property
    def _ends(self) -> tuple[Array, Array]:
        return self._scaled(self.low), self._scaled(self.high)

    def _scaled(self, values: Array) -> Array:
        return values / self.errors if self.knee is None else np.arcsinh(values / self.knee)

    def scales(self, fitted: Array) -> Array:
        """The change of each reading that changes its residual by one."""
        return self.errors if self.knee is None else np.sqrt(fitted**2 + self.knee**2)

    def residuals(self, fitted: Array) -> Array:
        scaled = self._scaled(fitted)
        return np.minimum(np.maximum(scaled, self._ends[0]), self._ends[1]) - scaled

    def pulls(self, residuals: Array) -> Array:
        """Half the slope of each residual's cost."""
        return residuals if self.threshold is None else residuals.clip(-self.threshold, self.threshold)

    def costs(self, residuals: Array) -> Array:
        pulls = self.pulls(residuals)
        return pulls * (2 * residuals - pulls)

    def __call__(self, fitted: Array) -> float:
        return float(self.costs(self.residuals(fitted)).sum())

    def near(self, fitted: Array) -> tuple[Array, Array]:
        """The weights and the targets of the least-squares fit that has the same gradient at `fitted`."""
        residuals, scales = self.residuals(fitted), self.scales(fitted)
        weights = (self.is_exact | (residuals != 0)) / scales
        if self.threshold is not None:
            weights *= np.sqrt(self.threshold / np.maximum(np.abs(residuals), self.threshold))
        return weights, fitted + residuals * scales

    def afar(self, fitted: Array) -> tuple[Array, Array]:
        """The same for a search that may end anywhere, so that every reading counts."""
        nearest = fitted.clip(self.low, self.high)
        return 1 / self.scales(np.where(self.is_exact | np.isinf(self.high), nearest, self.high)), nearest
