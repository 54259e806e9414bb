"""A conductivity from a noisy field, against dolfinx-adjoint with L-BFGS.

−∇·(eᵐ∇u) = 0 on the unit square with u = y on top and bottom; m is ln 2 in a centred disc of radius 0.2
and ln 9 outside; H¹ prior; 1% noise; synthetic data from another mesh. Both minimise the same discrete
objective, and are timed until they are within 10⁻⁴ and 10⁻⁶ of its minimum. The peer gets Cholesky
solves, and L-BFGS on the nodal values: in the H¹ inner product it needs two to four times the steps.

The peer cannot be resolved beside the DOLFINx wheel, so install it by hand:
    pip install --no-deps dolfinx-adjoint pyadjoint-ad fenicsx-compat checkpoint_schedules sympy mpmath
"""

import contextlib
import importlib.util
import sys
import time
from functools import partial

from harness import ROUNDS, ratio, skipped, timed  # isort: skip

from mpi4py import MPI

import dolfinx
import numpy as np
import scipy.optimize
import ufl

from fem_inverse import CoefficientProblem, fit_nonlinear
from fem_inverse.io.mesh.xdmf import import_h5py

BOUNDARY = {"ymin": 0.0, "ymax": 1.0}
GUESS, LENGTH, CLOSE = np.log(9), 1.0, (1e-4, 1e-6)
CHOLESKY = {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_7": 2}


class Reached(Exception):
    pass


def square(cells):
    return dolfinx.mesh.create_unit_square(MPI.COMM_SELF, cells, cells)


def disc(x):
    return np.where(np.hypot(x[0] - 0.5, x[1] - 0.5) < 0.2, np.log(2), GUESS)


def ours(mesh, data, **options):
    with CoefficientProblem(mesh, dirichlet=BOUNDARY, prior_length=LENGTH) as model:
        return fit_nonlinear(model, data, guess=GUESS, **options)


def peer_objective(mesh, data, alpha):
    """A function from nodal values to the objective and its derivative."""
    import dolfinx_adjoint as adjoint
    import pyadjoint

    pyadjoint.set_working_tape(pyadjoint.Tape())
    pyadjoint.continue_annotation()
    space = dolfinx.fem.functionspace(mesh, ("Lagrange", 1))
    m, state, measured, lift, point = (adjoint.Function(space) for _ in range(5))
    m.x.array[:], measured.x.array[:], lift.x.array[:] = GUESS, data, space.tabulate_dof_coordinates()[:, 1]
    fixed = dolfinx.fem.locate_dofs_geometrical(space, lambda x: np.abs(x[1] - 0.5) > 0.5 - 1e-9)
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    forms = (
        ufl.exp(m) * ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx(degree=2),
        dolfinx.fem.Constant(mesh, 0.0) * v * ufl.dx,
    )
    options = {"petsc_options": CHOLESKY, "adjoint_petsc_options": CHOLESKY}
    problem = adjoint.LinearProblem(*forms, u=state, bcs=[dolfinx.fem.dirichletbc(lift, fixed)], **options)
    problem.solve()
    nodal = ufl.dx(metadata={"quadrature_rule": "vertex", "quadrature_degree": 1})
    penalty = alpha * ((m - GUESS) ** 2 + LENGTH**2 * ufl.dot(ufl.grad(m), ufl.grad(m))) * ufl.dx
    objective = adjoint.assemble_scalar((state - measured) ** 2 * nodal) + adjoint.assemble_scalar(penalty)
    reduced = pyadjoint.ReducedFunctional(objective, pyadjoint.Control(m))
    pyadjoint.pause_annotation()

    def evaluate(values, _keep=problem):
        point.x.array[:] = values
        return float(reduced(point)), reduced.derivative().x.array.copy()

    return evaluate


def time_peer(mesh, data, alpha, goals):
    """For each goal, the seconds and the evaluations that L-BFGS takes to get below it."""
    started, trail = time.perf_counter(), []
    objective = peer_objective(mesh, data, alpha)

    def evaluate(x):
        value, gradient = objective(x)
        trail.append((value, time.perf_counter() - started))
        if value <= min(goals):
            raise Reached
        return value / goals[0], gradient / goals[0]

    options = {"maxcor": 30, "maxfun": 1000, "ftol": 0, "gtol": 0}
    with contextlib.suppress(Reached):
        scipy.optimize.minimize(evaluate, np.full(len(data), GUESS), jac=True, method="L-BFGS-B", options=options)
    return [
        next(((seconds, n) for n, (value, seconds) in enumerate(trail, 1) if value <= goal), (np.inf, len(trail)))
        for goal in goals
    ]


def compare(cells):
    mesh = square(cells)
    with CoefficientProblem(mesh, dirichlet=BOUNDARY, prior_length=LENGTH) as model:
        with CoefficientProblem(square(cells + 37), model.range.points, dirichlet=BOUNDARY) as fine:
            exact = fine(fine.domain.vector(disc))
        data = exact + 0.01 * np.random.default_rng(0).normal(size=len(exact))
        noise = np.sqrt(model.range.weights @ (data - exact) ** 2)
        best = fit_nonlinear(model, data, noise=noise, tau=1.0, guess=GUESS, tolerance=1e-5)
    goals = [best.details["objective"] * (1 + close) for close in CLOSE]
    value = peer_objective(mesh, data, best.alpha)(best.solution)[0]  # this also compiles the peer's forms
    assert abs(value / best.details["objective"] - 1) < 1e-8
    # Our loosest tolerance that reaches each goal.
    tolerances, chosen, result = iter((0.3, 0.1, 0.03, 0.01, 1e-3, 1e-4)), [], None
    for goal in goals:
        while result is None or result.details["objective"] > goal:
            run = partial(ours, mesh, data, alpha=best.alpha, tolerance=next(tolerances))
            result = run()
        chosen.append(run)
        print(f"{cells}², α = {best.alpha:.2g}, {run.keywords['tolerance']}: {result.details['work']}")
    rounds = [([timed(run)[0] for run in chosen], time_peer(mesh, data, best.alpha, goals)) for _ in range(ROUNDS)]
    for k, close in enumerate(CLOSE):
        print(f"the peer takes {rounds[0][1][k][1]} evaluations")
        times = [theirs[k][0] for _, theirs in rounds], [mine[k] for mine, _ in rounds]
        ratio(f"Conductivity, {cells}², to {close:.0e} of the minimum", "dolfinx-adjoint", *times, aim=10)


if __name__ == "__main__":
    if importlib.util.find_spec("dolfinx_adjoint") is None:
        skipped("Conductivity", "dolfinx-adjoint", "not installed; see benchmarks/conductivity.py")
        sys.exit()
    import_h5py()  # the peer imports it plainly, which fails once PETSc is loaded
    for cells in map(int, sys.argv[1:] or [256]):
        compare(cells)
