"""The fluidity m of an ice shelf, from synthetic readings of its velocity at 150 scattered points.

The shelf is a membrane with Glen's law, n = 3, which spreads along a fjord under its own weight. Its flow is
found from rest, where the viscosity is infinite.
"""

from pathlib import Path

from mpi4py import MPI

import dolfinx
import numpy as np
from ufl import Identity, SpatialCoordinate, div, dx, grad, inner, sym, tr

from fem_inverse import Field, PDEProblem, Result, fit_l2, simulate

CELLS, NOISE, GLEN = 16, 2e-3, 3
SENSORS = np.random.default_rng(0).uniform(0.02, 0.98, (150, 2))


def truth(x):
    return 1 + 2 * np.exp(-((x[0] - 0.5) ** 2) / 0.08 - (x[1] - 0.6) ** 2 / 0.03)


def problem(cells: int) -> PDEProblem:
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, cells, cells)
    thickness = 2 - 0.4 * SpatialCoordinate(mesh)[0]

    def residual(u, m, v):
        strain = sym(grad(u))
        squared = (inner(strain, strain) + tr(strain) ** 2) / 2
        stress = m ** (-1 / GLEN) * squared ** ((1 / GLEN - 1) / 2) * (strain + tr(strain) * Identity(2))
        return (thickness * inner(stress, grad(v)) - thickness**2 * div(v)) * dx

    walls = {"ymin": (None, 0), "ymax": (None, 0), "xmin": (0, 0)}
    return PDEProblem(mesh, residual, SENSORS, state=("P", 2, (2,)), unknown=Field(positive=True), dirichlet=walls)


def solve(model: PDEProblem) -> Result:
    with problem(2 * CELLS) as fine:
        return fit_l2(model, simulate(fine, truth, noise=NOISE, like=model))


def run(out: Path) -> None:
    with problem(CELLS) as model:
        result = solve(model)
        error, report = result.error(truth), result.save(out)
    if MPI.COMM_WORLD.rank == 0:
        print(f"L² error of the fluidity: {error:.1%}\nReport: {report.absolute()}")


if __name__ == "__main__":
    run(Path("results/gallery-17-ice-shelf"))
