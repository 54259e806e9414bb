"""Two measured pumping tests, each by one `fem-inverse coefficient --zones`, beside the closed forms' own fits.

`python benchmarks/pumping_tests.py FOLDER [PICTURE.png]`, where the folder has the files of TTim's examples. They
are from Kruseman and de Ridder, "Analysis and Evaluation of Pumping Test Data".
"""

import contextlib
import io
import json
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy.integrate import quad
from scipy.optimize import least_squares

from fem_inverse.cli.main import main

RADIUS = 10_000
# Each piezometer's file and distance; the files' unit of time, in days too; the rate in m³/d; the leakage per day.
TESTS = {
    "Oude Korendijk": ({"piezometer_h30": 30, "piezometer_h90": 90}, ("min", 1 / 1440), -788, 0.0),
    "Dalem": ({f"dalem_p{r}": r for r in (30, 60, 90, 120)}, ("d", 1.0), -761, 1 / 331),
}


def heads(folder, name):
    """A row of distance, time and head for each reading."""
    files = TESTS[name][0]
    return np.array([(r, *row) for file, r in files.items() for row in np.loadtxt(Path(folder) / f"{file}.txt")])


def by_command(rows, name, scratch):
    """The summary, and the rows of fit.csv."""
    _, (unit, _), rate, leakage = TESTS[name]
    angles = np.linspace(0, 2 * np.pi, 64, endpoint=False)
    tables = {
        "circle.csv": ("x,y", RADIUS * np.column_stack([np.cos(angles), np.sin(angles)])),
        "heads.csv": (f"x,y,time ({unit}),head (m)", np.insert(rows, 1, 0, axis=1)),
        "well.csv": ("x,y,rate (m3/d)", [(0, 0, rate)]),
    }
    for file, (header, table) in tables.items():
        np.savetxt(scratch / file, table, "%.10g", ",", header=header, comments="")
    circle, readings, well, out = (str(scratch / file) for file in (*tables, "out"))
    flags = ["--wells", well, "--time", "time", "--zones", *["--reaction", str(leakage)] * bool(leakage)]
    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()) as errors:
        assert main(["coefficient", circle, readings, *flags, "--quiet", "--out", out]) == 0, errors.getvalue()
    fit = np.genfromtxt(scratch / "out" / "fit.csv", delimiter=",", names=True)
    return json.loads((scratch / "out" / "summary.json").read_text()), fit


def by_formula(rows, name):
    """T and S by least squares on Hantush and Jacob's solution, which without leakage is Theis's."""
    _, (_, days), rate, leakage = TESTS[name]

    def head(r, t, transmissivity, storage):
        leak, start = leakage * r**2 / (4 * transmissivity), np.log(r**2 * storage / (4 * transmissivity * t * days))
        return rate / (4 * np.pi * transmissivity) * quad(lambda s: np.exp(-np.exp(s) - leak * np.exp(-s)), start, 5)[0]

    return np.exp(least_squares(lambda x: [head(r, t, *np.exp(x)) - h for r, t, h in rows], np.log([1000, 1e-3])).x)


def draw(axes, name, fit):
    for r in np.unique(fit["x"]):
        own = fit[fit["x"] == r]
        (line,) = axes.semilogx(own["time"], own["fitted"], linewidth=1, label=f"{r:g} m")
        axes.plot(own["time"], own["measured"], ".", color=line.get_color())
    axes.set(title=f"{name}: measured (dots) and fitted", xlabel="time (d)", ylabel="head (m)")
    axes.tick_params(which="minor", labelbottom=False)
    axes.legend()


if __name__ == "__main__":
    figure = Figure((10, 3.6), layout="constrained")
    print("| Test | T, m²/d | By formula | S | By formula | RMS residual, m | Seconds |\n" + "|---" * 7 + "|")
    for axes, name in zip(figure.subplots(1, 2), TESTS, strict=True):
        rows, started = heads(sys.argv[1], name), time.perf_counter()
        with tempfile.TemporaryDirectory() as scratch:
            found, fit = by_command(rows, name, Path(scratch))
        seconds, (transmissivity, storage) = time.perf_counter() - started, by_formula(rows, name)
        zone, stored = found["zones"]["all"], found["storage"]
        print(
            f"| {name} | {zone['value']:.1f} ± {zone['deviation']:.0f} | {transmissivity:.1f} | {stored['value']:.3e} "
            f"± {stored['deviation']:.1e} | {storage:.3e} | {found['residual_rms']:.3f} | {seconds:.0f} |"
        )
        draw(axes, name, fit)
    if len(sys.argv) > 2:
        figure.savefig(sys.argv[2], dpi=90)
