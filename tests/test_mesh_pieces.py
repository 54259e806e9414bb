"""Meshes in pieces, with relief, and thin ones."""

import dolfinx
import meshio
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation
from support import SELF, WORLD
from test_meshes import CELLS, check_unit_box, unit_cells

from fem_inverse import Domain, InputError, read_mesh
from fem_inverse.core.parallel import on_root
from fem_inverse.fem.probes import locate
from fem_inverse.io.mesh import slices
from fem_inverse.io.mesh.clean import clean
from fem_inverse.io.mesh.raw import Block, RawMesh, combined


def cut(points, cells, moved, shared=()):
    """The `moved` cells get copies of their nodes, apart from the `shared` ones."""
    copies = np.where(np.isin(cells, shared), cells, cells + len(points))
    return np.vstack([points, points]), np.where(moved[:, None], copies, cells)


def grid(count, shift=(0, 0), size=1.0, name="sand"):
    mesh = dolfinx.mesh.create_unit_square(SELF, count, count)
    cells = dolfinx.mesh.entities_to_geometry(mesh, 2, np.arange(2 * count**2, dtype=np.int32)).astype(np.int64)
    return RawMesh(mesh.geometry.x[:, :2] * size + shift, [Block("triangle", cells, [(name, None)])])


def cleaned(*parts):
    return clean(SELF, combined(list(parts)), "a.msh")


@pytest.fixture(params=[0, 10**9], ids=["slices", "whole"])
def read(request, monkeypatch, shared_path):
    monkeypatch.setattr(slices, "FEWEST_CELLS", request.param)

    def read(points, cell, cells, **data):
        on_root(WORLD, lambda: meshio.Mesh(points, [(cell, cells)], cell_data=data).write(shared_path / "a.xdmf"))
        return read_mesh(shared_path / "a.xdmf")

    return read


@pytest.mark.slow
@pytest.mark.parallel
@pytest.mark.parametrize(("cell", "shape", "degree", "count"), [row for row in CELLS if row[3] in (6, 10, 20, 27)])
def test_joined_pieces_are_one_body(read, cell, shape, degree, count):
    points, cells = unit_cells(shape, degree)
    right = points[cells, 0].mean(axis=1) > 0.6
    twice, cells = cut(points, cells[:, :count], right)
    domain = read(twice + 5e6, cell, cells, region=[1 + right])
    (warning,) = domain.warnings
    assert "came in 2 pieces" in warning
    assert domain.mesh.topology.index_map(0).size_global == len(unit_cells(shape, 1)[0])
    owned = domain.mesh.topology.index_map(domain.dimension).size_local
    assert WORLD.allreduce((domain.region(2).entities < owned).sum()) == right.sum()
    check_unit_box(domain, 5e6)


@pytest.mark.parallel
def test_warnings_do_not_depend_on_the_ranks(read):
    parts = [grid(4), grid(4, (1, 0)), grid(3, (2, 0)), grid(1, (5, 5))]
    raw = combined(parts)
    tags = np.repeat([1, 2, 3, 4], [32, 32, 18, 2])
    first, second, third = read(
        raw.points, "triangle", np.vstack([b.nodes for b in raw.blocks]), region=[tags]
    ).warnings
    assert first.startswith("The mesh came in 4 pieces") and first.endswith("joined at 5 nodes.")
    assert second.endswith(
        "piece 1 has 64 cells from (0, 0) to (2, 1) in region 1, 2; piece 2 has 18 cells from (2, 0) to (3, 1) in "
        "region 3; piece 3 has 2 cells from (5, 5) to (6, 6) in region 4."
    )
    assert third.startswith("Pieces 1 and 2 touch, as at (2, 0.125), without matching nodes")


@settings(max_examples=12)
@given(st.integers(-12, 12), st.sampled_from([0, 1e7]), st.sampled_from([0, 1e-5, 1e-2]), st.integers(0, 99))
def test_the_tolerance_follows_the_cells(exponent, origin, gap, seed):
    """Any choice of cells may be cut loose, in any units. A gap of a hundredth of the mesh is meant."""
    points, cells = unit_cells("triangle", 2)
    twice, loose = cut(points, cells, np.r_[True, False, np.random.default_rng(seed).random(16) < 0.5])
    twice[len(points) :, :2] += [gap, gap / 3]
    raw = RawMesh((twice + origin) * 10.0**exponent, [Block("triangle", loose)])
    assert (len(np.unique(cleaned(raw).cells)) == len(points)) == (gap < 1e-2)


def test_groups_follow_and_mixed_cells_agree_across_the_joint():
    points, cells = unit_cells("hexahedron", 1)
    order = np.random.default_rng(0).permutation(len(points))
    left, right = (cells[side * (points[cells, 0].mean(axis=1) - 0.5) > 0] for side in (-1, 1))
    wedges = Block("wedge", order[right][:, [[0, 1, 2, 4, 5, 6], [0, 2, 3, 4, 6, 7]]].reshape(-1, 6))
    well = Block("vertex", order[(points == 0.5).all(axis=1)][:, None], [("well", None)])
    mesh = cleaned(RawMesh(points, [Block("hexahedron", left)]), RawMesh(points[np.argsort(order)], [wedges, well]))
    assert ["were split" in mesh.warnings[0], "joined at 9" in mesh.warnings[1]] == [True] * len(mesh.warnings)
    (node,) = mesh.groups[0].members.ravel()
    assert node in mesh.cells and node in left


@pytest.mark.parametrize(
    ("shared", "nodes", "message"),
    [([0, 1], 25, "joined at 3 nodes"), ([0.5, 0.75, 1], 27, "slit inside one piece, as at (0.5, 0.125)")],
)
def test_a_cut_is_joined_unless_it_ends_inside(shared, nodes, message):
    raw = grid(4)
    points, cells = raw.points, raw.blocks[0].nodes
    twice, cells = cut(
        points, cells, points[cells, 0].mean(axis=1) > 0.5, np.flatnonzero(np.isin(points[:, 1], shared))
    )
    mesh = cleaned(RawMesh(twice, [Block("triangle", cells)]))
    (warning,) = mesh.warnings
    assert message in warning and len(np.unique(mesh.cells)) == nodes


@pytest.mark.parametrize(
    ("other", "cells", "message"),
    [
        ({"count": 8, "shift": (1, 0)}, 160, "Pieces 1 and 2 touch"),
        ({"count": 4, "shift": (1, 1)}, 64, "2 separate pieces"),
        ({"count": 4, "shift": (0.25, 0)}, 40, "24 cells lay exactly on top of others"),
        ({"count": 2, "shift": (0.3, 0.3), "size": 0.3}, 40, "Pieces of the mesh overlap"),
    ],
)
def test_what_cannot_simply_be_joined_is_said(other, cells, message):
    mesh = cleaned(grid(4), grid(**other))
    assert len(mesh.cells) == cells and message in mesh.warnings[-1]


def test_hanging_nodes_inside_one_piece_are_named():
    points = [[0, 0], [2, 0], [2, 2], [0, 2], [1, 1], [3, 1], [3, 3]]
    cells = [[0, 1, 2], [0, 4, 3], [4, 2, 3], [1, 5, 2], [5, 6, 2], [6, 3, 2]]
    (warning,) = cleaned(RawMesh(np.array(points), [Block("triangle", np.array(cells))])).warnings
    assert warning.startswith("Cells touch with sides that do not match, as at (0.5, 0.5)")


def test_overlapping_pieces_with_common_nodes_are_refused():
    other = grid(4)
    other.points[:, 0] = 1 - other.points[:, 0]
    with pytest.raises(InputError, match="its pieces overlap"):
        cleaned(grid(4), other)


@pytest.mark.slow
@pytest.mark.parallel
def test_relief_is_dropped_whichever_way_the_cells_turn(read):
    points, cells = unit_cells("triangle", 1)
    points[:, 2], cells[::3] = 40 + points[:, 0] * points[:, 1], cells[::3, ::-1].copy()
    domain = read(points, "triangle", cells)
    assert domain.warnings == ["The mesh is not flat: z runs from 40 to 41. It is used in plan, without z."]
    check_unit_box(domain)


@pytest.mark.slow
@pytest.mark.parallel
@pytest.mark.parametrize("kind", ["closed", "folded", "stacked", "upright"])
def test_a_surface_that_has_no_plan_is_refused(read, kind):
    points, cells = unit_cells("triangle", 1)
    x, y, _ = points.T
    if kind == "closed":
        points, cells = np.vstack([np.eye(3), [0.2, 0.2, 0]]), [[0, 1, 2], [0, 1, 3], [1, 2, 3], [0, 2, 3]]
    elif kind == "stacked":
        points, cells = np.vstack([points, points + np.array([0, 0, 0.1])]), np.vstack([cells, cells + len(points)])
    else:
        points = np.column_stack([np.abs(x - 1 / 3), y, x / 9] if kind == "folded" else [x, x, y])
    with pytest.raises(InputError, match="surface in space"):
        read(points, "triangle", np.array(cells))


@pytest.mark.parallel
@pytest.mark.parametrize("cell", ["hexahedron", "tetrahedron"])
@pytest.mark.parametrize(("layers", "angles"), [(1, [0, 0, 0]), (8, [50, 20, 70])])
def test_sensors_snap_by_the_thickness_of_a_slab(cell, layers, angles):
    turn = Rotation.from_euler("xyz", angles, degrees=True)
    mesh = dolfinx.mesh.create_box(WORLD, [[0, 0, 0], [900, 900, 8]], [2, 2, layers], dolfinx.mesh.to_type(cell))
    mesh.geometry.x[:] = turn.apply(mesh.geometry.x)
    points = [[200, 300, 4], [200, 300, 8.5], [-3, 300, 4], [200, 300, 11], [450, 450, -20], [-12, 300, 20]]
    assert locate(Domain(mesh), turn.apply(points)).distance == pytest.approx([0, 0.5, 3, np.inf, np.inf, np.inf])
