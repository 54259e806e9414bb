"""What is chosen from the readings: the prior, the data term, the noise, and the prior's weights."""

import runpy
import tomllib

import dolfinx
import numpy as np
import pytest
from released_fits import ANOMALY, STATIONS
from support import ROOT, SELF, WORLD, real_input, rounded, scattered, square, summary, table

import fem_inverse as fi
from fem_inverse.cli.main import main
from fem_inverse.core.parallel import on_root

pytestmark = pytest.mark.usefixtures("no_pictures")


def spot(*centre, width):
    return lambda x: np.exp(-np.sum((x[: len(centre)].T - centre) ** 2, axis=1) / (2 * width**2))


def measured(source, points, mesh=None, **physics):
    with fi.SourceProblem(mesh or square(53, SELF), points, **physics) as fine:
        return fine(fine.domain.vector(source))


def error(result, source):
    space = result.model.domain
    return space.norm(result.solution - space.vector(source)) / space.norm(space.vector(source))


@pytest.mark.parametrize(
    ("source", "share", "words"),
    [
        (spot(0.4, 0.6, width=0.06), 0.7, "are positive"),
        (lambda x: -spot(0.6, 0.3, width=0.07)(x), 0.7, "are negative"),
        (lambda x: 3 + x[0], 0.3, "around a level"),
        (lambda x: np.sin(np.pi * x[0]) * np.sin(np.pi * x[1]), 1.0, "fading out"),
    ],
)
def test_the_prior_auto_beats_l2_and_says_what_it_chose(source, share, words):
    points = scattered(80)
    exact = measured(source, points, velocity=(3, 0))
    values = exact + 0.01 * np.abs(exact).max() * np.random.default_rng(1).normal(size=80)
    with fi.SourceProblem(square(20, SELF), points, velocity=(3, 0)) as model:
        result = fi.fit(model, values, prior="auto")
        assert error(result, source) < share * error(fi.fit_l2(model, values), source)
        assert words in result.details["prior_explanation"]
        assert result.details["noise_level"] == pytest.approx(0.01 * np.abs(exact).max(), rel=0.25)


@pytest.mark.slow
def test_the_prior_auto_does_not_follow_the_steps_of_coarse_rounding():
    def source(x):
        return spot(0.31, 0.62, width=0.035)(x) + 0.7 * spot(0.7, 0.33, width=0.035)(x)

    values = rounded(measured(source, points := scattered(1000), square(101, SELF)), 5)[0]
    with fi.SourceProblem(square(48, SELF), points) as model:
        assert error(fi.fit(model, values, prior="auto"), source) < error(fi.fit_linf(model, values), source)


@pytest.mark.slow
def test_the_prior_auto_sets_outliers_aside_and_copes_with_any_count():
    source = spot(0.5, 0.5, width=0.15)
    for count in (5, 100, 1700):
        values = measured(source, points := scattered(count))
        values += 0.01 * values.max() * np.random.default_rng(0).uniform(-1, 1, count)
        values[3] *= 1 + 2 * (count > 5)
        with fi.SourceProblem(square(12, SELF), points) as model:
            result = fi.fit(model, values, prior="auto")
            assert result.details["outliers"] == fi.fit_linf(model, values).details["outliers"] == [3] * (count > 5)
            assert error(result, source) < 0.15 if count > 5 else "too few" in result.details["prior_explanation"]


@pytest.mark.slow
def test_the_prior_auto_meets_its_aims_on_a_part_of_the_suite():
    ratios = []
    for case in runpy.run_path(str(ROOT / "benchmarks/sources.py"))["cases"]("held-out")[::7]:
        values = case.readings()
        with case.model() as model:
            errors = [case.error(fit) for fit in (fi.fit(model, values, prior="auto"), fi.fit_linf(model, values))]
        ratios.append(errors[0] / errors[1])
    assert np.exp(np.mean(np.log(ratios))) < 0.65 and max(ratios) < 1.25


@pytest.mark.slow
@pytest.mark.usefixtures("no_pictures")
def test_a_nonlinear_command_takes_the_prior_auto(tmp_path):
    files = [str(ROOT / "meshes" / name) for name in ("aquifer.msh", "aquifer_heads.csv")]
    flags = ["--source", "1e-3", "--dirichlet", "inflow=50", "--prior", "auto", "--out", str(tmp_path)]
    assert main(["coefficient", *files, *flags]) == 0
    assert "below the guess" in summary(tmp_path)["prior_explanation"]  # the readings were made with a lens of silt


@pytest.mark.slow
def test_the_noise_is_not_explained_away_in_3d():
    source, points = spot(0.5, 0.5, 0.5, width=0.25), scattered(300, 4, 3)
    exact = measured(source, points, dolfinx.mesh.create_unit_cube(SELF, 21, 21, 21))
    deviation = 0.02 * exact.max()
    values = exact + deviation * np.random.default_rng(5).uniform(-1, 1, 300) * 3**0.5
    with fi.SourceProblem(dolfinx.mesh.create_unit_cube(SELF, 16, 16, 16), points) as model:
        result = fi.fit_l2(model, values)
        assert 0.7 < result.details["noise_level"] / deviation < 1.6
        assert error(result, source) < 1.2 * error(fi.fit_l2(model, values, noise=deviation), source)
        assert error(fi.fit_linf(model, values), source) < 0.3


@pytest.mark.parametrize("options", [{"prior": "l2"}, {"prior": "l1"}, {"term": "huber"}])
def test_an_anomaly_is_not_taken_for_noise(options):
    mesh = dolfinx.mesh.create_interval(SELF, 20, [-500, 6500])
    with fi.GravityProblem(mesh, STATIONS, -400.0) as model:
        assert fi.fit(model, ANOMALY, **{"term": "l2"} | options).residual_max < 0.1 * np.ptp(ANOMALY)


@pytest.mark.parametrize(
    ("kind", "term", "words"),
    [
        ("uniform", "linf", "look bounded"),
        ("coarse", "linf", "rounded to steps"),
        ("fine", "l2", "too finely"),
        ("gaussian", "l2", "do not clearly"),
    ],
)
def test_the_term_auto_goes_by_the_residuals(kind, term, words):
    points, rng = scattered(400), np.random.default_rng(0)
    exact = measured(spot(0.5, 0.5, width=0.15), points)
    noise = 0.1 * exact.max() * (rng.uniform(-1, 1, 400) if kind == "uniform" else rng.normal(size=400))
    values = rounded(exact, {"coarse": 10, "fine": 60}[kind])[0] if kind in ("coarse", "fine") else exact + noise
    with fi.SourceProblem(square(16, SELF), points) as model:
        result = fi.fit(model, values)
        assert result.details["fit"] == term and words in result.details["fit_explanation"]
        assert result.solution == pytest.approx(fi.fit(model, values, term=term).solution)


def test_the_term_auto_tells_a_drift_from_bounded_noise():
    times = np.arange(400) * 900.0
    with fi.HeatProblem(times, [0.02, 0.05], fi.HalfSpace(5e-7), comm=SELF) as model:
        exact = model(model.domain.vector(lambda t: np.sin(t.clip(0) / 2e4))).reshape(-1, 2)
        assert fi.fit(model, exact + np.random.default_rng(0).uniform(-0.5, 0.5, (400, 2))).details["fit"] == "linf"
        assert fi.fit(model, exact + np.array([0.0, 0.3])).details["fit"] == "l2"


@pytest.mark.parametrize("column", ["T_1_2_1", "T_1_3_1", "T_1_4_1"])
def test_the_term_auto_takes_least_squares_for_a_real_log(column):
    log = fi.read_log(real_input("heat/21031_Statistics_AmeriFlux37.dat"), column)
    with fi.HeatProblem(log.times, [0.1 * int(column[4]) - 0.15], fi.HalfSpace(6.6e-7), comm=SELF) as model:
        assert fi.fit(model, log.values).details["fit"] == "l2"


FENCES = np.array([[x, y] for x in (0.75, 0.9) for y in np.linspace(0.08, 0.92, 12)])
STREAM = "--diffusion 0.03 --velocity 1,0 --dirichlet xmin=0 --mesh-size 0.03".split()  # noqa: SIM905


def write_site(folder, spill, seed):
    exact = measured(
        spot(*spill, width=0.03), FENCES, square(79, SELF), diffusion=0.03, velocity=(1, 0), dirichlet={"xmin": 0}
    )
    values = exact + 0.01 * exact.max() * np.random.default_rng(seed).normal(size=24)
    (folder / "site.csv").write_text("x,y\n0,0\n1,0\n1,1\n0,1\n")
    np.savetxt(folder / "wells.csv", np.c_[FENCES, values], delimiter=",", header="x,y,value", comments="")


def source(folder, *flags):
    files = [str(folder / name) for name in ("site.csv", "wells.csv")]
    assert main(["source", *files, *STREAM, "--out", str(folder / "out"), *flags]) == 0
    return summary(folder / "out"), table(folder / "out/solution.csv")


@pytest.mark.parallel
@pytest.mark.parametrize(("spill", "seed"), [((0.3, 0.6), 0), ((0.2, 0.35), 1)])
@pytest.mark.slow
def test_weighting_finds_a_spill_upstream_of_the_sensors(shared_path, spill, seed):
    on_root(WORLD, lambda: write_site(shared_path, spill, seed))
    for weighting, least, most in (("none", 0.7, 1.2), ("sensitivity", 0.0, 0.1)):
        facts, found = source(shared_path, "--prior", "l1", "--lower", "0", "--weighting", weighting)
        centre = [np.average(found[axis], weights=found["value"]) for axis in "xy"]
        assert least <= np.linalg.norm(np.subtract(centre, spill)) / (0.75 - spill[0]) < most
    assert facts["weighting"] == "sensitivity"


@pytest.mark.parametrize(
    ("flags", "fit", "prior"),
    [
        ("", "auto", "auto"),
        ("--noise 3e-4", "linf", "auto"),
        ("--alpha 1e-5", "linf", "l2"),
        ("--uncertainty", "l2", "auto"),
        ("--prior matern --prior-length 0.4,0.2 --fit huber", "huber", "matern"),
        ("--prior-deviation 0.2", "l2", "matern"),
    ],
)
@pytest.mark.slow
def test_the_case_file_has_what_the_flags_imply_and_repeats_the_run(tmp_path, capsys, flags, fit, prior):
    write_site(tmp_path, (0.5, 0.5), 0)
    facts, found = source(tmp_path, *flags.split())
    case, said = tomllib.loads((tmp_path / "out/case.toml").read_text()), capsys.readouterr().out
    assert (case["fit"], case["prior"]) == (fit, prior)
    for name in ("fit", "prior"):
        assert (case[name] == "auto") == (facts.get(f"{name}_explanation", "none") in said)
    assert any("chosen from these readings" in each for each in facts["warnings"]) == (flags == "--uncertainty")
    assert main(["run", str(tmp_path / "out/case.toml"), "--out", str(tmp_path / "again")]) == 0
    assert table(tmp_path / "again/solution.csv")["value"] == pytest.approx(found["value"])
