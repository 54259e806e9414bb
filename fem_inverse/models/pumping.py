"""The conductivity and the storage from readings in time, as in a pumping test."""

from __future__ import annotations

from typing import Any

import numpy as np

from fem_inverse.core.arrays import Array
from fem_inverse.core.errors import EvaluationError, InputError
from fem_inverse.core.parallel import anywhere, on_root, total
from fem_inverse.fem.domain import Domain
from fem_inverse.fem.spaces import cell_values
from fem_inverse.models.coefficient import CONDUCTIVITY, OF_WELLS, WRONG_WAY, Conducting
from fem_inverse.models.site_in_time import STORAGE, SiteInTime
from fem_inverse.models.unknowns import Field, Scalar

# Trial diffusivities, over distance²/time of the readings: by formula, and by runs of the model.
_BY_FORMULA, _BY_RUNS = np.logspace(-3, 7, 61), np.logspace(-2, 3, 6)


class CoefficientInTime(Conducting, SiteInTime):
    """S·∂u/∂t − ∇·(a∇u) + r·u = f. Its arguments are those of `CoefficientProblem` and `SiteInTime`.

    The unknowns are "conductivity" or the zones, and "storage" if `storage` is None.
    """

    _guess: tuple[float, float] | None = None
    _given: tuple[float | None, float | None] = (None, None)

    def __init__(self, domain: Domain, points: Array, times: Array, *, storage: Any = None, **options: Any) -> None:
        with self.building():
            self._prepare(domain, options)
            unknown = options.pop("unknown", {CONDUCTIVITY: Field(positive=True)})
            self.title = "Conductivity" + " and storage" * (storage is None)
            if storage is None:
                storage = unknown[STORAGE] = Scalar(1.0, positive=True)
            SiteInTime.__init__(self, domain, self._form, points, times, unknown, storage, **options)
        self.warnings += self._notes

    def uniform(self, conductivity: float, storage: float) -> Array:
        """The solvers' vector for these constants."""
        return self.parameters.joined(lambda each: np.log(storage if each.name == STORAGE else conductivity))

    def start_from(self, conductivity: float | None, storage: float | None) -> None:
        """In place of the rough values that it would take from the readings."""
        self._given = conductivity, storage

    def expect(self, measured: Array, errors: Array) -> None:
        self.default_guess(measured)
        super().expect(measured, errors)

    def default_guess(self, measured: Array) -> Array:
        if self._guess is None:
            rough = (1.0, 1.0) if all(self._given) else self._rough_constants(measured)
            self._guess = self._given[0] or rough[0], self._given[1] or rough[1]
        return self.default_point()

    def default_point(self) -> Array:
        return self.uniform(*(self._guess or (1.0, 1.0)))

    def _given_storage(self) -> float | None:
        if self.storage is None:
            return None
        logarithms = np.log(cell_values(self.geometry.mesh, self.storage))
        total_, count = total(self.comm, np.array([logarithms.sum(), logarithms.size]))
        return float(np.exp(total_ / count))

    def _rough_constants(self, measured: Array) -> tuple[float, float]:
        table = self.range.gather(measured).reshape(len(self.times), -1, len(self.forcings))
        given = self._given_storage()
        if any(each.wells for each in self.forcings):
            self._use(self._choice.grid, self.uniform(1.0, 1.0))
            is_at_rest = not anywhere(self.comm, [self._start(k).any() for k in range(len(self.forcings))])
            if found := on_root(self.comm, lambda: self._by_formula(table, is_at_rest)):
                return found[0], given or found[1]
        low, high = self.geometry.box()
        level, best = float(np.exp(self._rough_level(measured))), (np.inf, (1.0, 1.0))
        for diffusivity in _BY_RUNS * np.sum((high - low) ** 2) / 100 / self.times.max():
            pair = (level, level / diffusivity) if given is None else (diffusivity * given, given)
            try:
                misses = self._run(self.uniform(*pair), self._choice.grid) - measured
            except EvaluationError:
                continue
            best = min(best, (float(total(self.comm, np.nansum(misses**2))), pair))
        return best[1]

    def _by_formula(self, table: Array, is_at_rest: bool) -> tuple[float, float] | None:
        """The best fit of an endless uniform aquifer: Theis's solution in 2D, and its like in 3D.

        Unless the state without wells `is_at_rest` at zero, each sensor has a level of its own.
        """
        points, known = self.observation.points, ~np.isnan(table)
        assert points is not None
        wells = [each.wells.wells if each.wells else None for each in self.forcings]
        distances = [None if each is None else np.linalg.norm(points[:, None] - each.points, axis=2) for each in wells]
        usual = float(np.median(np.concatenate([each.ravel() for each in distances if each is not None])))
        first = min(each.start.min() for each in wells if each is not None)
        if usual == 0 or first >= self.times.max() or self.geometry.dimension == 1:
            return None

        def centred(values: Array) -> Array:
            values = np.where(known, values, 0.0)
            return values if is_at_rest else (values - values.sum(axis=0) / known.sum(axis=0).clip(1)) * known

        readings, best = centred(table), (0.0, 0.0, 0.0)
        for diffusivity in _BY_FORMULA * usual**2 / (self.times.max() - first):
            shape = np.zeros(table.shape)
            for k, (each, distance) in enumerate(zip(wells, distances, strict=True)):
                if each is not None and distance is not None:
                    for moment, sign in ((each.start, 1), (each.end, -1)):
                        spans = diffusivity * (self.times[:, None, None] - moment)
                        shape[..., k] += sign * _rise(distance.clip(1e-3 * usual), spans, points.shape[1]) @ each.rates
            shape = centred(shape)
            if (size := float(np.sum(shape**2))) > 1e-200:
                overlap = float(np.sum(shape * readings))
                best = max(best, (overlap**2 / size, overlap / size, diffusivity))
        if best[1] < 0 and best[0] > 0.5 * np.sum(readings**2):
            raise InputError(WRONG_WAY.format(level="start", cause="well") + OF_WELLS)
        return (1 / best[1], 1 / best[1] / best[2]) if best[1] > 0 else None


def _rise(distance: Array, spans: Array, dimension: int) -> Array:
    """For a unit rate and conductivity. `spans` are the diffusivity times the time since the start."""
    from scipy.special import erfc, exp1  # late: SciPy takes a while

    with np.errstate(divide="ignore"):
        argument = distance**2 / (4 * spans.clip(0))
    return exp1(argument) / (4 * np.pi) if dimension == 2 else erfc(argument**0.5) / (4 * np.pi * distance)
