"""The report of one result."""

from __future__ import annotations

from typing import Any

from matplotlib.figure import Figure

from fem_inverse.core.arrays import Array
from fem_inverse.records.export import Export, ImageView, InterfaceView, MeshView, SeriesView, UnknownsView
from fem_inverse.report.fit import Readings, fit_figure
from fem_inverse.report.images import show_images, sinogram_figure
from fem_inverse.report.interface import interface_figure
from fem_inverse.report.maps import field_figure
from fem_inverse.report.page import Page, new_figure
from fem_inverse.report.points import show_points, state_view
from fem_inverse.report.residuals import show_residuals
from fem_inverse.report.series import history_figure
from fem_inverse.report.uncertainty import show_candidates, show_deviation, show_intervals
from fem_inverse.report.unknowns import show_unknowns

_FACTS = {
    "readings": "Readings fitted",
    "unknowns": "Unknowns",
    "fit": "Data term",
    "huber_threshold": "Huber's threshold",
    "prior": "Prior",
    "prior_length": "Its length",
    "prior_deviation": "Its deviation",
    "weighting": "Its weighting",
    "alpha": "α",
    "residual_max": "Largest residual",
    "residual_rms": "RMS residual",
    "rounding_step": "Rounding step of the readings",
    "determined": "Determined from and to",
    "truth_rms": "RMS error there, against the true value",
    "truth_max": "Largest error there",
    "truth_within": "Share of those errors within two deviations",
    "borehole_rms": "RMS error at the withheld boreholes (m)",
    "regional": "Regional field",
    "inverse_norm": "‖B‖",
    "inverse_error": "B's relative distance from the inverse",
    "binding": "Readings at the bound",
    "duality_gap": "Relative duality gap",
    "deviance": "Mean Poisson deviance",
    "attenuation": "Attenuation correction",
    "method": "Method",
    "time_steps": "Time steps",
    "ranks": "MPI ranks",
    "seconds": "Seconds to solve",
}


def result_page(export: Export, readings: Readings, summary: dict[str, Any], settings: dict[str, Any]) -> str:
    page = Page(f"{export.title} from {summary['readings']} readings")
    if summary["converged"]:
        for line in summary.get("answer", ()):
            page.text(line, "answer")
        page.text(f"Converged: {summary['reason']}.", "good")
    else:
        page.text(f"Not converged, so what follows is only the last iterate: {summary['reason']}.", "failure")
    for line in summary.get("read", ()):
        page.text(line)
    if "notice" in summary:
        page.text(summary["notice"], "warning")
    for warning in summary["warnings"]:
        page.text(warning, "warning")

    page.heading("Solution")
    if export.points is not None:
        show_points(page, export, readings, summary)
    elif isinstance(export.view, InterfaceView):
        figure = interface_figure(
            export.view, readings.positions, readings.measured, readings.fitted, summary["boreholes"]
        )
        page.figure(figure, "The interface, the anomaly and the boreholes")
    elif isinstance(export.view, MeshView) and export.view.points.shape[1] > 1:
        experiments = readings.columns.get("experiment")
        # The state that is drawn is the first experiment's.
        used = readings.used & (experiments is None or experiments == experiments[0])
        low, high = (end[used] for end in readings.limits)
        figure = field_figure(export.view, readings.positions[used], (low, high), readings.quantity)
        page.figure(figure, "The solution and the state that it gives")
    elif isinstance(export.view, SeriesView):
        names = readings.names or [f"sensor {n + 1}" for n in range(export.view.sensors)]
        figure = history_figure(
            export.view, export.title, readings.measured, readings.used, names, readings.truth, readings.limits
        )
        page.figure(figure, "The solution and the readings over time")
    elif isinstance(export.view, ImageView):
        show_images(page, export.view)
    elif isinstance(export.view, UnknownsView):
        show_unknowns(page, export.view, readings, summary)
    elif export.solution is not None:
        page.figure(_curve_figure(export.solution), "The solution")
    page.table((label, summary[key]) for key, label in _FACTS.items() if summary.get(key) is not None)

    show_intervals(page, summary)
    show_deviation(page, export, readings.positions[readings.used], summary)
    show_candidates(page, export, readings.positions[readings.used], summary)

    if holes := summary.get("boreholes"):
        page.heading("Depths at the boreholes (m)")
        page.table((hole.values() for hole in holes), list(holes[0]))

    page.heading("Fit and residuals")
    if isinstance(export.view, ImageView):
        page.figure(sinogram_figure(export.view, readings.measured, readings.fitted), "Measured and fitted counts")
    elif isinstance(view := state_view(export) if export.points else export.view, UnknownsView):
        show_residuals(page, view, readings)
    else:
        page.figure(fit_figure(readings, export.view), "Fitted against measured values, and the residuals")

    if outliers := summary["outliers"]:
        page.heading("Readings set aside")
        page.table((row.values() for row in outliers), list(outliers[0]))

    if reasons := [summary[key] for key in ("prior_explanation", "fit_explanation") if key in summary]:
        page.heading("What was chosen from the readings")
        for reason in reasons:
            page.text(reason)

    if summary.get("method") == "numbers":
        _show_steps(page, summary)
    elif export.points is not None:
        page.heading("How many sources")
        page.text(summary["alpha_explanation"])
        page.table((row.values() for row in summary["history"]), ["sources", "RMS residual"])
    else:
        _show_choice(page, summary)

    page.heading("Settings and versions")
    page.table([*settings.items(), *summary["versions"].items()])
    return page.html()


def _show_steps(page: Page, summary: dict[str, Any]) -> None:
    page.heading("How the fit went")
    page.text(summary["alpha_explanation"])
    misfits = [row["misfit"] for row in summary["history"]]
    if len(misfits) > 1:
        figure = new_figure(10.5, 2.6)
        axes = figure.subplots()
        # The steps of each data term count from the start again.
        axes.plot(range(1, len(misfits) + 1), misfits, "o-", markersize=4)
        axes.set(xlabel="step", ylabel="misfit", yscale="log" if all(misfits) else "linear")
        axes.locator_params("x", integer=True)
        page.figure(figure, "The misfit at each step")


def _show_choice(page: Page, summary: dict[str, Any]) -> None:
    by_stopping = "iterations" in summary and "prior" not in summary
    page.heading("Where the iteration stopped" if by_stopping else "How α was chosen")
    page.text(summary.get("alpha_explanation", "The prior guess needed no correction."))
    if len(summary["history"]) > 1 and by_stopping:
        page.figure(_stopping_figure(summary), "The fit after each iteration")
    elif len(summary["history"]) > 1:
        page.figure(_alpha_figure(summary), "Misfit and size of the solution for each α that was tried")


def _curve_figure(solution: dict[str, Array]) -> Figure:
    figure, name = new_figure(10.5, 3.4), next(iter(solution))
    axes = figure.subplots()
    axes.plot(solution[name], solution["value"], ".")
    axes.set(xlabel=name, ylabel="solution")
    return figure


def _stopping_figure(summary: dict[str, Any]) -> Figure:
    figure, history = new_figure(10.5, 3), summary["history"]
    for axes, key in zip(figure.subplots(1, 2), ("deviance", "cross_validation"), strict=True):
        axes.plot([row["iterations"] for row in history], [row[key] for row in history], "o-", markersize=4)
        axes.axvline(summary["iterations"], color="C3", linewidth=1)
        axes.set(xlabel="iterations", ylabel=key.replace("_", "-"))
    return figure


def _alpha_figure(summary: dict[str, Any]) -> Figure:
    figure = new_figure(10.5, 3)
    tried = sorted((row for row in summary["history"] if row["alpha"]), key=lambda row: row["alpha"])
    for axes, key, label in zip(
        figure.subplots(1, 2), ("misfit", "norm"), ("misfit", "‖solution − guess‖"), strict=True
    ):
        axes.plot([row["alpha"] for row in tried], [row[key] for row in tried], "o-", markersize=4, label="tried")
        axes.set(
            xlabel="α",
            ylabel=label,
            xscale="log",
            yscale="log" if all(row[key] for row in tried) else "linear",
        )
        if summary["alpha"]:
            axes.axvline(summary["alpha"], color="C3", linewidth=1, label="chosen")
        if key == "misfit":
            if summary.get("noise_level"):
                axes.axhline(summary["noise_level"], color="0.4", linestyle=":", label="noise level")
            axes.legend()
    return figure
