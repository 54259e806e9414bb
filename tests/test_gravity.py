"""The gravity model and its command."""

from types import SimpleNamespace

import dolfinx
import gravity
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import SELF, WORLD, real_input, relative, square, summary, table

from fem_inverse import GravityProblem, WithRegional, check_adjoint, check_derivative
from fem_inverse.cli.main import main
from fem_inverse.io.stations import read_stations
from fem_inverse.models.gravity import problem
from fem_inverse.models.gravity.plausibility import check_anomaly, result_warnings

G = 6.6743e-6


def prism(points, heights, low, high, top, bottom):
    """Nagy's closed form, for unit density. `top` and `bottom` are depths."""
    found = 0.0
    for i, j, k in np.ndindex(2, 2, 2):
        x, y, z = (low, high)[i] - points[:, 0], (low, high)[j] - points[:, 1], (top, bottom)[k] + heights
        r = np.sqrt(x * x + y * y + z * z)
        found += (-1) ** (i + j + k) * (x * np.log(y + r) + y * np.log(x + r) - z * np.arctan2(x * y, z * r))
    return G * found


def profile_basin(x):
    return 1200 * np.exp(-(((x - 9000) / 3500) ** 2)) + 500 * np.exp(-(((x - 15000) / 1500) ** 2))


def profile_anomaly(points, depth=profile_basin, contrast=-400.0, seed=0):
    """By the midpoint rule on 0.5 m, with 1% noise."""
    s = np.arange(-5000.25, 25000, 0.5)
    exact = G * contrast * 0.5 * np.log1p(depth(s) ** 2 / np.subtract.outer(points, s) ** 2).sum(axis=1)
    return exact + 0.01 * np.abs(exact).max() * np.random.default_rng(seed).normal(size=len(points))


def saved(path, header, *columns):
    if WORLD.rank == 0:
        np.savetxt(path, np.column_stack(columns), delimiter=",", header=header, comments="", fmt="%.12g")
    WORLD.barrier()
    return path


def run(stations, contrast, *flags):
    out = stations.parent / "out"
    return main(
        ["gravity", str(stations), f"--density-contrast={contrast}", *map(str, flags), "--out", str(out), "--quiet"]
    ), out


@given(st.floats(1, 500), st.floats(-900, 900).filter(abs), st.floats(0, 1000))
def test_a_level_interface_under_a_profile_is_bouguers_slab(depth, contrast, place):
    with GravityProblem(None, [0, place, 1000], contrast) as model:
        assert model(model.domain.vector(depth)) == pytest.approx(
            2 * np.pi * G * contrast * depth, rel=1e-4, abs=1e-200
        )


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
@pytest.mark.parametrize(
    ("reference", "depth", "height"), [(None, 300, 0), (None, 2, 0), (None, 80, 50), (400, 100, 0), (100, 400, 20)]
)
def test_a_level_interface_under_a_map_is_a_prism(cell, reference, depth, height):
    points = np.vstack([np.random.default_rng(0).uniform(-300, 1300, (40, 2)), [[500, 500], [525, 525], [525, 310]]])
    options = {"reference_depth": reference, "heights": 700 + height, "surface": 700}
    with GravityProblem(square(20, side=1000, cell=cell), points, 1.0, **options) as model:
        wanted = prism(points, height, 0, 1000, *((0, depth) if reference is None else (depth, reference)))
        assert relative(model(model.domain.vector(depth)), wanted) < 2e-4


def test_a_curved_basin_converges_to_its_integral():
    points, s = np.linspace(0, 20000, 23), np.arange(-5000.25, 25000, 0.5)
    wanted, errors = G * 0.5 * np.log1p(profile_basin(s) ** 2 / np.subtract.outer(points, s) ** 2).sum(axis=1), []
    for cells in (50, 200):
        with GravityProblem(dolfinx.mesh.create_interval(SELF, cells, [-5000, 25000]), points, 1.0) as model:
            errors.append(relative(model(model.domain.vector(lambda x: profile_basin(x[0]))), wanted))
    assert errors[1] < errors[0] / 3 and errors[1] < 0.01


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("dimension", "kept", "reference"), [(1, True, None), (1, False, 300), (2, True, 300), (2, False, None)]
)
def test_derivatives_and_ranks(monkeypatch, dimension, kept, reference):
    monkeypatch.setattr(problem, "_KEPT_NUMBERS", 10**9 * kept)
    random, found = np.random.default_rng(0), []
    points, heights, values = (
        random.uniform(0, 1000, (15, dimension)),
        random.uniform(500, 520, 15),
        random.normal(size=15),
    )
    for comm in (WORLD, SELF):
        mesh = square(9, comm, 1000) if dimension == 2 else dolfinx.mesh.create_interval(comm, 20, [0, 1000])
        with GravityProblem(mesh, points, -300, heights=heights, reference_depth=reference) as plain:
            x = plain.domain.vector(lambda p: 100 + 0.1 * p[0] + 30 * np.sin(p[1] / 200))
            for model in (plain, plain.own(WithRegional(plain, values, "trend", errors=heights))):
                assert check_adjoint(model, x) < 1e-12 and check_derivative(model, x) > 1.9
            found.append(model.range.gather(model(x)))
    assert relative(*found) < 1e-10


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "flow", "inverse-free", "irgn"])
@pytest.mark.usefixtures("no_pictures")
def test_a_profile_is_recovered_with_no_tuning(tmp_path, method):
    points = np.linspace(0, 20000, 61)
    status, out = run(saved(tmp_path / "g.csv", "x,anomaly", points, profile_anomaly(points)), -400, "--method", method)
    found = table(out / "solution.csv")
    assert status == 0 and found.dtype.names == ("x", "value") and found["value"].min() >= 0
    assert relative(found["value"], profile_basin(found["x"])) < 0.1


@pytest.mark.slow
def test_a_map_is_recovered_with_no_tuning(tmp_path):
    assert gravity.run(tmp_path) < 0.1
    assert table(tmp_path / "solution.csv").dtype.names == ("x", "y", "value")


@pytest.mark.parallel
@pytest.mark.usefixtures("no_pictures")
def test_the_command_with_km_a_trend_and_boreholes(shared_path):
    points, holes = np.linspace(0, 20000, 41), np.array([500.0, 9000, 19500, 12000])
    anomaly = profile_anomaly(points) + 30 - points / 4000
    used, withheld = (
        saved(shared_path / name, "x,depth", holes[part] / 1000, profile_basin(holes[part]) / 1000)
        for name, part in (("used.csv", np.s_[:3]), ("withheld.csv", np.s_[3:]))
    )
    flags = ["--km", "--regional", "trend", "--boreholes", used, "--check-boreholes", withheld]
    status, out = run(saved(shared_path / "g.csv", "", points / 1000, anomaly), -400, *flags)
    facts, found = summary(out), table(out / "solution.csv")
    assert status == 0 and relative(found["value"], profile_basin(found["x"])) < 0.1
    assert facts["regional"]["mGal"] == pytest.approx(27.5, abs=0.3) and facts["regional"][
        "mGal per km"
    ] == pytest.approx([-0.25], abs=0.03)
    assert [hole["recovered"] for hole in facts["boreholes"][:3]] == pytest.approx(profile_basin(holes[:3]))
    assert 0 < facts["borehole_rms"] < 100


@pytest.mark.parametrize(
    ("contrast", "flags", "message"),
    [
        (400, [], "try -400"),
        (-0.4, [], "not g/cm³"),
        (-400, ["--reference-depth", 500], "endless slab"),
        (0, [], "density contrast"),
        (-400, ["--lower", -5], "cannot rise"),
        (-400, ["--method", "inverse-free", "--mesh-size", 10], "(2.1)"),
        (-400, ["--mesh-size", 0.001], "larger --mesh-size"),
    ],
)
def test_what_cannot_be_is_explained(tmp_path, capsys, contrast, flags, message):
    points = np.linspace(0, 20000, 21)
    status, out = run(saved(tmp_path / "g.csv", "x,g", points, profile_anomaly(points)), contrast, *flags)
    assert status == 2 and message in capsys.readouterr().err and not out.exists()


@pytest.mark.usefixtures("no_pictures")
def test_a_level_anomaly_gives_a_slab_and_no_warning(tmp_path):
    status, out = run(saved(tmp_path / "g.csv", "x,g", np.linspace(0, 5000, 11), np.full(11, -2.0)), -400)
    assert status == 0 and summary(out)["warnings"] == []
    assert np.median(table(out / "solution.csv")["value"]) == pytest.approx(2 / (2 * np.pi * G * 400), rel=0.02)


@pytest.mark.slow
@pytest.mark.usefixtures("no_pictures")
def test_a_contrast_that_is_too_weak_gets_a_warning(tmp_path):
    points = np.linspace(0, 20000, 21)
    _, out = run(saved(tmp_path / "g.csv", "x,g", points, profile_anomaly(points)), -60)
    assert any("too large or too sharp" in warning for warning in summary(out)["warnings"])


@pytest.mark.parametrize(
    ("stray", "deepest", "residual", "message"),
    [(0.1, 450, 0.08, None), (0.2, 450, 0, "is positive"), (0, 550, 0, "can see"), (0, 450, 0.15, "fit is poor")],
)
def test_where_doubt_begins(stray, deepest, residual, message):
    anomaly = np.array([0, -1.0, stray])
    with GravityProblem(None, [0, 500, 1000], -400) as model:
        fit = SimpleNamespace(solution=np.r_[0.0, deepest], measured=anomaly, used=np.s_[:], residual_rms=residual)
        warnings = check_anomaly(model, anomaly, level_known=True) + result_warnings(model, fit)
    assert [message in warning for warning in warnings] == [True] * bool(message)


@pytest.mark.parametrize(
    ("text", "points", "heights"),
    [
        ("0 -1.5\n2 -2.5\n", [[0], [2]], None),
        ("0;5;-1,5\n2;6;-2,5\n", [[0, 5], [2, 6]], None),
        ("Station,Distance (km),Elevation (m),Bouguer\n1,0,7,-1.5\n2,2,8,-2.5\n", [[0], [2000]], [7, 8]),
        ("gravity,northing,easting,z\n-1.5,5,0,7\n-2.5,6,2,8\n", [[0, 5], [2, 6]], [7, 8]),
        ("x_km,g_mGal\n0,-1.5\n1,\n2,-2.5\n", [[0], [2000]], None),
    ],
)
def test_station_tables(tmp_path, text, points, heights):
    (tmp_path / "g.txt").write_text(text)
    found = read_stations(tmp_path / "g.txt", 1.0)
    assert found.readings.points.tolist() == points and found.readings.values.tolist() == [-1.5, -2.5]
    assert heights == (None if found.heights is None else found.heights.tolist())


def bern(folder):
    """The stations and the drillings, cut out of the file."""
    blocks = real_input("gravity/bern/initial_input_bern1.txt").read_text(errors="replace").split("\n\n")
    for name, title in (("stations.txt", "#Gravity stations data"), ("drillings.txt", "#Drillings data")):
        (folder / name).write_text(next(block for block in blocks if title in block))
    return folder / "stations.txt", folder / "drillings.txt"


@pytest.mark.slow
def test_the_bern_valley_is_near_its_withheld_drillings(tmp_path):
    stations, drillings = bern(tmp_path)
    status, out = run(stations, -300, "--value", "residual anomaly", "--profile", "--check-boreholes", drillings)
    known = np.array([hole["known"] for hole in summary(out)["boreholes"]])
    assert (
        status == 0 and len(known) == 31 and summary(out)["borehole_rms"] < known.std()
    )  # better than the best level floor


@pytest.mark.slow
def test_the_weardale_granite_comes_near_the_surface_at_its_withheld_borehole(tmp_path):
    (tmp_path / "g.xg").write_bytes(real_input("gravity/weardale/bott_residual_bouguer.xg").read_bytes())
    hole = saved(tmp_path / "rookhope.csv", "x,depth", [21.789], [0.39])
    status, out = run(tmp_path / "g.xg", -150, "--km", "--reference-depth", 9, "--check-boreholes", hole)
    found, (hole,) = table(out / "solution.csv"), summary(out)["boreholes"]
    # The base of the granite is a guess, and moves its roof by hundreds of metres.
    assert status == 0 and 390 / 2 < hole["recovered"] < 390 * 2.5
    # The borehole was sunk on the top of the granite, whose flanks are kilometres down.
    assert np.interp([3000, 38000], found["x"], found["value"]).min() > 5000
