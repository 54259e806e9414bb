"""One body in each mesh format: a box from x = 0 to 3, sand up to x = 1 and clay beyond, with the side x = 0 west.

meshio writes the formats that it can. The others are written here from their descriptions.
"""

import gzip
import io
from dataclasses import dataclass
from functools import cache, partial

import meshio
import numpy as np
from scipy.io import netcdf_file
from test_meshes import unit_cells

from fem_inverse.io.mesh.source import import_h5py

h5py = import_h5py()
# Exodus's and Abaqus's sides, in their order.
SIDES = {"triangle": [[0, 1], [1, 2], [2, 0]], "tetrahedron": [[0, 1, 3], [1, 2, 3], [0, 2, 3], [0, 1, 2]]}
SIDES["hexahedron"] = [[0, 1, 5, 4], [1, 2, 6, 5], [2, 3, 7, 6], [0, 4, 7, 3], [0, 3, 2, 1], [4, 5, 6, 7]]
SIDES["quadrilateral"] = [[0, 1], [1, 2], [2, 3], [3, 0]]
MESHIO = {"triangle": "triangle", "quadrilateral": "quad", "tetrahedron": "tetra", "hexahedron": "hexahedron"}


@dataclass
class Body:
    """The sand, region 1, comes first. `owners` and `sides` are the cell and the side of each facet in `west`."""

    shape: str
    points: np.ndarray
    cells: np.ndarray
    regions: np.ndarray
    west: np.ndarray
    owners: np.ndarray
    sides: np.ndarray

    def for_meshio(self, key=None, west=True):
        blocks = [
            (MESHIO[self.shape], self.cells),
            ({2: "line", 3: "triangle", 4: "quad"}[self.west.shape[1]], self.west),
        ]
        tags = [self.regions, np.full(len(self.west), 3)]
        return meshio.Mesh(self.points.copy(), blocks[: 1 + west], cell_data={key: tags[: 1 + west]} if key else None)


@cache
def body(shape, degree=1):
    points, cells = unit_cells(shape, degree)
    flat = shape in ("triangle", "quadrilateral")
    points[:, 0] = np.interp(points[:, 0], [0, 1 / 3 if flat else 1 / 2, 1], [0, 1, 3]).round(9)
    cells = cells[np.argsort(points[cells, 0].mean(axis=1), kind="stable")]
    facets = cells[:, SIDES[shape]]
    owners, sides = np.nonzero((points[facets, 0] == 0).all(axis=2))
    return Body(shape, points, cells, 1 + (points[cells, 0].mean(axis=1) > 1), facets[owners, sides], owners, sides)


def rows(*columns, start="", between=" ", first=None):
    """A line for each row, with its number in front if `first` is given."""
    columns = columns if first is None else [np.arange(len(columns[0])) + first, *columns]
    tables = [np.reshape(column, (len(column), -1)).tolist() for column in columns]
    return "".join(
        start + between.join(str(x) for part in row for x in part) + "\n" for row in zip(*tables, strict=True)
    )


def text(path, content):
    path.write_bytes(gzip.compress(content.encode(), mtime=0) if path.suffix == ".gz" else content.encode())


def letters(names, length):
    return np.array(names, f"S{length}").view("S1").reshape(len(names), length)


def exodus(path, b, hdf5=False):
    kind = {"triangle": "TRI", "tetrahedron": "TETRA", "hexahedron": "HEX"}[b.shape] + str(b.cells.shape[1])
    order = [*range(12), 16, 17, 18, 19, 12, 13, 14, 15, 26, 24, 25, 20, 21, 22, 23] if kind == "HEX27" else slice(None)
    arrays = {f"coord{axis}": x for axis, x in zip("xyz", b.points.T, strict=True) if x.any()}
    arrays |= {f"connect{k}": b.cells[b.regions == k][:, order] + 1 for k in (1, 2)}
    arrays |= {"eb_prop1": [10, 20], "eb_names": letters(["sand", "clay"], 33), "ss_prop1": [3], "ns_prop1": [4]}
    arrays |= {"ss_names": letters(["west"], 33), "elem_ss1": b.owners + 1, "side_ss1": b.sides + 1}
    arrays |= {"node_ns1": np.unique(b.west) + 1}
    with h5py.File(path, "w") if hdf5 else netcdf_file(path, "w", version=2) as file:
        for name, values in arrays.items():
            values = np.asarray(values, "i4" if np.asarray(values).dtype.kind == "i" else None)
            if hdf5:
                file.create_dataset(name, data=values, compression="gzip").attrs["elem_type"] = np.bytes_(kind)
                continue
            for size in {*values.shape} - {*file.dimensions.values()}:
                file.createDimension(f"n{size}", size)
            variable = file.createVariable(name, values.dtype, [f"n{size}" for size in values.shape])
            variable[:], variable.elem_type = values, kind


def med(path, b):
    mesh = b.for_meshio("cell_tags")
    mesh.cell_data["cell_tags"] = [-tags for tags in mesh.cell_data["cell_tags"]]
    mesh.cell_tags = {-1: ["sand", "soil"], -2: ["clay", "soil"], -3: ["west"]}
    meshio.med.write(path, mesh)


def cgns(path, b):
    mixed = np.column_stack([np.full(len(b.west), 5), b.west + 1])
    arrays = {f"GridCoordinates/Coordinate{axis}": x for axis, x in zip("XYZ", b.points.T, strict=True)}
    first = 1
    for name, code, nodes in (
        ("sand", 10, b.cells[b.regions == 1] + 1),
        ("clay", 10, b.cells[b.regions == 2] + 1),
        ("skin", 20, mixed),
    ):
        span, first = [first, first + len(nodes) - 1], first + len(nodes)
        arrays |= {name: [code, 0], f"{name}/ElementRange": span, f"{name}/ElementConnectivity": nodes.ravel()}
    arrays |= {"ZoneBC/west/PointRange": span, "ZoneBC/west/GridLocation": np.frombuffer(b"FaceCenter", "i1")}
    with h5py.File(path, "w") as file:
        for name, values in arrays.items():
            file[f"Model/Box/{name}/ data"] = values


def nastran(path, b, width=8):
    """With a `width` of 0, in free fields."""

    def card(name, *fields):
        count, mark = (4, "*") if width == 16 else (8, "")
        parts = [[str(x) for x in fields[k : k + count]] for k in range(0, len(fields), count)]
        heads = [name + mark] + [mark or "+"] * (len(parts) - 1)
        lines = zip(heads, parts, strict=True)
        return "".join(
            (f"{h:8}" + "".join(x.rjust(width) for x in p) if width else ",".join([h, *p])) + "\n" for h, p in lines
        )

    deck = 'SOL 101\nCEND\nBEGIN BULK\n$HMNAME PROP 1"sand" 4\n'
    for number, point in enumerate(b.points):
        deck += card("GRID", 5 * number + 5, "", *(f"{10 * x:.1f}-1" for x in point))
    for number, cell in enumerate(b.cells):
        deck += card("CTETRA", number + 1, b.regions[number], *5 * cell + 5)
    deck += "".join(card("CTRIA3", 900 + number, 3, *5 * facet + 5) for number, facet in enumerate(b.west))
    text(path, deck + card("SPC1", 7, 123, *5 * np.unique(b.west) + 5) + "ENDDATA\n")


def tetgen(path, b):
    size, count = b.west.shape[1], b.cells.shape[1]
    order = {6: [0, 1, 2, 4, 5, 3], 10: [0, 1, 2, 3, 9, 7, 4, 5, 8, 6]}.get(count, slice(None))
    nodes = rows(b.points[:, :size], 4 * (b.points[:, 0] == 0), first=1)
    text(path.with_suffix(".node"), f"# nodes\n{len(b.points)} {size} 0 1\n{nodes}")
    text(path.with_suffix(".ele"), f"{len(b.cells)} {count} 1\n" + rows(b.cells[:, order] + 1, b.regions, first=1))
    facets = rows(b.west + 1, [3] * len(b.west), first=1)
    text(path.with_suffix(".face" if size == 3 else ".edge"), f"{len(b.west)} 1\n{facets}")


def dolfin(path, b, markers="inside"):
    """Beside the mesh, facets are numbered "sorted" by their vertices, or as they are "met" in the cells."""

    def items(tag, names, *columns):
        table = [line.split() for line in rows(*columns).splitlines()]
        pairs = (" ".join(f'{name}="{x}"' for name, x in zip(names.split(), row, strict=False)) for row in table)
        return "".join(f"<{tag} {pair}/>\n" for pair in pairs)

    top, cells, inside = b.west.shape[1], np.sort(b.cells), ""
    facets = [tuple(np.delete(cell, k)) for cell in cells for k in range(top + 1)]
    west, numbers = {tuple(facet) for facet in np.sort(b.west)}, np.arange(len(cells))
    if markers == "inside":
        places = [(*divmod(k, top + 1), 3) for k, facet in enumerate(facets) if facet in west]
        for size, table in (top, np.column_stack([numbers, 0 * numbers, b.regions])), (top - 1, places):
            values = items("value", "cell_index local_entity value", table)
            inside += f'<mesh_value_collection type="uint" dim="{size}">{values}</mesh_value_collection>'
    else:
        marks = [3 * (facet in west) for facet in (sorted({*facets}) if markers == "sorted" else dict.fromkeys(facets))]
        for kind, size, values in ("physical", top, b.regions), ("facet", top - 1, marks):
            entities = items("entity", "index value", range(len(values)), values)
            function = f'<dolfin><mesh_function type="uint" dim="{size}">{entities}</mesh_function></dolfin>'
            text(path.with_name(f"{path.name.partition('.')[0]}_{kind}_region.xml"), function)
    vertices = items("vertex", "index x y z", range(len(b.points)), b.points[:, :top])
    listed = items(b.shape, "index v0 v1 v2 v3", numbers, b.cells)
    content = f"<vertices>{vertices}</vertices><cells>{listed}</cells><domains>{inside}</domains>"
    text(path, f'<dolfin><mesh celltype="{b.shape}" dim="{top}">{content}</mesh></dolfin>')


def comsol(path, b, version=4):
    """Corners go row by row, and so do the further nodes."""
    order = {4: [0, 1, 3, 2], 9: [0, 1, 3, 2, 4, 7, 8, 5, 6]}[b.cells.shape[1]]
    content = "# Mesh\n0 1\n3\n5 mesh1\n2 s1\n2 s2\n3\n3 obj\n3 obj\n3 obj\n0 0 1\n4 Mesh # class\n"
    content += f"{version}\n2\n" + ("1\n3\n0 4 2\n0\n" if version == 8 else "")
    content += f"{len(b.points)} # number of mesh vertices\n" + "0\n" * (version < 8) + rows(b.points[:, :2]) + "2\n"
    quad = "4 quad" if len(order) == 4 else "5 quad2"
    for name, nodes, tags in ("3 edg", b.west, [2] * len(b.west)), (quad, b.cells[:, order], b.regions):
        content += f"{name} # type\n{nodes.shape[1]}\n{len(nodes)}\n{rows(nodes)}" + "2\n1\n0 1\n" * (version < 4)
        content += f"{len(tags)}\n{rows(tags)}" + "0\n" * (version < 4)
    for name, size, entity in ("7 sand #1", 2, 1), ("4 west", 1, 2):
        content += f"0 0 1\n9 Selection\n0\n{name} # Label\n5 mesh1\n{size}\n1\n{entity}\n"
    text(path, content)


def sectionwise(path, b):
    head = f"% Model: box.mph\n% Nodes: {len(b.points)}\n% Elements: {len(b.cells)}\n% Coordinates\n"
    text(path, head + rows(b.points[:, :2]) + "% Elements (triangles)\n" + rows(b.cells + 1))


def sms(path, b):
    card, order = ("E3T ", [0, 1, 2]) if b.cells.shape[1] == 3 else ("E6T ", [0, 3, 1, 4, 2, 5])
    side = np.flatnonzero(b.points[:, 0] == 0)
    first, *string, last = 1 + side[np.argsort(b.points[side, 1])]
    cells = rows(b.cells[:, order] + 1, b.regions, start=card, first=1)
    nodes = rows(b.points[:, :2], 50 * b.points[:, 0] ** 2, start="ND ", first=1)
    text(path, f'MESH2D\n{cells}{nodes}NS {first}\nNS {" ".join(map(str, string))} -{last} 3 west\nMAT 1 "sand"\n')


def abaqus(path, b):
    """The sand is one instance. Two of a second part make the clay, one of them turned about the box's long axis."""
    sand, listed = b.cells[b.regions == 1], partial(rows, between=", ")
    text(path.with_name("nodes.inc"), listed(b.points, first=1))
    deck = "*Part, name=A\n*Node, input=nodes.inc\n"
    cells = f"*Element, type=C3D8R\n{listed(sand + 1, first=1)}"
    deck += f"{cells}*Elset, elset=sand, generate\n1, {len(sand)}\n*End Part\n"
    deck += f"*Part, name=B\n*Node\n{listed(b.points, first=1)}{cells}*Elset, elset=clay\n1, 2, 3, 4\n*End Part\n"
    deck += "*Assembly, name=All\n*Instance, name=A-1, part=A\n*End Instance\n"
    deck += "*Instance, name=B-1, part=B\n1., 0., 0.\n*End Instance\n"
    deck += "*Instance, name=B-2, part=B\n2., 0., 0.\n0., .5, .5, 1., .5, .5, 90.\n*End Instance\n"
    deck += f"*Nset, nset=wall, instance=A-1\n{listed(np.unique(b.west) + 1)}*Surface, type=ELEMENT, name=west\n"
    deck += "".join(f"A-1.{k + 1}, S{[3, 4, 5, 6, 1, 2][side]}\n" for k, side in zip(b.owners, b.sides, strict=True))
    text(path, deck + "*End Assembly\n")


def fluent(path, b):
    faces = {}
    for number, cell in enumerate(b.cells, 1):
        for side in cell[SIDES[b.shape]] + 1:
            faces.setdefault(frozenset(side), [len(side), *side]).append(number)
    west, size = {frozenset(facet + 1) for facet in b.west}, 2 if b.west.shape[1] == 2 else 3
    content = f'(0 "A box")\n(2 {size})\n(10 (9 1 {len(b.points):x} 1 {size})(\n{rows(b.points[:, :size])}))\n'
    for zone, kind in (3, 3), (5, 2):
        chosen = [[*face, 0][: face[0] + 3] for key, face in faces.items() if (key in west) == (zone == 3)]
        listed = rows([[f"{n:x}" for n in face] for face in chosen])
        content += f"(13 ({zone} 1 {len(chosen):x} {kind} 0)(\n{listed}))\n"
    sand = (b.regions == 1).sum()
    content += f"(12 (1 1 {sand:x} 1 0))\n(12 (c {sand + 1:x} {len(b.cells):x} 1 0))\n"
    text(path, content + "(45 (1 fluid sand)())\n(45 (12 fluid clay)())\n(45 (3 wall west)())\n")


def netgen(path, b):
    mesh, file = b.for_meshio("netgen:index"), io.StringIO()
    mesh.field_data = {"sand": [1, 3], "clay": [2, 3], "west": [3, 2]}
    meshio.netgen._netgen.write_buffer(file, mesh, ".6g")
    text(path, file.getvalue())


def kratos(path, b):
    def block(name, content):
        return f"Begin {name}\n{content}End {name.split()[0]}\n"

    content = block("Nodes", rows(2 * np.arange(len(b.points)) + 2, b.points))
    content += block("Elements Element3D4N // cells", rows(b.regions, 2 * b.cells + 2, first=1))
    content += block("Conditions WallCondition3D3N", rows([0] * len(b.west), 2 * b.west + 2, first=1))
    text(path, content + block("SubModelPart west", block("SubModelPartConditions", rows(range(1, len(b.west) + 1)))))


def permas(path, b):
    meshio.permas.write(
        plain := path.with_name("plain.post"),
        meshio.Mesh(b.points, [("tetra" + "10" * (b.cells.shape[1] == 10), b.cells)]),
    )
    sets = (
        f"$ESET NAME = sand\n{rows(np.flatnonzero(b.regions == 1) + 1)}$NSET NAME = wall\n{rows(np.unique(b.west) + 1)}"
    )
    text(path, plain.read_text().replace("$END STRUCTURE", sets + "$END STRUCTURE"))


def su2(path, b):
    content = (
        f"NDIME= 2\nNELEM= {len(b.cells)}\n{rows(b.cells, start='5 ')}NPOIN= {len(b.points)}\n{rows(b.points[:, :2])}"
    )
    text(path, content + f"NMARK= 1\nMARKER_TAG= west\nMARKER_ELEMS= {len(b.west)}\n{rows(b.west, start='3 ')}")


def ugrid(path, b):
    counts = f"{len(b.points)} {len(b.west)} 0 {len(b.cells)} 0 0 0\n"
    text(path, counts + rows(b.points) + rows(b.west + 1) + "3\n" * len(b.west) + rows(b.cells + 1))


def flac3d(path, b):
    content = rows(b.points, start="G ", first=1) + rows(b.cells + 1, start="Z T4 ", first=1)
    content += f'ZGROUP "sand" SLOT 1\n{rows(np.flatnonzero(b.regions == 1) + 1)}'
    text(path, content + f"ZGROUP clay\n{rows(np.flatnonzero(b.regions == 2) + 1)}")


def tecplot(path, b):
    content = 'TITLE = "box"\nVARIABLES = "X", "Y"\n'
    for number, name in enumerate(["sand", "clay"], 1):
        cells = b.cells[b.regions == number] + 1
        content += f'ZONE T="{name}"\n Nodes={len(b.points)}, Elements={len(cells)}, ZONETYPE=FETriangle\n'
        content += f" DATAPACKING=POINT\n DT=(DOUBLE DOUBLE)\n{rows(b.points[:, :2])}{rows(cells)}"
    text(path, content)


def obj(path, b):
    faces = (f"g {name}\n{rows(b.cells[b.regions == k] + 1, start='f ')}" for k, name in [(1, "sand"), (2, "clay")])
    text(path, rows(b.points, start="v ") + "vn 0 0 1\n" + "".join(faces))


def polydata(path, b):
    content = (
        f"# vtk DataFile Version 3.0\nbox\nASCII\nDATASET POLYDATA\nPOINTS {len(b.points)} double\n{rows(b.points)}"
    )
    text(path, content + f"POLYGONS {len(b.cells)} {4 * len(b.cells)}\n{rows(b.cells, start='3 ')}")


def pvtu(path, b):
    """Each piece has the other's cells as ghosts, and the clay's has the west side."""
    for k in (1, 2):
        mesh = b.for_meshio("MaterialIDs", west=k == 2)
        mesh.cell_data["vtkGhostType"] = [(b.regions != k).astype("u1"), np.zeros(len(b.west), "u1")][:k]
        meshio.vtu.write(path.with_name(f"piece{k}.vtu"), mesh)
    pieces = '<Piece Source="piece1.vtu"/><Piece Source="piece2.vtu"/>'
    text(path, f'<VTKFile type="PUnstructuredGrid"><PUnstructuredGrid>{pieces}</PUnstructuredGrid></VTKFile>')


def gmsh40(path, b):
    content = (
        '$MeshFormat\n4 0 8\n$EndMeshFormat\n$PhysicalNames\n1\n2 1 "sand"\n$EndPhysicalNames\n$Entities\n1 1 2 0\n'
    )
    content += "1 0 0 0 0 0 0 0\n5 0 0 0 0 1 0 1 3 0\n6 0 0 0 1 1 0 1 1 0\n7 1 0 0 3 1 0 1 2 0\n$EndEntities\n"
    content += (
        f"$Nodes\n1 {len(b.points)}\n6 2 0 {len(b.points)}\n{rows(b.points, first=1)}$EndNodes\n$Elements\n3 21\n"
    )
    for head, nodes in ("5 1 1", b.west), ("6 2 2", b.cells[b.regions == 1]), ("7 2 2", b.cells[b.regions == 2]):
        content += f"{head} {len(nodes)}\n{rows(nodes + 1, first=1)}"
    text(path, content + "$EndElements\n")


def by_meshio(write, key=None, west=False, **options):
    return lambda path, b: write(str(path), b.for_meshio(key, west), **options)


TRI, QUAD, TET, HEX = "triangle", "quadrilateral", "tetrahedron", "hexahedron"
# The writer, the cells, their degree, and the keys of the sand, the clay, and any groups on the west side.
SAMPLES = {
    "classic.exo": (exodus, TRI, 1, "sand 20 west 3 4"),
    "curved.gen": (exodus, HEX, 2, "10 clay west"),
    "netcdf4.e": (partial(exodus, hdf5=True), TET, 2, "sand clay west"),
    "salome.med": (med, TET, 1, "sand clay west"),
    "box.cgns": (cgns, TET, 1, "sand clay west"),
    "meshio.cgns": (by_meshio(meshio.cgns.write), TET, 1, ""),
    "small.bdf": (nastran, TET, 2, "sand 2 3 spc7"),
    "large.dat": (partial(nastran, width=16), TET, 1, "1 2 3"),
    "free.nas": (partial(nastran, width=0), TET, 2, "1 2 3"),
    "meshio.fem": (by_meshio(meshio.nastran.write, "nastran:ref"), HEX, 1, "1 2"),
    "tetgen.1.ele": (tetgen, TET, 2, "1 2 3"),
    "triangle.node": (tetgen, TRI, 2, "1 2 3 4"),
    "medit.mesh": (by_meshio(meshio.medit.write, "medit:ref", True), TRI, 1, "1 2 3"),
    "medit.meshb": (by_meshio(meshio.medit.write, "medit:ref", True), HEX, 1, "1 2 3"),
    "inside.xml": (dolfin, TRI, 1, "1 2 3"),
    "sorted.xml.gz": (partial(dolfin, markers="sorted"), TET, 1, "1 2 3"),
    "met.xml": (partial(dolfin, markers="met"), TRI, 1, "1 2 3"),
    "comsol2.txt": (partial(comsol, version=2), QUAD, 1, "1 2 3 west"),
    "comsol4.mphtxt": (comsol, QUAD, 2, "1 2 3 west"),
    "comsol8.mphtxt": (partial(comsol, version=8), QUAD, 1, "1 2 west"),
    "sectionwise.txt": (sectionwise, TRI, 1, ""),
    "bed.2dm": (sms, TRI, 2, "sand 2 west 3"),
    "instances.inp": (abaqus, HEX, 1, "A-1.sand clay west wall"),
    "faces2.msh": (fluent, QUAD, 1, "sand 12 west"),
    "faces3.cas": (fluent, HEX, 1, "sand clay west"),
    "ansys.msh": (by_meshio(meshio.ansys.write), TET, 1, ""),
    "netgen.vol": (netgen, TET, 1, "sand clay west"),
    "netgen.vol.gz": (netgen, HEX, 1, "1 2 3"),
    "kratos.mdpa": (kratos, TET, 1, "1 2 west"),
    "permas.dato": (permas, TET, 2, "sand - wall"),
    "box.su2": (su2, TRI, 1, "- - west"),
    "box.f3grid": (flac3d, TET, 1, "sand clay"),
    "binary.f3grid": (by_meshio(meshio.flac3d.write, binary=True), TET, 1, ""),
    "zones.tec": (tecplot, TRI, 1, "sand clay"),
    "tecplot.dat": (by_meshio(meshio.tecplot.write), HEX, 1, ""),
    "box.avs": (by_meshio(meshio.avsucd.write, "avsucd:material", True), HEX, 1, "1 2 3"),
    "lagrit.inp": (by_meshio(meshio.avsucd.write, "avsucd:material"), TET, 1, "1 2"),
    "box.ugrid": (ugrid, TET, 1, "- - 3"),
    "box.h5m": (by_meshio(meshio.h5m.write), TET, 1, ""),
    "box.obj": (obj, QUAD, 1, "sand clay"),
    "box.off": (by_meshio(meshio.off.write), TRI, 1, ""),
    "box.ply": (by_meshio(meshio.ply.write, binary=False), QUAD, 1, ""),
    "box.stl": (by_meshio(meshio.stl.write), TRI, 1, ""),
    "legacy.vtk": (by_meshio(meshio.vtk.write, "region", True, fmt_version="4.2", binary=False), TRI, 1, "1 2 3"),
    "polygons.vtk": (polydata, TRI, 1, ""),
    "box.pvtu": (pvtu, TET, 1, "1 2 3"),
    "text40.msh": (gmsh40, TRI, 1, "sand 2 3"),
    "binary40.msh": (by_meshio(meshio.gmsh.write, fmt_version="4.0"), TET, 1, ""),
}


def write_sample(path):
    write, shape, degree, _ = SAMPLES[path.name]
    write(path, body(shape, degree))
    return path


def write_samples(folder):
    """One small good file of each format, with any that belong to it. Returns the names of the main files."""
    return [write_sample(folder / name).name for name in SAMPLES]
