"""The log absorption m in −∇·(D∇u) + eᵐu = 0, from a synthetic image of the absorbed light eᵐu.

The light u is 1 on the whole boundary.
"""

from pathlib import Path

from mpi4py import MPI

import dolfinx
import numpy as np
from ufl import dot, dx, exp, grad

from fem_inverse import PDEProblem, Result, fit_l2, simulate

CELLS, NOISE, DIFFUSION = 32, 0.02, 0.1


def truth(x):
    ring = np.hypot(x[0] - 0.5, x[1] - 0.5) - 0.28
    return np.exp(-((ring / 0.08) ** 2)) * (0.5 + x[0])


def residual(u, m, v):
    return (DIFFUSION * dot(grad(u), grad(v)) + exp(m) * u * v) * dx


def problem(cells: int) -> PDEProblem:
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, cells, cells)
    return PDEProblem(mesh, residual, observe=lambda u, m: exp(m) * u, dirichlet={"boundary": 1})


def solve(model: PDEProblem) -> Result:
    with problem(2 * CELLS) as fine:
        return fit_l2(model, simulate(fine, truth, noise=NOISE, like=model))


def run(out: Path) -> None:
    with problem(CELLS) as model:
        result = solve(model)
        error, report = result.error(truth), result.save(out)
    if MPI.COMM_WORLD.rank == 0:
        print(f"L² error of the log absorption: {error:.1%}\nReport: {report.absolute()}")


if __name__ == "__main__":
    run(Path("results/gallery-12-light-absorption"))
