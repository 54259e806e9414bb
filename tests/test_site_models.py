"""Wells, fluxes, rivers, zones and time, against closed forms."""

import dolfinx
import numpy as np
import pytest
import ufl
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import erfc
from support import WORLD, bump, readings, relative, scattered, square

from fem_inverse import (
    CoefficientProblem,
    Domain,
    InputError,
    SourceProblem,
    Wells,
    check_adjoint,
    check_derivative,
    fit_l2,
)
from fem_inverse.core.matrices import multiply
from fem_inverse.fem.domain import Group
from fem_inverse.fem.time_grid import TimeGrid, distinct_jumps
from fem_inverse.models.pumping import CoefficientInTime
from fem_inverse.models.source_forms import SourceExperiments, SourceInTime

POINTS = scattered(7)
X = POINTS[:, 0]


def site(cells=8, cell="triangle"):
    """The unit square: sand west of a river at x = 0.5, and clay east of it. "bank" is the river and the east side."""
    mesh = square(cells, cell=cell)
    groups = {
        "sand": (2, lambda x: x[0] < 0.501),
        "clay": (2, lambda x: x[0] > 0.499),
        "river": (1, lambda x: np.isclose(x[0], 0.5)),
        "bank": (1, lambda x: np.isclose(x[0], 0.5) | np.isclose(x[0], 1)),
        "pump": (0, lambda x: np.isclose(x[0], 0.25) & np.isclose(x[1], 0.5)),
    }
    return Domain(
        mesh,
        [Group(name, None, d, dolfinx.mesh.locate_entities(mesh, d, where)) for name, (d, where) in groups.items()],
    )


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("arguments", "exact"),
    [
        ({"dirichlet": {"xmin": 10}, "flux": {"xmax": -4}}, 10 - 2 * X),
        ({"robin": {"xmin": (4, 10)}, "flux": {"xmax": -4}}, 9 - 2 * X),
        ({"dirichlet": {"xmin": 0}, "flux": {"bank": 2}}, X + X.clip(0, 0.5)),
        ({"dirichlet": {"xmin": 0}, "robin": {"river": (4, 6)}}, 6 * X.clip(0, 0.5)),
        ({"dirichlet": {"boundary": lambda x: 1 + x[0]}, "flux": {"xmax": 2}}, 1 + X),
    ],
)
def test_fluxes_and_rivers_give_their_straight_lines(arguments, exact):
    domain = site()
    with SourceProblem(domain, POINTS, diffusion=2, **arguments) as model:
        assert relative(readings(model, 0.0), exact) < 1e-9
    with CoefficientProblem(domain, POINTS, **arguments) as model:
        assert relative(readings(model, np.log(2)), exact) < 1e-9


def green(points, well, terms=400):
    """Of the unit square held at 0."""
    k = np.pi * np.arange(1, terms)[:, None]
    low, high = np.minimum(points[:, 1], well[1]), np.maximum(points[:, 1], well[1])
    across = np.exp(k * (low - high)) * np.expm1(-2 * k * low) * np.expm1(2 * k * (high - 1)) / -np.expm1(-2 * k)
    return np.sum(np.sin(k * points[:, 0]) * np.sin(k * well[0]) * across / k, axis=0)


@pytest.mark.parallel
@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_wells_and_point_groups_give_greens_function(cell):
    points, well = np.array([[0.8, 0.2], [0.3, 0.9], [0.1, 0.1]]), (0.613, 0.58)
    options = {"wells": Wells([well], -3.0), "source": {"pump": 1.0}, "degree": 2}
    with SourceProblem(site(16, cell), points, diffusion=2, **options) as model:
        assert relative(readings(model, 0.0), (green(points, (0.25, 0.5)) - 3 * green(points, well)) / 2) < 2e-3


@pytest.mark.parallel
def test_experiments_share_a_factorisation_where_their_matrix_is_one():
    wells = [Wells([place], -1.0) for place in scattered(3, 1)]
    held = [{"xmin": 0.0}, {"xmin": 2.0}, {"ymin": 0.0}]
    options = {"robin": {"xmax": (3.0, 1.0)}, "reaction": 0.5, "anisotropy": np.diag([1, 0.3])}
    with CoefficientProblem(site(), POINTS, wells=wells, dirichlet=held, **options) as model:
        together = readings(model, bump).reshape(-1, 3)
        assert [each.factorisations for each in model.equations] == [1, 0, 1]
        check_adjoint(model, bump)
        check_derivative(model, bump)
    for column, each, boundary in zip(together.T, wells, held, strict=True):
        with CoefficientProblem(site(), POINTS, wells=each, dirichlet=boundary, **options) as alone:
            assert relative(column, readings(alone, bump)) < 1e-10


@pytest.mark.parallel
@pytest.mark.parametrize("unit", [1.0, 1e-7])
def test_zones_come_back_beside_a_river_in_any_units(unit):
    exact = 4.5 - X.clip(0, 0.5) / 3 - (X - 0.5).clip(0) / 0.2
    with CoefficientProblem(site(), POINTS, robin={"xmin": (2 * unit, 5)}, flux={"xmax": -unit}, zones=True) as model:
        assert fit_l2(model, exact).unknowns == pytest.approx({"sand": 3 * unit, "clay": 0.2 * unit}, rel=1e-5)


def test_overlapping_and_missing_regions_are_zones_with_a_word():
    domain = site()
    corner = dolfinx.mesh.locate_entities(domain.mesh, 2, lambda x: (x[0] < 0.26) & (x[1] < 0.26))
    domain.groups = [Group("storage", 7, 2, corner), domain.groups[0]]
    with CoefficientProblem(domain, POINTS, source=1.0, zones=True) as model:
        assert list(model.zones.names.values()) == ["storage", "sand", "rest"]
        assert ["only the 56 cells" in model.warnings[0], "64 cells are in no" in model.warnings[1]] == [True, True]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"dirichlet": {"xmin": 0}, "flux": {"xmin": 1}}, "both a Dirichlet value and a flux"),
        ({"flux": {"xmin": 1}}, "no steady state"),
        ({"flux": {"sand": 1}}, "group of facets"),
        ({"robin": {"xmin": (-1, 0)}}, "cannot be negative"),
        ({"robin": {"xmin": 1}}, "a pair"),
        ({"wells": Wells([[0.5, 0.5]], 1, end=2)}, "need readings in time"),
        ({"wells": Wells([[0.5, 0.5]], [1, 2])}, "a rate, a start and an end each"),
        ({"wells": Wells([[5, 0.5]], 1)}, "outside the mesh"),
    ],
)
def test_what_cannot_drive_a_state_is_refused(arguments, message):
    for kind in (SourceProblem, CoefficientProblem):
        with pytest.raises(InputError, match=message):
            kind(site(2), POINTS, **arguments)


@given(st.lists(st.floats(0, 1.2), max_size=4), st.lists(st.floats(1e-4, 1), min_size=1, max_size=6))
def test_steps_end_on_each_jump_and_no_stencil_crosses_one(moments, times):
    times = np.array([*times, 1.0])
    jumps = distinct_jumps([round(each, 3) for each in moments], 1.0)
    grid = TimeGrid.first(times, 0, jumps).halved()
    assert grid.ends[[*grid.restarts, -1]] == pytest.approx([*jumps, 1.0])

    def kinked(t):
        return t + sum(np.abs(t - jump) for jump in jumps)

    found = np.zeros(len(times))
    for (rows, shares), end in zip(grid.stencils(times), grid.ends, strict=True):
        found[rows] += shares * kinked(end)
    assert found == pytest.approx(kinked(times), abs=1e-6)


@pytest.mark.slow
@pytest.mark.parallel
def test_a_steady_start_and_wells_that_stop_have_their_derivatives():
    domain = site(4)
    clock = dolfinx.fem.Constant(domain.mesh, 0.0)
    wells = [Wells(scattered(2, 3), [-1, 2], start=[0, 0.3], end=[0.45, np.inf]), None]
    options = {"robin": {"river": (2.0, 1 + ufl.sin(3 * clock))}, "dirichlet": {"xmin": clock}, "source": 2.0}
    with CoefficientInTime(domain, POINTS, [0, 0.2, 0.5, 1], wells=wells, clock=clock, step=0.3, **options) as model:
        at = {"conductivity": lambda x: 1 + bump(x), "storage": 0.7}
        check_adjoint(model, at)
        check_derivative(model, at)
        start = model.range.gather(model(at)).reshape(4, -1, 2)[0, :, 0]
    with CoefficientProblem(domain, POINTS, robin={"river": (2.0, 1.0)}, dirichlet={"xmin": 0}, source=2.0) as steady:
        assert relative(start, readings(steady, lambda x: np.log(1 + bump(x)))) < 0.01


@pytest.mark.slow
@pytest.mark.parallel
@pytest.mark.parametrize("region", [None, "sand"])
def test_one_run_for_each_sensor_gives_the_adjoint_of_all_times(region):
    options = {"velocity": [9, 2], "diffusion": 0.1, "storage": {"sand": 1, "clay": 3}, "region": region}
    options |= {
        "dirichlet": [{"xmin": 1}, {"xmin": 0}, {"ymin": 0, "xmin": 0}],
        "wells": Wells([[0.3, 0.3]], 1, end=0.1),
    }
    with SourceInTime(site(4), POINTS[:3], [0, 0.004, 0.13, 0.3], step=0.04, **options) as model:
        x = model.domain.random(0)
        assert relative(readings(model, x) - readings(model, 0.0), model.range.gather(multiply(model.matrix, x))) < 1e-9
        check_adjoint(model)


@pytest.mark.slow
def test_a_front_that_enters_is_that_of_ogata_and_banks():
    mesh = dolfinx.mesh.create_rectangle(WORLD, [[0, 0], [3, 0.1]], [60, 1])
    x, t = np.array([0.3, 0.6, 0.9]), np.array([[0.5], [1.0], [2.0]])
    options = {
        "velocity": [1, 0],
        "diffusion": 0.1,
        "storage": 2.0,
        "dirichlet": {"xmin": 1},
        "initial": 0,
        "degree": 2,
    }
    spread = np.sqrt(0.2 * t)
    exact = (erfc((x - t / 2) / spread) + np.exp(10 * x) * erfc((x + t / 2) / spread)) / 2
    with SourceInTime(Domain(mesh), np.column_stack([x, 0 * x]), t.ravel(), **options) as model:
        assert relative(readings(model, 0.0), exact.ravel()) < 5e-3


def test_experiments_of_a_source_differ_by_what_is_known():
    domain, wells = site(), [None, Wells([[0.3, 0.3]], 2.0)]
    with SourceExperiments(domain, POINTS, wells=wells, velocity=[30, 0]) as model:
        together = readings(model, bump).reshape(-1, 2)
        check_adjoint(model)
    for column, each in zip(together.T, wells, strict=True):
        with SourceProblem(domain, POINTS, wells=each, velocity=[30, 0]) as alone:
            assert relative(column, readings(alone, bump)) < 1e-9
