"""The growth rate m in ∂u/∂t = κΔu + m·u(1 − u), from synthetic readings of the whole state at three times."""

from pathlib import Path

from mpi4py import MPI

import dolfinx
import numpy as np
from ufl import dot, dx, grad

from fem_inverse import Field, Result, TransientProblem, fit_l2, simulate

CELLS, NOISE, DIFFUSION = 16, 3e-3, 5e-3
TIMES = [0.5, 1.0, 1.5]


def truth(x):
    return 1 + 0.6 * np.sin(2 * np.pi * x[0]) * np.cos(np.pi * x[1])


def colony(x):
    return 0.15 + 0.3 * np.exp(-((x[0] - 0.5) ** 2 + (x[1] - 0.5) ** 2) / 0.1)


def residual(u, rate, m, v, t):
    return (rate * v + DIFFUSION * dot(grad(u), grad(v)) - m * u * (1 - u) * v) * dx


def problem(cells: int) -> TransientProblem:
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, cells, cells)
    return TransientProblem(mesh, residual, None, TIMES, unknown=Field(positive=True), initial=colony, dirichlet={})


def solve(model: TransientProblem) -> Result:
    with problem(2 * CELLS) as fine:
        return fit_l2(model, simulate(fine, truth, noise=NOISE, like=model))


def run(out: Path) -> None:
    with problem(CELLS) as model:
        result = solve(model)
        error, report = result.error(truth), result.save(out)
    if MPI.COMM_WORLD.rank == 0:
        print(f"L² error of the growth rate: {error:.1%}\nReport: {report.absolute()}")


if __name__ == "__main__":
    run(Path("results/gallery-09-logistic-growth"))
