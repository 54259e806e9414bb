"""The fit of readings that may have times, experiments and components."""

from __future__ import annotations

import numpy as np
from matplotlib.figure import Figure

from fem_inverse.core.arrays import Array
from fem_inverse.records.export import UnknownsView
from fem_inverse.report.fit import MOST_DOTS, Readings, agreement_figure, dot_size, residual_map
from fem_inverse.report.maps import frame
from fem_inverse.report.page import Page, literal, new_figure
from fem_inverse.report.page import shown as spelled

_MOST_COMPONENTS, _MOST_TRACES = 9, 6
# Fewer times make no trace.
_FEWEST_TIMES = 3
_MISS = "fitted − measured"


def show_residuals(page: Page, view: UnknownsView, readings: Readings) -> None:
    """Each component by itself, since their units may differ."""
    components = readings.columns.get("component", np.ones(len(readings.used), int))
    numbers = np.unique(components[readings.used])
    for number in numbers[:_MOST_COMPONENTS]:
        some = readings.among(readings.used & (components == number))
        figures = {"Fitted against measured values, and the residuals": _places_figure(view, some)}
        if len(np.unique(some.columns.get("time", []))) >= _FEWEST_TIMES:
            figures["Measured and fitted values over time"] = _traces_figure(some)
        for description, figure in figures.items():
            if "component" in readings.columns:
                figure.suptitle(f"Component {number}")
            page.figure(figure, description)
    if len(numbers) > _MOST_COMPONENTS:
        page.text(f"fit.csv has all {len(numbers)} components.")


def _groups(readings: Readings, names: list[str]) -> Array:
    """A number for each reading, the same where these columns agree."""
    groups = np.zeros(len(readings.used), int)
    for name in names:
        values, places = np.unique(readings.columns[name], return_inverse=True)
        groups = np.unique(groups * len(values) + places, return_inverse=True)[1]
    return groups


def _places_figure(view: UnknownsView, readings: Readings) -> Figure:
    (figure, axes, drawn), columns, misses = agreement_figure(readings), readings.columns, readings.misses
    if "y" not in columns:
        name = "x" if "x" in columns else "integral"
        axes.scatter(columns[name][drawn], misses[drawn], s=dot_size(drawn), linewidths=0)
        axes.axhline(0, color="0.6", linewidth=1, zorder=0)
        axes.set(xlabel=view.axes if name == "x" else name, ylabel=_MISS)
        axes.locator_params("x", integer=name != "x", min_n_ticks=1)
        return figure
    # In 3D, the view is along the axis on which the places differ least.
    names = [name for name in "xyz" if name in columns]
    spreads = np.array([np.ptp(columns[name]) for name in names]) / np.ptp(view.box, axis=0)
    kept = [0, 1] if len(names) == 2 or spreads[2] <= 2 * spreads.min() else np.delete(range(3), spreads.argmin())
    falling = np.argsort(-np.abs(misses), kind="stable")
    worst = falling[np.sort(np.unique(_groups(readings, names)[falling], return_index=True)[1])]
    label = _MISS if len(worst) == len(misses) else f"{_MISS}, largest there"
    shown = worst[:: len(worst) // MOST_DOTS + 1][::-1]
    places = np.column_stack([columns[names[axis]][shown] for axis in kept])
    residual_map(axes, places, misses[shown], abs(misses[worst[0]]) or 1.0, label)
    # Around a well, the sensors are a speck on the site.
    reach, box = np.ptp(places, axis=0).max(), view.box[:, kept]
    if 0 < reach < 0.1 * np.ptp(box, axis=0).max():
        box = (places.min(axis=0) + places.max(axis=0)) / 2 + 0.7 * reach * np.array([[-1], [1]])
    axes.update_datalim(box)
    frame(axes, box, "".join(view.axes[axis] for axis in kept))
    return figure


def _traces_figure(readings: Readings) -> Figure:
    columns, misses, times = readings.columns, readings.misses, readings.columns["time"]
    names = [name for name in columns if name not in ("time", "component")]
    traces, figure = _groups(readings, names), new_figure(10.5, 4.2)
    left, right = figure.subplots(1, 2, width_ratios=(3, 2))
    # From the strongest to the weakest. The very last may be on a boundary that is held, and show nothing.
    falling = np.argsort(-np.bincount(traces, readings.measured**2), kind="stable")
    shown = falling[np.unique(np.linspace(0, len(falling), _MOST_TRACES, endpoint=False).astype(int))]
    for colour, trace in enumerate(np.sort(shown)):
        rows = np.flatnonzero(traces == trace)
        rows = rows[np.argsort(times[rows], kind="stable")]
        label = ", ".join(f"{name} = {literal(spelled(columns[name][rows[0]]))}" for name in names)
        left.plot(times[rows], readings.fitted[rows], color=f"C{colour}", linewidth=1, label=label)
        left.plot(times[rows], readings.measured[rows], ".", color=f"C{colour}", markersize=5 if len(rows) < 200 else 2)
    share = f", {len(shown)} of {len(falling)} traces" * (len(shown) < len(falling))
    left.set(xlabel="time", title=f"Measured (dots) and fitted (lines){share}")
    figure.legend(loc="outside lower center", ncols=3, frameon=False, fontsize=9)
    drawn = np.arange(len(times))[:: len(times) // MOST_DOTS + 1]
    right.scatter(times[drawn], misses[drawn], s=min(dot_size(drawn), 6), linewidths=0)
    right.set(xlabel="time", ylabel=_MISS, title="All residuals")
    # Times that rise by factors would crowd at the start.
    distinct = np.unique(times)
    if distinct[0] > 0 and np.median(distinct) < 0.1 * distinct[-1]:
        left.set_xscale("log")
        right.set_xscale("log")
    return figure
