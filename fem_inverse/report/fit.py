"""The readings beside what the solution predicts."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from fem_inverse.core.arrays import Array
from fem_inverse.records.export import MeshView, SeriesView
from fem_inverse.report.maps import MOST_MARKERS, frame
from fem_inverse.report.page import literal, new_figure
from fem_inverse.report.series import time_axis

MOST_DOTS = 50_000


@dataclass(frozen=True)
class Readings:
    positions: Array
    measured: Array
    fitted: Array
    used: Array
    names: list[str]
    truth: Array | None
    limits: tuple[Array, Array]
    unit: str
    # Those of fit.csv that tell the readings apart.
    columns: dict[str, Array]

    @property
    def quantity(self) -> str:
        name = self.names[0] if len(self.names) == 1 else "reading"
        # The heading's own unit may be the one that was converted.
        return name if self.unit in name else f"{name.partition('(')[0].partition('[')[0].strip()} ({self.unit})"

    @property
    def misses(self) -> Array:
        return self.fitted - self.fitted.clip(*self.limits)

    def among(self, rows: Array) -> Readings:
        """Some of them."""
        return replace(
            self,
            positions=self.positions[rows],
            measured=self.measured[rows],
            fitted=self.fitted[rows],
            used=self.used[rows],
            limits=(self.limits[0][rows], self.limits[1][rows]),
            columns={name: column[rows] for name, column in self.columns.items()},
        )


def fit_figure(readings: Readings, view: Any) -> Figure:
    figure, right, drawn = agreement_figure(readings)
    misses = readings.misses
    if isinstance(view, MeshView) and view.points.shape[1] > 1:
        residual_map(right, readings.positions[drawn], misses[drawn], _peak(readings))
        frame(right, view.points[:, :2], view.axes)
    elif isinstance(view, SeriesView):
        right.scatter(view.times[drawn // view.sensors], misses[drawn], s=min(dot_size(drawn), 6), linewidths=0)
        right.set_ylabel("fitted − measured")
        time_axis(right, view.times)
    else:
        right.scatter(readings.positions[drawn, 0], misses[drawn], s=dot_size(drawn), linewidths=0)
        right.set(xlabel="position", ylabel="fitted − measured")
    return figure


def dot_size(dots: Array) -> int:
    return 16 if len(dots) <= MOST_MARKERS else 3


def _peak(readings: Readings) -> float:
    return np.abs(readings.misses[readings.used]).max() or 1.0


def residual_map(axes: Axes, places: Array, misses: Array, peak: float, label: str = "fitted − measured") -> None:
    size = dot_size(places)
    colours = {"cmap": "RdBu_r", "vmin": -peak, "vmax": peak, "edgecolors": "0.5", "linewidths": 0.3 * (size > 3)}
    axes.figure.colorbar(axes.scatter(*places[:, :2].T, s=size, c=misses, **colours), label=label)


def agreement_figure(readings: Readings) -> tuple[Figure, Axes, Array]:
    """Fitted against measured values, and a histogram. Also an empty third panel, and the rows that were drawn."""
    used = np.flatnonzero(readings.used)
    drawn = used[:: len(used) // MOST_DOTS + 1]
    measured, fitted = readings.measured[drawn], readings.fitted[drawn]
    size, peak = dot_size(drawn), _peak(readings)
    figure = new_figure(10.5, 3.6)
    left, middle, right = figure.subplots(1, 3)
    left.axline((measured[0], measured[0]), slope=1, color="0.6", linewidth=1)
    low, high = (end[drawn] for end in readings.limits)
    left.scatter(measured[low == high], fitted[low == high], s=size, linewidths=0)
    for rows, ends, marker, label in (
        ((low < high) & (high < np.inf), high, "<", "below this limit"),
        (high == np.inf, low, ">", "over this range"),
    ):
        if rows.any():
            left.scatter(ends[rows], fitted[rows], s=2 * size, marker=marker, c="none", edgecolors="C1", label=label)
            left.legend(fontsize=8)
    left.set(xlabel=f"measured {literal(readings.quantity)}", ylabel="fitted")
    middle.hist(readings.misses[used], bins=np.linspace(-peak, peak, 22))
    middle.set(xlabel="fitted − measured", ylabel="readings")
    middle.locator_params("x", nbins=4)
    return figure, right, drawn
