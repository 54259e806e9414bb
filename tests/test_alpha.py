"""The rules that choose α."""

from unittest import mock

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import SELF, bump_error, relative, rounded, scattered, square, synthetic

from fem_inverse import NotConverged, SourceProblem, fit_l2, fit_linf
from fem_inverse.fitting.noise import estimate_scatter, rounding_step
from fem_inverse.fitting.rules import automatic

POINTS = scattered(150)


@pytest.fixture(scope="module")
def exact():
    return synthetic(POINTS, velocity=(-2, 0))


@pytest.fixture
def model():
    with SourceProblem(square(28, SELF), POINTS, velocity=(-2, 0)) as model:
        yield model


def noisy(exact, kind):
    rng, top = np.random.default_rng(3), exact.max()
    return {
        "rounded": rounded(exact, 20)[0],
        "uniform": exact + 0.1 * top * rng.uniform(-1, 1, len(exact)),
        "faint": exact + 0.01 * top * rng.uniform(-1, 1, len(exact)),
        "finely rounded noise": rounded(exact + 0.03 * top * rng.normal(size=len(exact)), 1000)[0],
    }[kind]


@pytest.mark.parametrize("fit", [fit_linf, fit_l2])
@pytest.mark.parametrize("kind", ["rounded", "uniform", "faint", "finely rounded noise"])
@pytest.mark.slow
def test_auto_is_near_the_best_alpha(model, exact, fit, kind):
    values = noisy(exact, kind)
    result = fit(model, values)
    errors = [bump_error(fit(model, values, alpha=result.alpha * factor)) for factor in np.logspace(-2, 2, 17)]
    assert errors[8] < 1.35 * min(errors)


@pytest.mark.parametrize(
    ("kind", "cells", "most"), [("two-valued", 12, 0.17), ("wild", 12, 0.7), ("dithered", 28, 0.33)]
)
def test_auto_is_not_misled_by_the_shape_of_the_noise(exact, kind, cells, most):
    rng, top = np.random.default_rng(3), exact.max()
    if kind == "dithered":
        values = rounded(exact + 0.06 * top * rng.uniform(-1, 1, 150), 10)[0]
    else:
        signs, tails = np.sign(rng.normal(size=150)), rng.standard_t(2, 150)
        values = exact + top * (0.03 * tails if kind == "wild" else 0.01 * signs)
    with SourceProblem(square(cells, SELF), POINTS, velocity=(-2, 0)) as model:
        assert bump_error(fit_linf(model, values, keep_outliers=True)) < most


def test_noise_that_chance_made_larger_than_stated_is_not_fitted():
    points = scattered(400)
    exact = synthetic(points)
    noise = 0.05 * exact.max()
    values = exact + noise * np.random.default_rng(20).normal(size=400)
    with SourceProblem(square(8, SELF), points) as model:
        result = fit_l2(model, values, noise=noise)
        assert noise < result.residual_rms < 1.1 * noise and bump_error(result) < 0.35


@pytest.mark.parametrize("fit", [fit_linf, fit_l2])
def test_a_guess_that_holds_the_mean_does_not_hide_the_rest(fit):
    physics = {"diffusion": 0.01, "reaction": 1, "dirichlet": {}}
    values = synthetic(POINTS, **physics) + 1e-3 * np.random.default_rng(0).uniform(-1, 1, len(POINTS))
    with SourceProblem(square(28, SELF), POINTS, prior="h1", prior_length=5, **physics) as model:
        assert fit(model, values, guess=values.mean()).residual_rms < 0.05 * values.std()


def test_auto_fits_to_the_rounding_error(model, exact):
    values, step = rounded(exact, 20)
    result = fit_linf(model, values)
    assert result.details["rounding_step"] == pytest.approx(step)
    assert result.residual_max == pytest.approx(step / 2)


def test_auto_does_not_strain_for_a_rounding_error_that_the_mesh_cannot_meet(exact):
    values, step = rounded(exact, 2000)
    with SourceProblem(square(8, SELF), POINTS, velocity=(-2, 0)) as coarse:
        result = fit_linf(coarse, values)
        assert result.residual_max > step and bump_error(result) < 0.5


@pytest.mark.parametrize(("cells", "levels", "strained"), [(9, 24, True), (8, 5, False)])
def test_auto_gives_up_a_rounding_error_that_only_a_wild_solution_meets(exact, cells, levels, strained):
    values, step = rounded(exact, levels)
    with SourceProblem(square(cells, SELF), POINTS, velocity=(-2, 0)) as coarse:
        chosen, forced = (fit_linf(coarse, values, alpha=rule, keep_outliers=True) for rule in ("auto", "discrepancy"))
        assert (bump_error(forced) > 1) == strained == (chosen.residual_max > 0.51 * step)
        assert bump_error(chosen) < 0.5


@pytest.mark.parametrize(("noise", "estimated"), [(0.04, True), (0.07, False)])
def test_the_scatter_of_many_readings_is_estimated_only_if_the_noise_is_faint(noise, estimated):
    points = scattered(1600)
    exact = synthetic(points, velocity=(-2, 0))
    values = exact + noise * exact.max() * np.random.default_rng(3).uniform(-1, 1, len(points))
    with (
        SourceProblem(square(20, SELF), points, velocity=(-2, 0)) as model,
        mock.patch.object(automatic, "estimate_scatter", wraps=estimate_scatter) as estimate,
    ):
        assert bump_error(fit_linf(model, values, keep_outliers=True)) < 0.15
    assert estimate.called == estimated


@pytest.mark.slow
@pytest.mark.parametrize(("fit", "rule"), [(fit_linf, "auto"), (fit_linf, "balance"), (fit_l2, "auto")])
@pytest.mark.parametrize("kind", ["rounded", "uniform", "faint"])
@pytest.mark.parametrize("prior", ["l2", "h1"])
def test_units_do_not_matter(exact, fit, rule, kind, prior):
    solutions = []
    for length, unit in ((1.0, 1.0), (1.0, 1e3), (1e-3, 1.0), (1e5, 1e-9)):
        physics = {"diffusion": length**2, "velocity": (-2 * length, 0), "prior": prior}
        with SourceProblem(square(14, SELF, length), POINTS * length, **physics) as model:
            solutions.append(fit(model, noisy(exact, kind) * unit, alpha=rule).solution / unit)
    assert max(relative(solution, solutions[0]) for solution in solutions[1:]) < 1e-4


def test_both_balancing_rules_solve_their_equations(model, exact):
    values = noisy(exact, "uniform")
    for rule in ("balance", "balance-paper"):
        result = fit_linf(model, values * 15, alpha=rule)
        sigma = 0.008 if rule == "balance-paper" else 0.1 * np.abs(result.fitted).max()
        penalty = result.alpha / 2 * model.domain.norm(result.solution) ** 2
        assert penalty == pytest.approx(sigma * result.residual_max, rel=2e-3)


def test_a_runaway_alpha_is_explained(model, exact):
    with pytest.raises(NotConverged, match="runs away to infinity") as caught:
        fit_linf(model, noisy(exact, "uniform") * 1e-3, alpha="balance-paper")
    assert not caught.value.result.converged
    with (
        SourceProblem(square(10, SELF), POINTS[:2]) as few,
        pytest.raises(NotConverged, match="runs away to zero"),
    ):
        fit_linf(few, [1.0, 1.1], alpha="balance")


@pytest.mark.parametrize("fit", [fit_linf, fit_l2])
@pytest.mark.parametrize("method", ["auto", "state"])
def test_a_noise_bound_that_nothing_meets_is_explained(fit, method):
    with SourceProblem(square(8, SELF), [[0.3, 0.3], [0.3, 0.3], [0.7, 0.6]]) as model:
        with pytest.raises(NotConverged, match=r"no solution meets the readings within the noise level 0\.1") as caught:
            fit(model, [1.0, 2.0, 1.0], noise=0.1, method=method)
        assert caught.value.result.residual_max == pytest.approx(0.5, rel=0.05)


@pytest.mark.parametrize("fit", [fit_linf, fit_l2])
@pytest.mark.parametrize(("size", "noise"), [(1.0, 1.0), (0.0, None)])
def test_a_guess_that_fits_is_kept(model, exact, fit, size, noise):
    result = fit(model, exact * size, noise=noise)
    assert not result.solution.any()
    assert "prior guess already meets" in result.warnings[0]


@given(st.integers(0, 10**6), st.floats(-9, 6), st.floats(-100, 100), st.sampled_from([8, 60, 3000]))
def test_the_rounding_step_is_found_in_any_units(seed, exponent, offset, span):
    step, counts = 10**exponent, np.r_[0, 1, 2, np.random.default_rng(seed).integers(0, span, 40)]
    assert rounding_step(SELF, (counts + offset) * step) == pytest.approx(step, rel=1e-8)


@given(st.integers(0, 10**6), st.integers(1, 300))
def test_unrounded_readings_have_no_step(seed, count):
    assert rounding_step(SELF, np.random.default_rng(seed).normal(size=count)) is None


def test_it_takes_six_levels_or_ten_readings_to_believe_in_a_step():
    cases = ([0, 2, 4, 8, 10], [0, 2, 4, 8, 10, 11], [0, 2, 6] * 3, [0, 2, 6] * 3 + [2])
    assert [rounding_step(SELF, np.array(case, float)) for case in cases] == [None, 1, None, 2]


def test_a_step_shows_through_few_printed_digits_and_sparse_levels():
    assert rounding_step(SELF, np.round(np.arange(200) * 0.0625, 3)) == pytest.approx(0.0625, rel=1e-3)
    assert rounding_step(SELF, np.array([113, 198, 326, 674, 1839, 1022, 257.0])) == pytest.approx(1)
