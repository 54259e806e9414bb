"""The log conductivity m in −∇·(eᵐ∇u) = 0, from synthetic voltages at 32 points of the boundary.

Nine patterns of current pass through the boundary. Nothing is grounded, so the mean of u is taken as zero.
"""

from pathlib import Path

from mpi4py import MPI

import dolfinx
import numpy as np
from ufl import SpatialCoordinate, cos, dot, ds, dx, exp, grad

from fem_inverse import PDEProblem, Result, fit_l2, simulate

CELLS, NOISE = 16, 5e-4
STEPS = np.arange(8) / 8
SENSORS = np.array([point for s in STEPS for point in [(s, 0), (1, s), (1 - s, 1), (0, 1 - s)]])


def truth(x):
    high, low = (np.exp(-((x[0] - a) ** 2 + (x[1] - b) ** 2) / 0.04) for a, b in [(0.3, 0.35), (0.7, 0.65)])
    return high - low


def problem(cells: int) -> PDEProblem:
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, cells, cells)
    x, y = SpatialCoordinate(mesh)

    def experiment(across, up):
        # With a Constant, the experiments share one compiled form.
        waves = dolfinx.fem.Constant(mesh, np.pi * np.array([across, up]))
        current = cos(waves[0] * x) * cos(waves[1] * y)
        return lambda u, m, v: exp(m) * dot(grad(u), grad(v)) * dx - current * v * ds

    residuals = [experiment(across, up) for across in (1, 2, 3) for up in (1, 2, 3)]
    return PDEProblem(mesh, residuals, SENSORS, dirichlet={}, degree=2)


def solve(model: PDEProblem) -> Result:
    with problem(2 * CELLS) as fine:
        return fit_l2(model, simulate(fine, truth, noise=NOISE, like=model))


def run(out: Path) -> None:
    with problem(CELLS) as model:
        result = solve(model)
        error, report = result.error(truth), result.save(out)
    if MPI.COMM_WORLD.rank == 0:
        print(f"L² error of the log conductivity: {error:.1%}\nReport: {report.absolute()}")


if __name__ == "__main__":
    run(Path("results/gallery-19-impedance"))
