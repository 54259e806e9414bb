"""How far to trust a result: guaranteed intervals, the deviation, and where to measure next."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patheffects import withStroke

from fem_inverse.core.arrays import Array
from fem_inverse.records.export import Export, InterfaceView, MeshView, SeriesView, UnknownsView
from fem_inverse.report.maps import MOST_MARKERS, colours, cuts_figure, frame, map_grid, overflow
from fem_inverse.report.page import Page, new_figure
from fem_inverse.report.series import close_ups, time_axis

_BEST_SHOWN = 10
_SAMPLES_SHOWN = 3
_NOISE_FROM = {
    "given": "as given",
    "the fit": "as the fit took it",
    "the readings' errors": "times each reading's own error",
    "the residuals": "estimated from the residuals",
}


def _ends(interval: dict[str, Any]) -> tuple[str, str]:
    """Rounded outwards, so that the guarantee holds as printed, and finely enough to show the width."""
    ends = [None if end is None or not math.isfinite(end) else end for end in (interval["lower"], interval["upper"])]
    size = max((abs(end) for end in ends if end is not None), default=0.0) or 1.0
    width = size if ends[0] is None or ends[1] is None else min(max(ends[1] - ends[0], 1e-9 * size), size)

    def rounded(end: float | None, outwards: Callable[[float], int]) -> str:
        if not end:
            return "unbounded" if end is None else "0"
        # An end that is zero but for rounding keeps two digits of its own.
        step = 10.0 ** (math.floor(math.log10(min(width, 100 * max(abs(end), 1e-300)))) - 3)
        return f"{outwards(end / step) * step:.14g}"

    return rounded(ends[0], math.floor), rounded(ends[1], math.ceil)


def uncertainty_lines(details: dict[str, Any]) -> list[str]:
    """For the terminal."""
    lines = []
    for interval in details.get("intervals", []):
        low, high = _ends(interval)
        span = {
            (False, False): f"between {low} and {high}",
            (False, True): f"at least {low}, unbounded above",
            (True, False): f"at most {high}, unbounded below",
            (True, True): "unbounded both ways",
        }[low == "unbounded", high == "unbounded"]
        lines.append(f"The {interval['name']} is {span} (the fit has {interval['estimate']:.6g})")
    if spread := details.get("uncertainty"):
        lines.append(f"Standard deviation: {spread['deviation_rms']:.3g} RMS, {spread['deviation_max']:.3g} at most")
    if candidates := details.get("candidates"):
        lines.append(f"Measure next at ({', '.join(f'{x:.10g}' for x in _position(candidates[0]))})")
    return lines


def _position(candidate: dict[str, Any]) -> list[float]:
    return [candidate[axis] for axis in "xyz" if axis in candidate]


def show_intervals(page: Page, summary: dict[str, Any]) -> None:
    if not (intervals := summary.get("intervals")):
        return
    page.heading("Guaranteed intervals")
    page.text("The least and the greatest value among all solutions that keep the assumptions under the table.")
    rows = [(each["name"], *_ends(each), each["estimate"], each["gap"]) for each in intervals]
    page.table(
        ([("–" if cell is None else cell) for cell in row] for row in rows),
        ("quantity", "least", "greatest", "the fit's", "duality gap"),
    )
    for name, low, high, *_ in rows:
        if sides := [side for side, end in (("below", low), ("above", high)) if end == "unbounded"]:
            page.text(
                f"The {name} is unbounded {' and '.join(sides)}: the readings cannot rule out any value there. "
                "Bounds on the unknown (--lower, --upper) limit it.",
                "warning",
            )
    for sentence in dict.fromkeys(sentence for each in intervals for sentence in each["assumptions"]):
        names = [each["name"] for each in intervals if sentence in each["assumptions"]]
        page.text(sentence if len(names) == len(intervals) else f"For the {' and the '.join(names)}: {sentence}")


def show_deviation(page: Page, export: Export, sensors: Array, summary: dict[str, Any]) -> None:
    if not (spread := summary.get("uncertainty")):
        return
    page.heading("Uncertainty")
    view, deviation = export.view, export.deviation
    label = f"Standard deviation of ln({export.title.lower()})" if export.logarithmic else "Standard deviation"
    if deviation is not None and export.solution is not None:
        if not (isinstance(view, MeshView) and view.points.shape[1] > 1):
            page.figure(_band_figure(export, export.solution, deviation), "The solution within two deviations")
        elif view.points.shape[1] == 3:
            page.figure(cuts_figure(view, [deviation], ["Deviation"], [_scale(deviation)]), label)
        else:
            page.figure(_map_figure(export, view, deviation, sensors, label), label)
    sampled = f" It comes from samples, and is good to about {spread['sampling_error']:.0%} at each point."
    sizes = f"{label}: {spread['deviation_rms']:.3g} RMS, and {spread['deviation_max']:.3g} at most,"
    # Over unknowns of different units, a mean would say nothing.
    opening = (
        "The standard deviation is drawn with each unknown above, and is" if isinstance(view, UnknownsView) else sizes
    )
    page.text(
        f"{opening} for noise of "
        f"{spread['noise']:.4g}, {_NOISE_FROM[spread['noise_from']]}.{sampled * bool(spread['sampling_error'])}"
    )
    page.text(
        "It assumes independent Gaussian errors, a model that is right and about linear around the solution, and an "
        "unknown as rough everywhere as the prior and α say. A peak or an edge can lie many deviations off."
    )


def _scale(deviation: Array) -> dict[str, Any]:
    return colours(deviation) | {"cmap": "magma"}


def _draw(axes: Axes, view: MeshView, values: Array, scale: dict[str, Any], title: str) -> None:
    image = axes.tripcolor(*view.points.T, values, triangles=view.simplices, shading="gouraud", **scale)
    axes.figure.colorbar(image, extend=overflow(values, scale), shrink=0.85)
    frame(axes, view.points, view.axes)
    axes.set_title(title)


def _map_figure(export: Export, view: MeshView, deviation: Array, sensors: Array, label: str) -> Figure:
    figure, panels = map_grid(view.points, 1 + bool(export.samples))
    _draw(panels[0], view, deviation, _scale(deviation), label)
    if len(sensors) <= MOST_MARKERS:
        panels[0].scatter(*sensors.T, s=9, c="white", edgecolors="0.1", linewidths=0.4)
    if export.samples:
        _draw(panels[1], view, export.samples[0], colours(export.samples[0], signed=True), "The first sample")
    return figure


def _band_figure(export: Export, solution: dict[str, Array], deviation: Array) -> Figure:
    view, values, name = export.view, solution["value"], next(iter(solution))
    places = view.times if isinstance(view, SeriesView) else solution[name]
    low, high = values - 2 * deviation, values + 2 * deviation
    if export.logarithmic:
        low, high = values * np.exp(-2 * deviation), values * np.exp(2 * deviation)
    parts = close_ups(np.argsort(places))
    figure = new_figure(10.5, 3.4 * len(parts) + 1.7)
    panels = list(figure.subplots(len(parts) + 1, 1, height_ratios=[2, 1, 2][: len(parts) + 1]))
    # Against a large swing the band is too thin to see, so the deviation has a panel of its own.
    panels[1].plot(places[parts[0]], deviation[parts[0]], color="C3", linewidth=1)
    panels[1].set(ylabel="deviation", ylim=(0, None))
    for axes, rows in zip(panels[::2], parts, strict=True):
        axes.fill_between(places[rows], low[rows], high[rows], color="C3", alpha=0.25, lw=0, label="± 2 deviations")
        axes.plot(places[rows], values[rows], color="C3", linewidth=1, label=export.title.lower(), zorder=3)
        for number, sample in enumerate(export.samples[:_SAMPLES_SHOWN]):
            axes.plot(places[rows], sample[rows], color="0.3", linewidth=0.4, label=None if number else "samples")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False)
    for axes in panels:
        axes.margins(x=0)
        if isinstance(view, SeriesView):
            time_axis(axes, places)
        else:
            axes.set_xlabel("x (m)" if isinstance(view, InterfaceView) else name)
    if isinstance(view, InterfaceView):
        panels[0].invert_yaxis()
        panels[0].set_ylabel("depth (m)")
    return figure


def show_candidates(page: Page, export: Export, sensors: Array, summary: dict[str, Any]) -> None:
    if not (candidates := summary.get("candidates")):
        return
    page.heading("Where to measure next")
    page.text(
        "A gain is the fall in the unknown's variance, averaged over the mesh, once the positions above it are "
        "measured too. The share is what those so far gain, of what all the candidates together would."
    )
    gains = np.cumsum([row["gain"] for row in candidates])
    shares, best = gains / (gains[-1] or 1.0), candidates[:_BEST_SHOWN]
    if isinstance(export.view, MeshView) and export.view.points.shape[1] > 1:
        page.figure(_candidates_figure(export.view, sensors, candidates, shares), "The candidates and their gains")
    page.table(
        ([*row.values(), f"{share:.0%}"] for row, share in zip(best, shares, strict=False)),
        [*(name.replace("_", " ") for name in best[0]), "share"],
    )
    if len(candidates) > len(best):
        page.text(f"candidates.csv ranks all {len(candidates)}.")


def _candidates_figure(view: MeshView, sensors: Array, candidates: list[dict[str, Any]], shares: Array) -> Figure:
    """A 3D mesh is seen along its last axis."""
    places, flat = np.array([_position(row)[:2] for row in candidates]), view.points[:, :2]
    figure, (left, right) = map_grid(flat, 2)
    if view.points.shape[1] == 2:
        left.tripcolor(
            *flat.T, np.zeros(len(flat)), triangles=view.simplices, shading="gouraud", cmap="Greys", clim=(-1, 6)
        )
    if len(sensors) <= MOST_MARKERS:
        left.scatter(*sensors[:, :2].T, s=10, c="0.35", marker="+", linewidths=0.6)
    dots = left.scatter(*places[::-1].T, s=26, c=[row["gain_alone"] for row in candidates[::-1]], vmin=0, linewidths=0)
    figure.colorbar(dots, label="gain alone", shrink=0.85)
    left.scatter(*places[:_BEST_SHOWN].T, s=70, facecolors="none", edgecolors="C3")
    outline = [withStroke(linewidth=2.5, foreground="white")]
    for rank, place in enumerate(places[:_BEST_SHOWN], 1):
        left.annotate(str(rank), place, (5, 4), textcoords="offset points", weight="bold", path_effects=outline)
    frame(left, flat, view.axes)
    left.set_title("The best candidates (+: sensors)")
    right.plot(np.arange(len(shares) + 1), np.r_[0, 100 * shares], ".-", markersize=4)
    right.xaxis.get_major_locator().set_params(integer=True)
    right.set(xlabel="new sensors, in this order", ylabel="share of the gain (%)")
    return figure
