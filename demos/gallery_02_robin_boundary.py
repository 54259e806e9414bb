"""The log conductivity m in −∇·(eᵐ∇u) = 0, from synthetic readings of the whole state.

The whole boundary has the Robin condition eᵐ∂u/∂n = 5(g − u), where g = x + y is the temperature outside.
"""

from pathlib import Path

from mpi4py import MPI

import dolfinx
import numpy as np
from ufl import SpatialCoordinate, dot, ds, dx, exp, grad

from fem_inverse import PDEProblem, Result, fit_l2, simulate

CELLS, NOISE = 20, 5e-4


def truth(x):
    return np.sin(2 * np.pi * x[0]) * np.sin(np.pi * x[1])


def problem(cells: int) -> PDEProblem:
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, cells, cells)
    x, y = SpatialCoordinate(mesh)

    def residual(u, m, v):
        return exp(m) * dot(grad(u), grad(v)) * dx + 5 * (u - x - y) * v * ds

    return PDEProblem(mesh, residual, dirichlet={}, degree=2)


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
    run(Path("results/gallery-02-robin-boundary"))
