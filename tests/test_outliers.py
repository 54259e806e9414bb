"""Setting outliers aside, for each model that uses the L∞ fit."""

import clason_heat
import numpy as np
import pytest
from support import SELF, WORLD, Dense, bump_error, rounded, scattered, square, synthetic

from fem_inverse import HalfSpace, HeatProblem, SourceProblem, fit_linf

BOUND = 0.3 * 0.079387


@pytest.fixture(scope="module")
def heat():
    with clason_heat.paper_model() as model:
        yield model


def has_tail_warning(result):
    return any("--fit l2" in warning for warning in result.warnings)


@pytest.mark.slow
def test_one_percent_of_outliers_costs_little_and_clean_data_lose_none(heat):
    errors = []
    for seed in range(25):
        rng, data = np.random.default_rng(seed), heat(clason_heat.TRUTH) + clason_heat.noise(heat, 0.3, seed)
        clean, bad = fit_linf(heat, data), rng.choice(300, 3, replace=False)
        data[bad] += rng.choice([-1, 1], 3) * rng.uniform(3, 10, 3) * BOUND
        spoilt = fit_linf(heat, data)
        assert (clean.details["outliers"], clean.warnings) == ([], [])
        assert set(spoilt.details["outliers"]) <= set(bad)
        errors.append([clason_heat.error(r) for r in (clean, spoilt, fit_linf(heat, data, keep_outliers=True))])
    clean, spoilt, kept = np.mean(errors, axis=0)
    assert spoilt <= 1.25 * clean < kept


def test_gaussian_noise_loses_no_reading_but_gets_a_hint(heat):
    for seed in range(10):
        result = fit_linf(heat, heat(clason_heat.TRUTH) + 0.01 * np.random.default_rng(seed).normal(size=300))
        assert result.details["outliers"] == [] and has_tail_warning(result)


@pytest.mark.parametrize("size", [30, 1e6])
@pytest.mark.parametrize("noise", [None, BOUND])
def test_a_wild_reading_takes_no_neighbour_with_it(heat, size, noise):
    data = heat(clason_heat.TRUTH) + clason_heat.noise(heat, 0.3, 0)
    data[[0, 150, 151]] += size * BOUND
    assert fit_linf(heat, data, noise=noise).details["outliers"] == [0, 150, 151]


def waves(count):
    """A model of few unknowns, and readings that it meets exactly."""
    K = np.cos(np.outer(np.linspace(0, np.pi, count), np.arange(5)))
    return Dense(K), K @ [1, 0.3, -0.2, 0.1, 0.05]


@pytest.mark.parametrize(
    ("count", "size", "noise", "bound", "found"),
    [
        (8, 0.5, 1e-3, None, True),
        (12, 0.5, 1e-3, None, False),  # more than one in twenty are not a few
        (1, 0.01, 1e-6, None, True),
        (1, 0.001, 1e-6, None, False),  # so small a miss may be the model's own
        (1, 0.025, 1e-4, 0.01, True),
        (1, 0.012, 1e-4, 0.01, False),
    ],
)
def test_what_counts_as_an_outlier(count, size, noise, bound, found):
    (model, values), rng = waves(200), np.random.default_rng(0)
    values, bad = values + noise * rng.uniform(-1, 1, 200), np.arange(count) * 11 + 20
    values[bad] += size * (-2.0) ** np.arange(count)
    with model:
        assert fit_linf(model, values, alpha=1e-6, noise=bound).details["outliers"] == (bad.tolist() if found else [])


@pytest.mark.slow
def test_noise_with_an_exponential_tail_seldom_loses_a_reading():
    model, exact = waves(400)
    with model:
        draws = exact + 0.01 * np.random.default_rng(0).laplace(size=(60, 400))
        assert sum(bool(fit_linf(model, values, alpha=1e-3).details["outliers"]) for values in draws) <= 6


@pytest.mark.slow
@pytest.mark.parametrize("count", [25, 60, 200])
def test_clean_sensors_near_a_sharp_source_are_kept(count):
    for seed in range(6):
        points = scattered(count, seed)
        exact = synthetic(points)
        with SourceProblem(square(24, SELF), points) as model:
            noisy = exact + 0.02 * exact.max() * model.range.random(seed)
            for values in (exact, noisy, rounded(exact, 8)[0], rounded(exact, 300)[0]):
                assert fit_linf(model, values).details["outliers"] == []


@pytest.mark.parallel
@pytest.mark.parametrize("count", [150, 2000])
def test_a_faulty_sensor_is_found_on_any_ranks(count):
    points = scattered(count)
    values, step = rounded(synthetic(points), 20)
    values[[17, 90]] += np.array([5, -7]) * step
    with SourceProblem(square(24, WORLD), points) as model:
        result = fit_linf(model, values)
        assert result.details["outliers"] == [17, 90]
        assert result.residual_max < step
        assert bump_error(result) < 0.35


def test_a_wild_reading_in_a_log_is_the_same_as_a_missing_one():
    t = np.arange(400) * 1800.0
    values, solutions = np.round(10 + 2 * np.sin(2 * np.pi * t / 86400) + t / 5e5, 1), []
    with HeatProblem(t, 0.1, HalfSpace(5e-7)) as model:
        for fault in (np.nan, 6553.57):
            values[200] = fault
            solutions.append(fit_linf(model, values).solution)
    assert solutions[1] == pytest.approx(solutions[0], abs=1e-6)
