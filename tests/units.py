"""A small problem for each model, which can be stated in any units, in any order of its readings and on any ranks.

The readings are synthetic: formulas with seeded noise, so that they rest on no model or mesh.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import dolfinx
import numpy as np
import ufl
from released_fits import dome, in_order, scan
from support import WORLD, scattered

import fem_inverse as fi


class Statement(NamedTuple):
    """The factor for each kind of quantity; and a seed for the order of the readings, or None to keep it."""

    length: float = 1.0
    time: float = 1.0
    coefficient: float = 1.0
    reading: float = 1.0
    shuffle: int | None = None
    comm: Any = WORLD

    def order(self, count):
        return np.arange(count) if self.shuffle is None else np.random.default_rng(self.shuffle).permutation(count)

    def mesh(self, cells, dimension=2):
        build = {2: dolfinx.mesh.create_unit_square, 3: dolfinx.mesh.create_unit_cube}[dimension]
        mesh = build(self.comm, *[cells] * dimension)
        mesh.geometry.x[:] *= self.length
        return mesh


class Stated(NamedTuple):
    """`readings` and their deviation, `noise`, are in the plain units and order. `unknown` converts from those."""

    model: Any
    readings: np.ndarray
    noise: float
    reading: float
    unknown: Callable


def noisy(exact, deviation):
    return exact + deviation * np.random.default_rng(3).uniform(-1, 1, exact.shape) * 3**0.5, deviation


def times(factor):
    return partial(np.multiply, factor)


def source(s, dimension=2, flow=False, **options):
    points, rate = scattered(30, 1, dimension), s.coefficient / s.time
    if flow:
        options |= {"velocity": np.array([30.0, -10.0]) * rate * s.length, "reaction": 0.7 * rate}
        options |= {"dirichlet": {"xmin": 0.002 * s.reading, "ymax": 0.0}}
    mesh, places = s.mesh({2: 9, 3: 5}[dimension], dimension), s.length * points[s.order(30)]
    model = fi.SourceProblem(mesh, places, diffusion=rate * s.length**2, **options)
    exact = dome(points.T) * np.prod(np.sin(np.pi * points[:, 2:]), axis=1)
    return Stated(model, *noisy(exact, 2e-3), s.reading, times(rate * s.reading))


def coefficient(s, **options):
    points, rate = scattered(30, 1), s.coefficient / s.time
    model = fi.CoefficientProblem(s.mesh(6), s.length * points[s.order(30)], source=rate * s.reading, **options)
    return Stated(model, *noisy(dome(points.T), 3e-3), s.reading, partial(np.add, np.log(rate * s.length**2)))


def own_pde(s):
    """Nonlinear in u, with two experiments, and with m in the unit of a conductivity."""
    points, mesh = scattered(30, 1), s.mesh(6)
    base, level = (dolfinx.fem.Constant(mesh, value) for value in (s.coefficient, s.reading))

    def residual(u, m, v):
        return base * ufl.exp(m / base) * (1 + (u / level) ** 2) * ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx

    sides = [{"xmin": 0, "xmax": s.reading}, {"ymin": 0, "ymax": s.reading}]
    model = fi.PDEProblem(mesh, residual, s.length * points[s.order(30)], dirichlet=sides)
    return Stated(model, *noisy(points + 0.7 * points * (1 - points), 0.01), s.reading, times(s.coefficient))


def heat(s, body="half space", **options):
    seconds, sensors = np.arange(60) * 900.0, np.array([0.03])
    k, capacity = 1.2 * s.coefficient, 2.4e6 * s.coefficient * s.time / s.length**2
    if body == "wall":
        seconds, sensors = seconds + 200 * np.sin(seconds), np.array([0.02, 0.05])
        solid = fi.Wall([(0.04 * s.length, k, capacity), (0.1 * s.length, k / 2, capacity)], back=15 * s.reading)
    elif body == "solid":
        sensors, mesh = np.array([[0.2, 0.4]]), s.mesh(6)
        solid = fi.Solid(mesh, "xmin", 40 * k, capacity, {"xmax": 15 * s.reading})
    else:
        solid = fi.HalfSpace(k / capacity, k)
    depths = 0.03 * np.ones(1) if body == "solid" else sensors
    exact = 15 + 3 * np.exp(-13 * depths) * np.sin(seconds[:, None] / 6000 - 13 * depths)
    unit = s.reading
    if options.get("unknown") == "flux":
        unit, options["ambient"] = s.reading * s.coefficient / s.length, 15 * s.reading
    model = fi.HeatProblem(s.time * seconds[s.order(60)], s.length * sensors, solid, comm=s.comm, **options)
    return Stated(model, *noisy(exact, 0.05), s.reading, times(unit))


def basin(s, regional=False, **options):
    stations, order = 6000 * np.linspace(0, 1, 24) ** 1.1, s.order(24)
    mesh = dolfinx.mesh.create_unit_interval(s.comm, 20)
    mesh.geometry.x[:, 0] = (7000 * mesh.geometry.x[:, 0] - 500) * s.length
    heights, unit = s.length * (20 + stations[order] / 200), s.length * s.coefficient
    model = fi.GravityProblem(mesh, s.length * stations[order], -400 * s.coefficient, heights=heights, **options)
    readings, noise = noisy(-4 / (1 + ((stations - 2600) / 1300) ** 2) + regional * stations / 9000, 0.05)
    model = fi.WithRegional(model, unit * readings[order], "trend") if regional else model
    return Stated(model, readings, noise, unit, times(s.length))


def buried(s):
    points, size = scattered(30, 1), 5000 * s.length
    mesh, contrast = s._replace(length=size).mesh(6), 300 * s.coefficient
    model = fi.GravityProblem(mesh, size * points[s.order(30)], contrast, reference_depth=900 * s.length)
    return Stated(model, *noisy(25 * dome(points.T), 0.05), s.length * s.coefficient, times(s.length))


def spect(s, kind=fi.SpectProblem, rows=1, blur=None, views=12, **options):
    plain, mu = scan(rows)
    order, size = s.order(views), 20 * s.length
    seen = fi.Scan(
        s.reading * plain.counts[order], plain.angles[order], size, size, radii=s.length * plain.radii[order]
    )
    if kind is not fi.SpectProblem:
        options["balance"] = 300 * s.reading * s.length
    model = kind(seen, mu / s.length, blur=blur and (blur[0] * s.length, blur[1]), comm=s.comm, **options)
    return Stated(model, plain.counts[:views], 3.0, s.reading, times(s.reading))


def matrix(s, bent=False):
    sums, unit = np.tril(np.ones((30, 12)), -9) / 12 + np.eye(30, 12) / 12, s.reading / s.coefficient
    K, weights = s.coefficient * sums[s.order(30)], s.length * np.linspace(1, 2, 12)
    model = fi.as_operator(K, weights=weights, comm=s.comm)
    if bent:
        model.close()
        parts = (lambda x: unit * K @ np.exp(x / unit), lambda x: K * np.exp(x / unit))
        model = fi.ArrayOperator(*parts, K.shape, weights=weights, comm=s.comm)
    return Stated(model, *noisy(sums @ np.linspace(1, 2, 12), 0.01), s.reading, times(unit))


def answer(build, fit, statement, **options):
    """The unknown and the fitted readings in the plain units and order, with what the fit found out besides.

    Bounds are given in plain units, and `noise` as a multiple of the readings' deviation.
    """
    stated = build(statement)
    order = statement.order(len(stated.readings))
    options |= {name: stated.unknown(options[name]) for name in ("lower", "upper") if name in options}
    if "noise" in options:
        options["noise"] *= stated.noise * stated.reading
    with stated.model as model:
        result = fit(model, stated.reading * stated.readings[order], **options)
        shift = stated.unknown(0.0)
        solution = in_order(model, result.solution, statement.length)
        fitted = model.range.gather(result.fitted).reshape(stated.readings.shape)[np.argsort(order)]
    solution = solution[np.argsort(order)] if isinstance(model, fi.HeatProblem) else solution
    return (solution - shift) / (stated.unknown(1.0) - shift), fitted / stated.reading
