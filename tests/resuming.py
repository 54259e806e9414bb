"""A small case of each solver, to stop and resume."""

import signal
from contextlib import contextmanager
from functools import partial
from unittest.mock import patch

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl
from support import bump, rounded, scattered, square, synthetic

import fem_inverse as fi
from fem_inverse.core.journal import Journal
from fem_inverse.models.spect import phantom
from fem_inverse.solvers.convex import saddle
from fem_inverse.uncertainty import laplace

POINTS = scattered(40)


def source(comm, fit, points=POINTS, prior="l2", **options):
    with fi.SourceProblem(square(8, comm), points, prior=prior) as model:
        places = model.range.points if points is None else points
        result = fit(
            model, np.round(synthetic(places), 3) if points is None else rounded(synthetic(places), 15)[0], **options
        )
        return ordered(model, result.solution)


def ordered(model, vector):
    labels, values = (np.concatenate(model.domain.comm.allgather(each)) for each in (model.domain.labels(), vector))
    return values[np.argsort(labels)]


def tao(comm):
    """The objective, since that is all that its tolerance bounds. It is strictly convex."""
    with patch.object(saddle, "MOST_UNKNOWNS", 10), patch.object(saddle, "MOST_DENSE_ENTRIES", 10):
        model = fi.SourceProblem(square(8, comm), POINTS, prior="h1")
        with model:
            facts = fi.fit_l2(model, rounded(synthetic(POINTS), 15)[0], alpha=1e-5, lower=0.05).details
    assert facts["method"] == "tao"
    return np.array([facts["misfit"] ** 2 + 1e-5 * facts["solution_norm"] ** 2])


def deviation(comm):
    with fi.SourceProblem(square(6, comm), POINTS, prior="h1") as model, patch.object(laplace, "_EXACT_LIMIT", 0):
        return ordered(model, fi.laplace(fi.fit_l2(model, synthetic(POINTS), alpha=1e-5)).deviation)


def interval(comm):
    with fi.SourceProblem(square(5, comm), POINTS) as model:
        result = fi.fit_linf(model, synthetic(POINTS), noise=2e-3, lower=0, upper=1)
        found = fi.guaranteed_interval(result, model.total())
        return np.array([found.lower, found.upper])


def heat(comm):
    times = np.random.default_rng(0).permutation(np.arange(80) * 600.0)
    with fi.HeatProblem(times, [0.03], fi.HalfSpace(5e-7), comm=comm) as model:
        return ordered(model, fi.fit_linf(model, np.round(15 + 3 * np.sin(times / 9000), 1), noise=0.05).solution)


def conductivity(comm, fit, **options):
    with fi.CoefficientProblem(square(13, MPI.COMM_SELF), POINTS, source=1.0) as truth:
        values = rounded(truth(truth.domain.vector(bump)), 30)[0]
    with fi.CoefficientProblem(square(5, comm), POINTS, source=1.0) as model:
        return ordered(model, fit(model, values, **options).solution)


def in_time(comm, end):
    def residual(u, rate, m, v, t):
        return (rate * v + m["k"] * u.dx(0) * v.dx(0)) * ufl.dx

    times, points = np.linspace(0.1, 1, 6), np.array([0.2, 0.5, 0.8])
    values = (times[:, None] + (1 - points) ** 2 / 4).round(3)
    options = {"unknown": {"k": fi.Scalar(0.3, positive=True), "end": end}, "dirichlet": {"xmin": "end"}}
    mesh, start = dolfinx.mesh.create_unit_interval(comm, 6), lambda x: (1 - x[0]) ** 2 / 4
    with fi.TransientProblem(mesh, residual, points, times, initial=start, step=1 / 6, **options) as model:
        return ordered(model, fi.fit_l2(model, values, noise=0.01).solution)


def spect(comm, **options):
    scan = phantom.projected(phantom.torso(), np.arange(16) * 22.5, 16, 24.0)
    with fi.SpectProblem(scan, None, comm=comm) as model:
        counts = np.random.default_rng(0).poisson(2e4 * scan.counts / scan.counts.sum())
        return ordered(model, fi.fit_em(model, counts, **options).solution)


CASES = {
    "working-set": partial(source, fit=fi.fit_linf),
    "state": partial(source, fit=fi.fit_linf, points=None, method="state", alpha=1e-4),
    "matrix-free": partial(source, fit=fi.fit_l2, method="matrix-free", noise=1e-3),
    "bounded": partial(source, fit=fi.fit_linf, lower=0, alpha=1e-4),
    "total-variation": partial(source, fit=fi.fit_linf, prior="tv", lower=0, upper=0.8, noise=1e-3),
    "least-squares-l1": partial(source, fit=fi.fit_l2, prior="l1", noise=5e-4),
    "auto": partial(source, fit=partial(fi.fit, prior="auto")),
    "huber": partial(source, fit=fi.fit, term="huber", alpha=1e-5, noise=5e-4),
    "tao": tao,
    "deviation": deviation,
    "interval": interval,
    "heat": heat,
    "nonlinear": partial(conductivity, fit=fi.fit_nonlinear),
    "nonlinear-linf": partial(conductivity, fit=fi.fit_linf, noise=5e-3),
    "flow": partial(conductivity, fit=fi.fit_flow, end=1e4),
    "inverse-free": partial(conductivity, fit=fi.fit_flow, method="inverse-free-irgn", end=12),
    "numbers": partial(in_time, end=fi.Scalar(0.0)),
    "number-and-history": partial(in_time, end=fi.History(times=4)),
    "spect-osem": spect,
    "spect-mlem": partial(spect, iterations=6, subsets=1),
}


@contextmanager
def stopped_at(number, comm):
    """The last rank gets SIGTERM at that pause. Yields a list that grows with each."""
    pauses, pause = [], Journal.pause

    def counted(journal):
        pauses.append(None)
        if len(pauses) == number and comm.rank == comm.size - 1:
            signal.raise_signal(signal.SIGTERM)
        pause(journal)

    with patch.object(Journal, "pause", counted):
        yield pauses


def run(name, folder, comm, stop_at=None):
    """The answer, or None if it was stopped; and the count of pauses."""
    try:
        with stopped_at(stop_at, comm) as pauses, fi.checkpointing(folder, resume=True, comm=comm):
            return CASES[name](comm), len(pauses)
    except fi.Interrupted:
        return None, len(pauses)
