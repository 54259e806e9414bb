"""A load m that varies in space and time, in ∂u/∂t − κΔu = m, from a synthetic target history of the whole state."""

from pathlib import Path

from mpi4py import MPI

import dolfinx
import numpy as np
from ufl import dot, dx, grad

from fem_inverse import Field, Result, TransientProblem, fit_l2, simulate

CELLS, NOISE, DIFFUSION = 12, 3e-3, 0.02
TIMES = np.linspace(0.2, 1.0, 5)


def truth(x, t):
    """A heater that crosses the plate."""
    return np.exp(-((x[0] - 0.3 - 0.4 * t) ** 2 + (x[1] - 0.35 - 0.3 * t) ** 2) / 0.04)


def residual(u, rate, m, v, t):
    return (rate * v + DIFFUSION * dot(grad(u), grad(v)) - m * v) * dx


def problem(cells: int) -> TransientProblem:
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, cells, cells)
    return TransientProblem(mesh, residual, None, TIMES, unknown=Field(times=cells // 2))


def solve(model: TransientProblem) -> Result:
    with problem(2 * CELLS) as fine:
        return fit_l2(model, simulate(fine, truth, noise=NOISE, like=model))


def run(out: Path) -> None:
    with problem(CELLS) as model:
        result = solve(model)
        error, report = result.error(truth), result.save(out)
    if MPI.COMM_WORLD.rank == 0:
        print(f"L² error of the load: {error:.1%}\nReport: {report.absolute()}")


if __name__ == "__main__":
    run(Path("results/gallery-10-moving-heater"))
