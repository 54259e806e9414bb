"""The load m on a membrane above an obstacle, from a synthetic target state.

The equation is −Δu − p(u) = m, where the smooth penalty p pushes back once u is below the obstacle at −0.1.
"""

from pathlib import Path

from mpi4py import MPI

import dolfinx
import numpy as np
from ufl import dot, dx, grad, sqrt

from fem_inverse import PDEProblem, Result, fit_l2, simulate

CELLS, NOISE = 24, 3e-4
OBSTACLE, STIFFNESS, ROUNDING = -0.1, 500.0, 2e-3


def truth(x):
    return 10 * np.sin(2 * np.pi * x[0]) * np.sin(np.pi * x[1])


def residual(u, m, v):
    depth = OBSTACLE - u
    push = STIFFNESS * (depth + sqrt(depth**2 + ROUNDING**2)) / 2
    return (dot(grad(u), grad(v)) - push * v - m * v) * dx


def problem(cells: int) -> PDEProblem:
    return PDEProblem(dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, cells, cells), residual, degree=2)


def solve(model: PDEProblem) -> Result:
    with problem(2 * CELLS) as fine:
        return fit_l2(model, simulate(fine, truth, noise=NOISE, like=model))


def run(out: Path) -> None:
    with problem(CELLS) as model:
        result = solve(model)
        error, report = result.error(truth), result.save(out)
    if MPI.COMM_WORLD.rank == 0:
        print(f"L² error of the load: {error:.1%}\nReport: {report.absolute()}")


if __name__ == "__main__":
    run(Path("results/gallery-04-obstacle"))
