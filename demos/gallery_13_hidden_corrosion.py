"""Corrosion on the hidden side of a plate, from 30 synthetic readings on the side that can be reached.

Inside Δu = 0. A unit flux enters at the top, and on the bottom ∂u/∂n + eᵐu = 0, where m is unknown.
"""

from pathlib import Path

from mpi4py import MPI

import dolfinx
import numpy as np
from ufl import dot, dx, exp, grad

from fem_inverse import Field, PDEProblem, Result, fit_l2, over, simulate

CELLS, NOISE, THICKNESS = 40, 1e-4, 0.2
SENSORS = np.column_stack([np.linspace(0, 1, 30), np.full(30, THICKNESS)])


def truth(x):
    return 1.5 * np.exp(-(((x[0] - 0.3) / 0.12) ** 2)) + 0.8 * np.exp(-(((x[0] - 0.72) / 0.12) ** 2))


def residual(u, m, v):
    return dot(grad(u), grad(v)) * dx + exp(m) * u * v * over("ymin") - v * over("ymax")


def problem(cells: int) -> PDEProblem:
    mesh = dolfinx.mesh.create_rectangle(MPI.COMM_WORLD, [(0, 0), (1, THICKNESS)], [cells, cells // 5])
    return PDEProblem(mesh, residual, SENSORS, unknown=Field(on="ymin"), dirichlet={}, degree=2)


def solve(model: PDEProblem) -> Result:
    with problem(2 * CELLS) as fine:
        return fit_l2(model, simulate(fine, truth, noise=NOISE, like=model))


def run(out: Path) -> None:
    with problem(CELLS) as model:
        result = solve(model)
        error, report = result.error(truth), result.save(out)
    if MPI.COMM_WORLD.rank == 0:
        print(f"L² error of the log transfer coefficient: {error:.1%}\nReport: {report.absolute()}")


if __name__ == "__main__":
    run(Path("results/gallery-13-hidden-corrosion"))
