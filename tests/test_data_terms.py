"""Huber's and Poisson's data terms, and readings that are intervals."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import LinearConstraint, minimize
from scipy.special import huber, kl_div
from support import SELF, Dense, bump_error, relative, scattered, square, synthetic, table

import fem_inverse as fi
from fem_inverse.fitting.data_terms import DataTerm, Poisson
from fem_inverse.models.spect import phantom
from fem_inverse.solvers.setting import Setting

TIMES = np.linspace(0, 1, 20)
K = np.exp(-((np.linspace(0, 1, 30)[:, None] - TIMES) ** 2) / 0.01)
TRUTH = 1 + 6 * (np.abs(TIMES - 0.6) < 0.2)
COUNTS = np.random.default_rng(0).poisson(K @ TRUTH).astype(float)
# Below a detection limit, above a range, and one between two marks.
LOW, HIGH = np.where(COUNTS < 4, 0, np.minimum(COUNTS, 22)), np.where(COUNTS > 22, np.inf, np.maximum(COUNTS, 4))
LOW[12], HIGH[12] = COUNTS[12] - 3, COUNTS[12] + 3
COSTS = {
    "l2": lambda y, mu: (y - mu) ** 2 / 2,
    fi.Huber(1.5): lambda y, mu: huber(1.5, y - mu),
    "poisson": kl_div,
}


@pytest.mark.parametrize("term", [DataTerm(), fi.Huber(1.5), Poisson()])
@given(st.integers(0, 999), st.booleans())
def test_the_weights_of_a_term_give_its_gradient(term, seed, intervals):
    rng = np.random.default_rng(seed)
    with Dense(K) as model:
        setting = Setting(model, fi.Between(LOW, HIGH) if intervals else COUNTS, rng.uniform(0.5, 2, 30))
    fitted, step = COUNTS + rng.normal(0, 3, 30), 1e-6 * rng.normal(size=30)
    change = (term.misfit(setting, fitted + step) ** 2 - term.misfit(setting, fitted - step) ** 2) / 4
    slope = -setting.weights * term.factors(setting, fitted) * setting.residual(fitted) / setting.errors
    assert change == pytest.approx(slope @ step, rel=1e-4)


@pytest.mark.parametrize("bent", [False, True])
@pytest.mark.parametrize("intervals", [False, True])
@pytest.mark.parametrize("term", COSTS)
def test_the_minimiser_is_scipys(term, intervals, bent):
    low, high = (LOW, HIGH) if intervals else (COUNTS, COUNTS)

    def forward(x):
        return K @ (x + bent * x**2 / 10)

    def objective(x):
        return COSTS[term](np.clip(forward(x), low, high), forward(x)).mean() + 0.01 * x @ x / 2

    expected = minimize(objective, TRUTH, bounds=[(0.5, 5)] * 20, options={"ftol": 1e-15, "gtol": 1e-9})
    with fi.ArrayOperator(forward, lambda x: K * (1 + x / 5), K.shape, comm=SELF) if bent else Dense(K) as model:
        result = fi.fit(model, fi.Between(low, high), term=term, alpha=0.01, lower=0.5, upper=5)
    assert objective(result.solution) == pytest.approx(expected.fun, rel=3e-5)
    assert relative(result.solution, expected.x) < 0.02


def test_the_largest_distance_from_intervals_is_scipys():
    rows, ends = np.c_[np.r_[K, -K], np.ones(60)], np.r_[LOW, -HIGH]
    expected = minimize(
        lambda v: (v[-1] ** 2 + 0.01 * v[:-1] @ v[:-1]) / 2,
        np.r_[TRUTH, 20],
        constraints=LinearConstraint(rows[np.isfinite(ends)], ends[np.isfinite(ends)]),
        options={"ftol": 1e-12, "maxiter": 500},
    )
    with Dense(K) as model:
        result = fi.fit_linf(model, fi.Between(LOW, HIGH), alpha=0.01)
    assert relative(result.solution, expected.x[:-1]) < 1e-3
    assert result.residual_max == pytest.approx(expected.x[-1], rel=1e-4)


@pytest.mark.parametrize("prior", ["l2", "h1", "tv", "l1"])
def test_expectation_maximisation_honours_the_prior(prior):
    with fi.as_operator(K, comm=SELF) as model:
        options = {"prior": prior, "alpha": 1e-4 if prior == "h1" else 0.02, "upper": 6.0}
        expected = fi.fit(model, fi.Between(LOW, HIGH), term="poisson", lower=0, **options)
        found = fi.fit_em(model, fi.Between(LOW, HIGH), iterations=400, **options)
    values = [
        each.details["misfit"] ** 2 + each.alpha * each.details["solution_norm"] ** 2 for each in (found, expected)
    ]
    assert values[0] == pytest.approx(values[1], rel=2e-3) and found.solution.max() <= 6


def test_expectation_maximisation_takes_the_models_own_prior():
    points = scattered(40)
    with (
        fi.SourceProblem(square(8, SELF), points) as plain,
        fi.SourceProblem(square(8, SELF), points, prior="tv") as sharp,
    ):
        counts = np.random.default_rng(1).poisson(3e4 * synthetic(points))
        without, own = (fi.fit_em(model, counts, iterations=40) for model in (plain, sharp))
        assert "prior" not in without.details and own.details["prior"] == "tv"
        assert relative(fi.fit_em(plain, counts, iterations=40, prior="tv").solution, own.solution) < 1e-9
        assert relative(own.solution, without.solution) > 0.05


@pytest.mark.slow
def test_total_variation_sharpens_a_scan():
    (activity, mu), exact = (
        phantom.rasterised(phantom.torso(), 40, 10.0),
        phantom.projected(phantom.torso(), np.arange(40) * 9.0, 40, 10.0),
    )
    gain = 1e5 / exact.counts.sum()
    scan, activity = replace(exact, counts=np.random.default_rng(0).poisson(gain * exact.counts)), gain * activity
    with fi.SpectProblem(scan, mu, comm=SELF) as model:
        errors = [
            np.linalg.norm(fi.fit_em(model, scan.counts, prior=p).solution - activity.ravel()) for p in (None, "tv")
        ]
    assert errors[1] < 0.9 * errors[0]


@pytest.fixture(scope="module")
def site():
    points = scattered(120)
    exact = synthetic(points)
    with fi.SourceProblem(square(14, SELF), points) as model:
        yield model, exact + 0.01 * exact.max() * np.random.default_rng(2).normal(size=120)


@pytest.mark.parametrize("known", [False, True])
def test_huber_outlasts_a_tenth_of_gross_errors(site, known):
    model, values = site
    spoilt = values + values.max() * np.where(np.arange(120) % 10, 0, np.random.default_rng(3).normal(0.3, 0.5, 120))
    clean, robust = (
        fi.fit_l2(model, values),
        fi.fit(model, spoilt, term="huber", noise=0.01 * values.max() * known or None),
    )
    assert bump_error(robust) < 1.3 * bump_error(clean) < 0.6 * bump_error(fi.fit_l2(model, spoilt))


@pytest.mark.parametrize("term", ["l2", "linf"])
@pytest.mark.usefixtures("no_pictures")
def test_intervals_do_better_than_their_limits(site, term, tmp_path):
    model, values = site
    least, most = np.quantile(values, [0.5, 0.93])
    shown = values.clip(least, most)
    readings = fi.Between(np.where(values < least, -np.inf, shown), np.where(values > most, np.inf, shown))
    result = fi.fit(model, readings, term=term)
    assert bump_error(result) < 0.6 * bump_error(fi.fit(model, shown, term=term))
    result.save(tmp_path)
    assert np.array_equal(table(tmp_path / "fit.csv")["low"], readings.low)
    if term == "l2":
        plain = fi.fit_l2(model, values, alpha=result.alpha)
        assert np.all(fi.laplace(result, noise=1.0).deviation >= fi.laplace(plain, noise=1.0).deviation * (1 - 1e-9))


def test_a_guaranteed_interval_widens_with_the_readings():
    with Dense(K) as model:
        exact, low = K @ TRUTH, np.where(np.arange(30) == 3, -np.inf, K @ TRUTH - 0.4)
        wide = fi.guaranteed_interval(fi.fit_linf(model, fi.Between(low, exact + 0.4), noise=0.1, lower=0), np.ones(20))
        same = fi.fit_linf(model, np.where(np.isinf(low), np.nan, exact), noise=0.5, lower=0)
        expected = fi.guaranteed_interval(same, np.ones(20))
    assert (wide.lower, wide.upper) == pytest.approx((expected.lower, expected.upper), rel=1e-5)


def test_intervals_that_the_guess_meets_or_that_mean_nothing():
    with Dense(K) as model:
        for term in ("l2", "linf", "huber"):
            result = fi.fit(model, fi.Between(-np.inf, 1 + COUNTS), term=term)
            assert not result.solution.any() and "guess already meets" in result.warnings[0]
        for low, high in ((2.0, 1.0), (np.nan, 1.0), (np.inf, np.inf)):
            with pytest.raises(fi.InputError, match="each interval"):
                fi.fit_l2(model, fi.Between(low, high))
        with pytest.raises(fi.InputError, match="readings that are numbers"):
            fi.fit_flow(model, fi.Between(LOW, HIGH))
