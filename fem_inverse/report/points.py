"""Where point sources are, and the places that fit nearly as well."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from fem_inverse.core.arrays import Array
from fem_inverse.core.figures import with_error
from fem_inverse.core.pieces import Pieces
from fem_inverse.records.export import Export, FieldView, MeshView, PointsView, UnknownsView
from fem_inverse.report.fit import Readings
from fem_inverse.report.maps import MOST_MARKERS, frame
from fem_inverse.report.page import Page, new_figure
from fem_inverse.report.unknowns import show_unknowns

_EXCESS = "excess of χ²"
_STAR = {"marker": "*", "markersize": 13, "color": "C3", "markeredgecolor": "white", "linestyle": "", "zorder": 5}
_SENSOR = {
    "marker": "^",
    "markersize": 5,
    "color": "k",
    "markeredgecolor": "white",
    "markeredgewidth": 0.5,
    "linestyle": "",
}
_RIM = "C1"


def show_points(page: Page, export: Export, readings: Readings, summary: dict[str, Any]) -> None:
    view, sources = export.points, summary["sources"]
    assert view is not None
    if sources:
        rows = [
            [
                number,
                *map(_spelled, each["position"], each["position_deviation"]),
                _spelled(each["rate"], each["rate_deviation"]),
            ]
            for number, each in enumerate(sources, 1)
        ]
        page.table(rows, ["source", *view.axes, "rate"])
    if view.maps.overview:
        sensors = np.unique(readings.positions[readings.used], axis=0)
        for description, figure in source_figures(view, sources, sensors).items():
            page.figure(figure, description)
        page.text(
            f"The {_EXCESS} tells how much worse the fit gets if a source is moved to a place, with the best rate "
            f"there. It is {view.maps.level:.1f} at the rim of the 95% confidence region. map.csv has the numbers."
        )
    if (state := state_view(export)) is not None:
        places = [*readings.positions[readings.used], *(each["position"] for each in sources)]
        box = _cropped(view, np.array(places)) if readings.positions.shape[1] == len(view.axes) else view.box
        show_unknowns(page, replace(state, box=box), readings, {})


def _spelled(value: float, deviation: float) -> str:
    return with_error(value, deviation) if deviation else f"{value:.10g}"


def _cropped(view: PointsView, places: Array) -> Array:
    """The mesh's box; but along an axis on which these places fill little of it, only their surroundings."""
    low, high = places.min(axis=0), places.max(axis=0)
    near = np.clip([low - 3 * (high - low), high + 3 * (high - low)], *view.box)
    return np.where(high - low > 1e-6 * np.ptp(view.box, axis=0), near, view.box)


def state_view(export: Export) -> UnknownsView | None:
    """The model's own view, without the field that stands for the sources."""
    own, view = export.view, export.points
    assert view is not None
    if isinstance(own, UnknownsView):
        return replace(own, unknowns=[])
    if not isinstance(own, MeshView):
        return None
    state = FieldView("state", own.points[own.simplices], own.fields["state"][own.simplices][None, None], own.centre)
    return UnknownsView([], [state], view.axes, view.box, view.outline, True)


def source_figures(view: PointsView, sources: list[dict[str, Any]], sensors: Array) -> dict[str, Figure]:
    """By their descriptions: the whole region, and then the surroundings of each source."""
    maps, positions = view.maps, np.array([each["position"] for each in sources])
    sensors = sensors if sensors.shape[1] == len(view.axes) and len(sensors) <= MOST_MARKERS else positions[:0]
    figures = {"The places where a source would fit": _overview(view, positions, sensors)}
    panels = [(index, part) for index, parts in enumerate(maps.close_ups) for part in parts if len(part)]
    if panels:
        columns = min(len(panels), 3)
        rows = -(-len(panels) // columns)
        figure = new_figure(min(10.5, 6.5 * columns), 3.3 * rows)
        for number, (index, part) in enumerate(panels, 1):
            axes = figure.add_subplot(rows, columns, number)
            _close_up(axes, view, part, positions[index])
            axes.set_title(f"Around source {index + 1}" if len(sources) > 1 else "Around the source", fontsize=10)
        figures["The surroundings of each source"] = figure
    return figures


def _shown_axes(view: PointsView, part: Pieces, count: int) -> list[int]:
    """Those along which it extends most, for the size of the mesh."""
    extents = np.ptp(part.points[:, :-1], axis=0) / np.ptp(view.box, axis=0)
    return sorted(np.argsort(-extents, kind="stable")[:count].tolist())


def _is_slender(view: PointsView, part: Pieces) -> bool:
    """Whether a map of the whole mesh would show it as a line."""
    extents = np.sort(np.ptp(part.points[:, :-1], axis=0) / np.ptp(view.box, axis=0))
    return part.dimension == 1 or (part.dimension == 2 and extents[-2] < 0.02 * extents[-1])


def _overview(view: PointsView, positions: Array, sensors: Array) -> Figure:
    parts = [part for part in view.maps.overview if len(part)]
    if len(view.axes) == 1:
        figure = new_figure(10.5, 3.2)
        _curve(figure.subplots(), view, parts[0], positions)
        return figure
    box = _cropped(view, np.vstack([sensors, *(part.points[:, :-1] for part in parts)]))
    width, height = np.ptp(box[:, :2], axis=0)
    has_curve = len(parts) == 1 and _is_slender(view, parts[0])
    tall = 3.9 if len(parts) > 1 else float(np.clip(8 * height / width + 1.2, 3.0, 6.0))
    figure = new_figure(10.5, tall + 2.6 * has_curve)
    grid = figure.subplots(1 + has_curve, len(parts), squeeze=False, height_ratios=[tall, 2.6][: 1 + has_curve])
    scale = _scale(view, parts)
    for axes, part in zip(grid[0], parts, strict=True):
        kept = _shown_axes(view, part, 2)
        image = _map(axes, view, part, kept, scale)
        if view.outline is not None:
            axes.add_collection(LineCollection(list(view.outline), colors="0.5", linewidths=0.7))
        axes.plot(*sensors[:, kept].T, **_SENSOR)
        axes.plot(*positions[:, kept].T, **_STAR)
        for number, position in enumerate(positions[:, kept] if len(positions) > 1 else (), 1):
            axes.annotate(str(number), position, (7, 5), textcoords="offset points", color="C3", weight="bold")
        low, high = box[:, kept] + 0.03 * np.ptp(box[:, kept], axis=0) * [[-1], [1]]
        axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]))
        frame(axes, box[:, kept], "".join(view.axes[axis] for axis in kept))
        if len(parts) > 1:
            (normal,) = {0, 1, 2} - {*kept}
            axes.set_title(f"At {view.axes[normal]} = {positions[0, normal]:.7g}", fontsize=10)
    figure.colorbar(image, ax=list(grid[0]), label=_EXCESS, extend="both", shrink=0.9)
    if has_curve:
        _curve(grid[1, 0], view, parts[0], positions)
    marks = [Line2D([], [], **_STAR), Line2D([], [], **_SENSOR), Line2D([], [], color=_RIM)]
    figure.legend(marks, ["source", "sensor", "95% confidence"], loc="outside upper center", ncols=3, frameon=False)
    return figure


def _scale(view: PointsView, parts: Sequence[Pieces]) -> dict[str, Any]:
    top = max(np.percentile(np.concatenate([part.points[:, -1] for part in parts]), 90), 3 * view.maps.level)
    return {"cmap": "Blues_r", "norm": LogNorm(1.0, top)}


def _map(axes: Axes, view: PointsView, part: Pieces, kept: list[int], scale: dict[str, Any]) -> Any:
    points, excess = part.points[:, kept], part.points[:, -1].clip(0.5)
    if part.dimension == 0:
        return axes.scatter(*points.T, c=excess, s=70, edgecolors="0.4", **scale)
    if part.dimension == 1:
        lines = LineCollection(
            list(points[part.corners]), array=excess[part.corners].min(axis=1), linewidths=5, **scale
        )
        return axes.add_collection(lines)
    image = axes.tripcolor(*points.T, excess, triangles=part.corners, shading="gouraud", **scale)
    rim = part.section(part.points.shape[1] - 1, view.maps.level)
    axes.add_collection(LineCollection(list(rim.points[:, kept][rim.corners]), colors=_RIM, linewidths=1.6))
    return image


def _curve(axes: Axes, view: PointsView, part: Pieces, positions: Array) -> None:
    """Along the axis on which it extends most. A strip shows each edge of its triangles."""
    (axis,), level = _shown_axes(view, part, 1), view.maps.level
    points = part.points[:, [axis, -1]]
    if part.dimension == 0:
        axes.plot(*points.T, "o")
    axes.add_collection(
        LineCollection(list(points[part.corners]), colors="C0", linewidths=1.5 / max(part.dimension, 1))
    )
    axes.axhline(level, color=_RIM)
    axes.plot(positions[:, axis], 0 * positions[:, axis], **_STAR)
    axes.set(xlabel=view.axes[axis], ylabel=_EXCESS)
    if points[:, 1].max() > 10 * level:
        axes.set_yscale("function", functions=(lambda y: np.arcsinh(y / 3), lambda y: 3 * np.sinh(y)))
        axes.set_yticks([0, *10 ** np.arange(1, np.log10(points[:, 1].max()))])
    axes.autoscale_view()
    axes.set_ylim(bottom=min(points[:, 1].min(), 0.0) - 1.5)
    axes.ticklabel_format(axis="x", useOffset=False, scilimits=(-4, 8))


def _close_up(axes: Axes, view: PointsView, part: Pieces, position: Array) -> None:
    if part.dimension == 1:
        _curve(axes, view, part, position[None])
    else:
        kept = _shown_axes(view, part, 2)
        _map(axes, view, part, kept, {"cmap": "Blues_r", "norm": LogNorm(1.0, 10 * view.maps.level)})
        axes.plot(*position[kept], **_STAR)
        axes.set(xlabel=view.axes[kept[0]], ylabel=view.axes[kept[1]])
        axes.margins(0)
        axes.ticklabel_format(useOffset=False, scilimits=(-4, 8))
    axes.xaxis.set_major_locator(MaxNLocator(4))
