"""From the rows of a long table to the table that a model reads: by time, sensor and experiment."""

from __future__ import annotations

from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np

from fem_inverse.core.arrays import Array
from fem_inverse.core.between import Between
from fem_inverse.core.errors import InputError
from fem_inverse.io.numbers import loose_number
from fem_inverse.io.selection import folded
from fem_inverse.io.sensors import Sensors

MOST_ENTRIES, MOST_EXPERIMENTS = 5_000_000, 1000


def experiment_key(name: str) -> str | float:
    """ "Test A" and "test a" are one, and so are 1 and 1.0."""
    number = loose_number(name)
    return folded(name) if number is None else number


class Layout:
    """A reading that no row has is NaN. One that several rows have gives its sensor a twin.

    Attributes:
        points: The model's sensors.
        times: The model's times, if any.
        names: Those of the experiments, in the order of the table. With no column for them there is one, "".
        lines: The line of each entry of the flat table.
    """

    def __init__(self, sensors: Sensors, times: Array | None, path: Path) -> None:
        given = [""] * len(sensors.lines) if sensors.experiments is None else sensors.experiments.tolist()
        spellings: dict[Any, str] = {}
        keys = {name: spellings.setdefault(experiment_key(name), name) for name in dict.fromkeys(given)}
        self.names, self.points = list(spellings.values()), sensors.points
        self.times: Array | None = None
        if len(self.names) > MOST_EXPERIMENTS:
            raise InputError(f"it has {len(self.names):,} experiments, of {MOST_EXPERIMENTS:,} at most", path)
        numbers = {name: number for number, name in enumerate(self.names)}
        self.experiments = np.array([numbers[keys[name]] for name in given])
        self._shape: tuple[int, ...] = (len(given),)
        self._entries = np.arange(len(given))
        if times is not None or len(self.names) > 1:
            self._arrange(sensors.points, times, path)
        self.lines = self._table(sensors.lines, 0).ravel()
        ends = sensors.limits and Between(*map(self._table, sensors.limits))
        self.readings: Array | Between = ends or self._table(sensors.values)
        self.errors = None if sensors.errors is None else self._table(sensors.errors, 1.0)

    def _arrange(self, points: Array, times: Array | None, path: Path) -> None:
        distinct, moments = np.unique(np.zeros(len(points)) if times is None else times, return_inverse=True)
        places, seen = np.unique(points, axis=0, return_inverse=True)[1].ravel(), Counter[Any]()
        slots: dict[tuple[int, int], int] = {}
        sensors = []
        for entry in zip(moments.tolist(), places.tolist(), self.experiments.tolist(), strict=True):
            sensors.append(slots.setdefault((entry[1], seen[entry]), len(slots)))
            seen[entry] += 1
        shape = len(distinct), len(slots), len(self.names)
        if np.prod(shape, dtype=float) > MOST_ENTRIES:
            raise InputError(
                f"its {shape[0]:,} times, {shape[1]:,} sensors and {shape[2]:,} experiments make over "
                f"{MOST_ENTRIES:,} combinations; thin the readings out, or round their times",
                path,
            )
        self.points = points[np.unique(sensors, return_index=True)[1]]
        self.times = None if times is None else distinct
        self._entries = np.ravel_multi_index((moments, np.array(sensors), self.experiments), shape)
        self._shape = shape[1:] if times is None else (shape[0], shape[1] * shape[2])

    def _table(self, values: Array, absent: float = np.nan) -> Array:
        table = np.full(self._shape, absent, values.dtype)
        table.flat[self._entries] = values
        return table
