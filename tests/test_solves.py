"""No solver's answer is used unless it solves its equations, whatever the PDE and PETSc's options are."""

from contextlib import contextmanager, nullcontext
from functools import partial

import dolfinx
import numpy as np
import pytest
import ufl
from petsc4py import PETSc
from scipy import sparse
from support import WORLD, assert_same_field, readings, relative, scattered, square
from units import Statement, answer, buried, coefficient, heat, source

import fem_inverse as fi
from fem_inverse.core import ksp_options
from fem_inverse.core.linear_solver import LinearSolver
from fem_inverse.core.matrices import sparse_matrix
from fem_inverse.core.resources import Owner

pytestmark = pytest.mark.parallel
POINTS, MIDDLE = scattered(30), [[0.5, 0.5]]
# Poisson's equation with a unit load, in the middle of the unit square, by its Fourier series.
PEAK = 0.0736714


@contextmanager
def petsc_options(prefix, text):
    database, words = PETSc.Options(prefix), text.split()
    for name, value in zip(words[::2], words[1::2], strict=True):
        database[name] = value
    try:
        yield
    finally:
        for name in words[::2]:
            del database[name]


def dealt_out(whole):
    """A square CSR matrix, with equally many rows on each rank."""
    size = whole.shape[0] // WORLD.size
    rows = whole[size * WORLD.rank :][:size]
    return sparse_matrix(WORLD, size, rows.indptr, rows.indices, rows.data)


def equation(mesh, points=MIDDLE, sign=1.0, reaction=0.0, mean=1.0, wave=0.0, **options):
    """sign·(−∇·(exp(m)∇u) + reaction·u − mean − wave·cos πx) = 0. All share one compiled form."""
    sign, reaction, mean, wave = (dolfinx.fem.Constant(mesh, float(each)) for each in (sign, reaction, mean, wave))
    load = mean + wave * ufl.cos(np.pi * ufl.SpatialCoordinate(mesh)[0])

    def residual(u, m, v):
        return sign * (ufl.exp(m) * ufl.dot(ufl.grad(u), ufl.grad(v)) + (reaction * u - load) * v) * ufl.dx

    return fi.PDEProblem(mesh, residual, points, **options)


@pytest.mark.parametrize("build", [equation, partial(fi.SourceProblem, points=MIDDLE)], ids=["pde", "source"])
@pytest.mark.parametrize(
    "options",
    [
        "pc_type gamg",
        "pc_type jacobi",
        "ksp_type preonly pc_type gamg",
        "ksp_type cg pc_type jacobi ksp_rtol 1e-2",
        "ksp_type cg pc_type jacobi ksp_atol 1e3",
        "ksp_type richardson pc_type jacobi ksp_max_it 2 ksp_norm_type none",
    ],
)
def test_the_state_is_right_or_refused_under_any_options(build, options):
    with build(square(24)) as model:
        expected = readings(model, float(build is not equation))
    assert expected == pytest.approx(PEAK, rel=2e-3)
    try:
        with petsc_options("state_", options), build(square(24)) as model:
            assert readings(model, float(build is not equation)) == pytest.approx(expected, rel=1e-7)
    except fi.FemInverseError as error:
        assert "-state_" in str(error) and "ksp_type" in options


LOOSE = {"noise": 1.0}


@pytest.mark.parametrize(
    ("prefix", "build", "fit", "options"),
    [
        ("riesz_", partial(source, prior="h1"), fi.fit_l2, LOOSE),
        ("working_set_", source, fi.fit_linf, {"noise": 2.0}),
        ("newton_", source, fi.fit_l2, LOOSE | {"method": "matrix-free"}),
        ("state_form_", source, fi.fit_l2, LOOSE | {"method": "state"}),
        ("interior_point_", partial(source, prior="tv"), fi.fit_l2, LOOSE),
        ("gauss_newton_", coefficient, fi.fit_nonlinear, LOOSE),
        ("conduction_", partial(heat, body="solid"), fi.fit_l2, LOOSE),
        ("flow_", buried, fi.fit_flow, LOOSE),
    ],
)
def test_a_solver_that_does_not_solve_spoils_no_fit(prefix, build, fit, options):
    expected = answer(build, fit, Statement(), **options)[0]
    try:
        with petsc_options(prefix, "ksp_type preonly pc_type none"):
            assert_same_field(answer(build, fit, Statement(), **options)[0], expected, 3e-3)
    except (fi.LinearSolveError, fi.NotConverged) as error:
        assert f"-{prefix}" in str(error)


def test_a_rough_solver_is_corrected_to_rounding_and_a_rougher_one_refused():
    options, ones = {"ksp_type": "preonly", "pc_type": "python"}, np.ones(6 // WORLD.size)
    with Owner() as scope:
        matrix = scope.own(dealt_out(sparse.eye(6, format="csr")))
        rough, rougher = (
            scope.own(LinearSolver(matrix, "rough_", options, partial(np.multiply, share))) for share in (0.99, 0.9)
        )
        assert rough.solve(ones) == pytest.approx(1, abs=3e-11)
        with pytest.raises(fi.LinearSolveError, match="does not solve its equations"):
            rougher.solve(ones)


def test_a_condition_on_the_state_makes_the_equation_nonlinear():
    def switched(u, m, v):
        return (ufl.exp(m) * ufl.dot(ufl.grad(u), ufl.grad(v)) - ufl.conditional(u > 0.03, 3, 1) * v) * ufl.dx

    with fi.PDEProblem(square(24), switched, MIDDLE) as model:
        # The load is 3 but for a thin rim, and the maximum principle puts u just below that of a load of 3.
        assert 2.9 * PEAK < readings(model, 0.0) < 3 * PEAK


@pytest.mark.parametrize(
    ("mesh", "solver"),
    [(partial(square, 150), "auto"), (partial(square, 12), "multigrid"), (partial(Statement().mesh, 5, 3), "auto")],
)
def test_a_load_that_nothing_can_take_up_is_refused(mesh, solver):
    refusal = pytest.raises(fi.EvaluationError, match="only if its load sums to zero")
    for wave in (0, 9, 300):
        with equation(mesh(), wave=wave, dirichlet={}, solver=solver, points=None) as model, refusal:
            readings(model, 0.0)


@pytest.mark.parametrize("solver", ["direct", "multigrid"])
def test_a_balanced_load_gives_the_solution_of_mean_zero(solver):
    with equation(square(24), POINTS, mean=0, wave=np.pi**2, dirichlet={}, solver=solver) as model:
        with pytest.warns(fi.Caution, match="mean zero") if WORLD.rank == 0 else nullcontext():
            assert readings(model, 0.0) == pytest.approx(np.cos(np.pi * POINTS[:, 0]), abs=4e-3)
        x = 0.3 * model.domain.random(1)
        assert fi.check_adjoint(model, x) < 1e-9 and fi.check_derivative(model, x) == pytest.approx(2, abs=0.05)
        result = fi.fit_nonlinear(model, readings(model, 0.5), alpha=1e-8)
        assert model.domain.gather(result.solution) == pytest.approx(0.5, abs=0.01)
        assert any("mean zero" in warning for warning in result.warnings)


def test_a_load_that_misses_balance_by_as_little_as_quadrature_might_is_evened_out():
    with equation(square(24), POINTS, mean=0.003, wave=np.pi**2, dirichlet={}) as model:
        with pytest.warns(fi.Caution) if WORLD.rank == 0 else nullcontext():
            assert readings(model, 0.0) == pytest.approx(np.cos(np.pi * POINTS[:, 0]), abs=4e-3)
        assert any("taken off evenly" in warning for warning in model.warnings)


def test_a_resonance_is_refused():
    """On 3 × 3 cells the four free nodes have the stiffness A and the mass M."""
    A = 4 * np.eye(4) - [[0, 1, 1, 0], [1, 0, 0, 1], [1, 0, 0, 1], [0, 1, 1, 0]]
    M = (6 * np.eye(4) + [[0, 1, 1, 1], [1, 0, 0, 1], [1, 0, 0, 1], [1, 1, 1, 0]]) / 108
    eigenvalue = np.linalg.eigvals(np.linalg.solve(M, A)).real.min()
    with equation(square(3), reaction=-eigenvalue) as model, pytest.raises(fi.EvaluationError, match="singular"):
        readings(model, 0.0)


@pytest.mark.parametrize(("side", "diffusion"), [(1, 1e-14), (1e-7, 1), (1e-15, 1e-15), (1e15, 1e30)])
@pytest.mark.parametrize("solver", ["direct", "multigrid"])
def test_no_pivot_is_too_small_in_other_units(side, diffusion, solver):
    mesh, middle = square(24, side=side), np.multiply(MIDDLE, side)
    with fi.SourceProblem(mesh, middle, diffusion=diffusion, solver=solver) as model:
        assert readings(model, 1.0) * diffusion / side**2 == pytest.approx(PEAK, rel=2e-3)
    with equation(mesh, middle, solver=solver) as model:
        assert readings(model, np.log(diffusion)) * diffusion / side**2 == pytest.approx(PEAK, rel=2e-3)


@pytest.mark.parametrize("terms", [{"reaction": -60}, {"reaction": -900}, {"sign": -1}])
def test_a_symmetric_matrix_need_not_be_definite(terms):
    with equation(square(24), POINTS, **terms, solver="direct") as model:
        expected = readings(model, 0.0)
    with equation(square(24), POINTS, **terms, solver="multigrid") as model:
        assert relative(readings(model, 0.0), expected) < 1e-7 > fi.check_adjoint(model, model.domain.vector(0.0))
        assert any("a direct solver took over" in warning for warning in model.warnings) == ("reaction" in terms)


def test_mumps_pairs_the_pivots_wherever_it_is_asked_to():
    options = ksp_options.saddle_point(WORLD)
    laplacian = sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (30, 30))
    whole = sparse.bmat([[1e-3 * sparse.eye(30), laplacian], [laplacian, None]], format="csr")
    with Owner() as scope:
        matrix = scope.own(dealt_out(whole))
        solver = scope.own(LinearSolver(matrix, "paired_", options))
        factors = scope.own(scope.own(solver.ksp.getPC()).getFactorMatrix())
        # These two report the values of ICNTL(6) and ICNTL(12) that took effect.
        used = factors.getMumpsInfog(23), factors.getMumpsInfog(24)
    assert used == (options.get("mat_mumps_icntl_6", 0), options.get("mat_mumps_icntl_12", 1))
    assert (used == (5, 2)) == (WORLD.size == 1)
