"""The forward model, against analytic solutions."""

import dolfinx
import numpy as np
import pytest
import ufl
from petsc4py import PETSc
from support import WORLD, bump, relative, scattered, square

from fem_inverse import Domain, InputError, LinearSolveError, SourceProblem
from fem_inverse.fem import spaces
from fem_inverse.models.checks import adjoint_mismatch, taylor_remainders

pytestmark = pytest.mark.parallel


def readings(model, source):
    return model.range.gather(model(model.domain.vector(source)))


def box(cells, cell):
    if cell in ("triangle", "quadrilateral"):
        return square(cells, cell=cell)
    return dolfinx.mesh.create_unit_cube(WORLD, cells, cells, cells, dolfinx.mesh.to_type(cell))


def halves(cells):
    mesh = square(cells)
    every = np.arange(mesh.topology.index_map(2).size_local + mesh.topology.index_map(2).num_ghosts, dtype=np.int32)
    mesh.topology.create_connectivity(2, 2)
    values = np.where(dolfinx.mesh.compute_midpoints(mesh, 2, every)[:, 0] < 0.5, 1, 2).astype(np.int32)
    return Domain.from_tags(mesh, dolfinx.mesh.meshtags(mesh, 2, every, values), names={1: "left", 2: "right"})


@pytest.mark.slow
@pytest.mark.parametrize("cell", ["triangle", "quadrilateral", "tetrahedron", "hexahedron"])
def test_second_order_convergence(cell):
    errors = []
    for cells in (16, 32) if cell in ("triangle", "quadrilateral") else (6, 12):
        mesh = box(cells, cell)
        x, dimension = ufl.SpatialCoordinate(mesh), mesh.topology.dim
        exact = ufl.sin(2 * x[0] + x[1]) * ufl.exp(x[dimension - 1])
        a, b, r = 1 + x[0] ** 2, ufl.as_vector([1 + x[1], -2, 1][:dimension]), 2 + x[1]
        source = -ufl.div(a * ufl.grad(exact)) + ufl.dot(b, ufl.grad(exact)) + r * exact
        with SourceProblem(mesh, diffusion=a, velocity=b, reaction=r, dirichlet={"boundary": exact}) as model:
            error = dolfinx.fem.form((model.state(source) - exact) ** 2 * ufl.dx(degree=4))
            errors.append(WORLD.allreduce(dolfinx.fem.assemble_scalar(error)) ** 0.5)
    assert np.log2(errors[0] / errors[1]) == pytest.approx(2, abs=0.1)


@pytest.mark.parametrize(
    "options",
    [
        {"velocity": (3, -1), "reaction": 2, "dirichlet": {"xmin": 1.0, "ymax": -2.0}},
        {"velocity": (400, 100)},
        {"prior": "h1", "diffusion": [[2, 0.5], [0.5, 1]]},
        {"region": "left", "diffusion": {"left": 1, 2: 10}, "velocity": {"*": (1, 0), "right": (0, 900)}},
        {"velocity": (3, -1), "solver": "multigrid", "prior": "h1", "degree": 2},
    ],
)
@pytest.mark.parametrize("points", [None, scattered(30)], ids=["field", "sensors"])
def test_adjoint_and_derivative(options, points):
    with SourceProblem(halves(10), points, **options) as model:
        x = model.domain.random(5)
        assert adjoint_mismatch(model, x) < 1e-10
        assert taylor_remainders(model, x, model.domain.random(6), np.array([1.0, 0.1])).max() < 1e-8


def test_layers_in_series():
    points = scattered(20)
    options = {"diffusion": {"LEFT": 1, "right": 4}, "dirichlet": {"xmin": 10, "xmax": 20}}
    with SourceProblem(halves(8), points, **options) as model:
        assert readings(model, 0) == pytest.approx(np.interp(points[:, 0], [0, 0.5, 1], [10, 18, 20]))


def test_source_confined_to_a_region():
    x = np.linspace(0, 1, 9)
    with SourceProblem(halves(8), np.c_[x, x], region="left", dirichlet={"xmin": 0}, degree=2) as model:
        assert readings(model, 1) == pytest.approx(np.where(x < 0.5, x / 2 - x**2 / 2, 1 / 8), abs=1e-12)


def test_no_wiggles_when_advection_dominates():
    x = np.linspace(0, 0.9, 37)
    options = {"diffusion": 1e-6, "velocity": (1, 0), "dirichlet": {"xmin": 0, "xmax": 0}}
    with SourceProblem(square(40, cell="quadrilateral"), np.c_[x, 0.5 + 0 * x], **options) as model:
        assert model.peclet > 1e4
        assert readings(model, 1) == pytest.approx(x, abs=1e-6)
    with SourceProblem(square(40), np.c_[x, 0.5 + 0 * x], **options) as model:
        assert readings(model, 1) == pytest.approx(x, abs=1e-3)


def test_upwinding_keeps_a_solution_that_the_elements_hold():
    points, options = scattered(20), {"diffusion": 0.01, "velocity": (3, 0), "degree": 2}
    with SourceProblem(square(5), points, dirichlet={"xmin": 1}, **options) as model:
        assert model.peclet == pytest.approx(3 * 0.1 / (2 * 0.01))  # the nodes are half a cell apart
        assert readings(model, lambda x: 6 * x[0] - 6.02) == pytest.approx((points[:, 0] - 1) ** 2, abs=1e-11)


@pytest.mark.parametrize("velocity", [None, (5, 2, 0), (300, 100, 0)])
def test_multigrid_agrees_with_the_direct_solver(velocity):
    values = []
    for solver in ("direct", "multigrid"):
        with SourceProblem(
            box(10, "tetrahedron"), scattered(9, dimension=3), velocity=velocity, solver=solver
        ) as model:
            values.append(readings(model, bump))
    assert relative(*values) < 1e-8


def test_the_size_picks_the_solver(monkeypatch):
    monkeypatch.setitem(spaces._DIRECT_LIMITS, 2, 100)
    for cells, direct in ((8, True), (12, False)):
        with SourceProblem(square(cells)) as model:
            assert model.state_equation.system.is_direct == direct


def test_sensors_on_vertices_edges_and_partition_boundaries_count_once():
    ticks = np.linspace(0, 1, 13)
    points = np.stack(np.meshgrid(ticks, ticks), axis=-1).reshape(-1, 2)
    with SourceProblem(square(6), points, dirichlet={"boundary": lambda x: 1 + x[0] + 2 * x[1]}) as model:
        assert readings(model, 0) == pytest.approx(1 + points @ [1, 2])
        assert not any("snapped" in warning for warning in model.warnings)


def test_a_sensor_just_outside_is_snapped_and_one_far_outside_refused():
    options = {"dirichlet": {"xmin": 0, "xmax": 1}}
    with SourceProblem(square(10), [[0.33, 1.004], [0.5, 0.5]], **options) as model:
        assert readings(model, 0) == pytest.approx([0.33, 0.5])
        assert "1 of the sensors lay just outside the mesh, by 0.004" in model.warnings[0]
    # Too far for the mesh, though near for its cells; and the other way about.
    for cells, beyond in ((10, 0.05), (1, 0.05), (40, 0.008)):
        with pytest.raises(InputError, match="outside the mesh; the first is number 1"):
            SourceProblem(square(cells), [[0.5, 0.5], [0.33, 1 + beyond]], **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"diffusion": -1}, "positive"),
        ({"diffusion": {"left": 1}}, "no value in 16 cells"),
        ({"diffusion": {"middle": 1}}, r"its regions are: left \(1\), right \(2\)"),
        ({"velocity": (1, 2, 3)}, "needs 2 components"),
        ({"reaction": np.nan}, "finite"),
        ({"dirichlet": {}}, "no steady state"),
        ({"dirichlet": {"top": 1}}, "choose from: .*ymax"),
        ({"prior": "huber"}, "unknown prior"),
        ({"points": [[0.5, 0.5, 0.5]]}, "2 coordinates"),
    ],
)
def test_bad_models_are_explained(options, message):
    with pytest.raises(InputError, match=message):
        SourceProblem(halves(4), **options)


def test_petsc_options_reach_the_solver_and_its_failure_is_raised():
    options = {"ksp_type": "cg", "pc_type": "none", "ksp_max_it": 1}
    database = PETSc.Options("state_")
    for name, value in options.items():
        database[name] = value
    try:
        with pytest.raises(LinearSolveError, match="DIVERGED"):
            SourceProblem(square(12), solver="multigrid")
    finally:
        for name in options:
            del database[name]
