"""A plume's initial state in ∂u/∂t + w·∇u = κΔu, from later synthetic readings at points.

The wind w is a Stokes flow round two buildings. The west and the east side drive it, in opposite directions.
"""

from pathlib import Path

from mpi4py import MPI

import dolfinx
import numpy as np
from basix.ufl import element, mixed_element
from ufl import div, dot, dx, grad, inner, split

from fem_inverse import Field, PDEProblem, Result, TransientProblem, fit_l2, simulate

CELLS, NOISE, DIFFUSION = 20, 5e-3, 1e-2
TIMES = [0.2, 0.4, 0.6, 0.8]


def outdoors(x):
    first = (abs(x[0] - 0.35) < 0.1) & (abs(x[1] - 0.3) < 0.1)
    second = (abs(x[0] - 0.7) < 0.1) & (abs(x[1] - 0.7) < 0.15)
    return ~(first | second)


def truth(x):
    return np.exp(-((x[0] - 0.25) ** 2 + (x[1] - 0.65) ** 2) / 0.02)


def wind(mesh):
    def stokes(state, m, test):
        (w, p), (v, q) = split(state), split(test)
        return (inner(grad(w), grad(v)) - p * div(v) - q * div(w)) * dx

    taylor_hood = mixed_element([element("P", "triangle", 2, shape=(2,)), element("P", "triangle", 1)])
    walls = {"boundary": ((0, 0), None), "xmin": ((0, 1), None), "xmax": ((0, -1), None)}
    with PDEProblem(mesh, stokes, state=taylor_hood, unknown={}, dirichlet=walls) as flow:
        return flow.state({}).sub(0).collapse()


def problem(cells: int) -> TransientProblem:
    square = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, cells, cells)
    centres = dolfinx.fem.functionspace(square, ("DG", 0)).tabulate_dof_coordinates().T
    mesh = dolfinx.mesh.create_submesh(square, 2, np.flatnonzero(outdoors(centres)).astype(np.int32))[0]
    w, points = wind(mesh), np.random.default_rng(0).uniform(0, 1, (90, 2))

    def residual(u, rate, m, v, t):
        return ((rate + dot(w, grad(u))) * v + DIFFUSION * dot(grad(u), grad(v))) * dx

    sensors = points[outdoors(points.T)]
    return TransientProblem(mesh, residual, sensors, TIMES, unknown=Field(), initial="m", dirichlet={}, degree=2)


def solve(model: TransientProblem) -> Result:
    with problem(2 * CELLS) as fine:
        return fit_l2(model, simulate(fine, truth, noise=NOISE, like=model))


def run(out: Path) -> None:
    with problem(CELLS) as model:
        result = solve(model)
        error, report = result.error(truth), result.save(out)
    if MPI.COMM_WORLD.rank == 0:
        print(f"L² error of the initial plume: {error:.1%}\nReport: {report.absolute()}")


if __name__ == "__main__":
    run(Path("results/gallery-08-plume"))
