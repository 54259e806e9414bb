"""The L∞ source problem on field data, as other solvers take it. Each returns the bound c that it finds."""

import clarabel
import numpy as np
import piqp
import scipy.sparse as sparse
from petsc4py import PETSc

from fem_inverse.core.ksp_options import direct
from fem_inverse.core.linear_solver import LinearSolver
from fem_inverse.core.resources import Owner


class Programme:
    """Minimise ½c² + ½α·xᵀMx over (x, y, c), with Ay = Mx and |y − data| ≤ c, scaled to order one."""

    def __init__(self, model, data, non_negative=False):
        equation = model.state_equation
        matrices = (equation.system.matrix, equation.load, equation.probe)
        A, M, P = (sparse.csr_array(matrix.getValuesCSR()[::-1]) for matrix in matrices)
        free = P.diagonal() > 0
        # With no bound the optimal source vanishes on the boundary, so the peers are spared those unknowns.
        sources = free | non_negative
        self.unit, self.A, self.M = np.abs(data).max(), A[free][:, free], M[sources][:, sources]
        self.data, self.weights = data[free] / self.unit, model.range.weights[free] / model.range.weights.sum()
        identity, ones, size = sparse.eye_array(free.sum()), np.ones((free.sum(), 1)), M.diagonal().max()
        blocks = [[-M[free][:, sources] / size, self.A * self.unit / size, None]]
        blocks += [[None, identity, -ones], [None, -identity, -ones]]
        blocks += [[-sparse.eye_array(len(free)), None, None]] * non_negative
        self.rows = sparse.block_array(blocks, format="csc")
        self.limits = np.r_[0 * self.data, self.data, -self.data, np.zeros(len(free) * non_negative)]

    def _objective(self, alpha, weight):
        zero = sparse.csr_array(self.A.shape)
        hessian = sparse.block_diag([alpha / self.unit**2 * self.M, zero, [[1.0]]]) * weight
        return sparse.csc_matrix(sparse.triu(hessian)), np.zeros(hessian.shape[0])

    def clarabel(self, method, weight, tolerance, alpha):
        settings, n = clarabel.DefaultSettings(), len(self.data)
        settings.verbose, settings.direct_solve_method, settings.iterative_refinement_enable = False, method, False
        settings.tol_gap_rel = settings.tol_gap_abs = settings.tol_feas = tolerance
        cones = [clarabel.ZeroConeT(n), clarabel.NonnegativeConeT(len(self.limits) - n)]
        solver = clarabel.DefaultSolver(*self._objective(alpha, weight), self.rows, self.limits, cones, settings)
        return solver.solve().x[-1] * self.unit

    def piqp(self, method, weight, tolerance, alpha):
        solver, n = piqp.SparseSolver(), len(self.data)
        settings = solver.settings
        settings.kkt_solver, settings.max_iter = getattr(piqp.KKTSolver, method), 80
        settings.eps_abs = settings.eps_rel = settings.eps_duality_gap_abs = settings.eps_duality_gap_rel = tolerance
        equalities, inequalities = sparse.csc_matrix(self.rows[:n]), sparse.csc_matrix(self.rows[n:])
        solver.setup(*self._objective(alpha, weight), equalities, np.zeros(n), inequalities, None, self.limits[n:])
        solver.solve()
        return solver.result.x[-1] * self.unit

    def algorithm_1(self, alpha):
        """Clason's, with full steps, in the state form of his Remark 4.6. MUMPS orders the matrix only once.

        It stops as soon as the bound holds to four digits, long before the paper's γ = 10¹².
        """
        n, y, c = len(self.data), np.zeros(len(self.data)), 0.0
        blocks = sparse.block_array([[sparse.eye_array(n), self.A.T], [self.A, -self.M / alpha]], format="csr")
        with Owner() as scope:
            csr = blocks.indptr.astype(PETSc.IntType), blocks.indices.astype(PETSc.IntType), blocks.data
            matrix = scope.own(PETSc.Mat().createAIJ(blocks.shape, csr=csr, comm=PETSc.COMM_SELF))
            diagonal = scope.own(matrix.getDiagonal())
            solver = scope.own(LinearSolver(matrix, "peer_", direct(True, planar=True) | {"mat_mumps_icntl_14": 300}))
            for gamma in 10.0 ** np.arange(13):
                before = None
                for _ in range(10):
                    above, below = y - self.data > c, y - self.data < -c
                    if np.array_equal(before, [above, below]):
                        break
                    before, signs = [above, below], 1.0 * above - below
                    stiffness = diagonal.array[:n] = gamma * self.weights * (1.0 * above + below)
                    matrix.setDiagonal(diagonal)
                    pull = gamma * self.weights * signs
                    loads = np.pad(np.column_stack([stiffness * self.data, pull]), ((0, n), (0, 0)))
                    fixed, slope = solver.solve(loads)[:n].T
                    c = pull @ (fixed - self.data) / (1 + stiffness.sum() - pull @ slope)
                    y = fixed + c * slope
                if np.abs(y - self.data).max() <= c * (1 + 1e-4):
                    break
        return c * self.unit
