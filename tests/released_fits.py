"""Fits with a given prior and α, through the public API alone. Each release stores their numbers.

The readings are synthetic: formulas, so that they rest on no model or mesh. A case that a release has stored
must stay as it is; add another instead.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from mpi4py import MPI

import dolfinx
import numpy as np
import ufl

import fem_inverse as fi

WORLD = MPI.COMM_WORLD
# Shares of the greatest entry. Newton's methods end near rounding, and the nonlinear ones within 1e-7 of the
# minimiser. An interior-point method stops at a gap of 1e-8, which fixes the solution to a few times its root.
NEWTON, ITERATED, INTERIOR = 1e-6, 1e-5, 1e-3


def spread(count, dimension=2):
    """Points in the unit square or cube, in no order, that need no random generator."""
    return 0.05 + 0.9 * (np.arange(1, count + 1)[:, None] * np.sqrt([2, 3, 5])[:dimension] % 1)


def jitter(*shape):
    return np.sin(np.arange(np.prod(shape)) ** 2.0).reshape(shape)


def dome(x):
    return np.sin(np.pi * x[0]) * np.sin(np.pi * x[1]) * (1 + x[0]) / 25


def unit_square(cells=6, kind="triangle"):
    return dolfinx.mesh.create_unit_square(WORLD, cells, cells, dolfinx.mesh.to_type(kind))


POINTS = spread(30)
LEVELS = dome(POINTS.T) + 1e-3 * jitter(30)
TIMES = np.arange(48) * 900.0
TEMPERATURES = 15 + 3 * np.sin(TIMES / 6000) + 0.05 * jitter(48)
STATIONS = 6000 * np.linspace(0, 1, 16) ** 1.1
ANOMALY = -4 / (1 + ((STATIONS - 2600) / 1300) ** 2) + 0.02 * jitter(16)
SUMS = np.tril(np.ones((12, 12))) / 12


def scan(rows=1):
    """A spot off the axis, and a map of μ with no symmetry."""
    angles, bins = 30.0 * np.arange(12), 20.0 * (np.arange(10) - 4.5)
    phi = np.radians(angles)[:, None]
    counts = 80 * np.exp(-(((bins + 30 * np.cos(phi) + 15 * np.sin(phi)) / 35) ** 2)) * (1 + 0.2 * np.sin(phi))
    counts = np.round(counts[..., None] * (1 + np.arange(rows)) + 2 + jitter(12, 10, rows))
    x, y = np.meshgrid(bins, bins, indexing="ij")
    mu = (x**2 + y**2 < 90**2) * (0.12 + x / 4000 - y / 9000)
    return fi.Scan(counts, angles, 20.0, 20.0, radii=np.full(12, 180.0)), np.repeat(mu[..., None], rows, axis=2)


def source(**options):
    return fi.SourceProblem(unit_square(), POINTS, **options), LEVELS


def transport():
    sides = {"xmin": 0.01, "ymax": lambda x: 0.01 * (1 - x[0])}
    physics = {"diffusion": [[1.0, 0.2], [0.2, 0.5]], "velocity": [2.0, -1.0], "reaction": 0.7, "dirichlet": sides}
    return fi.SourceProblem(unit_square(4, "quadrilateral"), POINTS, degree=2, **physics), LEVELS


def regions():
    mesh = unit_square()
    cells = np.arange(mesh.topology.index_map(2).size_local, dtype=np.int32)
    east = dolfinx.mesh.compute_midpoints(mesh, 2, cells)[:, 0] > 0.5
    tags = dolfinx.mesh.meshtags(mesh, 2, cells, 1 + east.astype(np.int32))
    domain = fi.Domain.from_tags(mesh, tags, names={1: "sand", 2: "clay"})
    return fi.SourceProblem(domain, POINTS, diffusion={"sand": 2.0, "clay": 0.5}, region="clay"), LEVELS


def cube():
    points = spread(30, 3)
    model = fi.SourceProblem(dolfinx.mesh.create_unit_cube(WORLD, 4, 4, 4), points, solver="multigrid")
    return model, dome(points.T) * np.sin(np.pi * points[:, 2])


def field():
    model = fi.SourceProblem(unit_square())
    readings = dolfinx.fem.Function(model.space)
    readings.interpolate(lambda x: dome(x) * (1 + 0.03 * np.sin(40 * x[0] + 70 * x[1])))
    return model, readings


def heat(body=None, sensors=(0.03,), **options):
    return fi.HeatProblem(TIMES, sensors, body or fi.HalfSpace(5e-7, 1.2), **options), TEMPERATURES


def wall():
    """Two sensors, uneven steps and a missing reading."""
    times = TIMES + 200 * jitter(48)
    readings = np.column_stack([TEMPERATURES, 15 + 1.5 * np.sin(times / 6000 - 0.6)])
    readings[7, 1] = np.nan
    return fi.HeatProblem(times, [0.02, 0.06], fi.Wall([(0.04, 1.0, 2e6), (0.1, 0.5, 1e6)], back=15.0)), readings


def solid():
    return heat(fi.Solid(unit_square(), "xmin", 50.0, 2e6, {"xmax": 15.0}), [[0.2, 0.4]], initial=15.0)


def coefficient(**options):
    return fi.CoefficientProblem(unit_square(5), POINTS, source=1.0, **options), LEVELS


def own_pde():
    def residual(u, m, v):
        return (ufl.exp(m) * (1 + u**2) * ufl.dot(ufl.grad(u), ufl.grad(v)) - v) * ufl.dx

    sides = [{"xmin": 0, "xmax": 1}, {"ymin": 0, "ymax": 1}]
    return fi.PDEProblem(unit_square(5), residual, POINTS, dirichlet=sides), POINTS + 0.7 * POINTS * (1 - POINTS)


def basin(**options):
    mesh = dolfinx.mesh.create_interval(WORLD, 20, [-500, 6500])
    return fi.GravityProblem(mesh, STATIONS, -400.0, **options), ANOMALY


def drilled():
    model, readings = basin(heights=20 + STATIONS / 200)
    model.add_boreholes([2500.0], [260.0])
    return model, readings


def regional():
    readings = ANOMALY + 1 + STATIONS / 9000
    return fi.WithRegional(basin()[0], readings, "trend"), readings


def buried():
    mesh = dolfinx.mesh.create_rectangle(WORLD, [[0, 0], [5000, 5000]], [6, 6])
    return fi.GravityProblem(mesh, 5000 * POINTS, 300.0, reference_depth=900.0), 25 * LEVELS


def spect(kind=fi.SpectProblem, rows=1, **options):
    projections, mu = scan(rows)
    return kind(projections, mu, **options), projections.counts


def matrix():
    return fi.as_operator(SUMS, weights=np.linspace(1, 2, 12)), SUMS @ np.linspace(1, 2, 12) + 0.01 * jitter(12)


def arrays():
    model = fi.ArrayOperator(lambda x: SUMS @ np.exp(x), lambda x: SUMS * np.exp(x), (12, 12), weights=1 / 12)
    return model, SUMS @ np.linspace(1, 2, 12)


def two_variables():
    return fi.TwoVariables(), [3.0]


def deconvolution():
    phase = 2 * np.pi * np.arange(16) / 16
    return fi.BlindDeconvolution(np.exp(np.cos(phase))), 2 + np.sin(phase)


def feigenbaum():
    return fi.Feigenbaum(2.0, 8), 0.0


class Case(NamedTuple):
    build: Callable
    fit: Callable
    tolerance: float


def case(build, fit, tolerance, prior=None, **options):
    return Case(partial(build, prior=prior) if prior else build, partial(fit, **options), tolerance)


linf = partial(fi.fit_linf, keep_outliers=True)
l2, nonlinear, em = fi.fit_l2, fi.fit_nonlinear, fi.fit_em
flow = partial(fi.fit_flow, epsilon=(0.3, 2, 0.5), end=3, tolerance=1e-7)
FITS = {
    **{
        f"source-{name}-{method}": case(source, fit, NEWTON, alpha=1e-5, method=method)
        for name, fit in (("linf", linf), ("l2", l2))
        for method in ("working-set", "state", "matrix-free")
    },
    **{
        f"{build.__name__}-{name}-prior-{prior}{'-bounded' * bool(bounds)}": case(
            build, fit, INTERIOR if bounds or prior in ("tv", "l1") else smooth, prior, alpha=alpha, **bounds
        )
        for build, least_squares, smooth, alphas, box in (
            (source, l2, NEWTON, (1e-5, 1e-6, 1e-6, 1e-5), {"lower": 0.1, "upper": 1.1}),
            (heat, l2, NEWTON, (1e-7, 1e-7, 1e-3, 1e-7), {"lower": 11.5, "upper": 18.5}),
        )
        for name, fit in (("linf", linf), ("l2", least_squares))
        for prior, alpha in zip(("l2", "h1", "tv", "l1"), alphas, strict=True)
        for bounds in ({}, box)
    },
    "source-errors-and-guess": case(source, linf, NEWTON, alpha=10.0, errors=1e-3 * (2 + jitter(30)), guess=0.4),
    "source-transport": case(transport, l2, NEWTON, alpha=1e-5),
    "source-regions": case(regions, linf, NEWTON, alpha=1e-5),
    "source-cube": case(cube, l2, ITERATED, alpha=1e-5),
    "source-field-linf": case(field, linf, NEWTON, alpha=1e-5),
    "source-field-l2": case(field, l2, NEWTON, alpha=1e-5),
    "heat-flux": case(partial(heat, unknown="flux", initial=15.0), l2, NEWTON, alpha=1e-11),
    "heat-flux-ambient": case(partial(heat, unknown="flux", ambient=15.0), linf, NEWTON, alpha=1e-11),
    "heat-midpoint": case(partial(heat, midpoint=True), linf, NEWTON, "l2", alpha=1e-7, guess=0.0),
    "heat-wall": case(wall, l2, NEWTON, alpha=1e-7),
    "heat-solid": case(solid, l2, NEWTON, alpha=1e-7),
    **{f"coefficient-{how}": case(coefficient, nonlinear, ITERATED, alpha=1e-5, method=how) for how in ("auto", *"rt")},
    "coefficient-s": case(coefficient, nonlinear, ITERATED, alpha=1e-3, method="s"),
    "coefficient-prior-l2": case(coefficient, nonlinear, ITERATED, "l2", alpha=1e-4),
    "coefficient-prior-tv": case(coefficient, nonlinear, INTERIOR, "tv", alpha=3e-6),
    "coefficient-prior-l1": case(coefficient, nonlinear, INTERIOR, "l1", alpha=3e-5),
    "coefficient-bounded": case(coefficient, nonlinear, ITERATED, alpha=1e-5, lower=0.2, upper=0.7),
    "coefficient-linf": case(coefficient, linf, INTERIOR, alpha=1e-4),
    "coefficient-linf-prior-tv-bounded": case(coefficient, linf, INTERIOR, "tv", alpha=3e-5, lower=0.2, upper=0.7),
    "pde-two-experiments": case(own_pde, nonlinear, ITERATED, alpha=1e-3),
    "gravity-basin": case(basin, nonlinear, ITERATED, alpha=1e-11),
    "gravity-prior-l2-bounded": case(basin, nonlinear, ITERATED, "l2", alpha=1e-10, lower=20, upper=250),
    "gravity-prior-tv": case(basin, nonlinear, INTERIOR, "tv", alpha=1e-5),
    "gravity-linf": case(basin, linf, INTERIOR, alpha=1e-10),
    "gravity-borehole": case(drilled, nonlinear, ITERATED, alpha=1e-11),
    "gravity-regional": case(regional, nonlinear, ITERATED, alpha=1e-11),
    "gravity-buried-map": case(buried, nonlinear, ITERATED, alpha=1e-14),
    "gravity-irgn": case(basin, fi.fit_flow, ITERATED, method="irgn", epsilon=1e-9, end=8),
    "spect-mlem": case(spect, em, NEWTON, iterations=6, subsets=1),
    "spect-osem-blur": case(partial(spect, rows=3, blur=(8.0, 0.1)), em, NEWTON, iterations=4, subsets=3),
    "spect-l2": case(spect, l2, NEWTON, alpha=1.0),
    "spect-bounded": case(spect, nonlinear, ITERATED, alpha=1.0, lower=0),
    "spect-joint": case(partial(spect, fi.JointSpectProblem, balance=300.0), nonlinear, ITERATED, alpha=2.0),
    "spect-bilinear": case(partial(spect, fi.BilinearSpectProblem, balance=300.0), nonlinear, ITERATED, alpha=2.0),
    "matrix-linf": case(matrix, linf, NEWTON, alpha=1e-4),
    "matrix-l2": case(matrix, l2, NEWTON, alpha=1e-4),
    "matrix-mlem": case(matrix, em, NEWTON, iterations=10),
    "arrays-tigra": case(arrays, nonlinear, ITERATED, alpha=0.05, method="tigra"),
    "arrays-as-printed": case(arrays, nonlinear, ITERATED, alpha=0.05, method="t", as_printed=True),
    **{
        f"arrays-{method}-{integrator}": case(arrays, flow, ITERATED, method=method, integrator=integrator, step=0.1)
        for method in ("flow", "inverse-free")
        for integrator in ("implicit", "adaptive", "rk4", "euler")
    },
    "arrays-inverse-free-irgn": case(arrays, flow, ITERATED, method="inverse-free-irgn", epsilon=(3, 2, 0.5)),
    **{
        f"two-variables-{method}": case(two_variables, nonlinear, ITERATED, alpha=0.8, start=[-2, -1], method=method)
        for method in ("itp", "descent")
    },
    "deconvolution": case(deconvolution, nonlinear, ITERATED, alpha=0.2),
    "feigenbaum": case(feigenbaum, nonlinear, ITERATED, alpha=1e-2),
}


def at_nodes(function):
    """In the order of their coordinates, which no numbering changes."""
    space = function.function_space
    owned = slice(space.dofmap.index_map.size_local)
    rows = np.column_stack([space.tabulate_dof_coordinates()[owned].round(9), function.x.array[owned]])
    rows = np.concatenate(space.mesh.comm.allgather(rows))
    return rows[np.lexsort(rows[:, :3].T), 3]


def in_order(model, vector):
    if isinstance(model, fi.HeatProblem):
        return model.history(vector)
    if isinstance(model, fi.JointSpectProblem | fi.BilinearSpectProblem):
        return model.parts(vector)[0]
    if isinstance(
        model, fi.SourceProblem | fi.CoefficientProblem | fi.PDEProblem | fi.GravityProblem | fi.WithRegional
    ):
        return at_nodes(model.domain.function(vector))
    return model.domain.gather(vector)


def some(values):
    values = np.ravel(values)
    return values[np.unique(np.linspace(0, len(values) - 1, 14).astype(int))].tolist()


def numbers(name, folder=None):
    """The entries of each list share a unit, and are compared with the greatest of them."""
    model, readings = FITS[name].build()
    with model:
        result = FITS[name].fit(model, readings)
        if folder:
            result.save(folder)
        solution, is_field = in_order(model, result.solution), isinstance(readings, dolfinx.fem.Function)
        fitted = at_nodes(model.range.function(result.fitted)) if is_field else model.range.gather(result.fitted)
        return {
            "solution": [*some(solution), solution.min(), solution.max(), solution.mean()],
            "norm": [model.domain.norm(result.solution)],
            "readings": [*some(fitted), result.residual_max, result.residual_rms],
        }
