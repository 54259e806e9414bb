"""The convex problems, written out densely for Clarabel."""

import clarabel
import numpy as np
import scipy.sparse as sparse
from support import dense_matrices


def prior_of(model, x):
    penalty = model.domain.penalty
    if penalty is None:
        return model.domain.inner(x, x) / 2
    return np.linalg.norm(np.einsum("kij,kj->ki", penalty.blocks, x[penalty.indices]), axis=1).sum()


def reference(model, values, fit, alpha, lower=None, upper=None, guess=0.0):
    """The minimiser and the minimum of ½·misfit² + α·R(x − guess), over x, the misfit c and a bound for each term."""
    K, M = dense_matrices(model)
    used, n, penalty = ~np.isnan(values), len(M), model.domain.penalty
    data = (values - model(np.full(n, guess)))[used]
    unit = np.abs(data).max()
    K, data, terms = K[used] / unit, data / unit, 0 if penalty is None else len(penalty.blocks)
    columns = np.eye(n + 1 + terms)
    x, c, t = columns[:n], columns[n], columns[n + 1 :]
    # Each block (rows, offset, cone) asks that rows·v + offset lies in the cone.
    if fit == "linf":
        blocks = [(c + sign * K @ x, -sign * data, clarabel.NonnegativeConeT) for sign in (1, -1)]
    else:
        blocks = [(np.vstack([len(K) ** 0.5 * c, K @ x]), np.r_[0, -data], clarabel.SecondOrderConeT)]
    for bound, sign in ((lower, 1), (upper, -1)):
        limit = np.broadcast_to(np.inf if bound is None else bound, n) - guess
        blocks.append((sign * x[np.isfinite(limit)], -sign * limit[np.isfinite(limit)], clarabel.NonnegativeConeT))
    for k in range(terms):
        rows = np.vstack([t[k], penalty.blocks[k] @ x[penalty.indices[k]]])
        blocks.append((rows, np.zeros(len(rows)), clarabel.SecondOrderConeT))
    weight = alpha / unit**2
    hessian = np.outer(c, c) + (weight * x.T @ M @ x if penalty is None else 0)
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-11
    rows, offsets = (np.concatenate([block[part] for block in blocks]) for part in (0, 1))
    cones = [cone(len(rows)) for rows, _, cone in blocks if len(rows)]
    found = clarabel.DefaultSolver(
        sparse.csc_matrix(np.triu(hessian)), weight * t.sum(axis=0), sparse.csc_matrix(-rows), offsets, cones, settings
    ).solve()
    return guess + np.array(found.x[:n]), found.obj_val * unit**2
