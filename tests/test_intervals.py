"""Guaranteed intervals, against HiGHS and against the truth. Their guarantee is for truths on the model's own mesh."""

import numpy as np
import pytest
from scipy.optimize import linprog
from support import SELF, WORLD, Dense, bump, dense_matrices, scattered, square

from fem_inverse import HalfSpace, HeatProblem, InputError, SourceProblem, fit_l2, fit_linf
from fem_inverse.uncertainty.intervals import guaranteed_interval


def by_highs(K, data, noise, quantity, lower, upper):
    limits = {"A_ub": np.r_[K, -K] / noise, "b_ub": np.r_[data, -data] / noise + 1, "bounds": (lower, upper)}
    found = [linprog(sign * quantity, **limits) for sign in (1, -1)]
    return [sign * (-np.inf if each.status == 3 else each.fun) for sign, each in zip((1, -1), found, strict=True)]


@pytest.mark.slow
def test_two_hundred_intervals_hold_the_truth_and_their_ends_are_attained():
    rng, finite = np.random.default_rng(0), 0
    for trial in range(200):
        if trial % 20 == 0:
            with SourceProblem(square(4, SELF), scattered(rng.integers(4, 30), trial), velocity=(2, -1)) as source:
                K, weights, places = dense_matrices(source)[0], source.domain.weights, source.domain.points
        truth = rng.uniform(0, 1, len(weights)) * (rng.random(len(weights)) < 0.6)
        noise, upper = np.abs(K @ truth).max() * 10 ** rng.uniform(-3, -1), rng.choice([1.0, 2.0, None])
        values = K @ truth + noise * rng.uniform(-1, 1, len(K))
        quantity = weights * (np.linalg.norm(places - rng.uniform(0.3, 0.7, 2), axis=1) < 0.35)
        with Dense(K, weights) as model:
            result = fit_linf(model, values, noise=noise, lower=0, upper=upper, keep_outliers=True)
            found = guaranteed_interval(result, quantity)
        assert 0 <= found.lower <= quantity @ truth <= found.upper
        assert [found.lower, found.upper] == pytest.approx(by_highs(K, values, noise, quantity, 0, upper), abs=1e-5)
        for end, x in ((found.lower, found.least), (found.upper, found.greatest)):
            if np.isfinite(end):
                finite += 1
                assert quantity @ x == pytest.approx(end, abs=1e-5)
                assert np.abs(K @ x - values).max() <= noise * (1 + 1e-5)
                assert 0 <= x.min() <= x.max() <= (upper or np.inf)
    assert finite > 350


def test_the_multipliers_prove_the_ends():
    rng = np.random.default_rng(1)
    K, quantity = rng.normal(size=(6, 10)), rng.normal(size=10)
    values, errors = K @ rng.random(10), rng.uniform(0.01, 0.1, 6)
    with Dense(K) as model:
        found = guaranteed_interval(fit_linf(model, values, errors=errors, lower=0, upper=1), quantity)
    for sign, q, end in zip((1, -1), found.duals, (found.lower, found.upper), strict=True):
        proved = q @ values - np.abs(q) @ errors + np.minimum(sign * quantity - K.T @ q, 0).sum()
        assert sign * proved == pytest.approx(end, rel=1e-10)
    assert found.gap < 1e-6
    assert "times its stated error" in found.assumptions[0]


def test_an_end_that_the_readings_leave_open_is_infinite():
    K = np.array([[1.0, 1.0, 0.0], [0.0, 1.0, 0.0]])
    with Dense(K) as model:
        free, positive = (fit_linf(model, [3.0, 1.0], noise=0.1, lower=lower) for lower in (None, 0))
        for result, quantity, ends in (
            (free, [1, 0, 0], (1.8, 2.2)),
            (free, [1, 0, 1], (-np.inf, np.inf)),
            (positive, [1, 0, 1], (1.8, np.inf)),
        ):
            found = guaranteed_interval(result, quantity)
            assert (found.lower, found.upper) == pytest.approx(ends, abs=1e-4)
        assert found.greatest is None
        assert guaranteed_interval(positive, [0, 0, 1]).lower == 0
        with pytest.raises(InputError, match="L∞ fit"):
            guaranteed_interval(fit_l2(model, [3.0, 1.0], noise=0.1), [1, 0, 0])
        with pytest.raises(InputError, match="no solution within the bounds"):
            guaranteed_interval(fit_linf(model, [3.0, 1.0], alpha=1.0, upper=0.5), [1, 0, 0], noise=0.1)


def test_rounded_readings_are_each_within_half_a_step():
    with Dense(np.eye(12)) as model:
        found = guaranteed_interval(fit_linf(model, np.arange(12) / 10, alpha=1e-6), np.eye(12)[3])
    assert (found.lower, found.upper) == pytest.approx((0.25, 0.35), abs=1e-5)
    # The solution spans 1.1, and what has no bound is sought ten thousand times as far.
    assert "within 1.1e+04 of the fitted solution" in found.assumptions[-1]


@pytest.mark.parallel
def test_a_region_s_emission_on_any_ranks():
    points, ends = scattered(150), []
    for comm in (SELF, WORLD):
        with SourceProblem(square(8, comm), points) as model:
            truth, quantity = model.domain.vector(bump), model.domain.weights * (model.domain.points[:, 0] > 0.45)
            values = np.round(model.range.gather(model(truth)), 4)
            found = guaranteed_interval(fit_linf(model, values, lower=0, upper=1), quantity)
            assert found.lower < comm.allreduce(quantity @ truth) < found.upper
            ends.append((found.lower, found.upper))
    assert ends[0] == pytest.approx(ends[1], rel=1e-6)


def test_the_mean_surface_temperature_of_a_shuffled_log():
    times = np.random.default_rng(0).permutation(np.arange(120) * 600.0)
    with HeatProblem(times, [0.03], HalfSpace(5e-7), comm=SELF) as model:
        truth, hours = model.domain.vector(lambda t: 15 + 5 * np.sin(t / 9000)), model.domain.points[:, 0] / 3600
        quantity = (abs(hours - 10) <= 1) / np.sum(abs(hours - 10) <= 1)
        result = fit_linf(model, np.round(model.range.gather(model(truth)), 1), noise=0.05, lower=0, upper=30)
        found, data = guaranteed_interval(result, quantity), result.measured - model.background
        ends = by_highs(dense_matrices(model)[0], data, 0.05, quantity, 0, 30)
    assert (found.lower, found.upper) == pytest.approx(ends, abs=1e-4)
    assert found.lower < quantity @ truth < found.upper
