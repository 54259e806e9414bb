"""What a user's form, coefficient or field means: it is used as given, or the model says what became of it."""

import dolfinx
import numpy as np
import pytest
import scipy.sparse as sparse
import ufl
from support import WORLD, readings, scattered, square
from test_meshes import write_tagged

import fem_inverse as fi

pytestmark = pytest.mark.parallel
MIDDLE = [[0.5, 0.5]]


def diffusion(u, m, v):
    return ufl.exp(m) * ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx


def said(model, words):
    return any(words in warning for warning in model.warnings)


@pytest.fixture
def tagged(shared_path):
    write_tagged(shared_path / "tagged.xdmf", square(8))
    return fi.read_mesh(shared_path / "tagged.xdmf")


@pytest.mark.parametrize(
    ("dirichlet", "advice", "value"),
    [
        (None, "pass dirichlet={}", 0.0),
        ({"xmin": 0, "xmax": 0, "ymin": 0, "ymax": 0}, "leave those out of dirichlet", 0.0),
        ({}, None, 2.0),
    ],
)
def test_a_boundary_term_that_dirichlet_values_cancel_is_pointed_out(dirichlet, advice, value):
    def robin(u, m, v):
        return diffusion(u, m, v) + (u - 2) * v * ufl.ds

    with fi.PDEProblem(square(6), robin, MIDDLE, dirichlet=dirichlet) as model:
        assert readings(model, 0.0) == pytest.approx(value)
        assert said(model, advice) if advice else model.warnings == []


@pytest.mark.parametrize(
    ("measure", "value"),
    [(ufl.ds(3), 1 / 2), (ufl.dx(7), 1 / 4), (ufl.dx((7,)) + ufl.ds(3), 3 / 4)],
    ids=["facets", "cells", "both"],
)
def test_a_measure_takes_its_number_from_the_groups_of_the_mesh(tagged, measure, value):
    """All that comes in on the left flows through the right half, so u(½) is half of it."""
    with fi.PDEProblem(tagged, lambda u, m, v: diffusion(u, m, v) - v * measure, dirichlet={"xmax": 0}) as model:
        middle = np.isclose(model.range.gather(model.range.points[:, 0]), 0.5)
        assert readings(model, 0.0)[middle] == pytest.approx(value, abs=2e-3)


@pytest.mark.parametrize(
    ("measure", "message"),
    [
        (ufl.ds(7), r"ds\(7\) names no group of dimension 1; the groups there are: .*3"),
        (ufl.dx(3), r"dx\(3\) names no group of dimension 2"),
        (ufl.dS(3), "integrates over nothing; ds is for facets on the boundary"),
    ],
)
def test_a_measure_that_holds_nothing_is_refused(tagged, measure, message):
    side = ufl.avg if measure.integral_type() == "interior_facet" else ufl.as_ufl
    with pytest.raises(fi.InputError, match=message):
        fi.PDEProblem(tagged, lambda u, m, v: diffusion(u, m, v) - side(v) * measure)


def test_interior_facets_count_once_on_any_ranks(tagged):
    def line_source(u, m, v):
        on_line = ufl.conditional(abs(ufl.avg(ufl.SpatialCoordinate(u.function_space.mesh)[0]) - 0.5) < 1e-9, 1, 0)
        return diffusion(u, m, v) - on_line * ufl.avg(v) * ufl.dS

    points, sides = scattered(20), {"xmin": 0, "xmax": 0}
    with fi.PDEProblem(tagged, line_source, points, dirichlet=sides) as model:
        assert readings(model, 0.0) == pytest.approx(1 / 4 - np.abs(points[:, 0] - 0.5) / 2)
    if WORLD.size > 1:
        bare = dolfinx.mesh.create_unit_square(WORLD, 6, 6, ghost_mode=dolfinx.mesh.GhostMode.none)
        with pytest.raises(fi.InputError, match="dS needs ghost cells"):
            fi.PDEProblem(bare, line_source, points, dirichlet=sides)


@pytest.mark.parametrize("other", [[[4, 0], [0, 0.1]], np.diag([4, 9]), "ufl"])
def test_each_region_may_have_a_matrix_for_its_diffusion(tagged, other):
    """Layers in series, as for the numbers 1 and 4."""
    other = ufl.as_matrix([[dolfinx.fem.Constant(tagged.mesh, 4.0), 0], [0, 1]]) if isinstance(other, str) else other
    physics = {"diffusion": {7: [[1, 0], [0, 5]], "*": other}, "dirichlet": {3: 10, "xmax": 20}}
    with fi.SourceProblem(tagged, [[0.5, 0.3]], **physics) as model:
        assert readings(model, 0.0) == pytest.approx([18])


@pytest.mark.parametrize(
    ("element", "formula", "lossy"),
    [
        (("DG", 0), lambda x: 1.0 * (x[0] > 0.5), True),
        (("Lagrange", 2), lambda x: x[0] ** 2, True),
        (("DG", 0), lambda x: 0 * x[0] + 3, False),
        (("Lagrange", 2), lambda x: x[0] - x[1], False),
    ],
)
def test_a_field_that_the_elements_cannot_hold_is_not_changed_in_silence(element, formula, lossy):
    field = dolfinx.fem.Function(dolfinx.fem.functionspace(mesh := square(4), element))
    field.interpolate(formula)
    with fi.SourceProblem(mesh) as model:
        assert said(fi.fit_l2(model, field, alpha=1.0), "so it was interpolated") == lossy
        assert said(fi.fit_l2(model, 1.0, alpha=1.0, guess=field), "so it was interpolated") == lossy
        x = model.domain.points.T
        # At the jump it has the mean of the cells around, whichever ranks hold them.
        inner = (x[1] > 0.1) & (x[1] < 0.9)
        expected = formula(x) + 0.5 * np.isclose(x[0], 0.5) * (lossy and element[0] == "DG")
        assert model.domain.vector(field)[inner] == pytest.approx(expected[inner])


def loaded(factor):
    return lambda u, m, v: diffusion(u, m, v) - factor * v * ufl.dx


def fitted(values, **options):
    with fi.as_operator(np.eye(3)) as model:
        fi.fit_l2(model, values, alpha=1.0, **options)


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: fi.PDEProblem(square(3), loaded(1), degree=0), "degree must be a whole number"),
        (lambda: fi.SourceProblem(square(3), degree=0), "degree must be a whole number"),
        (lambda: fi.SourceProblem(square(3), degree=1.5), "degree must be a whole number"),
        (lambda: fi.PDEProblem(square(3), loaded(1 + 2j)), "not complex"),
        (lambda: fi.SourceProblem(square(3), reaction=1j), "not complex"),
        (lambda: fi.SourceProblem(square(3), dirichlet={"xmin": lambda x: np.exp(1j * x[1])}), "not complex"),
        (lambda: fi.SourceProblem(square(3), [[0.5, 0.5j]]), "not complex"),
        (lambda: fi.as_operator(1j * np.eye(3)), "not complex"),
        (lambda: fi.as_operator(sparse.eye(3, dtype=complex)), "not complex"),
        (lambda: fi.ArrayOperator(lambda x: 1j * x, np.diag, (3, 3))(1.0), "not complex"),
        (lambda: fitted([1, 2, 3j]), "not complex"),
        (lambda: fitted([1, 2, 3], guess=1j), "not complex"),
        (lambda: fitted([[1, 2], 3]), "array of numbers"),
    ],
)
def test_what_cannot_be_used_as_given_is_refused(attempt, message):
    with pytest.raises(fi.InputError, match=message):
        attempt()


def test_a_setting_that_plays_no_part_is_pointed_out():
    with fi.SourceProblem(square(3), prior="l2", prior_length=0.1) as model:
        assert said(model, "has no length")
    with fi.HeatProblem(np.arange(20) * 600.0, 0.02, fi.HalfSpace(5e-7), ambient=15) as model:
        assert said(model, "ambient temperature plays no part")
