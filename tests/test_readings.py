"""What an array of readings means, and what is decided from it, does not depend on the ranks. All are synthetic."""

import numpy as np
import pytest
from support import SELF, WORLD, assert_same_field, bump, dense_matrices, readings, scattered, square, synthetic

import fem_inverse as fi
from fem_inverse.fitting.neighbours import nearest_values

SECONDS = np.arange(60) * 900.0


def wave(x):
    return 15 + 3 * np.sin(np.maximum(x[0], 0) / 6000)


@pytest.mark.parallel
@pytest.mark.parametrize("depths", [[0.03], [0.05, 0.02]])
@pytest.mark.parametrize("order", [np.arange(60)[::-1], np.random.default_rng(0).permutation(60)], ids=["back", "any"])
def test_a_heat_record_means_the_same_in_any_order(depths, order):
    with fi.HeatProblem(SECONDS, depths, fi.HalfSpace(5e-7), initial=15, comm=SELF) as model:
        table = model(wave(model.domain.points.T)).reshape(60, -1)
        expected = model.history(fi.fit_l2(model, table, alpha=1e-11).solution)
    assert expected[10:-5] == pytest.approx(wave([SECONDS])[10:-5], abs=0.02)
    with fi.HeatProblem(SECONDS[order], depths, fi.HalfSpace(5e-7), initial=15) as model:
        own = model(wave(model.domain.points.T))
        assert model.range.gather(own) == pytest.approx(table[order].ravel())
        for values in (own, model.range.gather(own), table[order]):
            result = fi.fit_l2(model, values, alpha=1e-11)
            assert model.history(result.solution) == pytest.approx(expected[order]) and not result.warnings


@pytest.mark.parallel
def test_the_users_messages_pass_a_heat_model_by():
    following, previous = (WORLD.rank + 1) % WORLD.size, (WORLD.rank - 1) % WORLD.size
    pending = [WORLD.Isend(np.full(1, 1e9), rank) for rank in (following, previous)]
    with fi.HeatProblem(SECONDS, 0.03, fi.HalfSpace(5e-7)) as model:
        assert readings(model, 15.0) == pytest.approx(15)
        assert fi.fit_linf(model, wave([SECONDS]), noise=0.1).residual_max < 0.101
    for rank in (previous, following):
        WORLD.Recv(message := np.zeros(1), rank)
        assert message == 1e9
    pending[0].Waitall(pending)


@pytest.mark.parallel
def test_two_experiments_one_after_the_other_are_questioned():
    sides = [{"xmin": 0, "xmax": 1}, {"ymin": 0, "ymax": 1}]
    with fi.CoefficientProblem(square(6), scattered(30), dirichlet=sides) as model:
        table = readings(model, bump).reshape(30, 2)
        for values, doubtful in ((table, False), (table.ravel(), False), (table.T.ravel(), True)):
            warnings = fi.fit_nonlinear(model, values, alpha=1.0).warnings
            assert any("came as a flat array" in warning for warning in warnings) == doubtful
        with pytest.raises(fi.InputError, match=r"readings of shape \(30, 2\)"):
            fi.fit_nonlinear(model, table.T, alpha=1.0)


@pytest.mark.parallel
def test_too_few_readings_are_not_taken_for_a_ranks_share():
    with fi.SourceProblem(square(6), scattered(60)) as model:
        for count in (20, 30):
            with pytest.raises(fi.InputError, match="expected 60 values"):
                fi.fit_l2(model, synthetic(scattered(count)), alpha=1e-5)
    if WORLD.size > 1:
        with pytest.raises(fi.InputError, match="different points"):
            fi.SourceProblem(square(6), scattered(9, WORLD.rank))
        with pytest.raises(fi.InputError, match="different times"):
            fi.HeatProblem(SECONDS + WORLD.rank, 0.03, fi.HalfSpace(5e-7))


@pytest.mark.parallel
def test_masked_readings_are_missing_and_spans_of_time_keep_their_unit():
    masked = np.ma.masked_equal(np.r_[wave([SECONDS])[:-1], -9999], -9999)
    with fi.HeatProblem(SECONDS, 0.03, fi.HalfSpace(5e-7)) as model:
        expected = fi.fit_l2(model, masked.filled(np.nan), alpha=1e-5).solution
    with fi.HeatProblem((SECONDS / 60).astype("timedelta64[m]"), 0.03, fi.HalfSpace(5e-7)) as model:
        assert fi.fit_l2(model, masked, alpha=1e-5).solution == pytest.approx(expected)


@pytest.mark.parallel
@pytest.mark.parametrize("count", [11, 200])
def test_neighbours_are_found_across_ranks(count):
    points, mine = scattered(count, 4), np.array_split(np.arange(count), WORLD.size)[WORLD.rank]
    points = points[np.argsort(points[:, 0])]
    expected = np.linalg.norm(points[mine, None] - points, axis=2).argsort()[:, 1:7]
    assert np.array_equal(nearest_values(WORLD, points[mine], 1.0 * mine, 6), expected)


@pytest.mark.parallel
@pytest.mark.parametrize("size", [2.5, 3.5, 5])
def test_a_borderline_outlier_is_judged_alike_on_any_ranks(size):
    points, found = scattered(1600), []
    exact = synthetic(points)
    bound = 0.01 * exact.max()
    values = exact + bound * np.random.default_rng(1).uniform(-1, 1, 1600)
    values[700] = exact[700] + size * bound
    for comm in (SELF, WORLD):
        with fi.SourceProblem(square(16, comm), points) as model:
            result = fi.fit_linf(model, values)
            found.append((result.details["outliers"], model.range.gather(result.fitted)))
    assert found[0][0] == found[1][0] and (size < 5 or found[0][0] == [700])
    assert_same_field(found[0][1], found[1][1], 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["matrix", "bounded", "nonlinear", "flow", "sensors"])
def test_the_true_noise_is_met_although_its_sample_scatters(kind):
    """With far more readings than unknowns, the best fit's RMS residual is above the deviation half of the time."""
    K, truth = np.random.default_rng(0).normal(size=(200, 5)), np.linspace(1, 2, 5)
    fit = {"nonlinear": fi.fit_nonlinear, "flow": fi.fit_flow}.get(kind, fi.fit_l2)
    options = {"bounded": {"lower": 0.0}}.get(kind, {})
    if kind == "sensors":
        model = fi.SourceProblem(square(6, SELF), scattered(400))
        truth = model.domain.vector(bump)
    else:
        model = fi.as_operator(K, comm=SELF)
    with model:
        exact, above = model(truth), 0
        noise = 0.02 * np.abs(exact).max()
        for seed in range(30 if fit is fi.fit_l2 else 8):
            values = exact + noise * np.random.default_rng(seed).normal(size=len(exact))
            result = fit(model, values, noise=noise, **options)
            above += result.residual_rms > 1.001 * noise
            assert np.sqrt(np.mean((result.fitted - exact) ** 2)) < 0.7 * noise
        assert above > 0
        with pytest.raises(fi.NotConverged, match="noise level"):
            fit(model, values, noise=0.7 * noise, **options)


def test_the_deviation_for_a_field_on_a_graded_mesh_is_that_of_the_manual():
    mesh = square(7, SELF)
    mesh.geometry.x[:] = mesh.geometry.x**2
    with fi.SourceProblem(mesh, prior="h1") as model:
        result = fi.fit_l2(model, model(model.domain.vector(bump)), alpha=1e-6)
        K, M = dense_matrices(model)
        expected = 1e-3**2 * np.linalg.inv(K.T @ K + len(K) * 1e-6 * M).diagonal()
        assert fi.laplace(result, noise=1e-3).deviation ** 2 == pytest.approx(expected, rel=1e-6)
