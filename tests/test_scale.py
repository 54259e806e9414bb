"""What large problems need: meshes read in slices, many sensors, and multigrid."""

import dolfinx
import meshio
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import SELF, WORLD, relative, scattered, square, table
from test_meshes import CELLS, check_unit_box, unit_cells, write_tagged

from fem_inverse import InputError, SourceProblem, fit_l2, read_mesh
from fem_inverse.core.exchange import share
from fem_inverse.core.parallel import on_root
from fem_inverse.fem import neighbourhoods
from fem_inverse.fem.partition import bisected
from fem_inverse.io.mesh import slices


@pytest.fixture
def sliced(monkeypatch, shared_path):
    """Writes a mesh, and reads it as if it were large."""
    monkeypatch.setattr(slices, "FEWEST_CELLS", 0)

    def read(*mesh, **data):
        if mesh:
            on_root(WORLD, lambda: meshio.Mesh(*mesh, **data).write(shared_path / "mesh.xdmf"))
        assert slices.find_layout(shared_path / "mesh.xdmf")
        return read_mesh(shared_path / "mesh.xdmf")

    return read


@pytest.mark.parallel
@pytest.mark.parametrize(("cell", "shape", "degree", "count"), [row for row in CELLS if row[3] not in (8, 20)])
def test_slices_of_every_cell_with_copies_and_unused_nodes(sliced, cell, shape, degree, count):
    points, cells = unit_cells(shape, degree)
    check_unit_box(sliced(np.vstack([[9, 9, 9], points]), [(cell, 1 + np.vstack([cells, cells[:3]]))]))


@pytest.mark.parallel
def test_slices_keep_the_tags_that_dolfinx_wrote(sliced, shared_path):
    write_tagged(shared_path / "mesh.xdmf", dolfinx.mesh.create_unit_cube(WORLD, 4, 3, 3))
    with SourceProblem(sliced(), [[0.5, 0.3, 0.6]], diffusion={7: 1, "*": 4}, dirichlet={3: 10, "xmax": 20}) as model:
        assert model.range.gather(model.background) == pytest.approx([18])


@pytest.mark.slow
@pytest.mark.parallel
def test_slices_give_the_same_files_as_one_reader(sliced, shared_path, monkeypatch):
    points, cells = unit_cells("tetrahedron", 2)
    layers = 1 + (points[cells].mean(axis=1)[:, 2] > 0.5)
    domains = [sliced(points, [("tetra10", cells)], cell_data={"layer": [layers]})]
    monkeypatch.setattr(slices, "FEWEST_CELLS", 10**9)
    for name, domain in zip("ab", [*domains, read_mesh(shared_path / "mesh.xdmf")], strict=True):
        with SourceProblem(domain, scattered(9, dimension=3), diffusion={1: 1, 2: 5}) as model:
            fit_l2(model, np.arange(9.0), alpha=1e-4).save(shared_path / name)
    first, second = (table(shared_path / name / "solution.csv").tolist() for name in "ab")
    assert relative(first, second) < 1e-9


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("fault", "message"), [("node", "does not define"), ("nan", "not finite"), ("flat", "1 cells have no area")]
)
def test_a_fault_in_the_last_slice_is_named_on_all_ranks(sliced, fault, message):
    points, cells = unit_cells("triangle", 1)
    points = np.vstack([points, [[2, 0, 0], [3, 0, 0], [4, np.nan if fault == "nan" else 0, 0]]])
    with pytest.raises(InputError, match=f"mesh.xdmf.*{message}"):
        sliced(points, [("triangle", np.vstack([cells, len(points) - np.array([3, 2, 1]) + (fault == "node")]))])


@pytest.mark.parallel
@pytest.mark.parametrize("fewest", [0, 10**9], ids=["slices", "whole"])
def test_both_readers_clean_alike(shared_path, monkeypatch, fewest):
    monkeypatch.setattr(slices, "FEWEST_CELLS", fewest)

    def read(name, cells, **data):
        mesh = meshio.Mesh(np.vstack([[np.nan] * 3, points]), [("quad", 1 + cells)], cell_data=data)
        on_root(WORLD, lambda: mesh.write(shared_path / name))
        return read_mesh(shared_path / name)

    # The first node is unused. Region 2 repeats a cell of region 1, and has one collapsed to a line.
    points, cells = unit_cells("quadrilateral", 1)
    domain = read("a.xdmf", np.vstack([cells, cells[0, ::-1], cells[1, [0, 0, 1, 1]]]), region=[[1] * 9 + [2, 2]])
    owned = domain.mesh.topology.index_map(2).size_local
    assert [WORLD.allreduce((domain.region(number).entities < owned).sum()) for number in (1, 2)] == [18, 2]
    assert domain.warnings == ["The mesh's cells (quadrilateral) were split into triangles."]
    check_unit_box(domain)
    with pytest.raises(InputError, match=r"b\.xdmf.*all its cells have repeated corners"):
        read("b.xdmf", cells[:, [0, 0, 1, 1]])


@pytest.mark.parallel
@settings(max_examples=15)
@given(st.integers(100, 3000), st.integers(2, 3), st.floats(0.5, 2))
def test_bisection_deals_evenly_however_points_crowd(count, dimension, power):
    points = np.random.default_rng(count).random((count, dimension)) ** power
    shares = WORLD.allreduce(np.bincount(bisected(WORLD, points[share(WORLD, count)]), minlength=WORLD.size))
    assert np.ptp(shares) <= 3


@pytest.mark.parallel
@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_many_sensors_are_found_in_batches_on_a_graded_mesh(monkeypatch, cell):
    monkeypatch.setattr(neighbourhoods, "_CELLS_AT_ONCE", 100)
    mesh, points = square(30, cell=cell), np.random.default_rng(0).random((20_000, 2)) ** 3
    mesh.geometry.x[:] **= 3
    with SourceProblem(mesh, points, dirichlet={"boundary": lambda x: 1 + x[0] + 2 * x[1]}) as model:
        assert relative(model.range.gather(model.background), 1 + points @ [1, 2]) < 1e-9
        assert not any("snapped" in warning for warning in model.warnings)


@pytest.mark.slow
@pytest.mark.parametrize("velocity", [None, (10, 4, 0), (300, 100, 0)])
def test_multigrid_counts_stay_bounded_in_3d(velocity):
    counts = []
    for cells in (10, 30):
        mesh = dolfinx.mesh.create_unit_cube(SELF, cells, cells, cells)
        with SourceProblem(mesh, [[0.4, 0.5, 0.6]], velocity=velocity, solver="multigrid") as model:
            system = model.state_equation.system
            before = system.iterations
            model(model.domain.random(0))
            counts.append(system.iterations - before)
    # Without multigrid they would triple. With a flow they start from so few that only a cap makes sense.
    assert counts[1] <= (10 if velocity else 1.3 * counts[0]), counts
