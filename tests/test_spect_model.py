"""The projector, and the reconstructions that use it."""

from dataclasses import replace

import dolfinx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import lsq_linear
from scipy.stats import poisson
from support import SELF, WORLD, Dense, relative

from fem_inverse import (
    BilinearSpectProblem,
    InputError,
    JointSpectProblem,
    Scan,
    SpectProblem,
    check_adjoint,
    check_derivative,
    estimate_attenuation,
    fit_em,
    fit_l2,
    fit_nonlinear,
)
from fem_inverse.core.matrices import multiply
from fem_inverse.models.spect import counts, phantom
from fem_inverse.pipelines.spect import direction_warnings

ANGLES = np.array([0, 17, 45, 90, 133, 180, 200.5, 270, 315, -31, 400])
BLUR = (4.0, 0.05)


def geometry(bins, rows, voxel=5.0, angles=ANGLES):
    return Scan(np.ones((len(angles), bins, rows)), angles, voxel, voxel, np.linspace(150, 250, len(angles)))


def forward(scan, activity, mu=None, **options):
    with SpectProblem(scan, mu, **options) as model:
        return model.range.whole(model(model.domain.vector(activity)))


def noisy_torso(total=1e5, size=32, parts=None):
    parts = parts or phantom.torso()
    scan = phantom.projected(parts, np.arange(size) * 360 / size, size, 384 / size)
    activity, mu = phantom.rasterised(parts, size, 384 / size)
    scale = total / scan.counts.sum()
    return replace(scan, counts=np.random.default_rng(0).poisson(scale * scan.counts)), scale * activity, mu


def disc_in_a_disc(angles, offsets, body=(12, -9, 90), source=(40, 15, 30), mu=0.015):
    """The closed form, in mm, for a source that lies wholly inside the attenuating disc."""
    sin, cos = np.sin(np.radians(angles))[:, None], np.cos(np.radians(angles))[:, None]
    (exit_middle, exit_half), (middle, half) = (
        (x * sin + y * cos, np.sqrt(np.maximum(r**2 - (offsets + x * cos - y * sin) ** 2, 0)))
        for x, y, r in (body, source)
    )
    return np.exp(-mu * (exit_middle + exit_half - middle)) * 2 * np.sinh(mu * half) / mu


def test_off_centre_discs_match_the_closed_form():
    discs, errors = [phantom.Ellipse(12, -9, 90, 90, 0, 0.15), phantom.Ellipse(40, 15, 30, 30, 1, 0)], []
    for size in (64, 128, 256):
        voxel = 256 / size
        exact = disc_in_a_disc(ANGLES, (np.arange(8 * size) + 0.5) * voxel / 8 - 128).reshape(-1, size, 8).mean(axis=2)
        found = voxel * forward(geometry(size, 1, voxel), *phantom.rasterised(discs, size, voxel))[:, :, 0]
        errors.append(np.linalg.norm(found - exact) / np.linalg.norm(exact))
        assert found.sum(axis=1) == pytest.approx(exact.sum(axis=1), rel=3e-3)
        assert relative(voxel * phantom.projected(discs, ANGLES, size, voxel).counts[:, :, 0], exact) < 1e-12
    assert errors[2] < 0.005 and errors[0] > 1.8 * errors[1] > 1.8**2 * errors[2]


@given(st.integers(1, 12), st.floats(-720, 720), st.integers(0, 99))
def test_without_attenuation_each_view_holds_all_of_the_activity(half, angle, seed):
    size = 2 * half + 3
    x = np.arange(size) - (size - 1) / 2
    activity = np.random.default_rng(seed).random((size, size)) * (np.hypot(x[:, None], x) <= size / 2 - 1)
    found = forward(geometry(size, 1, angles=np.array([angle])), activity, comm=SELF)
    assert found.sum() == pytest.approx(activity.sum(), rel=1e-12) and found.min() >= -1e-15


@pytest.mark.parallel
@pytest.mark.parametrize("kind", [SpectProblem, JointSpectProblem, BilinearSpectProblem])
@pytest.mark.parametrize(("rows", "blur"), [(1, None), (2, BLUR), (13, BLUR), (70, None)])
def test_transposes_derivatives_and_ranks(kind, rows, blur):
    scan, random, found = geometry(9, rows), np.random.default_rng(0), []
    mu, point, seen = (
        0.3 * random.random((9, 9, rows)),
        random.random((2, 9, 9, rows)),
        random.random(scan.counts.shape),
    )
    for comm in (WORLD, SELF):
        with kind(scan, mu, blur=blur, comm=comm) as model:
            x = model.domain.vector(point[0] if kind is SpectProblem else point)
            assert check_adjoint(model, x, tolerance=1e-12) < 1e-12
            assert check_derivative(model, x) > 1.95
            back = model.adjoint(x, model.range.vector(seen))
            found.append((model.range.whole(model(x)), model.domain.whole(back)))
    assert all(relative(*pair) < 1e-12 for pair in zip(*found, strict=True))


@pytest.mark.slow
def test_a_volume_is_a_stack_of_slices_in_either_precision():
    activity, mu = np.random.default_rng(0).random((2, 10, 10, 67)) / 3
    stack = np.concatenate([forward(geometry(10, 1), activity[:, :, z], mu[:, :, z]) for z in range(67)], axis=2)
    assert relative(forward(geometry(10, 67), activity, mu), stack) < 1e-13
    assert relative(forward(geometry(10, 67), activity, mu, dtype="float32"), stack) < 1e-5


def test_the_bilinear_model_is_right_to_first_order_and_within_its_norms():
    scan, (activity, mu, change) = geometry(9, 1), np.random.default_rng(0).random((3, 9, 9, 1)) / 5
    with JointSpectProblem(scan, mu) as exact, BilinearSpectProblem(scan, mu) as model:
        points = [model.domain.vector(np.array([activity, step * change])) for step in (0.1, 0.01)]
        coarse, fine = (model.range.norm(model(x) - exact(x)) for x in points)
        assert coarse / fine == pytest.approx(100, rel=0.05)
        (A, B), x = model.norms(), points[0]
        assert model.range.norm(model(x) - model.bilinear_part(x)) <= A * model.domain.norm(x)
        assert model.range.norm(model.bilinear_part(x)) <= B * model.domain.norm(x) ** 2


def test_the_blur_widens_with_the_distance_from_the_detector():
    scan = Scan(np.ones((4, 65, 33)), np.array([0.0, 90, 180, 270]), 4.0, 5.0, np.array([200.0, 200, 200, 260]))
    point = np.zeros(scan.grid.shape)
    point[42, 52, 16] = 1  # 40 mm to the left and 80 mm to the back
    for view, distance in zip(forward(scan, point, blur=BLUR), (120, 160, 280, 300), strict=True):
        for profile, size in ((view.sum(axis=1), 4.0), (view.sum(axis=0), 5.0)):
            places = size * (np.arange(len(profile)) - profile.argmax())
            assert profile.sum() == pytest.approx(1, abs=1e-6)
            # The depth is known to half a layer, 8 mm.
            assert 2.3548 * np.sqrt(profile @ places**2) == pytest.approx(4 + 0.05 * distance, abs=0.45)


@pytest.mark.parallel
@pytest.mark.parametrize("rows", [1, 4])
def test_images_convert_to_and_from_functions(rows):
    with SpectProblem(geometry(6, rows)) as model:
        space, (x, y, z) = model.domain, np.meshgrid(*map(model.domain.grid.axis, range(3)), indexing="ij")
        image = space.vector(100 + x - 2 * y + 3 * z)
        function = space.function(image)
        assert relative(space.gather(space.vector(function)), space.gather(image)) < 1e-13
        linear = dolfinx.fem.Function(dolfinx.fem.functionspace(function.function_space.mesh, ("Lagrange", 1)))
        linear.interpolate(lambda p: 100 + p[0] - 2 * p[1] + 3 * p[2])
        assert relative(space.gather(space.vector(linear)), space.gather(image)) < 1e-13
        inner = (np.abs(linear.function_space.tabulate_dof_coordinates()) < [11, 11, 6]).all(axis=1)
        assert space.function(image, linear.function_space).x.array[inner] == pytest.approx(linear.x.array[inner])


def test_mlem_is_the_textbook_iteration_with_scatter_and_gaps():
    scan, random = geometry(6, 1), np.random.default_rng(0)
    scan, data = replace(scan, scatter=random.random(scan.counts.shape)), random.poisson(9, scan.counts.size) * 1.0
    data[5] = np.nan
    with SpectProblem(scan, 0.15) as model:
        K, background = np.delete(multiply(model.matrix, np.eye(36)), 5, 0), np.delete(model.background, 5)
        x = np.ones(36)
        for _ in range(7):
            x *= K.T @ (np.delete(data, 5) / (K @ x + background)) / K.sum(axis=0)
        assert relative(fit_em(model, data, iterations=7, subsets=1, start=1.0).solution, x) < 1e-12


@pytest.mark.parametrize(("views", "subsets"), [(7, 1), (24, 3), (120, 10)])
def test_a_subset_has_eight_views_or_more(views, subsets):
    with SpectProblem(geometry(4, 1, angles=np.arange(views) * 360 / views)) as model:
        assert len(model.subsets()) == subsets


def test_the_deviance_is_twice_the_log_likelihood_ratio_and_em_stops_once_it_gains_under_a_percent():
    scan, _, mu = noisy_torso(1e6)
    with SpectProblem(scan, mu) as model:
        result = fit_em(model, scan.counts)
    ratios = poisson.logpmf(result.measured, result.measured) - poisson.logpmf(result.measured, result.fitted)
    assert result.details["deviance"] == pytest.approx(2 * ratios.mean(), rel=1e-4)
    falls = -np.diff(np.log([row["cross_validation"] for row in result.history]))
    assert falls[-1] < 0.01 < falls[:-1].min() < 0.1


def test_em_runs_on_any_model_without_negative_entries():
    K = np.random.default_rng(0).random((30, 3))
    assert fit_em(Dense(K), K @ [1, 2, 3], iterations=3000).solution == pytest.approx([1, 2, 3], rel=1e-6)
    for matrix, data, options in ((-K, np.ones(30), {}), (K, -np.ones(30), {}), (K, np.ones(30), {"subsets": 2})):
        with pytest.raises(InputError):
            fit_em(Dense(matrix), data, **options)


@pytest.mark.parametrize("total", [3e4, 1e6])
def test_osem_stops_near_its_best_iteration_in_any_unit(total):
    scan, truth, mu = noisy_torso(total, size=64)
    with SpectProblem(scan, mu) as model:
        result = fit_em(model, scan.counts)
        tried = [fit_em(model, scan.counts, iterations=count).solution for count in (1, 2, 4, 8, 16, 32)]
        assert (
            np.linalg.norm(result.solution - truth.ravel()) < 1.25 * np.linalg.norm(tried - truth.ravel(), axis=1).min()
        )
        assert relative(fit_em(model, 1e-9 * scan.counts).solution, 1e-9 * result.solution) < 1e-9


@pytest.mark.parallel
@pytest.mark.parametrize(("rows", "blur"), [(1, None), (5, BLUR)])
def test_osem_does_not_depend_on_the_ranks(rows, blur):
    scan, _, mu = noisy_torso(size=16)
    scan = replace(scan, counts=scan.counts * np.arange(1, rows + 1), radii=np.full(16, 250.0))
    found = []
    for comm in (WORLD, SELF):
        with SpectProblem(scan, mu, blur=blur, comm=comm) as model:
            found.append(model.domain.whole(fit_em(model, scan.counts, subsets=8).solution))
    assert relative(*found) < 1e-10


@pytest.mark.parallel
@pytest.mark.parametrize(("method", "alpha"), [("auto", 1e-3), ("tigra", 0.3), ("s", 20.0)])
def test_tikhonov_with_bounds_matches_bounded_least_squares(method, alpha):
    scan, _, mu = noisy_torso(1e3, size=10)
    with SpectProblem(scan, mu, comm=SELF) as model:
        K = np.vstack([multiply(model.matrix, np.eye(100)), alpha**0.5 * np.eye(100)])
        free = fit_l2(model, scan.counts, alpha=alpha).solution
    data, upper = np.r_[scan.counts.ravel(), np.zeros(100)], 0.6 * free.max()
    assert relative(free, np.linalg.lstsq(K, data, rcond=None)[0]) < 1e-7
    with SpectProblem(scan, mu) as model:
        found = model.domain.gather(
            fit_nonlinear(model, scan.counts, alpha=alpha, method=method, lower=0, upper=upper).solution
        )
    assert found.min() >= 0 and found.max() == upper
    assert relative(found, lsq_linear(K, data, (0, upper), method="bvls", tol=1e-14).x) < 1e-5


def test_a_source_in_air_gets_no_attenuation():
    scan, *_ = noisy_torso(parts=[part._replace(mu=0) for part in phantom.torso()])
    assert not estimate_attenuation(scan).values.any()


def test_scatter_around_a_head_is_not_taken_for_its_body():
    head = phantom.Ellipse(0, 0, 75, 95, 1, 0.15)
    scan, _, mu = noisy_torso(size=64, parts=[head, phantom.Ellipse(0, 0, 400, 400, 0.02, 0)])
    assert estimate_attenuation(scan, joint=False).values.sum() == pytest.approx(mu.sum(), rel=0.25)


@pytest.mark.parametrize("known", [True, False])
def test_only_the_wrong_direction_of_rotation_gets_a_warning(known):
    scan, _, mu = noisy_torso()
    mu = mu[:, :, None] if known else None
    assert direction_warnings(scan, mu) == []
    assert "--direction cc" in direction_warnings(replace(scan, angles=-scan.angles), mu)[0]


def test_each_head_reverses_about_its_own_start():
    assert counts.reversed_rotation(np.array([10, 20, 30, 100, 110, 120])).tolist() == [10, 0, -10, 100, 90, 80]
