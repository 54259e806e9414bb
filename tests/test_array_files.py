"""FILE:ARRAY: the arrays of meshes, grids and tables, on a model's mesh."""

import shutil
from pathlib import Path

import dolfinx
import meshio
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from mesh_files import MESHIO, body, exodus, h5py, letters
from scipy.optimize import nnls
from support import SELF, WORLD, real_input, square, summary, table
from test_grading import SQUARE, site_of
from test_values import halves, middles, values_on

from fem_inverse import InputError, read_mesh
from fem_inverse.cli.main import main
from fem_inverse.cli.settings import FileArray
from fem_inverse.core.parallel import on_root
from fem_inverse.core.simplices import Simplices
from fem_inverse.fem.domain import Domain
from fem_inverse.fem.spaces import cell_values
from fem_inverse.io import earth


def plane(x):
    return 5 + x[0] + 2 * x[1]


def at_nodes(function):
    return function.function_space.tabulate_dof_coordinates().T, function.x.array


def write_mesh(path, shape="triangle", degree=1):
    """From x = 0 to 3, with k = 1 up to x = 1 and 2 beyond."""
    b = body(shape, degree)
    if path.suffix == ".e":
        exodus(path, b, hdf5=True)
        with h5py.File(path, "a") as file:
            file["time_whole"], file["name_elem_var"] = [0.0, 2.5], letters(["k"], 33)
            file["name_nod_var"] = letters(["head", "v_x", "v_y", "v_z"], 33)
            for number, last in enumerate([plane(b.points.T), *b.points.T], 1):
                file[f"vals_nod_var{number}"] = [0 * last, last]
            for k in (1, 2):
                file[f"vals_elem_var1eb{k}"] = np.outer([0, k], np.ones(np.sum(b.regions == k)))
        return
    at_points = {"head": plane(b.points.T), "v": b.points, "bowl": b.points[:, 0] ** 2}
    in_cells = {"k": [1.0 * b.regions], "K": [np.outer(b.regions, [4.0, 1, 0, 1, 3, 0, 0, 0, 9])]}
    mesh = meshio.Mesh(b.points.copy(), [(MESHIO[shape] + "6" * (degree > 1), b.cells)], at_points, in_cells)
    meshio.write(path, mesh, "gmsh22" if path.stem == "old" else "gmsh" if path.suffix == ".msh" else None)


def write_grid(path, values, corner=(0, 0), step=0.05):
    """`values` is a function of the pixels' middles, over a square of 20 by 20."""
    image = values(np.array(np.meshgrid(*(c + step * (np.arange(20) + 0.5) for c in corner))))[::-1]
    header = f"ncols 20\nnrows 20\nxllcorner {corner[0]}\nyllcorner {corner[1]}\ncellsize {step}\nNODATA_value -1"
    np.savetxt(path, image, header=header, comments="")
    return image


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("name", "shape"),
    [
        ("a.vtu", "quadrilateral"),
        *(
            pytest.param(*each, marks=pytest.mark.slow)
            for each in [("a.vtk", "hexahedron"), ("a.xdmf", "triangle"), ("a.msh", "tetrahedron")]
        ),
        *(pytest.param(name, "triangle", marks=pytest.mark.slow) for name in ("old.msh", "a.e")),
    ],
)
def test_arrays_of_another_mesh_are_interpolated(shared_path, name, shape):
    path, said = shared_path / name, []
    on_root(WORLD, lambda: write_mesh(path, shape))
    if shape in ("triangle", "quadrilateral"):
        mesh = dolfinx.mesh.create_rectangle(WORLD, [[0, 0], [2, 1]], [6, 5])
    else:
        mesh = dolfinx.mesh.create_box(WORLD, [[0, 0, 0], [2, 1, 1]], [4, 3, 3])
    values, x = values_on(domain := Domain(mesh), said), middles(domain)
    nodes, heads = at_nodes(values.of("dirichlet", FileArray(path, "HEAD")))
    assert heads == pytest.approx(plane(nodes))
    assert said[0].endswith("interpolated linearly; on the mesh, from 5 to 9.")
    assert ("the last of 2 times, t = 2.5" in said[0]) == (name == "a.e")
    assert cell_values(mesh, values.of("velocity", [FileArray(path, "v")], kind="vector")) == pytest.approx(x.T)
    centres, k = at_nodes(values.of("reaction", FileArray(path, "k")))
    assert np.array_equal(k, 1 + (centres[0] > 1))
    if name != "a.e":
        matrix = np.array([[4, 1, 0], [1, 3, 0], [0, 0, 9]])[: len(x), : len(x)]
        found = cell_values(mesh, values.diffusion("diffusion", FileArray(path, "K")))
        assert found == pytest.approx(np.outer(1 + (x[0] > 1), matrix))
    assert not domain.warnings


@pytest.mark.parallel
def test_the_models_own_curved_mesh_keeps_its_values(shared_path):
    on_root(WORLD, lambda: write_mesh(shared_path / "a.vtu", degree=2))
    nodes, bowl = at_nodes(
        values_on(read_mesh(shared_path / "a.vtu")).of("a", FileArray(shared_path / "a.vtu", "bowl"))
    )
    assert bowl == pytest.approx(nodes[0] ** 2, abs=1e-12)


@pytest.mark.parallel
def test_grids_and_tables_must_cover_the_group_but_may_fall_a_little_short(shared_path):
    def write():
        write_grid(shared_path / "wide.asc", plane, (-0.5, -0.5), 0.1)
        write_grid(shared_path / "left.asc", lambda x: np.where(x[0] > 0.5, -1, plane(x)))
        write_grid(shared_path / "hole.asc", lambda x: np.where(np.abs(x - 0.525).max(axis=0) < 0.01, -1, plane(x)))
        x = np.reshape(np.meshgrid(*[np.linspace(0.01, 0.99, 15)] * 2), (2, -1))
        np.savetxt(shared_path / "flow.csv", np.c_[x.T, x.T], delimiter=",", header="x,y,vx,vy", comments="")
        (shared_path / "river.csv").write_text("x,y,stage\n0,0,5\n0,0.3,5.6\n0,1,7\n")
        (shared_path / "twice.csv").write_text("x,y,k\n0,0,5\n1,0,5\n0,0,7\n")

    on_root(WORLD, write)
    values = values_on(domain := halves())
    nodes, found = at_nodes(values.of("source", FileArray(shared_path / "wide.asc")))
    assert found == pytest.approx(plane(nodes))
    nodes, found = at_nodes(values.of("dirichlet", FileArray(shared_path / "river.csv"), "xmin"))
    assert found[nodes[0] < 1e-9] == pytest.approx(plane(nodes)[nodes[0] < 1e-9])
    assert not domain.warnings
    flow = values.of("velocity", [FileArray(shared_path / "flow.csv", "v")], kind="vector")
    assert at_nodes(flow[0])[1] == pytest.approx(nodes[0].clip(0.01, 0.99))
    assert "up to 0.0141 beyond vx, vy in flow.csv, at 16 of 25 places" in domain.warnings[0]
    x = middles(domain)
    found = cell_values(domain.mesh, values.by_region("source", {"left": FileArray(shared_path / "left.asc")}, 0.0))
    assert found.ravel() == pytest.approx(plane(x) * (x[0] < 0.5), abs=0.08)
    for name, array, message in [
        ("left.asc", None, r"no data at 10 of the mesh's 25 places, the first at x = 0\.75"),
        ("hole.asc", None, r"no data at 1 .* x = 0\.5, y = 0\.5"),
        ("river.csv", None, "does not cover the mesh, as at x = 1, .* spans x from 0 to 0"),
        ("twice.csv", None, "line 4: an earlier row has another k"),
        ("flow.csv", None, "name one of its arrays.*: vx, vy"),
        ("flow.csv", "speed", "no array 'speed'; its arrays are: vx, vy"),
        ("flow.csv", "v", "2 components, and one is needed"),
        ("none.vtu", "v", "no such file"),
    ]:
        with pytest.raises(InputError, match=message):
            values.of("source", FileArray(shared_path / name, array))


@pytest.mark.slow
def test_a_site_in_degrees_takes_grids_in_degrees_and_on_any_map(tmp_path):
    rasterio = pytest.importorskip("rasterio")
    ring, sensors, wells = (
        [9, 48] + 0.02 * np.array(each) for each in (SQUARE, [[0.3, 0.3], [0.6, 0.2]], [[0.7, 0.4]])
    )
    site = site_of(tmp_path, ring, sensors, wells, "lon,lat", SELF, vertices=100)
    write_grid(tmp_path / "degrees.asc", plane, (8.99, 47.99), 0.002)
    write_grid(tmp_path / "local.asc", plane, (-2000, -2000), 200)
    image = write_grid(tmp_path / "utm.asc", plane, (499_000, 5_315_000), 200)
    place = {"crs": "EPSG:32632", "transform": rasterio.Affine(200, 0, 499_000, 0, -200, 5_319_000)}
    with rasterio.open(tmp_path / "utm.tif", "w", width=20, height=20, count=1, dtype="float64", **place) as file:
        file.write(image, 1)
    for name, crs in (("degrees.asc", earth.DEGREES), ("local.asc", site.domain.crs), ("utm.tif", "EPSG:32632")):
        nodes, found = at_nodes(values_on(site).of("source", FileArray(tmp_path / name)))
        assert found == pytest.approx(plane(earth.transformed(nodes.T, site.domain.crs, crs).T), rel=1e-10)
    with pytest.raises(InputError, match="does not cover"):
        values_on(site).of("source", FileArray(tmp_path / "utm.asc"))


@pytest.mark.slow
def test_the_last_time_of_what_dolfinx_and_opengeosys_wrote(tmp_path):
    other, said = square(5, SELF), []
    tensor = dolfinx.fem.Function(dolfinx.fem.functionspace(other, ("DG", 0, (2, 2))), name="K")
    with dolfinx.io.XDMFFile(SELF, tmp_path / "a.xdmf", "w") as file:
        file.write_mesh(other)
        for time in (1, 2):
            tensor.x.array.reshape(-1, 4)[:] = [4 * time, 1, 1, 3]
            file.write_function(tensor, time)
    domain = halves(comm=SELF)
    found = values_on(domain, said).diffusion("diffusion", FileArray(tmp_path / "a.xdmf"))
    assert np.allclose(cell_values(domain.mesh, found), [8, 1, 1, 3])
    path = real_input("meshes/elder.xdmf")
    _, found = at_nodes(values_on(read_mesh(path, comm=SELF), said).of("a", FileArray(path, "Si")))
    with h5py.File(path.with_suffix(".h5")) as file:
        names = []
        file.visit(names.append)
        assert np.array_equal(np.sort(found), np.sort(file[next(n for n in names if n.endswith("Si"))][-1].ravel()))
    assert all("the last of" in line for line in said)


@settings(max_examples=15)
@given(st.integers(0, 10**6), st.sampled_from([2, 3]))
def test_the_nearest_place_is_that_of_a_least_squares_fit(seed, size):
    random = np.random.default_rng(seed)
    points, at = random.normal(size=(3 * size + 3, size)), random.normal(size=(10, size))
    mesh = Simplices(points, np.arange(len(points)).reshape(3, -1))
    cells, weights = mesh.containing(at)
    if (outside := cells < 0).any():
        cells[outside], weights[outside] = mesh.nearest(at[outside], 100)
    for point, cell, shares in zip(at, cells, weights, strict=True):
        fits = [nnls(np.vstack([points[c].T, np.full(size + 1, 1e5)]), np.r_[point, 1e5])[1] for c in mesh.cells]
        assert np.linalg.norm(shares @ points[mesh.cells[cell]] - point) == pytest.approx(min(fits), abs=1e-6)


@pytest.mark.slow
def test_a_run_with_arrays_is_that_with_formulas_and_moves_with_its_folder(tmp_path, monkeypatch, capsys, no_pictures):
    (folder := tmp_path / "site").mkdir()
    monkeypatch.chdir(folder)
    write_mesh(Path("flow, 1.vtu"))
    write_grid(Path("k.asc"), plane, (-0.5, -0.5), 0.1)
    Path("site.csv").write_text("x,y\n0,0\n1,0\n1,1\n0,1\n")
    Path("heads.csv").write_text("x,y,head\n0.3,0.3,6.1\n0.7,0.4,6.6\n0.5,0.8,7.2\n")
    start = ["source", "site.csv", "heads.csv", "--mesh-size", "0.1", "--alpha", "1e-6", "--fit", "l2"]
    arrays = ["--velocity", '"flow, 1.vtu":v', "--diffusion", "k.asc", "--dirichlet", "boundary=k.asc"]
    assert main([*start, "--velocity", "x,y", "--diffusion", "5+x+2*y", "--dirichlet", "5+x+2*y", "--out", "a"]) == 0
    assert main([*start, *arrays]) == 0
    assert "Read k.asc: value; interpolated linearly; on the mesh, from 5 to 8." in summary(Path("results"))["read"]
    monkeypatch.chdir(shutil.move(folder, tmp_path / "moved"))
    assert main(["run", "results/case.toml", "--out", "b"]) == 0
    first, *others = (table(Path(name, "solution.csv"))["value"] for name in ("a", "results", "b"))
    assert np.allclose(others, first, atol=1e-7 * np.ptp(first))
    assert main([*start, "--reaction", "b/solution.csv:value", "--out", "b"]) == 2
    assert "solution.csv" in capsys.readouterr().err
