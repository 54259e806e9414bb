"""Nonlinear models with the L∞ misfit or total variation."""

import numpy as np
import pytest
import ufl
from conic import reference
from scipy.optimize import minimize
from support import SELF, WORLD, bump, relative, rounded, scattered, square

from fem_inverse import CoefficientProblem, InputError, PDEProblem, fit_linf, fit_nonlinear
from fem_inverse.solvers.linear.linearised import Linearised

POINTS = scattered(110)


def disc(x):
    return 1.0 * ((x[0] - 0.6) ** 2 + (x[1] - 0.4) ** 2 < 0.05)


def cubic(u, m, v):
    return (ufl.dot(ufl.grad(u), ufl.grad(v)) + 20 * ufl.exp(m) * u**3 * v - 10 * v) * ufl.dx


def error(model, result, truth):
    return np.sqrt(model.comm.allreduce(model.domain.weights @ (result.solution - model.domain.vector(truth)) ** 2))


@pytest.fixture(scope="module")
def heads():
    with CoefficientProblem(square(53, SELF), POINTS, source=1.0) as truth:
        return rounded(truth(truth.domain.vector(disc)), 40)


def test_a_user_s_model_agrees_with_sequential_quadratic_programming():
    with PDEProblem(square(23, SELF), cubic, POINTS[:12]) as truth:
        values, step = rounded(truth(truth.domain.vector(bump)), 10)
    with PDEProblem(square(4, SELF), cubic, POINTS[:12]) as model:
        result = fit_linf(model, values, alpha=1e-3, upper=0.1)

        def objective(v):
            return v[-1] ** 2 / 2 + 1e-3 * model.domain.inner(v[:-1], v[:-1]) / 2 / step**2

        def slack(v):
            residual = (model(v[:-1]) - values) / step
            return np.r_[v[-1] - residual, v[-1] + residual]

        other = minimize(
            objective, np.r_[np.zeros(25), 5], method="SLSQP", bounds=[(None, 0.1)] * 25 + [(0, None)],
            constraints={"type": "ineq", "fun": slack}, options={"ftol": 1e-10, "maxiter": 300},
        )  # fmt: skip
        assert objective(np.r_[result.solution, result.residual_max / step]) == pytest.approx(other.fun, rel=1e-4)
        assert result.solution.max() <= 0.1


@pytest.mark.parallel
def test_rounded_heads_are_met_within_their_rounding_on_any_ranks(heads):
    values, step = heads
    errors = []
    for comm in (SELF, WORLD):
        with CoefficientProblem(square(16, comm), POINTS, source=1.0) as model:
            result = fit_linf(model, values)
            assert result.residual_max == pytest.approx(step / 2, rel=2e-4)
            errors.append(error(model, result, disc))
    assert errors[0] == pytest.approx(errors[1], rel=1e-2)
    assert errors[0] < 0.6 * np.sqrt(0.05 * np.pi)


@pytest.mark.slow
@pytest.mark.parametrize("fit", ["linf", "l2"])
def test_total_variation_of_a_conductivity_is_stationary(heads, fit):
    """At a stationary point the conic solver cannot improve on it in the linearised problem."""
    values, step = heads
    with CoefficientProblem(square(10, SELF), POINTS, source=1.0, prior="tv") as model:
        result = (fit_linf if fit == "linf" else fit_nonlinear)(model, values, noise=step, guess=0.0, lower=-0.1)
        tangent = Linearised(model, result.solution, model(result.solution))
        x, value = reference(tangent, values, fit, result.alpha, -0.1)
        mine = (result.details["misfit"] ** 2 + result.alpha * result.details["solution_norm"] ** 2) / 2
        assert mine == pytest.approx(value, rel=1e-4)
        assert relative(result.solution, x) < 0.05


def test_readings_that_the_guess_meets_and_settings_that_cannot_work(heads):
    with CoefficientProblem(square(5, SELF), POINTS, source=1.0, prior="tv") as model:
        for fit in (fit_linf, fit_nonlinear):
            assert not fit(model, heads[0], noise=1.0, guess=0.0).solution.any()
        for wrong in ({"method": "bogus"}, {"sigma": -1}, {"method": "state"}):
            with pytest.raises(InputError, match=r"unknown method|sigma must|state form"):
                fit_linf(model, heads[0], alpha=1e-4, **wrong)
        with pytest.raises(InputError, match="needs a squared norm"):
            fit_nonlinear(model, heads[0], method="tigra")
