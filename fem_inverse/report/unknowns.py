"""The part of a report that shows the unknowns of a PDE, of any kind, and its state."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from fem_inverse.records.export import FieldView, HistoryView, UnknownsView
from fem_inverse.report.fields import Dots, Layer, band, curve_figure, is_curve, map_figure
from fem_inverse.report.fit import Readings
from fem_inverse.report.maps import MOST_MARKERS
from fem_inverse.report.page import Page, literal, new_figure

_SAMPLES_SHOWN = 3
# A table of more would not fit the page.
_MOST_CORRELATED = 12
_OF_LOGARITHM = "The deviation of {} is that of its natural logarithm, so 0.1 means about 10%."


def show_unknowns(page: Page, view: UnknownsView, readings: Readings, summary: dict[str, Any]) -> None:
    if numbers := summary.get("numbers"):
        _show_numbers(page, numbers, summary.get("correlation"))
    for unknown in view.unknowns:
        if isinstance(unknown, HistoryView):
            page.figure(_history_figure(unknown), f"{unknown.name} over time")
        else:
            _show_field(page, view, unknown)
        if unknown.logarithmic and unknown.deviation is not None:
            page.text(_OF_LOGARITHM.format(unknown.name))
    for state in view.states:
        _show_state(page, view, state, readings)


def _show_numbers(page: Page, numbers: dict[str, dict[str, Any]], correlation: list[list[Any]] | None) -> None:
    correlation = correlation if 1 < len(numbers) <= _MOST_CORRELATED else None
    rows = [[name, *_rounded(number["value"], number["deviation"])] for name, number in numbers.items()]
    for row, shares in zip(rows, correlation or (), strict=False):
        row += ["–" if share is None else f"{share:.3f}" for share in shares]
    others = [f"correlation with {name}" for name in numbers] if correlation else []
    page.table(rows, ["number", "value", "standard deviation", *others])


def _rounded(value: float | None, deviation: float | None) -> tuple[str, str]:
    """The value has enough digits to show a change by its deviation."""
    digits = math.ceil(math.log10(abs(value)) - math.log10(deviation)) + 2 if value and deviation else 6
    return (
        "–" if value is None else f"{value:.{min(max(digits, 4), 15)}g}",
        "not known" if deviation is None else f"{deviation:.3g}",
    )


def _history_figure(history: HistoryView) -> Figure:
    has_band = history.deviation is not None
    figure = new_figure(10.5, 3.2 + 1.4 * has_band)
    panels = figure.subplots(1 + has_band, sharex=True, squeeze=False, height_ratios=[5, 2][: 1 + has_band])[:, 0]
    panels[0].plot(history.times, history.values, color="C3", zorder=3)
    panels[0].set_title(f"Recovered {literal(history.name)}")
    for number, sample in enumerate(history.samples[:_SAMPLES_SHOWN]):
        panels[0].plot(history.times, sample, color="0.3", linewidth=0.4, label=None if number else "samples")
    if history.deviation is not None:
        ends = band(history.values, history.deviation, history.logarithmic)
        panels[0].fill_between(history.times, *ends, color="C3", alpha=0.25, linewidth=0, label="± 2 deviations")
        panels[0].legend(fontsize=9)
        # Against a large swing the band is too thin to see.
        panels[1].plot(history.times, history.deviation, color="C3", linewidth=1)
        panels[1].set(ylabel="deviation of ln" if history.logarithmic else "deviation", ylim=(0, None))
    panels[-1].set(xlabel="time", xlim=history.times[[0, -1]])
    return figure


def _show_field(page: Page, view: UnknownsView, field: FieldView) -> None:
    count = field.values.shape[1]
    for component in range(count):
        suffix = f", component {component + 1}" * (count > 1)
        name, description = literal(field.name) + suffix, f"The field {field.name}{suffix}"
        layers = [Layer(f"Recovered {name}", field.values[:, component])]
        deviation = None if field.deviation is None else field.deviation[:, component]
        if is_curve(field):
            page.figure(curve_figure(view, field, layers[0], deviation), description)
            continue
        if deviation is not None:
            layers.append(Layer(f"Deviation of {'ln ' * field.logarithmic}{name}", deviation, is_deviation=True))
        page.figure(figure := map_figure(view, field, layers), description)
        # A surface in space may hide its own back.
        if turned := [axes for axes in figure.axes if axes.name == "3d"]:
            for axes in turned:
                axes.view_init(elev=-30, azim=120)
            page.figure(figure, f"{description}, from the other side")
    if is_curve(field) and len(view.axes) == 2 and field.times is None:
        title = f"Recovered {literal(field.name)}{', magnitude' * (count > 1)}, where it lies"
        page.figure(map_figure(view, field, [Layer(title, _size(field))]), f"Where {field.name} lies on the mesh")


def _size(field: FieldView) -> Any:
    return field.values[:, 0] if field.values.shape[1] == 1 else np.linalg.norm(field.values, axis=1)


def _show_state(page: Page, view: UnknownsView, state: FieldView, readings: Readings) -> None:
    experiments, dots = readings.columns.get("experiment"), None
    title = f"Fitted {state.name}{', magnitude' * (state.values.shape[1] > 1)}"
    layer = Layer(title + ("" if experiments is None else f", experiment {literal(str(experiments[0]))}"), _size(state))
    rows = readings.used & (readings.limits[0] == readings.limits[1])
    rows &= experiments is None or experiments == experiments[0]
    if view.reads_state and len(view.axes) < 3 and 0 < rows.sum() <= MOST_MARKERS:
        dots = Dots(readings.positions[rows], readings.measured[rows])
    figure = curve_figure(view, state, layer, dots=dots) if is_curve(state) else map_figure(view, state, [layer], dots)
    page.figure(figure, layer.title)
