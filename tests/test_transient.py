"""Models in time: their order, the choice of their step, and their adjoint."""

import math

import dolfinx
import numpy as np
import pytest
import ufl
from hypothesis import given
from hypothesis import strategies as st
from support import WORLD, readings, relative
from ufl import dx

import fem_inverse as fi
from fem_inverse import Field, History, Scalar, TransientProblem
from fem_inverse.core.matrices import multiply
from fem_inverse.fem.time_grid import TimeGrid

X, TIMES = np.array([0.2, 0.45, 0.7]), np.array([0.03, 0.1, 0.17, 0.25])


def heat(u, rate, m, v, t):
    return (rate * v + m["k"] * u.dx(0) * v.dx(0)) * dx


def arch(x):
    return np.sin(np.pi * x[0])


def rod(times=TIMES, residual=heat, cells=24, points=X, **options):
    options = {"unknown": {"k": Scalar(1.0, positive=True)}, "initial": arch, "degree": 2} | options
    return TransientProblem(dolfinx.mesh.create_unit_interval(WORLD, cells), residual, points, times, **options)


def cooled(times, k=1.0):
    return np.outer(np.exp(-k * np.pi**2 * times), arch([X]))


def warmed(x, t):
    return np.exp(x[0] + t)


@pytest.mark.parametrize(
    ("options", "exact"),
    [
        ({}, cooled(TIMES)),
        ({"initial": lambda x: warmed(x, 0), "dirichlet": {"boundary": warmed}}, warmed([X], TIMES[:, None])),
    ],
    ids=["held", "driven"],
)
def test_the_steps_have_second_order_between_their_ends_and_one_factorisation(options, exact):
    errors = []
    for step in (0.25 / 16, 0.25 / 32):
        with rod(step=step, cells=64, **options) as model:
            errors.append(np.linalg.norm(readings(model, {}) - exact.ravel()))
            fi.check_adjoint(model)
            assert model.equations[0].factorisations == 1
    assert errors[0] / errors[1] > 3.4


@pytest.mark.parametrize(
    "times", [TIMES, np.geomspace(1e-4, 3, 8), np.array([0.2, 0, 0.1, 0.1])], ids=["any", "decades", "unsorted"]
)
def test_the_chosen_step_meets_the_tolerance(times):
    with rod(times) as model:
        for k in (1.0, 30.0):
            exact = cooled(times, k)
            assert np.sqrt(np.mean((readings(model, {"k": k}) - exact.ravel()) ** 2)) < 1e-3 * cooled(times).std()
        assert len(model.steps) < 1500


@pytest.mark.parallel
@pytest.mark.filterwarnings("ignore::fem_inverse.Caution")
def test_a_fit_shortens_a_step_that_is_too_long_for_the_noise_or_says_so():
    times = np.linspace(0.02, 0.2, 10)
    values = cooled(times, 2.0) + 2e-5 * np.random.default_rng(0).normal(size=(10, 3))
    values[3, 1] = np.nan
    with rod(times) as model, rod(times, step=0.05) as coarse:
        result = fi.fit_l2(model, values)
        assert abs(result.unknowns["k"] - 2) < 3 * result.deviations["k"] < 3e-4
        assert result.details["time_error"] < 1e-5
        peak = WORLD.allreduce(model.state(result.solution, time=0.05).x.array.max(), max)
        assert peak == pytest.approx(np.exp(-0.1 * np.pi**2), rel=1e-3)
        assert any("time steps leave an error" in each for each in fi.fit_l2(coarse, values, noise=2e-5).warnings)


def burning(u, rate, m, v, t):
    return ((1 + u**2) * rate * v + m["k"] * u.dx(0) * v.dx(0) - (m["f"] * ufl.cos(t) * u + m["q"]) * v) * dx


@pytest.mark.slow
@pytest.mark.parallel
def test_every_kind_of_unknown_has_its_derivative_and_checkpoints_change_nothing():
    unknown = {"k": Scalar(0.5, positive=True), "f": Field(guess=1.0), "q": Field(times=3, guess=0.2)}
    unknown |= {"end": History(0.3, times=[0, 0.1, 0.25], positive=True), "start": Field(("Lagrange", 1), guess=arch)}
    boundaries = [{"xmin": "end"}, lambda m, t: {"xmax": m["end"] * m["k"] * t}]
    options = {"unknown": unknown, "initial": ["start", 0.5], "dirichlet": boundaries, "step": 0.04, "cells": 6}
    gradients = []
    for memory in (1e8, 2 * 8 * 13):
        with rod(
            np.r_[0, TIMES], burning, observe=lambda u, m: [u, m["k"] * u * u.dx(0)], memory=memory, **options
        ) as model:
            assert model.range.table_shape == (5, 3, 2, 2)
            gradients.append(multiply(model.derivative({}), model.range.random(0), transpose=True))
            assert fi.check_adjoint(model) < 1e-9
            assert memory < 1e8 or fi.check_derivative(model) > 1.9
    assert model.domain.relative(*gradients) < 1e-9


@pytest.mark.parallel
def test_a_history_at_the_boundary_is_linear_and_comes_back():
    times, unit = np.linspace(0, 0.5, 21), lambda u, rate, m, v, t: heat(u, rate, {"k": 1}, v, t)
    options = {"unknown": {"end": History()}, "dirichlet": {"xmin": "end", "xmax": lambda x, t: warmed(x, t) - np.e}}
    with rod(times, unit, 8, initial=lambda x: np.exp(x[0]) - np.e, **options) as model:
        result = fi.fit_l2(model, warmed([X], times[:, None]) - np.e, noise=1e-4)
        assert model.is_linear and result.details["method"] == "working-set"
        assert relative(result.unknowns["end"](times[1:-1]), np.exp(times[1:-1]) - np.e) < 5e-3
        assert model.equations[0].factorisations == 2 + np.log2(len(model.steps) / 20)  # one for each step tried


@pytest.mark.slow
def test_a_conductivity_is_found_beside_an_even_guess_of_the_start_in_any_units():
    times, points, found = np.linspace(0.01, 0.1, 10), np.linspace(0.1, 0.9, 7), []
    exact = sum(np.outer(np.exp(-0.4 * (n * np.pi) ** 2 * times), np.sin(n * np.pi * points)) / n for n in (1, 2))
    values = exact + 1e-3 * np.random.default_rng(0).normal(size=exact.shape)
    for length, unit, degree, level in ((1e-9, 1e-30, 1e12, 2.93e14), (1.0, 1.0, 1.0, 0.0)):
        mesh = dolfinx.mesh.create_interval(WORLD, 12, [0, length])
        unknown = {"k": Scalar(unit, positive=True), "start": Field(guess=level)}
        options = {"unknown": unknown, "initial": "start", "dirichlet": {"boundary": level}, "degree": 2}
        with TransientProblem(mesh, heat, points * length, times * length**2 / unit, **options) as model:
            result = fi.fit_l2(model, values * degree + level)
            found.append([result.unknowns["k"] / unit, result.deviations["k"] / unit])
    assert abs(found[1][0] - 0.4) < 3 * found[1][1] < 0.01
    assert found[0] == pytest.approx(found[1], rel=1e-4)
    assert result.error({"start": lambda x: arch(x) + np.sin(2 * np.pi * x[0]) / 2})["start"] < 0.12


@given(st.lists(st.floats(1e-6, 1e3), min_size=1, max_size=8))
def test_readings_between_steps_are_exact_for_cubics(times):
    times = np.array(times)
    grid, found = TimeGrid.first(times, 0), np.zeros(len(times))
    for end, (rows, shares) in zip(grid.ends, grid.stencils(times), strict=True):
        found[rows] += shares * (1 + end / times.max()) ** 3
    assert relative(found, (1 + times / times.max()) ** 3) < 1e-6


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"times": [-1, 1]}, "counted from the run's start"),
        ({"residual": lambda u, m, v: u * v * dx}, "u, rate, m, v, t"),
        ({"residual": lambda u, rate, m, v, t: m["k"] * u * v * dx}, "depend on the rate"),
        ({"residual": lambda u, rate, m, v, t: (rate + m["k"] * u - math.sin(2 * t)) * v * dx}, "not those of math"),
        ({"initial": "start"}, "no unknown 'start'"),
        ({"unknown": {"k": History(times=[1, 0])}}, "rising"),
        ({"step": 0}, "positive"),
    ],
)
@pytest.mark.filterwarnings("ignore:Couldn.t map")
def test_a_mistake_in_time_is_named(options, message):
    with pytest.raises(fi.InputError, match=message):
        rod(**options)
