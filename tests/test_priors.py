"""The priors, on meshes, in time, on arrays and on images."""

import dolfinx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import gamma, kv
from support import SELF, WORLD, dense_matrices, relative, scattered, square, synthetic

import fem_inverse as fi
from fem_inverse.priors.terms import prior_value

POINTS = scattered(30)


def fields(mesh, degree=1):
    return fi.LagrangeSpace(fi.Domain(mesh), dolfinx.fem.functionspace(mesh, ("Lagrange", degree)))


def covariances(prior, space, places):
    """With the node nearest to each place, for noise and α that make the prior's deviation its own."""
    points = space.coordinates()
    nodes = [np.linalg.norm(points - place, axis=1).argmin() for place in places]
    with space, prior.on(space) as normed:
        return normed.riesz(np.eye(space.size)[:, nodes]) / prior._alpha_per_variance(space), nodes, points


@pytest.mark.parametrize(
    ("build", "dimension", "share"),
    [
        (lambda: fields(dolfinx.mesh.create_unit_interval(SELF, 40)), 1, 0.03),
        (lambda: fields(square(24, SELF)), 2, 0.1),
        (lambda: fields(square(60, SELF)), 2, 0.03),
        (lambda: fields(square(30, SELF, cell="quadrilateral")), 2, 0.15),
        (lambda: fields(square(20, SELF), 2), 2, 0.1),
        (lambda: fields(dolfinx.mesh.create_unit_cube(SELF, 16, 16, 16)), 3, 0.1),
        (lambda: fi.BlockSpace(SELF, (41, 41), 0, spacing=1 / 40), 2, 0.05),
    ],
)
def test_the_matern_prior_has_its_variance_on_any_mesh_and_up_to_the_boundary(build, dimension, share):
    middle, edge, corner = np.full(dimension, 0.5), np.r_[0, np.full(dimension - 1, 0.5)], np.zeros(dimension)
    columns, nodes, points = covariances(fi.Matern(0.4, 3.0), build(), [middle, edge, corner])
    variances = columns[nodes, range(3)] / 9
    assert variances[0] == pytest.approx(1, abs=share)
    # A free boundary would double it at an edge, and raise it 2ᵈ times at a corner.
    assert np.all(np.abs(np.sqrt(variances[1:]) - 1) < [0.13, 0.15 if dimension < 3 else 1])
    nu, distances = 2 - dimension / 2, np.linalg.norm(points - points[nodes[0]], axis=1)
    near = (distances > 0.1) & (distances < 0.3)
    scaled = (8 * nu) ** 0.5 * distances[near] / 0.4
    assert np.abs(columns[near, 0] / 9 - 2 ** (1 - nu) / gamma(nu) * scaled**nu * kv(nu, scaled)).max() < 0.04


def test_an_anisotropic_matern_prior_has_each_length_along_its_axis():
    prior = fi.Matern((0.4, 0.2), 1.0, axes=[(1, 1), (-1, 1)])
    step = 0.1 * np.array([[0, 0], [2, 2], [-1, 1]])
    columns, nodes, _ = covariances(prior, fields(square(60, SELF)), 0.5 + step)
    assert columns[nodes, 0] == pytest.approx([1, 2 * kv(1, 2), 2 * kv(1, 2)], abs=0.06)


def test_a_stated_deviation_gives_the_gaussian_process_and_its_error_bars():
    values, prior = synthetic(POINTS) + 1e-4 * np.random.default_rng(0).normal(size=30), fi.Matern(0.5, 0.3)
    with fi.SourceProblem(square(12, SELF), POINTS) as model:
        K, _ = dense_matrices(model)
        with prior.on(model.domain) as normed:
            C = normed.riesz(np.eye(normed.size)) / prior._alpha_per_variance(normed)
        gain = C @ K.T @ np.linalg.inv(K @ C @ K.T + 1e-8 * np.eye(30))
        result = fi.fit_l2(model, values, prior=prior, noise=1e-4)
        assert relative(result.solution, gain @ values) < 1e-7
        spread = fi.laplace(result)
        assert relative(spread.deviation, np.diag(C - gain @ K @ C) ** 0.5) < 1e-6
        assert np.std(spread.samples(range(300)), axis=0) == pytest.approx(spread.deviation, rel=0.2)
        assert "plays no part" in fi.fit_linf(model, values, prior=prior).warnings[0]


@pytest.mark.parallel
@given(st.lists(st.integers(1, 4), min_size=1, max_size=3).filter(lambda s: max(s) > 1), st.integers(0, 99))
def test_priors_on_an_image_are_its_differences(shape, seed):
    rng = np.random.default_rng(seed)
    image, spacing = rng.normal(size=shape), rng.uniform(0.5, 2, len(shape))
    slopes = np.array([np.diff(image, axis=k, prepend=image.take([0], k)) / step for k, step in enumerate(spacing)])
    expected = {
        fi.L1(): np.abs(image).mean(),
        fi.TotalVariation(): np.linalg.norm(slopes, axis=0).mean(),
        fi.H1(2.0): (image**2 + 4 * np.sum(slopes**2, axis=0)).mean() / 2,
        fi.Weighted(fi.L2(), 1 + image**2): np.mean(((1 + image**2) * image) ** 2) / 2,
        fi.Weighted(fi.L1(), 1 + image**2): np.mean((1 + image**2) * np.abs(image)),
    }
    with fi.BlockSpace(WORLD, tuple(shape), seed % len(shape), spacing=spacing) as space:
        for prior, value in expected.items():
            with prior.on(space) as normed:
                assert prior_value(normed, space.vector(image)) == pytest.approx(value)


@pytest.mark.parallel
@pytest.mark.parametrize("prior", [fi.H1(), fi.Matern(0.3), fi.Weighted(fi.Matern(), lambda x: 1 + x[0])])
def test_each_form_of_a_priors_matrix_is_the_same(prior):
    with fields(square(6)) as space, prior.on(space) as normed:
        u, v, metric = space.random(0), space.random(1), normed.metric
        assert normed.inner(u, v) == pytest.approx(normed.inner(v, u))
        assert relative(normed.riesz(normed.gram(u)), u) < 1e-8
        assert relative(normed.shifted_riesz(2.0, normed)(normed.gram(u) + 2 * space.weights * u), u) < 1e-8
        assert metric.root is None or relative(metric.root.forward(metric.root.backward(u)), normed.riesz(u)) < 1e-10


@pytest.mark.parallel
@pytest.mark.parametrize("prior", ["h1", "matern", "tv", "l1"])
def test_a_prior_means_the_same_given_to_the_fit_or_to_the_model(prior):
    times = np.arange(60) * 900.0
    for build, values, alpha in (
        (lambda **own: fi.SourceProblem(square(6), POINTS, **own), synthetic(POINTS), 1e-6),
        (lambda **own: fi.HeatProblem(times, [0.03], fi.HalfSpace(5e-7), **own), np.sin(times / 6000), 1e-7),
    ):
        with build(prior=prior) as model, build(prior="l2") as plain:
            expected, norm = fi.fit_l2(model, values, alpha=alpha).fitted, plain.domain.norm(plain.domain.random(0))
            for method in ("auto", "matrix-free"):
                found = fi.fit_l2(plain, values, alpha=alpha, prior=prior, method=method)
                assert plain.range.norm(found.fitted - expected) < 1e-4 * plain.range.norm(expected)
            assert plain.domain.norm(plain.domain.random(0)) == norm


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: fi.Matern(-1.0), "positive"),
        (lambda: fi.Matern((1, 2, 3)), "one for each"),
        (lambda: fi.Matern((1, 2), axes=[(1, 0), (1, 1)]), "right angles"),
        (lambda: fi.Weighted(fi.L2(), 0.0), "weights must be positive"),
    ],
)
def test_a_prior_that_means_nothing_is_refused(make, message):
    with fields(square(3, SELF)) as space, pytest.raises(fi.InputError, match=message):
        make().on(space)


def test_scattered_unknowns_have_no_neighbours():
    with fi.Space(SELF, np.ones(30), POINTS) as space, pytest.raises(fi.InputError, match="neighbours"):
        fi.H1().on(space)
