"""The refractive index m in Δu + k²m²u = −f with ∂u/∂n = iku, from synthetic complex readings at 24 points.

Six sources f take turns. The real and the imaginary part of u are a pair of real fields.
"""

from pathlib import Path

from mpi4py import MPI

import dolfinx
import numpy as np
from ufl import SpatialCoordinate, dot, ds, dx, exp, grad, inner

from fem_inverse import Field, PDEProblem, Result, fit_l2, simulate

CELLS, NOISE, WAVENUMBER = 20, 2e-3, 10.0
ANGLES = np.linspace(0, 2 * np.pi, 24, endpoint=False)
SENSORS = 0.5 + 0.45 * np.column_stack([np.cos(ANGLES), np.sin(ANGLES)])


def truth(x):
    dense, thin = (np.exp(-((x[0] - a) ** 2 + (x[1] - b) ** 2) / 0.02) for a, b in [(0.38, 0.6), (0.62, 0.4)])
    return 1 + 0.2 * dense - 0.15 * thin


def helmholtz(u, m, v):
    absorbed = WAVENUMBER * (u[1] * v[0] - u[0] * v[1]) * ds
    return (inner(grad(u), grad(v)) - (WAVENUMBER * m) ** 2 * dot(u, v)) * dx + absorbed


def problem(cells: int) -> PDEProblem:
    mesh = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, cells, cells)

    def experiment(place):
        # With a Constant, the experiments share one compiled form.
        offset = SpatialCoordinate(mesh) - dolfinx.fem.Constant(mesh, place)
        return lambda u, m, v: helmholtz(u, m, v) - 200 * exp(-dot(offset, offset) / 0.005) * v[0] * dx

    residuals = [experiment(place) for place in SENSORS[::4]]
    return PDEProblem(mesh, residuals, SENSORS, state=("P", 2, (2,)), unknown=Field(positive=True), dirichlet={})


def solve(model: PDEProblem) -> Result:
    with problem(2 * CELLS) as fine:
        return fit_l2(model, simulate(fine, truth, noise=NOISE, like=model))


def run(out: Path) -> None:
    with problem(CELLS) as model:
        result = solve(model)
        error, report = result.error(truth), result.save(out)
    if MPI.COMM_WORLD.rank == 0:
        print(f"L² error of the refractive index: {error:.1%}\nReport: {report.absolute()}")


if __name__ == "__main__":
    run(Path("results/gallery-18-helmholtz"))
