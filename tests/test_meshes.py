"""Mesh files. meshio and DOLFINx write them, so the readers are checked against other people's code."""

import base64
import zlib
from functools import partial

import basix
import dolfinx
import meshio
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import ROOT, SELF, WORLD, launch, scattered, square

from fem_inverse import InputError, SourceProblem, read_mesh, read_sensors
from fem_inverse.core.parallel import on_root
from fem_inverse.io.mesh.clean import clean
from fem_inverse.io.mesh.formats import read_raw_mesh
from fem_inverse.io.mesh.raw import Block, RawMesh
from fem_inverse.io.mesh.source import import_h5py

import_h5py()  # before meshio's XDMF writer does

# meshio's name, the shape, the degree, and the number of nodes.
CELLS = [
    ("triangle", "triangle", 1, 3),
    ("triangle6", "triangle", 2, 6),
    ("quad", "quadrilateral", 1, 4),
    ("quad8", "quadrilateral", 2, 8),
    ("quad9", "quadrilateral", 2, 9),
    ("tetra", "tetrahedron", 1, 4),
    ("tetra10", "tetrahedron", 2, 10),
    ("hexahedron", "hexahedron", 1, 8),
    ("hexahedron20", "hexahedron", 2, 20),
    ("hexahedron27", "hexahedron", 2, 27),
]
WRITERS = {
    "text22.msh": lambda path, mesh: meshio.gmsh.write(path, mesh, "2.2", binary=False),
    "binary22.msh": lambda path, mesh: meshio.gmsh.write(path, mesh, "2.2", binary=True),
    "text41.msh": lambda path, mesh: meshio.gmsh.write(path, mesh, "4.1", binary=False),
    "binary41.MSH": lambda path, mesh: meshio.gmsh.write(path, mesh, "4.1", binary=True),
    "mesh.vtu": meshio.vtu.write,
    "mesh.xdmf": meshio.xdmf.write,
}


def unit_cells(shape, degree):
    """Nodes and cells, in VTK's order, of the unit square or cube."""
    kind = dolfinx.mesh.to_type(shape)
    flat = len(basix.geometry(basix.CellType[shape])[0]) == 2
    mesh = square(3, SELF, cell=shape) if flat else dolfinx.mesh.create_unit_cube(SELF, 2, 2, 2, kind)
    space = dolfinx.fem.functionspace(mesh, ("Lagrange", degree))
    order = np.argsort(dolfinx.cpp.io.perm_vtk(kind, space.dofmap.list.shape[1]))
    return space.tabulate_dof_coordinates().round(12), space.dofmap.list[:, order].astype(np.int64)


def write(path, content):
    on_root(WORLD, lambda: path.write_text(content))
    return path


def check_unit_box(domain, low=0.0):
    """The volume is one, and a linear state comes out exactly at points anywhere inside."""
    points = scattered(25, dimension=domain.dimension)
    slope = np.arange(1.0, domain.dimension + 1)
    linear = {"boundary": lambda x: slope @ (x[: domain.dimension] - low)}
    with SourceProblem(domain, points + low, dirichlet=linear) as model:
        assert model.domain.norm(model.domain.vector(1)) == pytest.approx(1)
        assert model.range.gather(model.background) == pytest.approx(points @ slope, rel=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize(("cell", "shape", "degree", "count"), CELLS)
def test_every_cell_in_every_format(tmp_path, name, cell, shape, degree, count):
    points, cells = unit_cells(shape, degree)
    WRITERS[name](tmp_path / name, meshio.Mesh(points, [(cell, cells[:, :count])]))
    domain = read_mesh(tmp_path / name)
    assert domain.mesh.topology.cell_type.name == shape
    check_unit_box(domain)


@pytest.mark.parallel
@pytest.mark.parametrize("dimension", [2, 3])
def test_mixed_cells_at_survey_coordinates(shared_path, dimension):
    points, cells = unit_cells("quadrilateral" if dimension == 2 else "hexahedron", 1)
    if dimension == 2:
        blocks = [("quad", cells[2:]), ("triangle", cells[:2, [[0, 1, 2], [0, 2, 3]]].reshape(-1, 3))]
    else:
        faces = cells[0, [[0, 3, 7, 4], [1, 2, 6, 5], [0, 1, 5, 4], [3, 2, 6, 7], [0, 1, 2, 3], [4, 5, 6, 7]]]
        blocks = [("hexahedron", cells[1:]), ("pyramid", np.column_stack([faces, np.full(6, len(points))]))]
        points = np.vstack([points, points[cells[0]].mean(axis=0)])
    on_root(WORLD, lambda: meshio.Mesh(points + 5e6, blocks).write(shared_path / "mixed.vtu"))
    domain = read_mesh(shared_path / "mixed.vtu")
    assert "were split into" in domain.warnings[0]
    check_unit_box(domain, 5e6)


@pytest.mark.parallel
def test_curved_cells_keep_their_shape(shared_path):
    points, cells = unit_cells("triangle", 2)
    points[:, 1] *= 1 + points[:, 0] * (1 - points[:, 0])
    on_root(WORLD, lambda: meshio.Mesh(points, [("triangle6", cells)]).write(shared_path / "arch.vtu"))
    # This sensor is above the chord of the arch's middle edge, and below the arch.
    with SourceProblem(read_mesh(shared_path / "arch.vtu"), [[0.5, 1.245]], dirichlet={"xmin": 0, "xmax": 1}) as model:
        assert model.domain.norm(model.domain.vector(1)) ** 2 == pytest.approx(7 / 6)
        assert not model.warnings


def write_tagged(path, mesh):
    """The left half is region 7, and the side at x = 0 is group 3."""
    top = mesh.topology.dim
    left = dolfinx.mesh.locate_entities(mesh, top, lambda x: x[0] < 0.51)
    inlet = dolfinx.mesh.locate_entities_boundary(mesh, top - 1, lambda x: x[0] < 1e-9)
    with dolfinx.io.XDMFFile(WORLD, path, "w") as file:
        file.write_mesh(mesh)
        for dimension, entities, number in ((top, left, 7), (top - 1, inlet, 3)):
            tags = dolfinx.mesh.meshtags(mesh, dimension, entities, np.full(len(entities), number, np.int32))
            tags.name = f"tags{dimension}"
            file.write_meshtags(tags, mesh.geometry)


@pytest.mark.parallel
def test_tags_that_dolfinx_wrote(shared_path):
    write_tagged(shared_path / "tagged.xdmf", square(6))
    options = {"diffusion": {7: 1, "*": 4}, "dirichlet": {3: 10, "xmax": 20}}
    with SourceProblem(read_mesh(shared_path / "tagged.xdmf"), [[0.5, 0.3]], **options) as model:
        assert model.range.gather(model.background) == pytest.approx([18])


# The bottom edge is in two groups, and the surface, as with "save all", in none.
PARTLY_GROUPED = """$MeshFormat\n4.1 0 8\n$EndMeshFormat
$PhysicalNames\n2\n1 1 "Süd"\n1 2 "walls"\n$EndPhysicalNames
$Entities\n0 1 1 0\n1 0 0 0 1 0 0 2 1 2 0\n1 0 0 0 1 1 0 0 0\n$EndEntities
$Nodes\n1 4 10 40\n2 1 0 4\n10\n20\n30\n40\n0 0 0\n1 0 0\n1 1 0\n0 1 0\n$EndNodes
$Elements\n2 3 1 3\n1 1 1 1\n1 10 20\n2 1 2 2\n2 10 20 30\n3 10 30 40\n$EndElements
"""
DECK = """*Heading\n** a comment\n*Part, name=P\n*Node\n1, 0., 0.\n2, 1., 0.\n3, 1., 1.\n4, 0., 1.
*Element, type=CPS3\n1, 1, 2,\n3\n2, 1, 3, 4\n*Elset, elset=Lower\n1,\n*End Part
*Assembly, name=A\n*Instance, name=P-1, part=P\n5., 0., 0.\n5., 0., 0., 5., 0., 1., 90.\n*End Instance
*Nset, nset=Süd, instance=P-1, generate\n1, 2, 1\n*Nset, nset=walls\nSüd\n*End Assembly
"""


@pytest.mark.parallel
@pytest.mark.parametrize(("name", "text", "far"), [("a.msh", PARTLY_GROUPED, [0.5, 1]), ("a.inp", DECK, [4, 0.5])])
@pytest.mark.parametrize("group", ["süd", "walls"])
def test_named_groups_on_a_mesh_with_fewer_cells_than_ranks(shared_path, name, text, far, group):
    domain = read_mesh(write(shared_path / name, text))
    with SourceProblem(domain, [far], dirichlet={group: 2}) as model:
        assert model.range.gather(model(model.domain.vector(1))) == pytest.approx([2.5])


def test_a_separate_part_with_no_dirichlet_value_is_refused(tmp_path):
    points, cells = unit_cells("triangle", 1)
    blocks = [("triangle", np.vstack([cells, cells + len(points)]))]
    meshio.Mesh(np.vstack([points, points + np.array([2, 0, 0])]), blocks).write(tmp_path / "two.vtu")
    with pytest.raises(InputError, match="each separate part"):
        SourceProblem(read_mesh(tmp_path / "two.vtu"), dirichlet={"xmin": 0})


def write_triangle(path, place, packing, word="<u4"):
    """A VTU file as VTK lays it out, with a field at the points and an empty array. meshio appends nothing."""
    order = word[0]
    arrays = {"Points": [0.0, 0, 0, 1, 0, 0, 0, 1, 0], "connectivity": [0, 1, 2], "offsets": [3], "types": [5]}
    tags, appended = {}, b""
    for name, values in (arrays | {"head": [1.0, 2, 3], "none": []}).items():
        kind = "Float64" if name in ("Points", "head") else "Int64"
        data = np.array(values, np.dtype(kind.lower()).newbyteorder(order)).tobytes()
        header = [len(data)]
        if packing == "zlib":
            blocks = [zlib.compress(data[start : start + 16]) for start in range(0, len(data), 16)]
            header, data = [len(blocks), 16, len(data) % 16, *map(len, blocks)], b"".join(blocks)
        runs = [np.array(header, word).tobytes(), data]
        runs = [b"".join(runs)] if packing == "joined" else runs
        content = b"".join(runs if place == "raw" else map(base64.b64encode, runs))
        tag = f'<DataArray Name="{name}" type="{kind}" ' + 'NumberOfComponents="3" ' * (name == "Points")
        if place == "inline":
            tags[name] = f'{tag}format="binary">\n{content.decode()}\n</DataArray>'
        else:
            tags[name], appended = f'{tag}format="appended" offset="{len(appended)}"/>', appended + content
    head = (
        f'<VTKFile type="UnstructuredGrid" header_type="UInt{8 * int(word[2])}" '
        + f'byte_order="{"Big" if order == ">" else "Little"}Endian"'
        + ' compressor="vtkZLibDataCompressor"' * (packing == "zlib")
        + "><UnstructuredGrid><FieldData>{none}</FieldData>"
        '<Piece NumberOfPoints="3" NumberOfCells="1"><PointData>{head}</PointData><Points>{Points}</Points>'
        "<Cells>{connectivity}{offsets}{types}</Cells></Piece></UnstructuredGrid>"
    ).format(**tags)
    section = b'<AppendedData encoding="%b">\n_%b\n</AppendedData>' % (place.encode(), appended)
    path.write_bytes(head.encode() + section * (place != "inline") + b"</VTKFile>")
    return path


@pytest.mark.parametrize("word", ["<u4", "<u8", ">u4"])
@pytest.mark.parametrize(
    ("place", "packing"),
    [("inline", "apart"), ("base64", "joined"), ("base64", "apart"), ("base64", "zlib"), ("raw", ""), ("raw", "zlib")],
)
def test_base64_arrays_are_decoded_one_by_one(tmp_path, monkeypatch, place, packing, word):
    """As strictly as this, some Pythons will not decode a padded array with others behind it."""
    monkeypatch.setattr(base64, "b64decode", partial(base64.b64decode, validate=True))
    raw = read_raw_mesh(write_triangle(tmp_path / "a.vtu", place, packing, word))
    assert raw.points.tolist() == [[0, 0, 0], [1, 0, 0], [0, 1, 0]]
    assert [(block.shape, block.nodes.tolist()) for block in raw.blocks] == [("triangle", [[0, 1, 2]])]
    assert raw.fields["head"].tolist() == [1, 2, 3]


def test_cells_with_too_few_nodes_are_refused():
    with pytest.raises(InputError, match="too few nodes"):
        clean(SELF, RawMesh(np.eye(3), [Block("triangle", np.zeros((1, 0), int))]), "a.vtu")


def test_a_field_on_an_upright_mesh(tmp_path):
    points, cells = unit_cells("quadrilateral", 1)
    upright = points[:, [0, 2, 1]] + [0, 7, 0]
    meshio.Mesh(upright, [("quad", cells)], {"head": points[:, 1] + 3}).write(tmp_path / "section.vtu")
    domain = read_mesh(tmp_path / "section.vtu")
    field = read_sensors(tmp_path / "section.vtu", axes=domain.axes)
    assert (domain.axes, field.name) == ("xz", "head")
    assert np.array_equal(field.values, field.points[:, 1] + 3)


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.msh", "hello", "line 1: this is not a Gmsh mesh"),
        ("a.msh", PARTLY_GROUPED.replace("4.1", "3.0"), "format 3.0 is not supported"),
        ("a.msh", PARTLY_GROUPED[:-30], r"line 26: the \$Elements section is damaged"),
        ("a.msh", PARTLY_GROUPED.replace("30 40", "30 50"), "refers to node 50"),
        ("a.msh", PARTLY_GROUPED.replace("2 1 0 4", "2 1 0 4000000000000"), "fewer entries"),
        ("a.msh", PARTLY_GROUPED.replace("2 3 1 3", "1 1 1 1"), "no 2D or 3D cells"),
        ("a.msh", PARTLY_GROUPED.replace("1 1 0\n0 1 0\n", "1 1 9\n0 1 0\n"), "surface in space"),
        ("a.msh", PARTLY_GROUPED.replace("1 1 0\n0 1 0\n", "2 0 0\n0 1 0\n"), "1 cells have no area"),
        ("a.inp", DECK.replace("2, 1., 0.", "2, one, 0."), r"line 4: cannot read this \*NODE block"),
        ("a.vtu", "<VTKFile", "line 1: this is not valid XML"),
        ("a.vtu", "<VTKFile><UnstructuredGrid><Piece/><Piece/></UnstructuredGrid></VTKFile>", "holds no mesh"),
        ("a.xdmf", "<Xdmf>\n<Grid>\n</Xdmf>", "line 3: this is not valid XML"),
        ("a.step", "solid", "unknown kind of mesh"),
        ("a.csv", "x,y\n0,0\n1,1\n1,0\n0,1\n", r"crosses itself near \(0.5, 0.5\)"),
        ("a.csv", "x,y\n0,0\n1,1\n", "three corners"),
    ],
)
def test_faults_are_named(tmp_path, name, text, message):
    with pytest.raises(InputError, match=name + ".*" + message):
        read_mesh(write(tmp_path / name, text))


def area(domain):
    with SourceProblem(domain) as model:
        return model.domain.norm(model.domain.vector(1)) ** 2


def test_an_outline_with_a_hole(tmp_path):
    path = write(tmp_path / "site.csv", "0,0\n4,0\n4,3\n0,3\n0,0\n1,1\n2,1\n2,2\n1,1\n")
    assert area(read_mesh(path, size=0.3)) == pytest.approx(11.5)
    with pytest.raises(InputError, match="larger --mesh-size"):
        read_mesh(path, size=1e-6)


@settings(max_examples=15)
@given(st.lists(st.floats(0.05, 1), min_size=3, max_size=30))
def test_the_mesh_of_a_star_has_its_area(tmp_path_factory, radii):
    angles, radii = np.linspace(0, 2 * np.pi, len(radii), endpoint=False), np.array(radii)
    path = tmp_path_factory.getbasetemp() / "star.txt"
    np.savetxt(path, np.column_stack([radii * np.cos(angles), radii * np.sin(angles)]))
    assert area(read_mesh(path, size=0.1)) == pytest.approx(radii @ np.roll(radii, 1) * np.sin(angles[1]) / 2, rel=1e-6)


def test_xdmf_reads_after_petsc_has_loaded_its_own_hdf5(tmp_path):
    points, cells = unit_cells("triangle", 1)
    meshio.Mesh(points, [("triangle", cells)]).write(tmp_path / "mesh.xdmf")
    script = (
        "from mpi4py import MPI; import sys, dolfinx.fem.petsc, fem_inverse; "
        "print(fem_inverse.read_mesh(sys.argv[1]).axes)"
    )
    assert launch(["-c", script, tmp_path / "mesh.xdmf"], cwd=ROOT).stdout.strip() == "xy"
