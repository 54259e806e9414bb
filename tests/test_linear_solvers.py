"""The L∞ and least-squares solvers, against independent ones."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import (
    SELF,
    Dense,
    bump,
    dense_matrices,
    reference_linf,
    relative,
    rounded,
    scattered,
    square,
    synthetic,
)

from fem_inverse import InputError, LinearSolveError, NotConverged, SourceProblem, fit_l2, fit_linf
from fem_inverse.solvers.linear import columns, dual
from fem_inverse.solvers.linear.newton import Iterate, Newton
from fem_inverse.solvers.linear.problem import Problem
from fem_inverse.solvers.linear.systems import DenseSystem
from fem_inverse.solvers.setting import Setting

PHYSICS = {"velocity": (-2, 1), "dirichlet": {"xmin": 0.01, "ymax": 0.0}}
POINTS = scattered(80)
METHODS = ["working-set", "state", "matrix-free"]


@pytest.fixture(scope="module")
def data():
    return rounded(synthetic(POINTS, **PHYSICS), 12)


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("prior", ["l2", "h1"])
@pytest.mark.parametrize("form", ["tikhonov", "morozov", "own errors"])
def test_same_optimum_as_a_qp_solver(data, method, prior, form):
    values, step = data
    errors = step * np.linspace(0.6, 2, len(values)) if form == "own errors" else None
    alpha, bound = {"tikhonov": (1e-4, None), "morozov": (None, 0.6 * step), "own errors": (None, 1.0)}[form]
    with SourceProblem(square(12, SELF), POINTS, prior=prior, **PHYSICS) as model:
        guess = model.domain.vector(lambda x: 0.1 * x[0])
        result = fit_linf(model, values, alpha=alpha or "auto", noise=bound, errors=errors, guess=guess, method=method)
        shifted = values - model(guess)
        expected = guess + reference_linf(
            *dense_matrices(model), shifted, alpha, bound, 1.0 if errors is None else errors
        )
        assert model.domain.norm(result.solution - expected) < 1e-5 * model.domain.norm(expected)
        assert result.details["duality_gap"] < 1e-8
        assert result.details["method"] == method
        # The α that the Morozov form reports gives the same solution in the Tikhonov form.
        again = fit_linf(model, values, alpha=result.alpha, errors=errors, guess=guess)
        assert relative(again.solution, result.solution) < 1e-6


@pytest.mark.parametrize("method", METHODS)
def test_least_squares_solves_the_normal_equations(data, method):
    values, errors = data[0], np.linspace(1, 3, len(POINTS))
    with SourceProblem(square(12, SELF), POINTS, prior="h1", **PHYSICS) as model:
        K, M = dense_matrices(model)
        weighted = K.T / errors**2 / len(values)
        expected = np.linalg.solve(weighted @ K + 1e-6 * M, weighted @ (values - model.background))
        assert relative(fit_l2(model, values, alpha=1e-6, errors=errors, method=method).solution, expected) < 1e-7
        assert fit_l2(model, values, noise=data[1] / 3, method=method).residual_rms == pytest.approx(
            data[1] / 3, rel=1e-5
        )


def test_the_prior_norms_are_the_stated_integrals():
    for prior, expected in (("l2", 16 / 3), ("h1", 16 / 3 + 4 * 4)):
        with SourceProblem(square(5, SELF, side=2.0), prior=prior) as model:
            assert model.domain.norm(model.domain.vector(lambda x: x[0])) ** 2 == pytest.approx(expected)


def test_a_missing_reading_is_the_same_as_no_sensor(data):
    values = data[0].copy()
    values[::7] = np.nan
    kept = ~np.isnan(values)
    for fit in (fit_linf, fit_l2):
        with (
            SourceProblem(square(12, SELF), POINTS, **PHYSICS) as whole,
            SourceProblem(square(12, SELF), POINTS[kept], **PHYSICS) as fewer,
        ):
            assert (
                relative(fit(whole, values, alpha=1e-4).solution, fit(fewer, values[kept], alpha=1e-4).solution) < 1e-7
            )


def test_it_switches_to_the_state_form_when_many_readings_bind(monkeypatch):
    with SourceProblem(square(20, SELF), velocity=(-2, 0)) as model:
        exact = model(model.domain.vector(bump))
        values = exact + 0.5 * exact.max() * model.range.random(1)
        expected = fit_linf(model, values, alpha=1e-9, method="working-set")
        monkeypatch.setattr(dual, "_SMALL_SET", expected.details["binding"] // 2)
        result = fit_linf(model, values, alpha=1e-9)
    assert result.details["method"] == "state"
    assert relative(result.solution, expected.solution) < 1e-6


def test_the_working_set_needs_no_stored_columns(data, monkeypatch):
    with SourceProblem(square(12, SELF), POINTS, **PHYSICS) as model:
        expected = fit_linf(model, data[0], alpha=1e-5)
        monkeypatch.setattr(columns, "_KEPT_NUMBERS", 20 * model.domain.size)
        assert relative(fit_linf(model, data[0], alpha=1e-5).solution, expected.solution) < 1e-7


def test_a_later_dense_system_that_is_not_positive_is_a_failure_of_the_solver():
    with DenseSystem(np.array([[1.0, 2.0], [2.0, 1.0]])) as system:
        assert system.solve(np.array([1.0, np.inf]), np.ones(2)) == pytest.approx([0.5, 0])
        with pytest.raises(LinearSolveError):
            system.solve(np.zeros(2), np.ones(2))
        assert system.solve(np.full(2, 3.0), np.ones(2)) == pytest.approx([1 / 6, 1 / 6])


@pytest.mark.slow
def test_newton_counts_stay_bounded_under_refinement():
    """For each γ they do not depend on the mesh. The total grows as more readings bind, but slower than 1/h."""
    fixed, totals = [], []
    for cells in (16, 32, 64, 128):
        with SourceProblem(square(cells, SELF), velocity=(-2, 0)) as model:
            values, _ = rounded(synthetic(model.range.points, velocity=(-2, 0)), 10)
            problem = Problem(Setting(model, values))
            newton = Newton(dual.DualSystem(problem, "state").whole, problem.data, problem.weights, 2e-5, problem.scale)
            state = Iterate.at(0 * values, 0 * values, 0.0, problem.data)
            for gamma in (1, 10, 100):
                state, settled = newton.settle(state, gamma, steps=8)
                assert settled
            fixed.append(len(newton.log))
            totals.append(fit_linf(model, values, alpha=2e-5).details["newton_steps"])
    assert max(fixed) <= min(fixed) + 4
    assert max(totals) <= 110 and totals[-1] < 2 * totals[-2]


def random_problem(seed):
    """Repeated sensors, more sensors than nodes, any units, and α over eight decades."""
    rng = np.random.default_rng(seed)
    count, side, unit = rng.integers(1, 120), 10 ** rng.uniform(-3, 4), 10 ** rng.uniform(-8, 8)
    points = scattered(count, seed)[rng.integers(0, count, count) if seed % 3 == 0 else slice(None)] * side
    physics = {"diffusion": 10 ** rng.uniform(-9, 3), "prior": rng.choice(["l2", "h1"])}
    physics["velocity"] = rng.normal(size=2) * 10 ** rng.uniform(-1, 2.5) * physics["diffusion"] / side
    model = SourceProblem(square(rng.integers(3, 14), SELF, side), points, **physics)
    exact = model(model.domain.vector(lambda x: unit * bump(x / side)))
    top = np.abs(exact).max()
    noise = [rng.uniform(-1, 1, count), rng.normal(size=count), (-1.0) ** np.arange(count)][rng.integers(3)]
    values = rounded(exact, rng.integers(2, 50))[0] if seed % 4 == 0 else exact + 10 ** rng.uniform(-3, 0) * top * noise
    return model, values, (top / unit / side) ** 2 * 10 ** rng.uniform(-5, 3)


@pytest.mark.slow
@pytest.mark.parametrize("batch", range(5))
def test_500_random_problems_converge(batch):
    for seed in range(100 * batch, 100 * batch + 100):
        model, values, alpha = random_problem(seed)
        with model:
            result = fit_linf(model, values, alpha=alpha, method="state" if seed % 10 == 7 else "auto")
            assert result.details["duality_gap"] < 1e-6, seed
            if seed % 10 == 1:
                x = reference_linf(*dense_matrices(model), values, alpha)
                theirs = np.abs(model(x) - values).max() ** 2 + alpha * model.domain.norm(x) ** 2
                ours = result.residual_max**2 + alpha * model.domain.norm(result.solution) ** 2
                assert ours <= theirs * (1 + 1e-6), seed


@pytest.mark.slow
@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("fit", [fit_linf, fit_l2])
def test_auto_ends_on_random_problems(fit):
    for seed in range(60):
        model, values, _ = random_problem(seed)
        with model:
            assert fit(model, values).residual_rms <= np.abs(values).max() * (1 + 1e-9), seed


@pytest.mark.slow
@given(st.integers(0, 10**6), st.integers(1, 30), st.integers(1, 12), st.floats(-4, 2))
def test_no_small_change_improves_the_objective(seed, rows, unknowns, exponent):
    rng, alpha = np.random.default_rng(seed), 10**exponent
    K, values = rng.normal(size=(rows, unknowns)), rng.integers(-3, 4, rows).astype(float)

    def objective(x):
        return np.abs(K @ x - values).max() ** 2 + alpha * x @ x

    with Dense(K) as model:
        x = fit_linf(model, values, alpha=alpha).solution
    assert all(objective(x) <= objective(x + 1e-3 * step) * (1 + 1e-7) for step in rng.normal(size=(30, unknowns)))


def test_an_alpha_below_rounding_is_reported_not_hidden():
    rng = np.random.default_rng(0)
    with Dense(rng.normal(size=(40, 5))) as model:
        values, gaps = rng.normal(size=40), []
        refusal = pytest.raises(NotConverged, match="too small for double precision")
        with refusal:
            fit_linf(model, values, alpha=1e-30)
        with refusal:
            for alpha in np.logspace(-4, -30, 27):
                gaps.append(fit_linf(model, values, alpha=alpha).details["duality_gap"])
    assert len(gaps) > 3 and max(gaps) <= 1e-4


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"values": [1, 2]}, "expected 3 values"),
        ({"values": [np.nan] * 3}, "no reading"),
        ({"values": [1, np.inf, 2]}, "infinite"),
        ({"alpha": 0}, "positive"),
        ({"alpha": "gcv"}, "unknown rule"),
        ({"errors": [1, 0, 1]}, "positive"),
        ({"method": "state"}, "solves a PDE"),
        ({"alpha": "discrepancy"}, "needs a noise level"),
    ],
)
def test_bad_arguments_are_explained(arguments, message):
    with Dense(np.eye(3)) as model, pytest.raises(InputError, match=message):
        fit_linf(model, **{"values": [1, np.pi, np.e]} | arguments)
