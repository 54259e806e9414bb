"""Models from a UFL residual, and `fem-inverse coefficient`."""

import numpy as np
import pytest
import ufl
from support import ROOT, SELF, WORLD, bump, real_input, relative, scattered, square, summary, table

from fem_inverse import (
    CoefficientProblem,
    EvaluationError,
    InputError,
    PDEProblem,
    check_adjoint,
    check_derivative,
    fit_nonlinear,
    read_mesh,
)
from fem_inverse.cli.main import main
from fem_inverse.core.parallel import on_root

POINTS = scattered(60)
OVERLAPPING = {"xmin": 1.0, "ymin": 2.0, "boundary": lambda x: x[0], "xmax": 0.5}


def nonlinear(u, m, v):
    return (
        (1 + u**2) * ufl.exp(m) * ufl.dot(ufl.grad(u), ufl.grad(v)) + (u.dx(0) - 3) * v
    ) * ufl.dx + m * u * v * ufl.ds


def bratu(u, m, v):
    """It has no solution once m is above about 6.8."""
    return (ufl.dot(ufl.grad(u), ufl.grad(v)) - m * ufl.exp(u) * v) * ufl.dx


@pytest.fixture(scope="module")
def data():
    with CoefficientProblem(square(61, SELF), POINTS, source=1.0) as model:
        exact = model(model.domain.vector(bump))
    return exact + 0.005 * exact.max() * np.random.default_rng(0).normal(size=len(exact)), 0.005 * exact.max()


@pytest.mark.parallel
@pytest.mark.parametrize(
    "build",
    [
        lambda: CoefficientProblem(square(7), source=2.0, dirichlet=OVERLAPPING),
        lambda: CoefficientProblem(
            square(7), POINTS, source=[1.0, 0.0], dirichlet=[{"xmin": 0}, {"ymin": 0, "ymax": 1}], solver="multigrid"
        ),
        lambda: PDEProblem(square(7), nonlinear, POINTS, dirichlet=[OVERLAPPING, {"xmin": 1.0}], degree=2),
    ],
    ids=["overlapping conditions", "two experiments", "nonlinear"],
)
def test_adjoint_and_derivative(build):
    with build() as model:
        x = 0.5 + 0.3 * model.domain.random(9)
        assert check_adjoint(model, x) < 1e-10
        assert check_derivative(model, x) == pytest.approx(2, abs=0.05)


@pytest.mark.parallel
def test_states_against_closed_forms():
    x = POINTS[:, 0]
    with CoefficientProblem(square(16), POINTS, dirichlet={"xmin": 0, "xmax": 1}, degree=2) as model:
        assert model.range.gather(model(model.domain.vector(lambda x: x[0]))) == pytest.approx(
            np.expm1(-x) / np.expm1(-1), abs=1e-5
        )

    def kirchhoff(u, m, v):
        return ufl.exp(m + u) * ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx

    with PDEProblem(
        square(16), kirchhoff, POINTS, dirichlet=[{"xmin": 0, "xmax": k} for k in (1, -1)], degree=2
    ) as model:
        found = model.range.gather(model(model.domain.vector(0))).reshape(-1, 2)
        assert found == pytest.approx(np.log1p(np.outer(x, np.expm1([1, -1]))), abs=1e-4)


def test_one_factorisation_serves_the_state_the_derivative_and_the_adjoint(data):
    with CoefficientProblem(square(10), POINTS, source=1.0) as model:
        work = fit_nonlinear(model, data[0], noise=data[1] * 3, guess=0.0).details["work"]
        assert model.equations[0].factorisations <= work["forward"] + 2 < work["adjoint"]


@pytest.mark.slow
@pytest.mark.parallel
def test_a_trial_step_with_no_state_is_shortened():
    with PDEProblem(square(8), bratu, POINTS) as model:
        values = model.range.gather(model(model.domain.vector(6.5)))
        with pytest.raises(EvaluationError):
            model(model.domain.vector(9.0))
        result = fit_nonlinear(model, values, alpha=1e-9, method="t", tolerance=1e-4)
        assert model.domain.gather(result.solution) == pytest.approx(6.5, abs=0.05)
        assert result.details["work"]["forward"] > 1 + sum(row["steps"] for row in result.history)


@pytest.mark.slow
def test_counts_stay_level_under_refinement_and_grading(data):
    meshes = [square(cells, SELF) for cells in (16, 32, 64, 48)]
    meshes[-1].geometry.x[:] = meshes[-1].geometry.x ** 2
    counts = []
    for mesh in meshes:
        with CoefficientProblem(mesh, POINTS, source=1.0) as model:
            result = fit_nonlinear(model, data[0], alpha=1e-8, guess=0.0)
            counts.append((result.details["work"]["krylov"], sum(row["steps"] for row in result.history)))
    assert (np.max(counts, axis=0) <= 1.3 * np.min(counts, axis=0)).all(), counts


@pytest.mark.slow
@pytest.mark.parallel
@pytest.mark.parametrize("known", [True, False])
def test_any_ranks_and_any_units_agree(shared_path, data, known):
    found = []
    for comm, length, unit in ((WORLD, 1.0, 1.0), (SELF, 1.0, 1.0), (SELF, 1e3, 1e-4)):
        with CoefficientProblem(square(14, comm, length), POINTS * length, source=1.0) as model:
            result = fit_nonlinear(model, data[0] * unit, noise=data[1] * unit if known else None)
            order = np.argsort(model.domain.gather(model.domain.labels()))
            found.append(np.exp(model.domain.gather(result.solution)[order]) * unit / length**2)
    assert relative(found[0], found[1]) < 1e-6 and relative(found[2], found[1]) < 1e-4


def test_bad_models_are_explained(data):
    with pytest.raises(InputError, match="both the state u and the parameter m"):
        PDEProblem(square(3), lambda u, m, v: u * v * ufl.dx)
    with CoefficientProblem(square(3), POINTS, source=-1.0) as model, pytest.raises(InputError, match="source's sign"):
        fit_nonlinear(model, data[0])


@pytest.mark.slow
def test_two_experiments_are_saved(tmp_path):
    with CoefficientProblem(square(6), POINTS[:9], source=[1.0, 2.0]) as model:
        values = model(model.domain.vector(0.5)).reshape(-1, 2)
        fit_nonlinear(model, values, alpha=1e-6).save(tmp_path)
    fit = table(tmp_path / "fit.csv")
    assert fit["experiment"].tolist() == [1, 2] * 9 and fit["measured"].tolist() == values.ravel().tolist()
    assert table(tmp_path / "solution.csv")["value"] == pytest.approx(np.exp(0.5))


@pytest.mark.slow
@pytest.mark.usefixtures("no_pictures")
def test_the_command_finds_the_silt_lens(shared_path):
    mesh, out = str(ROOT / "meshes/aquifer.msh"), shared_path / "out"
    flags = ["--source", "1e-3", "--dirichlet", "inflow=50", "--out", str(out)]
    assert main(["coefficient", mesh, str(ROOT / "meshes/aquifer_heads.csv"), *flags]) == 0
    solution = table(out / "solution.csv")
    distance = np.hypot((solution["x"] - 700) / 120, (solution["y"] - 440) / 80)
    assert np.median(solution["value"][distance > 2]) == pytest.approx(40, rel=0.1)
    assert solution["value"][distance < 0.5].mean() < 25  # it is 15
    assert main(["run", str(out / "case.toml"), "--out", str(shared_path / "again")]) == 0
    assert summary(shared_path / "again")["alpha"] == pytest.approx(summary(out)["alpha"])


@pytest.mark.slow
@pytest.mark.parallel
def test_the_command_on_a_real_mesh_with_no_source(shared_path):
    path, boundary = real_input("meshes/geolayers_2d.msh"), {"Left": 10.0, "Right": 0.0}
    domain = read_mesh(path)
    low, high = domain.box()
    points = low + (high - low) * scattered(80)
    with CoefficientProblem(domain, points, dirichlet=boundary, degree=2) as model:
        values = model.range.gather(model(model.domain.vector(lambda x: (x[0] - low[0]) / (high - low)[0])))
    on_root(WORLD, lambda: np.savetxt(shared_path / "heads.txt", np.c_[points, values.round(2)]))
    flags = ["--dirichlet", "Left=10", "--dirichlet", "Right=0", "--out", str(shared_path / "out")]
    assert main(["coefficient", str(path), str(shared_path / "heads.txt"), *flags]) == 0
    solution = table(shared_path / "out/solution.csv")
    assert np.polyfit((solution["x"] - low[0]) / (high - low)[0], np.log(solution["value"]), 1)[0] == pytest.approx(
        1, abs=0.1
    )
    assert any("only the ratios" in warning for warning in summary(shared_path / "out")["warnings"])
