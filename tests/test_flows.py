"""The continuous Gauss–Newton flows and their discrete versions."""

import dolfinx
import flows
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from support import SELF, WORLD, Dense, relative

from fem_inverse import (
    ArrayOperator,
    Feigenbaum,
    GravityProblem,
    InputError,
    NotConverged,
    check_adjoint,
    check_derivative,
    fit_flow,
    fit_nonlinear,
)
from fem_inverse.solvers.flows import systems

FLOWS = ["flow", "inverse-free"]
K = np.tril(np.ones((12, 12))) / 12


def integrals(scale=1.0):
    """F(x) = K·exp(x), with the mean square as the norm on both sides."""
    return ArrayOperator(lambda x: scale * K @ np.exp(x), lambda x: scale * K * np.exp(x), (12, 12), weights=1 / 12)


@pytest.mark.slow
def test_the_gravimetry_table_and_the_bound_on_b(tmp_path):
    found = flows.run(tmp_path)
    for start, errors in {0.1: (0.471, 0.471), 0.01: (0.347, 0.347), 0.001: (0.304, 0.177)}.items():
        assert found[start][:2] == pytest.approx(errors, abs=1e-3)
        assert 0.4 < found[start][-1] <= 1


@pytest.mark.parametrize("method", FLOWS)
def test_long_times_are_cheap(method):
    with integrals() as model:
        assert fit_flow(model, K @ np.linspace(1, 2, 12), method=method, end=1e9).details["steps"] < 200


@pytest.mark.slow
@pytest.mark.parametrize("method", FLOWS)
@pytest.mark.parametrize(
    ("integrator", "step", "error"),
    [("implicit", None, 1e-4), ("adaptive", None, 1e-4), ("rk4", 0.1, 1e-5), ("euler", 0.01, 1e-2)],
)
def test_each_integrator_follows_scipy(monkeypatch, method, integrator, step, error):
    monkeypatch.setattr(systems, "_FEW_UNKNOWNS", 0)  # matrix-free
    data = K @ np.linspace(1, 2, 12)

    def velocity(t, u):
        x, B, epsilon = u[:12], u[12:].reshape(12, 12), 0.3 * (2 + t) ** -0.5
        J = K * np.exp(x)
        H, gradient = J.T @ J + epsilon * np.eye(12), J.T @ (K @ np.exp(x) - data) + epsilon * x
        return np.r_[-(np.linalg.inv(H) if method == "flow" else B) @ gradient, (np.eye(12) - H @ B).ravel()]

    start = np.r_[np.zeros(12), np.linalg.inv(K.T @ K + 0.3 * 2**-0.5 * np.eye(12)).ravel()]
    wanted = solve_ivp(velocity, (0, 3), start, rtol=1e-10, atol=1e-12).y[:, -1]
    with integrals() as model:
        options = {"integrator": integrator, "step": step, "tolerance": 1e-6}
        result = fit_flow(model, data, method=method, epsilon=(0.3, 2, 0.5), end=3, **options)
    assert relative(result.solution, wanted[:12]) < error
    if method == "inverse-free":
        assert result.details["inverse_norm"] == pytest.approx(
            np.linalg.norm(wanted[12:].reshape(12, 12), 2), rel=error
        )


def test_the_discrete_versions_are_the_textbook_iterations():
    data, x, y, B = K @ np.linspace(1, 2, 12), np.zeros(12), np.zeros(12), np.linalg.inv(K.T @ K + 0.2 * np.eye(12))
    for k in range(6):
        J, epsilon = K * np.exp(x), 0.2 * 0.7**k
        x = x - np.linalg.solve(J.T @ J + epsilon * np.eye(12), J.T @ (K @ np.exp(x) - data) + epsilon * x)
        J = K * np.exp(y)
        y, B = y - B @ (J.T @ (K @ np.exp(y) - data) + epsilon * y), B - (J.T @ J @ B + epsilon * B - np.eye(12))
    with integrals() as model:
        for method, wanted in (("irgn", x), ("inverse-free-irgn", y)):
            found = fit_flow(model, data, method=method, epsilon=lambda t: 0.2 * 0.7**t, end=6, tolerance=1e-12)
            assert relative(found.solution, wanted) < 1e-9


def test_the_default_schedule_of_irgn_is_the_manuals():
    with integrals() as model:
        epsilons = [row["alpha"] for row in fit_flow(model, K @ np.linspace(1, 2, 12), method="irgn", end=4).history]
    assert np.diff(np.log(epsilons)) == pytest.approx(np.log(0.6)) and len(epsilons) >= 4


@pytest.mark.slow
@pytest.mark.parametrize("method", FLOWS)
def test_under_the_source_condition_the_error_is_of_order_epsilon(method):
    J, truth, errors = K * np.e, np.ones(12), {}
    w = 0.05 * np.cos(np.arange(12) / 3)
    with integrals() as model:
        # |ε′| = 0.1·ε², as the theorem asks.
        result = fit_flow(
            model, K @ np.exp(truth), method=method, guess=truth - J.T @ J @ w, epsilon=(10, 20, 1), end=1e7,
            tolerance=1e-5, monitor=lambda t, x: errors.update({10 / (20 + t): np.linalg.norm(x - truth)}),
        )  # fmt: skip
    assert min(errors) == pytest.approx(1e-6, rel=1e-3) and result.converged
    assert all(0.3 < error / epsilon / np.linalg.norm(w) < 1.1 for epsilon, error in errors.items() if epsilon < 0.3)


@pytest.mark.slow
@pytest.mark.parametrize("method", FLOWS)
@pytest.mark.parametrize(
    ("z", "constant"), [(2, 2.502907875096), (3, 1.927690963848), (4, 1.690302971405), (6, 1.467742450320)]
)
def test_feigenbaums_constants(method, z, constant):
    with Feigenbaum(z) as model:
        assert model.constant(fit_flow(model, 0.0, method=method, end=1e20, tolerance=0.02).solution) == pytest.approx(
            constant, abs=2e-10
        )


@pytest.mark.parametrize("z", [1.5, 10])
def test_feigenbaum_for_other_orders(z):
    with Feigenbaum(z) as model:
        x = model.default_guess(None) + 0.01 * model.domain.random(0) / np.arange(1, 21) ** 3
        assert check_adjoint(model, x) < 1e-12 and check_derivative(model, x, size=1e-3) > 1.9
        result = fit_flow(model, 0.0, method="irgn", end=90)
        assert result.residual_max < 1e-8 and 1.2 < model.constant(result.solution) < 4


@pytest.mark.parametrize("method", [*FLOWS, "irgn", "inverse-free-irgn"])
def test_noisy_data_stop_the_flow_alike_in_any_unit(method):
    truth, found = np.log(np.linspace(1, 2, 12)), []
    data = K @ np.exp(truth) + 0.01 * np.random.default_rng(0).normal(size=12)
    for unit in (1.0, 1e5):
        with integrals(unit) as model:
            result = fit_flow(model, unit * data, method=method, noise=unit * 0.01)
        assert result.residual_rms <= 1.05 * unit * 0.01 < result.history[-2]["misfit"]
        found.append(result.solution)
    assert relative(*found) < 1e-4 and np.linalg.norm(found[0] - truth) < 0.35 * np.linalg.norm(truth)


@pytest.mark.slow
@pytest.mark.parallel
@pytest.mark.parametrize("method", FLOWS)
def test_a_flow_on_a_mesh_ends_at_the_bounded_minimiser_on_any_ranks(method):
    points, found = np.linspace(0, 1000, 9), []
    anomaly = 0.1 - np.exp(-(((points - 400) / 200) ** 2))
    for comm in (WORLD, SELF):
        with GravityProblem(dolfinx.mesh.create_interval(comm, 10, [0, 1000]), points, -400) as model:
            options = {"epsilon": lambda t: 1e-6 * (1 + 1e3 * np.exp(-t / 1e5)), "end": 1e8, "tolerance": 1e-2}
            found.append(model.depths(fit_flow(model, anomaly, method=method, lower=10, **options).solution, points))
            wanted = model.depths(fit_nonlinear(model, anomaly, alpha=1e-6, lower=10).solution, points)
    assert found[0].min() == pytest.approx(10) and relative(*found) < 1e-6 and relative(found[0], wanted) < 0.02


def test_what_cannot_work_is_explained():
    with pytest.raises(InputError, match=r"at most 2,000 unknowns.*\(2\.1\)"):
        fit_flow(Dense(np.ones((1, 2001))), [1.0], method="inverse-free", end=1)
    with pytest.raises(NotConverged, match="no solution meets"):
        fit_flow(Dense(np.ones((2, 1))), [1.0, 2.0], noise=0.01)
    with pytest.raises(NotConverged, match="diverges"):
        fit_flow(Dense(K), np.ones(12), integrator="euler", step=5, end=1000)
    with pytest.raises(NotConverged, match="end time"):
        fit_flow(Dense(K), np.ones(12), noise=1e-3, end=1)
    for epsilon in ((1, 2), -1.0, lambda t: 1 - t):
        with pytest.raises(InputError):
            fit_flow(Dense(K), np.ones(12), epsilon=epsilon, end=5)
