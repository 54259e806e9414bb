"""Pumping tests, experiments and plumes from the command line. All readings are synthetic, but for two real tests."""

import csv
import runpy
from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.special import exp1
from support import ROOT, WORLD, real_input, summary

from fem_inverse import InputError
from fem_inverse.cli.layout import Layout
from fem_inverse.cli.main import main
from fem_inverse.cli.timing import timing_of
from fem_inverse.io.sensors import Choices, sensors_of
from fem_inverse.io.wells import read_wells

pytestmark = pytest.mark.usefixtures("no_pictures")


def write(path, header, rows=()):
    if WORLD.rank == 0:
        path.write_text("\n".join([header, *(",".join(map(str, row)) for row in rows)]) + "\n", "utf-8")
    WORLD.barrier()
    return str(path)


def circle(folder, radius):
    angles = np.linspace(0, 2 * np.pi, 48, endpoint=False)
    return write(folder / "site.csv", "x,y", radius * np.column_stack([np.cos(angles), np.sin(angles)]))


def run(folder, *arguments):
    assert main([*map(str, arguments), "--quiet", "--out", str(folder / "out")]) == 0
    WORLD.barrier()
    return summary(folder / "out")


def timed(folder, readings, wells, length="", **flags):
    sensors = sensors_of(Path(write(folder / "a.csv", readings)), Choices(time=3), "xy")
    table = wells and read_wells(Path(write(folder / "b.csv", wells)), "xy", False, Choices())
    settings = {"sensors": folder / "a.csv", "wells": folder / "b.csv", "time_unit": None, "start": None} | flags
    return timing_of(settings, sensors, table or None, length)


MINUTES = "x,y,time (min),head (m)\n1,0,72,-1\n1,0,144,-2"
STAMPS = "x,y,when,head\n1,0,2024-03-31 09:12,-1\n1,0,2024-03-31 10:24,-2"
ZONED = STAMPS.replace(",-", "+01:00,-")


@pytest.mark.parametrize(
    ("readings", "wells", "flags", "rate", "warning"),
    [
        (MINUTES, "x,y,rate (m3/d),end (h)\n0,0,-864,1.8", {}, -864, ""),
        (MINUTES, "X;Y;Q [m³/day];Stop_min\n0;0;-864,0;108", {}, -864, ""),
        (MINUTES, "x,y,rate_m3_per_day,end\n0,0,-864,0.075", {}, -864, "have no unit"),
        (MINUTES, "x,y,rate (L/s),end (d)\n0,0,-10,0.075", {"time_unit": "d"}, -864, "taken to be in m"),
        (MINUTES, "x,y,rate (gpm),end (d)\n0,0,-100,0.075", {"time_unit": "d", "length": "m"}, -545.0993, ""),
        (MINUTES.replace("(m)", "(cm)"), "x,y,rate (m3 d-1),end (d)\n0,0,-864,0.075", {}, -86400, ""),
        ("x,y,t,head\n1,0,0.05,-1\n1,0,0.1,-2", "x,y,Pumping rate (m3/d),end\n0,0,864,0.075", {}, 864, "injects"),
        (STAMPS, "x,y,rate (m3/d),start,end\n0,0,-864,2024-03-31 08:00,2024-03-31 09:48", {}, -864, ""),
        (STAMPS, "x,y,rate (m3/d),end (h)\n0,0,-864,1.8", {"start": "2024-03-31T08:00"}, -864, ""),
        ("x,y,time,h\n1,0,09:12:00,1\n1,0,10:24:00,2", "x,y,q (m3/d),start,end\n0,0,1,08:00:00,09:48:00", {}, 1, ""),
        (ZONED, "x,y,q (m3/d),start,end\n0,0,1,2024-03-31T07:00Z,2024-03-31T10:48+02:00", {}, 1, ""),
        (ZONED, "x,y,q (km3/d),end (h)\n0,0,1,1.8", {"start": "2024-03-31T07:00Z", "length": "km"}, 1, "give --unit"),
        ("x,y,hours,h\n1,0,11.2,1\n1,0,12.4,2", "x,y,q (m3/d),on (h),off (h)\n0,0,1,10,11.8", {"start": "10"}, 1, ""),
    ],
)
def test_times_and_rates_come_out_in_one_unit(tmp_path, readings, wells, flags, rate, warning):
    timing = timed(tmp_path, readings, wells, **flags)
    assert timing.unit == "d"
    assert [*timing.times, *timing.end, *timing.rates] == pytest.approx([0.05, 0.1, 0.075, rate])
    assert np.max(timing.start) == 0
    said = " ".join([*timing.warnings, *read_wells(tmp_path / "b.csv", "xy", False, Choices()).rows.warnings])
    assert warning in said if warning else not said


@pytest.mark.parametrize(
    ("readings", "wells", "message"),
    [
        (STAMPS, "x,y,rate (m3/d)\n0,0,-1", "give that with --start"),
        (STAMPS, "x,y,rate,start\n0,0,-1,2024-03-31", "--time-unit"),
        (MINUTES, "x,y,rate,start\n0,0,-1,2024-03-31", "the readings have none"),
        (MINUTES, "x,y,rate (m)\n0,0,-1", "not an amount per time"),
        (MINUTES, "x,y,depth\n0,0,-1", "no column is headed rate"),
        (MINUTES, "x,y,rate,time\n0,0,-1,5", "start and end"),
        (MINUTES, "x,y,rate\n0,0,-1\n1,1,", r"b\.csv.*3.*no rate"),
        (MINUTES, "x,y,rate,start,end\n0,0,-1,5,5", "ends no later"),
        (MINUTES, "x,y,rate,start\n0,0,-1,500", "after the last reading"),
        ("x,y,t,h\n1,0,23:00:00,1\n1,0,01:00:00,2", "x,y,q (L/s),start\n0,0,1,22:00:00", "pass midnight"),
        (MINUTES.replace("min", "m"), "", "no known unit of time"),
        (MINUTES + "\n1,0,,-3", "", r"a\.csv.*4.*no time"),
    ],
)
def test_doubtful_times_and_rates_are_refused(tmp_path, readings, wells, message):
    with pytest.raises(InputError, match=message):
        timed(tmp_path, readings, wells)


def test_each_row_finds_its_place_in_the_models_table(tmp_path):
    rows = [(0, 0, 2, "A", 10), (1, 0, 1, "b", 11), (0, 0, 2, "a", 12), (0, 0, 1, "B", "<13")]
    path = Path(write(tmp_path / "a.csv", "x,y,t,test,head", rows))
    sensors = sensors_of(path, Choices(time="t", experiment="test"), "xy")
    layout = Layout(sensors, sensors.times.values, path)
    assert (layout.names, layout.points.tolist()) == (["A", "b"], [[0, 0], [1, 0], [0, 0]])
    assert np.nan_to_num(layout.readings.high).tolist() == [[0, 13, 0, 11, 0, 0], [10, 0, 0, 0, 12, 0]]
    assert layout.lines.tolist() == [0, 5, 0, 3, 0, 0, 2, 0, 0, 0, 4, 0]


def test_a_section_may_call_its_second_axis_height(tmp_path):
    sensors = sensors_of(
        Path(write(tmp_path / "a.csv", "c,height (m),x (m)", [(7, 2, 50), (8, 3, 60)])), Choices(), "xy"
    )
    assert (sensors.points.tolist(), sensors.values.tolist()) == ([[50, 2], [60, 3]], [7, 8])
    assert "height (m) serves" in sensors.warnings[0]
    with pytest.raises(InputError, match="cannot tell which"):
        sensors_of(Path(write(tmp_path / "b.csv", "x,up,z,c", [(1, 2, 3, 4), (5, 6, 7, 8)])), Choices("c"), "xy")


def theis(distance, time, conductivity=50.0, storage=2e-3):
    return exp1(distance**2 * storage / (4 * conductivity * max(time, 1e-12))) / (4 * np.pi * conductivity)


@pytest.mark.slow
@pytest.mark.parallel
def test_two_wells_in_turn_with_their_recovery_give_theiss_aquifer(shared_path):
    wells = {"north": np.array([0, 20]), "=east": np.array([25, 0])}
    rows = [
        (*place, time, name, 12 - 300 * (theis(far, time) - theis(far, time - 0.5)))
        for name, well in wells.items()
        for place in ([0, 0], [-30, 10])
        for time in (0.02, 0.1, 0.5, 0.52, 0.6, 1)
        for far in [np.linalg.norm(place - well)]
    ]
    readings = write(shared_path / "heads.csv", "x,y,t,test,head", rows)
    pumps = write(shared_path / "wells.csv", "experiment,x,y,rate,end", [(n, *w, -300, 0.5) for n, w in wells.items()])
    flags = "--time t --experiment test --zones --dirichlet boundary=12 --mesh-size 300"
    found = run(shared_path, "coefficient", circle(shared_path, 1000), readings, "--wells", pumps, *flags.split())
    assert [found["zones"]["all"]["value"], found["storage"]["value"]] == pytest.approx([50, 2e-3], rel=0.01)
    assert found["answer"][0].startswith("The conductivity is ")
    with (shared_path / "out" / "fit.csv").open() as file:
        assert {row["experiment"] for row in csv.DictReader(file)} == {"north", "'=east"}


@pytest.mark.slow
@pytest.mark.parametrize(("name", "expected"), [("Oude Korendijk", (462.6, 1.78e-4)), ("Dalem", (1677, 1.76e-3))])
def test_real_pumping_tests_agree_with_theis_and_ttim(tmp_path, name, expected):
    script = runpy.run_path(str(ROOT / "benchmarks/pumping_tests.py"))
    found, _ = script["by_command"](script["heads"](real_input("pumping"), name), name, tmp_path)
    assert found["zones"]["all"]["value"] == pytest.approx(expected[0], rel=0.02)
    assert found["storage"]["value"] == pytest.approx(expected[1], rel=0.05)
    assert any("residuals are alike" in warning for warning in found["warnings"])


def plume(place, time, storage=2.0):
    """Of a leak of 3 at (10, 4), in a flow of 1 along x with a diffusion of 2."""

    def puff(age):
        return np.exp(-((place[0] - 10 - age) ** 2 + (place[1] - 4) ** 2) / (8 * age)) / (8 * np.pi * age)

    return 3 * quad(puff, 0, time / storage)[0]


@pytest.mark.slow
@pytest.mark.parametrize(
    "flags", ["--points 1 --storage auto", "--storage 2 --lower 0 --prior l1 --weighting sensitivity"]
)
def test_a_plumes_history_tells_its_source(tmp_path, flags):
    places = [(x, y) for x in (18, 26) for y in (-4, 3, 10)]
    rows = [(*place, time, round(plume(place, time), 3)) for place in places for time in (8, 16, 24, 40)]
    site = write(tmp_path / "site.csv", "x,y", [(-15, -25), (60, -25), (60, 30), (-15, 30)])
    flags = f"--time t --velocity 1,0 --diffusion 2 --dirichlet xmin=0 --mesh-size 4 {flags}".split()
    found = run(tmp_path, "source", site, write(tmp_path / "wells.csv", "x,y,t,c", rows), *flags)
    (source,) = found.get("sources") or [found["peak"] | {"rate": found["total"]}]
    assert source["position"] == pytest.approx([10, 4], abs=0.2 if "sources" in found else 4)
    assert [source["rate"], found["storage"]["value"]] == pytest.approx([3, 2], rel=0.03 if "sources" in found else 0.1)


@pytest.fixture
def unit_square(tmp_path):
    return write(tmp_path / "square.csv", "x,y", [(0, 0), (1, 0), (1, 1), (0, 1)])


def test_each_experiment_has_its_own_boundary(tmp_path, unit_square, capsys):
    places = [(0.2, 0.3), (0.5, 0.8), (0.9, 0.4)]
    rows = [(x, y, name, head) for x, y in places for name, head in (("along", 1 - x / 4), ("across", 1 - y / 2))]
    flags = "--dirichlet along:xmin=1 --flux along:xmax=-1 --dirichlet across:ymin=1 --flux across:ymax=-1"
    flags += " --experiment test --zones --anisotropy 1,0.5 --mesh-size 0.3"
    found = run(tmp_path, "coefficient", unit_square, write(tmp_path / "a.csv", "x,y,test,head", rows), *flags.split())
    assert found["zones"]["all"]["value"] == pytest.approx(4)
    assert found["answer"][0] in capsys.readouterr().out
    assert found["answer"][0] in (tmp_path / "out" / "report.html").read_text("utf-8").split("Converged")[0]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rate", "flags", "message"),
    [
        (-300, "--grading none --degree 1 --mesh-size 40", "mesh is too coarse"),
        (-300, "--grading none --mesh-size 70", "within half a cell of a well"),
        (-300, "--grading none --mesh-size 70", "felt at the edge"),
        (-3e6, "--grading none --mesh-size 70", "No aquifer has a storage"),
        (300, "--grading none --mesh-size 70", "a drawdown is a negative head"),
    ],
)
def test_a_pumping_test_that_is_set_up_badly_says_so(tmp_path, capsys, rate, flags, message):
    rows = [(r, 0, time, -300 * theis(r, time)) for r in (20, 60) for time in (0.1, 0.3, 1)]
    files = circle(tmp_path, 250), write(tmp_path / "heads.csv", "x,y,t,head", rows)
    flags = ["--wells", write(tmp_path / "well.csv", "x,y,rate (m3/d)", [(0, 0, rate)]), *flags.split()]
    main(["coefficient", *files, "--time", "t", "--zones", *flags, "--out", str(tmp_path / "out")])
    assert message in capsys.readouterr().err


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("coefficient --storage 1", "name their column with --time"),
        ("coefficient --zones --alpha 1", "not for --zones"),
        ("coefficient --zones", "nothing drives a flow"),
        ("coefficient --wells wells.csv", "--experiment"),
        ("coefficient --wells wells.csv --experiment t", "spell them alike"),
        ("coefficient --experiment t --flux 7:xmin=1", "no experiment '7'"),
        ("source --noise 5%", "is for --points"),
        ("source --points 1 --prior tv", "not for --points"),
        ("source --dirichlet xmin=t", "give --time"),
    ],
)
def test_flags_that_do_not_go_together_say_why(tmp_path, unit_square, capsys, monkeypatch, flags, message):
    monkeypatch.chdir(tmp_path)
    write(tmp_path / "wells.csv", "x,y,rate,test", [(0.5, 0.5, 1, "a"), (0.5, 0.5, 2, "b")])
    readings = write(tmp_path / "a.csv", "x,y,t,value", [(0.2, 0.3, 1, 1), (0.7, 0.6, 2, 2)])
    command, *flags = flags.split()
    assert main([command, unit_square, readings, "--mesh-size", "0.5", "--grading", "none", *flags]) == 2
    assert message in capsys.readouterr().err
