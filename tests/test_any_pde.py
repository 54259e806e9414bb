"""Steady models with states in any space, any boundary values and any readings, against exact solutions."""

import math

import basix.ufl
import dolfinx
import numpy as np
import pytest
import ufl
from support import SELF, WORLD, readings, relative, scattered, square
from ufl import div, dot, dS, ds, dx, exp, grad, inner, split, sym

import fem_inverse as fi
from fem_inverse import Field, PDEProblem, Scalar, over

pytestmark = pytest.mark.filterwarnings("ignore::fem_inverse.Caution")
POINTS = scattered(12)
X, Y = POINTS.T
VECTORS = ("Lagrange", 1, (2,))
TAYLOR_HOOD = basix.ufl.mixed_element(
    [basix.ufl.element("P", "triangle", 2, shape=(2,)), basix.ufl.element("P", "triangle", 1)]
)


def checked(model, at=0.0):
    assert fi.check_adjoint(model, at) < 1e-10
    assert fi.check_derivative(model, at) > 1.9


def bar(u, m, v):
    shear, other = m["E"] / 2 / (1 + m["nu"]), m["E"] * m["nu"] / (1 - m["nu"] ** 2)
    stress = 2 * shear * sym(grad(u)) + other * div(u) * ufl.Identity(2)
    return inner(stress, grad(v)) * dx - 100 * v[0] * over("xmax") + 100 * v[0] * over("xmin")


def conditions(space):
    def held(axis):
        facets = dolfinx.mesh.locate_entities_boundary(space.mesh, 1, lambda x: x[axis] < 1e-9)
        return dolfinx.fem.dirichletbc(
            0.0, dolfinx.fem.locate_dofs_topological(space.sub(axis), 1, facets), space.sub(axis)
        )

    return [held(0), held(1)]


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("dirichlet", "origin"),
    [
        (lambda _: {"xmin": (0, None), "ymin": (None, 0)}, (0, 0)),
        (lambda _: {("xmin", 0): 0, ("ymin", 1): lambda x: 0 * x[0]}, (0, 0)),
        (conditions, (0, 0)),
        (lambda _: {"xmin": (0, None)}, (0, 0.5)),
        (lambda _: {}, (0.5, 0.5)),
    ],
    ids=["tuples", "keys", "objects", "rollers", "free"],
)
def test_a_bar_gives_its_two_constants_however_it_is_held(dirichlet, origin):
    space = dolfinx.fem.functionspace(square(4), VECTORS)
    unknown = {"E": Scalar(1e3, positive=True), "nu": Scalar(0.1, lower=0, upper=0.49)}
    with PDEProblem(space.mesh, bar, POINTS, state=space, unknown=unknown, dirichlet=dirichlet(space)) as model:
        checked(model)
        result = fi.fit_l2(model, (POINTS - origin) * [1, -0.3] * 100 / 2e5)
        assert result.unknowns == pytest.approx({"E": 2e5, "nu": 0.3}, rel=1e-8)
        assert any("rigid motion" in warning for warning in result.warnings) == (origin != (0, 0))


@pytest.mark.parallel
@pytest.mark.parametrize(("viscosity", "side"), [(1.0, 1.0), (1e21, 1e6), (1e-5, 1e-4)])
def test_a_channel_has_the_flow_of_poiseuille_in_any_units(viscosity, side):
    def stokes(w, m, test):
        (u, p), (v, q) = split(w), split(test)
        return (m["viscosity"] * inner(grad(u), grad(v)) - p * div(v) - q * div(u)) * dx

    def walls(m):
        y = ufl.SpatialCoordinate(mesh)[1] / dolfinx.fem.Constant(mesh, side)
        return {"boundary": ((m["speed"] * y * (1 - y), 0), None)}

    mesh, unknown = square(4, side=side), {"viscosity": Scalar(viscosity), "speed": Scalar(3.0)}
    with PDEProblem(mesh, stokes, POINTS * side, state=TAYLOR_HOOD, unknown=unknown, dirichlet=walls) as model:
        found = readings(model, {}).reshape(12, 3)
        assert relative(found[:, :2], np.column_stack([3 * Y * (1 - Y), 0 * Y])) < 1e-9
        assert relative(found[:, 2], 6 * viscosity / side * (0.5 - X)) < 1e-9
        checked(model)


@pytest.mark.parallel
@pytest.mark.parametrize("floor", [1e-30, 0.0])
def test_glens_law_converges_from_rest(floor):
    def shelf(u, m, v):
        return (m * (u.dx(0) ** 2 + dolfinx.fem.Constant(mesh, floor)) ** (-1 / 3) * u.dx(0) * v.dx(0) - 2 * v) * dx

    mesh = dolfinx.mesh.create_interval(WORLD, 40, [0, 1e4])
    with PDEProblem(mesh, shelf, 1e4 * X, unknown=Scalar(2e8), dirichlet={"xmin": 0}, degree=2) as model:
        assert relative(readings(model, {}), 1e-8**3 * 1e16 * (1 - (1 - X) ** 4) / 4) < 1e-4
        checked(model)


def mixed_poisson(w, m, test):
    (flux, u), (tau, v) = split(w), split(test)
    return (dot(flux, tau) - u * div(tau) + (div(flux) - m) * v) * dx


def interior_penalty(u, m, v):
    n, weight = ufl.FacetNormal(u.function_space.mesh), 200
    inside = (
        weight * ufl.jump(u) * ufl.jump(v)
        - dot(ufl.avg(grad(u)), ufl.jump(v, n))
        - dot(ufl.avg(grad(v)), ufl.jump(u, n))
    )
    ends = weight * u * v - dot(grad(u), n) * v - dot(grad(v), n) * u
    return (dot(grad(u), grad(v)) - m * v) * dx + inside * dS + ends * over("xmin") + ends * over("xmax")


@pytest.mark.slow
@pytest.mark.parallel
@pytest.mark.parametrize("is_mixed", [True, False], ids=["Raviart-Thomas", "discontinuous"])
def test_other_elements_give_the_parabola(is_mixed):
    elements = [basix.ufl.element("RT", "triangle", 3), basix.ufl.element("DG", "triangle", 2)]
    options = {"state": ("DG", 2)}
    if is_mixed:
        sealed = dict.fromkeys(["ymin", "ymax"], ((0, 0), None))
        options = {"state": basix.ufl.mixed_element(elements), "dirichlet": sealed, "observe": lambda w, m: w[2]}
    with PDEProblem(
        square(3), mixed_poisson if is_mixed else interior_penalty, POINTS, unknown=Field(("DG", 0)), **options
    ) as model:
        assert model.is_linear
        assert relative(readings(model, 2.0), X * (1 - X)) < 1e-9
        checked(model)


def loaded(u, m, v):
    return (dot(grad(u), grad(v)) - m["f"] * m["c"] * v) * dx


LOADS, ENDS = {"f": Field(guess=1.0), "c": Scalar(2.0)}, {"xmin": 0, "xmax": 0}


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("points", "observe", "exact"),
    [
        (POINTS, lambda u, m: [exp(u) * m["f"], m["c"] * u.dx(0)], np.column_stack([np.exp(X * (1 - X)), 2 - 4 * X])),
        (None, lambda u, m: [u * dx, m["c"] * m["f"] * u.dx(0) * over("xmin")], [1 / 6, 2]),
        ("ymax", lambda u, m: m["c"] * u, lambda x: 2 * x[0] * (1 - x[0])),
    ],
    ids=["points", "integrals", "group"],
)
def test_any_expression_is_read(points, observe, exact):
    with PDEProblem(square(4), loaded, points, unknown=LOADS, observe=observe, dirichlet=ENDS, degree=2) as model:
        assert model.range.relative(model({}), model.range.vector(exact)) < 1e-6
        checked(model)


@pytest.mark.parallel
def test_a_jump_at_a_sensor_is_read_alike_on_any_ranks():
    nodes, found = np.mgrid[0:1:5j, 0:1:5j].reshape(2, -1).T[6:19], []
    for comm in (WORLD, SELF):
        with PDEProblem(square(4, comm), loaded, nodes, unknown=LOADS, observe=lambda u, m: grad(u)) as model:
            found.append(readings(model, {}))
    assert relative(*found) < 1e-9


@pytest.mark.parallel
def test_a_field_on_a_region_stops_at_its_edge():
    mesh = square(4)
    cells = dolfinx.mesh.locate_entities(mesh, 2, lambda x: x[0] < 0.51)
    domain = fi.Domain.from_tags(mesh, dolfinx.mesh.meshtags(mesh, 2, cells, 7), names={7: "left"})
    options = {"unknown": Field(on="left", guess=1.0), "dirichlet": {"xmin": 0, "xmax": 1}}
    with PDEProblem(domain, lambda u, m, v: m * dot(grad(u), grad(v)) * dx, POINTS, **options) as model:
        assert model.domain.size == 15
        assert relative(readings(model, 3.0), np.interp(X, [0, 0.5, 1], [0, 0.25, 1])) < 1e-10
        checked(model)


@pytest.mark.parametrize("boundary", [{"xmin": "g", "xmax": 0}, lambda m: {"xmin": m["g"] ** 2, "xmax": 0}])
def test_a_model_is_linear_only_if_all_of_it_is(boundary):
    unknown = {"f": Field(), "g": Field(on="xmin", guess=1.0)}
    with PDEProblem(
        square(4),
        lambda u, m, v: (dot(grad(u), grad(v)) - m["f"] * v) * dx,
        POINTS,
        unknown=unknown,
        dirichlet=boundary,
    ) as model:
        assert model.is_linear == isinstance(boundary, dict)
        assert relative(readings(model, {}), 1 - X) < 1e-10
        checked(model)


@pytest.mark.parametrize("points", [POINTS, None], ids=["sensors", "field"])
def test_a_linear_form_is_fitted_as_the_built_in_source_is(points):
    mesh, poisson = square(8), lambda u, m, v: (dot(grad(u), grad(v)) - m * v) * dx
    with PDEProblem(mesh, poisson, points) as model, fi.SourceProblem(mesh, points, prior="h1") as built_in:
        values = fi.simulate(built_in, lambda x: x[0], noise=1e-4)
        ours, theirs = (fi.fit_linf(each, values, alpha=1e-6) for each in (model, built_in))
    assert ours.details["method"] == theirs.details["method"]
    assert relative(ours.solution, theirs.solution) < 1e-5


@pytest.mark.parametrize(
    ("residual", "options", "message"),
    [
        (lambda u, v: u * v * dx, {}, "must take the 3 arguments u, m, v"),
        (lambda u, m, v: m["k"] * u * v * dx, {"unknown": {"c": Scalar(1)}}, "no unknown 'k'; the unknowns are 'c'"),
        (lambda u, m, v: m["c"] * u * v * dx, {"unknown": LOADS}, "nothing depends on the unknown 'f'"),
        (lambda u, m, v: m * u * v * dx, {"state": VECTORS}, r"test_any_pde.py, line \d+: .*u has the shape \(2,\)"),
        (lambda u, m, v: math.exp(m) * u * v * dx, {}, "ufl.exp"),
        (lambda u, m, v: np.exp(m) * u * v * dx, {}, "ufl.exp"),
        (lambda u, m, v: max(m, 0) * u * v * dx, {}, "max_value"),
        (lambda u, m, v: m * u * v, {}, "no measure"),
        (lambda u, m, v: u * v * dx == m * v * dx, {}, "a - L"),
        (lambda u, m, v: (u * v - m) * dx, {}, "lacks v"),
        (lambda u, m, v: u * v * dx - m * dx, {}, "lacks v"),
        (lambda u, m, v: (ufl.TrialFunction(u.function_space) + u - m) * v * dx, {}, "no trial function"),
        (lambda u, m, v: m * dot(grad(u), grad(v)) * dS, {}, "jump"),
        (lambda u, m, v: m * u * v * over("top"), {}, "no group 'top'"),
        (lambda u, m, v: m * inner(u, v) * dx, {"state": TAYLOR_HOOD}, "no default boundary"),
        (
            lambda u, m, v: m * inner(u, v) * dx,
            {"state": TAYLOR_HOOD, "dirichlet": {"xmin": (0, 0)}},
            r"\(\(0, 0\), None\)",
        ),
        (lambda u, m, v: m * inner(u, v) * dx, {"state": VECTORS, "dirichlet": {"xmin": (0, 0, 0)}}, "2 numbers"),
        (lambda u, m, v: m * u * v * dx, {"state": ("DG", 1), "dirichlet": {"xmin": 0}}, "into the form"),
        (lambda u, m, v: m * u * v * dx, {"dirichlet": {"xmin": "g"}}, "no unknown 'g'"),
        (lambda u, m, v: m * u * v * dx, {"observe": lambda u, m: [u * ds]}, "None for the points"),
        (lambda u, m, v: m * u * v * dx, {"unknown": fi.History()}, "needs a TransientProblem"),
        (lambda u, m, v: m * u * v * dx, {"unknown": Scalar(0, positive=True)}, "above zero"),
        (lambda u, m, v: m * u * v * dx, {"unknown": Scalar(2, upper=1)}, "outside its bounds"),
        (lambda u, m, v: m * u * v * dx, {"unknown": Field(1.0)}, "guess=1.0"),
    ],
)
def test_a_mistake_is_named_in_the_users_terms(residual, options, message):
    with pytest.raises(fi.InputError, match=message):
        PDEProblem(square(2), residual, POINTS, **options)


@pytest.mark.parallel
def test_synthetic_noise_on_a_field_from_another_mesh_is_measured_truly():
    poisson = lambda u, m, v: (exp(m) * dot(grad(u), grad(v)) - v) * dx  # noqa: E731
    with PDEProblem(square(11), poisson, degree=2) as model, PDEProblem(square(15), poisson, degree=2) as fine:
        result = fi.fit_l2(model, fi.simulate(fine, lambda x: x[0], noise=1e-3, like=model))
    assert result.details["noise_level"] == pytest.approx(1e-3, rel=0.15)


def test_a_load_is_found_where_nothing_holds_the_state():
    def insulated(u, m, v):
        return (dot(grad(u), grad(v)) - m * v) * dx

    with PDEProblem(square(12), insulated, scattered(40), dirichlet={}, prior="l2") as model:
        values = np.cos(np.pi * scattered(40)[:, 0]) / np.pi**2
        result = fi.fit_l2(model, values, noise=1e-3)
        assert result.error(lambda x: np.cos(np.pi * x[0])) < 0.15
        assert not any("misses a sum" in warning for warning in result.warnings)
        assert any("was found misses a sum" in each for each in fi.fit_l2(model, values, noise=1e-3, lower=0).warnings)
        with pytest.raises(fi.EvaluationError, match="sums to zero"):
            model(1.0)
