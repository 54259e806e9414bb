"""The friction m under a glacier, from synthetic readings of the velocity of its surface.

The ice is a Stokes flow down a slope, on Taylor–Hood elements. On the bed, the shear stress is m times the speed.
"""

from pathlib import Path

from mpi4py import MPI

import dolfinx
import numpy as np
from basix.ufl import element, mixed_element
from ufl import div, dx, grad, inner, split, sym

from fem_inverse import Field, PDEProblem, Result, fit_l2, over, simulate

CELLS, NOISE, LENGTH = 40, 1e-3, 10.0
SENSORS = np.column_stack([np.linspace(0.2, LENGTH - 0.2, 40), np.ones(40)])
TAYLOR_HOOD = mixed_element([element("P", "triangle", 2, shape=(2,)), element("P", "triangle", 1)])


def truth(x):
    return np.exp(np.sin(4 * np.pi * x[0] / LENGTH))


def velocity(state, m):
    return split(state)[0]


def residual(state, m, test):
    (u, p), (v, q) = split(state), split(test)
    return (2 * inner(sym(grad(u)), grad(v)) - p * div(v) - q * div(u) - v[0]) * dx + m * u[0] * v[0] * over("ymin")


def problem(cells: int) -> PDEProblem:
    mesh = dolfinx.mesh.create_rectangle(MPI.COMM_WORLD, [(0, 0), (LENGTH, 1)], [cells, cells // 10])
    friction, bed = Field(on="ymin", positive=True), {"ymin": ((None, 0), None)}
    return PDEProblem(mesh, residual, SENSORS, state=TAYLOR_HOOD, unknown=friction, observe=velocity, dirichlet=bed)


def solve(model: PDEProblem) -> Result:
    with problem(2 * CELLS) as fine:
        return fit_l2(model, simulate(fine, truth, noise=NOISE, like=model))


def run(out: Path) -> None:
    with problem(CELLS) as model:
        result = solve(model)
        error, report = result.error(truth), result.save(out)
    if MPI.COMM_WORLD.rank == 0:
        print(f"L² error of the friction: {error:.1%}\nReport: {report.absolute()}")


if __name__ == "__main__":
    run(Path("results/gallery-15-basal-friction"))
