"""Bounds, total variation and the L¹ prior, against Clarabel on small cases."""

import numpy as np
import pytest
from clason_2d import VELOCITY, exact_field, grid, noisy
from clason_2d import square as square_source
from conic import prior_of, reference
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import brentq, lsq_linear
from support import SELF, WORLD, Dense, dense_matrices, relative, rounded, scattered, square, synthetic

from fem_inverse import HalfSpace, HeatProblem, InputError, NotConverged, SourceProblem, fit_flow, fit_l2, fit_linf
from fem_inverse.solvers.convex import saddle

FITS = {"linf": fit_linf, "l2": fit_l2}
POINTS = scattered(30)


@pytest.fixture(scope="module")
def readings():
    return rounded(synthetic(POINTS), 20)


def objective(model, result):
    return result.details["misfit"] ** 2 / 2 + result.alpha * prior_of(model, result.solution)


@pytest.mark.parametrize("fit", FITS)
@pytest.mark.parametrize(
    ("prior", "bounds"),
    [
        ("l2", (0, 0.6)),
        ("h1", (0, 0.6)),
        ("tv", (None, None)),
        ("tv", (0, 0.6)),
        ("l1", (None, None)),
        ("l1", (0, 3)),
    ],
)
def test_each_problem_matches_a_conic_solver(readings, fit, prior, bounds):
    values, step = readings
    values = np.where(np.arange(30) == 3, np.nan, values)
    limits = dict(zip(("lower", "upper"), bounds, strict=True))
    with SourceProblem(square(7, SELF), POINTS, prior=prior) as model:
        met = FITS[fit](model, values, noise=1.5 * step, **limits)
        assert met.details["misfit"] == pytest.approx(1.5 * step, rel=1e-6)
        # The α that it reports must give the same solution in the other form.
        result = FITS[fit](model, values, alpha=met.alpha, **limits)
        x, value = reference(model, values, fit, met.alpha, *bounds)
        assert objective(model, result) == pytest.approx(value, rel=1e-6)
        assert objective(model, met) == pytest.approx(value, rel=1e-6)
        assert relative(result.solution, x) < 2e-3
        if bounds[0] is not None:
            assert bounds[0] <= result.solution.min() <= result.solution.max() <= bounds[1]
            assert np.isin(bounds, result.solution).any() == (min(x.min() - bounds[0], bounds[1] - x.max()) < 1e-6)


@pytest.mark.parametrize("fit", FITS)
@pytest.mark.parametrize("rule", [{"alpha": 1e-5}, {"noise": 1e-3}, {}])
def test_bounds_that_do_not_bind_change_nothing(readings, fit, rule):
    with SourceProblem(square(7, SELF), POINTS) as model:
        free, bounded = (FITS[fit](model, readings[0], **rule, **bounds) for bounds in ({}, {"lower": -9, "upper": 9}))
        assert relative(bounded.solution, free.solution) < 1e-4


@pytest.mark.parametrize(("cell", "degree"), [("triangle", 1), ("triangle", 2), ("quadrilateral", 1)])
def test_total_variation_is_that_of_a_plane_and_sees_every_other_function(cell, degree):
    with SourceProblem(square(3, SELF, side=2.0, cell=cell), prior="tv", degree=degree) as model:
        assert prior_of(model, model.domain.vector(lambda x: 3 * x[0] + 4 * x[1])) == pytest.approx(20)
        penalty = model.domain.penalty
        rows = np.zeros((*penalty.blocks.shape[:2], model.domain.size))
        np.put_along_axis(rows, penalty.indices[:, None, :], penalty.blocks, axis=2)
        assert np.linalg.matrix_rank(rows.reshape(-1, model.domain.size)) == model.domain.size - 1


@pytest.mark.parametrize("prior", ["h1", "tv"])
def test_a_surface_temperature_matches_a_conic_solver(prior):
    times = np.random.default_rng(0).permutation(np.arange(40) * 900.0 + np.arange(40) % 3 * 100)
    with HeatProblem(times, [0.03], HalfSpace(5e-7), initial=10.0, prior=prior, comm=SELF) as model:
        exact = model.range.gather(model(model.domain.vector(lambda t: 10 + 4.0 * (t > 9000) * (t < 20000))))
        values = np.round(exact, 1)
        result = fit_linf(model, values, noise=0.06, lower=10, upper=14.1)
        value = reference(model, model.range.vector(values), "linf", result.alpha, 10, 14.1, guess=10.0)[1]
        assert 0.06**2 / 2 + result.alpha * prior_of(model, result.solution - 10) == pytest.approx(value, rel=1e-5)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.sampled_from(list(FITS)), st.integers(-8, 8), st.integers(-8, 8))
def test_random_bounded_problems_in_any_units(seed, fit, unknown, reading):
    rng = np.random.default_rng(seed)
    K, values = rng.normal(size=(rng.integers(2, 12), 8)), rng.normal(size=12)
    lower = rng.uniform(-0.5, 0.2, 8)
    upper, values = lower + rng.choice([0, 0.3, np.inf], 8), values[: len(K)]
    with Dense(K) as model, Dense(K * 10.0 ** (reading - unknown)) as scaled:
        x, _ = reference(model, values, fit, 0.1, lower, upper)
        limits = {"lower": lower * 10.0**unknown, "upper": upper * 10.0**unknown}
        result = FITS[fit](scaled, values * 10.0**reading, alpha=0.1 * 100.0 ** (reading - unknown), **limits)
        assert np.abs(result.solution / 10.0**unknown - x).max() < 1e-3
        assert ((limits["lower"] <= result.solution) & (result.solution <= limits["upper"])).all()


def test_tao_takes_over_past_the_size_limit(readings, monkeypatch):
    values, step = readings
    monkeypatch.setattr(saddle, "MOST_UNKNOWNS", 10)
    monkeypatch.setattr(saddle, "MOST_DENSE_ENTRIES", 10)
    with SourceProblem(square(7, SELF), POINTS, prior="h1") as model:
        result = fit_l2(model, values, noise=step, lower=0)
        assert result.details["method"] == "tao"
        assert objective(model, result) == pytest.approx(reference(model, values, "l2", result.alpha, 0)[1], rel=1e-6)
        with pytest.raises(InputError, match="coarser mesh"):
            fit_linf(model, values, noise=step, lower=0)


@pytest.mark.slow
@pytest.mark.parallel
@pytest.mark.parametrize(("fit", "prior"), [("linf", "l2"), ("linf", "tv"), ("l2", "l1"), ("l2", "l2")])
def test_sharp_fits_do_not_depend_on_ranks_or_units(readings, fit, prior):
    found = []
    for comm, length, size in ((SELF, 1.0, 1.0), (WORLD, 1e3, 1e-6)):
        with SourceProblem(square(8, comm, length), POINTS * length, diffusion=length**2, prior=prior) as model:
            result = FITS[fit](model, readings[0] * size, lower=0)
            order = np.argsort(model.domain.gather(model.domain.labels()))
            found.append(model.domain.gather(result.solution)[order] / size)
    assert relative(*found) < 1e-3


@pytest.mark.slow
def test_total_variation_finds_the_square_far_better():
    errors = {}
    for prior, lower in (("l2", None), ("tv", 0)):
        with SourceProblem(grid(47, SELF), velocity=VELOCITY, prior=prior) as model:
            x = fit_linf(model, noisy(model, exact_field(model, 48), "10 levels", 48), lower=lower).solution
            errors[prior] = np.sqrt(model.domain.weights @ (x - model.domain.vector(square_source)) ** 2)
    assert errors["tv"] < 0.7 * errors["l2"]


@pytest.mark.parametrize("fit", FITS)
def test_sixteen_times_the_unknowns_take_few_more_steps(readings, fit):
    steps = []
    for cells in (10, 40):
        with SourceProblem(square(cells, SELF), POINTS, prior="tv") as model:
            steps.append(FITS[fit](model, readings[0], noise=readings[1], lower=0).details["newton_steps"])
    assert steps[1] <= 1.5 * steps[0]


def test_the_l1_prior_finds_two_points():
    spots, sensors = np.array([[0.3, 0.35], [0.7, 0.6]]), scattered(80)
    with SourceProblem(square(53, SELF), sensors) as truth:
        peaks = truth.domain.vector(
            lambda x: sum(np.exp(-((x[0] - a) ** 2 + (x[1] - b) ** 2) / 5e-4) for a, b in spots)
        )
        values = rounded(truth(peaks), 50)[0]
    with SourceProblem(square(20, SELF), sensors, prior="l1") as model:
        masses = fit_linf(model, values, lower=0).solution * model.domain.weights
        near = np.linalg.norm(model.domain.points[:, None] - spots, axis=2) < 0.1
    assert masses @ near == pytest.approx([np.pi * 5e-4] * 2, rel=0.1)
    assert np.mean(masses == 0) > 0.9


@pytest.mark.parametrize("fit", FITS)
@pytest.mark.parametrize("prior", ["l2", "tv"])
def test_bounds_that_contradict_the_readings_are_named(readings, fit, prior):
    values, step = readings
    with SourceProblem(square(7, SELF), POINTS, prior=prior) as model:
        with pytest.raises(NotConverged, match="within the bounds") as caught:
            FITS[fit](model, values, noise=step, upper=0.02)
        assert caught.value.result.solution.max() <= 0.02
        result = FITS[fit](model, values, upper=0.02)
        assert any("a bound or the model is wrong" in warning for warning in result.warnings)


@pytest.fixture(scope="module")
def unbounded():
    """A model, its noisy readings, and the misfit of their fit without bounds."""
    points = scattered(150)
    exact = synthetic(points, velocity=(-2, 0))
    values = exact + 0.01 * exact.max() * np.random.default_rng(3).normal(size=150)
    with SourceProblem(square(12, SELF), points, velocity=(-2, 0)) as model:
        yield model, values, fit_l2(model, values).residual_rms


@pytest.mark.parametrize(("upper", "warns"), [(0.5, True), (0.6, False)])
def test_a_bound_that_costs_half_the_noise_again_gets_a_warning(unbounded, upper, warns):
    model, values, level = unbounded
    held = fit_l2(model, values, lower=0, upper=upper)
    assert (held.residual_rms > 1.5 * level) == warns == any("a bound or" in line for line in held.warnings)


@pytest.mark.parametrize(("room", "factor"), [(1e-3, 1), (1e-4, 1 + 150**-0.5)])
def test_a_misfit_that_the_bounds_barely_allow_is_raised(unbounded, room, factor):
    model, values, level = unbounded
    K = dense_matrices(model)[0]

    def spare(upper):
        closest = lsq_linear(K / level, values / level, (0, upper), method="bvls", tol=1e-13)
        return 1 - np.sqrt(np.mean(closest.fun**2))

    upper = brentq(lambda upper: spare(upper) - room, 0.6, 0.8, xtol=1e-8)
    assert fit_l2(model, values, lower=0, upper=upper).residual_rms == pytest.approx(factor * level, rel=2e-3)


@pytest.mark.parametrize("prior", ["l2", "tv"])
@pytest.mark.parametrize("options", [{}, {"noise": 1.0}, {"alpha": 1.0}])
def test_a_guess_outside_the_bounds_is_never_the_answer(prior, options):
    with SourceProblem(square(5, SELF), POINTS, prior=prior) as model:
        for values in (np.zeros(30), 1e-3 * model.range.random(0)):
            assert fit_linf(model, values, lower=0.01, **options).solution.min() >= 0.01


def test_what_cannot_be_done_is_refused(readings):
    with SourceProblem(square(5, SELF), POINTS, prior="tv") as model:
        with pytest.raises(InputError, match="lower bound"):
            fit_l2(model, readings[0], lower=1, upper=0)
        with pytest.raises(InputError, match="needs a squared norm"):
            fit_flow(model, readings[0])
