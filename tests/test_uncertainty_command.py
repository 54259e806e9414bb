"""Bounds, sharp priors, intervals, deviations and candidates, from files to files. All readings are synthetic."""

import shutil

import numpy as np
import pytest
from support import ROOT, relative, summary, table

from fem_inverse import (
    HalfSpace,
    HeatProblem,
    SourceProblem,
    fit_l2,
    laplace,
    rank_positions,
    read_log,
    read_mesh,
    read_sensors,
)
from fem_inverse.cli.coefficient import _logarithms
from fem_inverse.cli.main import main
from fem_inverse.fem.compat import cell_nodes
from fem_inverse.report.page import Page
from fem_inverse.report.uncertainty import show_intervals, uncertainty_lines

SOURCE = ["source", "site.csv", "wells.csv", "--mesh-size", "0.12", "--grading", "none"]
COEFFICIENT = ["coefficient", *SOURCE[1:], "--source", "1"]
HEAT = ["heat", "log.csv", "--depth", "0.01", "--diffusivity", "1e-6"]
SPOTS = [[0.2, 0.8], [0.5, 0.5], [0.9, 0.4]]


@pytest.fixture
def out(tmp_path, monkeypatch):
    """The wells read u = sin πx · sin πy / 2π², to three places. Its source integrates to 4/π²."""
    monkeypatch.chdir(tmp_path)
    points = np.random.default_rng(0).uniform(0.1, 0.9, (25, 2))
    readings = (np.prod(np.sin(np.pi * points), axis=1) / (2 * np.pi**2)).round(3)
    np.savetxt("wells.csv", np.c_[points, readings], delimiter=",", header="x,y,value", comments="")
    (tmp_path / "site.csv").write_text("x,y\n0,0\n1,0\n1,1\n0,1\n")
    (tmp_path / "spots.csv").write_text("name;y;x\n" + "".join(f"<b>;{y};{x}\n" for x, y in SPOTS))
    # The surface follows 10 + sin ωt, of which a damped wave reaches the sensor.
    phases, lag = np.arange(60) * 2 * np.pi / 20, 0.01 * (np.pi / 1200 / 1e-6) ** 0.5
    rows = (f"2024-05-01T00:{k:02},{10 + np.exp(-lag) * np.sin(phase - lag):.2f}\n" for k, phase in enumerate(phases))
    (tmp_path / "log.csv").write_text("time,value\n" + "".join(rows))
    return tmp_path / "results"


@pytest.mark.slow
def test_the_files_hold_what_python_finds(out):
    assert main([*SOURCE, "--fit", "l2", "--prior", "h1", "--samples", "2", "--candidates", "spots.csv"]) == 0
    solution, deviation, samples, ranked = (
        table(out / f"{name}.csv") for name in ("solution", "deviation", "samples", "candidates")
    )
    assert (solution.dtype.names, deviation.dtype.names) == (("x", "y", "value"), ("x", "y", "deviation"))
    wells = read_sensors("wells.csv")
    with SourceProblem(read_mesh("site.csv", size=0.12), wells.points, prior="h1") as model:
        result = fit_l2(model, wells.values)
        spread, ranking = laplace(result), rank_positions(result, SPOTS)
        rows = [np.hypot(*(model.domain.points - (x, y)).T).argmin() for x, y, _ in solution]
        assert relative(samples["sample_2"], spread.sample(1)[rows]) < 1e-8
    assert relative(deviation["deviation"], spread.deviation[rows]) < 1e-8
    assert np.sort(read_sensors(out / "solution.xdmf", "deviation").values) == pytest.approx(np.sort(spread.deviation))
    assert ranked["line"].tolist() == (ranking.order + 2).tolist() and ranked["gain"] == pytest.approx(ranking.gain)
    assert np.array_equal(np.c_[ranked["x"], ranked["y"]], ranking.points)
    page = (out / "report.html").read_text()
    assert 'alt="Standard deviation"' in page and "Where to measure next" in page


@pytest.mark.usefixtures("no_pictures")
def test_an_interval_holds_the_true_total_and_a_case_file_repeats_it(out, capsys):
    assert (
        main([*SOURCE, "--noise", "0.002", "--prior", "tv", "--lower", "0", "--upper", "2", "--interval", "all"]) == 0
    )
    (interval,), values = summary(out)["intervals"], table(out / "solution.csv")["value"]
    assert 0 < interval["lower"] < 4 / np.pi**2 < interval["upper"] < 2 and values.min() >= 0
    assert "The total emission is between" in capsys.readouterr().out
    assert "Guaranteed intervals" in (out / "report.html").read_text()
    assert main(["run", "results/case.toml", "--out", "again"]) == 0
    assert summary(out.with_name("again"))["intervals"] == [interval]


@pytest.mark.usefixtures("no_pictures")
def test_a_heat_mean_and_its_deviation(out):
    span = ["--interval", "2024-05-01T00:20,2024-05-01T00:30", "--noise", "0.01"]
    assert main([*HEAT, *span, "--lower", "9", "--upper", "11"]) == 0
    (interval,), values = summary(out)["intervals"], table(out / "solution.csv")["value"]
    assert 10.5 < interval["lower"] < 10 + 2 / np.pi < interval["upper"] < 10.8
    assert values.min() >= 9 and values.max() <= 11
    assert main([*HEAT, "--fit", "l2", "--uncertainty"]) == 0
    log, written = read_log("log.csv"), table(out / "deviation.csv")["deviation"]
    with HeatProblem(log.times, [0.01], HalfSpace(1e-6)) as model:
        # The unknown starts before the record, where it is far less certain.
        assert written == pytest.approx(laplace(fit_l2(model, log.values)).deviation[-60:])
    assert summary(out)["uncertainty"]["deviation_max"] == pytest.approx(written.max())


@pytest.mark.slow
@pytest.mark.usefixtures("no_pictures")
@pytest.mark.parametrize("fit", ["l2", "linf"])
def test_a_conductivity_meets_its_bounds_exactly(out, fit):
    assert main([*COEFFICIENT, "--fit", fit, "--alpha", "1e-8", "--lower", "1.4", "--upper", "2.1"]) == 0
    values = table(out / "solution.csv")["value"]
    assert 1.4 <= values.min() < 1.4001 and 2.0999 < values.max() <= 2.1 and summary(out)["fit"] == fit


def test_no_bound_is_lost_in_its_logarithm():
    for bound in [1.0, *10 ** np.random.default_rng(0).uniform(-14, 6, 300)]:
        low, high = np.exp(list(_logarithms(bound, bound).values()))
        assert bound * (1 - 1e-13) < high <= bound <= low < bound * (1 + 1e-13)


def test_the_totals_of_the_regions_are_their_areas(tmp_path):
    domain = read_mesh(shutil.copy(ROOT / "meshes/aquifer.msh", tmp_path))
    corners = domain.mesh.geometry.x[cell_nodes(domain.mesh), :2]
    areas = np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1])) / 2
    with SourceProblem(domain, [[500, 300]]) as model:
        assert model.total().sum() == pytest.approx(areas.sum())
        assert model.total("silt").sum() == pytest.approx(areas[domain.region("silt").entities].sum())


def test_printed_intervals_are_rounded_outwards_and_say_when_they_are_unbounded():
    common = {"estimate": 290.5, "gap": 0.0, "assumptions": ["The model is <exact>."]}
    intervals = [
        {"name": "a", "lower": 290.123456, "upper": 290.654321, **common},
        {"name": "<b>", "lower": -1.23456, "upper": np.inf, **common},
    ]
    assert (
        "between -1.3e-09 and 78.63"
        in uncertainty_lines({"intervals": [intervals[0] | {"lower": -1.23e-9, "upper": 78.621}]})[0]
    )
    first, second = uncertainty_lines({"intervals": intervals})
    assert "between 290.1234 and 290.6544" in first and "at least -1.235, unbounded above" in second
    show_intervals(page := Page(""), {"intervals": intervals})
    assert "&lt;b&gt; is unbounded above" in page.html() and page.html().count("is &lt;exact&gt;") == 1


@pytest.mark.usefixtures("no_pictures")
def test_a_fit_is_kept_if_its_uncertainty_fails(out, capsys):
    assert main([*SOURCE, "--fit", "l2", "--noise", "1", "--uncertainty"]) == 2
    assert "the fit was written" in capsys.readouterr().err and summary(out)["converged"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([*SOURCE, "--uncertainty", "--fit", "linf"], "add --fit l2"),
        ([*SOURCE, "--fit", "l2", "--prior", "tv", "--samples", "2"], "Gaussian prior"),
        ([*SOURCE, "--fit", "l2", "--interval", "all"], "use --fit linf"),
        ([*SOURCE, "--interval", "clay"], "no region 'clay'"),
        ([*SOURCE, "--lower", "2", "--upper", "1"], "must be below"),
        ([*SOURCE, "--candidates", "far.csv"], "far.csv, line 3: the candidate at (3, 3)"),
        ([*COEFFICIENT, "--fit", "linf", "--method", "tigra"], "the method 'tigra' needs least squares"),
        ([*COEFFICIENT, "--fit", "huber", "--as-printed"], "--as-printed does not go with --fit huber"),
        ([*SOURCE, "--prior", "h1", "--prior-length", "1,2"], "only --prior matern"),
        ([*HEAT, "--interval", "2024-05-01T00:20"], "two times"),
        ([*HEAT, "--interval", "0,60"], "must be a stamp"),
        ([*HEAT, "--interval", "2024-05-01T00:20,2024-05-01T03:00"], "within the record"),
    ],
)
def test_what_cannot_work_is_refused_before_the_solve(out, capsys, arguments, message):
    out.with_name("far.csv").write_text("x,y\n0.5,0.5\n3,3\n")
    assert main(arguments) == 2
    assert message in capsys.readouterr().err and not out.exists()
