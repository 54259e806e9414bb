"""Outlines from GIS, degrees and units of length, and what a run says and writes of them. The sites are synthetic."""

import json
import re
import sys
import tomllib
from pathlib import Path

import numpy as np
import pytest
import tomli_w
from hypothesis import given, settings
from hypothesis import strategies as st
from site_files import ANNEX, AREAS, POND, SQUARE, esri_wkt, write_outline
from support import SELF, WORLD, real_input, summary

from fem_inverse import InputError, read_mesh, read_site
from fem_inverse.cli.main import main
from fem_inverse.fem.compat import cell_nodes
from fem_inverse.io.mesh.outline import mesh_outline
from fem_inverse.io.mesh.outline_files import Outline
from fem_inverse.io.stations import on_a_map, read_stations

WELLS = np.random.default_rng(0).uniform([12, 12], [38, 28], (12, 2))
# Metres in a degree of longitude and of latitude at 60° north, on the WGS 84 ellipsoid.
DEGREE = np.array([55_800.0, 111_412.3])
# On its central meridian, 9° east, UTM zone 32 has the latitude 60° at this northing, and a scale of 0.9996.
UTM = np.array([500_000.0, 6_651_411.19])


def in_degrees(points, east=9.0):
    degrees = np.array(points) / DEGREE + [east, 60]
    return np.column_stack([(degrees[:, 0] + 180) % 360 - 180, degrees[:, 1]])


def in_utm(points):
    return UTM + 0.9996 * np.array(points)


def write_wells(path, header, points, values=None):
    values = np.exp(-((WELLS - [25, 20]) ** 2).sum(axis=1) / 100) if values is None else values
    rows = [",".join(map(str, [*point, value])) for point, value in zip(points, values, strict=True)]
    path.write_text("\n".join([f"{header},lead", *rows]), "utf-8")
    return path


def columns(path):
    return np.genfromtxt(path, delimiter=",", names=True)


def triangle_areas(corners):
    return np.abs(np.linalg.det(corners[:, 1:, :2] - corners[:, :1, :2])) / 2


def area(domain, region=None):
    areas = triangle_areas(domain.mesh.geometry.x[cell_nodes(domain.mesh)])
    return areas.sum() if region is None else areas[domain.region(region).entities].sum()


@pytest.mark.parametrize("suffix", [".geojson", ".wkt", ".csv", ".txt", ".shp", ".zip"])
def test_polygons_become_named_regions(tmp_path, suffix):
    domain = read_mesh(write_outline(tmp_path / f"site{suffix}"), size=4, comm=SELF)
    assert [area(domain, name) for name in ("Süd", "annex", 2)] == pytest.approx([1175, 400, 400])
    sides = domain.mesh.geometry.x[:, :2]
    assert len(np.unique(sides.round(6), axis=0)) == len(sides) and not domain.warnings


@pytest.mark.parametrize(
    ("heading", "second", "areas"),
    [
        ("name", ANNEX, [1200, 400]),
        ("polygon", ANNEX[:-1], [1200, 400]),
        ("zone", POND, [1175, 25]),
        ("name", POND, [1175]),
    ],
)
def test_a_column_parts_a_table_of_corners(tmp_path, heading, second, areas):
    rows = [f"{name},{x},{y}\n" for name, ring in (("a", SQUARE), ("b", second)) for x, y in ring]
    (tmp_path / "a.csv").write_text(f"{heading},x,y\n" + "".join(rows))
    domain = read_mesh(tmp_path / "a.csv", size=8, comm=SELF)
    assert [area(domain, name) for name in [group.name for group in domain.groups] or [None]] == pytest.approx(areas)


@settings(max_examples=15)
@given(st.floats(0, 6.3), st.floats(0.2, 0.8), st.floats(-3, 6))
def test_neighbours_leave_no_sliver_and_a_zone_cuts_its_site(angle, share, power):
    turn = 10**power * np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
    shapes = {"a": (0, 0, 1, 1), "b": (1, 0, 2, share), "c": (1, share, 2, 1), "zone": (0.2, 0.2, 0.6, 0.6)}
    regions = {name: [np.array([[a, b], [c, b], [c, d], [a, d]]) @ turn] for name, (a, b, c, d) in shapes.items()}
    raw = mesh_outline(Outline(regions), Path("a"), 0.1 * 10**power)
    areas = [triangle_areas(raw.points[block.nodes]) / 100**power for block in raw.blocks]
    assert [each.sum() for each in areas] == pytest.approx([0.84, share, 1 - share, 0.16])
    assert min(each.min() for each in areas) > 1e-4 and "region a is only what" in raw.warnings[0]


def dms(degrees, sides):
    seconds = round(abs(degrees) * 3600, 4)
    return f"{seconds // 3600:.0f}°{seconds // 60 % 60:.0f}'{seconds % 60:.4f}\"{sides[int(degrees < 0)]}"


# The outline's suffix, coordinates and stated system; the table's header and coordinates; and the options.
PLACINGS = {
    "degrees": (".geojson", in_degrees, None, "Lon_deg,Lat_deg", in_degrees, {}),
    "latitude first": (".wkt", in_degrees, None, "Latitude (°N),Longitude (°E)", lambda p: in_degrees(p)[:, ::-1], {}),
    "minutes": (
        ".shp",
        in_degrees,
        4326,
        "long,lat",
        lambda p: [(dms(x, "EW"), dms(y, "NS")) for x, y in in_degrees(p)],
        {},
    ),
    "headed x": (".geojson", in_degrees, None, "X,Y", in_degrees, {}),
    "west": (".geojson", in_degrees, None, "Long (W),GPS lat", lambda p: in_degrees(p) * [-1, 1] + [360, 0], {}),
    "both kinds": (".geojson", in_degrees, None, "x,y,lon,lat", lambda p: np.hstack([p, in_degrees(p)]), {}),
    "date line": (
        ".geojson",
        lambda p: in_degrees(p, 179.9996),
        None,
        "lon,lat",
        lambda p: in_degrees(p, 179.9996),
        {},
    ),
    "stated map": (".zip", in_utm, 32632, "dec_long_va,dec_lat_va", in_degrees, {}),
    "named map": (".txt", in_utm, None, "longitude,latitude", in_degrees, {"crs": 32632}),
    "table on a map": (".geojson", in_degrees, None, "x (km),y (km)", lambda p: in_utm(p) / 1e3, {"crs": "epsg:32632"}),
    "feet": (".txt", lambda p: np.add(p, 1000), None, "x_ft,y_ft", lambda p: (p + 1000) / 0.3048, {}),
    "named unit": (".txt", np.array, None, "x (cm),y (cm)", lambda p: 100 * p, {"mesh_unit": "metres"}),
}


def placed_files(folder, name):
    suffix, of_outline, crs, header, of_wells, options = PLACINGS[name]
    outline = write_outline(folder / f"site{suffix}", {"site": [of_outline(SQUARE).tolist()]}, crs)
    return outline, write_wells(folder / "wells.csv", header, of_wells(WELLS)), options


@pytest.mark.parametrize("name", PLACINGS)
def test_any_coordinates_give_the_site_in_metres(tmp_path, name):
    outline, wells, options = placed_files(tmp_path, name)
    site = read_site(outline, wells, size=5, comm=SELF, **options)
    assert area(site.domain) == pytest.approx(1200, rel=1e-3)
    assert np.abs(site.sensors.points - site.domain.box()[0] - WELLS).max() < 0.03
    assert len(site.domain.part("xmin").entities) in (6, 7)


@pytest.mark.parametrize(
    ("of_outline", "header", "of_wells", "message"),
    [
        (in_utm, "lon,lat", in_degrees, "sensors are in degrees, but this does not seem to be.*--crs"),
        (lambda p: 2.5 * np.array(p), "lon,lat", in_degrees, "sensors are in degrees, but this does not seem to be"),
        (in_degrees, "x,y", in_utm, "the site is in degrees, from longitude 9 to 9.0007.*--crs"),
        (in_degrees, "lat,lon", in_degrees, "none of these places is in it"),
        (lambda p: 2.5 * np.array(p), "lon,lat", lambda p: in_degrees(0 * p), "this does not seem to be"),
        (in_degrees, "lon,lat", lambda p: in_degrees(p, 120)[:, ::-1], "line 2: no place has longitude 60"),
        (lambda p: 3 * np.array(p), "x (ft),y (ft)", np.array, "whether it is in ft or in metres.*--mesh-unit"),
    ],
)
def test_doubtful_coordinates_stop_the_run(tmp_path, of_outline, header, of_wells, message):
    outline = write_outline(tmp_path / "site.geojson", {"site": [of_outline(SQUARE).tolist()]})
    with pytest.raises(InputError, match=message):
        read_site(outline, write_wells(tmp_path / "wells.csv", header, of_wells(WELLS)), size=5, comm=SELF)


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.geojson", '{"type": "Point",\n"coordinates": [1, 2],}', "line 2: this is not valid JSON"),
        ("a.geojson", '{"type": "Point", "coordinates": [1, 2]}', "no polygon"),
        ("a.wkt", "\nPOLYGON ((0 0, 1 0, 1 1, 0))", "line 2: this geometry is not valid WKT"),
        ("a.wkt", "POLYGON ((0 0, 2 2, 2 0, 0 2, 0 0))", r"crosses itself near \(1, 1\)"),
        ("a.shp", "not one", "cannot read this shapefile"),
    ],
)
def test_faulty_outlines_are_named(tmp_path, name, text, message):
    (tmp_path / name).write_text(text)
    with pytest.raises(InputError, match=name + ".*" + message):
        read_mesh(tmp_path / name, comm=SELF)


@pytest.mark.parallel
def test_a_run_in_degrees_carries_both_and_suits_a_gis(tmp_path):
    import rasterio.warp

    folder = WORLD.bcast(tmp_path)
    if WORLD.rank == 0:
        write_outline(folder / "site.geojson", {k: [in_degrees(r).tolist() for r in v] for k, v in AREAS.items()})
        write_wells(folder / "wells.csv", "lon,lat", in_degrees(WELLS), ["<0.5", ">3", *WELLS[2:, 0] / 10])
        write_wells(folder / "next.csv", "lon,lat", in_degrees(WELLS + 1))
    files = [str(folder / name) for name in ("site.geojson", "wells.csv")]
    flags = (
        "--mesh-size 4 --diffusion 20 --reaction 1 --dirichlet xmin=0 --alpha 1e-4 --prior h1 --uncertainty --geotiff"
    )
    assert main(["source", *files, *flags.split(), f"--candidates={folder}/next.csv", f"--out={folder}/out"]) == 0
    facts, fit, solution = summary(folder / "out"), *(columns(folder / f"out/{n}.csv") for n in ("fit", "solution"))
    assert "12 rows used (1 below a limit and 1 over range, as intervals), 0 skipped" in facts["read"][0]
    assert facts["read"][0] in (folder / "out/report.html").read_text("utf-8") and "projected" in facts["read"][1]
    assert np.allclose(np.column_stack([fit["lon"], fit["lat"]]), in_degrees(WELLS), rtol=0, atol=1e-9)
    assert (fit["high"][:2].tolist(), len(facts["candidates"])) == ([0.5, np.inf], 12)
    assert np.ptp(solution["x"]) == pytest.approx(60, rel=1e-3)
    with rasterio.open(folder / "out/solution.tif") as image:
        places = np.vstack([in_degrees([[7, 7], [50, 5]]), np.column_stack([solution["lon"], solution["lat"]])])
        x, y = rasterio.warp.transform("EPSG:4326", image.crs, *places.T)
        values = np.ravel(list(image.sample(zip(x, y, strict=True))))
        covered = np.isfinite(image.read()).sum() * image.res[0] ** 2
    assert np.isnan(values[:2]).all() and covered == pytest.approx(1575, rel=0.02)
    assert np.nanmax(np.abs(values[2:] - solution["value"])) < 0.03 * np.ptp(solution["value"])


@pytest.mark.slow
def test_a_case_file_repeats_its_run_with_or_without_a_map(tmp_path):
    outline, wells, _ = placed_files(tmp_path, "latitude first")
    assert main(["source", str(outline), str(wells), "--alpha=1e-3", f"--out={tmp_path}/a"]) == 0
    case = tomllib.loads((tmp_path / "a/case.toml").read_text())
    # The first release took degrees as lengths, and wrote no crs.
    for name, stored, width in (("b", case, 40), ("c", {k: v for k, v in case.items() if k != "crs"}, 40 / DEGREE[0])):
        (tmp_path / "case.toml").write_text(tomli_w.dumps(stored))
        assert main(["run", str(tmp_path / "case.toml"), f"--out={tmp_path}/{name}"]) == 0
        assert np.ptp(columns(tmp_path / name / "solution.csv")["x"]) == pytest.approx(width, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("flags", [[], ["--profile"]])
def test_a_gravity_survey_in_degrees_is_that_in_metres(tmp_path, flags):
    points = np.random.default_rng(1).uniform(0, [3000, 900], (40, 2))
    anomaly = -2 * np.exp(-((points - [1500, 450]) ** 2).sum(axis=1) / 5e5)
    found = []
    for header, place in (("x,y", np.array), ("Longitude,Latitude", in_degrees)):
        stations, holes, out = (
            write_wells(tmp_path / "a.csv", header, place(points), anomaly),
            tmp_path / "b.csv",
            tmp_path / header[0],
        )
        holes.write_text(
            write_wells(holes, header, place([[1400, 400], [900, 500]]), [90, 40]).read_text().replace("lead", "depth")
        )
        assert (
            main(
                [
                    "gravity",
                    str(stations),
                    "--density-contrast=-400",
                    f"--check-boreholes={holes}",
                    f"--out={out}",
                    *flags,
                ]
            )
            == 0
        )
        found.append([hole["recovered"] for hole in summary(out)["boreholes"]])
    assert found[1] == pytest.approx(found[0], rel=0.01)
    solution = columns(out / "solution.csv")
    assert solution["lon"][solution["value"].argmax()] == pytest.approx(9 + 1500 / DEGREE[0], abs=200 / DEGREE[0])


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--value lead --value zinc", "--value takes one value, but was given lead and zinc"),
        ("--diffusion 1 --diffusion 2", "--diffusion must be given only once"),
        ("--dirichlet 1 --dirichlet boundary=2", "--dirichlet must be given only once for boundary"),
        ("--where lead", "--where must be COLUMN=VALUE"),
        ("--crs 12", "'12' is no known map"),
        ("--mesh-unit kg", "must be a length"),
        ("--geotiff --mesh-size 9", r"needs the package rasterio.*pip install 'fem-inverse\[gis\]'"),
    ],
)
def test_flags_that_cannot_be_honoured(tmp_path, capsys, monkeypatch, flags, message):
    monkeypatch.setitem(sys.modules, "rasterio", None)
    files = write_outline(tmp_path / "site.wkt"), write_wells(tmp_path / "wells.csv", "x,y", WELLS)
    assert main(["source", *map(str, files), *flags.split(), f"--out={tmp_path}/out"]) == 2
    assert re.search(message, capsys.readouterr().err) and not (tmp_path / "out/summary.json").exists()


@pytest.mark.slow
def test_a_real_record_goes_to_a_report_in_one_command(tmp_path, capsys):
    (tmp_path / "site.json").write_text(
        json.dumps({"type": "Polygon", "coordinates": [(4 * np.array(SQUARE)).tolist()]})
    )
    record, places = (str(real_input(f"wells/BasicExample_Well{name}.csv")) for name in ("Data", "Coords"))
    where = ["--where", "Constituent=BENZENE", "--where", "SampleDate=2006-02-01"]
    assert (
        main(["source", str(tmp_path / "site.json"), record, "--positions", places, *where, f"--out={tmp_path}/a"]) == 0
    )
    assert re.match("Read .*in ug/l.*11 rows used .4 below a limit.*509 skipped", capsys.readouterr().out)
    assert "differences for noise" in summary(tmp_path / "a")["warnings"][-1]
    assert main(["run", str(tmp_path / "a/case.toml"), f"--out={tmp_path}/b"]) == 0
    assert (tmp_path / "a/solution.csv").read_bytes() == (tmp_path / "b/solution.csv").read_bytes()


def test_a_grid_in_degrees_goes_by_its_prj_file_or_gets_a_warning(tmp_path):
    path = tmp_path / "a.asc"
    path.write_text("ncols 2\nnrows 2\nxllcenter 9\nyllcenter 60\ncellsize 0.01\n1 2\n3 4\n")
    assert "--crs EPSG:4326" in on_a_map(read_stations(path, 1.0), path, None)[0].readings.warnings[0]
    path.with_suffix(".prj").write_text(esri_wkt(4326))
    stations, _ = on_a_map(read_stations(path, 1.0), path, None)
    assert np.ptp(stations.readings.points, axis=0) == pytest.approx(DEGREE / 100, rel=1e-3)


def test_a_bare_outline_in_degrees_picks_its_few_stations_from_many(tmp_path):
    np.savetxt(tmp_path / "site.txt", in_degrees(SQUARE)[:, ::-1])
    wells = write_wells(tmp_path / "wells.csv", "lon,lat", in_degrees(WELLS + 500 * (np.arange(12) > 2)[:, None]))
    site = read_site(tmp_path / "site.txt", wells, size=8, drop_outside=True, comm=SELF)
    assert site.sensors.lines.tolist() == [2, 3, 4] and "taken as the latitude" in site.domain.warnings[0]
