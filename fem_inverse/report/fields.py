"""Pictures of any field: curves on a line, maps in 2D, cuts in 3D, and facets where they lie."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from fem_inverse.core.arrays import Array
from fem_inverse.records.export import FieldView, UnknownsView
from fem_inverse.report.maps import colours, cuts_figure, frame, overflow
from fem_inverse.report.page import new_figure


@dataclass(frozen=True)
class Layer:
    """One number over a field's simplices, indexed by time, simplex and corner. `title` is ready for a figure."""

    title: str
    values: Array
    is_deviation: bool = False

    def scale(self, more: Any = ()) -> dict[str, Any]:
        """The same for all times."""
        scale = colours(np.r_[self.values.ravel(), more], signed=True)
        return scale | {"cmap": "magma"} if self.is_deviation else scale


@dataclass(frozen=True)
class Dots:
    """Readings of the very field that is drawn."""

    places: Array
    values: Array


def spanned_axes(field: FieldView) -> list[int]:
    """Those along which it extends."""
    extents = np.ptp(field.corners, axis=(0, 1))
    return np.flatnonzero(extents > 1e-9 * extents.max()).tolist()


def is_curve(field: FieldView) -> bool:
    """Whether it lies on one line along an axis, or on points."""
    return field.corners.shape[1] <= 2 and len(spanned_axes(field)) <= 1


def band(values: Array, deviation: Array, logarithmic: bool) -> tuple[Array, Array]:
    """Two deviations to each side."""
    if not logarithmic:
        return values - 2 * deviation, values + 2 * deviation
    # No axis could show more.
    factor = np.exp(np.minimum(2 * deviation, 50))
    return values / factor, values * factor


def curve_figure(
    view: UnknownsView, field: FieldView, layer: Layer, deviation: Array | None = None, dots: Dots | None = None
) -> Figure:
    """A line for each time. `deviation` is indexed like the layer."""
    axis, figure = next(iter(spanned_axes(field)), 0), new_figure(10.5, 3.2)
    axes, ends = figure.subplots(), field.corners[:, :, axis]
    rising = np.argsort(ends, axis=1)
    order = np.argsort(ends.min(axis=1))
    places = np.take_along_axis(ends, rising, axis=1)[order].ravel()
    # A field on several stretches has no values between them.
    gaps = 2 * (1 + np.flatnonzero(places[2::2] > places[1:-1:2])) if ends.shape[1] == 2 else np.zeros(0, int)

    def along(values: Array) -> Array:
        return np.insert(np.take_along_axis(values, rising, axis=1)[order].ravel(), gaps, np.nan)

    for index, values in enumerate(layer.values):
        colour, label = ("C3", None) if field.times is None else (f"C{index}", f"t = {field.times[index]:.4g}")
        axes.plot(along(ends), along(values), "-" if ends.shape[1] == 2 else "o", color=colour, label=label)
        if deviation is not None:
            low, high = map(along, band(values, deviation[index], field.logarithmic))
            label = "± 2 deviations" if index == len(layer.values) - 1 else None
            fill = axes.fill_between if ends.shape[1] == 2 else axes.vlines
            fill(along(ends), low, high, color=colour, alpha=0.25, label=label)
    if dots is not None:
        axes.plot(dots.places[:, 0], dots.values, ".", color="C0", label="measured")
    level = [f"{name} = {field.corners[0, 0, k]:.4g}" for k, name in enumerate(view.axes) if k != axis]
    axes.set(xlabel=view.axes[axis], title=" at ".join([layer.title, *level]))
    if axes.get_legend_handles_labels()[0]:
        axes.legend(fontsize=9)
    return figure


def map_figure(view: UnknownsView, field: FieldView, layers: list[Layer], dots: Dots | None = None) -> Figure:
    """The layers side by side, or for a field in time a row of snapshots for each."""
    if field.centre is not None:
        return _cuts_figure(view, field, layers)
    kept = spanned_axes(field) if len(view.axes) == 3 else [0, 1]
    width, height = np.ptp(view.box[:, kept], axis=0) if len(kept) == 2 else (1.0, 1.0)
    count = len(layers[0].values)
    # A wide mesh has its maps one above the other.
    columns = 1 if width > 2.5 * height else count if count > 1 else len(layers)
    rows = count * len(layers) // columns
    panel = min(10.5 / columns, 6.5 if width <= 2.5 * height else 10.5)
    figure = new_figure(panel * columns, rows * (0.9 + np.clip(0.7 * panel * height / width, 1.4, 4.4)))
    grid = figure.subplots(rows, columns, squeeze=False, subplot_kw={"projection": "3d"} if len(kept) == 3 else {})
    for layer, panels in zip(layers, grid.reshape(len(layers), count), strict=True):
        scale = layer.scale(() if dots is None else dots.values)
        for index, axes in enumerate(panels):
            image = _draw(axes, view, field.corners[:, :, kept], kept, layer.values[index], scale)
            level = [f"{name} = {field.corners[0, 0, k]:.4g}" for k, name in enumerate(view.axes) if k not in kept]
            level += [] if field.times is None else [f"t = {field.times[index]:.4g}"]
            joint = "\n" if columns > 2 else " "
            axes.set_title(layer.title + f"{joint}at {', '.join(level)}" * bool(level), fontsize=10)
            if dots is not None:
                axes.scatter(*dots.places.T, c=dots.values, s=22, edgecolors="white", linewidths=0.6, **scale)
                axes.set_title(f"{layer.title} (dots: measured)", fontsize=10)
        pad = {"pad": 0.12} if len(kept) == 3 else {}
        figure.colorbar(image, ax=list(panels), extend=overflow(layer.values, scale), shrink=0.85, **pad)
    return figure


def _draw(axes: Axes, view: UnknownsView, corners: Array, kept: list[int], values: Array, scale: dict[str, Any]) -> Any:
    names, box = "".join(view.axes[axis] for axis in kept), view.box[:, kept]
    if len(kept) == 3:
        from mpl_toolkits.mplot3d.art3d import Poly3DCollection  # late: few results need it

        surface = Poly3DCollection(corners, array=values.mean(axis=1), **scale)
        axes.add_collection(surface)
        for name, axis, ends in zip(names, "xyz", box.T, strict=True):
            axes.set(**{f"{axis}label": name, f"{axis}lim": ends})
        axes.locator_params(nbins=3)
        return surface
    if view.outline is not None:
        axes.add_collection(LineCollection(list(view.outline), colors="0.6", linewidths=0.7, zorder=0.5))
    image: Any
    if corners.shape[1] == 2:
        image = LineCollection(list(corners), array=values.mean(axis=1), linewidths=5, capstyle="round", **scale)
        axes.add_collection(image)
    else:
        triangles = np.arange(values.size).reshape(-1, 3)
        image = axes.tripcolor(
            *corners.reshape(-1, 2).T, values.ravel(), triangles=triangles, shading="gouraud", **scale
        )
    low, high = box + 0.03 * np.ptp(box, axis=0) * [[-1], [1]]
    axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]))
    frame(axes, box, names)
    return image


def _cuts_figure(view: UnknownsView, field: FieldView, layers: list[Layer]) -> Figure:
    values, titles, scales = [], [], []
    for layer in layers:
        for index, table in enumerate(layer.values):
            values.append(table.ravel())
            titles.append(layer.title + ("" if field.times is None else f", t = {field.times[index]:.4g},") + "\n")
            scales.append(layer.scale())
    return cuts_figure(field.on_mesh(view.axes), values, titles, scales)
