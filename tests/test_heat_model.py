"""The heat operator, against closed forms."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import erfc
from support import SELF, WORLD, dense_matrices, real_input, reference_linf, relative, square

from fem_inverse import HalfSpace, HeatProblem, InputError, Solid, Wall, fit_l2, fit_linf
from fem_inverse.models.checks import adjoint_mismatch, taylor_remainders
from fem_inverse.models.heat import problem
from fem_inverse.solvers.linear.dual import DualSystem
from fem_inverse.solvers.linear.problem import Problem
from fem_inverse.solvers.setting import Setting

KAPPA, CONDUCTIVITY, DAY = 5e-7, 1.3, 86400.0
SOIL, CAPACITY = HalfSpace(KAPPA, CONDUCTIVITY), CONDUCTIVITY / KAPPA
EVEN = np.arange(200) * 1800.0
UNEVEN = np.delete(EVEN + np.random.default_rng(0).uniform(-500, 500, 200), np.s_[60:75])


def readings(model, x):
    return model.range.gather(model(model.domain.vector(x))).reshape(len(model.times), -1)


def wave(t, depth=0.0):
    """A daily wave in the half-space."""
    k = np.sqrt(np.pi / DAY / KAPPA)
    return 10 + 5 * np.exp(-k * depth) * np.sin(2 * np.pi * t / DAY - k * depth)


def test_the_midpoint_rule_is_hansens_matrix():
    _, _, times, column, exact, data = np.loadtxt(real_input("heat/hansen_heat_300.csv"), delimiter=",", skiprows=1).T
    with HeatProblem(times, 1.0, HalfSpace(1.0), prior="l2", midpoint=True) as model:
        assert readings(model, np.eye(300)[0]).ravel() == pytest.approx(column, rel=1e-10, abs=0)
        assert readings(model, exact).ravel() == pytest.approx(data, rel=1e-10, abs=0)
        assert model.domain.norm(model.domain.vector(exact)) == pytest.approx(0.24613, rel=1e-4)


@pytest.mark.parallel
@pytest.mark.parametrize("count", [100, 3000], ids=["assembled", "matrix-free"])
def test_a_ramp_and_a_steady_flux_in_the_half_space(count):
    t, depths = np.arange(count) * 600.0, np.array([0.02, 0.1])
    s = t[1:, None]
    z = depths / np.sqrt(4 * KAPPA * s)
    with HeatProblem(t, depths, SOIL, initial=7.0) as model:
        assert (model.matrix.getType() == "python") == (count > 100)
        expected = s * ((1 + 2 * z**2) * erfc(z) - 2 * z * np.exp(-(z**2)) / np.sqrt(np.pi))
        assert relative(readings(model, lambda t: 7 + t)[1:] - 7, expected) < 2e-6
    with HeatProblem(t, depths, SOIL, unknown="flux", initial=7.0) as model:
        # The flux rises over the step before the record, so it counts from that step's middle.
        s = s + 300
        z = depths / np.sqrt(4 * KAPPA * s)
        expected = 2 * np.sqrt(KAPPA * s) / CONDUCTIVITY * (np.exp(-(z**2)) / np.sqrt(np.pi) - z * erfc(z))
        assert relative(readings(model, 1.0)[10:] - 7, expected[9:]) < 1e-4


@pytest.mark.parallel
@pytest.mark.parametrize("entries", [0, 10**7], ids=["matrix-free", "assembled"])
def test_a_daily_wave_at_uneven_times_in_any_order(monkeypatch, entries):
    monkeypatch.setattr(problem, "_ASSEMBLED_ENTRIES", entries)
    times = np.random.default_rng(1).permutation(UNEVEN)
    with HeatProblem(times, [0.1, 0.15], SOIL) as model:
        # The first node stands for the deep past, when the wave's mean is all that counts.
        past = model.domain.points[:, 0] == model.domain.gather(model.domain.points).min()
        x = np.where(past, 10.0, model.domain.vector(wave))
        assert readings(model, x) == pytest.approx(wave(times[:, None], np.array([0.1, 0.15])), abs=0.02)
        assert readings(model, 3.0) == pytest.approx(3.0, abs=1e-9)
        assert model.history(model.domain.vector(wave)) == pytest.approx(wave(times), abs=0.01)


@pytest.mark.parametrize("flux", [False, True])
def test_a_thick_wall_is_a_half_space(flux):
    lags, depths = np.arange(300), [0.01, 0.05, 0.2]
    weights = [
        body.response(depths, flux, (600.0, 2e7)).weights(lags, 600.0)
        for body in (Wall([(0.03, CONDUCTIVITY, CAPACITY), (3.0, CONDUCTIVITY, CAPACITY)]), SOIL)
    ]
    assert (np.abs(weights[0] - weights[1]).max(axis=0) < 2e-4 * weights[1].max(axis=0)).all()


@pytest.mark.parametrize("unknown", ["temperature", "flux"])
@pytest.mark.parametrize("body", [SOIL, Wall([(3.0, CONDUCTIVITY, CAPACITY)])], ids=["half-space", "wall"])
def test_the_time_that_heat_takes_sets_what_a_record_determines(body, unknown):
    times, delay = np.arange(400) * 200.0, 0.1**2 / KAPPA
    with HeatProblem(times, 0.1, body, unknown=unknown, initial=0.0 if unknown == "flux" else None) as model:
        assert model.response_time == pytest.approx(delay, rel=0.03)
        settled = delay / 2 * (unknown != "flux")
        assert model.determined == pytest.approx((settled, times[-1] - delay / 4), abs=0.02 * delay)
    with pytest.raises(InputError, match="heat takes longer to reach the sensors than the record lasts"):
        HeatProblem(times[:15], 0.1, body, unknown=unknown, initial=0.0)


@pytest.mark.parallel
@pytest.mark.parametrize("on_mesh", [False, True])
def test_an_insulated_slab_against_its_fourier_series(on_mesh):
    thickness, depth, t = 0.2, 0.07, np.arange(150) * 900.0
    body, sensor = Wall([(thickness, CONDUCTIVITY, CAPACITY)]), depth
    if on_mesh:
        body, sensor = Solid(square(12, side=thickness), "xmin", CONDUCTIVITY, CAPACITY), [[depth, 0.123]]
    k = (np.arange(400) + 0.5) * np.pi / thickness
    lag = 2 / thickness * np.sin(k * depth) / (KAPPA * k**3) * (1 - np.exp(-KAPPA * k**2 * t[:, None]))
    with HeatProblem(t, sensor, body, initial=0.0) as model:
        assert relative(readings(model, lambda t: t).ravel(), t - lag.sum(axis=1)) < 1e-5
    with HeatProblem(t, sensor, body, unknown="flux", initial=0.0) as model:
        # In the end the slab warms evenly, at the rate that its heat capacity sets.
        assert np.diff(readings(model, 100.0).ravel())[-1] / 900 == pytest.approx(100 / CAPACITY / thickness, rel=1e-4)


def test_layers_in_series_at_steady_state():
    wall, t = Wall([(0.01, 1.0, 1e6), (0.02, 0.5, 2e6)], back=5.0), np.arange(300) * 600.0
    with HeatProblem(t, [0.01, 0.02], wall) as model:
        assert readings(model, 30.0) == pytest.approx(np.tile([25.0, 15.0], (300, 1)))
    with HeatProblem(t, [0.0, 0.01], wall, unknown="flux") as model:
        assert readings(model, 500.0)[-1] == pytest.approx([30.0, 25.0], rel=1e-5)


@pytest.mark.parallel
@pytest.mark.parametrize("times", [EVEN[:60], UNEVEN], ids=["assembled", "matrix-free"])
@pytest.mark.parametrize("options", [{}, {"prior": "l2", "initial": 3.0}, {"unknown": "flux", "ambient": 3.0}])
def test_adjoint_and_derivative(times, options):
    with HeatProblem(times, [0.05, 0.12], SOIL, **options) as model:
        x = model.domain.random(3)
        assert adjoint_mismatch(model, x) < 1e-10
        assert taylor_remainders(model, x, model.domain.random(4), np.array([1.0, 0.1])).max() < 1e-8


@pytest.mark.parametrize("method", ["auto", "working-set"])
@pytest.mark.parametrize("prior", ["l2", "h1", "matern"])
@pytest.mark.slow
def test_same_optimum_as_a_qp_solver(method, prior):
    values = np.round(wave(UNEVEN[:80, None], np.array([0.05, 0.08])) * 2) / 2
    with HeatProblem(UNEVEN[:80], [0.05, 0.08], SOIL, prior=prior, comm=SELF) as model:
        result = fit_linf(model, values, alpha=1e-7, guess=10, method=method)
        expected = reference_linf(*dense_matrices(model), values.ravel() - 10, 1e-7)
        assert model.domain.norm(result.solution - 10 - expected) < 1e-5 * model.domain.norm(expected)


@pytest.mark.parallel
@pytest.mark.parametrize("prior", ["l2", "h1", "matern"])
def test_the_smoother_inverts_the_dual_system(prior):
    with HeatProblem(UNEVEN, [0.05, 0.12], SOIL, prior=prior) as model:
        fit = Problem(Setting(model, wave(UNEVEN[:, None], np.array([0.05, 0.12]))))
        q, ridge = model.range.random(1), np.full(model.range.local_size, 1e-3 * fit.scale)
        with DualSystem(fit).whole.inverse(ridge) as inverse:
            assert model.range.norm(inverse(fit.predict(q) + ridge * q) - q) < 1e-6


@pytest.mark.parallel
@pytest.mark.parametrize("fit", [fit_linf, fit_l2])
def test_a_wave_comes_back_in_any_units_on_any_ranks(fit):
    values = np.round(wave(UNEVEN, 0.1) * 10) / 10
    values[[40, 120]] += 2 * (fit is fit_linf)
    found = []
    for comm, scale, offset, tick in ((WORLD, 1, 0, 1), (SELF, 1, 0, 1), (SELF, 1.8, 459.67, 1 / 3600)):
        with HeatProblem(UNEVEN * tick, 0.1, HalfSpace(KAPPA / tick), comm=comm) as model:
            result = fit(model, values * scale + offset)
            found.append((model.history(result.solution) - offset) / scale)
            assert result.details["outliers"] == [40, 120] * (fit is fit_linf)
    assert relative(found[0], found[1]) < 1e-6
    assert relative(found[2], found[1]) < 1e-5
    inside = (UNEVEN > DAY) & (UNEVEN[-1] - DAY / 4 > UNEVEN) & (abs(UNEVEN - EVEN[67]) > DAY / 3)
    assert np.std((found[0] - wave(UNEVEN))[inside]) < 0.25


def test_a_flux_pulse_comes_back():
    def pulse(t):
        return 5000 * np.exp(-(((t - 200) / 50) ** 2))

    wall, fine, coarse = Wall([(0.03, 15.0, 4e6)]), np.arange(2001) / 4, np.arange(251) * 2.0
    with HeatProblem(fine, 0.005, wall, unknown="flux", initial=20.0) as model:
        values = readings(model, pulse)[::8].round(2)
    with HeatProblem(coarse, 0.005, wall, unknown="flux", ambient=20.0) as model:
        assert relative(model.history(fit_linf(model, values).solution), pulse(coarse)) < 0.1


@settings(max_examples=25)
@given(st.floats(-2.5, 2.5), st.integers(400, 5000), st.booleans())
def test_the_recursion_matches_the_exact_convolution(exponent, count, flux):
    depth, x = 10 ** (exponent / 2), np.random.default_rng(count).normal(size=count)
    body, options = HalfSpace(1.0, 1.0), {"unknown": "flux" if flux else "temperature", "initial": 0.0}
    weights = body.response(depth, flux, (1.0, count)).weights(np.arange(count), 1.0).ravel()
    with HeatProblem(np.arange(count), depth, body, **options) as model:
        assert np.abs(model(x) - np.convolve(x, weights)[:count]).max() < 1e-5 * weights.sum()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"sensors": 20.0}, "longer to reach the sensors than the record lasts"),
        ({"sensors": -0.1}, "zero or more"),
        ({"sensors": 0.5, "body": Wall([(0.3, 1, 1e6)])}, "beyond the wall"),
        ({"times": [0, 1, 2, 3, 1e9]}, "the limit is 5,000,000"),
        ({"times": [0, 1]}, "at least three"),
        ({"unknown": "flux"}, "give `ambient`"),
        ({"unknown": "flux", "body": HalfSpace(KAPPA)}, "needs the conductivity"),
    ],
)
def test_bad_models_are_explained(arguments, message):
    with pytest.raises(InputError, match=message):
        HeatProblem(**{"times": EVEN, "sensors": 0.1, "body": SOIL} | arguments)
