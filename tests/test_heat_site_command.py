"""`fem-inverse heat` with estimates, flow, convection, a second unknown and formulas, from files to files."""

import meshio
import numpy as np
import pytest
from heat_waves import WEATHER, decay, ground, noisy, slab, waves
from support import WORLD, real_input, relative, summary, table

from fem_inverse import read_log
from fem_inverse.cli.main import main
from fem_inverse.core.parallel import on_root

TIMES = np.arange(400) * 1800.0
TWO = "--value a --value b --depth 0.05,0.15"


def heat(log, out, flags):
    assert main(["heat", str(log), "--out", str(out), *flags.split()]) == 0
    return summary(out)


def written(folder, header, *columns, times=TIMES):
    rows, path = np.column_stack([times, *columns]), folder / "log.csv"
    on_root(WORLD, lambda: np.savetxt(path, rows, "%.3f", ",", header=header, comments="", encoding="utf-8"))
    return path


def rms(errors):
    return np.sqrt(np.mean(errors**2))


@pytest.mark.slow
@pytest.mark.usefixtures("no_pictures")
def test_two_soil_sensors_predict_a_third_as_well_as_the_given_diffusivity(tmp_path):
    path = real_input("heat/21031_Statistics_AmeriFlux37.dat")
    flags = "--value T_1_2_1 --value T_1_4_1 --depth 0.05,0.25 --truth T_1_1_1 --diffusivity "
    given, found = heat(path, tmp_path, flags + "6.6e-7"), heat(path, tmp_path, flags + "auto")
    assert found["truth_rms"] <= given["truth_rms"] < 0.3 and "diffusivity" not in given
    assert 0.02 < found["diffusivity"]["deviation"] / found["diffusivity"]["value"] < 0.1
    truth = read_log(path, "T_1_1_1")
    assert str(truth.times[truth.values.argmax()])[:10] in found["answer"][-1]
    top = heat(path, tmp_path, "--value T_1_1_1 --value T_1_3_1 --depth 0,0.15 --diffusivity auto")["diffusivity"]
    assert top["value"] == pytest.approx(6.6e-7, abs=top["deviation"])


@pytest.mark.slow
@pytest.mark.usefixtures("no_pictures")
def test_the_heated_board_has_a_diffusivity_in_its_published_range(tmp_path):
    path = real_input("heat/Black-Insulation_q50_Temp.csv")
    facts = heat(path, tmp_path, "--value 3 --value 4 --depth 0.00572,0.01144 --diffusivity auto --truth 2")
    assert 1.8e-7 < facts["diffusivity"]["value"] < 2.4e-7 and facts["diffusivity"]["deviation"] > 1.5e-8


@pytest.mark.slow
@pytest.mark.parallel
@pytest.mark.usefixtures("no_pictures")
def test_ground_with_rising_water_under_air(shared_path, capsys):
    air = ground(TIMES, [0], 5e-7).ravel() + 1.5 / 12 * (waves(TIMES, lambda s: decay(s, 5e-7, -2e-6)) - 8)
    values = noisy(ground(TIMES, [0.05, 0.15], 5e-7, -2e-6, 8))
    path = written(shared_path, "time (min),a (°C),b (°C),air (°C)", values, air, times=TIMES / 60)
    flags = f"{TWO} --truth air --diffusivity auto --velocity auto --conductivity 1.5 --convection 12 --uncertainty"
    facts = heat(path, shared_path / "out", flags)
    for name, truth, share in (("diffusivity", 5e-7, 0.01), ("velocity", -2e-6, 0.02), ("gradient", 8, 0.1)):
        assert facts[name]["value"] == pytest.approx(truth, rel=share)
    assert facts["truth_rms"] < 0.2 and any("as exact" in warning for warning in facts["warnings"])
    solution = table(shared_path / "out/solution.csv")
    peak = solution[solution["value"].argmax()]
    assert f"fluid temperature peaks at {peak['value']:.1f} °C ({peak['time'] / 60:g} min)" in facts["answer"][-1]
    assert "upwards" in facts["answer"][1] and (WORLD.rank or facts["answer"][0] in capsys.readouterr().out)
    assert main(["run", str(shared_path / "out/case.toml"), "--out", str(shared_path / "again"), "--resume"]) == 0
    assert relative(table(shared_path / "again/solution.csv")["value"], solution["value"]) < 1e-9


@pytest.mark.slow
@pytest.mark.parametrize(
    ("true", "flags", "warned", "most"),
    [(8, "", True, 1), (0, "", False, 0.07), (8, "--gradient auto", False, 0.07), (8, "--gradient 8", False, 0.07)],
)
@pytest.mark.usefixtures("no_pictures")
def test_a_gradient_is_warned_of_found_or_given(tmp_path, true, flags, warned, most):
    values = ground(TIMES, [0.05, 0.15, 0], 5e-7, 0, true)
    path = written(tmp_path, "time,a,b,top", noisy(values[:, :2]), values[:, 2])
    facts = heat(path, tmp_path, f"{TWO} --truth top --diffusivity 5e-7 {flags}")
    assert any("--gradient auto" in warning for warning in facts["warnings"]) == warned
    assert facts["truth_rms"] < most and ("gradient" in facts) == ("auto" in flags)


@pytest.mark.slow
@pytest.mark.parallel
def test_the_flux_into_the_far_side_from_a_log_in_fahrenheit(shared_path):
    depths, sides, parts = np.array([0.04, 0.1, 0.17, 0]), ((1, 0), (0, 1.5)), [(1.7, 25, 1)]
    values = 15 - 20 * depths + waves(TIMES, lambda s: slab(s, depths, 0.2, 5e-7, *sides, (1, 0)))
    values = 32 + 1.8 * (values + waves(TIMES, lambda s: slab(s, depths, 0.2, 5e-7, *sides, (0, 1)), parts))
    path = written(shared_path, "time,a (°F),b (°F),c (°F),top (°F)", noisy(values[:, :3]), values[:, 3])
    flags = "--value a --value b --value c --depth 0.04,0.1,0.17 --truth top --thickness 0.2 --conductivity 1.5"
    facts = heat(path, shared_path / "out", f"{flags} --back auto --diffusivity auto --uncertainty")
    back = table(shared_path / "out/back.csv")
    errors = (back["value"] - waves(TIMES, lambda s: 1.0, parts) + 30)[5:-5]
    assert rms(errors) < 1 and np.mean(np.abs(errors) < 2 * back["deviation"][5:-5]) > 0.9 and facts["truth_rms"] < 0.15
    assert "far side" in facts["answer"][-1] and 'Name="back"' in (shared_path / "out/solution.xdmf").read_text()


@pytest.mark.slow
@pytest.mark.usefixtures("no_pictures")
def test_formulas_on_a_mesh(tmp_path):
    """A conductivity and a capacity that both fall as exp(−4x) act as a flow of 4·diffusivity does."""
    x = np.linspace(0, 1, 31) ** 2 * 1.5
    quads = [[2 * k, 2 * k + 2, 2 * k + 3, 2 * k + 1] for k in range(30)]
    meshio.Mesh([[each, y, 0] for each in x for y in (0, 0.01)], [("quad", quads)]).write(tmp_path / "bar.vtu")
    air = ground(TIMES, [0], 5e-7).ravel() + 1.5 / 12 * waves(TIMES, lambda s: decay(s, 5e-7, 2e-6))
    path = written(tmp_path, "time,a,b,air", noisy(ground(TIMES, [0.05, 0.15], 5e-7, 2e-6)), air)
    flags = f"--value a --value b --truth air --mesh {tmp_path}/bar.vtu --heated xmin --position 0.05,0 "
    flags += "--position 0.15,0 --diffusivity 5e-7 --conductivity 1.5*exp(-4*x) --robin xmin=12+x --robin xmax=x,8*x"
    facts = heat(path, tmp_path / "out", flags)
    assert facts["truth_rms"] < 0.15 and facts["residual_rms"] < 0.025
    assert main(["run", str(tmp_path / "out/case.toml"), "--out", str(tmp_path / "again")]) == 0
    assert summary(tmp_path / "again")["truth_rms"] == pytest.approx(facts["truth_rms"])


SLAB = f"{TWO} --diffusivity 5e-7 --thickness 0.2"


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--value a --depth 0.05 --diffusivity auto", "some surface history fits one sensor with any diffusivity"),
        ("--value a --depth 0.05 --diffusivity 5e-7 --gradient auto", "two or more depths"),
        ("--value a --depth 0.05 --diffusivity 5e-7 --thickness 0.2 --conductivity 1 --back auto", "two or more"),
        (f"{TWO} --diffusivity 5e-7 --velocity 0.1", "1 m/day is 1.16e-5"),
        (f"{TWO} --diffusivity 5e-7 --gradient 2 --initial 12", "has no --gradient"),
        (f"{TWO} --diffusivity 5e-7*(1+x)", "needs --mesh"),
        (f"{TWO} --diffusivity 5e-7 --convection 10", "needs --conductivity"),
        (f"{TWO} --diffusivity 5e-7 --conductivity 1 --convection 10 --unknown flux", "leave out --unknown flux"),
        (f"{TWO} --diffusivity 5e-7 --conductivity 1 --flux back=3", "a half-space takes no --flux"),
        (f"{SLAB} --velocity 1e-6", "only through a half-space"),
        (f"{SLAB} --back auto", "needs --conductivity"),
        (f"{SLAB} --conductivity 1 --back auto --prior matern", "is for one unknown"),
        (f"{SLAB} --conductivity 1 --back 5 --robin back=5,5", "keep one"),
        (f"{SLAB} --conductivity 1 --robin back=5", "needs H,VALUE"),
        (f"{SLAB} --conductivity 1 --robin surface=5,5", "no inflow can be given there"),
        (f"{SLAB} --conductivity 1 --flux rear=5", "its sides are surface and back"),
        (f"{SLAB} --conductivity 1 --flux back=5*t", "leave t out"),
    ],
)
def test_bad_flags_are_explained(tmp_path, capsys, flags, message):
    path = written(tmp_path, "time,a,b", ground(TIMES, [0.05, 0.15], 5e-7))
    assert main(["heat", str(path), "--out", str(tmp_path / "out"), *flags.split()]) == 2
    assert message in capsys.readouterr().err


@pytest.mark.slow
@pytest.mark.usefixtures("no_pictures")
def test_one_sensor_in_rising_water_says_what_it_assumes(tmp_path):
    values = ground(TIMES, [0.1, 0], 5e-7, -2e-6, parts=WEATHER[:2])
    path = written(tmp_path, "time,a,top", noisy(values[:, 0]), values[:, 1])
    facts = heat(path, tmp_path, "--value a --depth 0.1 --truth top --diffusivity 5e-7 --velocity -2e-6")
    assert facts["truth_rms"] < 0.2 and any("rising water" in warning for warning in facts["warnings"])
