"""Young's modulus m of a plate in plane stress, from synthetic readings of its whole displacement.

The plate is clamped at the bottom, and a unit pressure bears on its top.
"""

from pathlib import Path

from mpi4py import MPI

import dolfinx
import numpy as np
from ufl import Identity, div, dx, grad, inner, sym

from fem_inverse import Field, PDEProblem, Result, fit_l2, over, simulate

CELLS, NOISE, POISSON = 20, 1e-3, 0.3


def truth(x):
    stiff, soft = (np.exp(-((x[0] - a) ** 2 + (x[1] - b) ** 2) / 0.03) for a, b in [(0.35, 0.65), (0.7, 0.35)])
    return 1 + 2 * stiff - 0.5 * soft


def residual(u, m, v):
    stress = m / (1 + POISSON) * (sym(grad(u)) + POISSON / (1 - POISSON) * div(u) * Identity(2))
    return inner(stress, grad(v)) * dx + v[1] * over("ymax")


def problem(cells: int) -> PDEProblem:
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, cells, cells)
    return PDEProblem(mesh, residual, state=("P", 2, (2,)), unknown=Field(positive=True), dirichlet={"ymin": (0, 0)})


def solve(model: PDEProblem) -> Result:
    with problem(2 * CELLS) as fine:
        return fit_l2(model, simulate(fine, truth, noise=NOISE, like=model))


def run(out: Path) -> None:
    with problem(CELLS) as model:
        result = solve(model)
        error, report = result.error(truth), result.save(out)
    if MPI.COMM_WORLD.rank == 0:
        print(f"L² error of the modulus: {error:.1%}\nReport: {report.absolute()}")


if __name__ == "__main__":
    run(Path("results/gallery-14-elasticity"))
