"""`TransientProblem`: what a gradient costs in time and memory, and a run against a loop written by hand.

The equation is ∂u/∂t = ∇·(k∇u) + 1, with u = 0 at the start and on the boundary. Times are CPU seconds.
`python benchmarks/transient.py speed` leaves out the two long runs that measure the memory.
"""

from harness import ROUNDS, launch, measured, peak_gigabytes, ratio  # isort: skip

import json
import sys
import time

from mpi4py import MPI

import dolfinx
import dolfinx.fem.petsc as assembly
import numpy as np
from petsc4py import PETSc
from ufl import TestFunction, TrialFunction, dot, dx, grad

from fem_inverse import Field, Scalar, TransientProblem

TIMES = np.linspace(0.01, 0.1, 10)
SENSORS = np.random.default_rng(0).uniform(0.05, 0.95, (30, 2))


def linear(u, rate, k, v, t):
    return (rate * v + k * dot(grad(u), grad(v)) - v) * dx


def nonlinear(u, rate, k, v, t):
    """The conductivity about doubles as u rises."""
    return linear(u, rate, k * (1 + 20 * u), v, t)


def conductivity(x):
    return 1 + x[0] ** 2 / 2


CASES = {
    "a field": (linear, Field(guess=conductivity)),
    "a number": (linear, Scalar(1.0)),
    "a field, nonlinear in u": (nonlinear, Field(guess=conductivity)),
}


def square(cells):
    return dolfinx.mesh.create_unit_square(MPI.COMM_SELF, cells, cells)


def problem(mesh, steps, case="a field", **options):
    (residual, unknown), sensors = CASES[case], SENSORS[:, : mesh.geometry.dim]
    return TransientProblem(mesh, residual, sensors, TIMES, unknown=unknown, step=TIMES[-1] / steps, **options)


def cpu_seconds(work, *arguments):
    start = time.process_time()
    outcome = work(*arguments)
    return time.process_time() - start, outcome


def pulled_back(model, x):
    """The gradient of half the readings' sum of squares. It runs the model only if x is new."""
    matrix = model.derivative(x)
    gradient, readings = matrix.createVecs()
    readings.array[:] = model(x)
    matrix.multTranspose(readings, gradient)
    return gradient.array.copy()


def new_points(model):
    """The first round compiles and analyses the matrix, so it is not counted."""
    return [model.default_point() * (1 + 0.01 * k) for k in range(ROUNDS + 1)]


def gradient_cost(cells, steps, case):
    with problem(square(cells), steps, case) as model:
        rounds = [(cpu_seconds(model, x)[0], cpu_seconds(pulled_back, model, x)[0]) for x in new_points(model)]
    forward, back = np.transpose(rounds[1:])
    ratio(f"Gradient, {cells}², {steps} steps, {case}", "a forward run", forward + back, forward, within=2.5)


def by_hand(mesh):
    """A function of k's values and the number of steps: BDF2, started by Euler's method with the same matrix."""
    space = dolfinx.fem.functionspace(mesh, ("Lagrange", 1))
    u, v, k, known = TrialFunction(space), TestFunction(space), *(dolfinx.fem.Function(space) for _ in range(2))
    shift = dolfinx.fem.Constant(mesh, 1.0)
    left, right = dolfinx.fem.form([(shift * u * v + k * dot(grad(u), grad(v))) * dx, (shift * known + 1) * v * dx])
    mesh.topology.create_connectivity(1, 2)
    fixed = dolfinx.fem.locate_dofs_topological(space, 1, dolfinx.mesh.exterior_facet_indices(mesh.topology))
    points = np.pad(SENSORS, [(0, 0), (0, 1)])
    near = dolfinx.geometry.compute_collisions_points(dolfinx.geometry.bb_tree(mesh, 2), points)
    found = dolfinx.geometry.compute_colliding_cells(mesh, near, points)
    cells, state, load = found.array[found.offsets[:-1]], dolfinx.fem.Function(space), known.x.petsc_vec.duplicate()
    solver = PETSc.KSP().create(mesh.comm)
    solver.setType("preonly")
    solver.pc.setType("cholesky")
    solver.pc.setFactorSolverType("mumps")

    def solved(values):
        known.x.array[:] = values
        load.zeroEntries()
        assembly.assemble_vector(load, right)
        load.array[fixed] = 0
        solver.solve(load, state.x.petsc_vec)
        return state.x.array.copy()

    def run(scale, steps):
        k.interpolate(lambda x: scale * conductivity(x))
        shift.value = 1.5 * steps / TIMES[-1]
        matrix = assembly.assemble_matrix(left, [dolfinx.fem.dirichletbc(0.0, fixed, space)])
        matrix.assemble()
        solver.setOperators(matrix)
        # Euler's step covers two thirds of the first, and a straight line the rest.
        before, now, readings = 0.0, 1.5 * solved(0.0), []
        for number in range(2, steps + 1):
            before, now = now, solved((4 * now - before) / 3)
            if number % (steps // len(TIMES)) == 0:
                readings.append(state.eval(points, cells))
        matrix.destroy()
        return np.ravel(readings)

    return run


def against_a_loop(cells, steps):
    """The loop gets the fewest steps with which its largest error is no more than ours."""
    loop, small = by_hand(mesh := square(cells)), square(16)
    # The error in time hardly depends on the mesh, so a coarse one settles the count.
    with problem(small, steps) as model:
        trial = by_hand(small)
        exact = trial(1.0, 100 * steps)
        error = np.abs(model(model.default_point()) - exact).max()
    count = next(n for n in range(20, 100 * steps, len(TIMES)) if np.abs(trial(1.0, n) - exact).max() <= error)
    with problem(mesh, steps) as model:
        rounds = []
        for k, x in enumerate(new_points(model)):
            (ours, found), (theirs, expected) = cpu_seconds(model, x), cpu_seconds(loop, 1 + 0.01 * k, count)
            assert np.abs(found - expected).max() < 3 * error
            rounds.append((ours, theirs, cpu_seconds(loop, 1.0, 2 * steps)[0]))
    ours, theirs, as_many = np.transpose(rounds[1:])
    print(f"The error in time is {error / exact.max():.1e} of the largest reading.")
    for against, seconds in {f"as accurate ({count} steps)": theirs, "as many solves": as_many}.items():
        ratio(f"Forward run, {cells}², {steps} steps", f"a loop by hand, {against}", seconds, ours)


def check_checkpoints():
    """With room for five states, the gradient is that from all."""
    for case in CASES:
        with problem(square(8), 50, case) as whole, problem(square(8), 50, case, memory=5 * 81 * 8) as short:
            expected, found = (pulled_back(model, model.default_point()) for model in (whole, short))
        difference = np.abs(found - expected).max() / np.abs(expected).max()
        print(f"From checkpoints, the gradient by {case} differs by {difference:.1e}.")
        assert difference < 1e-8


def one_gradient(shape, cells, steps):
    """In a process of its own, whose peak is then that of this job."""
    mesh = square(int(cells)) if shape == "square" else dolfinx.mesh.create_unit_interval(MPI.COMM_SELF, int(cells))
    with problem(mesh, int(steps)) as model:
        x = model.default_point()
        facts = {"forward": cpu_seconds(model, x)[0], "before": peak_gigabytes()}
        facts["back"], gradient = cpu_seconds(pulled_back, model, x)
        assert len(model.steps) == int(steps) and np.isfinite(gradient).all() and gradient.any()
    print(json.dumps(facts | {"gigabytes": peak_gigabytes()}))


def memory(job, *arguments):
    facts = measured([*launch(1), __file__, "gradient", *arguments])
    print(f"{job}: {1 + facts['back'] / facts['forward']:.2g} times a forward run; {facts}")
    ratio(f"{job}, GB", "1 GB", [facts["gigabytes"]], [1.0], within=1)


def main(part="all"):
    check_checkpoints()
    for cells in (32, 128):
        for case in CASES:
            gradient_cost(cells, 20 if "nonlinear" in case else 100, case)
        against_a_loop(cells, 100)
    if part != "speed":
        memory("Gradient from checkpoints, 316², 700 steps", "square", 316, 700)
        memory("Gradient from checkpoints, 100,000 cells in 1D, 10,000 steps", "interval", 100_000, 10_000)


if __name__ == "__main__":
    one_gradient(*sys.argv[2:]) if sys.argv[1:2] == ["gradient"] else main(*sys.argv[1:])
