"""Young's modulus and Poisson's ratio of a steel strip with a hole, from measured displacements; in mm and MPa.

`python benchmarks/steel_strip.py 20231116_displacements_raw.csv [PICTURE.png]`
The file is by Tröger, Hartmann, Anton and Wessels, under CC BY 4.0: https://doi.org/10.5281/zenodo.11257192.
"""

import sys
import tempfile
import warnings
from pathlib import Path

from mpi4py import MPI

import numpy as np
import shapely
import ufl
from matplotlib import colormaps
from matplotlib.figure import Figure
from PIL import Image

from fem_inverse import PDEProblem, Scalar, fit, over, read_mesh

TENSION, LENGTH, WIDTH, RADIUS = 106.26, 80.0, 20.05, 4.0
# The hole's centre in the file's coordinates: the middle of the largest circle that holds no point.
CENTRE = (39.76, 10.28)
VARIANTS = {
    "The default": {},
    "Least squares": {"term": "l2"},
    "No bending": {"bending": False},
    "Cells of half the size": {"size": 0.75},
    "A margin of 2 mm": {"margin": 2.0},
    "The hole at (40, 10)": {"centre": (40, 10)},
    "A radius of 4.1 mm": {"radius": 4.1},
    "A strain gradient": {"gradient": True},
    "The left half": {"side": -1},
    "The right half": {"side": 1},
}


def outline(radius, size, margin=0.0):
    """Centred on the hole, whose sides are a third of `size` long."""
    hole = shapely.Point(0, 0).buffer(radius + margin, quad_segs=round(1.5 * np.pi * radius / size))
    return shapely.box(margin - LENGTH / 2, margin - WIDTH / 2, LENGTH / 2 - margin, WIDTH / 2 - margin) - hole


def strip(points, *, bending=True, gradient=False, radius=RADIUS, size=1.5):
    """The model, in plane stress."""
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "strip.wkt")).write_text(outline(radius, size).wkt)
        domain = read_mesh(path, size=size)
    x, y = ufl.SpatialCoordinate(domain.mesh)

    def residual(u, m, v):
        strain, nu = ufl.sym(ufl.grad(u)), m["nu"]
        stress = m["E"] / (1 - nu**2) * ((1 - nu) * strain + nu * ufl.tr(strain) * ufl.Identity(2))
        pull = (TENSION + m.get("bending", 0) * 2 * y / WIDTH) * v[0]
        return ufl.inner(stress, ufl.grad(v)) * ufl.dx - pull * over("xmax") + pull * over("xmin")

    def observe(u, m):
        rigid = ufl.as_vector([m["shift_x"] - m["turn"] * y, m["shift_y"] + m["turn"] * x])
        # A strip that is bent into an S, out of its plane, has a surface strain that changes along it.
        bent = ufl.as_vector([(x**2 + m["nu"] * y**2) / 2, -m["nu"] * x * y])
        return u + rigid + m.get("gradient", 0) * TENSION / m["E"] / (LENGTH / 2) * bent

    unknown = {"E": Scalar(1e5, positive=True), "nu": Scalar(0.2, lower=0, upper=0.49)}
    unknown |= {"shift_x": Scalar(0, scale=0.1), "shift_y": Scalar(0, scale=0.1), "turn": Scalar(0, scale=1e-3)}
    unknown |= {"bending": Scalar(0, scale=TENSION)} if bending else {}
    unknown |= {"gradient": Scalar(0, scale=1)} if gradient else {}
    state = ("Lagrange", 2, (2,))
    return PDEProblem(domain, residual, points, state=state, unknown=unknown, observe=observe, dirichlet={})


def calibrate(table, *, term="huber", side=0, margin=1.0, centre=CENTRE, **options):
    """The unknowns, their deviations, the points used and their residuals. A `side` of ±1 keeps one half."""
    points, moved = table[:, :2] - centre, table[:, 2:]
    # Along the edges the readings are wild.
    kept = shapely.contains_xy(outline(RADIUS, 0.1, margin), points) & (side * points[:, 0] >= 0)
    with strip(points[kept], **options) as model:
        result = fit(model, moved[kept], term=term)
        residuals = model.range.gather(result.measured - result.fitted).reshape(-1, 2)
        return result.unknowns, result.deviations, points[kept], residuals


def draw(fits, path):
    figure = Figure(figsize=(9, 2.8), layout="constrained")
    panels = figure.subplots(2, 2, sharex=True, sharey=True)
    colours = {"cmap": colormaps["RdBu_r"].resampled(9), "vmin": -1.125, "vmax": 1.125}
    for row, name in zip(panels, ["The default", "A strain gradient"], strict=True):
        *_, points, residuals = fits[name]
        for panel, values, way in zip(row, 1000 * residuals.T, ["along", "across"], strict=True):
            dots = panel.scatter(*points.T, c=values, s=7, linewidths=0, antialiased=False, **colours)
            panel.set(aspect="equal", title=f"{name}: {way} the strip")
    figure.supxlabel("mm from the hole's centre", fontsize="medium")
    figure.colorbar(dots, ax=panels, label="measured − fitted, µm")
    figure.savefig(path, dpi=110)
    Image.open(path).convert("RGB").quantize(64, dither=Image.Dither.NONE).save(path, optimize=True)


def main(path, picture=None):
    # The rigid motion that the PDE leaves free is among the unknowns.
    warnings.filterwarnings("ignore", "Nothing in the PDE fixes")
    table = np.loadtxt(path, delimiter=",", skiprows=1)
    fits = {name: calibrate(table, **options) for name, options in VARIANTS.items()}
    if MPI.COMM_WORLD.rank > 0:
        return
    print("| Variant | Points | E, GPa | ν | RMS residual, µm |\n|---|---|---|---|---|")
    for name, (found, errors, points, residuals) in fits.items():
        modulus = f"{found['E'] / 1000:.1f} ± {errors['E'] / 1000:.1f}"
        ratio, rms = f"{found['nu']:.3f} ± {errors['nu']:.3f}", 1000 * np.sqrt(np.mean(residuals**2))
        print(f"| {name} | {len(points):,} | {modulus} | {ratio} | {rms:.2f} |")
    print("\nWith the gradient:", ", ".join(f"{k} = {value:.3g}" for k, value in fits["A strain gradient"][0].items()))
    if picture:
        draw(fits, picture)


if __name__ == "__main__":
    main(*sys.argv[1:]) if len(sys.argv) in (2, 3) else sys.exit(__doc__)
