"""Flow, convection, a second unknown and estimates of the body, against closed forms."""

import dolfinx
import numpy as np
import pytest
from heat_waves import DAY, WEATHER, decay, ground, noisy, slab, waves
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import quad
from scipy.signal import lfilter
from scipy.special import erfc
from support import SELF, WORLD, readings, square

from fem_inverse import HalfSpace, HeatProblem, InputError, Solid, Wall, estimate_body, fit_l2
from fem_inverse.models.checks import adjoint_mismatch, taylor_remainders
from fem_inverse.solvers.linear.dual import DualSystem
from fem_inverse.solvers.linear.problem import Problem
from fem_inverse.solvers.setting import Setting

KAPPA, CONDUCTIVITY, THICKNESS, FILM = 5e-7, 1.5, 0.2, 12.0
LAYERS, DEPTHS = [(THICKNESS, CONDUCTIVITY, CONDUCTIVITY / KAPPA)], np.array([0.04, 0.1, 0.17])
EVEN = np.arange(480) * 1800.0
UNEVEN = np.delete(EVEN + np.random.default_rng(0).uniform(-500, 500, 480), np.s_[200:230])
DAILY, SLOW = WEATHER[:1], [(1.7, 25, 1)]
OPEN = HalfSpace("auto", velocity="auto", gradient="auto")


def settled(model, x):
    """The readings of the last days, which have forgotten the start."""
    return readings(model, x).reshape(len(model.times), -1)[-100:]


def assert_found(estimate, share, **truths):
    for name, truth in truths.items():
        value, deviation = estimate.numbers[name].values()
        assert abs(value - truth) < min(4 * deviation + 1e-4 * abs(truth), share * abs(truth)), name


@settings(max_examples=30)
@given(st.floats(-15, 15), st.sampled_from([None, 0.0, 0.05, 3.0, 1e6]), st.sampled_from([0.0, 0.05, 1.0]))
def test_the_weights_have_the_laplace_transform_of_the_equation(velocity, film, depth):
    body, depths, step, s = HalfSpace(1.0, 1.0, velocity=velocity, convection=film or None), [depth, 1.0], 0.01, 4.0
    response, lags = body.response(depths, film == 0, (step, 10.0)), np.arange(1000)
    k = decay(s, 1.0, velocity)
    exact = (1 if film is None else (film or 1) / (film + k)) * np.exp(-k * np.array(depths))
    # A hat's own transform is within (s·step)²/12 of one.
    assert np.exp(-s * step * lags) @ response.weights(lags, step) == pytest.approx(exact, rel=4e-4, abs=1e-12)


@pytest.mark.parametrize("velocity", [-4e-6, 4e-6])
def test_a_front_in_flowing_water(velocity):
    """A step of the surface's temperature, after Ogata and Banks; here over the first step of time."""

    def front(t):
        reach, drift = np.sqrt(4 * KAPPA * t), velocity * t
        return (erfc((0.1 - drift) / reach) + np.exp(velocity * 0.1 / KAPPA) * erfc((0.1 + drift) / reach)) / 2

    with HeatProblem(EVEN, 0.1, HalfSpace(KAPPA, velocity=velocity), initial=5.0) as model:
        found = readings(model, lambda t: 5.0 + (t > 0))[[3, 30, 400]]
    assert found == pytest.approx([5 + quad(front, t - 1800, t)[0] / 1800 for t in EVEN[[3, 30, 400]]], abs=1e-5)


@pytest.mark.parametrize("unknown", ["surface", "flux", "fluid"])
def test_stallmans_wave_over_a_steady_gradient(unknown):
    velocity, gradient = -2e-6, 8.0
    body = HalfSpace(KAPPA, CONDUCTIVITY, velocity=velocity, gradient=gradient, convection={"fluid": FILM}.get(unknown))
    exact = ground(EVEN, DEPTHS, KAPPA, velocity, gradient, parts=DAILY)
    level = ground(EVEN, DEPTHS, KAPPA, velocity, gradient, parts=[]).mean()

    def history(t):
        # A wave that sets in gently leaves nothing behind.
        swell = np.sin(np.pi / 2 * (t / 4 / DAY).clip(0, 1)) ** 2
        flux = swell * waves(t, lambda s: CONDUCTIVITY * decay(s, KAPPA, velocity), DAILY) - CONDUCTIVITY * gradient
        surface = 12 + swell * waves(t, lambda s: 1.0, DAILY)
        return {"surface": surface, "flux": flux, "fluid": surface + flux / FILM}[unknown]

    options = {"unknown": "flux", "ambient": level} if unknown == "flux" else {}
    with HeatProblem(EVEN, DEPTHS, body, **options) as model:
        assert settled(model, history) == pytest.approx(exact[-100:], abs=0.01)


@pytest.mark.slow
@pytest.mark.parallel
@pytest.mark.parametrize("on_mesh", [False, True])
def test_known_conditions_behind_a_convective_surface(on_mesh):
    robin, inflow = (5.0, 4.0), 20.0
    body, sensors = Wall(LAYERS, robin={"back": robin}, flux={"back": inflow}, convection=FILM), DEPTHS
    if on_mesh:
        known = {"robin": {"xmax": robin}, "flux": {"xmax": inflow}, "convection": FILM}
        body, sensors = Solid(square(8, side=THICKNESS), "xmin", *LAYERS[0][1:], **known), np.c_[DEPTHS, DEPTHS / 2]
    through = (robin[1] + inflow / robin[0] - 15) / (1 / FILM + THICKNESS / CONDUCTIVITY + 1 / robin[0])
    sides = (FILM, CONDUCTIVITY), (robin[0], CONDUCTIVITY)
    exact = waves(EVEN, lambda s: slab(s, DEPTHS, THICKNESS, KAPPA, *sides, (FILM, 0)), DAILY)
    exact += 15 + through * (1 / FILM + DEPTHS / CONDUCTIVITY)
    with HeatProblem(EVEN, sensors, body) as model:
        assert settled(model, lambda t: 15 + waves(t, lambda s: 1.0, DAILY)) == pytest.approx(exact[-100:], abs=0.005)


@pytest.mark.parallel
def test_an_unknown_flux_starts_by_balancing_a_known_one():
    body = Solid(square(4, side=THICKNESS), "xmin", *LAYERS[0][1:], flux={"xmax": -30.0})
    with HeatProblem(EVEN[:50], np.c_[DEPTHS, DEPTHS], body, unknown="flux", ambient=20.0) as model:
        assert model.default_guess(model.background) == pytest.approx(30)
        assert settled(model, 30.0)[-1] == pytest.approx(20 - 30 / CONDUCTIVITY * (DEPTHS - DEPTHS.mean()))


@pytest.mark.parallel
@pytest.mark.parametrize(("front", "times"), [("surface", UNEVEN), ("flux", EVEN), ("fluid", EVEN)])
def test_two_unknowns(front, times):
    body = Wall(LAYERS, flux={"back": "auto"}, convection={"fluid": FILM}.get(front))
    side, load = {"surface": ((1, 0), 1), "flux": ((0, CONDUCTIVITY), 1), "fluid": ((FILM, CONDUCTIVITY), FILM)}[front]
    exact = sum(
        waves(times, lambda s, loads=loads: slab(s, DEPTHS, THICKNESS, KAPPA, side, (0, CONDUCTIVITY), loads), parts)
        for loads, parts in (((load, 0), DAILY), ((0, 1), SLOW))
    )
    options = {"unknown": "flux", "ambient": 0.0} if front == "flux" else {}
    with HeatProblem(times, DEPTHS, body, **options) as model:
        first, second = (lambda t, parts=parts: waves(t, lambda s: 1.0, parts) for parts in (DAILY, SLOW))
        x = model.entries({model.unknown: first, "back": second})
        errors = settled(model, x) - exact[-100:]
        # An insulated slab keeps the heat of the waves' start.
        assert errors == pytest.approx(errors.mean() if front == "flux" else 0, abs=0.005)
        assert model.back_history(x) == pytest.approx(second(times), abs=0.01)
        assert adjoint_mismatch(model, x) < 1e-10
        assert taylor_remainders(model, x, model.domain.random(4), np.array([1.0, 0.1])).max() < 1e-8
        fit = Problem(Setting(model, exact))
        q, ridge = model.range.random(1), np.full(model.range.local_size, 1e-3 * fit.scale)
        with DualSystem(fit).whole.inverse(ridge) as inverse:
            assert model.range.norm(inverse(fit.predict(q) + ridge * q) - q) < 1e-5


@pytest.mark.slow
@pytest.mark.parallel
def test_two_unknowns_come_back_alike_on_any_ranks_and_only_the_first_has_bounds():
    sides, depths = ((1, 0), (0, CONDUCTIVITY)), DEPTHS[::2]
    values = 15 - 30 / CONDUCTIVITY * depths + waves(EVEN, lambda s: slab(s, depths, THICKNESS, KAPPA, *sides, (1, 0)))
    values += waves(EVEN, lambda s: slab(s, depths, THICKNESS, KAPPA, *sides, (0, 1)), SLOW)
    found = []
    for comm, lower in ((WORLD, None), (SELF, 0.0)):
        with HeatProblem(EVEN, depths, Wall(LAYERS, flux={"back": "auto"}), comm=comm) as model:
            solution = fit_l2(model, noisy(values), lower=lower).solution
            found.append(np.c_[model.history(solution), model.back_history(solution)])
    truth = np.c_[15 + waves(EVEN, lambda s: 1.0), waves(EVEN, lambda s: 1.0, SLOW) - 30]
    assert (np.sqrt(np.mean((found[0] - truth)[10:-5] ** 2, axis=0)) < [0.1, 1.5]).all()
    assert found[0] == pytest.approx(found[1], abs=0.01)


@pytest.mark.slow
@settings(max_examples=20)
@given(st.floats(-7.5, -3.5), st.floats(-3, 0.5), st.sampled_from([0.0, 0.4, 2.0]), st.floats(-5, 5))
def test_the_diffusivity_of_any_material_at_any_size(exponent, size, upper, gradient):
    diffusivity, length = 10**exponent, 10**size
    day, depths = 4 * length**2 / diffusivity, length * np.array([upper + 1, upper])
    times = EVEN * day / DAY
    values = noisy(ground(times, depths, diffusivity, 0, gradient / length, day=day), 0.005)
    assert_found(estimate_body(times, depths, HalfSpace("auto"), values), 0.02, diffusivity=diffusivity)


@pytest.mark.slow
@pytest.mark.parametrize(("velocity", "parts"), [(1e-6, WEATHER), (1e-5, WEATHER), (-3e-6, DAILY), (-1e-5, DAILY)])
def test_stallmans_velocity_from_a_log_with_gaps_and_spikes(velocity, parts):
    values = noisy(ground(UNEVEN, [0.05, 0.2], KAPPA, velocity, 3.0, parts=parts))
    values[np.random.default_rng(1).random(values.shape) < 0.05], values[30, 0], values[99, 1] = np.nan, 60, -40
    assert_found(estimate_body(UNEVEN, [0.05, 0.2], OPEN, values), 0.08, diffusivity=KAPPA, velocity=velocity)
    known = HalfSpace(KAPPA, velocity="auto")
    assert_found(estimate_body(UNEVEN, [0.05, 0.2], known, values), 0.03, velocity=velocity)


@pytest.mark.slow
def test_the_deviation_is_honest_when_errors_are_correlated():
    scores, exact = [], ground(EVEN, [0.05, 0.2], KAPPA, 0, 8.0)
    for seed in range(20):
        errors = lfilter([0.03], [1, -0.95], noisy(np.zeros((800, 2)), 1.0, seed), axis=0)[-len(EVEN) :]
        number = estimate_body(EVEN, [0.05, 0.2], HalfSpace("auto"), exact + errors).numbers["diffusivity"]
        scores.append((number["value"] - KAPPA) / number["deviation"])
    assert 0.6 < np.sqrt(np.mean(np.square(scores))) < 1.4


@pytest.mark.slow
@pytest.mark.parallel
def test_the_diffusivity_of_a_bar_that_is_heated_all_round():
    points, orders = np.array([[0.1, 0.09], [0.03, 0.05]]), np.arange(1, 400, 2) * np.pi / THICKNESS

    def answer(s):
        k, (x, y) = np.sqrt(orders**2 + s / KAPPA), points.T[..., None]
        across = 1 - (np.exp(-k * y) + np.exp(-k * (THICKNESS - y))) / (1 + np.exp(-k * THICKNESS))
        return 1 - np.sum(4 / (orders * THICKNESS) * np.sin(orders * x) * s / KAPPA / k**2 * across, axis=1)

    body = Solid(square(12, side=THICKNESS), "boundary", 1.0, "auto")
    estimate = estimate_body(EVEN, points, body, noisy(12 + waves(EVEN, answer)))
    assert_found(estimate, 0.01, diffusivity=KAPPA)
    assert estimate.body.capacity == pytest.approx(1 / KAPPA, rel=0.01)


@pytest.mark.slow
def test_the_diffusivity_of_a_wide_plate_under_an_unknown_flux():
    plate = dolfinx.mesh.create_rectangle(WORLD, [[0, 0], [THICKNESS, 20]], [12, 4])
    values = noisy(12 + waves(EVEN, lambda s: slab(s, [0.1, 0], THICKNESS, KAPPA, (1, 0), (0, 1), (1, 0))))
    estimate = estimate_body(EVEN, [[0.1, 10], [0, 5]], Solid(plate, "xmin", 1.0, "auto"), values, unknown="flux")
    assert_found(estimate, 0.01, diffusivity=KAPPA)


def heating(depths, start):
    """A thick block of steel that takes up 100 kW/m² from `start` on, each second for a minute."""
    reach, depths = np.sqrt(4e-5 * (np.arange(60.0)[:, None] - start).clip(1e-9)), np.array(depths)
    return 20 + 2500 * (reach / np.sqrt(np.pi) * np.exp(-((depths / reach) ** 2)) - depths * erfc(depths / reach))


def test_a_heating_test_needs_its_start():
    estimate = estimate_body(np.arange(60), [0, 0.005], HalfSpace("auto"), noisy(heating([0, 0.005], 9.5), 0.05))
    assert_found(estimate, 0.02, diffusivity=1e-5)
    assert estimate.at_rest
    with pytest.raises(InputError, match="many values fit alike"):
        estimate_body(np.arange(60), [0, 0.005], HalfSpace("auto"), noisy(heating([0, 0.005], -5), 0.05))


@pytest.mark.parametrize(
    ("depths", "body", "values", "message"),
    [
        ([0.05], OPEN, ground(EVEN, [0.05], KAPPA), "two or more depths"),
        ([0.05, 0.05], OPEN, ground(EVEN, [0.05, 0.05], KAPPA), "two or more depths"),
        ([0.05, 0.1], Wall([(0.2, 1, "auto")], flux={"back": "auto"}), ground(EVEN, [0, 1], KAPPA), "three or more"),
        ([0.05, 0.1], HalfSpace("auto"), ground(EVEN, [0.1, 0.05], KAPPA), "check the depths and their order"),
        ([0.05, 0.1], HalfSpace("auto"), noisy(np.zeros((480, 2))), "do not follow the others"),
        ([0.05, 0.1], HalfSpace("auto"), np.ones((480, 2)), "never change"),
        ([0.05, 0.1], HalfSpace(KAPPA), np.ones((480, 2)), "nothing to estimate"),
        ([0.05, 0.1], Wall([(0.1, 1, "auto"), (0.1, 1, 1e6)]), np.ones((480, 2)), "one layer"),
    ],
)
def test_what_the_readings_cannot_tell_is_refused(depths, body, values, message):
    with pytest.raises(InputError, match=message):
        estimate_body(EVEN, depths, body, values)
