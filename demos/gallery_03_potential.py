"""The potential m in −Δu + m·u = 0, from synthetic readings at 32 points of the boundary.

In each of eight experiments, a given flux enters through a short stretch of the boundary.
"""

from pathlib import Path

from mpi4py import MPI

import dolfinx
import numpy as np
from ufl import SpatialCoordinate, dot, ds, dx, exp, grad

from fem_inverse import Field, PDEProblem, Result, fit_l2, simulate

CELLS, NOISE = 12, 3e-4
STEPS = np.arange(8) / 8
SENSORS = np.array([point for s in STEPS for point in [(s, 0), (1, s), (1 - s, 1), (0, 1 - s)]])
INLETS = [(0.25, 0), (0.75, 0), (1, 0.25), (1, 0.75), (0.75, 1), (0.25, 1), (0, 0.75), (0, 0.25)]


def truth(x):
    return 1 + 6 * np.exp(-((x[0] - 0.65) ** 2 + (x[1] - 0.4) ** 2) / 0.06)


def problem(cells: int) -> PDEProblem:
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, cells, cells)

    def experiment(inlet):
        # With a Constant, the experiments share one compiled form.
        offset = SpatialCoordinate(mesh) - dolfinx.fem.Constant(mesh, np.array(inlet))
        return lambda u, m, v: (dot(grad(u), grad(v)) + m * u * v) * dx - exp(-dot(offset, offset) / 0.03) * v * ds

    residuals = [experiment(inlet) for inlet in INLETS]
    return PDEProblem(mesh, residuals, SENSORS, unknown=Field(positive=True), dirichlet={}, degree=2)


def solve(model: PDEProblem) -> Result:
    with problem(2 * CELLS) as fine:
        return fit_l2(model, simulate(fine, truth, noise=NOISE, like=model))


def run(out: Path) -> None:
    with problem(CELLS) as model:
        result = solve(model)
        error, report = result.error(truth), result.save(out)
    if MPI.COMM_WORLD.rank == 0:
        print(f"L² error of the potential: {error:.1%}\nReport: {report.absolute()}")


if __name__ == "__main__":
    run(Path("results/gallery-03-potential"))
