"""The L∞ source fit with the bound x ≥ 0 against Clarabel, and the total-variation fit of the same data."""

import sys
from functools import partial
from itertools import product

from harness import spread, timed  # isort: skip

from mpi4py import MPI  # noqa: F401

import clarabel
import numpy as np
import scipy.sparse as sparse
from clason_2d import VELOCITY, exact_field, grid, noisy, square
from linf_source import ALPHA

from fem_inverse import SourceProblem, fit_l2, fit_linf


class Programme:
    """Minimise ½c² + ½α·xᵀMx over (x, y, c), with Ay = Mx, |y − data| ≤ c and x ≥ 0, scaled to order one."""

    def __init__(self, model, data):
        equation = model.state_equation
        matrices = (equation.system.matrix, equation.load, equation.probe)
        A, self.M, P = (sparse.csr_array(matrix.getValuesCSR()[::-1]) for matrix in matrices)
        free, self.unit = P.diagonal() > 0, np.abs(data).max()
        n, self.states, size = len(free), int(free.sum()), self.M.diagonal().max()
        identity, ones = sparse.eye_array(self.states), np.ones((self.states, 1))
        blocks = [
            [-self.M[free] / size, A[free][:, free] * self.unit / size, None],
            [None, identity, -ones],
            [None, -identity, -ones],
            [-sparse.eye_array(n), None, None],
        ]
        self.rows = sparse.block_array(blocks, format="csc")
        self.limits = np.r_[np.zeros(self.states), data[free], -data[free], np.zeros(n)] / self.unit

    def solve(self, weight, tolerance, method):
        settings, zero = clarabel.DefaultSettings(), sparse.csr_array((self.states, self.states))
        settings.verbose, settings.direct_solve_method, settings.iterative_refinement_enable = False, method, False
        settings.tol_gap_rel = settings.tol_gap_abs = settings.tol_feas = tolerance
        hessian = sparse.triu(sparse.block_diag([ALPHA / self.unit**2 * self.M, zero, [[1.0]]]) * weight, format="csc")
        cones = [clarabel.ZeroConeT(self.states), clarabel.NonnegativeConeT(len(self.limits) - self.states)]
        solver = clarabel.DefaultSolver(hessian, np.zeros(hessian.shape[0]), self.rows, self.limits, cones, settings)
        return solver.solve().x[-1] * self.unit


def against_clarabel(mesh, programme, data):
    def ours():
        with SourceProblem(mesh, velocity=VELOCITY) as model:
            return fit_linf(model, data, alpha=ALPHA, lower=0, keep_outliers=True).residual_max

    bound, trials = ours(), []
    # Its other factorisation, qdldl, takes about four times as long here.
    for method, weight in product(("faer",), (1e3, 1e5)):
        for tolerance in (1e-3, 1e-4, 1e-5, 1e-6):
            seconds, c = timed(partial(programme.solve, weight, tolerance, method))
            if abs(c / bound - 1) < 1e-4:
                trials.append((seconds, weight, tolerance, method))
                break
    settings = min(trials)[1:]
    theirs, mine = zip(
        *((timed(partial(programme.solve, *settings))[0], timed(ours)[0]) for _ in range(3)), strict=True
    )
    print(f"x ≥ 0: {min(mine):.2f} s with assembly, Clarabel {min(theirs):.1f} s {settings}: {spread(theirs, mine)}")


def total_variation(sizes=(32, 64, 128)):
    for points, fit in product(sizes, (fit_l2, fit_linf)):
        with SourceProblem(grid(points - 1), velocity=VELOCITY, prior="tv") as model:
            result = fit(model, noisy(model, exact_field(model, points), "10 levels", points), lower=0)
            error = np.sqrt(model.domain.weights @ (result.solution - model.domain.vector(square)) ** 2)
        steps = result.details["newton_steps"]
        print(f"TV, {fit.__name__}, {points}²: error {error:.3f}, {steps} steps, {result.seconds:.1f} s", flush=True)


if __name__ == "__main__":
    mesh = grid(127)
    with SourceProblem(mesh, velocity=VELOCITY) as model:
        data = noisy(model, exact_field(model, 128), "10 levels", 128)
        programme = Programme(model, data)
    against_clarabel(mesh, programme, data)
    sys.stdout.flush()
    total_variation()
