"""L∞ source fitting on field data rounded to 10 levels, against Clarabel and PIQP.

The peers get the same discrete problem in sparse form, ready assembled, and the fastest of several
settings that reaches our bound c to four digits. Our time is that of the factorisation and the fit;
a second figure adds the assembly, which the peers are spared.
"""

import sys
from functools import partial
from itertools import product

from harness import in_own_process, peak_gigabytes, timed  # isort: skip

from mpi4py import MPI  # noqa: F401

import clarabel
import numpy as np
import piqp
import scipy.sparse as sparse
from clason_2d import VELOCITY, exact_field, grid, noisy

from fem_inverse import SourceProblem, fit_linf
from fem_inverse.core.linear_solver import LinearSolver, direct

ALPHA = 2.6e-4


def ours(mesh, data, alpha):
    with SourceProblem(mesh, velocity=VELOCITY) as model:
        return fit_linf(model, data, alpha=alpha, keep_outliers=alpha != "auto")


def factorise_and_fit(model, data, alpha):
    system = model.state_equation.system
    LinearSolver(system.matrix, "state_", direct(symmetric=False, planar=True)).close()
    return fit_linf(model, data, alpha=alpha, keep_outliers=True)


class Programme:
    """Minimise ½c² + ½α·xᵀMx over (x, y, c), with Ay = Mx and |y − data| ≤ c, scaled to order one."""

    def __init__(self, model, data):
        equation = model.state_equation
        A, M, P = (
            sparse.csr_array(matrix.getValuesCSR()[::-1])
            for matrix in (equation.system.matrix, equation.load, equation.probe)
        )
        # The optimal source vanishes on the boundary, so the peers are spared those unknowns.
        free = P.diagonal() > 0
        self.unit, self.M, n = np.abs(data).max(), M[free][:, free], free.sum()
        self.A, self.data = A[free][:, free] * self.unit, data[free] / self.unit
        identity, ones, zero = sparse.eye_array(n), np.ones((n, 1)), sparse.csr_array((n, n))
        self.equalities = sparse.hstack([-self.M, self.A, 0 * ones], "csc") / M.diagonal().max()
        self.inequalities = sparse.block_array([[zero, identity, -ones], [zero, -identity, -ones]], format="csc")
        self.limits, self.zero = np.r_[self.data, -self.data], zero

    def hessian(self, alpha, weight):
        return sparse.triu(
            sparse.block_diag([alpha / self.unit**2 * self.M, self.zero, [[1.0]]]) * weight, format="csc"
        )

    def clarabel(self, alpha, weight, tolerance, method):
        settings, n = clarabel.DefaultSettings(), len(self.data)
        settings.verbose, settings.direct_solve_method = False, method
        settings.tol_gap_rel = settings.tol_gap_abs = settings.tol_feas = tolerance
        settings.iterative_refinement_enable = False
        rows = sparse.vstack([self.equalities, self.inequalities], "csc")
        cones = [clarabel.ZeroConeT(n), clarabel.NonnegativeConeT(2 * n)]
        right = np.r_[np.zeros(n), self.limits]
        solver = clarabel.DefaultSolver(self.hessian(alpha, weight), np.zeros(2 * n + 1), rows, right, cones, settings)
        return solver.solve().x[-1] * self.unit

    def piqp(self, alpha, weight, tolerance, method):
        solver, n = piqp.SparseSolver(), len(self.data)
        settings = solver.settings
        settings.kkt_solver = getattr(piqp.KKTSolver, method)
        settings.eps_abs = settings.eps_rel = settings.eps_duality_gap_abs = settings.eps_duality_gap_rel = tolerance
        settings.max_iter = 80
        matrices = map(sparse.csc_matrix, (self.hessian(alpha, weight), self.equalities, self.inequalities))
        P, A, G = matrices
        solver.setup(P, np.zeros(2 * n + 1), A, np.zeros(n), G, None, self.limits)
        solver.solve()
        return solver.result.x[-1] * self.unit


def fastest_peer(programme, bound):
    """Each peer's best time at ALPHA, and the quickest of all as a function of α."""
    found = []
    for name, methods in (
        ("clarabel", ("faer", "qdldl")),
        ("piqp", ("sparse_ldlt", "sparse_ldlt_ineq_cond")),
    ):
        trials = []
        for method, weight in product(methods, (1e3, 1e5)):
            for tolerance in (1e-2, 1e-3, 1e-4, 1e-5, 1e-6):
                settings = (weight, tolerance, method)
                seconds, c = timed(partial(getattr(programme, name), ALPHA, *settings))
                if abs(c / bound - 1) < 1e-4:
                    trials.append((seconds, name, settings))
                    break
        print(
            f"  {name}: " + ("{0:.2f} s with {2}".format(*min(trials)) if trials else "never reached four digits"),
            flush=True,
        )
        found += trials
    _, name, settings = min(found)
    return name, lambda alpha: getattr(programme, name)(alpha, *settings)


def against_peers(points=128):
    mesh = grid(points - 1)
    model = SourceProblem(mesh, velocity=VELOCITY)
    data = noisy(model, exact_field(model, points), "10 levels", points)
    programme = Programme(model, data)
    print(f"{points}² points, 10 levels")
    name, peer = fastest_peer(programme, ours(mesh, data, ALPHA).residual_max)
    for label, alpha, turns in (("one α", ALPHA, 7), ("balancing", "balance-paper", 1)):
        history = ours(mesh, data, alpha).history
        # Taking turns, so that both meet the machine in the same state.
        mine, theirs, apart = [], [], 0.0
        for row in history * turns:
            mine.append([timed(partial(*job, data, alpha))[0] for job in ((factorise_and_fit, model), (ours, mesh))])
            seconds, c = timed(partial(peer, row["alpha"]))
            theirs.append(seconds)
            apart = max(apart, abs(c / row["misfit"] - 1))
        (seconds, assembled), total = np.mean(mine, axis=0), sum(theirs) / turns
        print(
            f"  {label} ({len(history)} α): {seconds:.2f} s, {name} {total:.1f} s: "
            f"{total / seconds:.1f}×, or {total / assembled:.1f}× with assembly (c within {apart:.0e})",
            flush=True,
        )
    model.close()


def large(points=512):
    mesh = grid(points - 1)
    with SourceProblem(mesh, velocity=VELOCITY) as model:
        # Only time and memory are measured here, so the data may come from the same mesh.
        exact = model(model.domain.vector(lambda x: 1.0 * (np.abs(x[:2]).max(axis=0) <= 1 / 3)))
        data = noisy(model, exact, "10 levels", points)
    for alpha in (ALPHA, "balance-paper", "auto"):
        seconds, result = timed(partial(ours, mesh, data, alpha))
        print(
            f"{points}² points, α {alpha}: {seconds:.1f} s, {result.details['binding']} bind, "
            f"peak so far {peak_gigabytes():.2f} GB"
        )


if __name__ == "__main__":
    if sys.argv[1:] == ["large"]:
        large()
    else:
        against_peers()
        in_own_process(__file__, "large")
