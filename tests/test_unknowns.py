"""Numbers, and several unknowns at once: their fits and their error bars."""

import basix.ufl
import dolfinx
import numpy as np
import pytest
import scipy.optimize
from support import SELF, WORLD, readings, relative, scattered, square, table
from ufl import dot, dx, grad

import fem_inverse as fi
from fem_inverse import Field, PDEProblem, Scalar
from fem_inverse.core.history_space import HistorySpace
from fem_inverse.priors.terms import prior_value

X = np.linspace(0.02, 0.98, 40)
NOISE = np.random.default_rng(1).normal(size=40)
NUMBERS = {"k": Scalar(1.0, positive=True), "r": Scalar(1.0, lower=0)}


def fin(u, m, v):
    return (m["k"] * u.dx(0) * v.dx(0) + m["r"] * u * v - 10 * v) * dx


def temperature(x, k=0.2, r=3.0):
    return 10 / r * (1 - np.cosh((x - 0.5) * (r / k) ** 0.5) / np.cosh(0.5 * (r / k) ** 0.5))


def rod(unknown=NUMBERS, residual=fin, comm=WORLD, cells=30, **options):
    return PDEProblem(dolfinx.mesh.create_unit_interval(comm, cells), residual, X, unknown=unknown, degree=2, **options)


@pytest.mark.parallel
def test_numbers_and_their_covariance_are_those_of_a_fit_of_the_formula():
    values = temperature(X) + 0.01 * NOISE
    expected, covariance = scipy.optimize.curve_fit(temperature, X, values, [0.2, 3])
    with rod(cells=120) as model:
        result = fi.fit_l2(model, values, guess={"k": 500.0})
        assert relative([*result.unknowns.values()], expected) < 1e-5
        assert np.allclose(result.covariance, covariance, rtol=1e-3, atol=0)
        assert not result.warnings
        samples = np.array([model.domain.gather(each) for each in fi.laplace(result).samples(range(300))])
        assert samples[:, 1].std() == pytest.approx(result.deviations["r"], rel=0.15)


@pytest.mark.filterwarnings("ignore::fem_inverse.Caution")
@pytest.mark.parametrize(
    ("fit", "values"),
    [
        (fi.fit_linf, temperature(X).round(2)),
        (fi.fit, temperature(X).round(2)),
        (fi.fit_nonlinear, temperature(X) + 0.003 * NOISE),
        (fi.fit_flow, temperature(X) + 0.003 * NOISE),
        (lambda *given: fi.fit(*given, term="huber"), temperature(X) + 0.003 * NOISE + (np.arange(40) % 13 == 5)),
        (lambda *given: fi.fit(*given, term="poisson"), temperature(X) + 0.003 * NOISE),
        (fi.fit_l2, fi.Between(temperature(X) - 0.001, np.where(temperature(X) > 2, np.inf, temperature(X) + 0.001))),
    ],
    ids=["linf", "auto", "nonlinear", "flow", "huber", "poisson", "intervals"],
)
def test_every_fit_finds_numbers(fit, values):
    with rod() as model:
        assert fit(model, values).unknowns == pytest.approx({"k": 0.2, "r": 3}, rel=0.02)


@pytest.mark.parametrize(
    ("unknown", "options", "warning"),
    [
        (NUMBERS, {"upper": {"r": 2.0}}, "'r' lies on its bound"),
        (NUMBERS, {"upper": {"r": 2.0, "k": 0.1}, "guess": {"k": 0.1}}, "Neighbouring residuals"),
        (NUMBERS, {"noise": 1e-4}, "times the given noise"),
        (NUMBERS | {"c": Scalar(2.0)}, {}, "cannot tell 'k' and 'c' apart"),
    ],
)
def test_a_result_says_what_is_doubtful_in_its_numbers(unknown, options, warning):
    with rod(unknown, lambda u, m, v: fin(u, {"k": m["k"] * m.get("c", 1), "r": m["r"]}, v)) as model:
        result = fi.fit_l2(model, temperature(X) + 0.003 * NOISE, **options)
        assert any(warning in each for each in result.warnings)
        assert np.isfinite(result.deviations["r"]) and np.isfinite(result.deviations["k"]) == ("c" not in unknown)


def heated(u, m, v):
    return (u.dx(0) * v.dx(0) - m["f"] * v) * dx


def bowed(x):
    return 2 * (1 - x) + np.sin(np.pi * x)


def test_a_number_beside_a_field_is_as_free_as_with_no_prior():
    """The dense normal equations, with a zero for the number's penalty."""
    with rod({"g": Scalar(50.0), "f": Field()}, heated, SELF, dirichlet={"xmin": "g", "xmax": 0}) as model:
        values, alpha = bowed(X) + 0.01 * NOISE, 1e-8
        result = fi.fit_l2(model, values, alpha=alpha, noise=0.01)
        K, M = np.column_stack([model(x) for x in np.eye(32)]), model.domain.gram(np.diag(np.arange(32) < 31) * 1.0)
        inverse = np.linalg.inv(K.T @ K / 40 + alpha * M)
        deviations = np.sqrt(inverse.diagonal() / 40) * 0.01
        assert np.abs((result.solution - inverse @ K.T @ values / 40) / deviations).max() < 0.05
        assert result.deviations["g"] == pytest.approx(deviations[-1], rel=1e-3)
        assert np.allclose(fi.laplace(result, noise=0.01).deviation, deviations, rtol=0.01)


@pytest.mark.filterwarnings("ignore::fem_inverse.Caution")
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"term": "linf"},
        {"term": "huber"},
        {"prior": "tv"},
        {"prior": "auto"},
        {"prior": {"f": fi.Matern(1.0, deviation=10.0)}, "term": "l2"},
        {"weighting": "sensitivity"},
        {"lower": {"f": 0.0}, "alpha": "evidence"},
        {"method": "irgn", "noise": 0.003},
    ],
    ids=str,
)
def test_every_fit_and_prior_takes_a_number_and_a_field(options):
    with rod({"g": Scalar(0.0), "f": Field()}, heated, dirichlet={"xmin": "g", "xmax": 0}) as model:
        result = fi.fit(model, bowed(X) + 0.003 * NOISE, **options)
        errors = result.error({"g": 2, "f": lambda x: np.pi**2 * np.sin(np.pi * x[0])})
        assert 0 < result.deviations["g"] < 0.01
        assert errors["g"] < 0.01 and errors["f"] < (0.5 if "weighting" in options else 0.25)  # that favours the ends


def test_a_number_is_fitted_in_full_where_the_guess_of_the_field_is_right():
    with rod({"g": Scalar(0.0), "f": Field()}, heated, dirichlet={"xmin": "g", "xmax": 0}) as model:
        values = 2 * (1 - X) + 0.01 * NOISE
        result = fi.fit_l2(model, values, noise=0.02)
        assert abs(result.unknowns["g"] - values @ (1 - X) / np.sum((1 - X) ** 2)) < 0.1 * result.deviations["g"]


def test_a_sharp_field_keeps_its_step_beside_a_smooth_one():
    def two_rods(u, m, v):
        return heated(u[0], {"f": m["step"]}, v[0]) + heated(u[1], {"f": m["wave"]}, v[1])

    truth, errors = {"step": lambda x: 10.0 * (x[0] > 0.5), "wave": lambda x: 10 * np.sin(np.pi * x[0])}, []
    stepped = 1.25 * X - 5 * (X - 0.5).clip(0) ** 2
    values = np.column_stack([stepped + 1e-3 * NOISE, 10 * np.sin(np.pi * X) / np.pi**2 + 1e-3 * NOISE[::-1]])
    for prior in ("h1", "tv"):
        mesh, unknown = (
            dolfinx.mesh.create_unit_interval(WORLD, 30),
            {"step": Field(("DG", 0), prior=prior), "wave": Field()},
        )
        with PDEProblem(mesh, two_rods, X, state=("Lagrange", 2, (2,)), unknown=unknown) as model:
            result = fi.fit_l2(model, values, noise=1e-3)
            errors.append(np.median(np.abs(result.solution - model.entries(truth))[:30]))
    assert errors[1] < errors[0] / 2 and result.error(truth)["wave"] < 0.1


@pytest.mark.slow
@pytest.mark.parallel
@pytest.mark.parametrize("is_mixed", [False, True], ids=["Raviart-Thomas", "mixed"])
def test_a_field_may_have_any_elements(is_mixed, shared_path, no_pictures):
    parts = [basix.ufl.element("P", "triangle", 1), basix.ufl.element("DG", "triangle", 1)]
    element, points = (
        basix.ufl.mixed_element(parts) if is_mixed else basix.ufl.element("RT", "triangle", 1),
        scattered(30),
    )
    with PDEProblem(
        square(4), lambda u, m, v: dot(u - m, v) * dx, points, state=("DG", 1, (2,)), unknown=Field(element, guess=1.0)
    ) as model:
        assert fi.check_adjoint(model) < 1e-10 and relative(readings(model, model.default_point()), 1.0) < 1e-10
        result = fi.fit_l2(model, 2 * points + 1, noise=1e-3)
        assert result.error(lambda x: 2 * x[:2] + 1) < 0.1
        result.save(shared_path)
        assert len(np.unique(np.concatenate(WORLD.allgather(model.domain.labels())))) == model.domain.size
    written = table(shared_path / "solution.csv")
    assert np.median(np.abs(written["value_1"] - 2 * written["x"] - 1)) < 0.05


def plate(u, m, v):
    return (dot(grad(u), grad(v)) - m["f"] * v) * dx


@pytest.mark.parallel
@pytest.mark.parametrize("prior", ["h1", "tv"])
def test_two_fields_are_weighed_alike_in_any_units_and_on_any_ranks(prior):
    points, found = scattered(30), []
    values = np.sin(3 * points[:, 0]) * np.cos(points[:, 1]) + 1 - points[:, 0]
    for comm, unit in ((WORLD, 1.0), (SELF, 1e7)):
        mesh, options = square(5, comm), {"unknown": {"f": Field(("DG", 0)), "g": Field()}, "dirichlet": {"xmin": "g"}}
        factor = dolfinx.fem.Constant(mesh, unit)
        with PDEProblem(mesh, lambda u, m, v, c=factor: plate(u, {"f": c * m["f"]}, v), points, **options) as model:
            found.append(model.range.gather(fi.fit_l2(model, values, noise=0.1, prior=prior).fitted))
    assert relative(*found) < 1e-4


def test_scales_decide_which_field_takes_what_both_could():
    unknown = {"a": Field(scale=1.0), "b": Field(scale=3.0)}
    with rod(unknown, lambda u, m, v: heated(u, {"f": m["a"] + m["b"]}, v)) as model:
        found = fi.fit_l2(model, np.sin(np.pi * X), noise=0.01).unknowns
        assert relative(found["b"].x.array, 9 * found["a"].x.array) < 1e-6


def lagrange(element, group=None, comm=WORLD):
    domain = fi.Domain(square(8, comm, cell="quadrilateral"))
    return fi.LagrangeSpace(domain, dolfinx.fem.functionspace(domain.mesh, element), group and domain.part(group))


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("space", "field", "slopes", "variation"),
    [
        (lambda: lagrange(("Lagrange", 1), "ymax"), lambda x: 3 * x[0] + x[1], 9, 3),
        (lambda: lagrange(("Lagrange", 1, (2,))), lambda x: (3 * x[0], 4 * x[1]), 25, 5),
        (lambda: lagrange(("DG", 0)), lambda x: 8 * x[0], 56, 7),
        (lambda: HistorySpace(WORLD, np.array([0, 0.5, 2])), lambda t: 3 * t, 18, 6),
        (
            lambda: HistorySpace(WORLD, np.array([0, 0.2, 1]), lagrange(("Lagrange", 1))),
            lambda x, t: 3 * x[0] + 2 * t,
            13,
            5,
        ),
    ],
    ids=["facets", "vectors", "cells", "history", "space and time"],
)
def test_priors_measure_the_slopes_in_every_space(space, field, slopes, variation):
    with space() as plain, fi.H1(1.0).on(plain) as smooth, fi.TotalVariation().on(plain) as sharp:
        x = plain.vector(field)
        assert smooth.inner(x, x) - plain.inner(x, x) == pytest.approx(slopes)
        assert prior_value(sharp, x) == pytest.approx(variation)
        assert len(np.unique(np.concatenate(WORLD.allgather(plain.labels())))) == plain.size
