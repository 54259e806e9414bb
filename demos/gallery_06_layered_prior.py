"""The log conductivity m in −∇·(eᵐ∇u) = 0 from 50 synthetic readings, with error bars and samples.

A unit flux enters at the top, and u is zero at the bottom. The prior knows the direction of the layers.
"""

from pathlib import Path

from mpi4py import MPI

import dolfinx
import numpy as np
from ufl import dot, dx, exp, grad

from fem_inverse import Matern, PDEProblem, Result, fit_l2, laplace, over, simulate

CELLS, NOISE = 24, 1e-3
SENSORS = np.random.default_rng(0).uniform(0.03, 0.97, (50, 2))
LAYERS = Matern(length=(2.0, 0.5), axes=[(2, 1), (-1, 2)])


def truth(x):
    along, across = 2 * x[0] + x[1], 2 * x[1] - x[0]
    return np.sin(3.5 * across) * (1.2 - 0.2 * along)


def residual(u, m, v):
    return exp(m) * dot(grad(u), grad(v)) * dx - v * over("ymax")


def problem(cells: int) -> PDEProblem:
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, cells, cells)
    return PDEProblem(mesh, residual, SENSORS, dirichlet={"ymin": 0}, prior=LAYERS, degree=2)


def solve(model: PDEProblem) -> Result:
    with problem(2 * CELLS) as fine:
        result = fit_l2(model, simulate(fine, truth, noise=NOISE, like=model))
    result.samples = laplace(result).samples(range(3))
    return result


def run(out: Path) -> None:
    with problem(CELLS) as model:
        result = solve(model)
        error, report = result.error(truth), result.save(out)
    if MPI.COMM_WORLD.rank == 0:
        print(f"L² error of the log conductivity: {error:.1%}\nReport: {report.absolute()}")


if __name__ == "__main__":
    run(Path("results/gallery-06-layered-prior"))
