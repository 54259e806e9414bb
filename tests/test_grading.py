"""An outline's mesh, graded towards wells, sensors and a focus."""

import json
from pathlib import Path

import dolfinx
import numpy as np
import pytest
import shapely
import ufl
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from scipy.sparse.linalg import spsolve
from support import SELF, WORLD

from fem_inverse import InputError, read_site
from fem_inverse.core.parallel import joined
from fem_inverse.fem import compat
from fem_inverse.fem.compiling import compile_form
from fem_inverse.io.mesh.grading import Targets
from fem_inverse.io.mesh.outline import mesh_outline
from fem_inverse.io.mesh.outline_files import Outline
from fem_inverse.io.sensors import read_positions

SQUARE = np.array([[0.0, 0], [1, 0], [1, 1], [0, 1]])


def graded(regions, wells=(), sensors=(), focus=None, vertices=None, unit=1.0):
    outline = Outline({name: [unit * np.array(corners, float)] for name, corners in regions.items()})
    targets = Targets(unit * np.reshape(wells, (-1, 2)), unit * np.reshape(sensors, (-1, 2)), focus)
    raw = mesh_outline(outline, Path("a"), None, None, targets, vertices)
    return raw.points[:, :2] / unit, [block.nodes for block in raw.blocks]


def areas_and_angles(points, cells):
    corners = (points @ [1, 1j])[cells]
    sides = np.roll(corners, 1, axis=1) - corners
    return -(sides[:, 0] * sides[:, 1].conj()).imag / 2, np.abs(np.angle(-sides / np.roll(sides, 1, axis=1), deg=True))


def site_of(folder, corners, sensors, wells, names="x,y", comm=WORLD, **options):
    if comm.rank == 0:
        if corners is not None:
            np.savetxt(folder / "site.csv", corners, delimiter=",", header=names, comments="")
        rows = np.column_stack([sensors, np.ones(len(sensors))])
        np.savetxt(folder / "heads.csv", rows, delimiter=",", header=f"{names},head", comments="")
        np.savetxt(folder / "wells.csv", wells, delimiter=",", header=names, comments="")
    table = folder / "wells.csv", lambda axes, degrees: read_positions(folder / "wells.csv", axes, {}, None, degrees)
    outline = folder / ("site.json" if corners is None else "site.csv")
    return read_site(outline, folder / "heads.csv", wells=table, grade=True, comm=comm, **options)


@pytest.mark.parametrize(
    ("radius", "wells"), [(20_000, [0]), pytest.param(2000, [0, 300 + 100j, -150j], marks=pytest.mark.slow)]
)
def test_drawdowns_are_those_of_thiem(tmp_path, radius, wells):
    rim, sensors = radius * np.exp(2j * np.pi * np.arange(128) / 128), np.array([0.2, 30, 90j, -120])
    tables = (np.column_stack([np.real(each), np.imag(each)]) for each in (rim, sensors, wells))
    mesh = site_of(tmp_path, *tables, comm=SELF, vertices=700).domain.mesh
    space = dolfinx.fem.functionspace(mesh, ("Lagrange", 1))
    form = compile_form(ufl.dot(ufl.grad(ufl.TrialFunction(space)), ufl.grad(ufl.TestFunction(space))) * ufl.dx)
    nodes = space.tabulate_dof_coordinates() @ [1, 1j, 0]
    free, heads = np.abs(nodes) < 0.999 * radius, dolfinx.fem.Function(space)
    matrix = sparse.csr_array(dolfinx.fem.assemble_matrix(form).to_scipy())[free][:, free]
    heads.x.array[free] = spsolve(matrix, 1.0 * (np.abs(nodes[free, None] - wells).min(axis=1) < 1e-9))
    at = np.column_stack([sensors.real, sensors.imag, 0 * sensors.real])
    near = dolfinx.geometry.compute_collisions_points(dolfinx.geometry.bb_tree(mesh, 2), at)
    cells = dolfinx.geometry.compute_colliding_cells(mesh, near, at)
    # Each well has an image beyond the rim.
    ratios = np.abs((radius**2 - sensors[:, None] * np.conj(wells)) / radius / (sensors[:, None] - wells))
    exact = np.log(ratios).sum(axis=1) / (2 * np.pi)
    assert heads.eval(at, cells.array[cells.offsets[:-1]]).ravel() == pytest.approx(exact, rel=0.0035)
    assert len(nodes) < 5000 + 500 * len(wells)
    assert areas_and_angles(mesh.geometry.x[:, :2], compat.cell_nodes(mesh))[1].min() > 20


_places = st.sampled_from([0.0, 1.0, 0.5, 0.5 + 1e-7, 1e-4, 0.999]) | st.floats(0, 1).map(lambda x: round(x, 6))
_points = st.lists(st.tuples(_places, _places), max_size=3)


@settings(max_examples=10)
@given(_points, _points, st.sampled_from([1e-6, 0.3048, 1e4]))
def test_any_wells_give_a_sound_mesh_whatever_the_unit(wells, sensors, unit):
    regions = {"whole": SQUARE, "left": SQUARE * [0.5, 1]}
    points, blocks = graded(regions, wells, sensors, vertices=100)
    for cells in blocks:
        areas, angles = areas_and_angles(points, cells)
        assert np.abs(areas).sum() == pytest.approx(0.5)
        assert angles.max() < 160
    for well in wells:  # one next to a border may be moved onto it
        is_close = any(0 < abs(x - border) < 2e-3 for x in well for border in (0, 0.5, 1))
        assert np.hypot(*(points - well).T).min() < (2e-4 if is_close else 1e-12)
    others = graded(regions, wells[::-1], sensors[::-1], vertices=100, unit=unit)
    assert all(map(np.array_equal, blocks, others[1]))


@pytest.mark.parallel
def test_wells_and_limits_in_degrees_find_their_place(shared_path):
    corner = np.array([179.99, -17.0])
    ring, sensors, wells = (corner + 0.02 * np.array(each) for each in (SQUARE, [[0.3, 0.3], [0.6, 0.2]], [[0.7, 0.4]]))
    for table in (ring, sensors, wells):
        table[:, 0] -= 360 * (table[:, 0] > 180)
    if WORLD.rank == 0:
        (shared_path / "site.json").write_text(json.dumps({"type": "Polygon", "coordinates": [ring.tolist()]}))
    options = {"names": "longitude,latitude", "vertices": 200}
    site = site_of(shared_path, None, sensors, wells, focus={"y": 500, "x": (-600, 0)}, **options)
    nodes = np.unique(joined(WORLD, site.domain.mesh.geometry.x[:, :2]), axis=0)
    assert site.length_unit == "m"
    assert site.wells.points[0] == pytest.approx([426, -221], abs=2)
    assert np.hypot(*(nodes - site.wells.points).T).min() < 1e-6
    along, beside = (np.sum(np.abs(nodes - [-300, y]) / [300, 50] < 1, axis=1) == 2 for y in (500, 950))
    assert along.sum() > 8 * beside.sum()
    with pytest.raises(InputError, match=r"wells\.csv, line 2: the well at .* outside"):
        site_of(shared_path, None, sensors, wells + 1, drop_outside=True, **options)


def test_spread_sensors_add_little():
    sensors = np.random.default_rng(0).uniform(0, 1, (300, 2))
    assert len(graded({1: SQUARE}, sensors=sensors)[0]) < 1.1 * len(graded({1: SQUARE})[0])


@pytest.mark.slow
@pytest.mark.parametrize("focus", [shapely.LineString([(-300, 0.46), (900, 0.46)]), "Release"])
def test_a_shallow_plume_gets_fine_cells_along_the_ground(focus):
    regions = {"air": SQUARE * [1200, 150] - [300, 0]}
    regions |= {"release": SQUARE * [140, 0.1] + [-100, 0.41]} if focus == "Release" else {}
    points, blocks = graded(regions, sensors=[[x, 1.5] for x in (50, 100, 200, 400, 800)], focus=focus)
    ground = np.sort(points[points[:, 1] == 0, 0])
    assert np.diff(ground[(ground > -100) & (ground < 200)]).max() < 0.5
    assert np.diff(ground[(ground > -100) & (ground < 800)]).max() < 0.75
    assert len(points) < 40_000
    assert areas_and_angles(points, np.vstack(blocks))[1].max() < 150
