"""Every format gives the body that was written into it, or a refusal that says why."""

import gzip
import zlib
from base64 import b64encode

import meshio
import numpy as np
import pytest
from mesh_files import SAMPLES, body, h5py, write_sample
from support import SELF, WORLD, real_input

from fem_inverse import InputError, SourceProblem, read_mesh
from fem_inverse.core.parallel import on_root
from fem_inverse.io.mesh import source
from fem_inverse.io.mesh.clean import clean
from fem_inverse.io.mesh.formats import is_mesh, mesh_files, read_raw_mesh


def cleaned(path):
    return clean(SELF, read_raw_mesh(path), path)


def places(points, cells):
    """The same for the same cells in any order. Nodes count in their order, as their distances from the first."""
    nodes = points[cells][..., :3]
    return sorted(np.column_stack([nodes.mean(axis=1), np.linalg.norm(nodes - nodes[:, :1], axis=2)]).round(5).tolist())


def centres(points, cells):
    return np.unique(points[cells].mean(axis=1).round(5), axis=0)


@pytest.mark.parametrize("name", SAMPLES)
def test_each_format_keeps_cells_and_groups(tmp_path, name):
    _, shape, degree, keys = SAMPLES[name]
    mesh, written = cleaned(path := write_sample(tmp_path / name)), body(shape, degree)
    points, size = written.points[:, : len(mesh.axes)], len(mesh.axes)
    assert is_mesh(path) and (mesh.shape, mesh.degree) == (shape, degree)
    assert all("joined" in warning or "in plan" in warning for warning in mesh.warnings)
    if name == "instances.inp":  # its clay has twice the cells
        points = np.vstack([points + np.array([shift, 0, 0]) for shift in range(3)])
        cells = np.vstack([written.cells[written.regions == 1] + k * len(written.points) for k in range(3)])
    else:
        cells = written.cells
    assert np.array_equal(centres(mesh.points, mesh.cells), centres(points, cells))
    assert degree == 1 or places(mesh.points, mesh.cells) == places(points, cells)
    sand = points[cells, 0].mean(axis=1) < 1
    for place, key in enumerate(keys.split()):
        found = [g for g in mesh.groups if key in (g.name, str(g.number)) and (g.dimension == size) == (place < 2)]
        if key == "-":
            continue
        group = max(found, key=lambda group: group.dimension)
        if place < 2:
            assert np.array_equal(
                centres(mesh.points, mesh.cells[group.members]), centres(points, cells[sand != place])
            )
        else:
            assert not mesh.points[group.members, 0].any()
            assert group.dimension == 0 or len(group.members) == len(written.west)
            assert len(np.unique(group.members)) >= len(np.unique(written.west))


@pytest.mark.slow
@pytest.mark.parallel
@pytest.mark.parametrize("name", ["classic.exo", "instances.inp"])
def test_groups_reach_the_model(shared_path, name):
    on_root(WORLD, lambda: write_sample(shared_path / name))
    domain = read_mesh(shared_path / name)
    options = {"diffusion": {"sand": 1, "clay": 6}, "dirichlet": {"west": 0, "xmax": 4}}
    with SourceProblem(domain, [[1, 0.3, 0.6][: domain.dimension]], **options) as model:
        assert model.range.gather(model.background) == pytest.approx([3])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "measure", "groups"),
    [
        ("ad_20.xml", 1 - 0.25**2 - 0.15 * 0.25, 0),
        ("comsol_tri.txt", 1.6 * 0.6, 9),
        ("cube.bdf", 26 / 27, 1),
        ("cylinder-hex-q2.gen", np.pi, 5),
        ("multi_material.2dm", 500, 2),
        ("octahedron.ele", 4**4 / 3, 1),
        ("small2d.mesh", 1, 0),
        ("twoinstances.inp", 500, 2),
    ],
)
def test_other_peoples_files(name, measure, groups):
    domain = read_mesh(real_input("meshes") / name)
    with SourceProblem(domain) as model:
        assert model.domain.norm(model.domain.vector(1)) ** 2 == pytest.approx(measure, rel=2e-4)
    assert len(domain.groups) == groups


def test_nastran_nodes_in_a_cylindrical_system_from_an_included_file(tmp_path):
    (tmp_path / "frame.inc").write_text("CORD2C,4,,10.,0.,0.,10.,0.,1.\n,10.,1.,0.\n")
    cards = "GRID,1,4,0.,0.,0.\nGRID,2,4,2.,0.,0.\nGRID,3,4,.3+1,9.D1,0.\nCTRIA3,1,,1,2,3\n"
    (tmp_path / "a.bdf").write_text(f"INCLUDE 'frame.inc'\n{cards}")
    assert cleaned(tmp_path / "a.bdf").points == pytest.approx(np.array([[10, 0], [10, 2], [7, 0]]))
    assert mesh_files(tmp_path / "a.bdf") == [tmp_path / "frame.inc"]


@pytest.mark.parametrize(
    ("name", "others"),
    [
        ("tetgen.1.ele", ["tetgen.1.node", "tetgen.1.face"]),
        ("met.xml", ["met_physical_region.xml", "met_facet_region.xml"]),
        ("box.pvtu", ["piece1.vtu", "piece2.vtu"]),
        ("instances.inp", ["nodes.inc"]),
    ],
)
def test_the_files_of_a_mesh_are_listed_and_share_the_limit(tmp_path, monkeypatch, name, others):
    path = write_sample(tmp_path / name)
    assert mesh_files(path) == [tmp_path / other for other in others]
    monkeypatch.setattr(source, "SIZE_LIMIT", sum(file.stat().st_size for file in [path, *mesh_files(path)]) - 1)
    with pytest.raises(InputError, match=f"{name}.*with all its parts"):
        read_raw_mesh(path)
    path.unlink()
    assert len(mesh_files(path)) <= len(others)


@pytest.mark.parametrize(
    "content",
    [None, "x y head\n0 0 1\n4 1 2\n", "GRID 1\nx,y\n", 'VARIABLES = "X" "Y"\nZONE I=2, F=POINT\n0 1\n', "\0\1\2"],
)
def test_tables_are_not_meshes(tmp_path, content):
    for path in (tmp_path / name for name in ("a.txt", "a.dat", "a.csv.gz", "a")):
        if content:
            path.write_text(content)
        assert not is_mesh(path) and mesh_files(path) == []


def swollen_vtu(path, announced):
    block = zlib.compress(bytes(2**22))
    content = (b64encode(np.array([1, announced, 0, len(block)], "<u4")) + b64encode(block)).decode()
    piece = (
        f'<Piece NumberOfPoints="1"><Points><DataArray type="Float64" format="binary">{content}</DataArray></Points>'
    )
    path.write_text(f'<VTKFile compressor="vtkZLibDataCompressor"><Grid>{piece}</Piece></Grid></VTKFile>')


def swollen_hdf5(path):
    with h5py.File(path, "w") as file:
        file.create_dataset("coord", data=np.zeros((3, 2**17)), compression="gzip")


def swollen_xdmf(path):
    meshio.xdmf.write(path, meshio.Mesh(np.zeros((2**17, 3)), [("triangle", [[0, 1, 2]])]), compression="gzip")


@pytest.mark.parametrize(
    ("name", "write", "message"),
    [
        ("a.xml.gz", lambda path: path.write_bytes(gzip.compress(bytes(2**22))), "limit for a mesh is 1 MB"),
        ("a.vtu", lambda path: swollen_vtu(path, 2**22), "has 4 MB or more"),
        ("a.vtu", lambda path: swollen_vtu(path, 24), "does not unpack to the size"),
        *((name, swollen_hdf5, "limit for a mesh") for name in ("a.exo", "a.med", "a.cgns", "a.h5m")),
        ("a.xdmf", swollen_xdmf, "limit for a mesh"),
    ],
)
def test_compressed_data_count_as_unpacked(tmp_path, monkeypatch, name, write, message):
    monkeypatch.setattr(source, "SIZE_LIMIT", 2**20)
    write(tmp_path / name)
    with pytest.raises(InputError, match=f"{name}.*{message}"):
        read_mesh(tmp_path / name)


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("free.nas", "GRID,10,,", "GRID,10,8,", "defines the coordinate system 8"),
        ("free.nas", "GRID,10,", "GRID,ten,", "line 6: cannot read this GRID card"),
        ("free.nas", "ENDDATA", "INCLUDE 'free.nas'", "includes free.nas a second time"),
        ("medit.mesh", "Triangles\n18", "Triangles\n17", "more triangles than it announces"),
        ("medit.mesh", "Triangles\n18", "Triangles\n18000000000", r"line \d+: cannot read this"),
        ("bed.2dm", "E6T 2 ", "E6T 2 x", "line 3: cannot read this"),
        ("box.pvtu", "piece2", "piece3", r"needs the file .*piece3\.vtu"),
        ("instances.inp", "instance=A-1", "instance=C", "there is no instance C"),
        ("faces2.msh", "(12 (c 4 9", "(12 (c 4 ffffffffff", "do not bound the cells"),
        ("zones.tec", "Elements=12", "Elements=13", "ends too early"),
        ("legacy.vtk", "POINTS 16", "POINTS 1600000000000", "fewer entries"),
        ("legacy.vtk", "UNSTRUCTURED_GRID", "STRUCTURED_POINTS\nDIMENSIONS 9000 9000 9000", "limit for a mesh"),
    ],
)
def test_damage_is_named(tmp_path, name, old, new, message):
    path = write_sample(tmp_path / name)
    path.write_text(path.read_text().replace(old, new, 1))
    with pytest.raises(InputError, match=f"{name}.*{message}"):
        cleaned(path)


def test_groups_that_are_named_and_empty(tmp_path):
    mesh = body("triangle").for_meshio(west=False)
    mesh.field_data = {"sand": [1, 2]}
    mesh.cell_data = {key: [np.zeros(18, int)] for key in ("gmsh:physical", "gmsh:geometrical")}
    meshio.gmsh.write(tmp_path / "all.msh", mesh, "2.2", binary=False)
    with pytest.raises(InputError, match=r"names groups but tags no cells with them: sand \(1\).*SaveAll"):
        read_mesh(tmp_path / "all.msh").region("sand")
