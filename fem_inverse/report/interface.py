"""Pictures of a density interface: a section under a profile, or a map."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from fem_inverse.core.arrays import Array
from fem_inverse.records.export import InterfaceView
from fem_inverse.report.maps import MOST_MARKERS, colours, frame, map_grid
from fem_inverse.report.page import new_figure

_KINDS = {False: ("s", "borehole, fitted"), True: ("^", "borehole, withheld")}


def interface_figure(
    view: InterfaceView, stations: Array, measured: Array, fitted: Array, holes: list[dict[str, Any]]
) -> Figure:
    return (_section if view.points.shape[1] == 1 else _map)(view, stations, measured, fitted, holes)


def _section(
    view: InterfaceView, stations: Array, measured: Array, fitted: Array, holes: list[dict[str, Any]]
) -> Figure:
    order, along = np.argsort(view.points[:, 0]), np.argsort(stations[:, 0])
    x, depth, level = view.points[order, 0], view.fields["depth"][order], view.fields["elevation"][order]
    figure, surface = new_figure(10.5, 6.4), depth + level
    above, below = figure.subplots(2, 1, sharex=True, height_ratios=(2, 3))
    above.plot(stations[along, 0], measured[along], ".", label="measured")
    above.plot(stations[along, 0], fitted[along], color="C3", linewidth=1, label="fitted")
    above.set_ylabel("anomaly (mGal)")
    above.legend()
    if view.reference_depth is None:
        top, bottom = surface, level
    else:
        bottom = surface - view.reference_depth
        top = np.maximum(level, bottom)
        below.plot(x, bottom, ":", color="0.3", linewidth=1, label="reference depth")
    below.fill_between(x, top, bottom, color="C1", alpha=0.35, linewidth=0, label="body")
    below.plot(x, surface, color="0.3", linewidth=1)
    below.plot(x, level, color="C3", label="interface")
    for withheld, (marker, label) in _KINDS.items():
        if known := [(hole["x"], hole["known"]) for hole in holes if hole["withheld"] == withheld]:
            places, depths = np.array(known).T
            collars = np.interp(places, x, surface)
            below.vlines(places, collars, collars - depths, color="0.2", linewidth=0.6)
            below.plot(places, collars - depths, marker, color="0.1", markersize=5, label=label)
    for span, name in (((x[0], stations.min()), None), ((stations.max(), x[-1]), "beyond the stations")):
        below.axvspan(*span, color="0.9", zorder=0, label=name)
    below.set(xlabel="x (m)", ylabel="elevation (m)", xlim=(x[0], x[-1]))
    below.ticklabel_format(useOffset=False)
    below.legend()
    return figure


def _map(view: InterfaceView, stations: Array, measured: Array, fitted: Array, holes: list[dict[str, Any]]) -> Figure:
    figure, (left, right) = map_grid(view.points, 2)
    depth = view.fields["depth"]
    scale = {"cmap": "YlGnBu", "vmin": depth.min(), "vmax": max([depth.max(), *(hole["known"] for hole in holes)])}
    figure.colorbar(
        left.tripcolor(*view.points.T, depth, triangles=view.simplices, shading="gouraud", **scale), shrink=0.85
    )
    if len(stations) <= MOST_MARKERS:
        left.scatter(*stations.T, s=2, c="0.25", alpha=0.5, linewidths=0)
    for withheld, (marker, label) in _KINDS.items():
        if known := [(hole["x"], hole["y"], hole["known"]) for hole in holes if hole["withheld"] == withheld]:
            x, y, depths = np.array(known).T
            left.scatter(x, y, c=depths, marker=marker, s=45, edgecolors="0.1", linewidths=0.7, label=label, **scale)
            left.legend(fontsize=8)
    size = 22 if len(stations) <= MOST_MARKERS else 6
    figure.colorbar(right.scatter(*stations.T, s=size, c=measured, linewidths=0, **colours(measured)), shrink=0.85)
    for axes, title in ((left, "Depth of the interface (m)"), (right, "Measured anomaly (mGal)")):
        frame(axes, view.points, view.axes)
        axes.set(title=title, xlim=left.get_xlim(), ylim=left.get_ylim())
    return figure
