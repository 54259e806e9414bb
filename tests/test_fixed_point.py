"""Ramlau's 2004 paper, on models given as NumPy functions."""

import numpy as np
import pytest
from petsc4py import PETSc
from scipy.optimize import least_squares
from scipy.sparse.linalg import LinearOperator, aslinearoperator
from support import WORLD, likeliest_alpha, relative

from fem_inverse import (
    ArrayOperator,
    CheckFailed,
    EvaluationError,
    InputError,
    NotConverged,
    as_operator,
    check_adjoint,
    check_derivative,
    fit_l2,
    fit_linf,
    fit_nonlinear,
)

N = 120
T = (np.arange(N) + 0.5) / N
K = np.tril(np.ones((N, N))) / N
NOISE = np.random.default_rng(0).normal(size=N)
NOISE /= np.sqrt(np.mean(NOISE**2))
DATA = K @ np.exp(np.sin(3 * T)) + 0.01 * NOISE


def integral_of_exp(forward=lambda x: K @ np.exp(x), jacobian=lambda x: K * np.exp(x)):
    return ArrayOperator(forward, jacobian, (N, N), weights=1 / N)


@pytest.mark.slow
@pytest.mark.parametrize("as_printed", [pytest.param(False, marks=pytest.mark.parallel), True])
@pytest.mark.parametrize(("method", "alpha"), [("auto", 1e-3), ("r", 1e-2), ("t", 1e-3), ("s", 1.5), ("tigra", 0.2)])
def test_same_minimiser_as_scipy(method, alpha, as_printed):
    expected = least_squares(
        lambda x: np.r_[K @ np.exp(x) - DATA, alpha**0.5 * x],
        0 * T,
        lambda x: np.r_[K * np.exp(x), alpha**0.5 * np.eye(len(x))],  # with differences it is right to five digits only
        xtol=1e-13,
        ftol=1e-15,
        gtol=1e-15,
    ).x
    with integral_of_exp() as model:
        result = fit_nonlinear(model, DATA, alpha=alpha, method=method, as_printed=as_printed)
        assert relative(model.domain.gather(result.solution), expected) < 1e-5


def test_s_contracts_by_c_over_alpha_within_its_bound_and_diverges_below():
    threshold = np.linalg.norm(K, 2) ** 2
    with as_operator(K, weights=1 / N) as model:
        for alpha in threshold * np.array([1.3, 2, 4]):
            result = fit_nonlinear(model, DATA, alpha=alpha, method="s", as_printed=True, tolerance=1e-3)
            (row,) = result.history
            assert alpha * row["contraction"] == pytest.approx(threshold, rel=0.02)
            distance = model.domain.norm(result.solution - fit_l2(model, DATA, alpha=alpha).solution)
            assert distance <= row["error_bound"] < 20 * distance
        assert result.details["contraction_threshold"] == pytest.approx(threshold, rel=1e-6)
        with pytest.raises(NotConverged, match=f"S diverges .* only above about {threshold:.3g}"):
            fit_nonlinear(model, DATA, alpha=0.7 * threshold, method="s", as_printed=True)
        assert fit_nonlinear(model, DATA, alpha=0.7 * threshold, method="s").converged


def test_r_as_printed_switches_from_s_to_t_and_stops_at_five_times_the_noise():
    with integral_of_exp() as model:
        result = fit_nonlinear(model, DATA, noise=0.01, method="r", as_printed=True, first_alpha=3, tolerance=1e-5)
    # Where S gave up, T follows at the same α.
    rows = list({row["alpha"]: row for row in result.history}.values())
    assert [row["iteration"] for row in rows] == [
        "S" if row["alpha"] > result.details["contraction_threshold"] else "T" for row in rows
    ]
    assert (rows[0]["iteration"], rows[-1]["iteration"]) == ("S", "T")
    assert rows[-1]["misfit"] <= 0.05 < rows[-2]["misfit"]
    assert rows[-1]["alpha"] / rows[-2]["alpha"] == pytest.approx(0.7)
    assert rows[-1]["krylov"] > 0 == rows[0]["krylov"]
    # For this F the term that T leaves out is α·x, so it contracts by max x at worst.
    assert rows[-1]["contraction"] <= result.solution.max()
    assert sum(row["forward"] for row in result.history) == result.details["work"]["forward"]


@pytest.mark.slow
def test_the_error_falls_as_the_root_of_the_noise_under_the_source_condition():
    # A rough ω and a spectrum over many decades, or the rate would be better than the theorem's.
    decay, omega = np.logspace(0, -6, N), 0.2 * np.sign(NOISE)
    truth = np.zeros(N)
    for _ in range(100):
        truth = decay * np.exp(truth) * omega
    levels, errors = np.logspace(-3, -8, 6), []
    with integral_of_exp(lambda x: decay * np.exp(x), lambda x: np.diag(decay * np.exp(x))) as model:
        for level in levels:
            result = fit_nonlinear(model, decay * np.exp(truth) + level * np.roll(np.sign(NOISE), 1), noise=level)
            errors.append(model.domain.norm(result.solution - truth))
    assert np.polyfit(np.log(levels), np.log(errors), 1)[0] == pytest.approx(0.5, abs=0.06)


@pytest.mark.parametrize("count", [60, 1600])
def test_evidence_takes_three_times_the_likeliest_alpha_even_from_a_sample_of_the_readings(count):
    rng = np.random.default_rng(0)
    matrix = rng.normal(size=(count, 40)) * 0.9 ** np.arange(40)
    data = matrix @ rng.normal(size=40) + 0.1 * rng.normal(size=count)
    with as_operator(matrix) as model:
        found = fit_nonlinear(model, data, alpha="evidence", noise=0.1).alpha
    assert found == pytest.approx(3 * likeliest_alpha(matrix, np.eye(40), data, 0.1), rel=0.2)


def test_r_leaves_s_before_it_gets_slow():
    with integral_of_exp() as model:
        result = fit_nonlinear(model, DATA, method="r", alpha=0.05, first_alpha=20)
    # S contracts by the threshold over α.
    rates = [result.details["contraction_threshold"] / row["alpha"] for row in result.history]
    assert ["S" if rate < 0.25 else "T" for rate in rates] == [row["iteration"] for row in result.history]
    assert rates[0] < 0.25 < rates[-1]


@pytest.mark.slow
@pytest.mark.parametrize("unit", [1.0, 1e6])
def test_auto_estimates_the_noise(unit):
    with integral_of_exp(lambda x: unit * K @ np.exp(x), lambda x: unit * K * np.exp(x)) as model:
        result = fit_nonlinear(model, unit * DATA)
        errors = [
            model.domain.norm(fit_nonlinear(model, unit * DATA, alpha=result.alpha * f).solution - np.sin(3 * T))
            for f in np.logspace(-1.5, 1.5, 7)
        ]
    assert result.residual_rms <= result.details["noise_level"] * 1.01 < 0.012 * unit
    assert errors[3] < 1.4 * min(errors)


@pytest.mark.parallel
@pytest.mark.parametrize("raises", [False, True])
def test_a_step_to_where_the_model_has_no_value_is_shortened(raises):
    def forward(x):
        if raises and (x <= -1).any():
            raise EvaluationError("negative")
        return np.where(x > -1, np.log(np.abs(1 + x) + 1e-300), np.nan)

    with ArrayOperator(forward, lambda x: np.diag(1 / (1 + x)), (1, 1)) as model:
        result = fit_nonlinear(model, [-3.0], alpha=1e-6, method="t")
        assert model.domain.gather(result.solution) == pytest.approx([np.exp(-3) - 1], abs=1e-6)
        with pytest.raises(NotConverged, match="diverges"):
            fit_nonlinear(model, [-3.0], alpha=1e-6, method="t", as_printed=True)


def test_a_noise_level_that_nothing_meets_is_explained():
    with as_operator(np.ones((2, 1))) as model, pytest.raises(NotConverged, match="no solution meets") as caught:
        fit_nonlinear(model, [1.0, 2.0], noise=0.1)
    assert caught.value.result.residual_rms == pytest.approx(0.5, rel=0.02)


@pytest.mark.slow
@pytest.mark.parallel
def test_arrays_scipy_operators_and_petsc_matrices_give_one_answer(shared_path):
    matrix = PETSc.Mat().createDense((N, N), comm=WORLD).setUp()
    matrix.getDenseArray()[:] = K[slice(*matrix.getOwnershipRange())]
    matrix.assemble()
    expected = np.linalg.solve(K.T @ K + 1e-3 * np.eye(N), K.T @ DATA)
    for given in (K, aslinearoperator(K), matrix):
        with as_operator(given, weights=1 / N) as model:
            assert check_adjoint(model) < 1e-12 and check_derivative(model) == np.inf
            for fit in (fit_l2, fit_nonlinear):
                assert relative(model.domain.gather(fit(model, DATA, alpha=1e-3).solution), expected) < 1e-6
            assert fit_linf(model, DATA, alpha=1e-3).save(shared_path).exists()
    matrix.destroy()


@pytest.mark.parametrize(
    ("jacobian", "message"),
    [
        (lambda x: -K * np.exp(x), "wrong sign"),
        (lambda x: 2 * K * np.exp(x), "is 2 times"),
        (lambda x: K, "missing term"),
    ],
)
def test_the_taylor_check_says_what_is_wrong(jacobian, message):
    with integral_of_exp(jacobian=jacobian) as model, pytest.raises(CheckFailed, match=message):
        check_derivative(model, T)


@pytest.mark.parametrize(("transpose", "message"), [(K.T / N, "0.008333 times"), (K, "plain transpose")])
def test_the_adjoint_check_says_what_is_wrong(transpose, message):
    operator = LinearOperator((N, N), lambda x: K @ x, lambda y: transpose @ y)
    with as_operator(operator) as model, pytest.raises(CheckFailed, match=message):
        check_adjoint(model)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "lm"}, "unknown method"),
        ({"alpha": "discrepancy"}, "needs a noise level"),
        ({"ratio": 2}, "between 0 and 1"),
        ({"paper_step": True}, "bilinear"),
        ({"guess": 1e4}, "cannot be evaluated at the start"),
    ],
)
def test_bad_arguments_are_explained(options, message):
    with np.errstate(all="ignore"), integral_of_exp() as model, pytest.raises(InputError, match=message):
        fit_nonlinear(model, DATA, **options)
