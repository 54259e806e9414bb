"""The place and the rate of 26 measured releases of a tracer, by one `fem-inverse source --points 1` each.

`python benchmarks/prairie_grass.py prairie_grass.csv [SET-UP ...]`, by default with all set-ups.
The data are from Project Prairie Grass (Barad 1958), as digitised by J. S. Irwin, and integrated across the wind.
"""

import contextlib
import io
import json
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import shapely

from fem_inverse.cli.main import main

ROUGHNESS, HEIGHT, DOWNWIND, TOP = 0.006, 0.46, 850, 200
STRIP = (0.4, 0.52)
# The site, its upwind end, and each reading's stated error as a share of it.
SET_UPS = {
    "rectangle": ("outline", -100, None),
    "rectangle-far": ("outline", -300, None),
    "rectangle-errors": ("outline", -100, 0.1),
    "polygon": ("polygon", -100, None),
    "polygon-far-errors": ("polygon", -300, 0.3),
    "line": ("line", -100, None),
    "line-far-errors": ("line", -300, 0.3),
    "strip-far": ("strip", -300, None),
    "strip-errors": ("strip", -100, 0.2),
}


def weather(length, friction):
    """The wind and the vertical diffusivity of the surface layer (Businger and Dyer), as flags."""
    z = f"(y+{ROUGHNESS})"
    if length > 0:
        shape, diffusivity = f"+5*{z}/{length}", f"0.4*{friction}*{z}/(1+5*{z}/{length})"
    else:
        root = f"(1+16*{z}/{-length})"
        shape = f"-2*ln((1+{root}^0.25)/2)-ln((1+{root}^0.5)/2)+2*atan({root}^0.25)-pi/2"
        diffusivity = f"0.4*{friction}*{z}*{root}^0.5"
    return ["--velocity", f"{friction}/0.4*(ln({z}/{ROUGHNESS}){shape}),0", "--diffusion", f"0,{diffusivity}"]


def stretched_mesh(path, upwind):
    """Triangles in Gmsh's format 2.2, with a line at the source's height and a strip of cells around it."""
    xs = np.r_[np.arange(upwind, 60, 4.0), np.geomspace(60, DOWNWIND, 50)]
    ys = np.r_[0, np.geomspace(0.03, STRIP[0], 8), HEIGHT, np.geomspace(STRIP[1], TOP, 36)]
    number, level = 1 + np.arange(len(xs) * len(ys)).reshape(len(xs), -1), list(ys).index(HEIGHT)
    cells = [f"1 2 3 3 {a} {b}" for a, b in zip(number[:-1, level], number[1:, level], strict=True)]
    for i, j in np.ndindex(len(xs) - 1, len(ys) - 1):
        (a, b), (c, d) = number[i : i + 2, j : j + 2]
        group = 2 if j in (level - 1, level) else 1
        cells += [f"2 2 {group} {group} {a} {c} {d}", f"2 2 {group} {group} {a} {d} {b}"]
    sections = {
        "PhysicalNames": ['2 1 "air"', '2 2 "strip"', '1 3 "line"'],
        "Nodes": [f"{number[i, j]} {xs[i]} {ys[j]} 0" for i, j in np.ndindex(number.shape)],
        "Elements": [f"{index} {cell}" for index, cell in enumerate(cells, 1)],
    }
    parts = ("\n".join([f"${name}", str(len(rows)), *rows, f"$End{name}\n"]) for name, rows in sections.items())
    path.write_text("$MeshFormat\n2.2 0 8\n$EndMeshFormat\n" + "".join(parts))


def site(folder, kind, upwind):
    """The file of the mesh or the outline, and the region in it."""
    air = shapely.box(upwind, 0, DOWNWIND, TOP)
    if kind == "outline":
        (path := folder / "air.wkt").write_text(air.wkt)
        return path, f"y={HEIGHT}"
    if kind == "polygon":
        strip = shapely.box(upwind, STRIP[0], 50, STRIP[1])
        (path := folder / "air.csv").write_text(f'name,wkt\nair,"{(air - strip).wkt}"\nstrip,"{strip.wkt}"\n')
        return path, "strip"
    stretched_mesh(path := folder / "air.msh", upwind)
    return path, kind


def release(folder, rows, mesh, region, share):
    """The source's x and its deviation, the rate and its deviation as shares of the true one, and CPU seconds."""
    columns = [*rows[:, 1:4].T, *([share * rows[:, 3]] if share else [])]
    headings = "x (m),y (m),concentration (g/m2)" + ",error (g/m2)" * bool(share)
    np.savetxt(table := folder / "arcs.csv", np.column_stack(columns), "%.6g", ",", header=headings, comments="")
    flags = ["--points", "1", "--region", region, "--dirichlet", "xmin=0", *weather(*rows[0, 6:8])]
    flags += ["--error", "error (g/m2)"] * bool(share)
    started, said = time.process_time(), io.StringIO()
    with contextlib.redirect_stdout(said), contextlib.redirect_stderr(said):
        status = main(["source", str(mesh), str(table), *flags, "--out", str(folder / "out")])
    assert status == 0, said.getvalue()
    (source,), rate = json.loads((folder / "out/summary.json").read_text())["sources"], rows[0, 4]
    place = source["position"][0], source["position_deviation"][0]
    return *place, source["rate"] / rate, source["rate_deviation"] / rate, time.process_time() - started


def releases(path, set_up):
    """A row for each."""
    data, (kind, upwind, share) = np.loadtxt(path, delimiter=",", skiprows=1), SET_UPS[set_up]
    with tempfile.TemporaryDirectory() as name:
        mesh, region = site(Path(name), kind, upwind)
        return np.array(
            [release(Path(name), data[data[:, 0] == run], mesh, region, share) for run in np.unique(data[:, 0])]
        )


if __name__ == "__main__":
    print("| Set-up | Median error of x | Of the rate | x within 2 deviations | The rate | Median CPU time |")
    print("|---|---|---|---|---|---|")
    for set_up in sys.argv[2:] or SET_UPS:
        x, of_x, rate, of_rate, seconds = releases(sys.argv[1], set_up).T
        errors = f"{np.median(abs(x)):.1f} m | {np.median(abs(rate - 1)):.0%}"
        within = f"{sum(abs(x) < 2 * of_x)} of {len(x)} | {sum(abs(rate - 1) < 2 * of_rate)} of {len(x)}"
        print(f"| {set_up} | {errors} | {within} | {np.median(seconds):.1f} s |", flush=True)
