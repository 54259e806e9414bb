"""Pictures of a tomographic image and of its projections."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from fem_inverse.core.arrays import Array
from fem_inverse.records.export import ImageView
from fem_inverse.records.scan import Activity
from fem_inverse.report.page import Page, new_figure

# The sides at the low and the high end of each axis.
_SIDES = (("right", "left"), ("front", "back"), ("feet", "head"))
_SLABS = 8


def _show(axes: Axes, view: ImageView, picture: Array, plane: tuple[int, int], title: str, **scale: Any) -> Any:
    """As radiologists look: from the feet, with the patient's left on the right."""
    grid = view.activity.grid
    extent = [grid.centre[a] + sign * grid.shape[a] * grid.spacing[a] / 2 for a in plane for sign in (-1, 1)]
    scale = {"cmap": "inferno", "vmin": 0.0, "vmax": _top(picture)} | scale
    image = axes.imshow(picture.T, origin="lower", extent=extent, interpolation="nearest", **scale)
    labels = [f"{'xyz'[a]} (mm), {' to '.join(_SIDES[a])}" for a in plane]
    if plane[1] == 1:
        axes.invert_yaxis()
        labels[1] = "y (mm), back to front"
    axes.set(xlabel=labels[0], ylabel=labels[1])
    axes.set_title(title, fontsize=10)
    return image


def _top(picture: Array) -> float:
    """The top of the colour scale. A few noisy voxels may run over it."""
    peak = float(picture.max())
    return float(np.percentile(picture[picture >= 0.05 * peak], 99.5)) if peak > 0 else 1.0


def show_images(page: Page, view: ImageView) -> None:
    activity, grid, heights = view.activity.values, view.activity.grid, view.activity.grid.axis(2)
    x, y, z = (int(activity.sum(axis=others).argmax()) for others in ((1, 2), (0, 2), (0, 1)))
    volume = activity.shape[2] > 1
    panels: list[Any] = [(activity[:, :, z], (0, 1), f"Activity at z = {heights[z]:.0f}" if volume else "Activity", {})]
    if volume:
        panels += [(activity.mean(axis=2), (0, 1), "Mean of all slices", {})]
    if view.attenuation is not None:
        title = "Estimated μ:\nnot to be trusted" if view.estimated else "Given μ"
        panels += [(view.attenuation[:, :, z], (0, 1), title, {"cmap": "gray"})]
    rows = [panels]
    if volume:
        front: Any = (activity[:, y], (0, 2), f"From the front, at y = {grid.axis(1)[y]:.0f}", {})
        rows.append([front, (activity[x], (1, 2), f"From the left, at x = {grid.axis(0)[x]:.0f}", {})])
    for row in rows:
        figure = new_figure(10.5, 3.4 if len(row) > 2 else 4.0)
        for axes, (picture, plane, title, scale) in zip(
            figure.subplots(1, len(row), squeeze=False).flat, row, strict=True
        ):
            unit = "1/cm" if scale else view.activity.unit
            figure.colorbar(_show(axes, view, picture, plane, title, **scale), shrink=0.7, label=unit)
        page.figure(figure, "Cuts through the image")
    if volume:
        page.figure(_slabs_figure(view.activity), "The image in slabs from the feet to the head")
    for sentence in _meaning(view.activity):
        page.text(sentence)
    if view.activity.labels:
        page.figure(_labels_figure(view, view.activity.labels.image()), "The labels' outlines on the activity")
        header, *cells = _region_cells(view.activity)
        page.table(cells, header)


def _labels_figure(view: ImageView, labels: Array) -> Figure:
    """Cuts through the hottest labelled voxel, to show whether the labels lie where they should."""
    activity, grid, figure = view.activity.values, view.activity.grid, new_figure(10.5, 3.4)
    place = np.unravel_index(np.argmax(activity * (labels > 0)), grid.shape)
    normals = (2, 1, 0) if grid.shape[2] > 1 else (2,)
    for axes, normal in zip(figure.subplots(1, len(normals), squeeze=False).flat, normals, strict=True):
        across, up = (axis for axis in range(3) if axis != normal)
        picture, cut = (np.take(array, place[normal], normal) for array in (activity, labels))
        title = f"Labels at {'xyz'[normal]} = {grid.axis(normal)[place[normal]]:.0f}"
        shown = _show(axes, view, picture, (across, up), title, cmap="gray_r", vmax=_top(activity))
        u, v = (grid.axis(a)[0] + grid.spacing[a] * (np.arange(grid.shape[a] + 1) - 0.5) for a in (across, up))
        i, j = np.nonzero(np.diff(cut, axis=0, prepend=0, append=0))
        axes.vlines(u[i], v[j], v[j + 1], "C3", linewidth=0.8)
        i, j = np.nonzero(np.diff(cut, axis=1, prepend=0, append=0))
        axes.hlines(v[j], u[i], u[i + 1], "C3", linewidth=0.8)
    figure.colorbar(shown, shrink=0.7, label=view.activity.unit)
    return figure


def _meaning(image: Activity) -> list[str]:
    """What the numbers are, and what was and was not done to them."""
    if image.sensitivity:
        decay = (
            "The file says that its counts are corrected for decay, so this is the activity at its reference time."
            if image.decay_corrected
            else "Decay is not corrected, so this is the mean activity during the scan."
        )
        lines = [
            f"Activity is in Bq/ml, for {image.sensitivity:g} cps/MBq and {image.view_time:g} s per view. "
            f"The image holds {image.total / 1e6:.4g} MBq. {decay}"
        ]
    else:
        lines = ["Activity is in the counts that a voxel would give in one view if nothing attenuated."]
    if image.post_filter:
        lines.append(
            f"The images{' and the regions' * bool(image.regions)} are filtered by a Gaussian of "
            f"{image.post_filter:g} mm FWHM. The fitted counts and the residuals are those of the unfiltered image."
        )
    return lines


def _region_cells(image: Activity) -> list[list[str]]:
    header = ["Label", "Volume (ml)", f"Total ({image.total_unit})", f"Mean ({image.unit})", f"Maximum ({image.unit})"]

    def cell(value: float | None) -> str:
        return "none" if value is None else f"{value:,.0f}" if 1000 <= abs(value) < 1e12 else f"{value:.4g}"

    rows = [[str(label), *map(cell, amounts)] for label, *amounts in map(dict.values, image.regions)]
    return [[*header, "Outside the image (ml)"], *rows]


def activity_lines(image: Activity) -> list[str]:
    """The same for a terminal. A bare reconstruction needs no words."""
    if not image.regions:
        return _meaning(image) if image.sensitivity or image.post_filter else []
    cells = _region_cells(image)
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return _meaning(image) + ["  ".join(map(str.rjust, row, widths)) for row in cells]


def _slabs_figure(image: Activity) -> Figure:
    """Thick slabs, which average the noise away, cropped to the activity."""
    activity, heights = image.values, image.grid.axis(2)
    totals = np.percentile(activity, 99.5, axis=(0, 1))
    busy = np.flatnonzero(totals >= 0.2 * totals.max()) if totals.max() > 0 else np.arange(len(totals))
    slabs = np.array_split(np.arange(busy[0], busy[-1] + 1), min(_SLABS, len(busy)))
    pictures = [activity[:, :, slab].mean(axis=2) for slab in slabs]
    top, mean = _top(np.array(pictures)), np.abs(pictures).mean(axis=0)
    places = np.argwhere(mean >= 0.1 * min(top, mean.max()))
    low, high = places.min(axis=0) - 3, places.max(axis=0) + 3
    figure = new_figure(10.5, 2.9 * -(-len(slabs) // 4))
    for number, (slab, picture) in enumerate(zip(slabs, pictures, strict=True)):
        axes = figure.add_subplot(-(-len(slabs) // 4), 4, number + 1)
        shown = axes.imshow(picture.T, cmap="inferno", vmin=0, vmax=top, interpolation="nearest")
        axes.set(xlim=(low[0], high[0]), ylim=(high[1], low[1]), xticks=[], yticks=[], facecolor="black")
        axes.set_title(f"z = {heights[slab[0]]:.0f} to {heights[slab[-1]]:.0f} mm", fontsize=10)
    figure.colorbar(shown, ax=figure.axes, shrink=0.7, label=image.unit)
    return figure


def sinogram_figure(view: ImageView, measured: Array, fitted: Array) -> Figure:
    """The busiest row through all views. A pattern in the residuals shows a wrong geometry or map."""
    shape, order = (len(view.angles), *view.activity.grid.shape[1:]), np.argsort(view.angles % 360, kind="stable")
    row = int(np.nansum(measured.reshape(shape), axis=(0, 1)).argmax())
    measured, fitted = (array.reshape(shape)[order, :, row] for array in (measured, fitted))
    residual = fitted - measured
    reach = float(np.nanpercentile(np.abs(residual), 99.5)) or 1.0
    counts = {"cmap": "inferno", "vmin": 0, "vmax": np.nanmax(measured)}
    signed = {"cmap": "RdBu_r", "vmin": -reach, "vmax": reach}
    panels = {"Measured": (measured, counts), "Fitted": (fitted, counts), "Fitted − measured": (residual, signed)}
    figure = new_figure(10.5, 3.4)
    for axes, (title, (picture, scale)) in zip(figure.subplots(1, 3), panels.items(), strict=True):
        figure.colorbar(axes.imshow(picture, aspect="auto", interpolation="nearest", **scale), label="counts")
        axes.set(title=title, xlabel="bin", ylabel="view, by rising angle")
    return figure
