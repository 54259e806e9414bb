"""Draw the pictures of docs/gallery.md, on one rank. Name some numbers, such as 01 14, to draw only those."""

import io
import runpy
import sys
from pathlib import Path

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from PIL import Image

from fem_inverse import History

ROOT = Path(__file__).resolve().parent.parent
# Few colours keep the files small.
COLOURS = colormaps["viridis"].resampled(21)
TITLES = "Truth", "Recovered"


def draw_maps(figure, rows, sensors=None):
    """Each row maps titles to scalar functions. All have one scale, which is that of the first column."""
    truths = np.concatenate([next(iter(row.values())).x.array for row in rows])
    style = {"cmap": COLOURS, "vmin": truths.min(), "vmax": truths.max()}
    panels = [panel for row in rows for panel in row.items()]
    figure.set_size_inches(2.2 * len(panels) + 0.8, 2.4)
    for axes, (title, function) in zip(figure.subplots(1, len(panels)), panels, strict=True):
        space, mesh = function.function_space, function.function_space.mesh
        if space.dofmap.list.shape[1] == 1:
            cellwise = function.x.array[space.dofmap.list[:, 0]]
            shown = axes.tripcolor(*mesh.geometry.x.T[:2], mesh.geometry.dofmaps[0], facecolors=cellwise, **style)
        else:
            # The first three nodes of a cell are its corners.
            nodes, corners = space.tabulate_dof_coordinates().T[:2], space.dofmap.list[:, :3]
            levels = np.linspace(style["vmin"], style["vmax"], COLOURS.N + 1)
            values = function.x.array.clip(levels[0], levels[-1])
            shown = axes.tricontourf(*nodes, corners, values, levels=levels, cmap=COLOURS)
        if sensors is not None and title == TITLES[1]:
            axes.plot(*sensors.T, "w.", markersize=5, markeredgecolor="black", markeredgewidth=0.4, clip_on=False)
        axes.set(
            title=title, aspect="equal", xticks=[], yticks=[], xlim=axes.dataLim.intervalx, ylim=axes.dataLim.intervaly
        )
    figure.colorbar(shown, ax=figure.axes, shrink=0.8, ticks=MaxNLocator(5))


def draw_curves(figure, label, places, truth, found):
    """`truth` and `found` have a column for each component."""
    figure.set_size_inches(5.2, 2.2)
    axes, order = figure.subplots(), np.argsort(places)
    lines = (
        axes.plot(places[order], truth[order], color="0.7", linewidth=4)[0],
        axes.plot(places[order], found[order])[0],
    )
    axes.set_xlabel(label)
    figure.legend(lines, TITLES, loc="outside upper center", ncols=2, frameon=False)


def draw(figure, result, truth):
    model = result.model
    name, declared = list(model.declared().items())[-1]
    exact, found = model.named(model.entries(truth))[name], result.unknowns[name]
    if isinstance(declared, History):
        draw_curves(figure, "t", found.times, exact.values, found.values)
    elif declared.times is not None:
        rows = [
            {f"{title}, t = {t}": each(t) for title, each in zip(TITLES, (exact, found), strict=True)}
            for t in (0.2, 0.8)
        ]
        draw_maps(figure, rows)
    elif model.domain.missing_dimensions:
        width = found.function_space.dofmap.index_map_bs
        x, y = model.domain.points[::width].T
        label, places = ("x", x) if np.ptp(y) < 1e-9 else ("Angle in degrees", np.degrees(np.arctan2(y, x)))
        draw_curves(figure, label, places, *(model.domain.vector(each).reshape(-1, width) for each in (exact, found)))
    else:
        samples = {f"Sample {k + 1}": model.named(sample)[name] for k, sample in enumerate(result.samples[:2])}
        draw_maps(figure, [dict(zip(TITLES, (exact, found), strict=True)) | samples], model.observation.points)


def main(numbers):
    (folder := ROOT / "docs/gallery").mkdir(exist_ok=True)
    for path in sorted((ROOT / "demos").glob("gallery_*.py")):
        if (number := path.stem.split("_")[1]) in (numbers or [number]):
            script, figure, drawn = runpy.run_path(str(path)), Figure(layout="constrained"), io.BytesIO()
            truth = script.get("truth") or script["MIXED"]
            with script["problem"](script["CELLS"]) as model:
                result = script["solve"](model)
                draw(figure, result, truth)
                print(number, "error", result.error(truth), "guess", model.distance(model.default_point(), truth))
            figure.savefig(drawn, dpi=100)
            palette = (
                Image.open(drawn).convert("RGB").quantize(96, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE)
            )
            palette.save(folder / f"{number}.png", optimize=True)


if __name__ == "__main__":
    main(sys.argv[1:])
