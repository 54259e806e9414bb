"""`fem-inverse heat`, from files to files."""

import re

import meshio
import numpy as np
import pytest
from scipy.special import erfc
from support import WORLD, real_input, relative, summary, table

from fem_inverse import read_log
from fem_inverse.cli.heat_checks import material_doubts
from fem_inverse.cli.main import main
from fem_inverse.core.parallel import on_root
from fem_inverse.records.export import SeriesView
from fem_inverse.report.series import history_figure

SOIL = ["--depth", "0.15", "--diffusivity", "6.6e-7"]


def heat(log, out, *flags):
    assert main(["heat", str(log), "--out", str(out), *flags]) == 0
    return summary(out), table(out / "solution.csv")


def rms(errors):
    return np.sqrt(np.mean(errors**2))


@pytest.mark.slow
@pytest.mark.parallel
@pytest.mark.parametrize(("step", "prior", "most"), [(None, "h1", 0.5), (0.5, "h1", 0.6), (None, "auto", 0.5)])
@pytest.mark.usefixtures("no_pictures")
def test_the_withheld_soil_sensor_is_recovered(shared_path, step, prior, most):
    path = real_input("heat/21031_Statistics_AmeriFlux37.dat")
    log = read_log(path, "T_1_3_1", truth="T_1_1_1")
    if step:
        path = shared_path / "rounded.csv"
        rows = (f"{t},{round(v / step) * step}\n" for t, v in zip(log.times, log.values.ravel(), strict=True))
        on_root(WORLD, lambda: path.write_text("time,T_1_3_1\n" + "".join(rows)))
    facts, solution = heat(
        path, shared_path / "out", *SOIL, "--value", "T_1_3_1", *["--prior", prior] * (prior != "h1")
    )
    assert ("prior_explanation" in facts) == (prior == "auto")
    assert rms((solution["value"] - log.truth)[48:-24]) <= most
    assert not any("contradict" in warning or "No material" in warning for warning in facts["warnings"])
    assert facts["outliers"] == [] and solution["time"][0] == "2025-03-27T23:30:00"


@pytest.mark.slow
@pytest.mark.parametrize(("column", "depth"), [("3", "0.00572"), ("4", "0.01144")])
@pytest.mark.usefixtures("no_pictures")
def test_the_same_defaults_serve_the_heated_board(tmp_path, column, depth):
    path = real_input("heat/Black-Insulation_q50_Temp.csv")
    facts, solution = heat(
        path, tmp_path, "--value", column, "--depth", depth, "--diffusivity", "2.1e-7", "--truth", "2"
    )
    log = read_log(path, column, truth=2)
    inside = (log.times >= facts["determined"][0]) & (log.times <= facts["determined"][1])
    assert facts["truth_rms"] == pytest.approx(rms((solution["value"] - log.truth)[inside]))
    assert facts["truth_rms"] < 0.2 * rms((log.values.ravel() - log.truth)[inside])
    assert solution["value"].min() > 290 - 0.03 * np.ptp(log.truth)  # it starts at 290 K and is only heated
    assert facts["outliers"] == []


@pytest.fixture
def slab_log(tmp_path):
    """The periodic state of a 0.2 m slab that is insulated behind, with two faulty readings."""
    t, k = np.arange(240) * 1800.0, np.sqrt(2j * np.pi / 86400 / 5e-7)
    top, near, far = (
        15 + 6 * (np.cosh(k * (0.2 - z)) / np.cosh(k * 0.2) * np.exp(2j * np.pi * t / 86400)).real
        for z in (0, 0.05, 0.1)
    )
    near[100], far[30] = 60, far[30] + 1
    np.savetxt(tmp_path / "slab.csv", np.c_[t, top, near, far], "%.1f", ",", header="time,top,near,far", comments="")
    return tmp_path / "slab.csv"


SENSORS = ["--value", "near", "--value", "far", "--truth", "top"]
SLAB = [*SENSORS, "--depth", "0.05,0.1", "--diffusivity", "5e-7", "--thickness", "0.2"]


@pytest.mark.slow
def test_outliers_are_listed_by_line_or_kept(slab_log, tmp_path):
    facts, _ = heat(slab_log, tmp_path / "out", *SLAB)
    assert [(row["line"], row["sensor"]) for row in facts["outliers"]] == [(32, 2), (102, 1)]
    assert "lines 32, 102" in facts["warnings"][0] and "lines 32, 102" in (tmp_path / "out/report.html").read_text()
    assert facts["truth_rms"] < 0.15
    fit = table(tmp_path / "out/fit.csv")
    assert (fit.dtype.names, len(fit)) == (("time", "sensor", "measured", "fitted"), 480)
    kept, _ = heat(slab_log, tmp_path / "out", *SLAB, "--keep-outliers")
    assert kept["outliers"] == [] and kept["truth_rms"] > 1


@pytest.mark.slow
@pytest.mark.usefixtures("no_pictures")
def test_a_slab_layers_and_a_mesh_agree_and_repeat_from_their_case_files(slab_log, tmp_path):
    points = [[x, y] for x in np.linspace(0, 0.2, 21) for y in (0, 0.01)]
    quads = [[2 * k, 2 * k + 2, 2 * k + 3, 2 * k + 1] for k in range(20)]
    meshio.Mesh(np.pad(points, ((0, 0), (0, 1))), [("quad", quads)]).write(tmp_path / "slab.vtu")
    layers = [*SENSORS, "--depth", "0.05", "--depth", "0.1", "--layer", "0.08,1,2e6", "--layer", "0.12,1,2e6"]
    mesh = [*SENSORS, "--mesh", str(tmp_path / "slab.vtu"), "--heated", "xmin", "--diffusivity", "5e-7"]
    mesh += ["--position", "0.05,0", "--position", "0.1,0.004"]
    expected = heat(slab_log, tmp_path / "slab", *SLAB)[1]["value"]
    for flags in (layers, mesh):
        found = heat(slab_log, tmp_path / "out", *flags)[1]["value"]
        assert relative(found, expected) < 0.01
        assert main(["run", str(tmp_path / "out/case.toml"), "--out", str(tmp_path / "again")]) == 0
        assert relative(table(tmp_path / "again/solution.csv")["value"], found) < 1e-9


@pytest.mark.slow
def test_the_flux_into_the_slab(slab_log, tmp_path):
    _, solution = heat(slab_log, tmp_path, *SLAB[:4], *SLAB[6:], "--unknown", "flux", "--conductivity", "1.5")
    k = np.sqrt(2j * np.pi / 86400 / 5e-7)
    exact = 6 * 1.5 * (k * np.tanh(k * 0.2) * np.exp(2j * np.pi * solution["time"] / 86400)).real
    assert rms((solution["value"] - exact)[24:-6]) < 0.1 * rms(exact)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--value", "near", "--diffusivity", "5e-7"], "a half-space needs --depth"),
        (["--value", "near", *SOIL, "--back", "5"], "takes no --back"),
        (["--value", "near", *SOIL, "--unknown", "flux"], "needs --conductivity"),
        ([*SENSORS, *SOIL], "one --value for each"),
        (SOIL, "choose one with --value"),
        (["--value", "near", "--depth", "15", "--diffusivity", "5e-7"], "check the depth and the diffusivity"),
        (["--value", "near", "--depth", "0.1", "--diffusivity", "5e-13"], "units. No material has a diffusivity"),
        (["--value", "near", *SOIL, "--start", "noon"], "--start must be a number"),
    ],
)
def test_bad_flags_are_explained(slab_log, tmp_path, capsys, flags, message):
    assert main(["heat", str(slab_log), "--out", str(tmp_path / "out"), *flags]) == 2
    assert message in capsys.readouterr().err


SECONDS = np.arange(60.0)
STEEL = ["--depth", "0.004", "--diffusivity", "1e-5"]
FLUX = ["--unknown", "flux", "--conductivity", "40"]


def heated(depth):
    """°C in a thick steel block from 20 °C, which takes up 100 kW/m² from the tenth second on."""
    reach = np.sqrt(4e-5 * (SECONDS - 9.5).clip(1e-9))
    return 20 + 1e5 / 40 * (reach / np.sqrt(np.pi) * np.exp(-((depth / reach) ** 2)) - depth * erfc(depth / reach))


def written(folder, header, *columns):
    rows = (
        ",".join(cell if isinstance(cell, str) else f"{cell:.2f}" for cell in row)
        for row in zip(SECONDS, *columns, strict=True)
    )
    on_root(WORLD, lambda: (folder / "block.csv").write_text("\n".join([header, *rows, ""]), encoding="utf-8"))
    return folder / "block.csv"


@pytest.mark.slow
@pytest.mark.parallel
@pytest.mark.parametrize("body", [[*STEEL, *FLUX], ["--depth", "0.004", "--layer", "0.2,40,4e6", *FLUX[:2]]])
@pytest.mark.usefixtures("no_pictures")
def test_a_log_in_fahrenheit_gives_watts(shared_path, capsys, body):
    near, far, flux = 1.8 * heated(0.004) + 32, heated(0.01) + 273.15, 100.0 * (SECONDS > 9)
    near[30], flux[40] = -9999, 9.9e37
    path = written(shared_path, "time,near (°F),far (K),q (kW/m²)", near, far, flux)
    sensors = ["--value", "near", "--value", "far", "--depth", "0.01", "--truth", "q", "--initial", "68"]
    facts, solution = heat(path, shared_path / "out", *body, *sensors)
    assert solution["value"][15:-3] == pytest.approx(1e5, rel=0.02) and facts["truth_rms"] < 5e3
    assert facts["read"] == [
        "Read block.csv: time from time (taken as seconds), readings from near (°F) (less 1 with the fill code -9999) "
        "and far (K) (converted to °F), the truth from q (kW/m²) (less 1 with the fill code 9.9e+37, converted to "
        "W/m²); 60 rows used, 0 skipped.",
        "Temperatures in the flags are in °F, and the flux is in W/m².",
    ]
    assert WORLD.rank or capsys.readouterr().out.splitlines()[:2] == facts["read"]
    assert not any("contradict" in warning for warning in facts["warnings"])


@pytest.mark.slow
@pytest.mark.parallel
def test_readings_over_the_range_are_fitted_as_limits(shared_path):
    near = [">60" if reading > 60 else reading for reading in heated(0.004)]
    path = written(shared_path, "time,near,far", near, heated(0.01))
    facts, solution = heat(path, shared_path / "out", *STEEL, "--depth", "0.01", "--value", "near", "--value", "far")
    assert solution["value"][15:-8] == pytest.approx(heated(0)[15:-8], abs=0.5)
    fit = table(shared_path / "out/fit.csv")
    assert np.isinf(fit["high"]).sum() == near.count(">60") > 10 and "only as limits" in facts["read"][0]


@pytest.mark.slow
@pytest.mark.parallel
@pytest.mark.parametrize(
    ("flags", "warning"),
    [
        ([*STEEL, "--value", "far", "--depth", "0.01"], None),
        (["--depth", "0.01", "--value", "far", *STEEL], "The sensors contradict the body"),
        ([*STEEL, "--upper", "30"], "The sensor contradicts the body"),
        (["--depth", "0.004", "--diffusivity", "10"], "If that is in mm²/s, give 1e-05."),
        (["--depth", "0.03", "--diffusivity", "1e-5"], "nothing is determined"),
    ],
)
@pytest.mark.usefixtures("no_pictures")
def test_physics_that_cannot_be_is_warned_of(shared_path, flags, warning):
    path = written(shared_path, "time,near,far,top", heated(0.004), heated(0.01), heated(0))
    facts, _ = heat(path, shared_path / "out", "--value", "near", "--truth", "top", *flags)
    alarms = [text for text in facts["warnings"] if re.search("contradict|No material|too short", text)]
    assert [warning in text for text in alarms] == [True] * bool(warning)
    assert ("truth_rms" in facts) == (warning != "nothing is determined")


@pytest.mark.parametrize(
    ("given", "doubt"),
    [
        ({"diffusivity": {"copper": 1.16e-4, "rubber": 9e-8}, "conductivity": {"copper": 400, "rubber": 0.16}}, None),
        ({"layer": [[0.1, 0.035, 3e4], [0.02, 0.026, 1200], [0.2, 2, 2.3e6]]}, None),
        ({"diffusivity": {"*": 0.0018}}, "diffusivity of 0.0018 m²/s"),
        ({"diffusivity": {"*": 1e-7}, "conductivity": {"*": 40}}, "heat capacity of 4e+08"),
        ({"diffusivity": {"*": 1e-5}, "conductivity": {"*": 40000}}, "in mW/(m·K), give 40."),
        ({"layer": [[0.1, 40, 3.9]]}, "in MJ/(m³·K), give 3.9e+06."),
        ({"layer": [[0.1, 40, 3.9e6], [0.1, 1.5, 900]]}, "(layer 2). If that is the specific heat"),
    ],
)
def test_materials_are_held_against_those_that_exist(given, doubt):
    doubts = material_doubts(dict.fromkeys(("diffusivity", "conductivity", "layer")) | given)
    assert [doubt in text for text in doubts] == [True] * bool(doubt)


@pytest.mark.parametrize(
    ("header", "flags", "message"),
    [
        ("time,A (mV),B", FLUX, "A (mV) is no temperature"),
        ("time,A,B (°C)", FLUX, "the truth is in °C, but the unknown is a heat flux"),
        ("time,A,B (kW/m²)", [], "give --unknown flux"),
    ],
)
def test_columns_of_the_wrong_kind_are_refused(tmp_path, capsys, header, flags, message):
    path = written(tmp_path, header, heated(0.004), heated(0))
    assert (
        main(["heat", str(path), "--out", str(tmp_path / "out"), "--value", "A", "--truth", "B", *STEEL, *flags]) == 2
    )
    assert message in capsys.readouterr().err


def test_the_close_up_of_a_long_log_marks_outliers_and_limits_too():
    times = np.arange(3000.0)
    measured, used = np.sin(times / 100), times != 1500
    limits = measured, np.where(times == 1600, np.inf, measured)
    view = SeriesView(times, measured, times[[0, -1]], 1, True)
    panels = history_figure(view, "Temperature", measured, used, ["probe"], None, limits).axes
    assert len(panels) == 2
    for panel in panels:
        drawn = {line.get_label(): list(line.get_xdata()) for line in panel.lines}
        assert drawn["set aside"] == [1500] and drawn["at least this"] == [1600]
        assert not {1500, 1600} & set(drawn["measured probe"])
