"""What several test files share."""

import json
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

from mpi4py import MPI

import clarabel
import dolfinx
import numpy as np
import pytest
import scipy.sparse as sparse
from scipy.optimize import minimize_scalar

from fem_inverse import SourceProblem
from fem_inverse.core.matrices import shell_matrix
from fem_inverse.core.operator import LinearOperator
from fem_inverse.core.space import Space

ROOT = Path(__file__).resolve().parent.parent
WORLD, SELF = MPI.COMM_WORLD, MPI.COMM_SELF
MPIEXEC = shutil.which("mpiexec", path=f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
_REAL_INPUTS = ROOT.parent / "shared" / "data"


def real_input(name):
    if not _REAL_INPUTS.is_dir():
        pytest.skip("the real inputs keep their owners' licences and are not part of the repository")
    return _REAL_INPUTS / name


def launch(arguments, ranks=1, timeout=240, cwd=None, **variables):
    """Run Python in a new job."""
    if ranks > os.cpu_count() and MPI.get_vendor()[1] < (5,):
        variables["MPIR_CVAR_ENABLE_HEAVY_YIELD"] = "1"  # MPICH 4 lacks the throttle that `start_job` asks for
    return run_job([*python_on(ranks), *arguments], timeout, cwd, **variables)


def python_on(ranks):
    return [MPIEXEC, "-n", ranks] * (ranks > 1) + [sys.executable]


def start_job(command, cwd=None, **variables):
    open_mpi = {
        "OMPI_ALLOW_RUN_AS_ROOT": "1",
        "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
        "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
    }
    # MPICH spins while it waits, which is ruinous with more ranks than cores.
    environment = os.environ | open_mpi | {"MPIR_CVAR_CH4_PROGRESS_THROTTLE": "1"} | variables
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "stdin": subprocess.DEVNULL}
    return subprocess.Popen([*map(str, command)], cwd=cwd, env=environment, text=True, start_new_session=True, **pipes)


def outcome(job, timeout=240):
    """A job that hangs is killed whole, and fails the test."""
    with job:
        try:
            out, err = job.communicate(timeout=timeout)
        except subprocess.TimeoutExpired:
            os.killpg(job.pid, signal.SIGKILL)
            pytest.fail(f"{job.args} did not end within {timeout} s")
    return subprocess.CompletedProcess(job.args, job.returncode, out, err)


def run_job(command, timeout=240, cwd=None, **variables):
    return outcome(start_job(command, cwd, **variables), timeout)


def summary(folder):
    return json.loads((folder / "summary.json").read_text())


def table(path):
    return np.genfromtxt(path, delimiter=",", names=True, dtype=None, encoding="utf-8")


def square(cells, comm=WORLD, side=1.0, cell="triangle"):
    return dolfinx.mesh.create_rectangle(comm, [[0, 0], [side, side]], [cells, cells], dolfinx.mesh.to_type(cell))


def bump(x):
    return np.exp(-((x[0] - 0.6) ** 2 + (x[1] - 0.4) ** 2) / 0.03)


def bump_error(result):
    """A solution's relative distance from the bump."""
    space = result.model.domain
    truth = space.vector(bump)
    return space.norm(result.solution - truth) / space.norm(truth)


def scattered(count, seed=0, dimension=2):
    return np.random.default_rng(seed).uniform(0.04, 0.96, (count, dimension))


def synthetic(points, **physics):
    """Exact readings of the bump, from a finer mesh than any that inverts them."""
    with SourceProblem(square(67, SELF), points, **physics) as model:
        return model(model.domain.vector(bump))


def rounded(values, levels):
    step = np.abs(values).max() / levels
    return np.round(values / step) * step, step


class Dense(LinearOperator):
    """A serial model from a NumPy matrix."""

    def __init__(self, K, weights=None):
        domain = Space(SELF, np.ones(K.shape[1]) if weights is None else weights)
        matrix = self.own(shell_matrix(SELF, K.shape, lambda x: K @ x, lambda y: K.T @ y))
        super().__init__(matrix, domain, Space(SELF, np.full(len(K), 1 / len(K))))


def dense_matrices(model):
    """K and the prior's Gram matrix of a serial model."""
    identity = np.eye(model.domain.size)
    return np.column_stack([model(x) for x in identity]) - model.background[:, None], model.domain.gram(identity)


def likeliest_alpha(K, M, data, noise):
    """The α of `fit_l2` that maximises the marginal likelihood."""
    values, vectors = np.linalg.eigh(K @ np.linalg.solve(M, K.T) / len(K))

    def surprise(exponent):
        variances = noise**2 * (1 + values.clip(0) / 10**exponent)
        return np.sum(np.log(variances) + (vectors.T @ data) ** 2 / variances)

    return 10 ** minimize_scalar(surprise, bounds=np.log10(values.max()) + np.array([-12, 2])).x


def reference_linf(K, M, data, alpha=None, bound=None, errors=1.0):
    """The minimiser by Clarabel, in the Tikhonov form or, with `bound`, the Morozov form."""
    unit, n = np.abs(data / errors).max(), K.shape[1]
    K, data = K / np.reshape(errors, (-1, 1)), data / errors / unit
    # With x = L⁻ᵀz/size, the problem in z is well scaled.
    inverse = np.linalg.inv(np.linalg.cholesky(M)).T
    size = np.linalg.norm(K @ inverse, 2)
    K, ones = K @ inverse / size, np.ones((len(data), 1)) * (bound is None)
    hessian = np.r_[np.full(n, 1.0 if alpha is None else alpha / size**2), 1.0]
    limits = np.r_[data, -data] + (bound or 0.0) / unit
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-13
    rows, cone = (
        sparse.csc_matrix(np.block([[K, -ones], [-K, -ones]])),
        clarabel.NonnegativeConeT(len(limits)),
    )
    solver = clarabel.DefaultSolver(
        sparse.diags(hessian, format="csc"), np.zeros(n + 1), rows, limits, [cone], settings
    )
    return inverse @ solver.solve().x[:n] * unit / size


def relative(a, b):
    return np.abs(np.asarray(a) - b).max() / np.abs(b).max()


def assert_same_field(found, expected, share):
    """To within a share of the expected range."""
    assert np.abs(found - expected).max() <= share * np.ptp(expected)


def readings(model, x):
    """All of them, on every rank."""
    return model.range.gather(model(model.domain.vector(x)))
