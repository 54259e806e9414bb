"""The log conductivity m in −∇·(eᵐ∇u) = 0, from synthetic readings of the whole state.

A unit flux enters at the top, and u is zero at the bottom.
"""

from pathlib import Path

from mpi4py import MPI

import dolfinx
import numpy as np
from ufl import dot, dx, exp, grad

from fem_inverse import PDEProblem, Result, fit_l2, over, simulate

CELLS, NOISE = 20, 5e-4


def truth(x):
    high, low = (np.exp(-((x[0] - a) ** 2 + (x[1] - b) ** 2) / 0.04) for a, b in [(0.3, 0.6), (0.7, 0.35)])
    return high - low


def residual(u, m, v):
    return exp(m) * dot(grad(u), grad(v)) * dx - v * over("ymax")


def problem(cells: int) -> PDEProblem:
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, cells, cells)
    return PDEProblem(mesh, residual, dirichlet={"ymin": 0}, degree=2)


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
    run(Path("results/gallery-01-conductivity"))
