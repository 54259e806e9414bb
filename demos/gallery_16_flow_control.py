"""The velocity m on a disc in a channel, from a synthetic target for the Stokes flow past it.

The flow enters from the west with a parabolic profile, and leaves freely in the east.
"""

from pathlib import Path

from mpi4py import MPI

import dolfinx
import numpy as np
from basix.ufl import element, mixed_element
from ufl import div, dx, grad, inner, split

from fem_inverse import Domain, Field, PDEProblem, Result, fit_l2, simulate

CELLS, NOISE, RADIUS = 12, 2e-2, 1 / 3
TAYLOR_HOOD = mixed_element([element("P", "triangle", 2, shape=(2,)), element("P", "triangle", 1)])


def truth(x):
    """The disc spins, and blows fluid out upwards and downwards."""
    return np.array([-x[1], x[0] + 2 * x[1]]) / RADIUS / 2


def channel(cells: int) -> Domain:
    """A square with a square hole, which is then made round."""
    crossed = dolfinx.mesh.DiagonalType.crossed
    square = dolfinx.mesh.create_rectangle(MPI.COMM_WORLD, [(-1, -1), (1, 1)], [cells, cells], diagonal=crossed)
    outside = dolfinx.mesh.locate_entities(square, 2, lambda x: abs(x).max(axis=0) > 0.99 * RADIUS)
    mesh = dolfinx.mesh.create_submesh(square, 2, outside)[0]
    rim = dolfinx.mesh.locate_entities_boundary(mesh, 1, lambda x: abs(x).max(axis=0) < 1.01 * RADIUS)
    x = mesh.geometry.x
    ring = abs(x).max(axis=1, keepdims=True)
    x += (1 - ring) / (1 - RADIUS) * (ring / np.linalg.norm(x, axis=1, keepdims=True) - 1) * x
    return Domain.from_tags(mesh, dolfinx.mesh.meshtags(mesh, 1, rim, 1), names={1: "disc"})


def velocity(state, m):
    return split(state)[0]


def residual(state, m, test):
    (u, p), (v, q) = split(state), split(test)
    return (inner(grad(u), grad(v)) - p * div(v) - q * div(u)) * dx


def problem(cells: int) -> PDEProblem:
    wall, inflow = ((0, 0), None), ((lambda x: 1 - x[1] ** 2, 0), None)
    sides = {"xmin": inflow, "ymin": wall, "ymax": wall, "disc": ("m", None)}
    return PDEProblem(channel(cells), residual, state=TAYLOR_HOOD, unknown=Field(), observe=velocity, dirichlet=sides)


def solve(model: PDEProblem) -> Result:
    with problem(2 * CELLS) as fine:
        return fit_l2(model, simulate(fine, truth, noise=NOISE, like=model))


def run(out: Path) -> None:
    with problem(CELLS) as model:
        result = solve(model)
        error, report = result.error(truth), result.save(out)
    if MPI.COMM_WORLD.rank == 0:
        print(f"L² error of the velocity on the disc: {error:.1%}\nReport: {report.absolute()}")


if __name__ == "__main__":
    run(Path("results/gallery-16-flow-control"))
