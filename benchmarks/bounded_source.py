"""The L∞ source fit with the bound x ≥ 0 against QP solvers, and the total-variation fit of the same data."""

from functools import partial
from itertools import product

from harness import in_turns, ratio  # isort: skip

from mpi4py import MPI  # noqa: F401

import numpy as np
from clason_2d import VELOCITY, exact_field, grid, noisy, square
from linf_source import ALPHA, fastest_peer, ours, problem
from programmes import Programme

from fem_inverse import SourceProblem, fit_l2, fit_linf


def against_peers(points=128):
    name, *settings = fastest_peer(points, lower=0)
    model, data = problem(points)
    with model:
        peer = partial(getattr(Programme(model, data, non_negative=True), name), *settings, ALPHA)
        times = in_turns(peer, partial(ours, model, data, ALPHA, lower=0))
        ratio(f"L∞ source, {points}², one α, x ≥ 0", name, *times, aim=5)


def total_variation(sizes=(32, 64, 128)):
    for points, fit in product(sizes, (fit_l2, fit_linf)):
        with SourceProblem(grid(points - 1), velocity=VELOCITY, prior="tv") as model:
            result = fit(model, noisy(model, exact_field(model, points), "10 levels", points), lower=0)
            error = np.sqrt(model.domain.weights @ (result.solution - model.domain.vector(square)) ** 2)
        steps = result.details["newton_steps"]
        print(f"TV, {fit.__name__}, {points}²: error {error:.3f}, {steps} steps, {result.seconds:.1f} s", flush=True)


if __name__ == "__main__":
    against_peers()
    total_variation()
