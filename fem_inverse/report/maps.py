"""Pictures of fields on a mesh: a map in 2D, three cuts in 3D."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from fem_inverse.core.arrays import Array
from fem_inverse.records.export import MeshView
from fem_inverse.report.page import literal, new_figure

# More sensors than this would hide the field behind them.
MOST_MARKERS = 2000


def colours(values: Array, signed: bool = False) -> dict[str, Any]:
    """With `signed`, a scale centred on zero if the values lie well on both sides of it.

    A few spikes would wash out the rest, so they may run off the scale, as the colour bar then shows.
    """
    low, high = float(np.nanmin(values)), float(np.nanmax(values))
    inner = np.nanpercentile(values, [0.5, 99.5])
    if 0 < np.ptp(inner) < 0.5 * (high - low):
        low, high = inner
    if signed and min(high, -low) > 0.05 * max(high, -low):
        return {"cmap": "RdBu_r", "norm": Normalize(-max(high, -low), max(high, -low))}
    return {"cmap": "viridis", "norm": Normalize(low, high)}


def overflow(values: Array, scale: dict[str, Any]) -> str:
    """Which ends of the colour bar need an arrow."""
    below, above = np.nanmin(values) < scale["norm"].vmin, np.nanmax(values) > scale["norm"].vmax
    return ("neither", "min", "max", "both")[int(below) + 2 * int(above)]


def frame(axes: Axes, points: Array, names: str) -> None:
    """True to scale, unless the mesh is so long and thin that nothing would show."""
    width, height = np.ptp(points, axis=0)
    axes.set(xlabel=names[0], ylabel=names[1], aspect="equal" if width < 6 * height < 36 * width else "auto")
    axes.ticklabel_format(useOffset=False, scilimits=(-4, 8))
    axes.xaxis.set_major_locator(MaxNLocator(3 if height > 0.9 * width else 5))


def map_grid(points: Array, count: int) -> tuple[Figure, list[Axes]]:
    """Room for `count` maps: side by side, or stacked if the mesh is wide."""
    width, height = np.ptp(points, axis=0)
    if width > 2.5 * height:
        figure = new_figure(10.5, count * (0.9 + max(9 * height / width, 1.6)))
        return figure, list(figure.subplots(count, 1, squeeze=False).flat)
    figure = new_figure(10.5, 0.9 + min(8 / count * height / width, 5.2))
    return figure, list(figure.subplots(1, count, squeeze=False).flat)


def field_figure(view: MeshView, sensors: Array, limits: tuple[Array, Array], quantity: str) -> Figure:
    """The unknown, and beside it the state with the readings in the same colours."""
    (unknown, solution), (_, state) = list(view.fields.items())[:2]
    low, high = limits
    measured = np.where(np.isinf(high), low, high)  # an interval shows as its limit
    few = len(sensors) <= MOST_MARKERS
    titles = [f"Recovered {unknown}", f"Fitted {literal(quantity)}"]
    scales = [colours(solution, signed=True), colours(np.concatenate([state, measured]))]
    if view.points.shape[1] == 3:
        return cuts_figure(view, [solution, state], titles, scales)
    figure, panels = map_grid(view.points, 2)
    for axes, values, title, scale in zip(panels, (solution, state), titles, scales, strict=True):
        image = axes.tripcolor(*view.points.T, values, triangles=view.simplices, shading="gouraud", **scale)
        figure.colorbar(image, extend=overflow(values, scale), shrink=0.85)
        frame(axes, view.points, view.axes)
        axes.set_title(title)
    if few:
        panels[0].scatter(*sensors.T, s=2, c="0.25", alpha=0.5, linewidths=0)
        kinds = {
            ("o", 22, "dots: measured"): low == high,
            ("v", 48, "▽ below a limit"): (low < high) & (high < np.inf),
            ("^", 48, "△ over range"): high == np.inf,
        }
        for (marker, size, _), rows in kinds.items():
            style = {"marker": marker, "s": size, "edgecolors": "white", "linewidths": 0.6}
            panels[1].scatter(*sensors[rows].T, c=measured[rows], **style, **scales[1])
        shown = [label for (*_, label), rows in kinds.items() if rows.any()]
        panels[1].set_title(titles[1] + (" " if len(shown) == 1 else "\n") + f"({', '.join(shown)})")
    return figure


def cuts_figure(view: MeshView, fields: list[Array], titles: list[str], scales: list[dict[str, Any]]) -> Figure:
    """A row for each field, of cuts through the cell where the unknown is greatest."""
    centre = view.centre
    assert centre is not None
    figure = new_figure(10.5, 3.5 * len(fields))
    grid = figure.subplots(len(fields), 3, squeeze=False)
    for normal in range(3):
        others = [axis for axis in range(3) if axis != normal]
        corners = cut(
            view.simplices,
            view.points[:, normal] - centre[normal],
            np.column_stack([view.points[:, others], *fields]),
        )
        triangles = np.arange(len(corners)).reshape(-1, 3)
        for row, (title, scale) in enumerate(zip(titles, scales, strict=True)):
            axes = grid[row, normal]
            image = axes.tripcolor(
                *corners[:, :2].T, corners[:, 2 + row], triangles=triangles, shading="gouraud", **scale
            )
            frame(axes, view.points[:, others], view.axes[others[0]] + view.axes[others[1]])
            axes.set_title(f"{title} at {view.axes[normal]} = {centre[normal]:.4g}", fontsize=10)
            if normal == 2:
                figure.colorbar(image, ax=grid[row], extend=overflow(fields[row], scale))
    return figure


def cut(tetrahedra: Array, height: Array, data: Array) -> Array:
    """`data` at the corners of the triangles, three rows each, that make up the level set height = 0."""
    below = (height[tetrahedra] < 0).sum(axis=1)
    # With each cell's vertices sorted by height, these edges cross the plane.
    crossing = {
        1: [(0, 1), (0, 2), (0, 3)],
        2: [(0, 2), (0, 3), (1, 3), (0, 2), (1, 3), (1, 2)],
        3: [(0, 3), (1, 3), (2, 3)],
    }
    parts = []
    for count, edges in crossing.items():
        cells = tetrahedra[below == count]
        low, high = np.take_along_axis(cells, height[cells].argsort(axis=1), axis=1)[:, edges].reshape(-1, 2).T
        share = (height[low] / (height[low] - height[high]))[:, None]
        parts.append(data[low] + share * (data[high] - data[low]))
    return np.concatenate(parts)
