"""A load m that is constant on each cell, in −Δu = m, from a synthetic target state.

The load has sharp edges, so its prior is the total variation.
"""

from pathlib import Path

from mpi4py import MPI

import dolfinx
from ufl import dot, dx, grad

from fem_inverse import Field, PDEProblem, Result, fit_l2, simulate

CELLS, NOISE = 20, 1e-5


def truth(x):
    heater = (abs(x[0] - 0.3) < 0.15) & (abs(x[1] - 0.55) < 0.25)
    cooler = (abs(x[0] - 0.7) < 0.15) & (abs(x[1] - 0.3) < 0.15)
    return 1.0 * heater - 1.0 * cooler


def residual(u, m, v):
    return (dot(grad(u), grad(v)) - m * v) * dx


def problem(cells: int) -> PDEProblem:
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, cells, cells)
    return PDEProblem(mesh, residual, unknown=Field(("DG", 0), prior="tv"), degree=2)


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
    run(Path("results/gallery-05-cellwise-load"))
