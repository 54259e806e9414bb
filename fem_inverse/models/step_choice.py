"""Choosing the time step, by what halving it does to the readings."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from fem_inverse.core.arrays import Array
from fem_inverse.core.cautions import caution, noting
from fem_inverse.core.errors import EvaluationError
from fem_inverse.core.parallel import bounding_box, joined, largest, total
from fem_inverse.core.progress import progress
from fem_inverse.core.table_space import TableSpace
from fem_inverse.core.watch import current_call
from fem_inverse.fem.time_grid import TimeGrid
from fem_inverse.models.form_model import FormModel
from fem_inverse.models.parameters import Parameter

_MOST_STEPS = 2**15
# Halvings after a step that Newton's method cannot take.
_RETRIES = 4
# The step is checked again once an unknown has moved by this share of its size.
_MOVED = 0.3
# After a fit, the steps' error may be this share of the noise. It need not be below this share of the tolerance.
_OF_NOISE, _OF_TOLERANCE = 0.1, 0.03


class StepChoice:
    """Steps only ever get shorter, and not in the midst of a fit or a check, whose derivatives must stay true.

    Args:
        run: Gives the model's readings on any grid. They are for so many `rows` of times.

    Attributes:
        error: The RMS error of the readings that was estimated last, if any.
        is_held: While it is set, the steps are neither checked nor changed.
    """

    def __init__(
        self,
        model: FormModel,
        run: Callable[[Array, TimeGrid], Array],
        rows: int,
        grid: TimeGrid,
        is_free: bool,
        tolerance: float,
    ) -> None:
        self._model, self.grid, self._is_free, self._tolerance = model, grid, is_free, tolerance
        self._run, self._rows = run, rows
        self._checked: Array | None = None
        self._call: object | None = None
        self._signal, self.error, self.is_held = 0.0, math.nan, False

    def _rms(self, values: Array) -> float:
        weights, known = self._model.range.weights, np.isfinite(values)
        square, weight = total(self._model.comm, np.array([weights[known] @ values[known] ** 2, weights[known].sum()]))
        return float(square / weight) ** 0.5 if weight else math.nan

    def _variation(self, readings: Array) -> float:
        """So that an offset, as of kelvins, does not count."""
        space = self._model.range
        if not isinstance(space, TableSpace):
            return self._rms(readings - total(space.comm, readings.sum()) / space.size)
        table = joined(space.comm, readings).reshape(self._rows, -1)
        spread = table - table.mean(axis=0) if len(table) > 2 else table - table.mean() * (table.size > 2)
        return float(np.sqrt(np.mean(spread**2)))

    def _is_due(self, x: Array) -> bool:
        call, before = current_call.get(), self._call
        self._call = call
        if self.is_held or not self._is_free or (call is not None and call is before and self._checked is not None):
            return False
        if self._checked is None:
            return True
        return largest(self._model.comm, np.abs(x - self._checked) / self._model.sizes(self._checked)) > _MOVED

    def doubt(self) -> None:
        """The equation has changed."""
        self._checked, self._signal = None, 0.0

    def expect(self, x: Array) -> None:
        if self._checked is None and self._is_free and not self.is_held:
            with noting(self._model.warnings):
                self._model(x)
        self._call = current_call.get()

    def readings(self, x: Array) -> Array:
        if self._is_due(x):
            at, readings = x, self._first_run(x)
            if self._variation(readings) <= 1e-9 * self._rms(readings):
                readings = self._first_run(at := self._stirred(x))
            self._signal = max(self._signal, self._variation(readings))
            self._refine(at, readings, np.ones(len(readings)), self._tolerance * self._signal)
            self._checked = x
        return self._run(x, self.grid)

    def _first_run(self, x: Array) -> Array:
        grid = self.grid
        for retries in range(_RETRIES, -1, -1):
            try:
                readings, self.grid = self._run(x, grid), grid
                break
            except EvaluationError:
                if not retries or all(equation.is_linear for equation in self._model.equations):
                    raise
                grid = grid.halved()
        return readings

    def _stirred(self, x: Array) -> Array:
        """Where nothing happens no step is too long, so each field and history gets a smooth bump."""

        def bump(parameter: Parameter) -> Array | float:
            if parameter.space.points is None:
                return 0.0
            low, high = bounding_box(self._model.comm, parameter.space.points)
            places = (parameter.space.points - low)[:, high > low] / (high - low)[high > low]
            return np.prod(np.sin(np.pi * places), axis=1) * parameter.size(x[parameter.span])

        return x + self._model.parameters.joined(bump)

    def _refine(self, x: Array, readings: Array, errors: Array, allowed: float) -> bool:
        """Halve the steps until the error over `errors` is allowed. Returns whether it had to."""
        first, floor = self.grid, 1e-9 * self._rms(readings / errors)
        while True:
            progress(f"checking {len(self.grid.sizes)} time steps")
            finer = self._run(x, halved := self.grid.halved())
            error = 4 / 3 * self._rms((finer - readings) / errors)
            self.error = 4 / 3 * self._rms(finer - readings)
            if not error > max(allowed, floor):
                return self.grid is not first
            if not self._is_free or len(halved.sizes) > _MOST_STEPS:
                remedy = "give a shorter step" + ", or none" * (not self._is_free)
                caution(
                    self._model.comm,
                    f"The time steps leave an error of about {self.error:.2g} in the readings; {remedy}.",
                )
                return self.grid is not first
            self.grid, readings = halved, finer
            if error / 3 <= allowed:
                self.error /= 3  # a little short of the second order
                return True

    def sharpen(self, x: Array, errors: Array, noise: float) -> bool:
        if self.is_held:
            return False
        readings, self._checked = self._model(x), x
        scale = self._rms(readings / errors) / (self._rms(readings) or 1.0)
        least = (_OF_TOLERANCE if self._is_free else 1.0) * self._tolerance * self._variation(readings) * scale
        return self._refine(x, readings, errors, max(_OF_NOISE * noise, least))
