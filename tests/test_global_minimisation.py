"""Ramlau's 2001 paper, on bilinear models."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fem_inverse import BlindDeconvolution, TwoVariables, check_adjoint, check_derivative, fit_nonlinear


def minimise(model, **options):
    result = fit_nonlinear(model, [3.0], **options)
    return result, model.domain.gather(result.solution)


@pytest.mark.parallel
def test_table_1():
    printed = [
        (4.0, 0.6971, 0.3579, 6.6726),
        (2.8, 0.8925, 0.5230, 5.6882),
        (1.96, 1.0552, 0.6677, 4.5944),
        (1.372, 1.1765, 0.7784, 3.5543),
        (0.9604, 1.2631, 0.8584, 2.6659),
        (0.8, 1.2969, 0.8899, 2.2805),
    ]
    with TwoVariables() as model:
        for count, (alpha, *expected) in enumerate(printed, 1):
            result, x = minimise(model, alpha=alpha, start=[-2, -1], method="itp", first_alpha=4, as_printed=True)
            assert [*x, result.details["objective"]] == pytest.approx(expected, abs=1e-4)
            assert [row["alpha"] for row in result.history] == pytest.approx([row[0] for row in printed[:count]])


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"as_printed": True}, {}, {"paper_step": True, "tolerance": 1e-5}])
def test_plain_descent_ends_in_the_local_minimum(options):
    with TwoVariables() as model:
        result, x = minimise(model, alpha=0.8, start=[-2, -1], method="descent", **options)
    assert [*x, result.details["objective"]] == pytest.approx([-1.6118, -2.1876, 7.0858], abs=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["itp", "descent", pytest.param("auto", marks=pytest.mark.parallel)])
def test_the_counterexample_leaves_its_saddle(method):
    with TwoVariables(0, 7) as model:
        stuck, x = minimise(model, alpha=0.1, guess=[-2, 2], method="descent", as_printed=True, tolerance=1e-5)
        assert [*x, stuck.details["objective"]] == pytest.approx([-0.0095, 0.0095, 9.7962], abs=1e-4)
        result, x = minimise(model, alpha=0.1, guess=[-2, 2], method=method)
    assert result.details["objective"] == pytest.approx(0.4855, abs=1e-4)
    assert sorted(abs(x)) == pytest.approx([0.1944, 2.1944], abs=1e-4)
    assert result.details["least_curvature"] > 0


@settings(max_examples=25)
@given(st.floats(0.5, 2), st.floats(0.3, 2), st.floats(0.05, 3), st.floats(-4, 4), st.floats(-4, 4))
def test_continuation_finds_the_global_minimum_from_any_start(a, b, alpha, x, y):
    # For each second variable the best first one is known, which leaves a search along a line.
    grid = np.linspace(-8, 8, 100_001)
    least = (9 * alpha / ((a + b * grid) ** 2 + alpha) + alpha * grid**2).min()
    with TwoVariables(a, b) as model:
        assert minimise(model, alpha=alpha, start=[x, y], method="itp")[0].details["objective"] == pytest.approx(
            least, rel=1e-5
        )


def test_the_radius_of_convexity_grows_with_alpha_and_respects_its_bound():
    t = np.arange(32) / 32
    with BlindDeconvolution(np.exp(np.cos(2 * np.pi * t))) as model:
        radii = [
            fit_nonlinear(model, 2 + np.sin(2 * np.pi * t), alpha=alpha).details["convexity_radius"]
            for alpha in (0.05, 0.2, 0.5)
        ]
    assert radii == sorted(radii)
    # x† = F′(x†)*ω holds for this x†, with ω = 0.1.
    a, b, omega, noise = 0.4, 0.3, 0.1, 1e-3
    x = a * omega / (1 - (b * omega) ** 2)
    with TwoVariables(a, b) as model:
        result = fit_nonlinear(
            model, [a * x + b**2 * omega * x**2 + noise], alpha="a-priori", noise=noise, source_norm=omega, method="itp"
        )
    assert result.alpha == noise / omega and result.residual_rms <= 3 * noise  # the paper's (24)
    assert 0 < result.details["guaranteed_radius"] <= result.details["convexity_radius"]


@pytest.mark.parametrize("method", [pytest.param("auto", marks=pytest.mark.parallel), "itp"])
def test_blind_deconvolution_sharpens_the_signal(method):
    def kernel(t, width):
        return np.exp(-(np.minimum(t, 1 - t) ** 2) / (2 * width**2)) / (width * np.sqrt(2 * np.pi))

    def signal(t):
        return np.exp(-((t - 0.4) ** 2) / 0.003) + 0.7 * np.exp(-((t - 0.6) ** 2) / 0.003)

    fine, t = np.arange(320) / 320, np.arange(64) / 64
    data = kernel((t[:, None] - fine) % 1, 0.05) @ signal(fine) / 320 + 0.002 * np.random.default_rng(0).normal(size=64)
    with BlindDeconvolution(kernel(t, 0.045)) as model:
        x = model.domain.random(1)
        assert check_adjoint(model, x) < 1e-12 and check_derivative(model, x) == pytest.approx(2, abs=0.01)
        result = fit_nonlinear(model, data, noise=0.003, method=method, tolerance=1e-3)
        f, _ = model.parts(result.solution)
    assert np.linalg.norm(f - signal(t)) < 0.5 * np.linalg.norm(data - signal(t))
