"""Point sources, against Green's functions and measured releases."""

import runpy

import dolfinx
import numpy as np
import pytest
import ufl
from hypothesis import given, settings
from hypothesis import strategies as st
from support import ROOT, WORLD, real_input, scattered, square, summary, table

from fem_inverse import Between, InputError, PDEProblem, SourceProblem, fit_points, read_mesh
from fem_inverse.core.pieces import Pieces
from fem_inverse.fem.domain import Domain, Group
from fem_inverse.models import point_sources

SENSORS, LEAK = scattered(30), (0.33, 0.6)
NOISE = np.random.default_rng(1).normal(size=30)


def green(place, sensors=SENSORS, speed=0.0):
    """On the unit square with a boundary of zero, by a series of sines in y. The flow is along x."""
    waves = np.pi * np.arange(1, 2000)[:, None]
    rates, (x, y) = np.hypot(waves, speed / 2), sensors.T
    low, high = np.minimum(x, place[0]), np.maximum(x, place[0])
    along = np.exp(-rates * (high - low)) * np.expm1(-2 * rates * low) * np.expm1(-2 * rates * (1 - high))
    terms = np.sin(waves * y) * np.sin(waves * place[1]) * along / (rates * -np.expm1(-2 * rates))
    return terms.sum(axis=0) * np.exp(speed / 2 * (x - place[0]))


READINGS = 2 * green(LEAK) + 0.003 * NOISE


def numbers(result):
    """A row of the position and the rate for each source, and the same of their deviations."""
    return (
        np.array([[*each[f"position{kind}"], each[f"rate{kind}"]] for each in result.details["sources"]])
        for kind in ("", "_deviation")
    )


def assert_finds(result, truth, widest):
    found, deviations = numbers(result)
    assert found.shape == np.shape(truth)
    assert (np.abs(found - truth) <= 3 * deviations + 1e-9).all() and deviations[:, :-1].max() <= widest


@pytest.fixture(scope="module")
def model():
    mesh = square(20)
    pipe = dolfinx.mesh.locate_entities(mesh, 1, lambda x: np.isclose(x[1], 0.6))
    tanks = dolfinx.mesh.locate_entities(mesh, 0, lambda x: np.isclose(x[0], 0.35))
    yard = dolfinx.mesh.locate_entities(mesh, 2, lambda x: x[0] < 0.51)
    groups = [Group("pipe", 1, 1, pipe), Group("tanks", 2, 0, tanks), Group("yard", 3, 2, yard)]
    with SourceProblem(Domain(mesh, groups), SENSORS, degree=2) as problem:
        yield problem


@pytest.mark.parallel
@pytest.mark.parametrize("region", [None, "yard", "pipe", "y=0.6,x=0.1:", {"x": (0, 0.9), "y": (0.59, 0.61)}])
def test_a_source_is_found_between_the_nodes(model, region):
    result = fit_points(model, READINGS, region=region)
    assert_finds(result, [[*LEAK, 2]], 0.005)
    assert result.warnings == [] and result.details["noise_level"] == pytest.approx(0.003, rel=0.3)
    # The forward solve of the field that stands for the source meets what the adjoint solves promised.
    assert result.residual_rms == pytest.approx(result.details["misfit"], rel=1e-6)


def test_a_source_beside_a_sensor_asks_for_a_finer_mesh(model):
    result = fit_points(model, green(SENSORS[0] + np.array([0.03, 0.02])) + 0.003 * NOISE)
    assert any("within a cell of a sensor" in warning for warning in result.warnings)


@pytest.mark.slow
@pytest.mark.parallel
@pytest.mark.parametrize(
    ("truth", "noise", "region"),
    [
        ([], 0.003, None),
        ([[*LEAK, 2]], 0.0, None),
        ([[*LEAK, 2], [0.7, 0.3, 1], [0.6, 0.8, 0.5]], 0.002, None),
        ([[*LEAK, 2], [0.7, 0.3, -1]], 0.003, None),
        ([[0.35, 0.6, 2], [0.35, 0.2, 1]], 0.003, "tanks"),
    ],
)
def test_the_readings_tell_the_number_of_sources(model, truth, noise, region):
    result = fit_points(
        model, sum(rate * green(place) for *place, rate in truth) + noise * NOISE, "auto", region=region
    )
    if truth:
        assert_finds(result, truth, 0.01)
    assert len(result.details["sources"]) == len(truth)
    assert any("sink" in text for text in result.warnings) == any(rate < 0 for *_, rate in truth)


@pytest.mark.slow
def test_the_error_of_a_coarse_mesh_in_a_flow_is_no_second_source():
    with SourceProblem(square(32), SENSORS, velocity=(1, 0), diffusion=0.01) as problem:
        assert problem.peclet > 1
        found, _ = numbers(fit_points(problem, 100 * green(LEAK, speed=100), "auto"))
    assert found == pytest.approx(np.array([[*LEAK, 1]]), abs=0.06)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["absolute", "relative"])
def test_two_deviations_hold_the_truth_in_most_draws(model, kind):
    random, misses, kinds = np.random.default_rng(2), [], []
    for place in random.uniform(0.25, 0.75, (30, 2)):
        exact = green(place)
        result = fit_points(model, exact + random.normal(size=30) * (0.005 if kind == "absolute" else 0.15 * exact))
        found, deviations = numbers(result)
        misses.append(np.abs(found - [*place, 1]) / deviations)
        kinds.append(result.details["errors"])
    assert np.mean(np.less(misses, 2)) > 0.88 and 0.5 < np.mean(np.less(misses, 1)) < 0.85
    assert kinds.count(kind) >= 27


def test_errors_that_are_a_share_of_the_readings_count_as_that_share(model):
    readings = 2 * green(LEAK) * (1 + 0.1 * NOISE)
    stated, listed = fit_points(model, readings, noise="10%"), fit_points(model, readings, errors=readings / 10)
    assert_finds(stated, [[*LEAK, 2]], 0.012)
    assert np.array([*numbers(listed)]) == pytest.approx(np.array([*numbers(stated)]))


@pytest.mark.slow
def test_limits_and_gross_errors_do_not_move_the_source(model):
    limit = np.median(READINGS)
    hidden = Between(np.where(limit > READINGS, 0, READINGS), np.maximum(READINGS, limit))
    assert_finds(fit_points(model, hidden), [[*LEAK, 2]], 0.006)
    spoiled = READINGS + np.isin(np.arange(30), [7, 20])
    assert_finds(fit_points(model, spoiled, term="huber"), [[*LEAK, 2]], 0.006)
    assert "huber" in " ".join(fit_points(model, spoiled).warnings)


@pytest.mark.parametrize(
    ("readings", "options", "warning"),
    [
        (READINGS, {"noise": 0.001}, "widened"),
        (READINGS, {"region": "x=0.4:1"}, "on the rim"),
        (READINGS, {"upper": 1.5}, "on its bound"),
        (-READINGS, {"lower": 0}, "rate of zero"),
        (10 * green((0.02, 0.5)) + 0.003 * NOISE, {}, "hardly determine the rate"),
    ],
)
def test_a_doubtful_answer_says_so(model, readings, options, warning):
    result = fit_points(model, readings, **options)
    found, deviations = numbers(result)
    assert warning in " ".join(result.warnings)
    assert np.isfinite(deviations).all() and 0 <= found[0, -1] <= options.get("upper", 100)


def test_sensors_in_a_line_cannot_tell_its_sides_apart():
    line = np.column_stack([np.linspace(0.1, 0.9, 12), np.full(12, 0.5)])
    with SourceProblem(square(20, cell="quadrilateral"), line) as problem:
        result = fit_points(problem, green((0.4, 0.7), line) + 0.002 * NOISE[:12], noise=0.002)
    ((_, y, _),), ((_, deviation, _),) = numbers(result)
    assert abs(y - 0.5) == pytest.approx(0.2, abs=0.03) and deviation > 0.18
    assert "fits nearly as well" in " ".join(result.warnings)


@pytest.mark.slow
@pytest.mark.parametrize(("origin", "length", "unit"), [(5e6, 300.0, 1e-12), (0.0, 1e-6, 1e12)])
def test_units_and_survey_coordinates_change_nothing(model, origin, length, unit):
    mesh = square(20)
    mesh.geometry.x[:, :2] = origin + length * mesh.geometry.x[:, :2]
    with SourceProblem(mesh, origin + length * SENSORS[::-1], degree=2) as moved:
        found, deviations = numbers(fit_points(moved, unit * READINGS[::-1]))
    expected, scales = [*numbers(fit_points(model, READINGS))], [length, length, unit]
    assert (found - [origin, origin, 0]) / scales == pytest.approx(expected[0], rel=1e-5)
    assert deviations / scales == pytest.approx(expected[1], rel=0.02)


@pytest.mark.slow
def test_a_model_from_a_form_with_absent_readings():
    def residual(u, m, v):
        return (ufl.dot(ufl.grad(u), ufl.grad(v)) - m * v) * ufl.dx

    readings = np.column_stack([READINGS, READINGS + 1])
    readings[::2, 0] = readings[1::2, 1] = np.nan
    with PDEProblem(square(32), residual, SENSORS, dirichlet=[{"boundary": 0}, {"boundary": 1}]) as problem:
        assert_finds(fit_points(problem, readings), [[*LEAK, 2]], 0.006)


@pytest.mark.slow
@pytest.mark.parallel
@pytest.mark.parametrize(("cell", "region"), [("tetrahedron", None), ("hexahedron", "z=0.36")])
def test_a_source_in_space_is_found_and_written(tmp_path, cell, region):
    place, sensors, folder = np.array([0.42, 0.57, 0.36]), scattered(30, dimension=3), WORLD.bcast(tmp_path)

    def field(x):
        return 1 / (4 * np.pi * np.linalg.norm(x[:3].T - place, axis=1))

    mesh = dolfinx.mesh.create_unit_cube(WORLD, 12, 12, 12, dolfinx.mesh.to_type(cell))
    # The boundary's values are those of the source in free space.
    with SourceProblem(mesh, sensors, dirichlet={"boundary": field}) as problem:
        result = fit_points(problem, field(sensors.T) + 0.001 * NOISE, region=region)
        report = result.save(folder)
    assert_finds(result, [[*place, 1]], 0.025)
    (source,), places = summary(folder)["sources"], table(folder / "map.csv")
    assert table(folder / "solution.csv").tolist() == (*source["position"], source["rate"])
    assert [*places[places["excess"].argmin()]][:3] == pytest.approx(place, abs=1 / 12)
    assert result.details["answer"][0] in report.read_text("utf-8")
    assert all(f'Name="{name}"' in (folder / "solution.xdmf").read_text() for name in ("state", "likelihood"))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"count": 0}, "from 1 to 12"),
        ({"count": 10}, "need 31 readings"),
        ({"term": "linf"}, "l2 or huber"),
        ({"noise": "much"}, "20%"),
        ({"noise": "5%", "errors": 1.0}, "errors of their own"),
        ({"lower": 2, "upper": 1}, "below the upper"),
        ({"region": "z=1"}, "axes x, y"),
        ({"region": "x=1:0"}, "a low and a high end"),
        ({"region": {"y": 2}}, "between 0 and 1"),
        ({"region": "well"}, "choose from: pipe"),
        ({"region": "xmin"}, "no sensor would notice"),
    ],
)
def test_what_cannot_work_is_refused(model, options, message):
    with pytest.raises(InputError, match=message):
        fit_points(model, READINGS, **options)


def test_a_search_that_would_not_fit_in_memory_is_refused(model, monkeypatch):
    monkeypatch.setattr(point_sources, "_MOST_NUMBERS", 1000)
    with pytest.raises(InputError, match="confine it to a region"):
        fit_points(model, READINGS)


@settings(max_examples=30)
@given(st.integers(1, 3), st.integers(0, 2**16), st.sampled_from([0.0, 0.25, 0.4, 0.5, 1.0]))
def test_cutting_and_halving_keep_a_simplex_whole(dimension, seed, level):
    def size(pieces, axes=np.s_[:]):
        corners = pieces.points[pieces.corners][..., axes]
        return np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1])).sum()

    # Corners on a coarse grid often lie in the plane.
    points = np.random.default_rng(seed).integers(0, 5, (dimension + 1, dimension)) / 4
    whole = Pieces(points, np.arange(dimension + 1)[None], np.zeros(1, int))
    below, above = whole.below(0, level), whole.below(0, level, -1)
    assert size(below) + size(above) == pytest.approx(size(whole)) == size(whole.halved())
    assert (below.points[:, 0] <= level + 1e-15).all() and (above.points[:, 0] >= level - 1e-15).all()
    if level not in points[:, 0]:  # the section is the rate at which the part below grows
        growth = (size(whole.below(0, level + 1e-5)) - size(whole.below(0, level - 1e-5))) / 2e-5
        assert dimension * size(whole.section(0, level), np.s_[1:]) == pytest.approx(growth, abs=1e-7)


@pytest.mark.slow
def test_measured_releases_are_found_within_30_metres_and_30_percent(tmp_path):
    """All from Python, which spares their reports, and the last from the command line too."""
    script = runpy.run_path(str(ROOT / "benchmarks/prairie_grass.py"))
    data = np.loadtxt(real_input("plume/prairie_grass.csv"), delimiter=",", skiprows=1)
    path, region = script["site"](tmp_path, "line", -100)
    domain, misses = read_mesh(path), []
    z, air = ufl.SpatialCoordinate(domain.mesh)[1] + 0.006, dolfinx.fem.Constant(domain.mesh, np.ones(3))
    stable, root = 5 * z * air[1], (1 + 16 * z * air[2]) ** 0.25
    unstable = 2 * ufl.atan(root) - np.pi / 2 - ufl.ln((1 + root) ** 2 * (1 + root**2) / 8)
    physics = {
        "velocity": ufl.as_vector([air[0] / 0.4 * (ufl.ln(z / 0.006) + stable + unstable), 0]),
        "diffusion": ufl.as_matrix([[0, 0], [0, 0.4 * air[0] * z * root**2 / (1 + stable)]]),
    }
    with SourceProblem(domain, data[:5, 1:3], dirichlet={"xmin": 0}, **physics) as problem:
        for rows in data.reshape(26, 5, -1):
            air.value = [rows[0, 7], max(1 / rows[0, 6], 0), max(-1 / rows[0, 6], 0)]
            ((x, _, rate),), _ = numbers(fit_points(problem, rows[:, 3], region=region))
            misses.append([x, rate / rows[0, 4] - 1])
    assert (np.median(np.abs(misses), axis=0) <= [30, 0.3]).all()
    x, _, rate, *_ = script["release"](tmp_path, rows, path, region, None)
    assert [x, rate - 1] == [pytest.approx(misses[-1][0], abs=4), pytest.approx(misses[-1][1], abs=0.02)]
