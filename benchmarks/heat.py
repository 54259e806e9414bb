"""Inverse heat conduction: Clason's synthetic problem against QP solvers, and how a real record's time grows.

The peers get the dense matrix, scaled so that the Hessian is the identity, and solve for each α that we try.
"""

from functools import partial
from pathlib import Path

from harness import ROUNDS, in_turns, peak_gigabytes, ratio, skipped, timed  # isort: skip

from mpi4py import MPI  # noqa: F401

import daqp
import numpy as np
import piqp
from clason_heat import TIMES, TRUTH

from fem_inverse import HalfSpace, HeatProblem, fit_linf, read_log
from fem_inverse.core.matrices import multiply

LOG = Path(__file__).resolve().parents[2] / "shared/data/heat/data_94184102_0.csv"


def by_daqp(rows, limits):
    """A dual active-set method. Its own clock leaves out the copying from Python."""
    n = rows.shape[1]
    z, _, _, facts = daqp.solve(np.eye(n), np.zeros(n), rows, limits, np.full(len(limits), -1e30))
    return facts["setup_time"] + facts["solve_time"], z[-1]


def by_piqp(rows, limits):
    solver, n = piqp.DenseSolver(), rows.shape[1]
    settings = solver.settings
    settings.eps_abs = settings.eps_rel = settings.eps_duality_gap_abs = settings.eps_duality_gap_rel = 1e-6
    arrays = np.eye(n, order="F"), np.zeros(n), None, None, np.asfortranarray(rows), None, limits
    return timed(lambda: (solver.setup(*arrays), solver.solve()))[0], solver.result.x[-1]


def against_peers(count):
    with HeatProblem(np.arange(1, count + 1) / count, 1.0, HalfSpace(1.0), prior="l2", initial=0.0) as model:
        exact = model(model.domain.vector(lambda t: np.interp(t, TIMES, TRUTH)))
        data = exact + 0.3 * exact.max() * np.random.default_rng(0).uniform(-1, 1, count)
        ours = partial(fit_linf, model, data, alpha="balance-paper", keep_outliers=True)
        history, identity, ones = ours().history, np.eye(model.domain.size), np.ones((count, 1))
        K = np.linalg.solve(np.linalg.cholesky(model.domain.gram(identity)), multiply(model.matrix, identity).T).T

        def peer(solve, row):
            scaled = K / row["alpha"] ** 0.5
            seconds, c = solve(np.block([[scaled, -ones], [-scaled, -ones]]), np.r_[data, -data] / exact.max())
            assert abs(c * exact.max() / row["misfit"] - 1) < 1e-4
            return seconds

        # The interior-point method falls further behind as n grows: at 3,000 it takes minutes.
        trials = {solve: peer(solve, history[-1]) for solve in (by_daqp, by_piqp)[: 1 + (count <= 300)]}
        print(
            f"n = {count}, one α:", ", ".join(f"{solve.__name__} {seconds:.3g} s" for solve, seconds in trials.items())
        )
        best = min(trials, key=trials.get)
        rounds = [(sum(peer(best, row) for row in history), timed(ours, 3)[0]) for _ in range(ROUNDS)]
        ratio(f"Heat, n = {count:,}, balancing", best.__name__[3:], *zip(*rounds, strict=True), aim=30)


def invert(values):
    with HeatProblem(np.arange(len(values)) * 900.0, 0.08, HalfSpace(5e-7)) as model:
        return fit_linf(model, values).details


def growth():
    """A TOMST soil log with the default settings; and that log ten times over, forwards and backwards in turn."""
    job, against = "Heat, 175,800 rows", "a tenth of them"
    if not LOG.exists():
        return skipped(job, against, "the TOMST log is not part of the repository")
    short = read_log(LOG, 4).values.ravel()
    facts = invert(short)  # compiles, or loads what was compiled
    ratio(job, against, *in_turns(partial(invert, np.r_[(short, short[::-1]) * 5]), partial(invert, short)), within=15)
    print(f"of {len(short)} rows {facts['binding']} bind; {facts['newton_steps']} steps; {peak_gigabytes():.2f} GB")


if __name__ == "__main__":
    growth()
    against_peers(300)
    against_peers(3000)
