"""The Laplace approximation and the ranking of positions, against dense algebra. All readings are synthetic."""

import numpy as np
import pytest
from support import SELF, WORLD, Dense, bump, dense_matrices, likeliest_alpha, relative, scattered, square

from fem_inverse import (
    CoefficientProblem,
    HalfSpace,
    HeatProblem,
    InputError,
    SourceProblem,
    fit_l2,
    fit_linf,
    fit_nonlinear,
    laplace,
    rank_positions,
)
from fem_inverse.uncertainty import gaussian, posterior

POINTS, NOISE = scattered(30), 2e-4
SPOTS = np.vstack([scattered(11, 5), scattered(11, 5) + 0.004])


def noisy(model, truth=bump, noise=NOISE):
    return model(model.domain.vector(truth)) + noise * model.range.random(1)


def covariance(K, M, alpha, noise, errors=1.0):
    K = K / np.reshape(errors, (-1, 1))
    return noise**2 * np.linalg.inv(K.T @ K + len(K) * alpha * M)


def differences(model, x):
    steps = 1e-5 * np.eye(len(x))
    return np.column_stack([model(x + step) - model(x - step) for step in steps]) / 2e-5


@pytest.mark.parametrize("prior", ["l2", "h1"])
def test_the_variance_matches_a_dense_inverse(prior):
    errors = NOISE * np.linspace(1, 3, len(POINTS))
    with SourceProblem(square(10, SELF), POINTS, prior=prior, velocity=(2, 1)) as model:
        values = noisy(model)
        values[4] = np.nan
        result = fit_l2(model, values, errors=errors)
        K, M = dense_matrices(model)
        expected = np.diag(covariance(K[result.used], M, result.alpha, 1.0, errors[result.used]))
        assert laplace(result).deviation ** 2 == pytest.approx(expected, rel=1e-8)
        assert any("white noise" in warning for warning in result.warnings) == (prior == "l2")
        excess = laplace(result, rank=2).deviation ** 2 / expected - 1
        assert excess.min() > -1e-8 and excess.max() > 0.1
        assert "too large" in result.warnings[-1]


@pytest.mark.parametrize(("left_out", "warns"), [(0.03, True), (0.003, False)])
def test_a_rank_that_adds_a_percent_to_a_variance_gets_a_warning(left_out, warns):
    with Dense(np.diag([10, left_out**0.5])) as model:
        result = fit_l2(model, [1.0, 1.0], alpha=0.5)
        assert laplace(result, noise=1.0, rank=1).deviation[1] == pytest.approx(1)
    assert any("too large" in warning for warning in result.warnings) == warns


def test_a_nonlinear_model_is_linearised_at_its_solution():
    with CoefficientProblem(square(6, SELF), POINTS, source=1.0) as model:
        result = fit_nonlinear(model, noisy(model), noise=NOISE, lower=-5)
        J, M = differences(model, result.solution), model.domain.gram(np.eye(model.domain.size))
        expected = np.diag(covariance(J, M, result.alpha, NOISE))
        assert laplace(result).deviation ** 2 == pytest.approx(expected, rel=1e-6)
        assert "ignores the bounds" in result.warnings[-1]


def test_many_readings_are_sketched_to_a_low_rank():
    with SourceProblem(square(20, SELF), scattered(1600), prior="h1") as model:
        result = fit_l2(model, noisy(model), alpha=1e-8)
        found = laplace(result, noise=NOISE)
        excess = found.deviation**2 / np.diag(covariance(*dense_matrices(model), 1e-8, NOISE)) - 1
    assert len(found.eigenvalues) < 200 and excess.min() > -1e-9 and excess.max() < 0.01


def test_samples_have_the_posterior_covariance(monkeypatch):
    with SourceProblem(square(7, SELF), POINTS, prior="h1") as model:
        result = fit_l2(model, noisy(model), noise=NOISE)
        found, expected = laplace(result), covariance(*dense_matrices(model), result.alpha, NOISE)
        # With unit vectors for noise, the samples are the columns of the covariance's root.
        monkeypatch.setattr(gaussian, "white_noise", lambda space, _: np.eye(space.size))
        root = np.array(found.samples(range(model.domain.size))) - result.solution
    assert np.linalg.eigvals(np.linalg.solve(expected, root.T @ root)).real == pytest.approx(1, abs=2e-4)


def test_a_heat_record_of_high_rank_is_sampled(monkeypatch):
    # The newest reading comes first, and some are missing.
    with HeatProblem(np.arange(120.0)[::-1], [1.0], HalfSpace(0.5), comm=SELF) as model:
        values = model.range.gather(noisy(model, lambda t: np.sin(t / 3), 0.01))
        values[10:14] = np.nan
        result, (K, M) = fit_l2(model, values, noise=0.01), dense_matrices(model)
        expected = np.diag(covariance(K[result.used], M, result.alpha, 0.01)) ** 0.5
        assert laplace(result).deviation == pytest.approx(expected, rel=1e-7)
        assert not result.warnings
        monkeypatch.setattr(posterior, "_MOST_COLUMNS", 64)
        errors = laplace(result).deviation / expected - 1
    facts = result.details["uncertainty"]
    assert facts["rank"] is None and abs(errors.mean()) < 0.015
    assert errors.std() == pytest.approx(facts["sampling_error"], rel=0.3)


def test_draws_from_the_prior_lie_within_two_deviations_as_often_as_they_should():
    random = np.random.default_rng(0)
    K, hits = random.normal(size=(60, 40)) * 0.8 ** np.arange(40), []
    with Dense(K) as model:
        for _ in range(50):
            truth = random.normal(size=40)
            result = fit_l2(model, K @ truth + 0.1 * random.normal(size=60), alpha=0.1**2 / 60)
            hits.append(np.abs(result.solution - truth) < 2 * laplace(result).deviation)
    assert np.mean(hits) == pytest.approx(0.95, abs=0.02)


@pytest.mark.parallel
@pytest.mark.parametrize("sketched", [False, True])
def test_ranks_and_units_change_nothing(monkeypatch, sketched):
    if sketched:
        monkeypatch.setattr(posterior, "_MOST_COLUMNS", 64)
    points, found = scattered(80), []
    for comm, side, unit in ((SELF, 1.0, 1.0), (WORLD, 1000.0, 1e-4)):
        with SourceProblem(square(9, comm, side), side * points, prior="h1", diffusion=side**2) as model:
            values = unit * noisy(model, lambda x, side=side: bump(x / side), 10 * NOISE)
            result = fit_l2(model, values, alpha=1e-6 / side**2)
            spread, ranking = laplace(result), rank_positions(result, side * SPOTS)
            assert result.details["uncertainty"]["rank"] == (64 if sketched else 80)
            order = np.argsort(model.domain.gather(model.domain.labels()))
            fields = [model.domain.gather(x)[order] / unit for x in (spread.deviation, spread.sample(3))]
            found.append([*fields, ranking.order, ranking.gain / unit**2])
    assert max(map(relative, *found)) < 1e-6


def greedy(prior, rows, weights):
    """By inverting the precision afresh for every choice. `rows` has a block for each candidate."""
    precision, order, gains = np.linalg.inv(prior), [], []
    for _ in rows:
        now = weights @ np.diag(np.linalg.inv(precision))
        gain = np.array([now - weights @ np.diag(np.linalg.inv(precision + J.T @ J)) for J in rows])
        gain[order] = -1
        order.append(gain.argmax())
        gains.append(gain)
        precision += rows[order[-1]].T @ rows[order[-1]]
    return order, np.max(gains, axis=1), gains[0][order]


@pytest.mark.parametrize("experiments", [0, 2])
def test_the_ranking_matches_brute_force(experiments):
    def build(points):
        if experiments:
            boundaries = [{"boundary": 0.0}, {"xmin": 0.0, "xmax": 0.1}]
            return CoefficientProblem(square(5, SELF), points, source=1.0, dirichlet=boundaries)
        return SourceProblem(square(7, SELF), points, prior="h1", velocity=(2, 1))

    with build(POINTS[:8]) as model, build(SPOTS) as elsewhere:
        result = (fit_nonlinear if experiments else fit_l2)(model, noisy(model), noise=NOISE)
        ranking, space = rank_positions(result, SPOTS), model.domain
        now = covariance(differences(model, result.solution), space.gram(np.eye(space.size)), result.alpha, NOISE)
        rows = differences(elsewhere, result.solution).reshape(len(SPOTS), -1, space.size) / NOISE
    order, gains, alone = greedy(now, rows, space.weights / space.weights.sum())
    assert ranking.order.tolist() == order
    assert ranking.gain == pytest.approx(gains, rel=1e-5) and ranking.gain_alone == pytest.approx(alone, rel=1e-5)
    # Each spot has a twin beside it, which is nearly as good alone but adds little.
    assert len(set(ranking.order[:3] % 11)) == 3


def test_after_a_bounded_fit_the_ranking_takes_the_noise_as_uniform():
    with (
        SourceProblem(square(7, SELF), POINTS, prior="h1") as model,
        SourceProblem(square(7, SELF), SPOTS, prior="h1") as elsewhere,
    ):
        values, deviation, (K, M) = noisy(model), NOISE / 3**0.5, dense_matrices(model)
        ranking = rank_positions(fit_linf(model, values, noise=NOISE), SPOTS, noise=NOISE)
        now = covariance(K, M, likeliest_alpha(K, M, values, deviation), deviation)
        rows, weights = dense_matrices(elsewhere)[0][:, None] / deviation, model.domain.weights
    assert ranking.gain == pytest.approx(greedy(now, rows, weights / weights.sum())[1], rel=0.03)


def test_what_has_no_variance_is_refused():
    with SourceProblem(square(6, SELF), POINTS) as model:
        values = noisy(model)
        bounded = fit_linf(model, values, noise=NOISE)
        on_the_boundary = rank_positions(bounded, [[0.0, 0.5], [0.5, 0.5]])
        assert on_the_boundary.order.tolist() == [1, 0] and on_the_boundary.gain[0] > on_the_boundary.gain[1] == 0
        for call, message in (
            (lambda: laplace(bounded), "least-squares"),
            (lambda: laplace(fit_l2(model, values, noise=1.0)), "prior guess"),
            (lambda: laplace(fit_l2(model, values), rank=0), "rank"),
            (lambda: laplace(fit_l2(model, values)).sample(-1), "seed"),
            (lambda: rank_positions(bounded, [[2.0, 2.0]]), "outside"),
            (lambda: rank_positions(bounded, scattered(2001)), "list fewer"),
        ):
            with pytest.raises(InputError, match=message):
                call()


@pytest.mark.parallel
def test_a_heat_mean_integrates_the_history():
    times = np.datetime64("2024-05-01") + np.arange(40) * np.timedelta64(60, "s")
    with HeatProblem(times, [0.01], HalfSpace(1e-6)) as model:
        kinked = model.domain.vector(lambda t: np.abs(t - 600))
        found = WORLD.allreduce(model.mean("2024-05-01T00:04:10", times[20]) @ kinked)
        assert found == pytest.approx((350**2 + 600**2) / 2 / 950, rel=1e-12)
        with pytest.raises(InputError, match="within the record"):
            model.mean(times[3], "2024-05-02")
