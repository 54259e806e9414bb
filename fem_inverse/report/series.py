"""Pictures of a history in time."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure

from fem_inverse.core.arrays import Array
from fem_inverse.records.export import SeriesView
from fem_inverse.records.two_sided import TwoSidedView
from fem_inverse.report.page import literal, new_figure

# A longer record also gets a close-up of this many readings.
_CLOSE_UP = 600


def time_axis(axes: Axes, times: Array) -> None:
    if np.issubdtype(times.dtype, np.datetime64):
        axes.xaxis.set_major_locator(locator := AutoDateLocator(minticks=3, maxticks=8))
        axes.xaxis.set_major_formatter(ConciseDateFormatter(locator))
    else:
        axes.set_xlabel("time (s)")


def close_ups(order: Array) -> list[Array]:
    """The rows of each panel: all, and for a long record its middle."""
    middle = len(order) // 2
    return [order] + [order[middle - _CLOSE_UP // 2 : middle + _CLOSE_UP // 2]] * (len(order) > 4 * _CLOSE_UP)


def history_figure(
    view: SeriesView,
    title: str,
    measured: Array,
    used: Array,
    names: list[str],
    truth: Array | None,
    limits: tuple[Array, Array],
) -> Figure:
    """The unknown and the readings over time. Grey marks the ends that the readings do not determine."""
    order = np.argsort(view.times)
    parts = close_ups(order)
    measured, used = measured.reshape(len(order), -1), used.reshape(len(order), -1)
    low, high = (end.reshape(measured.shape) for end in limits)
    has_back = isinstance(view, TwoSidedView)
    figure = new_figure(10.5, 3.8 * len(parts) + 2.4 * has_back)
    heights = [3.8] * len(parts) + [2.4] * has_back
    panels = figure.subplots(len(heights), 1, squeeze=False, height_ratios=heights).ravel()
    for axes, rows in zip(panels, parts, strict=False):
        times = view.times[rows]
        axes.plot(times, view.values[rows], color="C3", linewidth=1.2, label=f"recovered {title.lower()}")
        if truth is not None:
            axes.plot(times, truth[rows], color="0.15", linewidth=0.8, linestyle="--", label="true value")
        side = axes if view.like_readings else axes.twinx()
        for sensor, (name, colour) in enumerate(zip(names, ["C0", "C2", "C4", "C9", "C8"] * len(names), strict=False)):
            values, kept = measured[rows, sensor], used[rows, sensor] & (low == high)[rows, sensor]
            side.plot(times[kept], values[kept], ".", color=colour, markersize=2, label=f"measured {literal(name)}")
        for open_end, marker, meaning in (
            (high == np.inf, "^", "at least this"),
            (low == -np.inf, "v", "at most this"),
        ):
            if (bounded := (open_end & used)[rows]).any():
                places = times[bounded.nonzero()[0]], measured[rows][bounded]
                side.plot(*places, marker, color="C1", markerfacecolor="none", markersize=4, label=meaning)
        if (aside := ~used[rows] & ~np.isnan(measured[rows])).any():
            # A wild outlier is drawn at the edge, so that it does not flatten the rest.
            shown = measured[rows][aside].clip(*side.get_ylim())
            side.plot(times[aside.nonzero()[0]], shown, "x", color="C1", label="set aside")
        _frame(axes, times, view.determined)
        if rows is order:
            figure.legend(loc="outside upper center", ncols=3, frameon=False, markerscale=2)
    if isinstance(view, TwoSidedView):
        axes, times, back = panels[-1], view.times[order], view.back[order]
        if view.back_deviation is not None:
            band = 2 * view.back_deviation[order]
            axes.fill_between(times, back - band, back + band, color="C5", alpha=0.25, linewidth=0)
        axes.plot(times, back, color="C5", linewidth=1.2)
        axes.set_ylabel("flux into the far side (W/m²)")
        _frame(axes, times, view.back_determined)
    return figure


def _frame(axes: Axes, times: Array, determined: Array) -> None:
    for span, label in (((times[0], determined[0]), None), ((determined[1], times[-1]), "not determined")):
        if span[0] < span[1]:
            axes.axvspan(*span, color="0.85", zorder=0, label=label)
    axes.set_xlim(times[0], times[-1])
    time_axis(axes, times)
