"""The diffusion k and the reaction r in −kΔu + r·u = 1, from synthetic readings at 60 points.

In two experiments, u is zero on one pair of opposite sides. First k and r are numbers, which come with their errors.
Then r is a field, and is found together with k.
"""

from pathlib import Path

from mpi4py import MPI

import dolfinx
import numpy as np
from ufl import dot, dx, grad

from fem_inverse import Field, PDEProblem, Result, Scalar, fit_l2, simulate

CELLS, NOISE = 16, 1e-3
SENSORS = np.random.default_rng(0).uniform(0.03, 0.97, (60, 2))
DRAINS = [{"xmin": 0, "xmax": 0}, {"ymin": 0, "ymax": 0}]
NUMBERS = {"k": 0.05, "r": 2.0}
MIXED = {"k": 0.05, "r": lambda x: 1 + 3 * np.exp(-((x[0] - 0.6) ** 2 + (x[1] - 0.4) ** 2) / 0.06)}


def residual(u, m, v):
    return (m["k"] * dot(grad(u), grad(v)) + m["r"] * u * v - v) * dx


def problem(cells: int, kind: type = Field) -> PDEProblem:
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, cells, cells)
    unknown = {"k": Scalar(1.0, positive=True), "r": kind(guess=1.0, positive=True)}
    return PDEProblem(mesh, residual, SENSORS, unknown=unknown, dirichlet=DRAINS, degree=2)


def solve(model: PDEProblem, truth: dict = MIXED) -> Result:
    with problem(2 * CELLS) as fine:
        return fit_l2(model, simulate(fine, truth, noise=NOISE, like=model))


def run(out: Path) -> None:
    for part, kind, truth in [("numbers", Scalar, NUMBERS), ("field", Field, MIXED)]:
        with problem(CELLS, kind) as model:
            result = solve(model, truth)
            error, report = result.error(truth)["r"], result.save(out / part)
            found = [f"{name} = {result.unknowns[name]:.5f} ± {size:.5f}" for name, size in result.deviations.items()]
        if MPI.COMM_WORLD.rank == 0:
            print(f"{', '.join(found)}; error of r: {error:.2%}\nReport: {report.absolute()}")


if __name__ == "__main__":
    run(Path("results/gallery-20-diffusion-reaction"))
