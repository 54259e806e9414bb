"""L∞ source fitting on synthetic field data rounded to 10 levels, against QP solvers and the paper's algorithm.

The peers get the same discrete problem ready assembled, so our time is that of the factorisation and the fit.
`python benchmarks/linf_source.py [POINTS_ALONG_A_SIDE ...]`
"""

import sys
from functools import partial
from itertools import product

from harness import ROUNDS, in_turns, peak_gigabytes, ratio, timed  # isort: skip

from mpi4py import MPI  # noqa: F401

import numpy as np
from clason_2d import VELOCITY, exact_field, grid, noisy, square
from programmes import Programme

from fem_inverse import SourceProblem, fit_linf
from fem_inverse.core.ksp_options import direct
from fem_inverse.core.linear_solver import LinearSolver

ALPHA = 2.6e-4
METHODS = {"clarabel": ("faer", "qdldl"), "piqp": ("sparse_ldlt", "sparse_ldlt_ineq_cond")}
TOLERANCES = (1e-2, 1e-3, 1e-4, 1e-5, 1e-6)


def problem(points):
    model = SourceProblem(grid(points - 1), velocity=VELOCITY)
    # Where only time is measured, and a finer mesh would take most of it, the data come from the same mesh.
    exact = exact_field(model, points) if points <= 256 else model(model.domain.vector(square))
    return model, noisy(model, exact, "10 levels", points)


def factorised(model):
    return LinearSolver(model.state_equation.system.matrix, "state_", direct(symmetric=False, planar=True))


def ours(model, data, alpha, **bounds):
    factorised(model).close()
    return fit_linf(model, data, alpha=alpha, keep_outliers=True, **bounds)


def ranked(programme, bound, candidates):
    """Each (peer, method, weight, tolerance), tightened until it finds c to four digits; the fastest first."""
    found = []
    for name, method, weight, loosest in candidates:
        for tolerance in TOLERANCES[TOLERANCES.index(loosest) :]:
            seconds, c = timed(partial(getattr(programme, name), method, weight, tolerance, ALPHA))
            if abs(c / bound - 1) < 1e-4:
                print(f"  {name}, {method}, weight {weight:g}, tolerance {tolerance:g}: {seconds:.2f} s", flush=True)
                found.append((seconds, (name, method, weight, tolerance)))
                break
    return [settings for _, settings in sorted(found)]


def fastest_peer(points, **bounds):
    """All settings race on 64² points; the best of each factorisation on 128²; and the winner goes on."""
    candidates = [(name, *rest, 1e-2) for name, methods in METHODS.items() for rest in product(methods, (1e3, 1e5))]
    for size in [size for size in (64, 128) if size < points] + [points]:
        print(f"{size}² points")
        model, data = problem(size)
        with model:
            bound = ours(model, data, ALPHA, **bounds).residual_max
            candidates = ranked(Programme(model, data, bool(bounds)), bound, candidates)
        best_of_each = {settings[1]: settings for settings in reversed(candidates)}
        candidates = candidates[:1] if size >= 128 else [each for each in candidates if each in best_of_each.values()]
    return candidates[0]


def against_peers(points):
    name, *settings = fastest_peer(points)
    model, data = problem(points)
    with model:
        programme, job = Programme(model, data), f"L∞ source, {points}²"
        peer = partial(getattr(programme, name), *settings)
        ratio(f"{job}, one α", name, *in_turns(partial(peer, ALPHA), partial(ours, model, data, ALPHA)), aim=30)
        # Each round times the peers at one of the α values, and counts that for all.
        peers = {name: peer} | ({"Algorithm 1": programme.algorithm_1} if points <= 128 else {})  # else an hour
        balanced, mine, theirs = partial(ours, model, data, "balance-paper"), [], {against: [] for against in peers}
        history = balanced().history
        for row in (history[int((turn + 0.5) * len(history) / ROUNDS)] for turn in range(ROUNDS)):
            mine.append(timed(balanced)[0])
            for against, solve in peers.items():
                seconds, c = timed(partial(solve, row["alpha"]))
                theirs[against].append(seconds * len(history))
                print(f"  α = {row['alpha']:.3g}: {against} {seconds:.1f} s, c off by {c / row['misfit'] - 1:.0e}")
        for (against, seconds), aim in zip(theirs.items(), (150, 100), strict=False):
            ratio(f"{job}, balancing ({len(history)} α)", against, seconds, mine, aim)


def against_the_floor(points):
    model, data = problem(points)
    with model:
        binding = ours(model, data, ALPHA).details["binding"]

        def floor(width):
            with factorised(model) as solver:
                for start in range(0, binding, width):
                    solver.solve(np.ones((len(data), min(width, binding - start)), order="F"), transpose=True)

        mine, single, blocks = in_turns(partial(ours, model, data, ALPHA), partial(floor, 1), partial(floor, 32))
        for how, seconds in (("one by one", single), ("in blocks", blocks)):
            ratio(f"L∞ source, {points}², one α", f"factorising, and {binding} solves {how}", mine, seconds, within=3)
        print(f"  peak {peak_gigabytes():.2f} GB")


if __name__ == "__main__":
    for points in map(int, sys.argv[1:] or (512, 128, 256)):
        against_peers(points) if points <= 256 else against_the_floor(points)
