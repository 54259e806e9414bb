"""Nothing that a model has cached outlives a change in what it was built from."""

import dolfinx
import numpy as np
import pytest
import ufl
from support import WORLD, readings, relative, scattered, square, summary

import fem_inverse as fi

pytestmark = pytest.mark.parallel
POINTS = scattered(30)


def own_pde(mesh, a, b, edge):
    def residual(u, m, v):
        return (a * ufl.exp(m) * ufl.dot(ufl.grad(u), ufl.grad(v)) - b * v) * ufl.dx

    return fi.PDEProblem(mesh, residual, POINTS, dirichlet={"xmin": edge})


MODELS = {
    "pde": (own_pde, fi.fit_nonlinear),
    "coefficient": (
        lambda mesh, a, b, edge: fi.CoefficientProblem(mesh, POINTS, source=a + b, dirichlet={"xmin": edge}),
        fi.fit_nonlinear,
    ),
    "source": (
        lambda mesh, a, b, edge: fi.SourceProblem(mesh, POINTS, diffusion=a, reaction=b, dirichlet={"xmin": edge}),
        fi.fit_l2,
    ),
}


def inputs(mesh):
    """A constant, a function, and a function for the boundary."""
    space = dolfinx.fem.functionspace(mesh, ("Lagrange", 1))
    b, edge = dolfinx.fem.Function(space), dolfinx.fem.Function(space)
    b.x.array[:] = 1.0
    return dolfinx.fem.Constant(mesh, 1.0), b, edge


def change(which, a, b, edge):
    if which == "constant":
        a.value = 2.0
    else:
        # Only near one corner, so that some ranks see no change.
        {"function": b, "boundary": edge}[which].interpolate(lambda x: 1.0 + 9 * (x[0] + x[1] < 0.3))


@pytest.mark.parametrize("name", MODELS)
def test_a_changed_model_is_as_good_as_a_new_one(name):
    (build, fit), mesh = MODELS[name], square(6)
    given = inputs(mesh)
    with build(mesh, *given) as model:
        for which in ("constant", "function", "boundary"):
            before = readings(model, 0.3)
            change(which, *given)
            with build(mesh, *given) as new:
                values = readings(new, lambda x: x[0])
                expected, found = (fit(each, values, alpha=1e-5, guess=0.3).solution for each in (new, model))
                assert relative(model.domain.gather(found), new.domain.gather(expected)) < 1e-6
                after = readings(new, 0.3)
                assert relative(readings(model, 0.3), after) < 1e-10 and relative(before, after) > 1e-3


@pytest.mark.parametrize("name", MODELS)
def test_the_first_call_after_a_change_may_be_any(name):
    mesh = square(6)
    given = inputs(mesh)
    calls = [
        lambda model: model.range.gather(model(x)),
        lambda model: model.domain.gather(model.adjoint(x, model.range.random(0))),
        lambda model: np.concatenate(WORLD.allgather(model.state(x).x.array)),
        lambda model: np.concatenate(WORLD.allgather(model.sensitivities(x, POINTS[:2]))),
    ]
    with MODELS[name][0](mesh, *given) as model:
        x = model.domain.vector(0.3)
        for call in calls:
            call(model)
            given[0].value += 1.0
            with MODELS[name][0](mesh, *given) as new:
                assert relative(call(model), call(new)) < 1e-10


@pytest.mark.usefixtures("no_pictures")
def test_a_result_knows_that_its_model_has_changed(shared_path):
    mesh = square(6)
    given = inputs(mesh)
    with MODELS["source"][0](mesh, *given) as model:
        result = fi.fit_l2(model, readings(model, 1.0), alpha=1e-5)
        posterior, given[0].value = fi.laplace(result), 2.0
        for later in (fi.laplace, lambda _: posterior.sample(0), lambda result: fi.rank_positions(result, POINTS)):
            with pytest.raises(fi.InputError, match="the model has changed since this fit"):
                later(result)
        result.save(shared_path)
        assert any("has changed since this fit" in warning for warning in summary(shared_path)["warnings"])
        given[0].value = 1.0
        assert fi.laplace(result).deviation == pytest.approx(posterior.deviation)


@pytest.mark.parametrize(
    "build",
    [
        lambda mesh: fi.SourceProblem(mesh, POINTS),
        lambda mesh: fi.CoefficientProblem(mesh, POINTS, source=1.0),
        lambda mesh: fi.GravityProblem(mesh, POINTS, -400),
        lambda mesh: fi.HeatProblem(np.arange(20.0), POINTS[:1], fi.Solid(mesh, "xmin", 1.0, 1.0)),
    ],
    ids=["source", "coefficient", "gravity", "heat"],
)
def test_a_mesh_that_has_moved_is_refused(build):
    with build(mesh := square(6)) as model:
        mesh.geometry.x[:] *= 1 + (WORLD.rank == 0)
        with pytest.raises(fi.InputError, match="has changed since the model was built"):
            readings(model, 0.1)


def test_a_gravity_model_follows_its_contrast_and_its_regional_field_the_readings():
    with fi.GravityProblem(square(5, side=1e3), 1e3 * POINTS, -400) as model:
        before, model.contrast = readings(model, 50.0), -200
        assert readings(model, 50.0) == pytest.approx(before / 2)
        values, options = readings(model, lambda x: 50 + x[0] / 20), {"alpha": 1e-8, "guess": 50.0}
        with fi.WithRegional(model, values, "offset") as new, fi.WithRegional(model, values + 3, "offset") as old:
            expected, found = (fi.fit_nonlinear(each, values, **options) for each in (new, old))
        assert found.solution == pytest.approx(expected.solution) and "this fit's readings" in found.warnings[-1]


def test_a_model_of_arrays_follows_what_its_functions_use():
    gain = np.ones(1)
    with fi.ArrayOperator(lambda x: gain * x**2, lambda x: np.diag(2 * gain * x), (3, 3)) as model:
        x, residual = model.domain.vector(1.0), model.range.vector(1.0)
        before, gain[0] = model.adjoint(x, residual), 5.0
        assert model.adjoint(x, residual) == pytest.approx(5 * before)


def test_a_model_keeps_its_own_copy_of_plain_arrays():
    points, velocity = POINTS.copy(), np.array([1.0, 0.0])
    with fi.SourceProblem(square(6), points, velocity=velocity) as model:
        before, points[:], velocity[:] = readings(model, 1.0), 0.5, 9.0
        assert np.array_equal(readings(model, 1.0), before)
        assert np.array_equal(model.range.gather(model.range.points), POINTS)
