"""The force m(t) on one end of a string, from a receiver's synthetic trace, which has the far end's echo in it.

The wave equation is the pair ∂u/∂t = w and ∂w/∂t = ∂²u/∂x². The far end is fixed.
"""

from pathlib import Path

from mpi4py import MPI

import dolfinx
import numpy as np
from ufl import ds, dx

from fem_inverse import History, Result, TransientProblem, fit_l2, simulate

CELLS, NOISE = 20, 1e-3
RECEIVER, TIMES = [[0.6]], np.linspace(0.05, 3.0, 60)
PAIR, END = ("P", 2, (2,)), {"xmax": (0, 0)}


def truth(t):
    return np.sin(6 * t) * np.exp(-(((t - 1.0) / 0.45) ** 2))


def residual(state, rate, m, test, t):
    (u, w), (v, z) = state, test
    return ((rate[0] - w) * v + rate[1] * z + u.dx(0) * z.dx(0)) * dx - m * z * ds


def problem(cells: int) -> TransientProblem:
    mesh = dolfinx.mesh.create_unit_interval(MPI.COMM_WORLD, cells)
    return TransientProblem(
        mesh, residual, RECEIVER, TIMES, state=PAIR, unknown=History(), observe=lambda state, m: state[0], dirichlet=END
    )


def solve(model: TransientProblem) -> Result:
    with problem(2 * CELLS) as fine:
        return fit_l2(model, simulate(fine, truth, noise=NOISE, like=model))


def run(out: Path) -> None:
    with problem(CELLS) as model:
        result = solve(model)
        error, report = result.error(truth), result.save(out)
    if MPI.COMM_WORLD.rank == 0:
        print(f"L² error of the force's history: {error:.1%}\nReport: {report.absolute()}")


if __name__ == "__main__":
    run(Path("results/gallery-11-wave-source"))
